"""The cases of docs/regulation.md."""

import numpy as np
import pandas as pd
import pytest
from support import book_of, close, quietly, table

import survlgd

pytestmark = quietly
HEAD = "account_id,default_date,ead,close_date,outcome"
SIGNED = (
    f"{HEAD}\nA,2020-01-15,1000,2022-01-31,written_off",
    "account_id,date,amount,cost,drawing\nA,2021-01-10,0,55,110\nA,2022-01-10,726,0,0",
)
FOUR = (
    ""
    f"{HEAD},kind\nA,2023-12-10,100,2024-01-31,paid,x\nB,2023-12-10,100,,,x\nC,2024-01-10,200,2024-02-29,written_off,y\nD,2024-02-10,100,,,y",
    "account_id,month,amount,cost\nA,1,110,0\nB,1,20,0\nB,2,40,8\nB,3,10,0\nC,1,0,0\nD,1,50,0",
)


def lgd(result, column="raw_lgd"):
    return result.accounts[column].tolist()


def test_signed_flows_are_discounted_with_late_cash_and_no_floor():
    book = book_of(*SIGNED, horizon=12, rate=0.1)
    close(lgd(survlgd.calibrate(book)), [(1000 + 50 + 100 - 600) / 1000])
    close(lgd(survlgd.calibrate(book, drawings_in_ead=True)), [550 / 1100])
    steps = survlgd.calibrate(book).bridge.set_index("rule")["change"]
    close(steps[["negative months not floored", "flows after the horizon"]], [0.15, -0.6])


def test_a_table_of_rates_is_read_at_default_and_gets_five_points():
    rates = table("date,euribor\n2019-12-31,0.01\n2020-01-14,0.05\n2020-01-16,0.2")
    close(lgd(survlgd.calibrate(book_of(*SIGNED), rates=rates)), [0.55])
    close(survlgd.calibrate(book_of(*SIGNED), rates=rates, add_on=0.02).accounts["rate"], [0.07])


def test_a_cure_is_a_discounted_recovery():
    book = book_of(
        f"{HEAD}\nA,2020-01-15,1000,2021-01-31,cured", "account_id,date,amount\nA,2021-01-10,100", rate=0.1
    )
    close(lgd(survlgd.calibrate(book)), [1 - 1 / 1.1])


@pytest.mark.parametrize(
    ("again", "months", "expected"),
    [("2020-12-30", 9, [0.35]), ("2020-12-31", 9, [0, 1 - 500 / 850]), ("2020-12-31", 12, [0.35])],
)
def test_a_default_within_nine_months_continues_the_first(again, months, expected):
    accounts = (
        f"{HEAD},facility_id\nA,2020-01-15,1000,2020-03-31,cured,F\nB,{again},850,2021-06-30,written_off,F"
    )
    payments = "account_id,date,amount\nA,2020-02-10,100\nA,2020-08-10,50\nB,2021-05-10,500"
    result = survlgd.calibrate(book_of(accounts, payments, horizon=3), merge_months=months)
    close(lgd(result), expected)
    assert result.accounts["closed"].all()


def test_a_default_after_the_as_of_date_merges_nothing():
    accounts = f"{HEAD},facility_id\nA,2020-01-15,1000,2020-03-31,cured,F\nB,2020-10-01,900,,,F"
    close(
        lgd(
            survlgd.calibrate(
                book_of(accounts, "account_id,date,amount\nA,2020-02-10,100", as_of="2020-09-30")
            )
        ),
        [0],
    )


@pytest.mark.parametrize(
    ("key", "shares"),
    [
        ("ead", [1, 1, 2, 1]),
        ("account", [1, 1, 1, 1]),
        ("months", [1, 3, 1, 1]),
        ("recoveries", [110, 70, 0, 50]),
    ],
)
def test_indirect_costs_follow_their_key(key, shares):
    costs = survlgd.calibrate(book_of(*FOUR, horizon=2), indirect_costs=60, cost_key=key).accounts["pv_costs"]
    close(costs - [0, 8, 0, 0], 60 * np.array(shares) / sum(shares))


def test_observed_and_long_run_averages():
    result = survlgd.calibrate(book_of(*FOUR, horizon=2), margin_a=0.02, margin_b=0.01)
    close(lgd(result), [-0.1, 0.38, 1, 0.5])
    # Only B was open after month 1 and watched in month 2: it paid 32 net on a balance of 80. D owes 50.
    close(lgd(result, "final_lgd"), [0, 0.38, 1, 0.3])
    whole = result.estimates.set_index("pool").loc["all"]
    close(whole[["observed_average", "long_run_average"]], [0.46, 0.42])
    assert whole[["defaults", "closed", "past_period", "projected"]].tolist() == [4, 2, 1, 1]
    close(whole["long_run_with_margin"], 0.45 + 1.2815515655 * whole["std_error"])
    close(whole[["downturn", "reference_value"]], [0.57, (0.19 + 0.65) / 2])
    close(result.bridge["lgd"].iloc[[0, -1]], [(0 + 0.48 + 1 + 0.5) / 4, 0.42])


def test_elbe_is_rebased_to_the_balance_at_the_reference_age():
    result = survlgd.calibrate(book_of(*FOUR, horizon=2))
    # At 1 month B owes 80 and then brings 42 net; D is projected at 1 - 32/80.
    close(result.elbe["elbe"], [0.42, 38 / 80])
    close(result.elbe["lgd_in_default"], result.elbe["elbe"] + 0.15 + result.elbe["margin"])
    close(result.open_accounts[["balance", "elbe", "expected_loss"]], [[30, 1, 30], [50, 0.475, 23.75]])


def test_elbe_discounts_to_the_reference_date():
    elbe = survlgd.calibrate(book_of(*SIGNED, horizon=24, rate=0.1)).elbe.set_index("months_in_default")[
        "elbe"
    ]
    close(elbe[12], 1 - 660 / 1110)


def test_a_balance_of_cents_is_counted_apart_from_elbe():
    book = book_of(FOUR[0] + "\nE,2023-12-10,100,,,x", FOUR[1] + "\nE,1,99.99,0\nE,2,0,5", horizon=2)
    close(survlgd.calibrate(book).elbe[["accounts", "immaterial", "elbe"]].iloc[1], [1, 1, 0.475])


def test_repaid_in_full_closes_a_workout_and_a_bounced_payment_does_not():
    payments = "account_id,month,amount\nA,1,100\nA,2,-100\nB,1,60\nB,3,40\nB,4,1"
    result = survlgd.calibrate(
        book_of("account_id,months_observed,ead\nA,5,100\nB,5,100", payments, rate=0.1)
    )
    assert result.accounts[["closed", "months_in_default"]].to_numpy().tolist() == [[False, 5], [True, 3]]


def test_outcomes_alone_give_no_elbe_past_default():
    result = survlgd.calibrate(book_of("account_id,ead,lgd\n1,1,0.2\n2,1,0.6"))
    assert (list(result.elbe["months_in_default"]), "recovery_period" in result.tables()) == ([0], False)


def test_closures_without_a_date_are_warned_of():
    book = book_of(
        "account_id,months_observed,ead,outcome\nA,3,100,sold\nB,1,100,", "account_id,month,amount\nA,1,5"
    )
    for result in (survlgd.calibrate(book), survlgd.forecast(book, "chain-ladder")):
        assert "no month of closure" in " ".join(result.warnings)


def test_the_books_margin_does_not_shrink_with_the_pools():
    frame = pd.DataFrame(
        {"account_id": range(200), "ead": 1, "lgd": [0.1, 0.9] * 100, "kind": ["a", "b"] * 100}
    )
    error = survlgd.calibrate(survlgd.Portfolio.from_frames(frame), "kind").estimates["std_error"].iloc[-1]
    assert error == pytest.approx(0.4 / np.sqrt(200), rel=0.1)


def test_pools_are_weighted_by_number():
    estimates = survlgd.calibrate(
        book_of(*FOUR, horizon=2), "kind", margin_a={"x": 0.02, "y": 0.04}
    ).estimates
    assert list(estimates["pool"]) == ["x", "y", "all"]
    close(estimates[["long_run_average", "margin_a"]], [[0.19, 0.02], [0.65, 0.04], [0.42, 0.03]])


@pytest.mark.parametrize(
    ("years", "expected", "method"),
    [([2009], 0.9, "observed"), ([2011], 0.6, "observed"), ([1999], 0.75, "fallback")],
)
def test_downturn_and_reference_value(years, expected, method):
    frame = pd.DataFrame({"account_id": range(30), "ead": 1, "lgd": np.repeat([0.9, 0.6, 0.3], 10)})
    frame["default_date"] = np.repeat(["2009-06-01", "2010-06-01", "2011-06-01"], 10)
    whole = survlgd.calibrate(survlgd.Portfolio.from_frames(frame), downturn_years=years).estimates.iloc[-1]
    close(whole[["downturn", "reference_value"]], [expected, 0.75])
    assert whole["downturn_method"] == method


@pytest.mark.parametrize(("average", "expected"), [(0.95, 1.05), (1.1, 1.1)])
def test_the_fallback_stops_at_105_percent_but_not_below_the_average(average, expected):
    whole = survlgd.calibrate(book_of(f"account_id,ead,lgd\n1,1,{average}\n2,1,{average}")).estimates.iloc[-1]
    close(whole["downturn"], expected)
    assert whole["margin_c"] > 0


def test_ifrs9_takes_own_rates_and_no_margin_floor_or_downturn():
    book = book_of(
        "account_id,months_observed,ead,rate\nA,12,100,0.1\nB,12,100,0.25",
        "account_id,month,amount\nA,12,121\nB,12,50",
        rate=0.05,
    )
    result = survlgd.calibrate(book, preset="ifrs9")
    whole = result.estimates.iloc[-1]
    close(whole[["long_run_average", "long_run_with_margin", "margin_c"]], [0.25, 0.25, 0])
    assert np.isnan(whole["downturn"])
    close(result.elbe["lgd_in_default"], result.elbe["elbe"])
    with pytest.raises(survlgd.InputError, match="Leave out margin_a"):
        survlgd.calibrate(book, preset="ifrs9", margin_a=0.01)
    with pytest.raises(survlgd.InputError, match="Add a rate column"):
        survlgd.calibrate(book_of(*SIGNED), preset="ifrs9")


def test_a_negative_lgd_under_ifrs9_stays_negative_in_the_estimates_and_in_predict():
    book = book_of(
        "account_id,months_observed,ead,rate\nA,12,100,0.1\nB,12,100,0.1",
        "account_id,month,amount\nA,12,121\nB,12,121",
    )
    result = survlgd.calibrate(book, preset="ifrs9")
    close(result.estimates.iloc[-1][["long_run_average", "lgd"]], [-0.1, -0.1])
    rated = result.rating_system.predict(table("account_id,ead,months_in_default\nN,100,0"))
    close(rated.iloc[0][["lgd", "elbe", "lgd_in_default"]], [-0.1, -0.1, -0.1])


@pytest.mark.parametrize(
    ("setting", "message"), [("model", "no model 'nonsense \\+'"), ("formula", "cannot be read")]
)
def test_a_wrong_model_or_formula_is_refused_even_where_none_is_needed(setting, message):
    with pytest.raises(survlgd.InputError, match=message):
        survlgd.calibrate(book_of(*FOUR), **{setting: "nonsense +"})


def two_patterns(size):
    """In month 2, x pays 50 on 100 and y 10, from 30 accounts. Each pool has one open workout aged 1."""
    old = [(f"x{at}", "x", 50) for at in range(size)] + [(f"y{at}", "y", 10) for at in range(30)]
    accounts = ["account_id,months_observed,ead,kind", "X,1,100,x", "Y,1,100,y"]
    accounts += [f"{name},2,100,{kind}" for name, kind, _ in old]
    payments = ["account_id,month,amount", *(f"{name},2,{cash}" for name, _, cash in old)]
    return survlgd.calibrate(book_of("\n".join(accounts), "\n".join(payments)), "kind")


def test_a_pool_follows_its_own_pattern_from_ten_workouts_and_else_the_books():
    close(lgd(two_patterns(10), "final_lgd")[:2], [0.5, 0.9])
    assert "whole book's pattern" not in " ".join(two_patterns(10).warnings)
    close(lgd(two_patterns(9), "final_lgd")[:2], [1 - (9 * 50 + 30 * 10) / 3900, 0.9])
    assert "1 open workout follow" in " ".join(two_patterns(9).warnings)


def test_lgd_in_default_carries_all_three_margins():
    result = survlgd.calibrate(book_of(*FOUR, horizon=2), margin_a=0.02, margin_b=0.01, confidence=0.975)
    whole, at_default = result.estimates.iloc[-1], result.elbe.iloc[0]
    close(whole["margin_c"], 1.9599639845 * whole["std_error"])
    assert whole["margin_c"] > 0.1
    close(at_default["lgd_in_default"], 0.42 + 0.15 + 0.03 + whole["margin_c"])
    close(whole["downturn_with_margin"], at_default["lgd_in_default"])
    close(
        result.open_accounts["lgd_in_default"],
        [1.18 + whole["margin_c"], result.elbe["lgd_in_default"].iloc[1]],
    )


def by_year(lgds, years, ead=1):
    frame = pd.DataFrame({"account_id": range(len(lgds)), "ead": ead, "lgd": lgds})
    return survlgd.Portfolio.from_frames(frame.assign(default_date=[f"{year}-06-01" for year in years]))


@pytest.mark.parametrize(("hit", "method"), [(1, "fallback"), (9, "fallback"), (10, "observed")])
def test_an_observed_downturn_needs_ten_defaults(hit, method):
    book = by_year([0.9] * hit + [0.2] * 40, [2009] * hit + [2010] * 40)
    whole = survlgd.calibrate(book, downturn_years=[2009]).estimates.iloc[-1]
    assert (whole["downturn_method"], whole["downturn_defaults"]) == (method, hit)


def test_reference_years_rank_by_loss_over_exposure_and_average_by_number():
    # Mean LGDs are 0.5, 0.6 and 0.55, but losses over exposure are 0.82, 0.6 and 0.55.
    book = by_year([0.9, 0.1, 0.6, 0.55], [2009, 2009, 2010, 2011], ead=[900, 100, 100, 100])
    close(survlgd.calibrate(book).estimates["reference_value"], [(0.5 + 0.6) / 2])


CHAIN = """account_id,facility_id,default_date,ead,close_date,outcome,cure_balance,rate
    A,F,2020-01-15,1000,2020-04-30,cured,1000,0.1
    B,F,2020-07-15,1000,2022-01-31,cured,484,0.5"""
CHAIN_CASH = "account_id,month,amount\nB,6,330"


def test_a_chain_runs_on_its_first_clock_and_rate_to_its_last_cure():
    result = survlgd.calibrate(book_of(CHAIN, CHAIN_CASH, as_of="2022-01-31"))
    close(lgd(result), [1 - (330 / 1.1 + 484 / 1.21) / 1000])
    # By months in default, 120 falls as 5 in each of the chain's 24.
    spread = survlgd.calibrate(
        book_of(CHAIN, CHAIN_CASH, as_of="2023-01-31"), indirect_costs=120, cost_key="months"
    )
    close(lgd(spread), [0.3 + 5 * (1.1 ** (-np.arange(1, 25) / 12)).sum() / 1000])


@pytest.mark.parametrize(("old", "new"), [("2020-04-30,cured", "2020-04-30,written_off"), (",F,", ",,")])
def test_only_a_known_facilitys_default_after_a_cure_is_merged(old, new):
    assert len(survlgd.calibrate(book_of(CHAIN.replace(old, new), CHAIN_CASH)).accounts) == 2


def test_a_closed_workouts_final_lgd_is_its_lgd_so_far_under_every_rule():
    book = book_of(*SIGNED, rate=0.1)
    result = survlgd.calibrate(book, indirect_costs=110, drawings_in_ead=True)
    close(lgd(result) + lgd(result, "final_lgd"), [660 / 1100] * 2)


def test_elbe_discounts_late_cash_to_its_own_age_and_leaves_out_costs_already_borne():
    book = book_of(SIGNED[0], "account_id,month,amount\nA,24,550", rate=0.1, horizon=18)
    elbe = survlgd.calibrate(book, indirect_costs=100).elbe
    close(elbe.groupby("months_in_default")["elbe"].first()[[0, 12]], [1.1 - 0.55 / 1.21, 0.5])


def book_of_years(years):
    dates = [f"{year}-06-30" for year, lgds in years.items() for _ in lgds]
    lgd = np.concatenate(list(years.values()))
    table = pd.DataFrame({"account_id": range(len(lgd)), "ead": 100.0, "default_date": dates, "lgd": lgd})
    return survlgd.read_portfolio(table)


def test_the_worse_of_two_downturn_periods_stands():
    years = {2008: np.linspace(0.6, 0.8, 20), 2012: np.full(100, 0.3), 2020: np.linspace(0.3, 0.4, 80)}
    whole = survlgd.calibrate(book_of_years(years), downturn_years=[2008, 2020]).estimates.iloc[-1]
    assert whole["downturn"] == pytest.approx(0.70)


def test_an_observed_downturn_has_the_margin_of_its_own_few_defaults():
    years = {2008: np.repeat([0, 1.0], [4, 6]), 2012: np.tile([0, 0, 1.0], 300)}
    whole = survlgd.calibrate(book_of_years(years), downturn_years=[2008]).estimates.iloc[-1]
    margin = 1.2816 * np.sqrt(0.6 * 0.4 / 9)
    assert whole["downturn_with_margin"] - whole["downturn"] == pytest.approx(margin, abs=0.001)


def test_a_downturn_with_no_finished_workout_is_not_observed():
    dates = ["2019-06-30"] * 20 + ["2024-10-31"] * 20
    accounts = pd.DataFrame({"account_id": range(40), "ead": 100, "default_date": dates})
    payments = pd.DataFrame({"account_id": range(40), "month": 1, "amount": 40})
    book = survlgd.Portfolio.from_frames(accounts, payments, horizon=24, as_of="2024-12-31")
    result = survlgd.calibrate(book, downturn_years=[2024])
    assert result.estimates.iloc[-1]["downturn_method"] == "fallback"
    assert result.estimates.iloc[-1]["downturn"] == pytest.approx(0.6 + 0.15)
    assert any("Margin A is 0" in warning for warning in result.warnings)


@pytest.mark.parametrize(("in_ead", "lgd"), [(False, (500 + 30 - 200) / 500), (True, (500 - 200) / 500)])
def test_costs_before_default_count_unless_the_ead_has_them(in_ead, lgd):
    accounts = pd.DataFrame({"account_id": [1, 2], "ead": 500, "default_date": "2021-03-31"})
    payments = pd.DataFrame(
        {
            "account_id": [1, 1, 2, 2],
            "date": ["2021-01-10", "2022-03-31"] * 2,
            "amount": [0, 220] * 2,
            "cost": [30, 0] * 2,
        }
    )
    book = survlgd.Portfolio.from_frames(accounts, payments, horizon=12, rate=0.1)
    assert survlgd.calibrate(book, costs_in_ead=in_ead).estimates.iloc[-1]["long_run_average"] == (
        pytest.approx(lgd)
    )
