"""Each fault, planted in a simulated book, is mended or told, and its remedy gives the right figure."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from shapes import SHAPES, ordinary
from support import close, quietly

import survlgd
from survlgd.options import spelling_flags
from survlgd.portfolio.audit.findings import findings_from_excerpt, findings_of, warnings_among
from survlgd.portfolio.portfolio import sealed

pytestmark = quietly


def read(accounts, payments=None, **options):
    return survlgd.read_portfolio(accounts, payments, horizon=24, **options)


def said(book):
    return " ".join(book.findings.query("level == 'warning'")["finding"])


def between(payments, first, last):
    return payments["date"].between(pd.Timestamp(first), pd.Timestamp(last))


def with_rows(payments, rows):
    return pd.concat([payments, rows], ignore_index=True)


def flagged(payments, column, usual, other):
    return with_rows(
        payments.assign(**{column: usual}),
        payments.iloc[::6].assign(**{column: other}, amount=lambda rows: rows["amount"] + 1),
    )


def written_off_as(accounts, word):
    return accounts.assign(outcome=accounts["outcome"].str.replace("written_off", word))


def late_start(accounts, payments):
    return accounts, payments[payments["date"] >= "2022-07-01"]


def hole(accounts, payments):
    return accounts, payments[~between(payments, "2023-05-01", "2023-07-31")]


def thin_feed(accounts, payments):
    return accounts, payments[(payments["date"] < "2024-04-01") | (np.arange(len(payments)) % 3 == 0)]


def early_end(accounts, payments):
    return accounts, payments[payments["date"] < "2024-06-01"]


def overlap(accounts, payments):
    return accounts, with_rows(payments, payments[between(payments, "2023-01-01", "2023-06-30")])


def empty(accounts, payments):
    return accounts, payments.head(0)


def cut_by_account(accounts, payments):
    return accounts, payments[payments["account_id"].isin(accounts["account_id"][: len(accounts) // 2])]


def placeholder(accounts, payments):
    return accounts.fillna({"close_date": pd.Timestamp("2079-06-06")}), payments


def mistyped_year(accounts, payments):
    return accounts, with_rows(payments, payments.tail(1).assign(date=pd.Timestamp("2042-03-03")))


def promises(accounts, payments):
    open_ids = accounts.loc[accounts["close_date"].isna(), "account_id"].head(3)
    dates = pd.date_range("2025-01-01", periods=9, freq="MS")
    rows = pd.merge(open_ids, pd.Series(dates, name="date"), how="cross").assign(amount=50.0, cost=0.0)
    return accounts, with_rows(payments, rows.assign(drawing=0.0)[payments.columns])


def cents(accounts, payments):
    return accounts, payments.assign(amount=payments["amount"] * 100)


def exposure_in_cents(accounts, payments):
    return accounts.assign(ead=accounts["ead"] * 100), payments


def swapped_dates(accounts, payments):
    dates = payments["date"]
    swapped = pd.to_datetime(dates.dt.strftime("%Y-%d-%m"), format="%Y-%m-%d", errors="coerce")
    return accounts, payments.assign(date=swapped.fillna(dates))


def status_in_polish(accounts, payments):
    return accounts, flagged(payments, "stan", "zaksięgowana", "odrzucona")


def unused_money(accounts, payments):
    return accounts, payments.assign(honorar=(payments["amount"] * 0.1).round(2))


def repaid_without_cash(accounts, payments):
    return written_off_as(accounts, "paid"), payments


def sold_without_price(accounts, payments):
    return written_off_as(accounts, "sold"), payments


def code_in_covariate(accounts, payments):
    return accounts.assign(age=accounts["age"].mask(accounts.index % 40 == 0, -999)), payments


def closing_code(accounts, payments):
    return accounts.assign(kod=pd.factorize(accounts["outcome"])[0] + 7), payments


def closing_code_alone(accounts, payments):
    return closing_code(accounts, payments)[0].drop(columns=["outcome"]), payments


def blank_while_open(accounts, payments):
    return accounts.assign(officer=accounts["age"].where(accounts["close_date"].notna())), payments


def current_balance(accounts, payments):
    paid = accounts["account_id"].map(payments.groupby("account_id")["amount"].sum()).fillna(0)
    return accounts.assign(saldo=accounts["ead"] - paid), payments


# The fault, what is said of it, and the options that give the clean book's curve back, if any can.
FAULTS = [
    (late_start, "start late", None),
    (hole, "a hole: from 2023-05 to 2023-07", None),
    (thin_feed, "thin out", None),
    (early_end, "the cash ends in 2024-05", None),
    (overlap, "repeated rows", {"repeated": "drop"}),
    (empty, "no receipt", None),
    (cut_by_account, "no row for the last", None),
    (placeholder, "2079-06-06", {"missing": ["2079-06-06"]}),
    (mistyped_year, "2042-03-03", {}),
    (promises, "the cash ends in 2024-12", {}),
    (cents, "capped at EAD", {"scale": {"amount": 0.01}}),
    (exposure_in_cents, "best payers", {"scale": {"ead": 0.01}}),
    (swapped_dates, "before default", None),
    (status_in_polish, "odrzucona", {"where": {"stan": ["zaksięgowana"]}}),
    (unused_money, "'honorar' looks like money", {"unused": ["honorar"]}),
    (repaid_without_cash, "marked as paid", None),
    (sold_without_price, "marked as sold", None),
    (code_in_covariate, "-999 in column 'age'", {"missing": [-999]}),
    (closing_code, "'kod' seems known only after default", {"unused": ["kod"]}),
    (closing_code_alone, "'kod' seems known only after default", None),
    (blank_while_open, "'officer' seems known only after default", {"unused": ["officer"]}),
    (current_balance, "'saldo' seems known only after default", {"unused": ["saldo"]}),
]


@pytest.fixture(scope="module")
def clean():
    return ordinary(1500, 3)


@pytest.mark.parametrize(("fault", "words", "remedy"), FAULTS, ids=[fault[0].__name__ for fault in FAULTS])
def test_a_fault_is_named_and_its_remedy_works(clean, fault, words, remedy):
    with pytest.warns(survlgd.SurvlgdWarning, match=words):
        book = read(*fault(*clean))
    assert words in said(book)
    if remedy is not None:
        mended = read(*fault(*clean), **remedy)
        close(mended.recovery_curve(), read(*clean).recovery_curve())
        assert not remedy or said(mended) == ""


CODES = {
    late_start: "ledger-starts-late",
    hole: "ledger-hole",
    thin_feed: "ledger-ends-early",
    early_end: "cash-ends-early",
    overlap: "large-repeats",
    empty: "no-receipts",
    cut_by_account: "ledger-truncated",
    placeholder: "stray-dates",
    mistyped_year: "stray-dates",
    promises: "cash-ends-early",
    cents: "large-over-recoveries",
    exposure_in_cents: "tiny-payments",
    swapped_dates: "large-cash-before-default",
    repaid_without_cash: "paid-without-cash",
    sold_without_price: "sold-without-price",
    code_in_covariate: "sentinel-value",
    closing_code: "target-leakage",
    closing_code_alone: "target-leakage",
    blank_while_open: "target-leakage",
    current_balance: "target-leakage",
}


@pytest.mark.parametrize(("fault", "code"), CODES.items())
def test_every_finding_has_a_code_and_its_warning_keeps_it(clean, fault, code):
    book = read(*fault(*clean))
    findings = book.findings
    assert list(findings) == ["level", "finding", "accounts", "amount", "advice", "code"]
    assert code in findings["code"].tolist()
    assert (findings["code"] != "").all()
    cells = [*findings["finding"], *findings["advice"], *findings["code"], *book.log["rule"]]
    assert {type(cell) for cell in cells} == {str}
    assert not findings["advice"].str.contains("--").any()
    warnings = pickle.loads(pickle.dumps(warnings_among(findings_of(sealed(book)))))
    assert [each.code for each in warnings] == findings.query("level == 'warning'")["code"].tolist()


def test_a_finding_that_is_estimated_from_a_sample_keeps_its_code(clean):
    book = sealed(read(*hole(*clean)))
    found = findings_from_excerpt(book, book.notes, 2 * len(book), 2 * book.ledger.ead.sum())[0]
    assert "(estimated from 1,500 of the accounts)" in found.rule
    assert (found.rule.code, found.rule.values["first"]) == ("ledger-hole", "2023-05")


def test_advice_is_spelt_for_its_reader(clean):
    book = read(*hole(*clean))
    assert "as_of='2023-04-30', or after it with covered_from='2023-08-01'." in book.findings["advice"][0]
    with spelling_flags():
        assert "--as-of 2023-04-30, or after it with --covered-from 2023-08-01." in book.findings["advice"][0]


def test_only_a_leak_that_tells_the_outcome_is_offered_as_that_column(clean):
    accounts = clean[0].rename(columns={"outcome": "wynik"})
    accounts = current_balance(accounts, clean[1])[0]
    advice = " ".join(read(accounts, clean[1]).findings.query("code == 'target-leakage'")["advice"])
    assert "columns={'outcome': 'wynik', 'close_date': 'NAME'}" in advice
    assert ("unused=['saldo']" in advice, "'outcome': 'saldo'" in advice) == (True, False)


@settings(max_examples=60)
@given(st.sampled_from(FAULTS), st.integers(400, 2000), st.integers(0, 10**6))
def test_any_fault_in_any_book_is_mended_or_told(fault, count, seed):
    clean = ordinary(count, seed)
    book = read(*fault[0](*clean))
    assert said(book) != said(read(*clean))


def test_clean_books_seldom_draw_a_warning():
    books = [make(count, seed) for make in SHAPES.values() for count in (100, 700) for seed in range(5)]
    findings = (survlgd.read_portfolio(*book).findings for book in books)
    # The default horizon is indeed too short for most of them.
    alarms = (each.query("level == 'warning' and code != 'default-horizon-too-short'") for each in findings)
    assert sum(len(each) > 0 for each in alarms) <= len(books) / 20


def test_covered_from_leaves_out_the_earlier_defaults_and_counts_them(clean):
    accounts = clean[0]
    later = accounts["default_date"] >= "2022-07-01"
    book = read(*late_start(*clean), covered_from="2022-07-01")
    close(book.recovery_curve(), read(*clean).subset(accounts["account_id"][later]).recovery_curve())
    assert (~later).sum() in book.log["accounts"].tolist()
    assert said(book) == ""


def test_an_unfinished_month_does_not_count_as_watched(clean):
    day = pd.Timestamp("2024-12-06")
    accounts = clean[0][clean[0]["default_date"] <= day].copy()
    accounts.loc[accounts["close_date"] > day, ["close_date", "outcome"]] = None
    payments = clean[1][(clean[1]["date"] <= day) & clean[1]["account_id"].isin(accounts["account_id"])]
    book = read(accounts, payments)
    assert book.as_of == pd.Timestamp("2024-11-30")
    close(book.recovery_curve(), read(*clean, as_of="2024-11-30").recovery_curve())


def test_an_as_of_date_in_the_future_is_warned_of(clean):
    assert "is in the future" in said(read(*clean, as_of="2099-12-31"))


def test_default_dates_stamped_at_the_months_end(clean):
    accounts, payments = clean
    start = payments["account_id"].map(accounts.set_index("account_id")["default_date"])
    early = payments.assign(date=payments["date"].mask(np.arange(len(payments)) % 5 == 0, start))
    stamped = accounts.assign(default_date=accounts["default_date"] + pd.offsets.MonthEnd(0))
    assert "month ends" in " ".join(read(stamped, early).findings["advice"])
    close(read(stamped, early, whole_months=True).recovery_curve(), read(accounts, early).recovery_curve())


def test_a_leak_is_left_out_of_the_default_formula_but_may_be_named(clean):
    book = read(*current_balance(*clean))
    assert "saldo" not in survlgd.Cox().fit(book).formula_
    assert "saldo" in survlgd.Cox("saldo").fit(book).formula_


def test_a_second_currency_stops_the_run_until_it_has_a_rate(clean):
    accounts, payments = clean
    foreign = accounts["account_id"][::3]
    tables = []
    for table, sums in ((accounts, ["ead", "cure_balance"]), (payments, ["amount", "cost", "drawing"])):
        abroad = table["account_id"].isin(foreign)
        converted = {name: table[name] * np.where(abroad, 25, 1) for name in sums if name in table}
        tables.append(table.assign(**converted, mena=np.where(abroad, "CZK", "EUR")))
    with pytest.raises(survlgd.InputError, match=r"mix CZK, EUR.*exchange="):
        read(*tables)
    close(read(*tables, exchange={"CZK": 0.04, "EUR": 1}).recovery_curve(), read(*clean).recovery_curve())


def test_the_users_own_outcome_words(clean):
    codes = {"paid": 1, "cured": 2, "written_off": 9}
    coded = clean[0].assign(outcome=clean[0]["outcome"].astype(object).map(codes))
    book = read(coded, clean[1], outcomes={code: word for word, code in codes.items()})
    close(book.recovery_curve(), read(*clean).recovery_curve())


@pytest.mark.parametrize("code", [-999, 9999])
def test_a_code_is_no_outcome(code):
    accounts = pd.DataFrame({"ead": 10, "lgd": [0.2, 0.4, code, 0.6]})
    with pytest.raises(survlgd.InputError, match=f"missing='{code}'"):
        read(accounts)
    close(read(accounts, missing=[code]).accounts["recovery_rate"], [0.8, 0.6, 0.4])


def test_a_payments_own_row_number_is_no_key():
    accounts = pd.DataFrame({"id": [1, 2, 3], "contract": [71, 72, 73], "ead": 100, "months_observed": 2})
    payments = pd.DataFrame({"id": [1, 2], "contract": [73, 73], "month": [1, 2], "amount": 10})
    with pytest.raises(survlgd.InputError, match="'account_id': 'contract'"):
        read(accounts, payments)
    close(read(accounts, payments, columns={"account_id": "contract"}).accounts["recovery_rate"], [0, 0, 0.2])


def test_a_month_beside_a_year_in_any_language():
    accounts = pd.DataFrame({"account_id": [1], "ead": 100, "default_date": "2023-10-05"})
    payments = pd.DataFrame({"account_id": 1, "rok": [2023, 2024], "month": [11, 1], "amount": [10, 20]})
    with pytest.raises(survlgd.InputError, match="'year': 'rok'"):
        read(accounts, payments)
    close(read(accounts, payments, columns={"year": "rok"}).recovery_curve()[:3], [0.1, 0.1, 0.3])


def test_a_product_named_facility_merges_no_defaults(clean):
    accounts = clean[0].drop(columns="facility_id", errors="ignore")
    product = accounts.assign(facility=np.where(accounts.index % 2, "card", "loan"))
    found, right = (survlgd.calibrate(read(each, clean[1]), rates=0.0) for each in (product, accounts))
    pd.testing.assert_frame_equal(found.estimates, right.estimates)


def test_warnings_stand_beside_the_answer_and_atop_the_report(clean, run, tmp_path):
    files = [tmp_path / "accounts.csv", tmp_path / "payments.csv"]
    for table, file in zip(hole(*clean), files, strict=True):
        table.to_csv(file, index=False)
    code, out, _ = run(
        "forecast", *files, "--horizon", 24, "--model", "chain-ladder", "--out", tmp_path / "out"
    )
    assert (code, "have a hole" in " ".join(out.split())) == (0, True)
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert page.index("have a hole") < page.index("<table")
    assert "have a hole" in pd.read_csv(tmp_path / "out" / "findings.csv")["finding"][0]
