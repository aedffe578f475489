"""How `boosted` follows the economy: it moves what an average open account pays in each month."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from survlgd.design.sample import Sample
from survlgd.errors import collecting_warnings
from survlgd.models.interface import Fitted
from survlgd.models.specification.kinds import NUMBER, NUMBERS, matrix, record
from survlgd.models.survival.cox import Cox
from survlgd.models.training import sample_of
from survlgd.numerics.blocks import Array
from survlgd.portfolio.book import Book
from survlgd.portfolio.portfolio import Portfolio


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
