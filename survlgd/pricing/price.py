"""`price`: what a seller's list of accounts is worth to a buyer with this book."""

from typing import Any, Unpack

import numpy as np
import pandas as pd
from scipy import optimize

from survlgd.design.sample import Sample, segments_beside_all
from survlgd.display import by_year, money, percent
from survlgd.errors import InputError, check_between, collecting_warnings, counted, listed, warn
from survlgd.forecasting import wording
from survlgd.forecasting.band import Uncertainty
from survlgd.forecasting.expected_cash import Cohorts
from survlgd.forecasting.forecast import projection_settings
from survlgd.forecasting.projection import Projection
from survlgd.io.provenance import describe_sources
from survlgd.models.interface import Fitted, thawed
from survlgd.models.registry import as_model, fitted_for, is_fitted
from survlgd.numerics.blocks import Array
from survlgd.options import TableOptions, checks_names
from survlgd.parallel import single_blas
from survlgd.portfolio.audit.findings import findings_of, warnings_among
from survlgd.portfolio.book import Book
from survlgd.portfolio.book_settings import settle_rate
from survlgd.portfolio.economy import read_scenarios
from survlgd.portfolio.flows import discount
from survlgd.portfolio.portfolio import Portfolio, sealed
from survlgd.pricing.offer import (
    GROUP,
    Offer,
    allowed_by_drift,
    common_miss,
    offer_cash,
    spread_of_past_purchases,
)
from survlgd.result import Outline, Result, attach_warnings

# Value, IRR and payback of net cash by month, where month 0 is the purchase.

LOWEST_IRR = -0.99
HIGHEST_IRR = 100.0
_CHANGES = (-0.2, -0.1, 0.0, 0.1, 0.2)
_DELAYS = (0, 6, 12)


def value_at(rate: float, net: Array) -> float:
    return float(net @ discount(rate, np.arange(len(net))))


def irr(net: Array, bid: float) -> float:
    """The highest rate at which the cash is worth the bid. NaN if there is none in range."""
    rates = np.geomspace(1 + HIGHEST_IRR, 1 + LOWEST_IRR, 200) - 1
    enough = np.flatnonzero([value_at(rate, net) >= bid for rate in rates])
    if not len(enough) or enough[0] == 0:
        return np.nan
    first = enough[0]
    return float(
        optimize.brentq(lambda rate: value_at(rate, net) - bid, rates[first], rates[first - 1], xtol=1e-13)
    )


def payback_month(net: Array, bid: float) -> int | None:
    repaid = np.flatnonzero(np.cumsum(net) >= bid * (1 - 1e-12))
    return int(repaid[0]) if len(repaid) else None


def sensitivity(net: Array, hurdle: float, bid: float | None, face_value: float) -> pd.DataFrame:
    """Costs move with the collections. The fees of month 0 stay."""
    rows = []
    for delay in _DELAYS:
        for change in _CHANGES:
            moved = np.concatenate([net[:1], np.zeros(delay), net[1:] * (1 + change)])
            value = value_at(hurdle, moved)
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


class Price(Result):
    """What `price` returns.

    Attributes:
        value, low, high: the net cash at the hurdle rate, and its band.
        face_value, cents: the offer's balances, and the value in cents on each unit of them.
        irr, multiple, payback_month: for a bid; else None. So is the month, if the bid never comes back.
        extrapolated: the share of the discounted collections that lies past the months seen.
        schedule: by month after the purchase: collections with low and high, costs, net_cash and
            present_value. Month 0 has the fees.
        accounts: by account_id: face_value, value, cents and share of the value.
        segments: the same sums for `all` and each segment.
        sensitivity: value, cents and irr, by the change in collections and their delay in months.
        offer_against_book: by covariate: psi, drifted, missing and unseen_levels, as `drift` gives them, and
            the share of the face value outside the book's range, face_value_outside.
        model, book: the fitted model, and the buyer's book.
    """

    _kind = "price"

    def __init__(self, projection: Projection, offer: Offer, settings: dict[str, Any], sources: Any) -> None:
        self.book = Portfolio(projection.book)
        self.model = projection.fitted.model
        self.settings = settings
        self.offer_against_book = offer.against_book
        self.face_value = float(offer.frame["ead"].sum())
        self._projection = projection
        self._sources = sources
        self._outside = float(np.average(offer.outside, weights=offer.frame["ead"]))
        self._spread = spread_of_past_purchases(projection)

        # What each unit of the projected cash brings and costs, by month.
        kinds = projection.kinds
        brings = np.maximum(kinds.receipts - kinds.uncovered, 0) + settings["cure_value"] * kinds.cures
        costs = kinds.costs if settings["cost_share"] is None else settings["cost_share"] * brings
        codes = np.zeros(len(offer.frame), np.intp)
        names: list[str] = []
        if settings["segment"] is not None:
            codes, names = segments_beside_all(offer.frame, settings["segment"])
        cash = offer_cash(projection, offer.frame, codes, settings["hurdle"], brings - costs)

        self._lay_out(cash.cohorts, brings, costs, len(codes))
        if offer.purchase_date is not None:
            months = pd.period_range(offer.purchase_date, periods=len(self.schedule), freq="M")
            self.schedule.insert(0, "date", months.to_timestamp(how="end").normalize())
        self.accounts = offer.frame[["ead"]].set_axis(["face_value"], axis=1).rename_axis("account_id")
        self.accounts["value"] = cash.present_value - settings["fee"]
        by_segment = self.accounts.assign(accounts=1).groupby(codes).sum()
        sums = pd.concat([by_segment.sum().to_frame().T, by_segment.iloc[: len(names)]], ignore_index=True)
        sums = sums.assign(segment=["all", *names], accounts=sums["accounts"].astype(int))
        self.segments = self._with_shares(sums[["segment", "accounts", "face_value", "value"]])
        self.accounts = self._with_shares(self.accounts)
        self._judge(settings["bid"])

    def _lay_out(self, cohorts: Cohorts, brings: Array, costs: Array, accounts: int) -> None:
        projection = self._projection
        months = np.arange(projection.until + 1)
        to_now = discount(self.settings["hurdle"], months)
        uncertainty = Uncertainty(projection, self.settings["level"])
        futures = dict.fromkeys(read_scenarios(None), cohorts)
        variance = max(self._spread[0] - allowed_by_drift(projection), 0)
        monthly = uncertainty.schedule(futures, months[1:], None, brings, variance).iloc[:-1]
        total = uncertainty.schedule(futures, months[1:], None, brings * to_now[1:], variance).iloc[-1]
        fees = self.settings["fee"] * accounts
        table = monthly[["expected", "low", "high"]].set_axis(months[1:]).reindex(months, fill_value=0.0)
        table = table.rename(columns={"expected": "collections"}).rename_axis("month")
        table["costs"] = np.append(fees, cohorts.cash.sum(axis=0) * costs)
        table["net_cash"] = table["collections"] - table["costs"]
        table["present_value"] = table["net_cash"] * to_now
        self.schedule = table
        self.value = float(table["present_value"].sum())
        self.cents = 100 * self.value / self.face_value
        self._cures = float(cohorts.cash.sum(axis=0) @ projection.kinds.cures)
        # Costs rise and fall with the collections, and the fees do not.
        whole = total["expected"] or 1
        limits = (self.value + fees) * total[["low", "high"]].to_numpy(float) / whole - fees
        self.low = float(min(*limits, self.value))
        self.high = float(max(*limits, self.value))
        self.extrapolated = float(total["extrapolated"] / whole)

    def _with_shares(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(
            cents=100 * table["value"] / table["face_value"], share=table["value"] / (self.value or np.nan)
        )

    def _judge(self, bid: float | None) -> None:
        net = self.schedule["net_cash"].to_numpy()
        self.sensitivity = sensitivity(net, self.settings["hurdle"], bid, self.face_value)
        self.irr: float | None = None
        self.multiple: float | None = None
        self.payback_month: int | None = None
        if bid is None:
            return
        self.irr = irr(net, bid)
        if np.isnan(self.irr):
            raise InputError(
                f"No rate from {LOWEST_IRR:.0%} to {HIGHEST_IRR:,.0%} a year returns a bid "
                f"of {money(bid)}, since the expected net cash is {money(net.sum())}. "
                "Give the bid in money, for the whole offer."
            )
        self.multiple = float(self.schedule["collections"].sum() / bid)
        self.payback_month = payback_month(net, bid)

    def summary(self) -> list[str]:
        """The answer in a few sentences.

        Returns:
            A list of sentences, as the terminal and the report show them.
        """
        settings = self.settings
        collections, costs = self.schedule[["collections", "costs"]].sum()
        low, high = 100 * np.array([self.low, self.high]) / self.face_value
        sentences = [
            f"At a hurdle of {100 * settings['hurdle']:.4g}% a year, the offer of "
            f"{counted(len(self.accounts), 'account')} is worth {money(self.value)}, or {self.cents:.2f} "
            f"cents for each unit of its face value of {money(self.face_value)}. The "
            f"{percent(settings['level'], 0)} band is {money(self.low)} to {money(self.high)}, or {low:.2f} "
            f"to {high:.2f} cents.",
            f"From the book's experience, {self.model.name} expects collections of {money(collections)} in "
            f"{counted(settings['until'], 'month')}, at a cost of {money(costs)}.",
        ]
        if self.irr is not None:
            back = (
                f"is back in month {self.payback_month}" if self.payback_month else "never comes back whole"
            )
            sentences.append(
                f"A bid of {money(settings['bid'])} returns {percent(self.irr)} a year, collects "
                f"{self.multiple:.2f} times itself before costs, and {back}."
            )
            if settings["bid"] > self.value:
                sentences.append(
                    f"That misses the hurdle: the bid is {money(settings['bid'] - self.value)} too high."
                )
        if self._cures:
            sentences.append(
                f"Accounts that cure are expected to owe {money(self._cures)} then. That is no cash, and "
                f"is valued at {percent(settings['cure_value'], 0)} (--cure-value)."
            )
        sentences += [
            sentence.replace("of it lies", "of the discounted collections lies")
            for sentence in wording.tail_sentences(self._projection, self.extrapolated)
            if self.extrapolated
        ]
        variance, count, noun = self._spread
        if not count:
            sentences.append("The book cannot show how purchases differ, so the band leaves that out.")
        elif variance:
            sentences.append(
                f"The book's {counted(count, noun)} seem to have differed from their own predictions by "
                f"about {percent(np.sqrt(variance))} net of chance. The band allows for this offer to do so "
                "too."
            )
        else:
            sentences.append(
                f"The book's {counted(count, noun)} did alike against their predictions, to within chance."
            )
        if self._outside:
            table = self.offer_against_book
            sentences.append(
                f"{percent(self._outside)} of the face value has a value that the book has never had, in "
                f"{listed(table.loc[table['face_value_outside'] > 0, 'covariate'], 10)}."
            )
        return sentences

    def _outline(self) -> Outline:
        years = by_year(self.schedule[["collections", "costs", "net_cash", "present_value"]])
        years = years.drop(columns="months").iloc[0 if self.settings["fee"] else 1 :].reset_index(drop=True)
        moved = self.sensitivity.pivot(index="collections", columns="delay", values="value").map(money)
        moved = moved.rename(index="{:+.0%}".format, columns="{} months late".format)
        details = {"Value if collections change or come late": moved.reset_index()}
        if self.settings["segment"]:
            details["Value by segment"] = self.segments
        models = {self.model.name: self.model}
        return Outline(self._kind, "Cash by year after the purchase", years, details, models, self._sources)

    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table of the result.

        Returns:
            The tables, each by the name of the CSV file that `write_results` makes of it.
        """
        return {
            "schedule": self.schedule.reset_index(),
            "segments": self.segments,
            "sensitivity": self.sensitivity,
            "account_values": self.accounts.reset_index(),
            "offer_against_book": self.offer_against_book,
            "data_log": self.book.log,
            "findings": self.book.findings,
        }


@checks_names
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
        **options: those for reading the offer's file. By default its formats are taken to be the book's.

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
    if hurdle is None:
        raise InputError("hurdle is None. Give the yearly return that you ask for, as 0.15.")
    settings: dict[str, Any] = {
        "hurdle": settle_rate(hurdle, name="hurdle"),
        "bid": None if bid is None else check_between("bid", bid, 0.01, 1e18),
        "cost_share": None if cost_share is None else check_between("cost_share", cost_share, 0, 1),
        "fee": check_between("fee", fee, 0, 1e18),
        "cure_value": check_between("cure_value", cure_value, 0, 1),
    }
    settings |= projection_settings(known, until, tail_decay, drift, level, seed)
    reading = known.settings.options.for_side_table(**options)
    with collecting_warnings() as said, single_blas():
        basis, fitted = _learn(known, thawed(model), formula, seed)
        offered = Offer.read(offer, basis, fitted, segment, reading)
        fitted.intake.checked(Sample(offered.frame, None, fitted.intake.economy_of(basis)))
        settings["model"] = fitted.model.name
        settings["segment"] = GROUP if segment is None and GROUP in offered.frame else segment
        projection = Projection(basis, fitted, settings["until"], drift, tail_decay, seed)
        result = Price(projection, offered, settings, describe_sources(offer))
        for sentence in _cautions(result, projection):
            warn(sentence)
    attach_warnings(result, said, warnings_among(findings_of(known)))
    return result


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


def _cautions(result: Price, projection: Projection) -> list[str]:
    sentences = wording.tail_warnings(projection) if result.extrapolated else []
    if (ratio := common_miss(projection)) is not None:
        sentences.append(
            f"To date, the book has paid {percent(ratio, 0)} of what {result.model.name} expects of it, so "
            "the value may be as far out. Fit the model again on this book, or choose another."
        )
    table = result.offer_against_book
    if table["drifted"].any():
        sentences.append(
            f"The offer is unlike the book in {listed(table.loc[table['drifted'], 'covariate'], 10)}. "
            "The band does not cover a model that is wrong for such accounts."
        )
    if result.settings["cost_share"] is None and not result.schedule["costs"].any():
        sentences.append(
            "The book records no costs, so the value allows for none. Give --cost-share or --fee."
        )
    accounts = projection.book.accounts
    if "purchase_date" in accounts and "default_date" in accounts:
        sentences.append(
            "The book's months count from default, and not from its purchase_date. "
            "Read it with --column default_date=purchase_date."
        )
    return sentences
