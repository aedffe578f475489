"""`--config run.json`: the options that repeat a recorded run, and what differs from it now."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from survlgd.audit_trail.run_record import Record, read_record, versions
from survlgd.cli.flags import OPTIONS
from survlgd.errors import InputError, in_words
from survlgd.io.provenance import describe_sources
from survlgd.portfolio.runoff import DEFAULT_HORIZON

_NOT_REPEATED = ("config",)


def options_to_record(settings: dict[str, Any], out: Path, horizon: int | None) -> dict[str, Any]:
    """As a settings file in the folder `out` would hold them."""
    options = {
        name: _from(out, value) if isinstance(value, Path) else value
        for name, value in settings.items()
        if name not in _NOT_REPEATED
    }
    # A horizon that the data set would move with the next period's data.
    if (
        horizon is not None
        and "horizons" not in options
        and (horizon != DEFAULT_HORIZON or "horizon" in options)
    ):
        options["horizon"] = horizon
    return options


def _from(folder: Path, path: Path) -> str:
    try:
        return Path(os.path.relpath(path.expanduser().resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return str(path.resolve())


def recorded_options(path: Path, data: Sequence[str]) -> dict[str, Any]:
    record = read_record(path)
    if "options" in record:
        if not isinstance(record["options"], dict):
            raise InputError(f"{path}: options is no table. Give the run.json as it was written.")
        return record["options"]
    # Python and version 0.2.0 record the settings as they were settled, and not as they were given.
    options = {
        name: value
        for name, value in record["settings"].items()
        if name in OPTIONS and value not in (None, [], {}) and OPTIONS[name].kind is not Path
    }
    options |= {"exchange": record["settings"]["exchange"]} if "exchange" in record["settings"] else {}
    if options.get("rate") == "by account":
        del options["rate"]
    if _changed_inputs(record, data[:1]):
        options.pop("as_of", None)
    return options | _model_options(record)


def _model_options(record: Record) -> dict[str, Any]:
    from survlgd.models.registry import MODELS, make_model

    models = {name: own for name, own in record["models"].items() if name in MODELS}
    changed: dict[str, Any] = {}
    for name, own in models.items():
        defaults = make_model(name).get_params(deep=False)
        changed |= {f"{name}.{key}": value for key, value in own.items() if value != defaults.get(key, value)}
    options = {"models": list(models)} if record["command"] == "compare" else {}
    return options | ({"set": changed} if changed else {})


def _changed_inputs(record: Record, files: Sequence[Any]) -> list[str]:
    known = {source.get("sha256") for source in record["inputs"] if isinstance(source, dict)} - {None}
    return [source.name for source in describe_sources(*files) if source.checksum() not in known]


def differences_from(path: Path, data: Sequence[str], settings: dict[str, Any]) -> Iterator[str]:
    record = read_record(path)
    yield f"The settings are those of the {record['command']} run in {path}."
    side_files = [value for name, value in settings.items() if isinstance(value, Path) and name != "config"]
    recorded = {source.get("name") for source in record["inputs"] if isinstance(source, dict)}
    changed = _changed_inputs(record, [*data, *(file for file in side_files if file.name in recorded)])
    if changed:
        yield f"These inputs differ from that run's by their SHA-256: {in_words(changed)}."
        if "as_of" in settings:
            yield f"The as-of date is fixed at {settings['as_of']}; --as-of takes another."
    now = versions()
    if moved := [
        f"{name} {was} is now {now[name]}"
        for name, was in record["versions"].items()
        if now.get(name, was) != was
    ]:
        yield f"Versions differ: {in_words(moved)}."
    if "options" not in record:
        lacks = "the side files, such as --macro or --offer, and whether the as-of date was fixed"
        if not record["format_version"]:
            lacks = f"most reading options, a tape's definition of default, {lacks}"
        yield f"That record lacks {lacks}. Give any that the run had."
