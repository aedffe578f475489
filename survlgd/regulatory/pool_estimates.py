"""Each pool's long-run average, margins, downturn LGD and ELBE."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from scipy import special

from survlgd.errors import InputError, check_between, check_choice, check_seed, listed
from survlgd.io.values.dates import NEVER
from survlgd.models.rating_system import floored, latest_ages
from survlgd.numerics.blocks import Array
from survlgd.portfolio.book import Book
from survlgd.portfolio.summary import final_rate
from survlgd.regulatory.economic_lgd import CostKey, Economic, LossRules
from survlgd.regulatory.open_workouts import Completion, Workouts
from survlgd.regulatory.pools import Pools

# The settings of a calibration, checked before any work is done.

Preset = Literal["irb", "ifrs9"]
Margin = float | Mapping[str, float]  # one figure, or one for each pool


@dataclass(frozen=True)
class CalibrationSettings:
    preset: Preset
    pool: str | None
    pools: int | None
    indirect_costs: float
    cost_key: CostKey
    drawings_in_ead: bool
    costs_in_ead: bool
    merge_months: int
    floor: Margin
    margin_a: Margin
    margin_b: Margin
    scenario: Mapping[str, Any] | None
    confidence: float
    downturn_years: list[int]
    seed: int

    def __post_init__(self) -> None:
        check_choice("preset", self.preset, get_args(Preset))
        check_between("confidence", self.confidence, 0.51, 0.9999)
        check_seed(self.seed)
        if self.pool is not None and self.pools is not None:
            raise InputError("Pools come from a column or from a model. Give pool or pools, not both.")

    @property
    def irb(self) -> bool:
        return self.preset == "irb"

    @property
    def loss_rules(self) -> LossRules:
        return LossRules(
            self.indirect_costs, self.cost_key, self.drawings_in_ead, self.costs_in_ead, self.merge_months
        )

    def check_against(self, book: Book, rates: Any, add_on: float | None) -> None:
        if self.downturn_years and "default_date" not in book.accounts:
            raise InputError("Downturn years need default dates, and this book has none. Add default_date.")
        if self.irb:
            return
        only_irb = {
            "rates": rates is not None,
            "add_on": add_on,
            "margin_a": self.margin_a,
            "margin_b": self.margin_b,
            "floor": self.floor,
            "downturn_years": self.downturn_years,
            "scenario": self.scenario,
        }
        if given := [name for name, value in only_irb.items() if value]:
            raise InputError(
                "IFRS 9 takes each loan's own rate, and no margins, floor or downturn. "
                f"Leave out {listed(given)}."
            )
        if "rate" not in book.accounts and book.settings.rate is None and book.ledger.paid is not None:
            raise InputError(
                "IFRS 9 discounts at each loan's effective rate. "
                "Add a rate column, or map one with --column rate=NAME."
            )


def margins_by_pool(key: str, given: Margin, pools: Sequence[str]) -> list[float]:
    by_name = (
        {str(name): value for name, value in given.items()}
        if isinstance(given, Mapping)
        else dict.fromkeys(pools, given)
    )
    if set(by_name) != set(pools):
        raise InputError(
            f"{key} names the pools {listed(by_name, 20)}. Give one for each of {listed(pools, 20)}."
        )
    return [check_between(f"{key}, with 0.02 for 2 points,", by_name[pool], 0, 0.99) for pool in pools]


# Downturn LGD by the best method that the data allows, and the reference value (EBA/GL/2019/03).

FALLBACK_ADD_ON = 0.15
FALLBACK_CAP = 1.05
FEWEST_OBSERVED = 10  # finished workouts of a downturn period, for their average to stand


@dataclass(frozen=True)
class Downturn:
    estimate: float  # before it is held at the long-run average
    method: str
    defaults: int  # the finished workouts of the period
    error: float | None = None  # None where it is the long-run average's


def periods_of(years: Sequence[int]) -> list[list[int]]:
    """Years that follow each other are one period."""
    ordered = np.unique(years)
    return [
        part.tolist() for part in np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1) if len(part)
    ]


def period_name(period: Sequence[int]) -> str:
    return "" if not period else str(period[0]) if len(period) == 1 else f"{period[0]}-{period[-1]}"


def finished_in(defaults: pd.DataFrame, period: Sequence[int]) -> pd.Series:
    """Open workouts would be projected at the calm years' pattern, and so are left out (27)."""
    chosen = defaults["year"].isin(period) & ~defaults["projected"] if period else []
    return defaults.loc[chosen, "final_lgd"]


def downturn(defaults: pd.DataFrame, period: Sequence[int], stress: Array | None) -> Downturn:
    """`stress` is each default's rise in predicted LGD under the scenario."""
    average = defaults["final_lgd"].mean()
    hit = finished_in(defaults, period)
    if len(hit) >= FEWEST_OBSERVED:
        spread = hit.std() if hit.std() > 1e-12 else 0.5  # workouts that all ended alike prove no certainty
        return Downturn(hit.mean(), "observed", len(hit), spread / np.sqrt(len(hit)))
    if stress is not None:
        return Downturn(average + stress.mean(), "model", len(hit))
    return Downturn(min(average + FALLBACK_ADD_ON, FALLBACK_CAP), "fallback", len(hit))


def by_year(defaults: pd.DataFrame) -> pd.DataFrame:
    """By default year: the average LGD, and total loss over total exposure. Open workouts are projected."""
    years = defaults.assign(loss=defaults["final_lgd"] * defaults["ead"]).groupby("year")
    table = years.agg(defaults=("ead", "size"), open=("projected", "sum"), average_lgd=("final_lgd", "mean"))
    return table.assign(loss_rate=years["loss"].sum() / years["ead"].sum())


def reference_value(defaults: pd.DataFrame) -> float:
    """NaN with fewer than two default years."""
    if "year" not in defaults or defaults["year"].nunique() < 2:
        return np.nan
    return float(by_year(defaults).nlargest(2, "loss_rate")["average_lgd"].mean())


# The tables of a calibration: each default's LGD, and each pool's averages, margins and downturn.

PROJECTED = "open workouts projected"


def default_table(book: Book, economic: Economic, projection: Completion, pools: Pools) -> pd.DataFrame:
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


def margin_c(settings: CalibrationSettings, projection: Completion, draws: Array | None = None) -> Array:
    """By pool, and last for all."""
    if not settings.irb:
        return np.zeros(projection.pools + 1)
    error = np.std(projection.draws(settings.seed) if draws is None else draws, axis=0)
    # Defaults that all ended alike prove no certainty: they get the widest error that a share can have.
    error = np.where(error > 1e-12, error, 0.5 / np.sqrt(np.maximum(projection.counts(), 1)))
    return np.asarray(special.ndtri(settings.confidence) * error)


def pool_table(
    defaults: pd.DataFrame,
    projection: Completion,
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
        method = downturn(defaults, period, stress).method
        return method != "fallback", table["downturn_with_margin"].iloc[-1]

    candidates = [
        (period, _for_period(defaults, projection, draws, pools, stress, settings, period))
        for period in periods_of(settings.downturn_years) or [[]]
    ]
    return max(candidates, key=severity)[1]


def _for_period(
    defaults: pd.DataFrame,
    projection: Completion,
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
            "reference_value": reference_value(part) if settings.irb else np.nan,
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
    found = downturn(part, period, stress) if settings.irb else Downturn(np.nan, "none", 0)
    own = margins["margin_c"] if found.error is None else special.ndtri(settings.confidence) * found.error
    estimate = np.maximum(found.estimate, average)
    bound = np.maximum(found.estimate + own, average + margins["margin_c"])
    return {
        "downturn": estimate,
        "downturn_method": found.method,
        "downturn_defaults": found.defaults,
        "downturn_with_margin": bound + margins["margin_a"] + margins["margin_b"],
        "downturn_margin_c": bound - estimate,
        "downturn_period": period_name(period),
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


# ELBE: the long-run average of the workouts still open at a reference age, re-based to that age.

_MOST_AGES = 60


def elbe_by_age(
    workouts: Workouts, estimates: pd.DataFrame, pools: int, margin_c: Callable[[Completion], Array]
) -> pd.DataFrame:
    """A row for each pool and age. `estimates` is by position in `Projection.averages`."""
    tables = []
    for age in range(0, workouts.months, -(-workouts.months // _MOST_AGES)):
        counted = workouts.material_at(age)
        if not (counted & (workouts.watched > age)).any():
            continue
        projection = Completion(workouts.rebased(age), pools)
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
