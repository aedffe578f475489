"""What was known when, which signed flows count, and their capped view as monthly payments.

The capped recovery rate and the economic LGD of `regulatory` are two views of the same `Flows`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from survlgd.io.layouts.accounts import OUTCOMES
from survlgd.io.layouts.payments import Payments, stable_order
from survlgd.io.layouts.tidy_tables import Tables
from survlgd.io.raw import Array
from survlgd.io.values.dates import NEVER, last_whole_month, month_of
from survlgd.limits import MAX_HORIZON
from survlgd.options import NegativeMonths

FlowKind = Literal["receipt", "cost", "drawing", "cure"]

PAID = OUTCOMES.index("paid")
CURED = OUTCOMES.index("cured")
WRITTEN_OFF = OUTCOMES.index("written_off")
SOLD = OUTCOMES.index("sold")
OTHER = OUTCOMES.index("other")

TOLERANCE = 1e-9  # a rate this close to 0, to 1 or to a threshold has reached it
DUST = 1e-12  # of EAD: a month whose flows cancel leaves rounding dust, which must not become an event
MATERIALITY = 0.01  # of exposure: by our convention, what moves an LGD by one point deserves a warning


@dataclass(frozen=True)
class Ages:
    """Per account. Months count from the default month."""

    months_since_default: Array  # whole months up to the as-of date, not capped at the horizon
    close_month: Array  # NEVER while open
    outcome: Array  # position in OUTCOMES; -1 where open or not given
    default_day: Array | None
    default_month: Array | None

    def select(self, rows: Array | slice) -> "Ages":
        return replace(
            self, **{name: values[rows] for name, values in vars(self).items() if values is not None}
        )

    def month_of_payments(self, payments: Payments) -> tuple[Array, Array]:
        """Each payment's month, with month 0 as month 1, and whether it came before the default."""
        if payments.day is None:
            return np.maximum(payments.when, 1), payments.when < 0
        assert self.default_month is not None
        assert self.default_day is not None
        month = month_of(payments.day) - self.default_month.take(payments.account)
        return np.maximum(month, 1), payments.day < self.default_day.take(payments.account)


def ages_at(tables: Tables, as_of: int | None, end: int | None) -> Ages:
    terms = tables.terms
    count = len(tables.covariates)
    outcome = terms.get("outcome", np.full(count, -1, np.int8))
    close_day = terms.get("close_date", np.full(count, NEVER, np.int32))
    dated = close_day != NEVER
    close_month = np.full(count, NEVER, np.int32)
    if as_of is None:
        age = terms.get("months_observed", np.full(count, MAX_HORIZON, np.int32))
        start = None
        ended = dated | (outcome >= 0)
        # Not the last month with cash, unless a cure needs one: being open would then depend on paying later.
        month = np.where(outcome == CURED, _last_cash_month(tables), np.maximum(age, 1))
        close_month[ended] = month[ended]
    else:
        start = month_of(terms["default_date"])
        age = np.maximum(last_whole_month(as_of) - start, 0)
        if "months_observed" in terms:
            age = np.minimum(age, terms["months_observed"])
        close_month[dated] = np.maximum(month_of(close_day[dated]) - start[dated], 1)
        if end is not None and as_of >= end:  # an outcome with no date is known only from the end of the data
            ended = (outcome >= 0) & ~dated
            close_month[ended] = np.maximum(age[ended], 1)
    # A closure in a month that does not count yet is as unknown as that month's cash.
    close_month[close_month > age] = NEVER
    outcome = np.where(close_month == NEVER, np.int8(-1), outcome)
    return Ages(age, close_month, outcome, terms.get("default_date"), start)


def _last_cash_month(tables: Tables) -> Array:
    last = np.ones(len(tables.covariates), np.int32)
    if tables.payments is not None:
        seen = tables.payments.when <= tables.terms["months_observed"][tables.payments.account]
        np.maximum.at(last, tables.payments.account[seen], tables.payments.when[seen])
    return last


def records_closures(terms: Mapping[str, Array]) -> bool:
    return "close_date" in terms or "outcome" in terms


@dataclass(frozen=True)
class Timing:
    """For each row of the payments."""

    month: Array  # since default, from 1
    before_default: Array
    counts: Array

    @classmethod
    def of(cls, payments: Payments, ages: Ages) -> "Timing":
        """A row counts from the day of default to the last whole month watched, or to a cure."""
        month, before_default = ages.month_of_payments(payments)
        # A cure's balance is a flow of its own, so later instalments would count twice.
        last = np.where(
            ages.outcome == CURED,
            np.minimum(ages.months_since_default, ages.close_month),
            ages.months_since_default,
        )
        return cls(month, before_default, (month <= last.take(payments.account)) & ~before_default)


@dataclass(frozen=True)
class Flows:
    """One row for each flow that counts, whatever the horizon. A reversal is a negative receipt."""

    account: Array
    month: Array
    amounts: Mapping[FlowKind, Array]  # only the kinds that the book has

    @classmethod
    def of(cls, terms: Mapping[str, Array], ages: Ages, payments: Payments, timing: Timing) -> "Flows":
        columns: dict[FlowKind, Array | None] = {
            "receipt": payments.amount,
            "cost": payments.cost,
            "drawing": payments.drawing,
        }
        amounts = {kind: values for kind, values in columns.items() if values is not None}
        flows = cls(payments.account, timing.month, amounts).where(timing.counts)
        cured = np.flatnonzero(ages.outcome == CURED)
        if not len(cured):
            return flows
        owed = terms["ead"] - np.bincount(flows.account, flows.repaid, len(terms["ead"]))
        balance = np.maximum(owed[cured], 0)
        if "cure_balance" in terms:
            given = terms["cure_balance"][cured]
            balance = np.where(np.isnan(given), balance, given)
        return flows.with_rows("cure", cured, ages.close_month[cured], balance)

    @classmethod
    def of_outcomes(cls, terms: Mapping[str, Array]) -> "Flows":
        """Where only final rates are given, each account has one receipt, in its first month."""
        received = terms["ead"] * terms["recovery_rate"]
        return cls(np.arange(len(received)), np.ones(len(received), np.int32), {"receipt": received})

    def amount(self, kind: FlowKind) -> Array:
        return self.amounts[kind] if kind in self.amounts else np.zeros(len(self.account))

    @property
    def has_outlays(self) -> bool:
        return "cost" in self.amounts or "drawing" in self.amounts

    @property
    def recovered(self) -> Array:
        """Receipts and the balances of cures."""
        receipts = self.amounts["receipt"]
        return receipts + self.amounts["cure"] if "cure" in self.amounts else receipts

    @property
    def repaid(self) -> Array:
        """What each row takes off the balance. Costs are the lender's, and leave it as it is."""
        return self.recovered - self.amounts["drawing"] if "drawing" in self.amounts else self.recovered

    @property
    def net(self) -> Array:
        return self.repaid - self.amounts["cost"] if "cost" in self.amounts else self.repaid

    def where(self, chosen: Array) -> "Flows":
        if chosen.all():
            return self
        rows = np.flatnonzero(chosen)  # once, which is quicker than a mask for each column
        amounts = {kind: values.take(rows) for kind, values in self.amounts.items()}
        return Flows(self.account.take(rows), self.month.take(rows), amounts)

    def with_rows(self, kind: FlowKind, account: Array, month: Array, amount: Array) -> "Flows":
        amounts = {name: np.append(values, np.zeros(len(amount))) for name, values in self.amounts.items()}
        amounts[kind] = np.append(self.amount(kind), amount)
        return Flows(np.append(self.account, account), np.append(self.month, month), amounts)


def discount(rate: Array | float, months: Array) -> Array:
    return np.asarray(np.exp(months * (np.log1p(rate) / -12)))


@dataclass(frozen=True)
class Monthly:
    """One amount for each account and month that has flows, in that order."""

    account: Array
    month: Array
    amount: Array
    ead: Array  # by account

    @classmethod
    def of(cls, flows: Flows, values: Array, ead: Array, last_month: int) -> "Monthly":
        """The sums of `values`, which has one for each of the flows, up to `last_month`."""
        cells = cls(flows.account, flows.month, values, ead).where(flows.month <= last_month)
        key = cells.account * np.int64(last_month + 1) + cells.month
        if (key[1:] > key[:-1]).all():
            return cells
        order = stable_order(key)
        starts = np.diff(key[order], prepend=-1) != 0
        sums = np.bincount(np.cumsum(starts) - 1, cells.amount[order])
        first = order[starts]
        return cls(cells.account[first], cells.month[first], sums, ead)

    def where(self, chosen: Array) -> "Monthly":
        if chosen.all():
            return self
        cells = np.flatnonzero(chosen)
        return Monthly(self.account.take(cells), self.month.take(cells), self.amount.take(cells), self.ead)

    def totals(self) -> Array:
        return np.bincount(self.account, self.amount, len(self.ead))

    def _netted(self) -> "Monthly":
        """A negative month takes back the latest earlier receipts, and the rest of it waits for later ones.

        With N the running total, the amount recovered by month t is max(0, the least N from t on).
        """
        if not (self.amount < 0).any():
            return self
        totals = self._totals_with_negative_months()
        return replace(self, amount=totals.increments(np.maximum(totals.suffix_minima(), 0)))

    def as_known(self) -> "Monthly":
        """The monthly changes of max(0, N), which is the amount recovered as it was known at the time."""
        totals = self._totals_with_negative_months()
        return replace(self, amount=totals.increments(np.maximum(totals.table, 0)))

    def _totals_with_negative_months(self) -> "_RunningTotals":
        affected = np.zeros(len(self.ead), bool)
        affected[self.account[self.amount < 0]] = True
        return _RunningTotals(self, affected)

    def without_negative_months(self, rule: NegativeMonths) -> "Monthly":
        """The rule "floor" is Prívara's equation 2: a negative month counts as 0."""
        cells = self._netted() if rule == "net" else replace(self, amount=np.maximum(self.amount, 0))
        return cells.where(cells.amount > DUST * self.ead.take(cells.account))

    def discounted(self, rate: Array | float) -> "Monthly":
        if not np.any(rate):
            return self
        own_rate = rate[self.account] if isinstance(rate, np.ndarray) else rate
        return replace(self, amount=self.amount * discount(own_rate, self.month))

    def month_repaid(self, repaid: Array) -> Array:
        """For each of the accounts marked `repaid`: the month from which its total stays at EAD or more."""
        minima = _RunningTotals(self, repaid).suffix_minima()
        return np.asarray((minima < self.ead[repaid] * (1 - TOLERANCE)).sum(axis=0))

    def up_to_ead(self, repaid: Array) -> "Monthly":
        """The accounts marked `repaid` stop at their EAD, to the last digit."""
        if not repaid.any():
            return self
        totals = _RunningTotals(self, repaid)
        owed = self.ead[repaid]
        reached = totals.table >= owed * (1 - TOLERANCE)
        return replace(self, amount=totals.increments(np.where(reached, owed, totals.table)))

    def capped(self, repaid: Array) -> "Monthly":
        """The same, without the months that are left with nothing."""
        cells = self.up_to_ead(repaid)
        return cells.where(cells.amount > 0) if repaid.any() else self

    def find(self, flows: Flows) -> Array:
        """The cell of each of the flows that these were summed from."""
        width = np.int64(self.month.max(initial=0) + 1)
        return np.searchsorted(self.account * width + self.month, flows.account * width + flows.month)


class _RunningTotals:
    """Months from 0 x the chosen accounts. Each has a column, so that one's size never rounds another's."""

    def __init__(self, monthly: Monthly, chosen: Array) -> None:
        self.amount = monthly.amount
        self.cells = np.flatnonzero(chosen.take(monthly.account))
        self.width = int(chosen.sum())
        month = monthly.month.take(self.cells).astype(np.intp)
        column = (np.cumsum(chosen) - 1).take(monthly.account.take(self.cells))
        self.places = month * self.width + column
        self.table = np.zeros((month.max(initial=0) + 1, self.width))
        self.table.put(self.places, self.amount.take(self.cells))
        for row in range(1, len(self.table)):  # several times quicker than cumsum down the columns
            self.table[row] += self.table[row - 1]

    def suffix_minima(self) -> Array:
        """The least total from each month on."""
        minima = self.table.copy()
        for row in reversed(range(len(minima) - 1)):
            np.minimum(minima[row], minima[row + 1], out=minima[row])
        return minima

    def increments(self, changed: Array) -> Array:
        """Every cell's amount under changed totals. A month that the change leaves alone keeps its digits."""
        shift = changed - self.table
        moved = shift.take(self.places) != shift.take(self.places - self.width)
        places = self.places[moved]
        amount = self.amount.copy()
        amount[self.cells[moved]] = changed.take(places) - changed.take(places - self.width)
        return amount
