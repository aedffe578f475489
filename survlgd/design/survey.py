"""What a design needs of each training column, found once: its levels, or the order of its numbers."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from survlgd.numerics.blocks import Array


@dataclass(frozen=True)
class Extent:
    present: int  # the values that are not missing
    least: float
    greatest: float


class Survey:
    """Of columns in memory. `ordered` has each number column sorted, without its missing values."""

    def __init__(
        self, accounts: int, levels: Mapping[str, Counter[str]], ordered: Mapping[str, Array]
    ) -> None:
        self.accounts = accounts
        self.levels = levels
        self.ordered = ordered

    def extent(self, name: str) -> Extent:
        values = self.ordered[name]
        return Extent(len(values), values[0], values[-1]) if len(values) else Extent(0, np.nan, np.nan)

    def order_statistics(self, ranks: Mapping[str, Array]) -> dict[str, Array]:
        """For each column, its values at the given ranks, from 0."""
        return {name: self.ordered[name][at] for name, at in ranks.items()}

    def counts_at_most(self, edges: Mapping[str, Array]) -> dict[str, Array]:
        return {name: np.searchsorted(self.ordered[name], at, "right") for name, at in edges.items()}


def in_order(values: Array) -> Array:
    ordered = np.sort(values)
    return ordered[: np.searchsorted(ordered, np.nan)]  # missing values sort last
