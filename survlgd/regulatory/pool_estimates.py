"""The pools of a calibration, and their estimates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import clone

from survlgd.design.sample import segments_beside_all
from survlgd.errors import (
    InputError,
    check_between,
    check_choice,
    check_seed,
    check_whole,
    collecting_warnings,
    listed,
    warn,
)
from survlgd.evaluation.comparison import compare
from survlgd.io.values.dates import NEVER
from survlgd.models.base import PortfolioModel
from survlgd.models.rating_system import floored, latest_ages
from survlgd.models.registry import fitted_for, is_fitted
from survlgd.models.self_check import without_self_check
from survlgd.numerics.blocks import Array
from survlgd.options import option
from survlgd.portfolio.book import Book
from survlgd.portfolio.flows import MATERIALITY
from survlgd.portfolio.portfolio import Portfolio
from survlgd.regulatory.economic_lgd import CostKey, Economic
from survlgd.regulatory.open_workouts import Completion, Workouts
from survlgd.wording import of_answers
from survlgd.wording.of_answers import pools_tied

# Pools from a column or from a model, and the test that neighbours differ.

ROUNDING = 1e-12  # a difference or a spread of LGDs that is only rounding
_TIE_DECIMALS = 10  # predictions that differ only by rounding share a pool
_MIN_ACCOUNTS_PER_POOL = 5
_SIGNIFICANCE = 0.05


@dataclass(frozen=True)
class Pools:
    codes: Array  # by account of the book
    names: list[str]
    model: PortfolioModel | None = None
    edges: Array | None = None  # of predicted LGD; a pool includes its upper one
    scores: pd.DataFrame | None = None  # the model's ranking out of fold, where it was fitted here

    @classmethod
    def from_column(cls, book: Book, column: str | None) -> "Pools":
        if column is None:
            return cls(np.zeros(len(book), np.intp), ["all"])
        return cls(*segments_beside_all(book.accounts, column))

    @classmethod
    def from_model(cls, book: Book, model: Any, count: int, formula: str | None, seed: int) -> "Pools":
        """Equal numbers by rising predicted LGD. A model fitted here places accounts out of fold."""
        if _MIN_ACCOUNTS_PER_POOL * check_whole("pools", count, 2, 50) > len(book):
            raise InputError(f"{len(book):,} accounts are too few for {count} pools. Ask for fewer.")
        fitted = fitted_for(book, model, formula, "account" if isinstance(model, str) else None, seed)
        portfolio = Portfolio(book)
        lgd = 1 - fitted.predict(portfolio)
        scores = None
        if not is_fitted(model):
            with collecting_warnings(), without_self_check():  # the fit above has said it all
                held_out = compare(portfolio, [clone(fitted)], seed=seed, jobs=1)
            scores = held_out.ranking()
            lgd.update(1 - held_out.predictions.set_index("account_id")["predicted_final"])
        values = np.round(lgd.to_numpy(), _TIE_DECIMALS)
        edges = np.unique(np.quantile(values, np.arange(1, count) / count, method="inverted_cdf"))
        edges = edges[edges < values.max()]
        names = [str(at + 1) for at in range(len(edges) + 1)]
        if len(names) < count:
            warn(pools_tied(fitted.name, count, len(names)))
        return cls(np.searchsorted(edges, values), names, fitted, edges, scores)

    def neighbour_tests(self, averages: Array, draws: Array) -> pd.DataFrame:
        """Two-sided, on the bootstrap's errors. A column's pools are taken in order of their averages."""
        present = np.flatnonzero(~np.isnan(averages[:-1]))
        order = present if self.model else present[np.argsort(averages[present], kind="stable")]
        rows = []
        for lower, upper in pairwise(order):
            gap = averages[upper] - averages[lower]
            error = np.std(draws[:, upper] - draws[:, lower])
            known = min(np.std(draws[:, lower]), np.std(draws[:, upper])) > ROUNDING
            p_value = 2 * special.ndtr(-abs(gap) / error) if known else np.nan
            rises = bool(gap > 0 and p_value < _SIGNIFICANCE)
            rows.append((self.names[lower], self.names[upper], gap, error, p_value, rises))
        return pd.DataFrame(
            rows, columns=["pool", "next_pool", "difference", "std_error", "p_value", "rises"]
        )


# Each pool's long-run average, margins, downturn LGD and ELBE.

Preset = Literal["irb", "ifrs9"]
Margin = float | Mapping[str, float]  # one figure, or one for each pool

# The downturn where none is observed or modelled (EBA/GL/2019/03, 36).
_FALLBACK_ADD_ON = 0.15
_FALLBACK_CAP = 1.05
_MAX_SPREAD = 0.5  # the standard deviation of a share. Workouts that all ended alike prove no certainty
_DECIMALS = 12  # so that the mean of equal margins is that margin
_MAX_ELBE_AGES = 60
# These are judgements.
LATE_PERIODS = 1.5  # times the maximum recovery period: a significantly longer lag (26(b))
_MIN_FINISHED = 10  # workouts of a downturn period, for their average to stand
_MAX_OPEN_PER_FINISHED = 0.25  # in a downturn period, before that average is called untypical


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
    floor: Margin | str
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
                f"Add a rate column, or map one with {option('columns', {'rate': 'NAME'})}."
            )


def default_table(book: Book, economic: Economic, completion: Completion, pools: Pools) -> pd.DataFrame:
    defaults = economic.defaults
    flows = defaults.flows
    workouts = completion.workouts
    raw = economic.lgd
    source = book.accounts.iloc[defaults.row]
    table = source[["ead"]].assign(pool=np.array(pools.names, object)[workouts.pool])
    if "default_date" in source:
        table["year"] = source["default_date"].dt.year.astype(np.int64)
    return table.assign(
        defaults=defaults.merged,
        months_in_default=np.minimum(defaults.months_since_default, defaults.close_month).astype(np.int64),
        closed=defaults.close_month != NEVER,
        projected=workouts.unfinished,
        rate=economic.rate,
        balance=defaults.ead - defaults.total(flows.repaid),
        pv_recoveries=defaults.present(flows.recovered, economic.rate),
        pv_costs=defaults.present(flows.amount("cost"), economic.rate) + defaults.upfront_cost,
        pv_drawings=defaults.present(flows.amount("drawing"), economic.rate),
        raw_lgd=raw,
        economic_lgd=np.maximum(raw, 0) if workouts.floored else raw,
        final_lgd=completion.lgd,
        **source.filter(["default_date"]),
    )


def pool_table(
    defaults: pd.DataFrame,
    completion: Completion,
    draws: Array,
    pools: Pools,
    stress: Array | None,
    timely_lgd: Array,
    settings: CalibrationSettings,
) -> pd.DataFrame:
    """A row for each pool and one for all, by position in `Completion.averages`.

    One downturn period stands for every pool: that which gives the highest average over the same mix of
    pools, with its margins (15). In each pool, a period that has only the fallback gives way to one that has
    more. `stress` is each default's rise in predicted LGD under the scenario.
    """
    pool = completion.workouts.pool
    defaults = defaults.assign(
        margin_a=_by_pool("margin_a", settings.margin_a, pools.names)[pool],
        margin_b=_by_pool("margin_b", settings.margin_b, pools.names)[pool],
        floor=_by_pool("floor", 0.0 if isinstance(settings.floor, str) else settings.floor, pools.names)[
            pool
        ],
        timely_lgd=timely_lgd,
    )
    if stress is not None:
        defaults["stress"] = stress
    margin_c = _margin_c(completion, settings, draws)
    names = [*pools.names, "all"]
    parts = {at: defaults[pool == at] for at in np.unique(pool).tolist() if names[at] != "all"}
    parts[len(pools.names)] = defaults

    candidates = []
    for period in _periods_of(settings.downturn_years) or [[]]:
        rows = {
            at: {"pool": names[at], **_pool_row(part, draws[:, at].std(), margin_c[at], period, settings)}
            for at, part in parts.items()
        }
        candidates.append(pd.DataFrame.from_dict(rows, orient="index"))
    of_pools = slice(max(len(parts) - 1, 1))
    evidence = [table[of_pools].query("downturn_method != 'fallback'") for table in candidates]
    highest = pd.concat(evidence).sort_values("downturn_with_margin").groupby(level=0).tail(1)
    candidates = [
        table for table, found in zip(candidates, evidence, strict=True) if len(found)
    ] or candidates
    for table in candidates:
        gaps = highest.index.intersection(table.index[table["downturn_method"] == "fallback"])
        table.loc[gaps] = highest.loc[gaps]
        table["lgd"] = floored(
            table["downturn_with_margin"].fillna(table["long_run_average"]), table["floor"]
        )
        if len(table) > 1:
            _agree_with_pools(table)
    table = max(candidates, key=lambda table: table["downturn_with_margin"].iloc[-1])
    if pools.edges is not None:
        table["predicted_lgd_up_to"] = pd.Series(np.append(pools.edges, 1.0))
    return table.assign(downturn_estimate=table.pop("downturn_estimate"))


def without_late_cash(economic: Economic, period: int, floored: bool) -> Array:
    """Each default's LGD without the cash that came long after the maximum recovery period (26(b))."""
    flows = economic.defaults.flows
    timely = flows.where((flows.month <= LATE_PERIODS * period) | (flows.net < 0))
    lgd = replace(economic.defaults, flows=timely).lgd(economic.rate, economic.drawings_in_ead)
    return np.maximum(lgd, 0) if floored else lgd


def with_own_floors(estimates: pd.DataFrame, pool: pd.Series, floors: Array) -> pd.DataFrame:
    """Where each default has its own floor, a pool's floor and final LGD are its defaults' averages."""
    unfloored = estimates.set_index("pool")["downturn_with_margin"][pool].to_numpy()
    own = pd.DataFrame({"floor": floors, "lgd": np.maximum(unfloored, floors)})
    means = own.groupby(pool.to_numpy()).mean()
    means.loc["all"] = own.mean()
    return estimates.assign(**{name: estimates["pool"].map(column) for name, column in means.items()})


def _by_pool(key: str, given: Margin, pools: Sequence[str]) -> Array:
    if isinstance(given, Mapping):
        by_name = {str(name): value for name, value in given.items()}
    else:
        by_name = dict.fromkeys(pools, given)
    if set(by_name) != set(pools):
        raise InputError(
            f"{key} names the pools {listed(by_name, 20)}. Give one for each of {listed(pools, 20)}."
        )
    return np.array(
        [check_between(f"{key}, with 0.02 for 2 points,", by_name[pool], 0, 0.99) for pool in pools]
    )


def _margin_c(completion: Completion, settings: CalibrationSettings, draws: Array | None = None) -> Array:
    """By pool, and last for all: z x the bootstrap's standard error."""
    if not settings.irb:
        return np.zeros(completion.pools + 1)
    errors = np.std(completion.draws(settings.seed) if draws is None else draws, axis=0)
    widest = _MAX_SPREAD / np.sqrt(np.maximum(completion.counts(), 1))
    return np.asarray(special.ndtri(settings.confidence) * np.where(errors > ROUNDING, errors, widest))


def _pool_row(
    part: pd.DataFrame, error: float, margin_c: float, period: list[int], settings: CalibrationSettings
) -> dict[str, Any]:
    average = part["final_lgd"].mean()
    margin_a, margin_b, floor = (
        np.round(part[name].mean(), _DECIMALS) for name in ("margin_a", "margin_b", "floor")
    )
    found = _downturn(part, period) if settings.irb else _Downturn(np.nan, "none", 0)
    own_margin = margin_c if found.error is None else special.ndtri(settings.confidence) * found.error
    downturn = np.maximum(found.estimate, average)
    # With its own margin, the downturn is never below the long-run average with that one's (16).
    bound = np.maximum(found.estimate + own_margin, average + margin_c)
    return {
        "defaults": len(part),
        "closed": int(part["closed"].sum()),
        "past_period": int((~part["closed"] & ~part["projected"]).sum()),
        "projected": int(part["projected"].sum()),
        "observed_average": part.loc[~part["projected"], "economic_lgd"].mean(),
        "long_run_average": average,
        "std_error": error,
        "margin_a": margin_a,
        "margin_b": margin_b,
        "margin_c": margin_c,
        "long_run_with_margin": average + (margin_a + margin_b + margin_c),
        "downturn": downturn,
        "downturn_method": found.method,
        "downturn_defaults": found.defaults,
        "downturn_with_margin": bound + margin_a + margin_b,
        "downturn_margin_c": bound - downturn,
        "downturn_period": _period_name(period),
        "reference_value": _reference_value(part) if settings.irb else np.nan,
        "floor": floor,
        "downturn_estimate": found.estimate,
    }


def _agree_with_pools(table: pd.DataFrame) -> None:
    """The book's downturn is its pools' average. Its own downturn years would hold another mix of pools."""
    pools = table.iloc[:-1]
    book = table.index[-1]
    for name in ("downturn", "downturn_estimate", "downturn_with_margin", "downturn_margin_c", "lgd"):
        table.loc[book, name] = np.average(pools[name], weights=pools["defaults"])
    table.loc[book, "downturn_method"] = " and ".join(pools["downturn_method"].unique())


def warn_of_estimates(
    defaults: pd.DataFrame, estimates: pd.DataFrame, timely_lgd: Array, settings: CalibrationSettings
) -> None:
    def pools_where(chosen: pd.Series) -> list[str]:
        return list(estimates.loc[chosen, "pool"])

    chosen = estimates["downturn_period"].iloc[-1]
    if settings.downturn_years and (pools := pools_where(estimates["downturn_defaults"] < _MIN_FINISHED)):
        warn(of_answers.downturn_too_thin(pools, chosen, _MIN_FINISHED))
    unobserved = estimates["downturn_method"].isin(["model", "fallback"])
    if pools := pools_where(unobserved & (estimates["margin_a"] == 0)):
        warn(of_answers.margin_a_needed(pools))
    shortfall = estimates["reference_value"] - estimates["downturn_with_margin"]
    if pools := pools_where(shortfall > 0):
        warn(of_answers.downturn_below_reference(pools, float(shortfall.max())))
    if pools := pools_where(estimates["observed_average"].isna()):
        warn(of_answers.no_observed_average(pools))
    if settings.irb and (pools := pools_where(estimates["reference_value"].isna())):
        warn(of_answers.no_reference_value(pools))
    for period in _periods_of(settings.downturn_years):
        name = _period_name(period)
        finished = int(_finished_in(defaults, period).sum())
        unfinished = int(defaults["year"].isin(period).sum()) - finished
        hit = _finished_in(defaults, period)
        late = (timely_lgd - defaults["final_lgd"])[hit].mean()
        if finished >= _MIN_FINISHED and late > MATERIALITY:
            warn(of_answers.late_cash_left_out_of_downturn(name, late, LATE_PERIODS))
        if name != chosen and not (defaults.loc[hit, "pool"].value_counts() >= _MIN_FINISHED).any():
            warn(of_answers.downturn_not_observed(name, chosen))
        elif finished >= _MIN_FINISHED and unfinished > _MAX_OPEN_PER_FINISHED * finished:
            warn(of_answers.downturn_still_open(name, finished, unfinished))


# Downturn LGD by the best method that the data allows, and the reference value (EBA/GL/2019/03).


@dataclass(frozen=True)
class _Downturn:
    estimate: float  # before it is held at the long-run average
    method: str
    defaults: int  # the finished workouts of the period
    error: float | None = None  # None where it is the long-run average's


def _downturn(defaults: pd.DataFrame, period: Sequence[int]) -> _Downturn:
    average = defaults["final_lgd"].mean()
    hit = defaults.loc[_finished_in(defaults, period), "timely_lgd"]
    if len(hit) >= _MIN_FINISHED:
        spread = hit.std() if hit.std() > ROUNDING else _MAX_SPREAD
        return _Downturn(hit.mean(), "observed", len(hit), spread / np.sqrt(len(hit)))
    if "stress" in defaults:
        return _Downturn(average + defaults["stress"].mean(), "model", len(hit))
    return _Downturn(min(average + _FALLBACK_ADD_ON, _FALLBACK_CAP), "fallback", len(hit))


def _periods_of(years: Sequence[int]) -> list[list[int]]:
    """Years that follow each other are one period."""
    ordered = np.unique(years)
    starts = np.flatnonzero(np.diff(ordered) > 1) + 1
    return [part.tolist() for part in np.split(ordered, starts) if len(part)]


def _period_name(period: Sequence[int]) -> str:
    if not period:
        return ""
    return str(period[0]) if len(period) == 1 else f"{period[0]}-{period[-1]}"


def _finished_in(defaults: pd.DataFrame, period: Sequence[int]) -> Array:
    """Open workouts would be projected at the calm years' pattern, and so are left out (27)."""
    in_period = defaults["year"].isin(period) if period else False
    return np.asarray(in_period & ~defaults["projected"])


def by_year(defaults: pd.DataFrame) -> pd.DataFrame:
    """By default year: the average LGD, and total loss over total exposure. Open workouts are projected."""
    years = defaults.assign(loss=defaults["final_lgd"] * defaults["ead"]).groupby("year")
    table = years.agg(defaults=("ead", "size"), open=("projected", "sum"), average_lgd=("final_lgd", "mean"))
    return table.assign(loss_rate=years["loss"].sum() / years["ead"].sum())


def _reference_value(defaults: pd.DataFrame) -> float:
    """The mean LGD of the two years with the highest loss rates. NaN with fewer than two default years."""
    if "year" not in defaults or defaults["year"].nunique() < 2:
        return np.nan
    return float(by_year(defaults).nlargest(2, "loss_rate")["average_lgd"].mean())


# ELBE: the long-run average of the workouts still open at a reference age, re-based to that age.


def elbe_by_age(
    workouts: Workouts, estimates: pd.DataFrame, pools: int, settings: CalibrationSettings
) -> pd.DataFrame:
    """A row for each pool and age. `estimates` is by position in `Completion.averages`."""
    tables = []
    for age in range(0, workouts.months, -(-workouts.months // _MAX_ELBE_AGES)):
        counted = workouts.material_at(age)
        if not (counted & (workouts.months_since_default > age)).any():
            continue
        completion = Completion(workouts.rebased(age), pools)
        small = np.bincount(workouts.pool[workouts.open_at[:, age] & ~counted], minlength=pools)
        at = estimates.index.to_numpy()
        table = estimates[["pool"]].assign(
            months_in_default=age,
            accounts=completion.counts()[at],
            projected=completion.counts(completion.workouts.unfinished)[at],
            immaterial=np.append(small, small.sum())[at],
            elbe=completion.averages()[at],
        )
        margin_c = _margin_c(completion, settings)
        tables.append(_with_add_ons(table, estimates, margin_c[at]))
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
    age = workouts.months_since_default[rows]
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
