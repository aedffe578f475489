"""Each part of the band's variance, and the limits that are made of it, on cases worked by hand."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import close, quietly

import survlgd
from survlgd.forecasting.band import Uncertainty, _dispersions, gamma_limits
from survlgd.forecasting.projection import Cohorts
from survlgd.portfolio.economy import Economy, Scenario, Series
from survlgd.portfolio.portfolio import sealed

pytestmark = quietly
SLOTS = np.array([1, 2, 3])
BASE = Scenario()


def book_paying(accounts, horizon):
    """From each account's EAD, its cash in each month watched, and the month of any write-off."""
    rows = []
    payments = []
    for number, (ead, cash, *closed) in enumerate(accounts):
        default = pd.Period("2024-12") - len(cash)
        close_date = (default + closed[0]).start_time if closed else pd.NaT
        rows.append((number, ead, default.start_time, close_date))
        payments += [(number, month, amount) for month, amount in enumerate(cash, 1)]
    return survlgd.Portfolio.from_frames(
        pd.DataFrame(rows, columns=["account_id", "ead", "default_date", "close_date"]),
        pd.DataFrame(payments, columns=["account_id", "month", "amount"]),
        horizon=horizon,
        as_of="2024-12-31",
    )


def limits(mean, variance, level=0.9):
    return stats.gamma(mean**2 / variance, scale=variance / mean).interval(level)


@pytest.fixture(scope="module")
def small_book():
    """Four accounts have reached month 1, three month 2 and two month 3."""
    accounts = [(100, [10, 20, 30]), (200, [40, 0, 10]), (300, [30, 60]), (400, [20]), (500, [])]
    return sealed(book_paying(accounts, horizon=3))


@pytest.fixture
def uncertainty(small_book):
    """Of a projection over three months, with no drift, economy or tail."""
    fitted = SimpleNamespace(
        model=SimpleNamespace(training_=SimpleNamespace(complete=2, macro_lags={})),
        economy_slopes=lambda: (np.zeros(0), np.zeros((0, 0))),
        preprocessor=SimpleNamespace(economy_of=lambda book: small_book.economy),
        design=SimpleNamespace(followed=[]),
    )
    projection = SimpleNamespace(
        book=small_book,
        history=small_book,
        fitted=fitted,
        seed=5,
        until=3,
        months=3,
        seen=3,
        experience=None,
        tail=None,
    )
    return Uncertainty(projection, 0.9)


def two_accounts(older=(0, 20, 10), newer=(30, 50, 40), max_cash=(800, 1000)):
    """One of EAD 900 that is a month old, and a new one of 1000.

    So the months ahead bring 20 + 30, 10 + 50 and 40, which is 150 in all.
    """
    cash = np.array([older, newer], float)
    ead = np.array([900, 1000])
    return Cohorts(
        segment=np.array([0, 0]),
        start=np.array([-1, 0]),
        age=np.array([1, 0]),
        last=np.full(2, len(older)),
        cash=cash,
        lone=0 * cash,
        cures=cash * np.resize([0, 0.5, 0], len(older)),
        costs=cash * np.resize([0.1, 0.2, 0.3], len(older)),
        max_cash=np.outer(max_cash, np.ones(len(older))),
        cash_times_ead=cash * ead[:, None],
        cash_squared=cash**2,
        total_times_ead=cash.sum(axis=1) * ead,
        total_squared=cash.sum(axis=1) ** 2,
    )


def with_parts(uncertainty, **variances):
    """Each part of the variance is the one given, or else 0."""
    for part in ("process", "parameter", "systemic"):
        variance = np.full(4, variances.get(part, 0.0))
        setattr(uncertainty, f"_{part}_variance", lambda *_, variance=variance: variance)
    return uncertainty


def has_band(table, means, variances):
    close(table["expected"], means)
    close(table[["low", "high"]].T, limits(np.array(means), np.array(variances)))


# The limits


@pytest.mark.parametrize("level", [0.5, 0.9, 0.99])
def test_the_limits_are_those_of_a_gamma_with_the_same_two_moments(level):
    # A mean of 100 and a variance of 400 are a shape of 25 and a scale of 4.
    low, high = gamma_limits(np.array([100.0]), np.array([400.0]), level)
    close([*low, *high], stats.gamma(25, scale=4).interval(level))


def test_a_spread_equal_to_the_mean_gives_the_limits_of_an_exponential():
    low, high = gamma_limits(np.array([0.5]), np.array([0.25]), 0.5)
    close([*low, *high], [-0.5 * np.log(0.75), -0.5 * np.log(0.25)])


def test_a_spread_far_above_the_mean_takes_the_normal_upper_limit():
    low, high = gamma_limits(np.array([2.0, 0.0, 2.0]), np.array([10_000.0, 9.0, 4.4]), 0.5)
    z = stats.norm.ppf(0.75)
    close(high, [2 + 100 * z, 3 * z, 2 + 4.4**0.5 * z])
    close(low[:2], [0, 0])


def test_a_certain_amount_is_its_own_limits():
    low, high = gamma_limits(np.array([7.0, 0.0]), np.zeros(2), 0.9)
    close([low, high], [[7, 0], [7, 0]])


def test_the_limits_always_hold_the_mean():
    # An exponential's 60th percentile is 0.92 of its mean.
    _, high = gamma_limits(np.array([10.0]), np.array([100.0]), 0.2)
    close(high, [10])


# How the parts add up


def test_a_whole_band_from_accounts_that_all_pay_alike():
    book = book_paying([(1000, [100, 100, 100])] * 40 + [(1000, [100])] * 9, horizon=3)
    ahead = survlgd.forecast(book, "chain-ladder", level=0.8)
    # No resample differs. The mean explains all of the mean square, so the floor of a tenth is left.
    month = limits(900, 0.1 * 9 * 100**2, 0.8)
    close(ahead.schedule[["low", "high"]], [month, month])
    close(ahead.totals.loc[0, ["low", "high"]], limits(1800, 0.1 * 9 * 200**2, 0.8))


def test_the_parts_and_the_level_variance_add_up(uncertainty):
    with_parts(uncertainty, process=1, parameter=2, systemic=8)
    uncertainty.level_variance = 0.01
    uncertainty.leverage = 2
    table = uncertainty.schedule({BASE: two_accounts()}, SLOTS)
    has_band(table, [50, 60, 40, 150], [15 + 5**2, 15 + 6**2, 15 + 4**2, 15 + 15**2])


def test_a_passing_shock_counts_in_the_total_as_far_as_no_later_cash_is_left(uncertainty):
    with_parts(uncertainty).projection.experience = SimpleNamespace(
        factors=SimpleNamespace(shock_variance=0.04)
    )
    total = (50 * 50 / 150) ** 2 + (60 * 110 / 150) ** 2 + 40**2
    has_band(
        uncertainty.schedule({BASE: two_accounts()}, SLOTS),
        [50, 60, 40, 150],
        0.04 * np.array([2500, 3600, 1600, total]),
    )


def test_one_month_has_one_band():
    book = survlgd.simulate(1500, cycle=0.4).portfolio()
    test = survlgd.forecast(book, "cox", cut="2024-11-30").backtest
    close(test.by_month[["low", "high"]], [test.total[["low", "high"]]])


def test_the_chain_ladders_band_holds_its_gap_to_the_run_off():
    # The young vintage has paid a tenth of what is usual, so it gets 10 each. Balances paid a ninth.
    book = book_paying([(1000, [100, 100])] * 40 + [(1000, [10])] * 40, horizon=2)
    ahead = survlgd.forecast(book, "chain-ladder")
    assert any("too thin or too lumpy" in text and "1000% more" in text for text in ahead.warnings)
    assert ahead.totals["high"].item() > 40 * 990 / 9


def test_the_accounts_own_randomness_scales_with_the_square_of_what_cash_is_worth(uncertainty):
    with_parts(uncertainty, process=100)
    table = uncertainty.schedule({BASE: two_accounts()}, SLOTS, unit_value=np.array([1, 0.5, 0.25]))
    worth = np.array([20 / 2 + 30, 10 / 4 + 50 / 2, 40 / 4, 77.5])
    has_band(table, worth, 100 * (worth / [50, 60, 40, 150]) ** 2)


def test_expected_cash_is_split_by_the_month_of_the_workout(uncertainty):
    uncertainty.projection.seen = 2
    table = uncertainty.schedule({BASE: two_accounts()}, SLOTS)
    close(table["costs"], [20 * 0.2 + 30 * 0.1, 10 * 0.3 + 50 * 0.2, 40 * 0.3, 32])
    close(table["cures"], [20 * 0.5, 50 * 0.5, 0, 35])
    close(table["receipts"], [20 * 0.7 + 30 * 1.1, 10 * 1.3 + 50 * 0.7, 40 * 1.3, 147])
    close(table["extrapolated"], [0, 10, 40, 50])


def test_with_no_open_account_every_figure_is_nothing(uncertainty):
    nobody = two_accounts().where(np.array([False, False]))
    close(uncertainty.schedule({BASE: nobody}, SLOTS), np.zeros((4, 7)))


@pytest.mark.parametrize("weights", [(0.75, 0.25), (0.3, 0.1)])
def test_the_variance_between_scenarios_is_added_to_that_within_them(uncertainty, weights):
    with_parts(uncertainty, systemic=9)
    futures = {
        Scenario("base", weights[0]): two_accounts(),
        Scenario("slump", weights[1]): two_accounts(older=(0, 10, 5), newer=(15, 25, 20)),
    }
    # The slump halves the cash. Two values d apart, with chances p and q, have a variance of p q d².
    base = np.array([50, 60, 40, 150])
    has_band(uncertainty.schedule(futures, SLOTS), 0.875 * base, 9 + 0.75 * 0.25 * (base / 2) ** 2)


def test_costs_that_come_without_cash_lower_the_band_and_widen_it_by_their_own_randomness(uncertainty):
    uncertainty.projection.mix = SimpleNamespace(lone_dispersion=2.0)
    cohorts = replace(two_accounts(), lone=np.array([[0, 0, 0], [32, 0, 0]]))
    table = with_parts(uncertainty, process=100).schedule({BASE: cohorts}, cohorts.slots())
    close(table["expected"], [50 - 32, 60, 40, 150 - 32])
    low, high = limits(50, 100)
    own = stats.norm.ppf(0.95) * 8  # 32 in lumps of 2 has a variance of 64
    close(table.loc[0, ["low", "high"]], [18 - np.hypot(50 - low, own), 18 + np.hypot(high - 50, own)])
    has_band(table.iloc[1:3], [60, 40], [100, 100])


def test_a_forecasts_band_is_that_of_the_mixture_of_its_scenarios():
    simulated = survlgd.simulate(400, seed=2, horizon=6, vintages=24, economy=0.2)
    tables = (simulated.accounts, simulated.payments.drop(columns="cost"))
    book = survlgd.read_portfolio(*tables, horizon=6, as_of=simulated.as_of).with_macro(simulated.macro)
    futures = pd.DataFrame(
        {
            "scenario": ["base", "base", "slump", "slump"],
            "weight": [0.7, 0.7, 0.3, 0.3],
            "date": [str(book.as_of.year + years) for years in (0, 1, 0, 1)],
            "unemployment": [5, 5, 9, 9],
        }
    )
    ahead = survlgd.forecast(book, "cox", "current(unemployment)", scenario=futures, drift=False)

    def variance_behind(row):
        mean = row["expected"]
        return optimize.brentq(lambda variance: limits(mean, variance)[0] - row["low"], 1, mean**2)

    base, slump = ahead.by_scenario.to_dict("records")
    mean = 0.7 * base["expected"] + 0.3 * slump["expected"]
    within = 0.7 * variance_behind(base) + 0.3 * variance_behind(slump)
    between = 0.7 * 0.3 * (base["expected"] - slump["expected"]) ** 2
    assert between > within / 100
    has_band(ahead.totals, [mean], [within + between])
    close(ahead.accounts["remaining_cash"].sum(), mean)
    close(ahead.totals["present_value"], [0.7 * base["present_value"] + 0.3 * slump["present_value"]])


def test_the_upper_limit_is_at_most_what_is_owed(uncertainty):
    with_parts(uncertainty, systemic=1e6)
    # The first month of the older account is past, and no account can be settled twice.
    cohorts = replace(two_accounts(), max_cash=np.array([[999, 60, 70], [100, 110, 120]]))
    close(uncertainty.schedule({BASE: cohorts}, SLOTS)["high"], [60 + 100, 70 + 110, 120, 70 + 120])


def test_the_cap_never_takes_the_upper_limit_below_the_expected_cash(uncertainty):
    with_parts(uncertainty, systemic=1e6)
    close(uncertainty.schedule({BASE: two_accounts(max_cash=(1, 1))}, SLOTS)["high"], [50, 60, 40, 150])


# The accounts' own randomness


def test_randomness_is_the_mean_square_less_the_square_of_the_mean(uncertainty):
    uncertainty.dispersion = np.array([[9, 0.5, 9, 0.6], [9, 9, 0.2, 0.4], [9, 9, 9, 0.1]])
    cohorts = two_accounts()
    by_hand = [
        20 * 900 * 0.2 - 20**2 + 30 * 1000 * 0.5 - 30**2,
        10 * 900 * 0.1 - 10**2 + 50 * 1000 * 0.2 - 50**2,
        40 * 1000 * 0.1 - 40**2,
        30 * 900 * 0.4 - 30**2 + 120 * 1000 * 0.6 - 120**2,
    ]
    close(uncertainty._process_variance(cohorts, cohorts.layout(SLOTS)), by_hand)


@pytest.mark.parametrize(("lumpiness", "larger"), [(0.042, 40 * 1000 * 0.042), (0.01, 40**2)])
def test_randomness_is_at_least_a_tenth_of_the_larger_of_those(uncertainty, lumpiness, larger):
    uncertainty.dispersion = np.full((4, 4), lumpiness)
    cohorts = two_accounts()
    close(uncertainty._process_variance(cohorts, cohorts.layout(SLOTS))[2], larger / 10)


def test_dispersion_is_the_mean_square_over_the_mean_of_the_share_paid_between_two_ages(small_book):
    found = _dispersions(small_book.ledger, np.arange(5))
    # Over two months: three accounts from age 0, and two from age 1. Each weighs its EAD.
    squares = np.array([100 * 0.3**2 + 200 * 0.2**2 + 300 * 0.3**2, 100 * 0.5**2 + 200 * 0.05**2])
    sums = np.array([30 + 40 + 90, 50 + 10])
    close(found[[0, 1], [2, 3]], (squares + squares.mean() / 20) / (sums + sums.mean() / 20))
    close(found[0, 3], (100 * 0.6**2 + 200 * 0.25**2) / (60 + 50))


def test_a_stretch_past_the_history_is_like_the_last_of_its_length(uncertainty):
    close(uncertainty._dispersion(np.array([4, 1]), np.array([6, 9])), uncertainty.dispersion[[1, 0], 3])


def test_a_book_without_cash_is_taken_to_pay_in_whole_lumps():
    close(_dispersions(sealed(book_paying([(100, [0, 0])], horizon=2)).ledger, np.arange(1))[0], np.ones(3))


# Estimation error


def shares_paid(first, second, third):
    """Ages x months: the share of the balance at that age which is paid in that month, from the hazards."""
    return np.array(
        [
            [first, (1 - first) * second, (1 - first) * (1 - second) * third],
            [np.nan, second, (1 - second) * third],
            [np.nan, np.nan, third],
        ]
    )


def test_the_bootstraps_error_is_relative_to_what_each_age_pays_in_each_month(uncertainty):
    # One draw, which takes the first and third accounts twice, and the others once.
    uncertainty.group = np.array([0, 1, 0, 1, 1])
    uncertainty.counts = np.array([[2.0, 1.0]])
    book = shares_paid(100 / 1000, 80 / 520, 40 / 230)
    drawn = shares_paid(140 / 1400, 160 / 880, 70 / 300)
    close(uncertainty._relative_errors(np.full(5, True)), [np.nan_to_num(drawn / book - 1)])
    # A segment of the first two accounts.
    book = shares_paid(50 / 300, 20 / 250, 40 / 230)
    drawn = shares_paid(60 / 400, 40 / 340, 70 / 300)
    close(uncertainty._relative_errors(np.arange(5) < 2), [np.nan_to_num(drawn / book - 1)])


def test_estimation_error_is_the_variance_of_cash_times_the_error_of_its_age_and_month(uncertainty):
    uncertainty.projection.until = 4  # the bootstrap says nothing of month 4
    cohorts = two_accounts(older=(0, 20, 10, 7), newer=(30, 50, 40, 9))
    errors = np.array([[0.1, 0.2, 0.3], [9, -0.4, 0.5], [9, 9, 9]])
    moves = np.array([30 * 0.1 - 20 * 0.4, 50 * 0.2 + 10 * 0.5, 40 * 0.3, 0, 22])
    # Two draws at 3 and 1 times those errors lie one such error from their mean.
    draws = np.array([3 * errors, errors])
    close(uncertainty._parameter_variance(cohorts, cohorts.layout(np.arange(1, 5)), draws), moves**2)


@pytest.mark.parametrize(("own", "larger"), [(0.2, 0.2), (0.05, 0.1)])
def test_a_segment_takes_the_larger_of_its_own_error_and_the_books(uncertainty, own, larger):
    either_way = np.array([np.ones((3, 3)), -np.ones((3, 3))])
    uncertainty.errors = 0.1 * either_way
    uncertainty._relative_errors = lambda chosen: own * either_way
    uncertainty._process_variance = lambda *_: np.zeros(4)
    cash = np.array([50, 60, 40, 150])
    table = uncertainty.schedule({BASE: two_accounts()}, SLOTS, segment=np.arange(5) < 2)
    has_band(table, cash, (larger * cash) ** 2)


# The errors that all accounts share


def shared_variance(uncertainty):
    cohorts = two_accounts()
    return uncertainty._systemic_variance(cohorts, cohorts.layout(SLOTS), BASE)


def drift_of(scales):
    """The estimate is 1 throughout. The last of the 200 draws is `scales`, by vintage."""

    def multipliers(starts, months, draw=0):
        return np.array([scales[start] if draw == 200 else np.ones(months) for start in starts])

    return SimpleNamespace(multipliers=multipliers)


def test_without_drift_economy_or_tail_no_error_is_shared(uncertainty):
    close(shared_variance(uncertainty), np.zeros(4))


def test_the_drifts_error_is_the_mean_square_of_its_draws_about_the_estimate(uncertainty):
    uncertainty.projection.experience = drift_of({-1: [9, 1.5, 0.8], 0: [1.1, 1.2, 1.3]})
    moves = np.array([20 * 0.5 + 30 * 0.1, -10 * 0.2 + 50 * 0.2, 40 * 0.3, 33])
    close(shared_variance(uncertainty), moves**2 / 200)


def test_a_fifth_of_the_drifts_own_effect_is_in_doubt(uncertainty):
    uncertainty.projection.experience = SimpleNamespace(
        multipliers=lambda starts, months, draw=0: np.full((2, 3), 2.0)
    )
    powers = np.random.default_rng([5, 5]).normal(0, 0.2, 200)
    close(shared_variance(uncertainty), np.array([50, 60, 40, 150]) ** 2 * np.mean((2**powers - 1) ** 2))


def test_the_tails_error_falls_on_the_months_past_the_models(uncertainty):
    uncertainty.projection.months = 2
    errors = np.zeros((200, 4))
    errors[0] = [9, 9, 0.5, 9]
    errors[1] = [9, 9, -0.1, 9]
    uncertainty.projection.tail = SimpleNamespace(errors=errors)
    close(shared_variance(uncertainty), np.array([0, 10, 40, 50]) ** 2 * (0.5**2 + 0.1**2) / 200)


def test_the_economys_error_goes_by_calendar_month(uncertainty):
    uncertainty._economy_errors = lambda scenario: np.tile(np.log([9, 1.1, 1.2, 0.7]), (200, 1))
    close(shared_variance(uncertainty), np.array([50 * 0.1, 60 * 0.2, -40 * 0.3, 5]) ** 2)


def test_shared_errors_multiply(uncertainty):
    projection = uncertainty.projection
    projection.months = 2
    projection.experience = drift_of({-1: [1, 1, 1], 0: [1, 1, 1.3]})
    projection.tail = SimpleNamespace(errors=np.full((200, 3), 0.5))
    # Past the model's months, the economy's error stays at its last.
    uncertainty._economy_errors = lambda scenario: np.tile(np.log([9, 9, 1.2]), (200, 1))
    mean_square = (199 * (1.5 * 1.2 - 1) ** 2 + (1.3 * 1.5 * 1.2 - 1) ** 2) / 200
    close(shared_variance(uncertainty)[2], 40**2 * mean_square)


def follow(uncertainty, series, today, slopes=(), covariance=()):
    fitted = uncertainty.projection.fitted
    fitted.design.followed = list(series)
    fitted.preprocessor.economy_of = lambda book: Economy(series, today)
    fitted.economy_slopes = lambda: (np.array(slopes), np.array(covariance))


@pytest.mark.parametrize(("today", "starts"), [(110, 7), (105, 3), (100, 1)])
def test_past_swings_are_the_series_own_moves_either_way(uncertainty, today, starts):
    # From month 100, where both are known. A start leaves three months after it, or half of a short past.
    series = {"x": Series(100, np.arange(20.0) ** 2), "y": Series(90, 2 * np.arange(30.0))}
    follow(uncertainty, series, today)
    drawn = np.random.default_rng([5, 3]).integers(starts, size=100)
    moves = np.array(
        [[[(start + ahead) ** 2 - start**2, 2 * ahead] for ahead in range(4)] for start in drawn]
    )
    close(uncertainty._past_swings, [*moves, *-moves])


def test_the_economys_error_is_the_slopes_error_on_the_gap_and_the_swings_of_what_is_held(uncertainty):
    series = {"x": Series(100, np.array([4.0, 5, 9])), "y": Series(100, np.array([1.0, 2, 3]))}
    follow(uncertainty, series, 102, slopes=[-0.5, 0.25], covariance=[[0.04, 0], [0, 0.01]])
    uncertainty._past_swings = np.tile([[0, 0], [7, 1], [7, 2], [7, 3]], (200, 1, 1))
    # The scenario takes x to 8, 10 and 7, against a past mean of 6. y is held at 1 above its mean.
    future = pd.DataFrame({"x": [8.0, 10, 7]}, index=[103, 104, 105])
    # A fifth of each slope, -0.1 and 0.05, is in doubt too.
    covariance = [[0.04 + 0.1**2, -0.1 * 0.05], [-0.1 * 0.05, 0.01 + 0.05**2]]
    drawn = np.random.default_rng([5, 4]).multivariate_normal([0, 0], covariance, 200)
    by_hand = [x * np.array([3, 2, 4, 1]) + y + 0.25 * np.arange(4) for x, y in drawn]
    close(uncertainty._economy_errors(Scenario(future=future)), by_hand)


def test_the_economys_log_error_is_at_most_five(uncertainty):
    follow(uncertainty, {"x": Series(100, np.full(3, 4.0))}, 102, slopes=[1.0], covariance=[[0.01]])
    uncertainty._past_swings = np.tile([[0], [-40], [4.5], [40]], (200, 1, 1))
    close(uncertainty._economy_errors(BASE), np.tile([0, -5, 4.5, 5], (200, 1)))
