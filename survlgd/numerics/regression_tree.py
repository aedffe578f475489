"""A regression tree split by standard-deviation reduction and pruned bottom-up, as in M5."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from survlgd.numerics.blocks import Array, tail_sums
from survlgd.numerics.measures import SCORE_TOLERANCE, TIE_DECIMALS, best_of
from survlgd.numerics.regression import Rows

MAX_DEPTH = 30
_PURE = 0.05  # M5 stops where a node's deviation is this share of the root's
_MIN_DEVIATION = 1e-12  # a smaller one is rounding
_VARIANCE_ROUNDING = 1e-15  # taken off a side's variance, whose square root would magnify it


@dataclass(frozen=True)
class Node:
    mean: float
    accounts: int
    share: float  # of all the weight
    column: int = -1
    threshold: float = 0.0  # at or below goes left
    left_levels: tuple[float, ...] = ()  # for a categorical column
    right_levels: tuple[float, ...] = ()
    left: "Node | None" = None
    right: "Node | None" = None

    def goes_left(self, values: Array, heavier_is_left: bool = False) -> Array:
        if not self.left_levels:
            return np.asarray(values <= self.threshold)
        # A level that this node never saw follows the heavier branch.
        return ~np.isin(values, self.right_levels) if heavier_is_left else np.isin(values, self.left_levels)

    def predict(self, X: Array, rows: Array | None = None) -> Array:
        rows = np.arange(len(X)) if rows is None else rows
        result = np.full(len(rows), self.mean)
        if self.left is not None and self.right is not None:
            left = self.goes_left(X[rows, self.column], self.left.share >= self.right.share)
            result[left] = self.left.predict(X, rows[left])
            result[~left] = self.right.predict(X, rows[~left])
        return result


def grow(rows: Rows, categorical: Collection[int], min_accounts: int, max_depth: int, prune: bool) -> Node:
    total = rows.weights.sum()
    pure = max(_PURE * _deviation(rows), _MIN_DEVIATION)

    def build(part: Rows, depth: int) -> tuple[Node, float, int]:
        """The subtree, its mean squared error, and its number of leaves and splits."""
        leaf = Node(part.mean(part.y), len(part.y), float(part.weights.sum() / total))
        deviation = _deviation(part)
        split = None
        if depth < max_depth and deviation > pure and len(part.y) >= 2 * min_accounts:
            split = _best_split(leaf, part, categorical, min_accounts, deviation)
        if split is None:
            return leaf, deviation**2, 1
        side = split.goes_left(part.X[:, split.column])
        left, left_error, left_size = build(part.where(side), depth + 1)
        right, right_error, right_size = build(part.where(~side), depth + 1)
        error = (left.share * left_error + right.share * right_error) / leaf.share
        size = left_size + right_size + 1
        count = part.weights.sum() ** 2 / (part.weights @ part.weights)
        if prune and _penalised_error(deviation, count, 1) <= _penalised_error(np.sqrt(error), count, size):
            return leaf, deviation**2, 1
        return replace(split, left=left, right=right), error, size

    return build(rows, 0)[0]


def _penalised_error(deviation: float, count: float, parameters: int) -> float:
    """M5's estimate of the error on new accounts: the training error times (n + 2v) / (n - v)."""
    return deviation * (count + 2 * parameters) / (count - parameters) if count > parameters else np.inf


def _deviation(rows: Rows) -> float:
    return float(np.sqrt(rows.mean((rows.y - rows.mean(rows.y)) ** 2)))


def _best_split(
    leaf: Node, rows: Rows, categorical: Collection[int], min_accounts: int, deviation: float
) -> Node | None:
    centred = rows.y - leaf.mean
    weights = rows.weights / rows.weights.sum()
    moments = (np.ones(len(centred)), weights, weights * centred, weights * centred**2)
    best = None
    best_reduction = 0.0
    for column in range(rows.X.shape[1]):
        values, codes = np.unique(rows.X[:, column], return_inverse=True)
        sums = np.array([np.bincount(codes, moment) for moment in moments])
        if column in categorical:  # in order of their means, the levels split like a number
            order = np.argsort(np.round(sums[2] / sums[1], TIE_DECIMALS), kind="stable")
            values = values[order]
            sums = sums[:, order]
        left = np.cumsum(sums, axis=1)[:, :-1]
        right = tail_sums(sums)[:, 1:]
        allowed = np.minimum(left[0], right[0]) >= min_accounts
        if not allowed.any():
            continue
        after = _weighted_deviation(left) + _weighted_deviation(right)
        reduction = np.where(allowed, deviation - after, -np.inf)
        at = best_of(reduction)
        if reduction[at] > best_reduction + SCORE_TOLERANCE:
            best_reduction = reduction[at]
            best = replace(leaf, column=column, threshold=float(values[at : at + 2].mean()))
            if column in categorical:
                left_levels = tuple(np.sort(values[: at + 1]).tolist())
                right_levels = tuple(np.sort(values[at + 1 :]).tolist())
                best = replace(best, left_levels=left_levels, right_levels=right_levels)
    return best


def _weighted_deviation(moments: Array) -> Array:
    """A side's share of the weight times its standard deviation."""
    _, weight, first, second = moments
    return np.asarray(np.sqrt(np.maximum(weight * second - first**2 - _VARIANCE_ROUNDING, 0)))
