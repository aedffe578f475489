"""Stepwise least squares on whole terms, from one matrix of correlations."""

from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np

from survlgd.numerics.blocks import Array
from survlgd.numerics.regression import Rows
from survlgd.numerics.scaling import Scaling
from survlgd.numerics.threshold import best_of

Criterion = Literal["bic", "aic"]
CRITERIA = get_args(Criterion)


def penalty(criterion: str, effective_rows: float) -> float:
    """What each coefficient adds to the criterion."""
    return float(np.log(effective_rows)) if criterion == "bic" else 2.0


def select_terms(rows: Rows, terms: Sequence[Sequence[int]], criterion: str) -> Array:
    """From the constant alone, add or drop the term that helps most, until none does. Returns the columns."""
    scaling = Scaling.learn(Rows(np.column_stack([rows.X, rows.y]), rows.y, rows.weights).blocks())
    size = scaling.effective_rows

    def columns_of(chosen: frozenset[int]) -> Array:
        return np.array(sorted({column for term in chosen for column in terms[term]}), np.intp)

    def merit(chosen: frozenset[int]) -> float:
        kept = scaling.independent(columns_of(chosen))
        if len(kept) > size / 2:  # near a perfect fit the criterion falls without limit
            return -np.inf
        with_y = scaling.correlation[kept, -1]
        left = 1 - with_y @ np.linalg.solve(scaling.correlation[np.ix_(kept, kept)], with_y)
        return float(-size * np.log(max(left, 1e-12)) - penalty(criterion, size) * len(kept))

    chosen: frozenset[int] = frozenset()
    while True:
        moves = [chosen, *(chosen ^ {term} for term in range(len(terms)))]
        best = best_of(np.array([merit(move) for move in moves]))
        if best == 0:
            return columns_of(chosen)
        chosen = moves[best]
