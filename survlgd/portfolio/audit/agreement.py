"""Does each account's cash agree with how its workout is said to have ended?"""

from collections.abc import Iterator

import numpy as np

from survlgd.errors import listed
from survlgd.io.layouts.accounts import OUTCOMES
from survlgd.io.raw import Array, Note, NoteKind
from survlgd.portfolio.book import Book

_PAID, _WRITTEN_OFF, _SOLD = (OUTCOMES.index(name) for name in ("paid", "written_off", "sold"))
_MATERIAL = 0.01  # of the book's exposure


def outcomes_against_cash(book: Book) -> Iterator[Note]:
    payments = book.tables.payments
    ledger = book.ledger
    outcome = ledger.ages.outcome
    if payments is None or not np.isin(outcome, (_PAID, _WRITTEN_OFF, _SOLD)).any():
        return
    flows = book.flows
    lacking = ledger.ead - np.bincount(flows.account, flows.amounts["receipt"], len(book))

    def note(rule: str, marked: Array, amounts: Array, advice: str) -> Iterator[Note]:
        if marked.any():
            amount = float(amounts[marked].sum())
            kind: NoteKind = "warning" if amount >= _MATERIAL * ledger.ead.sum() else "note"
            rule = f"{rule}, such as {listed(book.ids[np.flatnonzero(marked)[:3]])}"
            yield Note(rule, int(marked.sum()), amount, kind=kind, advice=advice)

    yield from note(
        "accounts are marked as paid, but their receipts lack over a tenth of the exposure",
        (outcome == _PAID) & (lacking > 0.1 * ledger.ead),
        lacking,
        "Add the closing payments. If the word means a settlement for less, say --outcomes WORD=other; "
        "if a return to performing, --outcomes WORD=cured.",
    )
    if (outcome == _SOLD).any():
        at_sale = (flows.month >= ledger.ages.close_month[flows.account] - 1) & (flows.amounts["receipt"] > 0)
        unpaid = (outcome == _SOLD) & (np.bincount(flows.account[at_sale], minlength=len(book)) == 0)
        if 2 * unpaid.sum() >= (outcome == _SOLD).sum():
            advice = "The price counts only as a row of the payments, dated at the sale: add it there."
            yield from note(
                "accounts are marked as sold, but no cash comes with the sale", unpaid, ledger.ead, advice
            )
    whole = (outcome == _WRITTEN_OFF) & (lacking < 0.01 * ledger.ead)
    if 2 * whole.sum() > (outcome == _WRITTEN_OFF).sum():
        advice = "The write-off may be booked as a payment: leave those rows out with --where or --type."
        yield from note(
            "most written-off accounts have receipts for their whole exposure", whole, ledger.ead, advice
        )
