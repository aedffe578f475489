"""From a run's settings to its book and its models."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import survlgd
from survlgd.cli.flags import BOOK, COLLATERAL, READING, TAPE, flag_of
from survlgd.cli.repeating import differences_from
from survlgd.cli.settings_file import Settings, is_record, pick
from survlgd.cli.terminal import facts_line, say, say_aside
from survlgd.errors import Finding, InputError, collecting_warnings, listed, warn
from survlgd.io.atomic import cannot_write, sole_writer
from survlgd.io.provenance import describe_sources
from survlgd.options import ReadOptions, option
from survlgd.portfolio.book import Book
from survlgd.portfolio.portfolio import Portfolio, sealed
from survlgd.portfolio.summary import facts_of
from survlgd.portfolio.tape import is_tape
from survlgd.portfolio.tape_defaults import TAPE as TAPE_LAYOUT
from survlgd.report.output import check_folder, check_no_input
from survlgd.wording.of_answers import reading_options_not_carried

Value = TypeVar("Value")
_OF_A_TAPE = ("cash", "first_month", "closed_as")
_OF_ANY_TABLE = (
    "encoding",
    "delimiter",
    "decimal",
    "date_order",
    "date_origin",
    "time_zone",
    "scale",
    "rate_unit",
    "exchange",
)


@contextmanager
def opened(
    data: Sequence[str],
    settings: Settings,
    model: Any = None,
    tell: Callable[[str], None] = say,
    carry: bool = False,
) -> Iterator[Any]:
    """The book, in memory or on Spark, with its settings and its columns' roles printed.

    With `carry`, it is read as the book of a saved `model` was.
    """
    if "spark" not in settings:
        if carry and "model_file" in settings:
            book = carried(model, data[0], settings, partial(_read, data))
        else:
            book = _read(data, settings)
        if "macro" in settings:
            book = book.with_macro(settings["macro"], lag=macro_lag(settings, model))
        if pick(settings, COLLATERAL):
            book = book.with_collateral(settings.get("collateral"), price_index=settings.get("price_index"))
        known = sealed(book)
        shown = facts_of(known)
        if "rates" in settings:
            shown["discount rate"] = "from the table"
        elif (basis := getattr(model, "basis", None)) and basis.rate_source == "one":  # a rating system's
            shown["discount rate"] = f"{100 * basis.rate:.4g}%"
        _introduce(shown, known, tell)
        yield book
        return
    if len(data) > 2 or pick(settings, ["macro"], COLLATERAL):
        raise InputError(
            "With --spark, give the accounts and then the payments, or a tape, as Parquet, "
            "with any macro or collateral values joined."
        )
    from survlgd.spark.cluster_portfolio import cluster_book, facts
    from survlgd.spark.frames import session_at

    with session_at(settings["spark"]) as spark:
        large = survlgd.spark.read_portfolio(spark, *data, **pick(settings, BOOK, READING, TAPE))
        _introduce(facts(cluster_book(large)), cluster_book(large).excerpt, tell)
        yield large


def carried(
    model: Any, source: str, settings: Settings, read: Callable[[Settings], Value], loans: bool = False
) -> Value:
    """Reads with a saved model's settings where the run gives none. A list of `loans` has no cash flows.

    What defines the loss must agree. Reading options describe a file, so they may differ, and are given up
    with a warning where the new file cannot be read with them.
    """
    training = model.training_
    on_tape, reading = _reading_options(training.book_settings or {}, source, settings, loans)
    binding = dict(training.definition_of_default) if on_tape else {}
    if not loans and training.curve is not None:
        binding |= {"horizon": training.horizon, "negative_months": training.negative_months}
        binding |= {} if training.rate is None else {"rate": training.rate}
    for name, value in binding.items():
        if settings.get(name, value) != value:
            raise InputError(
                f"The saved model was made with {option(name, value)}, and this run has {settings[name]}. "
                f"Leave {flag_of(name)} out, or make the model again."
            )
    inherited = {
        name: value | settings[name] if name in settings else value for name, value in reading.items()
    }
    try:
        with collecting_warnings() as said:  # of an attempt that may be given up
            found = read(binding | settings | inherited)
    except InputError as error:
        if not reading:
            raise
        try:
            found = read(binding | settings)
        except InputError:
            raise error from None
        said = [reading_options_not_carried(list(reading), str(error))]
        reading = {}
    for finding in said:
        warn(finding)
    if used := binding | reading:
        say_aside(f"From the saved model: {' '.join(option(name, value) for name, value in used.items())}")
    return found


def _reading_options(
    recorded: Settings, source: str, settings: Settings, loans: bool
) -> tuple[bool, Settings]:
    """Whether the source is a tape, and those of the model's options that apply to it and are not given."""
    reading = {
        name: value for name, value in pick(recorded, READING, _OF_A_TAPE).items() if value is not None
    }
    reading["columns"] = {role: name for role, name in reading.get("columns", {}).items() if role != name}
    wanted = ReadOptions.of(**pick(reading | settings, READING))
    on_tape = is_tape(source, wanted) or is_tape(source, ReadOptions.of(**pick(settings, READING)))
    if on_tape != (recorded.get("layout") == TAPE_LAYOUT) or (loans and not on_tape):
        reading = pick(reading, _OF_ANY_TABLE) if loans else pick(reading, _OF_ANY_TABLE, ["missing"])
    if loans and not on_tape and "scale" in reading:
        reading["scale"] = pick(reading["scale"], ["ead"])
    for name in reading.keys() & settings.keys():  # a flag replaces the model's word on its own column alone
        both_by_column = isinstance(reading[name], dict) and isinstance(settings[name], dict)
        reading[name] = (
            {key: value for key, value in reading[name].items() if key not in settings[name]}
            if both_by_column
            else {}
        )
    return on_tape, {name: value for name, value in reading.items() if value != {}}


def second_table(data: Sequence[str]) -> str | list[str] | None:
    """All files after the first are parts of it."""
    return None if len(data) == 1 else data[1] if len(data) == 2 else list(data[1:])


def _read(data: Sequence[str], settings: Settings) -> Portfolio:
    payments = second_table(data)
    options = pick(settings, BOOK, READING, TAPE)
    try:
        return survlgd.read_portfolio(data[0], payments, **options)
    except InputError as error:
        # The date that --column names may be the macroeconomic table's, which finds its own.
        if "macro" not in settings or not any(map(_lacks_date_column, error.problems)):
            raise
    options["columns"] = {role: name for role, name in options["columns"].items() if role != "date"}
    return survlgd.read_portfolio(data[0], payments, **options)


def _lacks_date_column(problem: str) -> bool:
    return (
        isinstance(problem, Finding) and problem.code == "no-such-column" and problem.values["role"] == "date"
    )


def _introduce(facts: dict[str, str], book: Book, tell: Callable[[str], None]) -> None:
    renamed = [f"{role} = {name!r}" for role, name in book.tables.columns.items() if role != name]
    tell(facts_line(facts))
    if renamed:
        tell(f"Columns: {', '.join(renamed)}.")


def models_from(names: Sequence[Any], settings: Settings) -> list[Any]:
    """A setting without a model's name goes to each of these models that has it."""
    from survlgd.models.registry import settings_of

    chosen: dict[str, Settings] = {name: pick(settings, ("formula", "weighting", "seed")) for name in names}
    for key, value in (pick(settings, ("sample",)) | settings.get("set", {})).items():
        first, _, rest = key.partition(".")
        setting, _, part = (rest if first in chosen else key).partition(".")
        owners = [first] if first in chosen else [name for name in chosen if setting in settings_of(name)]
        if not owners:
            raise InputError(
                f"The setting {key!r} belongs to none of {listed(chosen, 30)}. "
                "`survlgd models` lists each one's."
            )
        for name in owners:
            chosen[name][setting] = chosen[name].get(setting, {}) | {part: str(value)} if part else value
    return [survlgd.make_model(name, **given) for name, given in chosen.items()]


def model_from(settings: Settings, default: str) -> Any:
    if "model_file" in settings:
        if given := pick(settings, ("model", "sample", "set")):
            raise InputError(f"A saved model has its own settings. Leave out --{next(iter(given))}.")
        return survlgd.load_model(settings["model_file"])
    return models_from([settings.get("model", default)], settings)[0]


def macro_lag(settings: Settings, model: Any) -> int:
    """That of the settings, or else the one at which a saved model learned its macroeconomic columns."""
    learned = model.training_.macro_lags.values() if hasattr(model, "training_") else ()
    return int(settings.get("macro_lag", max(learned, default=0)))


def check_out(out: Path, data: Sequence[str | Path], settings: Settings, folder: bool) -> None:
    """Before the work, not after it."""
    files = [value for value in settings.values() if isinstance(value, Path)]
    try:
        check_no_input(out, [source.path for source in describe_sources(*data, *files) if source.path])
        if out.exists() and out.is_dir() != folder:
            kind = "a file" if folder else "a folder"
            raise InputError(f"--out is {out}, which is {kind}. Choose another name.")
    except OSError as error:
        raise cannot_write(out, error) from error
    if folder:
        check_folder(out, ["run.json", "report.html"] if settings.get("report", True) else ["run.json"])


@contextmanager
def started(data: Sequence[str], folder: Path | None, settings: Settings) -> Iterator[None]:
    """Says how a repeated run differs from its record, and keeps other runs out of the folder."""
    if is_record(config := settings.get("config")):
        say_aside(" ".join(differences_from(config, data, settings)))
    with nullcontext() if folder is None or os.path.isfile(folder) else sole_writer(folder):
        yield
