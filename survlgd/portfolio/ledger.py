"""The ledger rules: from signed flows to discounted, floored and capped monthly payments."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from survlgd.errors import check_choice
from survlgd.io.layouts.payments import Payments, stable_order
from survlgd.io.layouts.tables import Tables
from survlgd.io.raw import Array, Note
from survlgd.io.values.dates import NEVER, last_whole_month
from survlgd.parallel import on_threads
from survlgd.portfolio import log
from survlgd.portfolio.clock import CURED, Ages

WEIGHTINGS = ("exposure", "account")
TOLERANCE = 1e-9  # a rate this close to 1, or to a threshold, has reached it
# A month whose flows cancel leaves rounding dust, which must not become an event.
_DUST = 1e-12
_BLOCK_ACCOUNTS = 16_384


@dataclass(frozen=True)
class Ledger:
    """A portfolio's numbers, one row per account. Column t of `paid` is month t + 1."""

    horizon: int
    ead: Array
    rate: Array | float
    ages: Ages
    observed: Array
    close_month: Array  # also the month in which an account was repaid in full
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

    def weights(self, weighting: str) -> Array:
        check_choice("weighting", weighting, WEIGHTINGS)
        return self.ead if weighting == "exposure" else np.ones(len(self.ead))

    @cached_property
    def payer(self) -> Array:
        """The account of each entry of `paid`."""
        assert self.paid is not None
        return np.repeat(np.arange(len(self.ead), dtype=np.int32), np.diff(self.paid.indptr))

    def monthly_rates(self, rows: Array | slice = slice(None)) -> Array:
        """Accounts x months: the share of EAD paid in each month."""
        assert self.paid is not None
        return np.asarray(self.paid[rows].toarray() / self.ead[rows, None])

    def watched_past_the_cash(self) -> int:
        """The open accounts watched for three months after nearly all cash has ended, if they are many."""
        if self.paid is None or self.ages.default_month is None:
            return 0
        start = self.ages.default_month
        payers = np.flatnonzero(np.diff(self.paid.indptr))
        if len(payers) < 30:
            return 0
        last = np.partition(start[payers] + self.paid.indices[self.paid.indptr[payers + 1] - 1] + 1, -3)[-3]
        silent = int((~self.closed & (start < last) & (start + self.observed >= last + 3)).sum())
        return silent if silent >= max(20, len(start) / 20) else 0

    def growth(self, rows: Array | slice = slice(None)) -> Array:
        """What turns each month's discounted payment back into cash."""
        rate = self.rate[rows, None] if isinstance(self.rate, np.ndarray) else self.rate
        return 1 / discount(rate, np.arange(1, self.horizon + 1))


def discount(rate: Array | float, months: Array) -> Array:
    return np.asarray(np.exp(months * (np.log1p(rate) / -12)))


def cure_balances(
    terms: dict[str, Array], ages: Ages, payments: Payments, month: Array, valid: Array
) -> Array:
    """The balance that returned to performing: as given, else EAD plus drawings less receipts."""
    before = valid & (month <= ages.close_month[payments.account])
    repaid = payments.amount - (0.0 if payments.drawing is None else payments.drawing)
    left = terms["ead"] - np.bincount(payments.account[before], repaid[before], len(terms["ead"]))
    given = terms.get("cure_balance", np.full(len(left), np.nan))
    return np.where(ages.outcome == CURED, np.where(np.isnan(given), np.maximum(left, 0), given), 0.0)


def post(
    tables: Tables, ages: Ages, horizon: int, as_of: int | None, rate: Array | float
) -> tuple[Ledger, list[Note]]:
    ead = tables.terms["ead"]
    payments = tables.payments
    if payments is None:
        return _from_outcomes(tables, ages, horizon)
    starts = np.arange(0, max(len(ead), 1), _BLOCK_ACCOUNTS)
    edges = np.searchsorted(payments.account, np.append(starts, len(ead)).astype(payments.account.dtype))

    def post_block(block: int) -> "_Posting":
        rows = slice(starts[block], starts[block] + _BLOCK_ACCOUNTS)
        flows = payments.select(slice(edges[block], edges[block + 1]))
        return _Posting(
            {role: values[rows] for role, values in tables.terms.items()},
            ages.select(rows),
            replace(flows, account=flows.account - np.intp(starts[block])),
            horizon,
            as_of,
            rate[rows] if isinstance(rate, np.ndarray) else rate,
        )

    blocks = on_threads(post_block, range(len(starts)))
    amounts, months, counts, rates, close_month = on_threads(
        lambda name: np.concatenate([getattr(block, name) for block in blocks]),
        ("amounts", "months", "counts", "recovery_rate", "close_month"),
    )
    pointers = np.append(0, np.cumsum(counts)).astype(np.int32 if len(amounts) < 2**31 else np.int64)
    paid = sparse.csr_array((amounts, months, pointers), shape=(len(ead), horizon))
    ledger = Ledger(horizon, ead, rate, ages, np.minimum(ages.watched, horizon), close_month, rates, paid)
    return ledger, [note for block in blocks for note in block.notes]


class _Posting:
    """The rules, in order, on one block of accounts. Each rule logs what it changes."""

    def __init__(
        self,
        terms: dict[str, Array],
        ages: Ages,
        payments: Payments,
        horizon: int,
        as_of: int | None,
        rate: Array | float,
    ) -> None:
        self.ead = terms["ead"]
        self.horizon = horizon
        self.source = payments
        payers = np.count_nonzero(payments.account[1:] != payments.account[:-1]) + bool(len(payments))
        self.notes = [Note(log.GROSS, int(payers), float(payments.amount.sum()), len(payments), kind="start")]
        month, early = ages.month_of_payments(payments)
        counted = self._leave_out(terms, ages, month, early, as_of)
        key, net = self._net(terms, ages, month, early, counted)
        account, month, amounts = self._floor(key, net)
        if np.any(rate):
            factor = discount(rate[account] if isinstance(rate, np.ndarray) else rate, month + 1)
            self._step(log.DISCOUNT, account, amounts * (factor - 1))
            amounts = amounts * factor
        self._cap(account, month, amounts, ages.close_month)
        del self.source

    def _rows(self, rule: str, rows: Array, amounts: Array, kind: str = "step") -> None:
        rows = rows[amounts[rows] != 0]
        if len(rows):
            sign = -1.0 if kind == "step" else 1.0
            self.notes.append(self.source.note(rule, rows, sign * amounts[rows], kind))

    def _step(self, rule: str, account: Array, change: Array) -> None:
        changed = account[change != 0]
        if len(changed):
            # The last rows of the first few accounts stand for them.
            shown = np.searchsorted(self.source.account, np.unique(changed[:100]), side="right") - 1
            examples = self.source.note(rule, shown, change).examples if rule in (log.FLOOR, log.CAP) else ()
            accounts = int(np.count_nonzero(np.diff(changed))) + 1
            self.notes.append(Note(rule, accounts, float(change.sum()), len(changed), examples, "step"))

    def _leave_out(
        self, terms: dict[str, Array], ages: Ages, month: Array, early: Array, as_of: int | None
    ) -> Array:
        """Rules 1 and 2. Returns which rows count."""
        flows = self.source
        account = self.source.account
        last = np.minimum(ages.watched, self.horizon)
        # After a cure the balance has been counted, so later instalments would count twice.
        last = np.where(ages.outcome == CURED, np.minimum(last, ages.close_month), last)
        counted = (month <= last.take(account)) & ~early
        out = np.flatnonzero(~counted)
        unseen = month[out] > ages.watched[account[out]]
        future = unseen & ~early[out]
        if as_of is not None and flows.day is not None:
            future = flows.day[out] > as_of
        elif as_of is not None and ages.default_month is not None:
            future = ages.default_month[account[out]] + flows.when[out] > last_whole_month(as_of)
        rules = (log.AFTER_AS_OF, log.BEFORE_DEFAULT, log.AFTER_HORIZON, log.UNFINISHED_MONTH, log.AFTER_CURE)
        reason = np.select([future, early[out], month[out] > self.horizon, unseen], [0, 1, 2, 3], 4)
        for position, rule in enumerate(rules):
            self._rows(rule, out[reason == position], flows.amount)
        self._rows(log.REVERSALS, np.flatnonzero((flows.amount < 0) & counted), flows.amount, "note")
        if (ages.close_month != NEVER).any():
            late = month > ages.close_month.take(account)
            if flows.day is not None and "close_date" in terms:
                late |= (flows.day > terms["close_date"].take(account)) & (ages.outcome != CURED).take(
                    account
                )
            self._rows(log.AFTER_CLOSURE, np.flatnonzero(late & counted), flows.amount, "note")
        return np.asarray(counted)

    def _net(
        self, terms: dict[str, Array], ages: Ages, month: Array, early: Array, counted: Array
    ) -> tuple[Array, Array]:
        """Each flow less its costs and drawings, and each cure's balance, keyed by account and month."""
        flows = self.source
        net = self.source.amount
        for rule, charges in ((log.COSTS, flows.cost), (log.DRAWINGS, flows.drawing)):
            if charges is not None:
                self._rows(rule, np.flatnonzero(counted & (charges != 0)), charges)
                net = net - charges
        key = flows.account * self.horizon + (month - 1)
        if not counted.all():
            key, net = _where(counted, key, net)
        cured = np.flatnonzero((ages.outcome == CURED) & (ages.close_month <= self.horizon))
        if len(cured):
            balance = cure_balances(terms, ages, flows, month, ~early)[cured]
            self._step(log.CURES, cured, balance)
            key = np.append(key, cured * self.horizon + ages.close_month[cured] - 1)
            net = np.append(net, balance)
        return key, net

    def _floor(self, key: Array, net: Array) -> tuple[Array, Array, Array]:
        if not (key[1:] > key[:-1]).all():
            order = stable_order(key)
            key = key[order]
            first = np.diff(key, prepend=-1) != 0
            key = key[first]
            net = np.bincount(np.cumsum(first) - 1, net[order])
        account = key // self.horizon
        positive = net > _DUST * self.ead.take(account)
        if not positive.all():
            floored = np.flatnonzero(~positive)
            floored = floored[net[floored] < -_DUST * self.ead.take(account[floored])]
            self._step(log.FLOOR, account[floored], -net[floored])
            account, key, net = _where(positive, account, key, net)
        return account, (key - account * self.horizon).astype(np.int32), net

    def _cap(self, account: Array, month: Array, amounts: Array, close_month: Array) -> None:
        total = np.bincount(account, amounts, len(self.ead))
        full = total >= self.ead * (1 - TOLERANCE)
        self.recovery_rate = np.where(full, 1.0, total / self.ead)
        self.close_month = close_month.copy()
        if full.any():
            # A running total per account, not over the block: one account's size must not round another's.
            cells = np.flatnonzero(full.take(account))
            owed = self.ead[full]
            row = (np.cumsum(full) - 1)[account[cells]]
            running = np.zeros((self.horizon + 1, len(owed)))
            running[month[cells] + 1, row] = amounts[cells]
            np.cumsum(running, axis=0, out=running)
            reached = (running[1:] < owed * (1 - TOLERANCE)).sum(axis=0)
            last = owed - running[reached, np.arange(len(owed))]
            # it may still be the user's own
            amounts = amounts.copy()
            step = month[cells] - reached[row]
            amounts[cells] = np.where(step < 0, amounts[cells], np.where(step == 0, last[row], 0.0))
            excess = total[full] - owed
            self._step(log.CAP, np.flatnonzero(full), np.where(np.abs(excess) > _DUST * owed, -excess, 0.0))
            self.close_month[full] = np.minimum(close_month[full], reached + 1)
            if (step > 0).any():
                account, month, amounts = _where(amounts > 0, account, month, amounts)
        self.amounts = amounts
        self.months = month
        self.counts = np.bincount(account, minlength=len(self.ead))
        paying = int(np.count_nonzero(self.counts))
        self.notes.append(Note(log.RECOVERED, paying, float(amounts.sum()), len(amounts), kind="total"))


def _where(chosen: Array, *columns: Array) -> list[Array]:
    rows = np.flatnonzero(chosen)  # once, which is quicker than a mask for each
    return [column.take(rows) for column in columns]


def _from_outcomes(tables: Tables, ages: Ages, horizon: int) -> tuple[Ledger, list[Note]]:
    ead = tables.terms["ead"]
    given = tables.terms["recovery_rate"]
    rates = np.where(given >= 1 - TOLERANCE, 1.0, np.maximum(given, 0.0))
    notes = [Note(log.GROSS, len(ead), float(ead @ given), len(ead), kind="start")]
    for rule, changed in ((log.FLOOR, given < 0), (log.CAP, given > 1)):
        if changed.any():
            count = int(changed.sum())
            notes.append(
                Note(rule, count, float(ead[changed] @ (rates - given)[changed]), count, kind="step")
            )
    notes.append(Note(log.RECOVERED, int((rates > 0).sum()), float(ead @ rates), len(ead), kind="total"))
    observed = np.full(len(ead), horizon, np.int32)
    close_month = np.where(ages.close_month == NEVER, horizon, ages.close_month)
    return Ledger(horizon, ead, 0.0, ages, observed, close_month, rates, None), notes
