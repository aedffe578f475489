"""The one projection: a model's remainder, scaled by experience and carried on along the tail."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from survlgd.forecasting.drift import Experience
from survlgd.forecasting.tail import Tail, open_sums
from survlgd.io.values.dates import last_whole_month
from survlgd.models.interface import Fitted
from survlgd.models.remainder import Remainder
from survlgd.numerics.blocks import Array
from survlgd.portfolio.book import Book
from survlgd.portfolio.economy import Scenario
from survlgd.portfolio.flows import discount
from survlgd.portfolio.runoff import Runoff, accounts_by_age, last_supported_month

# Splits expected cash into receipts, costs and the balances of cures, as the book's own cash splits.


@dataclass(frozen=True)
class Kinds:
    """By month of the workout, for each unit of recovered cash. Drawings are set against the receipts."""

    costs: Array
    cures: Array
    drawings: Array
    uncovered: (
        Array  # the costs and drawings that no receipt of the same account covers, which the ledger floors
    )

    @classmethod
    def of(cls, book: Book, until: int) -> "Kinds":
        """`book` is undiscounted. Months past its horizon are like the later half of those within."""
        ledger = book.ledger
        paid = book.payments_for("A forecast")
        flows = book.flows.where(book.flows.month <= book.horizon)
        recovered = np.bincount(paid.indices, paid.data, book.horizon)
        short = np.bincount(flows.account, flows.net, len(book)) < 0
        # A cure may bring more than the ledger counts, where the balance has grown past the EAD.
        cures = np.minimum(flows.amount("cure"), (ledger.ead * ledger.recovery_rate)[flows.account])

        def share(values: Array) -> Array:
            sums = np.bincount(flows.month - 1, values, book.horizon)
            later = slice(book.horizon // 2, None)
            # Each month leans a little on all, in case it has had next to no cash.
            own = (sums + sums.mean() / 100) / np.maximum(recovered + recovered.mean() / 100, 1e-300)
            # The ledger nets the costs of a month without cash against other months, which so bear them.
            own += max(sums.sum() - own @ recovered, 0) / max(recovered.sum(), 1e-300)
            beyond = sums[later].sum() / recovered[later].sum() if recovered[later].any() else own[-1]
            return np.where(
                recovered.any(), np.append(own, np.full(max(until - book.horizon, 0), beyond))[:until], 0
            )

        return cls(
            costs=share(flows.amount("cost")),
            cures=np.minimum(share(cures), 1),
            drawings=share(flows.amount("drawing")),
            uncovered=share(-flows.net * short[flows.account]),
        )

    @property
    def receipts(self) -> Array:
        return np.asarray(1 + self.costs - self.cures)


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
    pace: Array  # in the tail, against an average account of its age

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
        self.seed = seed
        self.view = book.with_horizon(until)
        self.months = min(until, book.horizon, fitted.model.training_.months_seen)
        self.base = fitted.remainder(book)
        self.experience = Experience.of(book, fitted, self.base, until, seed) if drift else None
        watched = accounts_by_age(book.ledger.ages.watched)
        seen = min(self.months, int(book.ledger.ages.watched.max()))
        if until > self.months:
            seen = max(last_supported_month(watched), seen)
        # Undiscounted, since a discounted balance would seem to decay faster than its cash does.
        self.history = (
            book.with_settings(horizon=max(seen, 1), rate=0.0)
            if np.any(book.ledger.rate)
            else book.with_horizon(max(seen, 1))
        )
        self.tail = None
        if until > self.months:
            paid, lost, owed = open_sums(Runoff.of(self.history.ledger, "exposure"))
            enough = slice(max(last_supported_month(watched), 1))
            self.tail = Tail.of(paid[enough], lost[enough], owed[enough], until, tail_decay, seed)

    @property
    def seen(self) -> int:
        """Later months are extrapolated."""
        return self.months if self.tail is None else max(self.months, self.tail.seen)

    @cached_property
    def kinds(self) -> Kinds:
        return Kinds.of(self.history, self.until)

    @cached_property
    def rows(self) -> Array:
        """The book's accounts that may still pay."""
        return np.flatnonzero(self.view.ledger.running)

    def open_accounts(self, scenario: Scenario) -> OpenAccounts:
        ledger = self.view.ledger
        rows = self.rows
        remainder: Remainder = self.fitted.remainder(self.book, scenario) if scenario.columns else self.base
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
            last=np.full(len(rows), self.until),
            start=start,
            unpaid=1 - ledger.recovery_rate[rows],
            owed=nominal.unpaid[rows],
            monthly=monthly,
            pace=np.ones(len(rows)),
        )
        return accounts if self.tail is None else replace(accounts, pace=paces(accounts, accounts))

    @cached_property
    def _tail_hazards(self) -> Array:
        assert self.tail is not None
        return self.tail.hazards(self.months)[:, : self.until - self.months]

    def cash(self, accounts: OpenAccounts) -> Array:
        """Accounts x months since default, undiscounted."""
        monthly = accounts.monthly
        scale = np.ones((1, self.until))
        if self.experience is not None and self.experience.factors.moves:
            starts, vintage = np.unique(accounts.start, return_inverse=True)
            scale = self.experience.multipliers(starts, self.until)[vintage]
            unpaid = np.maximum(accounts.unpaid, 1e-300)[:, None]
            monthly = unpaid * _paid_at(_log_rates(monthly / unpaid) * scale[:, : self.months])
        cash = (
            monthly * accounts.ead[:, None] / discount(accounts.rate[:, None], np.arange(1, self.months + 1))
        )
        if self.tail is not None:
            left = np.maximum(accounts.owed - cash.sum(axis=1), 0)[:, None]
            rates = self._tail_hazards[accounts.age] * accounts.pace[:, None] * scale[:, self.months :]
            cash = np.hstack([cash, left * _paid_at(rates)])
        return np.asarray(cash * (np.arange(self.until) < accounts.last[:, None]))


def paces(accounts: OpenAccounts, peers: OpenAccounts) -> Array:
    """Who pays faster in the model's months does so later too, but less so. The peers' total is unchanged."""

    def speed(some: OpenAccounts) -> tuple[Array, Array]:
        share = np.minimum(some.monthly.sum(axis=1) / np.maximum(some.unpaid, 1e-300), 1 - 1e-9)
        return np.sqrt(-np.log1p(-share)), some.owed * (1 - share)

    own, left = speed(peers)
    ages = max(peers.age.max(initial=0), accounts.age.max(initial=0)) + 1
    usual = (
        np.bincount(peers.age, own * left, ages) / np.maximum(np.bincount(peers.age, left, ages), 1e-300)
    )[accounts.age]
    return np.asarray(np.divide(speed(accounts)[0], usual, out=np.ones(len(accounts)), where=usual > 0))


def _log_rates(shares: Array) -> Array:
    return np.asarray(-np.diff(np.log(np.maximum(1 - np.cumsum(shares, axis=1), 1e-12)), axis=1, prepend=0))


def _paid_at(rates: Array) -> Array:
    """The share of a balance that is paid in each month, at these log rates."""
    return np.asarray(np.diff(-np.expm1(-np.cumsum(rates, axis=1)), axis=1, prepend=0))
