"""The wide panel: a row for each account, and a column for each month's cash."""

import re
from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from survlgd.io.layouts.blocks import WideColumns, blocks_beside
from survlgd.io.layouts.payments import Payments
from survlgd.io.layouts.preparing import sum_of
from survlgd.io.raw import Array, Note, RawTable, is_text, matches
from survlgd.io.roles import plain
from survlgd.io.values.cells import Cells
from survlgd.io.values.dates import NEVER, month_end, month_of
from survlgd.options import spelt


def question_balances(cells: Cells, table: RawTable, wide: WideColumns, ead: str | None) -> None:
    """A balance for each month makes a tape, whose loans need not be in default at all."""
    months = wide.names["amount"]
    for block in blocks_beside(cells, table, wide.all, months) if len(months) > 2 else ():
        names = [block.columns[month] for month in sorted(block.columns)]
        if not re.search(r"(?i)bal|bill|upb|saldo|owed|outst|dpd|due", block.name) and ead not in names:
            continue
        rule = (
            f"{table.name} has {names[0]!r} to {names[-1]!r} beside the monthly cash, as a tape of "
            "performing loans has, but every row is read as a default"
        )
        if ead == names[-1]:
            rule += "; and the exposure is the last of them, so the months may run backwards"
        advice = (
            f"For a tape, say --column 'balance={block.name}*' with --default-when and --first-month, and "
            f"number the months forwards. If all are defaults, say --unused {block.name}."
        )
        if plain(block.name) not in map(plain, cells.options.unused):
            cells.log.notes.append(Note(rule, kind="warning", advice=advice))


def read_wide(
    cells: Cells, table: RawTable, wide: WideColumns, terms: Mapping[str, Array], as_of: int | None
) -> tuple[Payments, Array]:
    """The cells as payments, each at its row's position, and the months that each row has been watched."""
    months = np.array(sorted(wide.names["amount"]), np.int32)
    # Beside zeros that are written out, a dash is no accountant's zero but a blank.
    cash = [table.data[name] for names in wide.names["amount"].values() for name in names]
    zeros = any(map(is_text, cash)) and any(
        matches(each.cast(pa.string()), r"^\W*0([.,]0+)?\W*$").any() for each in cash
    )
    dash = np.nan if zeros else 0.0
    grids = {
        role: np.column_stack(
            [
                sum_of([cells.money(table, name, role, dash=dash) for name in names[month]])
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
                f"accounts whose first months lie before {wide.names['amount'][months[0]][0]!r} are taken to "
                "have paid nothing in them"
            )
            advice = (
                f"If those months are unseen, say --covered-from {np.datetime64(int(months[0]), 'M')}-01."
            )
            if cells.options.covered_from is None:
                cells.note(table, rule, start + 1 < months[0], "warning", advice)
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
    return Payments(rows.astype(np.int32), row=numbers, origin=table.origin, **sums, **timing), observed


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
    cells.complain(table, wide.names["amount"][width][0], short, cause)
    return everything
