"""ELBE: the long-run average of the workouts still open at a reference age, re-based to that age."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from survlgd.errors import InputError
from survlgd.io.values.dates import NEVER
from survlgd.models.rating_system import floored, latest_ages
from survlgd.numerics.blocks import Array
from survlgd.regulatory.projection import Projection, Workouts

_MOST_AGES = 60


def elbe_by_age(
    workouts: Workouts, estimates: pd.DataFrame, pools: int, margin_c: Callable[[Projection], Array]
) -> pd.DataFrame:
    """A row for each pool and age. `estimates` is by position in `Projection.averages`."""
    tables = []
    for age in range(0, workouts.months, -(-workouts.months // _MOST_AGES)):
        counted = workouts.material_at(age)
        if not (counted & (workouts.watched > age)).any():
            continue
        projection = Projection(workouts.rebased(age), pools)
        small = np.bincount(workouts.pool[workouts.open_at[:, age] & ~counted], minlength=pools)
        at = estimates.index.to_numpy()
        table = estimates[["pool"]].assign(
            months_in_default=age,
            accounts=projection.counts()[at],
            projected=projection.counts(projection.workouts.unfinished)[at],
            immaterial=np.append(small, small.sum())[at],
            elbe=projection.averages()[at],
        )
        tables.append(_with_add_ons(table, estimates, margin_c(projection)[at]))
    if not tables:
        raise InputError("No default has been watched for a whole month. Choose a later as-of date.")
    table = pd.concat(tables)
    return table[table["accounts"] > 0].sort_index(kind="stable")


def _with_add_ons(table: pd.DataFrame, estimates: pd.DataFrame, margin_c: Array) -> pd.DataFrame:
    add_on = (estimates["downturn"] - estimates["long_run_average"]).fillna(0).to_numpy()
    margin = (estimates["margin_a"] + estimates["margin_b"]).to_numpy() + margin_c
    # The add-on has an error of its own.
    margin += (estimates["downturn_margin_c"] - estimates["margin_c"]).clip(lower=0).fillna(0).to_numpy()
    in_default = floored(table["elbe"] + add_on + margin, estimates["floor"])
    return table.assign(downturn_add_on=add_on, margin=margin, lgd_in_default=in_default)


def open_accounts(
    workouts: Workouts, defaults: pd.DataFrame, estimates: pd.DataFrame, by_age: pd.DataFrame
) -> pd.DataFrame:
    """Each open default with its pool's figures at the latest reference age that it has passed.

    Past the maximum recovery period nothing more is expected, and ELBE is 1. With nothing owed it is 0.
    """
    rows = np.flatnonzero(workouts.close_month == NEVER)
    chosen = defaults.iloc[rows]
    age = workouts.watched[rows]
    table = chosen[["pool"]].assign(months_in_default=age, balance=np.maximum(chosen["balance"], 0))
    own = estimates.set_index("pool").loc[table["pool"]]
    table = _with_add_ons(
        table.assign(elbe=(table["balance"] > 0).astype(float)), own, own["margin_c"].to_numpy()
    )
    found = latest_ages(by_age, table["pool"].to_numpy(), age)
    usable = (age < workouts.months) & (table["balance"] > 0).to_numpy() & found["elbe"].notna().to_numpy()
    for name in ("elbe", "margin", "lgd_in_default"):
        table[name] = np.where(usable, found[name], table[name])
    return table.assign(expected_loss=table["elbe"] * table["balance"])
