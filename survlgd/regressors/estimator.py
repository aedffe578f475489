"""What the regressors share: input checks, fitted attributes and tables."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

from survlgd.errors import InputError, SurvlgdError, warn
from survlgd.numerics.blocks import RATE_TOLERANCE, Array, Blocks, LocalBlocks, Sums
from survlgd.numerics.estimates import INTERCEPT, Estimates
from survlgd.numerics.regression import Rows
from survlgd.parallel import single_blas
from survlgd.wording import of_designs

NO_COLUMNS = np.zeros(0, np.intp)
_Z_95 = float(special.ndtri(0.975))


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
        "low": estimate - _Z_95 * std_error,
        "high": estimate + _Z_95 * std_error,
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

    dropped: dict[str, list[str]] = {}
    for part, column, reason in estimates.dropped:
        dropped.setdefault(reason, []).append(label(part, names[column]))
    notes: list[str] = [of_designs.terms_dropped(terms, reason) for reason, terms in dropped.items()]
    terms = zip(estimates.parts, term_names(estimates, names), estimates.unbounded, strict=True)
    moving = list(dict.fromkeys(label(part, term) for part, term, unbounded in terms if unbounded))
    if moving or not estimates.converged:
        finding = of_designs.separation(moving) if estimates.converged else of_designs.not_converged(moving)
        warn(finding)
        notes.append(finding)
    return notes


@contextmanager
def _as_input_errors() -> Iterator[None]:
    try:
        yield
    except SurvlgdError:
        raise
    except ValueError as error:
        raise InputError(str(error)) from error


class Regressor(RegressorMixin, BaseEstimator):
    """Subclasses give `_fit` and `_predict`, and with a likelihood `_probability_interval` too.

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
        outside = np.flatnonzero((y < -RATE_TOLERANCE) | (y > 1 + RATE_TOLERANCE))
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
        return self._fit_rows(rows if weights.all() else rows.where(weights > 0), names)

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


def check_positions(name: str, positions: Sequence[int], width: int) -> list[int]:
    if not all(isinstance(at, int | np.integer) and 0 <= at < width for at in positions):
        raise InputError(f"{name} must hold column positions from 0 to {width - 1}.")
    return [int(at) for at in positions]
