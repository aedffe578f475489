"""The values that mean none, and the columns that play no role, as numbers or categories."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from survlgd.errors import InputError
from survlgd.io.raw import (
    EXACT_INTEGERS,
    Array,
    RawTable,
    as_floats,
    distinct,
    is_number,
    is_text,
    matches,
    one_spelling,
    to_numpy,
)
from survlgd.io.roles import ID_ROLES, MONEY_ROLES, roles_named
from survlgd.io.values.cells import NO_VALUE, Cells
from survlgd.io.values.dates import read_dates, setting_as_day
from survlgd.io.values.numbers import read_numbers
from survlgd.options import ReadOptions
from survlgd.wording import of_reading as wording

_MIN_MONEY_CODE = 99_999  # a payment of 999 is more likely a payment
_REQUIRED_ROLES = {
    "ead",
    "default_date",
    "lgd",
    "recovery_rate",
    "recovered",
    "estimated_lgd",
    "realised_lgd",
}
# Text is a number column with codes in it when numbers fill most of it and are this varied, or when they are
# half as varied and the codes are rare. All three are judgements.
_MIN_NUMERIC_SHARE = 0.5
_MANY_VALUES = 20
_RARE_CODE_SHARE = 0.05


def without_missing(table: RawTable, options: ReadOptions, keep_rows: bool = False) -> RawTable:
    """Blanks the values that `missing` names, but no id. A row goes if it loses a required value."""
    if not options.missing:
        return table
    lost = np.zeros(len(table), bool)
    for name in table.columns:
        roles = roles_named(name, options.columns)
        if roles & ID_ROLES:
            continue
        column = table.data[name]
        marked = _marked(column, options.missing, bool(roles & set(MONEY_ROLES)))
        if marked.any():
            finding = wording.missing_codes_blanked(table.name, name)
            table = table.with_note(table.note(finding, np.flatnonzero(marked)))
            table = table.with_column(name, column.take(pa.array(np.arange(len(table)), mask=marked)))
            lost |= marked & (bool(roles & _REQUIRED_ROLES) and not keep_rows)
    return table.without(lost, wording.required_value_missing(table.name))


def _marked(column: pa.ChunkedArray, codes: Sequence[Any], money: bool) -> Array:
    words = [str(code).strip() for code in codes]
    given = read_numbers(pa.array(words, pa.string())).values["."]
    words = [word for word, number in zip(words, given, strict=True) if np.isnan(number)]
    numbers = given[(given < 0) | (given >= _MIN_MONEY_CODE)] if money else given
    days = []
    for word in words:
        with contextlib.suppress(InputError):
            days.append(setting_as_day("missing", word))
    if is_number(column):
        return np.isin(as_floats(column), numbers)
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
        values = to_numpy(column) if pa.types.is_integer(column.type) else as_floats(column)
        infinite = np.isinf(values)
        cells.note_rows(table, wording.infinite_values_blanked(table.name, name), infinite, "warning")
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
    numeric = readings.numeric & (readings.side == 0)
    rows = np.bincount(codes, minlength=len(texts))
    varied = numeric.sum() > _MANY_VALUES and rows[numeric].sum() > _MIN_NUMERIC_SHARE * rows[~no_value].sum()
    coded_rows = rows[~numeric & ~no_value].sum()
    few_codes = 0 < coded_rows <= _RARE_CODE_SHARE * rows.sum() and numeric.sum() > _MANY_VALUES / 2
    all_numeric = table.untyped and (numeric | no_value).all()
    # Beside decimal commas, a column of nothing but 47.11 and its like holds codes.
    codes_only = cells.options.decimal == "," and np.isnan(readings.values[","]).all()
    if not insist and (codes_only or not (all_numeric or varied or few_codes)):
        return None
    values = cells.under_decimal_mark(table, name, readings, codes)
    lost = np.isnan(values) & ~readings.blank
    mixed = "another decimal mark than the rest of the column. Write all its numbers one way."
    cells.complain(table, name, (lost & numeric)[codes], mixed)
    words = texts.filter(lost).to_pylist()
    if (lost & ~no_value).any():
        cells.note_rows(table, wording.unknown_words_blanked(table.name, name, words), lost[codes], "warning")
    else:
        cells.note_rows(table, wording.null_words_blanked(table.name, name, words), lost[codes])
    whole = (values == np.round(values)).all() and np.abs(values).max() < EXACT_INTEGERS
    return np.asarray((values.astype(np.int64) if whole else values)[codes])
