"""How the book is doing against its model, by vintage and by calendar month, and what that means ahead."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from survlgd.design.sample import Sample
from survlgd.errors import collecting_warnings
from survlgd.io.values.dates import as_timestamps, last_whole_month, month_end
from survlgd.models.interface import Fitted
from survlgd.models.remainder import Remainder
from survlgd.numerics.blocks import Array, ratio
from survlgd.numerics.factors import Factors, fit_factors
from survlgd.portfolio.book import Book

DRAWS = 200  # of each simulated error in the band, which give its standard deviation to about 5%
_MAX_CELLS = 3_000_000  # accounts x months; more would sharpen no factor that matters
_MAX_VINTAGES = 240
_TINY_WEIGHT = 1e-300  # makes an average over cells that all weigh nothing a plain one
_UNTRAINED_WEIGHT = 1e-9  # of months after the model's fit: they count only at ages that have no others
_MIN_UNPAID = 1e-9  # keeps the log of a curve that reaches 1 finite
_MIN_DISPERSION = 1e-12  # keeps the weights finite where all accounts pay alike
# These are judgements.
_MIN_VINTAGES = 3
_MIN_PAYMENTS = 100
_MAX_HAZARD = 5  # in one month, which pays 99.3% of a balance
_DISPERSION_SHRINKAGE = 1 / 20  # the weight of the mean age in each age's dispersion
_FADING_MONTHS = 6  # in which a month's cash fades from an account's history
_LEARNING_MONTHS = 2  # after which a history shows half of what it will
_MAX_LEARNED_SHARE = 1.5  # a model may read more into a history than the factor shows, but not without limit


@dataclass(frozen=True)
class Experience:
    """Vintages and months are numbered from the first vintage used, which is `past` months before now."""

    past: int
    factors: Factors
    baseline: Array  # draws x months of the workout: the factor that the model has learned as normal
    learned: Array  # by vintage: the log factor that the model has already read from the accounts' histories
    seen: tuple[Array, Array]  # the vintages and the calendar months that have data

    @classmethod
    def of(
        cls, book: Book, fitted: Fitted, remainder: Remainder, until: int, seed: int
    ) -> "Experience | None":
        """None where the book has no calendar, or too little to tell a drift from its age."""
        triangle = _Triangle.of(book, fitted)
        if triangle is None:
            return None
        expected = triangle.expected
        count, months = expected.shape
        width = max(until, months)
        random = np.random.default_rng([seed, 1])
        factors = fit_factors(
            triangle.actual, expected, triangle.dispersion, triangle.noise, count + width + 1, DRAWS, random
        )
        calendar = np.arange(count)[:, None] + np.arange(1, months + 1)

        def level(draw: int) -> Array:
            return np.asarray(np.exp(factors.vintage[draw, :count, None] + factors.calendar[draw, calendar]))

        trained = fitted.model.training_.economy
        assert book.settings.as_of is not None
        model_age = 0 if trained is None else last_whole_month(book.settings.as_of) - trained.today
        weight = expected * np.where(calendar < count - model_age, 1, _UNTRAINED_WEIGHT) + _TINY_WEIGHT
        baseline = np.array([np.average(level(draw), 0, weight) for draw in range(len(factors.vintage))])

        # What each vintage's histories show: its recent level, with the credibility age / (age + k).
        age = np.arange(count)[::-1]
        recency = np.exp((calendar - count).clip(max=0) / _FADING_MONTHS)
        recent_level = np.average(level(0) / baseline[0], 1, expected * recency + _TINY_WEIGHT)
        shown = np.log(recent_level) * age / (age + _LEARNING_MONTHS)
        return cls(
            past=count - 1,
            factors=factors,
            baseline=np.pad(baseline, ((0, 0), (0, width - months)), "edge"),
            learned=np.append(triangle.learned(remainder, shown), 0),
            seen=(np.flatnonzero(expected.any(axis=1)), np.unique(calendar[expected > 0])),
        )

    def multipliers(self, start: Array, months: int, draw: int = 0) -> Array:
        """Of the rate of payment, by month of the workout, for vintages `start` months from now."""
        vintage = np.clip(start + self.past, 0, self.past + 1)
        calendar = np.clip(
            start[:, None] + self.past + np.arange(1, months + 1), 0, self.factors.calendar.shape[1] - 1
        )
        own = self.factors.vintage[draw, vintage] - self.learned[vintage]
        return np.asarray(
            np.exp(own[:, None] + self.factors.calendar[draw, calendar]) / self.baseline[draw, :months]
        )

    def in_season(self, cash: Array, start: Array) -> Array:
        """Accounts x months of cash, moved to the months in which the book pays most.

        A high month takes its extra from the later ones, so it adds to the total only as far as none is left.
        """
        season = self.factors.season
        seasonal = cash * season[(start[:, None] + self.past + np.arange(1, cash.shape[1] + 1)) % 12]
        total = cash.sum(axis=1, keepdims=True)
        added = ((seasonal - cash) * ratio(np.cumsum(cash, axis=1), total)).sum(axis=1, keepdims=True)
        return np.asarray(seasonal * ratio(total + added, seasonal.sum(axis=1, keepdims=True)))

    def table(self, book: Book, level: float) -> pd.DataFrame:
        assert book.settings.as_of is not None
        first = last_whole_month(book.settings.as_of) - self.past
        tables = []
        passing = self.factors.passing
        both = self.factors.vintage, self.factors.calendar[:, : len(passing)] + passing
        for kind, logs, seen in zip(("vintage", "calendar"), both, self.seen, strict=True):
            values = np.exp(logs[:, seen] - logs[:, seen].mean(axis=1, keepdims=True))
            low, high = np.quantile(values[1:], [(1 - level) / 2, (1 + level) / 2], axis=0)
            table = pd.DataFrame({"kind": kind, "month": as_timestamps(month_end(first + seen))})
            factor = values[0]
            tables.append(
                table.assign(factor=factor, low=np.minimum(low, factor), high=np.maximum(high, factor))
            )
        return pd.concat(tables, ignore_index=True)


@dataclass(frozen=True)
class _Triangle:
    """Vintages x months of the workout. Expected cash is what was owed times the model's rate at default."""

    actual: Array
    expected: Array
    dispersion: Array  # by month: the quasi-Poisson variance over the mean
    noise: Array  # by vintage: the variance of its log level from the same accounts paying again
    rows: Array  # the accounts used
    vintage: Array
    weights: Array
    unpaid: Array
    to_come: Array  # each one's remainder, had the model not seen its history

    @classmethod
    def of(cls, book: Book, fitted: Fitted) -> "_Triangle | None":
        ledger = book.ledger
        if book.settings.as_of is None or ledger.ages.default_month is None:
            return None
        age = last_whole_month(book.settings.as_of) - ledger.ages.default_month
        months = int(min(ledger.observed.max(), fitted.model.training_.months_seen))
        rows = book.systematic_sample(_MAX_CELLS // max(months, 1), (age >= 0) & (age < _MAX_VINTAGES))
        # Netted, an old vintage would have lost receipts to later costs that a young one has yet to meet.
        gross = book.with_settings(negative_months="floor") if (book.flows.net < 0).any() else book
        paid = gross.ledger.monthly_rates(rows)[:, :months]
        observed = np.arange(months) < ledger.observed[rows, None]
        if (
            np.count_nonzero(paid) < _MIN_PAYMENTS
            or len(np.unique(age[rows][observed[:, 0]])) < _MIN_VINTAGES
        ):
            return None
        with collecting_warnings():  # scoring the same accounts has raised them
            sample = Sample(fitted.preprocessor.accounts_of(book), rows, fitted.preprocessor.economy_of(book))
            survival = np.clip(1 - fitted.curves(sample)[:, :months], _MIN_UNPAID, 1)
        hazard = np.clip(-np.diff(np.log(survival), axis=1, prepend=0), 0, _MAX_HAZARD)
        # The root of the exposure: at full weight, a few large debts would be the whole vintage.
        weights = np.sqrt(ledger.ead[rows] / ledger.ead[rows].mean())
        # Only open accounts count, since the forecast knows which have closed. A wave of sales is no drift.
        counted = (observed & (np.arange(months) < ledger.close_month[rows, None])) * weights[:, None]
        due = (1 - np.cumsum(paid, axis=1) + paid) * -np.expm1(-hazard) * counted
        paid = paid * counted
        count = int(age[rows].max()) + 1
        vintage = count - 1 - age[rows]
        actual, expected = (
            np.column_stack([np.bincount(vintage, column, count) for column in table.T])
            for table in (paid, due)
        )

        # Shrink each age's dispersion towards the pooled value, in case it has had next to no payment:
        # (squares + k mean(squares)) / (cash + k mean(cash)).
        cash = actual.sum(axis=0)
        residual = paid - due * ratio(cash, expected.sum(axis=0))
        squares = (residual**2).sum(axis=0)
        dispersion = _shrunk(squares, _DISPERSION_SHRINKAGE) / _shrunk(cash, _DISPERSION_SHRINKAGE)
        dispersion += _MIN_DISPERSION

        # The design effect of clustering by account: the squares of summed residuals over the summed squares.
        clustered = (np.cumsum(residual, axis=1) ** 2 * observed).sum(axis=0)
        independent = (np.cumsum(residual**2, axis=1) * observed).sum(axis=0)
        last_month = np.clip(np.arange(count)[::-1], 1, months) - 1
        excess = np.maximum(ratio(clustered, independent) - 1, 0)[last_month]
        noise = ratio(excess * (expected @ dispersion), expected.sum(axis=1) ** 2)

        unpaid = 1 - ledger.recovery_rate[rows]
        to_come = unpaid * -np.expm1(-(hazard * ~observed).sum(axis=1))
        return cls(actual, expected, dispersion, noise, rows, vintage, weights, unpaid, to_come)

    def learned(self, remainder: Remainder, shown: Array) -> Array:
        """The part of each vintage's past factor that the model has read, by regression across vintages."""
        own = np.zeros(max(self.rows.max(), remainder.rows.max(initial=0)) + 1)
        own[remainder.rows] = remainder.monthly[:, : self.expected.shape[1]].sum(axis=1)
        owed, with_history, without = (
            np.bincount(self.vintage, self.weights * values, len(shown))
            for values in (self.unpaid, own[self.rows], self.to_come)
        )
        usable = (with_history > 0) & (without > 0) & (np.maximum(with_history, without) < owed)
        weighted = (without * shown)[usable]
        if not weighted @ shown[usable] > 0:
            return np.zeros(len(shown))
        # As rates on the balance, since that is what the factors scale.
        rates = [np.log1p(-cash[usable] / owed[usable]) for cash in (with_history, without)]
        share = weighted @ np.log(rates[0] / rates[1]) / (weighted @ shown[usable])
        return np.asarray(np.clip(share, 0, _MAX_LEARNED_SHARE) * shown)


def _shrunk(sums: Array, weight: float) -> Array:
    """sums + weight x mean(sums). A ratio of two of these is shrunk towards the pooled ratio."""
    return np.asarray(sums + weight * sums.mean())
