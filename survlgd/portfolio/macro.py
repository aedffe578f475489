"""Joins a dated table to accounts by default month."""

from typing import Any

import numpy as np
import pandas as pd

from survlgd.errors import InputError, check_whole, listed
from survlgd.io.layouts.series import read_series
from survlgd.io.raw import Array, Note
from survlgd.io.values.dates import NEVER, as_days, month_of
from survlgd.options import ReadOptions
from survlgd.portfolio.economy import Series

_STALE_MONTHS = 12  # a yearly series is the coarsest that is joined


def latest_rows(series: pd.DataFrame, days: Array, ids: pd.Index, label: str, lag: int | None) -> Array:
    """For each account, the last row dated in or before its month less `lag`; with no lag, by its day."""
    months = month_of(days) - (lag or 0)
    row_months, row_days = (series.index.get_level_values(level).to_numpy() for level in (0, 1))
    rows = (
        np.searchsorted(row_days, days, "right")
        if lag is None
        else np.searchsorted(row_months, months, "right")
    ) - 1
    missed = (rows < 0) | (months - row_months[rows] >= _STALE_MONTHS)
    if missed.any():
        wanted = np.unique(months[missed]).astype("datetime64[M]")
        raise InputError(
            f"The {label} has no row in or shortly before {listed(wanted)}, which account "
            f"{listed(ids[missed], 3)} needs. Extend it."
        )
    return rows


def join_by_default_month(
    accounts: pd.DataFrame, table: Any, lag: int, options: ReadOptions
) -> tuple[dict[str, Array], list[Note], dict[str, Series]]:
    """The columns, the log's notes, and each column's whole series."""
    if "default_date" not in accounts or (as_days(accounts["default_date"]) == NEVER).any():
        raise InputError(
            "A macroeconomic table is joined by default month. Give every account its default_date."
        )
    label = "macroeconomic table"
    days = as_days(accounts["default_date"])
    series = read_series(table, label, options)
    taken = [name for name in series if name in accounts]
    if taken:
        raise InputError(
            f"The accounts already have a column {listed(map(repr, taken))}. Rename it in the {label}."
        )
    rows = latest_rows(series, days, accounts.index, label, check_whole("lag", lag, 0, 120))
    earlier = int((series.index.get_level_values(0)[rows] != month_of(days) - lag).sum())
    notes = [Note("macroeconomic values carried forward from an earlier month", earlier)] if earlier else []
    return (
        {name: series[name].to_numpy()[rows] for name in series},
        notes,
        {name: Series.of(series[name], lag) for name in series},
    )
