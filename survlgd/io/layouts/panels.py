"""One-file layouts: a column per month (wide), or a row per account and month (long)."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from survlgd.errors import listed
from survlgd.io.layouts.accounts import is_open
from survlgd.io.layouts.payments import Payments
from survlgd.io.options import spelt
from survlgd.io.raw import Array, Note, RawTable, is_text, matches, to_numpy
from survlgd.io.roles import ALIASES, plain
from survlgd.io.values.cells import Cells
from survlgd.io.values.dates import NEVER, month_end, month_of, read_dates

_MONTHLY_CHARGE = re.compile(r"(?i)(cost|drawing)s?[\W_]*m?\d+([\W_]\d+)*$")
_NUMBERED = re.compile(r"(?i)(?P<what>.*?)[\W_]*(?:m|mo|mth|month|period)?[\W_]*(?P<month>\d{1,3})")


@dataclass(frozen=True)
class WideColumns:
    names: dict[str, dict[int, str]]  # role, then month since default or calendar month
    calendar: bool

    @property
    def all(self) -> list[str]:
        return [name for months in self.names.values() for name in months.values()]


def find_wide_columns(cells: Cells, table: RawTable) -> WideColumns | None:
    families: dict[tuple[str, str], dict[int, str]] = {}
    for name in table.columns:
        match = _NUMBERED.fullmatch(name)
        what = plain(match["what"]) or "amount" if match else ""
        for role in ("amount", "cost", "drawing"):
            if match and what in ALIASES[role]:
                families.setdefault((role, name[: match.start("month")].lower()), {})[int(match["month"])] = (
                    name
                )
    names: dict[str, dict[int, str]] = {}
    for role in ("amount", "cost", "drawing"):
        series = [
            months for (of, _), months in families.items() if of == role and (min(months) <= 1 or names)
        ]
        if len(series) > 1:
            starts = listed(repr(months[min(months)]) for months in series)
            cells.log.problems.append(f"{table.name}: {starts} each start a monthly {role}. Keep one series.")
        names |= {role: series[0]} if series else {}
    if "amount" in names:
        return _checked(cells, table, WideColumns(names, calendar=False))
    readings = read_dates(table.columns)
    dated = np.flatnonzero(np.minimum.reduce(list(readings.days.values())) != NEVER)
    if len(dated) < 2:
        return None
    # Month columns are one month apart, which settles 01/02/2020 where nothing else does.
    monthly = [
        order
        for order, days in readings.days.items()
        if (days[dated] != NEVER).all() and len(np.unique(month_of(days[dated]))) == len(dated)
    ]
    order = monthly[0] if len(monthly) == 1 else cells.order(table, None, readings, dated)
    days = readings.days[order]
    dated = dated[days[dated] != NEVER]
    months = {int(month): table.columns[at] for month, at in zip(month_of(days[dated]), dated, strict=True)}
    if len(months) < len(dated):
        cells.log.problems.append(f"{table.name}: two columns fall in one month. Keep a column per month.")
    return _checked(cells, table, WideColumns({"amount": months}, calendar=True))


def _checked(cells: Cells, table: RawTable, wide: WideColumns) -> WideColumns:
    months = wide.names["amount"]
    used = {name for series in wide.names.values() for month, name in series.items() if month in months}
    if lost := [name for name in table.columns if _MONTHLY_CHARGE.match(name) and name not in used]:
        cells.log.problems.append(
            f"{table.name}: {listed(map(repr, lost))} match no month's cash. Name them cost_1.. beside M1.., "
            "or give the flows as a payments table."
        )
    gaps = [months[month] for month in sorted(months)[:-1] if month + 1 not in months]
    if gaps:
        cells.log.problems.append(
            f"{table.name}: no column for the month after {listed(map(repr, gaps))}. Add it, with zeros "
            "if nothing was paid."
        )
    return wide


def read_wide(
    cells: Cells, table: RawTable, wide: WideColumns, terms: Mapping[str, Array], as_of: int | None
) -> tuple[Payments, Array]:
    """The cells as payments, each at its row's position, and the months that each row has been watched."""
    months = np.array(sorted(wide.names["amount"]), np.int32)
    # Beside zeros that are written out, a dash is no accountant's zero but a blank.
    cash = [table.data[name] for name in wide.names["amount"].values()]
    zeros = any(map(is_text, cash)) and any(
        matches(each.cast(pa.string()), r"^\W*0([.,]0+)?\W*$").any() for each in cash
    )
    dash = np.nan if zeros else 0.0
    grids = {
        role: np.column_stack(
            [
                cells.numbers(table, names[month], money=True, dash=dash)
                if month in names
                else np.zeros(len(table))
                for month in months
            ]
        )
        for role, names in wide.names.items()
    }
    filled = ~np.isnan(grids["amount"])
    start = None
    if "default_date" in terms and not cells.log.problems:
        start = month_of(terms["default_date"])
    if wide.calendar:
        used = filled.any(axis=0) | (cells.options.blanks == "zero")
        last = months[used].max(initial=months[0])
        observed = np.maximum(last - (last if start is None else start), 0) + np.zeros(len(table), np.int32)
        if start is not None:
            if cells.options.blanks == "unobserved":
                observed = np.maximum(np.where(filled, months, 0).max(axis=1) - start, 0)
            rule = (
                f"accounts whose first months lie before {wide.names['amount'][months[0]]!r} are taken to "
                "have paid nothing in them"
            )
            cells.note(table, rule, start + 1 < months[0], "warning")
        inside = (months > (0 if start is None else start[:, None])) & (months <= last)
    else:
        observed = terms.get("months_observed", None)
        if observed is None:
            observed = _months_watched(cells, table, wide, grids["amount"], months, start, terms, as_of)
        observed = np.minimum(observed, months[-1])
        inside = (months >= 1) & (months <= observed[:, None])
    rule = "blanks in months that were observed read as " + (
        "no change" if cells.options.cumulative else "zero"
    )
    cells.note(table, rule, (inside & ~filled).any(axis=1))
    rows, at = np.nonzero(
        filled | np.logical_or.reduce([np.nan_to_num(grid) != 0 for grid in grids.values()])
    )
    sums = {role: grid[rows, at] for role, grid in grids.items()}
    if not cells.options.cumulative:
        sums = {role: np.nan_to_num(values) for role, values in sums.items()}
    timing = {"day": month_end(months)[at]} if wide.calendar else {"month": months[at]}
    numbers = table.row_numbers(rows).astype(np.int32)
    return Payments(rows.astype(np.int32), row=numbers, source=table.name, **sums, **timing), observed


def _months_watched(
    cells: Cells,
    table: RawTable,
    wide: WideColumns,
    amounts: Array,
    months: Array,
    start: Array | None,
    terms: Mapping[str, Array],
    as_of: int | None,
) -> Array:
    """What trailing blanks mean: months still to come where they form a triangle, else it must be said."""
    filled = ~np.isnan(amounts)
    width = int(months[-1])
    last = np.where(filled, months, 0).max(axis=1)
    everything = np.full(len(table), width, np.int32)
    short = last < width
    if cells.options.blanks == "zero" or not short.any():
        return everything
    if cells.options.blanks == "unobserved":
        return np.asarray(last)
    if start is not None:
        edge = int((start + last).max())
        expected = np.clip(edge - start, 0, width)
        close_day = terms.get("close_date", np.full(len(table), NEVER))
        ended = close_day != NEVER
        ended[ended] = month_of(close_day[ended]) <= (start + last)[ended]
        short = (last < expected) & ~ended
        if as_of is not None and not ((start + last < as_of) & (last < width) & ~ended).any():
            short[:] = False  # every blank lies after the as-of date
        if not short.any():
            cells.log.detect("blanks", "unobserved" if (last == expected).all() else None)
            return np.asarray(np.where(ended, expected, last))
    elif (amounts == 0).any() and (filled | (months > last[:, None]) | (months < 1)).all():
        cells.log.detect("blanks", "unobserved")  # zeros are written out, so a blank is something else
        return np.asarray(last)
    cause = (
        "do blanks at the end of a row mean no cash, or months not yet observed? "
        f"Say {spelt('blanks', 'zero')} or {spelt('blanks', 'unobserved')}."
    )
    cells.complain(table, wide.names["amount"][width], short, cause)
    return everything


def one_row_per_account(
    cells: Cells, table: RawTable, account: Array, roles: Mapping[str, str], names: list[str]
) -> RawTable:
    """A long panel's account fields. One that changes over the months was not known at default."""
    count = int(account.max(initial=-1)) + 1

    def first_rows(rows: Array) -> Array:
        first = np.full(count, len(table))
        np.minimum.at(first, account[rows], rows)
        return first

    accounts = table.take(first_rows(np.arange(len(table))))
    columns = {}
    for name in names:
        column = table.data[name]
        if name == roles.get("outcome") and is_text(column):  # open until it ends
            column = pc.if_else(is_open(column), None, column.cast(pa.string()))
        if is_text(column) and pa.types.is_dictionary(column.type):
            comparable = column.cast(pa.string())
        else:
            comparable = column
        if pa.types.is_null(column.type):
            columns[name] = accounts.data[name]
            continue
        first = first_rows(np.flatnonzero(to_numpy(column.is_valid())))
        chosen = pa.array(first, mask=first == len(table))
        changes = to_numpy(
            pc.fill_null(pc.not_equal(comparable, comparable.take(chosen).take(account)), False)
        )
        if name not in roles.values():  # nor was one that is filled in later
            changes |= to_numpy(column.is_valid()) & ~to_numpy(accounts.data[name].is_valid())[account]
        if not changes.any() or name == roles["account_id"]:
            columns[name] = column.take(chosen)
        elif name in roles.values():
            cause = "it differs from the account's first row. An account has one value here: correct it."
            cells.complain(table, name, changes, cause)
            columns[name] = column.take(chosen)
        else:
            where = np.flatnonzero(changes)
            rule = f"{table.name}: column {name!r} changes within accounts, so it is no covariate at default"
            note = Note(rule, len(np.unique(account[where])), 0.0, len(where), table.examples(where))
            cells.log.notes.append(note)
    return replace(accounts, data=pa.table(columns))


def months_listed(cells: Cells, payments: Payments, count: int) -> Array:
    """Where a long panel does not say, an account was watched for the months that it has rows for."""
    last = np.zeros(count, np.int32)
    listed_months = np.zeros(count, np.int32)
    np.maximum.at(last, payments.account, payments.when)
    cells_seen = np.unique((payments.account.astype(np.int64) * 2048 + payments.when)[payments.when > 0])
    np.add.at(listed_months, cells_seen // 2048, 1)
    if (listed_months != last).any() or not (payments.amount == 0).any():
        cells.log.problems.append(
            f"{payments.source}: it does not say how long each account was watched. Add default_date or "
            "months_observed, or list every observed month, with 0 where nothing was paid."
        )
    cells.log.notes.append(Note("months observed taken from each account's last row", accounts=count))
    return last
