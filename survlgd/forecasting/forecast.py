"""`forecast`: the remaining recovery of each account, and the book's cash by month."""

from typing import Any

import numpy as np
import pandas as pd

from survlgd.design.sample import segments_beside_all, segments_of
from survlgd.display import money, percent
from survlgd.errors import InputError, check_between, check_seed, collecting_warnings, counted, warn
from survlgd.forecasting.backtest import Backtest
from survlgd.forecasting.band import Uncertainty
from survlgd.forecasting.expected_cash import ExpectedCash, calendar
from survlgd.models.base import PortfolioModel
from survlgd.models.interface import Fitted
from survlgd.models.learning import default_formula_sentences
from survlgd.models.registry import as_model, fitted_for, is_fitted
from survlgd.numerics.blocks import Array
from survlgd.parallel import single_blas
from survlgd.portfolio.audit.findings import findings_of, warnings_among
from survlgd.portfolio.book import Book
from survlgd.portfolio.ledger import Weighting
from survlgd.portfolio.log import undated_closures
from survlgd.portfolio.portfolio import Portfolio, sealed
from survlgd.portfolio.rates import settle_rate
from survlgd.portfolio.summary import SHOWN_GAP, final_rate, recovery_sentences
from survlgd.result import Outline, Result, attach_warnings

_BAND = ["expected", "low", "high"]


class Forecast(Result):
    """What `forecast` returns. Rates are discounted to default as the book is; cash is undiscounted.

    Attributes:
        accounts: by account_id: recovered_rate, remaining_rate, ultimate_rate, remaining_cash, present_value.
        schedule: by calendar month: expected, low, high.
        totals: a row for `all` and each segment: the cash still to come, its band and its present value.
        segment_schedule: the schedule by segment and month, or None.
        backtest: with a cut, the forecast against what came; else None.
        model: the fitted model.
        book: the portfolio that was forecast: with a cut, as it was known then.
    """

    _kind = "forecast"

    def __init__(
        self, book: Portfolio, model: PortfolioModel, settings: dict[str, Any], later: Book | None
    ) -> None:
        """`later` is the book as it is known now, in a back-test."""
        self.book = book
        self.model = model
        self.settings = settings
        self._book = known = sealed(book)
        ledger = known.ledger
        remainder = Fitted(model).remainder(known)
        rows = remainder.rows
        future = remainder.monthly
        ahead = ExpectedCash.of(known, rows, future)
        remaining, cash, value = np.zeros((3, len(book)))
        remaining[rows] = future.sum(axis=1)
        cash[rows] = ahead.cash.sum(axis=1)
        remaining = np.minimum(remaining, 1 - ledger.recovery_rate)
        value[rows] = ahead.present_values(
            ledger.rate if settings["discount_rate"] is None else settings["discount_rate"]
        )
        self.accounts = known.accounts[["ead", "months_observed", "closed"]].assign(
            recovered_rate=ledger.recovery_rate,
            remaining_rate=remaining,
            ultimate_rate=np.minimum(ledger.recovery_rate + remaining, 1),
            remaining_cash=cash,
            present_value=value,
        )
        self._lay_out(ahead)
        self.backtest = None
        if later is not None:
            self.backtest = Backtest.of(known, later, ahead, self.schedule, model.weighting)
        if stale := int(((ahead.months_ahead < 1) & ahead.to_come).any(axis=1).sum()):
            warn(
                f"The data of {counted(stale, 'open account')} ends before the as-of date, "
                "so the schedule starts earlier."
            )

    def _lay_out(self, ahead: ExpectedCash) -> None:
        book = self._book
        column = self.settings["segment"]
        slots = ahead.slots()
        uncertainty = Uncertainty(book.ledger, book.loan_rank, self.settings["seed"])

        def of(name: str, chosen: Array | None) -> tuple[pd.DataFrame, dict[str, Any]]:
            part = ahead if chosen is None else ahead.where(chosen[ahead.rows])
            band = uncertainty.band(part, slots, self.settings["level"], chosen)
            accounts = self.accounts if chosen is None else self.accounts[chosen]
            ead = accounts["ead"]
            rates = ("recovered_rate", "ultimate_rate")
            total = {
                "segment": name,
                "accounts": len(accounts),
                "open_accounts": len(part.rows),
                "ead": ead.sum(),
            }
            total |= {rate: np.average(accounts[rate], weights=ead) for rate in rates}
            total |= dict(zip(_BAND, band[:, -1], strict=True)) | {
                "present_value": accounts["present_value"].sum()
            }
            return pd.DataFrame(band[:, :-1].T, calendar(book, slots), _BAND), total

        self.schedule, whole = of("all", None)
        self.segment_schedule = None
        parts = {}
        if column is not None:
            codes, names = segments_of(book.accounts, column)
            parts = {name: of(name, codes == at) for at, name in enumerate(names)}
            self.segment_schedule = pd.concat(
                {name: part[0] for name, part in parts.items()}, names=["segment"]
            )
        self.totals = pd.DataFrame([whole, *(total for _, total in parts.values())])

    def summary(self) -> list[str]:
        book = self._book
        whole = self.totals.iloc[0]
        rate = self.settings["discount_rate"]
        sentences = recovery_sentences(book, self.model.weighting)
        if not whole["open_accounts"]:
            return [*sentences, "Every account is closed or past the horizon, so nothing more is forecast."]
        since = "" if book.as_of is None else f"After {pd.offsets.MonthEnd().rollback(book.as_of):%Y-%m-%d}, "
        rate = book.ledger.rate if rate is None else rate
        at = "each account's own rate" if isinstance(rate, np.ndarray) else f"{100 * rate:.4g}% a year"
        sentences += [
            f"{since}{self.model.name} expects the {counted(whole['open_accounts'], 'open workout')} to "
            f"bring {money(whole['expected'])} more ({percent(self.settings['level'], 0)} band "
            f"{money(whole['low'])} to {money(whole['high'])})"
            + (f", worth {money(whole['present_value'])} at {at}." if np.any(rate) else "."),
            f"That takes the book from {percent(whole['recovered_rate'])} of exposure recovered to "
            f"{percent(whole['ultimate_rate'])}. The band leaves out shifts in the economy.",
        ]
        if abs(whole["ultimate_rate"] - (curve := final_rate(book, "exposure"))) >= SHOWN_GAP:
            sentences.append(
                f"That is not the curve's {percent(curve)} of exposure, because the curve treats all "
                f"balances of one age alike, open or closed, and {self.model.name} projects the open ones."
            )
        if self.backtest:
            sentences += self.backtest.sentences()
        return sentences + default_formula_sentences([self.model])

    def _outline(self) -> Outline:
        details = {}
        if self.settings["segment"]:
            details["By segment"] = self.totals[["segment", "open_accounts", *_BAND, "present_value"]]
        title = "Back-test: cash by month" if self.backtest else "Expected cash by month"
        headline = (self.backtest.by_month if self.backtest else self.schedule).reset_index()
        return Outline(self._kind, title, headline, details, {self.model.name: self.model})

    def tables(self) -> dict[str, pd.DataFrame]:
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
        return tables | {"totals": self.totals, "data_log": self.book.log, "findings": self.book.findings}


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
    seed: int = 0,
) -> Forecast:
    """What the open workouts will still collect within the horizon.

    Args:
        model: a name or a model, which is fitted on the book. One that is already fitted is used as it is.
        segment: an accounts column to lay the cash out by.
        discount_rate: annual, for the present value. By default the book's rate.
        level: the share of outcomes that the band should cover.
        cut: forecast from the book as it was known on this date, and set that against what came.
    """
    now = sealed(book, "forecast")
    now.payments_for("A forecast")
    then = now if cut is None else now.rewind(cut)
    if cut is not None:
        rows = now.ids.get_indexer(then.ids)
        if not (now.ledger.observed[rows] > then.ledger.observed).any():
            raise InputError(
                f"No month within the horizon has been observed since the cut, {cut}. Choose an earlier one."
            )
    settings = {
        "segment": segment,
        "discount_rate": settle_rate(discount_rate, name="discount_rate"),
        "level": check_between("level", level, 0.5, 0.999),
        "cut": None if cut is None else f"{then.as_of:%Y-%m-%d}",
        "seed": check_seed(seed),
    }
    if segment is not None:
        segments_beside_all(then.accounts, segment)
    with collecting_warnings() as said, single_blas():
        if not then.ledger.recovery_rate.any() and not is_fitted(model):
            asked = as_model(model).name
            warn(f"No account has recovered anything, so {asked} cannot learn, and nothing is forecast.")
            model = "chain-ladder"
        fitted = fitted_for(then, model, formula, weighting, seed)
        settings |= {"model": fitted.name, "weighting": fitted.weighting}
        if cut is None:
            result = Forecast(book, fitted, settings, None)
        else:
            result = Forecast(Portfolio(then), fitted, settings, now)
    attach_warnings(result, said + undated_closures(then.log), warnings_among(findings_of(then)))
    return result
