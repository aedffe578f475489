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


def somers_d(rank: Array, grade: Array, weights: Array, repeats: int = 1) -> tuple[float, float]:
    """Among pairs of different grades, concordant less discordant; and its standard error by account.

    With two grades this is the accuracy ratio, 2·AUC - 1. NaN where there is only one grade.
    With `repeats`, the rows are that many runs over the same accounts.
    """
    weights = weights / weights.sum()
    grade = grade.astype(np.intp)
    agreement = np.zeros(len(rank))
    others = 1 - np.bincount(grade, weights)[grade]
    if grade.min() == grade.max():
        return np.nan, np.nan
    for level in np.unique(grade):
        mass = np.bincount(rank, weights * (grade == level))
        below = np.cumsum(mass) - mass
        agreement += np.sign(grade - level) * (2 * below + mass - mass.sum())[rank]
    pairs = weights @ others
    value = weights @ agreement / pairs
    influence = (weights * (agreement - value * others)).reshape(repeats, -1).sum(axis=0)
    return float(value), float(2 * np.linalg.norm(influence) / pairs)
