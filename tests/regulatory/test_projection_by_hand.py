"""The projection of open workouts, its bootstrap and ELBE, against arithmetic and plain loops."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import close, outcomes, quietly

import survlgd
from survlgd.regulatory import open_workouts

pytestmark = quietly
TODAY = pd.Timestamp("2024-12-31")
Z_90 = stats.norm.ppf(0.9)


@dataclass(frozen=True, eq=False)
class Workout:
    """`receipts` has an entry for each month watched. Costs and drawings are by month, from 1."""

    receipts: list
    ead: float = 100
    closed_in: int | None = None
    pool: str = "x"
    rate: float = 0
    costs: dict | None = None
    drawings: dict | None = None

    @property
    def age(self):
        return len(self.receipts)

    def flows(self, month):
        cost = (self.costs or {}).get(month, 0)
        drawing = (self.drawings or {}).get(month, 0)
        return np.array([self.receipts[month - 1], cost, drawing], float)

    def balance(self, age):
        drawn = sum(amount for month, amount in (self.drawings or {}).items() if month <= age)
        return self.ead + drawn - sum(self.receipts[:age])

    def open_at(self, age):
        return age <= self.age and (self.closed_in is None or age < self.closed_in)


def calibrated(workouts, horizon, *pool, **settings):
    accounts = []
    payments = []
    for number, each in enumerate(workouts):
        start = TODAY - pd.offsets.MonthEnd(each.age)
        end = start + pd.offsets.MonthEnd(each.closed_in) if each.closed_in else pd.NaT
        accounts.append((number, start, end, each.ead, each.rate, each.pool))
        payments += [(number, month, *each.flows(month)) for month in range(1, each.age + 1)]
    accounts = pd.DataFrame(
        accounts, columns=["account_id", "default_date", "close_date", "ead", "rate", "kind"]
    )
    payments = pd.DataFrame(payments, columns=["account_id", "month", "amount", "cost", "drawing"])
    book = survlgd.Portfolio.from_frames(accounts, payments, horizon=horizon, as_of=TODAY)
    return survlgd.calibrate(book, *pool, **settings)


def plain_lgd(workout, counts, horizon, start=0, drawings_in_ead=False):
    """The manual's rule, as seen from the age `start`. `counts` says how often each workout counts."""
    age = workout.age
    flows = {month: workout.flows(month) for month in range(start + 1, age + 1)}
    for month in range(age + 1, horizon + 1) if workout.closed_in is None else ():
        peers = [each for each in counts if each.open_at(age) and each.age >= month]
        in_pool = [each for each in peers if each.pool == workout.pool]
        if len(in_pool) >= 10:
            peers = in_pool
        # Each peer counts once, whatever its size.
        weights = {each: counts[each] / each.balance(start) for each in peers}
        paid = sum(weight * each.flows(month) for each, weight in weights.items())
        owed = sum(weight * each.balance(age) for each, weight in weights.items())
        flows[month] = workout.balance(age) * paid / owed
    received, cost, drawn = sum(
        amounts / (1 + workout.rate) ** ((month - start) / 12) for month, amounts in flows.items()
    )
    exposure = workout.balance(start)
    return max((exposure + cost + drawn - received) / (exposure + drawn * drawings_in_ead), 0)


def varied_workouts(latest_drawing=5):
    """For a period of 4 months. Pool x has a pattern of its own for some months, and pool y for none."""
    random = np.random.default_rng(5)
    ages = {"x": [5] * 4 + [4] * 3 + [3] * 4 + [2, 2, 1, 1], "y": [5, 5, 4, 4, 3, 2, 1]}
    workouts = []
    for pool, pool_ages in ages.items():
        for place, age in enumerate(pool_ages):
            ead = float(random.choice([100, 250, 900]))
            closed_in = {1: 2, 4: 3}.get(place)
            active = range(1, (closed_in or age) + 1)
            receipts = [ead * random.uniform(0.05, 0.2) * (month in active) for month in range(1, age + 1)]
            costs = {month: ead * random.uniform(0, 0.02) for month in active}
            drawings = {month: ead * random.uniform(0, 0.1) for month in active[:latest_drawing]}
            workouts.append(
                Workout(receipts, ead, closed_in, pool, random.uniform(0.1, 0.4), costs, drawings)
            )
    return workouts


def resamples(size):
    return np.random.default_rng(size).multinomial(size, [1 / size] * size, 8)


@pytest.fixture
def known_resamples(monkeypatch):
    """Each pool's bootstrap takes `resamples` of its workouts, in the book's order."""
    monkeypatch.setattr(open_workouts, "random_groups", lambda loans, *_: (np.arange(len(loans)), len(loans)))
    monkeypatch.setattr(open_workouts, "draw_counts", lambda groups, *_: resamples(groups).astype(float))


def plain_draws(workouts, horizon, **settings):
    """By pool, the average LGD in each resample, with the pattern estimated again from it."""
    pools = {each.pool: [other for other in workouts if other.pool == each.pool] for each in workouts}
    draws = {pool: [] for pool in pools}
    for draw in range(8):
        counts = {}
        for members in pools.values():
            counts |= dict(zip(members, resamples(len(members))[draw], strict=True))
        for pool, members in pools.items():
            lgds = [plain_lgd(each, counts, horizon, **settings) for each in members]
            draws[pool].append(np.average(lgds, weights=[counts[each] for each in members]))
    return {pool: np.array(averages) for pool, averages in draws.items()}


def test_the_pattern_counts_each_workout_once_and_keeps_those_that_closed_since():
    large = Workout([200, 400, 100], ead=1000)
    closed_since = Workout([40, 10, 0], closed_in=2)
    closed_before = Workout([30, 0, 0], closed_in=1)
    younger = Workout([10, 30])
    youngest = Workout([50])
    result = calibrated([large, closed_since, closed_before, younger, youngest], 3)
    # Per 100 of EAD, the three that were open at 1 month owed 80, 60 and 90. At 2 months only one was.
    from_one = 50 * (40 + 10 + 30) / (80 + 60 + 90) + 50 * (10 + 0) / (80 + 60)
    from_two = 60 * 10 / 40
    close(result.accounts["final_lgd"], [0.3, 0.5, 0.7, (60 - from_two) / 100, (50 - from_one) / 100])


def test_a_default_of_this_month_gets_the_whole_pattern():
    close(calibrated([Workout([20, 30]), Workout([])], 2).accounts["final_lgd"], [0.5, 0.5])


@pytest.mark.parametrize("drawings_in_ead", [False, True])
def test_final_lgds_follow_the_pools_pattern_or_the_books_month_by_month(drawings_in_ead):
    workouts = varied_workouts()
    result = calibrated(workouts, 4, "kind", drawings_in_ead=drawings_in_ead)
    once = dict.fromkeys(workouts, 1)
    expected = [plain_lgd(each, once, 4, drawings_in_ead=drawings_in_ead) for each in workouts]
    close(result.accounts["final_lgd"], expected)
    # Only 7 of x have shown month 4, so all 8 open workouts of x and the 2 of y borrow it.
    assert "10 open workouts follow the whole book's pattern" in " ".join(result.warnings)


def test_months_that_no_workout_has_shown_bring_nothing_and_are_counted():
    workouts = [Workout([20, 40]), Workout([50]), Workout([10], closed_in=1)]
    result = calibrated(workouts, 3)
    close(result.accounts["final_lgd"], [0.4, (50 - 50 * 40 / 80) / 100, 0.9])
    assert "2 open workouts have months ahead" in " ".join(result.warnings)
    assert "whole book's pattern" not in " ".join(result.warnings)
    assert "months ahead" not in " ".join(calibrated(workouts, 2).warnings)


@pytest.mark.usefixtures("known_resamples")
@pytest.mark.parametrize("drawings_in_ead", [False, True])
def test_the_bootstrap_is_a_plain_refit_of_each_resample(drawings_in_ead):
    workouts = varied_workouts(latest_drawing=1)
    result = calibrated(workouts, 4, "kind", drawings_in_ead=drawings_in_ead)
    draws = plain_draws(workouts, 4, drawings_in_ead=drawings_in_ead)
    errors = np.array([draws["x"].std(), draws["y"].std()])
    close(result.estimates["std_error"].iloc[:2], errors)
    close(result.estimates["margin_c"].iloc[:2], Z_90 * errors)
    close(result.pool_tests["std_error"], [(draws["x"] - draws["y"]).std()])


@pytest.mark.usefixtures("known_resamples")
def test_an_open_workout_that_the_floor_holds_stays_at_zero_in_every_resample():
    # Month 2 brings more than the balance, whichever of these are drawn.
    finished = [Workout([0, cash], costs={1: 90}) for cash in (120, 130, 140, 150, 160, 170)]
    workouts = [*finished, Workout([50]), Workout([50], costs={1: 80})]
    result = calibrated(workouts, 2)
    close(result.accounts["final_lgd"].iloc[-2:], [0, (50 + 80 - 50 * 1.45) / 100])
    close(result.estimates["std_error"], [plain_draws(workouts, 2)["x"].std()])


def test_where_all_is_finished_the_bootstrap_gives_the_plain_standard_error():
    lgd = np.append(np.linspace(0, 0.4, 240), np.linspace(0.5, 1, 60))
    frame = pd.DataFrame({"account_id": range(300), "ead": 1, "lgd": lgd, "kind": ["x"] * 240 + ["y"] * 60})
    result = survlgd.calibrate(survlgd.Portfolio.from_frames(frame), "kind")
    plain = [stats.sem(lgd[:240]), stats.sem(lgd[240:]), stats.sem(lgd)]
    close(result.estimates["std_error"], plain, 0.12)


def test_the_bootstrap_draws_400_times_from_at_most_200_groups(monkeypatch):
    sizes = set()

    def each_once(groups, draws, _):
        sizes.add((groups, draws))
        return np.ones((draws, groups))

    monkeypatch.setattr(open_workouts, "draw_counts", each_once)
    survlgd.calibrate(outcomes(np.linspace(0, 1, 201)))
    assert sizes == {(200, 400)}


def test_defaults_that_all_ended_alike_get_the_widest_error_of_a_share():
    alike = [Workout([60], closed_in=1, pool=pool) for pool in "xyyyy"]
    result = calibrated(alike, 1, "kind")
    close(result.estimates["margin_c"], Z_90 * 0.5 / np.sqrt([1, 4, 5]))


def passed(workouts, age):
    return [each for each in workouts if each.open_at(age) and each.age > age]


def test_elbe_is_the_average_of_the_workouts_that_passed_each_age_as_seen_from_it():
    workouts = varied_workouts()
    table = calibrated(workouts, 4, "kind").elbe
    expected = []
    for pools in ("x", "y", "xy"):
        for age in range(4):
            once = dict.fromkeys(passed(workouts, age), 1)
            members = [each for each in once if each.pool in pools]
            unfinished = sum(each.closed_in is None and each.age < 4 for each in members)
            elbe = np.mean([plain_lgd(each, once, 4, start=age) for each in members])
            expected.append([age, len(members), unfinished, elbe])
    assert table["pool"].tolist() == ["x"] * 4 + ["y"] * 4 + ["all"] * 4
    close(table[["months_in_default", "accounts", "projected", "elbe"]], expected)


@pytest.mark.usefixtures("known_resamples")
def test_each_age_has_a_margin_from_its_own_bootstrap():
    workouts = [replace(each, pool="x") for each in varied_workouts()]
    table = calibrated(workouts, 4, margin_a=0.02, margin_b=0.01).elbe
    errors = np.array([plain_draws(passed(workouts, age), 4, start=age)["x"].std() for age in range(4)])
    close(table["margin"], 0.02 + 0.01 + Z_90 * errors)
    close(table["lgd_in_default"], table["elbe"] + 0.15 + 0.03 + Z_90 * errors)


@pytest.mark.parametrize(("bad_year", "own_error_is_larger"), [([0, 40] * 5, True), ([19, 21] * 5, False)])
def test_lgd_in_default_also_bears_the_larger_error_of_an_observed_downturn(bad_year, own_error_is_larger):
    bad = [Workout([cash] + [0] * 12, closed_in=1) for cash in bad_year]
    calm = [Workout([cash], closed_in=1) for cash in [70, 90] * 15]
    result = calibrated(bad + calm, 1, downturn_years=[2023], margin_a=0.02)
    of_the_average = result.estimates["margin_c"].iloc[0]
    of_the_downturn = Z_90 * stats.sem(bad_year) / 100
    assert (of_the_downturn > of_the_average) == own_error_is_larger
    # The average is (10 x 0.8 + 30 x 0.2) / 40 = 0.35, and the downturn 0.8.
    margin = 0.02 + max(of_the_downturn, of_the_average)
    figures = result.elbe[["elbe", "downturn_add_on", "margin", "lgd_in_default"]]
    close(figures, [[0.35, 0.45, margin, 0.8 + margin]])


def test_a_balance_counts_in_elbe_from_one_percent_of_the_ead():
    workouts = [
        Workout([50, 10]),
        Workout([9900, 50], ead=10_000),
        Workout([9901, 0], ead=10_000),
        Workout([20, 20], pool="y"),
    ]
    table = calibrated(workouts, 2, "kind").elbe.query("months_in_default == 1")
    expected = [[2, 1, (0.8 + 0.5) / 2], [1, 0, 0.75], [3, 1, (0.8 + 0.5 + 0.75) / 3]]
    close(table[["accounts", "immaterial", "elbe"]], expected)


def test_costs_at_default_are_in_elbe_at_default_only():
    elbe = calibrated([Workout([20, 40])], 2, indirect_costs=10).elbe["elbe"]
    close(elbe, [(100 + 10 - 60) / 100, 40 / 80])


@pytest.mark.parametrize(("horizon", "ages"), [(60, [0, 1, 2, 3]), (61, [0, 2])])
def test_there_are_at_most_sixty_reference_ages(horizon, ages):
    assert calibrated([Workout([10] * 4, closed_in=4)], horizon).elbe["months_in_default"].tolist() == ages


def test_an_open_account_gets_its_pools_elbe_at_the_latest_age_that_has_one():
    workouts = [
        Workout([20, 20, 30], closed_in=3),
        Workout([10, 45, 0], closed_in=2, pool="y"),
        Workout([]),
        Workout([100], ead=200),
        Workout([10, 45], pool="y"),
    ]
    table = calibrated(workouts, 3, "kind").open_accounts
    # Month 2 brings 20 + 45 + 45 on 80 + 90 + 90 owed at 1 month, and month 3 brings 30 + 0 on 80 + 90.
    second_of_x = 0.5 * (1 - 110 / 260 - 30 / 170)
    # No workout of y has passed 2 months, so 1 month stands. Its open one will pay 30/60 of its 45.
    of_y = (45 / 90 + 22.5 / 90) / 2
    elbe = np.array([(0.3 + second_of_x) / 2, 30 / 80, of_y])
    close(table[["months_in_default", "balance"]], [[0, 100], [1, 100], [2, 45]])
    close(table["elbe"], elbe)
    close(table["expected_loss"], elbe * [100, 100, 45])


def test_an_open_account_loses_all_from_the_end_of_the_period_and_nothing_if_it_owes_nothing():
    # The last has paid more than its EAD, but less than that once discounted, so it is still open.
    workouts = [Workout([20, 30]), Workout([5], ead=5.5), Workout([101], rate=0.5), Workout([0], closed_in=1)]
    result = calibrated(workouts, 2, margin_a=0.02, floor=0.9)
    table = result.open_accounts
    close(table[["balance", "elbe"]], [[50, 1], [0.5, 50 / 80], [0, 0]])
    margin = 0.02 + result.estimates["margin_c"].iloc[0]
    close(table["margin"], [margin, 0.02 + Z_90 * 0.5, margin])
    close(table["lgd_in_default"], [1.15 + margin, 50 / 80 + 0.15 + 0.02 + Z_90 * 0.5, 0.9])


def test_the_recovery_and_closure_curves_count_young_defaults_while_they_can():
    workouts = [
        Workout([100, 200, 0, 50], ead=1000, costs={1: 70}),
        Workout([30, 0, 0, 0], closed_in=1),
        Workout([0, 10, 60], closed_in=3),
        Workout([20, 40], closed_in=2),
        Workout([40]),
    ]
    table = calibrated(workouts, 2).recovery_period
    close(table[["month", "accounts"]], [[1, 5], [2, 4], [3, 3], [4, 2]])
    close(table["recovered"], np.cumsum([1.0 / 5, 0.7 / 4, 0.6 / 3, 0.05 / 2]))
    # One of 5 closes in month 1, one of 3 in month 2, one of 2 in month 3, and none in month 4.
    close(table["closed"], 1 - np.cumprod([4 / 5, 2 / 3, 1 / 2, 1]))


def test_the_closure_curve_ends_at_one_where_the_last_workout_closes():
    table = calibrated([Workout([10, 10, 0], closed_in=2), Workout([10], closed_in=1)], 3).recovery_period
    close(table["closed"], [0.5, 1, 1])


def test_the_backtest_projects_from_what_was_known_then():
    workouts = [
        Workout([20, 40, 10, 0], costs={2: 5}, drawings={2: 3}),
        Workout([50, 10], closed_in=2, costs={2: 4}),
        Workout([40, 30], drawings={2: 10}),
        Workout([0, 0], closed_in=1),
        Workout([25], pool="y"),
    ]
    table = calibrated(workouts, 3, "kind").backtest
    # A month ago, only the first had shown month 2: 32 net on 80. The last had just defaulted.
    projected = np.array([50 * 32 / 80, 60 * 32 / 80, (20 + 50 + 40 + 0) / 4]) / 100
    actual = np.array([6, 20, 25]) / 100
    assert table["pool"].tolist() == ["x", "y", "all"]
    close(table[["months_back", "accounts"]], [[1, 2], [1, 1], [1, 3]])
    close(table["projected_rate"], [projected[:2].mean(), projected[2], projected.mean()])
    close(table["actual_rate"], [actual[:2].mean(), actual[2], actual.mean()])
    gaps = projected - actual
    close(table["std_error"], [stats.sem(gaps[:2]), np.nan, stats.sem(gaps)])


@pytest.mark.parametrize(("oldest", "horizon", "back"), [(20, 3, 12), (9, 3, 6), (7, 7, 1), (8, 8, 2)])
def test_the_backtest_goes_back_a_year_or_as_far_as_a_young_book_allows(oldest, horizon, back):
    # As far as leaves one whole period, and at least a quarter of the history.
    old = Workout([20, 40] + [0] * (oldest - 2), closed_in=2)
    young = Workout([50, 10] + [0] * (back - 1), closed_in=2)
    table = calibrated([old, young], horizon).backtest
    assert table["pool"].tolist() == ["all"]
    close(table[["months_back", "accounts", "projected_rate", "actual_rate"]], [[back, 1, 0.25, 0.1]])


def test_the_backtest_leaves_out_months_that_no_workout_had_reached():
    # A month ago the oldest was aged 3, so its month 4 could not be projected.
    table = calibrated([Workout([20, 40, 0, 30]), Workout([50, 10])], 6).backtest
    close(table[["accounts", "projected_rate", "actual_rate"]], [[1, 0.25, 0.1]])
