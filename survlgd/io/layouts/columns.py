"""Which rows and columns of a table count, by the user's options, and the columns that play no role."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from survlgd.errors import listed
from survlgd.io.layouts.payments import TYPES
from survlgd.io.raw import Array, Note, RawTable, ReadingLog, distinct, is_number, is_text
from survlgd.io.roles import SUMMED_ROLES, find_roles, mapped_column, matching, patterns_of, plain, sign_in
from survlgd.io.values.cells import Cells, word_key
from survlgd.io.values.covariates import without_missing
from survlgd.io.values.dates import looks_like_dates
from survlgd.io.values.ids import with_joined_ids
from survlgd.options import ReadOptions, option
from survlgd.wording import of_reading as wording

_FEW_VALUES = 30
_SAMPLE_ROWS = 5000
# Any of these shows that not every row is a recovery.
_NO_RECOVERY = re.compile(
    r"(?i)\b(costs?|fees?|charges?|expenses?|draw(ing|down)s?|write.?offs?|interest|reversals?|refunds?|dr)\b"
)
# Whole numbers are taken for money if they are often 0 or blank, or often round. Both shares are judgements.
_MAX_FILLED_SHARE = 0.9
_MIN_ROUND_SHARE = 0.6  # multiples of 5, which are 0.2 of a key's or a counter's values
# By option: what it acts on in words, and then the roles of which a book must have one.
_NEEDS = {
    "types": ("column of types", "type"),
    "outcomes": ("column of outcomes", "outcome"),
    "where": ("payment rows", "payment rows"),
    "blanks": ("monthly amounts", "monthly amounts", "balance"),
    "cumulative": ("monthly amounts", "monthly amounts", "cost", "drawing"),
    "receipts": ("column of cash", "amount", "recovered"),
    "costs": ("column of costs", "cost", "type"),
    "drawings": ("column of drawings", "drawing", "type"),
    "repeated": ("payment rows", "payment rows", "tape rows"),
    "whole_months": ("dated payments", "dated payments"),
    "payments_names": ("second table", "second table"),
}


def prepared(table: RawTable, options: ReadOptions, keep_rows: bool = False) -> RawTable:
    """What every table gets as it is opened: blanks for the `missing` codes, and its id in one column."""
    chosen_by = [*options.where, *options.accounts_where]
    return with_joined_ids(without_missing(table, options, keep_rows), options.columns, chosen_by)


def refuse_idle_options(cells: Cells, layout: str, roles: Collection[str]) -> None:
    """An option or a named role that could change nothing in a book with these roles is a mistake."""
    options = cells.options
    has = {role.split(".")[-1] for role in roles} | ({"second table"} if len(cells.tables) > 1 else set())
    idle = {
        option(name): f"it has no {_NEEDS[name][0]}"
        for name, value in options.given().items()
        if name in _NEEDS and value not in (False, "positive") and not has & set(_NEEDS[name][1:])
    }
    for role, factor in options.scale.items():
        if role not in has and not (role == "amount" and "recovered" in has):
            idle[option("scale", {role: factor})] = f"it has no column for {role}"
    for role, name in options.columns.items():
        if name and role.split(".")[-1] not in has:
            idle[option("columns", {role: name})] = f"it reads no {role} from there"
    for name in options.date_formats:
        if plain(name) not in cells.log.formats_used and cells.whole:
            idle[option("date_format")] = f"it has no dates to read so{f' in {name!r}' if name else ''}"
    cells.log.problems += [
        f"{given} changes nothing in {cells.tables[0].name}, which is read as {layout}: {why}. Leave it out."
        for given, why in idle.items()
    ]


def with_sums(cells: Cells, table: RawTable, side: str, roles: Sequence[str] = SUMMED_ROLES) -> RawTable:
    """A role that names several columns gets one, of that name, with their sum or difference."""
    parts: list[str] = []
    given = table.columns
    for role in roles:
        wanted = mapped_column(cells.options.columns, role, side) or ""
        if len(names := matching(wanted, given)) > 1:
            kind = "amount" if role == "recovered" else role
            total = sum_of([sign_in(wanted, name) * cells.numbers(table, name, role=kind) for name in names])
            table = table.with_column(wanted, pa.array(total, from_pandas=True))
            parts += names
        elif (
            names and names != [wanted] and len(patterns_of(wanted)) > 1 and plain(wanted) != plain(names[0])
        ):
            cells.log.problems.append(
                f"{table.name} has only {names[0]!r} of {wanted!r}. Name columns of one table for {role}."
            )
    return table.drop(name for name in parts if name not in cells.options.columns.values())


def sum_of(columns: Sequence[Array]) -> Array:
    """Blank only where all are."""
    if len(columns) == 1:
        return columns[0]
    return np.where(np.isnan(columns).all(axis=0), np.nan, np.nansum(columns, axis=0))


def _replaced(table: RawTable, names: Sequence[str], name: str, values: Array) -> RawTable:
    return table.drop(names).with_column(name, pa.array(values, from_pandas=True))


def with_net_of_sides(cells: Cells, table: RawTable) -> RawTable:
    """A ledger with a credit and a debit column and no amount: the amount is the one less the other."""
    sides = find_roles(table, ("credit", "debit", "amount"), cells.options.columns, ReadingLog(), "payments")
    if "amount" in sides or "credit" not in sides:
        return table
    mapped = {name for wanted in cells.options.columns.values() for name in matching(wanted, table.columns)}
    credits = cells.numbers(table, sides["credit"], role="amount")
    if "debit" not in sides or (sides["debit"] in mapped and "debit" not in cells.options.columns):
        return _replaced(table, [sides["credit"]], "amount", credits)
    debits = cells.numbers(table, sides["debit"], role="cost")
    if np.nansum(debits) < 0:  # written with their sign
        debits = -debits
    if total := float(np.nansum(debits)):
        finding = wording.debits_read_as_reversals(table.name, sides["credit"], sides["debit"])
        rows = int(np.count_nonzero(np.nan_to_num(debits)))
        cells.log.notes.append(Note(finding, amount=total, rows=rows, kind="warning"))
    return _replaced(table, list(sides.values()), "amount", sum_of([credits, -debits]))


def rows_with(cells: Cells, table: RawTable, setting: str, values_by_column: Mapping[str, Any]) -> Array:
    """The rows that have one of the given values in each of these columns, for `where` and its like."""
    keep = np.ones(len(table), bool)
    for wanted, values in values_by_column.items():
        names = [name for name in table.columns if plain(name) == plain(wanted)]
        if not names:
            offered = listed(map(repr, table.columns), 12)
            cells.log.problems.append(
                f"{table.name}: {setting} names no column {wanted!r}. Choose among {offered}."
            )
            continue
        texts, codes = distinct(table.data[names[0]])
        found = [word_key(text) for text in texts.to_pylist()]
        kept = np.isin(found, [word_key("" if value is None else value) for value in values])
        if len(table) and not kept.any() and cells.whole:
            cells.log.problems.append(
                f"{table.name}, column {names[0]!r}: no row has {listed(map(repr, values))}. "
                f"Its values are {listed(map(repr, texts.to_pylist()), 12)}."
            )
        keep &= kept[codes]
    return keep


def chosen_rows(cells: Cells, table: RawTable, amount: str | None) -> Array:
    """Which rows `where` keeps. The others' cash is a step of the log."""
    keep = rows_with(cells, table, "where", cells.options.where)
    if not keep.all():
        out = np.flatnonzero(~keep)
        cash = cash_in(cells, table.take(out), amount).sum()
        cells.log.notes.append(table.note(wording.PAYMENTS_NOT_CHOSEN, out, "step", 0.0 - float(cash)))
    return keep


def made_constant(options: ReadOptions) -> set[str]:
    """The plain names of the columns of which `accounts_where` keeps one value. They are no covariates."""
    return {plain(name) for name, values in options.accounts_where.items() if len(values) == 1}


def cash_in(cells: Cells, table: RawTable, amount: str | None) -> Array:
    """For a note. A cell that cannot be read counts as 0, and is not complained of here."""
    if amount is None:
        return np.zeros(len(table))
    cash = np.nan_to_num(cells.quiet().money(table, amount, "amount"))
    return -cash if cells.options.receipts == "negative" else cash


def with_calendar_months(cells: Cells, table: RawTable, year: str, month: str, name: str) -> RawTable:
    """A year and a month of the year become one column of dates."""
    years = cells.numbers(table, year, blank="Give each row its year.")
    months = cells.numbers(table, month, blank="Give each row its month.")
    cells.complain(table, month, ~np.isin(months, np.arange(1, 13)), "not a month from 1 to 12. Correct it.")
    stamps = np.clip(np.nan_to_num(years * 100 + months), 0, 1e9).astype(np.int64)
    return table.drop([year, month]).with_column(name, pa.array(stamps))


def check_unused(
    cells: Cells, table: RawTable, names: Sequence[str], roles: Mapping[str, str], account: Array
) -> None:
    """A payments column that plays no role may still say which rows are cash, so none passes in silence.

    `account` numbers each row's account.
    """
    settled = set(map(plain, [*cells.options.unused, *cells.options.where]))
    sample = table.sample(_SAMPLE_ROWS)
    for name in names:
        column = table.data[name]
        is_scalar = is_text(column) or is_number(column) or pa.types.is_boolean(column.type)
        if plain(name) in settled or column.null_count == len(column) or not is_scalar:
            continue
        if _holds_money(cells, sample, name):
            total = float(np.nansum(_numbers(cells, table, name)))
            finding = wording.money_column_unused(table.name, name, roles.get("amount", "amount"))
            cells.log.notes.append(Note(finding, amount=total, kind="warning"))
        elif len(distinct(sample.data[name])[0]) <= _FEW_VALUES:
            _check_few_values(cells, table, name, roles, account)


def _numbers(cells: Cells, table: RawTable, name: str) -> Array:
    """All NaN where the column is not one of numbers."""
    values, unreadable = cells.quiet().parse_numbers(table, name, "amount")
    return np.full(len(table), np.nan) if unreadable.any() else values


def _holds_money(cells: Cells, table: RawTable, name: str) -> bool:
    """Sums with cents; or whole ones that are varied, and that are often none, as no key or counter is."""
    values = _numbers(cells, table, name)
    sums = values[~np.isnan(values) & (values != 0)]
    column = table.data[name]
    if not len(sums) or (is_text(column) and looks_like_dates(distinct(column)[0].to_pylist())):
        return False
    if (sums != np.round(sums)).any():
        return True
    often_none = len(sums) < _MAX_FILLED_SHARE * len(values)
    often_round = (sums % 5 == 0).mean() > _MIN_ROUND_SHARE
    return bool(len(np.unique(sums)) > _FEW_VALUES and (often_none or often_round))


def _check_few_values(
    cells: Cells, table: RawTable, name: str, roles: Mapping[str, str], account: Array
) -> None:
    texts, codes = distinct(table.data[name])
    values = texts.to_pylist()
    names_other_flows = any(_NO_RECOVERY.search(value.replace("_", " ")) for value in values)
    if names_other_flows and "type" not in cells.options.columns:
        cells.log.problems.append(
            f"{table.name}, column {name!r}: it seems to tell recoveries from costs or drawings. "
            f"If so, say {option('columns', {'type': name})}; "
            f"if not, {option('columns', {'type': ''})} or {option('unused', [name])}."
        )
    is_key_or_remark = len(values) > max(5, len(table) / 2)
    if len(values) < 2 or is_key_or_remark or looks_like_dates(filter(None, values)):
        return
    cash = np.bincount(codes, cash_in(cells, table, roles.get("amount")), len(values))
    order = np.argsort(-np.abs(cash), kind="stable")
    finding = wording.category_column_unused(
        table.name, name, [(values[at], float(cash[at])) for at in order]
    )
    when = table.data[roles["date"] if "date" in roles else roles["month"]]
    # A product or a region describes the account, and a year the date. Neither can mark a row as no cash.
    harmless = (
        cells.options.columns.get("type") == ""
        or _constant_within(codes, account)
        or _constant_within(codes, distinct(when)[1], 10)
    )
    cells.log.notes.append(Note(finding, kind="note" if harmless else "warning"))


def _constant_within(codes: Array, groups: Array, min_repeats: int = 5) -> bool:
    """Whether each group has one code, with enough rows beyond the groups' first to show it."""
    one = np.zeros(groups.max() + 1, codes.dtype)
    one[groups] = codes
    repeats = len(groups) - np.count_nonzero(np.bincount(groups))
    return bool(repeats >= max(min_repeats, len(groups) / 3) and (one[groups] == codes).all())


def looks_like_types(column: pa.ChunkedArray) -> bool:
    """For a long panel, whose other columns are covariates."""
    return is_text(column) and "recovery" in {
        TYPES.get(plain(word)) for word in distinct(column)[0][:1000].to_pylist()
    }
