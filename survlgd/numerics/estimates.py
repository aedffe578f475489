"""Coefficients, from the standard scale to the covariates' own, with their sandwich covariance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.linalg import block_diag

from survlgd.errors import FitError
from survlgd.numerics.blocks import Array, Blocks, Sums, is_every, ratio, squares
from survlgd.numerics.newton import Solution, invert

ClusterScores = list[tuple[Array, Array]]  # clusters and their accounts' scores; lists add up over blocks

INTERCEPT = -1
MAX_TERMS = 2_000  # a fit takes time in their square, and a step in their cube
_COLLINEAR = 1e-10  # the share of a column's variance that earlier columns must leave unexplained
_CONSTANT = 1e-11  # a standard deviation below this share of the mean is rounding
_DIVERGING_INTERCEPT = 1e-2  # a last step longer than this shows separation; a judgement


class Weighted(Protocol):
    @property
    def X(self) -> Array: ...

    @property
    def weights(self) -> Array: ...


@dataclass(frozen=True)
class Scaling:
    """Standardises covariates for the solver, and finds those that are constant or collinear."""

    rows: int
    weight: float
    effective_rows: float  # Kish's: what the weighted rows are worth as equal ones
    mean: Array
    spread: Array  # the standard deviation; 0 for a constant column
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
        between = means - mean
        covariance = (within + (between.T * weights) @ between) / weight
        spread = np.sqrt(np.diag(covariance))
        spread = np.where(spread > _CONSTANT * np.abs(mean), spread, 0.0)
        divisor = np.where(spread > 0, spread, np.inf)
        correlation = covariance / np.outer(divisor, divisor)
        return cls(rows, weight, weight**2 / weight_squares, mean, spread, correlation)

    def independent(self, columns: Sequence[int] | Array) -> Array:
        """The columns that add something to those before them: a Cholesky factor that skips zero pivots."""
        order = np.asarray(columns, dtype=np.intp)
        correlation = self.correlation[np.ix_(order, order)]
        factor = np.zeros_like(correlation)
        kept = np.zeros(len(order), bool)
        for at in range(len(order)):
            residual = correlation[at:, at] - factor[at:, :at] @ factor[at, :at]
            if residual[0] > _COLLINEAR:
                kept[at] = True
                factor[at:, at] = residual / np.sqrt(residual[0])
        return order[kept]

    def standardise(self, X: Array, columns: Array) -> Array:
        """A column of ones, then the chosen columns with mean 0 and variance 1."""
        scaled = np.empty((len(X), len(columns) + 1), order="F")
        scaled[:, 0] = 1
        chosen = X if is_every(columns, X.shape[1]) else X[:, columns]
        np.subtract(chosen, self.mean[columns], out=scaled[:, 1:])
        scaled[:, 1:] *= 1 / self.spread[columns]
        return scaled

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
        intercept_diverges = np.abs(back @ solution.drift) > _DIVERGING_INTERCEPT
        return cls(
            parts=parts,
            columns=columns,
            values=back @ solution.theta,
            covariance=sensitivity @ meat @ sensitivity.T,
            unbounded=np.where(columns == INTERCEPT, intercept_diverges, solution.drift != 0),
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
        values = [piece.log_likelihood * share for piece, share in zip(pieces, shares, strict=True)]
        pieces = [cls.none(), *pieces]  # there may be none
        return cls(
            parts=np.concatenate([piece.parts for piece in pieces]),
            columns=np.concatenate([piece.columns for piece in pieces]),
            values=np.concatenate([piece.values for piece in pieces]),
            covariance=block_diag(*(piece.covariance for piece in pieces)),
            unbounded=np.concatenate([piece.unbounded for piece in pieces]),
            converged=all(piece.converged for piece in pieces),
            log_likelihood=sum(values, 0.0),
            dropped=tuple(entry for piece in pieces for entry in piece.dropped),
            steps=sum(piece.steps for piece in pieces),
        )

    def with_dropped(self, scaling: Scaling, offered: Mapping[str, Array]) -> "Estimates":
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
        inflation = np.maximum(ratio(np.diag(other.covariance), np.diag(self.covariance)), 1)
        scale = np.where(chosen, np.sqrt(inflation), 1.0)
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


def clustered_rows(cluster: Array) -> Array:
    """An account that stands alone has -1."""
    return np.flatnonzero(cluster >= 0)


def meat_sums(scores: Array, cluster: Array | None) -> tuple[Array, ClusterScores]:
    """A block's part of the arguments of `clustered_meat`, from its accounts' scores."""
    if cluster is None:
        return squares(scores), []
    rows = clustered_rows(cluster)
    return squares(scores), [(cluster[rows], scores[rows])]


def clustered_meat(meat: Array, clustered: ClusterScores) -> Array:
    """The sandwich's meat by cluster, from that by account. A cluster may span blocks."""
    if not clustered:
        return meat
    cluster, scores = (np.concatenate(part) for part in zip(*clustered, strict=True))
    distinct, cluster = np.unique(cluster, return_inverse=True)
    sums = np.zeros((len(distinct), len(meat)))
    np.add.at(sums, cluster, scores)
    return np.asarray(meat + sums.T @ sums - scores.T @ scores)
