"""The band around expected cash: the accounts' own randomness, plus estimation error.

Both come from the book's history and not from the model, so that every model has a band. Neither knows of
shifts in the economy.
"""

import numpy as np
from scipy import sparse, special

from survlgd.forecasting.expected_cash import ExpectedCash
from survlgd.numerics.blocks import Array
from survlgd.portfolio.ledger import Ledger
from survlgd.portfolio.runoff import Runoff, bootstrap_groups

_LEAST_RANDOMNESS = 0.1  # the share of the mean square that the model's own spread never explains


class Uncertainty:
    def __init__(self, ledger: Ledger, loan_rank: Array, seed: int) -> None:
        self.ledger = ledger
        self.group, self.counts = bootstrap_groups(ledger, loan_rank, seed)
        self.monthly, self.remaining = _lumpiness(ledger)
        self.errors = self._relative_errors(np.ones(len(loan_rank), bool))

    def _relative_errors(self, chosen: Array) -> Array:
        """Draws x age x month: the bootstrap's relative error in what accounts open at that age pay."""
        count = self.counts.shape[1]
        apart = Runoff.of(self.ledger, "exposure", np.where(chosen, self.group, count), count + 1)
        groups = Runoff(apart.paid[:count], apart.censored[:count])
        counts = np.vstack([np.ones(self.counts.shape[1]), self.counts])
        paid = np.diff(groups.resampled(counts).to_come(), axis=-1, prepend=0)
        return np.asarray(
            np.divide(paid[1:], paid[0], out=np.ones(paid[1:].shape), where=paid[0] > 1e-12) - 1
        )

    def band(self, ahead: ExpectedCash, slots: Array, level: float, segment: Array | None = None) -> Array:
        """Rows of expected, low and high; a column for each slot and a last one for the total."""
        if not len(ahead.rows):
            return np.zeros((3, len(slots) + 1))
        expected = np.append(ahead.by_slot(ahead.cash, slots), ahead.cash.sum())
        most = np.append(ahead.by_slot(ahead.most, slots), ahead.most.max(axis=1).sum())
        estimation = self._estimation(ahead, slots, self.errors)
        if segment is not None:  # a segment's level is known no better than its own history shows it
            own = self._estimation(ahead, slots, self._relative_errors(segment))
            estimation = np.maximum(estimation, own)
        low, high = gamma_limits(expected, estimation + self._randomness(ahead, slots), level)
        return np.array([expected, low, np.minimum(high, np.maximum(most, expected))])

    def _estimation(self, ahead: ExpectedCash, slots: Array, errors: Array) -> Array:
        months = self.ledger.horizon
        live = ahead.to_come
        cell = (self.ledger.observed[ahead.rows, None] * months + np.arange(months))[live]
        cash = sparse.csr_array(
            (ahead.cash[live], (ahead.months_ahead[live] - slots[0], cell)), (len(slots), months**2)
        )
        drawn = cash @ errors.reshape(len(errors), -1).T
        return np.asarray(np.vstack([drawn, drawn.sum(axis=0)]).var(axis=1))

    def _randomness(self, ahead: ExpectedCash, slots: Array) -> Array:
        """The mean square of each account's cash, less the square of its mean."""
        ead = self.ledger.ead[ahead.rows]
        total = ahead.cash.sum(axis=1)
        lumpiness = self.remaining[self.ledger.observed[ahead.rows]]
        squares = np.append(
            ahead.by_slot(ahead.cash * ead[:, None] * self.monthly, slots), total @ (ead * lumpiness)
        )
        explained = np.append(ahead.by_slot(ahead.cash**2, slots), total @ total)
        return np.asarray(np.maximum(squares - explained, _LEAST_RANDOMNESS * squares))


def _lumpiness(ledger: Ledger) -> tuple[Array, Array]:
    """Sum of cash² over sum of cash x EAD: for each month's cash, and by age for all that is to come."""
    assert ledger.paid is not None
    paid = ledger.paid
    months = ledger.horizon
    monthly = [
        np.bincount(paid.indices, paid.data * by, months) for by in (paid.data, ledger.ead[ledger.payer])
    ]
    oldest = np.flatnonzero(ledger.observed == ledger.observed.max())
    later = np.cumsum(ledger.monthly_rates(oldest)[:, ::-1], axis=1)[:, ::-1]
    later *= ledger.close_month[oldest, None] > np.arange(months)
    remaining = [ledger.ead[oldest] ** 2 @ power for power in (later**2, later)]

    def ratio(top: Array, bottom: Array) -> Array:
        # A few large debts may make a sum, so each leans on its neighbours, and a little on all months.
        top, bottom = (np.convolve(sums, [0.5, 1, 0.5])[1:-1] + sums.mean() / 100 for sums in (top, bottom))
        return np.asarray(np.divide(top, bottom, out=np.ones(months), where=bottom > 0))

    return ratio(*monthly), ratio(*remaining)


def gamma_limits(mean: Array, variance: Array, level: float) -> tuple[Array, Array]:
    """Cash is skewed and never negative, and so is a gamma with the same two moments."""
    spread = (mean > 0) & (variance > 1e-20 * mean**2)
    shape = np.divide(mean**2, variance, out=np.ones(len(mean)), where=spread)
    low, high = (
        np.where(spread, special.gammaincinv(shape, tail) / shape, 1)
        for tail in ((1 - level) / 2, (1 + level) / 2)
    )
    return mean * np.minimum(low, 1), mean * np.maximum(high, 1)
