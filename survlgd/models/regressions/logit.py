"""Logits on whether the recovery rate reaches a threshold."""

from collections import defaultdict
from dataclasses import dataclass
from typing import ClassVar

import pandas as pd

from survlgd import regressors
from survlgd.models.regressions.base import Regression
from survlgd.regressors.base import Regressor


@dataclass(eq=False, repr=False, kw_only=True)
class Logit(Regression):
    """A logit on whether the rate reaches a threshold, by default the best by R².

    With p = expit(a + x'b) the chance of that, and `low` and `high` the mean rates on the two sides:

        rate = (1 - p) * low + p * high

    Source: Prívara, Kolman and Witzany, Recovery Rates in Consumer Lending.

    Args:
        formula: the covariates, such as "log(ead) + age". By default log(ead) and every usable one.
        weighting: "exposure", or "account" for each account to count once.
        winsorise: the share of the training accounts to clip at each end of every number.
        sample: learn from the "complete" accounts, or add the "closed" or the "projected" partial ones.
        seed: for the projection of `sample="projected"`.
        threshold: the recovery rate from which an account counts as high. By default the best by R² of 0.05,
            0.10, ... 1.
    """

    threshold: float | None = None
    name = "logit"
    _products: ClassVar[bool] = False

    def _regressor(self) -> Regressor:
        groups = self._term_columns()
        if self._products:
            # z times region:z would give each level but the reference a square, so that choice would matter.
            by_factor: dict[object, list[int]] = defaultdict(list)
            for term, columns in self._design.terms().items():
                for factor in term:
                    by_factor[factor] += columns
            groups = [sorted(set(columns)) for columns in by_factor.values()]
        return regressors.LogitRegressor(self.threshold, self._products, groups)

    @property
    def threshold_(self) -> float:
        """The threshold that was given or chosen."""
        return float(self.regressor_.threshold_)

    def search(self) -> pd.DataFrame:
        """How well each threshold that was tried fits the training accounts.

        Those that are clearly worse than the best get a rough fit, whose R² is good to about 0.001.

        Returns:
            A row for each: threshold and r2. There are none if the threshold was given.
        """
        return pd.DataFrame(self._fitted().regressor_.search_, columns=["threshold", "r2"])


class LogitProducts(Logit):
    """The threshold logit, with the products of pairs of terms.

    It is `Logit`, rate = (1 - p) * low + p * high, with the products among the terms of p. Two terms
    that share a factor are not multiplied.

    Source: Prívara, Kolman and Witzany, Recovery Rates in Consumer Lending.

    Args:
        formula: the covariates, such as "log(ead) + age". By default log(ead) and every usable one.
        weighting: "exposure", or "account" for each account to count once.
        winsorise: the share of the training accounts to clip at each end of every number.
        sample: learn from the "complete" accounts, or add the "closed" or the "projected" partial ones.
        seed: for the projection of `sample="projected"`.
        threshold: the recovery rate from which an account counts as high. By default the best by R² of 0.05,
            0.10, ... 1.
    """

    name = "logit-products"
    _products = True
