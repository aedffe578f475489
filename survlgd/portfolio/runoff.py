"""Kaplan-Meier on money: the recovery curve of a book, and of the accounts still open at each age."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from survlgd.errors import InputError, check_whole
from survlgd.io.raw import Array
from survlgd.limits import MAX_HORIZON
from survlgd.numerics.blocks import ratio, tail_sums
from survlgd.numerics.resampling import bootstrap_size, draw_counts, random_groups
from survlgd.options import Horizon
from survlgd.portfolio.ledger import Ledger, Weighting

DEFAULT_HORIZON = 24
LATE_SHARE = 0.05  # of the recovery: by our judgement, so much of it past the horizon is material
_MIN_ACCOUNTS = 30  # behind each month of a curve, by the usual rule of thumb; or half of a smaller book
_LATE_LOSS_SHARE = 0.01  # of the curve's last level: the same 1% that its month_99 leaves out
_MIN_LATE_LOSS = 0.001  # of EAD, for a curve near 0
_LEVEL_MONTHS = 3  # a curve must stay near its last level for so long, to be called level
_MIN_VARIANCE = 1e-15  # what rounding leaves of a difference of mean squares
_MIN_SURVIVAL = 1e-12  # keeps a cumulative hazard finite


@dataclass(frozen=True)
class Runoff:
    """Weight paid and weight censored, as [..., closing month, month]. It adds up over accounts.

    Position k on the closing axis holds the accounts that closed in month k + 1; the last also the open.
    """

    paid: Array
    censored: Array

    @classmethod
    def of(
        cls, ledger: Ledger, weighting: Weighting, groups: Array | None = None, count: int = 1
    ) -> "Runoff":
        """With `groups`, a first axis of `count` keeps them apart."""
        assert ledger.paid is not None
        months = ledger.horizon
        line = (np.minimum(ledger.close_month, months) - 1).astype(np.intp) * months
        if groups is not None:
            line += groups * months**2
        cells = np.repeat(line, np.diff(ledger.paid.indptr)) + ledger.paid.indices
        paid = np.bincount(cells, ledger.weighted_payments(weighting), count * months**2)
        unpaid = np.where(ledger.observed > 0, ledger.weights(weighting) * (1 - ledger.recovery_rate), 0.0)
        censored = np.bincount(line + np.maximum(ledger.observed, 1) - 1, unpaid, count * months**2)
        shape = (months, months) if groups is None else (count, months, months)
        return cls(paid.reshape(shape), censored.reshape(shape))

    @classmethod
    def of_accounts(cls, ledger: Ledger, weighting: Weighting, chosen: Array) -> "Runoff":
        both = cls.of(ledger, weighting, chosen.astype(np.intp), 2)
        return cls(both.paid[1], both.censored[1])

    def __add__(self, other: "Runoff") -> "Runoff":
        return Runoff(self.paid + other.paid, self.censored + other.censored)

    def resampled(self, counts: Array) -> "Runoff":
        """From groups on the first axis to bootstrap draws there."""
        return Runoff(np.tensordot(counts, self.paid, 1), np.tensordot(counts, self.censored, 1))

    def curve(self) -> Array:
        hazard = _hazard(self.paid.sum(axis=-2), self.censored.sum(axis=-2))
        return np.asarray(1 - np.cumprod(1 - hazard, axis=-1))

    def conditional_recovery(self) -> Array:
        """[..., age, month]: the share of the balance open at that age that is paid by that month."""
        hazard = _hazard(tail_sums(self.paid, -2), tail_sums(self.censored, -2))
        return np.asarray(1 - np.cumprod(1 - np.triu(hazard), axis=-1))

    def open_hazard_ratio(self) -> Array:
        """By age: the cumulative hazard of the accounts still open, over that of all accounts.

        Written-off balances stay in the curve's risk set. Those still open therefore pay faster than it says.
        """
        hazard = _hazard(self.paid.sum(axis=0), self.censored.sum(axis=0))
        survival = np.cumprod(1 - hazard[::-1])[::-1]  # from each age to the horizon
        open_survival = np.maximum(1 - self.conditional_recovery()[:, -1], _MIN_SURVIVAL)
        usable = (survival > 0) & (survival < 1)
        pace = np.ones(len(survival))
        pace[usable] = np.log(open_survival[usable]) / np.log(survival[usable])
        return pace


def _sums_by_month(ledger: Ledger, weights: Array, group: Array, count: int) -> tuple[Array, Array]:
    """Groups x months: the weight paid and the weight censored. Outcomes alone make one month."""
    unpaid = weights * (1 - ledger.recovery_rate) * (ledger.observed > 0)
    if ledger.paid is None:
        return np.bincount(group, weights - unpaid, count)[:, None], np.bincount(group, unpaid, count)[
            :, None
        ]
    months = ledger.horizon
    amounts = ledger.paid.data * (weights / ledger.ead)[ledger.payer]
    paid = np.bincount(group[ledger.payer] * months + ledger.paid.indices, amounts, count * months)
    censored = np.bincount(group * months + np.maximum(ledger.observed, 1) - 1, unpaid, count * months)
    return paid.reshape(count, months), censored.reshape(count, months)


def r2_on_final(ledger: Ledger, weights: Array, predicted: Array, group: Array, counts: Array) -> Array:
    """Draws x models: R² on the final recovery rate y, from complete and partial accounts alike.

    Let C(v) be the curve at the horizon when the accounts weigh v, and m = C(w). Then mean(p) C(w p)
    estimates mean(p y), and R² = (2 mean(p) C(w p) - mean(p²) - m²) / V. V is the mean of (y - m)² over the
    complete accounts. R² is NaN where their rates do not vary.

    Args:
        weights: 0 for an account that is not scored.
        predicted: models x repeats x accounts, at the horizon.
        counts: draws x groups, how often each group of accounts is drawn.
    """

    def mean(values: Array, by: Array = weights) -> Array:
        sums = (counts @ np.bincount(group, each, counts.shape[1]) for each in (by * values, by))
        return ratio(*sums)

    def level(by: Array) -> Array:
        paid, censored = _sums_by_month(ledger, by, group, counts.shape[1])
        return np.asarray(1 - np.prod(1 - _hazard(counts @ paid, counts @ censored), axis=1))

    m = level(weights)
    complete = weights * ledger.complete
    centre = np.average(ledger.recovery_rate, weights=complete)  # so that no digits are lost
    deviation = ledger.recovery_rate - centre
    variance = mean(deviation**2, complete) - 2 * (m - centre) * mean(deviation, complete) + (m - centre) ** 2
    gains = []
    for by_repeat in predicted:
        p = by_repeat.mean(axis=0)
        gains.append(2 * mean(p) * level(weights * p) - mean((by_repeat**2).mean(axis=0)) - m**2)
    varies = np.minimum(mean(deviation**2, complete), variance) > _MIN_VARIANCE
    return np.asarray(np.column_stack(gains) / np.where(varies, variance, np.nan)[:, None])


def final_rates_by_group(ledger: Ledger, weights: Array, group: Array, count: int) -> tuple[Array, Array]:
    """Each group's curve at the horizon, and each account's influence on that of its group.

    The curve is 1 - S, with S the product of 1 - h(t). Money at risk in month t moves it by
    S / (1 - h(t)) * (paid - h(t) * at risk) / all that is at risk. Its variance is the sum of squares.
    """
    assert ledger.paid is not None
    months = ledger.horizon
    payments = np.diff(ledger.paid.indptr)
    amounts = ledger.paid.data * np.repeat(weights / ledger.ead, payments)
    unpaid = weights * (1 - ledger.recovery_rate) * (ledger.observed > 0)
    paid_in = np.repeat(group * months, payments) + ledger.paid.indices
    censored_in = group * months + np.maximum(ledger.observed, 1) - 1
    paid, censored = _sums_by_month(ledger, weights, group, count)
    hazard = _hazard(paid, censored)
    survival = np.prod(1 - hazard, axis=1, keepdims=True)
    if_paid = ratio(survival, tail_sums(paid + censored) - paid)
    if_at_risk = np.cumsum(if_paid * hazard, axis=1)
    of_payments = np.bincount(ledger.payer, amounts * (if_paid - if_at_risk).take(paid_in), len(group))
    return 1 - survival[:, 0], of_payments - unpaid * if_at_risk.take(censored_in)


def curve_series(curve: Array) -> pd.Series:
    return pd.Series(curve, pd.RangeIndex(1, len(curve) + 1, name="month"), name="recovery_rate")


def bootstrap_groups(ledger: Ledger, loan_rank: Array, seed: int) -> tuple[Array, Array]:
    """Each account's group, and draws x groups of counts. A long horizon gets fewer, to save memory."""
    random = np.random.default_rng(seed)
    max_groups, draws = bootstrap_size(ledger.horizon, 2)
    group, groups = random_groups(loan_rank, max_groups, random)
    return group, draw_counts(groups, draws, random)


def curve_band(ledger: Ledger, weighting: Weighting, loan_rank: Array) -> Array:
    """The 95% limits of the recovery curve."""
    group, counts = bootstrap_groups(ledger, loan_rank, 0)
    curves = Runoff.of(ledger, weighting, group, counts.shape[1]).resampled(counts).curve()
    return np.quantile(curves, (0.025, 0.975), axis=0)


def _hazard(paid: Array, censored: Array) -> Array:
    return ratio(paid, tail_sums(paid + censored))


# How long recovery takes, and so which horizon a book needs.


def check_horizon(horizon: object) -> Horizon:
    if isinstance(horizon, str):
        if horizon != "auto":
            raise InputError(f"horizon is {horizon!r}. Give a whole number of months, or 'auto'.")
        return "auto"
    return check_whole("horizon", horizon, 1, MAX_HORIZON)


def accounts_by_age(age: Array) -> Array:
    """How many accounts have been watched for exactly 0, 1, ... months. It adds up over parts of a book."""
    return np.bincount(np.minimum(age, MAX_HORIZON), minlength=MAX_HORIZON + 1)


def longest_history(by_age: Array) -> int:
    if not by_age[1:].any():
        raise InputError("No account has been watched for a whole month. Choose a later as-of date.")
    return int(np.flatnonzero(by_age)[-1])


def last_supported_month(by_age: Array) -> int:
    """The last month through which enough accounts have been watched."""
    at_risk = tail_sums(by_age)[1:]
    return int(np.count_nonzero(at_risk >= min(_MIN_ACCOUNTS, max(at_risk[0] / 2, 1))))


@dataclass(frozen=True)
class CurveShape:
    """Where a curve that rises from 0 nears its last level."""

    last_month: int
    last_level: float
    month_95: int
    month_99: int

    @classmethod
    def of(cls, curve: Array) -> "CurveShape":
        """A curve that never rises says nothing of how long recovery takes, and so gets its last month."""
        if not len(curve) or not curve[-1] > 0:
            return cls(len(curve), 0.0, len(curve), len(curve))
        month_95, month_99 = (int(np.argmax(curve >= share * curve[-1])) + 1 for share in (0.95, 0.99))
        return cls(len(curve), float(curve[-1]), month_95, month_99)

    @property
    def still_rising(self) -> bool:
        return self.last_level > 0 and self.last_month - self.month_99 < _LEVEL_MONTHS

    def in_words(self) -> str:
        """To follow the name of the curve."""
        if not self.last_level:
            return f"has not risen above 0 by month {self.last_month}"
        words = (
            f"stands at {self.last_level:.1%} in month {self.last_month}, the last that enough accounts have "
            f"reached, and has 95% of that by month {self.month_95} and 99% by month {self.month_99}"
        )
        return f"{words}, so it may still be rising" if self.still_rising else words


@dataclass(frozen=True)
class WholeWorkout:
    """The recovery curve at a horizon, and as far beyond it as enough accounts have been watched."""

    rate_within: float
    rate: float
    last_month: int
    months_needed: int
    still_rising: bool

    def in_words(self) -> str:
        rising = ", and may still be rising" if self.still_rising else ""
        return f"{self.rate:.1%} in month {self.last_month}, an LGD of {1 - self.rate:.1%}{rising}"


def months_needed(curve: Array, net_by_month: Array) -> int:
    """The month of the curve's 99%, or the later one after which no material cost or reversal is to come.

    The curve has netted those against earlier months, but a horizon that ends before them would not.
    """
    shape = CurveShape.of(curve)
    to_come = np.append(tail_sums(net_by_month), 0)  # after 0, 1, ... months
    losing = np.flatnonzero(to_come < -max(_LATE_LOSS_SHARE * shape.last_level, _MIN_LATE_LOSS))
    return max(shape.month_99, int(losing.max(initial=-1)) + 1)
