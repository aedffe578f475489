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
from survlgd.numerics.cox import CoxProblem
from survlgd.numerics.newton import CLOSE, ROUGH, as_start
from survlgd.numerics.records import Records
from survlgd.numerics.threshold import choose_threshold, reaches
from survlgd.portfolio.ledger import Ledger, Weighting
from survlgd.portfolio.recovery import TOLERANCE


@dataclass(eq=False, repr=False, kw_only=True)
class HighLowCox(CoxFamily):
    """Cox on the month in which an account's recovery rate reaches a threshold.

    Each account is one record. With S its chance of not reaching the threshold by the horizon, and `low` and
    `high` the mean rates of the complete accounts below the threshold and from it:

        rate = S * low + (1 - S) * high

    Source: Prívara, Kolman and Witzany, Recovery Rates in Consumer Lending.

    Args:
        formula: the covariates, such as "log(ead) + age". By default log(ead) and every usable one.
        weighting: "exposure", or "account" for each account to count once.
        winsorise: the share of the training accounts to clip at each end of every number.
        ties: "efron" or "breslow", the rule for events in the same month.
        engine: "lifelines" takes the coefficients from that library, as a second opinion.
        threshold: the recovery rate from which an account counts as high. By default the best by R² of 0.05,
            0.10, ... 1.
    """

    threshold: float | None = None

    name = "high-low-cox"
    _parameters: ClassVar[Fields] = {
        **COX_PARAMETERS,
        "split": ("split_", HIGH_LOW),
        "search": ("search_", SEARCH),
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
            return 1 - problem.survival_to_end(solution.theta, Z)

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
