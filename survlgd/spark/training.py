"""A book on a cluster as a model's fit sees it."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from survlgd.design.sample import Sample
from survlgd.errors import InputError
from survlgd.io.layouts.tables import Tables
from survlgd.models.training import Block, Cohort, TrainingBook, members, sample_of
from survlgd.numerics.blocks import Blocks, LocalBlocks, Sums
from survlgd.portfolio.book import Book
from survlgd.spark.partitions import ClusterBlocks, ClusterSample, Partitions

_EXCERPT_ACCOUNTS = 5000


class OnCluster(TrainingBook):
    def __init__(self, books: Partitions[Book], head: Book, accounts: int) -> None:
        self.books = books.scope()
        self.head = head
        self.accounts = accounts

    def sum(self, function: Callable[[Book], Sums]) -> Sums:
        return self.books.sum(function)

    def _holding(self, cohort: Cohort) -> Partitions[Book]:
        return self.books.where(lambda book: members(book.ledger, cohort).any())

    def sample(self, cohort: Cohort) -> Sample:
        return ClusterSample(self._holding(cohort).map(partial(sample_of, cohort)), self.head.accounts)

    def blocks(self, cohort: Cohort, function: Callable[[Book], LocalBlocks[Block]]) -> Blocks[Block]:
        return ClusterBlocks(self._holding(cohort).map(function))

    def draw(self, accounts: int, seed: int) -> Book:
        """About so many whole accounts, on the driver. They are drawn by id, whatever the partitions."""
        tables = Tables.joined(self.books.collect(partial(_drawn, accounts / self.accounts, seed)))
        book = Book(tables, self.head.settings)
        return book.take(book.id_order)

    def excerpt(self) -> Book:
        return self.draw(_EXCERPT_ACCOUNTS, 0)

    def whole(self, purpose: str) -> Book:
        raise InputError(
            f"{purpose} needs the whole book in memory. On a cluster, cox and the fractional models are "
            "fitted; fit the others on book.sample()."
        )

    def close(self) -> None:
        self.books.release()


def _drawn(share: float, seed: int, book: Book) -> Tables:
    hashes = pd.util.hash_array(book.ids.astype(str).to_numpy(object), hash_key=f"{seed:016d}")
    return book.tables.take(np.flatnonzero(hashes / 2.0**64 <= share))
