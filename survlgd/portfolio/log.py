"""The data log: gross cash, each rule's change, recovered cash, and then what else was noticed."""

from collections.abc import Iterable
from dataclasses import replace

import pandas as pd

from survlgd.io.raw import EXAMPLES, Note

GROSS = "gross cash"
NOT_YET_DEFAULTED = "accounts that default after the as-of date left out"
NOT_YET_KNOWN = "outcomes not known by the as-of date left out"
AFTER_AS_OF = "cash after the as-of date"
BEFORE_DEFAULT = "cash before default"
AFTER_HORIZON = "cash after the horizon"
UNFINISHED_MONTH = "cash in a month that does not count yet"
AFTER_CURE = "cash after a cure"
COSTS = "costs"
DRAWINGS = "drawings"
CURES = "balances of cured accounts"
FLOOR = "negative sums floored at 0"
DISCOUNT = "discounting"
CAP = "over-recoveries capped at EAD"
RECOVERED = "recovered cash"
NETTED = "negative months, set against the account's receipts in other months"
REVERSALS = {"net": "reversals, set against receipts", "floor": "reversals, netted within their month"}
AFTER_CLOSURE = "cash after write-off or other closure, counted"
UNDATED_CLOSURES = "outcomes without a close date, taken as closed at the end of the data"
UNDATED_CURES = "closures without a calendar, placed in the last month observed; cures in the last with cash"
NOT_OBSERVED = "accounts not yet watched for a whole month"
NO_COMPLETE = "no account is complete, so the last months of the horizon are unseen"

_LEDGER_STEPS = (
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
_PLACE = {"start": 0, "step": 1, "total": 2, "warning": 3, "note": 4}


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
    early = [note for note in lines if note.kind == "step" and note.rule not in _LEDGER_STEPS]
    lines = [
        replace(note, amount=note.amount - sum(step.amount for step in early))
        if note.kind == "start"
        else note
        for note in lines
    ]
    order = {rule: position for position, rule in enumerate(_LEDGER_STEPS, 1)}
    lines.sort(key=lambda note: (_PLACE[note.kind], order.get(note.rule, 0)))
    return pd.DataFrame(
        [(n.rule, n.accounts, n.amount + 0.0, n.rows, n.kind, "; ".join(n.examples)) for n in lines],
        columns=["rule", "accounts", "amount", "rows", "kind", "examples"],
    )


def amount_of(table: pd.DataFrame, rule: str) -> float:
    return float(table.loc[table["rule"] == rule, "amount"].sum())


def undated_closures(table: pd.DataFrame) -> list[str]:
    """For work that depends on when accounts closed."""
    count = table.loc[table["rule"].isin([UNDATED_CLOSURES, UNDATED_CURES]), "accounts"].sum()
    if not count:
        return []
    return [
        f"{count:,} closed accounts have no month of closure, and count as open until their data ends. "
        "That understates what open workouts will bring. Give default_date and close_date."
    ]
