"""The audit's checks of what a ledger means."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from survlgd.errors import counted, listed
from survlgd.io.layouts.accounts import OUTCOMES
from survlgd.io.layouts.tidy_tables import NO_EXPOSURE, REPEATS_KEPT, UNKNOWN_ACCOUNT
from survlgd.io.raw import Array, Note, NoteKind
from survlgd.io.values.dates import month_end, month_of, month_start
from survlgd.io.values.numbers import are_nines
from survlgd.portfolio import log
from survlgd.portfolio.audit.end_of_data import Activity, Stretch, activity_of, today
from survlgd.portfolio.book import Book
from survlgd.portfolio.flows import CURED

# Does the ledger cover every month and every account that the book says it does?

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


# Does each account's cash agree with how its workout is said to have ended?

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


# A rule that drops, caps or nets more than a few percent is a sign that the data means something else.

_FEW_PERCENT = 0.03
_UNITS = "--scale amount=0.01 reads payments in cents, and --scale ead=1000 exposures in thousands"
_REVERSALS = "If they are no reversals, choose the rows with --where, or give their meaning with --type."
# By rule: the share of the cash from which it is a warning, and the likely cause with its remedy.
_WARNINGS = {
    UNKNOWN_ACCOUNT: (0.0, "Check that both tables cover the same accounts, under the same ids."),
    NO_EXPOSURE: (0.0, "Give what was owed at default as a positive amount."),
    REPEATS_KEPT: (
        _FEW_PERCENT,
        "Extracts that overlap do that. If the payments are real, say --repeated keep.",
    ),
    log.CAP: (
        _FEW_PERCENT,
        f"Unless that is interest, look at the units ({_UNITS}) and for rows that are no cash.",
    ),
    log.REVERSALS["net"]: (_FEW_PERCENT, _REVERSALS),
    log.REVERSALS["floor"]: (_FEW_PERCENT, _REVERSALS),
    log.COSTS: (0.5, "Check that the costs are in the unit of the receipts; --scale cost=0.01 reads cents."),
}
# These are what the user asked for, or what the method is for.
_NOTES = {
    log.AFTER_HORIZON: "--horizon auto finds a horizon that takes it in.",
    log.AFTER_CURE: "A cure counts its whole balance, so later instalments would count twice.",
    log.NETTED: "--negative-months floor counts them as 0 instead.",
}


def large_rules(book: Book, notes: Iterable[Note], exposure: float) -> Iterator[Note]:
    lines = {note.rule: note for note in notes}
    gross = abs(lines[log.GROSS].amount) + sum(
        abs(lines[rule].amount) for rule in log.REVERSALS.values() if rule in lines
    )
    gross += lines[log.CURES].amount if log.CURES in lines else 0
    for rule, line in lines.items():
        share = abs(line.amount) / gross if gross else 0.0
        least, advice = _WARNINGS.get(rule, (np.inf, ""))
        if rule == log.BEFORE_DEFAULT:
            least, advice = _FEW_PERCENT, _why_before_default(book) if share >= _FEW_PERCENT else ""
        elif rule == log.FLOOR and abs(line.amount) >= 0.01 * exposure:
            least = 2 * _FEW_PERCENT
            advice = (
                "These accounts lost more than their exposure, which only calibrate counts. Check the units."
            )
        elif rule == REPEATS_KEPT and book.settings.options.repeated == "keep":
            continue
        sized = replace(line, rule=f"{rule}: {share:.0%} of the cash") if _FEW_PERCENT <= share <= 1 else line
        if least:  # among a handful of accounts, one ordinary oddity is already a few percent
            least = max(least, 0.5 / max(len(book), 1))
        if share >= least:
            yield replace(sized, kind="warning", advice=advice)
        elif rule in _NOTES and share >= _FEW_PERCENT:
            yield replace(sized, kind="note", advice=_NOTES[rule])


def _why_before_default(book: Book) -> str:
    payments = book.tables.payments
    assert payments is not None
    if payments.day is None:
        return "Its months are negative. If that is right, nothing is to be done."
    default = book.tables.terms["default_date"]
    start = default[payments.account]
    early = payments.day < start
    same_month = month_of(payments.day[early]) == month_of(start[early])
    remedy = "If that month's cash came after default, say --whole-months."
    in_its_month = early.any() and same_month.mean() > 0.9
    if in_its_month and (default == month_end(month_of(default))).mean() > 0.9:
        return f"The default dates are month ends, and may be reporting dates. {remedy}"
    if in_its_month and (payments.day == month_start(month_of(payments.day))).mean() > 0.9:
        return f"The payments are dated on the 1st, which may stand for the whole month. {remedy}"
    if in_its_month:
        return f"It lies in the month of default. {remedy}"
    return (
        "If the ledger also holds payments from before default, that is right. If not, look for day and "
        "month swapped in some dates, as Excel does, or give --date-order."
    )


def tiny_payments(book: Book) -> Iterator[Note]:
    """Where even the best payer has brought next to nothing, the two tables are in different units."""
    ledger = book.ledger
    if ledger.paid is None or not ledger.paid.nnz:
        return
    rates = ledger.recovery_rate[(ledger.recovery_rate > 0) & (ledger.ages.outcome != CURED)]
    if not len(rates):
        return
    many = len(rates) >= 20 and ledger.observed.max() >= 6
    if (best := np.quantile(rates, 0.99)) < (0.015 if many else 0.002):
        rule = f"the best payers have brought only {best:.2%} of their exposure"
        advice = (
            "Check the units: --scale ead=0.01 reads exposures in cents, "
            "and --scale amount=1000 payments in thousands."
        )
        yield Note(rule, len(rates), kind="warning", advice=f"{advice} Payments must be money, not rates.")


# Codes such as -999 among a column's numbers.


def codes_among_numbers(book: Book, excerpt: Book) -> Iterator[Note]:
    for name, column in (("ead", pd.Series(book.ledger.ead, copy=False)), *book.tables.covariates.items()):
        if column.dtype.kind not in "iuf" or not column.notna().any():
            continue
        values = column.to_numpy(float, na_value=np.nan)
        usual = (
            excerpt.ledger.ead
            if name == "ead"
            else excerpt.tables.covariates[name].to_numpy(float, na_value=np.nan)
        )
        for extreme in {np.nanmin(values), np.nanmax(values)}:
            others = usual[~np.isnan(usual) & (usual != extreme)]
            count = int((values == extreme).sum())
            if _is_code(extreme, others[~are_nines(others)], count, len(values)):
                rule = (
                    f"{extreme:.15g} in column {name!r} lies far from its other values, "
                    "and looks like a code for none"
                )
                yield Note(rule, count, kind="warning", advice=f"If it is one, say --missing {extreme:.15g}.")


def _is_code(value: float, others: Array, count: int, accounts: int) -> bool:
    if len(others) < 5:
        return False
    span = np.ptp(others)
    gap = max(others.min() - value, value - others.max())
    if are_nines(np.array(value)):
        return bool(
            gap > span or (value < 0 <= others.min()) or (gap > span / 5 and count >= max(3, accounts / 100))
        )
    return bool(count >= 3 and gap > 5 * span > 0 and len(np.unique(others)) > 10)
