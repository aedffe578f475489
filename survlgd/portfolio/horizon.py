"""How long recovery takes, and so which horizon a book needs."""

from dataclasses import dataclass

import numpy as np

from survlgd.errors import InputError, check_whole
from survlgd.io.raw import Array
from survlgd.limits import MAX_HORIZON
from survlgd.options import Horizon

DEFAULT_HORIZON = 24
_ENOUGH_ACCOUNTS = 30  # or half of a smaller book
_LEAST_LOSS = 0.001  # of EAD
_LEVEL_MONTHS = 3  # a curve must stay near its last level for so long, to be called level


def check_horizon(horizon: object) -> Horizon:
    if isinstance(horizon, str):
        if horizon != "auto":
            raise InputError(f"horizon is {horizon!r}. Give a whole number of months, or 'auto'.")
        return "auto"
    return check_whole("horizon", horizon, 1, MAX_HORIZON)


def accounts_by_age(watched: Array) -> Array:
    """How many accounts have been watched for exactly 0, 1, ... months. It adds up over parts of a book."""
    return np.bincount(np.minimum(watched, MAX_HORIZON), minlength=MAX_HORIZON + 1)


def longest_history(by_age: Array) -> int:
    if not by_age[1:].any():
        raise InputError("No account has been watched for a whole month. Choose a later as-of date.")
    return int(np.flatnonzero(by_age)[-1])


def last_supported_month(by_age: Array) -> int:
    """The last month through which enough accounts have been watched."""
    watched = np.cumsum(by_age[::-1])[::-1][1:]
    return int(np.count_nonzero(watched >= min(_ENOUGH_ACCOUNTS, max(watched[0] / 2, 1))))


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


def months_needed(curve: Array, net_by_month: Array) -> int:
    """The month of the curve's 99%, or the later one after which no material cost or reversal is to come.

    The curve has netted those against earlier months, but a horizon that ends before them would not.
    """
    shape = CurveShape.of(curve)
    to_come = np.append(np.cumsum(net_by_month[::-1])[::-1], 0)  # after 0, 1, ... months
    losing = np.flatnonzero(to_come < -max(0.01 * shape.last_level, _LEAST_LOSS))
    return max(shape.month_99, int(losing.max(initial=-1)) + 1)
