"""A forecast made at an earlier date, against the cash that came."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from survlgd.display import money_range, percent, rough_money
from survlgd.errors import counted
from survlgd.forecasting.band import Uncertainty
from survlgd.forecasting.cash_mix import dated_net_cash
from survlgd.forecasting.projection import ExpectedCash, OpenAccounts, calendar
from survlgd.io.values.dates import as_timestamps, last_whole_month, month_start
from survlgd.numerics.blocks import Array
from survlgd.numerics.measures import r_squared
from survlgd.portfolio.book import Book
from survlgd.portfolio.economy import Scenario
from survlgd.portfolio.flows import TOLERANCE
from survlgd.portfolio.ledger import Ledger


@dataclass(frozen=True, eq=False)
class Backtest:
    """Only months that have been observed since the cut are compared. Cash is dated as it fell.

    Attributes:
        by_month: expected, low, high, actual, and `from_closed`: the part of actual that accounts closed at
            the cut paid, for which the forecast is nothing.
        by_vintage: expected and actual, by default month.
        accounts: by account_id, the expected and actual rate since the cut.
        r2: of those two, on the partial cohort at the cut. NaN where the actual rates do not vary.
        ratio: expected over actual cash. NaN where none came.
        total: expected, low, high and actual, over the months compared.
    """

    by_month: pd.DataFrame
    by_vintage: pd.DataFrame
    accounts: pd.DataFrame
    r2: float
    ratio: float
    total: pd.Series

    @classmethod
    def of(
        cls,
        uncertainty: Uncertainty,
        futures: Mapping[Scenario, OpenAccounts],
        now: Book,
        months_ahead: int | None,
    ) -> "Backtest":
        projection = uncertainty.projection
        then = projection.view
        past = then.ledger
        later = now.with_horizon(then.horizon)
        present = later.ledger
        rows = now.ids.get_indexer(then.ids)
        months = np.arange(1, then.horizon + 1)
        assert past.ages.default_month is not None
        assert then.settings.as_of is not None
        start = past.ages.default_month - last_whole_month(then.settings.as_of)
        last = present.observed[rows]
        if months_ahead is not None:
            last = np.minimum(last, months_ahead - start)
        since = (months > past.observed[:, None]) & (months <= last[:, None])
        came = _came_since(past, present.monthly_rates(rows), since)
        cells = dated_net_cash(later)
        cash = sparse.csr_array((cells.amount, (cells.account, cells.month - 1)), (len(now), then.horizon))
        cash = cash[rows].toarray() * since
        ahead = (start[:, None] + months)[since]
        slots = np.arange(ahead.min(), ahead.max() + 1)

        expected, rates = np.zeros((2, len(then)))
        cohorts = {}
        for scenario, accounts in futures.items():
            compared = replace(accounts, last=last[projection.rows])
            future = ExpectedCash.of(projection, compared, np.zeros(len(compared), np.intp), 0.0)
            expected[projection.rows] += scenario.weight * future.cash
            rates[projection.rows] += scenario.weight * future.rate
            cohorts[scenario] = future.cohorts
        band = uncertainty.schedule(cohorts, slots)[["expected", "low", "high"]]
        by_month = band.iloc[:-1].set_axis(calendar(then, slots))
        for name, values in (("actual", cash), ("from_closed", cash * past.closed[:, None])):
            by_month = by_month.assign(**{name: np.bincount(ahead - slots[0], values[since], len(slots))})
        partial = ~past.complete
        actual = came.sum(axis=1)[partial]
        varies = partial.any() and np.ptp(actual) > 0
        weights = past.weights(projection.fitted.model.weighting)[partial]
        return cls(
            by_month=by_month,
            by_vintage=_by_vintage(then, expected, cash.sum(axis=1)),
            accounts=pd.DataFrame(
                {"expected_rate": rates[partial], "actual_rate": actual}, then.ids[partial]
            ),
            r2=r_squared(actual, rates[partial], weights) if varies else np.nan,
            ratio=float(expected.sum() / cash.sum()) if cash.sum() else np.nan,
            total=pd.Series({**band.iloc[-1], "actual": cash.sum()}, name="total"),
        )

    def sentences(self) -> list[str]:
        """The verdict comes first."""
        table = self.by_month
        expected, low, high, actual = self.total
        side = "high" if expected > actual else "low"
        gap = f"the forecast was {percent(abs(self.ratio - 1))} too {side}, and "
        sentences = [
            f"In the {counted(len(table), 'month')} observed since, {rough_money(actual)} came against "
            f"{rough_money(expected)} expected: {gap if actual else ''}the cash lay "
            f"{'within' if low <= actual <= high else 'outside'} the band of {money_range(low, high)}."
        ]
        if len(table) > 1:
            inside = int(table["actual"].between(table["low"], table["high"]).sum())
            sentences.append(f"{inside} of the {len(table)} months lie within their own bands.")
        if not np.isnan(self.r2):
            sentences.append(f"By account, R² on the remaining recovery is {self.r2:.3f}.")
        if closed := table["from_closed"].sum():
            sentences.append(
                f"{rough_money(closed)} came from closed accounts, for which nothing is forecast."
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
