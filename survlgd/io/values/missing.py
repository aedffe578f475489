"""Blanks the values that the user says mean "none"."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from survlgd.errors import InputError
from survlgd.io.raw import Array, Note, RawTable, distinct, is_number, is_text, to_numpy
from survlgd.io.roles import MONEY_ROLES, roles_named
from survlgd.io.values.dates import read_dates, setting_as_day
from survlgd.io.values.numbers import read_numbers
from survlgd.options import ReadOptions

_LEAST_MONEY_CODE = 99_999  # a payment of 999 is more likely a payment
_NEEDED = {"ead", "default_date", "lgd", "recovery_rate", "recovered", "estimated_lgd", "realised_lgd"}


def without_missing(table: RawTable, options: ReadOptions, keep_rows: bool = False) -> RawTable:
    """Ids are never blanked. A row goes where it loses a value that no account can do without."""
    if not options.missing:
        return table
    lost = np.zeros(len(table), bool)
    for name in table.columns:
        roles = roles_named(name, options.columns)
        if roles & {"account_id", "facility_id"}:
            continue
        column = table.data[name]
        marked = _marked(column, options.missing, bool(roles & set(MONEY_ROLES)))
        if marked.any():
            rows = np.flatnonzero(marked)
            rule = f"{table.name}: values in {name!r} read as missing, as given"
            table = table.with_note(Note(rule, rows=len(rows), examples=table.examples(rows)))
            table = table.with_column(name, column.take(pa.array(np.arange(len(table)), mask=marked)))
            lost |= marked & (bool(roles & _NEEDED) and not keep_rows)
    return table.without(lost, "rows whose exposure, default date or outcome is missing left out")


def _marked(column: pa.ChunkedArray, codes: Sequence[Any], money: bool) -> Array:
    words = [str(code).strip() for code in codes]
    given = read_numbers(pa.array(words, pa.string())).values["."]
    words = [word for word, number in zip(words, given, strict=True) if np.isnan(number)]
    numbers = given[(given < 0) | (given >= _LEAST_MONEY_CODE)] if money else given
    days = []
    for word in words:
        with contextlib.suppress(InputError):
            days.append(setting_as_day("missing", word))
    if is_number(column):
        return np.isin(to_numpy(column.cast(pa.float64(), safe=False)), numbers)
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        column = column.cast(pa.date32(), safe=False).cast(pa.string())
    if not is_text(column):
        return np.zeros(len(column), bool)
    texts, rows = distinct(column)
    found = to_numpy(pc.is_in(texts, pa.array(words, texts.type)))
    for values in read_numbers(texts).values.values():
        found = found | np.isin(values, numbers)
    for reading in read_dates(texts.to_pylist()).days.values() if days else ():
        found = found | np.isin(reading, days)
    return np.asarray(found[rows] & to_numpy(column.is_valid()))
