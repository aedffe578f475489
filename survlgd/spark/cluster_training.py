"""A book on a cluster as a model's fit sees it."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from survlgd.design.sample import Extent, Sample, Survey, in_order
from survlgd.errors import InputError
from survlgd.io.layouts.tidy_tables import Tables
from survlgd.models.training import Block, Cohort, TrainingBook, members, sample_of
from survlgd.numerics.blocks import Array, Blocks, LocalBlocks, Sums
from survlgd.portfolio.book import Book
from survlgd.spark.cluster_book import ClusterBook
from survlgd.spark.partitions import ClusterBlocks, Foreseen, Partitions

_EDGES = 4096
_FEW_VALUES = 20_000  # a range that holds no more than this is sent to the driver
_STEPS = np.linspace(0, 1, 257)


class ClusterSample(Sample):
    """Its survey is exact, and no column comes to the driver.

    `excerpt` has the columns. Its rows, if any, only shorten the survey.
    """

    in_memory = False

    def __init__(self, samples: Partitions[Sample], excerpt: Sample) -> None:
        super().__init__(excerpt.frame)
        self.samples = samples
        self.excerpt = excerpt

    def sum(self, function: Callable[[Sample], Sums]) -> Sums:
        return self.samples.sum(function)

    def declared_order(self, name: str, found: Iterable[str]) -> list[str]:
        return [] if self.kind(name) == "number" else sorted(found)

    def survey(self, names: Sequence[str]) -> Survey:
        texts = [name for name in names if self.kind(name) == "category"]
        edges = {name: self._first_edges(name) for name in names if self.kind(name) == "number"}

        def look(sample: Sample) -> Sums:
            levels = (sample.labels(name).counts() for name in texts)
            return len(sample), *levels, *_histograms(edges, sample)

        accounts, *found = self.sum(look)
        levels = dict(zip(texts, found[: len(texts)], strict=True))
        return _ClusterSurvey(accounts, levels, dict(zip(edges, found[len(texts) :], strict=True)), self)

    def _first_edges(self, name: str) -> Array:
        values = in_order(self.excerpt.numbers(name))
        return np.unique([*values[:: 1 + len(values) // _EDGES], np.inf])


@dataclass(frozen=True)
class _Histogram:
    """A column cut into ranges, each up to one of some edges. It adds up over partitions."""

    counts: Array
    least: Array
    greatest: Array

    @classmethod
    def of(cls, ordered: Array, edges: Array) -> "_Histogram":
        ends = np.searchsorted(ordered, edges, "right")
        counts = np.diff(ends, prepend=0)
        padded = np.append(ordered, np.nan)
        least = np.where(counts > 0, padded[ends - counts], np.inf)
        return cls(counts, least, np.where(counts > 0, padded[ends - 1], -np.inf))

    def __add__(self, other: "_Histogram") -> "_Histogram":
        least = np.minimum(self.least, other.least)
        return _Histogram(self.counts + other.counts, least, np.maximum(self.greatest, other.greatest))

    def ranges_of(self, ranks: Array) -> Array:
        return np.searchsorted(np.cumsum(self.counts), ranks, "right")

    def crowded(self, ranks: Array) -> Array:
        """The ranges of these ranks that hold too many values to be sent."""
        ranges = np.unique(self.ranges_of(ranks))
        varied = self.least[ranges] < self.greatest[ranges]
        return np.asarray(ranges[varied & (self.counts[ranges] > _FEW_VALUES)])

    def finer_edges(self, ranks: Array) -> Array:
        """Those of its ranges, with more inside the crowded ones."""
        low, high = (np.nan_to_num(ends[self.crowded(ranks)]) for ends in (self.least, self.greatest))
        inner = np.outer(low, 1 - _STEPS) + np.outer(high, _STEPS)
        return np.unique([-np.inf, *self.greatest, *inner.ravel()])


def _histograms(edges: Mapping[str, Array], sample: Sample) -> Sums:
    return tuple(_Histogram.of(in_order(sample.numbers(name)), at) for name, at in edges.items())


class _ClusterSurvey(Survey):
    def __init__(
        self,
        accounts: int,
        levels: Mapping[str, Counter[str]],
        histograms: dict[str, _Histogram],
        sample: Sample,
    ) -> None:
        super().__init__(accounts, levels, {})
        self.histograms = histograms
        self.sample = sample

    def extent(self, name: str) -> Extent:
        histogram = self.histograms[name]
        return Extent(int(histogram.counts.sum()), histogram.least.min(), histogram.greatest.max())

    def order_statistics(self, ranks: Mapping[str, Array]) -> dict[str, Array]:
        """Narrows the range around each rank until it holds few values, and then fetches those."""
        histograms = self.histograms
        while crowded := [name for name, at in ranks.items() if len(histograms[name].crowded(at))]:
            edges = {name: histograms[name].finer_edges(ranks[name]) for name in crowded}
            histograms |= dict(zip(edges, self.sample.sum(partial(_histograms, edges)), strict=True))
        found = {}
        wanted: dict[tuple[str, int], tuple[Any, Any]] = {}
        for name, at in ranks.items():
            histogram = histograms[name]
            ranges = histogram.ranges_of(at)
            found[name] = histogram.least[ranges]
            varied = np.unique(ranges[histogram.least[ranges] < histogram.greatest[ranges]])
            wanted |= {(name, each): (histogram.least[each], histogram.greatest[each]) for each in varied}
        pieces = self.sample.sum(partial(_values_within, wanted)) if wanted else ()
        for (name, each), values in zip(wanted, pieces, strict=True):
            inside = histograms[name].ranges_of(ranks[name]) == each
            before = histograms[name].counts[:each].sum()
            found[name][inside] = np.sort(np.concatenate(values))[ranks[name][inside] - before]
        return found

    def counts_at_most(self, edges: Mapping[str, Array]) -> dict[str, Array]:
        def count(sample: Sample) -> Sums:
            return tuple(sample.survey(list(edges)).counts_at_most(edges).values())

        return dict(zip(edges, self.sample.sum(count) if edges else (), strict=True))


def _values_within(wanted: Mapping[tuple[str, int], tuple[float, float]], sample: Sample) -> Sums:
    """Lists, which join when the partitions are added."""
    ordered = {name: in_order(sample.numbers(name)) for name in {name for name, _ in wanted}}
    return tuple(
        [ordered[name][np.searchsorted(ordered[name], low) : np.searchsorted(ordered[name], high, "right")]]
        for (name, _), (low, high) in wanted.items()
    )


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
