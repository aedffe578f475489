"""Tables that hold no ledger: accounts to score, covariates, dated series, exchange rates and estimates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from survlgd.errors import InputError, listed, warn
from survlgd.io.formats.sources import choose, open_tables, unread_siblings
from survlgd.io.layouts.accounts import (
    RESERVED,
    Currencies,
    exchange_factors,
    id_index,
    read_months,
    read_rates,
    read_shares,
)
from survlgd.io.layouts.columns import prepared, rows_with, with_calendar_months, with_sums
from survlgd.io.layouts.tidy_tables import Tables
from survlgd.io.raw import Array, Note, RawTable, ReadingLog, distinct, matches, sentence_of
from survlgd.io.roles import (
    SUMMED_ROLES,
    check_mapped_columns_exist,
    check_mapping,
    find_roles,
    patterns_of,
    plain,
    require,
    roles_named,
)
from survlgd.io.values import ids as account_ids
from survlgd.io.values.cells import Cells
from survlgd.io.values.covariates import read_covariate
from survlgd.io.values.dates import (
    NEVER,
    as_timestamps,
    looks_like_dates,
    month_of,
    month_start,
    period_starts,
)
from survlgd.options import ReadOptions
from survlgd.wording import of_reading as wording

SCORING_ROLES = ("account_id", "ead", "rate", "default_date")
_MAX_USUAL_BASE_RATE = 0.08  # a judgement: a higher median is questioned, as it may be in percent
_PREDICTIONS = {"model", "actual", "predicted_final", "months_observed", "horizon"}  # as `compare` writes


def open_plain(
    source: Any,
    label: str,
    options: ReadOptions,
    roles: Sequence[str],
    usual: Mapping[str, str] | None = None,
) -> tuple[Cells, dict[str, str]]:
    """`usual` names columns that play their roles if the table has them."""
    check_mapping(options.columns)
    table = choose(open_tables(source, label, options), "sheet", options.columns, *roles[:2])
    mapping = {role: column for role, column in options.columns.items() if role.split(".")[-1] in roles}
    ids = {role: name for role, name in (usual or {}).items() if role == "account_id"}
    table = prepared(table, replace(options, columns=ids | mapping))
    if not len(table):
        raise InputError(f"{table.name} has a header but no rows. Add some.")
    log = ReadingLog(notes=[*table.notes, *unread_siblings([table], options)])
    check_mapped_columns_exist([table], mapping, log)
    cells = Cells([table], options, log)
    if options.accounts_where:
        chosen = rows_with(cells, table, "accounts_where", options.accounts_where)
        cells.note_rows(table, wording.ACCOUNTS_NOT_CHOSEN, ~chosen, "warning")
        table = table.take(np.flatnonzero(chosen))
    for role, wanted in (usual or {}).items():  # a sum that the book was read with holds here too
        if role in SUMMED_ROLES and role in roles and role not in mapping and len(patterns_of(wanted)) > 1:
            present = [any(map(pattern.fullmatch, table.columns)) for pattern in patterns_of(wanted)]
            if all(present):
                mapping[role] = wanted
            elif any(present):
                log.notes.append(Note(wording.sum_incomplete(table.name, role, wanted), kind="warning"))
    summing = Cells([table], replace(options, columns=mapping), log)
    table = with_sums(summing, table, "accounts", [role for role in roles if role in SUMMED_ROLES])
    spelling = {plain(name): name for name in table.columns}
    for role, name in (usual or {}).items():
        if found := name if name in table.columns else spelling.get(plain(name)):
            mapping.setdefault(role, found)
    return Cells([table], options, log), find_roles(table, roles, mapping, log, "accounts")


def in_books_currency(cells: Cells, roles: Mapping[str, str]) -> Array | float:
    """What each row's money is multiplied by. As in a book, a second currency needs its exchange rate."""
    (table,) = cells.tables
    currencies = Currencies.of(cells, table, "accounts", roles)
    if currencies is None:
        if cells.options.exchange:
            cells.log.notes.append(Note(wording.currency_assumed(table.name), kind="warning"))
        return 1.0
    (factor,) = exchange_factors(cells, currencies)
    return 1.0 if factor is None else factor


def _finish(cells: Cells) -> None:
    cells.log.stop_at_problems()
    for note in cells.log.notes:
        if note.kind == "warning":
            warn(sentence_of(note))


def _unique_ids(cells: Cells, table: RawTable, column: str) -> pa.ChunkedArray:
    ids = account_ids.trimmed(account_ids.read_ids(cells, table, column))
    account_ids.check_account_ids(cells, table, column, ids, account_ids.repeated_ids(ids))
    return ids


def by_role(frame: pd.DataFrame, usual: Mapping[str, str]) -> pd.DataFrame:
    """Accounts in memory, by their ids where they have some, with each role also under its own name."""
    names = [name for name in frame if isinstance(name, str)]
    for role in SCORING_ROLES:
        found = [name for name in names if role in roles_named(name, {})]
        if usual.get(role) in names:
            found = [usual[role]]
        if role not in names and role != frame.index.name and len(found) == 1:
            frame = frame.assign(**{role: frame[found[0]]})
    return frame.set_index("account_id") if "account_id" in frame else frame


def read_accounts(
    source: Any, options: ReadOptions, kinds: Mapping[str, str], usual: Mapping[str, str], dated: bool = False
) -> pd.DataFrame:
    """Accounts to score, with those of the covariates in `kinds` that the table has.

    Those of the kind "money" are to be added up, and so must be in one currency.
    """
    cells, roles = open_plain(source, "accounts", options, SCORING_ROLES, usual)
    (table,) = cells.tables
    numbered = options.columns.get("account_id") == ""
    if not numbered:
        require(table, roles, cells.log, "account_id")
    columns: dict[str, Any] = {}
    factor = in_books_currency(cells, roles) if options.exchange or "money" in kinds.values() else 1.0
    for name, kind in kinds.items():
        alike = [column for column in table.columns if plain(column) == plain(name)]
        if name == "ead" and name in roles:
            columns[name] = cells.money(table, roles[name], "ead", blank="Give the exposure.") * factor
        elif kind == "money" and alike:
            columns[name] = cells.money(table, alike[0], "ead") * factor
        elif name == "rate" and name in roles:
            columns[name] = read_rates(cells, table, roles[name])
        elif kind == "date" and name in table.columns:
            columns[name] = as_timestamps(cells.dates(table, name, month_end=False))
        elif name in table.columns:
            columns[name] = read_covariate(cells, table, name, kind)
        elif len(alike) == 1:
            columns[name] = read_covariate(cells, table, alike[0], kind)
    if "default_date" in roles and (dated or set(kinds) - set(columns)):  # macroeconomic values go by it
        columns["default_date"] = as_timestamps(cells.dates(table, roles["default_date"], month_end=False))
    cells.log.stop_at_problems()
    rows = pa.chunked_array([np.arange(1, len(table) + 1)])
    ids = rows if numbered else _unique_ids(cells, table, roles["account_id"])
    _finish(cells)
    return pd.DataFrame(columns, index=id_index(ids))


def read_frame(
    frame: pd.DataFrame, options: ReadOptions, kinds: Mapping[str, str], usual: Mapping[str, str]
) -> pd.DataFrame:
    """As `read_accounts`, but a DataFrame needs no ids, and keeps its other columns."""
    frame = by_role(frame, {**usual, **options.columns})
    if frame.empty:
        return frame
    named = {role: name for role, name in options.columns.items() if role in ("ead", "currency")}
    options = replace(options, columns=named)
    numbered = frame.reset_index(drop=True).assign(account_id=np.arange(len(frame)))
    if not options.given():  # only the money is in doubt
        kinds = {name: kind for name, kind in kinds.items() if kind == "money"}
    sums = {role: name for role, name in usual.items() if role == "ead" and len(patterns_of(name)) > 1}
    read = read_accounts(numbered, options, kinds, {role: role for role in SCORING_ROLES} | sums)
    return frame.iloc[read.index].assign(**{name: column.array for name, column in read.items()})


def read_covariates_by_id(
    source: Any, options: ReadOptions, book: Tables
) -> tuple[dict[str, Any], list[Note]]:
    """Each column of a table, in the order of the book's accounts, and the notes for the log."""
    if isinstance(source, pd.Series):
        if source.name is None:
            raise InputError("The Series of covariates has no name. Give it one with .rename('NAME').")
        source = source.to_frame()
    usual = {"account_id": book.columns.get("account_id", "account_id")}
    if isinstance(source, pd.DataFrame) and source.index.name == usual["account_id"]:
        source = source.rename_axis("account_id")
    cells, roles = open_plain(source, "covariates", options, ("account_id",), usual)
    (table,) = cells.tables
    require(table, roles, cells.log, "account_id")
    cells.log.stop_at_problems()
    names = [name for name in table.columns if name != roles["account_id"]]
    if taken := [name for name in names if name in RESERVED]:
        raise InputError(
            f"{table.name}: {listed(map(repr, taken))} is the name of a role, not of a covariate. "
            "Rename it, or correct the input and read the book again."
        )
    if not names:
        raise InputError(f"{table.name} has ids but no other column. Add the covariates.")
    ids = _unique_ids(cells, table, roles["account_id"])
    columns = {name: read_covariate(cells, table, name) for name in names}
    cells.log.stop_at_problems()
    known = book.covariates.index
    account = account_ids.locate(cells, table, ids, pa.chunked_array([pa.array(known.to_numpy())]))
    if (account < 0).all():
        raise InputError(
            f"{table.name}: none of its ids is in the book. They look like {ids[0].as_py()!r}, "
            f"the book's like {known[:1].tolist()[0]!r}. Check that both use the same id."
        )
    cells.note_rows(table, wording.covariate_rows_unmatched(table.name), account < 0)
    row = np.full(len(known), -1)
    row[account[account >= 0]] = np.flatnonzero(account >= 0)
    if lacking := known[row < 0].tolist():
        finding = wording.covariate_rows_lacking(table.name, lacking)
        cells.log.notes.append(Note(finding, accounts=len(lacking), kind="warning"))
    if replaced := [name for name in names if name in book.covariates]:
        cells.log.notes.append(Note(wording.covariates_replaced(table.name, replaced)))
    joined = {name: pd.api.extensions.take(values, row, allow_fill=True) for name, values in columns.items()}
    return joined, cells.log.notes


def read_series(source: Any, label: str, options: ReadOptions, rates: bool = False) -> pd.DataFrame:
    """A dated table of numbers, by month number and day, in order.

    A year or a quarter is dated at its start. A rarer series has NaN between its values.
    """
    if isinstance(source, pd.Series):
        source = source.to_frame(source.name or "rate")
    if isinstance(source, pd.DataFrame) and isinstance(source.index, pd.DatetimeIndex | pd.PeriodIndex):
        source = source.rename_axis("date").reset_index()
    cells, roles = open_plain(source, label, options, ("date", "month", "period", "default_date", "year"))
    cells.log.stop_at_problems()
    table, dating, days = _dates(cells, cells.tables[0], roles)
    skipped = set(map(plain, [*dating, *roles.values(), *options.unused]))
    names = [name for name in table.columns if plain(name) not in skipped]
    # The ECB, Eurostat and the OECD describe their one value in many columns.
    names = [name for name in names if plain(name) == "obsvalue"] or names
    if remarks := [name for name in names if not matches(table.data[name].cast(pa.string()), r"\d").any()]:
        warn(wording.series_column_unused(table.name, remarks))
    if not (names := [name for name in names if name not in remarks]):
        raise InputError(f"{table.name} has dates but no values. Add a column of numbers.")
    values = {name: cells.numbers(table, name) for name in names}
    filled = ~np.isnan(list(values.values())).all(axis=0)  # a daily series has blanks on holidays
    table = table.take(np.flatnonzero(filled))
    days = days[filled]
    for name in names:
        values[name] = read_rates(cells, table, name, _MAX_USUAL_BASE_RATE) if rates else values[name][filled]
    _finish(cells)
    cells.complain(table, dating[0], pd.Index(days).duplicated(), "this date stands twice. Keep one row.")
    cells.log.stop_at_problems()
    index = pd.MultiIndex.from_arrays([month_of(days), days])
    return pd.DataFrame(values, index=index).take(np.argsort(days))


def _dates(cells: Cells, table: RawTable, roles: Mapping[str, str]) -> tuple[RawTable, list[str], Array]:
    """The table, the columns that date it, and each row's day. The dates' column may have any name."""
    if set(roles) == {"year", "month"}:
        table = with_calendar_months(cells, table, roles["year"], roles["month"], "date")
        roles = {"date": "date"}
    for name in roles.values() or table.columns:
        texts, codes = distinct(table.data[name])
        starts = period_starts(texts.to_pylist())[codes]
        if (starts != NEVER).all():
            quarters = [other for other in table.columns if plain(other) in ("quarter", "qtr", "q")]
            if quarters and quarters[0] != name:
                texts, codes = distinct(table.data[quarters[0]])
                quarter = pd.to_numeric(texts.to_pandas().str[-1], errors="coerce").to_numpy()[codes]
                cells.complain(
                    table, quarters[0], ~np.isin(quarter, (1, 2, 3, 4)), "not a quarter. Correct it."
                )
                starts = month_start(month_of(starts) + 3 * np.nan_to_num(quarter - 1).astype(np.int32))
            return table, [name, *quarters], starts
        if roles or pa.types.is_temporal(table.data[name].type) or looks_like_dates(texts.to_pylist()):
            return table, [name], cells.dates(table, name, month_end=False, blank="Give each row its month.")
    raise InputError(
        f"{table.name} has no column of dates, quarters or years. Its columns are "
        f"{listed(map(repr, table.columns), 12)}. Call that column date."
    )


def read_exchange(source: Any) -> Mapping[str, float]:
    """What one unit of each currency is worth in the book's, from a mapping or a table of two columns."""
    if isinstance(source, Mapping | pd.Series):
        return dict(source)
    cells, roles = open_plain(source, "exchange", ReadOptions(), ("currency",))
    (table,) = cells.tables
    if len(table.columns) != 2:
        raise InputError(
            f"{table.name} has {len(table.columns)} columns. Give a currency and one rate for each."
        )
    currency = roles.get("currency", table.columns[0])
    texts, codes = distinct(table.data[currency])
    cells.complain(
        table, currency, pd.Index(codes).duplicated(), "this currency stands twice. Keep one rate."
    )
    (column,) = set(table.columns) - {currency}
    rates = cells.numbers(table, column, blank="Give each currency its rate.")
    _finish(cells)
    return dict(zip(texts.take(codes).to_pylist(), rates.tolist(), strict=True))


def read_estimates(
    source: Any, options: ReadOptions, realised: bool = True, model: str | None = None
) -> pd.DataFrame:
    """With the id, exposure, segment, months in default and in-default estimates where the table has them."""
    wanted = ("estimated_lgd", "realised_lgd", "ead", "segment", "months_in_default", "lgd_in_default")
    cells, roles = open_plain(source, "estimates", options, wanted if realised else (wanted[0], "segment"))
    table = cells.tables[0]
    if "estimated_lgd" not in roles and set(table.columns) >= _PREDICTIONS:
        return _from_predictions(cells, table, model)
    if "estimated_lgd" not in roles and "lgd_in_default" in roles:
        roles["estimated_lgd"] = roles["lgd_in_default"]
    require(table, roles, cells.log, "estimated_lgd")
    if realised:
        require(table, roles, cells.log, "realised_lgd")
    for name in table.columns:
        if plain(name) == "elbe" and name not in roles.values():
            roles["elbe"] = name
    shares = ("estimated_lgd", "realised_lgd", "elbe", "lgd_in_default")
    columns: dict[str, Any] = {
        role: read_shares(cells, table, roles[role]) for role in shares if role in roles
    }
    if "ead" in roles:
        columns["ead"] = cells.money(table, roles["ead"], "ead", blank="Give the exposure.")
        cells.complain(table, roles["ead"], columns["ead"] <= 0, "an exposure must be above 0. Correct it.")
    if "segment" in roles:
        columns["segment"] = read_covariate(cells, table, roles["segment"], "category")
    if "months_in_default" in roles:
        name = roles["months_in_default"]
        given = np.flatnonzero(~np.isnan(cells.numbers(table, name)))
        columns["months_in_default"] = np.full(len(table), np.nan)
        columns["months_in_default"][given] = read_months(cells, table.take(given), name, minimum=0)
        ids = find_roles(table, ["account_id", "facility_id"], options.columns, cells.log)
        if "account_id" in ids:
            texts, codes = distinct(table.data[ids["account_id"]])
            columns["account_id"] = texts.take(codes).to_pandas()
    _finish(cells)
    return pd.DataFrame(columns)


def _from_predictions(cells: Cells, table: RawTable, model: str | None) -> pd.DataFrame:
    """One model's complete accounts, at the longest horizon and in the first repeat."""
    numbers = ("actual", "predicted_final", "months_observed", "horizon", "repeat", "ead")
    rows = pd.DataFrame({name: cells.numbers(table, name) for name in numbers if name in table.columns})
    rows["model"] = table.data["model"].to_pandas().astype(str)
    _finish(cells)
    rows = rows[(rows["horizon"] == rows["horizon"].max()) & (rows.get("repeat", 1) == 1)]
    complete = rows[rows["months_observed"] == rows["horizon"]]
    errors = ((complete["actual"] - complete["predicted_final"]) ** 2).groupby(complete["model"]).mean()
    if model not in (None, *errors.index) or not len(errors):
        raise InputError(
            f"{table.name} has no complete account of {model or 'any model'}. "
            f"Its models are {listed(rows['model'].unique(), 30)}."
        )
    if model is None:
        model = errors.idxmin()
        if len(errors) > 1:
            warn(wording.least_error_model_tested(table.name, len(errors), model))
    chosen = complete[complete["model"] == model]
    if partial := int((rows["model"] == model).sum()) - len(chosen):
        warn(wording.partial_accounts_untested(partial))
    found = pd.DataFrame(
        {"estimated_lgd": 1 - chosen["predicted_final"], "realised_lgd": 1 - chosen["actual"]}
    )
    return found.join(chosen.filter(["ead"])).reset_index(drop=True)
