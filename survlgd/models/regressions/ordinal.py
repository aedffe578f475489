"""The cumulative models of six LGD grades."""

from typing import Any, ClassVar

import pandas as pd

from survlgd import regressors
from survlgd.models.regressions.base import Regression
from survlgd.regressors.base import Regressor
from survlgd.regressors.interface import Unchecked
from survlgd.regressors.ordinal import OrdinalLink


class OrdinalLogit(Regression):
    """The cumulative model of six LGD grades, logit link.

    The grades are cut at an LGD of 10, 30, 50, 70 and 90%.

        P(grade <= j) = expit(cut_j + x'b)

    A positive coefficient raises recovery. The prediction is each grade's chance times its mean rate.

    Source: Chalupka and Kopecsni, Modelling Bank Loan LGD of Corporate and SME Segments.

    Args:
        formula: the covariates, such as "log(ead) + age". By default log(ead) and every usable one.
        weighting: "exposure", or "account" for each account to count once.
        winsorise: the share of the training accounts to clip at each end of every number.
        sample: learn from the "complete" accounts, or add the "closed" or the "projected" partial ones.
        seed: for the projection of `sample="projected"`.
    """

    name = "ordinal-logit"
    _link: ClassVar[OrdinalLink] = "logit"

    def _regressor(self) -> Regressor:
        return regressors.OrdinalRegressor(self._link)

    def predict_grades(self, data: Any, scenario: Any = None) -> pd.DataFrame:
        """The chance of each LGD grade.

        Args:
            data: a `Portfolio`, or a table of accounts, defaulted or not.
            scenario: constants, or a dated table or file of futures, as `predict` takes them.

        Returns:
            By account_id, columns 1 (an LGD below 10%) to 6 (90% and over).
        """
        sample = self._intake.sample(data, scenario)
        return Unchecked(self.regressor_).grades(self._matrix(sample)).set_axis(sample.frame.index)


class OrdinalCloglog(OrdinalLogit):
    """The model of LGD grades with the complementary log-log link.

    It is `OrdinalLogit` with P(grade <= j) = G(cut_j + x'b), where G(z) = 1 - exp(-exp(z)).

    Source: Chalupka and Kopecsni, Modelling Bank Loan LGD of Corporate and SME Segments.

    Args:
        formula: the covariates, such as "log(ead) + age". By default log(ead) and every usable one.
        weighting: "exposure", or "account" for each account to count once.
        winsorise: the share of the training accounts to clip at each end of every number.
        sample: learn from the "complete" accounts, or add the "closed" or the "projected" partial ones.
        seed: for the projection of `sample="projected"`.
    """

    name = "ordinal-cloglog"
    _link = "cloglog"


class OrdinalLoglog(OrdinalLogit):
    """The model of LGD grades with the log-log link.

    It is `OrdinalLogit` with P(grade <= j) = G(cut_j + x'b), where G(z) = exp(-exp(-z)).

    Source: Chalupka and Kopecsni, Modelling Bank Loan LGD of Corporate and SME Segments.

    Args:
        formula: the covariates, such as "log(ead) + age". By default log(ead) and every usable one.
        weighting: "exposure", or "account" for each account to count once.
        winsorise: the share of the training accounts to clip at each end of every number.
        sample: learn from the "complete" accounts, or add the "closed" or the "projected" partial ones.
        seed: for the projection of `sample="projected"`.
    """

    name = "ordinal-loglog"
    _link = "loglog"
