"""The book's activity by calendar month, and the as-of date that it supports."""

import datetime
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import special
from scipy.special import xlogy

from survlgd.io.layouts.tidy_tables import Tables
from survlgd.io.raw import Array, Note
from survlgd.io.values.dates import NEVER, month_end, month_of, month_start
from survlgd.numerics.blocks import Summable, Sums
from survlgd.portfolio.flows import CURED, Flows, Monthly, Timing, ages_at

# Who was open and who paid, by default month and age, and the calendar months that stand out from that.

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


# The default as-of date: the end of the last whole month that the bulk of the data supports.

_LONG_GAP = 12  # months without any date
_STRAY_SHARE = 0.05
_ENDED = 0.25  # of the payers expected
_SURE = 0.002
_DOUBTFUL = 0.02
_GIVE_IT = "If the data is whole to a later date, say so with --as-of."


def today() -> int:
    return (datetime.date.today() - datetime.date(1970, 1, 1)).days


@dataclass(frozen=True)
class EndOfData:
    day: int | None  # None without dates
    notes: tuple[Note, ...] = ()  # why it is not the end of the latest date's month

    @classmethod
    def of(cls, parts: Summable[Tables]) -> "EndOfData":
        pieces, young, with_payments = parts.sum(_dates)
        if not pieces:
            return cls(None)
        counts = pd.concat(pieces).groupby(level=0).sum()
        counts, notes = without_strays(counts, max(young, default=None))
        last = int(month_of(counts.index.to_numpy())[-1])
        if with_payments:
            (activity,) = parts.sum(partial(_activity, int(month_end(np.array(last)))))
            last, ended = _last_month_with_cash(Activity(activity), last)
            notes += ended
            counts = counts[counts.index <= month_end(np.array(last))]
            if len(counts):
                last, unfinished = _last_whole_month(counts, last)
                notes += unfinished
        return cls(int(month_end(np.array(last))), tuple(notes))


def _dates(tables: Tables) -> Sums:
    """How often each day is named; the latest default with no closure; whether there is cash."""
    terms = tables.terms
    payments = tables.payments
    if "default_date" not in terms or not len(tables.covariates):
        return [], [], int(payments is not None)
    closed = terms.get("close_date", np.full(len(tables.covariates), NEVER))
    days = [terms["default_date"], closed[closed != NEVER]]
    if "months_observed" in terms:
        days.append(month_end(month_of(terms["default_date"]) + terms["months_observed"]))
    if payments is not None and payments.day is not None:
        days.append(payments.day)
    elif payments is not None:
        days.append(month_end(month_of(terms["default_date"])[payments.account] + payments.when))
    unclosed = terms["default_date"][closed == NEVER]
    youngest = [int(unclosed.max())] if len(unclosed) else []
    return [_tally(each) for each in days if len(each)], youngest, int(payments is not None)


def _tally(days: Array) -> pd.Series:
    first = int(days.min())
    counts = np.bincount(np.subtract(days, first, dtype=np.intp))
    return pd.Series(counts[counts > 0], np.flatnonzero(counts) + first)


def _activity(as_of: int, tables: Tables) -> Sums:
    return ([activity_of(tables, as_of)],)


def without_strays(counts: pd.Series, youngest_open: int | None) -> tuple[pd.Series, list[Note]]:
    """Dates after a long silence are typos or placeholders if they are still to come, or if they are few."""
    days = counts.index.to_numpy()
    later = np.cumsum(counts.to_numpy()[::-1])[::-1]
    for at in np.flatnonzero(np.diff(month_of(days)) > _LONG_GAP) + 1:
        # A late recovery on an old book is real, and moves no open account's age that matters.
        matters = youngest_open is not None and 0 <= days[at - 1] - youngest_open < 2 * 365
        if days[at] > today() or (matters and later[at] <= _STRAY_SHARE * later[0]):
            first, last = (np.datetime64(int(day), "D") for day in days[[at, -1]])
            dates = f"{first}" if first == last else f"{first} to {last}"
            rule = (
                f"dates long after all others ({dates}) are taken for typos or placeholders, "
                "and are not yet known"
            )
            advice = f"Correct them, or name a placeholder with --missing {last}. {_GIVE_IT}"
            return counts.iloc[:at], [Note(rule, rows=int(later[at]), kind="warning", advice=advice)]
    return counts, []


def _last_month_with_cash(activity: Activity, last: int) -> tuple[int, list[Note]]:
    for gap in activity.gaps()[-1:]:
        if gap.last == activity.last_month and gap.ratio < _ENDED and gap.first > activity.first_month:
            rule = (
                f"the cash ends in {np.datetime64(gap.first - 1, 'M')}, so that is the as-of month: "
                "later dates run "
                f"to {np.datetime64(last, 'M')}, but only {gap.ratio:.0%} of the expected payers pay after it"
            )
            advice = f"Look for a ledger cut short, promised payments or a mistyped date. {_GIVE_IT}"
            return gap.first - 1, [Note(rule, kind="warning", advice=advice)]
    return last, []


def _last_whole_month(counts: pd.Series, last: int) -> tuple[int, list[Note]]:
    """An extract from the middle of a month lacks the share of dates that usually fall later in one."""
    days = counts.index.to_numpy()
    months = month_of(days)
    if months[0] == last or months[-1] < last:
        return last, []
    day_of_month = days - month_start(months)
    usual, final = (
        np.bincount(day_of_month, counts.to_numpy() * chosen, 31)
        for chosen in (months < last, months == last)
    )
    by_then = (np.cumsum(usual) + np.arange(1, 32) / 31)[:27] / (usual.sum() + 1)
    early = np.cumsum(final)[:27]
    short = (by_then < 0.85) & (final.sum() - early < _ENDED * early * (1 - by_then) / by_then)
    chance = np.where(short, special.bdtrc(early - 1, int(final.sum()), by_then), 1.0).min()
    name = np.datetime64(last, "M")
    if chance < _SURE or days[-1] <= today() < month_end(np.array(last)):
        rule = f"the data ends in the course of {name}, so the as-of date is the end of the month before"
        return last - 1, [Note(rule, rows=int(final.sum()), advice=_GIVE_IT)]
    if chance < _DOUBTFUL and day_of_month[-1] < 3:
        rule = f"the data ends on {np.datetime64(int(days[-1]), 'D')}, and all of {name} counts as watched"
        return last, [
            Note(rule, kind="warning", advice="If it was extracted then, give that day as --as-of.")
        ]
    return last, []
