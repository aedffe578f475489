"""A payments column that plays no role may still say which rows are cash. None is passed over in silence."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from survlgd.display import money
from survlgd.errors import listed
from survlgd.io.layouts.payments import TYPES
from survlgd.io.layouts.preparing import cash_in
from survlgd.io.raw import Array, Note, RawTable, ReadingLog, distinct, is_number, is_text
from survlgd.io.roles import plain
from survlgd.io.values.cells import Cells
from survlgd.io.values.dates import looks_like_dates

_FEW_VALUES = 30
_SAMPLE_ROWS = 5000
# Any of these shows that not every row is a recovery.
_NO_RECOVERY = re.compile(
    r"(?i)\b(costs?|fees?|charges?|expenses?|draw(ing|down)s?|write.?offs?|interest|reversals?|refunds?|dr)\b"
)


def check_unused(
    cells: Cells, table: RawTable, names: Sequence[str], roles: Mapping[str, str], account: Array
) -> None:
    """`account` numbers each row's account."""
    options = cells.options
    settled = set(map(plain, [*options.unused, *options.where]))
    sample = table.sample(_SAMPLE_ROWS)
    for name in names:
        column = table.data[name]
        if plain(name) in settled or column.null_count == len(column) or pa.types.is_temporal(column.type):
            continue
        if not _is_scalar(column):
            continue
        if _holds_money(cells, sample, name):
            total = float(np.nansum(_numbers(cells, table, name)))
            advice = (
                f"If it is a cost, say --column cost={name}; if it is cash in, add it with "
                f"--column 'amount={roles.get('amount', 'amount')} + {name}'; if neither, "
                f"say --unused {name}."
            )
            rule = f"{table.name}: column {name!r} looks like money, and is not used"
            cells.log.notes.append(Note(rule, amount=total, kind="warning", advice=advice))
        elif len(distinct(sample.data[name])[0]) <= _FEW_VALUES:
            _check_few_values(cells, table, name, roles, account)


def _is_scalar(column: pa.ChunkedArray) -> bool:
    return is_text(column) or is_number(column) or pa.types.is_boolean(column.type)


def _numbers(cells: Cells, table: RawTable, name: str) -> Array:
    """All NaN where the column is not one of numbers."""
    trial = Cells(cells.tables, cells.options, ReadingLog())
    values = trial.numbers(table, name, money=1)
    unreadable = any("not a number" in problem for problem in trial.log.problems)
    return np.full(len(table), np.nan) if unreadable else values


def _holds_money(cells: Cells, table: RawTable, name: str) -> bool:
    """Sums with cents; or whole ones that are varied, and that are often none, as no key or counter is."""
    values = _numbers(cells, table, name)
    sums = values[~np.isnan(values) & (values != 0)]
    if not len(sums) or (
        is_text(table.data[name]) and looks_like_dates(distinct(table.data[name])[0].to_pylist())
    ):
        return False
    if (sums != np.round(sums)).any():
        return True
    return bool(
        len(np.unique(sums)) > _FEW_VALUES and (len(sums) < 0.9 * len(values) or (sums % 5 == 0).mean() > 0.6)
    )


def _check_few_values(
    cells: Cells, table: RawTable, name: str, roles: Mapping[str, str], account: Array
) -> None:
    texts, codes = distinct(table.data[name])
    values = texts.to_pylist()
    if "type" not in cells.options.columns and any(
        _NO_RECOVERY.search(value.replace("_", " ")) for value in values
    ):
        cells.log.problems.append(
            f"{table.name}, column {name!r}: it seems to tell recoveries from costs or drawings. "
            f"If so, say --column type={name}; if not, --column type= or --unused {name}."
        )
    # A value for each row is a key or a remark.
    if (
        len(values) < 2
        or (len(values) > 5 and len(values) > len(table) / 2)
        or looks_like_dates(filter(None, values))
    ):
        return
    cash = np.bincount(codes, cash_in(cells, table, roles.get("amount")), len(values))
    order = np.argsort(-np.abs(cash), kind="stable")
    shown = listed((f"{values[at] or '(blank)'}: {money(cash[at])}" for at in order), 8)
    when = table.data[roles["date"] if "date" in roles else roles["month"]]
    # A product or a region describes the account, and a year the date. Neither can mark a row as no cash.
    harmless = (
        cells.options.columns.get("type") == ""
        or _follows(codes, account)
        or _follows(codes, distinct(when)[1], 10)
    )
    advice = (
        f"If only some are cash received, say --where '{name}=VALUE', or give each its meaning with "
        f"--column type={name} and --type; if all are, say --unused {name}."
    )
    rule = (
        f"{table.name}: column {name!r} is not used, "
        f"and the amounts under each of its values count as cash ({shown})"
    )
    cells.log.notes.append(Note(rule, kind="note" if harmless else "warning", advice=advice))


def _follows(codes: Array, groups: Array, fewest: int = 5) -> bool:
    """Whether each group has one code, with enough rows beyond the groups' first to show it."""
    one = np.zeros(groups.max() + 1, codes.dtype)
    one[groups] = codes
    repeats = len(groups) - np.count_nonzero(np.bincount(groups))
    return bool(repeats >= max(fewest, len(groups) / 3) and (one[groups] == codes).all())


def looks_like_types(column: pa.ChunkedArray) -> bool:
    """For a long panel, whose other columns are covariates."""
    return is_text(column) and "recovery" in {
        TYPES.get(plain(word)) for word in distinct(column)[0][:1000].to_pylist()
    }
