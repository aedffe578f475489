"""Papke and Wooldridge's fractional response models."""

from typing import Any, ClassVar

from survlgd import regressors
from survlgd.models.regressions.base import Regression
from survlgd.models.training import Cohort, TrainingBook
from survlgd.numerics.links import LinkName
from survlgd.regressors.interface import Unchecked


class FractionalLogit(Regression):
    """Papke and Wooldridge's fractional response, logit link."""

    name = "fractional-logit"
    _link: ClassVar[LinkName] = "logit"
    _fits_from_sums = True

    def _fit_regressor(self, data: TrainingBook, cohort: Cohort) -> Any:
        blocks = data.blocks(cohort, lambda book: self._rows(book, cohort).blocks())
        return Unchecked(regressors.FractionalRegressor(self._link)).fit_blocks(blocks, self._design.names)


class FractionalProbit(FractionalLogit):
    """The fractional response with the probit link."""

    name = "fractional-probit"
    _link = "probit"


class FractionalLoglog(FractionalLogit):
    """The fractional response with the log-log link."""

    name = "fractional-loglog"
    _link = "loglog"


class FractionalCloglog(FractionalLogit):
    """The fractional response with the complementary log-log link."""

    name = "fractional-cloglog"
    _link = "cloglog"
