"""The bridge from a `Portfolio` to any scikit-learn regressor."""

from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

from survlgd.design.sample import Sample
from survlgd.errors import FitError, InputError, warn
from survlgd.models.regressions.base import Regression, SampleName
from survlgd.models.training import Cohort, TrainingBook
from survlgd.numerics.blocks import Array
from survlgd.numerics.estimates import Estimates
from survlgd.portfolio.ledger import Weighting
from survlgd.regressors.base import Regressor


class RegressionModel(Regression):
    """Makes a portfolio model of any scikit-learn regressor.

    It predicts rate = the regressor's prediction on the formula's columns, held within 0 and 1.

    Args:
        regressor: an unfitted regressor. Another library's cannot be saved.
        formula: the covariates, such as "log(ead) + age". By default log(ead) and every usable one.
        weighting: "exposure", or "account" for each account to count once.
        winsorise: the share of the training accounts to clip at each end of every number.
        sample: learn from the "complete" accounts, or add the "closed" or the "projected" partial ones.
        seed: for the projection of `sample="projected"`.

    Examples:
        >>> from sklearn.linear_model import Ridge
        >>> book = survlgd.simulate(1000).portfolio()
        >>> len(survlgd.RegressionModel(Ridge(), "utilisation + housing").fit(book).predict(book))
        1000
    """

    def __init__(
        self,
        regressor: Any,
        formula: str | None = None,
        weighting: Weighting = "exposure",
        winsorise: float | None = None,
        *,
        sample: SampleName = "complete",
        seed: int = 0,
    ) -> None:
        super().__init__(formula, weighting, winsorise, sample=sample, seed=seed)
        self.regressor = regressor

    @property
    def name(self) -> str:  # type: ignore[override]
        """The model's name in tables, made from that of the regressor."""
        return type(self.regressor).__name__

    def _regressor(self) -> Any:
        if not (hasattr(self.regressor, "fit") and hasattr(self.regressor, "predict")):
            raise InputError(
                f"RegressionModel got a {self.name}, which has no fit and predict. Give a regressor."
            )
        return clone(self.regressor, safe=False)

    def _fit_regressor(self, data: TrainingBook, cohort: Cohort) -> Any:
        if isinstance(self.regressor, Regressor):
            return super()._fit_regressor(data, cohort)
        regressor = self._regressor()
        rows = self._rows(data.whole(self.name), cohort)
        weighted = {}
        if self.weighting == "exposure":
            step, last = regressor.steps[-1] if hasattr(regressor, "steps") else ("", regressor)
            if not has_fit_parameter(last, "sample_weight"):
                raise FitError(f"{type(last).__name__} takes no sample_weight. Use weighting='account'.")
            # With mean 1, so that a penalty means the same in any currency.
            weighted[f"{step}__sample_weight" if step else "sample_weight"] = (
                rows.weights / rows.weights.mean()
            )
        # A copy, since other models share the matrix and this regressor may write into it.
        regressor.fit(np.array(rows.X), rows.y, **weighted)
        return regressor

    def _rate(self, sample: Sample) -> Array:
        if isinstance(self.regressor_, Regressor):
            return super()._rate(sample)
        rates = np.asarray(self.regressor_.predict(np.array(self._matrix(sample))), float).reshape(
            len(sample)
        )
        if not np.isfinite(rates).all():
            raise FitError(f"{self.name} predicts no number for account {sample.ids(~np.isfinite(rates))}.")
        if clipped := int(((rates < 0) | (rates > 1)).sum()):
            warn(f"{self.name}: {clipped:,} predictions lay outside 0 to 1 and were clipped.")
        return np.asarray(np.clip(rates, 0, 1))

    def _estimates(self) -> tuple[Estimates, list[str]]:
        return super()._estimates() if isinstance(self.regressor_, Regressor) else (Estimates.none(), [])
