"""The tables of a calibration, a rating system, a validation and a drift report, worked by hand."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import book_of, close, outcomes, quietly, table

import survlgd

pytestmark = quietly
Z_90 = stats.norm.ppf(0.9)

YEARS = """
    account_id,default_date,ead,close_date,outcome,cure_balance
    A,2021-03-15,100,2022-03-31,cured,60
    B,2021-03-15,200,2022-04-30,cured,100
    C,2021-10-15,400,2022-01-31,written_off,
    D,2022-03-15,500,,,
    E,2022-04-15,600,2022-07-31,cured,600
"""
YEARS_CASH = """
    account_id,date,amount,cost
    A,2021-12-10,10,0
    A,2022-01-10,30,0
    B,2022-03-10,40,0
    B,2022-04-10,20,0
    C,2021-11-10,100,20
    D,2023-03-10,50,0
"""


@pytest.fixture(scope="module")
def yearly():
    return survlgd.calibrate(book_of(YEARS, YEARS_CASH, horizon=1, as_of="2023-03-31"))


def test_the_table_by_default_year(yearly):
    years = yearly.years
    close(years[["year", "defaults", "open"]], [[2021, 3, 0], [2022, 2, 0]])
    # The LGDs are 0, 0.2 and 0.8; then 0.9 and 0.
    close(years["average_lgd"], [1 / 3, 0.45])
    close(years["loss_rate"], [(40 + 320) / 700, 450 / 1100])
    close(years["months_in_default"], [(12 + 13 + 3) / 3, (12 + 3) / 2])
    # A cures in month 12 and B too late, in 13. D has been watched for 12 months, and E for only 11.
    close(years["cure_rate"], [1 / 3, 0])


def test_marginal_recoveries_count_whole_years_after_default(yearly):
    # B's month 12 ends its first year. C has had no whole second year, and E no whole first.
    expected = [[2021, 1, 3, (1 + 0.2 + 0.25) / 3], [2021, 2, 2, (0 + 0.6) / 2], [2022, 1, 1, 0.1]]
    close(yearly.marginal_recoveries[["year", "year_after_default", "defaults", "recovered"]], expected)


def test_calendar_years_weigh_each_exposure_by_its_months_in_workout(yearly):
    years = yearly.calendar_years
    # A workout's months run from the one after its default to that of its closure.
    exposure = np.array([9 * 100 + 9 * 200 + 2 * 400, 3 * 100 + 4 * 200 + 400 + 9 * 500 + 3 * 600, 3 * 500])
    receipts = np.array([10 + 100, 30 + 40 + 20, 50])
    close(years[["year", "cures"]], [[2021, 0], [2022, 760], [2023, 0]])
    close(years["ead_in_workout"], exposure / 12)
    close(years["receipts"], receipts)
    close(years["receipt_rate"], receipts / (exposure / 12))


def test_a_year_counts_its_open_workouts_in_the_average_but_not_in_the_finished_average():
    accounts = "account_id,default_date,ead\nA,2024-01-15,100\nB,2024-02-15,300"
    payments = "account_id,month,amount\nA,1,20\nA,2,40\nB,1,120"
    years = survlgd.calibrate(book_of(accounts, payments, horizon=2, as_of="2024-03-31")).years
    # B will pay half of its 180, as A did of its 80.
    close(years[["open", "average_lgd", "finished_average", "loss_rate"]], [[1, 0.35, 0.4, (40 + 90) / 400]])


def test_the_bridge_moves_one_rule_at_a_time():
    accounts = (
        "account_id,default_date,ead,close_date\nA,2020-01-15,100,2021-01-31\nB,2020-01-15,300,2022-01-31"
    )
    payments = """account_id,date,amount,cost,drawing
        A,2021-01-10,132,0,0
        B,2019-12-10,0,15,0
        B,2021-01-10,0,0,33
        B,2022-01-10,242,0,0"""
    book = book_of(accounts, payments, horizon=12)
    bridge = survlgd.calibrate(book, rates=0.1, indirect_costs=40, drawings_in_ead=True).bridge
    lgds = np.array(
        [
            [0, 1],
            [-0.32, 1],  # A's over-recovery
            [-0.32, 333 / 300],  # B's drawing
            [-0.32, 91 / 300],  # B's late cash
            [-0.2, 130 / 300],  # discounting
            [-0.2, 130 / 300],  # nothing to merge
            [-0.2, 145 / 300],  # B's cost before default
            [-0.1, 175 / 300],  # indirect costs
            [-0.1, 175 / 330],  # B's drawing in the denominator
            [-0.1, 175 / 330],  # nothing to project
            [0, 175 / 330],  # the floor
        ]
    )
    close(bridge["lgd"], lgds.mean(axis=1))
    close(bridge["lgd_by_exposure"], lgds @ [0.25, 0.75])
    close(bridge["change"], [0, *np.diff(lgds.mean(axis=1))])
    assert bridge["accounts"].tolist() == [2, 1, 1, 1, 2, 0, 1, 2, 1, 0, 1]


def test_the_reconciliation_leads_from_the_curve_by_exposure_to_the_long_run_average():
    accounts = """account_id,default_date,ead,close_date
        A,2024-01-15,100,
        B,2024-01-15,300,2024-02-29
        C,2024-02-15,100,"""
    payments = "account_id,month,amount\nA,1,20\nA,2,40\nB,1,30\nC,1,60"
    result = survlgd.calibrate(book_of(accounts, payments, horizon=2, as_of="2024-03-31"), indirect_costs=25)
    # The curve takes each month's cash off all that was unpaid and watched in it, B's loss included.
    by_exposure = (1 - 110 / 500) * (1 - 40 / 350)
    by_number = (1 - 0.9 / 3) * (1 - 0.4 / 1.7)
    # The pattern has C pay half of its 40, as A did of its 80.
    projected = (0.4 + 0.9 + 0.2) / 3
    steps = result.reconciliation
    close(steps["lgd"].iloc[[0, 1, -1]], [by_exposure, by_number, projected + 0.05])
    changes = steps.loc[steps["change"].abs() > 1e-12, "change"]
    close(changes, [by_number - by_exposure, 0.05, projected - by_number])


def test_indirect_costs_by_recoveries_fall_and_are_discounted_with_the_recoveries():
    payments = "account_id,month,amount\nA,12,110\nA,24,330"
    book = book_of("account_id,months_observed,ead\nA,24,1000", payments, horizon=1, rate=0.1)
    result = survlgd.calibrate(book, indirect_costs=44, cost_key="recoveries")
    close(result.accounts["pv_costs"], [11 / 1.1 + 33 / 1.21])


def book_with(lgd, **columns):
    return outcomes(1 - np.asarray(lgd), **columns)


@pytest.fixture(scope="module")
def lgd_is_x():
    """Sixteen defaults whose LGDs are 0.05, 0.10, ... 0.80, and a model that predicts them exactly."""
    x = np.arange(1, 17) / 20
    book = book_with(x, x=x)
    return book, survlgd.make_model("linear", formula="x").fit(book)


def test_pools_are_cut_at_equal_numbers_and_include_their_upper_limit(lgd_is_x):
    book, model = lgd_is_x
    result = survlgd.calibrate(book, pools=3, model=model)
    # A third of 16 is reached at the 6th, and two thirds at the 11th.
    expected = [[6, 0.3, 0.175], [5, 0.55, 0.45], [5, 1, 0.7], [16, np.nan, 0.425]]
    close(result.estimates[["defaults", "predicted_lgd_up_to", "long_run_average"]], expected)
    assert "too many ties" not in " ".join(result.warnings)
    loans = pd.DataFrame({"account_id": range(5), "ead": 1, "x": [0.1, 0.3, 0.300001, 0.55, 0.550001]})
    rated = result.rating_system.predict(loans)
    assert rated["pool"].tolist() == ["1", "1", "2", "2", "3"]
    close(rated["long_run_average"], [0.175, 0.175, 0.45, 0.45, 0.7])


def test_each_pool_needs_five_accounts(lgd_is_x):
    _, model = lgd_is_x
    x = np.arange(1, 11) / 20
    close(survlgd.calibrate(book_with(x, x=x), pools=2, model=model).estimates["defaults"], [5, 5, 10])
    with pytest.raises(survlgd.InputError, match="9 accounts are too few"):
        survlgd.calibrate(book_with(x[:9], x=x[:9]), pools=2, model=model)


def test_tied_predictions_give_fewer_pools_which_keep_the_models_order(lgd_is_x):
    _, model = lgd_is_x
    book = book_with([0.8, 0.9] * 4 + [0.1, 0.2] * 4, x=[0.2] * 8 + [0.6] * 8)
    result = survlgd.calibrate(book, pools=3, model=model)
    assert "too many ties for 3 pools, so there are 2" in " ".join(result.warnings)
    (test,) = result.pool_tests.to_dict("records")
    assert (test["pool"], test["next_pool"], test["rises"]) == ("1", "2", False)
    close(test["difference"], 0.15 - 0.85)
    assert test["p_value"] < 0.001


def test_a_model_that_is_fitted_for_the_pools_places_accounts_out_of_fold():
    random = np.random.default_rng(0)
    book = book_with(random.uniform(0.2, 0.8, 40), x=random.random(40))
    result = survlgd.calibrate(book, pools=2, model="linear", formula="x")
    held_out = survlgd.compare(book, [survlgd.make_model("linear", formula="x")], jobs=1).predictions
    lgd = 1 - held_out.set_index("account_id")["predicted_final"].sort_index()
    assert result.accounts["pool"].tolist() == np.where(lgd > lgd.median(), "2", "1").tolist()


def test_neighbouring_pools_are_taken_in_order_of_their_averages_and_tested_two_sided():
    spread = np.tile([-0.1, 0.1], 25)
    lgd = np.concatenate([0.28 + spread, 0.2 + spread, 0.245 + spread, np.full(50, 0.9)])
    tests = survlgd.calibrate(book_with(lgd, kind=np.repeat(list("abcd"), 50)), "kind").pool_tests
    assert (tests["pool"] + tests["next_pool"]).tolist() == ["bc", "ca", "ad"]
    close(tests["difference"], [0.045, 0.035, 0.62])
    # Each mean has an error of 0.1 / sqrt(50), so the gaps are about 2.25 and 1.75 errors. d shows none.
    close(tests["std_error"], [0.02, 0.02, 0.1 / np.sqrt(50)], 0.1)
    chances = 2 * stats.norm.sf(tests["difference"] / tests["std_error"])
    close(tests["p_value"], [*chances[:2], np.nan])
    assert tests["rises"].tolist() == [True, False, False]


def test_a_modelled_downturn_adds_each_pools_mean_rise_and_never_lowers_it(lgd_is_x):
    book, model = lgd_is_x
    estimates = survlgd.calibrate(book, pools=3, model=model, scenario={"x": 0.6}).estimates
    close(estimates["downturn"], [0.6, 0.6, 0.7, (11 * 0.6 + 5 * 0.7) / 16])
    assert set(estimates["downturn_method"]) == {"model"}
    close(estimates["downturn_margin_c"].iloc[:3], estimates["margin_c"].iloc[:3])


def book_by_year(years):
    dates = [f"{year}-06-30" for year, lgds in years.items() for _ in lgds]
    return book_with(np.concatenate(list(years.values())), default_date=dates)


@pytest.mark.parametrize(
    ("second", "period", "defaults", "downturn"), [(2009, "2008-2009", 20, 0.7), (2010, "2008", 10, 0.8)]
)
def test_only_years_that_follow_each_other_form_one_period(second, period, defaults, downturn):
    book = book_by_year({2008: [0.7, 0.9] * 5, second: [0.5, 0.7] * 5, 2015: [0.1] * 20})
    whole = survlgd.calibrate(book, downturn_years=[second, 2008]).estimates.iloc[-1]
    assert (whole["downturn_period"], whole["downturn_defaults"]) == (period, defaults)
    close(whole["downturn"], downturn)


def test_a_downturn_whose_workouts_ended_alike_has_the_widest_error_of_a_share():
    book = book_by_year({2008: [0.8] * 16, 2015: [0.2] * 16})
    whole = survlgd.calibrate(book, downturn_years=[2008], margin_a=0.02, margin_b=0.01).estimates.iloc[-1]
    close(whole[["downturn_margin_c", "lgd"]], [Z_90 * 0.5 / 4, 0.8 + 0.03 + Z_90 * 0.5 / 4])


def test_an_observed_period_stands_before_a_higher_fallback():
    book = book_by_year({2008: [0.41, 0.43] * 5, 2012: [0.4] * 3, 2015: [0.4] * 20})
    whole = survlgd.calibrate(book, downturn_years=[2008, 2012]).estimates.iloc[-1]
    assert whole["downturn_method"] == "observed"
    close(whole["downturn"], 0.42)


def test_a_rating_system_gives_each_pool_its_margins_and_floor_and_a_stranger_the_books():
    accounts = "account_id,months_observed,ead,kind\nA,2,100,x\nB,2,100,y\nC,2,100,y\nD,2,100,y"
    payments = "account_id,month,amount\nA,1,60\nA,2,30\nB,2,40\nC,2,40\nD,2,40"
    result = survlgd.calibrate(
        book_of(accounts, payments, horizon=2),
        "kind",
        margin_a={"x": 0.04, "y": 0},
        margin_b={"x": 0, "y": 0.04},
        floor={"x": 0.96, "y": 0},
    )
    close(result.estimates[["margin_a", "margin_b", "floor"]].iloc[-1], [0.01, 0.03, 0.24])
    loans = table("account_id,ead,kind,months_in_default\nP,1,x,0\nQ,1,x,1\nR,1,y,2\nS,1,z,")
    rated = result.rating_system.predict(loans)
    assert rated["pool"].tolist() == ["x", "x", "y", "all"]
    # Within each pool all ended alike, so margin C rests on 0.5 / sqrt(n).
    x_margin = 0.04 + Z_90 * 0.5
    y_margin = 0.04 + Z_90 * 0.5 / np.sqrt(3)
    close(rated["downturn"], [0.25, 0.25, 0.75, (0.25 + 3 * 0.75) / 4])
    close(rated["margin"], [x_margin, x_margin, y_margin, (x_margin + 3 * y_margin) / 4])
    close(rated["lgd"], [0.96, 0.96, 0.75 + y_margin, (0.96 + 3 * (0.75 + y_margin)) / 4])
    close(rated["elbe"], [0.1, 10 / 40, 1, np.nan])
    close(rated["lgd_in_default"], [0.96, 0.25 + 0.15 + x_margin, 1 + 0.15 + y_margin, np.nan])


@pytest.mark.parametrize(
    ("rate", "first_default", "warned"), [(0.04, "2020-02-02", False), (0.0399, "2020-02-03", True)]
)
def test_a_rate_under_four_percent_and_a_history_under_five_years_are_warned_of(rate, first_default, warned):
    # A month's grace leaves 5 x 365 - 31 days, which reach back to 2 February 2020.
    accounts = f"account_id,default_date,ead\nA,{first_default},100"
    book = book_of(accounts, "account_id,month,amount\nA,1,10", horizon=1, rate=rate, as_of="2024-12-31")
    said = " ".join(survlgd.calibrate(book).warnings)
    assert ["The discount rate is at most" in said, "under 5 years" in said] == [warned, warned]


@pytest.mark.parametrize(("still_open", "warned"), [(3, False), (4, True)])
def test_a_downturn_is_warned_of_where_its_open_workouts_are_over_a_quarter_of_the_finished(
    still_open, warned
):
    dates = ["2024-01-15"] * 12 + ["2024-11-15"] * still_open
    accounts = pd.DataFrame({"account_id": range(len(dates)), "ead": 100, "default_date": dates})
    payments = accounts[["account_id"]].assign(month=1, amount=10)
    book = survlgd.Portfolio.from_frames(accounts, payments, horizon=2, as_of="2024-12-31")
    said = " ".join(survlgd.calibrate(book, downturn_years=[2024]).warnings)
    assert (f"on 12 finished workouts, while {still_open} are still open" in said) == warned


def estimates_of(estimated, realised, **columns):
    return pd.DataFrame({"estimated_lgd": estimated, "realised_lgd": realised} | columns)


def whole(result, test):
    (found,) = result.tests.query("test == @test and segment == 'all'").to_dict("records")
    return found


@pytest.mark.parametrize(
    ("chance", "light"), [(0.0099, "red"), (0.0101, "amber"), (0.0499, "amber"), (0.0501, "green")]
)
def test_a_light_turns_at_five_and_at_one_percent(chance, light):
    # Two gaps of m - 0.01 and m + 0.01 give t = m / 0.01.
    mean = 0.01 * stats.t.isf(chance, 1)
    result = survlgd.validate(estimates_of(0.3, [0.29 + mean, 0.31 + mean]))
    found = whole(result, "t_test")
    close([found["p_value"], found["variance"]], [chance, 2 * 0.01**2])
    assert found["light"] == light
    assert (": the estimates are too low" in " ".join(result.summary())) == (light != "green")


def two_term_psi(now, before=0.5):
    return (now - before) * np.log(now / before) + (before - now) * np.log((1 - now) / (1 - before))


@pytest.mark.parametrize(
    ("before", "low", "size", "light"),
    [
        (1000, 655, 1000, "green"),  # 0.0994
        (1000, 656, 1000, "amber"),  # 0.1007
        (1000, 739, 1000, "amber"),  # 0.2487
        (1000, 740, 1000, "red"),  # 0.2510
        # 0.2747, where chance explains a G of up to 6.635. G is 6.595 with 64, and 6.667 with 66.
        (64, 30, 40, "green"),
        (66, 30, 40, "red"),
    ],
)
def test_a_stability_light_turns_at_its_limits_unless_chance_explains_it(before, low, size, light):
    reference = pd.DataFrame({"estimated_lgd": np.resize([0.25, 0.75], before)})
    now = estimates_of(np.repeat([0.25, 0.75], [low, size - low]), 0.5)
    found = whole(survlgd.validate(now, reference), "psi")
    close(found["value"], two_term_psi(low / size))
    assert (found["light"], found["note"]) == (light, "")


def test_the_stability_of_segments_takes_half_an_account_for_an_empty_one():
    reference = pd.DataFrame({"estimated_lgd": 0.5, "segment": list("aabc")})
    found = whole(survlgd.validate(estimates_of(0.5, 0.4, segment=list("aaaab")), reference), "psi_segments")
    terms = [(now - before) * np.log(now / before) for before, now in [(0.5, 0.8), (0.25, 0.2), (0.25, 0.1)]]
    close(found["value"], sum(terms))
    assert "1 segment empty" in found["note"]


def test_each_of_the_twelve_segments_includes_its_lower_bound():
    edges = np.array([0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1])
    counts = survlgd.validate(estimates_of(edges, edges - 0.0001)).contingency
    close(counts, np.eye(12, k=-1))
    assert counts.index[[0, 1, 2, 11]].tolist() == ["below 5%", "5% to 10%", "10% to 20%", "100% and over"]


def test_realised_lgd_is_cut_at_the_pools_estimates_inclusively():
    result = survlgd.validate(estimates_of([0.3, 0.3, 0.3, 0.6, 0.6], [0.3, 0.31, 0.1, 0.6, 0.61]))
    close(result.contingency, [[2, 1, 0], [0, 1, 1]])
    assert result.contingency.columns.tolist() == ["up to 30%", "up to 60%", "above 60%"]
    by_pool = result.tests.query("test == 't_test'")[["segment", "accounts"]]
    assert by_pool.to_numpy().tolist() == [["all", 5], ["30%", 3], ["60%", 2]]


@pytest.mark.parametrize(("levels", "accounts", "rows"), [(20, 41, 20), (20, 40, 12), (21, 63, 12)])
def test_estimates_are_pools_where_up_to_twenty_values_come_more_than_twice_each(levels, accounts, rows):
    estimated = np.resize(np.arange(1, levels + 1) / 25, accounts)
    assert len(survlgd.validate(estimates_of(estimated, 0.5)).contingency) == rows


def test_the_gauc_and_its_error_are_those_of_the_ecbs_formula():
    counts = np.array([[5, 2, 1, 0], [2, 4, 1, 2], [1, 0, 3, 6]])
    cells = list(product(range(3), range(4)))
    pairs = [([0.2, 0.4, 0.6][i], [0.1, 0.3, 0.5, 0.7][j]) for i, j in cells for _ in range(counts[i, j])]
    agree = np.zeros(counts.shape)
    disagree = np.zeros(counts.shape)
    for i, j in cells:
        agree[i, j] = counts[:i, :j].sum() + counts[i + 1 :, j + 1 :].sum()
        disagree[i, j] = counts[:i, j + 1 :].sum() + counts[i + 1 :, :j].sum()
    excess = (counts * agree).sum() - (counts * disagree).sum()
    by_row = [8, 9, 10]
    w = 27**2 - (8**2 + 9**2 + 10**2)
    squares = sum(
        counts[i, j] * (w * (agree[i, j] - disagree[i, j]) - excess * (27 - by_row[i])) ** 2 for i, j in cells
    )
    gauc = (excess / w + 1) / 2
    error = np.sqrt(squares) / w**2
    result = survlgd.validate(estimates_of(*np.transpose(pairs)), earlier_gauc=0.95)
    found = pd.Series(whole(result, "gauc"))[["value", "std_error", "variance", "statistic", "p_value"]]
    fall = (0.95 - gauc) / error
    close(found, [gauc, error, error**2, fall, stats.norm.sf(fall)])
    assert "significant fall from 0.95" in " ".join(result.summary())


def test_loss_capture_and_shortfall_weigh_by_exposure_and_take_tied_estimates_as_one_step():
    result = survlgd.validate(estimates_of([0.7, 0.7, 0.2], [0.9, 0.1, 0.4], ead=[100, 200, 100]))
    # Losses are 90, 20 and 40. The estimates reach 110 at 3/4 of the exposure; the best order 90 and 130.
    own = 0.75 * 110 / 2 + 0.25 * (110 + 150) / 2
    best = 0.25 * 90 / 2 + 0.25 * (90 + 130) / 2 + 0.5 * (130 + 150) / 2
    close(whole(result, "loss_capture")["value"], (own - 75) / (best - 75))
    close(whole(result, "loss_shortfall")["value"], 1 - (70 + 140 + 20) / 150)


def test_clar_counts_tied_realised_lgds_in_proportion():
    result = survlgd.validate(estimates_of([0.8, 0.5, 0.5, 0.2], [0.6, 0.6, 0.1, 0.3]))
    # The top one is half right, since two tie for that place. Of the top three, two are right.
    area = 0.25 * (0 + 0.125) / 2 + 0.5 * (0.125 + 0.5) / 2 + 0.25 * (0.5 + 1) / 2
    close(whole(result, "clar")["value"], 2 * area)


def test_the_tests_in_default_are_at_five_ages_with_elbe_two_sided_and_the_lgd_one_sided():
    realised = np.random.default_rng(0).uniform(0.2, 0.8, (8, 3))
    rows = pd.DataFrame({"months_in_default": np.repeat(np.arange(8) * 12, 3), "elbe": 0.5})
    tests = survlgd.validate(rows.assign(realised_lgd=realised.ravel(), lgd_in_default=0.6)).tests
    for test, estimate, sides in (("elbe_t_test", 0.5, "two-sided"), ("in_default_t_test", 0.6, "greater")):
        found = tests[(tests["test"] == test) & (tests["segment"] == "all")]
        assert found["years_in_default"].tolist() == [0, 1, 3, 5, 7]
        expected = stats.ttest_1samp(realised[[0, 1, 3, 5, 7]], estimate, axis=1, alternative=sides)
        close(found["p_value"], expected.pvalue)


def test_an_account_with_several_rows_is_tested_at_its_earliest():
    rows = estimates_of(
        [0.9, 0.2, 0.3], [0.9, 0.5, 0.4], account_id=list("AAB"), months_in_default=[12, 0, 0]
    )
    result = survlgd.validate(rows)
    # The gaps are 0.3 and 0.1: a mean of 0.2 with an error of 0.1.
    close(whole(result, "t_test")["value"], 2)
    assert "leave out 1 later row" in " ".join(result.warnings)


@pytest.fixture(scope="module")
def two_levels():
    """Fitted on 400 accounts, of which half are of kind a, and half have an x of 0 and the others of 1."""
    lgd = np.random.default_rng(0).random(400)
    book = book_with(lgd, kind=np.resize(["a", "b"], 400), x=np.repeat([0.0, 1.0], 200))
    return survlgd.make_model("linear", formula="x + kind").fit(book)


@pytest.mark.parametrize(
    ("low", "size", "drifted"),
    [
        (739, 1000, False),  # 0.2487
        (740, 1000, True),  # 0.2510
        # 0.2747, where chance explains up to 6.635 x (1/400 + 1/size): 0.293 with 24, and 0.254 with 28.
        (18, 24, False),
        (21, 28, True),
    ],
)
def test_drift_needs_an_index_above_a_quarter_that_chance_does_not_explain(two_levels, low, size, drifted):
    x = np.repeat([0.0, 1.0], [low, size - low])
    loans = pd.DataFrame({"account_id": range(size), "ead": 1, "x": x, "kind": np.where(x, "b", "a")})
    report = survlgd.drift(two_levels, loans)
    close(report["psi"], [two_term_psi(low / size)] * 2)
    assert report["drifted"].tolist() == [drifted] * 2


def test_drift_gives_missing_and_unseen_values_a_bin_of_their_own(two_levels):
    x = [0, 0, 0, 0, 1, 1, np.nan, np.nan]
    loans = pd.DataFrame({"account_id": range(8), "ead": 1, "x": x, "kind": list("aaaabbcc")})
    report = survlgd.drift(two_levels, loans).set_index("covariate").loc[["x", "kind"]]
    # Half an account of the 400 stands in for the bin that training lacks.
    index = (0.25 - 0.5) * np.log(0.25 / 0.5) + (0.25 - 0.5 / 400) * np.log(0.25 / (0.5 / 400))
    close(report[["psi", "missing", "unseen", "clipped"]], [[index, 2, 0, 0], [index, 0, 2, 0]])
    assert report["unseen_levels"].tolist() == ["", "c"]
