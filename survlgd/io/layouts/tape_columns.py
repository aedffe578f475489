"""Whether a table is a tape, which columns play its roles, and a wide tape as a long one."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from survlgd.errors import InputError, listed
from survlgd.io.formats.typed_tables import joined
from survlgd.io.layouts.columns import sum_of
from survlgd.io.layouts.panels import Block, blocks_beside, blocks_found, blocks_named, check_no_gaps
from survlgd.io.raw import Array, Note, RawTable, ReadingLog, distinct, is_text, matches, to_numpy
from survlgd.io.roles import MONEY_ROLES, TAPE_ALIASES, find_roles, matching, require, roles_among
from survlgd.io.values.cells import NO_VALUE, Cells
from survlgd.io.values.dates import month_end, month_of, read_dates, setting_as_day
from survlgd.io.values.numbers import read_numbers
from survlgd.options import ReadOptions, spelt

STATUS_ROLES = ("days_past_due", "months_past_due", "in_default")
SUM_ROLES = ("balance", "amount", "cost", "drawing", "interest", "write_off")
TAPE_ROLES = ("account_id", "date", *STATUS_ROLES, *SUM_ROLES, "default_date", "outcome", "close_date")
_MONTH = "month of the tape"


class TapeGiven(InputError):
    """Where a book of defaults was expected."""


def refuse_tape(table: RawTable, options: ReadOptions) -> None:
    """A tape has a balance for each month, and lacks the exposure or the date of a default."""
    ordinary = roles_among(table.columns, options.columns)
    defaults = "ead" in ordinary and bool(
        ordinary & {"default_date", "months_observed", "lgd", "recovery_rate"}
    )
    if "balance" not in options.columns and (defaults or options.columns.get("ead")):
        return
    cells = Cells([table], options, ReadingLog())
    shape = Shape.of(cells, table, first_month="2000-01")
    has_status = "ead" not in ordinary or bool(shape.roles.keys() & set(STATUS_ROLES))
    if options.columns.get("balance") or (
        has_status and {"account_id", "date", "balance"} <= set(shape.roles)
    ):
        raise TapeGiven(f"{table.name} is a monthly tape. Find its defaults first, with `survlgd defaults`.")


@dataclass(frozen=True)
class Shape:
    """`roles` names the columns of the long form. Only sums of money may have several."""

    roles: dict[str, list[str]]
    blocks: list[Block]  # none in a long tape
    months: dict[int, int]  # from each block's key to its calendar month
    given: dict[str, str]  # the roles as a settings file would name them

    @classmethod
    def of(cls, cells: Cells, table: RawTable, first_month: Any) -> "Shape":
        mapping = cells.options.columns
        by_role = _blocks_by_role(cells, table)
        taken = [name for blocks in by_role.values() for block in blocks for name in block.columns.values()]
        rest = replace(table, data=table.data.drop_columns(list(dict.fromkeys(taken))))
        wanted = [
            role
            for role in TAPE_ROLES
            if role not in by_role and not (by_role and role in ("date", *SUM_ROLES))
        ]
        found = find_roles(rest, wanted, mapping, cells.log, "accounts", TAPE_ALIASES)
        roles = {role: [name] for role, name in found.items()}
        for role in found.keys() & set(MONEY_ROLES) & mapping.keys():
            roles[role] = matching(mapping[role], rest.columns) or roles[role]
        given = {role: " + ".join(names) for role, names in roles.items()}
        require(table, found, cells.log, "account_id")
        if not by_role:
            require(table, found, cells.log, "date")
            require(table, found, cells.log, "balance")
            return cls(roles, [], {}, given)
        balances = by_role["balance"][0]
        check_no_gaps(
            cells, table, {key: [name] for key, name in balances.columns.items()}, "even if it is blank"
        )
        blocks = [block for found_blocks in by_role.values() for block in found_blocks]
        blocks += blocks_beside(cells, table, [*taken, *found.values()], balances.columns)
        roles |= {role: [block.name for block in found_blocks] for role, found_blocks in by_role.items()}
        given |= {role: " + ".join(f"{name}*" for name in roles[role]) for role in by_role}
        keys = sorted(
            {key for found_blocks in by_role.values() for block in found_blocks for key in block.columns}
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
        blank = pa.chunked_array([pa.nulls(len(table))])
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
            table = table.with_note(Note(f"{table.name}: loans with no value in any month left out", empty))
        table = replace(table, data=table.data.select(fixed)).take(loan)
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
                f"Say which with --column '{role}={blocks[0].name}*'."
            )
        if blocks:
            found[role] = blocks
        elif role == "balance":
            break
    return found


def _first_month(cells: Cells, table: RawTable, given: Any) -> int:
    if given is None:
        cells.log.problems.append(
            f"{table.name}: its months are numbered. Give the first one's date, "
            f"as {spelt('first_month', '2020-01')}."
        )
        return 0
    return int(month_of(np.array([setting_as_day("first_month", given)]))[0])


# A tape's role columns as numbers.

_FLAG_WORDS = {
    "on": "1 y yes true t default defaulted ja oui si",
    "off": "0 n no false f performing nein non",
}
_FLAGS = {word: meaning for meaning, words in _FLAG_WORDS.items() for word in words.split()} | {"": ""}


def read_sum(cells: Cells, table: RawTable, role: str, names: list[str]) -> Array:
    return sum_of([cells.money(table, name, role) for name in names])


def read_status(cells: Cells, table: RawTable, role: str, name: str, ids: str) -> Array:
    """Days or months past due, or 1 and 0 for a flag. NaN where it is unknown."""
    column = table.data[name]
    if role == "in_default":
        words, codes = cells.words(
            table, name, _FLAGS, {}, "Write the flag as 1 and 0, or name a code for none with --missing."
        )
        return np.select([words == "on", words == "off"], [1.0, 0.0], np.nan)[codes]
    if not is_text(column):
        values = cells.numbers(table, name)
        return np.where(values < 0, np.nan, values) if (values < 0).any() else values
    texts, codes = distinct(column)
    values = np.fmin(*read_numbers(texts).values.values())
    words = np.isnan(values) & ~matches(texts, NO_VALUE)
    if words.any():
        loans = table.data[ids].filter(words[codes]).unique()[:3].to_pylist()
        rule = (
            f"{listed(map(repr, texts.filter(words).to_pylist()))} in {name!r} is no number, so the status "
            f"of loans such as {listed(loans)} is unknown in those rows"
        )
        advice = "Such a row starts no default and no cure. Write it as a number, or name it with --missing."
        cells.note(table, rule, words[codes], "warning", advice)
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


def quietly(cells: Cells, table: RawTable) -> Cells:
    """For a first look at rows whose faults are reported when they are read in earnest."""
    return Cells([table], cells.options, ReadingLog())
