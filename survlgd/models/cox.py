"""The Cox model, and what its variants share. They differ only in the records that they fit."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from types import ModuleType
from typing import ClassVar, Literal, get_args

import numpy as np
import pandas as pd
from scipy import sparse, special

from survlgd.design.sample import Sample
from survlgd.errors import FitError, InputError, check_choice, import_extra
from survlgd.models import saved_format as saved
from survlgd.models.base import ModelWithEstimates
from survlgd.models.sql_arithmetic import Sql, Value, exp
from survlgd.models.sql_scoring import ModelSql
from survlgd.models.training import Training, TrainingBook, matrix_of
from survlgd.numerics.blocks import Array
from survlgd.numerics.likelihoods import Family
from survlgd.numerics.newton import invert
from survlgd.numerics.partial_likelihood import CoxProblem, Ties, survival
from survlgd.numerics.risk_sets import Calendar, CoxRows, Records, one_per_row
from survlgd.options import has_settings, public
from survlgd.parallel import single_blas
from survlgd.portfolio.book import Book
from survlgd.portfolio.ledger import Ledger, Weighting
from survlgd.portfolio.portfolio import Portfolio, sealed
from survlgd.wording import of_models

Engine = Literal["survlgd", "lifelines"]
COX_PARAMETERS: saved.Fields = {
    "estimates": ("estimates_", saved.ESTIMATES),
    "cumulative_hazard": ("hazard_", saved.NUMBERS),
    "centre": ("centre_", saved.NUMBER),
}
MAX_SQL_HAZARD = 1e100  # stands for an infinite one, and can still be multiplied by a hazard ratio
MAX_HAZARD = 1e6  # stands for an infinite one where its monthly steps are needed
MAX_INDEX = 600  # exp() of it is still a double
_SCORE_TOLERANCE = 1e-6  # on the book of the fit, the likelihood's gradient is 0 to within this


def payment_records(ledger: Ledger, weighting: Weighting) -> Records:
    """The observed accounts' money-weighted records, made without copying the payments."""
    assert ledger.paid is not None
    observed = ledger.observed > 0
    # An account that is not observed has no payments, so only its row pointer goes.
    pointers = ledger.paid.indptr[np.append(True, observed)]
    entries = (ledger.weighted_payments(weighting), ledger.paid.indices, pointers)
    events = sparse.csr_array(entries, (len(pointers) - 1, ledger.horizon))
    unpaid = (ledger.weights(weighting) * (1 - ledger.recovery_rate))[observed]
    return Records(events, one_per_row(ledger.observed[observed] - 1, unpaid, ledger.horizon))


def on_calendar(
    records: Records, followed: Sequence[str], sample: Sample, ledger: Ledger
) -> tuple[Records, Calendar | None]:
    """The records by vintage and the economy's paths, where any column is followed."""
    if not followed:
        return records, None
    vintage, calendar = sample.calendar(followed, ledger.observed[ledger.observed > 0], ledger.horizon)
    return records.by_vintage(vintage, len(calendar.month)), calendar


# Refits the same records in lifelines, for a validator who wants another implementation's word.
# It is run to rounding error, so that a difference is not one of stopping rules.

_COX_STOP = {"precision": 1e-15, "r_precision": 1e-20, "max_steps": 100}
_AFT_STOP = {"ftol": 1e-15, "maxiter": 1000}


def _cox_coefficients(rows: CoxRows, problem: CoxProblem) -> Array:
    if problem.ties != "efron":
        raise InputError("lifelines has only Efron's ties. Use ties='efron', or leave the engine out.")
    frame = _frame(problem.scaling.standardise(rows.X, problem.kept)[:, 1:], rows.records)
    with _lifelines() as lifelines:
        fitter = lifelines.CoxPHFitter()
        fit = fitter.fit(frame, "time", "event", weights_col="weight", fit_options=_COX_STOP)
    return np.asarray(fit.params_.to_numpy())


def aft_coefficients(family: Family, Z: Array, records: Records) -> Array:
    """The intercept, the slopes, and the log shape."""
    frame = _frame(Z, records)
    time = frame.pop("time")
    paid = frame.pop("event")
    frame = frame.assign(after=time - paid, by=time.where(paid, np.inf))
    with _lifelines() as lifelines:
        fitter = lifelines.WeibullAFTFitter() if family == "weibull" else lifelines.LogLogisticAFTFitter()
        fit = fitter.fit_interval_censoring(frame, "after", "by", weights_col="weight", fit_options=_AFT_STOP)
    scale, shape = ("lambda_", "rho_") if family == "weibull" else ("alpha_", "beta_")
    names = ["Intercept", *(f"z{column}" for column in range(Z.shape[1]))]
    return np.append(fit.params_[scale][names].to_numpy(), fit.params_[shape]["Intercept"])


def _frame(Z: Array, records: Records) -> pd.DataFrame:
    events = records.events.tocoo()
    censored = records.censored.tocoo()
    weight = np.append(events.data, censored.data)
    frame = pd.DataFrame(Z[np.append(events.row, censored.row)]).add_prefix("z")
    return frame.assign(
        time=np.append(events.col, censored.col) + 1.0,
        event=np.arange(len(frame)) < events.nnz,
        weight=weight / weight.mean(),
    )


@contextmanager
def _lifelines() -> Iterator[ModuleType]:
    lifelines = import_extra("lifelines", "lifelines", "engine='lifelines'")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they concern its standard errors, which are not used
        try:
            yield lifelines
        except lifelines.exceptions.ConvergenceError as error:
            raise FitError(f"lifelines did not converge: {str(error).splitlines()[0]}") from error


@public
class HazardModel(ModelWithEstimates):
    """A baseline hazard, which each account's covariates multiply."""

    hazard_: Array  # cumulative

    def _times(self) -> pd.Index:
        return pd.RangeIndex(1, self.horizon_ + 1, name="month")

    def baseline(self) -> pd.Series:
        """The product-limit baseline, for an account with the training book's mean covariates.

        Returns:
            A Series `survival` by month, or for Zhang and Thomas's models by recovery rate.
        """
        return pd.Series(np.exp(-self._fitted().hazard_), self._times(), name="survival")

    def hazard_ratios(self) -> pd.DataFrame:
        """The factor exp(b) by which one more unit of each term multiplies the hazard.

        Returns:
            A row for each term: term, hazard_ratio, its 95% limits low and high, and p_value. With slopes by
            span of months, the span comes first, as part.
        """
        table = self.coefficients()
        with np.errstate(over="ignore"):
            ratios = np.exp(table[["estimate", "low", "high"]]).rename(columns={"estimate": "hazard_ratio"})
        labels = ["term"] if table["part"].isin(["main", "current"]).all() else ["part", "term"]
        return pd.concat([table[labels], ratios, table["p_value"]], axis=1)

    def _economy_slopes(self) -> tuple[Array, Array]:
        chosen = self.estimates_.parts == "current"
        return self.estimates_.values[chosen], self.estimates_.covariance[np.ix_(chosen, chosen)]

    def _summary_table(self) -> pd.DataFrame:
        table = super()._summary_table()
        table.insert(table.columns.get_loc("se(coef)"), "exp(coef)", self.hazard_ratios()["hazard_ratio"])
        return table

    def _economy_now(self) -> float:
        """What the followed columns add to the index, at their last known values."""
        return float(self._economy_slopes()[0] @ self.training_.last_values(self._design.followed))

    def _curve_of(self, sample: Sample, index: Array) -> Array:
        """From the accounts' own log hazard ratios, which may differ by month."""
        if followed := self._design.followed:
            vintage, values = sample.paths(followed, len(self.hazard_))
            index = index + (values @ self._economy_slopes()[0])[vintage]
        baseline = np.diff(np.minimum(self.hazard_, MAX_HAZARD), prepend=0)
        hazard = baseline * np.exp(np.clip(index, -MAX_INDEX, MAX_INDEX))
        return np.asarray(1 - np.exp(-np.cumsum(hazard, axis=1)))


@has_settings
class CoxFamily(HazardModel):
    """A model fitted by partial likelihood.

    Args:
        ties: "efron" or "breslow".
        engine: "lifelines" takes the coefficients from lifelines' fit to the same records.
    """

    ties: Ties = "efron"
    engine: Engine = "survlgd"

    _parameters: ClassVar[saved.Fields] = COX_PARAMETERS

    def _records(self, ledger: Ledger) -> tuple[Records, Array]:
        """The observed accounts' records, and the time of each of their columns."""
        raise NotImplementedError

    def _check_can_learn_from(self, data: TrainingBook) -> None:
        check_choice("ties", self.ties, get_args(Ties))
        check_choice("engine", self.engine, get_args(Engine))
        if self.engine == "lifelines":
            data.whole("engine='lifelines'")
        super()._check_can_learn_from(data)

    def _rows(self, book: Book, records: Records | None = None) -> CoxRows:
        if records is None:
            records = self._records(book.ledger)[0]
        observed = book.ledger.observed > 0
        weights = book.ledger.weights(self.weighting)[observed]
        return CoxRows(matrix_of(self._design, "observed", book), weights, records, book.clusters(observed))

    def _problem(self, rows: CoxRows, sample: Sample, ledger: Ledger) -> CoxProblem:
        """For a book in memory. `sample` has its observed accounts."""
        records, calendar = on_calendar(rows.records, self._design.followed, sample, ledger)
        return CoxProblem(replace(rows, records=records).blocks(), self.ties, calendar)

    def _solve(self, problem: CoxProblem, data: TrainingBook) -> None:
        solution = problem.solve()
        if self.engine == "lifelines" and len(problem.kept):
            rows = self._rows(data.whole("engine='lifelines'"))
            solution = replace(solution, theta=_cox_coefficients(rows, problem))
        estimates, self.hazard_, self.centre_ = problem.finish(solution)
        self._store_estimates(estimates)

    def _index(self, X: Array) -> Array:
        return np.clip(self.estimates_.index("main", X) - self.centre_, -MAX_INDEX, MAX_INDEX)

    def _chance_by_horizon(self, sample: Sample) -> Array:
        return 1 - survival(self.hazard_[-1:], self._index(self._matrix(sample)))[:, 0]

    def _hazard_ratio_sql(self, sql: ModelSql) -> Sql:
        return sql.keep(
            exp(sql.index(self.estimates_) + (self._economy_now() - self.centre_)), "hazard ratio"
        )

    def _chance_by_horizon_sql(self, sql: ModelSql) -> Sql:
        return 1 - exp(-min(self.hazard_[-1], MAX_SQL_HAZARD) * self._hazard_ratio_sql(sql))

    def proportional_hazards_test(self, book: Portfolio) -> pd.DataFrame:
        """A score test that no term's effect changes linearly with time, clustered by account.

        Args:
            book: the book that the model was fitted on.

        Returns:
            A row for each term, and `all` for them together: term, statistic, df and p_value.
        """
        known = sealed(book, "The test")
        ledger = known.ledger
        self._fitted()
        estimates, terms = self._estimates()
        observed = ledger.observed > 0
        known.payments_for("The test")
        records, times = self._records(ledger)
        with single_blas():
            sample = self._preprocessor.rows_of(known, np.flatnonzero(observed))
            weights = ledger.weights(self.weighting)[observed]
            rows = CoxRows(self._matrix(sample), weights, records, known.clusters(observed))
            problem = self._problem(rows, sample, ledger)
            same = np.array_equal(problem.kept, estimates.columns[estimates.parts == "main"])
            spread = np.append(problem.scaling.spread, problem.calendar.spread if problem.calendar else [])
            beta = estimates.values * spread[estimates.columns]
            if not same or np.abs(problem.evaluate(beta)[1]).max(initial=0) > _SCORE_TOLERANCE:
                raise InputError("The test needs the book that the model was fitted on. Pass that one.")
            if not terms or np.count_nonzero(problem.risk_sets(beta).paid) < 2:
                raise FitError("The test needs a covariate, and events at two or more times.")
            score, variance = problem.proportional_hazards_test(beta, times.astype(float))
        statistic = np.append(score**2 / np.diag(variance), score @ invert(variance) @ score)
        df = np.append(np.ones(len(terms), int), len(terms))
        p_value = special.chdtrc(df, statistic)
        return pd.DataFrame({"term": [*terms, "all"], "statistic": statistic, "df": df, "p_value": p_value})


class Cox(CoxFamily):
    """Proportional hazards on the money-weighted payment records.

    Each unit of money owed at default waits to be paid. Its chance of being paid in month t, if it is still
    unpaid, is the hazard. The model learns one baseline for all accounts, and each account's covariates x
    speed it up or slow it down:

        recovery by month t = 1 - S0(t) ^ exp(x'b)

    A positive coefficient raises recovery. An open workout counts for as long as it has been watched, so the
    model learns from every account. S0 is the product-limit baseline, and without covariates the model is the
    book's recovery curve. `current(x)` in the formula lets a macroeconomic column act on each month of the
    workout.

    Source: Prívara, Kolman and Witzany, Recovery Rates in Consumer Lending.

    Attributes:
        notes_: what the fit imputed, clipped, pooled, dropped or doubts.

    Examples:
        >>> book = survlgd.simulate(1000).portfolio()
        >>> model = survlgd.Cox("log(ead) + utilisation").fit(book)
        >>> model.hazard_ratios()["term"].tolist()
        ['log(ead)', 'utilisation']
        >>> lgd = 1 - model.predict(book)
        >>> model.predict_curve(book).shape
        (1000, 24)
    """

    name = "cox"
    _fits_from_sums = True
    _follows_economy = True

    def _records(self, ledger: Ledger) -> tuple[Records, Array]:
        return payment_records(ledger, self.weighting), np.arange(ledger.horizon)

    def _fit(self, data: TrainingBook, training: Training) -> None:
        if self._learn_design(data, "observed").followed:
            if self.engine != "survlgd":
                raise InputError("current() is fitted only by survlgd's own engine. Leave engine out.")
            book = data.whole("current()")
            problem = self._problem(self._rows(book), data.sample("observed"), book.ledger)
        else:
            problem = CoxProblem(data.blocks("observed", lambda book: self._rows(book).blocks()), self.ties)
        self._solve(problem, data)

    def _rate(self, sample: Sample) -> Array:
        return self._curve(sample)[:, -1] if self._design.followed else self._chance_by_horizon(sample)

    def _rate_sql(self, sql: ModelSql) -> Value:
        return self._chance_by_horizon_sql(sql)

    def _curve(self, sample: Sample) -> Array:
        if not self._design.followed:
            return 1 - survival(self.hazard_, self._index(self._matrix(sample)))
        own = self.estimates_.index("main", self._matrix(sample)) - self.centre_
        return self._curve_of(sample, own[:, None])

    def _remedy_for_bias(self) -> of_models.Remedy:
        return "spans"


def complete_cohort(ledger: Ledger, purpose: str) -> Array:
    if not ledger.complete.any():
        raise FitError(f"No account is complete, and {purpose} come from those. Shorten the horizon.")
    return ledger.complete
