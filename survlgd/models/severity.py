"""The recovery rate given how and when a workout ended, or given that it is still open."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from survlgd.models.saved_values import NUMBER, WHOLE, optional, record
from survlgd.numerics import likelihoods
from survlgd.numerics.blocks import Array
from survlgd.numerics.estimates import Estimates
from survlgd.numerics.likelihoods import LINKS, USUAL_LOG_SPREAD, secured_rate, secured_share
from survlgd.numerics.regression import IndexProblem, Rows, fit_fractional

MONTH_TERMS = ["log(month)", "month"]
HAIRCUT = "log_proceeds_over_value"
SPREAD = "log_haircut_spread"
_FEWEST_SECURED = 20
_ALIKE = 0.005  # rates within this of each other need no model
_SETTLED = 1e-6  # after so short a step, Newton's error is about its square


def with_months(X: Array, month: Array, gap: int) -> Array:
    """The month's terms come after `gap` columns that stand for current()."""
    return np.column_stack([X, np.zeros((len(X), gap)), np.log(month), month])


def affordable(columns: Array, accounts: int) -> Array:
    """No covariates at all where there are under five accounts for each."""
    return columns if accounts >= 5 * (len(columns) + 2) else columns[:0]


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
        if count < 15 or rows.mean(np.abs(rows.y - mean)) < _ALIKE:
            return replace(severity, constant=mean), Estimates.none()
        months = np.arange(rows.X.shape[1])[-2:]
        # The month comes first: without it, early closures would stand for late ones.
        columns = np.append(
            months, affordable(columns, int((np.abs(rows.y - np.median(rows.y)) > _ALIKE).sum()))
        )
        if cover is None or (cover > 0).sum() < _FEWEST_SECURED:
            return severity, fit_fractional(rows.blocks(), columns, LINKS["logit"], part)
        # What comes besides the collateral shows only on accounts that have little or none.
        columns = affordable(columns, int((cover < 0.25).sum()))
        y = np.column_stack([rows.y, np.log(np.maximum(cover, 1e-30))])
        problem = IndexProblem(
            replace(rows, y=y).blocks(), {HAIRCUT: months[:1], SPREAD: months[:0], part: columns}
        )
        start = problem.start(np.log(0.5), USUAL_LOG_SPREAD, -2.0)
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
        spread = np.exp(np.clip(estimates.intercepts(SPREAD).sum(), -5, 2))
        share = secured_share(index(HAIRCUT) + np.log(np.maximum(cover, 1e-30)), spread)[0]
        return np.asarray(share + (1 - share) * rest)


SEVERITY = record(
    Severity,
    {
        "first_month": ("first", WHOLE),
        "last_month": ("last", WHOLE),
        "constant": ("constant", optional(NUMBER)),
    },
)


def fit_open(
    part: str, rows: Rows, columns: Array, running: Array, still_open: Array, age: Array
) -> tuple[Array, Estimates]:
    """The logit of an open workout's rate so far: a level for each month, and slopes that hold at every age.

    The slopes come from the accounts that are open at their last month watched. That month is chosen by the
    calendar and not by how they paid, so they are a fair sample.

    Args:
        running, still_open: accounts x months.
    """
    weights = rows.weights[:, None] * still_open
    mean = (weights * running).sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-300)
    seen = np.maximum.accumulate(np.where(still_open.any(axis=0), np.arange(len(mean)), 0))
    level = special.logit(np.clip(mean[seen], 1e-9, 1 - 1e-9))
    everyone = np.arange(len(age))
    chosen = still_open[everyone, age - 1] & (mean[age - 1] > 0)
    y = np.column_stack([running[everyone, age - 1], level[age - 1]])
    columns = affordable(columns, int((y[chosen, 0] > 0).sum()))
    if not len(columns):
        return level, Estimates.none()
    fitted = IndexProblem(replace(rows, y=y).where(chosen).blocks(), {part: columns}).fit(
        likelihoods.offset_logit, 0.0
    )
    fitted = fitted.where(fitted.columns >= 0)
    index = fitted.index(part, rows.X)[:, None]
    weights /= np.maximum(weights.sum(axis=0), 1e-300)
    level = level - (weights * index).sum(axis=0)
    for _ in range(12):  # Newton, until each month's open accounts have their mean
        rates = special.expit(level + index)
        gap = (weights * rates).sum(axis=0) - np.clip(mean, 1e-9, 1 - 1e-9)
        slope = np.maximum((weights * rates * (1 - rates)).sum(axis=0), 1e-300)
        step = np.clip(gap / slope, -1, 1) * weights.any(axis=0)
        level = level - step
        if np.abs(step).max() < _SETTLED:
            break
    return level[np.maximum.accumulate(np.where(weights.any(axis=0), np.arange(len(mean)), 0))], fitted
