"""`flexible-cox` and `ridge-fractional`: shrunken slopes, on weights that no large loan dominates."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, ClassVar, Literal

import numpy as np
from scipy import special

from survlgd import regressors
from survlgd.design.matrix import Design
from survlgd.design.sample import Sample
from survlgd.errors import InputError, check_between, check_whole
from survlgd.models import saved_format as saved
from survlgd.models.cox import MAX_HAZARD, MAX_INDEX, HazardModel, on_calendar, payment_records
from survlgd.models.regression_model import Regression
from survlgd.models.sql_arithmetic import Value, exp, total
from survlgd.models.sql_scoring import ModelSql
from survlgd.models.training import Cohort, Training, TrainingBook, matrix_of
from survlgd.numerics import likelihoods
from survlgd.numerics.blocks import Array
from survlgd.numerics.estimates import Estimates
from survlgd.numerics.regression import IndexProblem, Rows, mean_rate
from survlgd.numerics.ridge import SpanProblem, maximise_penalised, unit_penalty
from survlgd.numerics.risk_sets import CoxRows
from survlgd.options import has_settings
from survlgd.regressors.interface import Unchecked
from survlgd.wording import of_models

Penalty = float | Sequence[float] | Literal["auto"]
_SPANS = 4
_MAX_STRENGTH = 1e12


def _tempered(weights: Array, size_power: float) -> Array:
    """With a mean of 1, so that a penalty means the same in any currency."""
    powers = (weights / weights.mean()) ** check_between("size_power", size_power, 0, 1)
    return np.asarray(powers / powers.mean())


def _strengths(penalty: Penalty, count: int) -> Array | None:
    """None where the fit is to choose them."""
    if isinstance(penalty, str) and penalty == "auto":
        return None
    given = (
        list(penalty) if isinstance(penalty, list | tuple) and len(penalty) == count else [penalty] * count
    )
    return np.array([check_between("penalty (or 'auto')", each, 0, _MAX_STRENGTH) for each in given])


def _unit_penalty(design: Design, sample: Sample, Z: Array, weights: Array) -> Array:
    """Levels are shrunk towards the commonest, so that the reference of the table changes no prediction."""
    return unit_penalty(design.in_fixed_order().matrix(sample), Z, weights) / len(weights)


@has_settings
class FlexibleCox(HazardModel):
    """Cox with shrunken slopes that may change with age, so that it tells slow recovery from low.

    The months are cut into spans. Span k has the slopes b + d(k), and the d(k) add up to 0:

        recovery by month t = 1 - product over the months m up to t of s0(m) ^ exp(x'(b + d(span of m)))

    It maximises the partial likelihood less (l1 b'b + l2 sum d(k)'d(k)) / 2, on standardised covariates. The
    penalties rule out separation. With `cuts=[]`, `penalty=0` and `size_power=1` it is `Cox`.

    Source: this project's own design, from the piecewise Cox model and ridge regression.

    Args:
        cuts: the months after which a new span starts. By default four spans hold equal shares of the book's
            recovery curve.
        penalty: one number for l1 and l2, or a pair. By default they are chosen on the training accounts.
        size_power: in the slopes, an account weighs its exposure to this power. The baseline is by exposure.

    Attributes:
        cuts_, penalty_: those that were used.

    Examples:
        >>> book = survlgd.simulate(1000).portfolio()
        >>> model = survlgd.FlexibleCox("utilisation", cuts=[6]).fit(book)
        >>> model.coefficients()["part"].tolist()
        ['months 1-6', 'months 7-24']
    """

    cuts: Sequence[int] | Literal["auto"] = "auto"
    penalty: Penalty = "auto"
    size_power: float = 0.5

    name = "flexible-cox"
    _follows_economy = True
    _parameters: ClassVar[saved.Fields] = {
        "estimates": ("estimates_", saved.ESTIMATES),
        "cumulative_hazard": ("hazard_", saved.NUMBERS),
        "cuts": ("cuts_", saved.many(saved.WHOLE, list)),
        "means": ("means_", saved.NUMBERS),
        "penalty": ("penalty_", saved.many(saved.NUMBER)),
    }

    def _fit(self, data: TrainingBook, training: Training) -> None:
        book = data.whole(self.name)
        ledger = book.ledger
        seen = ledger.observed > 0
        sample = data.sample("observed")
        design = self._learn_design(data, "observed")
        records = payment_records(ledger, self.weighting)
        assert training.curve is not None
        self.cuts_ = self._cuts(training.curve)
        exposure = ledger.weights(self.weighting)[seen]
        weights = _tempered(exposure, self.size_power)
        records, calendar = on_calendar(records, design.followed, sample, ledger)
        X = matrix_of(design, "observed", book)
        rows = CoxRows(X, weights, records.scaled(weights / exposure), book.clusters(seen))
        problem = SpanProblem(rows, [*self.cuts_, book.horizon], calendar)
        Z = problem.whole.scaling.standardise(X, problem.whole.kept)[:, 1:]
        penalties = problem.penalties(_unit_penalty(design, sample, Z, weights))
        solution, bread, meat, strengths = maximise_penalised(
            problem.evaluate, problem.sandwich, problem.start, penalties, _strengths(self.penalty, 2)
        )
        self.penalty_ = tuple(strengths.tolist())
        self.means_ = np.append(problem.whole.scaling.mean, calendar.mean if calendar else [])
        self.hazard_ = np.cumsum(np.minimum(problem.baseline(solution.theta, records), MAX_HAZARD))
        self._store_estimates(problem.estimates(solution, bread, meat, list(self._spans(book.horizon))))
        if strengths.any() and len(solution.theta):
            self.notes_.append(of_models.estimates_shrunken(self.penalty_[: len(self.cuts_) + 1]))

    def _cuts(self, curve: Array) -> list[int]:
        """Each span needs a payment. One that has none joins the next, or the one before."""
        automatic = isinstance(self.cuts, str) and self.cuts == "auto"
        if automatic:
            wanted = (np.searchsorted(curve, curve[-1] * np.arange(1, _SPANS) / _SPANS) + 1).tolist()
        elif isinstance(self.cuts, str):
            raise InputError(f"cuts is {self.cuts!r}. Give months, such as [12, 24], or 'auto'.")
        else:
            months = np.ravel(self.cuts).tolist()
            wanted = [check_whole("A month in cuts", month, 1, len(curve) - 1) for month in months]
        cuts: list[int] = []
        for month in sorted(wanted):
            if (curve[cuts[-1] - 1] if cuts else 0) < curve[month - 1] < curve[-1]:
                cuts.append(month)
        if not automatic and (idle := sorted(set(wanted) - set(cuts))):
            self._note_and_warn(of_models.cuts_without_payments(idle))
        return cuts

    def _spans(self, horizon: int) -> dict[str, slice]:
        """The columns of each span's months, by the name of its part."""
        spans = pairwise([0, *self.cuts_, horizon])
        return {f"months {a + 1}-{b}" if self.cuts_ else "main": slice(a, b) for a, b in spans}

    def _offset(self, part: str) -> float:
        """The baseline holds at the training means."""
        slopes = sum(self.estimates_.slopes(each, len(self.means_)) for each in (part, "current"))
        return float(np.dot(slopes, self.means_))

    def _curve(self, sample: Sample) -> Array:
        X = self._matrix(sample)
        index = np.empty((len(X), self.horizon_))
        for part, months in self._spans(self.horizon_).items():
            index[:, months] = (self.estimates_.index(part, X) - self._offset(part))[:, None]
        return self._curve_of(sample, index)

    def _rate(self, sample: Sample) -> Array:
        if self._design.followed:
            return self._curve(sample)[:, -1]
        X = self._matrix(sample)
        hazard = np.zeros(len(X))
        for part, baseline in self._hazard_by_span().items():
            index = self.estimates_.index(part, X) - self._offset(part)
            hazard += baseline * np.exp(np.clip(index, -MAX_INDEX, MAX_INDEX))
        return np.asarray(-np.expm1(-hazard))

    def _hazard_by_span(self) -> dict[str, float]:
        steps = np.diff(self.hazard_, prepend=0)
        return {part: float(steps[months].sum()) for part, months in self._spans(self.horizon_).items()}

    def _rate_sql(self, sql: ModelSql) -> Value:
        hazards = [
            baseline * exp(sql.index(self.estimates_, part) + (self._economy_now() - self._offset(part)))
            for part, baseline in self._hazard_by_span().items()
        ]
        return 1 - exp(-total(hazards))


@has_settings
class RidgeFractional(Regression):
    """The fractional logit with shrunken slopes, on the weights of `FlexibleCox`.

    It maximises the Bernoulli quasi-likelihood less l1 b'b / 2, on standardised covariates:

        E[rate] = 1 / (1 + exp(-(a + x'b)))

    Source: Papke and Wooldridge (1996), with a ridge penalty.

    Args:
        penalty: l1. By default it is chosen on the training accounts.
        size_power: in the slopes, an account weighs its exposure to this power. The constant is by exposure.

    Attributes:
        penalty_: the one that was used.
    """

    penalty: float | Literal["auto"] = "auto"
    size_power: float = 0.5

    name = "ridge-fractional"
    _parameters: ClassVar[saved.Fields] = {**Regression._parameters, "penalty": ("penalty_", saved.NUMBER)}  # noqa: SLF001

    def _fit_regressor(self, data: TrainingBook, cohort: Cohort) -> Any:
        rows = self._rows(data.whole(self.name), cohort)
        estimate = partial(self._estimate, rows, data.sample(cohort))
        return Unchecked(regressors.FractionalRegressor()).fit_by(estimate, rows.blocks(), self._design.names)

    def _estimate(self, rows: Rows, sample: Sample) -> Estimates:
        weights = _tempered(rows.weights, self.size_power)
        problem = IndexProblem(replace(rows, weights=weights).blocks(), {"main": np.arange(rows.X.shape[1])})
        start = problem.start(special.logit(mean_rate(rows.blocks())))
        Z = problem.scaling.standardise(rows.X, problem.kept["main"])[:, 1:]
        penalty = np.pad(_unit_penalty(self._design, sample, Z, weights), (1, 0))  # none on the constant
        likelihood = likelihoods.bernoulli(likelihoods.LINKS["logit"])
        solution, bread, meat, strengths = maximise_penalised(
            partial(problem.evaluate, likelihood),
            partial(problem.sandwich, likelihood),
            start,
            penalty[None],
            _strengths(self.penalty, 1),
        )
        self.penalty_ = float(strengths[0])
        if self.penalty_ and Z.size:
            self.notes_.append(of_models.estimates_shrunken([self.penalty_]))
        # The constant is fitted again by exposure, so that the predictions add up to the money that came.
        y = np.column_stack([rows.y, Z @ solution.theta[1:]])
        level = IndexProblem(Rows(Z[:, :0], y, rows.weights).blocks(), {"main": np.arange(0)})
        constant = level.solve(likelihoods.offset_logit, solution.theta[:1]).theta
        solution = replace(solution, theta=np.append(constant, solution.theta[1:]))
        estimates = Estimates.of(solution, bread, meat, problem.back, problem.labels)
        return estimates.with_dropped(problem.scaling, problem.offered)
