"""The evidence behind the projection: where recoveries and closures flatten, and a back-test."""

import numpy as np
import pandas as pd

from survlgd.limits import MAX_HORIZON
from survlgd.regulatory.defaults import Defaults
from survlgd.regulatory.projection import Projection, Workouts

_BACK_MONTHS = 12


def recovery_period(defaults: Defaults) -> pd.DataFrame:
    """By month, as far as any default has been watched: the shares recovered and closed, by number.

    Each month adds the mean over the defaults watched that long, so young ones count while they can.
    """
    months = min(int(defaults.watched.max()), MAX_HORIZON)
    watched = np.cumsum(np.bincount(np.minimum(defaults.watched, months), minlength=months + 1)[::-1])[::-1][
        1:
    ]
    flows = defaults.flows
    paid = np.bincount(flows.month, flows.recovered / defaults.ead[flows.account], months + 1)[1 : months + 1]
    closed = np.bincount(np.minimum(defaults.close_month, months + 1), minlength=months + 2)[1 : months + 1]
    left = np.bincount(
        np.minimum(np.minimum(defaults.close_month, defaults.watched), months), minlength=months + 1
    )
    still_open = np.cumsum(left[::-1])[::-1][1:]
    shares = {
        "recovered": np.cumsum(paid / watched),
        "closed": 1 - np.cumprod(1 - closed / np.maximum(still_open, 1)),
    }
    return pd.DataFrame({"month": np.arange(1, months + 1), "accounts": watched, **shares})


def projection_backtest(workouts: Workouts, pools: list[str]) -> pd.DataFrame:
    """Projects from a year ago, or less in a young book: mean net recovery since, as a share of exposure."""
    back = min(
        _BACK_MONTHS, max(int(workouts.watched.max()) - workouts.months, int(workouts.watched.max()) // 4)
    )
    columns = ["pool", "months_back", "accounts", "projected_rate", "actual_rate", "std_error"]
    then = Projection(workouts.earlier(back), len(pools))
    since = (np.arange(workouts.months) < workouts.watched[:, None]) & ~then.seen
    since &= then.seen.any(axis=0)  # months that no workout had reached then could not be projected
    projected, actual = (
        (since * (flows[0] - flows[1] - flows[2])).sum(axis=1) for flows in (then.to_come, workouts.flows)
    )
    table = pd.DataFrame(
        {"pool": workouts.pool, "projected": projected, "actual": actual, "gap": projected - actual}
    )
    table = table[(then.owed > 0) & since.any(axis=1)]
    parts = [(name, table[table["pool"] == at]) for at, name in enumerate(pools) if len(pools) > 1] + [
        ("all", table)
    ]
    rows = [
        (name, back, len(part), part["projected"].mean(), part["actual"].mean(), part["gap"].sem())
        for name, part in parts
    ]
    return pd.DataFrame([row for row in rows if row[2]], columns=columns)
