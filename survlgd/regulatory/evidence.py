"""The evidence behind a calibration: its recovery period, its back-test and its years."""

import numpy as np
import pandas as pd

from survlgd.limits import MAX_HORIZON
from survlgd.numerics.blocks import tail_sums
from survlgd.portfolio.book import Book
from survlgd.portfolio.flows import TOLERANCE
from survlgd.regulatory.economic_lgd import Defaults
from survlgd.regulatory.open_workouts import Completion, Workouts
from survlgd.regulatory.pool_estimates import by_year
from survlgd.regulatory.supervisory_tests import TableTests, as_table

_BACKTEST_MONTHS = 12
_CURE_MONTHS = 12  # within which a cure counts towards a year's cure rate


def recovery_period(defaults: Defaults) -> pd.DataFrame:
    """By month, as far as any default has been watched: the shares recovered and closed, by number.

    Each month adds the mean over the defaults watched that long, so young ones count while they can.
    """
    months = min(int(defaults.months_since_default.max()), MAX_HORIZON)
    age = np.minimum(defaults.months_since_default, months)
    observed = tail_sums(np.bincount(age, minlength=months + 1))[1:]
    flows = defaults.flows
    paid = np.bincount(flows.month, flows.recovered / defaults.ead[flows.account], months + 1)[1 : months + 1]
    closed = np.bincount(np.minimum(defaults.close_month, months + 1), minlength=months + 2)[1 : months + 1]
    at_risk = tail_sums(np.bincount(np.minimum(defaults.close_month, age), minlength=months + 1))[1:]
    return pd.DataFrame(
        {
            "month": np.arange(1, months + 1),
            "accounts": observed,
            "recovered": np.cumsum(paid / observed),
            "closed": 1 - np.cumprod(1 - closed / np.maximum(at_risk, 1)),  # Kaplan and Meier's
        }
    )


def projection_backtest(workouts: Workouts, pools: list[str]) -> pd.DataFrame:
    """Projects from a year ago, or less in a young book: mean net recovery since, as a share of exposure."""
    oldest = int(workouts.months_since_default.max())
    back = min(_BACKTEST_MONTHS, max(oldest - workouts.months, oldest // 4))
    columns = ["pool", "months_back", "accounts", "projected_rate", "actual_rate", "std_error"]
    then = Completion(workouts.earlier(back), len(pools))
    since = (np.arange(workouts.months) < workouts.months_since_default[:, None]) & ~then.seen
    since &= then.seen.any(axis=0)  # months that no workout had reached then could not be projected
    projected, actual = (
        (since * (flows[0] - flows[1] - flows[2])).sum(axis=1) for flows in (then.to_come, workouts.flows)
    )
    table = pd.DataFrame(
        {"pool": workouts.pool, "projected": projected, "actual": actual, "gap": projected - actual}
    )
    table = table[(then.owed > 0) & since.any(axis=1)]
    parts = [(name, table[table["pool"] == at]) for at, name in enumerate(pools) if len(pools) > 1]
    rows = [
        (name, back, len(part), part["projected"].mean(), part["actual"].mean(), part["gap"].sem())
        for name, part in [*parts, ("all", table)]
        if len(part)
    ]
    return pd.DataFrame(rows, columns=columns)


# The yearly evidence that paragraph 27 of the downturn guidelines asks for.


def by_default_year(table: pd.DataFrame, defaults: Defaults, has_cash: bool) -> pd.DataFrame:
    """`table` is that of `default_table`.

    The cure rate is among the defaults watched for its whole horizon.
    """
    years = by_year(table)
    years["finished_average"] = table[~table["projected"]].groupby("year")["final_lgd"].mean()
    if has_cash:
        cured = (defaults.total(defaults.flows.amount("cure")) > 0) & (defaults.close_month <= _CURE_MONTHS)
        years["cure_rate"] = (
            table.assign(cured=cured)[defaults.months_since_default >= _CURE_MONTHS]
            .groupby("year")["cured"]
            .mean()
        )
        years["months_in_default"] = table.groupby("year")["months_in_default"].mean()
    return years.reset_index()


def marginal_recoveries(table: pd.DataFrame, defaults: Defaults) -> pd.DataFrame:
    """By default year and year after default: the mean share of EAD recovered, finished workouts apart."""
    flows = defaults.flows
    years = int(defaults.months_since_default.max()) // 12
    after = (flows.month - 1) // 12
    inside = after < years
    shares = np.bincount(
        (flows.account * years + after)[inside],
        (flows.recovered / defaults.ead[flows.account])[inside],
        len(table) * years,
    )
    account, year = np.nonzero(12 * np.arange(1, years + 1) <= defaults.months_since_default[:, None])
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
    months = (int((start + defaults.months_since_default).max()) - first) // 12 * 12 + 12
    end = start + np.minimum(defaults.months_since_default, defaults.close_month)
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
    table = table[table["ead_in_workout"] > TOLERANCE * defaults.ead.sum()]
    return table.assign(receipt_rate=table["receipts"] / table["ead_in_workout"])


def _beside_estimates(accounts: pd.DataFrame, estimates: pd.DataFrame) -> pd.DataFrame:
    estimated = accounts["pool"].astype(object).map(estimates.set_index("pool")["long_run_average"])
    return accounts.assign(estimated_lgd=estimated, realised_lgd=accounts["final_lgd"])


def ranking_power(accounts: pd.DataFrame, estimates: pd.DataFrame) -> pd.DataFrame:
    """The generalised AUC and the loss capture ratio of the pools, on the finished workouts."""
    finished = _beside_estimates(accounts[~accounts["projected"]], estimates)
    levels = estimates["long_run_average"].to_numpy()[:-1]
    tests = as_table(
        list(TableTests(finished[["estimated_lgd", "realised_lgd", "ead"]], None, None, levels).rows())
    )
    tests = tests[tests["test"].isin(["gauc", "loss_capture"])]
    return tests.assign(note=tests["note"].where(tests["value"].isna(), ""))


def years_against_pools(accounts: pd.DataFrame, estimates: pd.DataFrame) -> pd.DataFrame:
    return (
        _beside_estimates(accounts, estimates)
        .groupby("year")
        .agg(
            mean_estimated=("estimated_lgd", "mean"),
            mean_realised=("realised_lgd", "mean"),
            std_error=("realised_lgd", "sem"),
        )
    )
