"""The four Cox models. They differ only in the records that they hand to the kernel."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse, special

from survlgd.design.sample import Sample
from survlgd.errors import FitError, InputError, check_between, check_choice
from survlgd.models.base import PortfolioModel, Training
from survlgd.models.survival import second_opinion
from survlgd.numerics.blocks import Array, slices
from survlgd.numerics.cox import TIES, CoxProblem, CoxRows, Records, one_per_row, survival
from survlgd.numerics.estimates import Estimates
from survlgd.numerics.newton import Solution, invert
from survlgd.numerics.threshold import best_of, choose_threshold, r_squared, reaches
from survlgd.parallel import single_blas
from survlgd.portfolio.ledger import TOLERANCE, Ledger
from survlgd.portfolio.portfolio import Portfolio, check_is_book
from survlgd.regressors.tables import distribution_table, solver_notes, term_names


@dataclass(eq=False, repr=False)
class CoxFamily(PortfolioModel):
    """A model fitted by partial likelihood.

    Args:
        ties: "efron" or "breslow".
        engine: "lifelines" takes the coefficients from lifelines' fit to the same records.
    """

    _: KW_ONLY
    ties: str = "efron"
    engine: str = "survlgd"

    def _records(self, ledger: Ledger, weights: Array) -> tuple[Records, Array]:
        """The observed accounts' records, and the time of each of their columns."""
        raise NotImplementedError

    def _problem(self, book: Portfolio, weights: Array, records: Records) -> tuple[CoxRows, CoxProblem]:
        check_choice("ties", self.ties, TIES)
        check_choice("engine", self.engine, second_opinion.ENGINES)
        observed = book._ledger.observed > 0
        rows = CoxRows(self._design_matrix(book, observed), weights[observed], records)
        return rows, CoxProblem(rows.blocks(), self.ties)

    def _finish(self, problem: CoxProblem, solution: Solution, rows: CoxRows | None = None) -> None:
        if self.engine == "lifelines" and rows is not None and len(problem.kept):
            theta = second_opinion.cox_coefficients(rows, problem)
            solution = replace(solution, theta=theta, information=problem.evaluate(theta)[2])
        assert self.design_ is not None
        self.estimates_, self.hazard_, self.centre_ = problem.finish(solution)
        self.notes_ += solver_notes(self.estimates_, self.design_.names)

    def _index(self, X: Array) -> Array:
        return np.clip(self.estimates_.index("main", X) - self.centre_, -600, 600)

    def _estimates(self) -> tuple[Estimates, list[str]]:
        assert self.design_ is not None
        return self.estimates_, term_names(self.estimates_, self.design_.names)

    def _times(self) -> pd.Index:
        return pd.RangeIndex(1, self.horizon_ + 1, name="month")

    def baseline(self) -> pd.Series:
        """The product-limit survival of an account with the training book's mean covariates."""
        return pd.Series(np.exp(-self._fitted().hazard_), self._times(), name="survival")

    def hazard_ratios(self) -> pd.DataFrame:
        """Term, hazard_ratio, its 95% interval, and p_value."""
        table = self.coefficients()
        with np.errstate(over="ignore"):
            ratios = np.exp(table[["estimate", "low", "high"]]).rename(columns={"estimate": "hazard_ratio"})
        return pd.concat([table["term"], ratios, table["p_value"]], axis=1)

    def proportional_hazards_test(self, book: Portfolio) -> pd.DataFrame:
        """A score test that no term's effect changes linearly with time, clustered by account.

        `book` is the one that the model was fitted on. The last row, `all`, tests the terms together.
        """
        ledger = check_is_book(book, "The test")._ledger
        estimates, terms = self._fitted()._estimates()
        weights = ledger.weights(self.weighting)
        observed = ledger.observed > 0
        book._payments_for("The test")
        records, times = self._records(ledger, weights)
        with single_blas():
            X = self._matrix(self._sample(book, rows=np.flatnonzero(observed)))
            problem = CoxProblem(CoxRows(X, weights[observed], records).blocks(), self.ties)
            same = np.array_equal(problem.kept, estimates.columns)
            beta = estimates.values * problem.scaling.spread[estimates.columns]
            if not same or np.abs(problem.evaluate(beta)[1]).max(initial=0) > 1e-6:
                raise InputError("The test needs the book that the model was fitted on. Pass that one.")
            if not terms or np.count_nonzero(problem.counts) < 2:
                raise FitError("The test needs a covariate, and events at two or more times.")
            score, variance = problem.proportional_hazards_test(beta, times.astype(float))
        statistic = np.append(score**2 / np.diag(variance), score @ invert(variance) @ score)
        df = np.append(np.ones(len(terms), int), len(terms))
        return pd.DataFrame(
            {
                "term": [*terms, "all"],
                "statistic": statistic,
                "df": df,
                "p_value": special.chdtrc(df, statistic),
            }
        )


def payment_records(ledger: Ledger, weights: Array) -> Records:
    """Those of the observed accounts, without copying the payments."""
    assert ledger.paid is not None
    paid = ledger.paid
    observed = ledger.observed > 0
    amounts = paid.data if weights is ledger.ead else paid.data / np.repeat(ledger.ead, np.diff(paid.indptr))
    # An account that is not observed has no payments, so only its row pointer goes.
    pointers = paid.indptr[np.append(True, observed)]
    events = sparse.csr_array((amounts, paid.indices, pointers), (len(pointers) - 1, ledger.horizon))
    unpaid = (weights * (1 - ledger.recovery_rate))[observed]
    return Records(events, one_per_row(ledger.observed[observed] - 1, unpaid, ledger.horizon))


class Cox(CoxFamily):
    """Proportional hazards on the money-weighted payment records."""

    name = "cox"

    def _records(self, ledger: Ledger, weights: Array) -> tuple[Records, Array]:
        return payment_records(ledger, weights), np.arange(ledger.horizon)

    def _fit(self, book: Portfolio, weights: Array, training: Training) -> None:
        rows, problem = self._problem(book, weights, self._records(book._ledger, weights)[0])
        self._finish(problem, problem.solve(), rows)

    def _rate(self, sample: Sample) -> Array:
        return 1 - survival(self.hazard_[-1:], self._index(self._matrix(sample)))[:, 0]

    def _curve(self, sample: Sample) -> Array:
        return 1 - survival(self.hazard_, self._index(self._matrix(sample)))


@dataclass(eq=False, repr=False, kw_only=True)
class HighLowCox(CoxFamily):
    """Cox on the month in which an account's rate reaches a threshold, by default the best by R²."""

    threshold: float | None = None
    name = "high-low-cox"

    @property
    def threshold_(self) -> float:
        return self.split_.threshold

    def search(self) -> pd.DataFrame:
        """R² on the complete training accounts at each threshold tried."""
        return pd.DataFrame(self._fitted().search_, columns=["threshold", "r2"])

    def _records(self, ledger: Ledger, weights: Array) -> tuple[Records, Array]:
        return _Crossings(ledger, weights).at(self.threshold_), np.arange(ledger.horizon)

    def _fit(self, book: Portfolio, weights: Array, training: Training) -> None:
        ledger = book._ledger
        complete = _complete_cohort(ledger, "the means above and below the threshold")
        crossings = _Crossings(ledger, weights)
        rows, problem = self._problem(book, weights, crossings.at(TOLERANCE * 2))
        Z = problem.scaling.standardise(rows.X[complete[ledger.observed > 0]], problem.kept)[:, 1:]
        start = None

        def chance_of_high(threshold: float) -> Array:
            nonlocal start
            problem.use_records(crossings.at(threshold))
            solution = problem.solve(start)
            start = None if solution.drift.any() else solution.theta
            return 1 - survival(problem.baseline(solution.theta)[-1:], Z @ solution.theta)[:, 0]

        rates = ledger.recovery_rate[complete]
        self.split_, self.search_ = choose_threshold(self.threshold, rates, weights[complete], chance_of_high)
        rows = replace(rows, records=crossings.at(self.threshold_))
        problem.use_records(rows.records)
        self._finish(problem, problem.solve(), rows)

    def _rate(self, sample: Sample) -> Array:
        return self.split_.rate(1 - survival(self.hazard_[-1:], self._index(self._matrix(sample)))[:, 0])


class _Crossings:
    def __init__(self, ledger: Ledger, weights: Array) -> None:
        seen = np.flatnonzero(ledger.observed > 0)
        self.running = np.cumsum(ledger.monthly_rates(seen), axis=1)
        self.months = ledger.horizon
        self.last = ledger.observed[seen] - 1
        self.weights = weights[seen]

    def at(self, threshold: float) -> Records:
        before = self.months - np.count_nonzero(reaches(self.running, threshold), axis=1)
        return Records.single(np.minimum(before, self.last), before < self.months, self.weights, self.months)


def _complete_cohort(ledger: Ledger, purpose: str) -> Array:
    if not ledger.complete.any():
        raise FitError(f"No account is complete, and {purpose} come from those. Shorten the horizon.")
    return ledger.complete


@dataclass(eq=False, repr=False, kw_only=True)
class ZhangThomas(CoxFamily):
    """Cox with the recovery rate as its time. It predicts a quantile, by default the best by R², or the mean.

    Args:
        quantile: a level between 0 and 1, or "mean".
        finished: which workouts have ended: "closed_or_complete", or "closed" as the paper words it.
    """

    quantile: float | str | None = None
    finished: str = "closed_or_complete"
    name = "zhang-thomas"
    _needs_payments: ClassVar[bool] = False
    _grouped: ClassVar[bool] = False
    # The baseline is kept on this many equal steps, so that a saved model does not list the accounts' rates.
    _steps: ClassVar[int] = 1000

    def _records(self, ledger: Ledger, weights: Array) -> tuple[Records, Array]:
        check_choice("finished", self.finished, ("closed_or_complete", "closed"))
        seen = ledger.observed > 0
        ended = (ledger.close_month <= ledger.observed) | (ledger.complete & (self.finished != "closed"))
        rates = ledger.recovery_rate[seen]
        values, codes = np.unique(
            _to_step(rates, self._steps) / self._steps if self._grouped else rates, return_inverse=True
        )
        new = np.diff(values, prepend=-1) > TOLERANCE  # rates that differ only by rounding are ties
        time = (np.cumsum(new) - 1)[codes]
        return Records.single(time, ended[seen] & (rates < 1), weights[seen], int(new.sum())), values[new]

    def _fit(self, book: Portfolio, weights: Array, training: Training) -> None:
        ledger = book._ledger
        records, times = self._records(ledger, weights)
        rows, problem = self._problem(book, weights, records)
        self._finish(problem, problem.solve(), rows)
        last = np.searchsorted(_to_step(times, self._steps), np.arange(self._steps + 1), "right")
        self.hazard_ = np.append(0, self.hazard_)[last]
        self.search_ = np.zeros((0, 2))
        self.quantile_ = self.quantile
        if self.quantile is None:
            complete = _complete_cohort(ledger, "the scores that choose the quantile")
            levels = np.arange(1, 100) / 100
            index = self._index(rows.X[complete[ledger.observed > 0]])
            order = np.argsort(-index)  # in order, each search is quick
            rates = ledger.recovery_rate[complete][order]
            weights = weights[complete][order]
            scores = np.array(
                [r_squared(rates, self._quantile(index[order], level), weights) for level in levels]
            )
            self.quantile_ = float(levels[best_of(scores)])
            self.search_ = np.column_stack([levels, scores])
        elif self.quantile != "mean":
            check_between("quantile (or 'mean')", self.quantile, 1e-6, 1 - 1e-6)

    def search(self) -> pd.DataFrame:
        """R² on the complete training accounts at each quantile tried."""
        return pd.DataFrame(self._fitted().search_, columns=["quantile", "r2"])

    def _times(self) -> pd.Index:
        return pd.Index(np.arange(self._steps + 1) / self._steps, name="recovery_rate")

    def _quantile(self, index: Array, level: float) -> Array:
        """What the events leave unaccounted for lies at 1."""
        needed = -np.log1p(-level) * np.exp(-index) * (1 - TOLERANCE)
        return np.asarray(np.minimum(np.searchsorted(self.hazard_, needed), self._steps) / self._steps)

    def _moments(self, index: Array) -> Array:
        """The mean and the mean square, as areas under the survival function."""
        grid = self._times().to_numpy()
        areas = np.column_stack([np.diff(grid), np.diff(grid**2)])
        return np.vstack(
            [survival(self.hazard_[:-1], index[rows]) @ areas for rows in slices(len(index), self._steps)]
        )

    def _rate(self, sample: Sample) -> Array:
        index = self._index(self._matrix(sample))
        if isinstance(self.quantile_, str) or self.quantile_ is None:
            return np.clip(self._moments(index)[:, 0], 0, 1)
        return self._quantile(index, self.quantile_)

    def predict_distribution(
        self,
        data: Any,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        scenario: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """By account: mean, variance, p_zero, p_one, and a column such as q0.05 for each quantile."""
        sample = self._sample(data, scenario)
        index = self._index(self._matrix(sample))
        mean, square = self._moments(index).T
        above = survival(self.hazard_[[0, -2]], index)
        moments = mean, np.maximum(square - mean**2, 0), 1 - above[:, 0], above[:, 1]
        table = distribution_table(*moments, partial(self._quantile, index), quantiles)
        return table.set_axis(sample.frame.index)


class ZhangThomasGrouped(ZhangThomas):
    """Zhang and Thomas's model with rates rounded to steps of 0.05."""

    name = "zhang-thomas-grouped"
    _grouped = True
    _steps = 20


def _to_step(rates: Array, steps: int) -> Array:
    """The nearest step. A half goes up, whatever rounding has done to it."""
    return np.asarray(np.floor((rates + TOLERANCE) * steps + 0.5))
