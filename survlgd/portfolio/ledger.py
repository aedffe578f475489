"""`Ledger`: what each account has recovered by month, how old it is, and whether it has closed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, get_args

import numpy as np
from scipy import sparse

from survlgd.errors import Finding, check_choice
from survlgd.io.layouts.payments import Payments
from survlgd.io.layouts.tidy_tables import Tables
from survlgd.io.raw import Array, Note, NoteKind
from survlgd.io.values.dates import NEVER, last_whole_month
from survlgd.options import NegativeMonths
from survlgd.parallel import on_threads
from survlgd.portfolio import log
from survlgd.portfolio.flows import (
    CURED,
    DUST,
    TOLERANCE,
    Ages,
    Flows,
    Monthly,
    Timing,
    records_closures,
)
from survlgd.wording import of_books

Weighting = Literal["exposure", "account"]

_BLOCK_ACCOUNTS = 16_384  # for one thread at a time


def check_weighting(weighting: object) -> None:
    check_choice("weighting", weighting, get_args(Weighting))


@dataclass(frozen=True)
class Ledger:
    """A portfolio's numbers, one row per account. Column t of `paid` is month t + 1."""

    horizon: int
    ead: Array
    rate: Array | float
    ages: Ages
    observed: Array
    close_month: Array  # on record, or else the month of repayment in full; NEVER while open
    recovery_rate: Array
    paid: sparse.csr_array | None  # None where there are outcomes only

    @property
    def complete(self) -> Array:
        return np.asarray(self.observed == self.horizon)

    @property
    def closed(self) -> Array:
        return np.asarray(self.close_month != NEVER)

    @property
    def unpaid(self) -> Array:
        return np.asarray(self.ead * (1 - self.recovery_rate))

    @property
    def running(self) -> Array:
        """The accounts that may still pay within the horizon."""
        return ~self.closed & ~self.complete

    @property
    def common_rate(self) -> float | None:
        """The discount rate; None where it is by account."""
        return None if isinstance(self.rate, np.ndarray) else float(self.rate)

    def weights(self, weighting: Weighting) -> Array:
        check_weighting(weighting)
        return self.ead if weighting == "exposure" else np.ones(len(self.ead))

    def weighted_payments(self, weighting: Weighting) -> Array:
        """The entries of `paid`, scaled so that each account's records add up to its weight."""
        assert self.paid is not None
        check_weighting(weighting)
        if weighting == "exposure":
            return np.asarray(self.paid.data)
        return np.asarray(self.paid.data / np.repeat(self.ead, np.diff(self.paid.indptr)))

    @cached_property
    def payer(self) -> Array:
        """The account of each entry of `paid`."""
        assert self.paid is not None
        return np.repeat(np.arange(len(self.ead), dtype=np.int32), np.diff(self.paid.indptr))

    def monthly_rates(self, rows: Array | slice = slice(None)) -> Array:
        """Accounts x months: the share of EAD paid in each month."""
        assert self.paid is not None
        return np.asarray(self.paid[rows].toarray() / self.ead[rows, None])


# From a book's tables to its `Ledger`: the rules in order, each with its line in the log.


@dataclass(frozen=True)
class Rules:
    horizon: int
    as_of: int | None
    rate: Array | float
    negative_months: NegativeMonths


@dataclass(frozen=True)
class _Posted:
    """One block of accounts."""

    amounts: Array
    columns: Array  # of `Ledger.paid`
    counts: Array  # of each account's payments
    recovery_rate: Array
    close_month: Array
    notes: list[Note]


def post(tables: Tables, ages: Ages, rules: Rules) -> tuple[Ledger, list[Note]]:
    ead = tables.terms["ead"]
    payments = tables.payments
    if payments is None:
        return _from_outcomes(tables, ages, rules.horizon)
    starts = np.arange(0, max(len(ead), 1), _BLOCK_ACCOUNTS)
    edges = np.searchsorted(payments.account, np.append(starts, len(ead)).astype(payments.account.dtype))

    def post_block(block: int) -> _Posted:
        rows = slice(starts[block], starts[block] + _BLOCK_ACCOUNTS)
        own = payments.select(slice(edges[block], edges[block + 1]))
        return _post_block(
            {role: values[rows] for role, values in tables.terms.items()},
            ages.select(rows),
            replace(own, account=own.account - np.intp(starts[block])),
            replace(rules, rate=rules.rate[rows]) if isinstance(rules.rate, np.ndarray) else rules,
        )

    blocks = on_threads(post_block, range(len(starts)))
    amounts, columns, counts, rates, close_month = on_threads(
        lambda name: np.concatenate([getattr(block, name) for block in blocks]),
        ("amounts", "columns", "counts", "recovery_rate", "close_month"),
    )
    pointers = np.append(0, np.cumsum(counts)).astype(np.int32 if len(amounts) < 2**31 else np.int64)
    ledger = Ledger(
        horizon=rules.horizon,
        ead=ead,
        rate=rules.rate,
        ages=ages,
        observed=np.minimum(ages.months_since_default, rules.horizon),
        close_month=close_month,
        recovery_rate=rates,
        paid=sparse.csr_array((amounts, columns, pointers), shape=(len(ead), rules.horizon)),
    )
    return ledger, [note for block in blocks for note in block.notes]


def _post_block(terms: Mapping[str, Array], ages: Ages, payments: Payments, rules: Rules) -> _Posted:
    ead = terms["ead"]
    timing = Timing.of(payments, ages)
    flows = Flows.of(terms, ages, payments, timing)
    signed = Monthly.of(flows, flows.net, ead, rules.horizon)
    positive = signed.without_negative_months(rules.negative_months)
    present = positive.discounted(rules.rate)
    total = present.totals()
    repaid = total >= ead * (1 - TOLERANCE)
    nothing = total <= ead * TOLERANCE
    paid = present.capped(repaid)
    if total[nothing].any():
        paid = paid.where(~nothing.take(paid.account))
    counts = np.bincount(paid.account, minlength=len(ead))

    lines = _LogLines(payments)
    lines.of_rows(terms, ages, timing, rules)
    if "cure" in flows.amounts:
        cures = np.flatnonzero((flows.amounts["cure"] != 0) & (flows.month <= rules.horizon))
        lines.of_cells(of_books.CURE_BALANCES, flows.account[cures], flows.amounts["cure"][cures])
    lines.of_negative_months(signed, rules.negative_months)
    if np.any(rules.rate):
        lines.of_cells(of_books.CASH_DISCOUNTED, present.account, present.amount - positive.amount)
    excess = np.flatnonzero(repaid & (np.abs(total - ead) > DUST * ead))
    lines.of_cells(of_books.OVER_RECOVERIES_CAPPED, excess, (ead - total)[excess], examples=True)
    recovered = Note(
        of_books.RECOVERED_CASH,
        int(np.count_nonzero(counts)),
        float(paid.amount.sum()),
        len(paid.amount),
        kind="total",
    )

    reached = np.full(len(ead), NEVER, np.int32)
    reached[repaid] = paid.month[np.cumsum(counts)[repaid] - 1]
    return _Posted(
        amounts=paid.amount,
        columns=(paid.month - 1).astype(np.int32, copy=False),
        counts=counts,
        recovery_rate=np.select([repaid, nothing], [1.0, 0.0], np.minimum(total, ead) / ead),
        close_month=_close_months(terms, ages, flows, reached, rules),
        notes=[*lines.notes, recovered],
    )


def _close_months(
    terms: Mapping[str, Array], ages: Ages, flows: Flows, reached: Array, rules: Rules
) -> Array:
    """The one rule for closure: as recorded, or in the month `reached` in which the rate reaches 1.

    Data that records no closures also closes an account once its balance is repaid. Other data does not,
    since an account that is open on record may still owe interest.
    """
    ead = terms["ead"]
    repaid = flows.repaid
    owing = np.bincount(flows.account, repaid, len(ead)) < ead * (1 - TOLERANCE)
    if rules.negative_months == "net":  # a reversal after the horizon leaves the rate, but not the closure
        reopened = flows.account[(repaid < 0) & (flows.month > rules.horizon)]
        reached = reached.copy()
        reached[reopened[owing[reopened]]] = NEVER
    close_month = np.minimum(ages.close_month, reached)
    if not records_closures(terms) and not owing.all():
        settled = flows.where(~owing.take(flows.account))
        monthly = Monthly.of(settled, settled.repaid, ead, int(settled.month.max()))
        close_month[~owing] = np.minimum(close_month[~owing], monthly.month_repaid(~owing))
    return np.asarray(close_month)


class _LogLines:
    """What each rule changed in one block."""

    def __init__(self, payments: Payments) -> None:
        self.payments = payments
        payers = np.count_nonzero(payments.account[1:] != payments.account[:-1]) + bool(len(payments))
        self.notes = [
            Note(of_books.GROSS_CASH, int(payers), float(payments.amount.sum()), len(payments), kind="start")
        ]

    def _add(self, rule: Finding, rows: Array, amounts: Array, kind: NoteKind = "step") -> None:
        rows = rows[amounts[rows] != 0]
        if len(rows):
            sign = -1.0 if kind == "step" else 1.0
            self.notes.append(self.payments.note(rule, rows, sign * amounts[rows], kind))

    def of_rows(self, terms: Mapping[str, Array], ages: Ages, timing: Timing, rules: Rules) -> None:
        payments = self.payments
        inside = timing.counts & (timing.month <= rules.horizon)
        self._of_rows_left_out(np.flatnonzero(~inside), ages, timing, rules)
        reversals = np.flatnonzero((payments.amount < 0) & inside)
        self._add(log.REVERSALS[rules.negative_months], reversals, payments.amount, "note")
        if (ages.close_month != NEVER).any():
            late = timing.month > ages.close_month.take(payments.account)
            if payments.day is not None and "close_date" in terms:
                close_day = np.where(ages.outcome == CURED, NEVER, terms["close_date"])
                late |= payments.day > close_day.take(payments.account)
            self._add(of_books.CASH_AFTER_CLOSURE, np.flatnonzero(late & inside), payments.amount, "note")
        for rule, charges in (
            (of_books.COSTS_DEDUCTED, payments.cost),
            (of_books.DRAWINGS_DEDUCTED, payments.drawing),
        ):
            if charges is not None:
                self._add(rule, np.flatnonzero(inside & (charges != 0)), charges)

    def _of_rows_left_out(self, rows: Array, ages: Ages, timing: Timing, rules: Rules) -> None:
        payments = self.payments
        account = payments.account[rows]
        unwatched = timing.month[rows] > ages.months_since_default[account]
        future = unwatched & ~timing.before_default[rows]
        if rules.as_of is not None and payments.day is not None:
            future = payments.day[rows] > rules.as_of
        elif rules.as_of is not None and ages.default_month is not None:
            future = ages.default_month[account] + payments.when[rows] > last_whole_month(rules.as_of)
        reasons = {  # the first that applies
            of_books.CASH_AFTER_AS_OF: future,
            of_books.CASH_BEFORE_DEFAULT: timing.before_default[rows],
            of_books.CASH_AFTER_HORIZON: timing.month[rows] > rules.horizon,
            of_books.CASH_IN_UNFINISHED_MONTH: unwatched,
            of_books.CASH_AFTER_CURE: np.ones(len(rows), bool),
        }
        unexplained = np.ones(len(rows), bool)
        for rule, applies in reasons.items():
            self._add(rule, rows[applies & unexplained], payments.amount)
            unexplained &= ~applies

    def of_negative_months(self, signed: Monthly, rule: NegativeMonths) -> None:
        negative = signed.where(signed.amount < 0)
        negative = negative.where(negative.amount < -DUST * signed.ead.take(negative.account))
        if not len(negative.amount):
            return
        if rule == "floor":
            self.of_cells(of_books.NEGATIVE_SUMS_FLOORED, negative.account, -negative.amount, examples=True)
            return
        self.of_cells(
            of_books.NEGATIVE_MONTHS_NETTED, negative.account, negative.amount, examples=True, kind="note"
        )
        totals = signed.totals()
        short = np.flatnonzero(totals < -DUST * signed.ead)
        self.of_cells(of_books.NEGATIVE_SUMS_FLOORED, short, -totals[short], examples=True)

    def of_cells(
        self, rule: Finding, account: Array, change: Array, examples: bool = False, kind: NoteKind = "step"
    ) -> None:
        """`account` is in order, with one entry for each `change`."""
        changed = account[change != 0]
        if not len(changed):
            return
        shown: tuple[str, ...] = ()
        if examples:  # the last rows of the first few accounts stand for them
            rows = np.searchsorted(self.payments.account, np.unique(changed[:100]), side="right") - 1
            shown = self.payments.examples(rows)
        accounts = int(np.count_nonzero(np.diff(changed))) + 1
        self.notes.append(Note(rule, accounts, float(change.sum()), len(changed), shown, kind))


def _from_outcomes(tables: Tables, ages: Ages, horizon: int) -> tuple[Ledger, list[Note]]:
    ead = tables.terms["ead"]
    given = tables.terms["recovery_rate"]
    rates = np.select([given >= 1 - TOLERANCE, given <= TOLERANCE], [1.0, 0.0], given)
    notes = [Note(of_books.GROSS_CASH, len(ead), float(ead @ given), len(ead), kind="start")]
    for rule, changed in (
        (of_books.NEGATIVE_SUMS_FLOORED, given < 0),
        (of_books.OVER_RECOVERIES_CAPPED, given > 1),
    ):
        if count := int(changed.sum()):
            change = float(ead[changed] @ (rates - given)[changed])
            notes.append(Note(rule, count, change, count, kind="step"))
    notes.append(
        Note(of_books.RECOVERED_CASH, int((rates > 0).sum()), float(ead @ rates), len(ead), kind="total")
    )
    ledger = Ledger(
        horizon=horizon,
        ead=ead,
        rate=0.0,
        ages=ages,
        observed=np.full(len(ead), horizon, np.int32),
        close_month=np.where(ages.close_month == NEVER, horizon, ages.close_month),
        recovery_rate=rates,
        paid=None,
    )
    return ledger, notes
