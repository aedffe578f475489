"""Fitted coefficients with their sandwich covariance, on the covariates' own scale."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from survlgd.numerics.blocks import Array
from survlgd.numerics.newton import Solution, invert
from survlgd.numerics.scaling import Scaling

INTERCEPT = -1


@dataclass(frozen=True)
class Estimates:
    """One entry per coefficient in `parts`, `columns`, `values` and `unbounded`."""

    parts: Array
    columns: Array  # of X, or INTERCEPT
    values: Array
    covariance: Array
    unbounded: Array  # separated, or still moving when the solver stopped
    converged: bool
    log_likelihood: float  # per unit of weight
    dropped: tuple[tuple[str, int, str], ...]  # part, column, reason
    steps: int

    @classmethod
    def of(
        cls, solution: Solution, bread: Array, meat: Array, back: Array, labels: Sequence[tuple[str, int]]
    ) -> "Estimates":
        """`bread` is the information and `meat` the sum of squared account scores, on the standard scale."""
        sensitivity = back @ invert(bread)
        parts = np.array([part for part, _ in labels], str)
        columns = np.array([at for _, at in labels], np.int64)
        unbounded = np.where(columns == INTERCEPT, np.abs(back @ solution.drift) > 1e-2, solution.drift != 0)
        covariance = sensitivity @ meat @ sensitivity.T
        values = back @ solution.theta
        return cls(
            parts=parts,
            columns=columns,
            values=values,
            covariance=covariance,
            unbounded=unbounded,
            converged=solution.converged,
            log_likelihood=solution.value,
            dropped=(),
            steps=solution.steps,
        )

    @classmethod
    def none(cls, log_likelihood: float = 0.0) -> "Estimates":
        empty = np.zeros(0)
        flags = empty.astype(bool)
        columns = empty.astype(np.int64)
        return cls(empty.astype(str), columns, empty, np.zeros((0, 0)), flags, True, log_likelihood, (), 0)

    @classmethod
    def joined(cls, pieces: Sequence["Estimates"], shares: Sequence[float]) -> "Estimates":
        """Factors of one likelihood, each fitted on the given share of the weight."""
        pieces = [cls.none(), *pieces]
        shares = [0.0, *shares]
        parts, columns, values, unbounded = (
            np.concatenate([getattr(piece, name) for piece in pieces])
            for name in ("parts", "columns", "values", "unbounded")
        )
        covariance = block_diag(*(piece.covariance for piece in pieces))
        value = sum(piece.log_likelihood * share for piece, share in zip(pieces, shares, strict=True))
        dropped = tuple(entry for piece in pieces for entry in piece.dropped)
        converged = all(piece.converged for piece in pieces)
        steps = sum(piece.steps for piece in pieces)
        return cls(parts, columns, values, covariance, unbounded, converged, value, dropped, steps)

    def noting_dropped(self, scaling: Scaling, offered: Mapping[str, Array]) -> "Estimates":
        dropped = tuple(
            (part, int(column), "collinear with earlier terms" if scaling.spread[column] else "constant")
            for part, columns in offered.items()
            for column in np.setdiff1d(columns, self.columns[self.parts == part])
        )
        return replace(self, dropped=dropped)

    def where(self, chosen: Array) -> "Estimates":
        return replace(
            self,
            parts=self.parts[chosen],
            columns=self.columns[chosen],
            values=self.values[chosen],
            covariance=self.covariance[np.ix_(chosen, chosen)],
            unbounded=self.unbounded[chosen],
        )

    def with_larger_errors(self, other: "Estimates", chosen: Array) -> "Estimates":
        """The chosen coefficients take the other's standard errors where those are larger."""
        own, theirs = (np.maximum(np.diag(each.covariance), 1e-300) for each in (self, other))
        scale = np.where(chosen, np.sqrt(np.maximum(theirs / own, 1)), 1.0)
        return replace(self, covariance=self.covariance * np.outer(scale, scale))

    @property
    def std_errors(self) -> Array:
        """Infinite where unbounded: there the sandwich collapses, and would show a false certainty."""
        return np.where(self.unbounded, np.inf, np.sqrt(np.maximum(np.diag(self.covariance), 0)))

    def has(self, part: str) -> bool:
        return bool((self.parts == part).any())

    def slopes(self, part: str, width: int) -> Array:
        chosen = (self.parts == part) & (self.columns != INTERCEPT)
        slopes = np.zeros(width)
        slopes[self.columns[chosen]] = self.values[chosen]
        return slopes

    def intercepts(self, part: str) -> Array:
        return np.asarray(self.values[(self.parts == part) & (self.columns == INTERCEPT)])

    def index(self, part: str, X: Array) -> Array:
        """The linear predictor."""
        return np.asarray(X @ self.slopes(part, X.shape[1]) + self.intercepts(part).sum())
