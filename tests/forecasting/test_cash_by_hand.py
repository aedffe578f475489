"""From the run-off to expected cash, its kinds and its back-test, on cases worked by hand."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from support import book_of, close, quietly

import survlgd
from survlgd.forecasting.cash_mix import CashMix
from survlgd.forecasting.projection import ExpectedCash, OpenAccounts, Projection, Valued
from survlgd.forecasting.track_record import _spread_cuts
from survlgd.models import remainder
from survlgd.models.interface import Fitted
from survlgd.models.remainder import Remainder, share_along_curves
from survlgd.numerics.resampling import draw_counts, random_groups
from survlgd.portfolio.portfolio import sealed
from survlgd.portfolio.runoff import Runoff, bootstrap_groups, curve_band

pytestmark = quietly
ONE_PERCENT_A_MONTH = 1.01**12 - 1
TWO_PERCENT_A_MONTH = 1.02**12 - 1


def book_paying(accounts, horizon, columns=None, **settings):
    """From each account's EAD, its cash in each month watched, and the month of any write-off."""
    rows = []
    payments = []
    for number, (ead, cash, *closed) in enumerate(accounts):
        default = pd.Period("2024-12") - len(cash)
        close_date = (default + closed[0]).start_time if closed else pd.NaT
        rows.append((number, ead, default.start_time, close_date))
        payments += [(number, month, amount) for month, amount in enumerate(cash, 1)]
    frame = pd.DataFrame(rows, columns=["account_id", "ead", "default_date", "close_date"])
    return survlgd.Portfolio.from_frames(
        frame.assign(**columns or {}),
        pd.DataFrame(payments, columns=["account_id", "month", "amount"]),
        horizon=horizon,
        as_of="2024-12-31",
        **settings,
    )


def dates(values):
    return [f"{value:%Y-%m-%d}" for value in values]


# The run-off


@pytest.fixture(scope="module")
def ledger():
    """The second account is written off in month 1, and the last has not been watched yet."""
    accounts = [(100, [10, 20, 30]), (200, [40, 0, 0], 1), (300, [30, 60]), (400, [20]), (500, [])]
    return sealed(book_paying(accounts, horizon=3)).ledger


def paid_by(*hazards):
    return 1 - np.cumprod(1 - np.array(hazards))


def test_the_curve_keeps_written_off_balances_at_risk(ledger):
    by_exposure = paid_by(100 / 1000, 80 / (90 + 160 + 270), 30 / (70 + 160))
    by_account = paid_by(0.45 / 4, 0.4 / (0.9 + 0.8 + 0.9), 0.3 / (0.7 + 0.8))
    close(Runoff.of(ledger, "exposure").curve(), by_exposure)
    close(Runoff.of(ledger, "account").curve(), by_account)


def test_what_is_to_come_at_an_age_is_from_the_accounts_still_open_then(ledger):
    by_age = [paid_by(0.1, 80 / 520, 30 / 230), paid_by(0, 80 / 360, 30 / 70), paid_by(0, 0, 30 / 70)]
    close(Runoff.of(ledger, "exposure").conditional_recovery(), by_age)


def test_the_open_pace_is_the_open_accounts_log_share_left_over_that_of_all(ledger):
    at_one = np.log(280 / 360 * 40 / 70) / np.log(440 / 520 * 200 / 230)
    at_two = np.log(40 / 70) / np.log(200 / 230)
    close(Runoff.of(ledger, "exposure").open_hazard_ratio(), [1, at_one, at_two])


@pytest.mark.parametrize("cash", [[10, 0], [10, 90]])
def test_the_open_pace_is_one_where_nothing_or_everything_is_to_come(cash):
    close(
        Runoff.of(sealed(book_paying([(100, cash)], horizon=2)).ledger, "exposure").open_hazard_ratio(),
        [1, 1],
    )


def test_run_offs_add_up_and_are_resampled_by_group(ledger):
    chosen = np.array([True, False, True, False, False])
    some, others = (Runoff.of_accounts(ledger, "exposure", each) for each in (chosen, ~chosen))
    close(some.curve(), paid_by(40 / 400, 80 / 360, 30 / 70))
    close((some + others).curve(), paid_by(0.1, 80 / 520, 30 / 230))
    drawn = Runoff.of(ledger, "exposure", chosen.astype(int), 2).resampled(np.array([[1, 2]]))
    close(drawn.curve(), [paid_by(140 / 1400, 160 / 880, 60 / 300)])


@pytest.mark.parametrize(("most", "sizes"), [(9, [1] * 5), (2, [3, 2]), (1, [5])])
def test_loans_are_dealt_evenly_into_groups_with_all_their_defaults(most, sizes):
    group, count = random_groups(np.array([7, 2, 40, 5, 9, 7, 2]), most, np.random.default_rng(0))
    assert count == len(sizes)
    assert list(np.bincount(group[:5])) == sizes
    assert list(group[5:]) == list(group[:2])


def test_a_draw_counts_how_often_each_group_came_up():
    random = SimpleNamespace(integers=lambda groups, size: np.array([[2, 0, 2], [1, 1, 1]]))
    close(draw_counts(3, 2, random), [[1, 0, 2], [0, 3, 0]])


@pytest.mark.parametrize(("horizon", "shape"), [(12, (400, 200)), (200, (100, 50)), (600, (100, 30))])
def test_a_long_horizon_gets_fewer_draws_and_groups(horizon, shape):
    # Eight million cells hold 200 tables of 200 x 200 months: two for each draw, and four for each group.
    _, counts = bootstrap_groups(SimpleNamespace(horizon=horizon), np.arange(1000), 0)
    assert counts.shape == shape


def test_the_curves_band_is_the_middle_95_percent_of_the_bootstraps_curves():
    ead = 100.0 + 7 * np.arange(12)
    cash = np.sqrt(np.arange(12)) * 20
    book = sealed(book_paying([(size, [paid]) for size, paid in zip(ead, cash, strict=True)], horizon=1))
    group, counts = bootstrap_groups(book.ledger, book.loan_rank, 0)
    rates = [times[group] @ cash / (times[group] @ ead) for times in counts]
    close(curve_band(book.ledger, "exposure", book.loan_rank)[:, 0], np.percentile(rates, [2.5, 97.5]))


# A model's remainder


def test_an_account_pays_one_less_the_ratio_of_its_shares_outstanding_to_the_power_of_the_pace():
    curves = np.array([[0.2, 0.6, 0.8], [0.2, 0.6, 0.8], [0.5, 1, 1]])
    training = SimpleNamespace(open_pace=np.array([1.0, 2.0, 3.0]))
    shares = share_along_curves(curves, np.array([0, 1, 2]), training)
    close(shares, [[0.2, 0.6, 0.8], [0, 1 - (0.4 / 0.8) ** 2, 1 - (0.2 / 0.8) ** 2], [1, 1, 1]])


def test_a_remainder_is_each_later_months_share_of_todays_balance():
    book = sealed(book_paying([(100, [10, 20, 30]), (200, [40], 1), (400, [80]), (500, [])], horizon=3))
    # Months that are past count for nothing, and no account pays more than its balance.
    shares = np.array([[0.9, 0.25, 0.75], [0.1, 0.5, 1.4]])
    remainder = Remainder.of(book.ledger, shares)
    close(remainder.rows, [2, 3])
    close(remainder.monthly, [[0, 0.8 * 0.25, 0.8 * 0.5], [0.1, 0.4, 0.5]])
    close(remainder.curves(book.ledger), [[0.1, 0.3, 0.6], [0.2] * 3, [0.2, 0.4, 0.8], [0.1, 0.5, 1]])
    close(remainder.final_rates(book.ledger), [0.6, 0.2, 0.8, 1])


# The chain ladder

# Three vintages have paid 100, 150, 180; 200, 300; and 40 in running totals. The last has not been watched.
TRIANGLE = [(1000, [100, 50, 30]), (2000, [200, 100]), (500, [40]), (400, [])]


def test_the_chain_ladder_develops_each_vintage_by_volume_weighted_factors():
    book = book_paying(TRIANGLE, horizon=3)
    model = survlgd.make_model("chain-ladder").fit(book)
    close(model.factors_, [450 / 300, 180 / 150])
    pattern = 340 / 3500 * np.array([1, 1.5, 1.8])
    cash = [[100, 150, 180], [200, 300, 360], [40, 60, 72], 400 * pattern]
    close(model.project(book).mul([1000, 2000, 500, 400], axis=0), cash)


def test_the_chain_ladder_by_account_develops_rates():
    book = book_paying([(1000, [100, 100]), (100, [30, 10]), (200, [10]), (800, [120])], horizon=2)
    model = survlgd.make_model("chain-ladder", weighting="account").fit(book)
    close(model.pattern_, [0.6 / 4, 0.6 / 4 * 0.6 / 0.4])
    # The young vintage's 0.2 grows by half, and that is spread over balances of 0.95 and 0.85.
    close(model.project(book)[2].iloc[2:], [0.05 + 0.1 * 0.95 / 1.8, 0.15 + 0.1 * 0.85 / 1.8])


def test_a_closed_accounts_cash_is_developed_too_and_goes_to_the_open_ones():
    book = book_paying([(1000, [100, 50]), (500, [100], 1), (200, [0]), (700, [100])], horizon=2)
    close(survlgd.forecast(book, "chain-ladder").accounts["remaining_cash"], [0, 0, 25, 75])


@pytest.mark.parametrize(("first", "second"), [(2.1, 12.1 / 2000 * 100 / 2.1), (2, 12 / 2000 + 98 / 1000)])
def test_a_factor_of_fifty_or_more_gives_way_to_the_months_own_rate(first, second):
    book = book_paying([(1000, [first, 100 - first]), (1000, [10])], horizon=2)
    close(survlgd.make_model("chain-ladder").fit(book).pattern_[1], second)


@pytest.mark.parametrize(("first", "cash"), [(1, 500 * 0.099), (2.1, 1.05 * (100 / 2.1 - 1))])
def test_a_vintage_too_young_to_show_its_level_is_projected_on_its_exposure(first, cash):
    model = survlgd.make_model("chain-ladder").fit(book_paying([(1000, [first, 100 - first])], horizon=2))
    young = book_paying([(500, [1.05])], horizon=2)
    close(survlgd.forecast(young, model).accounts["remaining_cash"], [cash])


def test_a_pattern_that_passes_one_is_capped():
    # A first month of 0.5 and a factor of 3.
    book = book_paying([(100, [20, 40]), (100, [80])], horizon=2)
    model = survlgd.make_model("chain-ladder").fit(book)
    close(model.predict_curve(book).iloc[0], [0.5, 1])
    assert model.notes_ == ["The factors lead to a rate of 1.500, which is capped at 1."]
    close(survlgd.forecast(book, model).accounts["remaining_cash"], [0, 20])


def test_the_factor_from_a_month_without_cash_is_infinite():
    model = survlgd.make_model("chain-ladder").fit(book_paying([(100, [0, 40, 60])], horizon=3))
    close(model.factors_, [np.inf, 2.5])
    assert not model.notes_


# Expected cash


def test_a_forecast_by_account_month_and_segment():
    book = book_paying(TRIANGLE[:3], horizon=3, columns={"region": ["north", "south", "north"]})
    ahead = survlgd.forecast(book, "chain-ladder", segment="region", discount_rate=ONE_PERCENT_A_MONTH)
    assert dates(ahead.schedule.index) == ["2025-01-31", "2025-02-28"]
    close(ahead.schedule["expected"], [60 + 20, 12])
    close(ahead.segment_schedule["expected"], [20, 12, 60, 0])
    north = 20 / 1.01 + 12 / 1.01**2
    south = 60 / 1.01
    by_account = {
        "recovered_rate": [0.18, 0.15, 0.08],
        "remaining_rate": [0, 60 / 2000, 32 / 500],
        "ultimate_rate": [0.18, 360 / 2000, 72 / 500],
        "remaining_cash": [0, 60, 32],
        "present_value": [0, south, north],
    }
    close(ahead.accounts[list(by_account)], pd.DataFrame(by_account))
    first = 340 / 3500
    totals = {
        "accounts": [3, 2, 1],
        "open_accounts": [2, 1, 1],
        "ead": [3500, 1500, 2000],
        "recovered_rate": [520 / 3500, 220 / 1500, 0.15],
        "ultimate_rate": [612 / 3500, 252 / 1500, 0.18],
        "expected": [92, 32, 60],
        "present_value": [north + south, north, south],
        "to_date": [520, 220, 300],
        "curve_to_date": first * np.array([1800 + 3000 + 500, 1800 + 500, 3000]),
    }
    close(ahead.totals[list(totals)], pd.DataFrame(totals))


def test_rates_are_discounted_to_default_and_the_present_value_to_today_at_the_books_rate():
    book = book_paying([(1000, [100, 50, 30]), (500, [40])], horizon=3, rate=ONE_PERCENT_A_MONTH)
    young = survlgd.forecast(book, "chain-ladder").accounts.iloc[1]
    close(young["remaining_cash"], 20 + 12)
    close(young["remaining_rate"], (20 / 1.01**2 + 12 / 1.01**3) / 500)
    close(young["present_value"], 20 / 1.01 + 12 / 1.01**2)


def test_the_summary_gives_the_books_own_figures():
    book = book_paying(TRIANGLE[:3], horizon=3, columns={"region": ["north", "south", "north"]})
    ahead = survlgd.forecast(book, "chain-ladder", segment="region", discount_rate=0.1)
    summary = " ".join(ahead.summary())
    assert "expects the 2 open workouts to bring 92.00 more by their month 3 (90% band" in summary
    assert f"worth {80 / 1.1 ** (1 / 12) + 12 / 1.1 ** (2 / 12):.1f}0 at 10% a year" in summary
    assert f"from {520 / 3500:.1%} of exposure recovered to {612 / 3500:.1%}" in summary
    assert "Nothing is forecast for 1 open workout past month 3" in summary
    assert "ends before" not in " ".join(ahead.warnings)


def test_a_forecast_stops_at_the_age_asked_for():
    ahead = survlgd.forecast(book_paying(TRIANGLE[:3], horizon=3), "chain-ladder", until=2)
    close(ahead.accounts["remaining_cash"], [0, 0, 20])


def test_cash_of_months_that_are_past_is_given_apart():
    # The second account defaulted in October, but was watched for only one month.
    book = book_paying([TRIANGLE[0], (500, [40, 0])], horizon=3, columns={"months_observed": [3, 1]})
    ahead = survlgd.forecast(book, "chain-ladder")
    assert any(
        "1 open account ends before the as-of date. A further 20.00" in text for text in ahead.warnings
    )
    assert dates(ahead.schedule.index) == ["2025-01-31"]
    close(ahead.totals[["expected", "present_value"]], [[12, 12]])
    close(ahead.accounts[["remaining_cash", "remaining_rate"]].iloc[1], [12, 32 / 500])
    all_past = book_paying([TRIANGLE[0], (500, [40, 0, 0])], horizon=3, columns={"months_observed": [3, 1]})
    close(survlgd.forecast(all_past, "chain-ladder").totals["expected"], [0])


def test_ahead_counts_from_the_as_of_date_whatever_the_age():
    # Balances pay a tenth each month. One account is past the horizon, and one is a month old.
    book = book_paying([(1000, [100, 90, 81, 72.9])] * 40 + [(1000, [100])], horizon=2)
    ahead = survlgd.forecast(book, "chain-ladder", ahead=3, drift=False)
    close(ahead.accounts["remaining_cash"].iloc[[0, -1]], np.array([656.1, 900]) * (1 - 0.9**3), 1e-6)
    assert dates(ahead.schedule.index) == ["2025-01-31", "2025-02-28", "2025-03-31"]
    assert "in the next 3 months" in ahead.summary()[0]
    assert "3-month estimated remaining collections (ERC)" in ahead.summary()[1]
    test = survlgd.forecast(book, "chain-ladder", ahead=1, cut="2024-10-31", drift=False).backtest
    close(test.by_month["actual"], [40 * 81])
    for wrong, words in (({"ahead": 3, "until": 9}, "Give one"), ({"ahead": 600}, "ahead=596 at most")):
        with pytest.raises(survlgd.InputError, match=words):
            survlgd.forecast(book, "chain-ladder", **wrong)


@pytest.mark.parametrize("column", ["eir", "yield_at_purchase"])
def test_a_discount_rate_for_each_account(column):
    rates = {column: [0.5, ONE_PERCENT_A_MONTH, TWO_PERCENT_A_MONTH]}
    book = book_paying(TRIANGLE[:3], horizon=3, columns=rates).with_rate(0)
    ahead = survlgd.forecast(book, "chain-ladder", discount_rate=column)
    close(ahead.accounts["present_value"], [0, 60 / 1.01, 20 / 1.02 + 12 / 1.02**2])
    with pytest.raises(survlgd.InputError, match="'nosuch', which is no column of numbers"):
        survlgd.forecast(book, "chain-ladder", discount_rate="nosuch")


def three_accounts():
    """The first and last are one cohort, a month old. The second is new, and wanted for two months."""
    return OpenAccounts(
        ead=np.array([100.0, 200, 400]),
        rate=np.full(3, ONE_PERCENT_A_MONTH),
        age=np.array([1, 0, 1]),
        last=np.array([3, 2, 3]),
        start=np.array([-1, 0, -1]),
        unpaid=np.array([0.8, 1, 0.5]),
        owed=np.array([79.0, 200, 190]),
        monthly=np.array([[0, 0.2], [0.1, 0.18], [0, 0.25]]),
        relative_hazard=np.array([1, 1, 2]),
        cure_odds=np.array([1, 3, 0.5]),
        correction=np.ones(3),
        lone_relativity=np.ones(3),
    )


def test_expected_cash_is_summed_by_cohort():
    cash = np.array([[0, 10, 5], [20, 30, 0], [0, 40, 15]])
    unmasked = cash + np.array([[0, 0, 0], [0, 0, 99], [0, 0, 0]])  # the second's third month is not wanted
    projection = SimpleNamespace(
        until=3,
        months=2,
        cures_and_rest=lambda accounts: (0.25 * unmasked, 0.75 * unmasked),
        dated=lambda accounts, cures, rest: (cures, rest),
    )

    def valuation(dated):
        cures, rest = dated
        return Valued(cures + rest, rest / 7.5, cures, rest / 3, (cures + rest) * [1, 0.5, 0.2])

    found = ExpectedCash.of(projection, three_accounts(), np.zeros(3, int), TWO_PERCENT_A_MONTH, valuation)
    close(found.cash, [13.5, 45, 49.5])
    close(found.rate, cash @ [1 / 1.01, 1 / 1.01**2, 1 / 1.01**3] / [100, 200, 400])
    close(found.present_value, [5 / 1.02 + 1 / 1.02**2, 20 / 1.02 + 15 / 1.02**2, 20 / 1.02 + 3 / 1.02**2])
    cohorts = found.cohorts
    close(cohorts.cash, [[0, 50, 20], [20, 30, 0]])
    close([cohorts.cures, cohorts.costs], [cohorts.cash / 4] * 2)
    close(cohorts.lone, cohorts.cash / 10)
    close(cohorts.cash_times_ead, [[0, 10 * 100 + 40 * 400, 5 * 100 + 15 * 400], [20 * 200, 30 * 200, 0]])
    close(cohorts.cash_squared, [[0, 10**2 + 40**2, 5**2 + 15**2], [20**2, 30**2, 0]])
    close(cohorts.total_times_ead, [15 * 100 + 55 * 400, 50 * 200])
    close(cohorts.total_squared, [15**2 + 55**2, 50**2])
    # In the model's months, the discounted balance grows at the book's rate. Then it is what is owed.
    close(cohorts.max_cash, [[280 * 1.01, 280 * 1.01**2, 79 + 190], [200 * 1.01, 200 * 1.01**2, 200]])
    close(cohorts.slots(), [1, 2])
    # The older cohort's months 2 and 3 meet the newer one's months 1 and 2.
    close(cohorts.layout(cohorts.slots()) @ [1, 2, 4, 8, 16, 32], [2 + 8, 4 + 16, 30])


def test_drift_and_pace_scale_the_log_rates_and_the_tail_takes_what_is_left():
    book = book_paying([(1000, [100, 50])], horizon=2)
    model = survlgd.make_model("chain-ladder").fit(book)
    projection = Projection(sealed(book), Fitted(model), 3, False, None, 0)
    projection._tail_hazards = -np.log([[0.7], [0.9]])  # by age
    scales = {-1: [9, 2, 3], 0: [0.5, 1, 9]}
    projection.experience = SimpleNamespace(
        factors=SimpleNamespace(detected=True, season=np.ones(12)),
        multipliers=lambda starts, months: np.array([scales[start] for start in starts]),
    )
    growth = np.array([1.01, 1.01**2])
    # The model has the three pay a quarter; a tenth and a fifth; and a half of their balances.
    first = 80 * (1 - 0.75**2) * growth[1]
    second = 200 * np.array([1 - 0.9**0.5, 0.9**0.5 * 0.2]) * growth
    third = 200 * (1 - 0.5**2) * growth[1]
    by_hand = [
        [0, first, (79 - first) * (1 - 0.9**3)],
        [*second, (200 - second.sum()) * (1 - 0.7**9)],
        [0, third, (190 - third) * (1 - 0.9 ** (2 * 3))],
    ]
    close(projection.recovery(three_accounts()), by_hand)
    # An account that the model has settled leaves nothing for the tail.
    close(projection.recovery(replace(three_accounts(), owed=np.ones(3)))[:, 2], [0, 0, 0])


# Receipts, costs and cures


def leaning(amounts, cash):
    """Each month's share of the cash, shrunk towards that of all months from it on, or of the later half."""
    later = [sum(amounts[start:]) / sum(cash[start:]) for start in (0, 1, 2, 2)]
    weight = np.mean(cash) / 100
    return [*((np.array(amounts) + weight * np.array(later)) / (np.array(cash) + weight)), later[-1]]


def test_cash_is_split_as_the_books_own_was_in_each_month_and_then_as_in_the_later_half():
    accounts = """
        account_id,default_date,ead,close_date,outcome
        pays,2024-01-10,1000,,
        cures,2024-01-10,500,2024-04-30,cured
        costly,2024-01-10,300,,
    """
    payments = """
        account_id,month,amount,cost,drawing
        pays,1,110,10,0
        pays,2,100,20,30
        pays,4,65,5,0
        pays,5,900,400,0
        cures,1,100,0,0
        costly,2,0,8,0
    """
    kinds = CashMix.of(sealed(book_of(accounts, payments, horizon=4, as_of="2024-12-31")), 5, 4, np.ones(3))
    rest = [200, 50, 0, 60]
    close(kinds.cures, leaning([0, 0, 400, 0], [200, 50, 400, 60]))
    close(kinds.costs, leaning([10, 20, 0, 5], rest))
    close(kinds.receipts, leaning([210, 70, 0, 65], rest))
    close(kinds.drawings, leaning([0, 30, 0, 0], rest))
    close([kinds.lone_costs, kinds.lone_drawings], [[0, 8 / 1800, 0, 0, 0], [0] * 5])
    close(kinds.lone_dispersion, 8)
    close(kinds.uncured[:4], np.array([1400, 1400, 1400, 1300]) / 1800)


def sales_after(kind, **settings):
    """A was sold in month 3. B is two months old, and C is new. Each lays out 3% in month 1."""
    accounts = "account_id,default_date,ead\nA,2024-01-10,1000\nB,2024-10-10,2000\nC,2024-12-10,1000"
    payments = f"account_id,month,amount,{kind}\nA,1,0,30\nA,3,500,20\nB,1,0,60"
    return book_of(accounts, payments, horizon=3, as_of="2024-12-31", **settings)


@pytest.mark.parametrize("model", ["chain-ladder", "cox", "boosted"])
def test_a_forecast_holds_no_cost_that_is_spent_and_dates_the_others_when_they_fall(model):
    ahead = survlgd.forecast(sales_after("cost"), model, "1")
    close(ahead.schedule[["receipts", "costs"]].T, [[1000, 0, 500], [40 + 30, 0, 20]], 1e-5)
    close(ahead.accounts["remaining_cash"], [0, 960, 450], 1e-5)
    # The rates bear every cost of the workout.
    close(ahead.accounts["ultimate_rate"], [0.45] * 3, 1e-5)


def test_drawings_are_dated_alike_and_set_against_the_receipts():
    schedule = survlgd.forecast(sales_after("drawing"), "cox", "1").schedule
    close(schedule[["receipts", "costs"]].T, [[960 - 30, 0, 480], [0, 0, 0]])


def test_cash_is_the_same_whatever_the_books_rate():
    ahead = survlgd.forecast(sales_after("cost", rate=TWO_PERCENT_A_MONTH), "cox", "1")
    close(ahead.schedule["expected"], [960 - 30, 0, 480])
    close(ahead.totals["present_value"], [930 / 1.02 + 480 / 1.02**3])


@pytest.mark.parametrize("kind", ["cost", "drawing"])
def test_a_calibration_that_a_model_completes_counts_a_past_outlay_once(kind):
    accounts = """
        account_id,default_date,ead,close_date
        A,2024-01-10,1000,2024-04-30
        B,2024-10-10,2000,
    """
    payments = f"account_id,month,amount,{kind}\nA,1,0,30\nA,3,500,20\nB,1,0,60"
    book = book_of(accounts, payments, horizon=3, as_of="2024-12-31")
    by_model, by_pattern = (
        survlgd.calibrate(book, projection=source).estimates["long_run_average"].iloc[-1]
        for source in ("chain-ladder", "pattern")
    )
    close([by_model, by_pattern], [0.55, 0.55])


def test_lone_costs_fall_on_the_accounts_that_are_still_open():
    accounts = """
        account_id,default_date,ead,close_date
        early,2024-01-10,3000,2024-02-20
        late,2024-01-10,1000,
        young,2024-11-10,500,
    """
    payments = "account_id,month,amount,cost\nlate,2,0,40\nlate,3,600,0"
    book = book_of(accounts, payments, horizon=3, as_of="2024-12-31")
    # 1% of all exposure falls in month 2, and a third of the exposure is open after month 1.
    close(survlgd.forecast(book, "cox", "1").schedule["costs"], [500 * 0.01 * 3, 0])


def test_a_book_that_is_younger_than_its_model_says_that_the_split_is_a_guess():
    model = survlgd.Cox("1").fit(sales_after("cost"))
    accounts = "account_id,default_date,ead\nB,2024-10-10,2000"
    young = book_of(accounts, "account_id,month,amount,cost\nB,1,0,60", horizon=3, as_of="2024-12-31")
    ahead = survlgd.forecast(young, model)
    close(ahead.totals["expected"], [900])
    assert "100% of the model's recovery comes after month 2" in " ".join(ahead.warnings)
    assert "has not reached" not in " ".join(survlgd.forecast(sales_after("cost"), model).warnings)


def test_a_back_test_counts_the_cash_that_came_and_no_cost_from_before_the_cut():
    accounts = "account_id,default_date,ead\nA,2024-01-10,1000\nB,2024-09-10,2000"
    payments = "account_id,month,amount,cost\nA,1,0,30\nA,3,500,20\nB,1,0,60\nB,2,0,5\nB,3,800,10"
    book = book_of(accounts, payments, horizon=3, as_of="2024-12-31", rate=0.1)
    test = survlgd.forecast(book, "cox", "1", cut="2024-10-31").backtest
    close(test.by_month[["expected", "actual"]].T, [[0, 960], [-5, 790]])


def test_no_cure_is_forecast_at_ages_past_the_last_that_has_had_one():
    accounts = """
        account_id,default_date,ead,close_date,outcome
        cures,2024-01-10,5000,2024-02-28,cured
        pays,2024-01-10,1000,,
        young,2024-10-10,1000,,
    """
    payments = "account_id,month,amount\n" + "\n".join(f"pays,{month},10" for month in range(1, 7))
    book = book_of(accounts, payments, horizon=6, as_of="2024-12-31")
    whole = survlgd.forecast(book, "cox", "1", until=12).totals.iloc[0]
    assert whole["receipts"] > 0 == whole["cures"]


def test_an_accounts_odds_of_a_cure_set_the_size_of_each_part_and_leave_its_rate():
    accounts = replace(three_accounts(), rate=np.zeros(3))
    projection = SimpleNamespace(
        until=3,
        months=3,
        recovery=lambda _: np.tile([20.0, 40, 40], (3, 1)),
        mix=SimpleNamespace(cures=np.array([1, 0, 0])),
    )
    cures, rest = Projection.cures_and_rest(projection, accounts)
    # The book's odds are 20 to 80. Three times those are 3 to 4, and half of them 1 to 8.
    close(cures[:, 0], [20, 300 / 7, 100 / 9])
    close(rest, [[0, 40, 40], [0, 200 / 7, 200 / 7], [0, 400 / 9, 400 / 9]])


def test_the_odds_of_a_cure_are_learned_by_account():
    kind = np.repeat(["a", "b"], 1000)
    cured = np.tile(np.arange(1000), 2) < np.repeat([200, 600], 1000)
    accounts = pd.DataFrame(
        {"account_id": range(2000), "ead": 100, "default_date": "2024-01-10", "kind": kind}
    )
    accounts = accounts.assign(
        close_date=np.where(cured, "2024-02-20", "2024-03-20"),
        outcome=np.where(cured, "cured", "written_off"),
    )
    payments = pd.DataFrame({"account_id": np.flatnonzero(~cured), "month": 2, "amount": 50})
    book = survlgd.read_portfolio(accounts, payments, horizon=2, as_of="2024-12-31")
    offer = pd.DataFrame({"account_id": [1, 2], "ead": 100, "kind": ["a", "b"]})
    deal = survlgd.price(book, offer, 0.0, model="fractional-logit", formula="kind")
    close(deal.accounts["value"], [0.8 * 50, 0.4 * 50], 0.02)
    new = accounts[::2].assign(
        account_id=-1 - np.arange(1000), default_date="2024-12-10", close_date=None, outcome=None
    )
    growing = survlgd.read_portfolio(pd.concat([accounts, new]), payments, horizon=2, as_of="2024-12-31")
    totals = survlgd.forecast(growing, "fractional-logit", "kind", segment="kind").totals
    close(totals["cures"][1:] / totals["expected"][1:], [20 / 60, 60 / 80], 0.02)


def test_a_price_dates_costs_when_they_fall_also_before_any_cash():
    accounts = "account_id,default_date,ead\nA,2024-01-10,1000"
    payments = "account_id,month,amount,cost\nA,1,0,30\nA,3,500,20"
    book = book_of(accounts, payments, horizon=3, as_of="2024-12-31")
    deal = survlgd.price(book, pd.DataFrame({"account_id": [1], "ead": 2000}), model="chain-ladder")
    close(deal.schedule[["collections", "costs"]].T, [[0, 0, 0, 1000], [0, 60, 0, 40]])


def test_a_cure_counts_for_no_more_than_the_ledger_gives_it():
    accounts = """
        account_id,default_date,ead,close_date,outcome,cure_balance
        A,2024-01-10,100,2024-02-28,cured,150
        B,2024-01-10,1000,,,
    """
    book = book_of(accounts, "account_id,month,amount\nB,1,300", horizon=1, as_of="2024-12-31")
    close(CashMix.of(sealed(book), 1, 1, np.ones(2)).cures, [100 / 400])


def test_cures_are_at_most_all_of_a_months_cash():
    # The cure of 100 in month 2 is more than that month's net cash of 60.
    accounts = "account_id,default_date,ead,close_date,outcome\nA,2024-01-10,150,2024-03-31,cured"
    payments = "account_id,month,amount,cost\nA,1,50,0\nA,2,0,40"
    kinds = CashMix.of(sealed(book_of(accounts, payments, horizon=2, as_of="2024-12-31")), 2, 2, np.ones(1))
    close(kinds.cures[1], 1)


# The back-test

# At the end of October, the first is complete, the second two months old, and the next two one month old.
SINCE_THE_CUT = [
    (1000, [100, 50, 30, 7, 7]),
    (2000, [200, 100, 90, 7]),
    (500, [40, 10, 6]),
    (250, [0, 0, 25], 1),
    (900, [400]),
]


def test_a_back_test_sets_the_months_since_the_cut_against_the_forecast_made_then():
    book = book_paying(SINCE_THE_CUT, horizon=3, rate=0)
    ahead = survlgd.forecast(book, "chain-ladder", cut="2024-10-31")
    test = ahead.backtest
    assert dates(test.by_month.index) == ["2024-11-30", "2024-12-31"]
    close(test.by_month[["expected", "actual", "from_closed"]], [[60 + 20, 90 + 10, 0], [12, 6 + 25, 25]])
    close(test.by_month[["low", "high"]], ahead.schedule[["low", "high"]])
    close(test.total, [92, *ahead.totals.loc[0, ["low", "high"]], 131])
    close(test.ratio, 92 / 131)
    assert dates(test.by_vintage.index) == ["2024-08-01", "2024-09-01"]
    close(test.by_vintage, [[1, 60, 90], [2, 32, 16 + 25]])
    close(test.accounts, [[60 / 2000, 90 / 2000], [32 / 500, 16 / 500], [0, 25 / 250]])
    # Weighted by exposure, a squared error in the rate is the squared error in cash over the EAD.
    missed = 30**2 / 2000 + 16**2 / 500 + 25**2 / 250
    spread = 90**2 / 2000 + 16**2 / 500 + 25**2 / 250 - 131**2 / 2750
    close(test.r2, 1 - missed / spread)
    assert "131 came against 92.00 expected: the forecast was 29.8% too low" in test.sentences()[0]


def test_a_back_test_is_in_undiscounted_cash_over_the_months_observed():
    book = book_paying([(1000, [100, 50, 30, 0]), (500, [40, 10])], horizon=3, rate=ONE_PERCENT_A_MONTH)
    test = survlgd.forecast(book, "chain-ladder", cut="2024-11-30").backtest
    close(test.total[["expected", "actual"]], [20, 10])  # month 3 has not come yet
    close(test.accounts, [[20 / 1.01**2 / 500, 10 / 1.01**2 / 500]])
    assert np.isnan(test.r2)
    assert "100.0% too high" in test.sentences()[0]


def test_a_receipt_that_is_taken_back_after_the_cut_counts_when_that_happens():
    book = book_paying([(1000, [100, 50, 30, 0, 0]), (500, [40, 0, -15])], horizon=3)
    test = survlgd.forecast(book, "chain-ladder", cut="2024-10-31").backtest
    close(test.by_month["actual"], [0, -15])
    close(test.accounts["actual_rate"], [-0.03])


def test_a_cut_needs_a_month_observed_since():
    with pytest.raises(survlgd.InputError, match="No month within the horizon has been observed"):
        survlgd.forecast(book_paying([(1000, [100, 50, 30])], horizon=2), "chain-ladder", cut="2024-11-30")


def test_a_back_test_without_cash_has_no_ratio():
    book = book_paying([(1000, [100, 50, 30]), (500, [40, 0])], horizon=2)
    assert np.isnan(survlgd.forecast(book, "chain-ladder", cut="2024-11-30").backtest.ratio)


@pytest.mark.parametrize(("came", "inside"), [(50, True), (0, False), (800, False)])
def test_a_record_has_a_row_for_each_cut(came, inside):
    book = book_paying([(1000, [100, 50, 0])] * 30 + [(1000, [100, came])], horizon=2)
    (row,) = survlgd.forecast_record(book, "chain-ladder", cuts=["2024-11-30"]).to_dict("records")
    close([row["months"], row["expected"], row["actual"]], [1, 50, came])
    assert row["inside"] == inside


@pytest.mark.parametrize(
    ("ages", "horizon", "cuts", "months_ago"),
    [
        ([60, 60, 0], 12, 3, [48, 27, 6]),  # from a horizon after the oldest, to six months ago
        ([60, 60, 0], 12, 1, [6]),
        ([20, 20, 0], 24, 2, [10, 3]),  # from half of the history, to a third of the rest before today
        ([60, 60, 30], 12, 2, [48, 24]),  # the last workout reached the horizon 18 months ago
        ([100, 60] + [0] * 19, 12, 2, [48, 6]),  # the oldest twentieth is passed over
        ([2, 2, 0], 12, 5, [1]),
    ],
)
def test_a_records_cuts_are_spread_over_the_books_past(ages, horizon, cuts, months_ago):
    book = sealed(book_paying([(1000, [1] * age) for age in ages], horizon))
    month_ends = [(pd.Period("2024-12") - months).end_time for months in months_ago]
    assert dates(_spread_cuts(book, cuts)) == dates(month_ends)


def test_one_month_of_history_is_too_short_for_a_record():
    with pytest.raises(survlgd.InputError, match="too short for a record"):
        survlgd.forecast_record(book_paying([(1000, [1])], horizon=3), "chain-ladder")


@pytest.mark.parametrize("model", ["linear", "fractional-logit"])
def test_an_open_workout_gets_no_credit_twice_for_being_of_the_kind_that_stays_open(model):
    """Secured loans pay 80% in month 3. The others pay 20% in month 1 and close. By the book's pace: 98%."""
    accounts = [(100, [0, 0, 80], 3), (100, [20, 0, 0], 1)] * 20 + [(100, [0])]
    book = book_paying(accounts, horizon=3, columns={"secured": [1, 0] * 20 + [1]})
    projected = survlgd.make_model(model, formula="secured").fit(book).project(book)
    close(projected.iloc[-1, -1], 0.8, 0.01)


def test_a_book_in_which_every_account_has_cured_at_a_cost_has_nothing_to_come():
    accounts = "account_id,default_date,ead,close_date,outcome\nA,2024-01-10,150,2024-03-31,cured"
    book = book_of(accounts, "account_id,month,amount,cost\nA,1,0,40", horizon=2, as_of="2024-12-31")
    close(survlgd.forecast(book, "cox", "1").totals["expected"], [0])


def test_the_accounts_behind_the_pace_are_drawn_by_weight(monkeypatch):
    book = sealed(book_paying([(100, [1]), (700, [1]), (100, [1]), (100, [1]), (5000, [])], horizon=1))
    close(remainder.sample_by_weight(book, "exposure"), [[0, 1, 2, 3], [100, 700, 100, 100]])
    monkeypatch.setattr(remainder, "_PACE_ACCOUNTS", 3)
    rows, draws = remainder.sample_by_weight(book, "exposure")
    assert 4 not in rows
    assert draws.sum() == 3
    assert draws[rows == 1] >= 2
