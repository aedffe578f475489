"""Which rows and columns of a table count, by the user's options, and the columns that play no role."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from survlgd.display import money
from survlgd.errors import listed
from survlgd.io.layouts.payments import TYPES
from survlgd.io.raw import Array, Note, RawTable, ReadingLog, distinct, is_number, is_text, to_numpy
from survlgd.io.roles import MONEY_ROLES, find_roles, matching, plain
from survlgd.io.values.cells import Cells, word_key
from survlgd.io.values.dates import looks_like_dates

# What the user's options do to a table before its roles are read: rows are chosen and columns joined.

NOT_CHOSEN = "payment rows left out by where"


def with_sums(cells: Cells, table: RawTable, side: str) -> RawTable:
    """A role that names several columns gets one, of that name, with their sum."""
    mapping = cells.options.columns
    for role in MONEY_ROLES:
        wanted = mapping.get(f"{side}.{role}", mapping.get(role, ""))
        if len(names := matching(wanted, table.columns)) > 1:
            total = sum_of(
                [cells.numbers(table, name, money=1 if role == "amount" else -1) for name in names]
            )
            table = _replaced(table, names, wanted, total)
    return table


def sum_of(columns: Sequence[Array]) -> Array:
    """Blank only where all are."""
    if len(columns) == 1:
        return columns[0]
    return np.where(np.isnan(columns).all(axis=0), np.nan, np.nansum(columns, axis=0))


def _replaced(table: RawTable, names: Sequence[str], name: str, values: Array) -> RawTable:
    table = replace(table, data=table.data.drop_columns(list(names)))
    return table.with_column(name, pa.array(values, from_pandas=True))


def with_net_of_sides(cells: Cells, table: RawTable) -> RawTable:
    """A ledger with a credit and a debit column and no amount: the amount is the one less the other."""
    sides = find_roles(table, ("credit", "debit", "amount"), cells.options.columns, ReadingLog(), "payments")
    if "amount" in sides or "credit" not in sides:
        return table
    mapped = {name for wanted in cells.options.columns.values() for name in matching(wanted, table.columns)}
    credits = cells.numbers(table, sides["credit"], money=1)
    if "debit" not in sides or (sides["debit"] in mapped and "debit" not in cells.options.columns):
        return _replaced(table, [sides["credit"]], "amount", credits)
    debits = cells.numbers(table, sides["debit"], money=-1)
    if np.nansum(debits) < 0:  # written with their sign
        debits = -debits
    if total := float(np.nansum(debits)):
        cells.log.notes.append(
            Note(
                f"{table.name}: the debits in {sides['debit']!r} are set against the credits, as reversals",
                amount=total,
                rows=int(np.count_nonzero(np.nan_to_num(debits))),
                kind="warning",
                advice=f"If they are costs, say --column cost={sides['debit']}; "
                "if they are interest or other "
                f"charges to the borrower, --column amount={sides['credit']} --unused {sides['debit']}.",
            )
        )
    return _replaced(table, list(sides.values()), "amount", sum_of([credits, -debits]))


def chosen_rows(cells: Cells, table: RawTable, amount: str | None) -> Array:
    """Which rows `where` keeps. The others' cash is a step of the log."""
    keep = np.ones(len(table), bool)
    for wanted, values in cells.options.where.items():
        names = [name for name in table.columns if plain(name) == plain(wanted)]
        if not names:
            offered = listed(map(repr, table.columns), 12)
            cells.log.problems.append(
                f"{table.name}: where names no column {wanted!r}. Choose among {offered}."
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
    if not keep.all():
        out = np.flatnonzero(~keep)
        cash = cash_in(cells, table.take(out), amount).sum()
        cells.log.notes.append(Note(NOT_CHOSEN, 0, 0.0 - float(cash), len(out), table.examples(out), "step"))
    return keep


def cash_in(cells: Cells, table: RawTable, amount: str | None) -> Array:
    """For a note. A cell that cannot be read counts as 0, and is not complained of here."""
    if amount is None:
        return np.zeros(len(table))
    cash = np.nan_to_num(Cells(cells.tables, cells.options, ReadingLog()).money(table, amount, "amount"))
    return -cash if cells.options.receipts == "negative" else cash


def with_calendar_months(cells: Cells, table: RawTable, year: str, month: str, name: str) -> RawTable:
    """A year and a month of the year become one column of dates."""
    years = cells.numbers(table, year, blank="Give each row its year.")
    months = cells.numbers(table, month, blank="Give each row its month.")
    cells.complain(table, month, ~np.isin(months, np.arange(1, 13)), "not a month from 1 to 12. Correct it.")
    stamps = np.clip(np.nan_to_num(years * 100 + months), 0, 1e9).astype(np.int64)
    return replace(table, data=table.data.drop_columns([year, month])).with_column(name, pa.array(stamps))


def has_cash(table: RawTable, names: Sequence[str]) -> Array:
    return np.asarray(np.logical_or.reduce([to_numpy(table.data[name].is_valid()) for name in names]))


# A payments column that plays no role may still say which rows are cash. None is passed over in silence.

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
