"""The columns that play no role: each becomes numbers or categories."""

import numpy as np
import pandas as pd
import pyarrow as pa

from survlgd.errors import listed
from survlgd.io.raw import Array, RawTable, distinct, is_number, is_text, matches, one_spelling, to_numpy
from survlgd.io.values.cells import NO_VALUE, Cells
from survlgd.io.values.numbers import read_numbers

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
