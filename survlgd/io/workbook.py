"""The sheets of an Excel workbook as tables."""

import datetime
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from survlgd.errors import InputError
from survlgd.io.frame import column_names, header_row
from survlgd.io.limits import MAX_TITLE_ROWS
from survlgd.io.options import ReadOptions
from survlgd.io.raw import Note, RawTable


def read_workbook(path: Path, options: ReadOptions, sheet: str | None) -> list[RawTable]:
    from python_calamine import CalamineWorkbook

    try:
        with path.open("rb") as file:  # by content, since the name's ending may mislead
            book = CalamineWorkbook.from_filelike(file)
        names = [sheet] if sheet in book.sheet_names else book.sheet_names
        sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # a panic in the Rust reader is no Exception
        raise InputError(
            f"{path.name} cannot be opened as a workbook ({error}). It is damaged or has a password. "
            "Save it again from Excel."
        ) from error
    return [_table(rows, path.name, name, options) for name, rows in sheets.items() if rows and rows[0]]


def _table(rows: list[list[Any]], file: str, sheet: str, options: ReadOptions) -> RawTable:
    name = f"{file} [{sheet}]"
    head = [[cell_text(cell) for cell in row] for row in rows[: MAX_TITLE_ROWS + 1]]
    position = header_row(head, options.columns)
    names = column_names(head[position], name)
    cells = pd.DataFrame(rows[position + 1 :], columns=names, dtype=object)
    data = pa.table({column: mixed_column(cells[column].mask(cells[column] == "")) for column in names})
    titles = any(any(row) for row in head[:position])
    notes = (Note(f"{name}: title rows above the header skipped", rows=position),) if titles else ()
    return RawTable(name, data, first_row=position + 2, untyped=True, sheet=sheet, notes=notes)


def mixed_column(cells: pd.Series) -> pa.Array:
    """Cells of one type keep it. A mixture becomes text, which is then read like a text file's."""
    if cells.dtype == object and pd.api.types.infer_dtype(cells).startswith(("mixed", "unknown")):
        numbers = pd.api.types.infer_dtype(cells) == "mixed-integer-float"
        cells = cells.astype(float) if numbers else cells.map(cell_text, na_action="ignore")
    try:
        return pa.array(cells, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        return pa.array(cells.astype(object).map(cell_text, na_action="ignore"), from_pandas=True)


def cell_text(cell: object) -> str:
    if isinstance(cell, datetime.date):
        return f"{cell:%Y-%m-%d}"
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 2**53:
            return str(int(cell))
        # With an exponent, a stored number reads the same whatever decimal mark the texts beside it have.
        return str(cell) if "e" in str(cell) else f"{cell}e0"
    return str(cell)
