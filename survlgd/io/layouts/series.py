"""The small tables that go with a book: dated series, and exchange rates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from survlgd.errors import InputError, listed, warn
from survlgd.io.layouts.accounts import read_rates
from survlgd.io.layouts.plain import finish, open_plain
from survlgd.io.layouts.preparing import with_calendar_months
from survlgd.io.raw import Array, RawTable, distinct, matches
from survlgd.io.roles import plain
from survlgd.io.values.cells import Cells
from survlgd.io.values.dates import NEVER, looks_like_dates, month_of, month_start, period_starts
from survlgd.options import ReadOptions

_USUAL_BASE_RATE = 0.2  # at most


def read_series(source: Any, label: str, options: ReadOptions, rates: bool = False) -> pd.DataFrame:
    """A dated table of numbers, by month number and day, in order.

    A year or a quarter is dated at its start.
    """
    if isinstance(source, pd.Series):
        source = source.to_frame(source.name or "rate")
    if isinstance(source, pd.DataFrame) and isinstance(source.index, pd.DatetimeIndex | pd.PeriodIndex):
        source = source.rename_axis("date").reset_index()
    cells, roles = open_plain(source, label, options, ("date", "month", "period", "default_date", "year"))
    cells.log.stop_at_problems()
    table, dating, days = _dates(cells, cells.tables[0], roles)
    names = [name for name in table.columns if name not in (*dating, *roles.values())]
    # The ECB, Eurostat and the OECD describe their one value in many columns.
    names = [name for name in names if plain(name) == "obsvalue"] or names
    if remarks := [name for name in names if not matches(table.data[name].cast(pa.string()), r"\d").any()]:
        warn(f"{table.name}: column {listed(map(repr, remarks))} holds no number and is not used.")
    if not (names := [name for name in names if name not in remarks]):
        raise InputError(f"{table.name} has dates but no values. Add a column of numbers.")
    values = {name: cells.numbers(table, name) for name in names}
    filled = ~np.isnan(list(values.values())).all(axis=0)  # a daily series has blanks on holidays
    table = table.take(np.flatnonzero(filled))
    days = days[filled]
    for name in names:
        values[name] = read_rates(cells, table, name, _USUAL_BASE_RATE) if rates else values[name][filled]
    finish(cells)
    cells.complain(table, dating[0], pd.Index(days).duplicated(), "this date stands twice. Keep one row.")
    cells.log.stop_at_problems()
    return pd.DataFrame(values, index=pd.MultiIndex.from_arrays([month_of(days), days])).take(
        np.argsort(days)
    )


def _dates(cells: Cells, table: RawTable, roles: Mapping[str, str]) -> tuple[RawTable, list[str], Array]:
    """The table, the columns that date it, and each row's day. The dates' column may have any name."""
    if set(roles) == {"year", "month"}:
        table = with_calendar_months(cells, table, roles["year"], roles["month"], "date")
        roles = {"date": "date"}
    for name in roles.values() or table.columns:
        texts, codes = distinct(table.data[name])
        starts = period_starts(texts.to_pylist())[codes]
        if (starts != NEVER).all():
            quarters = [other for other in table.columns if plain(other) in ("quarter", "qtr", "q")]
            if quarters and quarters[0] != name:
                texts, codes = distinct(table.data[quarters[0]])
                quarter = pd.to_numeric(texts.to_pandas().str[-1], errors="coerce").to_numpy()[codes]
                cells.complain(
                    table, quarters[0], ~np.isin(quarter, (1, 2, 3, 4)), "not a quarter. Correct it."
                )
                starts = month_start(month_of(starts) + 3 * np.nan_to_num(quarter - 1).astype(np.int32))
            return table, [name, *quarters], starts
        if roles or pa.types.is_temporal(table.data[name].type) or looks_like_dates(texts.to_pylist()):
            return table, [name], cells.dates(table, name, month_end=False, blank="Give each row its month.")
    raise InputError(
        f"{table.name} has no column of dates, quarters or years. Its columns are "
        f"{listed(map(repr, table.columns), 12)}. Call that column date."
    )


def read_exchange(source: Any) -> Mapping[str, float]:
    """What one unit of each currency is worth in the book's, from a mapping or a table of two columns."""
    if isinstance(source, Mapping | pd.Series):
        return dict(source)
    cells, roles = open_plain(source, "exchange", ReadOptions(), ("currency",))
    (table,) = cells.tables
    if len(table.columns) != 2:
        raise InputError(
            f"{table.name} has {len(table.columns)} columns. Give a currency and one rate for each."
        )
    currency = roles.get("currency", table.columns[0])
    texts, codes = distinct(table.data[currency])
    cells.complain(
        table, currency, pd.Index(codes).duplicated(), "this currency stands twice. Keep one rate."
    )
    (column,) = set(table.columns) - {currency}
    rates = cells.numbers(table, column, blank="Give each currency its rate.")
    finish(cells)
    return dict(zip(texts.take(codes).to_pylist(), rates.tolist(), strict=True))
