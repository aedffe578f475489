"""`forecast`, `price`, `calibrate` and `validate` against the known truth, on one large book of each kind.

`make prove` measures the same over many books of ordinary size.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import trials
from books import KINDS, SOLD_AT_ONE_AGE, Book, Fresh, as_table
from support import quietly

import survlgd

pytestmark = quietly
EVERY_KIND = KINDS | {"sold at one age": SOLD_AT_ONE_AGE}
ACCOUNTS = {"corporate": 3000, "lumpy": 6000, "purchased": 10_000}


def cases(kinds=KINDS):
    return [pytest.param(kind, marks=pytest.mark.xdist_group(f"answers {kind}")) for kind in kinds]


@cache
def case(kind):
    """Loans of one size, so that the truth is sharp. `test_battery` has the unequal ones."""
    book = Book.draw(EVERY_KIND[kind], seed=0, count=ACCOUNTS.get(kind, 4000))
    book = replace(book, accounts=book.accounts.assign(ead=1000.0))
    portfolio = trials.portfolio_of(book)
    return book, portfolio, survlgd.Boosted().fit(portfolio)


def offer_of(book):
    offer = book.offer(seed=0, count=10_000)
    return replace(offer, accounts=offer.accounts.assign(ead=1000.0))


def check_total(trial, allowed=0.07):
    assert trial["expected"] == pytest.approx(trial["actual"], rel=allowed)
    assert trial["low"] < trial["actual"] < trial["high"]


@pytest.mark.parametrize("kind", cases(sorted(EVERY_KIND.keys() - {"sold-on"})))
def test_a_forecast_is_near_the_cash_that_comes(kind):
    """Not under bulk sales, where that turns on the date of the next one."""
    check_total(trials.forecast_trial(*case(kind)), 0.1)


@pytest.mark.parametrize("kind", cases())
def test_a_price_is_near_the_value_of_the_cash_that_comes(kind):
    book, portfolio, model = case(kind)
    check_total(trials.price_trial(portfolio, offer_of(book), model))


@pytest.mark.parametrize("kind", cases())
def test_the_long_run_average_and_elbe_are_near_the_final_lgd(kind):
    trial = trials.calibrate_trial(*case(kind)[:2])
    assert abs(trial["long_run_gap"]) < 0.01
    assert abs(trial["elbe_gap"]) < 0.02


@pytest.mark.parametrize("kind", cases())
def test_validation_finds_the_later_defaults_lgd_and_rejects_only_an_optimist(kind):
    book, portfolio, _ = case(kind)
    for factor in (0.7, 1.6):
        believed = replace(book, workouts=replace(book.workouts, receipts=factor * book.workouts.receipts))
        trial = trials.validate_trial(book, portfolio, trials.frozen_model(believed))
        assert abs(trial["realised_gap"]) < 0.025
        assert trial["rejected"] == (factor > 1)


@pytest.mark.xdist_group("answers sold-on")
def test_drift_does_no_harm_under_bulk_sales():
    totals = (trials.forecast_trial(*case("sold-on"), drift=drift) for drift in (True, False))
    with_drift, without = (abs(total["expected"] / total["actual"] - 1) for total in totals)
    assert with_drift < without + 0.03


@pytest.mark.xdist_group("answers mortgages")
def test_an_offer_that_is_likely_to_cure_is_priced_as_well_as_any():
    book, portfolio, model = case("mortgages")
    offer = offer_of(book)
    check_total(trials.price_trial(portfolio, offer, model, offer.accounts["score"] > 0.8), 0.05)


def test_a_price_warns_where_the_default_horizon_leaves_out_most_of_the_cash():
    book = Book.draw(KINDS["mortgages"], seed=0)
    portfolio = survlgd.Portfolio.from_frames(*book.tables())
    offer = book.offer(0, 3000)
    price = survlgd.price(portfolio, as_table(offer.accounts), model="cox", drift=False)
    assert price.warnings[0].startswith("the default horizon of 24 months")
    assert price.warnings[0].endswith("million.")
    whole = 1e6 * float(price.warnings[0].split()[-2])
    assert whole == pytest.approx(offer.value(0.15).sum(), rel=0.07)
    assert price.value < whole / 4


def test_the_model_that_compare_puts_first_is_the_best_on_fresh_mortgages():
    result = survlgd.compare(trials.portfolio_of(Book.draw(KINDS["mortgages"], seed=0)), ["linear", "cox"])
    fresh = Fresh.draw(KINDS["mortgages"])
    r2 = {name: fresh.r2(model.predict(fresh.accounts).to_numpy()) for name, model in result.models.items()}
    assert r2[result.ranking()["model"][0]] > max(r2.values()) - 0.02


def bands(kind, model, books):
    drawn = (Book.draw(KINDS[kind], seed) for seed in range(books))
    return [trials.forecast_trial(book, trials.portfolio_of(book), model, drift=False) for book in drawn]


def test_the_chain_ladders_band_holds_the_cash_of_a_small_corporate_book():
    assert trials.band_scores(pd.DataFrame(bands("corporate", "chain-ladder", 6)))["cover"] >= 0.5


def test_a_band_is_not_much_wider_than_its_errors_need():
    drawn = (Book.draw(KINDS["purchased"], seed) for seed in range(24))
    rows = [trials.forecast_trial(book, trials.portfolio_of(book), "cox") for book in drawn]
    scores = trials.band_scores(pd.DataFrame(rows))
    assert scores["width"] < 1.3
    assert scores["cover"] > 0.8


def test_a_forecast_under_bulk_sales_says_so_and_its_band_holds_at_any_date():
    drawn = [Book.draw(KINDS["sold-on"], seed) for seed in range(9)]
    rows = [trials.earlier_forecast_trial(book, 2 * at) for at, book in enumerate(drawn)]
    scores = trials.band_scores(pd.DataFrame(rows))
    assert abs(scores["bias"]) < 0.08
    assert scores["cover"] > 0.7
    for kind, in_bulk in (("sold-on", True), ("sold at one age", False), ("lumpy", False)):
        said = survlgd.forecast(trials.portfolio_of(Book.draw(EVERY_KIND[kind], 0)), "cox").warnings
        assert any("bulk sale" in warning for warning in said) == in_bulk


@pytest.mark.parametrize("model", ["cox", "boosted"])
def test_an_offer_from_either_end_of_a_covariate_is_priced_at_its_own_level(model):
    """Recovery is lowest in the middle, which no monotone link can follow."""
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, 900)
    accounts = pd.DataFrame({"account_id": range(900), "ead": 1000.0, "months_observed": 12, "x": x})
    amount = 1000 * 0.2 * np.exp(x**2) * random.uniform(0.5, 1.5, 900)
    payments = accounts[["account_id"]].assign(month=random.integers(1, 13, 900), amount=amount)
    book = survlgd.Portfolio.from_frames(accounts, payments, horizon=12)
    for chosen in (x > 0.5, x < -0.5, abs(x) < 0.25, abs(x) < 1):
        price = survlgd.price(book, accounts[chosen], hurdle=0, model=model, formula="x")
        assert price.value == pytest.approx((200 * np.exp(x**2))[chosen].sum(), rel=0.05)


@pytest.mark.parametrize("period", [3, 12])
def test_a_book_by_quarter_or_year_has_the_tail_of_the_same_book_by_month(period):
    def recovered(month):
        return 500 * (1 - np.exp(-month / 24))

    age = np.tile(np.arange(12, 73, 12), 40)
    accounts = pd.DataFrame({"account_id": range(len(age)), "ead": 1000.0, "months_observed": age})
    ends = np.arange(period, 73, period)
    row, at = np.nonzero(ends <= age[:, None])
    amount = (recovered(ends) - recovered(ends - period))[at]
    payments = pd.DataFrame({"account_id": row, "month": ends[at], "amount": amount})
    book = survlgd.Portfolio.from_frames(accounts, payments, horizon=72)
    result = survlgd.forecast(book, "mean", ahead=120)
    truth = (recovered(age + 120) - recovered(age)).sum()
    assert result.totals["expected"][0] == pytest.approx(truth, rel=0.15)
    assert not any("no decay" in warning for warning in result.warnings)


def test_a_low_season_is_no_hole_in_the_ledger_and_a_missing_month_still_is():
    accounts, payments = Book.draw(KINDS["purchased"], 0, 12_000).tables()
    dropped = payments["date"].dt.month.isin([7, 8]) & (np.random.default_rng(0).random(len(payments)) < 0.6)
    payments = payments[~dropped]
    assert "ledger-hole" not in set(trials.read((accounts, payments), 48).findings["code"])
    holed = payments[payments["date"].dt.to_period("M") != "2022-08"]
    assert "ledger-hole" in set(trials.read((accounts, holed), 48).findings["code"])


@pytest.mark.parametrize("period", ["Q", "Y"])
def test_cash_at_the_end_of_each_period_is_called_so_unless_the_defaults_are_dated_alike(period):
    def at_ends(dates):
        return dates.dt.to_period(period).dt.end_time.dt.normalize()

    accounts, payments = Book.draw(KINDS["purchased"], 0).tables()
    accounts["default_date"] -= pd.to_timedelta(np.random.default_rng(0).integers(0, 80, len(accounts)), "D")
    payments["date"] = at_ends(payments["date"])
    assert trials.read((accounts, payments), 48).findings.query("level == 'warning'")["code"].tolist() == [
        "cash-by-period"
    ]
    accounts["default_date"] = at_ends(accounts["default_date"])
    codes = set(trials.read((accounts, payments), 48).findings["code"])
    assert not codes & {"cash-by-period", "ledger-hole", "ledger-starts-late"}


def test_a_bulk_sale_does_not_make_the_other_months_a_hole():
    book = Book.draw(KINDS["sold-on"], 0, 6000)
    accounts, payments = book.tables()
    on_sale = payments["date"].dt.to_period("M").astype("int64") % 18 == 7
    few = payments[on_sale | (payments["account_id"] % 8 == 0)]
    codes = set(trials.read((accounts, few), 24).findings["code"])
    assert not codes & {"ledger-hole", "ledger-starts-late", "ledger-ends-early"}
