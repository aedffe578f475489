"""The data log: gross cash, each rule's change, recovered cash, and then what else was noticed."""

from collections.abc import Iterable
from dataclasses import replace

import pandas as pd

from survlgd.io.raw import EXAMPLES, Note
from survlgd.wording import of_books

GROSS = of_books.gross_cash()
NOT_YET_DEFAULTED = of_books.not_yet_defaulted()
NOT_YET_KNOWN = of_books.outcome_not_yet_known()
AFTER_AS_OF = of_books.cash_after_as_of()
BEFORE_DEFAULT = of_books.cash_before_default()
AFTER_HORIZON = of_books.cash_after_horizon()
UNFINISHED_MONTH = of_books.cash_in_unfinished_month()
AFTER_CURE = of_books.cash_after_cure()
COSTS = of_books.costs_deducted()
DRAWINGS = of_books.drawings_deducted()
CURES = of_books.cure_balances()
FLOOR = of_books.negative_sums_floored()
DISCOUNT = of_books.cash_discounted()
CAP = of_books.over_recoveries_capped()
RECOVERED = of_books.recovered_cash()
NETTED = of_books.negative_months_netted()
REVERSALS = {rule: of_books.reversals_netted(rule) for rule in ("net", "floor")}
AFTER_CLOSURE = of_books.cash_after_closure()
UNDATED_CLOSURES = of_books.closures_without_date()
UNDATED_CURES = of_books.closures_without_calendar()
NOT_OBSERVED = of_books.not_yet_observed()
NO_COMPLETE = of_books.no_complete_account()

_LEDGER_STEPS: tuple[str, ...] = (
    AFTER_AS_OF,
    BEFORE_DEFAULT,
    AFTER_HORIZON,
    UNFINISHED_MONTH,
    AFTER_CURE,
    COSTS,
    DRAWINGS,
    CURES,
    FLOOR,
    DISCOUNT,
    CAP,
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
    count = table.loc[table["rule"].isin([UNDATED_CLOSURES, UNDATED_CURES]), "accounts"].sum()
    return [of_books.closure_months_unknown(int(count))] if count else []
