"""The expected cash of the open workouts, laid out by calendar month."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from survlgd.io.values.dates import as_timestamps, last_whole_month, month_end
from survlgd.numerics.blocks import Array
from survlgd.portfolio.book import Book
from survlgd.portfolio.recovery import discount


@dataclass(frozen=True)
class ExpectedCash:
    """For the accounts that may still pay. Tables are accounts x months since default."""

    rows: Array
    cash: Array  # undiscounted
    most: Array  # the cash that would settle the account in that month
    months_ahead: Array  # months after the last whole month; 0 or less where an account's data ends earlier
    to_come: Array

    @classmethod
    def of(cls, book: Book, rows: Array, future: Array) -> "ExpectedCash":
        ledger = book.ledger
        months = np.arange(1, book.horizon + 1)
        age = ledger.observed[rows]
        growth = ledger.growth(rows)
        start = -age
        if book.settings.as_of is not None and ledger.ages.default_month is not None:
            start = ledger.ages.default_month[rows] - last_whole_month(book.settings.as_of)
        cash = future * ledger.ead[rows, None] * growth
        most = ledger.unpaid[rows, None] * growth
        return cls(rows, cash, most, start[:, None] + months, months > age[:, None])

    def where(self, chosen: Array) -> "ExpectedCash":
        return ExpectedCash(*(values[chosen] for values in vars(self).values()))

    def slots(self) -> Array:
        """The months ahead that the schedule covers."""
        ahead = self.months_ahead[self.to_come]
        return np.arange(ahead.min(), ahead.max() + 1) if len(ahead) else np.zeros(0, np.intp)

    def by_slot(self, values: Array, slots: Array) -> Array:
        if not len(slots):
            return np.zeros(0)
        return np.bincount(
            self.months_ahead[self.to_come] - slots[0], values[self.to_come], len(slots)
        ).astype(float)

    def present_values(self, rate: Array | float) -> Array:
        rate = rate[self.rows, None] if isinstance(rate, np.ndarray) else rate
        return np.asarray((self.cash * discount(rate, np.maximum(self.months_ahead, 0))).sum(axis=1))


def calendar(book: Book, slots: Array) -> pd.Index:
    """Month ends; or months ahead, where the book has no dates."""
    if book.settings.as_of is None:
        return pd.Index(slots, name="month")
    return pd.DatetimeIndex(
        as_timestamps(month_end(slots + last_whole_month(book.settings.as_of))), name="month"
    )
