"""`calibrate`: the LGD figures that a bank files."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from survlgd.display import percent, points
from survlgd.errors import (
    InputError,
    check_between,
    check_choice,
    check_seed,
    check_whole,
    collecting_warnings,
    counted,
    listed,
    warn,
)
from survlgd.io.provenance import describe_source
from survlgd.io.values.dates import NEVER
from survlgd.models.registry import fitted_for
from survlgd.numerics.blocks import Array
from survlgd.parallel import single_blas
from survlgd.portfolio.log import undated_closures, warnings_in
from survlgd.portfolio.portfolio import Portfolio, check_is_book
from survlgd.portfolio.summary import flattening_month
from survlgd.regulatory import downturn, evidence, in_default
from survlgd.regulatory.economic import Economic
from survlgd.regulatory.pools import Pools
from survlgd.regulatory.projection import FEWEST_IN_POOL, Projection, Workouts
from survlgd.result import Result

PRESETS = ("irb", "ifrs9")
_MATERIAL_LATE_CASH = 0.02


class Calibration(Result):
    """What `calibrate` returns. Averages are by number of defaults.

    Attributes:
        estimates: a row for each pool and one called `all`.
        accounts: by account_id, a row for each default: `raw_lgd` on the flows so far, `economic_lgd` the
            same floored, and `final_lgd` with an open workout projected.
        bridge: from 1 - recovery rate to the long-run average, rule by rule.
        elbe: ELBE and LGD in-default by pool and months in default.
        open_accounts: the same for each open default.
        pool_tests: whether each pool's average is below the next one's.
        recovery_period: the recovery and closure curves, as evidence for the horizon.
        backtest: the projection from an earlier date against what came.
        years: by default year, or None without dates.
        pool_model: the model that the pools were cut from, or None.
    """

    _kind = "calibrate"

    def __init__(
        self,
        book: Portfolio,
        economic: Economic,
        pools: Pools,
        stress: Array | None,
        settings: dict[str, Any],
    ) -> None:
        self.book = book
        self.settings = settings | {"discounting": economic.basis}
        self.pool_model = pools.model
        flows = economic.flows
        self._irb = settings["preset"] == "irb"
        self._seed = settings["seed"]
        rank = book._id_rank()[flows.row]
        workouts = Workouts.of(economic, book.horizon, pools.codes[flows.row], rank, floored=self._irb)
        projection = Projection(workouts, len(pools.names))
        self.accounts = self._defaults(economic, projection, pools)
        draws = projection.draws(self._seed)
        self.estimates = self._estimates(
            projection, draws, pools, None if stress is None else stress[flows.row]
        )
        self.pool_tests = pools.neighbour_tests(projection.averages(), draws)
        self.bridge = economic.bridge_to(
            {"open workouts projected": projection.raw, "each LGD floored at 0": projection.lgd}
        )
        self.elbe = in_default.elbe_by_age(workouts, self.estimates, len(pools.names), self._margin_c)
        self.open_accounts = in_default.open_accounts(workouts, self.accounts, self.estimates, self.elbe)
        self.elbe = self.elbe.reset_index(drop=True)
        self.estimates = self.estimates.reset_index(drop=True)
        self.recovery_period = evidence.recovery_period(flows).iloc[
            : 0 if book._ledger.paid is None else None
        ]
        self.backtest = evidence.projection_backtest(workouts, pools.names)
        self.years = downturn.by_year(self.accounts).reset_index() if "year" in self.accounts else None
        self._caution(projection)

    def _defaults(self, economic: Economic, projection: Projection, pools: Pools) -> pd.DataFrame:
        flows = economic.flows
        workouts = projection.workouts
        raw = economic.lgd
        source = self.book.accounts.iloc[flows.row]
        table = source[["ead"]].assign(pool=np.array(pools.names, object)[workouts.pool])
        if "default_date" in source:
            table["year"] = source["default_date"].dt.year.astype(np.int64)
        return table.assign(
            defaults=flows.defaults,
            months_in_default=np.minimum(flows.watched, flows.close_month),
            closed=flows.close_month != NEVER,
            projected=workouts.unfinished,
            rate=economic.rate,
            balance=flows.ead + np.bincount(flows.account, flows.drawing - flows.recovery, len(raw)),
            pv_recoveries=flows.present(flows.recovery, economic.rate),
            pv_costs=flows.present(flows.cost, economic.rate) + flows.upfront_cost,
            pv_drawings=flows.present(flows.drawing, economic.rate),
            raw_lgd=raw,
            economic_lgd=np.maximum(raw, 0) if self._irb else raw,
            final_lgd=projection.lgd,
        )

    def _margin_c(self, projection: Projection, draws: Array | None = None) -> Array:
        if not self._irb:
            return np.zeros(projection.pools + 1)
        error = np.std(projection.draws(self._seed) if draws is None else draws, axis=0)
        # Defaults that all ended alike prove no certainty: they get the widest error that a share can have.
        error = np.where(error > 1e-12, error, 0.5 / np.sqrt(np.maximum(projection.counts(), 1)))
        return np.asarray(special.ndtri(self.settings["confidence"]) * error)

    def _estimates(
        self, projection: Projection, draws: Array, pools: Pools, stress: Array | None
    ) -> pd.DataFrame:
        settings = self.settings
        margin_c = self._margin_c(projection, draws)
        rows = {}
        given = np.array([_margins(key, settings[key], pools.names) for key in ("margin_a", "margin_b")])
        for at, name in enumerate([*pools.names, "all"]):
            chosen = (projection.workouts.pool == at) | (at == len(pools.names))
            if not chosen.any() or (name == "all" and at < len(pools.names)):
                continue
            part = self.accounts[chosen]
            margins = given[:, projection.workouts.pool[chosen]].mean(axis=1).round(12)
            average = part["final_lgd"].mean()
            margin = sum(margins) + margin_c[at]
            stressed = np.nan
            method = "none"
            hit = 0
            if self._irb:
                stressed, method, hit = downturn.downturn(
                    part, settings["downturn_years"], None if stress is None else stress[chosen]
                )
            rows[at] = {
                "pool": name,
                "defaults": len(part),
                "closed": int(part["closed"].sum()),
                "past_period": int((~part["closed"] & ~part["projected"]).sum()),
                "projected": int(part["projected"].sum()),
                "observed_average": part.loc[~part["projected"], "economic_lgd"].mean(),
                "long_run_average": average,
                "std_error": np.std(draws[:, at]),
                "margin_a": margins[0],
                "margin_b": margins[1],
                "margin_c": margin_c[at],
                "long_run_with_margin": average + margin,
                "downturn": stressed,
                "downturn_method": method,
                "downturn_defaults": hit,
                "downturn_with_margin": stressed + margin,
                "reference_value": downturn.reference_value(part) if self._irb else np.nan,
            }
        table = pd.DataFrame.from_dict(rows, orient="index")
        if pools.edges is not None:
            table["predicted_lgd_up_to"] = pd.Series(np.append(pools.edges, 1.0))
        return table

    def _caution(self, projection: Projection) -> None:
        estimates = self.estimates
        years = self.settings["downturn_years"]
        if unseen := int(projection.unseen.sum()):
            warn(
                f"{counted(unseen, 'open workout')} have months ahead that no earlier workout has shown, "
                "and get nothing for those. Shorten the horizon."
            )
        late = -self.bridge.set_index("rule").loc["flows after the horizon", "change"]
        if late > _MATERIAL_LATE_CASH and projection.workouts.unfinished.any():
            warn(
                f"Cash after the horizon lowers the average by {points(late)}. "
                "It counts for old defaults, and so "
                "in ELBE, but is not projected for open ones. Consider a longer horizon."
            )
        if borrowed := int(projection.borrowed.sum()):
            warn(
                f"{counted(borrowed, 'open workout')} follow the whole book's pattern in months that fewer "
                f"than {FEWEST_IN_POOL} of their pool have shown."
            )
        if years and len(thin := estimates.loc[estimates["downturn_method"] != "observed", "pool"]):
            warn(
                f"Pool {listed(thin)} has fewer than {downturn.FEWEST_OBSERVED} defaults in {listed(years)}, "
                "so the next downturn method stands."
            )
        if len(none := estimates.loc[estimates["observed_average"].isna(), "pool"]):
            warn(f"Pool {listed(none)} has no finished workout, so no observed average.")
        if self._irb and len(none := estimates.loc[estimates["reference_value"].isna(), "pool"]):
            warn(f"Pool {listed(none)} has fewer than two default years, so no reference value.")
        if self._irb and self.book._ledger.paid is not None and not self.accounts["rate"].any():
            warn(
                "Nothing is discounted. The guidelines ask for the 3-month interbank rate plus 5 points: "
                "give --rates or --rate."
            )

    def _period_sentence(self) -> str:
        months = {
            name: flattening_month(self.recovery_period[name].to_numpy()) for name in ("recovered", "closed")
        }
        found = [
            f"the {curve} curve "
            + (
                f"flattens in month {month}"
                if month
                else f"has not flattened by month {len(self.recovery_period)}"
            )
            for curve, month in zip(("recovery", "closure"), months.values(), strict=True)
        ]
        return f"The maximum recovery period is {self.book.horizon} months; {' and '.join(found)}."

    def summary(self) -> list[str]:
        whole = self.estimates.iloc[-1]
        paid = self.book._ledger.paid is not None
        average = whole["long_run_average"]
        observed = whole["observed_average"]
        kind = "simulated default" if self.book._settings.simulated else "default"
        basis = f", discounted at {self.settings['discounting']}" * paid
        sentences = [
            f"The long-run average LGD is {percent(average)} over {counted(whole['defaults'], kind)}{basis}."
        ]
        if whole["projected"] and not np.isnan(observed):
            sentences.append(
                f"That projects {counted(whole['projected'], 'open workout')}; "
                f"finished ones alone give {percent(observed)}, "
                f"{points(observed - average)} {'higher' if observed > average else 'lower'}."
            )
        if self._irb:
            sentences.append(
                f"With margins it is {percent(whole['long_run_with_margin'])}. "
                f"Downturn LGD, by the {whole['downturn_method']} "
                f"method, is {percent(whole['downturn'])}, "
                f"and {percent(whole['downturn_with_margin'])} with margins."
            )
        else:
            sentences.append("The IFRS 9 preset applies no margins, floors or downturn.")
        if len(self.pool_tests):
            sentences.append(
                f"Neighbouring pools clearly differ in {self.pool_tests['rises'].sum()} of "
                f"{counted(len(self.pool_tests), 'pair')}."
            )
        return [
            *sentences,
            self._period_sentence() if paid else "ELBE and the recovery period need payments.",
        ]

    def _headline(self) -> pd.DataFrame:
        columns = [
            "pool",
            "defaults",
            "observed_average",
            "long_run_average",
            *["margin_c", "downturn"] * self._irb,
        ]
        return self.estimates[columns]

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {
            "estimates": self.estimates,
            "economic_lgd": self.accounts.reset_index(),
            "bridge": self.bridge,
            "elbe": self.elbe,
            "open_accounts": self.open_accounts.reset_index(),
            "pool_tests": self.pool_tests if len(self.pool_tests) else None,
            "recovery_period": self.recovery_period if len(self.recovery_period) else None,
            "projection_backtest": self.backtest,
            "default_years": self.years,
            "data_log": self.book.log,
        }
        return {name: table for name, table in tables.items() if table is not None}


def _margins(key: str, given: float | Mapping[str, float], pools: Sequence[str]) -> list[float]:
    by_name = (
        {str(name): value for name, value in given.items()}
        if isinstance(given, Mapping)
        else dict.fromkeys(pools, given)
    )
    if set(by_name) != set(pools):
        raise InputError(
            f"The margins name the pools {listed(by_name, 20)}. Give one for each of {listed(pools, 20)}."
        )
    return [check_between(f"{key}, with 0.02 for 2 points,", by_name[pool], 0, 0.99) for pool in pools]


def calibrate(
    book: Portfolio,
    pool: str | None = None,
    *,
    pools: int | None = None,
    model: Any = "cox",
    formula: str | None = None,
    rates: Any = None,
    add_on: float | None = None,
    indirect_costs: float = 0.0,
    cost_key: str = "ead",
    drawings_in_ead: bool = False,
    margin_a: float | Mapping[str, float] = 0.0,
    margin_b: float | Mapping[str, float] = 0.0,
    confidence: float = 0.9,
    downturn_years: Sequence[int] = (),
    scenario: Mapping[str, Any] | None = None,
    preset: str = "irb",
    seed: int = 0,
) -> Calibration:
    """Economic LGD, long-run average, downturn and ELBE. The book's horizon is the maximum recovery period.

    Args:
        pool: the accounts column that gives the pools; or
        pools: the number of pools to cut from the predictions of `model`, with `formula`.
        rates: one rate, a Series by account_id, or a dated table. By default the book's.
        add_on: added to each rate. By default 0.05 for a dated table, else 0.
        indirect_costs: the total so far, spread by `cost_key`: "ead", "account", "months" or "recoveries".
        drawings_in_ead: drawings enter the denominator too.
        margin_a, margin_b: in LGD, as 0.02; one figure, or one for each pool.
        confidence: margin C is the one-sided bound at this level.
        downturn_years: the default years of an observed downturn.
        scenario: downturn values of covariates, for `model` to estimate their impact.
        preset: "ifrs9" takes each loan's own rate, and no margins, floors or downturn.
    """
    check_is_book(book, "calibrate")
    check_choice("preset", preset, PRESETS)
    if pool is not None and pools is not None:
        raise InputError("Pools come from a column or from a model. Give pool or pools, not both.")
    years = [check_whole("A downturn year", year, 1900, 2200) for year in np.ravel(downturn_years).tolist()]
    if years and "default_date" not in book.accounts:
        raise InputError("Downturn years need default dates, and this book has none. Add default_date.")
    if preset == "ifrs9":
        refused = {"rates": rates is not None, "add_on": add_on, "margin_a": margin_a, "margin_b": margin_b}
        if given := [
            name
            for name, value in (refused | {"downturn_years": years, "scenario": scenario}).items()
            if value
        ]:
            raise InputError(
                f"IFRS 9 takes each loan's own rate, and no margins or downturn. Leave out {listed(given)}."
            )
        if "rate" not in book.accounts and book._settings.rate is None and book._ledger.paid is not None:
            raise InputError(
                "IFRS 9 discounts at each loan's effective rate. "
                "Add a rate column, or map one with --column rate=NAME."
            )
        rates = book.accounts.get("rate")
    settings: dict[str, Any] = {
        "preset": preset,
        "pool": pool,
        "pools": pools,
        "indirect_costs": indirect_costs,
        "cost_key": cost_key,
    }
    settings |= {
        "drawings_in_ead": drawings_in_ead,
        "margin_a": margin_a,
        "margin_b": margin_b,
        "scenario": scenario,
    }
    settings |= {
        "confidence": check_between("confidence", confidence, 0.51, 0.9999),
        "downturn_years": years,
        "seed": check_seed(seed),
    }
    with collecting_warnings() as said, single_blas():
        economic = Economic.of(book, rates, add_on, indirect_costs, cost_key, drawings_in_ead)
        grouping = (
            Pools.from_column(book, pool)
            if pools is None
            else Pools.from_model(book, model, pools, formula, seed)
        )
        stress = None
        fitted = grouping.model
        if scenario:
            fitted = fitted or fitted_for(
                book, model, formula, "account" if isinstance(model, str) else None, seed
            )
            stress = (fitted.predict(book) - fitted.predict(book, scenario)).to_numpy()
        settings |= {"model": fitted and fitted.name, "formula": fitted and fitted.formula_}
        result = Calibration(book, economic, grouping, stress, settings)
    result._sources = [describe_source(rates)] if isinstance(rates, str | os.PathLike) else []
    return result._warning_of(said + undated_closures(book.log), warnings_in(book.log))
