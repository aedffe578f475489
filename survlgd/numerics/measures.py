"""Measures of fit, ranking and stability: R² and the threshold that maximises it, Somers' D, and the PSI."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from survlgd.errors import FitError, check_between
from survlgd.numerics.blocks import RATE_TOLERANCE, Array

LGD_CUTS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])  # between Moody's six grades
SCORE_TOLERANCE = 1e-10  # measures of fit this close differ only by rounding
TIE_DECIMALS = 12  # predictions that agree to so many are tied
SOME_SHIFT = 0.1  # of the PSI; this and the next are the usual rules of thumb
LARGE_SHIFT = 0.25
# The chi-square limit is too low where bins hold few accounts, so 1% keeps false alarms under 5%.
_PSI_SIGNIFICANCE = 0.01
_EMPTY_BIN_COUNT = 0.5  # the conventional continuity correction
_THRESHOLD_GRID = np.arange(1, 21) / 20
_REFIT_MARGIN = 0.002  # of R², several times what a rough fit may be out by


def reaches(rates: Array, threshold: float | Array) -> Array:
    """A rate that only rounding keeps below the threshold has reached it."""
    return np.asarray(rates >= threshold - RATE_TOLERANCE)


def r_squared(rates: Array, predicted: Array, weights: Array) -> float:
    total_squares = weights @ (rates - np.average(rates, weights=weights)) ** 2
    return float(1 - weights @ (rates - predicted) ** 2 / total_squares) if total_squares > 0 else 0.0


def best_of(scores: Array) -> int:
    """The first of the best, where differences of rounding size count as ties."""
    return int(np.argmax(scores >= scores.max() - SCORE_TOLERANCE))


@dataclass(frozen=True)
class HighLow:
    """For models of 'high or low': the threshold on the rate, and the way back from a chance to a rate."""

    threshold: float
    low: float  # the weighted mean rate below the threshold
    high: float  # and from it

    @classmethod
    def at(cls, threshold: float, rates: Array, weights: Array) -> "HighLow | None":
        high = reaches(rates, threshold)
        if high.all() or not high.any():
            return None
        low_mean = float(np.average(rates[~high], weights=weights[~high]))
        high_mean = float(np.average(rates[high], weights=weights[high]))
        return cls(threshold, low_mean, high_mean)

    def rate(self, chance_of_high: Array) -> Array:
        return self.low + (self.high - self.low) * chance_of_high


def choose_threshold(
    threshold: float | None, rates: Array, weights: Array, chance_of_high: Callable[[float, bool], Array]
) -> tuple[HighLow, Array]:
    """The given threshold, or the grid's best by R² on these accounts; and the (threshold, R²) rows tried.

    `chance_of_high` takes a threshold, and whether a rough fit will do. The contenders get a close one.
    """
    grid = _THRESHOLD_GRID if threshold is None else [check_between("threshold", threshold, 1e-6, 1)]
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
    refitted = np.zeros(len(splits), bool)
    while len(due := np.flatnonzero(~refitted & (scores >= scores.max() - _REFIT_MARGIN))):
        scores[due] = [score(splits[at], False) for at in due]
        refitted[due] = True
    return splits[best_of(scores)], np.column_stack([[split.threshold for split in splits], scores])


def lgd_grade(rates: Array) -> Array:
    """Moody's six grades, from 0 for an LGD below 10%. Each includes its lower bound."""
    return np.asarray(reaches(1 - rates[:, None], LGD_CUTS).sum(axis=1))


def ranks_of(score: Array) -> Array:
    """Dense ranks, with scores that differ only by rounding tied."""
    return np.unique(np.round(score, TIE_DECIMALS), return_inverse=True)[1]


def somers_d(
    rank: Array,
    grade: Array,
    weights: Array,
    repeats: int = 1,
    stratum: Array | None = None,
    accounts: Array | int = 1,
) -> tuple[float, float]:
    """Among pairs of different grades, concordant less discordant; and its standard error by account.

    With two grades this is the accuracy ratio, 2·AUC - 1. NaN where no pair differs in grade.
    With `repeats`, the rows are that many runs over the same accounts. With `stratum`, only the pairs
    within one count, and `rank` must come from `ranks_within`. A row may stand for several like `accounts`.
    """
    weights = weights / weights.sum()
    grade = grade.astype(np.intp)
    stratum = np.zeros(len(rank), np.intp) if stratum is None else stratum
    concordance = np.zeros(len(rank))
    comparable = np.zeros(len(rank))
    for level in np.unique(grade):
        own = weights * (grade == level)
        mass = np.bincount(rank, own)
        in_stratum = np.bincount(stratum, own)
        # The mass below an account's rank less that above it, within its stratum.
        balance = (2 * np.cumsum(mass) - mass)[rank] - (2 * np.cumsum(in_stratum) - in_stratum)[stratum]
        concordance += np.sign(grade - level) * balance
        comparable += (grade != level) * in_stratum[stratum]
    pairs = weights @ comparable
    if not pairs > 0:
        return np.nan, np.nan
    value = weights @ concordance / pairs
    influence = (weights * (concordance - value * comparable)).reshape(repeats, -1).sum(axis=0)
    return float(value), float(2 * np.linalg.norm(influence / np.sqrt(accounts)) / pairs)


def ranks_within(rank: Array, stratum: Array) -> Array:
    """Dense ranks, by stratum first."""
    return np.unique(stratum * (rank.max() + 1) + rank, return_inverse=True)[1]


@dataclass(frozen=True)
class Stability:
    psi: float
    light: Literal["green", "amber", "red"]

    @classmethod
    def of(cls, before: Array, now: Array, pooled_levels: int = 0) -> "Stability":
        """The population stability index, from counts by bin: PSI = sum (p2 - p1) ln(p2 / p1).

        A bin that is empty on one side alone gets half an account, to keep it finite. Many bins or few
        accounts make the index large by chance, so it counts only where the G-test of homogeneity rejects:
        G = 2 sum O ln(O / E). Levels that were pooled for being rare in `before` make a bin that is too small
        there. Pooling never raises G, so the test allows for that by keeping their degrees of freedom.
        """
        counts = np.array([before, now])[:, (before > 0) | (now > 0)]
        sizes = counts.sum(axis=1, keepdims=True)
        first, second = np.where(counts > 0, counts, _EMPTY_BIN_COUNT) / sizes
        psi = float((second - first) @ np.log(second / first))
        g_statistic = 2 * special.rel_entr(counts, sizes * counts.sum(axis=0) / sizes.sum()).sum()
        degrees = max(counts.shape[1] - 1, 1) + pooled_levels
        if psi <= SOME_SHIFT or special.chdtrc(degrees, g_statistic) >= _PSI_SIGNIFICANCE:
            return cls(psi, "green")
        return cls(psi, "red" if psi > LARGE_SHIFT else "amber")
