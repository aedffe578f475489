"""Actual over expected cash by vintage and age, explained by a vintage factor and a calendar factor.

This is an age-period-cohort model on a quasi-Poisson likelihood, in which each factor is an AR(1) series
around 0. Beside that lasting factor, a calendar month has a season and a passing shock. Each age has a free
level, and each vintage a noise of known size, since the same accounts pay month after month. The variances
are chosen from a grid by marginal likelihood.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, sparse, special

from survlgd.numerics.blocks import Array, ratio

# The grids and their prior are judgements: a drift of 2% to 60%, with a half-life of 3 to 23 months.
_SIGMAS = (0.02, 0.04, 0.07, 0.11, 0.17, 0.26, 0.4, 0.6)
_PHIS = (0.8, 0.92, 0.97)
_SHOCK_SIGMAS = (0.0, 0.05, 0.1, 0.2, 0.4)
_SEASON_SIGMAS = (0.0, 0.05, 0.1, 0.2, 0.4)
_PRIOR_OF_NO_FACTOR = 0.5
_MIN_POSTERIOR_ODDS = 5  # before a factor, a season or shocks count
# Hampel's filter. A month is an outlier, and is left out of the fit, if it is so many standard deviations
# from the median of its neighbours. A change that lasts for over half of them becomes that median.
_OUTLIER_Z = 3.0
_OUTLIER_RATIO = 1.15  # and this far from it, since on a large book any trend is significant
_NEIGHBOURS = 9
_PEAK_SEASON = 1.5  # times the mean month, as a yearly sale or tax refund is
_MIN_OFF_PEAK = 0.02  # the share of the cash that must be left without those; else it is dated by period
_MIN_YEARS = 3  # before a month that is high in most of them is a season, and no outlier
_MAD_TO_SIGMA = 1.4826
_AGE_PRECISION = 0.1  # of the prior on an age's log level, which leaves it nearly free
_MIN_NOISE = 1e-8  # keeps the precision of a vintage's noise finite
_MAX_START_RATIO = 20  # of actual to expected, either way, so that an empty age starts from a finite log
_MAX_LOG_RATIO = 4  # the same guard, for the later passes
_PASSES = 3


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
_LOG_PRIOR = np.log([_PRIOR_OF_NO_FACTOR] + [(1 - _PRIOR_OF_NO_FACTOR) / len(_GRID)] * len(_GRID))


@dataclass(frozen=True)
class Factors:
    """Logs, by month from the first vintage's. The first row is the estimate, and the others are draws."""

    vintage: Array
    calendar: Array  # the lasting part
    season: Array  # of the first twelve months, with a mean of 1, and no log
    passing: Array  # of the estimate: each past month's shock and season
    shock_variance: float  # of a month's cash, relative to what the factors give
    detected: bool  # whether the estimate is anything but 0
    latest_outliers: Array  # the sizes of the last months, as far back as all are outliers on one side


def fit_factors(
    actual: Array,
    expected: Array,
    dispersion: Array,
    noise: Array,
    months: int,
    draws: int,
    random: np.random.Generator,
) -> Factors:
    """Row v and column t of the tables fall in month v + t + 1. The factors are continued to `months`.

    A yearly peak seldom lifts all ages alike: a sale passes over the youngest accounts, whose vintages would
    then look poor. So the lasting factors are fitted again without such months.
    """
    factors = _fit(actual, expected, dispersion, noise, months, draws, random)
    month = np.arange(len(actual))[:, None] + np.arange(1, actual.shape[1] + 1)
    off_peak = factors.season[month % 12] < _PEAK_SEASON
    if off_peak.all() or actual[off_peak].sum() < _MIN_OFF_PEAK * actual.sum():
        return factors
    lasting = _fit(actual * off_peak, expected * off_peak, dispersion, noise, months, draws, random)
    return replace(factors, vintage=lasting.vintage, calendar=lasting.calendar, detected=lasting.detected)


def _fit(
    actual: Array,
    expected: Array,
    dispersion: Array,
    noise: Array,
    months: int,
    draws: int,
    random: np.random.Generator,
) -> Factors:
    count = len(actual)
    month = np.minimum(np.arange(count)[:, None] + np.arange(1, actual.shape[1] + 1), count - 1)
    by_level = expected * ratio(actual.sum(axis=0), expected.sum(axis=0))
    came, due, spread = (
        np.bincount(month.ravel(), each.ravel(), count) for each in (actual, by_level, by_level * dispersion)
    )
    outliers = _outliers(came, due, ratio(spread, due))
    usual = np.isnan(outliers)
    model = _WorkingModel(actual * usual[month], expected * usual[month], dispersion, noise)
    months_of_year = np.eye(12) - 1 / 12  # so that the seasons add up to 0
    seasons = months_of_year[np.arange(count) % 12]
    shocks = [sigma * np.eye(count) for sigma in _SHOCK_SIGMAS]
    vintage = _NO_FACTOR
    season_sigma = 0.0
    for _ in range(_PASSES):
        on_months = model.side(1, vintage.cholesky(count))
        seasonal = on_months.given(season_sigma * seasons)
        joint = np.array([seasonal.given(shock).log_posterior() for shock in shocks])
        joint[0] += np.log(_MIN_POSTERIOR_ODDS)
        of_calendar = np.logaddexp.reduce(joint, axis=0)
        calendar = _selected(of_calendar)
        shock = shocks[joint[:, 0 if calendar is _NO_FACTOR else 1 + _GRID.index(calendar)].argmax()]
        unseasonal = on_months.given(np.hstack([calendar.cholesky(count), shock]))
        of_season = np.array([unseasonal.given(sigma * seasons).log_evidence for sigma in _SEASON_SIGMAS])
        of_season[0] += np.log(_MIN_POSTERIOR_ODDS)
        season_sigma = _SEASON_SIGMAS[of_season.argmax()]
        passing = np.hstack([shock, season_sigma * seasons])
        of_vintage = model.side(0, np.hstack([calendar.cholesky(count), passing])).log_posterior()
        vintage = _selected(of_vintage)
        model.update(vintage, calendar, passing)

    vintage = _with_mean_phi(vintage, of_vintage)
    calendar = _with_mean_phi(calendar, of_calendar)

    def normal(width: int) -> Array:
        """The first row is 0, for the estimate."""
        return np.vstack([np.zeros(width), random.normal(size=(draws, width))])

    drawn = model.posterior(vintage, calendar, passing, normal(3 * count + 12))
    of_vintages, lasting, past_shocks, by_season = np.hsplit(drawn, [count, 2 * count, 3 * count])
    ahead = months - count
    by_vintage = vintage.continued(of_vintages @ vintage.cholesky(count).T, normal(ahead))
    by_month = calendar.continued(lasting @ calendar.cholesky(count).T, normal(ahead))
    # The lognormal mean of a factor that is still to come, and not its median.
    by_month[0, count:] += calendar.sigma**2 * (1 - calendar.phi ** (2 * np.arange(1, ahead + 1))) / 2
    season = np.exp(months_of_year @ by_season[0] * season_sigma)
    sizes = np.where(usual, np.exp(past_shocks @ shock), outliers)
    shock_variance = float((due @ (sizes[1:] ** 2).T * due.sum() / (due @ sizes[1:].T) ** 2).mean() - 1)
    passed = np.log(np.maximum(sizes[0], 1 / _MAX_START_RATIO) * season[np.arange(count) % 12])
    detected = vintage.sigma > 0 or calendar.sigma > 0
    sides = np.sign(outliers[::-1] - 1)
    latest = outliers[::-1][np.logical_and.accumulate(sides == sides[0])]
    return Factors(by_vintage, by_month, season / season.mean(), passed, shock_variance, detected, latest)


def _outliers(came: Array, due: Array, dispersion: Array) -> Array:
    """By calendar month: an outlier's cash over what is usual then, and NaN for any other month.

    It judges by the root of the cash, whose variance is a quarter of the dispersion at any level.
    """
    seen = np.flatnonzero(due > 0)
    sizes = np.full(len(due), np.nan)
    if len(seen) < _NEIGHBOURS:
        return sizes
    level = came[seen] / due[seen]
    usual = np.pad(np.median(sliding_window_view(level, _NEIGHBOURS), axis=1), _NEIGHBOURS // 2, "edge")
    of_neighbours = ratio(level, usual)
    for month in range(12):
        years = (seen % 12 == month) & (usual > 0)
        if years.sum() >= _MIN_YEARS:
            usual[years] *= np.median(of_neighbours[years])
    z = 2 * np.abs(np.sqrt(level) - np.sqrt(usual)) * np.sqrt(due[seen] / dispersion[seen])
    size = ratio(level, usual)
    significant = z > _OUTLIER_Z * max(_MAD_TO_SIGMA * np.median(z), 1)
    large = (size < 1 / _OUTLIER_RATIO) | (size > _OUTLIER_RATIO)
    sizes[seen] = np.where(significant & large & (usual > 0), size, np.nan)
    return sizes


def _selected(log_posterior: Array) -> AR1:
    """The likeliest process, if the odds on there being any are clear."""
    clear = np.logaddexp.reduce(log_posterior[1:]) > log_posterior[0] + np.log(_MIN_POSTERIOR_ODDS)
    return _GRID[int(log_posterior[1:].argmax())] if clear else _NO_FACTOR


def _with_mean_phi(process: AR1, log_posterior: Array) -> AR1:
    """A few years of data say little of phi, and the likeliest one would carry a swing too far."""
    return AR1(process.sigma, float(special.softmax(log_posterior[1:]) @ [each.phi for each in _GRID]))


@dataclass(frozen=True)
class _Evidence:
    """The Gaussian likelihood of one series x: log_evidence + score x - x' information x / 2."""

    information: Array
    score: Array
    log_evidence: float = 0.0

    def given(self, root: Array) -> "_Evidence":
        """With a further term root @ z integrated out, z being standard normal."""
        cross = self.information @ root
        factor = linalg.cho_factor(root.T @ cross + np.eye(root.shape[1]))
        mean = linalg.cho_solve(factor, root.T @ self.score)
        return _Evidence(
            self.information - cross @ linalg.cho_solve(factor, cross.T),
            self.score - cross @ mean,
            self.log_evidence + self.score @ root @ mean / 2 - np.log(np.diag(factor[0])).sum(),
        )

    def log_posterior(self) -> Array:
        """Of there being no factor, and of each process in the grid."""
        spectra = {}
        for phi in _PHIS:
            root = AR1(1.0, phi).cholesky(len(self.score))
            values, vectors = np.linalg.eigh(root.T @ self.information @ root)
            spectra[phi] = np.maximum(values, 0), (vectors.T @ (root.T @ self.score)) ** 2
        gains = [0.0]
        for process in _GRID:
            values, squares = (process.sigma**2 * part for part in spectra[process.phi])
            gains.append(float((squares / (1 + values) - np.log1p(values)).sum() / 2))
        return np.asarray(self.log_evidence + np.array(gains) + _LOG_PRIOR)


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

    def side(self, side: int, other_root: Array) -> _Evidence:
        """That on the vintages (0) or on the months (1), with the other's factor integrated out."""
        own = slice(side * self.count, (side + 1) * self.count)
        root = np.roll(np.vstack([other_root, np.zeros_like(other_root)]), (1 - side) * self.count, axis=0)
        both = _Evidence(self.information, self.score).given(root)
        return _Evidence(both.information[own, own], both.score[own])

    def _root(self, vintage: AR1, calendar: AR1, passing: Array) -> Array:
        by_month = np.hstack([calendar.cholesky(self.count), passing])
        return np.asarray(linalg.block_diag(vintage.cholesky(self.count), by_month))

    def posterior(self, vintage: AR1, calendar: AR1, passing: Array, shocks: Array | float = 0.0) -> Array:
        """The standard normals behind all terms: their posterior mean, or a draw for each row of `shocks`."""
        root = self._root(vintage, calendar, passing)
        factor = np.linalg.cholesky(root.T @ self.information @ root + np.eye(root.shape[1]))
        whitened = linalg.solve_triangular(factor, root.T @ self.score, lower=True)
        return np.asarray(linalg.solve_triangular(factor.T, (whitened + shocks).T).T)

    def update(self, vintage: AR1, calendar: AR1, passing: Array) -> None:
        factors = self._root(vintage, calendar, passing) @ self.posterior(vintage, calendar, passing)
        index = self.design @ np.append(factors, self.nuisance_at_zero - self.nuisance_slopes @ factors)
        self._linearise(np.clip(index, -_MAX_LOG_RATIO, _MAX_LOG_RATIO))
