"""The cumulative models of six LGD grades."""

from typing import Any, ClassVar

import pandas as pd

from survlgd import regressors
from survlgd.models.regressions.base import Regression
from survlgd.regressors.base import Regressor
from survlgd.regressors.interface import Unchecked
from survlgd.regressors.ordinal import OrdinalLink


class OrdinalLogit(Regression):
    """The cumulative model of six LGD grades, logit link."""

    name = "ordinal-logit"
    _link: ClassVar[OrdinalLink] = "logit"

    def _regressor(self) -> Regressor:
        return regressors.OrdinalRegressor(self._link)

    def predict_grades(self, data: Any, scenario: Any = None) -> pd.DataFrame:
        """By account: the chance of each LGD grade, in columns 1 (below 10%) to 6 (90% and over)."""
        sample = self._intake.sample(data, scenario)
        return Unchecked(self.regressor_).grades(self._matrix(sample)).set_axis(sample.frame.index)


class OrdinalCloglog(OrdinalLogit):
    """The model of LGD grades with the complementary log-log link."""

    name = "ordinal-cloglog"
    _link = "cloglog"


class OrdinalLoglog(OrdinalLogit):
    """The model of LGD grades with the log-log link."""

    name = "ordinal-loglog"
    _link = "loglog"
