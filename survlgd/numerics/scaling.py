"""Standardises covariates for the solver, and finds those that say nothing new."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from survlgd.errors import FitError
from survlgd.numerics.blocks import Array, Blocks, Sums, is_every, squares

MAX_TERMS = 2_000  # a fit takes time in their square, and a step in their cube
_COLLINEAR = 1e-10  # the share of a column's variance that earlier columns must leave unexplained


class Weighted(Protocol):
    @property
    def X(self) -> Array: ...

    @property
    def weights(self) -> Array: ...


@dataclass(frozen=True)
class Scaling:
    rows: int
    weight: float
    effective_rows: float  # Kish's: what the weighted rows are worth as equal ones
    mean: Array
    spread: Array  # 0 for a constant column
    correlation: Array

    @classmethod
    def learn(cls, blocks: Blocks[Weighted]) -> "Scaling":
        with np.errstate(over="ignore", invalid="ignore"):
            rows, weight_squares, within, by_block = blocks.sum(_moments)
        if not np.isfinite(within).all():
            raise FitError("A term's values are too large to square. Take its log, or change its unit.")
        if not by_block:
            raise FitError("There is no account to learn from.")
        weights, means = map(np.array, zip(*by_block, strict=True))
        weight = weights.sum()
        mean = weights @ means / weight
        apart = means - mean
        covariance = (within + (apart.T * weights) @ apart) / weight
        spread = np.sqrt(np.diag(covariance))
        spread = np.where(spread > 1e-11 * np.abs(mean), spread, 0.0)
        divisor = np.where(spread > 0, spread, np.inf)
        return cls(
            rows, weight, weight**2 / weight_squares, mean, spread, covariance / np.outer(divisor, divisor)
        )

    def independent(self, columns: Sequence[int] | Array) -> Array:
        """The columns that add something to those before them: a Cholesky factor that skips zero pivots."""
        order = np.asarray(columns, dtype=np.intp)
        left = self.correlation[np.ix_(order, order)]
        factor = np.zeros_like(left)
        kept = np.zeros(len(order), bool)
        for at in range(len(order)):
            residual = left[at:, at] - factor[at:, :at] @ factor[at, :at]
            if residual[0] > _COLLINEAR:
                kept[at] = True
                factor[at:, at] = residual / np.sqrt(residual[0])
        return order[kept]

    def standardise(self, X: Array, columns: Array, order: str = "F") -> Array:
        """A column of ones, then the chosen columns with mean 0 and variance 1."""
        scaled = np.empty((len(X), len(columns) + 1), order="F")
        scaled[:, 0] = 1
        np.subtract(
            X if is_every(columns, X.shape[1]) else X[:, columns], self.mean[columns], out=scaled[:, 1:]
        )
        scaled[:, 1:] *= 1 / self.spread[columns]
        return scaled if order == "F" else np.ascontiguousarray(scaled)

    def back(self, columns: Array, intercepts: int = 1) -> Array:
        """The matrix that takes intercepts and slopes from the standard scale back to the covariates' own."""
        matrix = np.diag(np.append(np.ones(intercepts), 1 / self.spread[columns]))
        matrix[:intercepts, intercepts:] = -self.mean[columns] / self.spread[columns]
        return matrix

    def check_enough_rows(self, parameters: int, offered: int) -> None:
        if self.rows <= parameters:
            raise FitError(
                f"{self.rows:,} accounts are too few for {max(parameters, offered):,} terms. "
                "Give a shorter formula, or a shorter horizon so that more accounts are complete."
            )


def _moments(block: Weighted) -> Sums:
    """Products around the block's own mean, which keeps the digits and needs no earlier pass."""
    weights = block.weights
    weight = weights.sum()
    mean = np.dot(weights, block.X) / (weight or 1)
    centred = block.X - mean
    centred *= np.sqrt(weights)[:, None]
    own = [(weight, mean)] if weight > 0 else []
    return int(np.count_nonzero(weights)), weights @ weights, squares(centred), own
