"""The signed flows of a book, and the one rule for which of them count.

The capped recovery rate (`recovery.py`) and the economic LGD (`regulatory`) are two views of this table.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from survlgd.io.layouts.payments import Payments
from survlgd.io.raw import Array
from survlgd.portfolio.clock import CURED, Ages

FlowKind = Literal["receipt", "cost", "drawing", "cure"]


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
        last = np.where(ages.outcome == CURED, np.minimum(ages.watched, ages.close_month), ages.watched)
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
