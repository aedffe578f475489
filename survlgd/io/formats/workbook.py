"""The sheets of an Excel workbook as tables."""

import datetime
import re
import zipfile
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import fromstring

import pandas as pd
import pyarrow as pa

from survlgd.errors import InputError
from survlgd.io.formats.headers_footers import column_names, header_row
from survlgd.io.formats.typed_tables import cell_text, mixed_column
from survlgd.io.raw import Note, RawTable, Sibling
from survlgd.io.roles import FLOW_ROLES, roles_among, roles_named
from survlgd.limits import MAX_TITLE_ROWS
from survlgd.options import ReadOptions
from survlgd.wording import of_reading as wording

_ERROR = "#ERROR"
_UNCOMPUTED = "#FORMULA: open and save it in Excel"
# Some writers put a prefix before each tag.
_CELL = re.compile(rb"<(?:\w+:)?c (?P<tag>[^>]*[^/>])>(?P<content>.*?)</(?:\w+:)?c>", re.DOTALL)
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_VALUE = re.compile(rb"<(?:\w+:)?v>([^<]+)<")
# Days and months are swapped back only if the pattern is less likely than this by chance: the usual 1% level.
_SWAP_SIGNIFICANCE = 0.01
_EARLY_DAY_SHARE = 12 / 30  # of a month's days, those that could be a month's number

_Marks = list[tuple[int, int, str]]  # row, column and stand-in text


@dataclass
class _Sheet:
    name: str
    rows: list[list[Any]]
    hidden: bool
    merged: list[tuple[tuple[int, int], tuple[int, int]]]  # first and last cell, as row and column
    notes: list[Note] = field(default_factory=list)

    def head(self) -> list[list[str]]:
        return [[cell_text(cell) for cell in row] for row in self.rows[: MAX_TITLE_ROWS + 1]]


def read_workbook(path: Path, options: ReadOptions) -> list[RawTable]:
    sheets: list[_Sheet] = []
    for sheet in _sheets(path):
        if sheets and _continues(sheet, sheets[-1], options):
            finding = wording.sheet_continued(path.name, sheet.name, sheets[-1].name)
            sheets[-1].notes.append(Note(finding, rows=len(sheet.rows)))
            sheets[-1].rows += sheet.rows
        else:
            sheets.append(sheet)
    roles = [max(len(roles_among(row, options.columns)) for row in sheet.head()) for sheet in sheets]
    siblings = tuple(
        Sibling(f"{path.name} [{sheet.name}]", len(sheet.rows), count > 1)
        for sheet, count in zip(sheets, roles, strict=True)
    )
    # A pivot or a page of notes beside the data need not be a table at all.
    named = [sheet for sheet in sheets if sheet.name == options.sheet]
    likely = named or [sheet for sheet, count in zip(sheets, roles, strict=True) if count]
    return [replace(_table(sheet, path.name, options), siblings=siblings) for sheet in likely or sheets]


def _sheets(path: Path) -> list[_Sheet]:
    """Those with anything in them."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    sheets = []
    try:
        with path.open("rb") as file:  # by content, since the name's ending may mislead
            book = CalamineWorkbook.from_filelike(file)
        unreadable = _unreadable_cells(path)
        for about in book.sheets_metadata:
            stored = book.get_sheet_by_name(about.name)
            rows = stored.to_python(skip_empty_area=False)
            hidden = about.visible != SheetVisibleEnum.Visible
            if rows and rows[0]:
                sheets.append(_Sheet(about.name, rows, hidden, stored.merged_cell_ranges or []))
                _mark(sheets[-1], unreadable.get(about.name, []), path.name)
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # a panic in the Rust reader is no Exception
        raise InputError(
            f"{path.name} cannot be opened as a workbook ({error}). It is damaged or has a password. "
            "Save it again from Excel."
        ) from error
    return sheets


def _unreadable_cells(path: Path) -> dict[str, _Marks]:
    """By sheet, the cells that the workbook reader would give as blank or 0. An xlsx file's XML says more."""
    if not zipfile.is_zipfile(path):
        return {}
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return {}
        links = fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        targets = {link.get("Id"): link.get("Target", "") for link in links}
        workbook = archive.read("xl/workbook.xml")
        cells = {}
        for sheet in fromstring(workbook).iterfind(".//{*}sheet"):
            target = targets[next(value for key, value in sheet.items() if key.endswith("}id"))]
            data = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
            cells[sheet.get("name", "")] = _unreadable_in_sheet(data, b'fullCalcOnLoad="1"' in workbook)
        return cells


def _unreadable_in_sheet(data: bytes, computed_on_opening: bool) -> _Marks:
    if b't="e"' not in data and not _FORMULA.search(data):
        return []
    found = []
    zeros = []
    computed = False
    for cell in _CELL.finditer(data):
        is_error = b't="e"' in cell["tag"]
        if not (is_error or _FORMULA.search(cell["content"])):
            continue
        if not (reference := re.search(rb'\br="([A-Z]+)(\d+)"', cell["tag"])):
            continue
        column = sum((letter - 64) * 26**place for place, letter in enumerate(reversed(reference[1])))
        place = (int(reference[2]) - 1, column - 1)
        value = _VALUE.search(cell["content"])
        if is_error:
            found.append((*place, _ERROR))
        elif value is None and b't="str"' not in cell["tag"]:
            found.append((*place, _UNCOMPUTED))
        elif value is not None and value[1] == b"0":
            zeros.append((*place, _UNCOMPUTED))
        else:
            computed = True
    # A library that cannot compute stores 0 for every formula, and asks Excel to compute them on opening.
    return found + zeros if computed_on_opening and not computed else found


def _mark(sheet: _Sheet, cells: _Marks, file: str) -> None:
    for row, column, text in cells:
        if row < len(sheet.rows) and column < len(sheet.rows[row]):
            sheet.rows[row][column] = text
    if formulas := sum(text == _UNCOMPUTED for *_, text in cells):
        sheet.notes.append(
            Note(wording.formulas_not_computed(f"{file} [{sheet.name}]", formulas), kind="warning")
        )


def _continues(sheet: _Sheet, earlier: _Sheet, options: ReadOptions) -> bool:
    """A table too long for one sheet goes on in the next, which starts with a row like its last."""
    first, last = sheet.rows[0], earlier.rows[-1]
    if len(first) != len(last) or any(len(roles_among(row, options.columns)) > 1 for row in sheet.head()):
        return False
    kinds = [
        (_kind(one), _kind(other)) for one, other in zip(first, last, strict=True) if "" not in (one, other)
    ]
    return len(kinds) >= 3 and all(one == other for one, other in kinds) and len(set(kinds)) > 1


def _kind(cell: object) -> str:
    if isinstance(cell, datetime.date) or re.fullmatch(r"\d+[-/.]\d+[-/.]\d+", str(cell)):
        return "date"
    return "text" if isinstance(cell, str) else "number"


def _table(sheet: _Sheet, file: str, options: ReadOptions) -> RawTable:
    name = f"{file} [{sheet.name}]"
    head = sheet.head()
    position = -1 if options.names else header_row(head, options.columns)
    names = column_names(options.names or head[position], name)
    if len(names) != len(head[0]):
        raise InputError(f"{name} has {len(head[0])} columns, but {len(names)} names are given. Name each.")
    notes = sheet.notes
    if any(any(row) for row in head[: max(position, 0)]):
        notes.append(Note(wording.title_rows_skipped(name), rows=position))
    if sheet.hidden and sheet.name not in (options.sheet, options.payments_sheet):
        notes.append(Note(wording.hidden_sheet_read(name), kind="warning"))
    cells = pd.DataFrame(sheet.rows[position + 1 :], columns=names, dtype=object)
    for (top, at), (bottom, _) in sheet.merged:
        in_table = bottom > top > position and at < len(names) and top - position <= len(cells)
        # A merged cell speaks for each of its rows, but its cash was paid only once.
        if in_table and not roles_named(names[at], options.columns) & set(FLOW_ROLES):
            cells.iloc[top - position : bottom - position, at] = cells.iat[top - position - 1, at]
            notes.append(Note(wording.merged_cells_filled(name), rows=bottom - top))
    columns = {}
    for column in names:
        values, note = _with_swaps_undone(cells[column].mask(cells[column] == ""), name, column)
        columns[column] = mixed_column(values)
        notes += note
    return RawTable(
        name,
        pa.table(columns),
        first_row=position + 2,
        untyped=True,
        point_is_usual=False,
        sheet=sheet.name,
        notes=tuple(notes),
    )


def _with_swaps_undone(cells: pd.Series, table: str, column: str) -> tuple[pd.Series, list[Note]]:
    """Excel, set to the other order, swaps day and month where it can, and leaves the rest as text."""
    if pd.api.types.infer_dtype(cells) != "mixed":
        return cells, []
    distinct = cells.dropna().unique()
    dates = [cell for cell in distinct if isinstance(cell, datetime.date)]
    texts = [re.match(r"\s*(\d\d?)[-/.](\d\d?)[-/.]\d\d", cell) for cell in distinct if isinstance(cell, str)]
    days = [max(int(match[1]), int(match[2])) for match in texts if match]
    if not dates or not days or min(days) <= 12 or max(date.day for date in dates) > 12:
        return cells, []
    rows = int(cells.isin(dates).sum())
    # Dates that Excel left alone would sometimes have a later day, unless they all have the same.
    early_days = {date.day for date in dates}
    p_value = _EARLY_DAY_SHARE ** len(early_days) * (1 - _EARLY_DAY_SHARE) ** len(set(days))
    if p_value > _SWAP_SIGNIFICANCE:
        return cells, [Note(wording.day_month_swap_suspected(table, column), rows=rows, kind="warning")]
    swapped = {date: date.replace(month=date.day, day=date.month) for date in dates}
    note = Note(wording.day_month_swap_undone(table, column), rows=rows, kind="warning")
    return cells.map(lambda cell: swapped.get(cell, cell)), [note]
