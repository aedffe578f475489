"""How well a score orders accounts into grades."""

import numpy as np

from survlgd.numerics.blocks import Array
from survlgd.numerics.threshold import reaches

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
