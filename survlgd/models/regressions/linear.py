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
    """The historical average: the benchmark. It reads no covariate.

    It predicts rate = the weighted mean of the complete accounts' rates.

    Source: the benchmark of Bastos (2009), Forecasting bank loans loss-given-default.

    Args:
        formula: not used.
        weighting: "exposure", or "account" for each account to count once.
        winsorise: not used.
        sample: learn from the "complete" accounts, or add the "closed" or the "projected" partial ones.
        seed: for the projection of `sample="projected"`.
    """

    name = "mean"
    _family = "benchmark"

    def _learn_terms(self, data: TrainingBook, cohort: Cohort) -> None:
        """It has none."""

    def _fit_regressor(self, data: TrainingBook, cohort: Cohort) -> Any:
        book = data.whole(self.name)
        rows = self._rows(book, cohort, self._matrix(sample_of(cohort, book)))
        return Unchecked(regressors.MeanRegressor()).fit(rows, [])

    def _matrix(self, sample: Sample) -> Array:
        return np.zeros((len(sample), 0))


class Linear(Regression):
    """Least squares, with predictions clipped to 0..1.

    It fits rate = a + x'b on the complete accounts.

    Source: Prívara, Kolman and Witzany, Recovery Rates in Consumer Lending.

    Args:
        formula: the covariates, such as "log(ead) + age". By default log(ead) and every usable one.
        weighting: "exposure", or "account" for each account to count once.
        winsorise: the share of the training accounts to clip at each end of every number.
        sample: learn from the "complete" accounts, or add the "closed" or the "projected" partial ones.
        seed: for the projection of `sample="projected"`.
    """

    name = "linear"

    def _regressor(self) -> Regressor:
        return regressors.LinearRegressor()


@dataclass(eq=False, repr=False, kw_only=True)
class LinearStepwise(Regression):
    """Least squares on the whole terms that BIC or AIC keeps.

    It fits rate = a + x'b, and adds or drops a term while the criterion improves.

    Source: Prívara, Kolman and Witzany, Recovery Rates in Consumer Lending.

    Args:
        formula: the covariates, such as "log(ead) + age". By default log(ead) and every usable one.
        weighting: "exposure", or "account" for each account to count once.
        winsorise: the share of the training accounts to clip at each end of every number.
        sample: learn from the "complete" accounts, or add the "closed" or the "projected" partial ones.
        seed: for the projection of `sample="projected"`.
        criterion: "bic" or "aic".
    """

    criterion: Criterion = "bic"
    name = "linear-stepwise"

    def _regressor(self) -> Regressor:
        return regressors.StepwiseRegressor(self.criterion, self._term_columns())


class Tobit(Regression):
    """The two-limit Tobit, predicting the censored mean.

    It takes rate = min(1, max(0, a + x'b + e)), where e is normal.

    Source: Tobin's censored regression, with two limits.

    Args:
        formula: the covariates, such as "log(ead) + age". By default log(ead) and every usable one.
        weighting: "exposure", or "account" for each account to count once.
        winsorise: the share of the training accounts to clip at each end of every number.
        sample: learn from the "complete" accounts, or add the "closed" or the "projected" partial ones.
        seed: for the projection of `sample="projected"`.
    """

    name = "tobit"

    def _regressor(self) -> Regressor:
        return regressors.TobitRegressor()
