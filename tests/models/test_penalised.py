"""`flexible-cox` and `ridge-fractional`, against plain fits that share no code with them."""

import duckdb
import numpy as np
import pandas as pd
import pytest
from books import KINDS, Book, Fresh
from scipy import optimize, special
from support import FORMULA, close, outcomes, quietly
from trials import portfolio_of

import survlgd

pytestmark = quietly


@pytest.fixture(scope="module")
def small():
    return survlgd.simulate(250, seed=3, horizon=6, vintages=12).portfolio()


def standardised(accounts):
    """The tempered weights, the columns as the penalty sees them, and their scales."""
    weights = np.sqrt(accounts["ead"].to_numpy())
    weights /= weights.mean()
    X = np.column_stack([accounts["utilisation"], accounts["sex"] == max(accounts["sex"])])
    scale = np.array([np.sqrt(np.cov(X[:, 0], aweights=weights, ddof=0)), 0.5])
    return weights, X / scale, scale


def test_the_penalised_cox_maximises_its_stated_likelihood(small):
    accounts = small.accounts.query("months_observed > 0").astype({"sex": str})
    weights, Z, scale = standardised(accounts)
    records = small.records()
    row = accounts.index.get_indexer(records["account_id"])
    weight = records["weight"].to_numpy() * (weights / accounts["ead"].to_numpy())[row]
    month = records["month"].to_numpy()

    def loss(flat):
        slopes = flat.reshape(2, 2)
        total = 0
        for time in range(1, 7):
            index = Z[row] @ slopes[int(time > 2)]
            paid = (month == time) & (records["event"] == 1).to_numpy()
            risk = weight * np.exp(index)
            efron = risk[month >= time].sum() - np.arange(paid.sum()) / paid.sum() * risk[paid].sum()
            total += weight[paid] @ index[paid] - weight[paid].mean() * np.log(efron).sum()
        mean = slopes.mean(axis=0)
        return -total + (7 * mean @ mean + 3 * ((slopes - mean) ** 2).sum()) / 2

    best = optimize.minimize(loss, np.zeros(4), jac="3-point", tol=1e-10).x
    model = survlgd.FlexibleCox("utilisation + sex", cuts=[2], penalty=(7, 3)).fit(small)
    close(model.coefficients()["estimate"], best / np.tile(scale, 2), 1e-5)
    assert model.hazard_ratios()["part"].tolist() == ["months 1-2"] * 2 + ["months 3-6"] * 2


def test_the_ridge_logit_maximises_its_stated_likelihood_and_adds_up_by_exposure(small):
    accounts = small.accounts.query("complete").astype({"sex": str})
    weights, Z, scale = standardised(accounts)
    Z = np.column_stack([np.ones(len(Z)), Z])
    y = accounts["recovery_rate"].to_numpy()
    ridge = np.diag([0, 5.0, 5.0])
    theta = np.zeros(3)
    for _ in range(30):
        mean = special.expit(Z @ theta)
        bread = np.linalg.inv((Z.T * weights * mean * (1 - mean)) @ Z + ridge)
        theta += bread @ (Z.T @ (weights * (y - mean)) - ridge @ theta)
    errors = np.sqrt(np.diag(bread @ (Z.T * (weights * (y - mean)) ** 2) @ Z @ bread))
    model = survlgd.RidgeFractional("utilisation + sex", penalty=5).fit(small)
    close(
        model.coefficients()[["estimate", "std_error"]][1:].T, [theta[1:] / scale, errors[1:] / scale], 1e-6
    )
    close(model.predict(accounts) @ accounts["ead"], y @ accounts["ead"], 1e-7)


@pytest.mark.parametrize("formula", [FORMULA, "utilisation + current(unemployment)"])
def test_without_its_additions_each_is_the_plain_model(formula):
    simulated = survlgd.simulate(500, seed=1, horizon=12, economy=0.2)
    book = simulated.portfolio().with_macro(simulated.macro)
    pairs = [(survlgd.FlexibleCox(formula, cuts=[], penalty=0, size_power=1), survlgd.Cox(formula))]
    pairs.append(
        (survlgd.RidgeFractional(FORMULA, penalty=0, size_power=1), survlgd.FractionalLogit(FORMULA))
    )
    for ours, plain in pairs:
        pd.testing.assert_frame_equal(
            ours.fit(book).coefficients(), plain.fit(book).coefficients(), rtol=1e-6
        )
        close(ours.predict_curve(book), plain.predict_curve(book), 1e-6)
        assert not any("shrunken" in note for note in ours.notes_)


def test_with_the_economy_it_saves_forecasts_and_runs_as_sql(tmp_path):
    simulated = survlgd.simulate(1500, seed=1, horizon=12, economy=0.3)
    book = simulated.portfolio().with_macro(simulated.macro)
    survlgd.FlexibleCox("utilisation + current(unemployment)").fit(book).save(tmp_path / "model.json")
    model = survlgd.load_model(tmp_path / "model.json")
    accounts = pd.DataFrame({"account_id": [1, 2], "utilisation": [0.3, 0.9]})
    scored = duckdb.connect().register("accounts", accounts).execute(survlgd.to_sql(model)).df()
    close(1 - scored["lgd"], model.predict(accounts))
    months = pd.date_range("2025-01", periods=24, freq="MS")
    calm, slump = (
        survlgd.forecast(book, model, scenario=pd.DataFrame({"date": months, "unemployment": level}))
        for level in (5, 10)
    )
    assert slump.totals["expected"][0] < 0.8 * calm.totals["expected"][0]


def test_they_cannot_separate(small):
    never = small.accounts["recovery_rate"].eq(0) & (np.arange(len(small)) % 3 == 0)
    book = small.with_covariates(never.astype(int).rename("never"))
    assert np.isinf(survlgd.Cox("never").fit(book).coefficients()["std_error"]).any()
    for model in (survlgd.FlexibleCox("never"), survlgd.RidgeFractional("never")):
        slopes = model.fit(book).coefficients().query("term == 'never'")
        assert slopes["estimate"].between(-6, 0).all()
        assert np.isfinite(slopes["std_error"]).all()
        assert any("shrunken" in note for note in model.notes_)


def test_the_chosen_penalty_is_strong_on_noise_and_weak_on_signal():
    random = np.random.default_rng(0)
    columns = {f"x{at}": random.normal(size=400) for at in range(12)}
    noise = random.normal(size=400)
    weak, strong = (
        survlgd.RidgeFractional(" + ".join(columns)).fit(outcomes(special.expit(index), **columns)).penalty_
        for index in (noise + 0.5 * sum(columns.values()), noise)
    )
    assert weak <= 2
    assert strong >= 64


def test_it_tells_a_slow_court_from_a_low_recovery():
    book = portfolio_of(Book.draw(KINDS["mortgages"], seed=1))
    fresh = Fresh.draw(KINDS["mortgages"])
    model = survlgd.FlexibleCox().fit(book)
    assert fresh.r2(model.predict(fresh.accounts).to_numpy()) > 0.9 * fresh.r2()
    shares = book.recovery_curve()[model.cuts_] / book.recovery_curve().iloc[-1]
    np.testing.assert_allclose(shares, [0.25, 0.5, 0.75], atol=0.04)
    total = np.average(model.predict(book), weights=book.accounts["ead"])
    assert total == pytest.approx(book.recovery_curve().iloc[-1], abs=0.01)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"cuts": [6]}, "A month in cuts is 6"),
        ({"cuts": "even"}, "cuts is 'even'"),
        ({"penalty": -1}, "penalty"),
        ({"penalty": [1, 2, 3]}, "penalty"),
        ({"size_power": 2}, "size_power is 2"),
    ],
)
def test_a_wrong_setting_is_refused(small, settings, message):
    with pytest.raises(survlgd.InputError, match=message):
        survlgd.FlexibleCox(**settings).fit(small)


def test_a_cut_that_leaves_a_span_without_payments_is_left_out_aloud():
    book = portfolio_of(Book.draw(KINDS["corporate"], seed=0))
    with pytest.warns(survlgd.SurvlgdWarning, match="cut after month 1, 47 is left out"):
        assert survlgd.FlexibleCox(cuts=[1, 20, 47]).fit(book).cuts_ == [20]


def test_the_summary_is_the_table_that_lifelines_prints(small, capsys):
    model = survlgd.FlexibleCox("utilisation", cuts=[2]).fit(small)
    model.print_summary()
    printed = capsys.readouterr().out
    assert "Shrunken coefficients" in printed
    header, first = (line.split() for line in printed.splitlines() if "coef " in line or "1-2" in line)
    assert header[:5] == ["part", "covariate", "coef", "exp(coef)", "se(coef)"]
    estimate = model.coefficients()["estimate"][0]
    assert first[3] == f"{estimate:.4f}"
    close(float(first[4]), np.exp(estimate), 1e-3)
