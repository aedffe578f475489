"""The rows and accounts that are left out of tidy tables, each kind with its line in the log."""

from dataclasses import replace

import numpy as np

from survlgd.errors import InputError
from survlgd.io.layouts.payments import Payments, repeated_rows
from survlgd.io.layouts.tables import Tables
from survlgd.io.raw import Note, RawTable
from survlgd.io.roles import FLOW_ROLES
from survlgd.io.values.dates import month_of, month_start, setting_as_day
from survlgd.options import ReadOptions

UNKNOWN_ACCOUNT = "payments of no known account left out"
NO_EXPOSURE = "accounts with EAD of 0 or less left out"
REPEATS_KEPT = "repeated rows, kept (--repeated drop leaves them out)"
NOT_COVERED = "accounts that defaulted before the ledger is whole left out"


def tidied(tables: Tables, accounts: RawTable, options: ReadOptions) -> Tables:
    if tables.payments is not None:
        tables = _with_tidy_payments(tables, tables.payments, options)
    no_exposure = tables.terms["ead"] <= 0
    tables = tables.without(
        no_exposure, Note(NO_EXPOSURE, examples=accounts.examples(np.flatnonzero(no_exposure)))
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
            "cash from the default month counted, as given", np.flatnonzero(early), payments.amount[early]
        )
        payments = replace(payments, day=np.where(early, start, payments.day))
        tables = replace(tables, payments=payments, notes=(*tables.notes, note))
    if options.covered_from is None:
        return tables
    first = setting_as_day("covered_from", options.covered_from, month_end=False)
    return tables.without(tables.terms["default_date"] < first, Note(NOT_COVERED))


def _with_tidy_payments(tables: Tables, payments: Payments, options: ReadOptions) -> Tables:
    """Without the payments of unknown accounts, and with repeated rows noted or dropped."""
    notes = list(tables.notes)
    known = int(np.searchsorted(payments.account, len(tables.covariates)))
    if known < len(payments):
        unknown = np.arange(known, len(payments))
        notes.append(payments.note(UNKNOWN_ACCOUNT, unknown, -payments.amount[unknown], "step"))
        payments = payments.select(slice(known))
    if tables.layout == "wide panel":
        sums = [values != 0 for role, values in payments.columns().items() if role in FLOW_ROLES]
        payments = payments.select(np.flatnonzero(np.logical_or.reduce(sums)))
    elif len(again := repeated_rows(payments)) and options.repeated == "drop":
        notes.append(payments.note("repeated rows left out", again, -payments.amount[again], "step"))
        payments = payments.select(np.delete(np.arange(len(payments)), again))
    elif len(again):
        notes.append(payments.note(REPEATS_KEPT, again, payments.amount[again]))
    return replace(tables, payments=payments, notes=tuple(notes))
