"""Which downturn stands, floors by loan, and the ECB's tests of a rating system."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import all_said, close, quietly

import survlgd

pytestmark = quietly


def book_of(rows, as_of="2025-12-31", horizon=24):
    """From each default's year, pool and cash by month, on an EAD of 100. Each closes with its last cash."""
    accounts, payments = [], []
    for at, (year, pool, paid) in enumerate(rows):
        start = pd.Timestamp(year, 1, 31)
        accounts.append((at, 100.0, start, pool, start + pd.offsets.MonthEnd(max(paid)), [0.1, 0.9][at % 2]))
        payments += [(at, start + pd.offsets.MonthEnd(month), amount) for month, amount in paid.items()]
    return survlgd.read_portfolio(
        pd.DataFrame(accounts, columns=["account_id", "ead", "default_date", "seg", "close_date", "least"]),
        pd.DataFrame(payments, columns=["account_id", "date", "amount"]),
        horizon=horizon,
        as_of=as_of,
        rate=0,
        cumulative=False,
    )


CALM = [(year, pool, {6: 60}) for year in range(2011, 2019) for pool in "ab" for _ in range(10)]


@pytest.mark.parametrize(("month", "downturn"), [(36, 0.7), (37, 0.8)])
def test_cash_long_after_the_recovery_period_does_not_lower_a_downturn(month, downturn):
    result = survlgd.calibrate(book_of(CALM + [(2009, "a", {6: 20, month: 10})] * 10), downturn_years=[2009])
    close(result.estimates["downturn"], [downturn])
    assert any("by 10.0 points" in text for text in result.warnings) == (month == 37)


def test_a_fallback_never_outranks_an_observed_downturn():
    observed = [(2009, pool, {6: 55}) for pool in "ab"] * 30
    thin = [(2020, pool, {6: 60}) for pool in "ab"] * 6
    result = survlgd.calibrate(book_of(CALM + observed + thin), "seg", downturn_years=[2009, 2020])
    close(result.estimates["downturn"], [0.45] * 3)
    assert set(result.estimates["downturn_method"]) == {"observed"}
    assert any("2020" in text and "margin" in text.lower() for text in result.warnings)


def test_a_pool_that_the_worst_period_has_not_seen_takes_the_other_periods_figure():
    rows = [(2009, pool, {6: 55}) for pool in "ab"] * 10 + [(2020, "a", {6: 10})] * 10
    estimates = survlgd.calibrate(book_of(CALM + rows), "seg", downturn_years=[2009, 2020]).estimates
    close(estimates["downturn"][:2], [0.9, 0.45])
    assert estimates["downturn_period"].tolist() == ["2020", "2009", "2020"]


def test_the_answer_says_where_the_long_run_average_sets_the_downturn():
    result = survlgd.calibrate(book_of(CALM + [(2009, "a", {6: 77})] * 10), downturn_years=[2009])
    close(result.estimates[["downturn_estimate", "downturn"]], [[0.23, 0.39]])
    assert (
        "23.0% by the observed method, and is raised to the long-run average. That gives 39.0%"
        in all_said(result)
    )


def test_a_floor_by_loan(tmp_path):
    book = book_of(CALM)
    result = survlgd.calibrate(book, "seg", floor="least")
    unfloored = result.estimates["downturn_with_margin"][0]
    close(result.estimates[["floor", "lgd"]], [[0.5, (unfloored + 0.9) / 2]] * 3)
    result.save(tmp_path / "rating.json")
    system = survlgd.load_model(tmp_path / "rating.json")
    close(system.predict(book)["lgd"][:2], [unfloored, 0.9])
    with pytest.raises(survlgd.InputError, match="least must be a floor from 0 to 1"):
        system.predict(book.accounts.assign(least=30))


def test_the_ecbs_tests_take_the_workouts_that_ended_in_the_last_year():
    earlier = [(year, "a", {6: 20, 18: 30 + at}) for year in range(2011, 2019) for at in range(5)]
    system = survlgd.calibrate(book_of(earlier, "2022-12-31"), floor=0.9).rating_system
    late = np.array([10, 25, 30, 45.0])
    ended = [(2024, "a", {6: 20, 18: amount}) for amount in late]
    others = [(2023, "a", {6: 5, 18: 5}), (2025, "a", {6: 1, 18: 1})]  # one ended before, and one is open
    tests = survlgd.validate(book_of(earlier + ended + others), model=system).tests.set_index("test")
    right = stats.ttest_1samp(
        0.8 - late / 100, system.pools[["downturn", "margin"]].sum(axis=1)[0], alternative="greater"
    )
    close(tests.loc["ecb_t_test", ["accounts", "statistic", "p_value"]], [4, right.statistic, right.pvalue])
    grid = system.elbe.set_index("months_in_default").loc[12]
    at_one_year = tests[tests["years_in_default"] == 1]
    close(at_one_year.loc["elbe_t_test", "p_value"], stats.ttest_1samp(1 - late / 80, grid["elbe"]).pvalue)
    in_default = stats.ttest_1samp(1 - late / 80, grid["lgd_in_default"], alternative="greater")
    close(at_one_year.loc["in_default_t_test", "p_value"], in_default.pvalue)
