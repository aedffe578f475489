"""Cox on the month in which an account's recovery rate reaches a threshold."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from survlgd.design.sample import Sample
from survlgd.models.specification.kinds import Fields
from survlgd.models.specification.records import HIGH_LOW, SEARCH
from survlgd.models.survival.cox import COX_PARAMETERS, CoxFamily, complete_cohort
from survlgd.models.training import Training, TrainingBook
from survlgd.numerics.blocks import Array
from survlgd.numerics.cox import CoxProblem, survival
from survlgd.numerics.newton import CLOSE, ROUGH, as_start
from survlgd.numerics.records import Records
from survlgd.numerics.threshold import choose_threshold, reaches
from survlgd.portfolio.ledger import Ledger, Weighting
from survlgd.portfolio.recovery import TOLERANCE


@dataclass(eq=False, repr=False, kw_only=True)
class HighLowCox(CoxFamily):
    """Cox on the month in which an account's rate reaches a threshold, by default the best by R²."""

    threshold: float | None = None

    name = "high-low-cox"
    _parameters: ClassVar[Fields] = {
        **COX_PARAMETERS,
        "split": ("split_", HIGH_LOW),
        "search": ("search_", SEARCH),
    }

    @property
    def threshold_(self) -> float:
        return self.split_.threshold

    def search(self) -> pd.DataFrame:
        """R² on the complete training accounts at each threshold tried."""
        return pd.DataFrame(self._fitted().search_, columns=["threshold", "r2"])

    def _records(self, ledger: Ledger) -> tuple[Records, Array]:
        return _Crossings(ledger, self.weighting).at(self.threshold_), np.arange(ledger.horizon)

    def _fit(self, data: TrainingBook, training: Training) -> None:
        book = data.whole(self.name)
        ledger = book.ledger
        complete = complete_cohort(ledger, "the means above and below the threshold")
        crossings = _Crossings(ledger, self.weighting)
        self._learn_design(data, "observed")
        rows = self._rows(book, crossings.at(TOLERANCE * 2))
        problem = CoxProblem(rows.blocks(), self.ties)
        Z = problem.scaling.standardise(rows.X[complete[ledger.observed > 0]], problem.kept)[:, 1:]
        start = None

        def chance_of_high(threshold: float, rough: bool) -> Array:
            nonlocal start
            problem.use_records(crossings.at(threshold))
            solution = problem.solve_from(start, ROUGH if rough else CLOSE)
            start = as_start(solution)
            return 1 - survival(problem.baseline(solution.theta)[-1:], Z @ solution.theta)[:, 0]

        rates = ledger.recovery_rate[complete]
        weights = ledger.weights(self.weighting)[complete]
        self.split_, self.search_ = choose_threshold(self.threshold, rates, weights, chance_of_high)
        problem.use_records(crossings.at(self.threshold_))
        self._solve(problem, data)

    def _rate(self, sample: Sample) -> Array:
        return self.split_.rate(self._chance_by_horizon(sample))


class _Crossings:
    def __init__(self, ledger: Ledger, weighting: Weighting) -> None:
        seen = np.flatnonzero(ledger.observed > 0)
        self.running = np.cumsum(ledger.monthly_rates(seen), axis=1)
        self.months = ledger.horizon
        self.last = ledger.observed[seen] - 1
        self.weights = ledger.weights(weighting)[seen]

    def at(self, threshold: float) -> Records:
        before = self.months - np.count_nonzero(reaches(self.running, threshold), axis=1)
        return Records.single(np.minimum(before, self.last), before < self.months, self.weights, self.months)
