"""Economic LGD: its flows, its discount rate and costs, and the bridge to it from 1 - recovery rate."""

import numbers
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from survlgd.errors import InputError, check_between, check_choice, check_whole, listed, warn
from survlgd.io.layouts.side_tables import read_series
from survlgd.io.values.dates import NEVER
from survlgd.limits import MAX_HORIZON
from survlgd.numerics.blocks import Array
from survlgd.options import option
from survlgd.portfolio.book import Book
from survlgd.portfolio.book_settings import settle_rate
from survlgd.portfolio.economy import latest_rows
from survlgd.portfolio.flows import TOLERANCE, Flows, Monthly, Timing, discount
from survlgd.portfolio.outcomes import MERGE_MONTHS, Chains
from survlgd.wording.of_answers import defaults_not_merged

CostKey = Literal["ead", "account", "months", "recoveries"]
AFTER_HORIZON = "flows after the horizon"  # a rule of the bridge
_TABLE_ADD_ON = 0.05  # over the interbank rate (EBA/GL/2017/16, 143)
_UNCHANGED = 2 * TOLERANCE  # in LGD: each of two figures may have been rounded to 0 or 1


@dataclass(frozen=True)
class Defaults:
    """The supervisory view of the flows: signed, uncapped, and with a loan's repeated defaults merged.

    Each array has one entry for each default. Months count from the first default of a chain.
    """

    flows: Flows
    row: Array  # the book's account that starts the default
    merged: Array  # how many of the book's accounts it holds
    ead: Array
    months_since_default: Array
    close_month: Array
    upfront_cost: Array  # borne on the day of default

    @classmethod
    def of(cls, book: Book) -> "Defaults":
        """Each account as a default of its own."""
        ledger = book.ledger
        has_cash = ledger.paid is not None
        return cls(
            flows=book.flows,
            row=np.arange(len(book)),
            merged=np.ones(len(book), np.int64),
            ead=ledger.ead,
            months_since_default=ledger.ages.months_since_default if has_cash else ledger.observed,
            close_month=ledger.close_month if has_cash else np.ones(len(book), np.int64),
            upfront_cost=np.zeros(len(book)),
        )

    @classmethod
    def of_chains(cls, book: Book, chains: Chains) -> "Defaults":
        """A chain starts as its first default did and ends as its last. The cash between them counts."""
        book.payments_for("Merging repeated defaults")
        ledger = book.ledger
        payments = book.tables.payments
        assert payments is not None
        assert ledger.ages.default_month is not None
        heads, position = np.unique(chains.first, return_inverse=True)
        final = chains.last[heads]
        shift = ledger.ages.default_month - ledger.ages.default_month[chains.first]

        def ending(months: Array) -> Array:
            return np.asarray(np.where(months == NEVER, NEVER, months.astype(np.int64) + shift)[final])

        ages = replace(
            ledger.ages.select(heads),
            months_since_default=ending(ledger.ages.months_since_default),
            close_month=ending(ledger.ages.close_month),
            outcome=ledger.ages.outcome[final],
        )
        month = None if payments.month is None else payments.month + shift[payments.account]
        payments = replace(payments, account=position[payments.account], month=month)
        cure_balance = np.bincount(book.flows.account, book.flows.amount("cure"), len(book))[final]
        terms = {"ead": ledger.ead[heads], "cure_balance": cure_balance}
        return cls(
            flows=Flows.of(terms, ages, payments, Timing.of(payments, ages)),
            row=heads,
            merged=np.bincount(position),
            ead=terms["ead"],
            months_since_default=ages.months_since_default,
            close_month=ending(ledger.close_month),
            upfront_cost=np.zeros(len(heads)),
        )

    def with_earlier_costs(self, book: Book) -> "Defaults":
        """Collection costs from before the default count as they are, without interest."""
        payments = book.tables.payments
        if payments is None or payments.cost is None:
            return self
        early = payments.cost * book.ledger.ages.month_of_payments(payments)[1]
        return replace(
            self, upfront_cost=self.upfront_cost + np.bincount(payments.account, early, len(book))[self.row]
        )

    def total(self, values: Array) -> Array:
        """By default, of values that are given for each flow."""
        return np.bincount(self.flows.account, values, len(self.ead))

    def present(self, values: Array, rate: Array) -> Array:
        return self.total(values * discount(rate[self.flows.account], self.flows.month))

    def lgd(self, rate: Array, drawings_in_ead: bool = False) -> Array:
        """On the flows so far."""
        loss = self.ead + self.upfront_cost - self.present(self.flows.net, rate)
        drawn = self.present(self.flows.amount("drawing"), rate) if drawings_in_ead else 0.0
        return np.asarray(loss / (self.ead + drawn))


@dataclass(frozen=True)
class LossRules:
    indirect_costs: float
    cost_key: CostKey
    drawings_in_ead: bool
    costs_in_ead: bool
    merge_months: int

    def __post_init__(self) -> None:
        check_between("indirect_costs", self.indirect_costs, 0, np.inf)
        check_choice("cost_key", self.cost_key, get_args(CostKey))
        check_whole("merge_months", self.merge_months, MERGE_MONTHS, MAX_HORIZON)


@dataclass(frozen=True)
class Economic:
    defaults: Defaults
    chains: Chains
    rate: Array
    drawings_in_ead: bool
    rate_source: str  # "one", "account" or "table"
    add_on: float
    discounting: str  # the discount rate in words
    bridge: list[tuple[str, int, float, float]]  # rule, accounts changed, LGD by number and by exposure

    @classmethod
    def of(cls, book: Book, rates: Any, add_on: float | None, rules: LossRules) -> "Economic":
        ledger = book.ledger
        rate, source, extra, words = _discount_rates(book, rates, add_on)
        bridge = _Bridge(ledger.ead, 1 - ledger.recovery_rate)
        signed = Monthly.of(book.flows, book.flows.net, ledger.ead, book.horizon)
        positive = signed.without_negative_months(book.settings.negative_months)
        for rule, monthly in (
            ("over-recoveries not capped", positive),
            ("negative months not floored", signed),
        ):
            bridge.add(rule, 1 - monthly.discounted(ledger.rate).totals() / ledger.ead)
        # The floor can close an account whose payments have bounced, and it has no place in this view.
        book = book.with_settings(negative_months="net")
        defaults = Defaults.of(book)
        bridge.add(AFTER_HORIZON, defaults.lgd(np.broadcast_to(ledger.rate, len(book))))
        bridge.add("the discount rate, where it is not the book's", defaults.lgd(rate))
        chains = Chains.of(book, rules.merge_months)
        if chains.overlapping:
            warn(defaults_not_merged(int(chains.overlapping)))
        if chains.continuing:
            defaults = Defaults.of_chains(book, chains)
        rate = rate[defaults.row]
        bridge.add(
            f"repeated defaults merged within {rules.merge_months} months", defaults.lgd(rate), defaults.row
        )
        if not rules.costs_in_ead:
            defaults = defaults.with_earlier_costs(book)
        bridge.add("costs before default", defaults.lgd(rate))
        defaults = _with_indirect_costs(defaults, rules.indirect_costs, rules.cost_key)
        bridge.add(f"indirect costs, by {rules.cost_key}", defaults.lgd(rate))
        bridge.add("drawings in the denominator", defaults.lgd(rate, rules.drawings_in_ead))
        return cls(defaults, chains, rate, rules.drawings_in_ead, source, extra, words, bridge.rows)

    @property
    def lgd(self) -> Array:
        return self.defaults.lgd(self.rate, self.drawings_in_ead)

    def bridge_to(self, steps: dict[str, Array]) -> pd.DataFrame:
        """The bridge, carried on through further steps from the economic LGD so far."""
        bridge = _Bridge(self.defaults.ead, self.lgd)
        for rule, lgd in steps.items():
            bridge.add(rule, lgd)
        table = pd.DataFrame(
            self.bridge + bridge.rows[1:], columns=["rule", "accounts", "lgd", "lgd_by_exposure"]
        )
        table.insert(2, "change", table["lgd"].diff().fillna(0).mask(table["accounts"] == 0, 0.0))
        return table


class _Bridge:
    def __init__(self, ead: Array, lgd: Array) -> None:
        self.ead = ead
        self.lgd = lgd
        self.rows = [
            ("1 - recovery rate so far", len(ead), float(lgd.mean()), float(np.average(lgd, weights=ead)))
        ]

    def add(self, rule: str, lgd: Array, kept: Array | slice = slice(None)) -> None:
        changed = len(self.lgd) - int((np.abs(lgd - self.lgd[kept]) < _UNCHANGED).sum())
        self.ead = self.ead[kept]
        self.lgd = lgd
        self.rows.append((rule, changed, float(lgd.mean()), float(np.average(lgd, weights=self.ead))))


def _discount_rates(book: Book, rates: Any, add_on: float | None) -> tuple[Array, str, float, str]:
    """The rates, their source, the add-on, and all that in words."""
    source = "account"
    dated = pd.DatetimeIndex | pd.PeriodIndex
    by_account = isinstance(rates, pd.Series) and not isinstance(rates.index, dated)
    extra = settle_rate(add_on, name="add_on")
    if by_account:
        base = book.with_rates(rates).ledger.rate
    elif rates is None or isinstance(rates, numbers.Real):
        base = book.ledger.rate if rates is None else settle_rate(rates) or 0.0
    else:
        if "default_date" not in book.tables.terms:
            raise InputError("A table of rates is read at each default date. Add default_date.")
        series = read_series(rates, "table of rates", book.settings.options.for_side_table(), rates=True)
        if series.shape[1] != 1:
            raise InputError(
                f"The table of rates has the columns {listed(series)}. Keep the date and one rate."
            )
        rows = latest_rows(series, book.tables.terms["default_date"], book.ids, "table of rates", None)
        base = series.to_numpy()[rows, 0]
        source = "table"
        extra = _TABLE_ADD_ON if extra is None else extra
    words = "each account's own rate" if by_account or rates is None else "the table's rate at default"
    if isinstance(base, np.ndarray):
        words += f" ({100 * base.min():.3g}% to {100 * base.max():.3g}%)"
    else:
        source = "one"
        words = f"{100 * base:.4g}%"
    rate = np.broadcast_to(base + (extra or 0.0), len(book))
    if rate.any():
        book.payments_for("Discounting")
    return rate, source, extra or 0.0, words + (f" plus {100 * extra:.4g} points" if extra else "")


def _with_indirect_costs(defaults: Defaults, total: float, key: CostKey) -> Defaults:
    """By exposure or by account they fall at default. By months or recoveries they fall as those do."""
    if not total:
        return defaults
    flows = defaults.flows
    if key in ("ead", "account"):
        shares = defaults.ead if key == "ead" else np.ones(len(defaults.ead))
        return replace(defaults, upfront_cost=defaults.upfront_cost + total * shares / shares.sum())
    if key == "recoveries":
        account = flows.account
        month = flows.month
        shares = flows.recovered
    else:
        length = np.minimum(defaults.months_since_default, defaults.close_month)
        account = np.repeat(np.arange(len(length)), length)
        month = np.arange(len(account)) - (np.cumsum(length) - length)[account] + 1
        shares = np.ones(len(account))
    if not shares.sum() > 0:
        raise InputError(
            f"The book has no {key} to spread the indirect costs by. Use {option('cost_key', 'ead')}."
        )
    return replace(defaults, flows=flows.with_rows("cost", account, month, total * shares / shares.sum()))
