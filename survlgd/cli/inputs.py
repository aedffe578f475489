"""From a run's settings to its book and its models."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import survlgd
from survlgd.cli.flags import BOOK, COLLATERAL, READING, TAPE
from survlgd.cli.settings_file import Settings, pick
from survlgd.cli.terminal import facts_line, say
from survlgd.errors import Finding, InputError, listed
from survlgd.io.atomic import cannot_write
from survlgd.io.provenance import describe_sources
from survlgd.portfolio.book import Book
from survlgd.portfolio.portfolio import Portfolio, sealed
from survlgd.portfolio.summary import facts_of
from survlgd.report.output import check_folder, check_no_input


@contextmanager
def opened(
    data: Sequence[str], settings: Settings, model: Any = None, tell: Callable[[str], None] = say
) -> Iterator[Any]:
    """The book, in memory or on Spark, with its settings and its columns' roles printed."""
    if "spark" not in settings:
        book = _read(data, settings)
        if "macro" in settings:
            book = book.with_macro(settings["macro"], lag=macro_lag(settings, model))
        if pick(settings, COLLATERAL):
            book = book.with_collateral(settings.get("collateral"), price_index=settings.get("price_index"))
        known = sealed(book)
        _introduce(facts_of(known), known, tell)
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
