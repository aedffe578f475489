"""`price`: what a seller's list of accounts is worth to a buyer with this book."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Unpack

import numpy as np
import pandas as pd
from scipy import optimize

from survlgd.design.sample import Sample
from survlgd.display import by_year, money, money_range, percent, rough_money
from survlgd.errors import InputError, check_between, collecting_warnings, counted, listed, warn
from survlgd.forecasting.band import Uncertainty, warn_of_band
from survlgd.forecasting.cash_mix import DatedCash
from survlgd.forecasting.forecast import drift_sentences, segment_codes, tail_sentences
from survlgd.forecasting.projection import (
    Cohorts,
    Projection,
    ProjectionSettings,
    Valued,
    flattened,
)
from survlgd.forecasting.tail import NEGLIGIBLE
from survlgd.io.provenance import Source, describe_sources
from survlgd.models.base import PortfolioModel
from survlgd.models.interface import Fitted, unfrozen
from survlgd.models.registry import as_model, fitted_for, is_fitted
from survlgd.models.training import with_formula_notes
from survlgd.numerics.blocks import Array, ratio
from survlgd.options import TableOptions, public
from survlgd.parallel import single_blas
from survlgd.portfolio.audit.findings import announced
from survlgd.portfolio.book import Book
from survlgd.portfolio.book_settings import settle_rate
from survlgd.portfolio.economy import Scenario
from survlgd.portfolio.flows import discount
from survlgd.portfolio.portfolio import Portfolio, audit_tables, sealed
from survlgd.pricing.offer import (
    GROUP,
    Heterogeneity,
    Offer,
    corrections,
    drift_variance,
    heterogeneity,
    leverage,
    offer_cash,
    offer_drift_effect,
    significant_bias,
)
from survlgd.result import Answer, Outline, Result
from survlgd.wording import of_answers

# An IRR outside this range most likely comes of a bid in the wrong unit.
_MIN_IRR = -0.99
_MAX_IRR = 100.0
_IRR_GRID = 200  # rates that are tried, to bracket the highest root
_IRR_TOLERANCE = 1e-13
# The sensitivity table's steps, by convention: in the collections, and in months.
_CHANGES = (-0.2, -0.1, 0.0, 0.1, 0.2)
_DELAYS = (0, 6, 12)
_SHOWN_CORRECTION = 0.005  # less reads 0%


@dataclass(frozen=True)
class PriceSettings:
    hurdle: float
    bid: float | None
    cost_share: float | None
    fee: float
    cure_value: float
    projection: ProjectionSettings


@dataclass(frozen=True, eq=False, repr=False)
class Price(Result):
    """What `price` returns.

    Attributes:
        value, low, high: the net cash at the hurdle rate, and its band.
        face_value, cents: the offer's balances, and the value in cents on each unit of them.
        irr, multiple, payback_month: for a bid; else None. So is the month, if the bid never comes back.
        extrapolated: the share of the discounted collections that lies past the months seen.
        schedule: by month after the purchase: collections with low and high, costs, net_cash and
            present_value. Month 0 has the fees.
        segment_schedule: the collections and costs by segment and month, without the fees; or None.
        accounts: by account_id: face_value, value, cents and share of the value.
        segments: the same sums for `all` and each segment.
        sensitivity: value, cents and irr, by the change in collections and their delay in months.
        offer_against_book: by covariate: psi, drifted, missing and unseen_levels, as `drift` gives them, and
            the share of the face value outside the book's range, face_value_outside.
        model, book: the fitted model, and the buyer's book.
    """

    _kind = "price"

    value: float
    low: float
    high: float
    face_value: float
    cents: float
    irr: float | None
    multiple: float | None
    payback_month: int | None
    extrapolated: float
    schedule: pd.DataFrame
    segment_schedule: pd.DataFrame | None
    accounts: pd.DataFrame
    segments: pd.DataFrame
    sensitivity: pd.DataFrame
    offer_against_book: pd.DataFrame
    model: PortfolioModel
    settings: dict[str, Any]
    warnings: list[str]
    _book: Book
    _settings: PriceSettings
    _projection: Projection
    _heterogeneity: Heterogeneity
    _cure_balances: float
    _share_outside: float
    _correction: float  # of the collections, as a share, as is the next
    _drift_effect: float
    _segment: Array | None  # of each account
    _sources: Sequence[Source]

    @cached_property
    def book(self) -> Portfolio:
        """The buyer's book. It is a copy, so no edit of it reaches the result."""
        return Portfolio(self._book)

    def _answer(self) -> Answer:
        settings = self._settings
        band = f"{percent(settings.projection.level, 0)} band"
        figures = {
            f"Value at {100 * settings.hurdle:.4g}% a year": rough_money(self.value),
            band: money_range(self.low, self.high),
            "Cents on each unit of face value": f"{self.cents:#.3g}",
        }
        sentences = [
            f"At a hurdle of {100 * settings.hurdle:.4g}% a year, the offer of "
            f"{counted(len(self.accounts), 'account')} is worth {rough_money(self.value)} ({band} "
            f"{money_range(self.low, self.high)}), or {self.cents:#.3g} cents for each unit of face value."
        ]
        if settings.bid is not None and self.irr is not None:
            figures["Return on the bid"] = percent(self.irr)
            back = (
                f"is back in month {self.payback_month}" if self.payback_month else "never comes back whole"
            )
            excess = settings.bid - self.value
            missed = f"; it is {rough_money(excess)} too high for the hurdle" if excess > 0 else ""
            sentences.append(
                f"A bid of {money(settings.bid)} returns {percent(self.irr)} a year, collects "
                f"{self.multiple:.2f} times itself before costs, and {back}{missed}."
            )
        tail = tail_sentences(self._projection, self.extrapolated, "the discounted collections")
        if self._cure_balances:
            sentences.append(
                f"Accounts that cure are expected to owe {rough_money(self._cure_balances)}, which is no "
                f"cash and is valued at {percent(settings.cure_value, 0)}."
            )
        sentences += tail[:1] + drift_sentences(self._drift_effect)
        if abs(self._correction) >= _SHOWN_CORRECTION:
            sentences.append(
                f"The collections are corrected by {self._correction:+.0%}, for what the book's accounts of "
                "this kind paid."
            )
        collections, costs = self.schedule[["collections", "costs"]].sum()
        sentences.append(
            f"In {counted(settings.projection.until, 'month')}, {self.model.name} expects collections of "
            f"{rough_money(collections)}, at a cost of {rough_money(costs)}."
        )
        return with_formula_notes(Answer(sentences, [*tail[1:], *self._remarks()], figures), [self.model])

    def _remarks(self) -> Iterator[str]:
        low, high = 100 * np.array([self.low, self.high]) / self.face_value
        yield f"The face value is {money(self.face_value)}, so the band is {low:.2f} to {high:.2f} cents."
        variance, count = self._heterogeneity
        if not count:
            yield "The book cannot show how purchases differ, so the band leaves that out."
        elif variance:
            yield (
                f"The book's {count:,} portfolios seem to have differed from their own predictions by about "
                f"{percent(np.sqrt(variance))} net of chance. The band allows for this offer to do so too."
            )
        else:
            yield f"The book's {count:,} portfolios did alike against their predictions, but for chance."
        if self._share_outside:
            table = self.offer_against_book
            yield (
                f"{percent(self._share_outside)} of the face value has a value that the book has never had, "
                f"in {listed(table.loc[table['face_value_outside'] > 0, 'covariate'], 10)}."
            )

    def _outline(self) -> Outline:
        years = by_year(self.schedule[["collections", "costs", "net_cash", "present_value"]])
        years = years.drop(columns="months").iloc[0 if self._settings.fee else 1 :].reset_index(drop=True)
        moved = self.sensitivity.pivot(index="collections", columns="delay", values="value").map(money)
        moved = moved.rename(index="{:+.0%}".format, columns="{} months late".format)
        details = {"Value if collections change or come late": moved.reset_index()}
        if len(self.segments) > 1:
            details["Value by segment"] = self.segments
        models = {self.model.name: self.model}
        return Outline(
            self._kind, "Cash by year after the purchase", years, details, models, self._sources, self._book
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        by_segment = self.segment_schedule
        accounts = self.accounts if self._segment is None else self.accounts.assign(segment=self._segment)
        return {
            "schedule": self.schedule.reset_index(),
            **({} if by_segment is None else {"segment_schedule": by_segment.reset_index()}),
            "segments": self.segments,
            "sensitivity": self.sensitivity,
            "account_values": accounts.reset_index(),
            "offer_against_book": self.offer_against_book,
            **audit_tables(self._book),
        }


@public
def price(
    book: Portfolio,
    offer: Any,
    hurdle: float = 0.15,
    bid: float | None = None,
    until: int | None = None,
    cost_share: float | None = None,
    model: Any = "boosted",
    *,
    formula: str | None = None,
    fee: float = 0.0,
    cure_value: float = 0.0,
    segment: str | None = None,
    level: float = 0.9,
    tail_decay: float | None = None,
    drift: bool = True,
    seed: int = 0,
    **options: Unpack[TableOptions],
) -> Price:
    """What a list of accounts is worth, if it collects as the book's did.

    Args:
        book: the buyer's past purchases, with their payments.
        offer: a file or table with account_id, a balance and the model's covariates.
        hurdle: the yearly return that is asked for, as 0.15.
        bid: in money, for the whole offer. It gives the IRR, the multiple and the month of payback.
        until: the months of collection, up to 600. By default the book's horizon.
        cost_share: costs as a share of collections. By default they are as in the book.
        model: a name or a model, which is fitted on the book. One that is already fitted is used as it is.
        formula: for a model that has none of its own.
        fee: a cost for each account, paid at the purchase.
        cure_value: the share of a cured account's balance that counts as cash, as if it were sold then.
        segment: a column of the offer to sum the value by. By default `portfolio`, if it has one.
        level: the share of outcomes that the band should cover.
        tail_decay: as in `forecast`.
        drift: as in `forecast`.
        seed: of the model and the band.
        **options: those for reading the offer. By default its formats are taken to be the book's.

    Returns:
        A `Price`. Printing it gives the answer and the cash by year.

    Examples:
        >>> book = survlgd.simulate(1000).portfolio()
        >>> offer = survlgd.simulate(200, seed=1).accounts[["account_id", "ead", "utilisation"]]
        >>> deal = survlgd.price(book, offer, hurdle=0.15, model="cox", formula="log(ead) + utilisation")
        >>> bool(deal.low < deal.value < deal.high)
        True
    """
    known = sealed(book, "price")
    known.payments_for("A price")
    rate = settle_rate(hurdle, name="hurdle")
    if rate is None:
        raise InputError("hurdle is None. Give the yearly return that you ask for, as 0.15.")
    settings = PriceSettings(
        hurdle=rate,
        bid=None if bid is None else check_between("bid", bid, 0.01, 1e18),
        cost_share=None if cost_share is None else check_between("cost_share", cost_share, 0, 1),
        fee=check_between("fee", fee, 0, 1e18),
        cure_value=check_between("cure_value", cure_value, 0, 1),
        projection=ProjectionSettings.checked(known, until, tail_decay, drift, level, seed),
    )
    reading = known.settings.options.for_side_table(**options)
    with collecting_warnings() as said, single_blas():
        basis, fitted = _learn(known, unfrozen(model), formula, seed)
        offered = Offer.read(offer, basis, fitted, segment, reading)
        fitted.preprocessor.checked(Sample(offered.frame, None, fitted.preprocessor.economy_of(basis)))
        projection = settings.projection.project(basis, fitted)
        result = _price_of(projection, offered, settings, describe_sources(offer))
        _warn_of_value(result, projection, settings)
    whole = None
    if until is None and known.whole_workout and basis.horizon == known.horizon:
        with collecting_warnings(), single_blas():  # they are those of the answer
            longer = replace(settings.projection, until=known.whole_workout.months_needed)
            value = _price_of(
                longer.project(basis, fitted), offered, replace(settings, bid=None, projection=longer), ()
            ).value
            whole = of_answers.value_of_whole_workout(value, longer.until)
    recorded = result.settings | ({"offer_options": reading.given()} if options else {})
    return replace(result, settings=recorded, warnings=announced(said, known, whole))


def _learn(book: Book, model: Any, formula: str | None, seed: int) -> tuple[Book, Fitted]:
    """The hurdle does the discounting, so a new model learns from undiscounted cash."""
    if is_fitted(model):
        training = model.training_
        if training.rate is None:
            raise InputError("The model was fitted at each account's own rate. Fit it again at one rate.")
        book = book.with_settings(rate=training.rate, horizon=training.horizon)
        return book, Fitted(fitted_for(book, model, formula, None, seed))
    book = book.with_settings(rate=0.0)
    learned_from = book
    if as_model(model, formula).formula is None:  # a new portfolio is none of the old ones
        learned_from = book.with_covariates(book.tables.covariates.drop(columns=GROUP, errors="ignore"))
    return book, Fitted(fitted_for(learned_from, model, formula, None, seed))


def _price_of(
    projection: Projection, offer: Offer, settings: PriceSettings, sources: Sequence[Source]
) -> Price:
    def to_buyer(dated: DatedCash) -> Valued:
        collections = dated.receipts + settings.cure_value * dated.cures
        costs = dated.costs + dated.lone_costs
        if settings.cost_share is not None:
            costs = settings.cost_share * collections
        net = collections - dated.lone_drawings - costs
        return Valued(collections, dated.lone_drawings, dated.cures, costs, net)

    codes, names = segment_codes(offer.frame, offer.segment)
    correction = corrections(projection, offer.frame)
    cash = offer_cash(projection, offer.frame, correction, codes, settings.hurdle, to_buyer)
    cohorts = cash.cohorts

    months = np.arange(projection.until + 1)
    to_now = discount(settings.hurdle, months)
    level = settings.projection.level
    between = heterogeneity(projection)
    uncertainty = Uncertainty(
        projection,
        level,
        _with_cures_at(projection.history, settings.cure_value),
        level_variance=max(between.of_next(level) - drift_variance(projection), 0),
        leverage=leverage(projection, offer.frame),
    )
    monthly, discounted = (
        uncertainty.schedule({Scenario(): cohorts}, months[1:], None, unit_value)
        for unit_value in (1.0, to_now[1:])
    )
    fees = settings.fee * len(codes)
    costs = np.append(fees, cohorts.costs.sum(axis=0))
    schedule = _schedule(monthly.iloc[:-1], costs, to_now, offer.purchase_date)
    value = float(schedule["present_value"].sum())
    total = discounted.iloc[-1]
    whole = total["expected"] or 1
    # Costs rise and fall with the collections, but for the fees and those that come without any.
    fixed = fees
    if settings.cost_share is None:
        receipts = (cohorts.cash - settings.cure_value * cohorts.cures).sum(axis=0)
        fixed += (costs[1:] - receipts * ratio(projection.mix.costs, projection.mix.receipts)) @ to_now[1:]
    limits = (value + fixed) * total[["low", "high"]].to_numpy(float) / whole - fixed
    warn_of_band(uncertainty, cohorts, total)

    face_value = float(offer.frame["ead"].sum())
    accounts, segments = _value_tables(offer, cash.present_value - settings.fee, value, codes, names)
    net = schedule["net_cash"].to_numpy()
    bid = settings.bid
    return Price(
        value=value,
        low=float(min(*limits, value)),
        high=float(max(*limits, value)),
        face_value=face_value,
        cents=100 * value / face_value,
        irr=None if bid is None else _irr_in_range(net, bid),
        multiple=None if bid is None else float(schedule["collections"].sum() / bid),
        payback_month=None if bid is None else payback_month(net, bid),
        extrapolated=float(total["extrapolated"] / whole),
        schedule=schedule,
        segment_schedule=_segment_schedule(cohorts, names) if names else None,
        accounts=accounts,
        segments=segments,
        sensitivity=sensitivity(net, settings.hurdle, bid, face_value),
        offer_against_book=offer.against_book,
        model=projection.fitted.model,
        settings=flattened(settings) | {"model": projection.fitted.model.name, "segment": offer.segment},
        warnings=[],
        _book=projection.book,
        _settings=settings,
        _projection=projection,
        _heterogeneity=between,
        _cure_balances=float(cohorts.cures.sum()),
        _share_outside=float(np.average(offer.outside, weights=offer.frame["ead"])),
        _correction=float(np.average(correction, weights=np.abs(cash.cash) / correction + NEGLIGIBLE) - 1),
        _drift_effect=offer_drift_effect(projection, offer.frame),
        _segment=np.array(names, object)[codes] if names else None,
        _sources=sources,
    )


def _with_cures_at(book: Book, share: float) -> Book:
    """As if only that share of each cured balance had been recovered."""
    if "cure" not in book.flows.amounts:
        return book
    balances = np.bincount(book.flows.account, book.flows.amounts["cure"], len(book))
    terms = book.tables.terms | {"cure_balance": share * balances}
    return Book(replace(book.tables, terms=terms), book.settings)


def _segment_schedule(cohorts: Cohorts, names: list[str]) -> pd.DataFrame:
    months = pd.RangeIndex(1, cohorts.cash.shape[1] + 1, name="month")
    tables = {}
    for at, name in enumerate(names):
        part = cohorts.where(cohorts.segment == at)
        sums = {"collections": (part.cash - part.lone).sum(axis=0), "costs": part.costs.sum(axis=0)}
        tables[name] = pd.DataFrame(sums, months)
    return pd.concat(tables, names=["segment"])


def _schedule(band: pd.DataFrame, costs: Array, to_now: Array, start: pd.Timestamp | None) -> pd.DataFrame:
    """`band` is that of the collections, from month 1. The others begin with the purchase, in month 0."""
    months = np.arange(len(costs))
    table = band[["expected", "low", "high"]].set_axis(months[1:]).reindex(months, fill_value=0.0)
    table = table.rename(columns={"expected": "collections"}).rename_axis("month")
    table["costs"] = costs
    table["net_cash"] = table["collections"] - costs
    table["present_value"] = table["net_cash"] * to_now
    if start is not None:
        periods = pd.period_range(start, periods=len(table), freq="M")
        table.insert(0, "date", periods.to_timestamp(how="end").normalize())
    return table


def _value_tables(
    offer: Offer, values: Array, total: float, codes: Array, names: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """By account, and for `all` and each segment."""

    def with_shares(table: pd.DataFrame) -> pd.DataFrame:
        value = table["value"]
        return table.assign(cents=100 * value / table["face_value"], share=value / (total or np.nan))

    accounts = pd.DataFrame({"face_value": offer.frame["ead"], "value": values}).rename_axis("account_id")
    by_segment = accounts.assign(accounts=1).groupby(codes).sum()
    sums = pd.concat([by_segment.sum().to_frame().T, by_segment.iloc[: len(names)]], ignore_index=True)
    sums = sums.assign(segment=["all", *names], accounts=sums["accounts"].astype(int))
    return with_shares(accounts), with_shares(sums[["segment", "accounts", "face_value", "value"]])


def _warn_of_value(result: Price, projection: Projection, settings: PriceSettings) -> None:
    projection.warn_of_assumptions()
    if (bias := significant_bias(projection)) is not None:
        warn(of_answers.pricing_model_biased(result.model.name, bias))
    table = result.offer_against_book
    if drifted := table.loc[table["drifted"].astype(bool), "covariate"].tolist():
        warn(of_answers.offer_drifted(drifted))
    if settings.cost_share is None and not result.schedule["costs"].any():
        warn(of_answers.price_without_costs())
    if {"purchase_date", "default_date"} <= set(projection.book.accounts):
        warn(of_answers.purchase_date_unused())


def _npv(rate: float, net: Array) -> float:
    """Of net cash by month, where month 0 is the purchase."""
    return float(net @ discount(rate, np.arange(len(net))))


def irr(net: Array, bid: float) -> float:
    """The highest rate at which the cash is worth the bid. NaN if there is none in range."""
    rates = np.geomspace(1 + _MAX_IRR, 1 + _MIN_IRR, _IRR_GRID) - 1
    enough = np.flatnonzero([_npv(rate, net) >= bid for rate in rates])
    if not len(enough) or enough[0] == 0:
        return np.nan
    first = enough[0]
    return float(
        optimize.brentq(
            lambda rate: _npv(rate, net) - bid, rates[first], rates[first - 1], xtol=_IRR_TOLERANCE
        )
    )


def _irr_in_range(net: Array, bid: float) -> float:
    rate = irr(net, bid)
    if np.isnan(rate):
        raise InputError(
            f"No rate from {_MIN_IRR:.0%} to {_MAX_IRR:,.0%} a year returns a bid of {money(bid)}, since "
            f"the expected net cash is {money(net.sum())}. Give the bid in money, for the whole offer, "
            "or leave it out to see the value."
        )
    return rate


def payback_month(net: Array, bid: float) -> int | None:
    repaid = np.flatnonzero(np.cumsum(net) >= bid * (1 - NEGLIGIBLE))
    return int(repaid[0]) if len(repaid) else None


def sensitivity(net: Array, hurdle: float, bid: float | None, face_value: float) -> pd.DataFrame:
    """Costs move with the collections. The fees of month 0 stay."""
    rows = []
    for delay in _DELAYS:
        for change in _CHANGES:
            moved = np.concatenate([net[:1], np.zeros(delay), net[1:] * (1 + change)])
            value = _npv(hurdle, moved)
            rows.append(
                {
                    "collections": change,
                    "delay": delay,
                    "value": value,
                    "cents": 100 * value / face_value,
                    "irr": np.nan if bid is None else irr(moved, bid),
                }
            )
    return pd.DataFrame(rows)
