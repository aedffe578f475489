"""Finds the columns of a wide table that each hold one month of something."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from survlgd.errors import listed
from survlgd.io.raw import RawTable
from survlgd.io.roles import ALIASES, FLOW_ROLES, TAPE_ALIASES, patterns_of, plain
from survlgd.io.values.cells import Cells
from survlgd.io.values.dates import NEVER, month_of, read_dates

_NUMBER = re.compile(r"(?i)[\W_]*(?:m|mo|mth|month|period)?[\W_]*(\d{1,3})")
_MONTHLY_CHARGE = re.compile(r"(?i)(cost|drawing)s?[\W_]*m?\d+([\W_]\d+)*$")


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
    for pattern in patterns_of(wanted):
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
    found = blocks_found(cells, replace(table, data=table.data.select(others)), prefixes)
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
                    f"Name those that count, as in --column '{role}=PMT* + REC*'."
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
