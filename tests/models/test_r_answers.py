"""Against R, on a simulated book. tests/r_answers/make.R wrote the answers."""

import json
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, close, model_named, quietly

import survlgd

pytestmark = pytest.mark.filterwarnings("ignore:Its distribution gives a chance")
FOLDER = Path(__file__).parents[1] / "r_answers"
ANSWERS = json.loads((FOLDER / "answers.json").read_text())
KEYS = [key for key, answer in ANSWERS["exposure"].items() if "estimate" in answer]
both_weightings = pytest.mark.parametrize("weighting", ["exposure", "account"])


@pytest.fixture(scope="module")
def book():
    return survlgd.read_portfolio(
        FOLDER / "simulated_accounts.csv", FOLDER / "simulated_payments.csv", horizon=12
    )


def jobless():
    dates = pd.date_range("2022-01", "2024-12", freq="MS")
    month = 12 * dates.year + dates.month
    return pd.DataFrame({"date": dates, "jobless": 6 + np.sin(month / 3) + month % 5 / 4})


@both_weightings
@pytest.mark.parametrize("key", KEYS)
def test_coefficients_errors_and_predictions(book, key, weighting):
    settings = {"formulas": {"sigma": "1"}} if key.startswith("beinf") else {}
    model, answer = (
        model_named(key, formula=FORMULA, weighting=weighting, **settings).fit(book),
        ANSWERS[weighting][key],
    )
    # R fits the mixtures with general optimisers, which stop sooner than Newton's method.
    tolerance = {"rtol": 1e-4, "atol": 1e-5} if "beta" in key or "beinf" in key else {"rtol": 1e-6}
    for column in ("estimate", "std_error"):
        if column in answer:
            np.testing.assert_allclose(model.coefficients()[column], answer[column], **tolerance)
    if "predict" in answer:
        close(model.predict(book)[book.accounts["months_observed"] > 0].head(), answer["predict"], 1e-6)


@both_weightings
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_the_economy_during_the_workout(book, weighting, ties):
    macro = jobless()
    model = survlgd.Cox(f"{FORMULA} + current(jobless)", weighting, ties=ties).fit(book.with_macro(macro))
    answer = ANSWERS[weighting]["current"][ties]
    *own, of_economy = answer["std_error"]
    close(model.coefficients()["estimate"], answer["estimate"], 1e-6)
    close(model.coefficients()["std_error"], [*own, max(of_economy, answer["by_month"])], 1e-6)


@both_weightings
@pytest.mark.parametrize("case", ["alone", "with_economy"])
def test_slopes_by_span_are_those_of_split_records(book, weighting, case):
    formula = FORMULA + " + current(jobless)" * (case == "with_economy")
    model = survlgd.FlexibleCox(formula, weighting, cuts=[3, 7], penalty=0, size_power=1)
    table = model.fit(book.with_macro(jobless())).coefficients()
    answer = ANSWERS[weighting]["spans"][case]
    close(table["estimate"], answer["estimate"], 1e-6)
    close(table["std_error"][:12], answer["std_error"][:12], 1e-6)
    assert (table["std_error"] >= np.array(answer["std_error"]) * (1 - 1e-6)).all()


@both_weightings
def test_recovery_curve(book, weighting):
    close(book.recovery_curve(weighting), ANSWERS[weighting]["recovery_curve"])


def test_stepwise_keeps_the_same_terms(book):
    model = survlgd.LinearStepwise(
        "log(ead) + utilisation + age + sex + education + housing", "account", criterion="aic"
    ).fit(book)
    kept = {term.split("[")[0] for term in model.coefficients()["term"]} - {"Intercept"}
    assert kept == set(ANSWERS["account"]["stepwise_terms"])


def test_likelihood_and_criteria(book):
    table = survlgd.fit_statistics(survlgd.Linear(FORMULA, "account").fit(book))
    close(table[["log_likelihood", "aic", "bic"]].iloc[0], ANSWERS["account"]["linear_criteria"])


@both_weightings
@pytest.mark.parametrize(
    "key",
    [
        "cox",
        "high-low-cox, threshold=0.3",
        "zhang-thomas",
        "zhang-thomas-grouped",
        "weibull-aft",
        "loglogistic-aft",
    ],
)
def test_lifelines_gives_the_same_coefficients(book, key, weighting):
    pytest.importorskip("lifelines")
    own, second = (
        model_named(key, formula=FORMULA, weighting=weighting, engine=engine)
        .fit(book)
        .coefficients()["estimate"]
        for engine in ("survlgd", "lifelines")
    )
    assert not own.equals(second)
    np.testing.assert_allclose(
        second, own, **{"rtol": 1e-4, "atol": 1e-5} if "aft" in key else {"rtol": 1e-6}
    )


def test_outcome_curves_and_their_limits(book):
    curves, answer = book.outcome_curves(limits=True), ANSWERS["account"]["outcomes"]
    close(curves.iloc[:, :4], answer["shares"])
    close(curves.filter(like="_low").iloc[-1], answer["low"], 1e-6)


@quietly
@both_weightings
def test_the_hazards_of_competing_risks(book, weighting):
    dates = pd.date_range("2022-01", "2024-12", freq="MS")
    book = book.with_macro(
        pd.DataFrame({"date": dates, "jobless": 6 + np.sin((12 * dates.year + dates.month) / 3)})
    )
    terms = ["log(ead)", "utilisation", "current(jobless)"]
    with patch("survlgd.models.competing_risks.with_min_events_per_variable", lambda columns, _: columns):
        model = survlgd.CompetingRisks(" + ".join(terms), weighting, baseline_cuts=[7]).fit(book)
    answer = ANSWERS[weighting]["hazards"]
    found = model.coefficients().pivot(index="part", columns="term", values="estimate")
    # R's optimiser stops sooner than Newton's method.
    np.testing.assert_allclose(found.loc[["cured", "paid", "lost"], terms], answer["slopes"], atol=1e-4)
    np.testing.assert_allclose(model.hazards(book).loc[str(answer["account"])], answer["chances"], atol=1e-5)
