"""Logits on whether the recovery rate reaches a threshold."""

from dataclasses import dataclass
from typing import ClassVar

import pandas as pd

from survlgd import regressors
from survlgd.models.regressions.base import Regression
from survlgd.regressors.base import Regressor


@dataclass(eq=False, repr=False, kw_only=True)
class Logit(Regression):
    """A logit on whether the rate reaches a threshold, by default the best by R²."""

    threshold: float | None = None
    name = "logit"
    _products: ClassVar[bool] = False

    def _regressor(self) -> Regressor:
        return regressors.LogitRegressor(self.threshold, self._products, self._term_columns())

    @property
    def threshold_(self) -> float:
        return float(self.regressor_.threshold_)

    def search(self) -> pd.DataFrame:
        """R² on the training accounts at each threshold tried."""
        return pd.DataFrame(self._fitted().regressor_.search_, columns=["threshold", "r2"])


class LogitProducts(Logit):
    """The threshold logit, with the products of pairs of terms."""

    name = "logit-products"
    _products = True
