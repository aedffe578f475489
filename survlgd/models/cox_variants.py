"""The literature's variants of the Cox model on recovery by month."""

from typing import ClassVar

import numpy as np
import pandas as pd

from survlgd.design.sample import Sample
from survlgd.errors import FitError
from survlgd.models import saved_format as saved
from survlgd.models.base import ModelWithEstimates
from survlgd.models.cox import COX_PARAMETERS, CoxFamily, complete_cohort
from survlgd.models.sql_arithmetic import Value, exp
from survlgd.models.sql_scoring import ModelSql
from survlgd.models.training import Training, TrainingBook, matrix_of
from survlgd.numerics import likelihoods
from survlgd.numerics.blocks import Array
from survlgd.numerics.measures import choose_threshold, reaches
from survlgd.numerics.newton import CLOSE_GAIN, ROUGH_GAIN, warm_start
from survlgd.numerics.partial_likelihood import CoxProblem, survival
from survlgd.numerics.regression import IndexProblem, Rows
from survlgd.numerics.risk_sets import Records
from survlgd.options import has_settings
from survlgd.portfolio.flows import TOLERANCE
from survlgd.portfolio.ledger import Ledger, Weighting


@has_settings
class HighLowCox(CoxFamily):
    """Cox on the month in which an account's recovery rate reaches a threshold.

    Each account is one record. With S its chance of not reaching the threshold by the horizon, and `low` and
    `high` the mean rates of the complete accounts below the threshold and from it:

        rate = S * low + (1 - S) * high

    Source: Prívara, Kolman and Witzany, Recovery Rates in Consumer Lending.

    Args:
        threshold: the recovery rate from which an account counts as high. By default the best by R² of 0.05,
            0.10, ... 1.
    """

    threshold: float | None = None

    name = "high-low-cox"
    _parameters: ClassVar[saved.Fields] = {
        **COX_PARAMETERS,
        "split": ("split_", saved.HIGH_LOW),
        "search": ("search_", saved.SEARCH),
    }

    @property
    def threshold_(self) -> float:
        """The threshold that was given or chosen."""
        return self.split_.threshold

    def search(self) -> pd.DataFrame:
        """How well each threshold that was tried fits the training accounts.

        Those that are clearly worse than the best get a rough fit, whose R² is good to about 0.001.

        Returns:
            A row for each: threshold and r2. There are none if the threshold was given.
        """
        return pd.DataFrame(self._fitted().search_, columns=["threshold", "r2"])

    def _records(self, ledger: Ledger) -> tuple[Records, Array]:
        return _FirstPassages(ledger, self.weighting).at(self.threshold_), np.arange(ledger.horizon)

    def _fit(self, data: TrainingBook, training: Training) -> None:
        book = data.whole(self.name)
        ledger = book.ledger
        complete = complete_cohort(ledger, "the means above and below the threshold")
        passages = _FirstPassages(ledger, self.weighting)
        self._learn_design(data, "observed")
        rows = self._rows(book, passages.at(TOLERANCE * 2))
        problem = CoxProblem(rows.blocks(), self.ties)
        Z = problem.scaling.standardise(rows.X[complete[ledger.observed > 0]], problem.kept)[:, 1:]
        start = None

        def chance_of_high(threshold: float, rough: bool) -> Array:
            nonlocal start
            problem.use_records(passages.at(threshold))
            solution = problem.solve_from(start, ROUGH_GAIN if rough else CLOSE_GAIN)
            start = warm_start(solution)
            return 1 - problem.survival_to_end(solution.theta, Z)

        rates = ledger.recovery_rate[complete]
        weights = ledger.weights(self.weighting)[complete]
        self.split_, self.search_ = choose_threshold(self.threshold, rates, weights, chance_of_high)
        problem.use_records(passages.at(self.threshold_))
        self._solve(problem, data)

    def _rate(self, sample: Sample) -> Array:
        return self.split_.rate(self._chance_by_horizon(sample))

    def _rate_sql(self, sql: ModelSql) -> Value:
        return self.split_.low + (self.split_.high - self.split_.low) * self._chance_by_horizon_sql(sql)


class _FirstPassages:
    """The month in which each observed account's recovery first reaches a threshold, or is censored."""

    def __init__(self, ledger: Ledger, weighting: Weighting) -> None:
        seen = np.flatnonzero(ledger.observed > 0)
        self.cumulative = np.cumsum(ledger.monthly_rates(seen), axis=1)
        self.months = ledger.horizon
        self.last = ledger.observed[seen] - 1
        self.weights = ledger.weights(weighting)[seen]

    def at(self, threshold: float) -> Records:
        before = self.months - np.count_nonzero(reaches(self.cumulative, threshold), axis=1)
        return Records.single(np.minimum(before, self.last), before < self.months, self.weights, self.months)


class PseudoCox(ModelWithEstimates):
    """The book's curve raised to a power, by least squares on each account's last known rate.

    With KM(t) the book's share still unpaid after month t:

        recovery by month t = 1 - KM(t) ^ exp(a + x'b)

    Each account is weighted by the share of the horizon for which it has been watched.

    Source: Witzany, Rychnovský and Charamza (2010).
    """

    name = "pseudo-cox"
    _parameters: ClassVar[saved.Fields] = {
        "estimates": ("estimates_", saved.ESTIMATES),
        "cumulative_hazard": ("hazard_", saved.NUMBERS),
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
        self._store_estimates(problem.fit(likelihoods.pseudo_survival, 0.0))

    def _curve(self, sample: Sample) -> Array:
        return 1 - survival(self.hazard_, self.estimates_.index("main", self._matrix(sample)))

    def _rate_sql(self, sql: ModelSql) -> Value:
        return 1 - exp(-self.hazard_[-1] * exp(sql.index(self.estimates_)))
