"""The regressors against statsmodels, on 145,000 simulated rows and 12 terms, both with standard errors."""

from functools import partial

import numpy as np
import statsmodels.api as sm
from common import announce, in_turn, versus
from scipy.special import expit
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel

from survlgd import regressors

random = np.random.default_rng(0)
X = random.normal(size=(145_000, 12))
mean, constant = expit(X @ np.linspace(-0.3, 0.3, 12)), sm.add_constant(X)
inside = random.beta(3 * mean, 3 * (1 - mean)).clip(1e-9, 1 - 1e-9)
rates = np.clip(1.5 * inside - 0.25, 0, 1)
grades = np.digitize(1 - rates, [0.1, 0.3, 0.5, 0.7, 0.9])


def fractional():
    fit = sm.GLM(rates, constant, family=sm.families.Binomial()).fit(cov_type="HC0")
    return fit.params, fit.bse


def beta():
    fit = BetaModel(inside, constant, exog_precision=constant).fit(disp=False)
    return fit.params * np.repeat([1, -1], 13), fit.bse


def ordinal():
    fit = OrderedModel(grades, X, distr="logit").fit(method="bfgs", maxiter=500, disp=False)
    return np.append(fit.model.transform_threshold_params(fit.params)[1:-1], -fit.params[:12]), fit.bse


announce()
for name, regressor, y, peer in (
    ("fractional logit", regressors.FractionalRegressor(), rates, fractional),
    ("beta part", regressors.InflatedBetaRegressor(), inside, beta),
    ("ordinal logit", regressors.OrdinalRegressor(), rates, ordinal),
):
    np.testing.assert_allclose(regressor.fit(X, y).coefficients()["estimate"], peer()[0], atol=3e-4)
    ours, theirs = in_turn(partial(regressor.fit, X, y), peer, times=3 if peer is ordinal else 9)
    print(f"{name}: ours {ours:.3f} s")
    versus("statsmodels", theirs, ours)
