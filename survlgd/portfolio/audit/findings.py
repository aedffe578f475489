"""`book.findings`: what reading noticed and what the checks find, as one table."""

import copy
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any

import pandas as pd

from survlgd.errors import Finding, warn
from survlgd.io.raw import Note, sentence_of
from survlgd.io.roles import plain
from survlgd.portfolio import log
from survlgd.portfolio.audit import checks, leaks
from survlgd.portfolio.book import Book
from survlgd.wording import of_books

# By a warning's code: how far it says that the answer may move, as a share of the exposure or of the cash.
_EFFECTS: dict[str, Callable[[dict[str, Any]], float]] = {
    "book-missed": lambda values: values["row"]["gap"],
    "segment-missed": lambda values: values["row"]["gap"],
    "mass-at-zero-missed": lambda values: values["predicted"] - values["observed"],
    "too-thin-for-chain-ladder": itemgetter("error"),
    "sold-in-bulk": itemgetter("error"),
    "book-younger-than-model": itemgetter("share"),
    "latest-months-passed-over": lambda values: values["size"] - 1,
    "offer-dates-unused": lambda _: 1.0,  # old debt may be worth a small part of new
    "band-too-wide": lambda values: values["high"] - 1,
    "pricing-model-biased": lambda values: values["actual_over_expected"] - 1,
    "downturn-below-reference": itemgetter("gap"),
    "lgd-not-discounted": lambda _: _UNSIZED_DATA_FAULT,
    "pattern-borrowed": lambda _: 0.0,
    "late-cash-not-projected": itemgetter("lgd_change"),
    "late-cash-biases-test": itemgetter("share"),
    "late-cash-left-out-of-downturn": itemgetter("effect"),
}
# Where a warning of unknown size ranks. Both are judgements: a fault in the data tends to move more.
_UNSIZED_DATA_FAULT = 0.05
_UNSIZED = 0.01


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
        *checks.of_book(book),
        *checks.truncated_ledger(book.excerpt(), len(book), in_file_order=True),
        *_in_log(book, book.notes, float(book.ledger.ead.sum())),
    ]
    return sorted(found, key=lambda note: note.kind != "warning")


def findings_from_excerpt(excerpt: Book, notes: Iterable[Note], accounts: int, exposure: float) -> list[Note]:
    """For a book on a cluster: from its whole log, and from a random part of its accounts."""

    def scaled_up(note: Note) -> Note:
        if len(excerpt) == accounts or not note.accounts:
            return note
        return replace(
            note,
            rule=note.rule.restated(of_books.with_sample_size(note.rule, len(excerpt))),
            accounts=round(note.accounts * accounts / len(excerpt)),
            amount=note.amount * exposure / excerpt.ledger.ead.sum(),
        )

    found = [
        *map(scaled_up, checks.of_book(excerpt)),
        *checks.truncated_ledger(excerpt.excerpt(), accounts, in_file_order=False),
        *_in_log(excerpt, notes, exposure),
    ]
    return sorted(found, key=lambda note: note.kind != "warning")


def _in_log(book: Book, notes: Iterable[Note], exposure: float) -> Iterator[Note]:
    lines = log.merged(notes)
    if book.settings.as_of == book.settings.end_of_data:
        yield from book.settings.as_of_notes
    yield from (note for note in lines if note.kind == "warning" or note.advice)
    yield from checks.large_rules(book, lines, exposure)
    accepted = set(map(plain, book.settings.options.unused))
    for name, evidence in book.settings.known_later.items():
        may_be_outcome = evidence.values.get("target") == "outcome" and "outcome" not in book.tables.terms
        leak = of_books.target_leakage(name, evidence, may_be_outcome)
        yield Note(leak, kind="note" if plain(name) in accepted else "warning")


def as_table(findings: Iterable[Note]) -> pd.DataFrame:
    rows = []
    for note in findings:
        level = "warning" if note.kind == "warning" else "note"
        # The accounts, the amount and the advice have columns of their own, and stay out of the sentence.
        bare = Note(note.rule, rows=0 if note.accounts else note.rows, examples=note.examples)
        sentence = sentence_of(bare, with_advice=False)
        rows.append((level, sentence, note.accounts, abs(note.amount), note.advice, note.rule.code))
    table = pd.DataFrame(rows, columns=["level", "finding", "accounts", "amount", "advice", "code"])
    return table.astype({"accounts": "int64", "amount": float})


def warnings_among(findings: Iterable[Note]) -> list[str]:
    """Each is a `Finding`, with its note's code."""
    return [note.rule.restated(sentence_of(note)) for note in findings if note.kind == "warning"]


def raise_warnings(findings: Iterable[Note], already_raised: Collection[str] = ()) -> None:
    for warning in warnings_among(findings):
        if warning not in already_raised:
            warn(warning)


def announced(own: Sequence[str], book: Book | None, of_whole_workout: str | None = None) -> list[str]:
    """A result's warnings, each once, the largest effect first.

    The run's own are raised now; the book's were raised when it was read. `of_whole_workout` completes the
    book's warning that the default horizon is too short.
    """
    for sentence in (*filter(None, [of_whole_workout]), *own):
        warn(sentence)
    effects = {} if book is None else dict(_effects_in_data(book, of_whole_workout))
    said = set(map(str.lower, effects))
    effects |= {str(warning): _effect_of(warning) for warning in own if warning.lower() not in said}
    return sorted(effects, key=effects.__getitem__, reverse=True)


def _effects_in_data(book: Book, of_whole_workout: str | None) -> Iterator[tuple[str, float]]:
    for note in findings_of(book):
        if note.rule.code == "default-horizon-too-short" and (whole := book.whole_workout):
            yield f"{sentence_of(note)} {of_whole_workout or ''}".strip(), abs(whole.rate - whole.rate_within)
        elif note.kind == "warning":
            yield sentence_of(note), abs(note.amount) / book.ledger.ead.sum() or _UNSIZED_DATA_FAULT


def _effect_of(warning: str) -> float:
    if isinstance(warning, Finding) and warning.code in _EFFECTS:
        return abs(_EFFECTS[warning.code](warning.values))
    return _UNSIZED
