"""Kaplan-Meier on money: the recovery curve of a book, and of the accounts still open at each age."""

from dataclasses import dataclass

import numpy as np

from survlgd.io.raw import Array
from survlgd.portfolio.ledger import Ledger


@dataclass(frozen=True)
class Runoff:
    """Weight paid and weight censored, as [..., closing month, month]. It adds up over accounts.

    Position k on the closing axis holds the accounts that closed in month k + 1; the last also the open.
    """

    paid: Array
    censored: Array

    @classmethod
    def of(cls, ledger: Ledger, weights: Array, groups: Array | None = None, count: int = 1) -> "Runoff":
        """With `groups`, a first axis of `count` keeps them apart."""
        assert ledger.paid is not None
        months, scale = ledger.horizon, weights / ledger.ead
        line = (np.minimum(ledger.close_month, months) - 1).astype(np.intp) * months
        if groups is not None:
            line += groups * months**2
        entries = np.diff(ledger.paid.indptr)
        amounts = ledger.paid.data if weights is ledger.ead else ledger.paid.data * np.repeat(scale, entries)
        paid = np.bincount(np.repeat(line, entries) + ledger.paid.indices, amounts, count * months**2)
        unpaid = np.where(ledger.observed > 0, ledger.unpaid * scale, 0.0)
        censored = np.bincount(line + np.maximum(ledger.observed, 1) - 1, unpaid, count * months**2)
        shape = (months, months) if groups is None else (count, months, months)
        return cls(paid.reshape(shape), censored.reshape(shape))

    def __add__(self, other: "Runoff") -> "Runoff":
        return Runoff(self.paid + other.paid, self.censored + other.censored)

    def curve(self) -> Array:
        return np.asarray(
            1 - np.cumprod(1 - _hazard(self.paid.sum(axis=-2), self.censored.sum(axis=-2)), axis=-1)
        )

    def to_come(self) -> Array:
        """[..., age, month]: the share of the balance open at that age that is paid by that month."""
        paid, censored = (
            np.cumsum(part[..., ::-1, :], axis=-2)[..., ::-1, :] for part in (self.paid, self.censored)
        )
        return np.asarray(1 - np.cumprod(1 - np.triu(_hazard(paid, censored)), axis=-1))

    def open_pace(self) -> Array:
        """By age: the hazard of the accounts still open, over that of all accounts.

        Written-off balances stay in the curve's risk set. Those still open therefore pay faster than it says.
        """
        whole = _hazard(self.paid.sum(axis=0), self.censored.sum(axis=0))
        left = np.cumprod(1 - whole[::-1])[::-1]
        left_if_open = 1 - self.to_come()[:, -1]
        usable = (left > 0) & (left < 1)
        ratio = np.log(np.maximum(left_if_open, 1e-12)) / np.log(np.where(usable, left, 0.5))
        return np.where(usable, ratio, 1.0)


def _hazard(paid: Array, censored: Array) -> Array:
    outstanding = np.cumsum((paid + censored)[..., ::-1], axis=-1)[..., ::-1]
    return np.asarray(np.divide(paid, outstanding, out=np.zeros(paid.shape), where=outstanding > 0))
