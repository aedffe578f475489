"""Splits expected cash into receipts, costs and the balances of cures, as the book's own cash splits."""

from dataclasses import dataclass

import numpy as np

from survlgd.numerics.blocks import Array
from survlgd.portfolio.book import Book


@dataclass(frozen=True)
class Kinds:
    """By month of the workout, for each unit of recovered cash. Drawings are set against the receipts."""

    costs: Array
    cures: Array
    drawings: Array
    uncovered: (
        Array  # the costs and drawings that no receipt of the same account covers, which the ledger floors
    )

    @classmethod
    def of(cls, book: Book, until: int) -> "Kinds":
        """`book` is undiscounted. Months past its horizon are like the later half of those within."""
        ledger = book.ledger
        paid = book.payments_for("A forecast")
        flows = book.flows.where(book.flows.month <= book.horizon)
        recovered = np.bincount(paid.indices, paid.data, book.horizon)
        short = np.bincount(flows.account, flows.net, len(book)) < 0
        # A cure may bring more than the ledger counts, where the balance has grown past the EAD.
        cures = np.minimum(flows.amount("cure"), (ledger.ead * ledger.recovery_rate)[flows.account])

        def share(values: Array) -> Array:
            sums = np.bincount(flows.month - 1, values, book.horizon)
            later = slice(book.horizon // 2, None)
            # Each month leans a little on all, in case it has had next to no cash.
            own = (sums + sums.mean() / 100) / np.maximum(recovered + recovered.mean() / 100, 1e-300)
            # The ledger nets the costs of a month without cash against other months, which so bear them.
            own += max(sums.sum() - own @ recovered, 0) / max(recovered.sum(), 1e-300)
            beyond = sums[later].sum() / recovered[later].sum() if recovered[later].any() else own[-1]
            return np.where(
                recovered.any(), np.append(own, np.full(max(until - book.horizon, 0), beyond))[:until], 0
            )

        return cls(
            costs=share(flows.amount("cost")),
            cures=np.minimum(share(cures), 1),
            drawings=share(flows.amount("drawing")),
            uncovered=share(-flows.net * short[flows.account]),
        )

    @property
    def receipts(self) -> Array:
        return np.asarray(1 + self.costs - self.cures)
