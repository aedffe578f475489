"""What a tape's log says: its loans and defaults, where its money lies, and what is doubtful."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd

from survlgd.io.layouts.accounts import OUTCOMES
from survlgd.io.layouts.tape_columns import STATUS_ROLES
from survlgd.io.layouts.tape_rows import ACCOUNTED, TapeRows
from survlgd.io.raw import Array, Note, NoteKind
from survlgd.portfolio.flows import CURED, MATERIALITY, PAID
from survlgd.portfolio.tape_rules import Movements, Spells, TapeRules, last_known
from survlgd.wording import of_books

_ROUNDING = 0.011  # a cent and a little, for each month
_MAX_DROPOUT = 0.03  # of the defaults, by judgement: more whose rows just stop may bias the curve


def counts(
    rows: TapeRows, moves: Movements, truncated: Spells, spells: Spells, rules: TapeRules
) -> Iterator[Note]:
    ead = moves.ead[spells.start]
    ever_in_default = len(np.unique(rows.loan[np.append(spells.start, truncated.start)]))
    yield Note(of_books.TAPE_NEVER_DEFAULTED, len(rows.ids) - ever_in_default)
    if count := len(truncated.start):
        owed = float(moves.ead[truncated.start].sum())
        kind: NoteKind = "warning" if count > len(ead) else "note"
        yield Note(of_books.tape_left_truncated(), count, owed, kind=kind)
    yield Note(of_books.TAPE_DEFAULTED_LOANS, len(np.unique(rows.loan[spells.start])))
    yield Note(of_books.tape_defaults(rules.default_when), len(ead), float(ead.sum()))
    if (by_loss := moves.loss[spells.start]).any():
        yield Note(of_books.TAPE_STARTED_BY_LOSS, int(by_loss.sum()), float(ead[by_loss].sum()))
    if rules.cash != "amount":
        inferred = moves.cash - rows.sums("amount") * (rules.cash == "both")
        amount = float(inferred[spells.rows_until(spells.last_kept)[0]].sum())
        yield Note(of_books.TAPE_INFERRED_CASH, amount=amount)
    for code, outcome in enumerate(("open", *OUTCOMES), -1):
        chosen = spells.outcome == code
        if chosen.any():
            yield Note(of_books.tape_outcome(outcome), int(chosen.sum()), float(ead[chosen].sum()))


def money(
    rows: TapeRows,
    rules: TapeRules,
    truncated: Spells,
    spells: Spells,
    ead: float,
    others: Mapping[str, float],
) -> Iterator[Note]:
    """Each column's total, and then lines that add up to it. `others` is of the loans left out, by role."""
    places = ("never", "performing", "unseen", "between", "default")
    ever = np.isin(rows.loan, rows.loan[np.append(spells.start, truncated.start)])
    place = ever.astype(np.int8)
    place[truncated.rows_until(truncated.last_cash)[0]] = places.index("unseen")
    place[spells.rows_until(spells.last_kept)[0]] = places.index("between")
    place[spells.rows_until(spells.last_cash)[0]] = places.index("default")
    for role in ACCOUNTED:
        if role not in rows.values:
            continue
        sums = dict(zip(places, np.bincount(place, rows.values[role], len(places)), strict=True))
        for each in rows.set_aside:
            if each.role == role:
                sums[each.why] = sums.get(each.why, 0.0) + each.by_loan.sum()
        sums["other loans"] = others.get(role, 0.0)
        total = float(sum(sums.values()))
        yield Note(of_books.tape_total(role), amount=total)
        if role == "amount" and rules.cash == "balance":
            sums = {"inferred": total}
        yield from (Note(of_books.tape_money(role, why), amount=float(s)) for why, s in sums.items() if s)
        # Instalments belong outside defaults. Costs and write-offs there are missing from the LGD.
        outside = np.flatnonzero((place <= places.index("performing")) & (rows.values[role] != 0))
        amount = sums.get("never", 0.0) + sums.get("performing", 0.0)
        if role != "amount" and abs(amount) > MATERIALITY * ead:
            finding = of_books.tape_money_outside(role, rows.first_loans(outside))
            yield Note(finding, amount=float(amount), kind="warning")
        elif role == "write_off":
            yield from rows.note_rows(of_books.tape_remainders_waived, outside)


def doubts(
    rows: TapeRows, moves: Movements, spells: Spells, rules: TapeRules, last_month: int
) -> Iterator[Note]:
    balance = last_known(rows, rows.values["balance"])
    dropouts = spells.end[(spells.outcome < 0) & (rows.month[spells.end] < last_month)]
    kind: NoteKind = "warning" if len(dropouts) > _MAX_DROPOUT * len(spells.start) else "note"
    yield from rows.note_rows(of_books.tape_rows_stop, dropouts, balance[dropouts].sum(), kind)
    inside, _ = spells.rows_until(spells.end)
    chosen = np.union1d(inside, spells.start)
    chosen = chosen[chosen > rows.first[rows.loan[chosen]]]
    after_gaps = chosen[rows.month[chosen] - rows.month[chosen - 1] > 1]
    yield from rows.note_rows(of_books.tape_months_missing, after_gaps, kind="warning")
    yield from rows.note_rows(of_books.tape_reopened, inside[moves.undone[inside]])
    unexplained = unexplained_closures(spells, moves)
    yield from rows.note_rows(of_books.unexplained_closures, unexplained, np.nansum(balance[unexplained - 1]))
    curing, wait = rules.cures(rows, moves)
    barred = spells.end[(spells.outcome < 0) & curing[spells.end] & (spells.end >= spells.start + wait)]
    kind = "warning" if balance[barred].sum() > MATERIALITY * moves.ead[spells.start].sum() else "note"
    yield from rows.note_rows(of_books.tape_cure_barred, barred, balance[barred].sum(), kind)
    if rules.default_when in ("past-due", "flag"):
        read = rules.statuses(rows.values)
        unread = {
            role: rows.values[role] for role in STATUS_ROLES if role in rows.values and role not in read
        }
        shown = rules.triggered(unread) & (rows.values["balance"] > rules.least_balance)
        shown[spells.start] = False
        shown[inside] = False
        shown &= ~rules.triggered({role: rows.values[role] for role in read})
        words = partial(of_books.tape_status_disagrees, str(rules.default_when))
        yield from rows.note_rows(words, np.flatnonzero(shown), kind="warning")
    if rules.cash != "amount" and "interest" not in rows.values:
        yield Note(of_books.interest_missed(), kind="warning")


def unexplained_closures(spells: Spells, moves: Movements) -> Array:
    return np.asarray(
        spells.end[moves.unexplained[spells.end] & (spells.outcome == moves.ending[spells.end])]
    )


def reconcile(rows: TapeRows, spells: Spells, moves: Movements) -> pd.DataFrame:
    """EAD + interest + drawings - cash - write-off should be the balance in the row that ends the default.

    `unexplained` is what that closing balance has beyond the sum.
    """
    chosen, default = spells.rows_until(spells.end)
    later = chosen > spells.start[default]  # the EAD holds the starting row's interest and drawings

    def total(values: Array, counted: Array | bool = True) -> Array:
        return np.bincount(default, values[chosen] * counted, len(spells.start))

    closed = (spells.outcome >= 0) & (spells.outcome != CURED)
    table = pd.DataFrame(
        {
            "months": spells.end - spells.start,
            "ead": moves.ead[spells.start],
            "interest": total(moves.interest, later),
            "drawings": total(rows.sums("drawing"), later),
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


def mismatches(reconciliation: pd.DataFrame, has_interest: bool) -> Iterator[Note]:
    for higher in (True, False):
        gap = reconciliation["unexplained"] * (1 if higher else -1)
        wrong = gap > _ROUNDING * (reconciliation["months"] + 1)
        if wrong.any():
            amount = float(gap[wrong].sum())
            # Interest that is not shown takes nothing from the cash, so it moves no recovery rate.
            matters = amount > MATERIALITY * reconciliation["ead"].sum() and (has_interest or not higher)
            finding = of_books.balances_unreconciled(higher, gap.nlargest(min(3, wrong.sum())).index.tolist())
            yield Note(finding, int(wrong.sum()), amount, kind="warning" if matters else "note")
