"""run.json: what it holds, and how a stored one opens."""

import json
import platform
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from survlgd._version import __version__
from survlgd.errors import InputError
from survlgd.io.provenance import Source
from survlgd.portfolio.book import Book, as_json
from survlgd.result import Result, answer_of, outline_of

Record = dict[str, Any]
FORMAT_VERSION = 1  # a record of version 0.2.0 has none, and opens as 0
_LIBRARIES = ("numpy", "scipy", "pandas", "pyarrow", "formulaic", "scikit-learn", "lightgbm", "matplotlib")
_KINDS = {"command": str, "settings": dict, "inputs": list, "versions": dict}


def record_of(result: Result) -> tuple[Record, list[Source]]:
    """What is needed to repeat the run, and its inputs. It holds no time, so the same run gives one file."""
    outline = outline_of(result)
    answer = answer_of(result)
    book: Book | None = outline.book
    sources = [*(() if book is None else book.settings.sources), *outline.sources]
    settings = result.settings if outline.settings is None else outline.settings
    record = new_record(
        outline.command,
        sources,
        settings={**({} if book is None else book.recorded_settings()), **settings},
        models={
            name: model.get_params(deep=False) | {"formula": model.formula_}
            for name, model in outline.models.items()
        },
        failures=getattr(result, "failures", {}),
        summary=answer.sentences,
        remarks=answer.remarks,
        warnings=result.warnings,
    )
    return record, sources


def new_record(command: str, sources: Sequence[Source], **contents: Any) -> Record:
    return {
        "format_version": FORMAT_VERSION,
        "command": command,
        "simulated": any(source.simulated for source in sources),
        **as_json(contents),
        "inputs": [{"name": source.name, "sha256": source.checksum()} for source in sources],
        "versions": versions(),
    }


def versions() -> dict[str, str]:
    own = {"survlgd": __version__, "python": platform.python_version()}
    return own | {name: metadata.version(name) for name in _LIBRARIES}


def read_record(path: Path) -> Record:
    remedy = "Give the run.json that a command wrote beside its results."
    try:
        record = json.loads(path.expanduser().read_bytes())
    except OSError as error:
        raise InputError(f"{path} cannot be opened ({error.strerror}). {remedy}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON. {remedy}") from error
    if isinstance(record, dict) and record.get("format_version", 0) not in range(FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has a newer format_version than this release's {FORMAT_VERSION}. Upgrade survlgd."
        )
    if not isinstance(record, dict) or not all(isinstance(record.get(k), kind) for k, kind in _KINDS.items()):
        raise InputError(f"{path} is no record of a run. {remedy}")
    return {"format_version": 0, "models": {}} | record
