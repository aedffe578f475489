"""A book on a cluster as a model's fit sees it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from survlgd.design.sample import Sample
from survlgd.errors import InputError
from survlgd.io.layouts.tables import Tables
from survlgd.models.training import Block, Cohort, TrainingBook, members, sample_of
from survlgd.numerics.blocks import Blocks, LocalBlocks, Sums
from survlgd.portfolio.book import Book
from survlgd.spark.foresight import Foreseen
from survlgd.spark.opening import ClusterBook
from survlgd.spark.partitions import ClusterBlocks, Partitions
from survlgd.spark.survey import ClusterSample


class OnCluster(TrainingBook):
    def __init__(self, book: ClusterBook) -> None:
        self.book = book
        self.books = book.books.scope()
        self.head = book.excerpt

    def sum(self, function: Callable[[Book], Sums]) -> Sums:
        return Foreseen(self.books, self.book.answers).sum(function)

    def _holding(self, cohort: Cohort) -> Partitions[Book]:
        return self.books.where(lambda book: members(book.ledger, cohort).any())

    def sample(self, cohort: Cohort) -> Sample:
        return ClusterSample(
            self._holding(cohort).map(partial(sample_of, cohort)), sample_of(cohort, self.head)
        )

    def blocks(self, cohort: Cohort, function: Callable[[Book], LocalBlocks[Block]]) -> Blocks[Block]:
        excerpt = function(self.head) if members(self.head.ledger, cohort).any() else None
        return ClusterBlocks(self._holding(cohort).map(function), excerpt)

    def draw(self, accounts: int, seed: int) -> Book:
        """About so many whole accounts, on the driver. They are drawn by id, whatever the partitions."""
        tables = Tables.joined(self.books.collect(partial(_drawn, accounts / self.book.accounts, seed)))
        book = Book(replace(tables, whole=True), self.head.settings)
        return book.take(book.id_order)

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
