"""Any of the four layouts to the same two tidy tables."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from survlgd.errors import InputError, counted, listed
from survlgd.io.formats.sources import Batches, choose, open_tables, unread_siblings
from survlgd.io.layouts import accounts as account_fields
from survlgd.io.layouts import columns, keys, panels
from survlgd.io.layouts import payments as ledger_rows
from survlgd.io.layouts.accounts import Currencies, exchange_factors
from survlgd.io.layouts.columns import check_unused, looks_like_types
from survlgd.io.layouts.panels import WideColumns, find_wide_columns, question_balances, read_wide
from survlgd.io.layouts.payments import Payments
from survlgd.io.layouts.tape_columns import refuse_tape
from survlgd.io.layouts.tidy_tables import Tables, tidied
from survlgd.io.raw import EXAMPLES, Array, Note, NoteKind, RawTable, ReadingLog, to_numpy, without_padding
from survlgd.io.roles import (
    ACCOUNT_ROLES,
    FLOW_ROLES,
    PAYMENT_ROLES,
    SUMMED_ROLES,
    check_mapped_columns_exist,
    check_mapping,
    find_roles,
    matching,
    plain,
    require,
    roles_among,
    roles_named,
)
from survlgd.io.values import ids as account_ids
from survlgd.io.values.cells import Cells
from survlgd.io.values.dates import last_whole_month
from survlgd.options import ReadOptions, option
from survlgd.wording import of_reading as wording

_OF_ACCOUNTS = ("ead", "cure_balance")  # in a wide panel, the other sums are blocks of months
_DESCRIBED = {
    "two tables": "accounts with their payments",
    "long panel": "a long panel",
    "wide panel": "a wide panel",
    "outcomes only": "final outcomes",
}


def read_tables(
    accounts: Any, payments: Any, options: ReadOptions, as_of: int | None = None, *, whole: bool = True
) -> Tables:
    """`whole` is False for a slice of a larger book, which may be empty or hold only strays."""
    if (batches := Batches(accounts, "accounts")).large:
        refuse_tape(batches.head(options), options)
    tables = _Reading(_open_book(accounts, payments, options, whole), as_of).read()
    pa.default_memory_pool().release_unused()  # Arrow would keep the raw tables' memory from the fit
    return tables


def _open_book(accounts: Any, payments: Any, options: ReadOptions, whole: bool) -> Cells:
    """The one or two tables of a book, as cells."""
    check_mapping(options.columns)
    log = ReadingLog()
    sources = [columns.prepared(table, options) for table in _choose_tables(accounts, payments, options, log)]
    for table in sources:
        log.notes.extend(table.notes)
        for setting, value in table.detected:
            log.detect(setting, value)
    log.notes.extend(unread_siblings(sources, options))
    check_mapped_columns_exist(sources, options.columns, log)
    if whole and not len(sources[0]):
        raise InputError(*log.problems, f"{sources[0].name} has a header but no rows. Add the accounts.")
    return Cells(sources, options, log, whole)


def _choose_tables(accounts: Any, payments: Any, options: ReadOptions, log: ReadingLog) -> list[RawTable]:
    def attempt(source: Any, label: str, own: ReadOptions) -> list[RawTable]:
        try:
            return open_tables(source, label, own)
        except InputError as error:
            log.problems.extend(error.problems)
            return []

    if payments is None and options.payments_sheet:
        payments = accounts
    first = attempt(accounts, "accounts", options)
    of_payments = replace(options, sheet=options.payments_sheet, names=options.payments_names)
    second = [] if payments is None else attempt(payments, "payments", of_payments)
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

    def __init__(self, cells: Cells, as_of: int | None) -> None:
        self.cells = cells
        self.log = cells.log
        self.options = cells.options
        self.as_of_month = None if as_of is None else last_whole_month(as_of)
        self.layout = "two tables"
        self.columns: dict[str, str] = {}
        self.ids: pa.ChunkedArray | None = None
        self.loans: keys.Loans | None = None  # where payments are keyed by loan, not by default
        self.payments: Payments | None = None
        self.currencies: list[Currencies | None] = [None, None]  # of the accounts, and of the payments
        self.unknown_ids: list[str] = []
        self.combined: set[str] = set()  # the roles that were made into one column

    def read(self) -> Tables:
        main = self.cells.tables[0]
        ledger = self.cells.tables[1] if len(self.cells.tables) > 1 else None
        refuse_tape(main, self.options)
        wide = find_wide_columns(self.cells, main) if ledger is None else None
        if self.options.accounts_where:
            main, ledger = self._chosen_accounts(main, ledger, wide)
        main = columns.with_sums(self.cells, main, "accounts", _OF_ACCOUNTS if wide else SUMMED_ROLES)
        roles = self._roles(main, ACCOUNT_ROLES, "accounts")
        if ledger is not None:
            self._two_tables(main, ledger, roles)
        elif wide is not None:
            self._wide_panel(main, wide, roles)
        elif self._has_cash_rows(main := self._as_ledger(main), roles):
            self._long_panel(main, roles)
        else:
            self._outcomes(main, roles)
        if self.layout != "outcomes only":
            self._check_clock(main, roles)
        if not self.log.problems:
            columns.refuse_idle_options(self.cells, _DESCRIBED[self.layout], self._roles_read(wide))
        return self._finish()

    def _roles_read(self, wide: WideColumns | None) -> set[str]:
        """With those that were read into another, and the kinds of rows that the book has."""
        found = [(role.split(".")[-1], column) for role, column in self.columns.items()]
        for role, months in wide.names.items() if wide else ():
            found += [(role, name) for names in months.values() for name in names]
        found += [("period", column) for role, column in found if role in ("date", "month")]
        roles = {role for role, _ in found} | self.combined
        roles |= {"currency"} if any(self.currencies) else set()
        if self.payments is None:
            roles |= {"amount"} if "recovered" in roles else set()
        else:
            roles |= {"monthly amounts", *self.payments.flows()}
            roles |= {"dated payments"} if self.payments.day is not None else set()
            roles |= {"payment rows"} if wide is None else set()
        for role, wanted in self.options.columns.items():
            # The named column may stand in the other table, while one that was guessed has the role.
            own = [column for each, column in found if each == role]
            if wanted and own and not matching(wanted, own):
                roles.discard(role)
            elif wanted and role == "month" and matching(wanted, [column for _, column in found]):
                roles.add(role)  # it held dates
        return roles

    def _chosen_accounts(
        self, main: RawTable, ledger: RawTable | None, wide: WideColumns | None
    ) -> tuple[RawTable, RawTable | None]:
        """Applied first, since the accounts that are left out need not have an EAD or a default date."""
        keep = columns.rows_with(self.cells, main, "accounts_where", self.options.accounts_where)
        self.log.stop_at_problems()
        key = find_roles(main, ("account_id",), self.options.columns, ReadingLog(), "accounts")
        count = int((~keep).sum())
        if key:
            ids = account_ids.trimmed(account_ids.as_text(main.data[key["account_id"]]))
            if ledger is None and wide is None and self._payment_roles(main, "date", "month", "period"):
                account = account_ids.group(ids)  # in a long panel, any row speaks for its account
                keep = np.isin(account, account[keep])
                count = len(np.unique(account[~keep]))
            if ledger is not None and (column := self._payment_roles(ledger, "account_id")):
                paid_by = account_ids.as_text(ledger.data[column["account_id"]])
                kept, left = (
                    account_ids.locate(self.cells.quiet(), ledger, paid_by, ids.filter(chosen)) >= 0
                    for chosen in (keep, ~keep)
                )
                ledger = self._without_payments(ledger, left & ~kept)
        out = np.flatnonzero(~keep)
        if len(out):
            self.log.notes.append(replace(main.note(wording.ACCOUNTS_NOT_CHOSEN, out), accounts=count))
        return main.take(np.flatnonzero(keep)), ledger

    def _without_payments(self, ledger: RawTable, marked: Array) -> RawTable:
        rows = np.flatnonzero(marked)
        if len(rows):
            left = columns.with_sums(self.cells.quiet(), ledger.take(rows), "payments")
            cash = columns.cash_in(self.cells, left, self._payment_roles(left, "amount").get("amount"))
            self.log.notes.append(ledger.note(wording.PAYMENTS_OF_OTHERS, rows, "step", 0.0 - cash.sum()))
        return ledger.take(np.flatnonzero(~marked))

    def _payment_roles(self, table: RawTable, *roles: str) -> dict[str, str]:
        """A first look, which complains of nothing."""
        return find_roles(table, roles, self.options.columns, ReadingLog(), "payments")

    def _has_cash_rows(self, table: RawTable, roles: Mapping[str, str]) -> bool:
        flows = self._payment_roles(table, *PAYMENT_ROLES)
        dated = "amount" in flows and bool({"date", "month", "period"} & set(flows))
        for role in {"recovery_rate", "lgd"} & set(roles) if dated else ():
            self.log.problems.append(
                f"{table.name}: both {roles[role]!r} and the payments in {flows['amount']!r} could give the "
                f"recovery rate. Set one aside with {option('columns', {role: ''})} "
                f"or {option('columns', {'amount': ''})}."
            )
        return dated

    def _roles(self, table: RawTable, wanted: tuple[str, ...], side: str) -> dict[str, str]:
        roles = find_roles(table, wanted, self.options.columns, self.log, side)
        if side == "payments":
            ledger_rows.settle_timing(self.cells, table, roles)
        else:
            keys.check_facility(self.cells, table, roles)
        for role, column in roles.items():
            if not any(column in source.columns for source in self.cells.tables) and column == role:
                continue  # made here from others, so that no setting can name it
            self.columns[role if self.columns.get(role, column) == column else f"{side}.{role}"] = column
        return roles

    def _as_ledger(self, table: RawTable) -> RawTable:
        """With one column for the amount, and one for the date."""
        parts = self._payment_roles(table, "year", "month")
        if len(parts) == 2 and any(role.endswith("year") for role in self.options.columns):
            table = columns.with_calendar_months(self.cells, table, parts["year"], parts["month"], "date")
            self.combined |= {"year", "month"}
        timing = self._payment_roles(table, "date", "month", "period")
        netted = columns.with_net_of_sides(self.cells, table) if timing else table
        self.combined |= set() if netted is table else {"credit", "debit"}
        return netted

    def _accounts(self, table: RawTable, roles: Mapping[str, str], names: list[str]) -> None:
        self.table = table
        faults_before = len(self.log.problems)
        self.terms = account_fields.read_terms(self.cells, table, roles)
        of_terms = self.log.problems[faults_before:]
        del self.log.problems[faults_before:]  # they follow those of the ids, as the columns do
        if "account_id" in roles:
            self._ids(table, roles["account_id"], may_repeat=not of_terms)
        self.log.problems += of_terms
        constant = columns.made_constant(self.options)
        others = [name for name in names if name not in roles.values() and plain(name) not in constant]
        self.covariates = account_fields.read_covariates(self.cells, table, others)
        self.currencies[0] = Currencies.of(self.cells, table, "accounts", roles)

    def _ids(self, table: RawTable, column: str, may_repeat: bool) -> None:
        self.ids = ids = account_ids.trimmed(account_ids.read_ids(self.cells, table, column))
        twice = account_ids.repeated_ids(ids)
        if twice.any() and may_repeat and "default_date" in self.terms:
            loans = keys.Loans.of(ids, self.terms["default_date"])
            if loans.are_successive(self.terms):
                self.loans = loans
                self.ids = loans.default_ids()
                self.terms.setdefault("facility_id", account_ids.as_text(ids).to_numpy())
                self.cells.note_rows(table, wording.repeated_defaults_numbered(table.name), twice)
                twice = account_ids.repeated_ids(self.ids)
        account_ids.check_account_ids(self.cells, table, column, ids, twice)

    def _outcomes(self, table: RawTable, roles: dict[str, str]) -> None:
        self.layout = "outcomes only"
        named = {role.split(".")[-1] for role, column in self.options.columns.items() if column}
        if named & {"recovered", "amount"}:  # a named column comes before a guessed one
            for role in ({"recovery_rate", "lgd"} - named) & set(roles):
                finding = wording.outcome_column_set_aside(table.name, roles[role], role)
                self.log.notes.append(Note(finding))
                table = table.drop([roles.pop(role)])
                del self.columns[role]
        if not {"recovery_rate", "lgd"} & set(roles):
            sums = find_roles(table, ("recovered", "amount"), self.options.columns, self.log, "accounts")
            require(table, roles, self.log, "ead")
            if not sums:
                self.log.problems.append(
                    f"{table.name} has no cash and no outcomes. Give the payments as a second table; or add "
                    "monthly columns (M1, M2, ...), or amount with date or month, or recovery_rate, lgd or "
                    f"recovered. Its columns are {listed(map(repr, table.columns), 12)}; "
                    f"{option('columns', {'ROLE': 'NAME'})} maps one, "
                    f"and {option('columns', {'amount': 'PMT*'})} monthly ones."
                )
                self.log.stop_at_problems()
            role = "amount" if "amount" in named - {"recovered"} or "recovered" not in sums else "recovered"
            roles["recovered"] = self.columns["recovered"] = sums[role]
        self._accounts(table, roles, table.columns)
        if "account_id" not in roles:
            self.ids = pa.chunked_array([np.arange(1, len(table) + 1)])
            self.log.notes.append(Note(wording.accounts_numbered(table.name)))
        if "ead" not in roles:
            self.terms["ead"] = np.ones(len(table))
            kind: NoteKind = "note" if "ead" in self.options.columns else "warning"
            self.log.notes.append(Note(wording.unit_ead_assumed(table.name), kind=kind))
        self.terms["recovery_rate"] = account_fields.read_outcomes(
            self.cells, table, roles, self.terms["ead"]
        )

    def _wide_panel(self, table: RawTable, wide: WideColumns, roles: Mapping[str, str]) -> None:
        self.layout = "wide panel"
        require(table, roles, self.log, "ead")
        require(table, roles, self.log, "account_id")
        self._accounts(table, roles, [name for name in table.columns if name not in wide.all])
        question_balances(self.cells, table, wide, roles.get("ead"))
        self.payments, observed = read_wide(self.cells, table, wide, self.terms, self.as_of_month)
        self.terms["months_observed"] = observed

    def _two_tables(self, main: RawTable, ledger: RawTable, roles: Mapping[str, str]) -> None:
        require(main, roles, self.log, "ead")
        if "ead" not in roles and "ead" in roles_among(ledger.columns, self.options.columns):
            raise InputError(
                f"{ledger.name} has the exposures, and {main.name} has not. Give the accounts first."
            )
        require(main, roles, self.log, "account_id")
        self._accounts(main, roles, main.columns)
        table = self._as_ledger(columns.with_sums(self.cells, ledger, "payments"))
        flows = self._roles(table, (*PAYMENT_ROLES, "facility_id"), "payments")
        require(table, flows, self.log, "account_id")
        require(table, flows, self.log, "amount")
        require(table, flows, self.log, "date", "month")
        if self.options.where:
            table = table.take(np.flatnonzero(columns.chosen_rows(self.cells, table, flows.get("amount"))))
        rows = ledger_rows.read_rows(self.cells, table, flows)
        if "account_id" not in flows:
            return
        ids = account_ids.read_ids(self.cells, table, flows["account_id"])
        if rows is None or self.ids is None:
            return
        account = self._accounts_of(table, ids, rows, roles, flows["account_id"])
        self.payments = replace(rows, account=account)
        self.currencies[1] = currencies = Currencies.of(self.cells, table, "payments", flows)
        unused = [name for name in table.columns if name not in flows.values()]
        unused = [name for name in unused if currencies is None or name != currencies.column]
        check_unused(self.cells, table, unused, flows, account)
        if unused:
            self.log.notes.append(Note(wording.columns_unused(table.name, unused)))

    def _accounts_of(
        self, table: RawTable, ids: pa.ChunkedArray, rows: Payments, roles: Mapping[str, str], key: str
    ) -> Array:
        """Each payment's account, by the `ids` in the ledger's column `key`.

        Unknown ones are numbered on, so that signs and running totals apply to them.
        """
        assert self.ids is not None
        facility = roles.get("facility_id")
        by_facility = plain(key) == plain(facility or "") or roles_named(key, {}) == {"facility_id"}
        if facility and by_facility and "default_date" in self.terms:
            self.loans = keys.Loans.of(
                pa.chunked_array([self.terms["facility_id"]], pa.string()), self.terms["default_date"]
            )
        if self.loans is None:
            account = account_ids.locate(self.cells, table, ids, self.ids)
            keys.check_join(self.cells, self.table, table, (roles["account_id"], key), account)
        elif rows.day is None:
            raise InputError(
                f"{table.name}: a loan has several defaults, and a month since default does not say which is "
                "meant. Give each payment its date, or each default its own id."
            )
        else:
            account = self.loans.default_of(self.cells, table, ids, rows.day)
            self.log.notes.append(Note(wording.payments_keyed_by_loan(table.name)))
        unknown = np.flatnonzero(account < 0)
        if len(unknown):
            strays = ids.take(unknown)
            account = account.copy()
            account[unknown] = len(self.ids) + account_ids.group(strays)
            self.unknown_ids = [str(stray) for stray in strays.unique()[:EXAMPLES].to_pylist()]
        return account

    def _long_panel(self, table: RawTable, roles: dict[str, str]) -> None:
        self.layout = "long panel"
        table = replace(table, data=without_padding(table.data))
        require(table, roles, self.log, "ead")
        flows = self._roles(table, PAYMENT_ROLES, "payments")
        require(table, roles, self.log, "account_id")
        if "account_id" not in roles or not {"date", "month"} & set(flows):
            require(table, flows, self.log, "date", "month")
            self.log.stop_at_problems()
        account = panels.defaults_of(self.cells, table, roles)
        flows["account_id"] = ""
        chosen_by = set(map(plain, self.options.where))
        names = [
            name for name in table.columns if name not in flows.values() and plain(name) not in chosen_by
        ]
        accounts = panels.one_row_per_account(self.cells, table, account, roles, names)
        self._accounts(accounts, roles, accounts.columns)
        of_cash = [table.data[flows[role]] for role in ("date", "month", *FLOW_ROLES) if role in flows]
        has_cash = np.logical_or.reduce([to_numpy(column.is_valid()) for column in of_cash])
        has_cash &= columns.chosen_rows(self.cells, table, flows["amount"])
        if self.options.blanks == "unobserved":
            blank = has_cash & to_numpy(table.data[flows["amount"]].is_null())
            self.cells.note_rows(table, wording.blank_rows_unobserved(table.name), blank)
            has_cash &= ~blank
        cash = table.take(np.flatnonzero(has_cash))
        rows = ledger_rows.read_rows(self.cells, cash, flows)
        if rows is None:
            return
        self.payments = replace(rows, account=account[has_cash])
        self.currencies[1] = currencies = Currencies.of(self.cells, cash, "payments", roles | flows)
        others = [name for name in names if name not in (*roles.values(), currencies and currencies.column)]
        changing = [
            name for name in others if name not in accounts.columns or looks_like_types(table.data[name])
        ]
        check_unused(self.cells, cash, changing, flows, account[has_cash])
        if rows.month is not None and not {"default_date", "months_observed"} & set(roles):
            self.terms["months_observed"] = panels.months_listed(self.cells, self.payments, len(accounts))

    def _check_clock(self, table: RawTable, roles: Mapping[str, str]) -> None:
        if self.payments is not None and self.payments.day is not None:
            require(table, roles, self.log, "default_date")
        elif "months_observed" not in self.terms:
            require(table, roles, self.log, "default_date", "months_observed")
        for role in ("recovery_rate", "lgd"):
            if role in roles:
                finding = wording.outcome_column_set_aside(table.name, roles[role], role)
                self.log.notes.append(
                    Note(finding, kind="warning" if self.layout == "wide panel" else "note")
                )

    def _in_one_currency(self) -> None:
        of_accounts, of_payments = exchange_factors(self.cells, *self.currencies)
        if self.log.problems:
            return
        if of_accounts is not None:
            for role in {"ead", "cure_balance"} & set(self.terms):
                self.terms[role] = self.terms[role] * of_accounts
            if of_payments is None and self.payments is not None:
                of_payments = np.append(of_accounts, 1.0)[np.minimum(self.payments.account, len(of_accounts))]
        if of_payments is not None and self.payments is not None:
            converted = {role: values * of_payments for role, values in self.payments.flows().items()}
            self.payments = replace(self.payments, **converted)

    def _finish(self) -> Tables:
        self._in_one_currency()
        payments = self.payments
        if payments is not None and not self.log.problems:
            payments = ledger_rows.as_increments(self.cells, payments.by_account())
            if self.cells.whole and len(payments) and payments.account[0] >= len(self.table):
                self._complain_of_unknown_ids(payments)
        ead = self.terms.get("ead", np.ones(0))
        if self.cells.whole and 2 * (ead <= 0).sum() > len(self.table) and not self.log.problems:
            cause = "most exposures are 0 or less. Give what was owed at default as a positive amount."
            self.cells.complain(self.table, self.columns["ead"], ead <= 0, cause)
        self.log.stop_at_problems()
        assert self.ids is not None
        tables = Tables(
            terms=self.terms,
            covariates=pd.DataFrame(self.covariates, index=account_fields.id_index(self.ids), copy=False),
            payments=payments,
            notes=tuple(self.log.notes),
            layout=self.layout,
            columns=self.columns,
            detected=self.log.detected,
            whole=self.cells.whole,
        )
        return tidied(tables, self.table, self.options)

    def _complain_of_unknown_ids(self, payments: Payments) -> None:
        assert self.ids is not None
        column = self.columns.get("payments.account_id", self.columns["account_id"])
        self.log.problems.append(
            f"{payments.origin.name}, column {column!r}: none of its {counted(len(payments), 'row')} has an "
            f"account in {self.table.name}. Its ids look like {listed(map(repr, self.unknown_ids))}, "
            f"the accounts' like {self.ids[0].as_py()!r}. Check that both files use the same id."
        )
