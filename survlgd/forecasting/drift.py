"""How the book is doing against its model, by vintage and by calendar month, and what that means ahead."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from survlgd.design.sample import Sample
from survlgd.errors import collecting_warnings
from survlgd.io.values.dates import as_timestamps, last_whole_month, month_end
from survlgd.models.interface import Fitted
from survlgd.models.remainder import Remainder
from survlgd.numerics.blocks import Array
from survlgd.numerics.factors import Factors, fit_factors
from survlgd.portfolio.book import Book

DRAWS = 200
_MOST_CELLS = 3_000_000  # accounts x months; more would sharpen no factor that matters
_MOST_VINTAGES = 240
_FEWEST_VINTAGES = 3
_FEWEST_PAYMENTS = 100
_FADING_MONTHS = 6  # in which a month's cash fades from an account's history
_LEARNING_MONTHS = 2  # after which a history shows half of what it will


@dataclass(frozen=True)
class Experience:
    """Vintages and months are numbered from the first vintage used, which is `past` months before now."""

    past: int
    factors: Factors
    usual: Array  # draws x months of the workout: the factor that the model has learned as normal
    learned: Array  # by vintage: the log factor that the model has already read from the accounts' histories
    seen: tuple[Array, Array]  # the vintages and the calendar months that have data

    @classmethod
    def of(
        cls, book: Book, fitted: Fitted, remainder: Remainder, until: int, seed: int
    ) -> "Experience | None":
        """None where the book has no calendar, or too little to tell a drift from its age."""
        cells = _Cells.of(book, fitted)
        if cells is None:
            return None
        count, months = cells.expected.shape
        random = np.random.default_rng([seed, 1])
        factors = fit_factors(
            cells.actual,
            cells.expected,
            cells.dispersion,
            cells.noise,
            count + max(until, months) + 1,
            DRAWS,
            random,
        )
        calendar = np.arange(count)[:, None] + np.arange(1, months + 1)
        trained = fitted.model.training_.economy
        assert book.settings.as_of is not None
        since = 0 if trained is None else last_whole_month(book.settings.as_of) - trained.today
        weight = cells.expected * np.where(calendar < count - since, 1, 1e-9) + 1e-300
        usual = np.ones((len(factors.vintage), max(until, months)))
        for draw, (vintage, by_month) in enumerate(zip(factors.vintage, factors.calendar, strict=True)):
            level = np.exp(vintage[:count, None] + by_month[calendar])
            usual[draw, :months] = np.average(level, 0, weight)
            usual[draw, months:] = usual[draw, months - 1]
        level = np.exp(factors.vintage[0, :count, None] + factors.calendar[0, calendar]) / usual[0, :months]
        age = np.arange(count)[::-1]
        recent = np.exp((calendar - count).clip(max=0) / _FADING_MONTHS)
        shown = (
            np.log(np.average(level, 1, cells.expected * recent + 1e-300)) * age / (age + _LEARNING_MONTHS)
        )
        seen = np.flatnonzero(cells.expected.any(axis=1)), np.unique(calendar[cells.expected > 0])
        return cls(count - 1, factors, usual, np.append(cells.learned(remainder, shown), 0), seen)

    def multipliers(self, start: Array, months: int, draw: int = 0) -> Array:
        """Of the rate of payment, by month of the workout, for vintages `start` months from now."""
        vintage = np.clip(start + self.past, 0, self.past + 1)
        calendar = np.clip(
            start[:, None] + self.past + np.arange(1, months + 1), 0, self.factors.calendar.shape[1] - 1
        )
        own = self.factors.vintage[draw, vintage] - self.learned[vintage]
        return np.asarray(
            np.exp(own[:, None] + self.factors.calendar[draw, calendar]) / self.usual[draw, :months]
        )

    def table(self, book: Book, level: float) -> pd.DataFrame:
        assert book.settings.as_of is not None
        first = last_whole_month(book.settings.as_of) - self.past
        tables = []
        for kind, logs, seen in zip(
            ("vintage", "calendar"), (self.factors.vintage, self.factors.calendar), self.seen, strict=True
        ):
            values = np.exp(logs[:, seen] - logs[:, seen].mean(axis=1, keepdims=True))
            low, high = np.quantile(values[1:], [(1 - level) / 2, (1 + level) / 2], axis=0)
            limits = {
                "factor": values[0],
                "low": np.minimum(low, values[0]),
                "high": np.maximum(high, values[0]),
            }
            tables.append(
                pd.DataFrame({"kind": kind, "month": as_timestamps(month_end(first + seen)), **limits})
            )
        return pd.concat(tables, ignore_index=True)


@dataclass(frozen=True)
class _Cells:
    """Vintages x months of the workout. Expected cash is what was owed times the model's rate at default."""

    actual: Array
    expected: Array
    dispersion: Array
    noise: Array
    rows: Array  # the accounts used
    vintage: Array
    weights: Array
    unpaid: Array
    to_come: Array  # each one's remainder, had the model not seen its history

    @classmethod
    def of(cls, book: Book, fitted: Fitted) -> "_Cells | None":
        ledger = book.ledger
        if book.settings.as_of is None or ledger.ages.default_month is None:
            return None
        age = last_whole_month(book.settings.as_of) - ledger.ages.default_month
        months = int(min(ledger.observed.max(), fitted.model.training_.months_seen))
        rows = book.spread_sample(_MOST_CELLS // max(months, 1), (age >= 0) & (age < _MOST_VINTAGES))
        paid = ledger.monthly_rates(rows)[:, :months]
        watched = np.arange(months) < ledger.observed[rows, None]
        if (
            np.count_nonzero(paid) < _FEWEST_PAYMENTS
            or len(np.unique(age[rows][watched[:, 0]])) < _FEWEST_VINTAGES
        ):
            return None
        with collecting_warnings():  # scoring the same accounts has raised them
            sample = Sample(fitted.intake.accounts_of(book), rows, fitted.intake.economy_of(book))
            left = np.clip(1 - fitted.curves(sample)[:, :months], 1e-9, 1)
        rate = np.clip(-np.diff(np.log(left), axis=1, prepend=0), 0, 5)
        # The root of the exposure: at full weight, a few large debts would be the whole vintage.
        weights = np.sqrt(ledger.ead[rows] / ledger.ead[rows].mean())
        expected = (1 - np.cumsum(paid, axis=1) + paid) * -np.expm1(-rate) * watched * weights[:, None]
        paid = paid * weights[:, None]
        count = int(age[rows].max()) + 1
        vintage = count - 1 - age[rows]
        sums = [
            np.column_stack([np.bincount(vintage, column, count) for column in table.T])
            for table in (paid, expected)
        ]
        residual = paid - expected * sums[0].sum(axis=0) / np.maximum(sums[1].sum(axis=0), 1e-300)
        squares = (residual**2).sum(axis=0)
        # Each age leans a little on all, in case it has had next to no payment.
        dispersion = (squares + squares.mean() / 20) / (
            sums[0].sum(axis=0) + sums[0].sum() / months / 20
        ) + 1e-12
        together = (np.cumsum(residual, axis=1) ** 2 * watched).sum(axis=0)
        apart = (np.cumsum(residual**2, axis=1) * watched).sum(axis=0)
        excess = np.maximum(together / np.maximum(apart, 1e-300) - 1, 0)[
            np.clip(np.arange(count)[::-1], 1, months) - 1
        ]
        noise = excess * (sums[1] @ dispersion) / np.maximum(sums[1].sum(axis=1), 1e-100) ** 2
        unpaid = 1 - ledger.recovery_rate[rows]
        to_come = unpaid * -np.expm1(-(rate * ~watched).sum(axis=1))
        return cls(sums[0], sums[1], dispersion, noise, rows, vintage, weights, unpaid, to_come)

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
        return np.asarray(np.clip(share, 0, 1.5) * shown)
