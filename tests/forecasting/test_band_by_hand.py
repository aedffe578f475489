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
    kinds = SimpleNamespace(
        receipts=np.array([1.1, 0.7, 1.3]), costs=np.array([0.1, 0.2, 0.3]), cures=np.array([0, 0.5, 0])
    )
    projection = SimpleNamespace(
        book=small_book,
        history=small_book,
        fitted=fitted,
        mix=kinds,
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
        max_cash=np.outer(max_cash, np.ones(len(older))),
        cash_times_ead=cash * ead[:, None],
        cash_squared=cash**2,
        total_times_ead=cash.sum(axis=1) * ead,
        total_squared=cash.sum(axis=1) ** 2,
    )


def with_parts(uncertainty, **variances):
    """Each part of the variance is the one given, or else 0."""
    for part in ("process", "parameter", "sparse_month", "systemic"):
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
    # No resample differs. Each payment is a tenth of the EAD, and 40 accounts have shown months 2 and 3.
    thin = (9 * 900 * 0.1 / 41) ** 2
    # The mean explains all of a month's mean square, so the floor of a tenth is left.
    month = limits(900, 0.1 * 9 * 100**2 + thin, 0.8)
    close(ahead.schedule[["low", "high"]], [month, month])
    # 0.3, 0.2 and 0.1 of the EAD were to come at ages 0, 1 and 2.
    lumpiness = (0.09 / 2 + 0.04 + 0.01 / 2 + 0.14 / 300) / (0.3 / 2 + 0.2 + 0.1 / 2 + 0.6 / 300)
    own = 9 * (200 * 1000 * lumpiness - 200**2)
    close(ahead.totals.loc[0, ["low", "high"]], limits(1800, own + 2 * thin, 0.8))


def test_the_parts_and_the_level_variance_add_up(uncertainty):
    with_parts(uncertainty, process=1, parameter=2, sparse_month=4, systemic=8)
    table = uncertainty.schedule({BASE: two_accounts()}, SLOTS, level_variance=0.01)
    has_band(table, [50, 60, 40, 150], [15 + 5**2, 15 + 6**2, 15 + 4**2, 15 + 15**2])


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
    with_parts(uncertainty, sparse_month=9)
    futures = {
        Scenario("base", weights[0]): two_accounts(),
        Scenario("slump", weights[1]): two_accounts(older=(0, 10, 5), newer=(15, 25, 20)),
    }
    # The slump halves the cash. Two values d apart, with chances p and q, have a variance of p q d².
    base = np.array([50, 60, 40, 150])
    has_band(uncertainty.schedule(futures, SLOTS), 0.875 * base, 9 + 0.75 * 0.25 * (base / 2) ** 2)


def test_a_forecasts_band_is_that_of_the_mixture_of_its_scenarios():
    simulated = survlgd.simulate(400, seed=2, horizon=6, vintages=24, economy=0.2)
    book = simulated.portfolio().with_macro(simulated.macro)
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
    with_parts(uncertainty, sparse_month=1e6)
    # The first month of the older account is past, and no account can be settled twice.
    cohorts = replace(two_accounts(), max_cash=np.array([[999, 60, 70], [100, 110, 120]]))
    close(uncertainty.schedule({BASE: cohorts}, SLOTS)["high"], [60 + 100, 70 + 110, 120, 70 + 120])


def test_the_cap_never_takes_the_upper_limit_below_the_expected_cash(uncertainty):
    with_parts(uncertainty, sparse_month=1e6)
    close(uncertainty.schedule({BASE: two_accounts(max_cash=(1, 1))}, SLOTS)["high"], [50, 60, 40, 150])


# The accounts' own randomness


def test_randomness_is_the_mean_square_less_the_square_of_the_mean(uncertainty):
    uncertainty.monthly_dispersion = np.array([0.5, 0.2, 0.1])
    uncertainty.remaining_dispersion = np.array([0.6, 0.4, 0.3])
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
    uncertainty.monthly_dispersion = np.full(3, lumpiness)
    cohorts = two_accounts()
    close(uncertainty._process_variance(cohorts, cohorts.layout(SLOTS))[2], larger / 10)


def leaning(sums):
    """Each month with half of its two neighbours, and a hundredth of the mean month."""
    padded = [0, *sums, 0]
    return np.array(
        [padded[at] / 2 + own + padded[at + 2] / 2 + np.mean(sums) / 100 for at, own in enumerate(sums)]
    )


def test_a_months_lumpiness_is_squared_cash_over_cash_times_ead(small_book):
    squares = [10**2 + 40**2 + 30**2 + 20**2, 20**2 + 60**2, 30**2 + 10**2]
    sized = [10 * 100 + 40 * 200 + 30 * 300 + 20 * 400, 20 * 100 + 60 * 300, 30 * 100 + 10 * 200]
    close(_dispersions(small_book.ledger)[0], leaning(squares) / leaning(sized))


@pytest.mark.parametrize(("complete", "with_the_younger"), [(1, True), (99, True), (100, False)])
def test_the_lumpiness_of_all_to_come_is_from_the_oldest_accounts_while_open(complete, with_the_younger):
    # The hundred oldest count, if they have three quarters of the longest history: so never the last here.
    accounts = [(100, [10, 0, 0, 0, 0, 0, 0, 20])] * complete
    accounts += [(200, [0, 50, 0, 30, 0, 0], 2), (300, [0, 0, 0, 0, 290])]
    to_come = np.array([30, 20, 20, 20, 20, 20, 20, 20])
    younger = np.array([80, 80, 0, 0, 0, 0, 0, 0]) * with_the_younger  # it closed in month 2
    squares = complete * to_come**2 + younger**2
    sized = complete * to_come * 100 + younger * 200
    close(_dispersions(sealed(book_paying(accounts, horizon=8)).ledger)[1], leaning(squares) / leaning(sized))


def test_a_book_without_cash_is_taken_to_pay_in_whole_lumps():
    close(_dispersions(sealed(book_paying([(100, [0, 0])], horizon=2)).ledger), np.ones((2, 2)))


def test_lumpiness_does_not_depend_on_the_currency():
    close(_dispersions(sealed(book_paying([(0.1, [0.02, 0.02])], horizon=2)).ledger)[0], [0.2, 0.2])


# Estimation error and thin months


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
    uncertainty._process_variance = uncertainty._sparse_month_variance = lambda *_: np.zeros(4)
    cash = np.array([50, 60, 40, 150])
    table = uncertainty.schedule({BASE: two_accounts()}, SLOTS, segment=np.arange(5) < 2)
    has_band(table, cash, (larger * cash) ** 2)


def test_a_month_seen_on_n_accounts_may_have_missed_a_typical_payment_in_n_plus_one(uncertainty):
    uncertainty.monthly_dispersion = np.array([0.9, 0.2, 0.1])  # the typical payment is the median, 0.2
    cohorts = two_accounts()
    # Months 1, 2 and 3 were seen on 4, 3 and 2 accounts. All accounts share one month's miss.
    by_hand = [
        (200 / 5) ** 2 + (160 / 4) ** 2,
        (200 / 4) ** 2 + (160 / 3) ** 2,
        (200 / 3) ** 2,
        (200 / 5) ** 2 + (360 / 4) ** 2 + (360 / 3) ** 2,
    ]
    close(uncertainty._sparse_month_variance(cohorts, cohorts.layout(SLOTS)), by_hand)


def test_a_model_from_a_larger_book_has_seen_its_own_months_on_more_accounts(uncertainty):
    projection = uncertainty.projection
    projection.until = 4
    projection.fitted.model.training_.complete = 9
    longer = Uncertainty(projection, 0.9)
    longer.monthly_dispersion = np.full(3, 0.2)
    cohorts = two_accounts(older=(0, 20, 10, 7), newer=(30, 50, 40, 9))
    # Month 4 is the tail's, and has the two accounts of the book's last month behind it.
    total = (200 / 10) ** 2 + 2 * (360 / 10) ** 2 + (360 / 3) ** 2
    close(longer._sparse_month_variance(cohorts, cohorts.layout(np.arange(1, 5)))[-1], total)


# The errors that all accounts share


def shared_variance(uncertainty):
    cohorts = two_accounts()
    return uncertainty._systemic_variance(cohorts, cohorts.layout(SLOTS), BASE)


def drift_of(scales):
    """The estimate is 2 throughout. The last of the 200 draws is that times `scales`, by vintage."""

    def multipliers(starts, months, draw=0):
        return 2 * np.array([scales[start] if draw == 200 else np.ones(months) for start in starts])

    return SimpleNamespace(multipliers=multipliers)


def test_without_drift_economy_or_tail_no_error_is_shared(uncertainty):
    close(shared_variance(uncertainty), np.zeros(4))


def test_the_drifts_error_is_the_mean_square_of_its_draws_about_the_estimate(uncertainty):
    uncertainty.projection.experience = drift_of({-1: [9, 1.5, 0.8], 0: [1.1, 1.2, 1.3]})
    moves = np.array([20 * 0.5 + 30 * 0.1, -10 * 0.2 + 50 * 0.2, 40 * 0.3, 33])
    close(shared_variance(uncertainty), moves**2 / 200)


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


def test_an_account_whose_data_ends_early_has_todays_error_until_today(uncertainty):
    uncertainty._economy_errors = lambda scenario: np.tile(np.log([1.5, 1.1, 9, 9]), (200, 1))
    cohorts = replace(two_accounts(), start=np.array([-3, -2]))
    variance = uncertainty._systemic_variance(cohorts, cohorts.layout(np.array([-1, 0, 1])), BASE)
    close(variance, np.array([50 * 0.5, 60 * 0.5, 40 * 0.1, 59]) ** 2)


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
