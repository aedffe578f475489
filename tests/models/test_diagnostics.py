import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.outliers_influence import variance_inflation_factor
from support import FORMULA, close, outcomes

import survlgd


@pytest.fixture
def fits(book):
    formula, data = "utilisation + age + housing", book.accounts.query("complete")
    theirs = smf.glm(f"recovery_rate ~ {formula}", data, family=sm.families.Binomial()).fit(
        cov_type="HC0", tol=1e-13
    )
    return survlgd.FractionalLogit(formula, "account").fit(book), theirs


def test_wald_tests_agree_with_statsmodels(fits):
    ours, theirs = fits
    table = survlgd.wald_test(ours).set_index("term")
    expected = theirs.wald_test_terms(scalar=True).table.loc[["utilisation", "age", "housing"]]
    close(table.drop("all")[["statistic", "p_value"]], expected[["statistic", "pvalue"]], 1e-6)
    close(table.loc["all", "statistic"], theirs.wald_test(np.eye(5)[1:], scalar=True).statistic, 1e-6)
    assert survlgd.wald_test(ours, ["age", "housing[T.owner]"])["df"].tolist() == [1, 1, 2]


def test_partial_effects_agree_with_statsmodels(fits, book):
    ours, theirs = fits
    table, expected = (
        survlgd.partial_effects(ours, book).set_index("term"),
        theirs.get_margeff().summary_frame(),
    )
    close(
        table.loc[["utilisation", "age"], ["estimate", "std_error"]],
        expected.loc[["utilisation", "age"]].iloc[:, :2],
        1e-5,
    )
    data = book.accounts.query("complete")
    close(
        table.loc["housing[T.owner]", "estimate"],
        (theirs.predict(data.assign(housing="owner")) - theirs.predict(data.assign(housing="other"))).mean(),
        1e-6,
    )


@pytest.mark.parametrize("name", ["cox", "tobit", "inflated-beta", "ordinal-logit", "weibull-aft"])
def test_partial_effects_of_other_models_lie_near_the_linear_slope(book, name):
    slope = survlgd.Linear(FORMULA).fit(book).coefficients().set_index("term").loc["utilisation"]
    effect = (
        survlgd.partial_effects(survlgd.make_model(name, formula=FORMULA).fit(book), book)
        .set_index("term")
        .loc["utilisation"]
    )
    assert effect["estimate"] == pytest.approx(slope["estimate"], abs=1.5 * slope["std_error"])
    assert 0.6 < effect["std_error"] / slope["std_error"] < 1.4


def test_a_step_has_no_partial_effect(book):
    with pytest.warns(survlgd.SurvlgdWarning, match="'age' has no slope"):
        table = survlgd.partial_effects(survlgd.Linear("I(age > 40) + utilisation").fit(book), book)
    assert list(table["term"]) == ["utilisation"]


def test_variance_inflation_agrees_with_statsmodels(fits, book):
    ours, theirs = fits
    close(
        survlgd.variance_inflation(ours, book)["vif"],
        [variance_inflation_factor(theirs.model.exog, at) for at in (3, 4, 1, 2)],
    )


def test_a_quasi_likelihood_has_no_aic(fits):
    with pytest.raises(survlgd.InputError, match="has none"):
        survlgd.fit_statistics(fits[0])


@pytest.mark.parametrize(("name", "criterion"), [("cox", "wald"), ("tobit", "bic")])
def test_elimination_drops_noise_and_keeps_whole_terms(name, criterion):
    book = survlgd.simulate(4000, noise=2, horizon=12).portfolio()
    model = survlgd.make_model(name, formula="utilisation * noise_1 + housing + noise_2", weighting="account")
    result = survlgd.backward_elimination(model, book, criterion, alpha=0.01)
    dropped = list(result.steps["dropped"])
    assert result.model.formula_ == "utilisation + housing"
    assert dropped.index("utilisation:noise_1") < dropped.index("noise_1")


def test_screening_fits_each_term_alone(book):
    table = survlgd.screen(survlgd.Linear("utilisation + age", "account"), book).set_index("term")
    data = book.accounts.query("complete")
    close(table.loc["age", "r2"], data["age"].corr(data["recovery_rate"]) ** 2)
    assert table["p_value"].is_monotonic_increasing


def test_quantile_residuals_are_normal_only_under_the_right_model():
    random = np.random.default_rng(0)
    x = random.normal(size=3000)
    book = outcomes(np.clip(0.4 + 0.2 * x + random.normal(0, 0.5, 3000), 0, 1), x=x)
    right, wrong = (
        survlgd.quantile_residuals(model("x").fit(book), book)["residual"]
        for model in (survlgd.Tobit, survlgd.Linear)
    )
    assert stats.kstest(right, "norm").pvalue > 0.05
    assert stats.kstest(wrong, "norm").pvalue < 1e-6


def hazards_book(seed, fading):
    """Proportional hazards on unequal exposures, unless the effect fades."""
    random, ids = np.random.default_rng(seed), np.arange(500)
    x, ead = random.integers(2, size=500), random.lognormal(0, 0.6, 500)
    hazard = 0.04 * np.exp(np.outer(x, 0.5 - fading * np.arange(12)))
    month = (np.cumsum(hazard, axis=1) < random.exponential(size=(500, 1))).sum(axis=1) + 1
    accounts = pd.DataFrame({"account_id": ids, "ead": ead, "months_observed": 12, "x": x})
    return survlgd.Portfolio.from_frames(
        accounts, pd.DataFrame({"account_id": ids, "month": month, "amount": ead})
    )


def test_the_test_of_proportional_hazards_has_its_size_and_power():
    def rejected(fading, books):
        tests = (
            survlgd.Cox("x").fit(book).proportional_hazards_test(book)
            for book in (hazards_book(seed, fading) for seed in range(books))
        )
        return np.mean([table["p_value"].iloc[-1] < 0.05 for table in tests])

    assert 0.015 <= rejected(0, 200) <= 0.09
    assert rejected(0.25, 20) >= 0.8


def test_drift_marks_what_moved(book):
    model = survlgd.Cox(FORMULA).fit(book)
    assert not survlgd.drift(model, book)["drifted"].any()
    moved = survlgd.drift(
        model, book.accounts.assign(utilisation=lambda t: t["utilisation"] + 0.3, housing="boat")
    ).set_index("covariate")
    assert moved["drifted"].to_dict() == {"ead": False, "utilisation": True, "housing": True}
    assert moved.loc["housing", ["unseen", "unseen_levels"]].tolist() == [900, "boat"]
