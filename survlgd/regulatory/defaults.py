"""The supervisory view of the flows: signed, uncapped, and with a loan's repeated defaults merged."""

from dataclasses import dataclass, replace

import numpy as np

from survlgd.io.values.dates import NEVER
from survlgd.numerics.blocks import Array
from survlgd.portfolio.book import Book
from survlgd.portfolio.flows import Flows, Timing
from survlgd.portfolio.recovery import discount
from survlgd.portfolio.redefaults import Chains


@dataclass(frozen=True)
class Defaults:
    """Each array has one entry for each default. Months count from the first default of a chain."""

    flows: Flows
    row: Array  # the book's account that starts the default
    merged: Array  # how many of the book's accounts it holds
    ead: Array
    watched: Array
    close_month: Array
    upfront_cost: Array  # borne on the day of default

    @classmethod
    def of(cls, book: Book) -> "Defaults":
        """Each account as a default of its own."""
        ledger = book.ledger
        has_cash = ledger.paid is not None
        return cls(
            flows=book.flows,
            row=np.arange(len(book)),
            merged=np.ones(len(book), np.int64),
            ead=ledger.ead,
            watched=ledger.ages.watched if has_cash else ledger.observed,
            close_month=ledger.close_month if has_cash else np.ones(len(book), np.int64),
            upfront_cost=np.zeros(len(book)),
        )

    @classmethod
    def of_chains(cls, book: Book, chains: Chains) -> "Defaults":
        """A chain starts as its first default did and ends as its last. The cash between them counts."""
        book.payments_for("Merging repeated defaults")
        ledger = book.ledger
        payments = book.tables.payments
        assert payments is not None
        assert ledger.ages.default_month is not None
        heads, position = np.unique(chains.first, return_inverse=True)
        final = chains.last[heads]
        shift = ledger.ages.default_month - ledger.ages.default_month[chains.first]

        def ending(months: Array) -> Array:
            return np.asarray(np.where(months == NEVER, NEVER, months.astype(np.int64) + shift)[final])

        ages = replace(
            ledger.ages.select(heads),
            watched=ending(ledger.ages.watched),
            close_month=ending(ledger.ages.close_month),
            outcome=ledger.ages.outcome[final],
        )
        month = None if payments.month is None else payments.month + shift[payments.account]
        payments = replace(payments, account=position[payments.account], month=month)
        cure_balance = np.bincount(book.flows.account, book.flows.amount("cure"), len(book))[final]
        terms = {"ead": ledger.ead[heads], "cure_balance": cure_balance}
        return cls(
            flows=Flows.of(terms, ages, payments, Timing.of(payments, ages)),
            row=heads,
            merged=np.bincount(position),
            ead=terms["ead"],
            watched=ages.watched,
            close_month=ending(ledger.close_month),
            upfront_cost=np.zeros(len(heads)),
        )

    def with_earlier_costs(self, book: Book) -> "Defaults":
        """Collection costs from before the default count as they are, without interest."""
        payments = book.tables.payments
        if payments is None or payments.cost is None:
            return self
        early = payments.cost * book.ledger.ages.month_of_payments(payments)[1]
        return replace(
            self, upfront_cost=self.upfront_cost + np.bincount(payments.account, early, len(book))[self.row]
        )

    def total(self, values: Array) -> Array:
        """By default, of values that are given for each flow."""
        return np.bincount(self.flows.account, values, len(self.ead))

    def present(self, values: Array, rate: Array) -> Array:
        return self.total(values * discount(rate[self.flows.account], self.flows.month))

    def lgd(self, rate: Array, drawings_in_ead: bool = False) -> Array:
        """On the flows so far."""
        loss = self.ead + self.upfront_cost - self.present(self.flows.net, rate)
        drawn = self.present(self.flows.amount("drawing"), rate) if drawings_in_ead else 0.0
        return np.asarray(loss / (self.ead + drawn))
