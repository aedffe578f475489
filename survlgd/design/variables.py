"""What is learned about each covariate: a number's median and range, a category's levels."""

import hashlib
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from survlgd.design.sample import MISSING, Labels, Survey, label
from survlgd.errors import InputError, check_whole, listed
from survlgd.numerics.blocks import Array

POOL = "(other)"
_DECILES = np.arange(1, 10) / 10
_TAMED_SHARE = 0.01  # the conventional winsorising, at the 1st and 99th percentiles
_MAX_TAMED_SHARE = 0.1  # so that a limit never lies inside the outer deciles
# From the median, the 99th percentile lies 1.8 times as far as the 90th in a normal column, and 2.4 times
# in an exponential one. A tail is heavy past this ratio, or where one value lies far beyond all the rest.
_HEAVY_TAIL_RATIO = 3.0

# The rest are judgements.
_MIN_RELATIVE_RANGE = 0.1  # a training range counts as at least this share of the median
_SKEW_RATIO = 4  # a tail is long where it reaches so many times as far from the median as the other
_LONG_TAIL_RANGES = 10
_UNIT_RATIO = 10  # a value so many times below a narrow range may be a fraction where training had percent
_MIN_LEVEL_ACCOUNTS = 10
_MAX_EQUAL_LEVELS = 20  # in a small book, a level with one account in so many is not rare


@dataclass(frozen=True)
class Number:
    median: float
    low: float  # the limits that values are clipped to; infinite where there is none
    high: float
    missing: int
    least: float  # rounded, as the edges are
    greatest: float
    edges: Array  # rounded deciles, to measure drift
    shares: Array  # of the training accounts in each bin, then missing
    clipped: int = 0  # training values, counted for the notes and not saved

    @property
    def is_clipped(self) -> bool:
        return bool(np.isfinite(self.low) or np.isfinite(self.high))

    def fill(self, values: Array) -> Array:
        gaps = np.isnan(values)
        values = np.where(gaps, self.median, values) if gaps.any() else values
        return np.clip(values, self.low, self.high) if self.is_clipped else values

    def count_far_outside(self, values: Array) -> int:
        """Further from the training range than it is wide, or ten times that on the side of a long tail."""
        below = self.median - self.least
        above = self.greatest - self.median
        width = max(below + above, _MIN_RELATIVE_RANGE * abs(self.median))
        floor = self.least - width * (_LONG_TAIL_RANGES if below > _SKEW_RATIO * above > 0 else 1)
        ceiling = self.greatest + width * (_LONG_TAIL_RANGES if above > _SKEW_RATIO * below > 0 else 1)
        if 0 < self.greatest < _UNIT_RATIO * self.least:
            floor = max(floor, self.least / _UNIT_RATIO)
        return int(np.count_nonzero((values < floor) | (values > ceiling)))

    def count_clipped(self, values: Array) -> int:
        return int(np.count_nonzero((values < self.low) | (values > self.high)))


def bin_counts(values: Array, edges: Array) -> Array:
    present = len(values) - np.count_nonzero(np.isnan(values))
    at_most = [np.count_nonzero(values <= edge) for edge in edges]
    return np.diff([0, *at_most, present, len(values)])


def learn_numbers(
    survey: Survey, names: Sequence[str], winsorise: float | None, tamed: Collection[str]
) -> dict[str, Number]:
    """Each column's summary. A column with no values has none.

    `winsorise` clips that share at both ends of every column. Without it, only the heavy tails of the
    `tamed` columns are clipped.
    """
    places = {}
    for name in names:
        if count := survey.extent(name).present:
            # In a small book, a tamed tail still holds the most extreme account.
            tamed_share = min(max(_TAMED_SHARE, 1 / max(count - 1, 1)), _MAX_TAMED_SHARE)
            tail = tamed_share if winsorise is None else winsorise
            places[name] = np.array([0, tail, *_DECILES, 1 - tail, 1]) * (count - 1)
    ranks = {name: np.append(np.floor(at), np.ceil(at)).astype(np.int64) for name, at in places.items()}
    quantiles = {}
    for name, values in survey.order_statistics(ranks).items():
        if not np.isfinite(values).all():
            raise InputError(f"Column {name!r} has infinite values. Make them missing, or cap them.")
        below, above = np.split(values, 2)
        quantiles[name] = below + (above - below) * (places[name] % 1)
    edges = {name: _stability_edges(found[2:-2], found[0]) for name, found in quantiles.items()}
    limits = {name: _limits(found, winsorise, name in tamed) for name, found in quantiles.items()}
    asked = {
        name: np.array([np.nextafter(low, -np.inf), high, *edges[name]])
        for name, (low, high) in limits.items()
    }
    numbers = {}
    for name, (too_low, not_too_high, *at_most) in survey.counts_at_most(asked).items():
        found = quantiles[name]
        present = survey.extent(name).present
        numbers[name] = Number(
            median=float(found[len(found) // 2]),
            low=limits[name][0],
            high=limits[name][1],
            missing=survey.accounts - present,
            least=float(f"{found[0]:.2g}"),
            greatest=float(f"{found[-1]:.2g}"),
            edges=edges[name],
            shares=np.diff([0, *at_most, present, survey.accounts]) / survey.accounts,
            clipped=int(too_low + present - not_too_high),
        )
    return numbers


def _stability_edges(deciles: Array, least: float) -> Array:
    """The deciles, rounded so that a saved model quotes no single account, but not so far that two meet.

    A value that spans two deciles, as a flag's does, is many accounts' own. It gets a bin to itself.
    """
    distinct, spanned = np.unique(deciles, return_counts=True)
    atoms = distinct[spanned > 1]
    for digits in range(3, 18):
        rounded = np.where(spanned > 1, distinct, [float(f"{edge:.{digits}g}") for edge in distinct])
        if (np.diff(rounded) > 0).all():
            break
    return np.unique([*rounded, *np.nextafter(atoms[atoms > least], -np.inf)])


def _limits(quantiles: Array, winsorise: float | None, tamed: bool) -> tuple[float, float]:
    tamed = tamed and winsorise is None
    low = float(quantiles[1]) if winsorise or (tamed and _has_heavy_upper_tail(-quantiles[::-1])) else -np.inf
    high = float(quantiles[-2]) if winsorise or (tamed and _has_heavy_upper_tail(quantiles)) else np.inf
    return low, high


def _has_heavy_upper_tail(quantiles: Array) -> bool:
    """From the least value, the lower limit, the nine deciles, the upper limit and the greatest value."""
    _, low, *deciles, high, greatest = quantiles
    median = deciles[4]
    if greatest == high or low == high:  # nothing to clip, or nothing would be left
        return False
    stretched = high - median > _HEAVY_TAIL_RATIO * (deciles[-1] - median)
    return bool(stretched or greatest - high > high - low)


@dataclass(frozen=True)
class Levels:
    """The first level is the reference. Code len(names) stands for the training average."""

    names: tuple[str, ...]
    shares: Array
    rare: tuple[str, ...]  # digests: a rare level may be one borrower's own

    @classmethod
    def learn(
        cls,
        text: str,
        counts: Counter[str],
        order: Sequence[str],
        base: object = None,
        min_accounts: int | None = None,
    ) -> "Levels":
        min_size = min_level_size(counts.total())
        if min_accounts is not None:
            min_size = check_whole("min_accounts", min_accounts, 1, 10**9)
        place = {name: position for position, name in enumerate(order)}
        names = sorted(counts, key=_natural_order)
        names.sort(key=lambda name: (name == MISSING, place.get(name, len(place))))
        common = [name for name in names if counts[name] >= min_size]
        rare = [name for name in names if counts[name] < min_size]
        if base is not None:
            if label(base) not in common:
                raise InputError(
                    f"In {text}, the base {base!r} is not among the common levels: {listed(common, 12)}."
                )
            common.sort(key=lambda name: name != label(base))
        sizes = [counts[name] for name in common]
        pooled = sum(counts[name] for name in rare)
        if pooled >= min_size or not common:
            common.append(POOL)
            sizes.append(pooled)
        return cls(tuple(common), np.array(sizes) / counts.total(), tuple(sorted(map(_digest, rare))))

    def commonest_first(self) -> "Levels":
        """The pool of rare levels stays last."""
        pairs = sorted(
            zip(self.names, self.shares, strict=True), key=lambda pair: (pair[0] == POOL, -pair[1], pair[0])
        )
        names, shares = zip(*pairs, strict=True)
        return Levels(names, np.array(shares), self.rare)

    @property
    def has_pool(self) -> bool:
        return bool(self.rare) and self.names[-1] == POOL

    @property
    def pool(self) -> str | None:
        """The level that rare and unseen ones join. Without it they get the training average."""
        return POOL if self.has_pool else None

    def nearly_common(self) -> int:
        """At most so many of the rare levels are half the size of the smallest common one."""
        common = self.shares[:-1] if self.has_pool else self.shares
        if not len(common):
            return 0
        return min(len(self.rare), int(2 * max(1 - common.sum(), 0) / common.min()))

    def codes(self, labels: Labels) -> Array:
        place = {label(name): at for at, name in enumerate(self.names)}  # older files spell some otherwise
        other = len(self.names) - self.has_pool
        recoded = [place.get(name, place.get(_as_typed(name), other)) for name in labels.names]
        return np.array(recoded, np.intp)[labels.codes]

    def unseen(self, labels: Labels) -> dict[str, int]:
        known = set(map(label, self.names))
        rare = set(self.rare)
        return {
            name: count
            for name, count in labels.counts().items()
            if not {name, _as_typed(name)} & known and not {_digest(name), _digest(_as_typed(name))} & rare
        }

    def dummies(self, codes: Array, full: bool) -> list[Array]:
        average = codes == len(self.names)
        means = self.shares / self.shares.sum()
        first = 0 if full else 1
        columns = [(codes == code).astype(float) for code in range(first, len(self.names))]
        if average.any():
            for column, mean in zip(columns, means[first:], strict=True):
                column[average] = mean
        return columns


def min_level_size(accounts: int) -> float:
    return min(_MIN_LEVEL_ACCOUNTS, accounts / _MAX_EQUAL_LEVELS)


def _as_typed(name: str) -> str:
    """The level's name had it come as a number or a truth value, and not as text."""
    return {"true": "1", "false": "0"}.get(
        name.lower(), re.sub(r"^(-?\d+)\.0+$|^(-?\d+\.\d*[1-9])0+$", r"\1\2", name)
    )


def _natural_order(name: str) -> tuple[float, str]:
    """Numbers by their size, and then the other names by their spelling."""
    try:
        number = float(name)
    except ValueError:
        number = np.inf
    return number if np.isfinite(number) else np.inf, name


def _digest(name: str) -> str:
    return hashlib.blake2b(name.encode(errors="replace"), digest_size=6).hexdigest()
