"""Panels, which hold the accounts and their cash in one table."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from survlgd.errors import InputError, listed
from survlgd.io.layouts.accounts import is_open
from survlgd.io.layouts.columns import sum_of
from survlgd.io.layouts.payments import Payments
from survlgd.io.raw import Array, Note, RawTable, distinct, is_text, matches, one_spelling, to_numpy
from survlgd.io.roles import ALIASES, FLOW_ROLES, TAPE_ALIASES, plain, terms_of
from survlgd.io.values import ids as account_ids
from survlgd.io.values.cells import Cells
from survlgd.io.values.dates import NEVER, month_end, month_of, read_dates
from survlgd.options import option
from survlgd.wording import of_reading as wording

_NUMBER = re.compile(r"(?i)[\W_]*(?:m|mo|mth|month|period)?[\W_]*(\d{1,3})")
_MONTHLY_CHARGE = re.compile(r"(?i)(cost|drawing)s?[\W_]*m?\d+([\W_]\d+)*$")
_MONTH_SLOTS = 2048  # more than any month since default, so that an account and a month pack into one key


@dataclass(frozen=True)
class Block:
    """Columns with one prefix, by month: a number, or a calendar month."""

    prefix: str
    columns: dict[int, str]
    calendar: bool

    @property
    def name(self) -> str:
        """What its columns' names start with."""
        names = list(self.columns.values())
        shared = os.path.commonprefix(names)  # noqa: RUF071
        return re.sub(r"[\d\W_]+$", "", shared) or names[0]


@dataclass(frozen=True)
class WideColumns:
    names: dict[str, dict[int, list[str]]]  # by role and month, the columns to add up
    calendar: bool

    @classmethod
    def of(cls, blocks: Mapping[str, Sequence[Block]]) -> "WideColumns":
        names: dict[str, dict[int, list[str]]] = {role: {} for role, found in blocks.items() if found}
        for role in names:
            for block in blocks[role]:
                for month, name in block.columns.items():
                    names[role].setdefault(month, []).append(name)
        return cls(names, next(block for found in blocks.values() for block in found).calendar)

    @property
    def all(self) -> list[str]:
        return [name for months in self.names.values() for names in months.values() for name in names]


def blocks_named(cells: Cells, table: RawTable, wanted: str) -> list[Block]:
    """For each pattern such as PMT*, the columns in which the * stands for a month."""
    found = []
    for pattern, sign in terms_of(wanted):
        if sign < 0 and pattern.groups:
            raise InputError(
                f"{wanted!r} subtracts monthly columns, which can only be added. Net them first."
            )
        hits = (pattern.fullmatch(name) for name in table.columns) if pattern.groups == 1 else ()
        endings = {hit.string: hit[1] for hit in hits if hit}
        found += _numbered(pattern.pattern, endings) or _dated(cells, table, pattern.pattern, endings)
    return found


def blocks_found(cells: Cells, table: RawTable, prefixes: set[str]) -> list[Block]:
    """Those whose prefix, without case or signs, is one of these."""
    endings: dict[str, dict[str, str]] = defaultdict(dict)
    for name in table.columns:
        for gap in re.finditer(r"^|[\W_]+|(?<=[^\W\d_])(?=\d)", name):
            if plain(name[: gap.start()]) in prefixes:
                endings[name[: gap.start()]][name] = name[gap.end() :]
    found = []
    for prefix, rest in endings.items():
        # M1.. and month_1.. are two series, though neither has a prefix.
        series: dict[str, dict[str, str]] = defaultdict(dict)
        for name, ending in rest.items():
            series[name.rstrip("0123456789").lower()][name] = ending
        numbered = [block for names in series.values() for block in _numbered(prefix, names)]
        found += numbered + _dated(cells, table, prefix, rest)
    return found


def blocks_beside(
    cells: Cells, table: RawTable, taken: Collection[str], months: Collection[int]
) -> list[Block]:
    """Further blocks, under any prefix, that have a column for most of these months."""
    others = [name for name in table.columns if name not in taken]
    stems = Counter(plain(stem[0]) for name in others if (stem := re.match(r"\D+(?=\d)", name)))
    enough = max(2, len(months) // 2 + 1)
    prefixes = {stem for stem, count in stems.items() if count >= enough}
    found = blocks_found(cells, table.select(others), prefixes)
    return [block for block in found if len(block.columns.keys() & set(months)) >= enough]


def _numbered(prefix: str, endings: Mapping[str, str]) -> list[Block]:
    numbers = {name: _NUMBER.fullmatch(ending) for name, ending in endings.items()}
    columns = {int(number[1]): name for name, number in numbers.items() if number}
    return [Block(prefix, columns, calendar=False)] if columns else []


def _dated(cells: Cells, table: RawTable, prefix: str, endings: Mapping[str, str]) -> list[Block]:
    names = [
        name
        for name, ending in endings.items()
        if re.search(r"\d\d", ending) and not _NUMBER.fullmatch(ending)
    ]
    if len(names) < 2:
        return []
    readings = read_dates(endings[name].strip("_ ").replace("_", "-") for name in names)
    dated = np.flatnonzero(np.minimum.reduce(list(readings.days.values())) != NEVER)
    if len(dated) < 2:
        return []
    # Month columns are one month apart, which settles 01/02/2020 where nothing else does.
    monthly = [
        order
        for order, days in readings.days.items()
        if (days[dated] != NEVER).all() and len(np.unique(month_of(days[dated]))) == len(dated)
    ]
    days = readings.days[monthly[0] if len(monthly) == 1 else cells.order(table, None, readings, dated)]
    dated = dated[days[dated] != NEVER]
    columns = {int(month): names[at] for month, at in zip(month_of(days[dated]), dated, strict=True)}
    if len(columns) < len(dated):
        cells.log.problems.append(f"{table.name}: two columns fall in one month. Keep a column per month.")
    return [Block(prefix, columns, calendar=True)]


def find_wide_columns(cells: Cells, table: RawTable) -> WideColumns | None:
    """The monthly cash of a panel with a row for each account."""
    blocks: dict[str, list[Block]] = {}
    for role in FLOW_ROLES:
        if "*" in (wanted := cells.options.columns.get(role, "")):
            found = blocks_named(cells, table, wanted)
        else:
            found = blocks_found(cells, table, ALIASES[role] | ({""} if role == "amount" else set()))
            if role == "amount" and not any(block.calendar or min(block.columns) <= 1 for block in found):
                found = blocks_found(cells, table, TAPE_ALIASES[role])
            found = [block for block in found if block.calendar or min(block.columns) <= 1 or blocks]
            found = [block for block in found if not block.calendar] or found
            if len(found) > 1:
                starts = listed(repr(block.columns[min(block.columns)]) for block in found)
                cells.log.problems.append(
                    f"{table.name}: {starts} each start a monthly {role}. "
                    f"Name those that count, as in {option('columns', {role: 'PMT* + REC*'})}."
                )
        if role == "amount" and not found:
            return None
        blocks[role] = [block for block in found if block.calendar == blocks.get("amount", found)[0].calendar]
    return _checked(cells, table, WideColumns.of(blocks))


def _checked(cells: Cells, table: RawTable, wide: WideColumns) -> WideColumns:
    months = wide.names["amount"]
    used = {name for role in wide.names.values() for month in months for name in role.get(month, ())}
    charges = [name for name in table.columns if _MONTHLY_CHARGE.match(name) or name in wide.all]
    if lost := [name for name in charges if name not in used]:
        cells.log.problems.append(
            f"{table.name}: {listed(map(repr, lost))} match no month's cash. Name them cost_1.. beside M1.., "
            "or give the flows as a payments table."
        )
    check_no_gaps(cells, table, months, "with zeros if nothing was paid")
    return wide


def check_no_gaps(cells: Cells, table: RawTable, months: Mapping[int, Sequence[str]], how: str) -> None:
    if gaps := [months[month][0] for month in sorted(months)[:-1] if month + 1 not in months]:
        cells.log.problems.append(
            f"{table.name}: no column for the month after {listed(map(repr, gaps))}. Add it, {how}."
        )


# The long panel: a row for each account and month.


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
        if pa.types.is_null(column.type):
            columns[name] = accounts.data[name]
            continue
        if name == roles.get("outcome") and is_text(column):  # open until it ends
            column = pc.if_else(is_open(cells, table, name), None, column.cast(pa.string()))
        comparable = column
        if is_text(column):
            texts, codes = distinct(column)
            spellings = one_spelling(texts).dictionary_encode().indices
            comparable = spellings.take(pa.array(codes, mask=to_numpy(column.is_null())))
        first = first_rows(np.flatnonzero(to_numpy(column.is_valid())))
        chosen = pa.array(first, mask=first == len(table))
        first_value = comparable.take(chosen).take(account)
        changes = to_numpy(pc.fill_null(pc.not_equal(comparable, first_value), False))
        if name not in roles.values():  # nor was one that is filled in later
            changes |= to_numpy(column.is_valid()) & ~to_numpy(accounts.data[name].is_valid())[account]
        if not changes.any() or name == roles["account_id"]:
            columns[name] = column.take(chosen)
        elif name in roles.values():
            cause = (
                "it differs from the account's first row. An account has one value here: correct it, "
                f"or if it is a running balance, say {option('columns', {'balance': 'NAME'})}."
            )
            cells.complain(table, name, changes, cause)
            columns[name] = column.take(chosen)
        else:
            where = np.flatnonzero(changes)
            note = table.note(wording.time_varying_column(table.name, name), where)
            cells.log.notes.append(replace(note, accounts=len(np.unique(account[where]))))
    return replace(accounts, data=pa.table(columns))


def months_listed(cells: Cells, payments: Payments, count: int) -> Array:
    """Where a long panel does not say, an account was observed for the months that it has rows for."""
    last = np.zeros(count, np.int32)
    np.maximum.at(last, payments.account, payments.when)
    keys = np.unique((payments.account.astype(np.int64) * _MONTH_SLOTS + payments.when)[payments.when > 0])
    if (np.bincount(keys // _MONTH_SLOTS, minlength=count) != last).any() or not (payments.amount == 0).any():
        cells.log.problems.append(
            f"{payments.origin.name}: it does not say how long each account was watched. Add default_date or "
            "months_observed, or list every observed month, with 0 where nothing was paid."
        )
    cells.log.notes.append(Note(wording.MONTHS_OBSERVED_INFERRED, accounts=count))
    return last


def defaults_of(cells: Cells, table: RawTable, roles: Mapping[str, str]) -> Array:
    """A number for each row's default. A loan has several where its rows have several default dates."""
    loan = account_ids.group(account_ids.read_ids(cells, table, roles["account_id"]))
    if "default_date" not in roles or table.data[roles["default_date"]].null_count:
        return loan
    day = distinct(table.data[roles["default_date"]])[1]
    return account_ids.group(pa.chunked_array([loan.astype(np.int64) * (day.max(initial=0) + 1) + day]))


# The wide panel: a row for each account, and a column for each month's cash.


def question_balances(cells: Cells, table: RawTable, wide: WideColumns, ead: str | None) -> None:
    """A balance for each month makes a tape, whose loans need not be in default at all."""
    months = wide.names["amount"]
    for block in blocks_beside(cells, table, wide.all, months) if len(months) > 2 else ():
        names = [block.columns[month] for month in sorted(block.columns)]
        if not re.search(r"(?i)bal|bill|upb|saldo|owed|outst|dpd|due", block.name) and ead not in names:
            continue
        if plain(block.name) not in map(plain, cells.options.unused):
            finding = wording.panel_may_be_tape(table.name, block.name, names[0], names[-1], ead == names[-1])
            cells.log.notes.append(Note(finding, kind="warning"))


def read_wide(
    cells: Cells, table: RawTable, wide: WideColumns, terms: Mapping[str, Array], as_of: int | None
) -> tuple[Payments, Array]:
    """The cells as payments, each at its row's position, and the months that each row has been observed."""
    months = np.array(sorted(wide.names["amount"]), np.int32)
    grids = _grids(cells, table, wide, months)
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
            if cells.options.covered_from is None:
                first_day = f"{np.datetime64(int(months[0]), 'M')}-01"
                finding = wording.months_before_panel(
                    table.name, wide.names["amount"][months[0]][0], first_day
                )
                cells.note_rows(table, finding, start + 1 < months[0], "warning")
        inside = (months > (0 if start is None else start[:, None])) & (months <= last)
    else:
        observed = terms.get("months_observed")
        if observed is None:
            observed = _months_observed(cells, table, wide, grids["amount"], months, start, terms, as_of)
        observed = np.minimum(observed, months[-1])
        inside = (months >= 1) & (months <= observed[:, None])
    finding = wording.blank_months_filled(table.name, bool(cells.options.cumulative))
    cells.note_rows(table, finding, (inside & ~filled).any(axis=1))
    nonzero = np.logical_or.reduce([np.nan_to_num(grid) != 0 for grid in grids.values()])
    rows, at = np.nonzero(filled | nonzero)
    sums = {role: grid[rows, at] for role, grid in grids.items()}
    if not cells.options.cumulative:
        sums = {role: np.nan_to_num(values) for role, values in sums.items()}
    timing = {"day": month_end(months)[at]} if wide.calendar else {"month": months[at]}
    numbers = table.row_numbers(rows).astype(np.int32)
    return Payments(rows.astype(np.int32), row=numbers, origin=table.origin, **sums, **timing), observed


def _grids(cells: Cells, table: RawTable, wide: WideColumns, months: Array) -> dict[str, Array]:
    """For each role, its sums by row and month."""
    # Beside zeros that are written out, a dash is no accountant's zero but a blank.
    cash = [table.data[name] for names in wide.names["amount"].values() for name in names]
    zeros = (matches(each.cast(pa.string()), r"^\W*0([.,]0+)?\W*$").any() for each in cash)
    dash = np.nan if any(map(is_text, cash)) and any(zeros) else 0.0

    def total(role: str, month: int) -> Array:
        if month not in wide.names[role]:
            return np.zeros(len(table))
        return sum_of([cells.money(table, name, role, dash=dash) for name in wide.names[role][month]])

    return {role: np.column_stack([total(role, month) for month in months]) for role in wide.names}


def _months_observed(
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
        f"Say {option('blanks', 'zero')} or {option('blanks', 'unobserved')}."
    )
    cells.complain(table, wide.names["amount"][width][0], short, cause)
    return everything
