"""What a fitted model expects of each open workout, from its age to the horizon."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from survlgd.errors import InputError, warn
from survlgd.models.training import Training
from survlgd.numerics.blocks import Array
from survlgd.parallel import single_blas
from survlgd.portfolio.book import Book
from survlgd.portfolio.ledger import Ledger


@dataclass(frozen=True)
class Remainder:
    rows: Array  # the accounts that may still pay
    monthly: Array  # those accounts x months: the share of EAD expected

    @classmethod
    def of(cls, book: Book, training: Training, share_to_come: Callable[[Array], Array]) -> "Remainder":
        """`share_to_come` gives, for some rows, the share of today's balance paid by each later month."""
        ledger = book.ledger
        book.payments_for("A forecast")
        check_same_horizon(training, book.horizon)
        if ledger.common_rate != training.rate:
            warn(
                "The model was fitted at another discount rate than this book's, "
                "so its amounts are on another basis."
            )
        rows = np.flatnonzero(ledger.running)
        if not len(rows):
            return cls(rows, np.zeros((0, book.horizon)))
        with single_blas():
            paid_by = np.clip(share_to_come(rows), 0, 1)
        paid_by[np.arange(book.horizon) < ledger.observed[rows, None]] = 0
        balance = 1 - ledger.recovery_rate[rows, None]
        return cls(rows, np.maximum(np.diff(paid_by, axis=1, prepend=0), 0) * balance)

    def curves(self, ledger: Ledger) -> Array:
        """Every account's share recovered by each month: as it was, and then as expected."""
        monthly = ledger.monthly_rates()
        monthly[self.rows] += self.monthly
        return np.asarray(np.minimum(np.cumsum(monthly, axis=1), 1))

    def final_rates(self, ledger: Ledger) -> Array:
        rates = ledger.recovery_rate.copy()
        rates[self.rows] += self.monthly.sum(axis=1)
        return np.minimum(rates, 1)


def check_same_horizon(training: Training, horizon: int) -> None:
    if horizon != training.horizon:
        raise InputError(
            f"The model has a horizon of {training.horizon} months and the book of {horizon}. Fit it again."
        )


def share_along_curves(curves: Array, ages: Array, training: Training) -> Array:
    """1 - (S(month) / S(age)) ^ pace, where S is the account's predicted share outstanding.

    The curves keep written-off balances at risk, so accounts that are still open pay at a higher pace.
    """
    assert training.open_pace is not None
    left = 1 - curves
    left_now = np.where(ages > 0, left[np.arange(len(ages)), ages - 1], 1.0)[:, None]
    ratio = np.divide(left, left_now, out=np.zeros(left.shape), where=left_now > 0)
    return np.asarray(1 - np.clip(ratio, 0, 1) ** training.open_pace[ages, None])
