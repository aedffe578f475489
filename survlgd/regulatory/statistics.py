"""The statistics of the supervisory tests. Each raises `Unsupported` where the data cannot bear it."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

from survlgd.errors import InputError
from survlgd.numerics.blocks import Array
from survlgd.numerics.concordance import ranks_of
from survlgd.numerics.threshold import reaches

_EDGES = np.array([5, *range(10, 101, 10)]) / 100
_MOST_POOLS = 20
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


def pool_levels(estimated: Array, has_own_pools: bool) -> Array | None:
    """The pools' estimates in order; None for a continuous model, or one of over twenty pools."""
    levels = np.unique(estimated.round(12))
    repeats = has_own_pools or len(estimated) > 2 * len(levels)
    return levels if len(levels) <= _MOST_POOLS and repeats else None


def pool_names(levels: Array) -> list[str]:
    return [f"{100 * level:.10g}%" for level in levels]


def contingency(estimated: Array, realised: Array, levels: Array | None) -> pd.DataFrame:
    """Counts by estimated and realised LGD: on the twelve segments, or on the pools and their gaps."""
    if levels is None:
        rows, columns = band_of(estimated), band_of(realised)
        row_names = column_names = list(BANDS)
    else:
        rows, columns = (np.searchsorted(levels, values.round(12)) for values in (estimated, realised))
        row_names = pool_names(levels)
        column_names = [*(f"up to {name}" for name in row_names), f"above {row_names[-1]}"]
    counts = np.bincount(rows * len(column_names) + columns, minlength=len(row_names) * len(column_names))
    return pd.DataFrame(
        counts.reshape(len(row_names), -1), pd.Index(row_names, name="estimated"), column_names
    )


def gauc(counts: Array) -> tuple[float, float]:
    """From a contingency table: the generalised AUC, given the estimate, and its standard error."""
    total = counts.sum()
    rows = counts.sum(axis=1, keepdims=True)
    pairs = total**2 - (rows**2).sum()
    if not pairs:
        raise Unsupported("every estimate lies in one pool or segment")
    above, left = (np.sign(np.subtract.outer(np.arange(size), np.arange(size))) for size in counts.shape)
    agreement = above @ counts @ left.T  # for each cell, concordant less discordant counts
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
    """For each segment from the top: the share estimated in or above it, and the share rightly so.

    An account is rightly there if it is among as many highest realised LGDs. Ties count in proportion.
    """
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
