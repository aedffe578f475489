"""Macroeconomic series by calendar month: what was known, and the scenarios that follow it."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from survlgd.errors import InputError, check_whole, listed, warn
from survlgd.io.layouts.side_tables import open_plain, read_series
from survlgd.io.raw import Array, Note, distinct, one_spelling
from survlgd.io.roles import plain
from survlgd.io.values.dates import NEVER, as_days, month_end, month_of, month_start
from survlgd.options import ReadOptions
from survlgd.wording import of_books

_SCENARIO_ROLES = {
    **dict.fromkeys(("scenario", "scenarioname"), "scenario"),
    **dict.fromkeys(("weight", "scenarioweight", "probability"), "weight"),
}
_STALE_MONTHS = 12  # a yearly series is the coarsest that is joined
_WEIGHT_TOLERANCE = 1e-6  # thirds may be written to seven places


@dataclass(frozen=True, eq=False)
class Series:
    """A value for each month from `first`. The last one is held."""

    first: int
    values: Array

    @classmethod
    def of(cls, column: pd.Series, lag: int = 0) -> "Series":
        """From a column of `read_series`. Each month has the latest row that is at least `lag` months old."""
        column = column.dropna()
        months = column.index.get_level_values(0).to_numpy() + lag
        rows = np.searchsorted(months, np.arange(months[0], months[-1] + 1), "right") - 1
        return cls(int(months[0]), column.to_numpy(float)[rows])

    @property
    def last(self) -> int:
        return self.first + len(self.values) - 1

    def at(self, months: Array) -> Array:
        return np.asarray(self.values[np.clip(months - self.first, 0, len(self.values) - 1)])

    def known_by(self, month: int) -> "Series":
        return Series(self.first, self.values[: max(month - self.first + 1, 1)])

    def followed_by(self, future: "Series", today: int) -> "Series":
        months = np.arange(self.first, max(future.last, today) + 1)
        ahead = (months > today) & (months >= future.first)
        return Series(self.first, np.where(ahead, future.at(months), self.at(months)))


@dataclass(frozen=True, eq=False)
class Economy:
    series: Mapping[str, Series]
    today: int  # the last month that is known

    def paths(self, names: Sequence[str], default_month: Array, months: int) -> tuple[Array, Array]:
        """Each account's vintage, and vintages x months of the workout x names."""
        vintages, vintage = np.unique(default_month, return_inverse=True)
        calendar = vintages[:, None] + np.arange(1, months + 1)
        return vintage, np.stack([self.series[name].at(calendar) for name in names], axis=-1)


@dataclass(frozen=True, eq=False)
class Scenario:
    """Constants that replace covariates, or a future for some macroeconomic columns."""

    name: str = "base"
    weight: float = 1.0
    constants: Mapping[str, Any] = field(default_factory=dict)
    future: pd.DataFrame | None = None  # as `read_series` gives it

    @property
    def columns(self) -> list[str]:
        return list(self.constants if self.future is None else self.future)

    def applied_to(self, economy: Economy, lags: Mapping[str, int]) -> Economy:
        series = dict(economy.series)
        for name in self.constants.keys() & series.keys():
            if np.ndim(self.constants[name]) == 0:
                series[name] = Series(economy.today, np.array([self.constants[name]], float))
        for name, column in () if self.future is None else self.future.items():
            path = Series.of(column, lags.get(name, 0))
            series[name] = series[name].followed_by(path, economy.today) if name in series else path
        return replace(economy, series=series)

    def check_covers(self, first: int, last: int) -> None:
        """A row stands for the months up to the next, so a year's row covers its year."""
        for name, column in () if self.future is None or last < first else self.future.items():
            months = column.dropna().index.get_level_values(0).to_numpy()
            step = int(np.clip(np.diff(months)[-1:].sum(), 1, 12))
            if months[-1] + step <= last or months[0] > first + step - 1:
                spans = (months[[0, -1]], (first, last))
                given, needed = (" to ".join(np.array(span, "M8[M]").astype(str)) for span in spans)
                raise InputError(
                    f"The scenario {self.name!r} is too short: it runs from {given}, and {needed} is needed. "
                    f"Add those rows for {name}."
                )

    def limited_to(self, read: Collection[str]) -> "Scenario":
        """A table with only the series that a model reads, under the model's spelling of each."""
        if self.future is None:
            return self
        spelling = {plain(name): name for name in read}
        future = self.future.rename(columns=lambda name: spelling.get(plain(name), name))
        kept = [name for name in future if name in read]
        return replace(self, future=future[kept]) if kept else self


def _from_period_starts(future: pd.DataFrame) -> pd.DataFrame:
    """A quarter's or a year's value holds for all of it, also where it is dated at the period's end."""
    columns = {}
    for name, given in future.items():
        column = given.dropna()
        months, days = (column.index.get_level_values(level).to_numpy() for level in (0, 1))
        step = int(np.diff(months).min()) if len(months) > 1 else 1
        at_end = (days == month_end(months)).all() or step == 3
        if step in (3, 6, 12) and (months % step == step - 1).all() and at_end:
            months = months - step + 1
            column.index = pd.MultiIndex.from_arrays([months, month_start(months)])
        columns[name] = column
    return pd.DataFrame(columns).sort_index()


def read_scenarios(given: Any, options: ReadOptions | None = None) -> list[Scenario]:
    """From nothing, from constants, or from a table with a date and optionally `scenario` and `weight`."""
    if given is None or (isinstance(given, Mapping) and "date" not in given):
        for name, value in (given or {}).items():
            if isinstance(value, float) and not np.isfinite(value):
                raise InputError(f"The scenario sets {name!r} to {value}. Give a number.")
        return [Scenario(constants=given or {})]
    options = options or ReadOptions()
    if isinstance(given, Mapping):
        given = pd.DataFrame(given)
    if isinstance(given, pd.DataFrame) and isinstance(given.index, pd.DatetimeIndex | pd.PeriodIndex):
        given = given.rename_axis("date").reset_index()
    if not isinstance(given, str | os.PathLike | pd.DataFrame) and not hasattr(given, "__arrow_c_stream__"):
        raise InputError("A scenario is a mapping such as {'unemployment': 11}, or a dated table or file.")
    cells, _ = open_plain(given, "scenario table", options, ())
    table = cells.tables[0]
    own = {_SCENARIO_ROLES[plain(name)]: name for name in table.columns if plain(name) in _SCENARIO_ROLES}
    names = ["base"]
    codes = np.zeros(len(table), np.intp)
    if "scenario" in own:
        texts, codes = distinct(table.data[own["scenario"]])
        same, spellings = pd.factorize(one_spelling(texts).to_pandas(), use_na_sentinel=False)
        codes = same[codes]
        names = spellings.tolist()
    weights = np.full(len(table), 1 / max(len(names), 1))
    if "weight" in own:
        weights = cells.numbers(table, own["weight"], blank="Give each row its scenario's weight.")
    elif len(names) > 1:
        warn(of_books.scenarios_unweighted(len(names)))
    cells.log.stop_at_problems()
    values = table.data.drop_columns(list(own.values()))
    scenarios = [
        Scenario(
            name,
            _weight_of(name, weights[codes == at]),
            future=_from_period_starts(
                read_series(values.filter(codes == at), f"scenario {name!r}", options)
            ),
        )
        for at, name in enumerate(names)
    ]
    total = sum(scenario.weight for scenario in scenarios)
    if abs(total - 1) > _WEIGHT_TOLERANCE:
        shown = listed((f"{scenario.name} {scenario.weight:g}" for scenario in scenarios), 8)
        raise InputError(f"The scenarios' weights add up to {total:g} ({shown}). Make them add up to 1.")
    return scenarios


def _weight_of(name: str, weights: Array) -> float:
    if not len(weights) or np.ptp(weights) or weights[0] < 0:
        raise InputError(
            f"The scenario {name!r} has no single weight from 0 to 1. Give all its rows the same."
        )
    return float(weights[0])


def latest_rows(series: pd.DataFrame, days: Array, ids: pd.Index, label: str, lag: int | None) -> Array:
    """For each account, the last row dated in or before its month less `lag`; with no lag, by its day."""
    months = month_of(days) - (lag or 0)
    row_months = series.index.get_level_values(0).to_numpy()
    if lag is None:
        rows = np.searchsorted(series.index.get_level_values(1).to_numpy(), days, "right") - 1
    else:
        rows = np.searchsorted(row_months, months, "right") - 1
    missed = (rows < 0) | (months - row_months[rows] >= _STALE_MONTHS)
    if missed.any():
        wanted = np.unique(months[missed]).astype("datetime64[M]")
        raise InputError(
            f"The {label} has no row in or shortly before {listed(wanted)}, which account "
            f"{listed(ids[missed], 3)} needs. Extend it."
        )
    return rows


def join_by_default_month(
    accounts: pd.DataFrame, table: Any, lag: int, options: ReadOptions
) -> tuple[dict[str, Array], list[Note], dict[str, Series]]:
    """The columns, the log's notes, and each column's whole series."""
    if "default_date" not in accounts or (as_days(accounts["default_date"]) == NEVER).any():
        raise InputError(
            "A macroeconomic table is joined by default month. Give every account its default_date."
        )
    label = "macroeconomic table"
    days = as_days(accounts["default_date"])
    series = read_series(table, label, options)
    taken = [name for name in series if name in accounts]
    if taken:
        raise InputError(
            f"The accounts already have a column {listed(map(repr, taken))}. Rename it in the {label}."
        )
    rows = latest_rows(series, days, accounts.index, label, check_whole("lag", lag, 0, 120))
    earlier = int((series.index.get_level_values(0)[rows] != month_of(days) - lag).sum())
    notes = [Note(of_books.MACRO_CARRIED_FORWARD, earlier)] if earlier else []
    paths = {name: Series.of(series[name], lag) for name in series}
    months = month_of(days)
    columns = {}
    for name, path in paths.items():  # one series may start later than the table, or end earlier
        covered = (months >= path.first) & (months - path.last < _STALE_MONTHS)
        columns[name] = np.where(covered, path.at(months), np.nan)
        if not covered.all():
            notes.append(Note(of_books.macro_series_short(name), int((~covered).sum())))
    return columns, notes, paths
