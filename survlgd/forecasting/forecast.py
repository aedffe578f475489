"""`forecast`: the remaining recovery of each account, and the book's cash by month."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from survlgd.design.sample import segments_beside_all
from survlgd.display import LONG_SCHEDULE, by_year, money_range, percent, rough_money
from survlgd.errors import InputError, check_whole, collecting_warnings, counted, in_words, warn
from survlgd.forecasting.backtest import Backtest
from survlgd.forecasting.band import Uncertainty, sale_timing_variance, warn_of_band
from survlgd.forecasting.projection import ExpectedCash, Projection, ProjectionSettings, calendar, flattened
from survlgd.io.provenance import Source, describe_sources
from survlgd.io.values.dates import NEVER, last_whole_month
from survlgd.limits import MAX_HORIZON
from survlgd.models.base import PortfolioModel
from survlgd.models.interface import Fitted
from survlgd.models.registry import as_model, fitted_for, is_fitted
from survlgd.models.training import with_formula_notes
from survlgd.numerics.blocks import Array
from survlgd.options import option, public
from survlgd.parallel import single_blas
from survlgd.portfolio.audit.findings import announced
from survlgd.portfolio.book import Book
from survlgd.portfolio.book_settings import rates_in, settle_rate
from survlgd.portfolio.economy import Scenario, read_scenarios
from survlgd.portfolio.ledger import Weighting
from survlgd.portfolio.log import undated_closures
from survlgd.portfolio.portfolio import Portfolio, audit_tables, cash_flow_table, sealed
from survlgd.portfolio.summary import SHOWN_GAP, book_answer
from survlgd.result import Answer, Outline, Result
from survlgd.wording import of_answers

_BAND = ["expected", "low", "high"]
_TO_DATE = ["to_date", "curve_to_date"]
_KINDS = ["receipts", "costs", "cures", "extrapolated"]
_SHOWN_SHARE = 0.0005  # less reads 0.0%
_SHOWN_DRIFT = 0.01
_MATERIAL_ERROR = 0.05  # from the date of a bulk sale; a judgement


@dataclass(frozen=True)
class ForecastSettings:
    segment: str | None
    discount_rate: float | str | None
    ahead: int | None
    cut: str | None
    scenario: Path | Mapping[str, Any] | str | None
    projection: ProjectionSettings


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Result):
    """What `forecast` returns. Rates are discounted to default as the book is; cash is undiscounted.

    Attributes:
        accounts: by account_id: ead, months_observed, closed, recovered_rate, remaining_rate, ultimate_rate,
            remaining_cash and present_value.
        schedule: by calendar month: expected, low, high; receipts, costs and cures, where expected is
            receipts - costs + cures; and the part of expected that is extrapolated.
        totals: a row for `all` and each segment: the same over all months, and its present value. With
            segments, also the recovery `to_date` and the model's `curve_to_date`, within the horizon.
        experience: the factor of each vintage and calendar month against the book's average, with its limits.
        by_scenario: each scenario's weight and totals, or None. The other tables hold the weighted result.
        segment_schedule: the schedule by segment and month, or None.
        backtest: with a cut, the forecast against what came; else None.
        model: the fitted model.
        book: the portfolio that was forecast: with a cut, as it was known then.
    """

    _kind = "forecast"

    accounts: pd.DataFrame
    schedule: pd.DataFrame
    totals: pd.DataFrame
    experience: pd.DataFrame
    by_scenario: pd.DataFrame | None
    segment_schedule: pd.DataFrame | None
    backtest: Backtest | None
    model: PortfolioModel
    settings: dict[str, Any]
    warnings: list[str]
    _book: Book
    _settings: ForecastSettings
    _projection: Projection
    _drift_effect: float
    _scenarios: Sequence[Scenario]
    _sources: Sequence[Source]

    @cached_property
    def book(self) -> Portfolio:
        """The portfolio that was forecast. It is a copy, so no edit of it reaches the result."""
        return Portfolio(self._book)

    def _answer(self) -> Answer:
        book = self._book
        whole = self.totals.iloc[0]
        settings = self._settings.projection
        until = settings.until
        of_book = book_answer(book, self.model.weighting)
        figures = {
            "Recovery to come, with cures" if whole["cures"] else "Cash to come": rough_money(
                whole["expected"]
            ),
            f"{percent(settings.level, 0)} band": money_range(whole["low"], whole["high"]),
            "Open workouts": f"{whole['open_accounts']:,}",
        }
        if not whole["open_accounts"]:
            end = "the horizon" if until == book.horizon else f"month {until}"
            first = f"Every account is closed or past {end}, so nothing more is forecast."
            return Answer([first, *of_book.sentences], of_book.remarks, figures)
        if _discount_rates(book, self._settings.discount_rate).any():
            figures["Present value"] = rough_money(whole["present_value"])
        tested = self.backtest.sentences() if self.backtest else []
        tail = tail_sentences(self._projection, whole["extrapolated"] / (whole["expected"] or 1), "the cash")
        moved, unmoved = self._band_sentences()
        sentences = [*self._cash_sentences(whole), *tested[:1], *moved, *tail[:1]]
        if past := int((~book.ledger.closed & (book.ledger.ages.months_since_default >= until)).sum()):
            sentences.append(f"Nothing is forecast for {counted(past, 'open workout')} past month {until}.")
        sentences.append(
            f"The forecast takes the book from {percent(whole['recovered_rate'])} of exposure recovered to "
            f"{percent(whole['ultimate_rate'])}."
        )
        remarks = [*tested[1:], *tail[1:], *self._rate_sentences(), *unmoved, *of_book.sentences]
        curve = book.curve("exposure")[-1] if until == book.horizon == self._projection.months else None
        if curve is not None and abs(whole["ultimate_rate"] - curve) >= SHOWN_GAP:
            remarks.append(
                f"The forecast does not end at the curve's {percent(curve)} of exposure, because the curve "
                f"treats all balances of one age alike, open or closed, and {self.model.name} projects the "
                "open ones."
            )
        return with_formula_notes(Answer(sentences, [*remarks, *of_book.remarks], figures), [self.model])

    def _cash_sentences(self, whole: pd.Series) -> list[str]:
        book = self._book
        settings = self._settings.projection
        since = "" if book.as_of is None else f"After {pd.offsets.MonthEnd().rollback(book.as_of):%Y-%m-%d}, "
        rates = _discount_rates(book, self._settings.discount_rate)
        at = "each account's own rate" if np.ptp(rates) else f"{100 * rates[0]:.4g}% a year"
        worth = f", worth {rough_money(whole['present_value'])} at {at}" if rates.any() else ""
        ahead = self._settings.ahead
        span = (
            f"by their month {settings.until}" if ahead is None else f"in the next {counted(ahead, 'month')}"
        )
        answer = (
            f"{since}{self.model.name} expects the {counted(whole['open_accounts'], 'open workout')} to "
            f"bring {rough_money(whole['expected'])} more {span} "
            f"({percent(settings.level, 0)} band {money_range(whole['low'], whole['high'])}){worth}."
        )
        parts = ""
        if whole["costs"]:
            parts += f", less {rough_money(whole['costs'])} of costs"
        if whole["cures"]:
            parts += f", plus {rough_money(whole['cures'])} in the balances of cures, which are no cash"
        if ahead is not None and not parts:
            return [answer, f"The total is the {ahead}-month estimated remaining collections (ERC)."]
        receipts = "receipts" if ahead is None else "estimated remaining collections (ERC)"
        return (
            [answer, f"The total is {rough_money(whole['receipts'])} of {receipts}{parts}."]
            if parts
            else [answer]
        )

    def _rate_sentences(self) -> list[str]:
        rate = self._settings.discount_rate
        own = self._book.ledger.common_rate
        if not rate or rate == own or (isinstance(rate, str) and own is None):
            return []
        given = f"rate in {rate}" if isinstance(rate, str) else f"{100 * rate:.4g}%"
        at = "each account's own rate" if own is None else f"{100 * own:.4g}%"
        return [
            f"The {given} is for the present value alone. Recovery rates and LGD are "
            f"discounted to default at {at}."
        ]

    def _band_sentences(self) -> tuple[list[str], list[str]]:
        """What the forecast makes of drift and of the economy: where that moves the figure, and where not."""
        moved = []
        unmoved = []
        if len(self._scenarios) > 1:
            weights = in_words(f"{each.name} ({each.weight:.0%})" for each in self._scenarios)
            moved.append(f"It is weighted over the scenarios {weights}.")
        elif (scenario := self._scenarios[0]).columns:
            constants = (
                f"{name} at {value}" for name, value in scenario.constants.items() if np.ndim(value) == 0
            )
            path = f"the given {in_words(scenario.columns)}"
            moved.append(f"It is for a scenario, with {in_words(list(constants) or [path])}.")
        fitted = self._projection.fitted
        economy = fitted.preprocessor.economy_of(self._book)
        followed = fitted.design.followed if fitted.design else ()
        held = [name for name in followed if any(name not in each.columns for each in self._scenarios)]
        if held and economy is not None:
            today = np.array(economy.today)
            values = in_words(f"{name} at {economy.series[name].at(today):g}" for name in held)
            moved.append(f"It holds {values}, as last known, and the band allows for past swings.")
        experience = self._projection.experience
        if experience is None:
            wanted = self._settings.projection.drift
            why = "The book has too few dated vintages to show a drift, so the" if wanted else "The"
            unmoved.append(f"{why} band leaves out drift in the vintages and in the calendar.")
        elif experience.factors.detected:
            moved += drift_sentences(self._drift_effect)
            unmoved.append("The band allows for the drift that the book shows.")
        else:
            unmoved.append(
                "The book shows no clear drift, "
                "and the band allows for no greater shift than its past has had."
            )
        if experience is not None and np.ptp(experience.factors.season):
            unmoved.append("The book has seasons, which the months follow.")
        return moved, unmoved

    def _outline(self) -> Outline:
        details = {}
        if self._settings.segment:
            details["By segment"] = self.totals[
                ["segment", "open_accounts", *_TO_DATE, *_BAND, "present_value"]
            ]
        if self.by_scenario is not None:
            details["By scenario"] = self.by_scenario[["scenario", "weight", *_BAND, "present_value"]]
        table = self.backtest.by_month if self.backtest else self.schedule
        hidden = _KINDS[:3] if self.schedule["extrapolated"].any() else _KINDS
        table = table.drop(columns=hidden, errors="ignore")
        amount = "recovery, with cures," if self.totals["cures"].any() else "cash"
        title = f"Back-test: {amount}" if self.backtest else f"Expected {amount}"
        if len(table) > LONG_SCHEDULE:
            title += " by year. The schedule has each month, with its band"
            headline = by_year(table.drop(columns=["low", "high"]))
        else:
            title += " by month"
            headline = table.reset_index()
        return Outline(
            self._kind, title, headline, details, {self.model.name: self.model}, self._sources, self._book
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        accounts = self.accounts.assign(**self._book.accounts.filter(["default_date"]))
        codes, names = segment_codes(self._book.accounts, self._settings.segment)
        if names:
            accounts["segment"] = np.array(names, object)[codes]
        # Not accounts.csv, which is the likeliest name of the user's own input.
        indexed = {
            "account_forecasts": accounts,
            "schedule": self.schedule,
            "segment_schedule": self.segment_schedule,
        }
        if self.backtest:
            indexed |= {
                f"backtest_{name}": getattr(self.backtest, name)
                for name in ("by_month", "by_vintage", "accounts")
            }
        tables = {name: table.reset_index() for name, table in indexed.items() if table is not None}
        if self.by_scenario is not None:
            tables["by_scenario"] = self.by_scenario
        if len(self.experience):
            tables["experience"] = self.experience
        return tables | {"totals": self.totals} | cash_flow_table(self._book) | audit_tables(self._book)


def drift_sentences(effect: float) -> list[str]:
    if abs(effect) < _SHOWN_DRIFT:
        return []
    way = "raises" if effect > 0 else "lowers"
    return [f"A drift by vintage or by calendar month {way} the recovery by about {percent(abs(effect), 0)}."]


def tail_sentences(projection: Projection, share: float, whole: str) -> list[str]:
    """`share` is the part of the answer that is extrapolated, and `whole` names the answer."""
    tail = projection.tail
    if tail is None or projection.seen >= projection.until or share < _SHOWN_SHARE:
        return []
    sentences = [
        f"{percent(share)} of {whole} lies past month {projection.seen}, the last with enough data, "
        "and is an assumption."
    ]
    if tail.holdout_ratio > 0:
        sentences.append(
            "With the last third of the seen months hidden, the rule that extrapolates the cash gave "
            f"{tail.holdout_ratio:.2f} times what came in them."
        )
    return sentences


@public
def forecast(
    book: Portfolio,
    model: Any = "boosted",
    formula: str | None = None,
    *,
    weighting: Weighting | None = None,
    segment: str | None = None,
    discount_rate: float | str | None = None,
    level: float = 0.9,
    cut: Any = None,
    until: int | None = None,
    ahead: int | None = None,
    tail_decay: float | None = None,
    drift: bool = True,
    scenario: Any = None,
    seed: int = 0,
) -> Forecast:
    """Forecast what the open workouts will still collect.

    Args:
        book: a `Portfolio` with payments.
        model: a name or a model, which is fitted on the book. One that is already fitted is used as it is.
        formula: for a model that has none of its own.
        segment: an accounts column to lay the cash out by.
        discount_rate: annual, for the present value; or a column with each account's, such as its portfolio's
            effective interest rate. By default the book's rate.
        level: the share of outcomes that the band should cover.
        cut: forecast from the book as it was known on this date, and set that against what came.
        until: the age in months to which each workout is projected, up to 600. By default the horizon.
        ahead: in place of `until`, so many months from the as-of date, whatever each account's age. Debt
            buyers report the estimated remaining collections (ERC) of the next 120 or 180.
        tail_decay: the share by which the monthly rate of payment falls each year, past the months seen. By
            default it is extrapolated from them.
        drift: scale the forecast by how vintages and calendar months have differed from the model.
        seed: of the model and the band.

    Returns:
        A `Forecast`. Printing it gives the answer and the cash to come.

    Examples:
        >>> book = survlgd.simulate(1000).portfolio()
        >>> ahead = survlgd.forecast(book, "cox", until=36, discount_rate=0.1)
        >>> total = ahead.totals.iloc[0]
        >>> bool(total["low"] < total["expected"] < total["high"])
        True
    """
    now = sealed(book, "forecast")
    now.payments_for("A forecast")
    then = now if cut is None else now.rewind(cut)
    if isinstance(scenario, str | os.PathLike):
        recorded_scenario: Any = Path(scenario)
    else:
        recorded_scenario = scenario if isinstance(scenario, Mapping | None) else "a table in memory"
    if ahead is not None:
        until = _oldest_age_ahead(then, check_whole("ahead", ahead, 1, MAX_HORIZON), until)
    settings = ForecastSettings(
        ahead=ahead,
        projection=ProjectionSettings.checked(now, until, tail_decay, drift, level, seed),
        segment=segment,
        discount_rate=discount_rate
        if isinstance(discount_rate, str)
        else settle_rate(discount_rate, name="discount_rate"),
        cut=None if cut is None else f"{then.as_of:%Y-%m-%d}",
        scenario=recorded_scenario,
    )
    if cut is not None:
        age_now = now.ledger.ages.months_since_default[now.ids.get_indexer(then.ids)]
        if not (np.minimum(age_now, settings.projection.until) > then.ledger.ages.months_since_default).any():
            raise InputError(
                f"No month within the horizon has been observed since the cut, {cut}. Choose an earlier one."
            )
    segments = segment_codes(then.accounts, segment)
    _discount_rates(then, settings.discount_rate)  # a wrong column is an error before the fit
    with collecting_warnings() as said, single_blas():
        scenarios = read_scenarios(scenario, now.settings.options.for_side_table())
        if not then.ledger.recovery_rate.any() and not is_fitted(model):
            warn(of_answers.no_recoveries_to_learn(as_model(model).name))
            model = "chain-ladder"
        projection = settings.projection.project(
            then, Fitted(fitted_for(then, model, formula, weighting, seed))
        )
        result = _forecast_of(projection, settings, scenarios, segments, None if cut is None else now)
    whole = None
    if until is None and then.whole_workout:
        with collecting_warnings(), single_blas():  # they are those of the answer
            longer = replace(settings.projection, until=then.whole_workout.months_needed)
            whole = of_answers.cash_of_whole_workout(
                _total(longer.project(then, projection.fitted), scenarios), longer.until
            )
    return replace(result, warnings=announced(said + undated_closures(then.log), then, whole))


def _oldest_age_ahead(book: Book, ahead: int, until: int | None) -> int:
    """The age that the oldest open workout will have by then."""
    if until is not None:
        raise InputError(f"{option('ahead')} counts from now and {option('until')} from default. Give one.")
    ages = book.ledger.ages
    age = ages.months_since_default
    if book.settings.as_of is not None and ages.default_month is not None:
        age = last_whole_month(book.settings.as_of) - ages.default_month
    oldest = int(age[ages.close_month == NEVER].max(initial=0))
    if oldest + ahead > MAX_HORIZON:
        raise InputError(
            f"The oldest open workout would then be past month {MAX_HORIZON}, the last that is projected. "
            f"Use {option('ahead', MAX_HORIZON - oldest)} at most."
        )
    return oldest + ahead


def _discount_rates(book: Book, given: float | str | None) -> Array:
    """Each account's, for the present value."""
    if not isinstance(given, str):
        return np.broadcast_to(book.ledger.rate if given is None else given, len(book))
    return rates_in(book, given, "discount_rate")


def _total(projection: Projection, scenarios: Sequence[Scenario]) -> float:
    futures = ((each.weight, projection.open_accounts(each)) for each in scenarios)
    return sum(
        weight * ExpectedCash.of(projection, accounts, np.zeros(len(accounts), np.intp), 0.0).cash.sum()
        for weight, accounts in futures
    )


def segment_codes(accounts: pd.DataFrame, column: str | None) -> tuple[Array, list[str]]:
    """Each account's segment, and their names. Without a column there are no names."""
    return (np.zeros(len(accounts), np.intp), []) if column is None else segments_beside_all(accounts, column)


def _forecast_of(
    projection: Projection,
    settings: ForecastSettings,
    scenarios: Sequence[Scenario],
    segments: tuple[Array, list[str]],
    later: Book | None,
) -> Forecast:
    """`later` is the book as it is known now, in a back-test."""
    book = projection.book
    model = projection.fitted.model
    codes, names = segments
    open_accounts = {scenario: projection.open_accounts(scenario, settings.ahead) for scenario in scenarios}
    rate = _discount_rates(book, settings.discount_rate)[projection.rows]
    futures = {
        scenario: ExpectedCash.of(projection, each, codes[projection.rows], rate)
        for scenario, each in open_accounts.items()
    }
    accounts = _account_table(projection, futures)
    of_sales = sale_timing_variance(projection.history)
    if of_sales > _MATERIAL_ERROR**2 and len(projection.rows):
        warn(of_answers.sold_in_bulk(float(np.sqrt(of_sales))))
    uncertainty = Uncertainty(projection, settings.projection.level, level_variance=of_sales)
    slots = futures[scenarios[0]].cohorts.slots()
    schedules, totals = _segment_tables(uncertainty, futures, slots, accounts, codes, names)
    schedule = schedules.pop("all")
    experience = pd.DataFrame(columns=["kind", "month", "factor", "low", "high"])
    if projection.experience is not None:
        experience = projection.experience.table(book, settings.projection.level)
    unreported = sum(scenario.weight * future.unreported for scenario, future in futures.items())
    if np.any(unreported):
        warn(of_answers.schedule_starts_early(int(np.count_nonzero(unreported)), float(np.sum(unreported))))
    warn_of_band(uncertainty, futures[scenarios[0]].cohorts, totals.iloc[0])
    projection.warn_of_assumptions()
    return Forecast(
        accounts=accounts,
        schedule=schedule,
        totals=totals,
        experience=experience,
        by_scenario=_scenario_table(uncertainty, futures, slots) if scenarios[0].columns else None,
        segment_schedule=pd.concat(schedules, names=["segment"]) if schedules else None,
        backtest=None if later is None else Backtest.of(uncertainty, open_accounts, later, settings.ahead),
        model=model,
        settings=flattened(settings) | {"model": model.name, "weighting": model.weighting},
        warnings=[],
        _book=book,
        _settings=settings,
        _projection=projection,
        _drift_effect=projection.drift_effect(open_accounts[scenarios[0]]),
        _scenarios=scenarios,
        _sources=describe_sources(settings.scenario) if isinstance(settings.scenario, Path) else (),
    )


def _account_table(projection: Projection, futures: Mapping[Scenario, ExpectedCash]) -> pd.DataFrame:
    view = projection.view
    recovered = view.ledger.recovery_rate
    remaining, cash, present_value = np.zeros((3, len(view)))
    for scenario, future in futures.items():
        remaining[projection.rows] += scenario.weight * future.rate
        cash[projection.rows] += scenario.weight * future.cash
        present_value[projection.rows] += scenario.weight * future.present_value
    remaining = np.minimum(remaining, 1 - recovered)
    return view.accounts[["ead", "months_observed", "closed"]].assign(
        recovered_rate=recovered,
        remaining_rate=remaining,
        ultimate_rate=np.minimum(recovered + remaining, 1),
        remaining_cash=cash,
        present_value=present_value,
    )


def _segment_tables(
    uncertainty: Uncertainty,
    futures: Mapping[Scenario, ExpectedCash],
    slots: Array,
    accounts: pd.DataFrame,
    codes: Array,
    names: list[str],
) -> tuple[dict[str, pd.DataFrame], pd.DataFrame]:
    """The schedules of `all` and of each segment, and their totals."""
    projection = uncertainty.projection
    book = projection.book
    whole = {scenario: future.cohorts for scenario, future in futures.items()}
    schedules = {}
    rows = []
    for at, name in [(None, "all"), *enumerate(names)]:
        if at is None:
            chosen = np.full(len(codes), True)
            table = uncertainty.schedule(whole, slots)
        else:
            chosen = codes == at
            parts = {scenario: cohorts.where(cohorts.segment == at) for scenario, cohorts in whole.items()}
            table = uncertainty.schedule(parts, slots, chosen)
        schedules[name] = table.iloc[:-1].set_axis(calendar(book, slots))
        part = accounts[chosen]
        total = {
            "segment": name,
            "accounts": len(part),
            "open_accounts": int(chosen[projection.rows].sum()),
            "ead": part["ead"].sum(),
            "recovered_rate": np.average(part["recovered_rate"], weights=part["ead"]),
            "ultimate_rate": np.average(part["ultimate_rate"], weights=part["ead"]),
            **table.iloc[-1][_BAND],
            "present_value": part["present_value"].sum(),
            **table.iloc[-1][_KINDS],
        }
        rows.append(total)
    totals = pd.DataFrame(rows)
    if names:
        curve = projection.fitted.rates_to_date(book)
        for column, rates in (("to_date", book.ledger.recovery_rate), ("curve_to_date", curve)):
            sums = np.bincount(codes, rates * book.ledger.ead)
            totals[column] = np.append(sums.sum(), sums)
    return schedules, totals


def _scenario_table(
    uncertainty: Uncertainty, futures: Mapping[Scenario, ExpectedCash], slots: Array
) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "scenario": scenario.name,
            "weight": scenario.weight,
            **uncertainty.schedule({replace(scenario, weight=1.0): future.cohorts}, slots).iloc[-1],
            "present_value": future.present_value.sum(),
        }
        for scenario, future in futures.items()
    )
