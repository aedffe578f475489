"""The values that mean none, and the columns that play no role, as numbers or categories."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from survlgd.errors import InputError, listed
from survlgd.io.raw import (
    Array,
    Note,
    RawTable,
    distinct,
    is_number,
    is_text,
    matches,
    one_spelling,
    to_numpy,
)
from survlgd.io.roles import MONEY_ROLES, roles_named
from survlgd.io.values.cells import NO_VALUE, Cells
from survlgd.io.values.dates import read_dates, setting_as_day
from survlgd.io.values.numbers import read_numbers
from survlgd.options import ReadOptions

# Blanks the values that the user says mean "none".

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


# The columns that play no role: each becomes numbers or categories.

# Text is a number column with codes in it when numbers fill this share of it and are this varied.
_MOSTLY = 0.5
_MANY_VALUES = 20


def read_covariate(
    cells: Cells, table: RawTable, name: str, kind: str | None = None
) -> Array | pd.Categorical:
    """`kind` is "number" or "category" where a fitted model has already decided."""
    column = table.data[name]
    if pa.types.is_null(column.type):
        return np.full(len(table), np.nan)
    if pa.types.is_boolean(column.type):
        return to_numpy(column.cast(pa.float64()) if column.null_count else column)
    if is_number(column):
        values = to_numpy(column if pa.types.is_integer(column.type) else column.cast(pa.float64()))
        infinite = np.isinf(values)
        cells.note(
            table, f"infinite values in {name!r} read as missing", infinite, "warning", "Correct them."
        )
        return np.where(infinite, np.nan, values) if infinite.any() else values
    if pa.types.is_date(column.type) or pa.types.is_timestamp(column.type):
        return to_numpy(column.cast(pa.timestamp("s"), safe=False))
    if not is_text(column):
        column = pa.chunked_array([pa.array(column.to_pandas().map(str, na_action="ignore"), pa.string())])
    texts, codes = distinct(column)
    declared = pa.types.is_dictionary(column.type) and kind != "number"
    if kind != "category" and not declared:
        numbers = _numbers(cells, table, name, texts, codes, insist=kind == "number")
        if numbers is not None:
            return numbers
    levels = pd.Index(one_spelling(texts).to_pylist(), dtype=object)
    order = sorted(set(levels))
    if declared:  # their order names the reference level
        order = one_spelling(column.combine_chunks().dictionary).to_pylist()
    categories = pd.Index([level for level in dict.fromkeys(order) if level], dtype=object)
    return pd.Categorical.from_codes(categories.get_indexer(levels)[codes], list(categories))


def _numbers(
    cells: Cells, table: RawTable, name: str, texts: pa.Array, codes: Array, insist: bool
) -> Array | None:
    no_value = matches(texts, NO_VALUE)
    if (matches(texts, r"(?i)^(true|false)$") | no_value).all() and not no_value.all():
        return np.where(no_value, np.nan, matches(texts, r"(?i)^true$"))[codes]
    if not insist and (not matches(texts, r"\d").any() or matches(texts, r"^0\d+$").any()):
        return None  # words, or codes with leading zeros
    readings = read_numbers(texts)
    numeric = np.isfinite(np.fmax(*readings.values.values())) & (readings.side == 0)
    rows = np.bincount(codes, minlength=len(texts))
    varied = numeric.sum() > _MANY_VALUES and rows[numeric].sum() > _MOSTLY * rows[~no_value].sum()
    few_codes = 0 < rows[~numeric & ~no_value].sum() <= 0.05 * rows.sum() and numeric.sum() > _MANY_VALUES / 2
    plainly = table.untyped and (numeric | no_value).all()
    # Beside decimal commas, a column of nothing but 47.11 and its like holds codes.
    codes_only = cells.options.decimal == "," and np.isnan(readings.values[","]).all()
    if not insist and (codes_only or not (plainly or varied or few_codes)):
        return None
    values = cells.decide(table, name, readings, codes)
    lost = np.isnan(values) & ~readings.blank
    mixed = "another decimal mark than the rest of the column. Write all its numbers one way."
    cells.complain(table, name, (lost & numeric)[codes], mixed)
    rule = (
        f"text in the number column {name!r} read as missing: "
        f"{listed(map(repr, texts.filter(lost).to_pylist()))}"
    )
    if (lost & ~no_value).any():
        cells.note(
            table,
            rule,
            lost[codes],
            "warning",
            "Correct it; or if it means no value, name it with --missing.",
        )
    else:
        cells.note(table, rule, lost[codes])
    whole = not np.isnan(values).any() and (values == np.round(values)).all() and np.abs(values).max() < 2**53
    return np.asarray((values.astype(np.int64) if whole else values)[codes])
