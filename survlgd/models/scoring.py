"""From what a user hands to `predict` to the accounts that a fitted model scores."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survlgd.design.matrix import Design
from survlgd.design.sample import Sample
from survlgd.errors import InputError, listed, warn
from survlgd.io.layouts.side_tables import by_role
from survlgd.io.roles import plain
from survlgd.models.training import Cohort, Training, sample_of
from survlgd.numerics.blocks import Array
from survlgd.options import ReadOptions
from survlgd.portfolio.book import Book
from survlgd.portfolio.economy import Economy, Scenario, read_scenarios
from survlgd.portfolio.portfolio import Portfolio, sealed
from survlgd.portfolio.tape import Tape, is_tape, loans_to_score
from survlgd.portfolio.tape_rules import TapeRules
from survlgd.wording import of_models

# A scenario is queried beyond so many of its series' past ranges, or so many times below its past minimum.
# Both are judgements: they let a stress through, and catch a percentage that is given as a fraction.
_MAX_RANGES = 3
_UNIT_FACTOR = 10


def unwrapped(data: Any) -> Any:
    """The `Book` of a `Portfolio`, the performing loans of a `Tape`, and anything else as it is."""
    if isinstance(data, Tape):
        return data.performing
    return sealed(data) if isinstance(data, Portfolio) else data


@dataclass(frozen=True)
class Preprocessor:
    """Reads and checks accounts for one fitted model."""

    design: Design | None
    training: Training

    @property
    def kinds(self) -> dict[str, str]:
        return self.design.kinds if self.design else {}

    def read(self, source: Any, options: ReadOptions, rules: TapeRules | None = None) -> pd.DataFrame:
        frame = loans_to_score(
            source,
            options,
            rules,
            self.kinds,
            self.training.columns,
            bool(self._followed),
            self.training.definition_of_default,
        )
        return self._blanked(frame)

    def _blanked(self, frame: pd.DataFrame) -> pd.DataFrame:
        return self.training.missing_codes.blanked(frame, self.kinds)

    def frame(self, data: Any) -> pd.DataFrame:
        data = unwrapped(data)
        if isinstance(data, Book):
            return self.accounts_of(data)
        if isinstance(data, pd.DataFrame):
            frame = by_role(data, self.training.columns)
            is_whole = "ead" not in self.kinds or "ead" in frame or not is_tape(data, ReadOptions())
            return self._blanked(frame) if is_whole else self.read(data, ReadOptions())
        if type(data).__module__.startswith(("pyspark.", "survlgd.spark.")):
            raise InputError("These accounts are on a cluster. Use survlgd.spark.predict(model, accounts).")
        return self.read(data, ReadOptions())

    def accounts_of(self, book: Book) -> pd.DataFrame:
        self.training.check_definition(book)
        horizon = self.training.horizon
        if book.horizon != horizon and book.ledger.paid is not None:
            warn(of_models.model_horizon_differs(horizon, book.horizon))
        self.check_lags(book.settings.macro_lags)
        return self._blanked(book.accounts)

    def check_lags(self, lags: Mapping[str, int]) -> None:
        for name, learned in self.training.macro_lags.items():
            if name in (*self.kinds, *self._followed) and lags.get(name, learned) != learned:
                warn(of_models.model_macro_lag_differs(name, learned, lags[name]))

    def economy_of(self, book: Book | None) -> Economy | None:
        """A book's own series come before those that the model has kept."""
        kept = self.training.economy
        own = None if book is None else book.economy
        if own is None or kept is None:
            return own or kept
        return Economy({**kept.series, **own.series}, max(own.today, kept.today))

    def samples(
        self, data: Any, scenario: Any, default_date: pd.Timestamp | None = None
    ) -> dict[Scenario, Sample]:
        """The accounts under each scenario; with `default_date`, as if all defaulted then."""
        data = unwrapped(data)
        frame = self.frame(data)
        economy = self.economy_of(data if isinstance(data, Book) else None)
        if default_date is not None:
            frame = frame.assign(default_date=default_date)
        return {
            each: self.checked(self.under(each, Sample(frame, None, economy)))
            for each in read_scenarios(scenario)
        }

    def sample(self, data: Any, scenario: Any = None) -> Sample:
        first, *others = self.samples(data, scenario).values()
        if others:
            raise InputError("This method takes one scenario at a time. Give a table with only one.")
        return first

    def rows_of(self, book: Book, rows: Array | None = None) -> Sample:
        """With no more of the economy than the model knew, as a test on later data requires."""
        return self.checked(Sample(self.accounts_of(book), rows, self.training.economy))

    def cohort_of(self, book: Book, cohort: Cohort) -> Sample:
        """The very sample that a fit on this book uses, where it can be, so that the matrix is shared."""
        sample = sample_of(cohort, book)
        return Sample(sample.frame, sample.rows, self.economy_of(book)) if self._followed else sample

    def under(self, scenario: Scenario, sample: Sample) -> Sample:
        economy = sample.economy
        given = scenario.columns
        scenario = scenario.limited_to([*self.kinds, *self._followed])
        self._check_columns(scenario, economy)
        known = set(map(plain, [*scenario.columns, *(economy.series if economy else ())]))
        if unread := [name for name in given if plain(name) not in known]:
            warn(of_models.scenario_series_unread(unread))
        frame = sample.frame.assign(**scenario.constants) if scenario.constants else sample.frame
        if economy is None or not (economy.series or scenario.future is not None):
            return Sample(frame, sample.rows, economy)
        future = scenario.applied_to(economy, self.training.macro_lags)
        for name in set(self._followed) & set(scenario.columns):
            _check_range(scenario, name, economy.series[name].values, future.series[name].values)
        months = Sample(frame, None, economy).default_months()
        if scenario.future is not None:
            self._check_length(scenario, economy.today, int(sample.default_months().max(initial=0)))
        for name in future.series.keys() & self.kinds.keys() - scenario.constants.keys():
            # A past default keeps the value that it shows. A default to come has the scenario's.
            ahead = (months > economy.today) & (name in scenario.columns)
            if name not in frame and name in scenario.columns:
                frame = frame.assign(**{name: future.series[name].at(months)})
            elif ahead.any():
                frame = frame.assign(**{name: np.where(ahead, future.series[name].at(months), frame[name])})
        return Sample(frame, sample.rows, future)

    @property
    def _followed(self) -> list[str]:
        return self.design.followed if self.design else []

    def _check_columns(self, scenario: Scenario, economy: Economy | None) -> None:
        read = dict.fromkeys([*self.kinds, *self._followed])
        if unread := [name for name in scenario.columns if name not in read]:
            raise InputError(
                f"The scenario sets {listed(map(repr, unread))}, but the model reads only "
                f"{listed(read, 30) or 'the constant'}. Rename its column, or put it in the formula."
            )
        if scenario.future is not None and economy is None:
            raise InputError(
                "A dated scenario needs a model that was fitted on a book with dates. Give constants."
            )

    def _check_length(self, scenario: Scenario, today: int, last_default: int) -> None:
        is_followed = set(self._followed) & set(scenario.columns)
        last = last_default + (self.training.months_seen if is_followed else 0)
        lag = min(self.training.macro_lags.get(name, 0) for name in scenario.columns)
        scenario.check_covers(today + 1, last - lag)
        if last <= today:
            warn(of_models.SCENARIO_NEVER_READ)

    def checked(self, sample: Sample) -> Sample:
        for finding in self.design.surprises(sample) if self.design else ():
            warn(finding)
        return sample


def _check_range(scenario: Scenario, name: str, past: Array, values: Array) -> None:
    """A stress may go well beyond the past. This is for another unit, or a typo."""
    low = past.min()
    high = past.max()
    reach = _MAX_RANGES * (high - low)
    far = (values > high + reach) | (values < low - reach)
    if low > high / _UNIT_FACTOR:
        far |= values < low / _UNIT_FACTOR
    if far.any():
        warn(of_models.scenario_out_of_range(scenario.name, name, values[far][0], low, high))
