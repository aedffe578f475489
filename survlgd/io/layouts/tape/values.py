"""A tape's role columns as numbers."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from survlgd.errors import listed
from survlgd.io.layouts.preparing import sum_of
from survlgd.io.raw import Array, RawTable, ReadingLog, distinct, is_text, matches
from survlgd.io.values.cells import NO_VALUE, Cells
from survlgd.io.values.dates import month_of, read_dates
from survlgd.io.values.numbers import read_numbers

_FLAG_WORDS = {
    "on": "1 y yes true t default defaulted ja oui si",
    "off": "0 n no false f performing nein non",
}
_FLAGS = {word: meaning for meaning, words in _FLAG_WORDS.items() for word in words.split()} | {"": ""}


def read_sum(cells: Cells, table: RawTable, role: str, names: list[str]) -> Array:
    return sum_of([cells.money(table, name, role) for name in names])


def read_status(cells: Cells, table: RawTable, role: str, name: str, ids: str) -> Array:
    """Days or months past due, or 1 and 0 for a flag. NaN where it is unknown."""
    column = table.data[name]
    if role == "in_default":
        words, codes = cells.words(
            table, name, _FLAGS, {}, "Write the flag as 1 and 0, or name a code for none with --missing."
        )
        return np.select([words == "on", words == "off"], [1.0, 0.0], np.nan)[codes]
    if not is_text(column):
        values = cells.numbers(table, name)
        return np.where(values < 0, np.nan, values) if (values < 0).any() else values
    texts, codes = distinct(column)
    values = np.fmin(*read_numbers(texts).values.values())
    words = np.isnan(values) & ~matches(texts, NO_VALUE)
    if words.any():
        loans = table.data[ids].filter(words[codes]).unique()[:3].to_pylist()
        rule = (
            f"{listed(map(repr, texts.filter(words).to_pylist()))} in {name!r} is no number, so the status "
            f"of loans such as {listed(loans)} is unknown in those rows"
        )
        advice = "Such a row starts no default and no cure. Write it as a number, or name it with --missing."
        cells.note(table, rule, words[codes], "warning", advice)
    return np.asarray(np.where(values < 0, np.nan, values)[codes])


def with_monthly_order(cells: Cells, texts: pa.Array) -> Cells:
    """A tape has a date for each month, which settles 08/01/2007 where no day is above 12."""
    readings = read_dates(texts.to_pylist(), cells.options.date_origin)
    if cells.options.date_order or not readings.needs_order.any():
        return cells
    months = {order: len(np.unique(month_of(readings.days[order]))) for order in readings.possible_orders()}
    best = [order for order, count in months.items() if count == max(months.values())]
    if len(best) != 1 or len(months) == 1:
        return cells
    cells.log.detect("date_order", best[0])
    return Cells(cells.tables, replace(cells.options, date_order=best[0]), cells.log)  # type: ignore[arg-type]


def quietly(cells: Cells, table: RawTable) -> Cells:
    """For a first look at rows whose faults are reported when they are read in earnest."""
    return Cells([table], cells.options, ReadingLog())
