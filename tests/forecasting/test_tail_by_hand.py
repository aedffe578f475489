"""The run-off past the model's last month, on cases worked by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from support import close, quietly

import survlgd
from survlgd.forecasting.projection import OpenAccounts, with_relative_hazards
from survlgd.forecasting.tail import Tail, _DecayCurve, open_sums
from survlgd.portfolio.portfolio import sealed
from survlgd.portfolio.runoff import Runoff

pytestmark = quietly
OWED = np.array([1000.0, 900, 800, 700, 650, 600, 500, 450, 400])
PAID = np.array([90.0, 70, 60, 40, 33, 22, 20, 12, 11])
LOST = np.array([10.0, 30, 40, 10, 17, 78, 30, 38, 0])


def book_paying(accounts, horizon, **settings):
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
        **settings,
    )


def tail_of(paid, owed=None, until=12, decay=None):
    paid = np.array(paid, float)
    owed = np.full(len(paid), 1000.0) if owed is None else np.array(owed, float)
    return Tail.of(paid, np.zeros(len(paid)), owed, until, decay, 0)


class Line:
    """A Poisson fit of log rate = level + slope (x - centre) to the later half of the first months."""

    def __init__(self, scale, seen):
        months = np.arange(seen // 2, seen) + 1
        paid = PAID[months - 1]
        owed = OWED[months - 1]
        self.scale = scale
        self.centre = np.average(scale(months), weights=paid)
        x = scale(months) - self.centre
        # The fitted cash has the same total and the same centre as the cash that came.
        self.slope = optimize.brentq(lambda slope: owed * np.exp(slope * x) @ x, -9, 9, xtol=1e-14)
        self.level = np.log(paid.sum() / (owed @ np.exp(self.slope * x)))
        fitted = owed * np.exp(self.level + self.slope * x)
        pearson = ((paid - fitted) ** 2 / fitted).sum() / (len(months) - 2)
        self.errors = np.sqrt([pearson / fitted.sum(), pearson / (fitted @ x**2)])

    def at(self, month, shocks=(0, 0)):
        level, slope = self.errors * shocks + [self.level, self.slope]
        return level + min(slope, 0) * (self.scale(month) - self.centre)


def both_lines(seen):
    return Line(np.asarray, seen), Line(np.log, seen)


def middle(months, seen):
    """The geometric mean of the two families' rates."""
    exponential, power = both_lines(seen)
    return np.sqrt(np.exp(exponential.at(months)) * np.exp(power.at(months)))


def test_the_sums_are_over_the_accounts_open_at_the_start_of_each_month():
    # The second is written off in month 1 with 160 unpaid, and what it pays later is no open account's.
    accounts = [(100, [10, 20, 30]), (200, [40, 5, 0], 1), (300, [30, 60, 0], 2), (400, [20])]
    runoff = Runoff.of(sealed(book_paying(accounts, horizon=3)).ledger, "exposure")
    paid, lost, owed = open_sums(runoff)
    close([paid, lost, owed], [[100, 80, 30], [160, 210, 0], [1000, 90 + 270, 70]])


@pytest.mark.parametrize(
    ("scale", "rate"), [(np.asarray, lambda t: 0.2 * 0.8**t), (np.log, lambda t: 0.1 / t**1.5)]
)
def test_each_family_carries_on_a_rate_of_its_own_kind_from_the_later_half(scale, rate):
    paid = OWED * rate(np.arange(1.0, 10))
    paid[:4] = 500
    later = np.array([10.0, 30])
    close(np.exp(_DecayCurve.of(paid, OWED, scale).logs(later)), rate(later), 1e-7)


@pytest.mark.parametrize("scale", [np.asarray, np.log])
def test_a_family_is_a_poisson_fit_with_pearsons_dispersion(scale):
    family = _DecayCurve.of(PAID, OWED, scale)
    line = Line(scale, 9)
    close([family.level, family.slope, *family.errors], [line.level, line.slope, *line.errors], 1e-7)


def test_seen_months_are_as_they_were_and_later_ones_the_geometric_mean_of_the_families():
    tail = Tail.of(PAID, LOST, OWED, 12, None, 0)
    close(tail.payment_rate, [*(PAID / OWED), *middle(np.array([10, 11, 12]), 9)], 1e-7)
    assert tail.decays
    assert tail.seen == 9


def test_closures_go_on_at_the_rate_of_the_later_half():
    later = (17 + 78 + 30 + 38) / (650 + 600 + 500 + 450 + 400)
    close(Tail.of(PAID, LOST, OWED, 11, None, 0).closure_rate, [*(LOST / OWED), later, later])


def test_a_users_decay_is_the_yearly_fall_from_the_fitted_rate_of_the_last_month_seen():
    paying = Tail.of(PAID, LOST, OWED, 33, 0.2, 0).payment_rate
    close(paying[[9, 20, 32]], middle(9, 9) * np.array([0.8 ** (1 / 12), 0.8, 0.64]), 1e-7)


def test_a_rate_that_rises_is_held_at_the_later_halfs_mean():
    tail = tail_of([1, 1, 1, 10, 20, 60], until=8)
    close(tail.payment_rate[6:], [0.03, 0.03])
    assert not tail.decays
    assert tail_of([1, 1, 1, 10, 20, 60], decay=0.1).decays


def test_draws_of_a_rising_slope_start_from_level_and_may_only_fall():
    family = _DecayCurve(np.asarray, centre=4, level=-3, slope=0.5, errors=(0.1, 0.2))
    logs = family.logs(np.array([6]), np.array([[1, -1], [-1, 1]]))
    close(logs, [[-3 + 0.1 - 0.2 * 2], [-3 - 0.1]])


def test_two_months_with_cash_show_no_slope():
    tail = tail_of([99, 99, 99, 50, 0, 10], until=8)
    close(tail.payment_rate[6:], [0.02, 0.02])
    assert not tail.decays
    close(_DecayCurve.of(np.array([9.0, 9, 5, 1]), np.full(4, 100.0), np.log).errors, [0.5, 0])


def test_a_month_in_which_nothing_was_owed_is_passed_over():
    paid = np.array([0.9, 0.9, 0.9, 0.9, 0.08, 0.04, 0.02, 0])
    owed = np.array([1, 1, 1, 1, 1, 1, 1, 0])
    close(tail_of(paid, owed).payment_rate[:8], paid)
    family = _DecayCurve.of(paid, owed, np.asarray)
    close(np.exp(family.logs(np.array([8, 9]))), [0.01, 0.005], 1e-7)
    assert family.errors == pytest.approx((0, 0), abs=1e-7)


def test_without_cash_in_the_later_half_there_is_no_tail():
    tail = tail_of([50, 50, 0, 0], until=6)
    close(tail.payment_rate, [0.05, 0.05, 0, 0, 0, 0])
    close(tail.errors, np.zeros((200, 6)))
    assert not tail.decays


def test_the_rule_is_tested_on_the_last_third_of_the_months_seen():
    ratio = middle(np.array([7, 8, 9]), 6) @ [500, 450, 400] / (20 + 12 + 11)
    close(Tail.of(PAID, LOST, OWED, 12, None, 0).holdout_ratio, ratio, 1e-7)


@pytest.mark.parametrize("paid", [[10] * 8, [10] * 6 + [0] * 3])
def test_the_test_needs_six_months_shown_and_cash_in_those_hidden(paid):
    assert np.isnan(tail_of(paid).holdout_ratio)


def cash_of(rates, closing):
    """Of one unit of open balance."""
    cash = []
    balance = 1
    for rate in rates:
        cash.append(balance * rate)
        balance *= 1 - rate - closing
    return np.array(cash)


def draws_of(seed):
    """For each of 200: shocks to the level and slope, the exponential's weight, and a shock to the rule."""
    random = np.random.default_rng([seed, 2])
    shocks = random.normal(size=(200, 2))
    return zip(shocks, random.uniform(-0.25, 1.25, 200), random.normal(size=200), strict=True)


@pytest.mark.parametrize(("seen", "decay"), [(9, None), (9, 0.3), (8, None)])
def test_the_errors_are_draws_across_the_families_widened_by_the_test_and_by_distance(seen, decay):
    tail = Tail.of(PAID[:seen], LOST[:seen], OWED[:seen], 12, decay, 7)
    exponential, power = both_lines(seen)
    months = np.arange(seen + 1, 13)
    # The test's own miss and 0.2, or 0.5 without a test, at a quarter past the months seen.
    error = np.sqrt(np.log(tail.holdout_ratio) ** 2 + 0.2**2) if seen == 9 else 0.5
    widths = error * np.sqrt(np.emath.logn(1.25, months / seen))
    # With the user's decay, only the level of the last month seen is drawn.
    read_at = months if decay is None else seen
    fall = 1 if decay is None else 0.7 ** ((months - seen) / 12)
    estimate = cash_of(tail.payment_rate[seen:], tail.closure_rate[-1])
    by_hand = []
    for shocks, weight, shock in draws_of(7):
        logs = weight * exponential.at(read_at, shocks) + (1 - weight) * power.at(read_at, shocks)
        by_hand.append(cash_of(np.exp(logs + shock * widths) * fall, tail.closure_rate[-1]) / estimate - 1)
    close(tail.errors[:, :seen], np.zeros((200, seen)))
    np.testing.assert_allclose(tail.errors[:, seen:], by_hand, atol=1e-7)


def test_a_failed_test_widens_the_log_rate_by_at_most_one():
    # The hidden months pay a hundredth of those before them.
    paid = np.array([10] * 6 + [0.1] * 3)
    tail = tail_of(paid, until=10)
    close(tail.holdout_ratio, 100)
    families = [_DecayCurve.of(paid, np.full(9, 1000.0), scale) for scale in (np.asarray, np.log)]
    shocks, weight, shock = next(draws_of(0))
    logs = [family.logs(np.array([10]), shocks[None]).item() for family in families]
    drawn = np.exp(np.dot([weight, 1 - weight], logs) + shock * np.sqrt(np.emath.logn(1.25, 10 / 9)))
    close(tail.errors[0, 9], drawn / tail.payment_rate[9] - 1)


def test_hazards_are_on_all_that_is_unpaid_though_only_open_balances_pay():
    tail = Tail(np.array([0.1, 0.2, 0.5]), np.array([0.3, 0.4, 0.0]), 3, None, np.nan, True)
    # From age 0, 0.1 is paid, then 0.6 x 0.2, then 0.6 x 0.4 x 0.5: so 0.9, 0.78 and 0.66 are unpaid.
    # From age 1, 0.2 is paid, then 0.4 x 0.5.
    left = [[0.78 / 0.9, 0.66 / 0.78], [0.8, 0.6 / 0.8], [1, 0.5]]
    close(tail.hazards(1), -np.log(left))


def test_no_more_than_the_whole_balance_pays_or_closes():
    tail = Tail(np.array([0.5, 0.5]), np.array([0.9, 0.0]), 2, None, np.nan, True)
    close(tail.hazards(0)[0], [np.log(2), 0])


def accounts_of(age, unpaid, owed, expected):
    count = len(age)
    monthly = np.outer(expected, [0.25, 0.75])
    ones = np.ones(count)
    return OpenAccounts(
        ones, 0 * ones, np.array(age), ones, ones, np.array(unpaid), owed, monthly, ones, ones, ones, ones
    )


def paces(accounts, peers):
    return with_relative_hazards(accounts, peers).relative_hazard


def test_a_pace_is_the_root_of_an_accounts_log_rate_against_that_of_its_age():
    # The first two are to pay a half and a fifth of their balances, which leaves 50 and 240.
    peers = accounts_of([0, 0, 1, 2], [0.8, 1, 1, 1], np.array([100, 300, 500, 70]), [0.4, 0.2, 0.3, 0])
    speeds = np.sqrt(-np.log([0.5, 0.8]))
    usual = (50 * speeds[0] + 240 * speeds[1]) / 290
    close(paces(peers, peers), [*(speeds / usual), 1, 1])
    # No peer is three months old.
    others = accounts_of([0, 3], [1, 1], np.array([9, 9]), [0.1, 0.1])
    close(paces(others, peers), [np.sqrt(-np.log(0.9)) / usual, 1])


def test_an_account_that_is_to_pay_in_full_has_a_finite_pace():
    peers = accounts_of([0], [1], np.array([100]), [0.5])
    settled = accounts_of([0], [1], np.array([100]), [1])
    close(paces(settled, peers), [np.sqrt(np.log(1e-9) / np.log(0.5))], 1e-7)


@pytest.mark.parametrize("rate", [0, 0.3])
def test_one_month_seen_is_carried_on_and_called_an_assumption(rate):
    ahead = survlgd.forecast(book_paying([(1000, [100])], horizon=1, rate=rate), "chain-ladder", until=3)
    close(ahead.schedule["expected"], [90, 81])
    assert "100.0% of the cash lies past month 1" in " ".join(ahead.summary())


def test_the_tail_takes_no_rate_above_one():
    # At a negative rate, the 210 of month 2 are worth more than all that the account still owes.
    book = book_paying([(1000, [700])], horizon=1, rate=-0.9)
    (account,) = survlgd.forecast(book, "chain-ladder", until=2).accounts.to_dict("records")
    close([account["remaining_rate"], account["ultimate_rate"]], [1 - 0.7 / 0.1 ** (1 / 12), 1])


@pytest.mark.parametrize("rate", [0, 0.3])
def test_a_forecast_goes_on_as_older_accounts_paid_and_then_at_the_later_halfs_rate(rate):
    # Balances of 1000, 900, 720 and 684 pay 10%, 20%, 5% and 10%. Months 3 and 4 are past the horizon.
    book = book_paying([(1000, [100, 180, 36, 68.4])] * 3 + [(1000, [100])], horizon=2, rate=rate)
    ahead = survlgd.forecast(book, "chain-ladder", until=6)
    level = (36 + 68.4) / (720 + 684)
    fifth = 615.6 * level
    sixth = fifth * (1 - level)
    # The three older accounts have months 5 and 6 to come, and the young one months 2 to 6.
    close(ahead.schedule["expected"], [180 + 3 * fifth, 36 + 3 * sixth, 68.4, fifth, sixth])
    close(ahead.schedule["extrapolated"], [3 * fifth, 3 * sixth, 0, fifth, sixth])
    close(ahead.totals["extrapolated"], [4 * (fifth + sixth)])


@pytest.mark.parametrize(("older", "extrapolated"), [(30, 0), (29, 81 * 70)])
def test_a_month_is_taken_as_seen_once_thirty_accounts_have_reached_it(older, extrapolated):
    book = book_paying([(1000, [100, 90, 81])] * older + [(1000, [100, 90])] * 70, horizon=2)
    totals = survlgd.forecast(book, "chain-ladder", until=3).totals
    close(totals.loc[0, ["expected", "extrapolated"]], [81 * 70, extrapolated])
