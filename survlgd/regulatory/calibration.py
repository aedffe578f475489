"""`calibrate`: the LGD figures that a bank files."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from survlgd.design.formula import parse
from survlgd.errors import check_whole, collecting_warnings, counted, warn
from survlgd.io.provenance import Source, describe_sources
from survlgd.models.rating_system import FIGURES, GRID, LossBasis, RatingSystem
from survlgd.models.registry import as_model, fitted_for
from survlgd.models.training import InMemory, Training
from survlgd.numerics.blocks import Array
from survlgd.options import checks_names
from survlgd.parallel import single_blas
from survlgd.portfolio.audit.findings import findings_of, warnings_among
from survlgd.portfolio.book import Book
from survlgd.portfolio.log import undated_closures
from survlgd.portfolio.outcomes import MERGE_MONTHS
from survlgd.portfolio.portfolio import Portfolio, sealed
from survlgd.regulatory import evidence, pool_estimates, wording
from survlgd.regulatory import evidence as impact
from survlgd.regulatory.economic_lgd import CostKey, Economic
from survlgd.regulatory.open_workouts import PATTERN, Completion, Workouts, expected_flows
from survlgd.regulatory.pool_estimates import CalibrationSettings, Margin, Preset
from survlgd.regulatory.pools import Pools
from survlgd.result import Outline, Result, attach_warnings

# From a calibration to the rating system that goes into production.


def rating_system_of(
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
        rate_source=economic.source,
        rate=float(np.max(economic.rate)) if economic.source == "one" else economic.add_on,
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
    )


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

    def __init__(
        self,
        book: Portfolio,
        economic: Economic,
        pools: Pools,
        stress: Array | None,
        settings: CalibrationSettings,
        sources: Sequence[Source],
        expected: Array | None,
    ) -> None:
        self.book = book
        self.settings = vars(settings) | {"discounting": economic.basis}
        self.pool_model = pools.model
        self._book = known = sealed(book)
        self._irb = settings.irb
        self._sources = sources
        rows = economic.defaults.row
        workouts = Workouts.of(
            economic, book.horizon, pools.codes[rows], known.loan_rank[rows], settings.irb, expected
        )
        projection = Completion(workouts, len(pools.names))
        draws = projection.draws(settings.seed)
        self.accounts = pool_estimates.default_table(known, economic, projection, pools)
        own_stress = None if stress is None else stress[rows]
        by_pool = pool_estimates.pool_table(self.accounts, projection, draws, pools, own_stress, settings)
        self.estimates = by_pool.reset_index(drop=True)
        self.pool_tests = pools.neighbour_tests(projection.averages(), draws)
        self.bridge = economic.bridge_to(
            {pool_estimates.PROJECTED: projection.raw, "each LGD floored at 0": projection.lgd}
        )
        self.reconciliation = pool_estimates.reconciliation(known, self.bridge)
        by_age = pool_estimates.elbe_by_age(
            workouts, by_pool, len(pools.names), partial(pool_estimates.margin_c, settings)
        )
        self.elbe = by_age.reset_index(drop=True)
        self.open_accounts = pool_estimates.open_accounts(workouts, self.accounts, by_pool, by_age)
        period = evidence.recovery_period(economic.defaults)
        self.recovery_period = period.iloc[:0] if known.ledger.paid is None else period
        self.backtest = evidence.projection_backtest(workouts, pools.names)
        self.years = self.marginal_recoveries = self.calendar_years = None
        has_cash = known.ledger.paid is not None
        if "year" in self.accounts:
            self.years = impact.by_default_year(self.accounts, economic.defaults, has_cash)
        if "year" in self.accounts and has_cash:
            self.marginal_recoveries = impact.marginal_recoveries(self.accounts, economic.defaults)
            self.calendar_years = impact.by_calendar_year(known, economic.defaults)
        self.rating_system = rating_system_of(known, economic, pools, self.estimates, self.elbe, settings)
        for sentence in (
            *wording.projection_cautions(projection, self.bridge, period, known),
            *wording.pool_cautions(self.estimates, settings),
            *wording.downturn_cautions(self.accounts, self.estimates, settings.downturn_years),
        ):
            warn(sentence)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the rating system as one JSON file, for `survlgd.load_model`.

        Args:
            path: the file to write.
        """
        self.rating_system.save(path)

    def summary(self) -> list[str]:
        """The answer in a few sentences.

        Returns:
            A list of sentences, as the terminal and the report show them.
        """
        whole = self.estimates.iloc[-1]
        sentences = list(
            wording.average_sentences(whole, self._book, self.settings["discounting"], self._irb)
        )
        if len(self.pool_tests):
            sentences.append(
                f"Neighbouring pools clearly differ in {self.pool_tests['rises'].sum()} of "
                f"{counted(len(self.pool_tests), 'pair')}."
            )
        sentences += wording.reconciliation_sentences(self.reconciliation, self._book)
        return [*sentences, wording.period_sentence(self.recovery_period, self._book)]

    def _outline(self) -> Outline:
        columns = ["pool", "defaults", "observed_average", "long_run_average"]
        if self._irb:
            columns += ["downturn", "margins", "lgd"]
        table = self.estimates.assign(
            margins=self.estimates["downturn_with_margin"] - self.estimates["downturn"]
        )
        return Outline(self._kind, "Estimates", table[columns], sources=self._sources)

    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table of the result.

        Returns:
            The tables, each by the name of the CSV file that `write_results` makes of it.
        """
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
            "data_log": self.book.log,
            "findings": self.book.findings,
        }
        return {name: table for name, table in tables.items() if table is not None}


@checks_names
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
    floor: Margin = 0.0,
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
        floor: the least final LGD, as 0.05; one figure, or one for each pool.
        seed: of the random draws.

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
    with collecting_warnings() as said, single_blas():
        economic = Economic.of(known, rates, add_on, settings.loss_rules)
        if pools is None:
            grouping = Pools.from_column(known, pool)
        else:
            grouping = Pools.from_model(known, model, pools, formula, seed)
        fitted = grouping.model
        stress = None
        if scenario:
            fitted = fitted or fitted_for(
                known, model, formula, "account" if isinstance(model, str) else None, seed
            )
            stress = (fitted.predict(book) - fitted.predict(book, scenario)).to_numpy()
        expected = expected_flows(known, economic.defaults, economic.chains, projection, formula, seed)
        result = Calibration(book, economic, grouping, stress, settings, sources, expected)
        own_rates = economic.source == "account" and rates is None
        for sentence in wording.data_cautions(known, economic.rate, own_rates, settings.irb):
            warn(sentence)
    result.settings["projection"] = getattr(projection, "name", projection)
    result.settings |= {"model": fitted and fitted.name, "formula": fitted and fitted.formula_}
    attach_warnings(result, said + undated_closures(known.log), warnings_among(findings_of(known)))
    return result
