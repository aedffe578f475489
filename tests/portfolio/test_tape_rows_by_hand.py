"""The very row in which a tape's default starts, ends and starts again, and what each row's cash is."""

import numpy as np
import pandas as pd
import pytest
from support import close, log_line, quietly

import survlgd

pytestmark = quietly


def loan(name="A", start="2020-01", **columns):
    length = max(len(values) for values in columns.values() if isinstance(values, list))
    dates = pd.date_range(start, periods=length, freq="ME")
    return pd.DataFrame({"loan_id": name, "date": dates, "balance": 1000.0} | columns)


def read(*loans, **rules):
    return survlgd.read_tape(pd.concat(loans, ignore_index=True), **rules)


def spells(tape):
    """Each default's first and last month, which from January are its rows, and its outcome."""
    accounts = tape.accounts
    ends = accounts["close_date"].dt.month.fillna(0)
    outcomes = accounts["outcome"].astype(object).fillna("open")
    return list(zip(accounts["default_date"].dt.month, ends, outcomes, strict=True))


def cash(tape):
    """Each payment's default, calendar month and amount."""
    payments = tape.payments
    return list(zip(payments["account_id"], payments["date"].dt.month, payments["amount"], strict=True))


def logged(tape, words):
    return bool(tape.log["rule"].str.contains(words, regex=False).any())


def warned(tape, words):
    return words in " ".join(tape.findings.query("level == 'warning'")["finding"])


@pytest.mark.parametrize(
    ("columns", "rules", "start"),
    [
        ({"dpd": [0, 89, 90, 91, 92]}, {}, 4),
        ({"dpd": [0, 30, 31, 32]}, {"default_days": 30}, 3),
        ({"months_past_due": [0, 1, 2, 3, 4, 5]}, {"default_days": 30}, 2),
        ({"months_past_due": [0, 1, 2, 3, 4, 5]}, {"default_days": 91}, 5),
        ({"months_past_due": [0, 1, 2, 3, 4, 5]}, {"default_days": 120}, 5),
        ({"months_past_due": [0, 3, 3], "dpd": [0, 0, 91]}, {}, 2),
        ({"months_past_due": [0, 0, 3], "dpd": [0, 91, 91]}, {}, 2),
        ({"dpd": [0, 91, 121, 151], "balance": [50, 50, 50.01, 60]}, {"least_balance": 50}, 3),
        ({"dpd": [0, 91], "balance": 0.5}, {}, 2),
        ({"default_flag": [0, 1, 1], "balance": [50, 50, 51]}, {"least_balance": 50}, 3),
        ({"payment": [0.5, 0, 0, 0.5, 0, 0, 0, 0]}, {"default_when": "missed"}, 7),
        ({"payment": [0] * 4, "default_date": "2020-02-29"}, {}, 2),
        ({"payment": [0] * 4, "default_date": "2020-03-01"}, {}, 3),
    ],
)
def test_the_row_that_starts_a_default(columns, rules, start):
    assert spells(read(loan(**columns), **rules)) == [(start, 0, "open")]


@pytest.mark.parametrize(
    ("columns", "rules", "cure"),
    [
        ({"dpd": [0, 91, 30, 29, 0]}, {"probation": 1}, 4),
        ({"dpd": [0, 91, 0, 30, 0, 0, 0]}, {"probation": 2}, 6),
        ({"dpd": [0, 91, 0, 0, 0, 0, 0]}, {"probation": 4}, 6),
        ({"months_past_due": [0, 3, 1, 0, 0]}, {"probation": 1}, 4),
        ({"months_past_due": [0, 3, 0, 1, 0], "dpd": [0, 91, 30, 0, 0]}, {"probation": 1}, 5),
        ({"payment": [5, 0, 0, 0, 0.5, 0, 0.5, 0.5, 5]}, {"default_when": "missed", "probation": 2}, 8),
        ({"default_flag": [0, 1, 0, 0]}, {}, 3),
        # Rows that were current before the default, or in its first month, are no part of its probation.
        ({"dpd": [0] * 7, "default_date": "2020-03-31"}, {"default_when": "date", "probation": 2}, 5),
        ({"dpd": [0] * 7, "default_date": "2020-03-31"}, {"default_when": "date", "probation": 1}, 4),
    ],
)
def test_the_row_that_cures_a_default(columns, rules, cure):
    ((_, end, outcome),) = spells(read(loan(**columns), **rules))
    assert (end, outcome) == (cure, "cured")


def test_a_run_of_missed_rows_does_not_carry_over_from_the_loan_before():
    tape = read(loan("A", payment=[5, 0, 0]), loan("B", payment=[0, 0, 0, 0]), default_when="missed")
    assert (tape.accounts["account_id"].tolist(), spells(tape)) == (["B"], [(3, 0, "open")])


@pytest.mark.parametrize(
    ("columns", "found"),
    [
        ({"dpd": [0, 91, 0, 91]}, [(2, 3, "cured"), (4, 0, "open")]),
        ({"dpd": [0, 91, 0, 91, 121]}, [(2, 3, "cured"), (4, 0, "open")]),
        ({"dpd": [0, 91, 0, 60, 91]}, [(2, 3, "cured"), (5, 0, "open")]),
        ({"default_flag": [0, 1, 0, 1, 0, 1]}, [(2, 3, "cured"), (4, 5, "cured"), (6, 0, "open")]),
    ],
)
def test_a_cured_loan_can_default_again_from_the_very_next_row(columns, found):
    rules = {"probation": 1} if {"dpd", "months_past_due"} & set(columns) else {}
    assert spells(read(loan(**columns), **rules)) == found


@pytest.mark.parametrize(
    ("next_row", "found"), [(0, [(2, 3, "cured")]), (151, [(2, 3, "cured"), (4, 0, "open")])]
)
def test_the_row_of_a_stated_cure_starts_no_new_default_whatever_its_arrears(next_row, found):
    assert spells(read(loan(dpd=[0, 91, 121, next_row], outcome=[None, None, "cured", None]))) == found


def test_each_default_of_each_loan_has_its_own_number_ead_and_cash():
    first = loan("A", default_flag=[0, 1, 0, 1, 1], balance=[90, 90, 80, 80, 75], payment=[0, 0, 10, 0, 5])
    second = loan("B", default_flag=[0, 0, 1, 0, 1], balance=[60, 60, 60, 40, 40], payment=[0, 0, 0, 20, 0])
    tape = read(first, second)
    assert tape.accounts["account_id"].tolist() == ["A", "A#2", "B", "B#2"]
    assert tape.accounts["facility_id"].tolist() == ["A", "A", "B", "B"]
    close(tape.accounts["ead"], [90, 80, 60, 40])
    close(tape.accounts["cure_balance"], [80, np.nan, 40, np.nan])
    close(tape.accounts["months_observed"], [3, 1, 2, 0])
    assert cash(tape) == [("A", 3, 10), ("A#2", 5, 5), ("B", 4, 20)]


def test_a_later_default_date_starts_a_new_default_and_the_old_one_does_not():
    dates = [None] + ["2020-02-10"] * 3 + ["2020-05-10"] * 2
    tape = read(loan(default_date=dates, dpd=[0, 60, 0, 0, 60, 60]), default_when="date", probation=1)
    assert spells(tape) == [(2, 3, "cured"), (5, 0, "open")]


def test_a_repaid_facility_keeps_later_cash_only_until_it_is_drawn_again():
    rows = loan(
        dpd=[0, 91, 0, 0, 0, 0, 91, 121],
        balance=[100, 100, 0, 0, 0.5, 300, 300, 280],
        payment=[0, 0, 100, 3, 7, 0, 0, 20],
        drawing=[0, 0, 0, 0, 7.5, 299.5, 0, 0],
    )
    tape = read(rows)
    assert spells(tape) == [(2, 3, "paid"), (7, 0, "open")]
    assert cash(tape) == [("A", 3, 100), ("A", 4, 3), ("A#2", 8, 20)]


def test_a_repaid_facility_can_default_again_in_the_row_that_draws_it():
    rows = loan(
        default_flag=[0, 1, 0, 1, 1],
        balance=[100, 100, 0, 400, 390],
        payment=[0, 0, 100, 0, 10],
        drawing=[0, 0, 0, 400, 0],
    )
    tape = read(rows)
    assert spells(tape) == [(2, 3, "paid"), (4, 0, "open")]
    close(tape.accounts["ead"], [100, 400])
    assert cash(tape) == [("A", 3, 100), ("A#2", 5, 10)]


def test_a_sold_loan_whose_balance_is_still_shown_keeps_its_cash_and_never_defaults_again():
    tape = read(
        loan(dpd=[0, 91, 121, 151, 181], payment=[0, 0, 5, 6, 7], outcome=[None, None, "sold", None, None])
    )
    assert spells(tape) == [(2, 3, "sold")]
    assert cash(tape) == [("A", 3, 5), ("A", 4, 6), ("A", 5, 7)]
    assert tape.performing.empty


@pytest.mark.parametrize(("payment", "outcome"), [(990, "paid"), (989, "other")])
def test_cash_explains_a_fall_to_zero_from_99_percent_of_what_was_owed(payment, outcome):
    # 900 + 60 of interest + 40 drawn were owed.
    rows = loan(
        dpd=[0, 91, 121],
        balance=[500, 900, 0],
        interest=[0, 0, 60],
        drawing=[0, 0, 40],
        payment=[0, 0, payment],
    )
    tape = read(rows)
    assert spells(tape) == [(2, 3, outcome)]
    assert logged(tape, "close as other") == (outcome == "other")
    close(tape.reconciliation[["write_off", "unexplained"]], [[0, payment - 1000]])


def test_inferred_cash_is_what_was_owed_less_the_write_off_and_the_balance():
    rows = loan(
        dpd=[0, 91, 121, 151, 181],
        balance=[100, 100, 95, 99, 0],
        interest=[0, 0, 2, 3, 1],
        drawing=[0, 0, 10, 0, 0],
        write_off=[0, 0, 0, 0, 70],
    )
    tape = read(rows)
    assert cash(tape) == [("A", 3, 100 + 2 + 10 - 95), ("A", 4, 95 + 3 - 99), ("A", 5, 99 + 1 - 70)]
    assert spells(tape) == [(2, 5, "written_off")]
    assert not logged(tape, "interest received is missed")
    columns = ["months", "ead", "interest", "drawings", "cash", "write_off", "closing_balance", "unexplained"]
    close(tape.reconciliation[columns], [[3, 100, 6, 10, 46, 70, 0, 0]])


def test_without_an_interest_column_a_rise_is_interest_and_a_fall_is_cash():
    tape = read(loan(dpd=[0, 91, 121, 151, 181], balance=[100, 100, 104, 90, 90.5]))
    assert cash(tape) == [("A", 4, 14)]
    close(tape.reconciliation[["interest", "cash", "closing_balance", "unexplained"]], [[4.5, 14, 90.5, 0]])


def test_a_fall_across_a_blank_balance_is_cash_of_the_row_that_shows_it():
    assert cash(read(loan(dpd=[0, 91, 121, 151], balance=[100, 100, None, 70]))) == [("A", 4, 30)]


@pytest.mark.parametrize(
    ("last_row", "rules", "outcome", "received", "lost"),
    [
        ({"balance": 0}, {"closed_as": "paid"}, "paid", 80, 0),
        ({"balance": 0}, {"closed_as": "written_off"}, "written_off", 0, 80),
        ({"balance": 0, "write_off": 0}, {}, "paid", 80, 0),
        ({"balance": 0, "write_off": 0}, {"closed_as": "written_off"}, "written_off", 0, 80),
        ({"balance": 0, "outcome": "sold"}, {}, "sold", 0, 80),
        # A closing row may show the last balance. The fall to it is that of any month.
        ({"balance": 75, "outcome": "sold"}, {}, "sold", 5, 75),
        ({"balance": 75, "outcome": "paid"}, {}, "paid", 80, 0),
        ({"balance": 75, "outcome": "cured"}, {}, "cured", 5, 0),
        ({"balance": 0, "outcome": "sold", "payment": 30}, {"cash": "both"}, "sold", 30, 50),
        ({"balance": 75, "outcome": "sold", "payment": 30}, {"cash": "both"}, "sold", 35, 45),
        ({"balance": 0, "write_off": 50, "payment": 30}, {"cash": "both"}, "written_off", 30, 50),
        ({"balance": 0, "write_off": 50, "payment": 9}, {"cash": "balance"}, "written_off", 30, 50),
    ],
)
def test_how_much_of_a_last_balance_of_80_is_inferred_to_be_cash(last_row, rules, outcome, received, lost):
    columns = {name: [80 if name == "balance" else None] * 2 + [value] for name, value in last_row.items()}
    tape = read(loan(dpd=[0, 91, 121], **columns), **rules)
    assert spells(tape) == [(2, 3, outcome)]
    close(tape.reconciliation[["cash", "write_off", "unexplained"]], [[received, lost, 0]])


@pytest.mark.parametrize(
    ("outcome", "payment", "write_off", "unexplained"),
    [("sold", 30, 70, 0), ("sold", 120, 0, 20), ("paid", 30, 0, -70)],
)
def test_a_loss_with_no_amount_is_what_was_left(outcome, payment, write_off, unexplained):
    rows = loan(
        dpd=[0, 91, 121], balance=[100, 100, 0], payment=[0, 0, payment], outcome=[None, None, outcome]
    )
    close(read(rows).reconciliation[["write_off", "unexplained"]], [[write_off, unexplained]])


def test_a_stated_write_off_is_not_adjusted_to_fit():
    rows = loan(dpd=[0, 91, 121], balance=[100, 100, 0], payment=[0, 0, 30], write_off=[0, 0, 60])
    close(read(rows).reconciliation[["write_off", "unexplained"]], [[60, -10]])


def off_by(gap, name="A", **columns):
    """A default of 1000 whose balance, two months later, is that far from what its flows give."""
    return loan(name, dpd=[0, 91, 121, 151], balance=[1000, 1000, 1000, 1000 + gap], payment=0, **columns)


@pytest.mark.parametrize(("gap", "found"), [(0.032, False), (0.034, True), (-0.032, False), (-0.034, True)])
def test_a_cent_for_each_row_is_rounding(gap, found):
    assert logged(read(off_by(gap)), "closing balances are") == found


@pytest.mark.parametrize(
    ("gap", "columns", "warning"),
    [(-10, {}, False), (-10.5, {}, True), (500, {}, False), (10.5, {"interest": 0}, True)],
)
def test_a_gap_of_over_one_percent_is_a_warning_unless_unshown_interest_explains_it(gap, columns, warning):
    assert warned(read(off_by(gap, **columns)), "closing balances are") == warning


def test_gaps_are_added_up_by_sign_and_the_three_largest_are_named():
    gaps = {"A": -1, "B": -4, "C": -2, "D": -3, "E": 7}
    tape = read(*(off_by(gap, name) for name, gap in gaps.items()))
    lower = log_line(tape, "balances are lower")
    higher = log_line(tape, "balances are higher")
    assert (lower["accounts"], lower["amount"], higher["accounts"], higher["amount"]) == (4, 10, 1, 7)
    assert lower["rule"].endswith("that of B, D, C")
    assert higher["rule"].endswith("that of E")


def test_costs_and_drawings_count_in_rows_without_cash():
    rows = loan(dpd=[0, 91, 121, 151, 181], payment=0, cost=[0, 0, 3, 0, 0], drawing=[0, 0, 0, 0, 8])
    close(read(rows).payments[["amount", "cost", "drawing"]], [[0, 3, 0], [0, 0, 8]])


def test_only_the_closing_row_is_dated_at_the_close_date():
    rows = loan(
        dpd=[0, 91, 121, 151], balance=[90, 90, 80, 0], payment=[0, 0, 10, 80], close_date="2020-04-09"
    )
    tape = read(rows)
    assert tape.payments["date"].dt.strftime("%m-%d").tolist() == ["03-31", "04-09"]
    assert tape.accounts["close_date"].tolist() == [pd.Timestamp("2020-04-09")]


@pytest.mark.parametrize(("lag", "ltv"), [(1, 3), (2, 1), (3, 1), (4, np.nan)])
def test_lagged_covariates_come_from_the_loans_latest_row_that_is_old_enough(lag, ltv):
    # B has no row for February, and defaults in April.
    gapped = loan("B", dpd=[0, 0, 61, 91], ltv=[1.0, 2, 3, 4]).drop(1)
    tape = read(loan("A", start="2019-10", dpd=[0] * 6 + [91], ltv=9.0), gapped, drivers_lag=lag)
    close(tape.accounts["ltv"], [9, ltv])
    assert logged(tape, "months earlier get blank") == (lag == 4)


def test_the_log_counts_each_kind_of_loan_and_adds_up_its_balance():
    tape = read(
        loan("cured", default_flag=[0, 1, 0, 0], balance=[10, 10, 9, 8], payment=[0, 0, 1, 1]),
        loan("good", default_flag=[0, 0, 0, 0], balance=0.5, payment=0),
        loan("just cured", default_flag=[0, 0, 1, 0], balance=5, payment=0),
        loan("open", default_flag=[0, 1, 1, 1], balance=20, payment=0),
        loan("paid", default_flag=[0, 1, 1, 0], balance=[40, 40, 40, 0], payment=[0, 0, 0, 40]),
        loan("settled", default_flag=[0, 0], balance=[7, 0], payment=[0, 7]),
        loan("stops", default_flag=[0, 1, 1], balance=[80, 80, 70], payment=[0, 0, 10]),
        loan("unseen", default_flag=[1, 1, 1, 1], balance=160, payment=0),
        loan("vanishes", default_flag=[0, 1, 1, 1], balance=[320, 320, 300, 0], payment=[0, 0, 20, 0]),
    )
    counts = {"never in default": 2, "whose start is seen": 6, "owe and are not in default": 3}
    assert {words: log_line(tape, words)["accounts"] for words in counts} == counts
    sums = {
        "defaults, by the rule": (6, 10 + 5 + 20 + 40 + 80 + 320),
        "defaults still open": (2, 20 + 80),
        "defaults cured": (2, 10 + 5),
        "defaults paid": (1, 40),
        "defaults closed otherwise": (1, 320),
        "already in default": (1, 160),
        "rows stop while": (1, 70),
        "close as other": (1, 300),
    }
    for words, expected in sums.items():
        line = log_line(tape, words)
        assert (line["accounts"], line["amount"]) == expected, words
    performing = tape.performing[["account_id", "ead"]].to_numpy().tolist()
    assert performing == [["cured", 8], ["good", 0.5], ["just cured", 5]]
    assert not logged(tape, "months are missing")


@pytest.mark.parametrize(("missing", "found"), [(1, False), (2, True), (4, True), (6, False)])
def test_a_missing_month_matters_in_a_default_or_just_before_it(missing, found):
    rows = loan(default_flag=[0, 0, 0, 1, 1, 0, 0, 0], payment=0).drop(missing)
    assert warned(read(rows), "months are missing") == found


@pytest.mark.parametrize(("stopped", "warning"), [(3, False), (4, True)])
def test_rows_that_stop_are_a_warning_from_over_three_defaults_in_100(stopped, warning):
    rows = pd.DataFrame({"loan_id": range(100)}).merge(
        loan(dpd=[0, 91, 121], payment=0).drop(columns="loan_id"), how="cross"
    )
    rows = rows[(rows["loan_id"] >= stopped) | (rows["dpd"] < 121)]
    assert warned(read(rows), "rows stop while") == warning


@pytest.mark.parametrize(("unseen", "warning"), [("B", False), ("BC", True)])
def test_unseen_starts_are_a_warning_where_they_outnumber_the_seen(unseen, warning):
    tape = read(loan(dpd=[0, 91], payment=0), *(loan(name, dpd=[91, 121], payment=0) for name in unseen))
    assert warned(tape, "already in default") == warning
