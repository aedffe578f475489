"""The mean, least squares and the Tobit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from survlgd import regressors
from survlgd.design.sample import Sample
from survlgd.models.regressions.base import Regression
from survlgd.models.training import Cohort, TrainingBook, sample_of
from survlgd.numerics.blocks import Array
from survlgd.numerics.stepwise import Criterion
from survlgd.regressors.base import Regressor
from survlgd.regressors.interface import Unchecked


class Mean(Regression):
    """The historical average: the benchmark. It reads no covariate."""

    name = "mean"

    def _learn_terms(self, data: TrainingBook, cohort: Cohort) -> None:
        """It has none."""

    def _fit_regressor(self, data: TrainingBook, cohort: Cohort) -> Any:
        book = data.whole(self.name)
        rows = self._rows(book, cohort, self._matrix(sample_of(cohort, book)))
        return Unchecked(regressors.MeanRegressor()).fit(rows, [])

    def _matrix(self, sample: Sample) -> Array:
        return np.zeros((len(sample), 0))


class Linear(Regression):
    """Least squares, with predictions clipped to 0..1."""

    name = "linear"

    def _regressor(self) -> Regressor:
        return regressors.LinearRegressor()


@dataclass(eq=False, repr=False, kw_only=True)
class LinearStepwise(Regression):
    """Least squares on the whole terms that BIC or AIC keeps."""

    criterion: Criterion = "bic"
    name = "linear-stepwise"

    def _regressor(self) -> Regressor:
        return regressors.StepwiseRegressor(self.criterion, self._term_columns())


class Tobit(Regression):
    """The two-limit Tobit, predicting the censored mean."""

    name = "tobit"

    def _regressor(self) -> Regressor:
        return regressors.TobitRegressor()
