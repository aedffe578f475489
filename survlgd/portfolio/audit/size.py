"""A rule that drops, caps or nets more than a few percent is a sign that the data means something else."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from survlgd.io.layouts.tidying import NO_EXPOSURE, REPEATS_KEPT, UNKNOWN_ACCOUNT
from survlgd.io.raw import Note
from survlgd.io.values.dates import month_end, month_of, month_start
from survlgd.portfolio import log
from survlgd.portfolio.book import Book
from survlgd.portfolio.clock import CURED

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
