"""Does the ledger cover every month and every account that the book says it does?"""

from collections.abc import Iterator

import numpy as np

from survlgd.errors import counted
from survlgd.io.raw import Array, Note
from survlgd.io.values.dates import month_end, month_start
from survlgd.portfolio.audit.activity import Activity, Stretch, activity_of
from survlgd.portfolio.audit.as_of import today
from survlgd.portfolio.book import Book

_FEWEST_IN_BLOCK = 40


def future_as_of(book: Book) -> Iterator[Note]:
    as_of = book.settings.as_of
    last_known = today()
    if book.settings.simulated:  # a simulation may be run on until its workouts have ended
        last_known = max(last_known, (book.settings.end_of_data or 0) + 31 * book.horizon)
    if as_of is not None and as_of > last_known:
        rule = f"the as-of date, {book.as_of:%Y-%m-%d}, is in the future, so months to come count as watched"
        yield Note(rule, kind="warning", advice="Give the day of the extract as --as-of.")


def empty_ledger(book: Book) -> Iterator[Note]:
    payments = book.tables.payments
    if payments is not None and not (payments.amount > 0).any():
        rule = f"{payments.origin.name} has no receipt for any of the accounts"
        yield Note(
            rule, len(book), kind="warning", advice="Export the payments again, or check the amount column."
        )


def calendar_months(book: Book) -> Iterator[Note]:
    """Each month's payers and cash, against what the open accounts' ages predict."""
    if book.tables.payments is None or book.settings.as_of is None:
        return
    activity = Activity([activity_of(book.tables, book.settings.as_of)])
    for gap in activity.gaps():
        payers = f"{gap.in_words()}, {gap.ratio:.0%} as many accounts pay as their ages predict"
        whole_from = f"--covered-from {np.datetime64(int(month_start(np.array(gap.last + 1))), 'D')}"
        whole_to = f"--as-of {np.datetime64(int(month_end(np.array(gap.first - 1))), 'D')}"
        if gap.first == activity.first_month:
            rule = f"the ledger seems to start late: {payers}"
            advice = f"Add the earlier payments, or leave the earlier defaults out with {whole_from}."
        elif gap.last == activity.last_month:
            rule = f"the ledger seems to end early or to thin out: {payers}"
            advice = f"Add the missing payments, or end the book before them with {whole_to}."
        else:
            rule = f"the ledger seems to have a hole: {payers}"
            advice = (
                f"Add the missing payments, or use the book before it with {whole_to}, "
                f"or after it with {whole_from}."
            )
        yield Note(rule, _open_in(book, gap), kind="warning", advice=advice)
    for odd in activity.odd_sizes():
        rule = f"{odd.in_words()}, a payer's cash is {odd.ratio:.3g} times its usual share of the exposure"
        advice = (
            "Unless debts were sold or settled then, look for extracts that overlap (--repeated drop leaves "
            "out exact copies) or that are in another unit."
        )
        yield Note(rule, _open_in(book, odd), kind="warning", advice=advice)


def _open_in(book: Book, stretch: Stretch) -> int:
    ages = book.ledger.ages
    assert ages.default_month is not None
    ends = ages.default_month + np.minimum(ages.watched, ages.close_month)
    return int(((ages.default_month < stretch.last) & (ends >= stretch.first)).sum())


def accounts_without_rows(excerpt: Book, accounts: int, in_file_order: bool) -> Iterator[Note]:
    """A ledger in order of account that is cut short leaves one block of accounts with no row at all."""
    if excerpt.tables.payments is None or not len(excerpt.tables.payments):
        return
    has_rows = np.bincount(excerpt.tables.payments.account, minlength=len(excerpt)) > 0
    age = np.minimum(excerpt.ledger.ages.watched, 12)
    by_id = np.argsort(excerpt.ids, kind="stable") if excerpt.ids.dtype.kind in "iuf" else excerpt.id_order
    orders = {"the table": np.arange(len(excerpt))} if in_file_order else {}
    for words, order in (orders | {"order of id": by_id}).items():
        for side, rows in (("last", order[::-1]), ("first", order)):
            block = rows[: has_rows[rows].argmax()]
            if (
                len(block) >= max(_FEWEST_IN_BLOCK, len(rows) / 10)
                and _chance_of_none(block, has_rows, age) < 1e-12
            ):
                count = round(len(block) * accounts / len(excerpt))
                about = "" if len(excerpt) == accounts else "about "
                rule = (
                    f"the ledger has no row for {about}the {side} {counted(count, 'account')} in {words}, "
                    "though it has for others of their ages"
                )
                advice = "If the export was cut short, repeat it, or keep only the accounts that it covers."
                yield Note(rule, count, kind="warning", advice=advice)
                return


def _chance_of_none(block: Array, has_rows: Array, age: Array) -> float:
    others = np.ones(len(age), bool)
    others[block] = False
    share = np.bincount(age, has_rows) / (np.bincount(age, others) + 1)
    return float(np.exp(np.log1p(-share[age[block]]).sum()))
