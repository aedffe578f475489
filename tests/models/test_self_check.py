"""A fit says where it misses its own book, and is otherwise silent."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from books import KINDS, Book
from scipy import stats
from sklearn.dummy import DummyRegressor
from support import PROJECT, close, outcomes, quietly, worked_book
from trials import fit, portfolio_of, read

import survlgd
from survlgd.portfolio.portfolio import sealed
from survlgd.portfolio.runoff import final_rates_by_group

pytestmark = quietly


def constant(rate, formula="1", **settings):
    return survlgd.RegressionModel(DummyRegressor(strategy="constant", constant=rate), formula, **settings)


def by_segment(model, book):
    return survlgd.bias_by_segment(model, book).set_index(["covariate", "segment"])


@pytest.fixture(scope="module")
def mortgages():
    return portfolio_of(Book.draw(KINDS["mortgages"], seed=0))


def test_the_curves_influence_values_are_its_derivatives_in_each_accounts_weight():
    ledger = sealed(worked_book()).ledger

    def curve(a, b, c):
        """The ledger's worked case, with each account's money multiplied."""
        first = (270 * a + 200 * b + 80 * c) / (1000 * a + 500 * b + 800 * c)
        second = 300 * b / (730 * a + 300 * b + 720 * c)
        return 1 - (1 - first) * (1 - second) * (1 - 100 / 730)

    slopes = [(curve(*(1 + step)) - curve(*(1 - step))) / 2e-6 for step in 1e-6 * np.eye(3)]
    final, influence = final_rates_by_group(ledger, ledger.ead, np.zeros(4, int), 1)
    close(final, [curve(1, 1, 1)])
    close(influence, [*slopes, 0], 1e-6)


@pytest.mark.parametrize("weighting", ["exposure", "account"])
def test_each_row_is_that_segments_own_curve_and_mean_prediction(mortgages, weighting):
    model = survlgd.Cox("ltv + region", weighting).fit(mortgages)
    table = survlgd.bias_by_segment(model, mortgages)
    assert table["covariate"].unique().tolist() == ["all", "ltv", "region", "ead", "score"]
    accounts = mortgages.accounts
    lowest_fifth = accounts["ltv"].nsmallest(len(accounts) // 5, keep="all").index
    segments = {0: accounts.index, 1: lowest_fifth, 7: accounts.index[accounts["region"] == "slow"]}
    for row, ids in segments.items():
        part = mortgages.subset(ids)
        predicted = np.average(model.predict(part), weights=part.accounts["ead"] ** (weighting == "exposure"))
        observed = part.recovery_curve(weighting).iloc[-1]
        expected = [len(ids), part.accounts["complete"].sum(), predicted, observed, predicted - observed]
        close(table.loc[row, ["accounts", "complete", "predicted", "observed", "gap"]], expected)


def test_a_regression_is_held_to_its_complete_accounts(mortgages):
    table = by_segment(survlgd.Linear("region").fit(mortgages), mortgages)
    assert table.loc[("all", "all"), "accounts"] == mortgages.accounts["complete"].sum()
    close(table.loc["region", "gap"], [0, 0])


def test_the_error_of_a_gap_by_hand():
    """40 accounts recover 0.2 or 0.8, and 60 recover 0.4 or 0.6. The book's variance is 0.042."""
    book = outcomes([0.2, 0.8] * 20 + [0.4, 0.6] * 30, kind=["wide"] * 40 + ["narrow"] * 60)
    errors = by_segment(constant(0.5, "kind").fit(book), book)["std_error"]
    close(errors["all"], [np.sqrt(0.042 / 100)])
    close(errors["kind"][["wide", "narrow"]], np.sqrt([0.09 / 40, 0.042 / 60]))


def test_small_loans_bear_the_error_of_a_fit_that_large_ones_set():
    """With 80% of the weight on loans of 4, those of 1 lie two standard deviations of log size away."""
    book = outcomes([0.2, 0.8] * 50, ead=[1.0] * 50 + [4.0] * 50)
    errors = by_segment(constant(0.5, "ead").fit(book), book)["std_error"]
    of_book = 0.09 * (50 + 50 * 16) / 250**2
    close(errors["ead"][["up to 1.000", "above 1.000"]], np.sqrt(0.09 / 50 + of_book * np.array([4, 1 / 4])))


def test_a_loans_defaults_are_one_cluster():
    rates = np.repeat([0.2, 0.8] * 25, 2)
    book = outcomes(rates, facility_id=np.repeat(np.arange(50), 2))
    close(by_segment(constant(0.5).fit(book), book)["std_error"]["all"], [0.3 / np.sqrt(50)])


@pytest.mark.parametrize(("beyond", "warns"), [(0.998, False), (1.002, True)])
def test_a_gap_must_be_over_three_points_and_beyond_chance(beyond, warns):
    sure = outcomes([0.49, 0.51] * 50)
    assert bool(fit(constant(0.5 + 0.03 * beyond), sure)[1]) == warns
    # The book and its two levels make three tests.
    unsure = outcomes([0.2, 0.8] * 50, kind=["a"] * 50 + ["b"] * 50)
    critical = stats.t.ppf(1 - 0.05 / 3 / 2, 99) * 0.3 / np.sqrt(100)
    assert bool(fit(constant(0.5 - critical * beyond, "kind"), unsure)[1]) == warns


def test_segments_are_common_levels_or_fifths_with_piles_and_gaps_apart():
    book = outcomes(
        [0.2, 0.8] * 50,
        level=["a"] * 40 + ["b"] * 30 + ["c"] * 29 + ["d"],
        flag=[0] * 10 + [1] * 90,
        number=[*range(1, 51), *[None] * 50],
    )
    sizes = by_segment(constant(0.5, "level + flag + number").fit(book), book)["accounts"]
    assert sizes["level"].to_dict() == {"a": 40, "b": 30, "(other)": 30}
    assert sizes["flag"].to_dict() == {"up to 0": 10, "above 0": 90}
    assert sizes["number"].tolist() == [10] * 5 + [50]
    assert sizes["number"].index[[1, 4, 5]].tolist() == [
        "above 10.00 and up to 20.00",
        "above 40.00",
        "(missing)",
    ]


def test_it_catches_swapped_slopes():
    book = survlgd.simulate(1500, seed=0).portfolio()
    faulty = survlgd.load_model(PROJECT / "tests/saved/swapped_slopes/rating.json").model
    assert survlgd.bias_by_segment(faulty, book)["biased"][0]
    assert any("For the whole book" in line for line in survlgd.forecast(book, faulty, drift=False).warnings)


def test_it_catches_cox_on_slow_courts_and_the_remedy_works(mortgages):
    model, (sentence,) = fit(survlgd.Cox(), mortgages)
    assert sentence.startswith("Where region is fast (")
    assert "points too high" in sentence
    assert "Try flexible-cox" in sentence
    assert sentence in model.notes_
    assert by_segment(model, mortgages).loc["region", "biased"].all()
    assert not by_segment(survlgd.FlexibleCox().fit(mortgages), mortgages).loc["region", "biased"].any()
    assert f"cox: {sentence}" in survlgd.compare(mortgages, ["cox"], folds=2).warnings


def test_it_catches_a_constant(mortgages):
    (sentence,) = fit(constant(0.9), mortgages)[1]
    complete = mortgages.accounts.query("complete")
    own = np.average(complete["recovery_rate"], weights=complete["ead"])
    assert sentence.startswith(
        f"For the whole book ({len(complete)} accounts), DummyRegressor predicts a recovery of 90.0% against "
        f"their own {own:.1%}: {100 * (0.9 - own):.1f} points too high."
    )


def test_it_catches_a_straight_line_through_a_curve_and_the_remedy_works():
    x = np.linspace(-1, 1, 500)
    book = outcomes(0.2 + 0.6 * x**2 + np.resize([-0.1, 0.1], 500), x=x)
    (sentence,) = fit(survlgd.Linear("x"), book)[1]
    (term,) = re.findall(r"Try fractional-logit with (bin.*) in the formula", sentence)
    assert fit(survlgd.FractionalLogit(term), book)[1] == []


def test_a_miss_of_the_whole_book_does_not_hide_a_worse_one_of_a_segment():
    book = outcomes([0.0, 0.3] * 50 + [0.55, 0.95] * 50, all=["low"] * 100 + ["high"] * 100)
    whole, segment = fit(constant(0.55, "all"), book)[1]
    assert whole.startswith("For the whole book (200 accounts)")
    assert segment.startswith("Where all is low (100 accounts)")
    assert "40.0 points too high" in segment
    (only,) = fit(constant(0.45, "all"), book)[1]
    assert only.startswith("Where all is")
    assert len(survlgd.bias_by_segment(constant(0.45).fit(book), book)) == 3


def test_projected_accounts_are_not_called_complete(book):
    whole = survlgd.bias_by_segment(survlgd.Linear("age", sample="projected").fit(book), book).iloc[0]
    assert whole["accounts"] > whole["complete"] == book.accounts["complete"].sum()


def test_a_calibration_says_it_once(mortgages):
    result = survlgd.calibrate(mortgages.with_horizon(30), pools=2)
    assert len([line for line in result.warnings if "their own" in line and "Where" in line]) == 1


def test_it_catches_a_distribution_that_censors_those_who_never_pay():
    book = portfolio_of(Book.draw(KINDS["purchased"], seed=0))
    model, said = fit(survlgd.ZhangThomas(), book)
    complete = book.accounts.query("complete")
    never = np.average(complete["recovery_rate"] == 0, weights=complete["ead"])
    chance = np.average(model.predict_distribution(complete)["p_zero"], weights=complete["ead"])
    assert f"a chance of {chance:.1%} to a recovery that rounds to 0" in said[-1]
    assert f"that share is {never:.1%}" in said[-1]
    remedy = survlgd.InflatedBeta().fit(book).predict_distribution(complete)
    assert np.average(remedy["p_zero"], weights=complete["ead"]) == pytest.approx(never, abs=0.005)


def test_a_quantile_says_that_its_total_is_no_mean(book):
    median = survlgd.ZhangThomas("age", quantile=0.5).fit(book)
    for said in (median.notes_, survlgd.forecast(book, median, drift=False).warnings):
        assert any("0.5 quantile, so its total is no mean" in sentence for sentence in said)
    assert "no mean" not in " ".join(survlgd.ZhangThomas("age", quantile="mean").fit(book).notes_)


def test_a_sound_model_is_not_blamed_for_a_curve_that_mixes_unlike_vintages():
    """The young accounts are better. The curve gives them the old ones' later months, and so is too low."""
    random = np.random.default_rng(0)
    good = np.arange(3000) % 2
    age = np.where(random.random(3000) < np.where(good, 0.03, 0.97), 12, 2)
    month = random.geometric(np.where(good, 0.15, 0.02))
    accounts = pd.DataFrame({"account_id": range(3000), "ead": 100.0, "months_observed": age, "good": good})
    payments = pd.DataFrame({"account_id": range(3000), "month": month, "amount": 100.0})[month <= age]
    book = survlgd.Portfolio.from_frames(accounts, payments, horizon=12)
    model, said = fit(survlgd.Cox("good"), book)
    whole = survlgd.bias_by_segment(model, book).iloc[0]
    assert whole["gap"] > max(0.1, 5 * whole["std_error"])
    assert said == []


def test_at_most_one_sound_fit_in_twenty_warns():
    """Where the covariates are shuffled, every model is right."""
    warned = []
    for kind in KINDS.values():
        for seed in range(5):
            accounts, payments = Book.draw(replace(kind, count=min(kind.count, 1000)), seed).tables()
            roles = ["account_id", "facility_id", "ead", "default_date", "close_date", "outcome"]
            names = accounts.columns.difference(roles)
            accounts[names] = accounts[names].sample(frac=1, random_state=seed).set_axis(accounts.index)
            book = read((accounts, payments), kind.horizon)
            for weighting in ("exposure", "account"):
                models = (survlgd.make_model(name, weighting=weighting) for name in ("cox", "linear"))
                warned += [bool(fit(model, book)[1]) for model in models]
    assert np.mean(warned) <= 0.05


def test_a_book_on_another_basis_is_refused(simulated, book):
    model = survlgd.Cox("age").fit(book)
    with pytest.raises(survlgd.InputError, match="horizon of 12 months and the book of 6"):
        survlgd.bias_by_segment(model, simulated.portfolio(horizon=6))
    with pytest.raises(survlgd.InputError, match="another discount rate"):
        survlgd.bias_by_segment(model, simulated.portfolio(rate=0.1))
