"""The tables of a calibration: each default's LGD, and each pool's averages, margins and downturn."""

import numpy as np
import pandas as pd
from scipy import special

from survlgd.io.values.dates import NEVER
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
    """A row for each pool and one for all, by position in `Projection.averages`."""
    pool = projection.workouts.pool
    margin_a = np.array(margins_by_pool("margin_a", settings.margin_a, pools.names))[pool]
    margin_b = np.array(margins_by_pool("margin_b", settings.margin_b, pools.names))[pool]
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
        stressed, method, hit = np.nan, "none", 0
        if settings.irb:
            own_stress = None if stress is None else stress[chosen]
            stressed, method, hit = downturn.downturn(part, settings.downturn_years, own_stress)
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
            "downturn": stressed,
            "downturn_method": method,
            "downturn_defaults": hit,
            "downturn_with_margin": stressed + sum(margins.values()),
            "reference_value": downturn.reference_value(part) if settings.irb else np.nan,
        }
    table = pd.DataFrame.from_dict(rows, orient="index")
    if pools.edges is not None:
        table["predicted_lgd_up_to"] = pd.Series(np.append(pools.edges, 1.0))
    return table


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
