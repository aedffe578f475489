"""What the regressors share: input checks, fitted attributes and tables."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

from survlgd.errors import InputError, SurvlgdError, listed, warn
from survlgd.numerics.blocks import Array, Blocks, LocalBlocks, Sums
from survlgd.numerics.estimates import INTERCEPT, Estimates
from survlgd.numerics.regression import Rows
from survlgd.parallel import single_blas

# Estimates as tables and notes, with terms by name.

Z_95 = float(special.ndtri(0.975))


def term_names(estimates: Estimates, names: Sequence[str]) -> list[str]:
    return ["Intercept" if column == INTERCEPT else names[column] for column in estimates.columns]


def inference(estimate: Array, std_error: Array) -> dict[str, Array]:
    with np.errstate(divide="ignore", invalid="ignore"):
        z = np.where(estimate == 0, 0.0, estimate / std_error)
    return {
        "estimate": estimate,
        "std_error": std_error,
        "z": z,
        "p_value": 2 * special.ndtr(-np.abs(z)),
        "low": estimate - Z_95 * std_error,
        "high": estimate + Z_95 * std_error,
    }


def coefficient_table(estimates: Estimates, terms: Sequence[str]) -> pd.DataFrame:
    labels = {"part": estimates.parts.tolist(), "term": list(terms)}
    return pd.DataFrame(labels | inference(estimates.values, estimates.std_errors))


def distribution_table(
    mean: Array,
    variance: Array,
    zero: Array,
    one: Array,
    quantile: Callable[[float], Array],
    levels: Sequence[float],
) -> pd.DataFrame:
    if not all(0 < level < 1 for level in levels):
        raise InputError(f"The quantiles are {list(levels)}. Give levels between 0 and 1, such as 0.05.")
    moments = {"mean": mean, "variance": variance, "p_zero": zero, "p_one": one}
    return pd.DataFrame(moments | {f"q{level:g}": quantile(level) for level in levels})


def solver_notes(estimates: Estimates, names: Sequence[str]) -> list[str]:
    """What was dropped, separated or unsettled. The last two are also raised as warnings."""

    def label(part: str, term: str) -> str:
        return term if part == "main" else f"{term} ({part})"

    notes = []
    for reason in dict.fromkeys(reason for *_, reason in estimates.dropped):
        terms = [label(part, names[column]) for part, column, why in estimates.dropped if why == reason]
        notes.append(f"Dropped as {reason}: {listed(terms, 20)}.")
    pairs = zip(estimates.parts, term_names(estimates, names), estimates.unbounded, strict=True)
    moving = listed(dict.fromkeys(label(part, term) for part, term, unbounded in pairs if unbounded), 6)
    if not estimates.converged:
        notes.append(
            f"The fit did not converge{f', and {moving} was still moving' if moving else ''}. "
            "Do not rely on its coefficients; use a shorter formula."
        )
    elif moving:
        notes.append(
            f"Separation in {moving}: its accounts all share one outcome, so the best coefficient is "
            "infinite. Predictions for them are extreme and the standard error is shown as inf. Merge or "
            "remove the term."
        )
    if notes and (moving or not estimates.converged):
        warn(notes[-1])
    return notes


_ROUNDING = 1e-9


@contextmanager
def _as_input_errors() -> Iterator[None]:
    try:
        yield
    except SurvlgdError:
        raise
    except ValueError as error:
        raise InputError(str(error)) from error


class Regressor(RegressorMixin, BaseEstimator):
    """Subclasses give `_fit` and `_predict`.

    Attributes:
        estimates_: the coefficients and their sandwich covariance.
        notes_: what was dropped, merged or separated.
    """

    _has_likelihood = False

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn from rows of covariates and recovery rates.

        Args:
            X: rows x covariates, all numbers.
            y: the recovery rates, from 0 to 1.
            sample_weight: each row's weight, such as its exposure. By default 1.

        Returns:
            The regressor itself, now fitted.
        """
        if hasattr(X, "recovery_curve"):
            raise InputError(
                "A regressor takes X and y. For a Portfolio, use survlgd.make_model or RegressionModel."
            )
        with _as_input_errors():
            X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
            weights = _check_sample_weight(sample_weight, X, dtype=np.float64, ensure_non_negative=True)
        y = y.astype(np.float64)
        outside = np.flatnonzero((y < -_ROUNDING) | (y > 1 + _ROUNDING))
        if len(outside):
            raise InputError(
                f"y has {len(outside):,} values outside 0 to 1, "
                f"such as {y[outside[0]]:g} at position {outside[0]}. "
                "Give recovery rates as fractions, floored and capped."
            )
        if not weights.any():
            raise InputError("Every sample weight is zero. Give some rows weight.")
        rows = Rows(X, np.clip(y, 0, 1), weights)
        names = getattr(self, "feature_names_in_", [f"x{column}" for column in range(X.shape[1])])
        return self._fit_rows(rows if weights.all() else rows.where(weights > 0), list(names))

    def _fit_rows(self, rows: Rows, names: Sequence[str]) -> Self:
        """Without checks, and with any number of columns."""
        return self._fit_with(lambda: self._fit(rows), LocalBlocks([rows]), names)

    def _fit_with(
        self, estimate: Callable[[], Estimates], blocks: Blocks[Rows], names: Sequence[str]
    ) -> Self:
        accounts, weight, squares = blocks.sum(_sizes)
        self.n_features_in_ = len(names)
        self.names_ = list(names)
        self.accounts_ = int(accounts)
        self.effective_accounts_ = float(weight**2 / squares)
        self.notes_: list[str] = []
        with single_blas():
            self.estimates_ = estimate()
        self.notes_ += solver_notes(self.estimates_, self.names_)
        return self

    def _fit(self, rows: Rows) -> Estimates:
        raise NotImplementedError

    def _predict(self, X: Array) -> Array:
        raise NotImplementedError

    def _checked(self, X: Any) -> Array:
        check_is_fitted(self, "estimates_")
        with _as_input_errors():
            return np.asarray(validate_data(self, X, dtype=np.float64, reset=False))

    def predict(self, X: Any) -> Array:
        """Predict the recovery rate.

        Args:
            X: rows x covariates, all numbers.

        Returns:
            An array of rates from 0 to 1.
        """
        return self._predict(self._checked(X))

    def coefficients(self) -> pd.DataFrame:
        """The coefficients, with robust standard errors.

        Returns:
            A row for each: part, term, estimate, std_error, z, p_value, and the 95% limits low and high.
        """
        check_is_fitted(self, "estimates_")
        return coefficient_table(self.estimates_, self._terms())

    def _terms(self) -> list[str]:
        return term_names(self.estimates_, self.names_)

    def _log_likelihood(self) -> tuple[float, int]:
        """Per unit of weight, and the number of parameters."""
        return self.estimates_.log_likelihood, len(self.estimates_.values)

    def _probability_interval(self, X: Array, y: Array) -> tuple[Array, Array] | None:
        """P(Y < y) and P(Y <= y), where the model has a distribution."""
        return None

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "estimates_")


class SingleIndex(Regressor):
    @property
    def coef_(self) -> Array:
        """The slopes, one for each column of X. That of a dropped column is 0."""
        return self.estimates_.slopes("main", self.n_features_in_)

    @property
    def intercept_(self) -> float:
        """The constant of the linear index."""
        return float(self.estimates_.intercepts("main").sum())


def _sizes(rows: Rows) -> Sums:
    return len(rows.y), rows.weights.sum(), rows.weights @ rows.weights


def all_columns(rows: Rows) -> Array:
    return np.arange(rows.X.shape[1])


def check_groups(name: str, groups: Sequence[Sequence[int]] | None, width: int) -> list[list[int]]:
    if groups is None:
        return [[column] for column in range(width)]
    if not all(isinstance(at, int | np.integer) and 0 <= at < width for group in groups for at in group):
        raise InputError(f"{name} must hold column positions from 0 to {width - 1}.")
    return [[int(column) for column in group] for group in groups]
