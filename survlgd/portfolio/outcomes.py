"""How workouts end: each account's exit, Aalen and Johansen's curves, and defaults that recur."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from survlgd.display import percent
from survlgd.errors import InputError, counted
from survlgd.io.raw import Array
from survlgd.io.values.dates import NEVER, as_days, as_timestamps, month_of
from survlgd.limits import MAX_SEGMENTS
from survlgd.numerics.blocks import ratio, tail_sums
from survlgd.portfolio.book import Book
from survlgd.portfolio.flows import CURED, PAID, records_closures
from survlgd.wording import of_books

EXITS = ("cured", "paid", "lost")
OPEN = len(EXITS)
STATES = (*EXITS, "open")
MERGE_MONTHS = 9
_REPAID = 0.99  # of EAD, where no outcome says how an account closed; a last instalment is often rounded
_MAX_UNDATED = 0.05  # of the closures, by judgement: more would bend the curves
_MIN_LOGIT_SLOPE = 1e-12  # p (1 - p), which rounding leaves near 0 where a share is 0 or 1


@dataclass(frozen=True)
class Exits:
    """By account, within the horizon."""

    kind: Array  # position in STATES
    month: Array  # of the exit, or the last that was watched

    @classmethod
    def of(cls, book: Book) -> "Exits":
        ledger = book.ledger
        outcome = ledger.ages.outcome
        flows = book.flows
        repaid = np.bincount(flows.account, flows.repaid, len(book)) >= _REPAID * ledger.ead
        # Repayment in full closes an account, whatever is recorded later.
        early = ledger.close_month < ledger.ages.close_month
        paid = early | (outcome == PAID) | ((outcome < 0) & repaid)
        kind = np.select([ledger.close_month > ledger.observed, paid, outcome == CURED], [OPEN, 1, 0], 2)
        return cls(kind, np.minimum(ledger.close_month, ledger.observed))

    def curves(self, months: int, chosen: Array | slice = slice(None), limits: bool = False) -> pd.DataFrame:
        cells = self.month[chosen] * len(STATES) + self.kind[chosen]
        counts = np.bincount(cells, minlength=(months + 1) * len(STATES)).reshape(-1, len(STATES))[1:]
        at_risk = np.maximum(tail_sums(counts.sum(axis=1)), 1)[:, None]
        hazard = counts[:, :OPEN] / at_risk
        leaving = hazard.sum(axis=1, keepdims=True)
        still_open = np.cumprod(1 - leaving, axis=0)
        before = np.vstack([[1], still_open[:-1]])
        shares = np.hstack([np.cumsum(before * hazard, axis=0), still_open])
        table = pd.DataFrame(shares, pd.RangeIndex(1, months + 1, name="month"), list(STATES))
        if not limits:
            return table
        # The delta method, which for the open share is Greenwood's formula.
        greenwood = ratio(leaving, np.maximum(1 - leaving, 0)) / at_risk
        ended = shares[:, :OPEN]
        gaps = (ended[:, None] - ended) * np.tri(months)[..., None]
        binomial = np.cumsum(before**2 * hazard * (1 - hazard) / at_risk, axis=0)
        variance = (gaps**2 * greenwood - 2 * gaps * before * hazard / at_risk).sum(axis=1) + binomial
        errors = np.sqrt(np.maximum(np.hstack([variance, still_open**2 * np.cumsum(greenwood, axis=0)]), 0))
        # The limits are symmetric on the logit scale.
        half_width = special.ndtri(0.975) * errors / np.maximum(shares * (1 - shares), _MIN_LOGIT_SLOPE)
        centre = special.logit(np.clip(shares, 0, 1))
        for at, name in enumerate(STATES):
            table[f"{name}_low"] = special.expit(centre - half_width)[:, at]
            table[f"{name}_high"] = special.expit(centre + half_width)[:, at]
        return table


def why_no_outcomes(book: Book) -> str | None:
    """The cause and the remedy, where the book cannot say how and when its workouts ended."""
    if book.ledger.paid is None:
        return "this book has final rates only. Give the cash flows, with close_date and outcome."
    if not records_closures(book.tables.terms):
        return "this book has no close_date or outcome. Add both."
    undated = sum(
        note.accounts
        for note in book.notes
        if note.rule in (of_books.CLOSURES_WITHOUT_DATE, of_books.CLOSURES_WITHOUT_CALENDAR)
    )
    if undated > _MAX_UNDATED * (book.ledger.ages.close_month != NEVER).sum():
        return (
            f"{counted(undated, 'closed account')} of this book lack a month of closure. "
            "Give default_date and close_date."
        )
    return None


def has_outcomes(book: Book) -> bool:
    return bool((book.ledger.ages.outcome >= 0).any()) and why_no_outcomes(book) is None


def outcome_table(book: Book) -> pd.DataFrame:
    """At the horizon, beside the shares among the closed accounts alone."""
    exits = Exits.of(book)
    last = exits.curves(book.horizon, limits=True).iloc[-1]
    counts = np.bincount(exits.kind, minlength=len(STATES))
    return pd.DataFrame(
        {
            "outcome": STATES,
            "accounts_so_far": counts,
            "share": [last[state] for state in STATES],
            "low": [last[f"{state}_low"] for state in STATES],
            "high": [last[f"{state}_high"] for state in STATES],
            "of_closed_only": np.append(ratio(counts[:OPEN], counts[:OPEN].sum()), np.nan),
        }
    )


def outcome_sentences(book: Book) -> list[str]:
    if not has_outcomes(book):
        return []
    cured = outcome_table(book).iloc[0]
    if not cured["accounts_so_far"]:
        return []
    return [
        f"{percent(cured['share'])} of the defaults cure within {book.horizon} months (95% limits "
        f"{percent(cured['low'])} to {percent(cured['high'])}), against "
        f"{percent(cured['of_closed_only'])} of those closed by then."
    ]


def outcome_curves(book: Book, segment: str | None, limits: bool) -> pd.DataFrame:
    if cause := why_no_outcomes(book):
        raise InputError(f"Outcome curves need each workout's end, but {cause}")
    exits = Exits.of(book)
    if segment is None:
        return exits.curves(book.horizon, limits=limits)
    if segment not in book.accounts or book.accounts[segment].nunique() > MAX_SEGMENTS:
        raise InputError(
            f"The accounts have no column {segment!r} of at most {MAX_SEGMENTS} levels. Choose another."
        )
    levels = book.accounts.groupby(book.accounts[segment], observed=True, dropna=False).indices
    return pd.concat(
        {level: exits.curves(book.horizon, rows, limits) for level, rows in levels.items()},
        names=["segment"],
    )


@dataclass(frozen=True)
class Chains:
    """For each account, the first and the last default of its chain."""

    first: Array
    last: Array
    overlapping: int = 0  # defaults that began while the loan's last one was open

    @classmethod
    def of(cls, book: Book, months: int = MERGE_MONTHS) -> "Chains":
        """A default less than so many months after a cure of the same facility continues that default."""
        terms = book.tables.terms
        ages = book.ledger.ages
        if not {"facility_id", "default_date"} <= set(terms):
            return cls(np.arange(len(book)), np.arange(len(book)))
        facility = pd.factorize(pd.Series(terms["facility_id"]).replace("", None))[0]
        order = np.lexsort((book.id_rank, terms["default_date"], facility))
        before = order[:-1]
        after = order[1:]
        same = (facility[before] == facility[after]) & (facility[after] >= 0)
        again = terms["default_date"][after]
        ended = np.where(ages.close_month == NEVER, NEVER, terms.get("close_date", NEVER))[before]
        limit = as_days(pd.Series(as_timestamps(ended)) + pd.DateOffset(months=months))
        starts = np.append(True, ~(same & (ages.outcome[before] == CURED) & (again < limit)))
        chain = np.cumsum(starts) - 1
        first, last = np.empty((2, len(book)), np.intp)
        first[order] = order[starts][chain]
        last[order] = order[np.append(starts[1:], True)][chain]
        apart = month_of(again) - month_of(terms["default_date"][before])
        overlapping = same & starts[1:] & (ended > again) & (book.ledger.close_month[before] > apart)
        return cls(first, last, int(overlapping.sum()))

    @property
    def continuing(self) -> int:
        """How many defaults continue an earlier one."""
        return int((self.first != np.arange(len(self.first))).sum())
