"""The data log: gross cash, each rule's change, recovered cash, and then what else was noticed."""

from collections.abc import Iterable
from dataclasses import replace

import pandas as pd

from survlgd.io.raw import EXAMPLES, Note
from survlgd.wording import of_books

REVERSALS = {rule: of_books.reversals_netted(rule) for rule in ("net", "floor")}

_LEDGER_STEPS: tuple[str, ...] = (
    of_books.CASH_AFTER_AS_OF,
    of_books.CASH_BEFORE_DEFAULT,
    of_books.CASH_AFTER_HORIZON,
    of_books.CASH_IN_UNFINISHED_MONTH,
    of_books.CASH_AFTER_CURE,
    of_books.COSTS_DEDUCTED,
    of_books.DRAWINGS_DEDUCTED,
    of_books.CURE_BALANCES,
    of_books.NEGATIVE_SUMS_FLOORED,
    of_books.CASH_DISCOUNTED,
    of_books.OVER_RECOVERIES_CAPPED,
)
_KIND_ORDER = {"start": 0, "step": 1, "total": 2, "warning": 3, "note": 4}


def merged(notes: Iterable[Note]) -> list[Note]:
    """One line per rule. Blocks hold different accounts, so their counts add up."""
    lines: dict[str, Note] = {}
    for note in notes:
        if (so_far := lines.get(note.rule)) is not None:
            note = replace(
                note,
                accounts=so_far.accounts + note.accounts,
                amount=so_far.amount + note.amount,
                rows=so_far.rows + note.rows,
                examples=(so_far.examples + note.examples)[:EXAMPLES],
            )
        lines[note.rule] = note
    return list(lines.values())


def as_table(notes: Iterable[Note]) -> pd.DataFrame:
    lines = merged(notes)
    # Whatever was left out before the ledger saw it was part of the gross cash too.
    left_out = sum(note.amount for note in lines if note.kind == "step" and note.rule not in _LEDGER_STEPS)
    lines = [replace(note, amount=note.amount - left_out) if note.kind == "start" else note for note in lines]
    order = {rule: position for position, rule in enumerate(_LEDGER_STEPS, 1)}
    lines.sort(key=lambda note: (_KIND_ORDER[note.kind], order.get(note.rule, 0)))
    return pd.DataFrame(
        [(str(n.rule), n.accounts, n.amount + 0.0, n.rows, n.kind, "; ".join(n.examples)) for n in lines],
        columns=["rule", "accounts", "amount", "rows", "kind", "examples"],
    )


def amount_of(table: pd.DataFrame, rule: str) -> float:
    return float(table.loc[table["rule"] == rule, "amount"].sum())


def undated_closures(table: pd.DataFrame) -> list[str]:
    """For work that depends on when accounts closed."""
    count = table.loc[
        table["rule"].isin([of_books.CLOSURES_WITHOUT_DATE, of_books.CLOSURES_WITHOUT_CALENDAR]), "accounts"
    ].sum()
    return [of_books.closure_months_unknown(int(count))] if count else []
