"""The accelerated failure time models. A payment in month m is known only to lie in (m - 1, m]."""

from dataclasses import replace
from typing import Any, ClassVar, get_args

import numpy as np
import pandas as pd
from scipy import special

from survlgd.design.sample import Sample
from survlgd.errors import FitError, check_choice, check_whole
from survlgd.limits import MAX_HORIZON
from survlgd.models.base import ModelWithEstimates, by_month
from survlgd.models.cox import Engine, aft_coefficients, payment_records
from survlgd.models.sql_arithmetic import Value
from survlgd.models.sql_scoring import ModelSql
from survlgd.models.training import Training, TrainingBook, matrix_of
from survlgd.numerics import likelihoods
from survlgd.numerics.blocks import Array
from survlgd.numerics.regression import IndexProblem, Rows
from survlgd.options import has_settings

_MAX_Z = 300  # exp() of it is still a double


@has_settings
class WeibullAFT(ModelWithEstimates):
    """Weibull times to payment, on the money-weighted records.

    In an accelerated failure time (AFT) model, the covariates stretch the time that money takes to come:

        recovery by month t = 1 - exp(-(t / exp(a + x'b)) ^ shape)

    A positive coefficient means slower recovery. A payment in month m is taken to lie anywhere in that month.

    Source: the standard parametric model, as in R's `survreg` with interval censoring.
    """

    engine: Engine = "survlgd"

    name = "weibull-aft"
    _distribution: ClassVar[likelihoods.Family] = "weibull"

    def _fit(self, data: TrainingBook, training: Training) -> None:
        check_choice("engine", self.engine, get_args(Engine))
        book = data.whole(self.name)
        records = payment_records(book.ledger, self.weighting)
        if len(np.unique(records.events.indices)) < 2:
            raise FitError("A shape needs payments in two or more months. Use cox.")
        seen = book.ledger.observed > 0
        weights = book.ledger.weights(self.weighting)[seen]
        shares = np.hstack([records.events.toarray(), records.censored.toarray()]) / weights[:, None]
        X = matrix_of(self._learn_design(data, "observed"), "observed", book)
        rows = Rows(X, shares, weights, book.clusters(seen))
        parts = {"main": np.arange(X.shape[1]), "log_shape": np.zeros(0, np.intp)}
        problem = IndexProblem(rows.blocks(), parts)
        # The start is the exponential's mean time: months at risk over the share paid.
        months_at_risk = rows.mean(shares @ np.tile(np.arange(1, book.horizon + 1), 2))
        start = problem.start(np.log(months_at_risk * weights.sum() / records.events.sum()), 0)
        likelihood = likelihoods.accelerated(self._distribution)
        solution = problem.solve(likelihood, start)
        if self.engine == "lifelines":
            Z = problem.scaling.standardise(X, problem.kept["main"])[:, 1:]
            solution = replace(solution, theta=aft_coefficients(self._distribution, Z, records))
        self._store_estimates(problem.estimates(likelihood, solution))

    def _curve(self, sample: Sample, months: int | None = None) -> Array:
        log_scale = self.estimates_.index("main", self._matrix(sample))
        shape = np.exp(self.estimates_.intercepts("log_shape"))
        log_month = np.log(np.arange(1, (months or self.horizon_) + 1))
        z = np.minimum((log_month - log_scale[:, None]) * shape, _MAX_Z)
        return np.asarray(-np.expm1(-np.exp(z)) if self._distribution == "weibull" else special.expit(z))

    def _rate_sql(self, sql: ModelSql) -> Value:
        shape = np.exp(self.estimates_.intercepts("log_shape").sum())
        z = (np.log(self.horizon_) - sql.index(self.estimates_)) * shape
        return sql.inverse_link("cloglog" if self._distribution == "weibull" else "logit", z)

    def predict_curve(
        self, data: Any, scenario: Any = None, months: int | None = None, *, by_scenario: bool = False
    ) -> pd.DataFrame:
        """The share of the exposure recovered by each month, from what is known at default.

        Args:
            months: the last month. Past the horizon, no data supports the curve.

        Returns:
            A row for each account_id, and a column for each month.
        """
        last = None if months is None else check_whole("months", months, 1, MAX_HORIZON)
        return self._over_scenarios(
            data,
            scenario,
            by_scenario,
            lambda sample: by_month(self._curve(sample, last), sample.frame.index),
        )


class LogLogisticAFT(WeibullAFT):
    """Log-logistic times to payment, on the money-weighted records.

    It is `WeibullAFT` with a longer tail:

        recovery by month t = 1 - 1 / (1 + (t / exp(a + x'b)) ^ shape)

    Source: the standard parametric model, as in R's `survreg` with interval censoring.
    """

    name = "loglogistic-aft"
    _distribution = "loglogistic"
