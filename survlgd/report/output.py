"""`write_results`: a result's tables, its record and its report, all or nothing."""

import contextlib
import json
import os
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from survlgd.audit_trail.run_record import new_record, record_of
from survlgd.errors import InputError, warn
from survlgd.io.atomic import check_replaceable, sole_writer, write_files
from survlgd.io.provenance import Source
from survlgd.options import public
from survlgd.portfolio.book import as_json
from survlgd.portfolio.tape import Tape, recorded_settings
from survlgd.report.table_files import save_csv, save_workbook
from survlgd.result import Result, outline_of
from survlgd.wording import of_books

Writers = dict[str, Callable[[Path], object]]  # by the name of the file


@public
def write_results(
    result: Result, out: str | os.PathLike[str], *, xlsx: bool = False, report: bool = True
) -> list[Path]:
    """Write a CSV file for each table, run.json and report.html into a folder.

    It replaces only files that the run.json in that folder lists.

    Args:
        result: what `compare`, `forecast`, `price`, `calibrate`, `validate`, `changes` or `explain` returns.
        out: the folder, which is made if need be.
        xlsx: also write the tables as results.xlsx.
        report: False leaves the report out.

    Returns:
        The paths of the files.

    Examples:
        >>> result = survlgd.compare(survlgd.simulate(500).portfolio(), ["cox"])
        >>> survlgd.write_results(result, "out", report=False)[0].name
        'scores.csv'
    """
    if not isinstance(result, Result):
        raise InputError(
            f"write_results got a {type(result).__name__}. "
            "Give it what compare, forecast, price, calibrate, validate, changes or explain returns."
        )
    return write_run(result, Path(out).expanduser(), None, xlsx, report)


def write_run(
    result: Result, folder: Path, options: dict[str, Any] | None, xlsx: bool = False, report: bool = True
) -> list[Path]:
    """`options` are those of a command, which its record keeps for a repeat."""
    tables = result.tables()
    record, sources = record_of(result)
    record |= {} if options is None else {"options": as_json(options)}
    writers: Writers = {f"{name}.csv": partial(save_csv, table) for name, table in tables.items()}
    if xlsx:
        summary = pd.DataFrame({"summary": [*record["summary"], *record["warnings"], *record["remarks"]]})
        writers["results.xlsx"] = partial(save_workbook, tables | {"summary": summary})
    if (system := getattr(result, "rating_system", None)) is not None and _can_be_saved(system.model):
        writers["rating.json"] = system.save
    outline = outline_of(result)
    advised = outline.models.get(getattr(result, "recommended", ""))
    if outline.command == "price":  # so that a purchase can later be held to what was underwritten
        (advised,) = outline.models.values()
    if advised is not None and _can_be_saved(advised):
        writers["model.json"] = advised.save
    if report:
        from survlgd.report.reports import report_of

        writers["report.html"] = partial(Path.write_text, data=report_of(result, record), encoding="utf-8")
    with sole_writer(folder):
        return _write_folder(folder, writers, record, sources)


def _can_be_saved(model: Any) -> bool:
    """Another library's regressor cannot."""
    regressor = getattr(model, "regressor", model)
    return regressor is None or type(regressor).__module__.startswith("survlgd.")


def write_tape(tape: Tape, folder: Path, sources: Sequence[Source], options: dict[str, Any]) -> list[Path]:
    tables = {
        "accounts": tape.accounts,
        "payments": tape.payments,
        "performing": tape.performing,
        "reconciliation": tape.reconciliation,
        "data_log": tape.log,
        "findings": tape.findings,
    }
    writers: Writers = {f"{name}.csv": partial(save_csv, table) for name, table in tables.items()}
    record = new_record("defaults", sources, settings=recorded_settings(tape), options=options)
    with sole_writer(folder):
        return _write_folder(folder, writers, record, sources)


def _write_folder(
    folder: Path, writers: Writers, record: dict[str, Any], sources: Sequence[Source]
) -> list[Path]:
    earlier = _earlier_files(folder)
    others = {
        name: command
        for name, command in earlier.items()
        if command != record["command"] and name not in writers
    }
    listing = {"files": list(writers)} | ({"other_files": others} if others else {})
    text = json.dumps(record | listing, indent=2, ensure_ascii=False) + "\n"
    writers["run.json"] = partial(Path.write_text, data=text, encoding="utf-8")
    paths = {folder / name: write for name, write in writers.items()}
    inputs = [source.path for source in sources if source.path is not None]
    for path in paths:
        check_no_input(path, inputs)
        check_replaceable(path, lambda path: path.name in earlier)
    write_files(paths)
    for name in earlier.keys() - writers.keys() - others.keys():  # it would pass for a result of this run
        if (folder / name).resolve() not in inputs:
            with contextlib.suppress(OSError):
                (folder / name).unlink()
    if others:
        warn(of_books.folder_shared(str(folder), list(others), list(dict.fromkeys(others.values()))))
    return list(paths)


def check_no_input(path: Path, inputs: Iterable[Path]) -> None:
    for source in inputs:
        if path.resolve() == source or (path.exists() and source.exists() and path.samefile(source)):
            raise InputError(
                f"{path} is an input of this run and would be overwritten. Choose another place."
            )
        if source in path.resolve().parents:
            raise InputError(
                f"{path} lies in {source.name}, an input of this run, and would be read as part of it. "
                "Choose another place."
            )


def check_folder(folder: Path, names: Iterable[str]) -> None:
    """Before the work, for the files that a run is sure to write."""
    earlier = _earlier_files(folder)
    for name in names:
        check_replaceable(folder / name, lambda path: path.name in earlier)


def _earlier_files(folder: Path) -> dict[str, str]:
    """What survlgd has written here, each with its command."""
    try:
        record = json.loads((folder / "run.json").read_text(encoding="utf-8"))
        if "survlgd" not in record["versions"]:
            return {}
        files = record.get("other_files", {}) | dict.fromkeys(
            [*record["files"], "run.json"], record["command"]
        )
        return {
            name: str(command)
            for name, command in files.items()
            if Path(name).name == name and (folder / name).exists()
        }
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {}
