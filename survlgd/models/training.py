"""The book that a model learns from, in memory or on a cluster, and what the model keeps of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, singledispatch
from typing import Literal, TypeVar, get_args

import numpy as np

from survlgd.design.matrix import Design
from survlgd.design.sample import Sample
from survlgd.io.layouts.plain import SCORING_ROLES
from survlgd.io.values.dates import last_whole_month, setting_as_day
from survlgd.models.sharing import shared
from survlgd.numerics.blocks import Array, Blocks, LocalBlocks, Sums
from survlgd.options import NegativeMonths
from survlgd.portfolio.book import Book
from survlgd.portfolio.economy import Economy, Series
from survlgd.portfolio.ledger import Ledger, Weighting
from survlgd.portfolio.portfolio import sealed
from survlgd.portfolio.runoff import Runoff
from survlgd.portfolio.tapes.defaults import TAPE

Block = TypeVar("Block")
Cohort = Literal["observed", "complete", "complete or closed"]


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
    """From what a user passed to `fit`. `survlgd.spark` registers its own portfolio."""
    return InMemory(sealed(book, caller))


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
            curve=runoff[0].curve() if runoff else None,
            open_pace=runoff[0].open_pace() if runoff else None,
            columns={
                role: name
                for role, name in book.tables.columns.items()
                if role in SCORING_ROLES and book.tables.layout != TAPE
            },
        )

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
