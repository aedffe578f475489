"""The one projection: a model's remainder, scaled by experience and carried on along the tail."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from survlgd.design.sample import Sample
from survlgd.errors import check_between, check_choice, check_seed, check_whole, warn
from survlgd.forecasting.cash_mix import CashMix, CureOdds, DatedCash, lone_relativities
from survlgd.forecasting.drift import Experience
from survlgd.forecasting.relativities import Relativities
from survlgd.forecasting.tail import NEGLIGIBLE, Tail, hazards_of, open_sums
from survlgd.io.values.dates import as_timestamps, last_whole_month, month_end
from survlgd.limits import MAX_HORIZON
from survlgd.models.interface import Fitted, Traits
from survlgd.numerics.blocks import Array, ratio, slices
from survlgd.portfolio.book import Book
from survlgd.portfolio.economy import Scenario
from survlgd.portfolio.flows import MATERIALITY, discount
from survlgd.portfolio.runoff import Runoff, accounts_by_age, last_supported_month
from survlgd.wording import of_answers

DRIFT_SAMPLE = 5000  # accounts, which give the effect of drift to well within a point
_MAX_SHARE = 1 - 1e-9  # keeps the hazard of an account that is to pay in full finite


@dataclass(frozen=True)
class ProjectionSettings:
    """Those that `forecast` and `price` share."""

    until: int
    tail_decay: float | None
    drift: bool
    level: float
    seed: int

    @classmethod
    def checked(
        cls, book: Book, until: int | None, tail_decay: float | None, drift: bool, level: float, seed: int
    ) -> "ProjectionSettings":
        check_choice("drift", drift, (True, False))
        return cls(
            until=book.horizon if until is None else check_whole("until", until, 1, MAX_HORIZON),
            tail_decay=None if tail_decay is None else check_between("tail_decay", tail_decay, 0, 0.999),
            drift=drift,
            level=check_between("level", level, 0.5, 0.999),
            seed=check_seed(seed),
        )

    def project(self, book: Book, fitted: Fitted) -> "Projection":
        return Projection(book, fitted, self.until, self.drift, self.tail_decay, self.seed)


def flattened(settings: object) -> dict[str, Any]:
    """A command's settings as one dict, with its `projection` spelt out at the end."""
    own = dict(vars(settings))
    projection = own.pop("projection")
    return {**own, **vars(projection)}


@dataclass(frozen=True)
class OpenAccounts:
    """Accounts that may still pay, of a book or of an offer."""

    ead: Array
    rate: Array  # at which `unpaid` and `monthly` are discounted to default
    age: Array
    last: Array  # the last month that is wanted
    start: Array  # the default month, counted from the last whole month; its month m is start + m ahead
    unpaid: Array  # share of EAD
    owed: Array  # in money, undiscounted
    monthly: Array  # the model's months: the share of EAD expected
    relative_hazard: Array  # in the tail, against an average account of its age
    cure_odds: Array  # against the book's
    correction: Array  # a factor on the cash that is no cure
    lone_relativity: Array  # and one on the costs and drawings that come without receipts

    def __len__(self) -> int:
        return len(self.ead)

    def take(self, rows: Array | slice) -> "OpenAccounts":
        return OpenAccounts(*(getattr(self, field.name)[rows] for field in fields(self)))


class Projection:
    """What is learned once from a book, and then holds for any accounts under any scenario.

    Attributes:
        view: the book with `until` as its horizon.
        months: those that the model projects. The tail has the rest.
    """

    def __init__(
        self, book: Book, fitted: Fitted, until: int, drift: bool, tail_decay: float | None, seed: int
    ) -> None:
        self.book = book
        self.fitted = fitted
        self.until = until
        self.tail_decay = tail_decay
        self.seed = seed
        self.view = book.with_horizon(until)
        self.months = min(until, book.horizon, fitted.model.training_.months_seen)
        self.base = fitted.remainder(book)
        self.experience = Experience.of(book, fitted, self.base, until, seed) if drift else None
        supported = last_supported_month(accounts_by_age(book.ledger.ages.months_since_default))
        seen = min(self.months, int(book.ledger.ages.months_since_default.max()))
        if until > self.months:
            seen = max(supported, seen)
        # Undiscounted, since a discounted balance would seem to decay faster than its cash does.
        self.history = (
            book.with_settings(horizon=max(seen, 1), rate=0.0)
            if np.any(book.ledger.rate)
            else book.with_horizon(max(seen, 1))
        )
        self.tail = None
        if until > self.months:
            paid, lost, owed = open_sums(Runoff.of(self.history.ledger, "exposure"))
            enough = slice(max(supported, 1))
            self.tail = Tail.of(paid[enough], lost[enough], owed[enough], until, tail_decay, seed)

    @property
    def seen(self) -> int:
        """Later months are extrapolated."""
        return self.months if self.tail is None else max(self.months, self.tail.seen)

    @property
    def drifts(self) -> bool:
        """Whether a lasting factor moves the figures."""
        return self.experience is not None and self.experience.factors.detected

    def warn_of_assumptions(self) -> None:
        curve = self.fitted.model.training_.curve
        has_parts = "outcome" in self.book.tables.terms or self.book.flows.has_outlays
        if curve is not None and has_parts and self.months > (seen := self.history.horizon):
            later = float(ratio(curve[self.months - 1] - curve[seen - 1], curve[self.months - 1]))
            if later > MATERIALITY:
                warn(of_answers.book_younger_than_model(later, seen))
        tail = self.tail
        if tail and not tail.decays and self.seen < self.until and tail.payment_rate[-1] > NEGLIGIBLE:
            warn(of_answers.flat_tail(float(tail.payment_rate[-1]), tail.seen))
        if self.tail_decay is not None and self.seen >= self.until:
            warn(of_answers.tail_decay_unused(self.until))
        if self.experience and len(latest := self.experience.factors.latest_outliers) > 1:
            warn(of_answers.latest_months_passed_over(len(latest), float(latest.mean())))

    def drift_effect(self, accounts: OpenAccounts) -> float:
        """The share by which the lasting factors move these accounts' recovery, on a sample of them."""
        if not self.drifts:
            return 0.0
        some = accounts.take(slice(None, None, len(accounts) // DRIFT_SAMPLE + 1))
        wanted = np.arange(self.until) < some.last[:, None]
        moved, unmoved = ((self.recovery(some, drift) * wanted).sum() for drift in (True, False))
        return float(ratio(moved - unmoved, unmoved))

    @cached_property
    def mix(self) -> CashMix:
        # Boosting learns against the recovery as it was known at each age, and so bears what is taken back.
        net_of_takebacks = Traits.of(type(self.fitted.model)).family == "boosting"
        relativity = self.lone_relativities.of_accounts(self.history.accounts)
        return CashMix.of(self.history, self.until, self.months, relativity, net_of_takebacks)

    @cached_property
    def lone_relativities(self) -> Relativities:
        return lone_relativities(self.history, self.fitted)

    def dated(self, accounts: OpenAccounts, cures: Array, rest: Array) -> DatedCash:
        return self.mix.dated(accounts.ead, accounts.lone_relativity, accounts.age, cures, rest)

    @cached_property
    def cure_odds(self) -> CureOdds:
        months = min(self.months, self.history.horizon)
        return CureOdds.of(self.history.with_horizon(months), self.fitted, self.mix.cures)

    @cached_property
    def rows(self) -> Array:
        """The book's accounts that may still pay."""
        return np.flatnonzero(self.view.ledger.running)

    def open_accounts(self, scenario: Scenario, ahead: int | None = None) -> OpenAccounts:
        """With `ahead`, each is wanted for so many months from now."""
        ledger = self.view.ledger
        rows = self.rows
        remainder = self.fitted.remainder(self.book, scenario) if scenario.columns else self.base
        monthly = np.zeros((len(rows), self.months))
        _, ours, theirs = np.intersect1d(rows, remainder.rows, assume_unique=True, return_indices=True)
        monthly[ours] = remainder.monthly[theirs, : self.months]
        age = ledger.observed[rows]
        start = -age
        if self.book.settings.as_of is not None and ledger.ages.default_month is not None:
            start = ledger.ages.default_month[rows] - last_whole_month(self.book.settings.as_of)
        nominal = self.view.with_settings(rate=0.0).ledger if self.tail and np.any(ledger.rate) else ledger
        accounts = OpenAccounts(
            ead=ledger.ead[rows],
            rate=np.broadcast_to(ledger.rate, len(ledger.ead))[rows],
            age=age,
            last=np.full(len(rows), self.until) if ahead is None else np.clip(ahead - start, age, self.until),
            start=start,
            unpaid=1 - ledger.recovery_rate[rows],
            owed=nominal.unpaid[rows],
            monthly=monthly,
            relative_hazard=np.ones(len(rows)),
            cure_odds=self.cure_odds.of_accounts(Sample(self.book.accounts, rows)),
            correction=np.ones(len(rows)),
            lone_relativity=self.lone_relativities.of_accounts(self.book.accounts.iloc[rows]),
        )
        return accounts if self.tail is None else with_relative_hazards(accounts, accounts)

    @cached_property
    def _tail_hazards(self) -> Array:
        assert self.tail is not None
        return self.tail.hazards(self.months)[:, : self.until - self.months]

    def recovery(self, accounts: OpenAccounts, drift: bool = True) -> Array:
        """Accounts x all months since default: undiscounted money, as the ledger nets it."""
        monthly = accounts.monthly
        scale = np.ones((1, self.until))
        if drift and self.experience is not None and self.experience.factors.detected:
            starts, vintage = np.unique(accounts.start, return_inverse=True)
            scale = self.experience.multipliers(starts, self.until)[vintage]
            unpaid = accounts.unpaid[:, None]
            monthly = unpaid * _paid_at(hazards_of(ratio(monthly, unpaid)) * scale[:, : self.months])
        cash = (
            monthly * accounts.ead[:, None] / discount(accounts.rate[:, None], np.arange(1, self.months + 1))
        )
        if self.tail is not None:
            left = np.maximum(accounts.owed - cash.sum(axis=1), 0)[:, None]
            hazards = self._tail_hazards[accounts.age] * accounts.relative_hazard[:, None]
            cash = np.hstack([cash, left * _paid_at(hazards * scale[:, self.months :])])
        if self.experience is None or not np.ptp(self.experience.factors.season):
            return np.asarray(cash)
        seasonal = self.experience.in_season(cash, accounts.start)
        max_total = np.maximum(accounts.owed, cash.sum(axis=1))
        return np.asarray(seasonal * np.minimum(ratio(max_total, seasonal.sum(axis=1)), 1)[:, None])

    def cures_and_rest(self, accounts: OpenAccounts) -> tuple[Array, Array]:
        """That recovery in two parts.

        Each part keeps the book's timing. An account's odds of a cure set their sizes, and its rate stays.
        """
        cash = self.recovery(accounts)
        months = np.arange(1, self.until + 1)
        cures = cash * self.mix.cures
        rest = cash - cures
        modelled = months <= self.months  # the odds were learned on those, so the tail has the book's own
        to_default = discount(accounts.rate[:, None], months) * modelled
        of_cures, of_rest = ((part * to_default).sum(axis=1, keepdims=True) for part in (cures, rest))
        odds = accounts.cure_odds[:, None]
        scale = ratio(of_cures + of_rest, odds * of_cures + of_rest)
        cures *= np.where(modelled, scale * odds, 1)
        rest *= np.where(modelled, scale, 1)
        room = ratio(accounts.owed - cures.sum(axis=1), rest.sum(axis=1))
        rest *= np.minimum(accounts.correction, np.maximum(room, 1))[:, None]
        return cures, rest


def with_relative_hazards(accounts: OpenAccounts, peers: OpenAccounts) -> OpenAccounts:
    """Who pays faster in the model's months does so later too, but less so. The peers' total is unchanged.

    It is sqrt(H), H being an account's cumulative hazard over those months, over the mean of that among the
    peers of its age, weighted by the balances that they have left.
    """

    def root_hazard_and_balance(some: OpenAccounts) -> tuple[Array, Array]:
        share = np.minimum(ratio(some.monthly.sum(axis=1), some.unpaid), _MAX_SHARE)
        return np.sqrt(-np.log1p(-share)), some.owed * (1 - share)

    of_peers, balance = root_hazard_and_balance(peers)
    ages = max(peers.age.max(initial=0), accounts.age.max(initial=0)) + 1
    by_age = ratio(np.bincount(peers.age, of_peers * balance, ages), np.bincount(peers.age, balance, ages))
    mean = by_age[accounts.age]
    own, _ = root_hazard_and_balance(accounts)
    return replace(accounts, relative_hazard=np.where(mean > 0, ratio(own, mean), 1))


def _paid_at(hazards: Array) -> Array:
    """The share of a balance that is paid in each month: the inverse of `hazards_of`."""
    return np.asarray(np.diff(-np.expm1(-np.cumsum(hazards, axis=1)), axis=1, prepend=0))


# The expected cash of open accounts, summed by cohort, so that no table has every account and month.


@dataclass(frozen=True)
class Cohorts:
    """Accounts of one segment, vintage and age. Tables are cohorts x months since default, undiscounted."""

    segment: Array
    start: Array
    age: Array
    last: Array
    cash: Array  # the first four are those of `Valued`
    lone: Array
    cures: Array
    costs: Array
    max_cash: Array  # the cash that would settle the accounts in that month
    cash_times_ead: Array  # summed over the accounts, as are the next three
    cash_squared: Array
    total_times_ead: Array  # the same two, of each account's cash over all months
    total_squared: Array

    def where(self, chosen: Array) -> "Cohorts":
        return Cohorts(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @property
    def months_ahead(self) -> Array:
        """After the last whole month; 0 or less where an account's data ends earlier."""
        return np.asarray(self.start[:, None] + np.arange(1, self.cash.shape[1] + 1))

    @property
    def to_come(self) -> Array:
        months = np.arange(self.cash.shape[1])
        return np.asarray(
            (months >= self.age[:, None]) & (months < self.last[:, None]) & (self.months_ahead > 0)
        )

    def slots(self) -> Array:
        """The months ahead that the schedule covers."""
        ahead = self.months_ahead[self.to_come]
        return np.arange(ahead.min(), ahead.max() + 1) if len(ahead) else np.zeros(0, np.intp)

    def layout(self, slots: Array) -> sparse.csr_array:
        """The matrix that takes a flattened table to its sum in each slot, and last to its total."""
        cells = np.flatnonzero(self.to_come)
        slot = self.months_ahead.ravel()[cells] - slots[:1].sum()
        places = (np.append(slot, np.full(len(cells), len(slots))), np.tile(cells, 2))
        return sparse.csr_array((np.ones(2 * len(cells)), places), (len(slots) + 1, self.cash.size))


class Valued(NamedTuple):
    """Dated cash, as one party counts it. What is expected is `cash` less `lone`."""

    cash: Array  # rises and falls with the recovery, and is never negative
    lone: Array  # goes out whatever comes in
    cures: Array
    costs: Array
    net: Array  # gives the present value


Valuation = Callable[[DatedCash], Valued]


def to_owner(dated: DatedCash) -> Valued:
    """The book's owner counts the balances of cures, and bears all costs."""
    cash = dated.receipts + dated.cures - dated.costs
    lone = dated.lone_costs + dated.lone_drawings
    return Valued(cash, lone, dated.cures, dated.costs + dated.lone_costs, cash - lone)


@dataclass(frozen=True)
class ExpectedCash:
    """All but the cohorts are by account."""

    cash: Array
    unreported: Array  # expected in months that are past, where an account's data ends before the book's
    rate: Array  # the share of EAD, discounted to default
    present_value: Array
    cohorts: Cohorts

    @classmethod
    def of(
        cls,
        projection: Projection,
        accounts: OpenAccounts,
        segment: Array,
        rate: Array | float,
        valuation: Valuation = to_owner,
    ) -> "ExpectedCash":
        """The present value is at `rate`."""
        keys = pd.DataFrame(
            {"segment": segment, "start": accounts.start, "age": accounts.age, "last": accounts.last}
        )
        grouped = keys.groupby(list(keys))
        cohort = grouped.ngroup().to_numpy(np.intp)
        months = np.arange(1, projection.until + 1)
        tables = np.zeros((7, grouped.ngroups, projection.until))
        total, lone, unreported, remaining_rate, present_value = np.zeros((5, len(accounts)))
        rate = np.broadcast_to(rate, len(accounts))
        for rows in slices(len(accounts), projection.until // 4):
            part = accounts.take(rows)
            cures, rest = projection.cures_and_rest(part)
            to_default = discount(part.rate[:, None], months)
            wanted = months <= part.last[:, None]
            remaining_rate[rows] = ((cures + rest) * to_default * wanted).sum(axis=1) / part.ead
            ahead = part.start[:, None] + months
            whole = valuation(projection.dated(part, cures, rest))
            unreported[rows] = (whole.net * (wanted & (ahead <= 0))).sum(axis=1)
            valued = Valued(*(table * (wanted & (ahead > 0)) for table in whole))
            cash = valued.cash
            total[rows] = cash.sum(axis=1)
            lone[rows] = valued.lone.sum(axis=1)
            present_value[rows] = (valued.net * discount(rate[rows, None], np.maximum(ahead, 0))).sum(axis=1)
            members = sparse.csr_array(
                (np.ones(len(part)), (cohort[rows], np.arange(len(part)))), (grouped.ngroups, len(part))
            )
            discounted_balance = (part.unpaid * part.ead)[:, None]
            max_cash = np.where(
                months <= projection.months, discounted_balance / to_default, part.owed[:, None]
            )
            kinds = (cash, valued.lone, valued.cures, valued.costs)
            moments = (max_cash, cash * part.ead[:, None], cash**2)
            for table, values in zip(tables, kinds + moments, strict=True):
                table += members @ values
        sums = (np.bincount(cohort, total * by, grouped.ngroups) for by in (accounts.ead, total))
        first = np.unique(cohort, return_index=True)[1]
        cohorts = Cohorts(*keys.to_numpy(np.intp)[first].T, *tables, *sums)
        return cls(total - lone, unreported, remaining_rate, present_value, cohorts)


def calendar(book: Book, slots: Array) -> pd.Index:
    """Month ends; or months ahead, where the book has no dates."""
    if book.settings.as_of is None:
        return pd.Index(slots, name="month")
    return pd.DatetimeIndex(
        as_timestamps(month_end(slots + last_whole_month(book.settings.as_of))), name="month"
    )
