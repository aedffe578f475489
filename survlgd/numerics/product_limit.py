"""Kalbfleisch and Prentice's baseline. Each step h solves: sum of w·r / (exp(h·r) - 1) = the risk left."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from survlgd.errors import FitError
from survlgd.numerics.blocks import Array, Sums
from survlgd.numerics.risk_sets import RiskSets


class ProductLimit:
    """In u = 1/h the sum is convex and rising, and the start is above the root: Newton cannot overshoot."""

    def __init__(self, sets: RiskSets) -> None:
        self.sets = sets
        self.solvable = (sets.paid > 0) & (sets.staying > 0)
        paid, staying = (np.where(self.solvable, values, 1.0) for values in (sets.paid, sets.staying))
        self.straight = (staying + sets.leaving / 2) / paid  # the root, were the sum a straight line
        self.u = sets.leaving / paid / np.log1p(sets.leaving / staying)  # and were all risks the same

    @property
    def step(self) -> Array:
        """By cell."""
        return np.asarray(self.sets.cells.factor / self.u).ravel()

    def solved(self, sums_at: Callable[[Array], Sums], first: Sums | None = None) -> Array:
        """The cumulative hazard. `sums_at` adds up `staying_sums`; `first` has those for the first step."""
        sets = self.sets
        factor = sets.cells.factor
        for count in range(200):
            with np.errstate(all="ignore"):
                by_cell = first if first and not count else sums_at(self.step)
                total, slope = ((sums.reshape(factor.shape) * factor).sum(axis=0) for sums in by_cell)
                change = np.where(self.solvable & (slope > 0), (total - sets.staying) / slope, 0.0)
            self.u = self.u * (1 - change)
            # The next change would be this one's square, times how far the sum is from straight.
            if (change**2 * np.abs(self.straight / self.u - 1)).max() < 1e-11:
                return np.cumsum(np.where(self.solvable, 1 / self.u, np.where(sets.paid > 0, np.inf, 0.0)))
        raise FitError("The baseline did not converge. Look for extreme values among the covariates.")


def staying_sums(step: Array, events: sparse.csr_array, risk: Array) -> Sums:
    """By cell: the sum that must match the risk that stays, and its derivative in log u."""
    with np.errstate(all="ignore"):
        risk = np.repeat(risk, np.diff(events.indptr))
        cell = events.indices.astype(np.intp)
        hazard = np.clip(risk * step.take(cell), 1e-300, 700)
        odds = 1 / np.expm1(hazard)
        terms = events.data * risk * odds
        return np.bincount(cell, terms, len(step)), np.bincount(cell, terms * hazard * (1 + odds), len(step))
