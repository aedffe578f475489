"""`book.findings`: what reading noticed and what the checks find, as one table."""

import copy
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

import pandas as pd

from survlgd.errors import warn
from survlgd.io.raw import Note, sentence_of
from survlgd.io.roles import plain
from survlgd.portfolio import log
from survlgd.portfolio.audit import checks, leaks
from survlgd.portfolio.book import Book


def with_leaks_marked(book: Book) -> Book:
    """Decided once, on all that is known, so that every fold and every earlier date leaves out the same."""
    found = leaks.known_later(book.excerpt())
    # A book that was rewound or cut down may no longer show what the whole one did.
    earlier = {name: why for name, why in book.settings.known_later.items() if name in book.tables.covariates}
    marked = copy.copy(book)
    marked.settings = replace(book.settings, known_later=earlier | found)
    return marked


def findings_of(book: Book) -> list[Note]:
    """The warnings first."""
    found = [
        *_checks(book),
        *checks.accounts_without_rows(book.excerpt(), len(book), in_file_order=True),
        *_in_log(book, book.notes, float(book.ledger.ead.sum())),
    ]
    return sorted(found, key=lambda note: note.kind != "warning")


def findings_from_excerpt(excerpt: Book, notes: Iterable[Note], accounts: int, exposure: float) -> list[Note]:
    """For a book on a cluster: from its whole log, and from a random part of its accounts."""

    def for_all(note: Note) -> Note:
        if len(excerpt) == accounts or not note.accounts:
            return note
        return replace(
            note,
            rule=f"{note.rule} (estimated from {len(excerpt):,} of the accounts)",
            accounts=round(note.accounts * accounts / len(excerpt)),
            amount=note.amount * exposure / excerpt.ledger.ead.sum(),
        )

    found = [
        *map(for_all, _checks(excerpt)),
        *checks.accounts_without_rows(excerpt.excerpt(), accounts, in_file_order=False),
        *_in_log(excerpt, notes, exposure),
    ]
    return sorted(found, key=lambda note: note.kind != "warning")


def _checks(book: Book) -> list[Note]:
    return [
        *checks.empty_ledger(book),
        *checks.future_as_of(book),
        *checks.calendar_months(book),
        *checks.tiny_payments(book),
        *checks.outcomes_against_cash(book),
        *checks.codes_among_numbers(book, book.excerpt()),
    ]


def _in_log(book: Book, notes: Iterable[Note], exposure: float) -> list[Note]:
    lines = log.merged(notes)
    told = [note for note in lines if note.kind == "warning" or note.advice]
    as_of = book.settings.as_of_notes if book.settings.as_of == book.settings.end_of_data else ()
    return [*as_of, *told, *checks.large_rules(book, lines, exposure), *_leaks(book)]


def _leaks(book: Book) -> Iterator[Note]:
    accepted = set(map(plain, book.settings.options.unused))
    for name, reason in book.settings.known_later.items():
        advice = f"If it was known at default, name it in a formula; if not, say --unused {name}."
        if "ended" in reason and "outcome" not in book.tables.terms:
            advice += f" If it is the outcome, say --column outcome={name}, and --column close_date=NAME."
        rule = (
            f"column {name!r} seems known only after default, since {reason}, "
            "and the default formula leaves it out"
        )
        yield Note(rule, kind="note" if plain(name) in accepted else "warning", advice=advice)


def as_table(findings: Iterable[Note]) -> pd.DataFrame:
    rows = [
        {
            "level": "warning" if note.kind == "warning" else "note",
            "finding": sentence_of(
                Note(note.rule, rows=0 if note.accounts else note.rows, examples=note.examples)
            ),
            "accounts": note.accounts,
            "amount": abs(note.amount),
            "advice": note.advice,
        }
        for note in findings
    ]
    table = pd.DataFrame(rows, columns=["level", "finding", "accounts", "amount", "advice"])
    return table.astype({"accounts": "int64", "amount": float})


def warnings_among(findings: Iterable[Note]) -> list[str]:
    return [sentence_of(note) for note in findings if note.kind == "warning"]


def raise_warnings(book: Book, already_raised: Collection[str] = ()) -> None:
    for sentence in warnings_among(findings_of(book)):
        if sentence not in already_raised:
            warn(sentence)
