"""What `boosted` reads beside the covariates: an account's payments so far, and the economy."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from survlgd.design.sample import Sample
from survlgd.errors import collecting_warnings
from survlgd.models.cox import Cox
from survlgd.models.interface import Fitted
from survlgd.models.saved_values import NUMBER, NUMBERS, matrix, record
from survlgd.models.training import sample_of
from survlgd.numerics.blocks import Array
from survlgd.portfolio.book import Book
from survlgd.portfolio.flows import DUST, Monthly
from survlgd.portfolio.portfolio import Portfolio

# How an account has paid up to a given age, as numbers that are free of the currency.

FEATURES = (
    "months in default",
    "share paid so far",
    "paid last month",
    "paid in the last 3 months",
    "paid in the last 6 months",
    "largest payment",
    "months with a payment",
    "share of months with a payment",
    "payments in the last 3 months",
    "months since the last payment",
)
# The feature behind each column of `linear_form`.
LINEAR_SOURCES = (1, 2, 3, 7, 8, 9, 9, 6)


class History:
    """From accounts x months shares of EAD. Column m of each running table describes age m."""

    def __init__(self, monthly: Array, climate: Array | None) -> None:
        """`climate` is the economy's factor on each payment. A slump must not pass for a poor payer."""
        paying = monthly > DUST
        self.paid, self.payments = (_from_zero(np.cumsum(values, axis=1)) for values in (monthly, paying))
        usual = monthly if climate is None else monthly / climate
        self.usual = self.paid if climate is None else _from_zero(np.cumsum(usual, axis=1))
        self.largest = _from_zero(np.maximum.accumulate(usual, axis=1))
        self.latest = _from_zero(np.maximum.accumulate(paying * np.arange(1, monthly.shape[1] + 1), axis=1))

    def balance(self, account: Array, age: Array) -> Array:
        return np.asarray(np.maximum(1 - self.paid[account, age], 1e-12))

    def features(self, account: Array, age: Array) -> Array:
        """Nothing after `age` is read. Recent payments are shares of the balance that they left."""

        def recent(table: Array, months: int) -> Array:
            return np.asarray(table[account, age] - table[account, np.maximum(age - months, 0)])

        balance = self.balance(account, age)
        count = self.payments[account, age]
        latest = self.latest[account, age]
        paces = [np.clip(recent(self.usual, months) / balance, 0, 10) for months in (1, 3, 6)]
        since = np.where(latest > 0, age - latest, self.paid.shape[1])
        columns = [
            age,
            self.usual[account, age],
            *paces,
            self.largest[account, age],
            count,
            count / np.maximum(age, 1),
        ]
        return np.column_stack([*columns, recent(self.payments, 3), since])


def linear_form(features: Array) -> Array:
    """The features in shapes that act about linearly on the log odds of what is to come."""
    age, paid, month, quarter, _, _, count, regular, lately, since = features.T
    fading = np.where(count > 0, np.exp(-since / 2), 0)
    silence = np.where(count > 0, 0, np.log1p(age))
    logs = [np.log(values + 0.01) for values in (month, quarter)]
    return np.column_stack([np.sqrt(np.maximum(paid, 0)), *logs, regular, lately, fading, silence, count > 0])


def _from_zero(table: Array) -> Array:
    return np.pad(table, ((0, 0), (1, 0)))


def history_of(book: Book, rows: Array, climate: Array | None) -> History:
    """As it was known at each age. The ledger's netting looks back, and so would tell what came later."""
    ledger = book.ledger
    if book.settings.negative_months == "floor":
        return History(ledger.monthly_rates(rows), climate)
    signed = Monthly.of(book.flows, book.flows.net, ledger.ead, book.horizon).discounted(ledger.rate)
    cells = (signed.amount, (signed.account, signed.month - 1))
    by_month = sparse.csr_array(cells, (len(book), book.horizon))[rows].toarray() / ledger.ead[rows, None]
    so_far = np.clip(np.cumsum(by_month, axis=1), 0, 1)
    return History(np.diff(so_far, axis=1, prepend=0), climate)


# How `boosted` follows the economy: it moves what an average open account pays in each month.


def log_odds(share: Array | float) -> Array:
    return np.asarray(special.logit(np.clip(share, 1e-6, 1 - 1e-6)))


@dataclass(frozen=True)
class EconomyEffect:
    slopes: Array  # of the log rate of payment
    covariance: Array
    level: Array  # by month of the workout: the log factor that the training book had on average

    @classmethod
    def learn(
        cls, book: Book, formula: str | None, winsorise: float | None, names: list[str]
    ) -> "EconomyEffect":
        """The slopes are Cox's.

        Each account counts once, since a few large debts say little of the economy.
        """
        with collecting_warnings():  # they are those of the same design
            slopes, covariance = Fitted(
                Cox(formula, "account", winsorise).fit(Portfolio(book))
            ).economy_slopes()
        seen = book.ledger.observed > 0
        vintage, values = sample_of("observed", book).paths(names, book.horizon)
        index = values @ slopes
        cells = vintage * book.horizon + book.ledger.observed[seen] - 1
        ending = np.bincount(cells, book.ledger.ead[seen], index.size).reshape(index.shape)
        weight = np.cumsum(ending[:, ::-1], axis=1)[:, ::-1] + 1e-300
        centre = index.mean()
        return cls(slopes, covariance, centre + np.log(np.average(np.exp(index - centre), 0, weight)))


ECONOMY_EFFECT = record(
    EconomyEffect,
    {
        "slopes": ("slopes", NUMBERS),
        "covariance": ("covariance", matrix(NUMBER, float)),
        "level": ("level", NUMBERS),
    },
)


@dataclass(frozen=True)
class AverageToCome:
    """The share of its balance that an average open account pays from an age to a month, by vintage."""

    vintage: Array  # of each account
    table: Array  # vintages x ages x months
    factor: Array | None = None  # vintages x months: the economy's, on the rate of payment

    @classmethod
    def of(
        cls, usual: Array, effect: EconomyEffect | None, sample: Sample, names: list[str]
    ) -> "AverageToCome":
        if effect is None:
            return cls(np.zeros(len(sample), np.intp), usual[None])
        vintage, values = sample.paths(names, len(usual))
        factor = np.exp(np.clip(values @ effect.slopes - effect.level, -30, 30))
        steps = np.diff(np.log1p(-np.minimum(usual, 1 - 1e-12)), axis=1, prepend=0)
        return cls(vintage, -np.expm1(np.cumsum(steps * factor[:, None], axis=2)), factor)

    @property
    def climate(self) -> Array | None:
        """The factor by account."""
        return None if self.factor is None else self.factor[self.vintage]

    def at(self, account: Array, age: Array | int, month: Array | int = -1) -> Array:
        return np.asarray(self.table[self.vintage[account], age, month])

    def shift(self, usual: Array, account: Array, age: Array | int) -> Array:
        """What the economy adds to the log odds of the share to come."""
        return np.asarray(log_odds(self.at(account, age)) - log_odds(usual[age, -1]))

    def timing(self, age: Array | int) -> Array:
        """Accounts x months: the part of what is to come that has come by each month."""
        shares = self.table / np.maximum(self.table[..., -1:], 1e-300)
        return np.asarray(shares[self.vintage, age])
