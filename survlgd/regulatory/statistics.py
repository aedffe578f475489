"""The statistics of the supervisory tests. Each raises `Unsupported` where the data cannot bear it."""

from itertools import pairwise

import numpy as np
from scipy import special

from survlgd.errors import InputError
from survlgd.numerics.blocks import Array
from survlgd.numerics.concordance import ranks_of
from survlgd.numerics.threshold import reaches

_EDGES = np.array([5, *range(10, 101, 10)]) / 100
BANDS = (
    "below 5%",
    *(f"{100 * low:.0f}% to {100 * high:.0f}%" for low, high in pairwise(_EDGES)),
    "100% and over",
)


class Unsupported(InputError):
    """The reason why a test is not evaluated."""


def band_of(lgd: Array) -> Array:
    """Among the ECB's twelve segments. Each includes its lower bound."""
    return np.asarray(reaches(lgd[:, None], _EDGES).sum(axis=1))


def t_test(estimated: Array, realised: Array, two_sided: bool) -> tuple[float, float]:
    gap = realised - estimated
    if len(gap) < 2:
        raise Unsupported("it needs two or more accounts")
    if np.ptp(gap) < 1e-12:
        raise Unsupported("realised less estimated LGD is the same for every account")
    statistic = float(np.sqrt(len(gap)) * gap.mean() / gap.std(ddof=1))
    tail = special.stdtr(len(gap) - 1, -abs(statistic) if two_sided else -statistic)
    return statistic, float(tail * (1 + two_sided))


def gauc(estimated: Array, realised: Array) -> tuple[float, float]:
    """The generalised AUC, given the estimate, and its standard error."""
    size = len(BANDS)
    counts = (
        np.bincount(band_of(estimated) * size + band_of(realised), minlength=size**2)
        .reshape(size, size)
        .astype(float)
    )
    total = counts.sum()
    rows = counts.sum(axis=1, keepdims=True)
    pairs = total**2 - (rows**2).sum()
    if not pairs:
        raise Unsupported("every estimate lies in one of the twelve segments")
    side = np.sign(np.subtract.outer(np.arange(size), np.arange(size)))
    agreement = side @ counts @ side.T  # for each cell, concordant less discordant counts
    excess = (counts * agreement).sum()
    error = np.sqrt((counts * (pairs * agreement - excess * (total - rows)) ** 2).sum()) / pairs**2
    return float((excess / pairs + 1) / 2), float(error)


def capture_curve(score: Array, lgd: Array, ead: Array) -> tuple[Array, Array]:
    """From the highest score down: the share of exposure, and of realised loss. Ties are one step."""
    rank = ranks_of(-score)
    exposure, loss = (np.append(0, np.cumsum(np.bincount(rank, values))) for values in (ead, ead * lgd))
    if not loss[-1] > 0:
        raise Unsupported("there is no realised loss")
    return exposure / exposure[-1], loss / loss[-1]


def loss_capture(estimated: Array, realised: Array, ead: Array) -> float:
    own, ideal = (
        np.trapezoid(*capture_curve(score, realised, ead)[::-1]) - 0.5 for score in (estimated, realised)
    )
    if ideal < 1e-12:
        raise Unsupported("every realised LGD is the same")
    return float(own / ideal)


def clar_curve(estimated: Array, realised: Array) -> tuple[Array, Array]:
    """For each segment from the top: the share estimated in or above it, and the share that is also among as
    many highest realised LGDs. Ties count in proportion."""
    band = band_of(estimated)
    rank = ranks_of(-realised)
    if not np.ptp(band) or not rank.any():
        raise Unsupported(
            "every realised LGD is the same"
            if np.ptp(band)
            else "every estimate lies in one of the twelve segments"
        )
    tied = np.bincount(rank)
    ahead = np.cumsum(tied) - tied
    points = [(0.0, 0.0)]
    for lowest in np.unique(band)[::-1]:
        top = band >= lowest
        points.append((top.mean(), np.clip((top.sum() - ahead) / tied, 0, 1)[rank[top]].sum() / len(band)))
    share, correct = np.array(points).T
    return share, correct


def clar(estimated: Array, realised: Array) -> float:
    return float(2 * np.trapezoid(*clar_curve(estimated, realised)[::-1]))


def loss_shortfall(estimated: Array, realised: Array, ead: Array) -> float:
    if not ead @ realised > 0:
        raise Unsupported("there is no realised loss")
    return float(1 - (ead @ estimated) / (ead @ realised))
