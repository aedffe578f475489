"""Monotone bins of a number. An open workout counts by what it has paid over what its age would suggest."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression

from survlgd.design.sample import MISSING, Labels
from survlgd.numerics.blocks import TINY, Array

_FINE_BINS = 20  # fine classing at every 5%, and then at least 5% in a bin: the usual scorecard practice
_MIN_SHARE = 0.05
_MIN_ACCOUNTS = 30  # a rule of thumb for a stable mean
_MAX_OFF_CENTRE = 0.4  # a cut lies within this share of the gap between two values from its middle
_ROUNDING = 1e-12  # a difference in rates, or a share of the weight, that counts as none


@dataclass(frozen=True)
class BinTarget:
    """By training account. A bin's recovery rate is its sum of `paid` over its sum of `expected`."""

    paid: Array  # the weight times the rate so far
    expected: Array  # the weight times the part of the book's final rate that comes by that age
    ead: Array
    year: Array | None  # of default

    def lgd(self, group: Array, count: int) -> Array:
        paid, expected = (np.bincount(group, values, count) for values in (self.paid, self.expected))
        return np.asarray(1 - np.minimum(paid / np.where(expected > 0, expected, np.nan), 1))


@dataclass(frozen=True)
class Bins:
    """Each bin includes its upper cut. The figures have a last entry for the missing values."""

    cuts: Array
    accounts: Array
    exposure: Array
    lgd: Array
    years: Array
    accounts_by_year: Array  # years x bins
    lgd_by_year: Array

    @classmethod
    def learn(cls, values: Array, target: BinTarget, cuts: Sequence[float] | None) -> "Bins":
        edges = _monotone_cuts(values, target) if cuts is None else np.unique(np.array(cuts, float))
        code = _codes(edges, values)
        count = len(edges) + 2
        default_year = np.zeros(len(code), int) if target.year is None else target.year
        years, year = np.unique(default_year, return_inverse=True)
        shown = slice(0 if target.year is None else None)  # no years at all, where there are no dates
        cells = year * count + code
        return cls(
            cuts=edges,
            accounts=np.bincount(code, minlength=count),
            exposure=np.bincount(code, target.ead, count),
            lgd=target.lgd(code, count),
            years=years[shown],
            accounts_by_year=np.bincount(cells, minlength=len(years) * count).reshape(-1, count)[shown],
            lgd_by_year=target.lgd(cells, len(years) * count).reshape(-1, count)[shown],
        )

    @property
    def names(self) -> list[str]:
        ends = [f"{end:.12g}" for end in (-np.inf, *self.cuts, np.inf)]
        return [*(f"({low}, {high}]".replace("inf]", "inf)") for low, high in pairwise(ends)), MISSING]

    def labels(self, values: Array) -> Labels:
        return Labels(_codes(self.cuts, values), self.names)

    def table(self, by_year: bool) -> pd.DataFrame:
        if by_year:
            cells = pd.MultiIndex.from_product([self.years, self.names], names=["year", "bin"])
            table = cells.to_frame(index=False).assign(accounts=self.accounts_by_year.ravel())
            table["share"] = table["accounts"] / table.groupby("year")["accounts"].transform("sum")
            table["lgd"] = self.lgd_by_year.ravel()
        else:
            limits = {"low": [-np.inf, *self.cuts, np.nan], "high": [*self.cuts, np.inf, np.nan]}
            figures = {"accounts": self.accounts, "exposure": self.exposure, "lgd": self.lgd}
            table = pd.DataFrame({"bin": self.names, **limits, **figures})
        return table[(table["accounts"] > 0) | (table["bin"] != MISSING)]


def _codes(cuts: Array, values: Array) -> Array:
    return np.where(np.isnan(values), len(cuts) + 1, np.searchsorted(cuts, values))


def _monotone_cuts(values: Array, target: BinTarget) -> Array:
    """Fine classing by quantile, isotonic regression in the better direction, then small bins merged."""
    known = ~np.isnan(values)
    distinct, counts = np.unique(values[known], return_counts=True)
    if len(distinct) < 2:
        return np.zeros(0)
    cuts = distinct[:-1]
    if len(distinct) > _FINE_BINS:
        cuts = np.quantile(values[known], np.arange(1, _FINE_BINS) / _FINE_BINS, method="inverted_cdf")
        below_piles = distinct[:-1][counts[1:] >= _MIN_SHARE * counts.sum()]  # so that each can stand apart
        cuts = np.union1d(cuts[cuts < distinct[-1]], below_piles)
    code = np.searchsorted(cuts, values[known])
    accounts, paid, expected = (
        np.bincount(code, by[known], len(cuts) + 1) for by in (known, target.paid, target.expected)
    )
    expected = expected + _ROUNDING * expected.sum() + TINY  # isotonic regression needs positive weights
    rates = paid / expected
    fits = [isotonic_regression(rates, weights=expected, increasing=rising).x for rising in (True, False)]
    mean = min(fits, key=lambda fit: expected @ (fit - rates) ** 2)
    starts = [0, *(np.flatnonzero(np.abs(np.diff(mean)) > _ROUNDING) + 1)]
    while len(starts) > 1:
        sizes, sums, weights = (np.add.reduceat(values, starts) for values in (accounts, paid, expected))
        smallest = int(sizes.argmin())
        if sizes[smallest] >= max(_MIN_SHARE * len(known), _MIN_ACCOUNTS):
            break
        # It joins the neighbour whose mean is nearer, which keeps the order.
        gaps = np.abs(np.diff(sums / weights, prepend=np.inf, append=np.inf))
        del starts[smallest + int(gaps[smallest + 1] < gaps[smallest])]
    return np.array([cut_above(cuts[start - 1], distinct) for start in starts[1:]])


def cut_above(value: float, ordered: Array) -> float:
    """The shortest number well between this value and the next, where no rounding of either can reach it."""
    above = ordered[np.searchsorted(ordered, value, "right")]
    middle = (value + above) / 2
    roundings = (float(f"{middle:.{digits}g}") for digits in range(1, 13))
    return next(
        (cut for cut in roundings if abs(cut - middle) < _MAX_OFF_CENTRE * (above - value)), float(value)
    )
