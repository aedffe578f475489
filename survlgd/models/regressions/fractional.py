"""Papke and Wooldridge's fractional response models."""

from typing import Any, ClassVar

from survlgd import regressors
from survlgd.models.regressions.base import Regression
from survlgd.models.training import Cohort, TrainingBook
from survlgd.numerics.links import LinkName
from survlgd.regressors.interface import Unchecked


class FractionalLogit(Regression):
    """Papke and Wooldridge's fractional response, logit link.

    It fits the mean of a rate that may be exactly 0 or 1, by the Bernoulli quasi-likelihood:

        E[rate] = 1 / (1 + exp(-(a + x'b)))

    Source: Papke and Wooldridge (1996), as applied in Bastos (2009), Forecasting bank loans
    loss-given-default.

    Args:
        formula: the covariates, such as "log(ead) + age". By default log(ead) and every usable one.
        weighting: "exposure", or "account" for each account to count once.
        winsorise: the share of the training accounts to clip at each end of every number.
        sample: learn from the "complete" accounts, or add the "closed" or the "projected" partial ones.
        seed: for the projection of `sample="projected"`.

    Examples:
        >>> book = survlgd.simulate(1000).portfolio()
        >>> model = survlgd.FractionalLogit("utilisation").fit(book)
        >>> bool(model.coefficients().set_index("term").loc["utilisation", "estimate"] < 0)
        True
    """

    name = "fractional-logit"
    _link: ClassVar[LinkName] = "logit"
    _fits_from_sums = True

    def _fit_regressor(self, data: TrainingBook, cohort: Cohort) -> Any:
        blocks = data.blocks(cohort, lambda book: self._rows(book, cohort).blocks())
        return Unchecked(regressors.FractionalRegressor(self._link)).fit_blocks(blocks, self._design.names)

    def _remedy_for_bias(self, term: str | None) -> str:
        if term:
            return f"Try {term} in the formula."
        return "Give the model a term for that segment, or fit it again on this book."


class FractionalProbit(FractionalLogit):
    """The fractional response with the probit link.

    It is `FractionalLogit` with E[rate] = G(a + x'b), where G is the normal distribution function.

    Source: Papke and Wooldridge (1996), as applied in Bastos (2009), Forecasting bank loans
    loss-given-default.

    Args:
        formula: the covariates, such as "log(ead) + age". By default log(ead) and every usable one.
        weighting: "exposure", or "account" for each account to count once.
        winsorise: the share of the training accounts to clip at each end of every number.
        sample: learn from the "complete" accounts, or add the "closed" or the "projected" partial ones.
        seed: for the projection of `sample="projected"`.
    """

    name = "fractional-probit"
    _link = "probit"


class FractionalLoglog(FractionalLogit):
    """The fractional response with the log-log link.

    It is `FractionalLogit` with E[rate] = G(a + x'b), where G(z) = exp(-exp(-z)).

    Source: Papke and Wooldridge (1996), as applied in Bastos (2009), Forecasting bank loans
    loss-given-default.

    Args:
        formula: the covariates, such as "log(ead) + age". By default log(ead) and every usable one.
        weighting: "exposure", or "account" for each account to count once.
        winsorise: the share of the training accounts to clip at each end of every number.
        sample: learn from the "complete" accounts, or add the "closed" or the "projected" partial ones.
        seed: for the projection of `sample="projected"`.
    """

    name = "fractional-loglog"
    _link = "loglog"


class FractionalCloglog(FractionalLogit):
    """The fractional response with the complementary log-log link.

    It is `FractionalLogit` with E[rate] = G(a + x'b), where G(z) = 1 - exp(-exp(z)).

    Source: Papke and Wooldridge (1996), as applied in Bastos (2009), Forecasting bank loans
    loss-given-default.

    Args:
        formula: the covariates, such as "log(ead) + age". By default log(ead) and every usable one.
        weighting: "exposure", or "account" for each account to count once.
        winsorise: the share of the training accounts to clip at each end of every number.
        sample: learn from the "complete" accounts, or add the "closed" or the "projected" partial ones.
        seed: for the projection of `sample="projected"`.
    """

    name = "fractional-cloglog"
    _link = "cloglog"
