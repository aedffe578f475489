"""The run-off of open balances past the model's last month: as it was seen, and then extrapolated."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import interpolate

from survlgd.forecasting.drift import DRAWS
from survlgd.numerics.blocks import Array, ratio, tail_sums
from survlgd.numerics.newton import Evaluation, invert, maximise
from survlgd.portfolio.runoff import Runoff

NEGLIGIBLE = 1e-12  # a share of a balance that is only rounding
_NO_CASH = 1e-15  # a month's share of the balance that is too small to have a relative error
_MIN_LOG_RATE = -700  # stands for the log of 0, and stays finite in a mixture
_MIN_MONTHS = 3  # to see a slope
# The error of the extrapolation rule itself, in the log rate. All of these are judgements.
_MIN_ERROR = 0.2
_MAX_ERROR = 1.0
_UNTESTED_ERROR = 0.5
_ERROR_DISTANCE = 1.25  # the month at which those hold, over the last one seen
_MIX_OVERSHOOT = 0.25  # how far outside the two decay curves a draw may lie, as a share of their gap


@dataclass(frozen=True)
class Tail:
    """By month: the share of an open balance that is paid, and the share that closes unpaid.

    Past the months seen, the payment rate is the geometric mean of an exponential and an inverse-power decay.
    """

    payment_rate: Array
    closure_rate: Array
    seen: int  # later months are extrapolated
    errors: Array  # draws x months: the relative error of the cash
    holdout_ratio: float  # extrapolated over actual in the last third of the seen months; NaN if too few
    decays: bool

    @classmethod
    def of(cls, paid: Array, lost: Array, owed: Array, until: int, decay: float | None, seed: int) -> "Tail":
        """From each seen month's sums over the open accounts."""
        seen = len(paid)
        later = slice(seen // 2, None)
        months = np.arange(1, max(until, seen) + 1)
        later_closures = np.full(len(months) - seen, ratio(lost[later].sum(), owed[later].sum()))
        even = _evenly_by_month(paid, owed)
        exponential, power = _decay_curves(*even)
        logs = (exponential.logs(months) + power.logs(months)) / 2
        if decay is not None:
            logs = logs[seen - 1] + (months - seen) / 12 * np.log1p(-decay)
        later_payments = np.exp(logs[seen:])

        random = np.random.default_rng([seed, 2])
        shocks = random.normal(size=(DRAWS, 2))
        mix = random.uniform(-_MIX_OVERSHOOT, 1 + _MIX_OVERSHOOT, (DRAWS, 1))
        drawn = mix * exponential.logs(months, shocks) + (1 - mix) * power.logs(months, shocks)
        if decay is not None:  # the slope is the user's, and only the level is in doubt
            drawn = logs + (drawn[:, seen - 1] - logs[seen - 1])[:, None]
        holdout_ratio = _holdout_ratio(*even)
        error = np.hypot(np.log(holdout_ratio), _MIN_ERROR) if holdout_ratio > 0 else _UNTESTED_ERROR
        distance = np.sqrt(np.log(months[seen:] / seen) / np.log(_ERROR_DISTANCE))
        drawn = np.exp(drawn[:, seen:] + min(error, _MAX_ERROR) * random.normal(size=(DRAWS, 1)) * distance)
        errors = relative_errors(_cash(np.vstack([later_payments, drawn]), later_closures), _NO_CASH)
        return cls(
            payment_rate=np.append(ratio(paid, owed), later_payments),
            closure_rate=np.append(ratio(lost, owed), later_closures),
            seen=seen,
            errors=np.hstack([np.zeros((DRAWS, seen)), errors]),
            holdout_ratio=holdout_ratio,
            decays=decay is not None or exponential.slope < 0,
        )

    def hazards(self, first: int) -> Array:
        """Ages x months from `first`: an open account's hazard of payment, on all that it has not paid."""
        months = np.arange(len(self.payment_rate))
        ahead = months >= months[:, None]
        return hazards_of(_cash(self.payment_rate * ahead, self.closure_rate * ahead))[:, first:]


def hazards_of(shares: Array) -> Array:
    """The monthly hazards, -diff(log S), at which these shares of a balance are paid."""
    survival = np.maximum(1 - np.cumsum(shares, axis=1), NEGLIGIBLE)
    return np.asarray(-np.diff(np.log(survival), axis=1, prepend=0))


def relative_errors(rows: Array, negligible: float) -> Array:
    """Each later row over the first, less 1. It is 0 where the first is negligible."""
    estimate, draws = rows[0], rows[1:]
    return np.asarray(np.divide(draws, estimate, out=np.ones(draws.shape), where=estimate > negligible) - 1)


def open_sums(runoff: Runoff) -> tuple[Array, Array, Array]:
    """By month, over the accounts open at its start: what they paid, closed unpaid, and owed."""
    owed = tail_sums(runoff.paid + runoff.censored)
    lost = np.diag(owed - runoff.paid).copy()
    lost[-1] = 0  # the last closing month holds the open accounts too
    return np.tril(runoff.paid).sum(axis=0), lost, np.tril(owed).sum(axis=0)


def _cash(paying: Array, closing: Array) -> Array:
    """Of one unit of open balance, along the last axis."""
    paying = np.minimum(paying, 1)
    staying = np.cumprod(np.maximum(1 - paying - closing, 0), axis=-1)
    return np.asarray(paying * np.concatenate([np.ones_like(staying[..., :1]), staying[..., :-1]], axis=-1))


@dataclass(frozen=True)
class _DecayCurve:
    """log rate = level + slope (scale(month) - centre): a quasi-Poisson fit to the later half seen."""

    scale: Callable[[Array], Array]
    centre: float
    level: float
    slope: float
    errors: tuple[float, float]

    @classmethod
    def of(cls, paid: Array, owed: Array, scale: Callable[[Array], Array]) -> "_DecayCurve":
        rows = np.flatnonzero((np.arange(len(paid)) >= len(paid) // 2) & (owed > 0))
        cash = paid[rows]
        total = cash.sum()
        if not total > 0:
            return cls(scale, 0.0, -np.inf, 0.0, (0.0, 0.0))
        x = scale(rows + 1.0)
        centre = float(np.average(x, weights=cash))
        level = float(np.log(total / owed[rows].sum()))
        if np.count_nonzero(cash) < _MIN_MONTHS:
            return cls(scale, centre, level, 0.0, (_UNTESTED_ERROR, 0.0))
        X = np.column_stack([np.ones(len(rows)), (x - centre) / np.ptp(x)])

        def evaluate(theta: Array) -> Evaluation:
            mean = owed[rows] * np.exp(X @ theta)
            likelihood = cash @ (X @ theta) - mean.sum()
            return likelihood / total, (cash - mean) @ X / total, (X.T * mean) @ X / total

        solution = maximise(evaluate, np.array([level, 0.0]))
        mean = owed[rows] * np.exp(X @ solution.theta)
        dispersion = ((cash - mean) ** 2 / mean).sum() / (len(rows) - 2)
        errors = np.sqrt(np.diag(invert(solution.information)) * dispersion / total)
        slope = solution.theta[1] / np.ptp(x)
        if slope <= 0:
            level = solution.theta[0]
        return cls(scale, centre, level, slope, (errors[0], errors[1] / np.ptp(x)))

    def logs(self, months: Array, shocks: Array | None = None) -> Array:
        """A rate that rises is held level."""
        level_error, slope_error = (0.0, 0.0) if shocks is None else (shocks * self.errors).T[..., None]
        level = max(self.level, _MIN_LOG_RATE) + level_error
        slope = np.minimum(min(self.slope, 0) + slope_error, 0)
        return np.asarray(level + slope * (self.scale(months) - self.centre))


def _evenly_by_month(paid: Array, owed: Array) -> tuple[Array, Array]:
    """A book by quarter or year has its cash in each period's last month, which would look like a rise."""
    months = np.flatnonzero(paid) + 1
    period = int(np.gcd.reduce(months)) if len(months) >= _MIN_MONTHS else 1
    if period == 1:
        return paid, owed
    ends = np.arange(0, len(paid) + 1, period)
    hazard = np.append(0, np.cumsum(-np.log1p(-np.minimum(ratio(paid, owed), 1 - NEGLIGIBLE))))
    smooth = np.diff(interpolate.PchipInterpolator(ends, hazard[ends])(np.arange(ends[-1] + 1)))
    return smooth * owed[: ends[-1]], owed[: ends[-1]]


def _decay_curves(paid: Array, owed: Array) -> tuple[_DecayCurve, _DecayCurve]:
    """The exponential and the inverse power."""
    return _DecayCurve.of(paid, owed, np.asarray), _DecayCurve.of(paid, owed, np.log)


def _holdout_ratio(paid: Array, owed: Array) -> float:
    shown = len(paid) * 2 // 3
    if shown < 2 * _MIN_MONTHS or not paid[shown:].sum() > 0:
        return np.nan
    months = np.arange(shown, len(paid)) + 1
    logs = [curve.logs(months) for curve in _decay_curves(paid[:shown], owed[:shown])]
    return float(np.exp(np.mean(logs, axis=0)) @ owed[shown:] / paid[shown:].sum())
