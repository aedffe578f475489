"""The recovery rate given how and when a workout ended, or given that it is still open."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from survlgd.models import saved_format as saved
from survlgd.models.sql_arithmetic import Sql, Value, clip, exp, expit, fill, ln
from survlgd.models.sql_scoring import ModelSql
from survlgd.numerics import likelihoods
from survlgd.numerics.blocks import Array, ratio
from survlgd.numerics.estimates import Estimates
from survlgd.numerics.likelihoods import LINKS, PRIOR_LOG_SPREAD, secured_rate, secured_share
from survlgd.numerics.regression import IndexProblem, Rows, fit_fractional
from survlgd.portfolio.collateral import VALUE

MONTH_TERMS = ["log(month)", "month"]
HAIRCUT = "log_proceeds_over_value"
SPREAD = "log_haircut_spread"

_MIN_EVENTS_PER_VARIABLE = 5  # the lenient end of the usual rule of thumb
# Judgements of when there is enough to model.
_MIN_ACCOUNTS = 15
_MIN_SECURED = 20
_MIN_VARIATION = 0.005  # rates within this of each other need no model
_LOW_COVER = 0.25  # below this, an account shows what comes besides the collateral
# The solver starts from a sale at half the value, and little besides.
_START_LOG_PROCEEDS = np.log(0.5)
_START_LOGIT_REST = -2.0
_MAX_NEWTON_STEPS = 12
_STEP_TOLERANCE = 1e-6  # after so short a step, Newton's error is about its square
# These only keep logarithms, exponentials and quotients finite.
_MIN_COVER = 1e-30
_MIN_RATE = 1e-9
_MIN_SLOPE = 1e-300
_LOG_SPREAD_RANGE = (-5, 2)
_MAX_LOG_PROCEEDS = 50.0


def with_months(X: Array, month: Array, gap: int) -> Array:
    """The month's terms come after `gap` columns that stand for current()."""
    return np.column_stack([X, np.zeros((len(X), gap)), np.log(month), month])


def with_min_events_per_variable(columns: Array, events: int) -> Array:
    """These columns, or none where the events are too few for them and two parameters more."""
    return columns if events >= _MIN_EVENTS_PER_VARIABLE * (len(columns) + 2) else columns[:0]


@dataclass(frozen=True)
class Severity:
    """Of one exit. Months outside those in which it was seen count as the nearest."""

    first: int
    last: int
    constant: float | None  # where there is nothing to model

    @classmethod
    def fit(cls, part: str, rows: Rows, columns: Array, cover: Array | None) -> tuple["Severity", Estimates]:
        """`rows.X` ends in the month's terms. `cover` is the indexed value at the exit over EAD."""
        month = rows.X[:, -1].astype(int)
        severity = cls(int(month.min()), int(month.max()), None)
        count = len(month)
        mean = rows.mean(rows.y)
        if count < _MIN_ACCOUNTS or rows.mean(np.abs(rows.y - mean)) < _MIN_VARIATION:
            return replace(severity, constant=mean), Estimates.none()
        months = np.arange(rows.X.shape[1])[-2:]
        events = int((np.abs(rows.y - np.median(rows.y)) > _MIN_VARIATION).sum())
        # The month comes first: without it, early closures would stand for late ones.
        columns = np.append(months, with_min_events_per_variable(columns, events))
        if cover is None or (cover > 0).sum() < _MIN_SECURED:
            return severity, fit_fractional(rows.blocks(), columns, LINKS["logit"], part)
        columns = with_min_events_per_variable(columns, int((cover < _LOW_COVER).sum()))
        y = np.column_stack([rows.y, np.log(np.maximum(cover, _MIN_COVER))])
        parts = {HAIRCUT: months[:1], SPREAD: months[:0], part: columns}
        problem = IndexProblem(replace(rows, y=y).blocks(), parts)
        start = problem.start(_START_LOG_PROCEEDS, PRIOR_LOG_SPREAD, _START_LOGIT_REST)
        likelihood = secured_rate(count)
        return severity, problem.estimates(likelihood, problem.solve(likelihood, start))

    def rates(
        self, part: str, estimates: Estimates, X: Array, width: int, months: int, cover: Array | None
    ) -> Array:
        """Accounts x months of the exit. `width` counts the columns with current() and the month's terms."""
        if self.constant is not None:
            return np.full((1, months), self.constant)
        month = np.clip(np.arange(1, months + 1), self.first, self.last)

        def index(name: str) -> Array:
            slopes = estimates.slopes(name, width)
            by_month = estimates.intercepts(name).sum() + slopes[-2] * np.log(month) + slopes[-1] * month
            return np.asarray((X @ slopes[: X.shape[1]])[:, None] + by_month)

        rest = special.expit(index(part))
        if cover is None or not estimates.has(HAIRCUT):
            return np.asarray(rest)
        log_proceeds = index(HAIRCUT) + np.log(np.maximum(cover, _MIN_COVER))
        share = secured_share(log_proceeds, _haircut_spread(estimates))[0]
        return np.asarray(share + (1 - share) * rest)

    def rate_sql(
        self, part: str, estimates: Estimates, sql: ModelSql, width: int, month: int, secured: bool
    ) -> Value:
        """One month of `rates`, with prices as they are at default."""
        if self.constant is not None:
            return float(self.constant)
        month = int(np.clip(month, self.first, self.last))

        def index(name: str) -> Sql:
            by_month = estimates.slopes(name, width)[-2:] @ [np.log(month), month]
            return sql.index(estimates, name) + float(by_month)

        rest = sql.keep(expit(index(part)), f"{part} in month {month}")
        if not secured or not estimates.has(HAIRCUT):
            return rest
        cover = fill(
            "COALESCE({}, 0e0)", sql.table.number(VALUE) / fill("NULLIF({}, 0)", sql.table.number("ead"))
        )
        log_proceeds = index(HAIRCUT) + ln(clip(cover, _MIN_COVER))
        # E[min(1, proceeds)] for lognormal proceeds.
        mu = sql.keep(clip(log_proceeds, -_MAX_LOG_PROCEEDS, _MAX_LOG_PROCEEDS))
        sigma = _haircut_spread(estimates)
        share = sql.normal_cdf(mu / sigma) + exp(mu + sigma**2 / 2) * sql.normal_cdf(-mu / sigma - sigma)
        return rest + (1 - rest) * share


def _haircut_spread(estimates: Estimates) -> float:
    return float(np.exp(np.clip(estimates.intercepts(SPREAD).sum(), *_LOG_SPREAD_RANGE)))


SEVERITY = saved.record(
    Severity,
    {
        "first_month": ("first", saved.WHOLE),
        "last_month": ("last", saved.WHOLE),
        "constant": ("constant", saved.optional(saved.NUMBER)),
    },
)


def fit_open(
    part: str, rows: Rows, columns: Array, cumulative: Array, still_open: Array, age: Array
) -> tuple[Array, Estimates]:
    """The logit of an open workout's rate so far: a level for each month, and slopes that hold at every age.

    The slopes come from the accounts that are open at their last month watched. That month is chosen by the
    calendar and not by how they paid, so they are a fair sample.

    Args:
        cumulative, still_open: accounts x months.
    """
    weights = rows.weights[:, None] * still_open
    mean = ratio((weights * cumulative).sum(axis=0), weights.sum(axis=0))
    level = special.logit(np.clip(_carried_forward(mean, still_open.any(axis=0)), _MIN_RATE, 1 - _MIN_RATE))
    everyone = np.arange(len(age))
    chosen = still_open[everyone, age - 1] & (mean[age - 1] > 0)
    y = np.column_stack([cumulative[everyone, age - 1], level[age - 1]])
    columns = with_min_events_per_variable(columns, int((y[chosen, 0] > 0).sum()))
    if not len(columns):
        return level, Estimates.none()
    problem = IndexProblem(replace(rows, y=y).where(chosen).blocks(), {part: columns})
    fitted = problem.fit(likelihoods.offset_logit, 0.0)
    fitted = fitted.where(fitted.columns >= 0)
    index = fitted.index(part, rows.X)[:, None]
    weights = ratio(weights, weights.sum(axis=0))
    level = level - (weights * index).sum(axis=0)
    for _ in range(_MAX_NEWTON_STEPS):  # Newton, until each month's open accounts have their mean
        rates = special.expit(level + index)
        gap = (weights * rates).sum(axis=0) - np.clip(mean, _MIN_RATE, 1 - _MIN_RATE)
        slope = np.maximum((weights * rates * (1 - rates)).sum(axis=0), _MIN_SLOPE)
        step = np.clip(gap / slope, -1, 1) * weights.any(axis=0)
        level = level - step
        if np.abs(step).max() < _STEP_TOLERANCE:
            break
    return _carried_forward(level, weights.any(axis=0)), fitted


def _carried_forward(values: Array, known: Array | np.bool_) -> Array:
    return np.asarray(values[np.maximum.accumulate(np.where(known, np.arange(len(values)), 0))])
