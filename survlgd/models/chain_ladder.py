"""The chain ladder on the triangle of vintages: the method that the others have to beat."""

from typing import ClassVar

import numpy as np

from survlgd.design.sample import Sample
from survlgd.models import saved_format as saved
from survlgd.models.base import PortfolioModel
from survlgd.models.sql_arithmetic import Value
from survlgd.models.sql_scoring import ModelSql
from survlgd.models.training import Training, TrainingBook
from survlgd.numerics.blocks import Array, ratio
from survlgd.portfolio.book import Book
from survlgd.wording import of_models

_MIN_BASE_SHARE = 0.02  # a factor above 50 would let one tiny payment decide a vintage; a judgement


class ChainLadder(PortfolioModel):
    """Volume-weighted development factors on the vintage triangle. It reads no covariate.

    With C(t) a vintage's cash up to month t, and sums over the vintages that have reached t + 1:

        factor(t) = sum of C(t + 1) / sum of C(t)

    Source: the chain ladder of insurance reserving.

    Args:
        formula: not used.
        winsorise: not used.
    """

    name = "chain-ladder"
    _family = "benchmark"
    _parameters: ClassVar[saved.Fields] = {"pattern": ("pattern_", saved.NUMBERS)}

    def _fit(self, data: TrainingBook, training: Training) -> None:
        ledger = data.whole(self.name).ledger
        weights = ledger.weights(self.weighting)
        months = ledger.horizon
        assert ledger.paid is not None
        cells = ledger.observed[ledger.payer] * months + ledger.paid.indices
        paid = np.bincount(cells, ledger.weighted_payments(self.weighting), (months + 1) * months)
        triangle = np.cumsum(paid.reshape(months + 1, months), axis=1)  # age x month
        exposure = np.bincount(ledger.observed, weights, months + 1)
        self.pattern_ = np.zeros(months)
        for month in range(months):
            older = slice(month + 1, None)
            now = triangle[older, month].sum()
            before = triangle[older, month - 1].sum() if month else 0.0
            so_far = self.pattern_[month - 1] if month else 0.0
            if before > _MIN_BASE_SHARE * now:
                step = so_far * (now / before - 1)
            else:  # with next to nothing paid yet there is no usable factor, so take the month's own rate
                step = ratio(now - before, exposure[older].sum())
            self.pattern_[month] = so_far + step
        if self.pattern_[-1] > 1:
            self.notes_.append(of_models.chain_ladder_capped(self.pattern_[-1]))

    @property
    def factors_(self) -> Array:
        """The development factors, from each month to the next."""
        earlier = self.pattern_[:-1]
        return np.where(earlier > 0, ratio(self.pattern_[1:], earlier), np.inf)

    def _curve(self, sample: Sample) -> Array:
        return np.tile(np.minimum(self.pattern_, 1), (len(sample), 1))

    def _rate_sql(self, sql: ModelSql) -> Value:
        return min(float(self.pattern_[-1]), 1.0)

    def _share_to_come(self, sample: Sample, book: Book, rows: Array) -> Array:
        """Each vintage's paid total, developed; what that adds is spread over its open balances."""
        ledger = book.ledger
        weights = ledger.weights(self.weighting)
        size = ledger.horizon + 1
        paid = np.bincount(ledger.observed, weights * ledger.recovery_rate, size)
        exposure = np.bincount(ledger.observed, weights, size)
        open_balance = np.bincount(ledger.observed[rows], (weights * (1 - ledger.recovery_rate))[rows], size)
        so_far = np.append(0, self.pattern_)
        implied_exposure = np.where(so_far > _MIN_BASE_SHARE * so_far[-1], ratio(paid, so_far), exposure)
        age = ledger.observed[rows]
        scale = implied_exposure[age] / open_balance[age]
        return np.asarray(scale[:, None] * (self.pattern_ - so_far[age, None]))
