"""Finds the header of the table inside a sheet or text file, and names its columns."""

from collections import Counter
from collections.abc import Mapping, Sequence

from survlgd.errors import InputError, listed
from survlgd.io.roles import roles_among
from survlgd.limits import MAX_COLUMNS, MAX_TITLE_ROWS

UNNAMED = "\0unnamed "


def header_row(rows: Sequence[Sequence[str]], mapping: Mapping[str, str]) -> int:
    """The first row that names most roles; where none does, the first row as wide as the table."""
    head = rows[: MAX_TITLE_ROWS + 1]
    filled = [sum(bool(cell.strip()) for cell in row) for row in head]
    wide = [position for position, count in enumerate(filled) if 2 * count > max(filled)]
    scores = {position: len(roles_among(head[position], mapping)) for position in wide}
    best = max(scores, key=lambda position: scores[position], default=0)
    # One match may be a category such as 'cash' in a file of covariates alone.
    return best if scores.get(best, 0) > 1 or not wide else wide[0]


def column_names(cells: Sequence[str], where: str) -> list[str]:
    if len(cells) > MAX_COLUMNS:
        raise InputError(f"{where} has {len(cells):,} columns; the limit is {MAX_COLUMNS:,}. Remove some.")
    names = [" ".join(str(cell).split()) or f"{UNNAMED}{position + 1}" for position, cell in enumerate(cells)]
    twice = [name for name, count in Counter(names).items() if count > 1]
    if twice:
        raise InputError(f"{where}: the header names {listed(map(repr, twice))} twice. Rename or remove one.")
    return names
