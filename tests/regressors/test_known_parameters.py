"""Data simulated from each model gives its parameters back."""

import numpy as np
import pytest
from scipy import special, stats
from support import close

from survlgd import regressors

COUNT = 20_000
X = np.random.default_rng(0).normal(size=(COUNT, 1))
WEIGHTS = np.random.default_rng(1).lognormal(0, 0.5, COUNT)
LINKS = {
    "logit": special.expit,
    "probit": special.ndtr,
    "loglog": lambda z: np.exp(-np.exp(-z)),
    "cloglog": lambda z: 1 - np.exp(-np.exp(z)),
}


@pytest.fixture
def random():
    return np.random.default_rng(2)


def line(intercept, slope):
    return intercept + slope * X[:, 0]


def gives_back(regressor, y, truth):
    table = regressor.fit(X, y, WEIGHTS).coefficients()
    assert (abs(table["estimate"] - truth) < 3.5 * table["std_error"]).all(), table
    assert table["std_error"].max() < 0.05


def mixture(random, zero, one, mu, phi):
    draw = random.random(COUNT)
    return np.where(
        draw < zero,
        0,
        np.where(draw < zero + one, 1, random.beta(mu * phi, (1 - mu) * phi).clip(1e-12, 1 - 1e-12)),
    )


@pytest.mark.parametrize("link", LINKS)
def test_fractional(random, link):
    gives_back(
        regressors.FractionalRegressor(link),
        random.binomial(5, LINKS[link](line(-0.2, 0.5))) / 5,
        [-0.2, 0.5],
    )


def test_tobit(random):
    y = np.clip(line(0.4, 0.3) + random.normal(0, 0.5, COUNT), 0, 1)
    gives_back(model := regressors.TobitRegressor(), y, [0.4, 0.3, np.log(0.5)])
    close(
        model.predict([[1.0]]),
        stats.norm(model.intercept_ + model.coef_[0], model.scale_).expect(
            lambda v: np.clip(v, 0, 1), lb=0, ub=9, points=[1]
        ),
        1e-6,
    )


def test_inflated_beta_and_its_distribution(random):
    edge, full = special.expit(line(-0.3, 0.4)), special.expit(line(0.2, -0.6))
    y = mixture(
        random, edge * (1 - full), edge * full, special.expit(line(0.1, 0.3)), np.exp(-line(-1.5, 0.2))
    )
    gives_back(model := regressors.InflatedBetaRegressor(), y, [-0.3, 0.4, 0.2, -0.6, 0.1, 0.3, -1.5, 0.2])
    table = model.predict_distribution(X, [0.05, 0.5])
    found = [
        table["p_zero"].mean(),
        table["p_one"].mean(),
        table["variance"].mean(),
        (y <= table["q0.5"]).mean(),
    ]
    assert found == pytest.approx(
        [(y == 0).mean(), (y == 1).mean(), ((y - table["mean"]) ** 2).mean(), 0.5], abs=0.01
    )


@pytest.mark.parametrize("link", ["logit", "loglog", "cloglog"])
def test_beinf(random, link):
    nu, tau = np.exp(line(-0.5, -0.4)), np.exp(line(-1, 0.5))
    y = mixture(
        random,
        nu / (1 + nu + tau),
        tau / (1 + nu + tau),
        LINKS[link](line(0.1, 0.2)),
        special.expit(line(-0.6, 0.1)) ** -2 - 1,
    )
    gives_back(regressors.BeinfRegressor(link), y, [0.1, 0.2, -0.6, 0.1, -0.5, -0.4, -1, 0.5])


@pytest.mark.parametrize("link", ["logit", "loglog", "cloglog"])
def test_ordinal(random, link):
    cuts = np.array([-1.2, -0.6, 0, 0.5, 1.1])
    grade = (random.random((COUNT, 1)) > LINKS[link](cuts + 0.5 * X)).sum(axis=1)
    gives_back(
        model := regressors.OrdinalRegressor(link),
        1 - np.array([0, 0.1, 0.3, 0.5, 0.7, 0.9])[grade],
        [*cuts, 0.5],
    )
    assert model.predict_grades(X).mean().tolist() == pytest.approx(np.bincount(grade) / COUNT, abs=0.01)


@pytest.mark.parametrize("name", sorted(set(regressors.__all__) - {"TreeRegressor", "StepwiseRegressor"}))
def test_a_whole_weight_is_a_repeated_row(random, name):
    y, times = (
        np.clip(line(0.4, 0.2) + random.normal(0, 0.4, COUNT), 0, 1)[:300],
        random.integers(4, size=300),
    )
    weighted, repeated = (
        getattr(regressors, name)().fit(*data)
        for data in ((X[:300], y, times), (X[:300].repeat(times, axis=0), y.repeat(times)))
    )
    close(weighted.predict(X[:9]), repeated.predict(X[:9]), 1e-7)
