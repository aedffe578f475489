"""Survival curves from a formula: the pseudo-Cox and the two accelerated failure time models."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from survlgd.design.sample import Sample
from survlgd.errors import FitError, check_choice, check_whole
from survlgd.io.limits import MAX_HORIZON
from survlgd.models.base import PortfolioModel, Training, by_month
from survlgd.models.survival import second_opinion
from survlgd.models.survival.cox import payment_records
from survlgd.numerics import likelihoods
from survlgd.numerics.blocks import Array
from survlgd.numerics.cox import survival
from survlgd.numerics.estimates import Estimates
from survlgd.numerics.regression import IndexProblem, Rows
from survlgd.portfolio.portfolio import Portfolio
from survlgd.regressors.tables import solver_notes, term_names


class _Parametric(PortfolioModel):
    def _keep(self, estimates: Estimates) -> None:
        assert self.design_ is not None
        self.estimates_ = estimates
        self.notes_ += solver_notes(estimates, self.design_.names)

    def _estimates(self) -> tuple[Estimates, list[str]]:
        assert self.design_ is not None
        return self.estimates_, term_names(self.estimates_, self.design_.names)


class PseudoCox(_Parametric):
    """The book's curve raised to a power, by least squares on each account's last known rate."""

    name = "pseudo-cox"

    def _fit(self, book: Portfolio, weights: Array, training: Training) -> None:
        ledger = book._ledger
        seen = book._ledger.observed > 0
        assert training.curve is not None
        if not 0 < training.curve[-1] < 1:
            raise FitError(
                f"The book's recovery curve ends at {training.curve[-1]:.0f}, so no power of it differs."
            )
        self.hazard_ = -np.log1p(-training.curve)
        age = ledger.observed[seen]
        y = np.column_stack([ledger.recovery_rate[seen], self.hazard_[age - 1]])
        rows = Rows(self._design_matrix(book, seen), y, weights[seen] * age / book.horizon)
        self._keep(
            IndexProblem(rows.blocks(), {"main": np.arange(rows.X.shape[1])}).fit(
                likelihoods.pseudo_survival, 0.0
            )
        )

    def _curve(self, sample: Sample) -> Array:
        return 1 - survival(self.hazard_, self.estimates_.index("main", self._matrix(sample)))


@dataclass(eq=False, repr=False)
class WeibullAFT(_Parametric):
    """Weibull times to payment on the records. A positive coefficient means slower recovery."""

    _: KW_ONLY
    engine: str = "survlgd"

    name = "weibull-aft"
    _family: ClassVar[str] = "weibull"

    def _fit(self, book: Portfolio, weights: Array, training: Training) -> None:
        check_choice("engine", self.engine, second_opinion.ENGINES)
        records = payment_records(book._ledger, weights)
        seen = book._ledger.observed > 0
        if len(np.unique(records.events.indices)) < 2:
            raise FitError("A shape needs payments in two or more months. Use cox.")
        shares = np.hstack([records.events.toarray(), records.censored.toarray()]) / weights[seen, None]
        rows = Rows(self._design_matrix(book, seen), shares, weights[seen])
        problem = IndexProblem(
            rows.blocks(), {"main": np.arange(rows.X.shape[1]), "log_shape": np.zeros(0, np.intp)}
        )
        months_at_risk = rows.mean(shares @ np.tile(np.arange(1, book.horizon + 1), 2))
        likelihood = likelihoods.accelerated(self._family)
        solution = problem.solve(
            likelihood, problem.start(np.log(months_at_risk * weights[seen].sum() / records.events.sum()), 0)
        )
        if self.engine == "lifelines":
            Z = problem.scaling.standardise(rows.X, problem.kept["main"])[:, 1:]
            solution = replace(solution, theta=second_opinion.aft_coefficients(self._family, Z, records))
        self._keep(problem.estimates(likelihood, solution))

    def _curve(self, sample: Sample, months: int | None = None) -> Array:
        scale = self.estimates_.index("main", self._matrix(sample))
        shape = np.exp(self.estimates_.intercepts("log_shape"))
        z = np.minimum((np.log(np.arange(1, (months or self.horizon_) + 1)) - scale[:, None]) * shape, 300)
        return np.asarray(-np.expm1(-np.exp(z)) if self._family == "weibull" else special.expit(z))

    def predict_curve(
        self, data: Any, scenario: Mapping[str, Any] | None = None, months: int | None = None
    ) -> pd.DataFrame:
        """Accounts x months. `months` may reach past the horizon, where only the formula speaks."""
        sample = self._sample(data, scenario)
        last = None if months is None else check_whole("months", months, 1, MAX_HORIZON)
        return by_month(self._curve(sample, last), sample.frame.index)


class LogLogisticAFT(WeibullAFT):
    """Log-logistic times to payment on the records."""

    name = "loglogistic-aft"
    _family = "loglogistic"
