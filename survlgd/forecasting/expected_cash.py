"""The expected cash of open accounts, summed by cohort, so that no table has every account and month."""

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd
from scipy import sparse

from survlgd.forecasting.projection import OpenAccounts, Projection
from survlgd.io.values.dates import as_timestamps, last_whole_month, month_end
from survlgd.numerics.blocks import Array, slices
from survlgd.portfolio.book import Book
from survlgd.portfolio.flows import discount


@dataclass(frozen=True)
class Cohorts:
    """Accounts of one segment, vintage and age. Tables are cohorts x months since default, undiscounted."""

    segment: Array
    start: Array
    age: Array
    last: Array
    cash: Array
    max_cash: Array  # the cash that would settle the accounts in that month
    cash_times_ead: Array  # summed over the accounts, as are the next three
    cash_squared: Array
    total_times_ead: Array  # the same two, of each account's cash over all months
    total_squared: Array

    def where(self, chosen: Array) -> "Cohorts":
        return Cohorts(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @property
    def months_ahead(self) -> Array:
        """After the last whole month; 0 or less where an account's data ends earlier."""
        return np.asarray(self.start[:, None] + np.arange(1, self.cash.shape[1] + 1))

    @property
    def to_come(self) -> Array:
        months = np.arange(self.cash.shape[1])
        return np.asarray((months >= self.age[:, None]) & (months < self.last[:, None]))

    def slots(self) -> Array:
        """The months ahead that the schedule covers."""
        ahead = self.months_ahead[self.to_come]
        return np.arange(ahead.min(), ahead.max() + 1) if len(ahead) else np.zeros(0, np.intp)

    def layout(self, slots: Array) -> sparse.csr_array:
        """The matrix that takes a flattened table to its sum in each slot, and last to its total."""
        cells = np.flatnonzero(self.to_come)
        slot = self.months_ahead.ravel()[cells] - slots[:1].sum()
        places = (np.append(slot, np.full(len(cells), len(slots))), np.tile(cells, 2))
        return sparse.csr_array((np.ones(2 * len(cells)), places), (len(slots) + 1, self.cash.size))


@dataclass(frozen=True)
class ExpectedCash:
    """The first three are by account."""

    cash: Array
    rate: Array  # the share of EAD, discounted to default
    present_value: Array
    cohorts: Cohorts

    @classmethod
    def of(
        cls,
        projection: Projection,
        accounts: OpenAccounts,
        segment: Array,
        rate: Array | float,
        unit_value: Array | float = 1.0,
    ) -> "ExpectedCash":
        """The present value is at `rate`, of each month's cash times its `unit_value`."""
        keys = pd.DataFrame(
            {"segment": segment, "start": accounts.start, "age": accounts.age, "last": accounts.last}
        )
        grouped = keys.groupby(list(keys))
        cohort = grouped.ngroup().to_numpy(np.intp)
        months = np.arange(1, projection.until + 1)
        tables = np.zeros((4, grouped.ngroups, projection.until))
        total, remaining_rate, present_value = np.zeros((3, len(accounts)))
        rate = np.broadcast_to(rate, len(accounts))
        for rows in slices(len(accounts), projection.until // 4):
            part = accounts.take(rows)
            cash = projection.cash(part)
            to_default = discount(part.rate[:, None], months)
            to_now = discount(rate[rows, None], np.maximum(part.start[:, None] + months, 0))
            total[rows] = cash.sum(axis=1)
            remaining_rate[rows] = (cash * (to_default / part.ead[:, None])).sum(axis=1)
            present_value[rows] = (cash * (to_now * unit_value)).sum(axis=1)
            members = sparse.csr_array(
                (np.ones(len(part)), (cohort[rows], np.arange(len(part)))), (grouped.ngroups, len(part))
            )
            discounted_balance = (part.unpaid * part.ead)[:, None]
            max_cash = np.where(
                months <= projection.months, discounted_balance / to_default, part.owed[:, None]
            )
            moments = (cash, max_cash, cash * part.ead[:, None], cash**2)
            for table, values in zip(tables, moments, strict=True):
                table += members @ values
        sums = (np.bincount(cohort, total * by, grouped.ngroups) for by in (accounts.ead, total))
        first = np.unique(cohort, return_index=True)[1]
        cohorts = Cohorts(*keys.to_numpy(np.intp)[first].T, *tables, *sums)
        return cls(total, remaining_rate, present_value, cohorts)


def calendar(book: Book, slots: Array) -> pd.Index:
    """Month ends; or months ahead, where the book has no dates."""
    if book.settings.as_of is None:
        return pd.Index(slots, name="month")
    return pd.DatetimeIndex(
        as_timestamps(month_end(slots + last_whole_month(book.settings.as_of))), name="month"
    )
