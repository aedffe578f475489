"""The mean, least squares, stepwise least squares and the two-limit Tobit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from survlgd.errors import FitError, check_choice, listed
from survlgd.numerics import likelihoods
from survlgd.numerics.blocks import Array
from survlgd.numerics.estimates import Estimates
from survlgd.numerics.links import LOG_ROOT_TWO_PI
from survlgd.numerics.regression import IndexProblem, Rows
from survlgd.numerics.stepwise import CRITERIA, Criterion, select_terms
from survlgd.regressors.base import SingleIndex, all_columns, check_groups


class LinearRegressor(SingleIndex):
    """Weighted least squares, with predictions clipped to 0..1."""

    _has_likelihood = True

    def _fit(self, rows: Rows) -> Estimates:
        problem = IndexProblem(rows.blocks(), {"main": self._columns(rows)})
        estimates = problem.fit(likelihoods.least_squares, rows.mean(rows.y))
        fitted = estimates.index("main", rows.X)
        self.scale_ = float(np.sqrt(max(rows.mean((rows.y - fitted) ** 2), 1e-300)))
        if clipped := int(((fitted < -1e-9) | (fitted > 1 + 1e-9)).sum()):
            self.notes_.append(
                f"{clipped:,} of {len(fitted):,} fitted rates lie outside 0 to 1 and are clipped."
            )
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
        return np.zeros(0, np.intp)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True
        return tags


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
        columns = select_terms(rows, check_groups("terms", self.terms, rows.X.shape[1]), self.criterion)
        if left_out := [self.names_[column] for column in np.setdiff1d(all_columns(rows), columns)]:
            self.notes_.append(
                f"{self.criterion.upper()} left out {listed(left_out, 20)}. "
                "The standard errors do not allow for that choice."
            )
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
        problem = IndexProblem(rows.blocks(), {"main": all_columns(rows), "log_scale": np.zeros(0, np.intp)})
        mean = rows.mean(rows.y)
        return problem.fit(likelihoods.tobit, mean, np.log(rows.mean((rows.y - mean) ** 2)) / 2)

    def _predict(self, X: Array) -> Array:
        def expected_excess(z: Array) -> Array:
            return np.asarray(z * special.ndtr(z) + np.exp(-z * z / 2 - LOG_ROOT_TWO_PI))

        centre = self.estimates_.index("main", X)
        scale = self.scale_
        return np.asarray(
            np.clip(scale * (expected_excess(centre / scale) - expected_excess((centre - 1) / scale)), 0, 1)
        )

    def _probability_interval(self, X: Array, y: Array) -> tuple[Array, Array]:
        below = special.ndtr((y - self.estimates_.index("main", X)) / self.scale_)
        return np.where(y == 0, 0.0, below), np.where(y == 1, 1.0, below)
