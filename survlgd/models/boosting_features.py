"""What `boosted` reads beside the covariates: an account's payments so far, and the economy."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from survlgd.design.sample import Sample
from survlgd.errors import collecting_warnings
from survlgd.models import saved_format as saved
from survlgd.models.cox import Cox
from survlgd.models.interface import Fitted
from survlgd.models.training import sample_of
from survlgd.numerics.blocks import Array, ratio, tail_sums
from survlgd.portfolio.book import Book
from survlgd.portfolio.flows import DUST, Monthly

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

# The shapes of the features. All three are judgements.
_MAX_PACE = 10  # recent payments, in balances left: a nearly repaid account would be an outlier
_PACE_OFFSET = 0.01  # so that a month without payment has a logarithm
_RECENCY_MONTHS = 2  # over which the last payment's weight falls by the factor e
# These only keep logarithms, exponentials and quotients finite.
_MIN_BALANCE = 1e-12
_MIN_SHARE = 1e-6
_MIN_WEIGHT = 1e-300
_MAX_LOG_FACTOR = 30


class History:
    """From accounts x months shares of EAD. Column m of each running table describes age m."""

    def __init__(self, monthly: Array, macro_factor: Array | None) -> None:
        """Each payment is divided by the economy's `macro_factor`, or a slump would pass for a poor payer."""
        paying = monthly > DUST
        self.paid = _from_zero(np.cumsum(monthly, axis=1))
        self.payments = _from_zero(np.cumsum(paying, axis=1))
        adjusted = monthly if macro_factor is None else monthly / macro_factor
        self.adjusted = self.paid if macro_factor is None else _from_zero(np.cumsum(adjusted, axis=1))
        self.largest = _from_zero(np.maximum.accumulate(adjusted, axis=1))
        self.latest = _from_zero(np.maximum.accumulate(paying * np.arange(1, monthly.shape[1] + 1), axis=1))

    def balance(self, account: Array, age: Array) -> Array:
        return np.asarray(np.maximum(1 - self.paid[account, age], _MIN_BALANCE))

    def features(self, account: Array, age: Array) -> Array:
        """Nothing after `age` is read. Recent payments are shares of the balance that they left."""

        def recent(table: Array, months: int) -> Array:
            return np.asarray(table[account, age] - table[account, np.maximum(age - months, 0)])

        balance = self.balance(account, age)
        count = self.payments[account, age]
        latest = self.latest[account, age]
        paces = [np.clip(recent(self.adjusted, months) / balance, 0, _MAX_PACE) for months in (1, 3, 6)]
        since = np.where(latest > 0, age - latest, self.paid.shape[1])
        amounts = [self.adjusted[account, age], *paces, self.largest[account, age]]
        counts = [count, count / np.maximum(age, 1), recent(self.payments, 3)]
        return np.column_stack([age, *amounts, *counts, since])


def linear_form(features: Array) -> Array:
    """The features in shapes that act about linearly on the log odds of what is to come."""
    age, paid, month, quarter, _, _, count, regular, lately, since = features.T
    recency = np.where(count > 0, np.exp(-since / _RECENCY_MONTHS), 0)
    never_paid = np.where(count > 0, 0, np.log1p(age))
    logs = [np.log(values + _PACE_OFFSET) for values in (month, quarter)]
    root_paid = np.sqrt(np.maximum(paid, 0))
    return np.column_stack([root_paid, *logs, regular, lately, recency, never_paid, count > 0])


def _from_zero(table: Array) -> Array:
    return np.pad(table, ((0, 0), (1, 0)))


def history_of(book: Book, rows: Array, macro_factor: Array | None) -> History:
    """As it was known at each age. The ledger's netting looks back, and so would tell what came later."""
    ledger = book.ledger
    if book.settings.negative_months == "floor":
        return History(ledger.monthly_rates(rows), macro_factor)
    signed = Monthly.of(book.flows, book.flows.net, ledger.ead, book.horizon).discounted(ledger.rate)
    cells = (signed.amount, (signed.account, signed.month - 1))
    by_month = sparse.csr_array(cells, (len(book), book.horizon))[rows].toarray() / ledger.ead[rows, None]
    so_far = np.clip(np.cumsum(by_month, axis=1), 0, 1)
    return History(np.diff(so_far, axis=1, prepend=0), macro_factor)


# How `boosted` follows the economy: it moves what an average open account pays in each month.


def log_odds(share: Array | float) -> Array:
    return np.asarray(special.logit(np.clip(share, _MIN_SHARE, 1 - _MIN_SHARE)))


@dataclass(frozen=True)
class EconomyEffect:
    slopes: Array  # of the log rate of payment
    covariance: Array
    level: Array  # by month of the workout: the log factor that the training book had on average

    @classmethod
    def learn(
        cls, book: Book, formula: str | None, winsorise: float | None, names: list[str]
    ) -> "EconomyEffect":
        """Cox's slopes. Each account counts once, since a few large debts say little of the economy."""
        with collecting_warnings():  # they are those of the same design
            cox = Cox(formula, "account", winsorise).fit(book)
        slopes, covariance = Fitted(cox).economy_slopes()
        seen = book.ledger.observed > 0
        vintage, values = sample_of("observed", book).paths(names, book.horizon)
        index = values @ slopes
        cells = vintage * book.horizon + book.ledger.observed[seen] - 1
        ending = np.bincount(cells, book.ledger.ead[seen], index.size).reshape(index.shape)
        weight = tail_sums(ending) + _MIN_WEIGHT
        centre = index.mean()
        return cls(slopes, covariance, centre + np.log(np.average(np.exp(index - centre), 0, weight)))


ECONOMY_EFFECT = saved.record(
    EconomyEffect,
    {
        "slopes": ("slopes", saved.NUMBERS),
        "covariance": ("covariance", saved.matrix(saved.NUMBER, float)),
        "level": ("level", saved.NUMBERS),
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
        cls, baseline: Array, effect: EconomyEffect | None, sample: Sample, names: list[str]
    ) -> "AverageToCome":
        if effect is None:
            return cls(np.zeros(len(sample), np.intp), baseline[None])
        vintage, values = sample.paths(names, len(baseline))
        factor = np.exp(np.clip(values @ effect.slopes - effect.level, -_MAX_LOG_FACTOR, _MAX_LOG_FACTOR))
        steps = np.diff(np.log1p(-np.minimum(baseline, 1 - _MIN_BALANCE)), axis=1, prepend=0)
        return cls(vintage, -np.expm1(np.cumsum(steps * factor[:, None], axis=2)), factor)

    @property
    def macro_factor(self) -> Array | None:
        """The factor by account."""
        return None if self.factor is None else self.factor[self.vintage]

    def at(self, account: Array, age: Array | int, month: Array | int = -1) -> Array:
        return np.asarray(self.table[self.vintage[account], age, month])

    def shift(self, baseline: Array, account: Array, age: Array | int) -> Array:
        """What the economy adds to the log odds of the share to come."""
        return np.asarray(log_odds(self.at(account, age)) - log_odds(baseline[age, -1]))

    def timing(self, age: Array | int) -> Array:
        """Accounts x months: the part of what is to come that has come by each month."""
        return np.asarray(ratio(self.table, self.table[..., -1:])[self.vintage, age])
