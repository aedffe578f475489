"""A table as it was stored, and what is found while reading it."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from survlgd.errors import Finding, InputError, counted, listed

Array = NDArray[Any]
EXAMPLES = 3  # rows that a message names
EXACT_INTEGERS = 2**53  # a float holds every whole number below this
_SAMPLE_RUNS = 50
_INVISIBLE = r"[\x{200b}\x{200e}\x{200f}\x{2060}\x{feff}]"
# Steps lead from the start to the total. A warning is a note that a reader must not miss.
NoteKind = Literal["start", "step", "total", "warning", "note"]


@dataclass(frozen=True)
class Note:
    """A line of the data log."""

    rule: Finding
    accounts: int = 0
    amount: float = 0.0
    rows: int = 0
    examples: tuple[str, ...] = ()
    kind: NoteKind = "note"

    @property
    def advice(self) -> str:
        """The remedy. A note that has one is also a finding."""
        return self.rule.advice


@dataclass(frozen=True)
class Origin:
    """Where a table's rows came from. Those of several files are numbered on, from one file to the next."""

    name: str
    files: tuple[tuple[str, int], ...] = ()  # each with the number before its first row

    def split(self, number: int) -> tuple[str, int]:
        """The file, and the row's number in it."""
        if not self.files:
            return self.name, number
        name, before = next(file for file in reversed(self.files) if file[1] < number)
        return name, number - before

    def rows(self, numbers: Iterable[int]) -> tuple[str, ...]:
        return tuple("{} row {}".format(*self.split(number)) for number in numbers)


@dataclass(frozen=True)
class Sibling:
    """A table that shares a workbook or an archive with another."""

    name: str
    rows: int
    has_roles: bool


@dataclass
class ReadingLog:
    """Collects problems, so that one run reports them all, and the notes for the log."""

    problems: list[str] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    detected: dict[str, list[Any]] = field(default_factory=dict)
    formats_used: set[str] = field(default_factory=set)  # the keys of `date_format` that dated a column

    def detect(self, option: str, value: object) -> None:
        if value not in self.detected.setdefault(option, []):
            self.detected[option].append(value)

    def stop_at_problems(self) -> None:
        if self.problems:
            raise InputError(*dict.fromkeys(self.problems))


@dataclass(frozen=True)
class RawTable:
    name: str
    data: pa.Table
    first_row: int = 1
    kept: Array | None = None  # the source position of each row, where rows were taken out
    untyped: bool = False  # the source does not say which columns are text
    point_is_usual: bool = True  # 1.234 means a decimal point unless other columns show otherwise
    point_is_proven: bool = False
    sheet: str | None = None
    notes: tuple[Note, ...] = ()
    detected: tuple[tuple[str, str], ...] = ()
    files: tuple[tuple[str, int], ...] = ()  # as `Origin` has them
    siblings: tuple[Sibling, ...] = ()

    @property
    def origin(self) -> Origin:
        return Origin(self.name, self.files)

    @property
    def columns(self) -> list[str]:
        return list(self.data.column_names)

    def __len__(self) -> int:
        return int(self.data.num_rows)

    def row_numbers(self, positions: Array) -> Array:
        """Row numbers as a spreadsheet shows them."""
        return (positions if self.kept is None else self.kept[positions]) + self.first_row

    def take(self, positions: Array) -> "RawTable":
        kept = self.row_numbers(positions) - self.first_row
        return replace(self, data=self.data.take(positions), kept=kept)

    def sample(self, size: int) -> "RawTable":
        """Short runs of rows from all over the table. Single rows would make Arrow join its chunks first."""
        if len(self) <= size:
            return self
        run = size // _SAMPLE_RUNS
        starts = np.linspace(0, len(self) - run, _SAMPLE_RUNS).astype(int)
        positions = (starts[:, None] + np.arange(run)).ravel()
        data = pa.concat_tables([self.data.slice(start, run) for start in starts]).combine_chunks()
        return replace(self, data=data, kept=self.row_numbers(positions) - self.first_row)

    def with_note(self, note: Note) -> "RawTable":
        return replace(self, notes=(*self.notes, note))

    def examples(self, positions: Array) -> tuple[str, ...]:
        return self.origin.rows(self.row_numbers(positions[:EXAMPLES]))

    def note(self, finding: Finding, positions: Array, kind: NoteKind = "note", amount: float = 0.0) -> Note:
        """A line of the log that counts these rows and names the first few."""
        return Note(finding, amount=amount, rows=len(positions), examples=self.examples(positions), kind=kind)

    def without(self, marked: Array, finding: Finding) -> "RawTable":
        """Less the rows marked, with a note of them."""
        rows = np.flatnonzero(marked)
        if not len(rows):
            return self
        noted = self.with_note(self.note(finding, rows))
        if rows[0] == len(self) - len(rows):  # the last rows go without a copy
            kept = None if self.kept is None else self.kept[: rows[0]]
            return replace(noted, data=self.data.slice(0, rows[0]), kept=kept)
        return noted.take(np.flatnonzero(~marked))

    def with_column(self, name: str, values: Any) -> "RawTable":
        if name in self.columns:
            return replace(self, data=self.data.set_column(self.columns.index(name), name, values))
        return replace(self, data=self.data.append_column(name, values))

    def select(self, names: Iterable[str]) -> "RawTable":
        return replace(self, data=self.data.select(list(names)))

    def drop(self, names: Iterable[str]) -> "RawTable":
        return replace(self, data=self.data.drop_columns(list(dict.fromkeys(names))))

    def _row_name(self, number: int) -> str:
        name, row = self.origin.split(number)
        return f"{row} of {name}" if self.files else str(row)

    def place(self, column: str, wrong: Array) -> str:
        """Where the cells marked `wrong` are, and what the first few hold."""
        positions = np.flatnonzero(wrong)
        shown = positions[:EXAMPLES]
        values = self.data[column].take(shown).to_pylist()
        cells = [
            f"{self._row_name(row)} ({'blank' if value is None else repr(str(value)[:40])})"
            for row, value in zip(self.row_numbers(shown), values, strict=True)
        ]
        more = f" and {len(positions) - len(shown):,} more" if len(positions) > len(shown) else ""
        rows = "rows" if len(positions) > 1 else "row"
        return f"{self.name}, column {column!r}, {rows} {listed(cells)}{more}"


def is_text(column: pa.ChunkedArray) -> bool:
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def is_number(column: pa.ChunkedArray) -> bool:
    kind = column.type
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))


def to_numpy(column: pa.ChunkedArray | pa.Array) -> Array:
    if getattr(column, "num_chunks", 1) > 1:  # NumPy joins large chunks several times quicker than Arrow
        return np.concatenate([chunk.to_numpy(zero_copy_only=False) for chunk in column.chunks])
    return np.asarray(column.to_numpy(zero_copy_only=False))


def as_floats(column: pa.ChunkedArray) -> Array:
    if pa.types.is_decimal(column.type):  # Arrow's own cast makes 0.7000000000000001 of 0.7
        column = column.cast(pa.string())
    return to_numpy(column.cast(pa.float64(), safe=False))


def distinct(column: pa.ChunkedArray) -> tuple[pa.Array, Array]:
    """A column's distinct texts, trimmed, and each row's position among them. Blank is the empty text."""
    encoded = pc.fill_null(column.cast(pa.large_string()), "").combine_chunks().dictionary_encode()
    return pc.utf8_trim_whitespace(encoded.dictionary), to_numpy(encoded.indices)


def one_spelling(texts: pa.Array | pa.ChunkedArray) -> Any:
    """Texts that differ only in their Unicode form or their spaces become the same."""
    spaced = pc.replace_substring_regex(pc.replace_substring_regex(texts, _INVISIBLE, ""), r"[\s\p{Z}]+", " ")
    trimmed = pc.utf8_trim_whitespace(spaced)
    if pc.all(pc.string_is_ascii(trimmed), min_count=0).as_py():
        return trimmed
    return pa.array(trimmed.to_pandas().str.normalize("NFC"), trimmed.type, from_pandas=True)


def without_padding(table: pa.Table) -> pa.Table:
    """Plain text trimmed, and null where nothing is left."""

    def trimmed(column: pa.ChunkedArray) -> pa.ChunkedArray:
        column = pc.utf8_trim_whitespace(column)
        return pc.if_else(pc.equal(column, ""), None, column)

    plain = (pa.string(), pa.large_string())
    return pa.table([trimmed(c) if c.type in plain else c for c in table.columns], table.column_names)


def matches(texts: pa.Array | pa.ChunkedArray, pattern: str) -> Array:
    return to_numpy(pc.fill_null(pc.match_substring_regex(texts, pattern), False))


def sentence_of(note: Note, with_advice: bool = True) -> str:
    """A note with its counts and its remedy, as a warning words it."""
    facts = []
    if note.accounts:
        facts.append(counted(note.accounts, "account"))
    if note.rows and note.rows != note.accounts:
        facts.append(counted(note.rows, "row"))
    if note.amount:
        facts.append(f"amount {abs(note.amount):,.2f}")
    if note.examples:
        facts.append(f"see {'; '.join(note.examples)}")
    finding = f"{note.rule} ({', '.join(facts)})" if facts else note.rule
    return f"{finding}. {note.advice if with_advice else ''}".strip()
