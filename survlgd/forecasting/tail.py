"""The run-off of open balances past the model's last month: as it was seen, and then extrapolated."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from survlgd.forecasting.drift import DRAWS
from survlgd.numerics.blocks import Array
from survlgd.numerics.newton import Evaluation, invert, maximise
from survlgd.portfolio.runoff import Runoff

_FEWEST_MONTHS = 3  # to see a slope
_LEAST_ERROR = 0.2  # of the log rate, a quarter of the seen months past their end
_UNTESTED_ERROR = 0.5


@dataclass(frozen=True)
class Tail:
    """By month: the share of an open balance that is paid, and the share that closes unpaid."""

    paying: Array
    closing: Array
    seen: int  # later months are extrapolated
    errors: Array  # draws x months: the relative error of the cash
    test_ratio: (
        float  # extrapolated over actual, with the last third of the seen months hidden; NaN if too few
    )
    decays: bool

    @classmethod
    def of(cls, paid: Array, lost: Array, owed: Array, until: int, decay: float | None, seed: int) -> "Tail":
        """From each seen month's sums over the open accounts."""
        seen = len(paid)
        later = slice(seen // 2, None)
        months = np.arange(1, max(until, seen) + 1)
        rates = [np.divide(values, owed, out=np.zeros(seen), where=owed > 0) for values in (paid, lost)]
        closing = np.append(
            rates[1], np.full(len(months) - seen, lost[later].sum() / max(owed[later].sum(), 1e-300))
        )
        families = [_Family.of(paid, owed, scale) for scale in (np.asarray, np.log)]
        logs = np.mean([family.logs(months) for family in families], axis=0)
        if decay is not None:
            logs = logs[seen - 1] + (months - seen) / 12 * np.log1p(-decay)
        paying = np.append(rates[0], np.exp(logs[seen:]))

        random = np.random.default_rng([seed, 2])
        shocks = random.normal(size=(DRAWS, 2))
        mix = random.uniform(-0.25, 1.25, (DRAWS, 1))
        drawn = mix * families[0].logs(months, shocks) + (1 - mix) * families[1].logs(months, shocks)
        if decay is not None:  # the slope is the user's, and only the level is in doubt
            drawn = logs + (drawn[:, seen - 1] - logs[seen - 1])[:, None]
        test_ratio = _test_ratio(paid, owed)
        error = np.hypot(np.log(test_ratio), _LEAST_ERROR) if test_ratio > 0 else _UNTESTED_ERROR
        distance = np.sqrt(np.log(months[seen:] / seen) / np.log(1.25))
        drawn = np.exp(drawn[:, seen:] + min(error, 1.0) * random.normal(size=(DRAWS, 1)) * distance)
        cash = _cash(np.vstack([paying[seen:], drawn]), closing[seen:])
        errors = np.zeros((DRAWS, len(months)))
        errors[:, seen:] = (
            np.divide(cash[1:], cash[0], out=np.ones(cash[1:].shape), where=cash[0] > 1e-15) - 1
        )
        return cls(paying, closing, seen, errors, test_ratio, decay is not None or families[0].slope < 0)

    def hazards(self, first: int) -> Array:
        """Ages x months from `first`: an open account's log rate of payment, on all that it has not paid."""
        months = len(self.paying)
        ahead = np.arange(months) >= np.arange(months)[:, None]
        left = np.maximum(1 - np.cumsum(_cash(self.paying * ahead, self.closing * ahead), axis=1), 1e-12)
        return np.asarray(-np.diff(np.log(left), axis=1, prepend=0)[:, first:])


def open_sums(runoff: Runoff) -> tuple[Array, Array, Array]:
    """By month, over the accounts open at its start: what they paid, closed unpaid, and owed."""
    owed = np.cumsum((runoff.paid + runoff.censored)[:, ::-1], axis=1)[:, ::-1]
    lost = np.diag(owed - runoff.paid).copy()
    lost[-1] = 0  # the last closing month holds the open accounts too
    return np.tril(runoff.paid).sum(axis=0), lost, np.tril(owed).sum(axis=0)


def _cash(paying: Array, closing: Array) -> Array:
    """Of one unit of open balance, along the last axis."""
    paying = np.minimum(paying, 1)
    staying = np.cumprod(np.maximum(1 - paying - closing, 0), axis=-1)
    return np.asarray(paying * np.concatenate([np.ones_like(staying[..., :1]), staying[..., :-1]], axis=-1))


@dataclass(frozen=True)
class _Family:
    """A log rate that is linear in the month, or in its log, fitted on the later half of what was seen."""

    scale: Callable[[Array], Array]
    centre: float
    level: float
    slope: float
    errors: tuple[float, float]

    @classmethod
    def of(cls, paid: Array, owed: Array, scale: Callable[[Array], Array]) -> "_Family":
        rows = np.flatnonzero((np.arange(len(paid)) >= len(paid) // 2) & (owed > 0))
        cash = paid[rows]
        if not cash.sum() > 0:
            return cls(scale, 0.0, -np.inf, 0.0, (0.0, 0.0))
        x = scale(rows + 1.0)
        centre = float(np.average(x, weights=cash))
        level = float(np.log(cash.sum() / owed[rows].sum()))
        if np.count_nonzero(cash) < _FEWEST_MONTHS:
            return cls(scale, centre, level, 0.0, (_UNTESTED_ERROR, 0.0))
        X = np.column_stack([np.ones(len(rows)), (x - centre) / np.ptp(x)])

        def evaluate(theta: Array) -> Evaluation:
            mean = owed[rows] * np.exp(X @ theta)
            return (
                (cash @ (X @ theta) - mean.sum()) / cash.sum(),
                (cash - mean) @ X / cash.sum(),
                (X.T * mean) @ X / cash.sum(),
            )

        solution = maximise(evaluate, np.array([level, 0.0]))
        mean = owed[rows] * np.exp(X @ solution.theta)
        dispersion = ((cash - mean) ** 2 / mean).sum() / (len(rows) - 2)
        errors = np.sqrt(np.diag(invert(solution.information)) * dispersion / cash.sum())
        slope = solution.theta[1] / np.ptp(x)
        return cls(
            scale,
            centre,
            level if slope > 0 else solution.theta[0],
            slope,
            (errors[0], errors[1] / np.ptp(x)),
        )

    def logs(self, months: Array, shocks: Array | None = None) -> Array:
        """A rate that rises is held level."""
        level, slope = (0.0, 0.0) if shocks is None else (shocks * self.errors).T[..., None]
        rising = np.minimum(min(self.slope, 0) + slope, 0)
        return np.asarray(np.maximum(self.level, -700) + level + rising * (self.scale(months) - self.centre))


def _test_ratio(paid: Array, owed: Array) -> float:
    shown = len(paid) * 2 // 3
    if shown < 2 * _FEWEST_MONTHS or not paid[shown:].sum() > 0:
        return np.nan
    months = np.arange(shown, len(paid)) + 1
    logs = [_Family.of(paid[:shown], owed[:shown], scale).logs(months) for scale in (np.asarray, np.log)]
    return float(np.exp(np.mean(logs, axis=0)) @ owed[shown:] / paid[shown:].sum())
