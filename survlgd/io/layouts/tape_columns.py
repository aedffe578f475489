"""Whether a table is a tape, which columns play its roles, and a wide tape as a long one."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from survlgd.errors import InputError
from survlgd.io.formats.typed_tables import blank_column, joined
from survlgd.io.layouts.columns import sum_of
from survlgd.io.layouts.panels import Block, blocks_beside, blocks_found, blocks_named, check_no_gaps
from survlgd.io.raw import EXAMPLES, Array, Note, RawTable, ReadingLog, distinct, is_text, matches, to_numpy
from survlgd.io.roles import (
    MONEY_ROLES,
    TAPE_ALIASES,
    find_roles,
    mapped_column,
    matching,
    require,
    roles_among,
    sign_in,
)
from survlgd.io.values.cells import NO_VALUE, Cells
from survlgd.io.values.dates import month_end, month_of, read_dates, setting_as_day
from survlgd.io.values.numbers import read_numbers
from survlgd.options import ReadOptions, either, option
from survlgd.wording import of_reading as wording

STATUS_ROLES = ("days_past_due", "months_past_due", "in_default")
SUM_ROLES = ("balance", "amount", "cost", "drawing", "interest", "write_off")
_TAPE_ROLES = ("account_id", "date", *STATUS_ROLES, *SUM_ROLES, "default_date", "outcome", "close_date")
_MONTH = "month of the tape"
_FLAG_WORDS = {
    "on": "1 y yes true t default defaulted ja oui si",
    "off": "0 n no false f performing nein non",
}
_FLAGS = {word: meaning for meaning, words in _FLAG_WORDS.items() for word in words.split()} | {"": ""}


class TapeGiven(InputError):
    """Where a book of defaults was expected."""


def refuse_tape(table: RawTable, options: ReadOptions) -> None:
    """A tape has a balance for each month, and lacks the exposure or the date of a default."""
    ordinary = roles_among(table.columns, options.columns)
    of_defaults = "ead" in ordinary and ordinary & {"default_date", "months_observed", "lgd", "recovery_rate"}
    if "balance" not in options.columns and (of_defaults or options.columns.get("ead")):
        return
    roles = set(Shape.of(Cells([table], options, ReadingLog()), table, first_month="2000-01").roles)
    has_status = "ead" not in ordinary or roles & set(STATUS_ROLES)
    if options.columns.get("balance") or (has_status and {"account_id", "date", "balance"} <= roles):
        remedy = either("`survlgd defaults`", "read_tape")
        raise TapeGiven(f"{table.name} is a monthly tape. Find its defaults first, with {remedy}.")


@dataclass(frozen=True)
class Shape:
    """`roles` names the columns of the long form. Only sums of money may have several."""

    roles: dict[str, list[str]]
    blocks: list[Block]  # none in a long tape
    months: dict[int, int]  # from each block's key to its calendar month
    given: dict[str, str]  # the roles as a settings file would name them
    first_month: int | None = None  # of a long tape whose months are numbered

    @classmethod
    def of(cls, cells: Cells, table: RawTable, first_month: Any) -> "Shape":
        mapping = dict(cells.options.columns)
        if mapping.get("month") or mapping.get("period"):
            mapping.setdefault("date", mapping.get("month") or mapping["period"])
        by_role = _blocks_by_role(cells, table)
        blocks = [block for of_role in by_role.values() for block in of_role]
        taken = [name for block in blocks for name in block.columns.values()]
        rest = table.drop(taken)
        monthly = {*by_role, "date", *SUM_ROLES} if by_role else set()
        wanted = [role for role in _TAPE_ROLES if role not in monthly]
        if (mapping.get("type") or cells.options.types) and not by_role:  # else it is the loan's type
            wanted.append("type")
        found = find_roles(rest, wanted, mapping, cells.log, "accounts", TAPE_ALIASES)
        roles = {role: [name] for role, name in found.items()}
        for role in found.keys() & set(MONEY_ROLES) & mapping.keys():
            roles[role] = matching(mapping[role], rest.columns) or roles[role]
        given = {role: mapping[role] if len(names) > 1 else names[0] for role, names in roles.items()}
        require(table, found, cells.log, "account_id")
        if not by_role:
            require(table, found, cells.log, "date")
            require(table, found, cells.log, "balance")
            first = None if first_month is None else _first_month(cells, table, first_month)
            return cls(roles, [], {}, given, first)
        balances = by_role["balance"][0]
        check_no_gaps(
            cells, table, {key: [name] for key, name in balances.columns.items()}, "even if it is blank"
        )
        keys = sorted({key for block in blocks for key in block.columns})
        blocks += blocks_beside(cells, table, [*taken, *found.values()], balances.columns)
        roles |= {role: [block.name for block in of_role] for role, of_role in by_role.items()}
        given |= {role: " + ".join(f"{name}*" for name in roles[role]) for role in by_role}
        if balances.calendar and first_month is not None:
            cells.log.problems.append(
                f"{table.name}: its months are dated. Leave out {option('first_month')}."
            )
        shift = 0 if balances.calendar else _first_month(cells, table, first_month) - min(balances.columns)
        return cls(roles | {"date": [_MONTH]}, blocks, {key: key + shift for key in keys}, given)

    def columns_for(self, roles: tuple[str, ...]) -> list[str] | None:
        """Those of the source that are needed for these roles. None for all."""
        return None if self.blocks else [name for role in roles for name in self.roles.get(role, ())]

    def long(self, table: RawTable) -> RawTable:
        """A month in which a loan has no balance and no money is no row of the tape."""
        if not self.blocks:
            return table
        blank = blank_column(len(table))
        stacked = {
            block.name: joined(
                [table.data[block.columns[key]] if key in block.columns else blank for key in self.months]
            )
            for block in self.blocks
        }
        days = month_end(np.array(list(self.months.values()))).astype(np.int32)
        stacked[_MONTH] = pa.array(np.repeat(days, len(table)), pa.date32())
        monthly = [
            name for role, names in self.roles.items() if role != "date" for name in names if name in stacked
        ]
        cells = np.flatnonzero(np.logical_or.reduce([to_numpy(stacked[name].is_valid()) for name in monthly]))
        in_blocks = {name for block in self.blocks for name in block.columns.values()}
        fixed = [name for name in table.columns if name not in in_blocks and name not in stacked]
        loan = cells % max(len(table), 1)
        if empty := int((np.bincount(loan, minlength=len(table)) == 0).sum()):
            table = table.with_note(Note(wording.empty_loans_left_out(table.name), accounts=empty))
        table = table.select(fixed).take(loan)
        for name, column in stacked.items():
            table = table.with_column(name, column.take(cells))
        return table


def _blocks_by_role(cells: Cells, table: RawTable) -> Mapping[str, list[Block]]:
    """Empty unless the balance is a block."""
    found = {}
    for role in (*SUM_ROLES, *STATUS_ROLES, "outcome"):
        wanted = cells.options.columns.get(role)
        if wanted is None:
            blocks = [
                block for block in blocks_found(cells, table, TAPE_ALIASES[role]) if len(block.columns) > 2
            ]
        else:
            blocks = blocks_named(cells, table, wanted)
        if wanted is None and len(blocks) > 1:
            cells.log.problems.append(
                f"{table.name}: the blocks {blocks[0].name!r} and {blocks[1].name!r} could each be {role}. "
                f"Say which with {option('columns', {role: blocks[0].name + '*'})}."
            )
        if blocks:
            found[role] = blocks
        elif role == "balance":
            break
    return found


def asking_for_first_month(table: RawTable) -> str:
    remedy = option("first_month", "2020-01")
    return f"{table.name}: its months are numbered. Give the first one's date, as {remedy}."


def _first_month(cells: Cells, table: RawTable, given: Any) -> int:
    if given is None:
        cells.log.problems.append(asking_for_first_month(table))
        return 0
    return int(month_of(np.array([setting_as_day("first_month", given)]))[0])


def read_sum(cells: Cells, table: RawTable, role: str, names: list[str]) -> Array:
    wanted = mapped_column(cells.options.columns, role, "accounts") or ""
    columns = {name: cells.money(table, name, role) for name in names}
    return sum_of([-values if sign_in(wanted, name) < 0 else values for name, values in columns.items()])


def read_status(cells: Cells, table: RawTable, role: str, name: str, ids: str) -> Array:
    """Days or months past due, or 1 and 0 for a flag. NaN where it is unknown."""
    column = table.data[name]
    if role == "in_default":
        remedy = f"Write the flag as 1 and 0, or name a code for none with {option('missing')}."
        words, codes = cells.words(table, name, _FLAGS, {}, remedy)
        return np.select([words == "on", words == "off"], [1.0, 0.0], np.nan)[codes]
    if not is_text(column):
        values = cells.numbers(table, name)
        return np.where(values < 0, np.nan, values) if (values < 0).any() else values
    texts, codes = distinct(column)
    values = np.fmin(*read_numbers(texts).values.values())
    words = np.isnan(values) & ~matches(texts, NO_VALUE)
    if words.any():
        loans = table.data[ids].filter(words[codes]).unique()[:EXAMPLES].to_pylist()
        finding = wording.status_unreadable(table.name, name, texts.filter(words).to_pylist(), loans)
        cells.note_rows(table, finding, words[codes], "warning")
    return np.asarray(np.where(values < 0, np.nan, values)[codes])


def with_monthly_order(cells: Cells, texts: pa.Array) -> Cells:
    """A tape has a date for each month, which settles 08/01/2007 where no day is above 12."""
    readings = read_dates(texts.to_pylist(), cells.options.date_origin)
    if cells.options.date_order or not readings.needs_order.any():
        return cells
    months = {order: len(np.unique(month_of(readings.days[order]))) for order in readings.possible_orders()}
    best = [order for order, count in months.items() if count == max(months.values())]
    if len(best) != 1 or len(months) == 1:
        return cells
    cells.log.detect("date_order", best[0])
    return Cells(cells.tables, replace(cells.options, date_order=best[0]), cells.log)  # type: ignore[arg-type]
