"""The settings of a run, from flags and a TOML file or an earlier run's record."""

import datetime
import difflib
import json
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeGuard

from survlgd.cli.flags import BOOK, MODELLING, OPTIONS, READING, TAPE, flag_of
from survlgd.errors import InputError

_FORMAT_VERSION = 1
Settings = dict[str, Any]
_WRITTEN = BOOK | READING | TAPE | MODELLING  # the options that `init` writes
_TABLES = {
    "columns": "The column that plays each role.",
    "types": "What each type means.",
    "outcomes": "What each outcome word means.",
    "where": "The payment rows to keep.",
    "accounts_where": "The accounts to keep.",
    "date_format": "The pattern of each column's dates.",
    "scale": "What each money column is multiplied by.",
}
_KINDS = {int: "a whole number", float: "a number", bool: "true or false", dict: "a table", list: "a list"}


def merge_settings(given: Mapping[str, Any], data: Sequence[str] = ()) -> Settings:
    """The flags that are given, over the file's settings. Those for other commands are passed over."""
    path = given.get("config")
    if is_record(path):
        from survlgd.cli.repeating import recorded_options

        stored = dict(_checked(path, key, value) for key, value in recorded_options(path, data).items())
        # A saved model and a model's name exclude each other, so the flag for one replaces the other.
        replaced = ["model", "sample", "set", "formula", "weighting"] if given.get("model_file") else []
        replaced += ["model_file"] if given.get("model") else []
        if "models" not in given:
            stored = {name: value for name, value in stored.items() if name not in replaced}
    else:
        stored = {} if path is None else _read_config(path)
    settings = {name: value for name, value in stored.items() if name in given}
    for flag, replaced_setting in (("until", "ahead"), ("ahead", "until")):  # two ways to say one thing
        if given.get(flag) is not None:
            settings.pop(replaced_setting, None)
    for name, value in given.items():
        option = OPTIONS[name]
        if value in (None, [], ()):
            continue
        if name == "scenario" and len(value) == 1 and ("=" not in value[0] or Path(value[0]).exists()):
            settings[name] = Path(value[0])
        elif name == "date_format" and len(value) == 1 and "=" not in value[0]:
            settings[name] = value[0]
        elif option.kind is dict:
            earlier = settings[name] if isinstance(settings.get(name), dict) else {}
            settings[name] = earlier | dict(_pair(name, text) for text in value)
        elif option.kind is list:
            settings[name] = _words(name, ",".join(value) if option.repeats else value)
        elif option.or_column:
            settings[name] = _number_or_name(value)
        else:
            settings[name] = int(value) if option.words and value.strip().isdecimal() else value
    return settings


def is_record(config: Path | None) -> TypeGuard[Path]:
    return config is not None and config.suffix.lower() == ".json"


def pick(settings: Settings, *groups: Iterable[str]) -> Settings:
    return {name: settings[name] for group in groups for name in group if name in settings}


def _pair(option: str, text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"{flag_of(option)} is {text!r}. Write it as {OPTIONS[option].metavar}.")
    if option in ("where", "accounts_where"):
        return name.strip(), [word.strip() for word in value.split(",")]
    is_formula = name.endswith("formula") or ".formulas." in f".{name}"
    is_text = is_formula or (option in READING and option != "scale")
    return name.strip(), value if is_text else _value(value)


def _words(option: str, text: str) -> list[Any]:
    words = [word.strip() for word in text.split(",") if word.strip()]
    return words if option in (*READING, "default_dates") else list(map(_value, words))


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _value(text: str) -> Any:
    try:
        value = json.loads(text)
    except ValueError:
        return text
    return value if isinstance(value, int | float | None) else text


def _read_config(path: Path) -> Settings:
    try:
        data = path.expanduser().read_bytes()
        encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        stored = tomllib.loads(data.decode(encoding))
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
    if stored.pop("format_version", _FORMAT_VERSION) != _FORMAT_VERSION:
        raise InputError(
            f"{path} has a newer format_version than this release's {_FORMAT_VERSION}. Upgrade survlgd."
        )
    return dict(_checked(path, key, value) for key, value in stored.items())


def _checked(path: Path, key: str, value: Any) -> tuple[str, Any]:
    name = key.replace("-", "_")
    if name not in OPTIONS or name == "config":
        close = difflib.get_close_matches(name, OPTIONS, 1)
        remedy = f"Did you mean {close[0]!r}?" if close else "Remove it."
        raise InputError(f"{path}: there is no setting {key!r}. {remedy}")
    kind = OPTIONS[name].kind
    if kind is str and isinstance(value, datetime.date):
        return name, f"{value:%Y-%m-%d}"
    if (kind is Path or name == "scenario") and isinstance(value, str):
        return name, path.parent / value
    if kind is list and isinstance(value, str):
        return name, _words(name, value)
    if (name == "exchange" and isinstance(value, dict)) or (name == "date_format" and isinstance(value, str)):
        return name, value
    if kind is dict and isinstance(value, dict):
        flat = _flattened(value)
        for inner in flat if name in ("columns", "types") else ():
            if inner in _WRITTEN and inner != "rate":  # which is also a column's role
                raise InputError(f"{path}: {inner} stands inside [{key}]. Move it above the first [table].")
        return name, flat
    by_pool = name.startswith(("margin", "floor")) and type(value) is dict
    if (
        type(value) is kind
        or (kind is float and type(value) is int)
        or value in OPTIONS[name].words
        or (OPTIONS[name].or_column and type(value) is str)
        or by_pool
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
        f"format_version = {_FORMAT_VERSION}",
    ]
    chosen = found | given
    values = defaults | chosen
    for name, option in _WRITTEN.items():
        if name in values and (option.kind is not dict or isinstance(values[name], str)):
            origin = " Detected." if name in found and name not in given else ""
            comment = "" if name in chosen else "# "
            lines += ["", f"# {option.help}{origin}", f"{comment}{name} = {written(values[name])}"]
    for name, words in _TABLES.items():
        if isinstance(given.get(name, {}), dict) and (table := found.get(name, {}) | given.get(name, {})):
            lines += ["", f"# {words}", f"[{name}]"]
            lines += [
                f"{key if key.isidentifier() and key.isascii() else written(key)} = {written(value)}"
                for key, value in table.items()
            ]
    return "\n".join(lines) + "\n"
