"""Witzany, Rychnovský and Charamza's pseudo-Cox model."""

from typing import ClassVar

import numpy as np

from survlgd.design.sample import Sample
from survlgd.errors import FitError
from survlgd.models.base import ModelWithEstimates
from survlgd.models.specification.kinds import NUMBERS, Fields
from survlgd.models.specification.records import ESTIMATES
from survlgd.models.training import Training, TrainingBook, matrix_of
from survlgd.numerics import likelihoods
from survlgd.numerics.blocks import Array
from survlgd.numerics.cox import survival
from survlgd.numerics.regression import IndexProblem, Rows


class PseudoCox(ModelWithEstimates):
    """The book's curve raised to a power, by least squares on each account's last known rate.

    With KM(t) the book's share still unpaid after month t:

        recovery by month t = 1 - KM(t) ^ exp(a + x'b)

    Each account is weighted by the share of the horizon for which it has been watched.

    Source: Witzany, Rychnovský and Charamza (2010).

    Args:
        formula: the covariates, such as "log(ead) + age". By default log(ead) and every usable one.
        weighting: "exposure", or "account" for each account to count once.
        winsorise: the share of the training accounts to clip at each end of every number.
    """

    name = "pseudo-cox"
    _parameters: ClassVar[Fields] = {
        "estimates": ("estimates_", ESTIMATES),
        "cumulative_hazard": ("hazard_", NUMBERS),
    }

    def _fit(self, data: TrainingBook, training: Training) -> None:
        book = data.whole(self.name)
        ledger = book.ledger
        seen = ledger.observed > 0
        assert training.curve is not None
        if not 0 < training.curve[-1] < 1:
            raise FitError(
                f"The book's recovery curve ends at {training.curve[-1]:.0f}, so no power of it differs."
            )
        self.hazard_ = -np.log1p(-training.curve)
        age = ledger.observed[seen]
        X = matrix_of(self._learn_design(data, "observed"), "observed", book)
        y = np.column_stack([ledger.recovery_rate[seen], self.hazard_[age - 1]])
        rows = Rows(X, y, ledger.weights(self.weighting)[seen] * age / book.horizon, book.clusters(seen))
        problem = IndexProblem(rows.blocks(), {"main": np.arange(X.shape[1])})
        self._keep(problem.fit(likelihoods.pseudo_survival, 0.0))

    def _curve(self, sample: Sample) -> Array:
        return 1 - survival(self.hazard_, self.estimates_.index("main", self._matrix(sample)))
