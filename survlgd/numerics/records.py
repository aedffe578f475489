"""What the Cox kernel is given: covariates by account, and the records as sparse weights."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from survlgd.numerics.blocks import Array, LocalBlocks, slices


@dataclass(frozen=True)
class Records:
    """Accounts x times. Each stored entry of `events` is one record, which is what Efron's rule counts."""

    events: sparse.csr_array
    censored: sparse.csr_array

    @classmethod
    def single(cls, time: Array, event: Array, weights: Array, times: int) -> "Records":
        """One record per account."""
        return cls(one_per_row(time, weights * event, times), one_per_row(time, weights * ~event, times))

    def by_vintage(self, vintage: Array, vintages: int) -> "Records":
        """With a column for each cell."""

        def spread(matrix: sparse.csr_array) -> sparse.csr_array:
            count, times = matrix.shape
            cells = matrix.indices + times * np.repeat(vintage, np.diff(matrix.indptr))
            return sparse.csr_array((matrix.data, cells, matrix.indptr), (count, vintages * times))

        return Records(spread(self.events), spread(self.censored))

    def rows(self, rows: slice) -> "Records":
        return Records(_row_slice(self.events, rows), _row_slice(self.censored, rows))


def one_per_row(time: Array, weights: Array, times: int) -> sparse.csr_array:
    present = weights > 0
    pointers = np.append(0, np.cumsum(present)).astype(np.int32)
    return sparse.csr_array((weights[present], time[present].astype(np.int32), pointers), (len(time), times))


def _row_slice(matrix: sparse.csr_array, rows: slice) -> sparse.csr_array:
    pointers = matrix.indptr[rows.start : rows.stop + 1]
    entries = slice(pointers[0], pointers[-1])
    parts = (matrix.data[entries], matrix.indices[entries], pointers - pointers[0])
    return sparse.csr_array(parts, (len(pointers) - 1, matrix.shape[1]))


@dataclass(frozen=True)
class CoxRows:
    X: Array
    weights: Array  # each account's records add up to this
    records: Records
    cluster: Array | None = None

    def blocks(self) -> LocalBlocks["CoxRows"]:
        # Each block returns sums for every time, so with many times the blocks must be few.
        cuts = slices(len(self.X), self.X.shape[1], max(2048, 8 * self.records.events.shape[1]))
        return LocalBlocks([self._rows(rows) for rows in cuts])

    def _rows(self, rows: slice) -> "CoxRows":
        cluster = None if self.cluster is None else self.cluster[rows]
        return CoxRows(self.X[rows], self.weights[rows], self.records.rows(rows), cluster)
