"""Each row's cash, and whether and how the row closes its loan."""

from dataclasses import dataclass

import numpy as np

from survlgd.io.layouts.accounts import OUTCOMES
from survlgd.io.layouts.tape.rows import TapeRows
from survlgd.io.raw import Array
from survlgd.portfolio.clock import CURED
from survlgd.portfolio.tapes.rules import TapeRules

PAID, WRITTEN_OFF, OTHER = (OUTCOMES.index(name) for name in ("paid", "written_off", "other"))
_EXPLAINS = 0.99  # of the fall: a last instalment is often rounded, or a few days' interest waived


@dataclass(frozen=True)
class Movements:
    cash: Array
    interest: Array  # as booked; where cash is inferred without it, the rises in the balance
    ending: Array  # position in OUTCOMES; -1 where the row closes nothing
    unexplained: Array  # whether the balance goes to 0 with nothing to say why

    @classmethod
    def of(cls, rows: TapeRows, rules: TapeRules) -> "Movements":
        balance = rows.values["balance"]
        stated = rows.values.get("outcome", np.full(len(rows), -1, np.int8))
        write_off = rows.sums("write_off")
        amount = np.zeros(len(rows)) if rules.cash == "balance" else rows.values["amount"]
        owed = _previous(rows, balance) + rows.sums("interest") + rows.sums("drawing")
        explained = (amount >= _EXPLAINS * owed) & (rules.cash != "balance")
        if rules.cash != "amount" and rules.closed_as is None and "write_off" in rows.values:
            explained[:] = True  # what was not written off was paid
        fallback = OUTCOMES.index(rules.closed_as) if rules.closed_as else OTHER
        implied = np.select([write_off > 0, explained], [WRITTEN_OFF, PAID], fallback)
        ending = np.where(stated >= 0, stated, np.where(balance <= 0, implied, -1)).astype(np.int8)
        unexplained = (ending == OTHER) & (stated < 0)
        if rules.cash == "amount":
            return cls(amount, rows.sums("interest"), ending, unexplained)

        closes = (ending >= 0) & (ending != CURED)
        # A tape may show the last balance in the closing row, and repeat it. The loan then owes nothing.
        left = np.where(closes, 0.0, balance)
        owed = _previous(rows, left) + rows.sums("interest") + rows.sums("drawing")
        fall = np.nan_to_num(owed - write_off - left)
        lost = closes & (ending != PAID) & ~((write_off > 0) & (rules.cash == "balance"))
        # Down to the balance that such a row shows, the fall is that of any month. The rest is lost.
        shown = (balance > 0) & (owed > 0) & (write_off == 0)
        fall[lost] = np.where(shown, owed - balance, 0)[lost]
        if "interest" in rows.values:
            return cls(fall + amount, rows.values["interest"], ending, unexplained)
        return cls(np.maximum(fall, 0) + amount, np.maximum(-fall, 0), ending, unexplained)


def last_known(rows: TapeRows, balance: Array) -> Array:
    """The balance, or where it is blank the loan's latest before it."""
    known = np.maximum.accumulate(np.where(np.isnan(balance), -1, np.arange(len(rows))))
    return np.where(known >= rows.first[rows.loan], balance[known], np.nan)


def _previous(rows: TapeRows, balance: Array) -> Array:
    previous = np.roll(last_known(rows, balance), 1)
    previous[rows.first] = np.nan
    return previous
