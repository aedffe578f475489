"""How an account has paid up to a given age, as numbers that are free of the currency."""

import numpy as np
from scipy import sparse

from survlgd.numerics.blocks import Array
from survlgd.portfolio.book import Book
from survlgd.portfolio.recovery import DUST, Monthly

FEATURES = (
    "months in default",
    "share paid so far",
    "paid last month",
    "paid in the last 3 months",
    "paid in the last 6 months",
    "largest payment",
    "months with a payment",
    "share of months with a payment",
    "payments in the last 3 months",
    "months since the last payment",
)
# The feature behind each column of `linear_form`.
LINEAR_SOURCES = (1, 2, 3, 7, 8, 9, 9, 6)


class History:
    """From accounts x months shares of EAD. Column m of each running table describes age m."""

    def __init__(self, monthly: Array, climate: Array | None) -> None:
        """`climate` is the economy's factor on each payment. A slump must not pass for a poor payer."""
        paying = monthly > DUST
        self.paid, self.payments = (_from_zero(np.cumsum(values, axis=1)) for values in (monthly, paying))
        usual = monthly if climate is None else monthly / climate
        self.usual = self.paid if climate is None else _from_zero(np.cumsum(usual, axis=1))
        self.largest = _from_zero(np.maximum.accumulate(usual, axis=1))
        self.latest = _from_zero(np.maximum.accumulate(paying * np.arange(1, monthly.shape[1] + 1), axis=1))

    def balance(self, account: Array, age: Array) -> Array:
        return np.asarray(np.maximum(1 - self.paid[account, age], 1e-12))

    def features(self, account: Array, age: Array) -> Array:
        """Nothing after `age` is read. Recent payments are shares of the balance that they left."""

        def recent(table: Array, months: int) -> Array:
            return np.asarray(table[account, age] - table[account, np.maximum(age - months, 0)])

        balance = self.balance(account, age)
        count = self.payments[account, age]
        latest = self.latest[account, age]
        paces = [np.clip(recent(self.usual, months) / balance, 0, 10) for months in (1, 3, 6)]
        since = np.where(latest > 0, age - latest, self.paid.shape[1])
        columns = [
            age,
            self.usual[account, age],
            *paces,
            self.largest[account, age],
            count,
            count / np.maximum(age, 1),
        ]
        return np.column_stack([*columns, recent(self.payments, 3), since])


def linear_form(features: Array) -> Array:
    """The features in shapes that act about linearly on the log odds of what is to come."""
    age, paid, month, quarter, _, _, count, regular, lately, since = features.T
    fading = np.where(count > 0, np.exp(-since / 2), 0)
    silence = np.where(count > 0, 0, np.log1p(age))
    logs = [np.log(values + 0.01) for values in (month, quarter)]
    return np.column_stack([np.sqrt(np.maximum(paid, 0)), *logs, regular, lately, fading, silence, count > 0])


def _from_zero(table: Array) -> Array:
    return np.pad(table, ((0, 0), (1, 0)))


def history_of(book: Book, rows: Array, climate: Array | None) -> History:
    """As it was known at each age. The ledger's netting looks back, and so would tell what came later."""
    ledger = book.ledger
    if book.settings.negative_months == "floor":
        return History(ledger.monthly_rates(rows), climate)
    signed = Monthly.of(book.flows, book.flows.net, ledger.ead, book.horizon).discounted(ledger.rate)
    cells = (signed.amount, (signed.account, signed.month - 1))
    by_month = sparse.csr_array(cells, (len(book), book.horizon))[rows].toarray() / ledger.ead[rows, None]
    so_far = np.clip(np.cumsum(by_month, axis=1), 0, 1)
    return History(np.diff(so_far, axis=1, prepend=0), climate)
