"""The ledger rules on cases worked by hand. docs/methods.md shows the first."""

import pandas as pd
import pytest
from support import WORKED_ACCOUNTS, WORKED_PAYMENTS, book_of, close, log_line, quietly, table, worked_book

import survlgd

CLOSED = "account_id,default_date,ead,close_date,outcome"
ONE = "account_id,default_date,ead\nA,2024-01-15,1000"


def test_records_of_the_worked_case():
    assert worked_book().records().to_numpy().tolist() == [
        ["A", 1, 1, 270],
        ["A", 3, 1, 100],
        ["A", 3, 0, 630],
        ["B", 1, 1, 200],
        ["B", 2, 1, 300],
        ["C", 1, 1, 80],
        ["C", 2, 0, 720],
    ]


def test_accounts_and_curve_of_the_worked_case():
    book = worked_book()
    assert book.accounts["months_observed"].tolist() == [3, 3, 2, 0]
    assert book.accounts["complete"].tolist() == [True, True, False, False]
    assert book.accounts["closed"].tolist() == [False, True, True, False]
    close(book.recovery_curve(), [550 / 2300, 1 - 1450 / 2300, 1 - 1450 / 2300 * 630 / 730])
    close(book.recovery_curve("account").iloc[0], (0.27 + 0.4 + 0.1) / 3)


def test_log_leads_from_gross_to_recovered_cash():
    log = worked_book().log
    assert log.loc[log["kind"] != "note", "amount"].tolist() == [1480, -400, -80, -50, 950]
    assert log_line(worked_book(), "negative months")["amount"] == -30


def test_the_worked_case_under_the_floor():
    book = worked_book(negative_months="floor")
    assert book.records()["weight"].tolist()[:3] == [300, 100, 600]
    close(book.recovery_curve(), [580 / 2300, 1 - 1420 / 2300, 1 - 1420 / 2300 * 600 / 700])
    assert book.log.loc[book.log["kind"] != "note", "amount"].tolist() == [1480, -400, -80, 30, -50, 980]


def test_capping_leaves_the_users_table_alone():
    payments = pd.DataFrame({"account_id": ["A"], "month": [1], "amount": [1200.0]})
    book = survlgd.Portfolio.from_frames(table(ONE), payments)
    assert (book.records()["weight"].item(), payments["amount"].item()) == (1000, 1200)


def test_discounting_comes_before_the_cap():
    book = book_of(ONE, "account_id,date,amount\nA,2025-01-10,1080", horizon=12, rate=0.2)
    close(book.accounts["recovery_rate"], [0.9])


def test_a_rate_column_discounts_each_account_and_the_setting_overrides_it():
    tables = (
        "account_id,months_observed,ead,rate\nA,12,100,0.25\nB,12,100,0",
        "account_id,month,amount\nA,12,50\nB,12,50",
    )
    close(book_of(*tables).accounts["recovery_rate"], [0.4, 0.5])
    close(book_of(*tables, rate=0.0).accounts["recovery_rate"], [0.5, 0.5])


@pytest.mark.filterwarnings("ignore:no account is complete")
def test_a_month_counts_once_its_last_day_has_passed():
    book = worked_book(as_of="2024-04-29")
    assert book.accounts["months_observed"].to_dict() == {"A": 2, "B": 1, "C": 0}
    assert log_line(book, "does not count yet")["amount"] == -350
    assert not book.accounts["closed"].any()


@pytest.mark.parametrize(("given", "balance"), [("", 900), ("700", 700)])
def test_a_cure_pays_its_balance_in_the_closing_month(given, balance):
    accounts = f"{CLOSED},cure_balance\nA,2024-01-15,1000,2024-04-10,cured,{given}"
    book = book_of(accounts, "account_id,date,amount\nA,2024-02-01,100\nA,2024-06-01,50")
    assert book.records().query("event == 1")[["month", "weight"]].to_numpy().tolist() == [
        [1, 100],
        [3, balance],
    ]
    assert log_line(book, "after a cure")["amount"] == -50


def test_each_oddity_has_its_count_amount_and_rows():
    accounts = f"{CLOSED}\nA,2024-01-15,1000,2024-03-31,written_off\nB,2024-01-15,0,,"
    payments = """account_id,date,amount
        A,2024-01-02,7
        A,2024-02-10,100
        A,2024-02-10,100
        A,2024-02-11,-30
        A,2024-05-10,900
        Z,2024-02-10,5
        B,2024-02-10,3"""
    with pytest.warns(survlgd.SurvlgdWarning) as said:
        book = book_of(accounts, payments)
    assert len(said) == 3  # the unknown account, the EAD of 0, and the size of the repeat
    expected = {
        "before default": -7,
        "repeated rows": 100,
        "reversals": -30,
        "after write-off": 900,
        "over-recoveries": -70,
        "no known account": -5,
        "EAD of 0": -3,
    }
    for rule, amount in expected.items():
        line = log_line(book, rule)
        assert (line["accounts"], line["amount"]) == (1, amount)
        assert " row " in line["examples"]
    assert log_line(book, "gross cash")["amount"] == 1085


def test_defaults_come_from_the_data():
    book = book_of(WORKED_ACCOUNTS, WORKED_PAYMENTS)
    assert (book.horizon, book.as_of) == (5, pd.Timestamp("2024-06-30"))
    assert book_of(ONE, "account_id,month,amount\nA,30,5", horizon=30).as_of == pd.Timestamp("2026-07-31")


@quietly
def test_outcomes_only_are_complete_and_say_what_needs_payments():
    book = book_of("account_id,ead,lgd\n1,100,0.25\n2,300,1.2")
    assert book.accounts["recovery_rate"].tolist() == [0.75, 0]
    assert book.accounts["complete"].all()
    assert log_line(book, "floored")["accounts"] == 1
    for needs_payments in (
        book.records,
        book.recovery_curve,
        lambda: survlgd.Cox().fit(book),
        lambda: survlgd.forecast(book),
    ):
        with pytest.raises(survlgd.SurvlgdError, match="needs payments"):
            needs_payments()


def test_rewind_forgets_later_cash_closures_and_defaults():
    then = worked_book().rewind("2024-04-30")
    assert then.accounts["closed"].to_dict() == {"A": False, "B": True, "C": False}
    assert then.accounts[["close_date", "outcome"]].isna().all().all()
    with pytest.raises(survlgd.InputError, match="after the as-of date"):
        then.rewind("2024-06-30")


def test_subset_keeps_the_settings_and_names_a_strange_id():
    part = worked_book().subset(["C", "A"])
    assert (list(part.accounts.index), part.horizon) == (["C", "A"], 3)
    assert log_line(part, "recovered cash")["amount"] == 450
    with pytest.raises(survlgd.InputError, match="no account 'Q'"):
        part.subset(["Q"])


def test_collateral_rate_weights_premiums_by_their_share_of_ead():
    accounts = "account_id,months_observed,ead,cash_cover,house\nA,12,100,20,50\nB,12,100,0,400"
    book = book_of(accounts, "account_id,month,amount\nA,12,50\nB,12,50")
    rates = survlgd.collateral_rate(book, 0.03, {"cash_cover": 0.0, "house": 0.02}, unsecured=0.1)
    close(rates, [0.03 + 0.5 * 0.02 + 0.3 * 0.1, 0.05])
    close(book.with_rate(rates).accounts["recovery_rate"], [0.5 / 1.07, 0.5 / 1.05])
    close(survlgd.lgd_by_rate(book, [0, 0.25])["lgd_by_exposure"], [0.5, 0.6])


def test_macro_values_are_joined_by_default_month_and_never_from_later():
    macro = table("date,jobless\n2023-12,4\n2024-01,5\n2024-02,6\n2024-05,9")
    assert worked_book().with_macro(macro).accounts["jobless"].tolist() == [5, 6, 6, 9]
    assert worked_book().with_macro(macro, lag=1).accounts["jobless"].tolist() == [4, 5, 6, 9]
    with pytest.raises(survlgd.InputError, match="no row in or shortly before 2023-11"):
        worked_book().with_macro(macro, lag=2)


def test_split_by_workout_length():
    with pytest.warns(survlgd.SurvlgdWarning, match="1 open accounts are younger"):
        short, long = worked_book().split_by_workout_length(2)
    assert (list(short.accounts.index), list(long.accounts.index)) == (["B", "C"], ["A"])


@pytest.mark.filterwarnings("ignore::survlgd.SurvlgdWarning")
def test_an_outcome_without_a_date_is_unknown_at_any_earlier_date():
    book = book_of(f"{CLOSED}\nA,2024-01-15,1000,,sold", "account_id,date,amount\nA,2024-05-10,5", horizon=2)
    assert [each.accounts["closed"].item() for each in (book, book.rewind("2024-04-30"))] == [True, False]


def test_months_observed_ends_the_watch_before_the_as_of_date():
    accounts = "account_id,default_date,ead,months_observed\nA,2024-01-15,100,2\nB,2024-01-15,100,5"
    book = book_of(accounts, "account_id,month,amount\nA,1,10\nB,5,10", as_of="2024-06-30")
    assert book.accounts["months_observed"].tolist() == [2, 5]


def test_an_undated_outcome_is_not_known_before_its_horizon_has_passed():
    book = book_of(
        "account_id,default_date,ead,lgd\nA,2020-01-15,1,0.2\nB,2021-06-15,1,0.4\nC,2024-01-15,1,0.4"
    )
    assert book.rewind("2022-06-30").accounts.index.tolist() == ["A"]
