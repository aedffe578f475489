"""The capped view of the flows: monthly payments that are never negative and never pass the EAD."""

from dataclasses import dataclass, replace

import numpy as np

from survlgd.io.layouts.payments import stable_order
from survlgd.io.raw import Array
from survlgd.options import NegativeMonths
from survlgd.portfolio.flows import Flows

TOLERANCE = 1e-9  # a rate this close to 0, to 1 or to a threshold has reached it
# Of EAD. A month whose flows cancel leaves rounding dust, which must not become an event.
DUST = 1e-12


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

    def floored(self) -> "Monthly":
        """Prívara's equation 2: a negative month counts as 0."""
        return replace(self, amount=np.maximum(self.amount, 0))

    def netted(self) -> "Monthly":
        """A negative month takes back the latest earlier receipts, and the rest of it waits for later ones.

        With N the running total, the amount recovered by month t is max(0, the least N from t on).
        """
        affected = np.zeros(len(self.ead), bool)
        affected[self.account[self.amount < 0]] = True
        if not affected.any():
            return self
        totals = _RunningTotals(self, affected)
        return replace(self, amount=totals.increments(np.maximum(totals.lasting(), 0)))

    def without_negative_months(self, rule: NegativeMonths) -> "Monthly":
        cells = self.netted() if rule == "net" else self.floored()
        return cells.where(cells.amount > DUST * self.ead.take(cells.account))

    def discounted(self, rate: Array | float) -> "Monthly":
        if not np.any(rate):
            return self
        own_rate = rate[self.account] if isinstance(rate, np.ndarray) else rate
        return replace(self, amount=self.amount * discount(own_rate, self.month))

    def month_repaid(self, repaid: Array) -> Array:
        """For each of the accounts marked `repaid`: the month from which its total stays at EAD or more."""
        lasting = _RunningTotals(self, repaid).lasting()
        return np.asarray((lasting < self.ead[repaid] * (1 - TOLERANCE)).sum(axis=0))

    def capped(self, repaid: Array) -> "Monthly":
        """The accounts marked `repaid` stop at their EAD, to the last digit."""
        if not repaid.any():
            return self
        totals = _RunningTotals(self, repaid)
        owed = self.ead[repaid]
        reached = totals.table >= owed * (1 - TOLERANCE)
        cells = replace(self, amount=totals.increments(np.where(reached, owed, totals.table)))
        return cells.where(cells.amount > 0)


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

    def lasting(self) -> Array:
        """The least total from each month on."""
        least = self.table.copy()
        for row in reversed(range(len(least) - 1)):
            np.minimum(least[row], least[row + 1], out=least[row])
        return least

    def increments(self, changed: Array) -> Array:
        """Every cell's amount under changed totals. A month that the change leaves alone keeps its digits."""
        shift = changed - self.table
        moved = shift.take(self.places) != shift.take(self.places - self.width)
        places = self.places[moved]
        amount = self.amount.copy()
        amount[self.cells[moved]] = changed.take(places) - changed.take(places - self.width)
        return amount
