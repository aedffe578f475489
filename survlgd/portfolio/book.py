"""`Book`: a portfolio's contents, which nobody can edit. It is what the other packages work on."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypedDict, Unpack

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from survlgd.errors import Finding, InputError, check_whole, listed, warn
from survlgd.io.layouts.accounts import OUTCOMES
from survlgd.io.layouts.tidy_tables import Tables
from survlgd.io.provenance import Source
from survlgd.io.raw import Array, Note, to_numpy
from survlgd.io.values.dates import NEVER, as_timestamps, last_whole_month, month_of, setting_as_day
from survlgd.numerics.blocks import tail_sums
from survlgd.options import NegativeMonths, ReadOptions
from survlgd.portfolio import log
from survlgd.portfolio.economy import Economy, Series
from survlgd.portfolio.flows import Flows, Timing, ages_at
from survlgd.portfolio.ledger import Rules, Weighting, post
from survlgd.portfolio.runoff import (
    LATE_SHARE,
    CurveShape,
    Runoff,
    WholeWorkout,
    accounts_by_age,
    last_supported_month,
    months_needed,
)
from survlgd.portfolio.tape_rules import TapeRules
from survlgd.wording import of_books


@dataclass(frozen=True)
class Settings:
    """All that shaped a book's figures, besides its data."""

    horizon: int
    as_of: int | None  # day numbers
    end_of_data: int | None
    rate: float | None  # None: the rate column, else 0
    negative_months: NegativeMonths
    sources: tuple[Source, ...]
    options: ReadOptions
    simulated: bool
    horizon_chosen: bool = True  # or else it is the default, which the audit questions
    tape: TapeRules | None = None  # the definition of default, as settled; None unless read from a tape
    macro_lags: Mapping[str, int] = field(default_factory=dict)  # by macroeconomic column
    macro: Mapping[str, Series] = field(default_factory=dict)  # read only through `Book.economy`
    price_index: str | None = None  # the macroeconomic column that collateral follows
    as_of_notes: tuple[Note, ...] = ()  # how the default as-of date was found
    known_later: Mapping[str, Finding] = field(default_factory=dict)  # by covariate, what gives it away


class SettingChanges(TypedDict, total=False):
    """The `Settings` that may change once a book has been read."""

    horizon: int
    horizon_chosen: bool
    rate: float | None
    negative_months: NegativeMonths
    sources: tuple[Source, ...]
    macro_lags: Mapping[str, int]
    macro: Mapping[str, Series]
    price_index: str | None


class Book:
    """The accounts as they were known on the as-of date, with the ledger rules applied."""

    def __init__(self, tables: Tables, settings: Settings) -> None:
        self.settings = settings
        self.horizon = settings.horizon
        self.as_of = None if settings.as_of is None else pd.Timestamp(settings.as_of, unit="D").as_unit("ns")
        self.tables = tables if settings.as_of is None else _known_by(tables, settings.as_of)
        ages = ages_at(self.tables, settings.as_of, settings.end_of_data)
        rate = self.tables.terms.get("rate", 0.0) if settings.rate is None else settings.rate
        rules = Rules(settings.horizon, settings.as_of, rate, settings.negative_months)
        self.ledger, self._posted = post(self.tables, ages, rules)
        self._make_read_only()

    def _make_read_only(self) -> None:
        holders = (self.ledger, self.ledger.ages, self.ledger.paid, self.tables.payments)
        values = [value for holder in holders if holder is not None for value in vars(holder).values()]
        for value in (*values, *self.tables.terms.values()):
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __len__(self) -> int:
        return len(self.ledger.ead)

    def recorded_settings(self) -> dict[str, Any]:
        """The settings as JSON values, under the options' public names, for whatever keeps a record."""
        settings = self.settings
        record: dict[str, Any] = {
            "horizon": self.horizon,
            "as_of": None if self.as_of is None else f"{self.as_of:%Y-%m-%d}",
            "rate": "by account" if self.ledger.common_rate is None else self.ledger.common_rate,
            "negative_months": settings.negative_months,
            **reading_record(self.tables, settings.options, settings.tape),
        }
        if lags := settings.macro_lags:
            record["macro_columns"] = list(lags)
            record["macro_lag"] = max(lags.values()) if len(set(lags.values())) == 1 else lags
        if settings.price_index is not None:
            record["price_index"] = settings.price_index
        return {name: as_json(value) for name, value in record.items()}

    @property
    def ids(self) -> pd.Index:
        """A new object each time, so that naming a result's index leaves the book's alone."""
        return self.tables.covariates.index.view()

    @cached_property
    def id_order(self) -> Array:
        """Folds and bootstraps are dealt in this order, so row order changes none of them."""
        order = to_numpy(pc.sort_indices(pa.array(self.ids.astype(str)))).astype(np.intp)
        order.flags.writeable = False
        return order

    @cached_property
    def id_rank(self) -> Array:
        """Each account's place in `id_order`."""
        return np.argsort(self.id_order)

    @cached_property
    def value_order(self) -> Array:
        """The order in which a fit draws accounts: by their own figures, and only then by id.

        So neither the order of the rows nor the spelling of the ids changes a model.
        """
        ledger = self.ledger
        covariates = self.tables.covariates
        keys = [
            ledger.ead,
            ledger.ages.months_since_default,
            ledger.recovery_rate.round(9),
            ledger.close_month,
        ]
        for name in sorted(covariates, key=str):
            column = covariates[name]
            keys.append(column if pd.api.types.is_numeric_dtype(column) else column.astype(str))
        table = pa.table({str(place): key for place, key in enumerate([*keys, self.id_rank])})
        ascending = [(name, "ascending") for name in table.column_names]
        return to_numpy(pc.sort_indices(table, ascending)).astype(np.intp)

    def systematic_sample(self, size: int, among: Array | None = None) -> Array:
        """At most so many rows, evenly spread over `value_order`. `among` marks the eligible."""
        rows = np.arange(len(self)) if among is None else np.flatnonzero(among)
        if len(rows) <= size:
            return rows
        ordered = self.value_order if among is None else self.value_order[among[self.value_order]]
        return np.sort(ordered[(2 * np.arange(size) + 1) * len(ordered) // (2 * size)])

    @cached_property
    def shared_loan(self) -> Array | None:
        """A number for the loan of each account whose loan defaulted more than once, else -1.

        None if none did.
        """
        if "facility_id" not in self.tables.terms:
            return None
        loan, names = pd.factorize(pd.Series(self.tables.terms["facility_id"]).replace("", None))
        # One partition cannot know which loans have defaults in others, and must number them as those do.
        repeated = np.bincount(loan + 1)[1:] > (1 if self.tables.whole else 0)
        numbers = np.full(len(names) + 1, -1)
        numbers[:-1][repeated] = pd.util.hash_array(names[repeated].astype(str).to_numpy(object)) >> 1
        return numbers[loan] if repeated.any() else None

    @cached_property
    def loan_rank(self) -> Array:
        """`id_rank`, but the same for all of a loan's defaults. Folds and bootstraps deal by it."""
        if self.shared_loan is None:
            return self.id_rank
        first = pd.Series(self.id_rank).groupby(self.shared_loan).transform("min").to_numpy()
        return np.where(self.shared_loan < 0, self.id_rank, first)

    def clusters(self, chosen: Array) -> Array | None:
        return None if self.shared_loan is None else self.shared_loan[chosen]

    @cached_property
    def flows(self) -> Flows:
        payments = self.tables.payments
        if payments is None:
            return Flows.of_outcomes(self.tables.terms)
        return Flows.of(self.tables.terms, self.ledger.ages, payments, Timing.of(payments, self.ledger.ages))

    @cached_property
    def role_columns(self) -> dict[str, Any]:
        """The columns of `accounts` that are no covariates."""
        ledger = self.ledger
        terms = self.tables.terms
        columns: dict[str, Any] = {
            "ead": ledger.ead,
            "months_observed": ledger.observed.astype(np.int64),
            "complete": ledger.complete,
            "closed": ledger.closed,
            "recovery_rate": ledger.recovery_rate,
        }
        if "default_date" in terms:
            columns["default_date"] = as_timestamps(terms["default_date"])
        if "close_date" in terms:
            known = np.where(ledger.ages.close_month == NEVER, NEVER, terms["close_date"])
            columns["close_date"] = as_timestamps(known)
        if "outcome" in terms:
            columns["outcome"] = pd.Categorical.from_codes(ledger.ages.outcome, OUTCOMES)
        return columns | {role: terms[role] for role in ("rate", "facility_id") if role in terms}

    @property
    def accounts(self) -> pd.DataFrame:
        """Over the book's own arrays, so only its index may be handed to a user."""
        table = self._accounts.copy(deep=False)
        table.index = self.ids
        return table

    @cached_property
    def _accounts(self) -> pd.DataFrame:
        covariates = dict(self.tables.covariates.items())
        return pd.DataFrame(self.role_columns | covariates, self.ids, copy=False)

    @cached_property
    def notes(self) -> list[Note]:
        return [*self.tables.notes, *self._posted, *self._remarks()]

    @cached_property
    def log(self) -> pd.DataFrame:
        return log.as_table(self.notes)

    def excerpt(self) -> "Book":
        """What the audit judges of a large book."""
        return self if self.tables.excerpt() is self.tables else self._excerpt

    @cached_property
    def _excerpt(self) -> "Book":
        return Book(self.tables.excerpt(), self.settings)

    @property
    def economy(self) -> Economy | None:
        """As it was known on the as-of date. None where the book has no dates."""
        if self.settings.as_of is None:
            return None
        today = last_whole_month(self.settings.as_of)
        return Economy({name: series.known_by(today) for name, series in self.settings.macro.items()}, today)

    def _remarks(self) -> list[Note]:
        ledger = self.ledger
        notes = []
        if unwatched := int((ledger.observed == 0).sum()):
            notes.append(Note(of_books.NOT_YET_OBSERVED, unwatched))
        if self.as_of is None:
            rule = of_books.CLOSURES_WITHOUT_CALENDAR
            undated = ledger.ages.close_month != NEVER
        else:
            rule = of_books.CLOSURES_WITHOUT_DATE
            undated = (ledger.ages.outcome >= 0) & (self.tables.terms.get("close_date", NEVER) == NEVER)
        if ledger.paid is not None and undated.any():
            notes.append(Note(rule, int(undated.sum())))
        if len(self) and not ledger.complete.any():
            notes.append(Note(of_books.NO_COMPLETE_ACCOUNT, kind="warning"))
        return notes

    def payments_for(self, purpose: str) -> sparse.csr_array:
        if self.ledger.paid is None:
            raise InputError(
                f"{purpose} needs payments, and this book has outcomes only. Give the cash flows."
            )
        return self.ledger.paid

    def check_not_empty(self) -> "Book":
        if not len(self):
            raise InputError(f"No account is known by {self.as_of:%Y-%m-%d}. Choose a later date.")
        return self

    def curve(self, weighting: Weighting) -> Array:
        self.payments_for("The recovery curve")
        return Runoff.of(self.ledger, weighting).curve()

    def long_curve(self, weighting: Weighting) -> Array:
        """The recovery curve as far as enough accounts have been watched, whatever the horizon."""
        months = last_supported_month(accounts_by_age(self.ledger.ages.months_since_default))
        if months <= self.horizon:
            return self.curve(weighting)[:months]
        return self.with_settings(horizon=months).curve(weighting)

    @cached_property
    def whole_workout(self) -> WholeWorkout | None:
        """Where the user chose no horizon, and the default leaves out over a twentieth of the recovery."""
        if self.settings.horizon_chosen or self.ledger.paid is None:
            return None
        if self.excerpt() is not self:
            return self.excerpt().whole_workout
        late = self.flows.net[self.flows.month > self.horizon].any()
        whole = self.whole_workout_by("exposure") if late else None
        return whole if whole and whole.rate * (1 - LATE_SHARE) > whole.rate_within else None

    def whole_workout_by(self, weighting: Weighting) -> WholeWorkout | None:
        """None where too few accounts have been watched past the horizon."""
        curve = self.long_curve(weighting)
        if len(curve) <= self.horizon:
            return None
        net, at_risk = self.net_by_month(weighting, len(curve))
        months = max(months_needed(curve, net / at_risk), self.horizon + 1)
        within = float(self.curve(weighting)[-1])
        return WholeWorkout(within, float(curve[-1]), len(curve), months, CurveShape.of(curve).still_rising)

    def net_by_month(self, weighting: Weighting, months: int) -> tuple[Array, Array]:
        """The signed flows of months 1 to `months`, and the weight at risk in each. Both add up."""
        ledger = self.ledger
        weights = ledger.weights(weighting)
        weighted = self.flows.net * (weights / ledger.ead)[self.flows.account]
        net = np.bincount(self.flows.month, weighted, months + 1)
        by_age = np.bincount(np.minimum(ledger.ages.months_since_default, months), weights, months + 1)
        return net[1 : months + 1], tail_sums(by_age)[1:]

    def with_settings(self, **changes: Unpack[SettingChanges]) -> "Book":
        settings = replace(self.settings, **changes)
        if settings.horizon != self.horizon:
            settings = replace(settings, horizon_chosen=True)
        return self if settings == self.settings else Book(self.tables, settings)

    def with_horizon(self, horizon: int) -> "Book":
        if horizon != self.horizon:
            self.payments_for("Another horizon")
        return self.with_settings(horizon=horizon)

    def with_rates(self, rates: pd.Series) -> "Book":
        """Discounted at each account's own annual rate."""
        self.payments_for("Discounting")
        if rates.index.has_duplicates or not pd.api.types.is_numeric_dtype(rates):
            raise InputError("The rates repeat an account, or are not numbers. Give one number for each.")
        values = rates.reindex(self.ids).to_numpy(float, copy=True, na_value=np.nan)
        wrong = ~((values > -1) & (values < 1))
        if wrong.any():
            raise InputError(
                f"The rate of account {listed(self.ids[wrong])} is missing or not between -1 and 1. "
                "Give each account its annual rate, as 0.05 for 5%."
            )
        tables = replace(self.tables, terms=self.tables.terms | {"rate": values})
        return Book(tables, replace(self.settings, rate=None))

    def with_covariates(
        self, covariates: pd.DataFrame, *notes: Note, **changes: Unpack[SettingChanges]
    ) -> "Book":
        """These covariates take the place of the book's. `changes` are to its settings."""
        tables = replace(self.tables, covariates=covariates, notes=(*self.tables.notes, *notes))
        return Book(tables, replace(self.settings, **changes))

    def take(self, rows: Array) -> "Book":
        """The amounts that reading left out belong to the whole book, but its warnings hold for any part."""
        notes = tuple(note for note in self.tables.notes if note.kind == "warning")
        return Book(replace(self.tables.take(rows), notes=notes), self.settings)

    def rewind(self, date: Any) -> "Book":
        day = setting_as_day("The date", date)
        if self.settings.as_of is None:
            raise InputError(
                "Going back to a date needs default dates, and this book has none. Add default_date."
            )
        if day > self.settings.as_of:
            raise InputError(
                f"{date} is after the as-of date, {self.as_of:%Y-%m-%d}. Choose an earlier date."
            )
        tables = self.tables
        if tables.payments is None and day < self.settings.as_of:
            ends = month_of(tables.terms["default_date"]) + self.horizon
            undated = tables.terms.get("close_date", np.full(len(self), NEVER)) == NEVER
            tables = tables.without(
                undated & (ends > last_whole_month(day)), Note(of_books.OUTCOME_NOT_YET_KNOWN)
            )
        return Book(tables, replace(self.settings, as_of=day)).check_not_empty()


def reading_record(tables: Tables, options: ReadOptions, tape: TapeRules | None) -> dict[str, Any]:
    """How the input was read, with a tape's definition of default as it was settled."""
    rules = {} if tape is None else vars(tape)
    return {"layout": tables.layout, **options.given(), "columns": tables.columns, **rules}


def as_json(value: Any) -> Any:
    """What JSON has no type for, such as a date or a path, becomes text."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if value is None or isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return str(value)


def _known_by(tables: Tables, as_of: int) -> Tables:
    tables = tables.without(tables.terms["default_date"] > as_of, Note(of_books.NOT_YET_DEFAULTED))
    if tables.payments is None and "close_date" in tables.terms:
        closed = tables.terms["close_date"]
        tables = tables.without((closed > as_of) & (closed != NEVER), Note(of_books.OUTCOME_NOT_YET_KNOWN))
    return tables


def rows_with_ids(book: Book, ids: Iterable[Any]) -> Array:
    if isinstance(ids, str | int):
        ids = [ids]
    wanted = ids if isinstance(ids, pd.Index) else pd.Index(list(ids))
    if pd.api.types.is_bool_dtype(wanted):
        raise InputError("subset takes ids, not a mask. Use book.subset(book.accounts.index[mask]).")
    rows = book.ids.get_indexer(wanted)
    if (rows < 0).any():
        raise InputError(
            f"The book has no account {listed(map(repr, wanted[rows < 0]))}. "
            f"Its ids look like {book.ids[:1].tolist()[0]!r}."
        )
    if wanted.has_duplicates:
        raise InputError(
            f"subset got {listed(map(repr, wanted[wanted.duplicated()]))} twice. Give each id once."
        )
    if not len(rows):
        raise InputError("subset got no ids. Give at least one.")
    return np.asarray(rows)


def by_workout_length(book: Book, months: int) -> tuple[Array, Array]:
    ledger = book.ledger
    months = check_whole("months", months, 1, NEVER - 1)
    if ledger.paid is None and not {"close_date", "default_date"} <= set(book.tables.terms):
        raise InputError("A split by workout length needs payments, or default_date and close_date.")
    ended = ledger.close_month if ledger.paid is not None else ledger.ages.close_month
    short = ended <= months
    long = ~short & (ledger.ages.months_since_default >= months)
    if not short.any() or not long.any():
        raise InputError(f"No workout is {'longer' if short.any() else 'shorter'} than {months} months.")
    if undecided := int((~short & ~long).sum()):
        warn(of_books.workout_length_unknown(undecided, months))
    return np.flatnonzero(short), np.flatnonzero(long)
