"""`Tables`: the two tidy tables that every layout is read into."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survlgd.errors import InputError
from survlgd.io.layouts.payments import Payments, repeated_rows
from survlgd.io.raw import Array, Note, RawTable
from survlgd.io.values.dates import month_of, month_start, setting_as_day
from survlgd.options import ReadOptions, option
from survlgd.wording import of_reading as wording

_EXCERPT_ACCOUNTS = 20_000


@dataclass(frozen=True)
class Tables:
    terms: dict[str, Array]  # the role columns, as `read_terms` gives them
    covariates: pd.DataFrame  # by account_id
    payments: Payments | None  # None where there are outcomes only
    notes: tuple[Note, ...] = ()
    layout: str = "two tables"
    columns: dict[str, str] = field(default_factory=dict)  # role to column, as found
    detected: dict[str, list[Any]] = field(default_factory=dict)
    whole: bool = True  # False for one partition of a book
    known_before_default: frozenset[str] = frozenset()  # the covariates that a tape shows on earlier rows

    @classmethod
    def joined(cls, pieces: Sequence["Tables"]) -> "Tables":
        """Shares of one book, as one."""
        first = pieces[0]
        starts = np.cumsum([0, *(len(piece.covariates) for piece in pieces)])
        terms = {role: np.concatenate([piece.terms[role] for piece in pieces]) for role in first.terms}
        columns = {
            name: _joined_column([piece.covariates[name] for piece in pieces]) for name in first.covariates
        }
        index = first.covariates.index.append([piece.covariates.index for piece in pieces[1:]])
        payments = Payments.joined([piece.payments for piece in pieces if piece.payments is not None], starts)
        return replace(
            first, terms=terms, covariates=pd.DataFrame(columns, index), payments=payments, notes=()
        )

    def copied(self) -> "Tables":
        """With arrays of its own. Those read from a table in memory may still be the caller's."""
        payments = self.payments
        if payments is not None:
            columns: dict[str, Any] = {name: values.copy() for name, values in payments.columns().items()}
            payments = replace(payments, **columns)
        covariates = self.covariates.copy().set_axis(self.covariates.index.copy(deep=True))
        terms = {role: values.copy() for role, values in self.terms.items()}
        return replace(self, terms=terms, covariates=covariates, payments=payments)

    def excerpt(self) -> "Tables":
        """Evenly spaced accounts: enough to show any fault that moves a figure."""
        return self if len(self.covariates) <= _EXCERPT_ACCOUNTS else self._excerpt

    @cached_property
    def _excerpt(self) -> "Tables":
        rows = np.arange(0, len(self.covariates), math.ceil(len(self.covariates) / _EXCERPT_ACCOUNTS))
        few = replace(self, payments=None).take(rows)
        if self.payments is None:
            return few
        account = self.payments.account
        first = np.searchsorted(account, rows.astype(account.dtype), "left")
        end = np.searchsorted(account, rows.astype(account.dtype), "right")
        position = np.repeat(np.arange(len(rows), dtype=np.int32), end - first)
        chosen = np.arange(len(position)) + (end - np.cumsum(end - first))[position]
        return replace(few, payments=replace(self.payments.select(chosen), account=position))

    def without(self, out: Array, note: Note) -> "Tables":
        """Less the accounts marked `out`. The note gets their count and their cash, as a step of the log."""
        if not out.any():
            return self
        if self.payments is None:
            cash = self.terms["ead"][out] @ self.terms["recovery_rate"][out]
        else:
            cash = self.payments.amount[out[self.payments.account]].sum()
        count = int(out.sum())
        note = replace(note, accounts=count, amount=0.0 - float(cash), rows=count, kind="step")
        return replace(self.take(np.flatnonzero(~out)), notes=(*self.notes, note))

    def take(self, rows: Array) -> "Tables":
        positions = np.full(len(self.covariates), -1)
        positions[rows] = np.arange(len(rows))
        return replace(
            self,
            terms={role: values[rows] for role, values in self.terms.items()},
            covariates=self.covariates.take(rows),
            payments=None if self.payments is None else self.payments.renumbered(positions),
        )


def _joined_column(pieces: Sequence[pd.Series]) -> Any:
    if not isinstance(pieces[0].dtype, pd.CategoricalDtype):
        return np.concatenate(pieces)
    return pd.Categorical(np.concatenate([piece.to_numpy(object) for piece in pieces]))


def tidied(tables: Tables, accounts: RawTable, options: ReadOptions) -> Tables:
    """Less the rows and accounts that cannot count, each kind with its line in the log."""
    if tables.payments is not None:
        tables = _with_tidy_payments(tables, tables.payments, options)
    no_exposure = tables.terms["ead"] <= 0
    tables = tables.without(
        no_exposure, Note(wording.NONPOSITIVE_EAD, examples=accounts.examples(np.flatnonzero(no_exposure)))
    )
    return with_dates_as_given(tables, options)


def with_dates_as_given(tables: Tables, options: ReadOptions) -> Tables:
    """What `whole_months` and `covered_from` say."""
    if (options.whole_months or options.covered_from is not None) and "default_date" not in tables.terms:
        raise InputError("whole_months and covered_from need default dates, and the accounts have none.")
    payments = tables.payments
    if options.whole_months and payments is not None and payments.day is not None:
        start = tables.terms["default_date"][payments.account]
        early = (payments.day < start) & (payments.day >= month_start(month_of(start)))
        note = payments.note(
            wording.DEFAULT_MONTH_CASH_COUNTED, np.flatnonzero(early), payments.amount[early]
        )
        payments = replace(payments, day=np.where(early, start, payments.day))
        tables = replace(tables, payments=payments, notes=(*tables.notes, note))
    if options.covered_from is None:
        return tables
    first = setting_as_day("covered_from", options.covered_from, month_end=False)
    earlier = tables.terms["default_date"] < first
    if tables.whole and len(earlier) and earlier.all():
        raise InputError(
            f"Every default is earlier than {option('covered_from', options.covered_from)}. Correct it."
        )
    return tables.without(earlier, Note(wording.DEFAULTS_NOT_COVERED))


def _with_tidy_payments(tables: Tables, payments: Payments, options: ReadOptions) -> Tables:
    """Without the payments of unknown accounts, and with repeated rows noted or dropped."""
    notes = list(tables.notes)
    known = int(np.searchsorted(payments.account, len(tables.covariates)))
    if known < len(payments):
        unknown = np.arange(known, len(payments))
        notes.append(
            payments.note(wording.UNKNOWN_ACCOUNT_PAYMENTS, unknown, -payments.amount[unknown], "step")
        )
        payments = payments.select(slice(known))
    if tables.layout == "wide panel":
        sums = [values != 0 for values in payments.flows().values()]
        payments = payments.select(np.flatnonzero(np.logical_or.reduce(sums)))
    elif len(again := repeated_rows(payments)) and options.repeated == "drop":
        notes.append(payments.note(wording.REPEATED_ROWS_DROPPED, again, -payments.amount[again], "step"))
        payments = payments.select(np.delete(np.arange(len(payments)), again))
    elif len(again):
        notes.append(payments.note(wording.repeated_rows_kept(), again, payments.amount[again]))
    return replace(tables, payments=payments, notes=tuple(notes))
