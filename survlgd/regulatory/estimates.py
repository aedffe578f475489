"""The tables of a calibration: each default's LGD, and each pool's averages, margins and downturn."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from survlgd.io.values.dates import NEVER
from survlgd.models.rating_system import floored
from survlgd.numerics.blocks import Array
from survlgd.portfolio.book import Book
from survlgd.portfolio.summary import final_rate
from survlgd.regulatory import downturn
from survlgd.regulatory.economic import Economic
from survlgd.regulatory.pools import Pools
from survlgd.regulatory.projection import Projection
from survlgd.regulatory.settings import CalibrationSettings, margins_by_pool

PROJECTED = "open workouts projected"


def default_table(book: Book, economic: Economic, projection: Projection, pools: Pools) -> pd.DataFrame:
    defaults = economic.defaults
    flows = defaults.flows
    workouts = projection.workouts
    raw = economic.lgd
    source = book.accounts.iloc[defaults.row]
    table = source[["ead"]].assign(pool=np.array(pools.names, object)[workouts.pool])
    if "default_date" in source:
        table["year"] = source["default_date"].dt.year.astype(np.int64)
    return table.assign(
        defaults=defaults.merged,
        months_in_default=np.minimum(defaults.watched, defaults.close_month).astype(np.int64),
        closed=defaults.close_month != NEVER,
        projected=workouts.unfinished,
        rate=economic.rate,
        balance=defaults.ead - defaults.total(flows.repaid),
        pv_recoveries=defaults.present(flows.recovered, economic.rate),
        pv_costs=defaults.present(flows.amount("cost"), economic.rate) + defaults.upfront_cost,
        pv_drawings=defaults.present(flows.amount("drawing"), economic.rate),
        raw_lgd=raw,
        economic_lgd=np.maximum(raw, 0) if workouts.floored else raw,
        final_lgd=projection.lgd,
    )


def margin_c(settings: CalibrationSettings, projection: Projection, draws: Array | None = None) -> Array:
    """By pool, and last for all."""
    if not settings.irb:
        return np.zeros(projection.pools + 1)
    error = np.std(projection.draws(settings.seed) if draws is None else draws, axis=0)
    # Defaults that all ended alike prove no certainty: they get the widest error that a share can have.
    error = np.where(error > 1e-12, error, 0.5 / np.sqrt(np.maximum(projection.counts(), 1)))
    return np.asarray(special.ndtri(settings.confidence) * error)


def pool_table(
    defaults: pd.DataFrame,
    projection: Projection,
    draws: Array,
    pools: Pools,
    stress: Array | None,
    settings: CalibrationSettings,
) -> pd.DataFrame:
    """A row for each pool and one for all, by position in `Projection.averages`.

    One downturn period stands for every pool: that which gives the highest average over the same mix of
    pools, with its margins (15). A period that has only the fallback gives way to one that has more.
    """

    def severity(candidate: tuple[list[int], pd.DataFrame]) -> tuple[bool, float]:
        period, table = candidate
        method = downturn.downturn(defaults, period, stress).method
        return method != "fallback", table["downturn_with_margin"].iloc[-1]

    candidates = [
        (period, _for_period(defaults, projection, draws, pools, stress, settings, period))
        for period in downturn.periods_of(settings.downturn_years) or [[]]
    ]
    return max(candidates, key=severity)[1]


def _for_period(
    defaults: pd.DataFrame,
    projection: Projection,
    draws: Array,
    pools: Pools,
    stress: Array | None,
    settings: CalibrationSettings,
    period: list[int],
) -> pd.DataFrame:
    pool = projection.workouts.pool
    margin_a = np.array(margins_by_pool("margin_a", settings.margin_a, pools.names))[pool]
    margin_b = np.array(margins_by_pool("margin_b", settings.margin_b, pools.names))[pool]
    floor = np.array(margins_by_pool("floor", settings.floor, pools.names))[pool]
    estimation = margin_c(settings, projection, draws)
    members = {at: pool == at for at, name in enumerate(pools.names) if name != "all"}
    members[len(pools.names)] = np.ones(len(pool), bool)
    rows = {}
    for at, chosen in members.items():
        if not chosen.any():
            continue
        part = defaults[chosen]
        average = part["final_lgd"].mean()
        margins = {
            "margin_a": margin_a[chosen].mean().round(12),
            "margin_b": margin_b[chosen].mean().round(12),
            "margin_c": estimation[at],
        }
        rows[at] = {
            "pool": [*pools.names, "all"][at],
            "defaults": len(part),
            "closed": int(part["closed"].sum()),
            "past_period": int((~part["closed"] & ~part["projected"]).sum()),
            "projected": int(part["projected"].sum()),
            "observed_average": part.loc[~part["projected"], "economic_lgd"].mean(),
            "long_run_average": average,
            "std_error": np.std(draws[:, at]),
            **margins,
            "long_run_with_margin": average + sum(margins.values()),
            **_downturn(part, period, None if stress is None else stress[chosen], margins, settings),
            "reference_value": downturn.reference_value(part) if settings.irb else np.nan,
            "floor": floor[chosen].mean().round(12),
        }
    table = pd.DataFrame.from_dict(rows, orient="index")
    table["lgd"] = floored(table["downturn_with_margin"].fillna(table["long_run_average"]), table["floor"])
    if len(table) > 1:
        _agree_with_pools(table)
    if pools.edges is not None:
        table["predicted_lgd_up_to"] = pd.Series(np.append(pools.edges, 1.0))
    return table


def _downturn(
    part: pd.DataFrame,
    period: list[int],
    stress: Array | None,
    margins: dict[str, float],
    settings: CalibrationSettings,
) -> dict[str, Any]:
    """With its own margin, it is never below the long-run average with that one's (16)."""
    average = part["final_lgd"].mean()
    found = downturn.downturn(part, period, stress) if settings.irb else downturn.Downturn(np.nan, "none", 0)
    own = margins["margin_c"] if found.error is None else special.ndtri(settings.confidence) * found.error
    estimate = np.maximum(found.estimate, average)
    bound = np.maximum(found.estimate + own, average + margins["margin_c"])
    return {
        "downturn": estimate,
        "downturn_method": found.method,
        "downturn_defaults": found.defaults,
        "downturn_with_margin": bound + margins["margin_a"] + margins["margin_b"],
        "downturn_margin_c": bound - estimate,
        "downturn_period": downturn.period_name(period),
    }


def _agree_with_pools(table: pd.DataFrame) -> None:
    """The book's downturn is its pools' average. Its own downturn years would hold another mix of pools."""
    pools = table.iloc[:-1]
    book = table.index[-1]
    for name in ("downturn", "downturn_with_margin", "downturn_margin_c", "lgd"):
        table.loc[book, name] = np.average(pools[name], weights=pools["defaults"])
    table.loc[book, "downturn_method"] = " and ".join(pools["downturn_method"].unique())


def reconciliation(book: Book, bridge: pd.DataFrame) -> pd.DataFrame:
    """From the LGD that the other commands print to the long-run average.

    The bridge starts from what has been recovered so far. The recovery curve already allows for what open
    workouts will bring, so here the projection counts only for what it adds to the curve.
    """
    by_exposure = 1 - final_rate(book, "exposure")
    by_number = 1 - final_rate(book, "account")
    steps = bridge.set_index("rule")["change"].iloc[1:]
    steps[PROJECTED] += bridge["lgd"].iloc[0] - by_number
    changes = {
        "1 - recovery rate at the horizon, by exposure": 0.0,
        "each default counted once": by_number - by_exposure,
        **steps.rename({PROJECTED: "open workouts projected from their balances, not by the curve"}),
    }
    table = pd.DataFrame({"rule": list(changes), "change": list(changes.values())})
    return table.assign(lgd=by_exposure + table["change"].cumsum())
