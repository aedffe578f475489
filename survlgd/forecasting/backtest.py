"""A forecast made at an earlier date, against the cash that came."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from survlgd.display import money, percent
from survlgd.forecasting.expected_cash import ExpectedCash, calendar
from survlgd.io.values.dates import as_timestamps, month_start
from survlgd.numerics.blocks import Array
from survlgd.numerics.threshold import r_squared
from survlgd.portfolio.book import Book
from survlgd.portfolio.ledger import Ledger, Weighting
from survlgd.portfolio.recovery import TOLERANCE


@dataclass(frozen=True, eq=False)
class Backtest:
    """Only months that have been observed since the cut are compared. Cash is undiscounted.

    Attributes:
        by_month: expected, low, high, actual, and `from_closed`: the part of actual that accounts closed at
            the cut paid, for which the forecast is nothing.
        by_vintage: expected and actual, by default month.
        accounts: by account_id, the expected and actual rate since the cut.
        r2: of those two, on the partial cohort at the cut. NaN where the actual rates do not vary.
        ratio: expected over actual cash. NaN where none came.
    """

    by_month: pd.DataFrame
    by_vintage: pd.DataFrame
    accounts: pd.DataFrame
    r2: float
    ratio: float

    @classmethod
    def of(
        cls, then: Book, now: Book, ahead: ExpectedCash, schedule: pd.DataFrame, weighting: Weighting
    ) -> "Backtest":
        past = then.ledger
        present = now.ledger
        rows = now.ids.get_indexer(then.ids)
        months = np.arange(1, then.horizon + 1)
        since = (months > past.observed[:, None]) & (months <= present.observed[rows, None])
        whole = ExpectedCash.of(
            then, np.arange(len(then)), _came_since(past, present.monthly_rates(rows), since)
        )
        whole = replace(whole, to_come=since)
        expected = np.zeros(since.shape)
        expected[ahead.rows] = ahead.cash * since[ahead.rows]
        slots = whole.slots()
        by_month = schedule.reindex(calendar(then, slots), fill_value=0.0)
        # Where some accounts' data ends early, a month and its band are scaled to the others.
        compared = whole.by_slot(expected, slots)
        by_month = by_month.mul((compared / by_month["expected"]).fillna(1), axis=0).assign(
            actual=whole.by_slot(whole.cash, slots),
            from_closed=whole.by_slot(whole.cash * past.closed[:, None], slots),
        )
        partial = ~past.complete
        growth = past.growth()
        rates = [(cash / growth).sum(axis=1) / past.ead for cash in (expected, whole.cash)]
        accounts = pd.DataFrame({"expected_rate": rates[0], "actual_rate": rates[1]}, then.ids)[partial]
        varies = partial.any() and np.ptp(rates[1][partial]) > 0
        r2 = (
            r_squared(rates[1][partial], rates[0][partial], past.weights(weighting)[partial])
            if varies
            else np.nan
        )
        by_vintage = _by_vintage(then, expected.sum(axis=1), whole.cash.sum(axis=1))
        came = whole.cash.sum()
        return cls(by_month, by_vintage, accounts, r2, float(expected.sum() / came) if came else np.nan)

    def sentences(self) -> list[str]:
        table = self.by_month
        expected = table["expected"].sum()
        actual = table["actual"].sum()
        gap = (
            f": the forecast was {percent(abs(self.ratio - 1))} too {'high' if self.ratio > 1 else 'low'}"
            if actual
            else ""
        )
        inside = int(table["actual"].between(table["low"], table["high"]).sum())
        sentences = [
            f"In the {len(table)} months observed since, "
            f"{money(actual)} came against {money(expected)} expected{gap}.",
            f"{inside} of those {len(table)} months lie within the band.",
        ]
        if not np.isnan(self.r2):
            sentences.append(f"By account, R² on the remaining recovery is {self.r2:.3f}.")
        if closed := table["from_closed"].sum():
            sentences.append(
                f"{money(closed)} of it came from closed accounts, for which nothing is forecast."
            )
        return sentences


def _came_since(past: Ledger, monthly: Array, since: Array) -> Array:
    """Later negative months may have taken back receipts from before the cut. The first month bears that."""
    before = np.arange(past.horizon) < past.observed[:, None]
    taken_back = past.recovery_rate - (monthly * before).sum(axis=1)
    came = monthly * since
    rows = np.flatnonzero(since.any(axis=1) & (np.abs(taken_back) > TOLERANCE))
    came[rows, past.observed[rows]] -= taken_back[rows]
    return np.asarray(came)


def _by_vintage(book: Book, expected: Array, actual: Array) -> pd.DataFrame:
    ledger = book.ledger
    assert ledger.ages.default_month is not None
    vintage = pd.DatetimeIndex(as_timestamps(month_start(ledger.ages.default_month)), name="vintage")
    table = pd.DataFrame({"accounts": 1, "expected": expected, "actual": actual}, vintage)
    return table[~ledger.complete].groupby("vintage").sum()
