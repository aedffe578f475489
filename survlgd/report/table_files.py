"""Tables as CSV files and as a workbook, with users' text kept as text."""

import traceback
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from survlgd.errors import warn
from survlgd.wording.of_comparisons import cells_truncated, sheet_overflow

_SHEET_ROWS = 1_048_575  # Excel's limit, less the header
_CELL_LETTERS = 32_767  # Excel's limit
_CHUNK_ROWS = 200_000
# What a spreadsheet would run. A plain negative number is not among it.
_FORMULA = r"^\s*[=+\-@]|^[\t\r]"
_NUMBER = r"^-\d+(\.\d+)?$"


def _csv_cells(values: pd.Series) -> pa.Array:
    if pd.api.types.is_bool_dtype(values):
        return pc.if_else(pa.array(values), "True", "False")
    if pd.api.types.is_datetime64_any_dtype(values):
        return pa.array(values).cast(pa.date32()).cast(pa.string())
    if pd.api.types.is_numeric_dtype(values):
        return pa.array(values, from_pandas=True).cast(pa.string())
    codes, distinct = pd.factorize(values)
    text = pa.array(distinct.astype(str), pa.string())
    is_formula = pc.and_not(pc.match_substring_regex(text, _FORMULA), pc.match_substring_regex(text, _NUMBER))
    text = pc.if_else(is_formula, pc.binary_join_element_wise("'", text, ""), text)
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
    # A semicolon or a tab is the delimiter to some spreadsheets.
    text = pc.if_else(pc.match_substring_regex(text, '[",;\t\r\n]'), quoted, text)
    return text.take(pa.array(codes, mask=codes < 0))


def write_csv(table: pd.DataFrame, file: IO[bytes]) -> None:
    """UTF-8, with every digit of every number. Text that looks like a formula gets a leading apostrophe."""
    file.write((",".join(_csv_cells(pd.Series(table.columns.astype(str))).to_pylist()) + "\n").encode())
    for start in range(0, len(table), _CHUNK_ROWS):
        cells = [_csv_cells(values) for _, values in table.iloc[start : start + _CHUNK_ROWS].items()]
        lines = pc.binary_join_element_wise(*cells, ",", null_handling="replace")
        lines = lines.combine_chunks() if isinstance(lines, pa.ChunkedArray) else lines
        file.write(pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")[0].as_buffer())
        file.write(b"\n")


def save_csv(table: pd.DataFrame, path: Path) -> None:
    with path.open("wb") as file:
        write_csv(table, file)


def save_workbook(tables: Mapping[str, pd.DataFrame], path: Path) -> None:
    """A sheet for each table; one that is too long for Excel goes on in further sheets."""
    import xlsxwriter

    options = {"strings_to_formulas": False, "strings_to_urls": False, "default_date_format": "yyyy-mm-dd"}
    with _as_os_errors(), xlsxwriter.Workbook(path, options | {"constant_memory": True}) as workbook:
        bold = workbook.add_format({"bold": True})
        for name, table in tables.items():
            if len(table) > _SHEET_ROWS:
                warn(sheet_overflow(name, len(table)))
            for part, start in enumerate(range(0, max(len(table), 1), _SHEET_ROWS), 1):
                sheet = workbook.add_worksheet(f"{name} {part}" if part > 1 else name)
                # Left to itself, the library writes text such as {=A1} as a formula whatever the options say.
                sheet.add_write_handler(str, lambda sheet, *cell: sheet.write_string(*cell))
                sheet.write_row(0, 0, list(map(str, table.columns)), bold)
                sheet.freeze_panes(1, 0)
                sheet.set_column(0, table.shape[1] - 1, 18)
                rows = table.iloc[start : start + _SHEET_ROWS]
                columns = [_sheet_cells(values) for _, values in rows.items()]
                for row, cells in enumerate(zip(*columns, strict=True), 1):
                    sheet.write_row(row, 0, cells)


def _sheet_cells(values: pd.Series) -> list[Any]:
    cells = values.astype(object)
    if values.name == "account_id":  # Excel keeps only 15 digits of a number
        cells = cells.map(str)
    elif pd.api.types.is_float_dtype(values):
        cells = cells.mask(np.isinf(values), values.map(str))
    elif values.dtype.kind == "O" and (long := cells.map(lambda cell: len(str(cell)) > _CELL_LETTERS)).any():
        warn(cells_truncated(values.name, int(long.sum()), _CELL_LETTERS))
        cells = cells.mask(long, cells.astype(str).str[:_CELL_LETTERS])
    return list(cells.where(values.notna(), None))


@contextmanager
def _as_os_errors() -> Iterator[None]:
    from xlsxwriter.exceptions import FileCreateError

    try:
        yield
    except FileCreateError as error:
        cause = error.args[0]
        # Its half-written archive would try to close again when it is freed, and complain a second time.
        for frame, _ in traceback.walk_tb(cause.__traceback__):
            for archive in (value for value in frame.f_locals.values() if isinstance(value, zipfile.ZipFile)):
                with suppress(OSError, ValueError):
                    archive.close()
        raise cause from None


def writer_for(path: Path, table: pd.DataFrame) -> Callable[[Path], object]:
    """CSV, unless the name ends in .xlsx or .parquet."""
    if path.suffix.lower() == ".xlsx":
        return partial(save_workbook, {"table": table})
    if path.suffix.lower() == ".parquet":
        return partial(table.to_parquet, index=False)
    return partial(save_csv, table)


def has_columns(columns: Sequence[str], path: Path) -> bool:
    """Whether this is a table that `writer_for` wrote with these columns."""
    return _header_of(path) == list(columns)


def is_predictions(path: Path) -> bool:
    """Whether `survlgd predict` wrote this table, for a model or a rating system."""
    header = [name for name in _header_of(path) if name != "default_date"]
    if header[:6] == ["account_id", "pool", "long_run_average", "downturn", "margin", "floor"]:
        return set(header[6:]) <= {"lgd", "elbe", "lgd_in_default"}
    by_scenario = all(str(name).startswith("lgd_") for name in header[3:])
    return header[:3] == ["account_id", "recovery_rate", "lgd"] and by_scenario


def _header_of(path: Path) -> list[Any]:
    """The columns of a table that `writer_for` may have written. Any other file has none."""
    try:
        if path.suffix.lower() == ".xlsx":
            from python_calamine import CalamineWorkbook

            book = CalamineWorkbook.from_path(path)
            return book.get_sheet_by_name("table").to_python(nrows=1)[0] if len(book.sheet_names) == 1 else []
        if path.suffix.lower() == ".parquet":
            from pyarrow import parquet

            return list(parquet.read_schema(path).names)
        with path.open(encoding="utf-8", newline="") as file:
            return file.readline(10_000).removesuffix("\n").split(",")
    except Exception:  # of many kinds, and each means that it is no such table
        return []
