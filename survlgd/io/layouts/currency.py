"""A book has one currency. A second one is converted, or else it stops the run."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from survlgd.errors import listed
from survlgd.io.raw import Array, Note, RawTable, ReadingLog, distinct, is_text, matches
from survlgd.io.roles import find_roles, plain
from survlgd.io.values.cells import Cells


@dataclass(frozen=True)
class Currencies:
    """Of each row of one table."""

    table: str
    column: str
    names: list[str]
    codes: Array

    @classmethod
    def of(cls, cells: Cells, table: RawTable, side: str, taken: Mapping[str, str]) -> "Currencies | None":
        """A column of currencies is known by its name, or in any language by its ISO codes."""
        mapping = cells.options.columns
        if mapping.get(f"{side}.currency", mapping.get("currency")) == "":
            return None
        passed_over = set(map(plain, [*cells.options.unused, *taken.values()]))
        named = find_roles(table, ("currency",), mapping, ReadingLog(), side).get("currency")
        for name in [named] if named else table.columns:
            if plain(name) not in passed_over and (named or _holds_iso_codes(table.data[name])):
                texts, codes = distinct(table.data[name])
                return cls(table.name, name, [text.upper() for text in texts.to_pylist()], codes)
        return None


def _holds_iso_codes(column: pa.ChunkedArray) -> bool:
    if not is_text(column) or not matches(column[:200].drop_null().cast(pa.string()), "^ *[A-Z]{3} *$").all():
        return False
    from babel.numbers import list_currencies

    found = set(distinct(column)[0].to_pylist()) - {""}
    return bool(found) and found <= list_currencies()


def exchange_factors(cells: Cells, *tables: Currencies | None) -> list[Array | None]:
    """For each table, what each row's money is multiplied by. None where it has no currencies."""
    present = [each for each in tables if each is not None]
    rates = {str(name).strip().upper(): rate for name, rate in cells.options.exchange.items()}
    names = sorted({name for each in present for name in each.names} - {""})
    lacking = [name for name in names if name not in rates]
    places = " and ".join(f"{each.table}, column {each.column!r}" for each in present)
    if rates and not present:
        cells.log.problems.append(
            "exchange is given, but no column of currencies. Say --column currency=NAME."
        )
    elif rates and (blank := [each for each in present if "" in each.names]):
        cells.log.problems.append(
            f"{blank[0].table}, column {blank[0].column!r}: some rows have no currency. Fill it in."
        )
    elif len(lacking) > 1:
        cells.log.problems.append(
            f"{places}: the amounts mix {listed(lacking)}, and a book has one currency. "
            "Give --exchange a table "
            "of each currency and what one unit of it is worth (exchange={CURRENCY: RATE}); "
            "if the amounts are all in one already, say --column currency=."
        )
    elif rates:
        used = listed((f"{name} at {rates.get(name, 1):g}" for name in names), 20)
        cells.log.notes.append(Note(f"{places}: amounts converted, {used}"))
        return [
            None if each is None else np.array([rates.get(name, 1.0) for name in each.names])[each.codes]
            for each in tables
        ]
    return [None] * len(tables)
