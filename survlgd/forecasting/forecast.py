"""`forecast`: the remaining recovery of each account, and the book's cash by month."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from survlgd.design.sample import segments_beside_all, segments_of
from survlgd.display import LONG_SCHEDULE, by_year, money, percent
from survlgd.errors import (
    FitError,
    InputError,
    check_between,
    check_choice,
    check_seed,
    check_whole,
    collecting_warnings,
    counted,
    warn,
)
from survlgd.forecasting import wording
from survlgd.forecasting.backtest import Backtest
from survlgd.forecasting.band import Uncertainty
from survlgd.forecasting.expected_cash import ExpectedCash, calendar
from survlgd.forecasting.projection import Projection
from survlgd.io.provenance import describe_sources
from survlgd.io.values.dates import as_timestamps, last_whole_month, month_end
from survlgd.limits import MAX_HORIZON
from survlgd.models.base import PortfolioModel
from survlgd.models.interface import Fitted
from survlgd.models.registry import as_model, fitted_for, is_fitted
from survlgd.models.training import default_formula_sentences
from survlgd.numerics.blocks import Array
from survlgd.options import checks_names
from survlgd.parallel import single_blas
from survlgd.portfolio.audit.findings import findings_of, warnings_among
from survlgd.portfolio.book import Book
from survlgd.portfolio.book_settings import settle_rate
from survlgd.portfolio.economy import Scenario, read_scenarios
from survlgd.portfolio.ledger import Weighting
from survlgd.portfolio.log import undated_closures
from survlgd.portfolio.portfolio import Portfolio, sealed
from survlgd.portfolio.summary import SHOWN_GAP, final_rate, recovery_sentences
from survlgd.result import Outline, Result, attach_warnings

_BAND = ["expected", "low", "high"]
_TO_DATE = ["to_date", "curve_to_date"]
_KINDS = ["receipts", "costs", "cures", "extrapolated"]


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

    def __init__(
        self,
        book: Portfolio,
        model: PortfolioModel,
        settings: dict[str, Any],
        scenarios: Sequence[Scenario],
        later: Book | None,
    ) -> None:
        """`later` is the book as it is known now, in a back-test."""
        self.book = book
        self.model = model
        self.settings = settings
        self._book = sealed(book)
        self._scenarios = scenarios
        given = settings["scenario"]
        self._sources = describe_sources(given) if isinstance(given, Path) else ()
        self._projection = projection = Projection(
            self._book,
            Fitted(model),
            settings["until"],
            settings["drift"],
            settings["tail_decay"],
            settings["seed"],
        )
        column = settings["segment"]
        codes, names = (
            (np.zeros(len(book), np.intp), []) if column is None else segments_of(self._book.accounts, column)
        )
        accounts = {scenario: projection.open_accounts(scenario) for scenario in scenarios}
        rate = settings["discount_rate"]
        futures = {
            scenario: ExpectedCash.of(
                projection, each, codes[projection.rows], each.rate if rate is None else rate
            )
            for scenario, each in accounts.items()
        }
        self.accounts = self._by_account(futures)
        uncertainty = Uncertainty(projection, settings["level"])
        self._lay_out(uncertainty, futures, codes, names)
        self.experience = pd.DataFrame(columns=["kind", "month", "factor", "low", "high"])
        if projection.experience is not None:
            self.experience = projection.experience.table(self._book, settings["level"])
        self.backtest = None if later is None else Backtest.of(uncertainty, accounts, later)
        first = accounts[scenarios[0]]
        if stale := int((first.start + first.age < 0).sum()):
            warn(
                f"The data of {counted(stale, 'open account')} ends before the as-of date, "
                "so the schedule starts earlier."
            )
        for sentence in wording.tail_warnings(projection):
            warn(sentence)

    def _by_account(self, futures: Mapping[Scenario, ExpectedCash]) -> pd.DataFrame:
        view = self._projection.view
        recovered = view.ledger.recovery_rate
        sums = np.zeros((3, len(view)))
        for scenario, future in futures.items():
            sums[:, self._projection.rows] += scenario.weight * np.array(
                [future.rate, future.cash, future.present_value]
            )
        remaining = np.minimum(sums[0], 1 - recovered)
        return view.accounts[["ead", "months_observed", "closed"]].assign(
            recovered_rate=recovered,
            remaining_rate=remaining,
            ultimate_rate=np.minimum(recovered + remaining, 1),
            remaining_cash=sums[1],
            present_value=sums[2],
        )

    def _lay_out(
        self,
        uncertainty: Uncertainty,
        futures: Mapping[Scenario, ExpectedCash],
        codes: Array,
        names: list[str],
    ) -> None:
        whole = {scenario: future.cohorts for scenario, future in futures.items()}
        slots = whole[self._scenarios[0]].slots()
        schedules = {}
        totals = []
        for at, name in [(None, "all"), *enumerate(names)]:
            chosen = np.full(len(codes), True) if at is None else codes == at
            parts = (
                whole
                if at is None
                else {each: cohorts.where(cohorts.segment == at) for each, cohorts in whole.items()}
            )
            table = uncertainty.schedule(parts, slots, None if at is None else chosen)
            schedules[name] = table.iloc[:-1].set_axis(calendar(self._book, slots))
            accounts = self.accounts[chosen]
            total = {
                "segment": name,
                "accounts": len(accounts),
                "open_accounts": int(chosen[self._projection.rows].sum()),
                "ead": accounts["ead"].sum(),
                **{
                    rate: np.average(accounts[rate], weights=accounts["ead"])
                    for rate in ("recovered_rate", "ultimate_rate")
                },
                **table.iloc[-1][_BAND],
                "present_value": accounts["present_value"].sum(),
                **table.iloc[-1][_KINDS],
            }
            totals.append(total)
        self.totals = pd.DataFrame(totals)
        if names:
            ledger = self._book.ledger
            curve = self._projection.fitted.rates_to_date(self._book)
            for column, rates in (("to_date", ledger.recovery_rate), ("curve_to_date", curve)):
                sums = np.bincount(codes, rates * ledger.ead)
                self.totals[column] = np.append(sums.sum(), sums)
        self.schedule = schedules.pop("all")
        self.segment_schedule = pd.concat(schedules, names=["segment"]) if schedules else None
        self.by_scenario = None
        if self._scenarios[0].columns:
            self.by_scenario = pd.DataFrame(
                {
                    "scenario": each.name,
                    "weight": each.weight,
                    **uncertainty.schedule({replace(each, weight=1.0): future.cohorts}, slots).iloc[-1],
                    "present_value": future.present_value.sum(),
                }
                for each, future in futures.items()
            )

    def summary(self) -> list[str]:
        """The answer in a few sentences.

        Returns:
            A list of sentences, as the terminal and the report show them.
        """
        book = self._book
        whole = self.totals.iloc[0]
        rate = self.settings["discount_rate"]
        until = self.settings["until"]
        of_book = recovery_sentences(book, self.model.weighting)
        if not whole["open_accounts"]:
            end = "the horizon" if until == book.horizon else f"month {until}"
            return [f"Every account is closed or past {end}, so nothing more is forecast.", *of_book]
        since = "" if book.as_of is None else f"After {pd.offsets.MonthEnd().rollback(book.as_of):%Y-%m-%d}, "
        rate = book.ledger.rate if rate is None else rate
        at = "each account's own rate" if isinstance(rate, np.ndarray) else f"{100 * rate:.4g}% a year"
        sentences = [
            f"{since}{self.model.name} expects the {counted(whole['open_accounts'], 'open workout')} to "
            f"bring {money(whole['expected'])} more by their month {until} "
            f"({percent(self.settings['level'], 0)} band {money(whole['low'])} to {money(whole['high'])})"
            + (f", worth {money(whole['present_value'])} at {at}." if np.any(rate) else "."),
            *wording.kinds_sentences(whole),
            *wording.tail_sentences(self._projection, whole["extrapolated"] / (whole["expected"] or 1)),
            *wording.rate_sentences(book, self.settings["discount_rate"]),
            *wording.band_sentences(self._projection, self._scenarios, self.settings["drift"]),
            f"This cash takes the book from {percent(whole['recovered_rate'])} of exposure recovered to "
            f"{percent(whole['ultimate_rate'])}.",
        ]
        if (
            until == book.horizon == self._projection.months
            and abs(whole["ultimate_rate"] - (curve := final_rate(book, "exposure"))) >= SHOWN_GAP
        ):
            sentences.append(
                f"That is not the curve's {percent(curve)} of exposure, because the curve treats all "
                f"balances of one age alike, open or closed, and {self.model.name} projects the open ones."
            )
        if past := int((~book.ledger.closed & (book.ledger.ages.watched >= until)).sum()):
            sentences.append(
                f"Nothing is forecast for {counted(past, 'open workout')} past month {until}; "
                "--until takes a later one."
            )
        if self.backtest:
            sentences += self.backtest.sentences()
        return sentences + of_book + default_formula_sentences([self.model])

    def _outline(self) -> Outline:
        details = {}
        if self.settings["segment"]:
            details["By segment"] = self.totals[
                ["segment", "open_accounts", *_TO_DATE, *_BAND, "present_value"]
            ]
        if self.by_scenario is not None:
            details["By scenario"] = self.by_scenario[["scenario", "weight", *_BAND, "present_value"]]
        table = self.backtest.by_month if self.backtest else self.schedule
        hidden = _KINDS[:3] if self.schedule["extrapolated"].any() else _KINDS
        table = table.drop(columns=hidden, errors="ignore")
        title = "Back-test: cash" if self.backtest else "Expected cash"
        if len(table) > LONG_SCHEDULE:
            title += " by year. The schedule has each month, with its band"
            headline = by_year(table.drop(columns=["low", "high"]))
        else:
            title += " by month"
            headline = table.reset_index()
        return Outline(self._kind, title, headline, details, {self.model.name: self.model}, self._sources)

    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table of the result.

        Returns:
            The tables, each by the name of the CSV file that `write_results` makes of it.
        """
        # Not accounts.csv, which is the likeliest name of the user's own input.
        indexed = {
            "account_forecasts": self.accounts,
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
        return tables | {"totals": self.totals, "data_log": self.book.log, "findings": self.book.findings}


def projection_settings(
    book: Book, until: int | None, tail_decay: float | None, drift: bool, level: float, seed: int
) -> dict[str, Any]:
    check_choice("drift", drift, (True, False))
    return {
        "until": book.horizon if until is None else check_whole("until", until, 1, MAX_HORIZON),
        "tail_decay": None if tail_decay is None else check_between("tail_decay", tail_decay, 0, 0.999),
        "drift": drift,
        "level": check_between("level", level, 0.5, 0.999),
        "seed": check_seed(seed),
    }


def scenario_for_the_record(scenario: Any) -> Any:
    if isinstance(scenario, str | os.PathLike):
        return Path(scenario)
    return scenario if isinstance(scenario, Mapping | None) else "a table in memory"


@checks_names
def forecast(
    book: Portfolio,
    model: Any = "boosted",
    formula: str | None = None,
    *,
    weighting: Weighting | None = None,
    segment: str | None = None,
    discount_rate: float | None = None,
    level: float = 0.9,
    cut: Any = None,
    until: int | None = None,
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
        weighting: "exposure", or "account" for each account to count once.
        segment: an accounts column to lay the cash out by.
        discount_rate: annual, for the present value. By default the book's rate.
        level: the share of outcomes that the band should cover.
        cut: forecast from the book as it was known on this date, and set that against what came.
        until: the age in months to which each workout is projected, up to 600. By default the horizon.
        tail_decay: the share by which the monthly rate of payment falls each year, past the months seen. By
            default it is extrapolated from them.
        drift: scale the forecast by how vintages and calendar months have differed from the model.
        scenario: constants, or a dated table or file of futures, as `predict` takes them.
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
    projecting = projection_settings(now, until, tail_decay, drift, level, seed)
    if cut is not None:
        watched = now.ledger.ages.watched[now.ids.get_indexer(then.ids)]
        if not (np.minimum(watched, projecting["until"]) > then.ledger.ages.watched).any():
            raise InputError(
                f"No month within the horizon has been observed since the cut, {cut}. Choose an earlier one."
            )
    settings = {
        "segment": segment,
        "discount_rate": settle_rate(discount_rate, name="discount_rate"),
        "cut": None if cut is None else f"{then.as_of:%Y-%m-%d}",
        "scenario": scenario_for_the_record(scenario),
        **projecting,
    }
    if segment is not None:
        segments_beside_all(then.accounts, segment)
    with collecting_warnings() as said, single_blas():
        scenarios = read_scenarios(scenario, now.settings.options.for_side_table())
        if not then.ledger.recovery_rate.any() and not is_fitted(model):
            asked = as_model(model).name
            warn(f"No account has recovered anything, so {asked} cannot learn, and nothing is forecast.")
            model = "chain-ladder"
        fitted = fitted_for(then, model, formula, weighting, seed)
        settings |= {"model": fitted.name, "weighting": fitted.weighting}
        if cut is None:
            result = Forecast(book, fitted, settings, scenarios, None)
        else:
            result = Forecast(Portfolio(then), fitted, settings, scenarios, now)
    attach_warnings(result, said + undated_closures(then.log), warnings_among(findings_of(then)))
    return result


# `forecast_record`: the same forecast from several past dates, against what came.

_COLUMNS = ["model", "cut", "months", "expected", "low", "high", "actual", "ratio", "inside"]


def forecast_record(
    book: Portfolio, models: Any = "boosted", cuts: int | Sequence[Any] = 6, **settings: Any
) -> pd.DataFrame:
    """Make the same forecast from several past dates, and set each against what came.

    Args:
        book: a `Portfolio` with payments and dates.
        models: names or models. Each is fitted anew on the book as it was known at each cut.
        cuts: dates, or how many to spread over the book's past.
        **settings: those of `forecast`.

    Returns:
        A row for each model and cut: the `months` observed since; expected, low, high and actual cash over
        them; the `ratio` of expected to actual; and whether actual is `inside` the band.
    """
    known = sealed(book, "forecast_record")
    dates = (
        _spread_cuts(known, check_whole("cuts", cuts, 1, 600)) if np.ndim(cuts) == 0 else list(np.ravel(cuts))
    )
    rows = []
    for model in map(as_model, models if isinstance(models, list | tuple) else [models]):
        for cut in dates:
            try:
                with collecting_warnings():  # of a book that no longer exists
                    ahead = forecast(book, model, cut=cut, **settings)
            except FitError as error:
                warn(
                    f"{model.name} could not be fitted at the cut {pd.Timestamp(cut):%Y-%m-%d}, "
                    f"which is left out: {error}"
                )
                continue
            test = ahead.backtest
            assert test is not None
            inside = bool(test.total["low"] <= test.total["actual"] <= test.total["high"])
            rows.append((model.name, ahead.book.as_of, len(test.by_month), *test.total, test.ratio, inside))
    return pd.DataFrame(rows, columns=_COLUMNS)


def _spread_cuts(book: Book, count: int) -> list[pd.Timestamp]:
    """From when the oldest accounts had a history to learn from, to a few months before the end."""
    start = book.ledger.ages.default_month
    if start is None or book.settings.as_of is None:
        raise InputError("A record needs default dates, and this book has none. Add default_date.")
    today = last_whole_month(book.settings.as_of)
    oldest = int(np.quantile(start, 0.05))
    first = oldest + max(min(book.horizon, (today - oldest) // 2), 1)
    end = min(today, int(start.max()) + book.horizon)
    last = end - max(min(6, (end - first) // 3), 1)
    if last < first:
        raise InputError("The book's history is too short for a record. Give the cuts as dates.")
    months = np.unique(np.linspace(last, first, count).round().astype(int))
    return list(pd.DatetimeIndex(as_timestamps(month_end(months))))
