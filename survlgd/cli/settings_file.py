"""The settings of a run, from flags and a TOML file."""

import datetime
import difflib
import json
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from survlgd.cli.flags import BOOK, MODELLING, OPTIONS, READING, TAPE
from survlgd.errors import InputError

FORMAT_VERSION = 1
Settings = dict[str, Any]
_TABLES = {
    "columns": "The column that plays each role.",
    "types": "What each type means.",
    "outcomes": "What each outcome word means.",
    "where": "The payment rows to keep.",
    "scale": "What each money column is multiplied by.",
}
_KINDS = {int: "a whole number", float: "a number", bool: "true or false", dict: "a table", list: "a list"}


def settle(given: Mapping[str, Any]) -> Settings:
    """The options that are set. A file's settings for other commands are passed over."""
    stored = {} if given.get("config") is None else read_config(given["config"])
    settings = {name: value for name, value in stored.items() if name in given}
    for name, value in given.items():
        if name == "scenario" and len(value or ()) == 1 and ("=" not in value[0] or Path(value[0]).exists()):
            settings[name] = Path(value[0])
        elif OPTIONS[name].kind is dict and value:
            earlier = settings[name] if isinstance(settings.get(name), dict) else {}
            settings[name] = earlier | dict(_pair(name, text) for text in value)
        elif OPTIONS[name].kind is list and value not in (None, []):
            settings[name] = _words(name, ",".join(value) if OPTIONS[name].repeats else value)
        elif OPTIONS[name].words and value is not None:
            settings[name] = int(value) if value.strip().isdecimal() else value
        elif OPTIONS[name].kind is not dict and value not in (None, []):
            settings[name] = value
    return settings


def pick(settings: Settings, *groups: Iterable[str]) -> Settings:
    return {name: settings[name] for group in groups for name in group if name in settings}


def _pair(option: str, text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        flag = OPTIONS[option].flag or f"--{option}"
        raise InputError(f"{flag} is {text!r}. Write it as {OPTIONS[option].metavar}.")
    if option == "where":
        return name.strip(), [word.strip() for word in value.split(",")]
    is_text = (
        (option in READING and option != "scale") or name.endswith("formula") or ".formulas." in f".{name}"
    )
    return name.strip(), value if is_text else _value(value)


def _words(option: str, text: str) -> list[Any]:
    words = [word.strip() for word in text.split(",") if word.strip()]
    return words if option in (*READING, "default_dates") else list(map(_value, words))


def _value(text: str) -> Any:
    try:
        value = json.loads(text)
    except ValueError:
        return text
    return value if isinstance(value, int | float | None) else text


def read_config(path: Path) -> Settings:
    try:
        data = path.expanduser().read_bytes()
        stored = tomllib.loads(
            data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        )
    except OSError as error:
        raise InputError(
            f"{path} cannot be opened ({error.strerror}). Check the name and the folder."
        ) from error
    except UnicodeError as error:
        raise InputError(f"{path} is not UTF-8. Save it again in that encoding.") from error
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. `survlgd init` writes a file to start from."
        ) from error
    if stored.pop("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise InputError(
            f"{path} has a newer format_version than this release's {FORMAT_VERSION}. Upgrade survlgd."
        )
    return dict(_checked(path, key, value) for key, value in stored.items())


def _checked(path: Path, key: str, value: Any) -> tuple[str, Any]:
    name = key.replace("-", "_")
    if name not in OPTIONS or name == "config":
        close = difflib.get_close_matches(name, OPTIONS, 1)
        raise InputError(
            f"{path}: there is no setting {key!r}. "
            + (f"Did you mean {close[0]!r}?" if close else "Remove it.")
        )
    kind = OPTIONS[name].kind
    if kind is str and isinstance(value, datetime.date):
        return name, f"{value:%Y-%m-%d}"
    if (kind is Path or name == "scenario") and isinstance(value, str):
        return name, path.parent / value
    if kind is list and isinstance(value, str):
        return name, _words(name, value)
    if name == "exchange" and isinstance(value, dict):
        return name, value
    if kind is dict and isinstance(value, dict):
        flat = _flattened(value)
        if misplaced := [
            inner
            for inner in flat
            if name in ("columns", "types")
            and inner in (*BOOK, *MODELLING, *READING, *TAPE)
            and inner != "rate"
        ]:
            raise InputError(
                f"{path}: {misplaced[0]} stands inside [{key}]. Move it above the first [table]."
            )
        return name, flat
    if (
        type(value) is kind
        or value in OPTIONS[name].words
        or (kind is float and type(value) is int)
        or (name.startswith(("margin", "floor")) and type(value) is dict)
    ):
        return name, value
    raise InputError(f"{path}: {key} is {value!r}. Give {_KINDS.get(kind, 'text in quotes')}.")


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Settings:
    flat: Settings = {}
    for name, value in table.items():
        flat |= _flattened(value, f"{prefix}{name}.") if isinstance(value, dict) else {prefix + name: value}
    return flat


def config_text(given: Settings, found: Settings, defaults: Settings) -> str:
    """`given` and `found` are set. `defaults` are comments, so that next month's data sets its own."""

    def written(value: object) -> str:
        return json.dumps(value, ensure_ascii=False, default=lambda path: str(Path(path).resolve()))

    lines = [
        "# Settings for survlgd: pass this file with --config. A flag overrides its line.",
        f"format_version = {FORMAT_VERSION}",
    ]
    chosen = found | given
    options = BOOK | READING | TAPE | MODELLING
    for name in (name for name in options if name in chosen | defaults and options[name].kind is not dict):
        origin = " Detected." if name in found and name not in given else ""
        lines += [
            "",
            f"# {options[name].help}{origin}",
            ("" if name in chosen else "# ") + f"{name} = {written((defaults | chosen)[name])}",
        ]
    for name, words in _TABLES.items():
        if table := found.get(name, {}) | given.get(name, {}):
            lines += ["", f"# {words}", f"[{name}]"]
            lines += [
                f"{key if key.isidentifier() and key.isascii() else written(key)} = {written(value)}"
                for key, value in table.items()
            ]
    return "\n".join(lines) + "\n"
