"""The regressions of the final recovery rate's whole distribution."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import pandas as pd

from survlgd import regressors
from survlgd.errors import InputError
from survlgd.models.regression_model import Regression
from survlgd.regressors.beta import BEINF_PARTS, INFLATED_BETA_PARTS, BetaLink
from survlgd.regressors.estimator import Regressor
from survlgd.regressors.interface import Unchecked
from survlgd.regressors.ordinal import OrdinalLink

# Masses at 0 and 1 with a beta between them.


@dataclass(eq=False, repr=False, kw_only=True)
class Mixture(Regression):
    """`formulas` gives any part a formula of its own, as {"dispersion": "1"}; the others use `formula`."""

    formulas: Mapping[str, str] | None = None

    def _part_formulas(self) -> Mapping[str, str]:
        if not isinstance(self.formulas or {}, Mapping):
            raise InputError("formulas must map parts to formulas, such as {'dispersion': '1'}.")
        return self.formulas or {}

    def _columns(self, parts: Sequence[str]) -> dict[str, list[int]]:
        return {part: self._design.columns(part) for part in (*parts, *self._part_formulas())}

    def predict_distribution(
        self,
        data: Any,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        scenario: Any = None,
    ) -> pd.DataFrame:
        """The predicted distribution of each account's recovery rate.

        Args:
            data: a `Portfolio`, or a table of accounts, defaulted or not.
            quantiles: the levels wanted, between 0 and 1.
            scenario: constants, or a dated table or file of futures, as `predict` takes them.

        Returns:
            A row for each account: mean, variance, p_zero, p_one, and a column such as q0.05 for each
            quantile.
        """
        sample = self._intake.sample(data, scenario)
        return (
            Unchecked(self.regressor_)
            .distribution(self._matrix(sample), quantiles)
            .set_axis(sample.frame.index)
        )


class InflatedBeta(Mixture):
    """Calabrese's masses at 0 and 1, with a beta distribution between them.

    The part `boundary` is a logit for b = P(0 or 1), and `full` one for a = P(1 given that). Between 0 and 1,
    `mean` is a logit for the beta's mu, and `dispersion` gives its precision phi = exp(-x'd).

        E[rate] = a * b + (1 - b) * mu

    Source: Calabrese (2010), Predicting Bank Loan Recovery Rates in a Mixed Continuous-Discrete model.

    Args:
        formula: the covariates, such as "log(ead) + age". By default log(ead) and every usable one.
        weighting: "exposure", or "account" for each account to count once.
        winsorise: the share of the training accounts to clip at each end of every number.
        sample: learn from the "complete" accounts, or add the "closed" or the "projected" partial ones.
        seed: for the projection of `sample="projected"`.
        formulas: by part, a formula in place of `formula`.
    """

    name = "inflated-beta"
    _fixed = False

    def _regressor(self) -> Regressor:
        return regressors.InflatedBetaRegressor(self._fixed, self._columns(INFLATED_BETA_PARTS))


class InflatedBetaFixed(InflatedBeta):
    """The inflated beta with the chance of 0 or 1 fixed at its sample frequency.

    It is `InflatedBeta`, E[rate] = a * b + (1 - b) * mu, with one b for all accounts.

    Source: Calabrese (2012), Regression Model for Proportions with Probability Masses at Zero and One.

    Args:
        formula: the covariates, such as "log(ead) + age". By default log(ead) and every usable one.
        weighting: "exposure", or "account" for each account to count once.
        winsorise: the share of the training accounts to clip at each end of every number.
        sample: learn from the "complete" accounts, or add the "closed" or the "projected" partial ones.
        seed: for the projection of `sample="projected"`.
        formulas: by part, a formula in place of `formula`.
    """

    name = "inflated-beta-fixed"
    _fixed = True


@dataclass(eq=False, repr=False, kw_only=True)
class Beinf(Mixture):
    """Chalupka's form of the inflated beta.

    The parts `nu` = P(0) / P(between) and `tau` = P(1) / P(between) have log links. The beta between has the
    mean `mu`, and the precision 1 / sigma² - 1, where `sigma` has a logit link.

        E[rate] = (mu + tau) / (1 + nu + tau)

    Source: Chalupka and Kopecsni, Modelling Bank Loan LGD of Corporate and SME Segments.

    Args:
        formula: the covariates, such as "log(ead) + age". By default log(ead) and every usable one.
        weighting: "exposure", or "account" for each account to count once.
        winsorise: the share of the training accounts to clip at each end of every number.
        sample: learn from the "complete" accounts, or add the "closed" or the "projected" partial ones.
        seed: for the projection of `sample="projected"`.
        formulas: by part, a formula in place of `formula`.
        link: of `mu`: "logit", "loglog" or "cloglog".
    """

    link: BetaLink = "logit"
    name = "beinf"

    def _regressor(self) -> Regressor:
        return regressors.BeinfRegressor(self.link, self._columns(BEINF_PARTS))


# The cumulative models of six LGD grades.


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
