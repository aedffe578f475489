"""Measures of fit, of ranking and of stability."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from survlgd.errors import FitError, check_between
from survlgd.numerics.blocks import Array

# Models of 'high or low': the threshold on the recovery rate, and the way back from a chance to a rate.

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


# How well a score orders accounts into grades.

LGD_CUTS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])


def lgd_grade(rates: Array) -> Array:
    """Moody's six grades, from 0 for an LGD below 10%. Each includes its lower bound."""
    return np.asarray(reaches(1 - rates[:, None], LGD_CUTS).sum(axis=1))


def ranks_of(score: Array) -> Array:
    """Dense ranks, with scores that differ only by rounding tied."""
    return np.unique(np.round(score, 12), return_inverse=True)[1]


def somers_d(
    rank: Array, grade: Array, weights: Array, repeats: int = 1, stratum: Array | None = None
) -> tuple[float, float]:
    """Among pairs of different grades, concordant less discordant; and its standard error by account.

    With two grades this is the accuracy ratio, 2·AUC - 1. NaN where no pair differs in grade.
    With `repeats`, the rows are that many runs over the same accounts. With `stratum`, only the pairs
    within one count, and `rank` must come from `ranks_within`.
    """
    weights = weights / weights.sum()
    grade = grade.astype(np.intp)
    stratum = np.zeros(len(rank), np.intp) if stratum is None else stratum
    agreement = np.zeros(len(rank))
    others = np.zeros(len(rank))
    for level in np.unique(grade):
        own = weights * (grade == level)
        mass = np.bincount(rank, own)
        in_stratum = np.bincount(stratum, own)
        # The mass below an account's rank less that above it, within its stratum.
        balance = (2 * np.cumsum(mass) - mass)[rank] - (2 * np.cumsum(in_stratum) - in_stratum)[stratum]
        agreement += np.sign(grade - level) * balance
        others += (grade != level) * in_stratum[stratum]
    pairs = weights @ others
    if not pairs > 0:
        return np.nan, np.nan
    value = weights @ agreement / pairs
    influence = (weights * (agreement - value * others)).reshape(repeats, -1).sum(axis=0)
    return float(value), float(2 * np.linalg.norm(influence) / pairs)


def ranks_within(rank: Array, stratum: Array) -> Array:
    """Dense ranks, by stratum first."""
    return np.unique(stratum * (rank.max() + 1) + rank, return_inverse=True)[1]


# The population stability index (PSI), and the one rule for when it shows a shift.

# The usual rules of thumb.
SOME_SHIFT = 0.1
LARGE_SHIFT = 0.25
# The chi-square limit is too low where bins hold few accounts, so 1% keeps false alarms under 5%.
_CHANCE = 0.01


@dataclass(frozen=True)
class Stability:
    psi: float
    light: Literal["green", "amber", "red"]

    @classmethod
    def of(cls, before: Array, now: Array) -> "Stability":
        """From counts by bin: PSI = sum (p2 - p1) ln(p2 / p1).

        A bin that is empty on one side alone gets half an account, to keep it finite. Without a shift, the
        index is about chi-square times 1 / n1 + 1 / n2, so many bins or few accounts make it large by chance.
        """
        used = (before > 0) | (now > 0)
        first, second = (
            np.where(counts[used] > 0, counts[used], 0.5) / counts.sum() for counts in (before, now)
        )
        psi = float((second - first) @ np.log(second / first))
        by_chance = special.chdtri(max(used.sum() - 1, 1), _CHANCE) * (1 / before.sum() + 1 / now.sum())
        if psi <= max(SOME_SHIFT, by_chance):
            return cls(psi, "green")
        return cls(psi, "red" if psi > LARGE_SHIFT else "amber")
