"""Actual over expected cash by vintage and age, explained by a vintage factor and a calendar factor.

This is an age-period-cohort model on a quasi-Poisson likelihood, in which each factor is an AR(1) series
around 0. Each age has a free level, and each vintage a noise of known size, since the same accounts pay month
after month. Both are integrated out. The AR(1) parameters are chosen from a grid by marginal likelihood.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import linalg, sparse

from survlgd.numerics.blocks import Array, ratio

# The grid and its prior are judgements: from a drift of 2% to one of 60%, with half-lives of 1 to 23 months.
_SIGMAS = (0.02, 0.04, 0.07, 0.11, 0.17, 0.26, 0.4, 0.6)
_PHIS = (0.5, 0.8, 0.92, 0.97)
_PRIOR_OF_NO_FACTOR = 0.5
_MIN_POSTERIOR_ODDS = 5  # before a factor moves the estimate. The band takes every choice by its chance
_AGE_PRECISION = 0.1  # of the prior on an age's log level, which leaves it nearly free
_MIN_NOISE = 1e-8  # keeps the precision of a vintage's noise finite
_MAX_START_RATIO = 20  # of actual to expected, either way, so that an empty age starts from a finite log
_MAX_LOG_RATIO = 4  # the same guard, for the later passes
_PASSES = 3
_HYPER_DRAWS = 10
_VINTAGE, _CALENDAR = 0, 1


@dataclass(frozen=True)
class AR1:
    """x[t] = phi x[t - 1] + a shock, with a stationary standard deviation of sigma."""

    sigma: float
    phi: float

    def cholesky(self, count: int) -> Array:
        """Of the covariance: the matrix that turns independent shocks into the series."""
        lag = np.subtract.outer(np.arange(count), np.arange(count))
        root = np.tril(self.phi ** np.abs(lag)) * self.sigma
        root[:, 1:] *= np.sqrt(1 - self.phi**2)
        return np.asarray(root)

    def continued(self, series: Array, shocks: Array) -> Array:
        """`series` and `shocks` are draws x months; the result has the months of both."""
        steps = shocks.shape[1]
        mean = series[:, -1:] * self.phi ** np.arange(1, steps + 1)
        return np.hstack([series, mean + shocks @ self.cholesky(steps + 1)[1:, 1:].T])


_NO_FACTOR = AR1(0.0, _PHIS[0])
_GRID = [AR1(sigma, phi) for sigma, phi in product(_SIGMAS, _PHIS)]
_CHOICES = [_NO_FACTOR, *_GRID]
_LOG_PRIOR = np.log([_PRIOR_OF_NO_FACTOR] + [(1 - _PRIOR_OF_NO_FACTOR) / len(_GRID)] * len(_GRID))


@dataclass(frozen=True)
class Factors:
    """Logs, by month from the first vintage's. The first row is the estimate, and the others are draws."""

    vintage: Array
    calendar: Array
    detected: bool  # whether the estimate is anything but 0


def fit_factors(
    actual: Array,
    expected: Array,
    dispersion: Array,
    noise: Array,
    months: int,
    draws: int,
    random: np.random.Generator,
) -> Factors:
    """Row v and column t of the tables fall in month v + t + 1. The factors are continued to `months`."""
    model = _WorkingModel(actual, expected, dispersion, noise)
    vintage = _NO_FACTOR
    for _ in range(_PASSES):
        of_calendar = model.log_posterior(_CALENDAR, vintage)
        calendar = _selected(of_calendar)
        of_vintage = model.log_posterior(_VINTAGE, calendar)
        vintage = _selected(of_vintage)
        model.update(vintage, calendar)
    estimate = [_with_mean_phi(vintage, of_vintage), _with_mean_phi(calendar, of_calendar)]
    rows = [model.series(estimate, 1, months, None)]
    for _ in range(_HYPER_DRAWS):  # the AR(1) parameters are estimates too
        drawn = [
            _CHOICES[random.choice(len(_CHOICES), p=_chances(logs))] for logs in (of_vintage, of_calendar)
        ]
        rows.append(model.series(drawn, draws // _HYPER_DRAWS, months, random))
    by_vintage, by_month = (np.vstack(side) for side in zip(*rows, strict=True))
    return Factors(by_vintage, by_month, vintage.sigma > 0 or calendar.sigma > 0)


def _chances(log_posterior: Array) -> Array:
    odds = np.exp(log_posterior - log_posterior.max())
    return np.asarray(odds / odds.sum())


def _selected(log_posterior: Array) -> AR1:
    """The likeliest process, if the odds on there being any are clear."""
    clear = np.logaddexp.reduce(log_posterior[1:]) > log_posterior[0] + np.log(_MIN_POSTERIOR_ODDS)
    return _GRID[int(log_posterior[1:].argmax())] if clear else _NO_FACTOR


def _with_mean_phi(process: AR1, log_posterior: Array) -> AR1:
    """A few years of data say little of phi, and the likeliest one would carry a swing too far."""
    return AR1(process.sigma, float(_chances(log_posterior[1:]) @ [each.phi for each in _GRID]))


class _WorkingModel:
    """The Gaussian approximation of iteratively reweighted least squares, profiled to the two factors."""

    def __init__(self, actual: Array, expected: Array, dispersion: Array, noise: Array) -> None:
        vintage, age = np.nonzero(expected > 0)
        count = self.count = len(actual)
        self.actual = actual[vintage, age]
        self.expected = expected[vintage, age]
        self.dispersion = dispersion[age]
        # The two factors, then the nuisance terms: each vintage's noise and each age's level.
        places = np.column_stack([vintage, count + vintage + age + 1, 2 * count + vintage, 3 * count + age])
        self.design = sparse.csr_array(
            (np.ones(places.size), places.ravel(), np.arange(0, places.size + 1, 4)),
            (len(age), 3 * count + actual.shape[1]),
        )
        self.prior = np.append(1 / np.maximum(noise, _MIN_NOISE), np.full(actual.shape[1], _AGE_PRECISION))
        level = ratio(actual.sum(axis=0), expected.sum(axis=0))
        self._linearise(np.log(np.clip(level, 1 / _MAX_START_RATIO, _MAX_START_RATIO))[age])

    def _linearise(self, index: Array) -> None:
        mean = self.expected * np.exp(index)
        weight = mean / self.dispersion
        information = (self.design.T @ (self.design * weight[:, None])).toarray()
        score = self.design.T @ (weight * index + (self.actual - mean) / self.dispersion)
        cut = 2 * self.count
        nuisance = linalg.cho_factor(information[cut:, cut:] + np.diag(self.prior))
        self.nuisance_slopes = linalg.cho_solve(nuisance, information[cut:, :cut])
        self.nuisance_at_zero = linalg.cho_solve(nuisance, score[cut:])
        self.information = information[:cut, :cut] - information[:cut, cut:] @ self.nuisance_slopes
        self.score = score[:cut] - information[:cut, cut:] @ self.nuisance_at_zero

    def _posterior(self, vintage: AR1, calendar: AR1, shocks: Array | float = 0.0) -> Array:
        """Both factors end to end: their posterior mean, or a draw for each row of `shocks`."""
        root = linalg.block_diag(vintage.cholesky(self.count), calendar.cholesky(self.count))
        factor = np.linalg.cholesky(root.T @ self.information @ root + np.eye(len(root)))
        whitened = linalg.solve_triangular(factor, root.T @ self.score, lower=True)
        return np.asarray((root @ linalg.solve_triangular(factor.T, (whitened + shocks).T)).T)

    def log_posterior(self, side: int, other_process: AR1) -> Array:
        """Of each choice of process for one factor, given the other factor's."""
        own, other = (slice(at * self.count, (at + 1) * self.count) for at in (side, 1 - side))
        # With the other factor integrated out, each choice needs a matrix of half the size.
        root = other_process.cholesky(self.count)
        cross = self.information[own, other] @ root
        precision = root.T @ self.information[other, other] @ root + np.eye(self.count)
        information = self.information[own, own] - cross @ np.linalg.solve(precision, cross.T)
        score = self.score[own] - cross @ np.linalg.solve(precision, root.T @ self.score[other])
        spectra = {}
        for phi in _PHIS:
            root = AR1(1.0, phi).cholesky(self.count)
            values, vectors = np.linalg.eigh(root.T @ information @ root)
            spectra[phi] = np.maximum(values, 0), (vectors.T @ (root.T @ score)) ** 2
        log_evidence = [0.0]
        for process in _GRID:
            values, squares = (process.sigma**2 * part for part in spectra[process.phi])
            log_evidence.append(float((squares / (1 + values) - np.log1p(values)).sum() / 2))
        return np.asarray(log_evidence + _LOG_PRIOR)

    def update(self, vintage: AR1, calendar: AR1) -> None:
        factors = self._posterior(vintage, calendar)
        index = self.design @ np.append(factors, self.nuisance_at_zero - self.nuisance_slopes @ factors)
        self._linearise(np.clip(index, -_MAX_LOG_RATIO, _MAX_LOG_RATIO))

    def series(
        self, processes: list[AR1], draws: int, months: int, random: np.random.Generator | None
    ) -> list[Array]:
        """Without `random`, the estimate."""

        def shocks(count: int) -> Array:
            return np.zeros((draws, count)) if random is None else random.normal(size=(draws, count))

        vintage, calendar = processes
        by_vintage, by_month = np.hsplit(self._posterior(vintage, calendar, shocks(2 * self.count)), 2)
        ahead = months - self.count
        by_vintage = vintage.continued(by_vintage, shocks(ahead))
        by_month = calendar.continued(by_month, shocks(ahead))
        if random is None:  # the lognormal mean of a factor that is still to come, and not its median
            variance = calendar.sigma**2 * (1 - calendar.phi ** (2 * np.arange(1, ahead + 1)))
            by_month[:, self.count :] += variance / 2
        return [by_vintage, by_month]
