"""A regression tree split by standard-deviation reduction and pruned bottom-up, as in M5."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from survlgd.numerics.blocks import Array
from survlgd.numerics.measures import best_of
from survlgd.numerics.regression import Rows

MAX_DEPTH = 30
_PURE = 0.05  # M5 stops where a node's deviation is this share of the root's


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
    pure = _PURE * _deviation(rows)

    def build(part: Rows, depth: int) -> tuple[Node, float, int]:
        """The subtree, its mean squared error, and its number of leaves and splits."""
        leaf = Node(part.mean(part.y), len(part.y), float(part.weights.sum() / total))
        deviation = _deviation(part)
        split = None
        if depth < max_depth and deviation > max(pure, 1e-12) and len(part.y) >= 2 * min_accounts:
            split = _best_split(leaf, part, categorical, min_accounts, deviation)
        if split is None:
            return leaf, deviation**2, 1
        side = split.goes_left(part.X[:, split.column])
        (left, left_error, left_size), (right, right_error, right_size) = (
            build(part.where(chosen), depth + 1) for chosen in (side, ~side)
        )
        error = (left.share * left_error + right.share * right_error) / leaf.share
        size = left_size + right_size + 1
        count = part.weights.sum() ** 2 / (part.weights @ part.weights)
        if prune and _unseen_error(deviation, count, 1) <= _unseen_error(np.sqrt(error), count, size):
            return leaf, deviation**2, 1
        return replace(split, left=left, right=right), error, size

    return build(rows, 0)[0]


def _unseen_error(deviation: float, count: float, parameters: int) -> float:
    """M5's guess at the error on new accounts: the error seen, inflated for each parameter fitted."""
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
    most = 0.0
    for column in range(rows.X.shape[1]):
        values, codes = np.unique(rows.X[:, column], return_inverse=True)
        sums = np.array([np.bincount(codes, moment) for moment in moments])
        if column in categorical:  # in order of their means, the levels split like a number
            order = np.argsort(np.round(sums[2] / sums[1], 12), kind="stable")
            values = values[order]
            sums = sums[:, order]
        left = np.cumsum(sums, axis=1)[:, :-1]
        right = np.cumsum(sums[:, ::-1], axis=1)[:, -2::-1]
        allowed = np.minimum(left[0], right[0]) >= min_accounts if len(values) > 1 else np.zeros(0, bool)
        if not allowed.any():
            continue
        after = sum(
            np.sqrt(np.maximum(side[1] * side[3] - side[2] ** 2 - 1e-15, 0)) for side in (left, right)
        )
        reduction = np.where(allowed, deviation - after, -np.inf)
        at = best_of(reduction)
        if reduction[at] > most + 1e-10:
            most = reduction[at]
            best = replace(leaf, column=column, threshold=float(values[at : at + 2].mean()))
            if column in categorical:
                sides = (tuple(np.sort(side).tolist()) for side in (values[: at + 1], values[at + 1 :]))
                best = replace(best, left_levels=next(sides), right_levels=next(sides))
    return best
