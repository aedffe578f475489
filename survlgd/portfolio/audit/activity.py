"""Who was open and who paid, by default month and age, and the calendar months that stand out from that."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import xlogy

from survlgd.io.layouts.tables import Tables
from survlgd.io.raw import Array
from survlgd.portfolio.clock import CURED, ages_at
from survlgd.portfolio.flows import Flows, Timing
from survlgd.portfolio.recovery import Monthly

_LOW = 0.6  # of the payers expected
_ODD_SIZE = np.log(1.6)
_EVIDENCE = 9.0  # a log-likelihood ratio, high because every stretch of months is tried
_NEIGHBOURS = 6  # months on each side
_MANY_PAYERS = 30
_TRIES = 8


def activity_of(tables: Tables, as_of: int) -> pd.DataFrame:
    """A row for each vintage and age. Those of several parts of a book may be stacked.

    `size` and `size2` are the sums of log(receipts / EAD) over the payers, and of its square.
    """
    tables = tables.excerpt()
    assert tables.payments is not None
    ages = ages_at(tables, as_of, None)
    assert ages.default_month is not None
    last = np.minimum(ages.watched, ages.close_month)
    # Many ledgers hold nothing for an account that cured, so its silence says nothing.
    has_rows = np.bincount(tables.payments.account, minlength=len(last)) > 0
    last[(ages.outcome == CURED) & ~has_rows] = 0
    width = int(last.max(initial=0)) + 1
    vintages, vintage = np.unique(ages.default_month, return_inverse=True)
    size = len(vintages) * width
    ending = np.bincount(vintage * width + last, minlength=size).reshape(-1, width)
    timing = Timing.of(tables.payments, ages)
    payments = tables.payments
    flows = Flows(payments.account, timing.month, {"receipt": payments.amount})
    flows = flows.where(timing.counts & (payments.amount > 0) & (timing.month <= last[payments.account]))
    paid = Monthly.of(flows, flows.recovered, tables.terms["ead"], width)
    cell = vintage[paid.account] * width + paid.month
    share = np.log(paid.amount) - np.log(paid.ead[paid.account])
    table = pd.DataFrame(
        {
            "vintage": np.repeat(vintages, width),
            "age": np.tile(np.arange(width), len(vintages)),
            "open": np.cumsum(ending[:, ::-1], axis=1)[:, ::-1].ravel(),
            "payers": np.bincount(cell, minlength=size),
            "size": np.bincount(cell, share, size),
            "size2": np.bincount(cell, share**2, size),
        }
    )
    return table[(table["age"] > 0) & (table["open"] > 0)]


@dataclass(frozen=True)
class Stretch:
    first: int  # month numbers
    last: int
    ratio: float  # of what was found to what the ages predict

    def in_words(self) -> str:
        first, last = (str(np.datetime64(month, "M")) for month in (self.first, self.last))
        return f"in {first}" if first == last else f"from {first} to {last}"


class Activity:
    def __init__(self, parts: Sequence[pd.DataFrame]) -> None:
        table = pd.concat(parts).groupby(["vintage", "age"], as_index=False).sum()
        self.age = table["age"].to_numpy(np.intp)
        calendar = table["vintage"].to_numpy(np.intp) + self.age
        self.first_month = int(calendar.min()) if len(calendar) else 0
        self.month = calendar - self.first_month
        self.months = int(self.month.max(initial=-1)) + 1
        self.vintage = pd.factorize(table["vintage"])[0]
        self.open = table["open"].to_numpy(float)
        self.payers = table["payers"].to_numpy(float)
        self.size = table["size"].to_numpy(float)
        self.size2 = table["size2"].to_numpy(float)

    @property
    def last_month(self) -> int:
        return self.first_month + self.months - 1

    def by_month(self, values: Array) -> Array:
        return np.bincount(self.month, values, self.months)

    def expected_payers(self, trusted: Array) -> Array:
        """For each cell, from the share that paid at its age in the trusted months."""
        use = trusted[self.month]
        paid, watched = (np.bincount(self.age, values * use) for values in (self.payers, self.open))
        rate = paid / np.maximum(watched, 1)
        # In a book of one vintage, a missing month is an unseen age. Busy ages around it say what to expect.
        seen = np.flatnonzero(watched)
        for age in np.flatnonzero(watched == 0) if len(seen) > 3 else ():
            at = int(np.searchsorted(seen, age))
            around = seen[max(at - 3, 0) : at + 3]
            if (
                at
                and age - seen[at - 1] <= 12
                and np.ptp(around) <= 18
                and paid[around].min() >= _MANY_PAYERS
            ):
                rate[age] = rate[around].min()
        return np.asarray(self.open * rate[self.age])

    def gaps(self) -> list[Stretch]:
        """The stretches in which far fewer accounts pay than their ages predict."""
        trusted = self.by_month(self.payers) > 0
        tried = np.zeros(self.months, bool)
        found = []
        for _ in range(_TRIES if trusted.any() else 0):
            inside = self._weakest_stretch(trusted, tried)
            if inside is None:
                break
            tried |= inside
            if (ratio := self._confirmed_ratio(inside, trusted & ~inside)) is not None:
                trusted &= ~inside
                found.append(self._stretch(self._to_the_edges(inside, trusted), ratio))
        return _without_overlap(found)

    def _stretch(self, inside: Array, ratio: float) -> Stretch:
        months = np.flatnonzero(inside) + self.first_month
        return Stretch(int(months[0]), int(months[-1]), ratio)

    def _weakest_stretch(self, trusted: Array, tried: Array) -> Array | None:
        """By the likelihood ratio of its payers against those of the other trusted months."""
        found = self.by_month(self.payers)
        expected = self.by_month(self.expected_payers(trusted))
        own, due = _over_stretches(found), _over_stretches(expected)
        other = found @ trusted - _over_stretches(found * trusted)
        other_due = expected @ trusted - _over_stretches(expected * trusted)
        with np.errstate(all="ignore"):
            evidence = _likelihood_ratio(own, due, other, other_due)
            low = (due > 0) & (other_due > 1e-9) & (own / due < _LOW * other / other_due)
        return _best(np.where(low & (_over_stretches(tried) == 0), evidence, 0), 2.0)

    def _confirmed_ratio(self, inside: Array, trusted: Array) -> float | None:
        """The share of the expected payers, if it is a sudden fall that chance does not explain."""
        expected = self.expected_payers(trusted)
        cells = inside[self.month] & (expected > 0)
        others = trusted[self.month]
        own, due = self.payers[cells].sum(), expected[cells].sum()
        if not own < _LOW * due:
            return None
        # An account that pays in one month tends to pay in the next, and a sure payer is no coin toss.
        months = self.open[cells].sum() / self.by_month(self.open * cells).max()
        chance = (expected[cells] ** 2 / self.open[cells]).sum() / due
        spread = (1 + 0.3 * min(months - 1, 6)) * max(1 - chance, 0.3)
        total = self.payers[others].sum()
        if _likelihood_ratio(own, due, total, total) < _EVIDENCE * spread:
            return None
        # A fault in the data hits the same vintages suddenly. A slump or a worse vintage does not.
        for near, far in _across_the_edges(inside, trusted):
            level = [
                np.bincount(self.vintage, values * far[self.month]) for values in (self.payers, expected)
            ]
            own_cells = near[self.month] & (level[1] > 0)[self.vintage]
            due_there = (expected * (level[0] / np.maximum(level[1], 1e-9))[self.vintage])[own_cells].sum()
            if due_there > 0 and self.payers[own_cells].sum() >= _LOW * due_there:
                return None
        return float(own / due)

    def _to_the_edges(self, inside: Array, trusted: Array) -> Array:
        """A stretch reaches the book's first or last month where next to nothing lies beyond it."""
        found = self.by_month(self.payers)
        expected = self.by_month(self.expected_payers(trusted))
        months = np.flatnonzero(inside)
        grown = inside.copy()
        for beyond in (slice(months[0]), slice(months[-1] + 1, None)):
            grown[beyond] = found[beyond].sum() <= _LOW * expected[beyond].sum() + 2 + 0.002 * found.sum()
        return grown

    def odd_sizes(self) -> Iterator[Stretch]:
        """The stretch, if any, in which the typical payment is suddenly another share of the exposure."""
        if self.payers.sum() < 2 * _MANY_PAYERS:
            return
        payers = self.by_month(self.payers)
        residual = self.by_month(self._size_residuals(np.ones(self.months, bool)))
        count, total = _over_stretches(payers), _over_stretches(residual)
        with np.errstate(all="ignore"):
            contrast = total**2 / count / (1 - count / payers.sum())
        inside = _best(np.where((count >= 10) & (count <= payers.sum() / 2), contrast, 0), 1.0)
        if inside is None:
            return
        residuals = self._size_residuals(~inside)
        known = self.payers * (np.bincount(self.age, self.payers * ~inside[self.month]) > 0)[self.age]
        others = ~inside[self.month]
        first, second = (sums[others].sum() / self.payers[others].sum() for sums in (self.size, self.size2))
        variance = max(second - first**2, 0.01)

        def mean(months: Array) -> float:
            return float(residuals @ months[self.month] / max(known @ months[self.month], 1))

        shift = mean(inside)
        accounts = known @ inside[self.month] / min(inside.sum(), 6)  # each pays alike from month to month
        steps = [mean(near) - mean(far) for near, far in _across_the_edges(inside, ~inside & (payers > 0))]
        sudden = all(step * np.sign(shift) > _ODD_SIZE for step in steps)
        if abs(shift) > _ODD_SIZE and sudden and shift**2 * accounts / variance > 2 * _EVIDENCE:
            yield self._stretch(inside, float(np.exp(shift)))

    def _size_residuals(self, trusted: Array) -> Array:
        """Each cell's sum of log sizes, less that of as many payers of its age in the trusted months."""
        use = trusted[self.month]
        payers = np.bincount(self.age, self.payers * use)
        usual = np.bincount(self.age, self.size * use) / np.maximum(payers, 1)
        return np.asarray((self.size - self.payers * usual[self.age]) * (payers > 0)[self.age])


def _over_stretches(by_month: Array) -> Array:
    """First month x last month: the sum over each stretch. 0 where the last is before the first."""
    running = np.cumsum(by_month, dtype=float)
    return np.asarray(np.triu(running - (running - by_month)[:, None]))


def _best(scores: Array, least: float) -> Array | None:
    """The months of the stretch with the highest score."""
    first, last = np.unravel_index(np.nan_to_num(scores).argmax(), scores.shape)
    if not scores[first, last] > least:
        return None
    inside = np.zeros(len(scores), bool)
    inside[first : last + 1] = True
    return inside


def _likelihood_ratio(own: Array, due: Array, other: Array, other_due: Array) -> Array:
    """For two Poisson counts, against their having the same ratio to what is due."""
    pooled = (own + other) / (due + other_due)
    return np.asarray(xlogy(own, own / (due * pooled)) + xlogy(other, other / (other_due * pooled)))


def _across_the_edges(inside: Array, trusted: Array) -> Iterator[tuple[Array, Array]]:
    """At each end of a stretch that has trusted months beside it: its own nearest months, and those."""
    months = np.arange(len(inside))
    first, last = np.flatnonzero(inside)[[0, -1]]
    for edge in (first - 0.5, last + 0.5):
        close = np.abs(months - edge) < _NEIGHBOURS
        outside = close & trusted & ((months < first) if edge < first else (months > last))
        if outside.any():
            yield close & inside, outside


def _without_overlap(found: Sequence[Stretch]) -> list[Stretch]:
    kept: list[Stretch] = []
    for stretch in found:  # the strongest first
        if not any(stretch.first <= other.last and other.first <= stretch.last for other in kept):
            kept.append(stretch)
    return sorted(kept, key=lambda stretch: stretch.first)
