"""Checks what the user asked of a book, and settles what was left open."""

import numbers
import os
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, get_args

import numpy as np

from survlgd.errors import InputError, check_between, check_choice, listed
from survlgd.io.layouts.side_tables import read_exchange
from survlgd.io.layouts.tidy_tables import Tables
from survlgd.io.provenance import describe_sources
from survlgd.io.values.dates import setting_as_day
from survlgd.numerics.blocks import Array, LocalBlocks, Summable, Sums
from survlgd.options import Horizon, NegativeMonths, ReadOptions
from survlgd.portfolio.audit.end_of_data import EndOfData
from survlgd.portfolio.book import Book, Settings
from survlgd.portfolio.flows import ages_at
from survlgd.portfolio.runoff import (
    DEFAULT_HORIZON,
    Runoff,
    accounts_by_age,
    check_horizon,
    last_supported_month,
    longest_history,
    months_needed,
)
from survlgd.portfolio.tape_rules import TapeRules

_RATE_LIMITS = (-0.99, 1000)  # at -1 the discount factor has no value; the upper limit is for sanity only


def settle_rate(rate: object, unit: str | None = None, name: str = "rate") -> float | None:
    if rate is None:
        return None
    if not isinstance(rate, numbers.Real):
        raise InputError(f"{name} is {rate!r}. Give a number, as 0.05 for 5% a year.")
    value = check_between(name, rate, *_RATE_LIMITS)
    if value >= 1 and unit != "fraction":
        raise InputError(
            f"{name} is {value:g}, which is {value:.0%} a year. For {value:g}% write {value / 100:g}."
        )
    return value


@dataclass(frozen=True)
class Request:
    """The arguments of `read_portfolio`, checked before anything is read."""

    horizon: Horizon | None
    as_of: int | None
    rate: float | None
    negative_months: NegativeMonths
    options: ReadOptions
    exchange_source: Any
    tape: TapeRules | None = None  # set once a tape has been read, since its columns settle them

    @classmethod
    def of(
        cls, horizon: object, as_of: object, rate: object, negative_months: NegativeMonths, **options: Any
    ) -> "Request":
        exchange = options.pop("exchange", None)
        reading = ReadOptions.of(exchange=None if exchange is None else read_exchange(exchange), **options)
        check_choice("negative_months", negative_months, get_args(NegativeMonths))
        return cls(
            horizon=None if horizon is None else check_horizon(horizon),
            as_of=None if as_of is None else setting_as_day("as_of", as_of),
            rate=settle_rate(rate, reading.rate_unit),
            negative_months=negative_months,
            options=reading,
            exchange_source=exchange if isinstance(exchange, str | os.PathLike) else None,
        )

    def book(self, tables: Tables, *sources: Any) -> Book:
        return Book(tables, self.settle(LocalBlocks([tables]), *sources)).check_not_empty()

    def settle(self, parts: Summable[Tables], *sources: Any) -> Settings:
        """`parts` hold the book's accounts between them."""
        (with_payments,) = parts.sum(_has_payments)
        found = EndOfData.of(parts)
        end = found.day
        if self.as_of is not None and end is None:
            raise InputError("as_of needs dates, and the accounts have no default_date. Leave as_of out.")
        if self.rate and not with_payments:
            raise InputError(
                "A rate needs payments to discount, and this book has outcomes only. Leave it out."
            )
        described = describe_sources(*sources, self.exchange_source)
        settings = Settings(
            horizon=self.horizon if isinstance(self.horizon, int) else DEFAULT_HORIZON,
            as_of=end if self.as_of is None else self.as_of,
            end_of_data=end,
            rate=self.rate,
            negative_months=self.negative_months,
            sources=described,
            options=self.options,
            simulated=any(source.simulated for source in described),
            horizon_chosen=self.horizon is not None,
            tape=self.tape,
            as_of_notes=found.notes if self.as_of is None else (),
        )
        if isinstance(self.horizon, int) or not with_payments:
            return settings
        if self.horizon == "auto":
            return replace(settings, horizon=auto_horizon(parts, settings))
        (by_age,) = parts.sum(partial(_ages, settings.as_of, settings.end_of_data))
        return replace(settings, horizon=min(DEFAULT_HORIZON, longest_history(by_age)))


def auto_horizon(parts: Summable[Tables], settings: Settings) -> int:
    """The first month by which the curve has 99% of its final level, on enough accounts."""
    (by_age,) = parts.sum(partial(_ages, settings.as_of, settings.end_of_data))
    months = min(longest_history(by_age), last_supported_month(by_age))
    runoff, net, at_risk = parts.sum(partial(_runoff, replace(settings, horizon=months)))
    return months_needed(runoff.curve(), net / at_risk)


def _has_payments(tables: Tables) -> Sums:
    return (int(tables.payments is not None),)


def _ages(as_of: int | None, end_of_data: int | None, tables: Tables) -> Sums:
    return (accounts_by_age(ages_at(tables, as_of, end_of_data).months_since_default),)


def _runoff(settings: Settings, tables: Tables) -> Sums:
    book = Book(tables, settings)
    return Runoff.of(book.ledger, "exposure"), *book.net_by_month("exposure", settings.horizon)


def rates_in(book: Book, column: str, name: str) -> Array:
    """For a setting that may name a column of the accounts in place of one rate."""
    accounts = book.accounts
    if book.tables.columns.get("rate") == column or (column == "rate" and "rate" in book.tables.terms):
        return book.tables.terms["rate"]
    if column not in book.tables.covariates or accounts[column].dtype.kind not in "iuf":
        numeric = listed(map(repr, book.tables.covariates.select_dtypes("number")), 12) or "none"
        raise InputError(f"{name} is {column!r}, which is no column of numbers. The accounts have {numeric}.")
    values = accounts[column].to_numpy(float, na_value=np.nan)
    if (wrong := ~((values > _RATE_LIMITS[0]) & (values < 1))).any():
        raise InputError(
            f"{name}: column {column!r} is blank or no fraction for account {listed(book.ids[wrong], 3)}. "
            "Give each account its own, as 0.05 for 5%."
        )
    return np.asarray(values)
