"""Which of a loan's repeated defaults continue an earlier one."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from survlgd.io.raw import Array
from survlgd.io.values.dates import NEVER, as_days, as_timestamps, month_of
from survlgd.portfolio.book import Book
from survlgd.portfolio.clock import CURED

MERGE_MONTHS = 9


@dataclass(frozen=True)
class Chains:
    """For each account, the first and the last default of its chain."""

    first: Array
    last: Array
    overlapping: int = 0  # defaults that began while the loan's last one was open

    @classmethod
    def single(cls, accounts: int) -> "Chains":
        return cls(np.arange(accounts), np.arange(accounts))

    @classmethod
    def of(cls, book: Book, months: int = MERGE_MONTHS) -> "Chains":
        """A default less than so many months after a cure of the same facility continues that default."""
        terms = book.tables.terms
        ages = book.ledger.ages
        if not {"facility_id", "default_date"} <= set(terms):
            return cls.single(len(book))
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
