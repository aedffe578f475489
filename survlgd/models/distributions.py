"""The regressions of the final recovery rate's whole distribution."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from survlgd import regressors
from survlgd.errors import InputError
from survlgd.models import saved_format as saved
from survlgd.models.regression_model import Regression, exports
from survlgd.models.sql_arithmetic import Sql, Value, exp, expit, total
from survlgd.models.sql_scoring import ModelSql
from survlgd.models.training import Cohort, TrainingBook
from survlgd.options import has_settings, public
from survlgd.regressors.beta import BEINF_PARTS, INFLATED_BETA_PARTS, BetaLink
from survlgd.regressors.estimator import Regressor
from survlgd.regressors.interface import Unchecked
from survlgd.regressors.ordinal import OrdinalLink


@has_settings
class Mixture(Regression):
    """Masses at 0 and 1 with a beta between them.

    `formulas` gives any part a formula of its own, as {"dispersion": "1"}; the others use `formula`.
    """

    formulas: Mapping[str, str] | None = None

    def _learn_terms(self, data: TrainingBook, cohort: Cohort) -> None:
        if not isinstance(self.formulas or {}, Mapping):
            raise InputError("formulas must map parts to formulas, such as {'dispersion': '1'}.")
        self._learn_design(data, cohort, self.formulas)

    def _columns(self, parts: Sequence[str]) -> dict[str, list[int]]:
        return {part: self._design.columns(part) for part in (*parts, *(self.formulas or {}))}

    def predict_distribution(
        self,
        data: Any,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        scenario: Any = None,
    ) -> pd.DataFrame:
        """The predicted distribution of each account's recovery rate.

        Returns:
            A row for each account: mean, variance, p_zero, p_one, and a column such as q0.05 for each
            quantile.
        """
        sample = self._preprocessor.sample(data, scenario)
        table = Unchecked(self.regressor_).distribution(self._matrix(sample), quantiles)
        return table.set_axis(sample.frame.index)


class InflatedBeta(Mixture):
    """Calabrese's masses at 0 and 1, with a beta distribution between them.

    The part `boundary` is a logit for b = P(0 or 1), and `full` one for a = P(1 given that). Between 0 and 1,
    `mean` is a logit for the beta's mu, and `dispersion` gives its precision phi = exp(-x'd).

        E[rate] = a * b + (1 - b) * mu

    Source: Calabrese (2010), Predicting Bank Loan Recovery Rates in a Mixed Continuous-Discrete model.

    Args:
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
        formulas: by part, a formula in place of `formula`.
    """

    name = "inflated-beta-fixed"
    _fixed = True


@exports(
    regressors.InflatedBetaRegressor,
    fields={"boundary_share": ("boundary_share_", saved.NUMBER), "full_share": ("full_share_", saved.NUMBER)},
)
def _inflated_beta_sql(regressor: regressors.InflatedBetaRegressor, sql: ModelSql) -> Value:
    estimates = regressor.estimates_

    def chance(part: str, otherwise: float) -> Sql:
        return sql.keep(expit(sql.index(estimates, part)) if estimates.has(part) else otherwise)

    boundary = chance("boundary", regressor.boundary_share_)
    return boundary * chance("full", regressor.full_share_) + (1 - boundary) * chance("mean", 0.5)


@has_settings
class Beinf(Mixture):
    """Chalupka's form of the inflated beta.

    The parts `nu` = P(0) / P(between) and `tau` = P(1) / P(between) have log links. The beta between has the
    mean `mu`, and the precision 1 / sigma² - 1, where `sigma` has a logit link.

        E[rate] = (mu + tau) / (1 + nu + tau)

    Source: Chalupka and Kopecsni, Modelling Bank Loan LGD of Corporate and SME Segments.

    Args:
        formulas: by part, a formula in place of `formula`.
        link: of `mu`: "logit", "loglog" or "cloglog".
    """

    link: BetaLink = "logit"
    name = "beinf"

    def _regressor(self) -> Regressor:
        return regressors.BeinfRegressor(self.link, self._columns(BEINF_PARTS))


@exports(regressors.BeinfRegressor)
def _beinf_sql(regressor: regressors.BeinfRegressor, sql: ModelSql) -> Value:
    estimates = regressor.estimates_
    nu, tau = (
        sql.keep(exp(sql.index(estimates, part)) if estimates.has(part) else 0.0) for part in ("nu", "tau")
    )
    return (sql.inverse_link(regressor.link, sql.index(estimates, "mu")) + tau) / (1 + nu + tau)


@public
class OrdinalLogit(Regression):
    """The cumulative model of six LGD grades, logit link.

    The grades are cut at an LGD of 10, 30, 50, 70 and 90%.

        P(grade <= j) = expit(cut_j + x'b)

    A positive coefficient raises recovery. The prediction is each grade's chance times its mean rate.

    Source: Chalupka and Kopecsni, Modelling Bank Loan LGD of Corporate and SME Segments.
    """

    name = "ordinal-logit"
    _link: ClassVar[OrdinalLink] = "logit"

    def _regressor(self) -> Regressor:
        return regressors.OrdinalRegressor(self._link)

    def predict_grades(self, data: Any, scenario: Any = None) -> pd.DataFrame:
        """The chance of each LGD grade.

        Returns:
            By account_id, columns 1 (an LGD below 10%) to 6 (90% and over).
        """
        sample = self._preprocessor.sample(data, scenario)
        return Unchecked(self.regressor_).grades(self._matrix(sample)).set_axis(sample.frame.index)


@exports(
    regressors.OrdinalRegressor,
    fields={
        "grades": ("grades_", saved.vector(saved.WHOLE, np.int64)),
        "grade_rates": ("grade_rates_", saved.NUMBERS),
    },
)
def _ordinal_sql(regressor: regressors.OrdinalRegressor, sql: ModelSql) -> Value:
    index = sql.index(regressor.estimates_)
    steps = zip(-np.diff(regressor.grade_rates_), regressor.cuts_, strict=True)
    terms = [step * sql.inverse_link(regressor.link, index + cut) for step, cut in steps]
    return total([regressor.grade_rates_[-1], *terms])


class OrdinalCloglog(OrdinalLogit):
    """The model of LGD grades with the complementary log-log link.

    It is `OrdinalLogit` with P(grade <= j) = G(cut_j + x'b), where G(z) = 1 - exp(-exp(z)).

    Source: Chalupka and Kopecsni, Modelling Bank Loan LGD of Corporate and SME Segments.
    """

    name = "ordinal-cloglog"
    _link = "cloglog"


class OrdinalLoglog(OrdinalLogit):
    """The model of LGD grades with the log-log link.

    It is `OrdinalLogit` with P(grade <= j) = G(cut_j + x'b), where G(z) = exp(-exp(-z)).

    Source: Chalupka and Kopecsni, Modelling Bank Loan LGD of Corporate and SME Segments.
    """

    name = "ordinal-loglog"
    _link = "loglog"
