"""The yearly evidence that paragraph 27 of the downturn guidelines asks for."""

import numpy as np
import pandas as pd

from survlgd.portfolio.book import Book
from survlgd.regulatory import downturn
from survlgd.regulatory.defaults import Defaults

CURE_MONTHS = 12


def by_default_year(table: pd.DataFrame, defaults: Defaults, has_cash: bool) -> pd.DataFrame:
    """`table` is that of `default_table`.

    The cure rate is among the defaults watched for its whole horizon.
    """
    years = downturn.by_year(table)
    years["finished_average"] = table[~table["projected"]].groupby("year")["final_lgd"].mean()
    if has_cash:
        cured = (defaults.total(defaults.flows.amount("cure")) > 0) & (defaults.close_month <= CURE_MONTHS)
        years["cure_rate"] = (
            table.assign(cured=cured)[defaults.watched >= CURE_MONTHS].groupby("year")["cured"].mean()
        )
        years["months_in_default"] = table.groupby("year")["months_in_default"].mean()
    return years.reset_index()


def marginal_recoveries(table: pd.DataFrame, defaults: Defaults) -> pd.DataFrame:
    """By default year and year after default: the mean share of EAD recovered, finished workouts apart."""
    flows = defaults.flows
    years = int(defaults.watched.max()) // 12
    after = (flows.month - 1) // 12
    inside = after < years
    shares = np.bincount(
        (flows.account * years + after)[inside],
        (flows.recovered / defaults.ead[flows.account])[inside],
        len(table) * years,
    )
    account, year = np.nonzero(12 * np.arange(1, years + 1) <= defaults.watched[:, None])
    cells = pd.DataFrame(
        {
            "year": table["year"].to_numpy()[account],
            "finished": ~table["projected"].to_numpy()[account],
            "year_after_default": year + 1,
            "recovered": shares[account * years + year].astype(float),
        }
    )
    return cells.groupby(["year", "finished", "year_after_default"], as_index=False).agg(
        defaults=("recovered", "size"), recovered=("recovered", "mean")
    )


def by_calendar_year(book: Book, defaults: Defaults) -> pd.DataFrame:
    """Whatever the date of default: the year's receipts and cures, over the EAD in workout for a year."""
    assert book.ledger.ages.default_month is not None
    start = book.ledger.ages.default_month[defaults.row]
    first = int(start.min()) // 12 * 12
    months = (int((start + defaults.watched).max()) - first) // 12 * 12 + 12
    end = start + np.minimum(defaults.watched, defaults.close_month)
    entering, leaving = (
        np.bincount(edge + 1 - first, defaults.ead, months + 1)[:months] for edge in (start, end)
    )
    flows = defaults.flows
    year = (start[flows.account] + flows.month - first) // 12
    table = pd.DataFrame(
        {
            "year": 1970 + first // 12 + np.arange(months // 12),
            "ead_in_workout": np.cumsum(entering - leaving).reshape(-1, 12).mean(axis=1),
        }
    )
    table["receipts"] = np.bincount(year, flows.amount("receipt"), len(table))
    table["cures"] = np.bincount(year, flows.amount("cure"), len(table))
    table = table[table["ead_in_workout"] > 1e-9 * defaults.ead.sum()]
    return table.assign(receipt_rate=table["receipts"] / table["ead_in_workout"])
