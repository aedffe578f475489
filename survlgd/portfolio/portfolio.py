"""`Portfolio`: a book of defaulted accounts as it was known on one date."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from survlgd.display import html_table
from survlgd.errors import InputError, check_whole, listed, warn
from survlgd.io.layouts.accounts import OUTCOMES, RESERVED
from survlgd.io.layouts.tables import Tables, read_tables
from survlgd.io.options import ReadOptions
from survlgd.io.provenance import describe_source
from survlgd.io.raw import Array, Note, to_numpy
from survlgd.io.values.dates import NEVER, as_timestamps, last_whole_month, month_of, setting_as_day
from survlgd.portfolio import log
from survlgd.portfolio.clock import Ages, ages_at, end_of_data, settle_horizon
from survlgd.portfolio.discounting import settle_rate
from survlgd.portfolio.ledger import post
from survlgd.portfolio.macro import join_by_default_month
from survlgd.portfolio.runoff import Runoff, curve_series
from survlgd.portfolio.summary import describe_book


@dataclass(frozen=True)
class Settings:
    horizon: int | None
    as_of: int | None  # day numbers
    end_of_data: int | None
    rate: float | None  # None: the rate column, else 0
    sources: tuple[Any, ...] = ()
    options: ReadOptions | None = None
    simulated: bool = False


class Portfolio:
    """Make one with `read_portfolio` or `Portfolio.from_frames`.

    Attributes:
        accounts: by account_id: ead, months_observed, complete, closed, recovery_rate, the other role
            columns, and the covariates. A column added here is a covariate from then on.
        horizon: the months after default that count.
        as_of: the date up to which the data is known; None where the data has no dates.
    """

    def __init__(self, tables: Tables, settings: Settings) -> None:
        as_of = settings.as_of
        if as_of is not None:
            tables = _known_by(tables, as_of)
        ages = ages_at(tables, as_of, settings.end_of_data)
        longest = int(ages.watched.max(initial=0)) if tables.payments is not None else NEVER
        self.horizon = settle_horizon(settings.horizon, longest)
        self.as_of = None if as_of is None else pd.Timestamp(as_of, unit="D").as_unit("ns")
        self._settings = replace(settings, horizon=self.horizon)
        self._tables = tables
        rate = tables.terms.get("rate", 0.0) if settings.rate is None else settings.rate
        self._ledger, posted = post(tables, ages, self.horizon, as_of, rate)
        self._notes = [*tables.notes, *posted, *self._remarks(ages)]
        self.accounts = self._account_table(ages)

    @classmethod
    def from_frames(
        cls,
        accounts: Any,
        payments: Any = None,
        *,
        horizon: int | None = None,
        as_of: Any = None,
        rate: float | None = None,
        **options: Any,
    ) -> "Portfolio":
        """From pandas, Polars or Arrow tables. The arguments are those of `read_portfolio`."""
        reading = ReadOptions.of(**options)
        day = None if as_of is None else setting_as_day("as_of", as_of)
        rate = settle_rate(rate, reading.rate_unit)
        tables = read_tables(accounts, payments, reading, day)
        end = end_of_data(tables)
        check_dated(day, end)
        if rate and tables.payments is None:
            raise InputError(
                "A rate needs payments to discount, and this book has outcomes only. Leave it out."
            )
        sources = tuple(describe_source(source) for source in (accounts, payments) if source is not None)
        simulated = any(source.simulated for source in sources)
        book = cls(
            tables, Settings(horizon, end if day is None else day, end, rate, sources, reading, simulated)
        )
        book._check_not_empty()
        for sentence in log.warnings_in(book.log):
            warn(sentence)
        return book

    @cached_property
    def log(self) -> pd.DataFrame:
        """What each rule changed or left out. The `step` amounts lead from gross cash to recovered cash."""
        return log.as_table(self._notes)

    def records(self) -> pd.DataFrame:
        """Each month's payment (event 1) and each unpaid remainder (event 0), weighted by its money."""
        ledger = self._ledger
        paid = self._payments_for("records()")
        open_rows = np.flatnonzero((ledger.observed > 0) & (ledger.recovery_rate < 1))
        after = paid.indptr[open_rows + 1]
        return pd.DataFrame(
            {
                "account_id": self.accounts.index.take(np.insert(ledger.payer, after, open_rows)),
                "month": np.insert(paid.indices.astype(np.int64) + 1, after, ledger.observed[open_rows]),
                "event": np.insert(np.ones(paid.nnz, np.int64), after, 0),
                "weight": np.insert(paid.data, after, (ledger.ead - paid.sum(axis=1))[open_rows]),
            }
        )

    def recovery_curve(self, weighting: str = "exposure") -> pd.Series:
        """The share recovered by each month, from complete and partial accounts alike."""
        self._payments_for("The recovery curve")
        return curve_series(Runoff.of(self._ledger, self._ledger.weights(weighting)))

    def rewind(self, date: Any) -> "Portfolio":
        """The book as it was known on an earlier date, with the same horizon."""
        day = setting_as_day("The date", date)
        if self._settings.as_of is None:
            raise InputError(
                "Going back to a date needs default dates, and this book has none. Add default_date."
            )
        if day > self._settings.as_of:
            raise InputError(
                f"{date} is after the as-of date, {self.as_of:%Y-%m-%d}. Choose an earlier date."
            )
        tables = self._current_tables()
        if tables.payments is None and day < self._settings.as_of:
            ends = month_of(tables.terms["default_date"]) + self.horizon
            undated = tables.terms.get("close_date", np.full(len(self), NEVER)) == NEVER
            tables = _leave_out(tables, undated & (ends > last_whole_month(day)), log.NOT_YET_KNOWN)
        return Portfolio(tables, replace(self._settings, as_of=day))._check_not_empty()

    def subset(self, ids: Iterable[Any]) -> "Portfolio":
        """The accounts with these ids, in the order given, under the same settings."""
        wanted = (
            ids if isinstance(ids, pd.Index) else pd.Index([ids] if isinstance(ids, str | int) else list(ids))
        )
        if pd.api.types.is_bool_dtype(wanted):
            raise InputError("subset takes ids, not a mask. Use book.subset(book.accounts.index[mask]).")
        rows = self.accounts.index.get_indexer(wanted)
        if (rows < 0).any():
            raise InputError(
                f"The book has no account {listed(map(repr, wanted[rows < 0]))}. "
                f"Its ids look like {self.accounts.index[:1].tolist()[0]!r}."
            )
        if wanted.has_duplicates:
            raise InputError(
                f"subset got {listed(map(repr, wanted[wanted.duplicated()]))} twice. Give each id once."
            )
        if not len(rows):
            raise InputError("subset got no ids. Give at least one.")
        return self._take(rows)

    def with_horizon(self, horizon: int) -> "Portfolio":
        if horizon == self.horizon:
            return self
        self._payments_for("Another horizon")
        return Portfolio(self._current_tables(), replace(self._settings, horizon=horizon))

    def with_rate(self, rate: float | pd.Series) -> "Portfolio":
        """Discounted at one annual rate, or at a Series of rates by account_id."""
        self._payments_for("Discounting")
        tables = self._current_tables()
        if not isinstance(rate, pd.Series):
            return Portfolio(tables, replace(self._settings, rate=settle_rate(rate)))
        if rate.index.has_duplicates or not pd.api.types.is_numeric_dtype(rate):
            raise InputError("The rates repeat an account, or are not numbers. Give one number for each.")
        rates = rate.reindex(self.accounts.index).to_numpy(float, na_value=np.nan)
        wrong = ~((rates > -1) & (rates < 1))
        if wrong.any():
            raise InputError(
                f"The rate of account {listed(self.accounts.index[wrong])} is missing or not "
                "between -1 and 1. "
                "Give each account its annual rate, as 0.05 for 5%."
            )
        return Portfolio(
            replace(tables, terms=tables.terms | {"rate": rates}), replace(self._settings, rate=None)
        )

    def with_macro(self, table: Any, *, lag: int = 0, **options: Any) -> "Portfolio":
        """With a dated table's columns as covariates, at their values `lag` months before each default."""
        tables = self._current_tables()
        joined, notes = join_by_default_month(
            self.accounts, table, lag, ReadOptions.of(**options) if options else self._side_options()
        )
        tables = replace(tables, covariates=tables.covariates.assign(**joined), notes=(*tables.notes, *notes))
        sources = (*self._settings.sources, describe_source(table))
        return Portfolio(tables, replace(self._settings, sources=sources))

    def split_by_workout_length(self, months: int = 12) -> tuple["Portfolio", "Portfolio"]:
        """Chalupka's samples: workouts closed within `months`, and those that ran longer.

        An open account younger than that is in neither. The length is an outcome, unknown at default: the
        two samples describe workouts, and neither predicts a new default.
        """
        months = check_whole("months", months, 1, NEVER - 1)
        if self._ledger.paid is None and not {"close_date", "default_date"} <= set(self._tables.terms):
            raise InputError("A split by workout length needs payments, or default_date and close_date.")
        ended = self._ledger.close_month if self._ledger.paid is not None else self._ledger.ages.close_month
        short = ended <= months
        long = ~short & (self._ledger.ages.watched >= months)
        if not short.any() or not long.any():
            raise InputError(f"No workout is {'longer' if short.any() else 'shorter'} than {months} months.")
        if undecided := int((~short & ~long).sum()):
            warn(f"{undecided:,} open accounts are younger than {months} months and are in neither sample.")
        return self._take(np.flatnonzero(short)), self._take(np.flatnonzero(long))

    def __len__(self) -> int:
        return len(self._ledger.ead)

    def __repr__(self) -> str:
        return "<Portfolio: " + "; ".join(f"{name} {value}" for name, value in self._facts().items()) + ">"

    def _repr_html_(self) -> str:
        return html_table("Portfolio", self._facts(), self.log[["rule", "accounts", "amount"]])

    def _facts(self) -> dict[str, str]:
        complete = int(self._ledger.complete.sum())
        return describe_book(self._ledger, self.as_of, self._settings.simulated, len(self), complete)

    def _payments_for(self, purpose: str) -> Any:
        if self._ledger.paid is None:
            raise InputError(
                f"{purpose} needs payments, and this book has outcomes only. Give the cash flows."
            )
        return self._ledger.paid

    def _side_options(self) -> ReadOptions:
        return (self._settings.options or ReadOptions()).shared()

    def _check_not_empty(self) -> "Portfolio":
        if not len(self):
            raise InputError(f"No account is known by {self.as_of:%Y-%m-%d}. Choose a later date.")
        return self

    def _covariates(self) -> pd.DataFrame:
        accounts = self.accounts
        if not accounts.index.equals(self._tables.covariates.index):
            raise InputError(
                "The rows of book.accounts were changed. Use book.subset(ids) to choose accounts."
            )
        return pd.DataFrame(
            {n: accounts[n] for n in accounts if n not in RESERVED}, accounts.index, copy=False
        )

    def _current_tables(self) -> Tables:
        return replace(self._tables, covariates=self._covariates())

    def _take(self, rows: Array) -> "Portfolio":
        return Portfolio(replace(self._current_tables().take(rows), notes=()), self._settings)

    def _id_order(self) -> Array:
        """The order in which chance is dealt out, so that no result depends on the order of rows."""
        return to_numpy(pc.sort_indices(pa.array(self.accounts.index.astype(str)))).astype(np.intp)

    def _id_rank(self) -> Array:
        """Each account's place in `_id_order`."""
        return np.argsort(self._id_order())

    def _remarks(self, ages: Ages) -> list[Note]:
        ledger = self._ledger
        terms = self._tables.terms
        undated = (ages.outcome >= 0) & (terms.get("close_date", NEVER) == NEVER)
        rule = log.UNDATED_CLOSURES
        if self.as_of is None:
            rule = log.UNDATED_CURES
            undated = ages.close_month != NEVER
        counts = {log.NOT_OBSERVED: ledger.observed == 0, rule: undated & (ledger.paid is not None)}
        notes = [Note(rule, int(which.sum())) for rule, which in counts.items() if which.any()]
        if len(self) and not ledger.complete.any():
            notes.append(Note(log.NO_COMPLETE, kind="warning"))
        if silent := ledger.watched_past_the_cash():
            notes.append(Note(log.SILENT_END, silent, kind="warning"))
        return notes

    def _account_table(self, ages: Ages) -> pd.DataFrame:
        ledger = self._ledger
        terms = self._tables.terms
        covariates = self._tables.covariates
        columns: dict[str, Any] = {
            "ead": ledger.ead.copy(),
            "months_observed": ledger.observed.astype(np.int64),
            "complete": ledger.complete,
            "closed": ledger.closed,
            "recovery_rate": ledger.recovery_rate.copy(),
        }
        if "default_date" in terms:
            columns["default_date"] = as_timestamps(terms["default_date"])
        if "close_date" in terms:
            columns["close_date"] = as_timestamps(
                np.where(ages.close_month == NEVER, NEVER, terms["close_date"])
            )
        if "outcome" in terms:
            columns["outcome"] = pd.Categorical.from_codes(ages.outcome, OUTCOMES)
        columns |= {role: terms[role].copy() for role in ("rate", "facility_id") if role in terms}
        return pd.DataFrame(
            columns | {name: covariates[name] for name in covariates}, covariates.index, copy=False
        )


def read_portfolio(
    accounts: Any,
    payments: Any = None,
    *,
    horizon: int | None = None,
    as_of: Any = None,
    rate: float | None = None,
    **options: Any,
) -> Portfolio:
    """Read one panel, or accounts and then payments, from files or tables.

    Args:
        horizon: months after default that count. By default 24, or the longest history if that is shorter.
        as_of: nothing after this date is used. By default the end of the month of the latest date.
        rate: annual discount rate, as 0.05. By default the `rate` column, else 0.
        options: `columns={"ead": "TOA"}` and the other options for reading in docs/input.md.
    """
    return Portfolio.from_frames(accounts, payments, horizon=horizon, as_of=as_of, rate=rate, **options)


def check_dated(as_of: int | None, end: int | None) -> None:
    if as_of is not None and end is None:
        raise InputError("as_of needs dates, and the accounts have no default_date. Leave as_of out.")


def _known_by(tables: Tables, as_of: int) -> Tables:
    tables = _leave_out(tables, tables.terms["default_date"] > as_of, log.NOT_YET_DEFAULTED)
    if tables.payments is None and "close_date" in tables.terms:
        closed = tables.terms["close_date"]
        tables = _leave_out(tables, (closed > as_of) & (closed != NEVER), log.NOT_YET_KNOWN)
    return tables


def _leave_out(tables: Tables, out: Array, rule: str) -> Tables:
    if not out.any():
        return tables
    if tables.payments is None:
        cash = tables.terms["ead"][out] @ tables.terms["recovery_rate"][out]
    else:
        cash = tables.payments.amount[out[tables.payments.account]].sum()
    note = Note(rule, int(out.sum()), -float(cash), int(out.sum()), kind="step")
    return replace(tables.take(np.flatnonzero(~out)), notes=(*tables.notes, note))


def check_is_book(book: object, caller: str) -> Portfolio:
    if not isinstance(book, Portfolio):
        raise InputError(
            f"{caller} takes a Portfolio, not a {type(book).__name__}. Make one with survlgd.read_portfolio; "
            "for plain X and y, see survlgd.regressors."
        )
    book._covariates()
    return book
