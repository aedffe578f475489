"""From Spark tables to a book on the cluster."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import functions
from pyspark.sql.pandas.types import to_arrow_schema

from survlgd.errors import InputError, check_whole, listed
from survlgd.io.layouts.reading import read_tables
from survlgd.io.layouts.tape_columns import TapeGiven, refuse_tape
from survlgd.io.layouts.tidy_tables import Tables
from survlgd.io.raw import Note, RawTable, ReadingLog, is_text
from survlgd.io.roles import ALIASES, TAPE_ALIASES, check_mapping, find_roles, require, roles_named
from survlgd.io.values.ids import LEADING_ZEROS, POINT_ZERO
from survlgd.models.training import OPENING_SUMS
from survlgd.numerics.blocks import Sums
from survlgd.options import ReadOptions, option
from survlgd.portfolio import log
from survlgd.portfolio.audit import findings as audit
from survlgd.portfolio.book import Book, Settings
from survlgd.portfolio.book_settings import Request
from survlgd.portfolio.tape_defaults import TapeDefaults, find_defaults
from survlgd.portfolio.tape_rules import TapeRules
from survlgd.spark.partitions import PACKED, Answers, Foreseen, Partitions, Rehearsal, packed, run
from survlgd.wording import of_books

# Deals the rows of Spark tables into shares of the accounts, and reads each share as an ordinary book.

ACCOUNTS_EACH = 200_000
TAPE_ROWS_EACH = 5_000_000
_LAST_MONTH = "the tape's last month"
_SHARE = "survlgd share"
_WHOLE_NUMBERS = ("tinyint", "smallint", "int", "bigint")
_DEALT_AT_ONCE = 1_000_000  # rows


@dataclass(frozen=True)
class Keyed:
    frame: Any
    id_column: str

    @property
    def id_type(self) -> str:
        return str(dict(self.frame.dtypes)[self.id_column])


def count_shares(rows: int, label: str, partitions: int | None, rows_each: int, spark: Any) -> int:
    if not rows:
        raise InputError(f"{label} has no rows. Add the accounts.")
    if partitions is not None:
        return check_whole("partitions", partitions, 1, 1_000_000)
    context = getattr(spark, "sparkContext", None)  # Spark Connect has none
    cores = 2 if context is None else context.defaultParallelism
    return int(cores * -(-rows // (cores * rows_each)))


def by_share(tables: Sequence[Keyed], shares: int, read: Callable[[list[pa.Table]], Any]) -> Any:
    """A DataFrame of what `read` makes of each share's rows of these tables."""
    as_numbers = all(table.id_type in _WHOLE_NUMBERS for table in tables)
    pieces = None
    for side, table in enumerate(tables):
        share = functions.pmod(functions.xxhash64(_key(table, as_numbers)), functions.lit(shares))
        marked = table.frame.withColumn(_SHARE, share.cast("int"))
        dealt = marked.mapInArrow(partial(_deal, side), "share int, side int, rows binary")
        pieces = dealt if pieces is None else pieces.union(dealt)
    assert pieces is not None
    # Before Spark 4.1, shares are placed by their hash, so some partitions get several.
    place = pieces.repartitionById if hasattr(type(pieces), "repartitionById") else pieces.repartition
    schemas = [to_arrow_schema(table.frame.schema) for table in tables]
    return place(shares, "share").mapInArrow(partial(_gather, schemas, read), PACKED)


def _key(table: Keyed, as_number: bool) -> Any:
    """Spellings of an id that the reader would match get one key."""
    ids = table.frame[f"`{table.id_column}`"]
    if as_number:
        return ids.cast("bigint")
    ids = ids.cast("decimal(38, 10)") if table.id_type in ("float", "double") else ids
    key = functions.regexp_replace(ids.cast("string"), r"(?U)^\s+|\s+$", "")
    for pattern in (POINT_ZERO, LEADING_ZEROS):
        key = functions.regexp_replace(key, pattern, "$1")
    return key


def _in_chunks(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.Table]:
    chunk = []
    rows = 0
    for batch in filter(len, batches):
        chunk.append(batch)
        rows += len(batch)
        if rows >= _DEALT_AT_ONCE:
            yield pa.Table.from_batches(chunk)
            chunk = []
            rows = 0
    if chunk:
        yield pa.Table.from_batches(chunk)


def _deal(side: int, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Spark then moves a few large values, which is many times quicker than sorting and moving the rows."""
    for chunk in _in_chunks(batches):
        share = chunk[_SHARE].to_numpy()
        ordered = chunk.drop_columns(_SHARE).take(np.argsort(share, kind="stable"))
        counts = np.bincount(share)
        starts = np.cumsum(counts) - counts
        for at in np.flatnonzero(counts):
            sink = pa.BufferOutputStream()
            with pa.ipc.new_stream(sink, ordered.schema) as stream:
                stream.write_table(ordered.slice(starts[at], counts[at]))
            labels = {"share": pa.array([at], pa.int32()), "side": pa.array([side], pa.int32())}
            yield pa.record_batch(labels | {"rows": [sink.getvalue().to_pybytes()]})


def _gather(
    schemas: Sequence[pa.Schema], read: Callable[[list[pa.Table]], Any], batches: Iterator[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    pieces: dict[int, dict[int, list[pa.Table]]] = defaultdict(lambda: defaultdict(list))
    for batch in batches:
        for row in batch.to_pylist():
            pieces[row["share"]][row["side"]].append(pa.ipc.open_stream(row["rows"]).read_all())
    for share in sorted(pieces):
        sides = pieces.pop(share)
        tables = [
            pa.concat_tables(sides[side] or [schema.empty_table()]) for side, schema in enumerate(schemas)
        ]
        yield from packed(run(read, tables)).to_batches()


# Spark tables to the ordinary tidy tables, for one share of the accounts at a time.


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
    if rules.first_month is not None and "date" in found.tables.columns:
        raise InputError(
            "On Spark a long tape needs dates, since no partition sees all the months. Add them."
        )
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
    def found(name: str) -> set[tuple[Any, ...]]:
        return {tuple(sorted(each[name])) for each in detected if name in each}

    for name in ("decimal", "date_order"):
        if len(found(name)) > 1:
            values = sorted({value for values in found(name) for value in values})
            raise InputError(
                f"Partitions read the text in different ways, as {listed(values)}. "
                f"Say which, as {option(name, values[0])}."
            )
    if len(found(_LAST_MONTH)) > 1:
        raise InputError(
            "The partitions' shares of the tape end in different months, since few loans reach its end. "
            "Use fewer partitions, or remove the stray late rows."
        )


# From each share's tables to a book on the cluster, as a rule in one pass.
#
# The ledger needs the whole book's as-of date and horizon. A share is a random part of the book, so it nearly
# always finds the same ones by itself. Each goes ahead, and all are posted again only if one was wrong.

Read = tuple[Tables, TapeRules | None]  # one share, and for a tape its rules as settled

_EXCERPT_ACCOUNTS = 100_000


@dataclass(frozen=True)
class ClusterBook:
    """What the other modules see of a `SparkPortfolio`."""

    books: Partitions[Book]
    answers: Answers  # to what every fit asks first
    source: Any  # the accounts, as a Spark DataFrame; None where they come from a tape
    excerpt: Book  # some of the accounts, on the driver, with the whole book's settings
    notes: list[Note]
    accounts: int
    complete: int
    exposure: float


@dataclass(frozen=True)
class _Share:
    tables: Tables
    tape: TapeRules | None
    answers: Answers
    book: Book | None  # at the settings that the share found for itself


def open_book(
    request: Request,
    tables: Sequence[Keyed],
    read: Callable[[list[pa.Table]], Read],
    shares: int,
    staging: str | None,
    sources: Sequence[Any],
) -> ClusterBook:
    opened = by_share(tables, shares, lambda rows: _go_ahead(request, *read(rows)))
    parts = Partitions[_Share](opened, staging).keep()
    try:
        tapes, cash, excerpts, answers, overviews = parts.sum(partial(_first_look, shares))
        check_same_conventions([excerpt.detected for excerpt in excerpts])
        request = replace(request, tape=tapes[0])  # the columns settle it, and all shares have the same
        joined = replace(Tables.joined(excerpts), whole=True)
        if not len(joined.covariates):
            raise InputError("The tables give no default. For a tape, check default_when.")
        if cash < 0 and request.options.receipts is None:
            raise InputError(
                "payments: the amounts add up to less than 0. "
                f"If receipts are signed so, say {option('receipts', 'negative')}."
            )
        settings = request.settle(Foreseen(parts.map(lambda share: share.tables), answers), *sources)
        excerpt = Book(joined.take(np.argsort(joined.covariates.index)), settings).check_not_empty()
        if all(overview is not None and overview.clock == _clock(settings) for overview in overviews):
            books: Partitions[Any] = parts.map(lambda share: share.book)
        else:
            books = parts.scope().map(lambda share: Book(share.tables, settings)).keep()
            overviews = books.collect(_Overview.of)
            parts.release()
    except BaseException:
        parts.release()
        raise
    complete = sum(overview.complete for overview in overviews)
    notes = merged_notes(note for overview in overviews for note in overview.notes)
    return ClusterBook(
        books=books,
        answers=sum((overview.answers for overview in overviews[1:]), overviews[0].answers),
        source=None,
        excerpt=audit.with_leaks_marked(excerpt),
        notes=[note for note in notes if note.rule != of_books.NO_COMPLETE_ACCOUNT or not complete],
        accounts=sum(overview.accounts for overview in overviews),
        complete=complete,
        exposure=sum(overview.exposure for overview in overviews),
    )


def _go_ahead(request: Request, tables: Tables, tape: TapeRules | None) -> _Share:
    rehearsal = Rehearsal(tables)
    book = None
    with suppress(InputError):  # a small share may lack what the whole book has
        book = Book(tables, replace(request, tape=tape).settle(rehearsal))
    return _Share(tables, tape, rehearsal.answers, book)


def _clock(settings: Settings) -> tuple[int | None, ...]:
    return settings.horizon, settings.as_of, settings.end_of_data


@dataclass(frozen=True)
class _Overview:
    clock: tuple[int | None, ...]
    notes: list[Note]
    accounts: int
    complete: int
    exposure: float
    answers: Answers

    @classmethod
    def of(cls, book: Book) -> "_Overview":
        return cls(
            clock=_clock(book.settings),
            notes=log.merged(book.notes),
            accounts=len(book),
            complete=int(book.ledger.complete.sum()),
            exposure=float(book.ledger.ead.sum()),
            answers=Rehearsal(book, OPENING_SUMS).answers,
        )


def _first_look(shares: int, share: _Share) -> Sums:
    tables = share.tables
    assert tables.payments is not None
    accounts = len(tables.covariates)
    wanted = min(accounts, -(-_EXCERPT_ACCOUNTS // shares))
    excerpt = tables.take(np.arange(wanted) * accounts // max(wanted, 1))
    overview = None if share.book is None else _Overview.of(share.book)
    return [share.tape], float(tables.payments.amount.sum()), [excerpt], share.answers, [overview]
