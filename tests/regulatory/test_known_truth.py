"""On simulated books with costs, cures and many open workouts."""

import numpy as np
import pytest
import trials
from books import KINDS, Book
from support import quietly

import survlgd

pytestmark = quietly


def true_elbe(source, age):
    """From the tables as they stand after every workout has ended."""
    accounts, payments = source.final_accounts.set_index("account_id"), source.final_payments
    start = accounts["default_date"].dt.to_period("M").astype(int)
    month = payments["date"].dt.to_period("M").astype(int) - payments["account_id"].map(start)
    before = (
        payments[month <= age]
        .groupby("account_id")[["amount", "cost"]]
        .sum()
        .reindex(accounts.index, fill_value=0)
    )
    loss = source.truth["lgd"] * accounts["ead"] - before["cost"]
    was_open = (accounts["close_date"].dt.to_period("M").astype(int) - start > age) & (
        source.as_of.to_period("M").ordinal - start >= age
    )
    return (loss / (accounts["ead"] - before["amount"]))[was_open].clip(0).mean()


@pytest.mark.parametrize(
    ("shape", "closed_only"), [({"cures": 0.25}, -0.05), ({"cures": 0.03, "silent": 0.45}, 0.07)]
)
def test_the_long_run_average_and_elbe_are_within_a_point(shape, closed_only):
    source = survlgd.simulate(20_000, horizon=24, longest=24, vintages=30, **shape)
    result, truth = survlgd.calibrate(source.portfolio(), "housing"), source.truth["lgd"].clip(0).mean()
    whole, elbe = (
        result.estimates.iloc[-1],
        result.elbe.query("pool == 'all'").set_index("months_in_default")["elbe"],
    )
    assert whole["projected"] > 0.4 * whole["defaults"]
    assert whole["long_run_average"] == pytest.approx(truth, abs=0.01)
    assert whole["observed_average"] - truth == pytest.approx(closed_only, abs=0.01)
    ages = [0, 3, 6, 12, 18]
    assert elbe[ages].tolist() == pytest.approx([true_elbe(source, age) for age in ages], abs=0.01)
    back = result.backtest.iloc[-1]
    assert back["projected_rate"] == pytest.approx(back["actual_rate"], abs=0.01)


def test_the_bootstrap_error_is_the_spread_over_books():
    books = (
        survlgd.simulate(600, seed=seed, horizon=6, longest=6, vintages=8, cures=0.3).portfolio()
        for seed in range(60)
    )
    averages, errors = np.array(
        [survlgd.calibrate(book).estimates[["long_run_average", "std_error"]].iloc[0] for book in books]
    ).T
    assert errors.mean() == pytest.approx(averages.std(), rel=0.2)


@pytest.mark.parametrize(("signal", "rising"), [(1, True), (0, False)])
def test_pools_cut_from_a_model_differ_only_where_there_is_signal(signal, rising):
    result = survlgd.calibrate(survlgd.simulate(3000, signal=signal, horizon=12).portfolio(), pools=3)
    assert list(result.estimates["defaults"]) == [1000, 1000, 1000, 3000]
    assert list(result.pool_tests["rises"]) == [rising] * 2


def test_a_model_estimates_the_downturn():
    source = survlgd.simulate(3000, cycle=0.6, horizon=12, longest=12, vintages=72)
    book = source.portfolio().with_macro(source.macro)
    whole = survlgd.calibrate(book, scenario={"unemployment": 8}).estimates.iloc[-1]
    assert whole["downturn_method"] == "model"
    assert whole["downturn"] == pytest.approx(
        source.truth["lgd"][book.accounts["unemployment"] > 7.8].mean(), abs=0.03
    )


def test_a_chain_ladder_that_is_too_thin_to_complete_the_workouts_says_so():
    book = trials.portfolio_of(Book.draw(KINDS["corporate"], 0))
    ladder, cox = (survlgd.calibrate(book, projection=name).warnings for name in ("chain-ladder", "cox"))
    assert "too thin or too lumpy for chain-ladder" in " ".join(ladder)
    assert "too thin or too lumpy" not in " ".join(cox)
