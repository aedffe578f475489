"""`Ledger`: what each account has recovered by month, how old it is, and whether it has closed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, get_args

import numpy as np
from scipy import sparse

from survlgd.errors import check_choice
from survlgd.io.raw import Array
from survlgd.io.values.dates import NEVER
from survlgd.portfolio.clock import Ages
from survlgd.portfolio.recovery import discount

Weighting = Literal["exposure", "account"]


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

    def growth(self, rows: Array | slice = slice(None)) -> Array:
        """What turns each month's discounted payment back into cash."""
        rate = self.rate[rows, None] if isinstance(self.rate, np.ndarray) else self.rate
        return 1 / discount(rate, np.arange(1, self.horizon + 1))
