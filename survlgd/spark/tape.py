"""Finds a tape's defaults on the cluster, by the ordinary rules, for one share of the loans at a time."""

from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from survlgd.errors import InputError
from survlgd.io.layouts.tables import Tables
from survlgd.io.options import ReadOptions
from survlgd.io.roles import TAPE_ALIASES
from survlgd.portfolio import log
from survlgd.portfolio.opening import Request
from survlgd.portfolio.tape import Tape, opened_tape
from survlgd.portfolio.tapes.defaults import TapeDefaults, find_defaults
from survlgd.portfolio.tapes.rules import TapeRules
from survlgd.spark.partitions import PACKED, Partitions, packed, run
from survlgd.spark.reading import SHARE, as_frame, by_share, check_same_conventions, count_shares, id_column

_ROWS_EACH = 5_000_000


def read_tape(
    spark: Any, tape: Any, loans: Any = None, *, partitions: int | None = None, **settings: Any
) -> Tape:
    """From your SparkSession, and Spark DataFrames or Parquet paths. The settings are `survlgd.read_tape`'s.

    The monthly rows stay on the cluster. The defaults, their cash and a row for each performing loan come
    to the driver as an ordinary `Tape`, whose findings cover them all.
    """
    names = [field.name for field in fields(TapeRules) if field.name in settings]
    rules = TapeRules(**{name: settings.pop(name) for name in names})
    request = Request.of(None, None, None, "net", **settings)
    options = request.options
    rows = as_frame(spark, tape, "tape", options.time_zone)
    shares = count_shares(rows, "tape", partitions, _ROWS_EACH)
    grouped = by_share(rows, id_column(rows, "accounts", options, TAPE_ALIASES), shares)

    def with_terms(rows: pa.Table, terms: pa.Table | None) -> pa.Table:
        return packed(run(partial(_defaults_of, rules, options, terms), rows))

    if loans is None:
        found = grouped.applyInArrow(lambda rows: with_terms(rows, None), PACKED)
    else:
        terms = as_frame(spark, loans, "loans", options.time_zone)
        terms = by_share(terms, id_column(terms, "payments", options, TAPE_ALIASES), shares)
        found = grouped.cogroup(terms).applyInArrow(with_terms, PACKED)
    parts = Partitions[TapeDefaults](found).collect(lambda part: part)
    return opened_tape(_joined(parts), request, (tape, loans))


def _defaults_of(
    rules: TapeRules, options: ReadOptions, terms: pa.Table | None, rows: pa.Table
) -> TapeDefaults:
    loans = None if terms is None else terms.drop_columns(SHARE)
    try:
        found = find_defaults(rows.drop_columns(SHARE), loans, rules, options)
    except InputError as error:
        raise InputError(
            *(f"{problem} (This is within one partition.)" for problem in error.problems)
        ) from None
    assert found.tables.payments is not None
    payments = replace(found.tables.payments, row=None)
    notes = tuple(replace(note, examples=()) for note in found.tables.notes)
    return replace(found, tables=replace(found.tables, payments=payments, notes=notes))


def _joined(parts: Sequence[TapeDefaults]) -> TapeDefaults:
    check_same_conventions([part.tables.detected for part in parts])
    if len({part.last_month for part in parts}) > 1:
        raise InputError(
            "The partitions' shares of the tape end in different months, since few loans reach its end. "
            "Use fewer partitions, or remove the stray late rows."
        )
    notes = [note for part in parts for note in part.tables.notes]
    warned = {note.rule for note in notes if note.kind == "warning"}
    merged = [replace(note, kind="warning") if note.rule in warned else note for note in log.merged(notes)]
    tables = Tables.joined([part.tables for part in parts])
    tables = tables.take(np.argsort(tables.covariates.index))
    performing = pd.concat([part.performing for part in parts]).sort_values("account_id", ignore_index=True)
    reconciliation = pd.concat([part.reconciliation for part in parts]).loc[tables.covariates.index]
    return replace(
        parts[0],
        tables=replace(tables, notes=tuple(merged)),
        performing=performing,
        reconciliation=reconciliation,
    )
