"""The regressors whose prediction rests on one linear index."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy import special

from survlgd.errors import FitError, check_choice
from survlgd.numerics import likelihoods
from survlgd.numerics.blocks import RATE_TOLERANCE, TINY, Array, Blocks
from survlgd.numerics.estimates import MAX_TERMS, Estimates
from survlgd.numerics.likelihoods import LINKS, LOG_ROOT_TWO_PI, LinkName
from survlgd.numerics.measures import choose_threshold, reaches
from survlgd.numerics.newton import CLOSE_GAIN, ROUGH_GAIN, warm_start
from survlgd.numerics.regression import CRITERIA, Criterion, IndexProblem, Rows, fit_fractional, select_terms
from survlgd.options import public
from survlgd.regressors.estimator import NO_COLUMNS, SingleIndex, all_columns, check_positions
from survlgd.wording import of_designs


class LinearRegressor(SingleIndex):
    """Weighted least squares, with predictions clipped to 0..1."""

    _has_likelihood = True

    def _fit(self, rows: Rows) -> Estimates:
        problem = IndexProblem(rows.blocks(), {"main": self._columns(rows)})
        estimates = problem.fit(likelihoods.least_squares, rows.mean(rows.y))
        fitted = estimates.index("main", rows.X)
        self.scale_ = float(np.sqrt(max(rows.mean((rows.y - fitted) ** 2), TINY)))
        if clipped := int(((fitted < -RATE_TOLERANCE) | (fitted > 1 + RATE_TOLERANCE)).sum()):
            self.notes_.append(of_designs.fitted_rates_clipped(clipped, len(fitted)))
        return estimates

    def _columns(self, rows: Rows) -> Array:
        return all_columns(rows)

    def _predict(self, X: Array) -> Array:
        return np.clip(self.estimates_.index("main", X), 0, 1)

    def _log_likelihood(self) -> tuple[float, int]:
        return -LOG_ROOT_TWO_PI - 0.5 - float(np.log(self.scale_)), len(self.estimates_.values) + 1

    def _probability_interval(self, X: Array, y: Array) -> tuple[Array, Array]:
        below = special.ndtr((y - self.estimates_.index("main", X)) / self.scale_)
        return below, below


class MeanRegressor(LinearRegressor):
    """The weighted mean: the benchmark."""

    def _columns(self, rows: Rows) -> Array:
        return NO_COLUMNS

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True
        return tags


@public
class StepwiseRegressor(LinearRegressor):
    """Least squares on the terms that stepwise selection keeps.

    Args:
        criterion: "bic" or "aic".
        terms: lists of column positions that enter and leave together. By default each column is a term.
    """

    def __init__(self, criterion: Criterion = "bic", terms: Sequence[Sequence[int]] | None = None) -> None:
        self.criterion = criterion
        self.terms = terms

    def _columns(self, rows: Rows) -> Array:
        check_choice("criterion", self.criterion, CRITERIA)
        columns = select_terms(rows, _check_terms(self.terms, rows.X.shape[1]), self.criterion)
        if left_out := [self.names_[column] for column in np.setdiff1d(all_columns(rows), columns)]:
            self.notes_.append(of_designs.stepwise_left_out(left_out, self.criterion))
        return columns


class TobitRegressor(SingleIndex):
    """A normal regression censored at 0 and 1. It predicts the censored mean."""

    _has_likelihood = True

    @property
    def scale_(self) -> float:
        """The standard deviation of the normal error."""
        return float(np.exp(self.estimates_.intercepts("log_scale")[0]))

    def _fit(self, rows: Rows) -> Estimates:
        if not ((rows.y > 0) & (rows.y < 1)).any():
            raise FitError(
                "No recovery rate lies inside 0 to 1, so the Tobit's scale is infinite. Use logit."
            )
        if np.ptp(rows.y) == 0:
            raise FitError("Every recovery rate is the same, so the Tobit's scale is 0. Use the mean model.")
        problem = IndexProblem(rows.blocks(), {"main": all_columns(rows), "log_scale": NO_COLUMNS})
        mean = rows.mean(rows.y)
        return problem.fit(likelihoods.tobit, mean, np.log(rows.mean((rows.y - mean) ** 2)) / 2)

    def _predict(self, X: Array) -> Array:
        def expected_excess(z: Array) -> Array:
            return np.asarray(z * special.ndtr(z) + np.exp(-z * z / 2 - LOG_ROOT_TWO_PI))

        centre = self.estimates_.index("main", X)
        scale = self.scale_
        mean = scale * (expected_excess(centre / scale) - expected_excess((centre - 1) / scale))
        return np.asarray(np.clip(mean, 0, 1))

    def _probability_interval(self, X: Array, y: Array) -> tuple[Array, Array]:
        below = special.ndtr((y - self.estimates_.index("main", X)) / self.scale_)
        return np.where(y == 0, 0.0, below), np.where(y == 1, 1.0, below)


@public
class FractionalRegressor(SingleIndex):
    """Papke and Wooldridge's fractional response: E[y] = G(a + x'b).

    Args:
        link: the G: "logit", "probit", "loglog" or "cloglog".

    Examples:
        >>> regressor = survlgd.regressors.FractionalRegressor().fit([[0], [0], [1], [1]], [0, 0.4, 0.6, 1])
        >>> regressor.predict([[0], [1]]).round(6).tolist()
        [0.2, 0.8]
    """

    def __init__(self, link: LinkName = "logit") -> None:
        self.link = link

    def _fit(self, rows: Rows) -> Estimates:
        return self._fit_blocks(rows.blocks())

    def _fit_blocks(self, blocks: Blocks[Rows]) -> Estimates:
        check_choice("link", self.link, LINKS)
        return fit_fractional(blocks, np.arange(self.n_features_in_), LINKS[self.link])

    def _predict(self, X: Array) -> Array:
        return LINKS[self.link].mean(self.estimates_.index("main", X))


@public
class LogitRegressor(SingleIndex):
    """A logit on rate >= threshold, turned back into a rate by the means of the two sides.

    Args:
        threshold: by default the best by R² among 0.05, 0.10, ... 1.
        products: add the product of each pair of columns.
        terms: lists of column positions; two columns of one term are not multiplied.
    """

    _has_likelihood = True

    def __init__(
        self,
        threshold: float | None = None,
        products: bool = False,
        terms: Sequence[Sequence[int]] | None = None,
    ) -> None:
        self.threshold = threshold
        self.products = products
        self.terms = terms

    @property
    def threshold_(self) -> float:
        """The threshold that was given or chosen."""
        return self.split_.threshold

    @property
    def coef_(self) -> Array:
        """The slopes, one for each column of X and then one for each product."""
        return self.estimates_.slopes("main", len(self.names_))

    def _fit(self, rows: Rows) -> Estimates:
        self.pairs_ = self._pairs(rows)
        self.names_ += [f"{self.names_[one]}:{self.names_[other]}" for one, other in self.pairs_]
        rows = replace(rows, X=self._expanded(rows.X))
        problem = IndexProblem(rows.blocks(), {"main": all_columns(rows)})
        bernoulli = likelihoods.bernoulli(LINKS["logit"])
        last = None

        def likelihood_at(threshold: float) -> likelihoods.Likelihood:
            return lambda indices, y: bernoulli(indices, reaches(y, threshold).astype(float))

        def log_odds(threshold: float) -> float:
            return float(special.logit(rows.mean(reaches(rows.y, threshold))))

        def chance_of_high(threshold: float, rough: bool) -> Array:
            nonlocal last
            start = problem.start(log_odds(threshold)) if last is None else last
            solution = problem.solve(
                likelihood_at(threshold), start, min_gain=ROUGH_GAIN if rough else CLOSE_GAIN
            )
            last = warm_start(solution)
            coefficients = problem.coefficients(solution)
            return np.asarray(special.expit(coefficients[0] + rows.X @ coefficients[1:]))

        self.split_, self.search_ = choose_threshold(self.threshold, rows.y, rows.weights, chance_of_high)
        return problem.fit(likelihood_at(self.threshold_), log_odds(self.threshold_))

    def _pairs(self, rows: Rows) -> Array:
        width = rows.X.shape[1]
        if not self.products:
            return np.zeros((0, 2), np.int64)
        terms = _check_terms(self.terms, width)
        within = {pair for term in terms for pair in combinations(sorted(term), 2)}
        total = width * (width + 1) // 2 - len(within)
        if total > min(MAX_TERMS, len(rows.y) - 2):
            raise FitError(
                f"With products there are {total:,} terms: too many for {len(rows.y):,} accounts or the "
                f"limit of {MAX_TERMS:,}. Give a shorter formula."
            )
        pairs = [pair for pair in combinations(range(width), 2) if pair not in within]
        return np.array(pairs, np.int64).reshape(-1, 2)

    def _expanded(self, X: Array) -> Array:
        return np.hstack([X, X[:, self.pairs_[:, 0]] * X[:, self.pairs_[:, 1]]]) if len(self.pairs_) else X

    def _chance(self, X: Array) -> Array:
        return np.asarray(special.expit(self.estimates_.index("main", self._expanded(X))))

    def _predict(self, X: Array) -> Array:
        return self.split_.rate(self._chance(X))

    def _probability_interval(self, X: Array, y: Array) -> tuple[Array, Array]:
        low = 1 - self._chance(X)
        high = reaches(y, self.threshold_)
        return np.where(high, low, 0.0), np.where(high, 1.0, low)


def _check_terms(terms: Sequence[Sequence[int]] | None, width: int) -> list[list[int]]:
    if terms is None:
        return [[column] for column in range(width)]
    return [check_positions("terms", term, width) for term in terms]
