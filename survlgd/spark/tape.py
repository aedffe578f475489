"""Finds a tape's defaults on the cluster, and brings them to the driver."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from survlgd.io.layouts.tables import Tables
from survlgd.options import TapeOptions, checks_names, split_off_tape
from survlgd.portfolio.opening import Request
from survlgd.portfolio.tape import Tape, opened_tape
from survlgd.portfolio.tapes.defaults import TapeDefaults
from survlgd.portfolio.tapes.rules import TapeRules
from survlgd.spark import reading
from survlgd.spark.frames import as_frame, count_rows
from survlgd.spark.partitions import Partitions
from survlgd.spark.shares import by_share, count_shares


@checks_names
def read_tape(
    spark: Any,
    tape: Any,
    loans: Any = None,
    *,
    partitions: int | None = None,
    **settings: Unpack[TapeOptions],
) -> Tape:
    """Find a servicing tape's defaults on the cluster, and return them in memory.

    The monthly rows stay on the cluster. To keep the defaults there too, give the same tables and settings
    to `survlgd.spark.read_portfolio`.

    Args:
        spark: your SparkSession, classic or of Spark Connect.
        tape: a Spark DataFrame or a Parquet path, with a row for each loan and month.
        loans: the loans' fixed terms, in the same form.
        partitions: the shares to deal the loans into. By default each has at most 5 million rows.
        **settings: those of `survlgd.read_tape`.

    Returns:
        An ordinary `Tape`, whose log and findings cover all the loans.
    """
    of_tape, others = split_off_tape(settings)
    rules = TapeRules(**of_tape)
    request = Request.of(None, None, None, "net", **others)
    options = request.options
    rows = as_frame(spark, tape, "tape", options.time_zone)
    terms = None if loans is None else as_frame(spark, loans, "loans", options.time_zone)
    tables = reading.keyed(rows, terms, options, is_tape=True)
    shares = count_shares(count_rows(rows, tape), "tape", partitions, reading.TAPE_ROWS_EACH, spark)
    found = by_share(tables, shares, partial(reading.read_tape_share, rules, options))
    parts = Partitions[TapeDefaults](found).collect(lambda part: part)
    return opened_tape(_joined(parts), request, (tape, loans))


def _joined(parts: Sequence[TapeDefaults]) -> TapeDefaults:
    reading.check_same_conventions([part.tables.detected for part in parts])
    notes = reading.merged_notes(note for part in parts for note in part.tables.notes)
    tables = Tables.joined([part.tables for part in parts])
    tables = tables.take(np.argsort(tables.covariates.index))
    performing = pd.concat([part.performing for part in parts]).sort_values("account_id", ignore_index=True)
    reconciliation = pd.concat([part.reconciliation for part in parts]).loc[tables.covariates.index]
    return replace(
        parts[0],
        tables=replace(tables, notes=tuple(notes)),
        performing=performing,
        reconciliation=reconciliation,
    )
