"""The default as-of date: the end of the last whole month that the bulk of the data supports."""

import datetime
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from survlgd.io.layouts.tables import Tables
from survlgd.io.raw import Array, Note
from survlgd.io.values.dates import NEVER, month_end, month_of, month_start
from survlgd.numerics.blocks import Summable, Sums
from survlgd.portfolio.audit.activity import Activity, activity_of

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
