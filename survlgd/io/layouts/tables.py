"""Any of the four layouts to the same two tidy tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from survlgd.errors import InputError, counted, listed
from survlgd.io.formats.sources import choose, open_tables
from survlgd.io.layouts import accounts as account_fields
from survlgd.io.layouts import panels
from survlgd.io.layouts import payments as ledger_rows
from survlgd.io.layouts.payments import Payments
from survlgd.io.options import ReadOptions
from survlgd.io.raw import EXAMPLES, Array, Note, RawTable, ReadingLog, to_numpy, without_padding
from survlgd.io.roles import (
    ACCOUNT_ROLES,
    PAYMENT_ROLES,
    check_mapped_columns_exist,
    check_mapping,
    find_roles,
    require,
    roles_among,
)
from survlgd.io.values import ids as account_ids
from survlgd.io.values.cells import Cells
from survlgd.io.values.dates import last_whole_month

UNKNOWN_ACCOUNT = "payments of no known account left out"
NO_EXPOSURE = "accounts with EAD of 0 or less left out"


@dataclass(frozen=True)
class Tables:
    terms: dict[str, Array]  # the role columns, as `read_terms` gives them
    covariates: pd.DataFrame  # by account_id
    payments: Payments | None  # None where there are outcomes only
    notes: tuple[Note, ...] = ()
    layout: str = "two tables"
    columns: dict[str, str] = field(default_factory=dict)  # role to column, as found
    detected: dict[str, list[Any]] = field(default_factory=dict)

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


def read_tables(
    accounts: Any, payments: Any, options: ReadOptions, as_of: int | None = None, *, whole: bool = True
) -> Tables:
    """`whole` is False for a slice of a larger book, which may be empty or hold only strays."""
    tables = _read(accounts, payments, options, as_of, whole)
    pa.default_memory_pool().release_unused()  # Arrow would keep the raw tables' memory from the fit
    return tables


def _read(accounts: Any, payments: Any, options: ReadOptions, as_of: int | None, whole: bool) -> Tables:
    check_mapping(options.columns)
    log = ReadingLog()
    sources = _open(accounts, payments, options, log)
    for table in sources:
        log.notes.extend(table.notes)
        for option, value in table.detected:
            log.detect(option, value)
    check_mapped_columns_exist(sources, options.columns, log)
    if whole and not len(sources[0]):
        raise InputError(*log.problems, f"{sources[0].name} has a header but no rows. Add the accounts.")
    reading = _Reading(Cells(sources, options, log), None if as_of is None else last_whole_month(as_of))
    reading.read(*sources)
    return reading.finish(whole)


def _open(accounts: Any, payments: Any, options: ReadOptions, log: ReadingLog) -> list[RawTable]:
    def attempt(source: Any, label: str, sheet: str | None) -> list[RawTable]:
        try:
            return open_tables(source, label, options, sheet)
        except InputError as error:
            log.problems.extend(error.problems)
            return []

    if payments is None and options.payments_sheet:
        payments = accounts
    first = attempt(accounts, "accounts", options.sheet)
    second = [] if payments is None else attempt(payments, "payments", options.payments_sheet)
    log.stop_at_problems()
    main = choose(first, "sheet", options.columns, "ead")
    if main.sheet is not None:
        log.detect("sheet", main.sheet)
    if payments is None:  # a workbook may hold both tables
        second = [
            table
            for table in first
            if table is not main and {"account_id", "amount"} <= roles_among(table.columns, options.columns)
        ]
    if not second:
        return [main]
    ledger = choose(second, "payments_sheet", options.columns, "amount")
    if ledger.sheet is not None:
        log.detect("payments_sheet", ledger.sheet)
    return [main, ledger]


class _Reading:
    """One pass over the input. Faults are collected, and raised together at the end."""

    def __init__(self, cells: Cells, as_of_month: int | None) -> None:
        self.cells = cells
        self.log = cells.log
        self.as_of_month = as_of_month
        self.layout = "two tables"
        self.columns: dict[str, str] = {}
        self.ids: pa.ChunkedArray | None = None
        self.payments: Payments | None = None
        self.strays: list[str] = []

    def read(self, main: RawTable, ledger: RawTable | None = None) -> None:
        roles = self._roles(main, ACCOUNT_ROLES, "accounts")
        require(main, roles, self.log, "ead")
        if ledger is not None:
            if "ead" not in roles and "ead" in roles_among(ledger.columns, self.cells.options.columns):
                raise InputError(
                    f"{ledger.name} has the exposures, and {main.name} has not. Give the accounts first."
                )
            require(main, roles, self.log, "account_id")
            self._accounts(main, roles, main.columns)
            self._ledger(ledger)
        elif wide := panels.find_wide_columns(self.cells, main):
            self.layout = "wide panel"
            require(main, roles, self.log, "account_id")
            self._accounts(main, roles, [name for name in main.columns if name not in wide.all])
            self.payments, watched = panels.read_wide(self.cells, main, wide, self.terms, self.as_of_month)
            self.terms["months_observed"] = watched
        elif self._has_cash_rows(main, roles):
            self._long_panel(main, roles)
        else:
            self._outcomes(main, roles)
        if self.layout != "outcomes only":
            self._check_clock(main, roles)

    def _has_cash_rows(self, table: RawTable, roles: Mapping[str, str]) -> bool:
        flows = find_roles(table, PAYMENT_ROLES, self.cells.options.columns, ReadingLog(), "payments")
        dated = "amount" in flows and bool({"date", "month", "period"} & set(flows))
        for role in {"recovery_rate", "lgd"} & set(roles) if dated else ():
            self.log.problems.append(
                f"{table.name}: both {roles[role]!r} and the payments in {flows['amount']!r} could give the "
                f"recovery rate. Set one aside with --column {role}= or --column amount=."
            )
        return dated

    def _roles(self, table: RawTable, wanted: tuple[str, ...], side: str) -> dict[str, str]:
        roles = find_roles(table, wanted, self.cells.options.columns, self.log, side)
        if side == "payments":
            ledger_rows.settle_timing(self.cells, table, roles)
        for role, column in roles.items():
            self.columns[role if self.columns.get(role, column) == column else f"{side}.{role}"] = column
        return roles

    def _accounts(self, table: RawTable, roles: Mapping[str, str], names: list[str]) -> None:
        self.table = table
        if "account_id" in roles:
            self.ids = account_ids.trimmed(account_ids.read_ids(self.cells, table, roles["account_id"]))
            account_ids.check_account_ids(self.cells, table, roles["account_id"], self.ids)
        self.terms = account_fields.read_terms(self.cells, table, roles)
        others = [name for name in names if name not in roles.values()]
        self.covariates = account_fields.read_covariates(self.cells, table, others)

    def _outcomes(self, table: RawTable, roles: Mapping[str, str]) -> None:
        self.layout = "outcomes only"
        require(table, roles, self.log, "account_id")
        self._accounts(table, roles, table.columns)
        if {"recovery_rate", "lgd"} & set(roles):
            self.terms["recovery_rate"] = account_fields.read_outcomes(self.cells, table, roles)
        else:
            self.log.problems.append(
                f"{table.name} has no cash and no outcomes. Give the payments as a second table; or add "
                "monthly columns (M1, M2, ...), or amount with date or month, or recovery_rate or lgd. "
                f"Its columns are {listed(map(repr, table.columns), 12)}; --column ROLE=NAME maps one."
            )

    def _ledger(self, table: RawTable) -> None:
        roles = self._roles(table, PAYMENT_ROLES, "payments")
        require(table, roles, self.log, "account_id")
        require(table, roles, self.log, "amount")
        require(table, roles, self.log, "date", "month")
        ledger_rows.check_unused_columns(
            self.cells, table, [n for n in table.columns if n not in roles.values()]
        )
        rows = ledger_rows.read_rows(self.cells, table, roles)
        if "account_id" not in roles:
            return
        ids = account_ids.read_ids(self.cells, table, roles["account_id"])
        if rows is None or self.ids is None:
            return
        account = account_ids.locate(self.cells, table, ids, self.ids)
        unknown = np.flatnonzero(account < 0)
        if len(unknown):  # numbered after the known ones, so that signs and running totals apply to them too
            strays = ids.take(unknown)
            account = account.copy()
            account[unknown] = len(self.ids) + account_ids.group(strays)
            self.strays = [str(stray) for stray in strays.unique()[:EXAMPLES].to_pylist()]
        self.payments = replace(rows, account=account)

    def _long_panel(self, table: RawTable, roles: dict[str, str]) -> None:
        self.layout = "long panel"
        table = replace(table, data=without_padding(table.data))
        flows = self._roles(table, PAYMENT_ROLES, "payments")
        require(table, roles, self.log, "account_id")
        if "account_id" not in roles or not {"date", "month"} & set(flows):
            require(table, flows, self.log, "date", "month")
            self.log.stop_at_problems()
        account = account_ids.group(account_ids.read_ids(self.cells, table, roles["account_id"]))
        flows["account_id"] = ""
        names = [name for name in table.columns if name not in flows.values()]
        ledger_rows.check_unused_columns(
            self.cells, table, [name for name in names if name not in roles.values()], covariates=True
        )
        accounts = panels.one_row_per_account(self.cells, table, account, roles, names)
        self._accounts(accounts, roles, accounts.columns)
        cash = [flows[role] for role in ("date", "month", "amount", "cost", "drawing") if role in flows]
        has_cash = np.logical_or.reduce([to_numpy(table.data[name].is_valid()) for name in cash])
        if self.cells.options.blanks == "unobserved":
            has_cash &= to_numpy(table.data[flows["amount"]].is_valid())
            self.cells.note(table, "rows with a blank amount left out as not yet observed", ~has_cash)
        rows = ledger_rows.read_rows(self.cells, table.take(np.flatnonzero(has_cash)), flows)
        if rows is not None:
            self.payments = replace(rows, account=account[has_cash])
            if rows.month is not None and not {"default_date", "months_observed"} & set(roles):
                self.terms["months_observed"] = panels.months_listed(self.cells, self.payments, len(accounts))

    def _check_clock(self, table: RawTable, roles: Mapping[str, str]) -> None:
        if self.payments is not None and self.payments.day is not None:
            require(table, roles, self.log, "default_date")
        elif "months_observed" not in self.terms:
            require(table, roles, self.log, "default_date", "months_observed")
        for role in ("recovery_rate", "lgd"):
            if role in roles:
                rule = f"{table.name}: column {roles[role]!r} is set aside, since the payments give the rate"
                self.log.notes.append(Note(rule, kind="warning" if self.layout == "wide panel" else "note"))

    def finish(self, whole: bool) -> Tables:
        payments = self.payments
        if payments is not None and not self.log.problems:
            payments = self._tidy(ledger_rows.as_increments(self.cells, payments.by_account(), whole), whole)
        no_exposure = np.flatnonzero(self.terms.get("ead", np.ones(0)) <= 0)
        if whole and 2 * len(no_exposure) > len(self.table) and not self.log.problems:
            cause = "most exposures are 0 or less. Give what was owed at default as a positive amount."
            self.cells.complain(self.table, self.columns["ead"], self.terms["ead"] <= 0, cause)
        self.log.stop_at_problems()
        assert self.ids is not None
        notes = self.log.notes
        covariates = pd.DataFrame(self.covariates, index=account_fields.id_index(self.ids), copy=False)
        tables = Tables(self.terms, covariates, payments, (), self.layout, self.columns, self.log.detected)
        if len(no_exposure):
            cash = 0.0 if payments is None else payments.amount[np.isin(payments.account, no_exposure)].sum()
            count = len(no_exposure)
            examples = self.table.examples(no_exposure)
            notes.append(Note(NO_EXPOSURE, count, 0.0 - float(cash), count, examples, "step"))
            tables = tables.take(np.flatnonzero(self.terms["ead"] > 0))
        return replace(tables, notes=tuple(notes))

    def _tidy(self, payments: Payments, whole: bool) -> Payments:
        """Without the payments of unknown accounts, and with repeated rows noted or dropped."""
        notes = self.log.notes
        known = int(np.searchsorted(payments.account, len(self.table)))
        if known < len(payments):
            unknown = np.arange(known, len(payments))
            note = payments.note(UNKNOWN_ACCOUNT, unknown, -payments.amount[unknown], "step")
            notes.append(note)
            if whole and not known:
                assert self.ids is not None
                self.log.problems.append(
                    f"{payments.source}, column "
                    f"{self.columns.get('payments.account_id', self.columns['account_id'])!r}: "
                    f"none of its {counted(note.rows, 'row')} has an account in {self.table.name}. "
                    "Its ids look "
                    f"like {listed(map(repr, self.strays))}, the accounts' like {self.ids[0].as_py()!r}. "
                    "Check that both files use the same id."
                )
            payments = payments.select(slice(known))
        again = ledger_rows.repeated_rows(payments) if self.layout != "wide panel" else np.zeros(0, np.intp)
        if len(again) and self.cells.options.repeated == "drop":
            notes.append(payments.note("repeated rows left out", again, -payments.amount[again], "step"))
            payments = payments.select(np.delete(np.arange(len(payments)), again))
        elif len(again):
            rule = "repeated rows, kept (--repeated drop leaves them out)"
            notes.append(payments.note(rule, again, payments.amount[again]))
        if self.layout == "wide panel":
            sums = [
                values for values in (payments.amount, payments.cost, payments.drawing) if values is not None
            ]
            payments = payments.select(np.flatnonzero(np.logical_or.reduce([values != 0 for values in sums])))
        return payments
