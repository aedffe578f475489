"""Value, IRR and payback of net cash by month, where month 0 is the purchase."""

import numpy as np
import pandas as pd
from scipy import optimize

from survlgd.numerics.blocks import Array
from survlgd.portfolio.recovery import discount

LOWEST_IRR = -0.99
HIGHEST_IRR = 100.0
_CHANGES = (-0.2, -0.1, 0.0, 0.1, 0.2)
_DELAYS = (0, 6, 12)


def value_at(rate: float, net: Array) -> float:
    return float(net @ discount(rate, np.arange(len(net))))


def irr(net: Array, bid: float) -> float:
    """The highest rate at which the cash is worth the bid. NaN if there is none in range."""
    rates = np.geomspace(1 + HIGHEST_IRR, 1 + LOWEST_IRR, 200) - 1
    enough = np.flatnonzero([value_at(rate, net) >= bid for rate in rates])
    if not len(enough) or enough[0] == 0:
        return np.nan
    first = enough[0]
    return float(
        optimize.brentq(lambda rate: value_at(rate, net) - bid, rates[first], rates[first - 1], xtol=1e-13)
    )


def payback_month(net: Array, bid: float) -> int | None:
    repaid = np.flatnonzero(np.cumsum(net) >= bid * (1 - 1e-12))
    return int(repaid[0]) if len(repaid) else None


def sensitivity(net: Array, hurdle: float, bid: float | None, face_value: float) -> pd.DataFrame:
    """Costs move with the collections. The fees of month 0 stay."""
    rows = []
    for delay in _DELAYS:
        for change in _CHANGES:
            moved = np.concatenate([net[:1], np.zeros(delay), net[1:] * (1 + change)])
            value = value_at(hurdle, moved)
            rows.append(
                {
                    "collections": change,
                    "delay": delay,
                    "value": value,
                    "cents": 100 * value / face_value,
                    "irr": np.nan if bid is None else irr(moved, bid),
                }
            )
    return pd.DataFrame(rows)
