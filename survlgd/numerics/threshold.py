"""Models of 'high or low': the threshold on the recovery rate, and the way back from a chance to a rate."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from survlgd.errors import FitError, check_between
from survlgd.numerics.blocks import Array

GRID = np.arange(1, 21) / 20
_ROUNDING = 1e-9
_CONTENDS = 0.002  # of R², several times what a rough fit may be out by


def reaches(rates: Array, threshold: float | Array) -> Array:
    """A rate that only rounding keeps below the threshold has reached it, in any currency."""
    return np.asarray(rates >= threshold - _ROUNDING)


def r_squared(rates: Array, predicted: Array, weights: Array) -> float:
    spread = weights @ (rates - np.average(rates, weights=weights)) ** 2
    return float(1 - weights @ (rates - predicted) ** 2 / spread) if spread > 0 else 0.0


def best_of(scores: Array) -> int:
    """The first of the best, where differences of rounding size count as ties."""
    return int(np.argmax(scores >= scores.max() - 1e-10))


@dataclass(frozen=True)
class HighLow:
    threshold: float
    low: float  # the weighted mean rate below the threshold
    high: float  # and from it

    @classmethod
    def at(cls, threshold: float, rates: Array, weights: Array) -> "HighLow | None":
        high = reaches(rates, threshold)
        if high.all() or not high.any():
            return None
        low_mean, high_mean = (
            float(np.average(rates[side], weights=weights[side])) for side in (~high, high)
        )
        return cls(threshold, low_mean, high_mean)

    def rate(self, chance_of_high: Array) -> Array:
        return self.low + (self.high - self.low) * chance_of_high


def choose_threshold(
    threshold: float | None, rates: Array, weights: Array, chance_of_high: Callable[[float, bool], Array]
) -> tuple[HighLow, Array]:
    """The given threshold, or the grid's best by R² on these accounts; and the (threshold, R²) rows tried.

    `chance_of_high` takes a threshold, and whether a rough fit will do. The contenders get a close one.
    """
    grid = GRID if threshold is None else [check_between("threshold", threshold, 1e-6, 1)]
    splits = [split for level in grid if (split := HighLow.at(float(level), rates, weights))]
    if not splits:
        raise FitError(
            f"No threshold tried has complete accounts on both sides: their rates run from {rates.min():.3g} "
            f"to {rates.max():.3g}. Give a threshold between those."
        )
    if threshold is not None:
        return splits[0], np.zeros((0, 2))

    def score(split: HighLow, rough: bool) -> float:
        return r_squared(rates, split.rate(chance_of_high(split.threshold, rough)), weights)

    scores = np.array([score(split, True) for split in splits])
    settled = np.zeros(len(splits), bool)
    while len(due := np.flatnonzero(~settled & (scores >= scores.max() - _CONTENDS))):
        scores[due] = [score(splits[at], False) for at in due]
        settled[due] = True
    return splits[best_of(scores)], np.column_stack([[split.threshold for split in splits], scores])
