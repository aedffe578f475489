"""The accounts that a design is learned from or applied to, read one column at a time."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from survlgd.errors import InputError, listed
from survlgd.io.values.dates import NEVER, as_days, month_of
from survlgd.limits import MAX_SEGMENTS
from survlgd.numerics.blocks import Array, Sums, is_every
from survlgd.numerics.risk_sets import Calendar
from survlgd.parallel import on_threads
from survlgd.portfolio.economy import Economy

MISSING = "(missing)"
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")


@dataclass(frozen=True)
class Extent:
    present: int  # the values that are not missing
    least: float
    greatest: float


@dataclass(eq=False)
class Survey:
    """What a design needs of each training column, found once: its levels, or its numbers `in_order`."""

    accounts: int
    levels: Mapping[str, Counter[str]]
    ordered: Mapping[str, Array]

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


@dataclass(frozen=True)
class Labels:
    """A categorical column: each account's position among `names`."""

    codes: Array
    names: list[str]

    @classmethod
    def of(cls, values: Any) -> "Labels":
        values = pd.Categorical(values)
        codes = np.where(values.codes < 0, len(values.categories), values.codes)
        return cls(codes, [*map(label, values.categories), MISSING])

    def counts(self) -> Counter[str]:
        counts: Counter[str] = Counter()
        sizes = np.bincount(self.codes, minlength=len(self.names)).tolist()
        for name, count in zip(self.names, sizes, strict=True):  # two codes may share a name
            counts[name] += count
        return +counts  # without the zeros


def label(value: object) -> str:
    """One spelling for a level, whether it came as 7, 7.0 or '7'."""
    value = float(value) if isinstance(value, Decimal) and value % 1 else value
    if isinstance(value, Decimal | float | np.floating | bool | np.bool_) and float(value).is_integer():
        return str(int(value))
    return unicodedata.normalize("NFC", " ".join(str(value).translate(_INVISIBLE).split())) or MISSING


@dataclass(frozen=True)
class MissingCodes:
    """The values that meant none in the book that a model was fitted on. They do so wherever it scores."""

    numbers: list[float]
    words: list[str]

    @classmethod
    def of(cls, given: Iterable[Any]) -> "MissingCodes":
        words = pd.Series([str(code).strip() for code in given], dtype=object)
        numbers = pd.to_numeric(words, errors="coerce").astype(float)
        return cls(numbers.dropna().tolist(), words[numbers.isna()].tolist())

    def blanked(self, frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
        """In these covariates. An exposure that looks like a code may well be real."""
        for name in (set(names) & set(frame)) - {"ead"} if self.numbers or self.words else ():
            codes, values = pd.factorize(frame[name])
            values = pd.Series(np.asarray(values))
            is_code = pd.to_numeric(values, errors="coerce").isin(self.numbers)
            if values.dtype.kind == "O":
                is_code |= values.astype(str).str.strip().isin(self.words)
            if is_code.any():
                frame = frame.assign(**{name: frame[name].mask(np.append(is_code, False)[codes])})
        return frame


class Sample:
    """Some rows of a table of accounts. On a cluster, `sum` and `survey` range over many."""

    in_memory = True

    def __init__(
        self, frame: pd.DataFrame, rows: Array | None = None, economy: Economy | None = None
    ) -> None:
        self.frame = frame
        self.economy = economy
        self.rows = None if rows is None or is_every(rows, len(frame)) else rows

    def __len__(self) -> int:
        return len(self.frame if self.rows is None else self.rows)

    def kind(self, name: str) -> str:
        dtype = self.frame[name].dtype
        boxed = pd.api.types.is_object_dtype(dtype) and pd.api.types.infer_dtype(self.frame[name]) in _NUMBERS
        if boxed or pd.api.types.is_numeric_dtype(dtype):
            return "number"
        return "date" if pd.api.types.is_datetime64_any_dtype(dtype) else "category"

    def _chosen(self, values: Any) -> Any:
        return values if self.rows is None else values[self.rows]

    def ids(self, marked: Array) -> str:
        positions = np.flatnonzero(marked)
        shown = self.frame.index[self._chosen(np.arange(len(self.frame)))[positions[:3]]]
        rest = f" and {len(positions) - 3:,} more" if len(positions) > 3 else ""
        return listed(map(repr, shown.tolist())) + rest

    def numbers(self, name: str) -> Array:
        column = self.frame[name]
        if column.dtype == np.float64:
            return np.asarray(self._chosen(column.to_numpy()))
        kind = self.kind(name)
        numbers = column if kind == "number" else pd.to_numeric(column.astype(object), errors="coerce")
        unreadable = self._chosen((numbers.isna() & column.notna()).to_numpy())
        if unreadable.any() or kind == "date":
            raise InputError(
                f"Column {name!r} must hold numbers, but not so for account {self.ids(unreadable)}. "
                "Correct it."
            )
        return np.asarray(self._chosen(numbers.to_numpy(float, na_value=np.nan)))

    def default_months(self) -> Array:
        """An account without a default date is taken to default now."""
        assert self.economy is not None
        months = np.full(len(self), self.economy.today)
        if "default_date" in self.frame:
            days = self._chosen(as_days(pd.to_datetime(self.frame["default_date"], errors="coerce")))
            months[days != NEVER] = month_of(days[days != NEVER])
        return months

    def paths(self, names: Sequence[str], months: int) -> tuple[Array, Array]:
        """Each account's vintage, and vintages x months x these macroeconomic columns."""
        assert self.economy is not None
        return self.economy.paths(names, self.default_months(), months)

    def calendar(self, names: Sequence[str], at_risk: Array, months: int) -> tuple[Array, Calendar]:
        """Each account's vintage, and the paths ready for a fit. `at_risk` counts each account's months."""
        vintage, values = self.paths(names, months)
        oldest = np.zeros(len(values), np.int64)
        np.maximum.at(oldest, vintage, at_risk)
        month = np.unique(self.default_months())[:, None] + np.arange(months)
        return vintage, Calendar.of(month, values, np.arange(months) < oldest[:, None])

    def labels(self, name: str) -> Labels:
        return Labels.of(self._chosen(self.frame[name].array))

    def declared_order(self, name: str, found: Iterable[str]) -> list[str]:
        """The order that the column's type gives its levels, of which `found` have accounts."""
        dtype = self.frame[name].dtype
        return list(map(label, dtype.categories)) if isinstance(dtype, pd.CategoricalDtype) else []

    def sum(self, function: Callable[["Sample"], Sums]) -> Sums:
        return function(self)

    def survey(self, names: Sequence[str]) -> Survey:
        numbers = [name for name in names if self.kind(name) == "number"]
        levels = {name: self.labels(name).counts() for name in names if self.kind(name) == "category"}
        ordered = on_threads(in_order, [self.numbers(name) for name in numbers])
        return Survey(len(self), levels, dict(zip(numbers, ordered, strict=True)))


def segments_of(accounts: pd.DataFrame, column: str) -> tuple[Array, list[str]]:
    """Each account's position among the levels that a column has."""
    if column not in accounts:
        raise InputError(f"The accounts have no column {column!r}. Choose among {listed(accounts, 30)}.")
    labels = Labels.of(accounts[column].array)
    names = list(labels.counts())
    if len(names) > MAX_SEGMENTS:
        raise InputError(
            f"Column {column!r} has {len(names):,} values; the limit for segments is {MAX_SEGMENTS}. "
            "Band it first."
        )
    return pd.Index(names).get_indexer(labels.names)[labels.codes], names


def segments_beside_all(accounts: pd.DataFrame, column: str) -> tuple[Array, list[str]]:
    """For a table that also has a row for the whole book."""
    codes, names = segments_of(accounts, column)
    if "all" in names:
        raise InputError(
            f"Column {column!r} has a level called 'all', the name of the whole book. Rename it."
        )
    return codes, names
