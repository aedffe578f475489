"""EAD + interest + drawings - cash - write-off should be the closing balance of each default."""

import numpy as np
import pandas as pd

from survlgd.errors import listed
from survlgd.io.layouts.tape.rows import TapeRows
from survlgd.io.raw import Array, Note
from survlgd.portfolio.clock import CURED
from survlgd.portfolio.tapes.cash import PAID, Movements, last_known
from survlgd.portfolio.tapes.spells import Spells

_ROUNDING = 0.011  # for each month
_MATERIAL = 0.01  # of the exposure


def reconcile(rows: TapeRows, spells: Spells, moves: Movements) -> pd.DataFrame:
    """Up to the row that ends the default. `unexplained` is what the closing balance has beyond the sum."""
    chosen, default = spells.rows_after_start(spells.end)

    def total(values: Array) -> Array:
        return np.bincount(default, values[chosen], len(spells.start))

    closed = (spells.outcome >= 0) & (spells.outcome != CURED)
    table = pd.DataFrame(
        {
            "months": spells.end - spells.start,
            "ead": rows.values["balance"][spells.start],
            "interest": total(moves.interest),
            "drawings": total(rows.sums("drawing")),
            "cash": total(moves.cash),
            "write_off": total(rows.sums("write_off")),
            "closing_balance": np.where(closed, 0, last_known(rows, rows.values["balance"])[spells.end]),
        }
    )
    left = table["ead"] + table["interest"] + table["drawings"] - table["cash"] - table["write_off"]
    # Where a loss is stated but its amount is not, the amount is what was left.
    implied = closed & (spells.outcome != PAID) & ~moves.unexplained[spells.end] & (table["write_off"] == 0)
    table.loc[implied, "write_off"] = left.clip(lower=0)
    left = left.mask(implied, left.clip(upper=0))
    return table.assign(unexplained=table["closing_balance"] - left)


def mismatches(table: pd.DataFrame, has_interest: bool) -> list[Note]:
    notes = []
    gap = table["unexplained"]
    for sign, words, cause in (
        (1, "higher", "interest or fees that the tape does not show; --column interest=NAME names them"),
        (-1, "lower", "cash or write-offs in another column; --column 'amount=A + B' adds columns up"),
    ):
        wrong = sign * gap > _ROUNDING * (table["months"] + 1)
        if wrong.any():
            amount = float(gap[wrong].abs().sum())
            # Interest that is not shown takes nothing from the cash, so it moves no recovery rate.
            matters = amount > _MATERIAL * table["ead"].sum() and (has_interest or sign < 0)
            rule = (
                f"closing balances are {words} than EAD + interest + drawings - cash - write-off, such as "
                f"that of {listed((sign * gap).nlargest(min(3, wrong.sum())).index)}"
            )
            notes.append(
                Note(
                    rule,
                    int(wrong.sum()),
                    amount,
                    kind="warning" if matters else "note",
                    advice=f"Look for {cause}.",
                )
            )
    return notes
