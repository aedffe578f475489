"""`write_results`: a result's tables, its record and its report, all or nothing."""

import json
import os
import platform
from collections.abc import Callable
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from survlgd._version import __version__
from survlgd.errors import InputError
from survlgd.io.atomic import write_files
from survlgd.portfolio.book import Book
from survlgd.portfolio.portfolio import sealed
from survlgd.report.tables import save_csv, save_workbook
from survlgd.result import Result, outline_of

_LIBRARIES = ("numpy", "scipy", "pandas", "pyarrow", "formulaic", "scikit-learn", "lightgbm", "matplotlib")


def _book_of(result: Result) -> Book | None:
    return sealed(result.book) if hasattr(result, "book") else None


def _sources(result: Result) -> list[Any]:
    book = _book_of(result)
    return [*(() if book is None else book.settings.sources), *outline_of(result).sources]


def _book_settings(book: Book) -> dict[str, Any]:
    settings: dict[str, Any] = {
        "horizon": book.horizon,
        "as_of": None if book.as_of is None else f"{book.as_of:%Y-%m-%d}",
        "rate": "by account" if book.ledger.common_rate is None else book.ledger.common_rate,
        "negative_months": book.settings.negative_months,
        "layout": book.tables.layout,
        **{name: value for name, value in vars(book.settings.options).items() if value not in (None, {})},
        "columns": book.tables.columns,
    }
    if lags := book.settings.macro_lags:
        settings["macro_columns"] = list(lags)
        settings["macro_lag"] = max(lags.values()) if len(set(lags.values())) == 1 else lags
    return settings


def run_record(result: Result) -> dict[str, Any]:
    """What is needed to repeat the run. It holds no time, so that the same run gives the same file."""
    book = _book_of(result)
    outline = outline_of(result)
    settings = {} if book is None else _book_settings(book)
    models = {
        name: model.get_params(deep=False) | {"formula": model.formula_}
        for name, model in outline.models.items()
    }
    record = {
        "command": outline.command,
        "simulated": any(source.simulated for source in _sources(result)),
        "settings": settings | result.settings,
        "models": models,
        "failures": getattr(result, "failures", {}),
        "summary": result.summary(),
        "warnings": result.warnings,
        "inputs": [{"name": source.name, "sha256": source.checksum()} for source in _sources(result)],
        "versions": {"survlgd": __version__, "python": platform.python_version()}
        | {name: metadata.version(name) for name in _LIBRARIES},
    }
    plain: dict[str, Any] = json.loads(
        json.dumps(record, default=lambda v: v.item() if isinstance(v, np.generic) else str(v))
    )
    return plain


def write_results(
    result: Result, out: str | os.PathLike[str], *, xlsx: bool = False, report: bool = True
) -> list[Path]:
    """Write a CSV file for each table, run.json and report.html into a folder. Returns the files.

    Args:
        xlsx: also write the tables as results.xlsx.
        report: False leaves the report out.
    """
    if not isinstance(result, Result):
        raise InputError(
            f"write_results got a {type(result).__name__}. "
            "Give it what compare, forecast, calibrate or validate returns."
        )
    folder = Path(out)
    tables = result.tables()
    record = run_record(result)
    writers: dict[str, Callable[[Path], object]] = {
        f"{name}.csv": partial(save_csv, table) for name, table in tables.items()
    }
    if xlsx:
        summary = pd.DataFrame({"summary": [*record["summary"], *record["warnings"]]})
        writers["results.xlsx"] = partial(save_workbook, tables | {"summary": summary})
    if report:
        from survlgd.report.reports import report_of

        writers["report.html"] = partial(Path.write_text, data=report_of(result, record), encoding="utf-8")
    text = json.dumps(record | {"files": list(writers)}, indent=2, ensure_ascii=False) + "\n"
    writers["run.json"] = partial(Path.write_text, data=text, encoding="utf-8")
    stale = [folder / name for name in _earlier_files(folder, record["command"]) if name not in writers]
    paths = {folder / name: write for name, write in writers.items()}
    inputs = {source.path for source in _sources(result)}
    if taken := [path for path in paths if path.resolve() in inputs]:
        raise InputError(
            f"{taken[0]} is an input of this run and would be overwritten. Choose another folder."
        )
    write_files(paths)
    for path in stale:  # left there, it would pass for a result of this run
        if path.resolve() not in inputs and path.is_file():
            path.unlink()
    return list(paths)


def _earlier_files(folder: Path, command: str) -> list[str]:
    """What the last run of the same command wrote here."""
    try:
        record = json.loads((folder / "run.json").read_text(encoding="utf-8"))
        return [name for name in record["files"] if record["command"] == command and Path(name).name == name]
    except (OSError, ValueError, KeyError, TypeError):
        return []
