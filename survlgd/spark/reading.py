"""Spark tables to the ordinary tidy tables, for one share of the accounts at a time."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from survlgd.errors import InputError, listed
from survlgd.io.layouts.reading import read_tables
from survlgd.io.layouts.tables import Tables
from survlgd.io.layouts.tape.shape import TapeGiven, refuse_tape
from survlgd.io.raw import Note, RawTable, ReadingLog, is_text
from survlgd.io.roles import ALIASES, TAPE_ALIASES, check_mapping, find_roles, require, roles_named
from survlgd.options import ReadOptions, spelt
from survlgd.portfolio import log
from survlgd.portfolio.tapes.defaults import TapeDefaults, find_defaults
from survlgd.portfolio.tapes.rules import TapeRules
from survlgd.spark.shares import Keyed

ACCOUNTS_EACH = 200_000
TAPE_ROWS_EACH = 5_000_000
_LAST_MONTH = "the tape's last month"


def _header(frame: Any, label: str) -> RawTable:
    return RawTable(label, pa.table([pa.nulls(0)] * len(frame.columns), frame.columns))


def id_column(frame: Any, label: str, options: ReadOptions, aliases: Mapping[str, set[str]] = ALIASES) -> str:
    check_mapping(options.columns)
    header = _header(frame, label)
    problems = ReadingLog()
    roles = find_roles(header, ("account_id", "facility_id"), options.columns, problems, label, aliases)
    require(header, roles, problems, "account_id")
    problems.stop_at_problems()
    return roles["account_id"]


def keyed(first: Any, second: Any, options: ReadOptions, is_tape: bool) -> list[Keyed]:
    frames = {"accounts": first} if second is None else {"accounts": first, "payments": second}
    aliases = TAPE_ALIASES if is_tape else ALIASES
    return [Keyed(frame, id_column(frame, label, options, aliases)) for label, frame in frames.items()]


def looks_like_tape(frame: Any, options: ReadOptions) -> bool:
    try:
        refuse_tape(_header(frame, "accounts"), options)
    except TapeGiven:
        return True
    return False


def read_share(options: ReadOptions, tables: Sequence[pa.Table]) -> Tables:
    accounts, payments = tables
    for at, name in enumerate(accounts.column_names):
        # Text is a category by its type, since one share's values cannot speak for the others'.
        if is_text(accounts[name]) and not roles_named(name, options.columns):
            accounts = accounts.set_column(at, name, pc.dictionary_encode(accounts[name].combine_chunks()))
    try:
        return _without_row_numbers(read_tables(accounts, payments, options, whole=False))
    except InputError as error:
        raise _within_a_partition(error) from None


def read_tape_share(rules: TapeRules, options: ReadOptions, tables: Sequence[pa.Table]) -> TapeDefaults:
    try:
        found = find_defaults(tables[0], tables[1] if len(tables) > 1 else None, rules, options)
    except InputError as error:
        raise _within_a_partition(error) from None
    detected = found.tables.detected | {_LAST_MONTH: [found.last_month]}
    return replace(found, tables=replace(_without_row_numbers(found.tables), detected=detected))


def _within_a_partition(error: InputError) -> InputError:
    return InputError(*(f"{problem} (Rows count within one partition.)" for problem in error.problems))


def _without_row_numbers(tables: Tables) -> Tables:
    """They count within the share, and so would mislead."""
    assert tables.payments is not None
    notes = tuple(replace(note, examples=()) for note in tables.notes)
    return replace(tables, payments=replace(tables.payments, row=None), notes=notes)


def merged_notes(notes: Iterable[Note]) -> list[Note]:
    """What is a warning in any share is one for the book."""
    notes = list(notes)
    warned = {note.rule for note in notes if note.kind == "warning"}
    return [replace(note, kind="warning") if note.rule in warned else note for note in log.merged(notes)]


def check_same_conventions(detected: Sequence[dict[str, list[Any]]]) -> None:
    def found(option: str) -> set[tuple[Any, ...]]:
        return {tuple(sorted(each[option])) for each in detected if option in each}

    for option in ("decimal", "date_order"):
        if len(found(option)) > 1:
            values = sorted({value for values in found(option) for value in values})
            raise InputError(
                f"Partitions read the text in different ways, as {listed(values)}. "
                f"Say which, as {spelt(option, values[0])}."
            )
    if len(found(_LAST_MONTH)) > 1:
        raise InputError(
            "The partitions' shares of the tape end in different months, since few loans reach its end. "
            "Use fewer partitions, or remove the stray late rows."
        )
