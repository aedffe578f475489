"""Every analytic score and information against central differences."""

from functools import partial

import numpy as np
import pytest
from scipy import sparse, special

import survlgd
from survlgd.numerics import likelihoods
from survlgd.numerics.likelihoods import LINKS, efron_sums, log_gamma_and_derivatives
from survlgd.numerics.partial_likelihood import CoxProblem
from survlgd.numerics.regression import IndexProblem, OrdinalProblem, Rows
from survlgd.numerics.risk_sets import CoxRows, Records, one_per_row

RANDOM = np.random.default_rng(0)
X, WEIGHTS, INSIDE = RANDOM.normal(size=(80, 2)), RANDOM.lognormal(size=80), RANDOM.uniform(0.02, 0.98, 80)
RATES, COLUMNS = np.clip(1.6 * INSIDE - 0.3, 0, 1), np.arange(2)
CASES = {
    "least squares": (likelihoods.least_squares, RATES, 1),
    "trinomial": (likelihoods.trinomial, RATES, 2),
    "tobit": (likelihoods.tobit, RATES, 2),
    "pseudo-cox": (likelihoods.pseudo_survival, np.column_stack([RATES, INSIDE[::-1]]), 1),
    "offset logit": (likelihoods.offset_logit, np.column_stack([RATES, X[::-1, 0]]), 1),
    **{f"bernoulli {name}": (likelihoods.bernoulli(link), RATES, 1) for name, link in LINKS.items()},
    **{
        f"beta {name} {form}": (likelihoods.beta(link, form), INSIDE, 2)
        for name, link in LINKS.items()
        for form in ("dispersion", "sigma")
    },
    **{
        name: (likelihoods.accelerated(name), RANDOM.dirichlet(np.ones(8), 80), 2)
        for name in ("weibull", "loglogistic")
    },
}


def check(evaluate, theta):
    _, score, information = evaluate(theta)
    for at, step in enumerate(1e-5 * np.eye(len(theta))):
        up, down = evaluate(theta + step), evaluate(theta - step)
        np.testing.assert_allclose((up[0] - down[0]) / 2e-5, score[at], rtol=1e-6, atol=1e-9)
        np.testing.assert_allclose((down[1] - up[1]) / 2e-5, information[at], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("case", CASES)
def test_regressions(case):
    likelihood, y, indices = CASES[case]
    problem = IndexProblem(Rows(X, y, WEIGHTS).blocks(), dict.fromkeys("ab"[:indices], COLUMNS))
    check(partial(problem.evaluate, likelihood, ridge=0.1), np.linspace(-0.3, 0.4, 3 * indices))


@pytest.mark.parametrize("link", ["logit", "cloglog", "loglog"])
def test_ordinal(link):
    problem = OrdinalProblem(Rows(X, (4 * INSIDE).astype(int), WEIGHTS).blocks(), COLUMNS, 4)
    check(partial(problem.evaluate, likelihoods.ordinal(LINKS[link], 4)), np.array([-1, 0, 0.8, 0.3, -0.2]))


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox(ties):
    events = sparse.csr_array(
        np.outer(WEIGHTS, [0.1, 0.2, 0.1, 0.3]) * (np.random.default_rng(1).random((80, 4)) < 0.4)
    )
    records = Records(events, one_per_row(np.full(80, 3), WEIGHTS - events.sum(axis=1), 4))
    check(CoxProblem(CoxRows(X, WEIGHTS, records).blocks(), ties).evaluate, np.array([0.3, -0.5]))


@pytest.mark.parametrize("name", ["cox", "fractional-logit", "inflated-beta"])
def test_a_start_from_a_sample_ends_where_a_cold_start_does(name, monkeypatch):
    source = survlgd.simulate(40_000, seed=1, vintages=120)
    rare = np.where(np.arange(40_000) < 25, "only at the top", "usual")  # so the sample lacks the level
    book = survlgd.Portfolio.from_frames(source.accounts.assign(rare=rare), source.payments, horizon=24)
    monkeypatch.setattr("survlgd.numerics.blocks._BLOCK_CELLS", 10_000)
    warm = survlgd.make_model(name).fit(book)
    monkeypatch.setattr("survlgd.numerics.blocks.LocalBlocks.sample", lambda _: None)
    cold = survlgd.make_model(name).fit(book)
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(warm.coefficients()[columns], cold.coefficients()[columns], rtol=1e-8)


@pytest.mark.parametrize("count", [2, 7, 150, 20_000])
@pytest.mark.parametrize("share", [1e-9, 0.01, 0.6, 1.0])
def test_efron_sums_in_closed_form(count, share):
    lost = share * np.arange(count) / count
    plain = [np.log1p(-lost).sum(), (1 / (1 - lost)).sum(), (1 / (1 - lost) ** 2).sum()]
    np.testing.assert_allclose(
        np.ravel(efron_sums(np.array([count], float), np.array([share]))), plain, rtol=1e-10, atol=1e-10
    )


def test_log_gamma_and_its_derivatives():
    z = np.geomspace(1e-4, 1e6, 50)
    log_gamma, digamma, trigamma = log_gamma_and_derivatives(z)
    np.testing.assert_allclose(log_gamma, special.gammaln(z), rtol=1e-11)
    np.testing.assert_allclose(digamma, special.psi(z), rtol=1e-11)
    np.testing.assert_allclose(trigamma, special.polygamma(1, z), rtol=1e-11)
