"""The sheets of an Excel workbook as tables."""

import datetime
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import fromstring

import pandas as pd
import pyarrow as pa

from survlgd.errors import InputError
from survlgd.io.formats.frame import column_names, header_row
from survlgd.io.limits import MAX_TITLE_ROWS
from survlgd.io.options import ReadOptions
from survlgd.io.raw import Note, RawTable
from survlgd.io.roles import roles_among


def read_workbook(path: Path, options: ReadOptions, sheet: str | None) -> list[RawTable]:
    from python_calamine import CalamineWorkbook

    try:
        with path.open("rb") as file:  # by content, since the name's ending may mislead
            book = CalamineWorkbook.from_filelike(file)
        names = [sheet] if sheet in book.sheet_names else book.sheet_names
        sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
        for name, row, column in _error_cells(path):
            if name in sheets and row < len(sheets[name]) and column < len(sheets[name][row]):
                sheets[name][row][column] = "#ERROR"
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # a panic in the Rust reader is no Exception
        raise InputError(
            f"{path.name} cannot be opened as a workbook ({error}). It is damaged or has a password. "
            "Save it again from Excel."
        ) from error
    filled = {name: rows for name, rows in sheets.items() if rows and rows[0]}
    # A pivot or a page of notes beside the data need not be a table at all.
    with_roles = {
        name: rows
        for name, rows in filled.items()
        if any(roles_among(row, options.columns) for row in _head(rows))
    }
    return [_table(rows, path.name, name, options) for name, rows in (with_roles or filled).items()]


def _error_cells(path: Path) -> Iterator[tuple[str, int, int]]:
    """Sheet, row and column of each cell such as #REF! in an xlsx file. The reader gives them as blank."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return
        links = {
            link.get("Id"): link.get("Target", "")
            for link in fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        }
        for sheet in fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
            target = links[next(value for key, value in sheet.items() if key.endswith("}id"))]
            data = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
            for letters, row in (
                re.findall(rb'<c r="([A-Z]+)(\d+)"[^>]* t="e"', data) if b't="e"' in data else ()
            ):
                column = sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))
                yield sheet.get("name", ""), int(row) - 1, column - 1


def _head(rows: list[list[Any]]) -> list[list[str]]:
    return [[cell_text(cell) for cell in row] for row in rows[: MAX_TITLE_ROWS + 1]]


def _table(rows: list[list[Any]], file: str, sheet: str, options: ReadOptions) -> RawTable:
    name = f"{file} [{sheet}]"
    head = _head(rows)
    position = header_row(head, options.columns)
    names = column_names(head[position], name)
    cells = pd.DataFrame(rows[position + 1 :], columns=names, dtype=object)
    data = pa.table({column: mixed_column(cells[column].mask(cells[column] == "")) for column in names})
    titles = any(any(row) for row in head[:position])
    notes = (Note(f"{name}: title rows above the header skipped", rows=position),) if titles else ()
    return RawTable(
        name, data, first_row=position + 2, untyped=True, point_is_usual=False, sheet=sheet, notes=notes
    )


def mixed_column(cells: pd.Series) -> pa.Array:
    """Cells of one type keep it. A mixture becomes text, which is then read like a text file's."""
    cells = _in_plain_type(cells)
    if cells.dtype == object and pd.api.types.infer_dtype(cells).startswith(("mixed", "unknown")):
        numbers = pd.api.types.infer_dtype(cells) == "mixed-integer-float"
        cells = cells.astype(float) if numbers else cells.map(cell_text, na_action="ignore")
    try:
        return pa.array(cells, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        return pa.array(cells.astype(object).map(cell_text, na_action="ignore"), from_pandas=True)


def _in_plain_type(cells: pd.Series) -> pd.Series:
    """pandas' own types, which Arrow would store as bare numbers or not at all."""
    if isinstance(cells.dtype, pd.PeriodDtype):
        return cells.dt.strftime("%Y-%m") if cells.dtype == "period[M]" else cells.dt.start_time
    if isinstance(cells.dtype, pd.SparseDtype):
        return cells.sparse.to_dense()
    if isinstance(cells.dtype, pd.CategoricalDtype) and isinstance(
        cells.cat.categories, pd.IntervalIndex | pd.PeriodIndex
    ):
        return cells.cat.rename_categories(str)
    return cells / pd.Timedelta(days=1) if pd.api.types.is_timedelta64_dtype(cells) else cells


def cell_text(cell: object) -> str:
    if isinstance(cell, datetime.date):
        return f"{cell:%Y-%m-%d}"
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 2**53:
            return str(int(cell))
        # With an exponent, a stored number reads the same whatever decimal mark the texts beside it have.
        return str(cell) if "e" in str(cell) else f"{cell}e0"
    return str(cell)
