"""The book that a model learns from, in memory or on a cluster, and what the model keeps of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial, singledispatch
from typing import Any, Literal, TypeVar, get_args

import numpy as np

from survlgd.design.bins import Bins, BinTarget
from survlgd.design.formula import Expression
from survlgd.design.matrix import Design, values_to_bin
from survlgd.design.sample import MissingCodes, Sample
from survlgd.errors import InputError
from survlgd.io.layouts.side_tables import SCORING_ROLES
from survlgd.io.values.dates import last_whole_month, setting_as_day
from survlgd.numerics.blocks import Array, Blocks, LocalBlocks, Sums
from survlgd.options import NegativeMonths, either, option
from survlgd.portfolio.book import Book
from survlgd.portfolio.economy import Economy, Series
from survlgd.portfolio.ledger import Ledger, Weighting
from survlgd.portfolio.portfolio import sealed
from survlgd.portfolio.runoff import Runoff
from survlgd.portfolio.tape_defaults import TAPE
from survlgd.result import Answer
from survlgd.wording import of_models

_DEFINITION = ("default_when", "default_days", "probation", "least_balance", "drivers_lag")
Value = TypeVar("Value")
Block = TypeVar("Block")
Cohort = Literal["observed", "complete", "complete or closed"]

_MAX_MACRO_GAP = 12  # months by which a followed series may end before the as-of date; a judgement

# Only within `sharing`, so that a matrix is freed once its fold is done.
_cache: ContextVar[dict[Hashable, Any] | None] = ContextVar("cache", default=None)


@contextmanager
def sharing() -> Iterator[None]:
    """Lets the models of one fold share work that is the same for them all, such as a design matrix."""
    outer = _cache.get()
    token = _cache.set({} if outer is None else outer)
    try:
        yield
    finally:
        _cache.reset(token)


def shared(key: Hashable, make: Callable[[], Value]) -> Value:
    """An array is made read-only, so that no model can spoil it for the next."""
    cache = _cache.get()
    if cache is None:
        return make()
    if key not in cache:
        cache[key] = make()
        if isinstance(cache[key], np.ndarray):
            cache[key].flags.writeable = False
    value: Value = cache[key]
    return value


def members(ledger: Ledger, cohort: Cohort) -> Array:
    if cohort == "observed":
        return np.asarray(ledger.observed > 0)
    return ledger.complete if cohort == "complete" else ledger.complete | ledger.closed


def sample_of(cohort: Cohort, book: Book) -> Sample:
    def make() -> Sample:
        return Sample(book.accounts, np.flatnonzero(members(book.ledger, cohort)), book.economy)

    return shared(("sample", cohort, book), make)


def matrix_of(design: Design, cohort: Cohort, book: Book) -> Array:
    sample = sample_of(cohort, book)
    return shared(("matrix", design, sample), lambda: design.matrix(sample))


def runoff_of(weighting: Weighting, book: Book) -> Runoff:
    return shared(("runoff", weighting, book), lambda: Runoff.of(book.ledger, weighting))


class TrainingBook(ABC):
    """A book in one or more parts, each an ordinary `Book`. A model's one fit is written against this."""

    head: Book  # all the accounts, or many thousands of them: it speaks for the settings and the columns

    @abstractmethod
    def sum(self, function: Callable[[Book], Sums]) -> Sums: ...

    @abstractmethod
    def sample(self, cohort: Cohort) -> Sample:
        """What a design is learned from."""

    @abstractmethod
    def blocks(self, cohort: Cohort, function: Callable[[Book], LocalBlocks[Block]]) -> Blocks[Block]:
        """What a likelihood sums over: the blocks that `function` makes of each part with such accounts."""

    @abstractmethod
    def whole(self, purpose: str) -> Book:
        """For work that needs every account at once. A cluster refuses."""

    @abstractmethod
    def close(self) -> None:
        """Free what was kept for the fit."""

    def count(self, cohort: Cohort) -> int:
        return int(self.sum(partial(_count, cohort))[0])


class InMemory(TrainingBook):
    def __init__(self, book: Book) -> None:
        self.head = book

    def sum(self, function: Callable[[Book], Sums]) -> Sums:
        return function(self.head)

    def sample(self, cohort: Cohort) -> Sample:
        return sample_of(cohort, self.head)

    def blocks(self, cohort: Cohort, function: Callable[[Book], LocalBlocks[Block]]) -> Blocks[Block]:
        return function(self.head)

    def whole(self, purpose: str) -> Book:
        return self.head

    def close(self) -> None:
        """It keeps nothing."""


@singledispatch
def training_book(book: object, caller: str) -> TrainingBook:
    """From a user's `Portfolio` or a package's `Book`. `survlgd.spark` registers its own portfolio."""
    return InMemory(book if isinstance(book, Book) else sealed(book, caller))


@dataclass(frozen=True)
class Training:
    """What a model keeps of the book that it was fitted on. None of it is about one account."""

    horizon: int
    as_of: str | None
    rate: float | None  # None where it is by account
    negative_months: NegativeMonths
    macro_lags: dict[str, int]  # by macroeconomic column
    macro: dict[str, Series]  # as it was known
    months_seen: int  # of the horizon, by the oldest account
    accounts: int
    complete: int
    simulated: bool
    curve: Array | None  # None where the book had outcomes only
    open_pace: Array | None
    columns: dict[str, str]  # what the accounts' roles were called, so that the same file can be scored
    book_settings: (
        dict[str, Any] | None
    )  # all that shaped the book; None in a file of version 0.2.0 or earlier

    @classmethod
    def of(cls, data: TrainingBook, weighting: Weighting) -> "Training":
        book = data.head
        accounts, complete, oldest, *runoff = data.sum(partial(_overview, weighting))
        return cls(
            horizon=book.horizon,
            as_of=None if book.as_of is None else f"{book.as_of:%Y-%m-%d}",
            rate=book.ledger.common_rate,
            negative_months=book.settings.negative_months,
            macro_lags=dict(book.settings.macro_lags),
            macro={} if book.economy is None else dict(book.economy.series),
            months_seen=max(oldest),
            accounts=accounts,
            complete=complete,
            simulated=book.settings.simulated,
            book_settings=book.recorded_settings(),
            curve=runoff[0].curve() if runoff else None,
            open_pace=runoff[0].open_hazard_ratio() if runoff else None,
            columns={
                role: name
                for role, name in book.tables.columns.items()
                if role in SCORING_ROLES and book.tables.layout != TAPE
            },
        )

    def last_values(self, names: Sequence[str]) -> Array:
        """The last known value of each of these macroeconomic columns."""
        return np.array([self.macro[name].values[-1] for name in names])

    @property
    def definition_of_default(self) -> dict[str, Any]:
        """Empty unless the book came from a tape."""
        settings = self.book_settings or {}
        return {name: settings[name] for name in _DEFINITION if name in settings}

    def check_definition(self, book: Book) -> None:
        """Other defaults are another population, in which a test or a forecast can change its sign."""
        for name, learned in self.definition_of_default.items():
            if book.settings.tape is not None and (now := getattr(book.settings.tape, name)) != learned:
                raise InputError(
                    f"The model was made with {option(name, learned)}, and this tape was read with {now}. "
                    "Read it as the model's was, or make the model again."
                )

    @property
    def missing_codes(self) -> MissingCodes:
        return MissingCodes.of((self.book_settings or {}).get("missing", ()))

    @property
    def economy(self) -> Economy | None:
        if self.as_of is None:
            return None
        return Economy(self.macro, last_whole_month(setting_as_day("as_of", self.as_of)))


def _overview(weighting: Weighting, book: Book) -> Sums:
    counts = len(book), int(book.ledger.complete.sum()), [int(book.ledger.observed.max(initial=0))]
    return counts if book.ledger.paid is None else (*counts, runoff_of(weighting, book))


def _count(cohort: Cohort, book: Book) -> Sums:
    return (int(members(book.ledger, cohort).sum()),)


# What every fit asks first. A cluster takes these sums while it reads.
OPENING_SUMS = (
    *(partial(_overview, weighting) for weighting in get_args(Weighting)),
    *(partial(_count, cohort) for cohort in get_args(Cohort)),
)


@dataclass(frozen=True)
class LearnedDesign:
    design: Design
    notes: list[str]
    warnings: list[str]


def learn_design(
    data: TrainingBook,
    cohort: Cohort,
    formula: str | None,
    part_formulas: Mapping[str, str],
    winsorise: float | None,
    weighting: Weighting,
) -> LearnedDesign:
    def learn() -> LearnedDesign:
        design = Design.learn(
            data.sample(cohort),
            formula,
            part_formulas,
            winsorise,
            data.head.settings.known_later,
            partial(_learn_bins, data, weighting),
        )
        notes = design.notes() + design.clipping_notes(winsorise)
        if formula is None:
            notes += design.protected_note()
        leaks = [name for name in design.kinds if name in data.head.settings.known_later]
        return LearnedDesign(design, notes, [of_models.formula_reads_outcome(leaks)] if leaks else [])

    # By repr, since a setting of the wrong type must get as far as its own error.
    settings = repr((formula, dict(part_formulas), winsorise, weighting))
    return shared(("design", data.head, cohort, settings), learn)


def _learn_bins(data: TrainingBook, weighting: Weighting, expression: Expression) -> Bins:
    """On every observed account, whichever cohort the model itself learns from."""
    book = data.whole("bin()")
    ledger = book.ledger
    seen = ledger.observed > 0
    weights = ledger.weights(weighting)[seen]
    development = np.ones(len(weights))
    if ledger.paid is not None and (curve := book.curve(weighting))[-1] > 0:
        development = curve[ledger.observed[seen] - 1] / curve[-1]
    start = ledger.ages.default_month
    year = None if start is None else 1970 + start[seen] // 12
    target = BinTarget(weights * ledger.recovery_rate[seen], weights * development, ledger.ead[seen], year)
    values = values_to_bin(data.sample("observed"), expression)
    return Bins.learn(values, target, expression.category_options["cuts"])


def check_followed(design: Design, book: Book, model: str, can_follow: bool) -> list[str]:
    """Refuses a current(x) that cannot be followed. Returns the notes on those that can."""
    notes: list[str] = []
    economy = book.economy
    for name in design.followed:
        if not can_follow:
            raise InputError(
                f"{model} cannot use current({name}), since it has no monthly rate for the economy to act "
                f"on. Use a Cox model, boosted or competing-risks, or write {name} for its value at default."
            )
        if economy is None or name not in economy.series:
            raise InputError(
                f"current({name}) needs {name!r} in a macroeconomic table. "
                f"Give it with {either('--macro', 'book.with_macro')}."
            )
        series = economy.series[name]
        if series.last <= economy.today - _MAX_MACRO_GAP:
            raise InputError(
                f"current({name}) needs values up to the as-of date, "
                f"and they end in {np.datetime64(series.last, 'M')}. Extend the table."
            )
        notes.append(of_models.macro_held_at_last_value(name, series.values[-1]))
    return notes


def with_formula_notes(answer: Answer, models: Collection[Any]) -> Answer:
    """Adds what a reader should know of the default formula, where any of these models used it."""
    users = [model for model in models if model.design_ and model.formula is None]
    if not users:
        return answer
    clipped = [name for model in users if model.winsorise is None for name in model.design_.clipped]
    notes = [of_models.default_formula_winsorises(list(dict.fromkeys(clipped)))] if clipped else []
    protected = users[0].design_.protected_note()  # it comes last, but must not be what gives way
    room = len(Answer([*protected, *answer.sentences]).within_limits().sentences) - len(protected)
    return replace(answer, sentences=[*answer.sentences[:room], *protected, *answer.sentences[room:], *notes])
