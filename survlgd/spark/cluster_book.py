"""From each share's tables to a book on the cluster, as a rule in one pass.

The ledger needs the whole book's as-of date and horizon. A share is a random part of the book, so it nearly
always finds the same ones by itself. Each goes ahead, and all are posted again only if one was wrong.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from survlgd.errors import InputError
from survlgd.io.layouts.tidy_tables import Tables
from survlgd.io.raw import Note
from survlgd.models.training import OPENING_SUMS
from survlgd.numerics.blocks import Sums
from survlgd.options import option
from survlgd.portfolio import log
from survlgd.portfolio.audit import findings as audit
from survlgd.portfolio.book import Book, Settings
from survlgd.portfolio.book_settings import Request
from survlgd.portfolio.tape_rules import TapeRules
from survlgd.spark.partitions import Answers, Foreseen, Partitions, Rehearsal
from survlgd.spark.shares import Keyed, by_share, check_same_conventions, merged_notes
from survlgd.wording import of_books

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
