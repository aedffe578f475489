"""What the commands on a book alone do. They stand apart, so that they need not load scikit-learn."""

import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import survlgd
from survlgd.cli import flags
from survlgd.cli.inputs import check_out, opened, second_table
from survlgd.cli.repeating import options_to_record
from survlgd.cli.settings_file import Settings, config_text, pick
from survlgd.cli.terminal import (
    raised_warnings,
    say,
    say_aside,
    say_warnings,
    show_table,
    working,
)
from survlgd.display import LONG_SCHEDULE, by_year
from survlgd.errors import InputError, counted
from survlgd.io.atomic import check_replaceable, write_files, write_text
from survlgd.io.provenance import describe_sources
from survlgd.io.raw import sentence_of
from survlgd.portfolio.audit.findings import announced, findings_of
from survlgd.portfolio.book import Book
from survlgd.portfolio.collateral import VALUE
from survlgd.portfolio.outcomes import has_outcomes, outcome_sentences, outcome_table
from survlgd.portfolio.portfolio import Portfolio, sealed
from survlgd.portfolio.summary import (
    book_answer,
    cohort_table,
    defaults_by_month,
    late_cash_sentences,
)
from survlgd.portfolio.tape_defaults import TAPE
from survlgd.report.output import write_tape
from survlgd.report.table_files import has_columns, write_csv, writer_for

_LOG_COLUMNS = ["rule", "accounts", "rows", "amount"]


def _show_curve(book: Any, weighting: str) -> None:
    """Each month of the first year, and then every sixth."""
    curve = book.recovery_curve(weighting)
    shown = (curve.index <= LONG_SCHEDULE) | (curve.index % 6 == 0) | (curve.index == len(curve))
    show_table(f"Recovery curve, by {weighting}", curve[shown].reset_index())


def check(data: Sequence[str], details: bool, settings: Settings) -> None:
    weighting = settings.get("weighting", "exposure")
    with opened(data, settings) as book:
        if "spark" in settings:
            say("", _verdict(raised_warnings()))
            say_warnings(raised_warnings())
            show_table("Data log", book.log[_LOG_COLUMNS])
            _show_curve(book, weighting)
            return
    known = sealed(book)
    warnings = list(dict.fromkeys([*announced([], known), *raised_warnings()]))
    answer = book_answer(known, weighting)
    say("", _verdict(warnings), *answer.sentences, *outcome_sentences(known))
    say_warnings(warnings)
    notes = [sentence_of(note) for note in findings_of(known) if note.kind != "warning"]
    if notes := [*late_cash_sentences(known, weighting), *notes]:
        say("\nNotes:", *(f"- {note}" for note in notes))
    lines = book.log[[*_LOG_COLUMNS, "examples"]]
    noticed = book.log["kind"] == "note"
    show_table("Data log", lines[~noticed])
    show_table("Cohorts", cohort_table(known.ledger))
    if not details:
        say("\nFor the recovery curve, the outcomes and the default formula, add --details.")
        return
    if noticed.any():
        show_table("Also noticed, and no part of the data log's sum", lines[noticed])
    _show_details(book, weighting)
    say(f"\nLayout: {known.tables.layout}. Roles found: {', '.join(known.tables.columns)}.")
    formula, of_formula = _default_formula(known)
    say(f"Default formula: {formula}", *of_formula, *(each for each in answer.remarks if each not in notes))


def _verdict(warnings: Sequence[str]) -> str:
    if warnings:
        return f"The book can be read, but see the {counted(len(warnings), 'warning')} before you rely on it."
    return "The book can be read, and no check finds a fault in it."


def _show_details(book: Portfolio, weighting: str) -> None:
    known = sealed(book)
    if known.tables.layout == TAPE:
        months = defaults_by_month(known)
        if len(months) > LONG_SCHEDULE:
            show_table("Defaults by year", by_year(months))
        show_table("Defaults by month, over the last year", months.tail(LONG_SCHEDULE).reset_index())
    if has_outcomes(known):
        show_table(f"How the workouts end, by month {known.horizon}", outcome_table(known))
    if VALUE in known.tables.covariates and has_outcomes(known):
        show_table("Realised haircuts", book.haircuts())
    if known.ledger.paid is not None:
        _show_curve(book, weighting)


def _default_formula(book: Book) -> tuple[str, list[str]]:
    """As a model would learn it on this book, and what learning it would note."""
    # These load late, since a plain check needs none of them.
    from survlgd.design.default_formula import candidates, default_terms
    from survlgd.design.formula import written
    from survlgd.design.sample import Sample
    from survlgd.models.training import InMemory, learn_design

    try:
        learned = learn_design(InMemory(book), "observed", None, {}, None, "exposure")
    except InputError as error:
        sample = Sample(book.accounts)
        terms, _ = default_terms(sample, sample.survey(candidates(sample)), book.settings.known_later)
        return written(terms), [str(error)]
    return learned.design.formula, [*learned.notes, *learned.warnings]


def records(data: Sequence[str], out: Path | None, settings: Settings) -> None:
    if out is not None:
        check_out(out, data, settings, folder=False)
        check_replaceable(out, partial(has_columns, ("account_id", "month", "event", "weight")))
    with opened(data, settings, tell=say_aside) as book:
        table = book.records()
    if out is None:
        write_csv(table, sys.stdout.buffer)
        sys.stdout.buffer.flush()
    else:
        write_files({out: writer_for(out, table)})
        say(f"Wrote {counted(len(table), 'record')} to {out}.")


def init(data: Sequence[str], out: Path, force: bool, settings: Settings) -> None:
    check_out(out, data, settings, folder=False)
    if out.exists() and not force:
        raise InputError(f"{out} exists, and may hold your edits. Choose another --out, or say --force.")
    with opened(data, settings) as book:
        known = sealed(book)
    # Where two files differ, each goes on being decided for itself.
    found = {
        name: values[0]
        for name, values in known.tables.detected.items()
        if len(values) == 1 and values[0] and name in flags.READING | flags.TAPE
    }
    defaults = {name: value for name, value in known.recorded_settings().items() if value is not None}
    defaults |= {"rate": 0.0, "weighting": "exposure", "seed": 0, "formula": _default_formula(known)[0]}
    if known.whole_workout:
        found["horizon"] = known.whole_workout.months_needed
    if "blanks" in found:
        defaults["blanks"] = found.pop("blanks")
    write_text(out, config_text(settings, found | {"columns": known.tables.columns}, defaults))
    say(f"Wrote {out}. Pass it with --config {out}.")


def defaults(data: Sequence[str], out: Path, settings: Settings) -> None:
    check_out(out, data, settings | {"report": False}, folder=True)
    with working("Reading the tape"):
        tape = survlgd.read_tape(data[0], second_table(data), **pick(settings, flags.TAPE, flags.READING))
        files = write_tape(tape, out, describe_sources(*data), options_to_record(settings, out, None))
    show_table("From the tape to its defaults", tape.log[_LOG_COLUMNS])
    say_warnings(raised_warnings())
    say(f"\nWrote {counted(len(files), 'file')} to {out}.")
