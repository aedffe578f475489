"""`calibrate`: the LGD figures that a bank files."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survlgd.design.formula import parse
from survlgd.display import percent, points
from survlgd.errors import check_whole, collecting_warnings, counted, in_words, warn
from survlgd.io.provenance import Source, describe_sources
from survlgd.models.base import PortfolioModel
from survlgd.models.rating_system import FIGURES, GRID, LossBasis, RatingSystem, floors_in
from survlgd.models.registry import as_model, fitted_for, is_fitted
from survlgd.models.training import InMemory, Training
from survlgd.numerics.blocks import Array
from survlgd.options import public
from survlgd.parallel import single_blas
from survlgd.portfolio.audit.findings import announced
from survlgd.portfolio.book import Book
from survlgd.portfolio.flows import CURED
from survlgd.portfolio.ledger import Weighting
from survlgd.portfolio.log import undated_closures
from survlgd.portfolio.outcomes import MERGE_MONTHS
from survlgd.portfolio.portfolio import Portfolio, audit_tables, cash_flow_table, sealed
from survlgd.portfolio.runoff import CurveShape, accounts_by_age, last_supported_month
from survlgd.portfolio.summary import SHOWN_GAP, final_rate
from survlgd.regulatory import evidence, pool_estimates
from survlgd.regulatory.economic_lgd import AFTER_HORIZON, CostKey, Economic, LossRules
from survlgd.regulatory.open_workouts import MATERIAL_LATE_CASH, MIN_IN_POOL, PATTERN, Completion, complete
from survlgd.regulatory.pool_estimates import ROUNDING, CalibrationSettings, Margin, Pools, Preset
from survlgd.result import Answer, Outline, Result
from survlgd.wording import of_answers

_PROJECTED = "open workouts projected"  # a rule of the bridge
_MIN_SUPERVISORY_RATE = 0.04  # 5 points above the lowest interbank rates
_MIN_PROBATION_ROWS = 4  # month-end rows, which span three full months (EBA/GL/2016/07, 71)
_MIN_YEARS = 5  # of history (EBA/GL/2017/16, 147), which may start at any day of its first month


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Result):
    """What `calibrate` returns. Averages are by number of defaults.

    Attributes:
        estimates: a row for each pool and one called `all`, with defaults, observed_average,
            long_run_average, the margins, downturn and the final lgd. The manual defines each column.
        accounts: by account_id, a row for each default: `raw_lgd` on the flows so far, `economic_lgd` the
            same floored, and `final_lgd` with an open workout projected.
        bridge: from 1 - recovery rate to the long-run average, rule by rule.
        reconciliation: from the LGD that the other commands print to the long-run average.
        elbe: by pool and months_in_default: accounts, elbe, downturn_add_on, margin and lgd_in_default.
        open_accounts: the same for each open default.
        pool_tests: whether each pool's average is below the next one's.
        recovery_period: the recovery and closure curves, as evidence for the horizon.
        backtest: by pool, the projection from an earlier date: projected_rate, actual_rate and std_error.
        years: by default year: defaults, average_lgd, loss_rate and cure_rate; or None without dates.
        marginal_recoveries, calendar_years: the recoveries by year, for the downturn analysis; or None.
        rating_system: what `save` writes, ready to `predict`.
        pool_model: the model that the pools were cut from, or None.
    """

    _kind = "calibrate"

    estimates: pd.DataFrame
    accounts: pd.DataFrame
    bridge: pd.DataFrame
    reconciliation: pd.DataFrame
    elbe: pd.DataFrame
    open_accounts: pd.DataFrame
    pool_tests: pd.DataFrame
    recovery_period: pd.DataFrame
    backtest: pd.DataFrame
    years: pd.DataFrame | None
    marginal_recoveries: pd.DataFrame | None
    calendar_years: pd.DataFrame | None
    rating_system: RatingSystem
    pool_model: PortfolioModel | None
    settings: dict[str, Any]
    warnings: list[str]
    _book: Book
    _settings: CalibrationSettings
    _pools: Pools
    _sources: Sequence[Source]

    @cached_property
    def book(self) -> Portfolio:
        """The book that was calibrated. It is a copy, so no edit of it reaches the result."""
        return Portfolio(self._book)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the rating system as one JSON file, for `survlgd.load_model`.

        Args:
            path: the file to write.
        """
        self.rating_system.save(path)

    def _answer(self) -> Answer:
        whole = self.estimates.iloc[-1]
        average = whole["long_run_average"]
        defaults = counted(
            whole["defaults"], "simulated default" if self._book.settings.simulated else "default"
        )
        basis = "" if self._book.ledger.paid is None else f", discounted at {self.settings['discounting']}"
        sentences = [f"The long-run average LGD is {percent(average)} over {defaults}{basis}."]
        figures = {"Long-run average LGD": percent(average)}
        if self._settings.irb:
            steps = {
                f"a downturn by the {whole['downturn_method']} method": whole["downturn"] - average,
                "the margins": whole["downturn_with_margin"] - whole["downturn"],
                "the floor": whole["lgd"] - whole["downturn_with_margin"],
            }
            added = [f"{points(step)} for {name}" for name, step in steps.items() if step >= SHOWN_GAP]
            sentences.append(
                f"The final figure is {percent(whole['lgd'])}, with {in_words(added or ['nothing added'])}."
            )
            figures |= {"Downturn LGD": percent(whole["downturn"]), "Final LGD": percent(whole["lgd"])}
        else:
            sentences.append("The IFRS 9 preset applies no margins, floors or downturn.")
            figures["Its standard error"] = points(whole["std_error"])
        gap = whole["observed_average"] - average
        if whole["projected"] and not np.isnan(gap):
            source = self.settings["projection"]
            shift = f"put it {points(gap)} {'higher' if gap > 0 else 'lower'}"
            sentences.append(
                f"The average projects {counted(whole['projected'], 'open workout')} by "
                f"{'the pattern of earlier ones' if source == PATTERN else source}; finished ones alone "
                f"would {shift if abs(gap) >= SHOWN_GAP else 'give the same'}."
            )
        if len(self.pool_tests):
            cut_from = (
                "" if self.pool_model is None else f", cut from the predictions of {self.pool_model.name},"
            )
            sentences.append(
                f"Neighbouring pools{cut_from} clearly differ in {self.pool_tests['rises'].sum()} of "
                f"{counted(len(self.pool_tests), 'pair')}."
            )
        return Answer(sentences, list(self._remarks()), figures | {"Defaults": f"{whole['defaults']:,}"})

    def _remarks(self) -> Iterator[str]:
        book = self._book
        whole = self.estimates.iloc[-1]
        if self._settings.scenario:
            yield f"The scenario's effects come from the predictions of {self.settings['model']}."
        if self._settings.irb and whole["downturn_estimate"] < whole["downturn"] - ROUNDING:
            where = "" if len(self.estimates) == 1 else " in each pool where it falls below that"
            yield (
                f"Downturn LGD is {percent(whole['downturn_estimate'])} by the {whole['downturn_method']} "
                f"method, and is raised to the long-run average{where}. "
                f"That gives {percent(whole['downturn'])}."
            )
        steps = self.reconciliation[self.reconciliation["change"].abs() >= SHOWN_GAP]
        if len(steps):
            within = "" if book.ledger.paid is None else f" within {counted(book.horizon, 'month')}"
            causes = "; ".join(f"{step.rule} ({100 * step.change:+.1f})" for step in steps.itertuples())
            yield (
                f"By exposure{within}, 1 less the book's recovery rate is "
                f"{percent(self.reconciliation['lgd'].iloc[0])}. These rules, in points, lead from there to "
                f"the long-run average: {causes}."
            )
        if book.ledger.paid is None:
            yield "ELBE and the recovery period need payments."
            return
        recovered, closed = (_shape_of(self.recovery_period[name], book) for name in ("recovered", "closed"))
        yield (
            f"The maximum recovery period is {counted(book.horizon, 'month')}. By number of defaults and "
            f"before costs, the recovery curve {recovered.in_words()}. The share closed {closed.in_words()}."
        )

    def _outline(self) -> Outline:
        columns = ["pool", "defaults", "observed_average", "long_run_average"]
        if self._settings.irb:
            columns += ["downturn", "margins", "lgd"]
        table = self.estimates.assign(
            margins=self.estimates["downturn_with_margin"] - self.estimates["downturn"]
        )
        return Outline(self._kind, "Estimates", table[columns], sources=self._sources, book=self._book)

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {
            "estimates": self.estimates,
            "economic_lgd": self.accounts.reset_index(),
            "bridge": self.bridge,
            "reconciliation": self.reconciliation,
            "elbe": self.elbe,
            "open_accounts": self.open_accounts.reset_index(),
            "pool_tests": self.pool_tests if len(self.pool_tests) else None,
            "recovery_period": self.recovery_period if len(self.recovery_period) else None,
            "projection_backtest": self.backtest,
            "default_years": self.years,
            "marginal_recoveries": self.marginal_recoveries,
            "calendar_years": self.calendar_years,
            **cash_flow_table(self._book),
            **audit_tables(self._book),
        }
        return {name: table for name, table in tables.items() if table is not None}


@public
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
    cost_key: CostKey = "ead",
    drawings_in_ead: bool = False,
    margin_a: Margin = 0.0,
    margin_b: Margin = 0.0,
    confidence: float = 0.9,
    downturn_years: Sequence[int] = (),
    scenario: Mapping[str, Any] | None = None,
    preset: Preset = "irb",
    projection: Any = PATTERN,
    costs_in_ead: bool = False,
    merge_months: int = MERGE_MONTHS,
    floor: Margin | str = 0.0,
    seed: int = 0,
) -> Calibration:
    """Economic LGD, long-run average, downturn and ELBE.

    The book's horizon is the maximum recovery period.

    Args:
        book: a `Portfolio`. With outcomes only, there is no ELBE past default.
        pool: the accounts column that gives the pools.
        pools: or the number of pools to cut from the predictions of `model`.
        model: a name or a model, for `pools` and `scenario`.
        formula: that model's.
        rates: one rate, a Series by account_id, or a dated table. By default the book's.
        add_on: added to each rate. By default 0.05 for a dated table, else 0.
        indirect_costs: their total so far.
        cost_key: spread them by "ead", "account", "months" or "recoveries".
        drawings_in_ead: drawings enter the denominator too.
        margin_a: for flaws in data and method, in LGD, as 0.02. One figure, or one for each pool.
        margin_b: the same, for changes in lending and collection.
        confidence: margin C is the one-sided bound at this level.
        downturn_years: the default years of observed downturns. Years that follow each other are one period.
        scenario: downturn values of covariates, for `model` to estimate their impact.
        preset: "ifrs9" takes each loan's own rate, and no margins, floors or downturn.
        projection: what completes the open workouts: "pattern", or a model as `forecast` takes it.
        costs_in_ead: the costs from before default are in the EAD already, and are not added.
        merge_months: a default less than so long after a cure continues the first. 9 or more.
        floor: the least final LGD, as 0.05; one figure, one for each pool, or a column with each loan's.

    Returns:
        A `Calibration`.

    Examples:
        >>> book = survlgd.simulate(1000).portfolio(rate=0.07)
        >>> result = survlgd.calibrate(book, pool="housing", margin_a=0.01)
        >>> result.estimates["pool"].tolist()
        ['other', 'owner', 'tenant', 'all']
        >>> result.save("rating.json")
    """
    known = sealed(book, "calibrate")
    years = [check_whole("A downturn year", year, 1900, 2200) for year in np.ravel(downturn_years).tolist()]
    settings = CalibrationSettings(
        preset=preset,
        pool=pool,
        pools=pools,
        indirect_costs=indirect_costs,
        cost_key=cost_key,
        drawings_in_ead=drawings_in_ead,
        costs_in_ead=costs_in_ead,
        merge_months=merge_months,
        floor=floor,
        margin_a=margin_a,
        margin_b=margin_b,
        scenario=scenario,
        confidence=confidence,
        downturn_years=years,
        seed=seed,
    )
    settings.check_against(known, rates, add_on)
    as_model(model)  # a wrong name or formula is an error even where no model is needed
    if formula is not None:
        parse(formula)
    sources = describe_sources(rates) if isinstance(rates, str | os.PathLike) else ()
    if not settings.irb:
        rates = known.accounts.get("rate")
    rules = LossRules(indirect_costs, cost_key, drawings_in_ead, costs_in_ead, merge_months)
    with collecting_warnings() as said, single_blas():
        economic = Economic.of(known, rates, add_on, rules)
        if pools is None:
            grouping = Pools.from_column(known, pool)
        else:
            grouping = Pools.from_model(known, model, pools, formula, seed)
        fitted = grouping.model
        stress = None
        if scenario:
            weighting: Weighting | None = "account" if isinstance(model, str) else None
            fitted = fitted or fitted_for(known, model, formula, weighting, seed)
            rise = fitted.predict(book) - fitted.predict(book, scenario)
            stress = rise.to_numpy()[economic.defaults.row]
        if fitted is None and (as_model(model).name != "cox" or is_fitted(model)):
            warn(of_answers.model_makes_no_pools(as_model(model).name))
        completion = complete(
            known, economic, grouping.codes, len(grouping.names), settings.irb, projection, formula, seed
        )
        record = vars(settings) | {
            "discounting": economic.discounting,
            "projection": getattr(projection, "name", projection),
            "model": fitted and fitted.name,
            "formula": fitted and fitted.formula_,
        }
        result = _calibration_of(known, economic, completion, grouping, stress, settings, record, sources)
        _warn_of_completion(completion, result, known)
        _warn_of_data(known, economic.rate, economic.rate_source == "account" and rates is None, settings.irb)
    return replace(result, warnings=announced(said + undated_closures(known.log), known))


def pools_of(result: Calibration) -> Pools:
    """For the report."""
    return result._pools  # noqa: SLF001


def _calibration_of(
    book: Book,
    economic: Economic,
    completion: Completion,
    pools: Pools,
    stress: Array | None,
    settings: CalibrationSettings,
    record: dict[str, Any],
    sources: Sequence[Source],
) -> Calibration:
    defaults = economic.defaults
    workouts = completion.workouts
    draws = completion.draws(settings.seed)
    accounts = pool_estimates.default_table(book, economic, completion, pools)
    timely_lgd = pool_estimates.without_late_cash(economic, book.horizon, workouts.floored)
    by_pool = pool_estimates.pool_table(accounts, completion, draws, pools, stress, timely_lgd, settings)
    by_age = pool_estimates.elbe_by_age(workouts, by_pool, len(pools.names), settings)
    estimates = by_pool.reset_index(drop=True)
    pool_estimates.warn_of_estimates(accounts, estimates, timely_lgd, settings)
    still_open = pool_estimates.open_accounts(workouts, accounts, by_pool, by_age)
    if isinstance(settings.floor, str):
        floors = floors_in(book.accounts.iloc[defaults.row], settings.floor)
        estimates = pool_estimates.with_own_floors(estimates, accounts["pool"], floors)
        own = pd.Series(floors, accounts.index)[still_open.index]
        still_open["lgd_in_default"] = np.maximum(still_open["lgd_in_default"], own)
    elbe = by_age.reset_index(drop=True)
    bridge = economic.bridge_to({_PROJECTED: completion.raw, "each LGD floored at 0": completion.lgd})
    period = evidence.recovery_period(defaults)
    has_cash = book.ledger.paid is not None
    dated = "year" in accounts
    return Calibration(
        estimates=estimates,
        accounts=accounts,
        bridge=bridge,
        reconciliation=_reconciliation(book, bridge),
        elbe=elbe,
        open_accounts=still_open,
        pool_tests=pools.neighbour_tests(completion.averages(), draws),
        recovery_period=period if has_cash else period.iloc[:0],
        backtest=evidence.projection_backtest(workouts, pools.names),
        years=evidence.by_default_year(accounts, defaults, has_cash) if dated else None,
        marginal_recoveries=evidence.marginal_recoveries(accounts, defaults) if dated and has_cash else None,
        calendar_years=evidence.by_calendar_year(book, defaults) if dated and has_cash else None,
        rating_system=_rating_system(book, economic, pools, estimates, elbe, settings),
        pool_model=pools.model,
        settings=record,
        warnings=[],
        _book=book,
        _settings=settings,
        _pools=pools,
        _sources=sources,
    )


def _reconciliation(book: Book, bridge: pd.DataFrame) -> pd.DataFrame:
    """From the LGD that the other commands print to the long-run average.

    The bridge starts from what has been recovered so far. The recovery curve already allows for what open
    workouts will bring, so here the projection counts only for what it adds to the curve.
    """
    by_exposure = 1 - final_rate(book, "exposure")
    by_number = 1 - final_rate(book, "account")
    steps = bridge.set_index("rule")["change"].iloc[1:]
    steps[_PROJECTED] += bridge["lgd"].iloc[0] - by_number
    changes = {
        "1 - recovery rate at the horizon, by exposure": 0.0,
        "each default counted once": by_number - by_exposure,
        **steps.rename({_PROJECTED: "open workouts projected from their balances, not by the curve"}),
    }
    table = pd.DataFrame({"rule": list(changes), "change": list(changes.values())})
    return table.assign(lgd=by_exposure + table["change"].cumsum())


def _rating_system(
    book: Book,
    economic: Economic,
    pools: Pools,
    estimates: pd.DataFrame,
    elbe: pd.DataFrame,
    settings: CalibrationSettings,
) -> RatingSystem:
    downturn = estimates["downturn"].fillna(estimates["long_run_average"])
    table = estimates.assign(
        downturn=downturn, margin=(estimates["downturn_with_margin"] - downturn).fillna(0)
    )
    unreached = pd.Index(pools.names).difference(table["pool"])
    # A model's pool may have no default of its own, and is then rated as the book is.
    table = pd.concat(
        [
            table.iloc[:-1],
            table.iloc[[-1] * len(unreached)].assign(pool=unreached, defaults=0),
            table.iloc[-1:],
        ]
    )
    basis = LossBasis(
        preset=settings.preset,
        rate_source=economic.rate_source,
        rate=float(np.max(economic.rate)) if economic.rate_source == "one" else economic.add_on,
        indirect_cost_share=settings.indirect_costs / float(economic.defaults.ead.sum()),
        cost_key=settings.cost_key,
        drawings_in_ead=settings.drawings_in_ead,
        costs_in_ead=settings.costs_in_ead,
        merge_months=settings.merge_months,
    )
    return RatingSystem(
        model=pools.model,
        pool_column=settings.pool,
        cuts=np.zeros(0) if pools.edges is None else pools.edges,
        pools=table[list(FIGURES)].reset_index(drop=True),
        elbe=elbe[list(GRID)].head(0 if book.ledger.paid is None else len(elbe)),
        basis=basis,
        training_=Training.of(InMemory(book), "account"),
        floor_column=settings.floor if isinstance(settings.floor, str) else None,
    )


def _shape_of(curve: pd.Series, book: Book) -> CurveShape:
    months = last_supported_month(accounts_by_age(book.ledger.ages.months_since_default))
    return CurveShape.of(curve.to_numpy()[:months])


def _warn_of_completion(completion: Completion, result: Calibration, book: Book) -> None:
    if unseen := int(completion.unseen.sum()):
        warn(of_answers.pattern_too_short(unseen))
    late = -result.bridge.set_index("rule").loc[AFTER_HORIZON, "change"]
    if late > MATERIAL_LATE_CASH and completion.workouts.unfinished.any():
        curve = result.recovery_period["recovered"]
        months = _shape_of(curve, book).month_99
        warn(of_answers.late_cash_not_projected(late, int(months) if months > book.horizon else len(curve)))
    if borrowed := int(completion.borrowed.sum()):
        warn(of_answers.pattern_borrowed(borrowed, MIN_IN_POOL))


def _warn_of_data(book: Book, rate: Array, contract_rates: bool, irb: bool) -> None:
    terms = book.tables.terms
    has_cash = book.ledger.paid is not None
    lacking = (book.ledger.ages.outcome == CURED) & np.isnan(terms.get("cure_balance", np.nan))
    if has_cash and lacking.any():
        warn(of_answers.cure_balance_assumed(int(lacking.sum())))
    if not irb:
        return
    tape = book.settings.tape
    has_cures = (book.ledger.ages.outcome == CURED).any()
    if (
        tape
        and has_cures
        and tape.reads_probation(book.tables.columns)
        and 0 < tape.probation < _MIN_PROBATION_ROWS
    ):
        warn(of_answers.probation_short(tape.probation, _MIN_PROBATION_ROWS))
    if has_cash and not rate.any():
        warn(of_answers.lgd_not_discounted())
    elif has_cash and contract_rates:
        warn(of_answers.discounted_at_contract_rate())
    elif has_cash and rate.max() < _MIN_SUPERVISORY_RATE:
        warn(of_answers.discount_rate_low(float(rate.max())))
    as_of = book.settings.as_of
    if as_of is not None and as_of - terms["default_date"].min() < _MIN_YEARS * 365 - 31:
        warn(of_answers.observation_period_short(_MIN_YEARS))
