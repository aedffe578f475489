"""The audit's checks of what a ledger means.

Their thresholds are judgements. The tests hold them to finding each planted fault and sparing clean books.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from survlgd.errors import Finding
from survlgd.io.raw import Array, Note
from survlgd.io.values.dates import month_end, month_of, month_start
from survlgd.io.values.numbers import are_nines
from survlgd.portfolio.audit.end_of_data import Activity, Window, activity_of, month_name, today
from survlgd.portfolio.book import Book
from survlgd.portfolio.flows import CURED, MATERIALITY, PAID, SOLD, WRITTEN_OFF
from survlgd.wording import of_books

_MIN_RUN = 40  # accounts without a row, and
_MIN_RUN_SHARE = 0.1  # of the book: a shorter run may be its newest or oldest defaults
_RUN_P_VALUE = 1e-12  # so small because neighbouring accounts are not independent
_MAX_SHORTFALL = 0.1  # of EAD, that a paid account's receipts may lack through waived interest or fees
_ROUNDING_SHORTFALL = 0.01  # of EAD
_LARGE_SHARE = 0.03  # of the cash: ordinary oddities stay below it
_MOSTLY = 0.9  # the share of dates that makes a pattern a convention
_BEST_PAYERS = 0.99  # a quantile, so that one stray row does not hide a wrong unit
_TINY_RATE = 0.015  # a little more than full repayment, read in a unit 100 times too large
_TINY_EARLY_RATE = 0.002  # where payers are few or young, and may have made one small payment each

# By the code of a line of the log: the share of the cash from which it is a warning, and its words.
_WARNINGS: dict[str, tuple[float, Callable[[str, float | None], Finding]]] = {
    "unknown-account-payments": (0.0, of_books.unmatched_cash),
    "nonpositive-ead": (0.0, of_books.cash_without_exposure),
    "repeated-rows-kept": (_LARGE_SHARE, of_books.large_repeats),
    of_books.OVER_RECOVERIES_CAPPED.code: (_LARGE_SHARE, of_books.large_over_recoveries),
    "reversals-netted": (_LARGE_SHARE, of_books.large_reversals),
    of_books.NEGATIVE_SUMS_FLOORED.code: (2 * _LARGE_SHARE, of_books.large_floored_losses),
    of_books.COSTS_DEDUCTED.code: (0.5, of_books.large_costs),
}
# These are what the user asked for, or what the method is for.
_NOTES: dict[str, Callable[[str, float | None], Finding]] = {
    of_books.CASH_AFTER_HORIZON.code: of_books.large_cash_after_horizon,
    of_books.CASH_AFTER_CURE.code: of_books.large_cash_after_cure,
    of_books.NEGATIVE_MONTHS_NETTED.code: of_books.large_negative_months,
}


def of_book(book: Book) -> Iterator[Note]:
    """The checks that a random part of a book can answer for the whole."""
    payments = book.tables.payments
    if whole := book.whole_workout:  # first, since it moves every figure
        values = book.horizon, whole.rate_within, whole.in_words(), whole.months_needed
        yield Note(of_books.default_horizon_too_short(*values), kind="warning")
    if payments is not None and not (payments.amount > 0).any():
        yield Note(of_books.no_receipts(payments.origin.name), len(book), kind="warning")
    yield from _future_as_of(book)
    if payments is not None:
        yield from _calendar_months(book)
        yield from _tiny_payments(book)
        yield from _outcomes_against_cash(book)
    yield from _sentinel_values(book)


def _future_as_of(book: Book) -> Iterator[Note]:
    as_of = book.settings.as_of
    last_known = today()
    if book.settings.simulated:  # a simulation may be run on until its workouts have ended
        last_known = max(last_known, (book.settings.end_of_data or 0) + 31 * book.horizon)
    if as_of is not None and as_of > last_known:
        yield Note(of_books.future_as_of(f"{book.as_of:%Y-%m-%d}"), kind="warning")


def _calendar_months(book: Book) -> Iterator[Note]:
    """Each month's payers and cash, against what the open accounts' ages predict."""
    if book.settings.as_of is None:
        return
    activity = Activity([activity_of(book.tables, book.settings.as_of)])
    period = activity.period()
    assert book.ledger.ages.default_month is not None
    if len(np.unique(book.ledger.ages.default_month % period)) > 1:
        yield Note(of_books.cash_by_period(period), kind="warning")
    for gap in activity.gaps():
        if gap.first == activity.first_month:
            if book.settings.tape is None:  # a tape's rows show that those months were recorded
                yield _window_note(book, gap, of_books.ledger_starts_late)
        elif gap.last == activity.last_month:
            yield _window_note(book, gap, of_books.ledger_ends_early)
        else:
            yield _window_note(book, gap, of_books.ledger_hole)
    if shift := activity.size_shift():
        yield _window_note(book, shift, of_books.payment_size_shift)


def _window_note(book: Book, window: Window, words: Callable[[str, str, float], Finding]) -> Note:
    ages = book.ledger.ages
    assert ages.default_month is not None
    ends = ages.default_month + np.minimum(ages.months_since_default, ages.close_month)
    at_risk = (ages.default_month < window.last) & (ends >= window.first)
    finding = words(month_name(window.first), month_name(window.last), window.ratio)
    return Note(finding, int(at_risk.sum()), kind="warning")


def _tiny_payments(book: Book) -> Iterator[Note]:
    """Where even the best payer has brought next to nothing, the two tables are in different units."""
    ledger = book.ledger
    rates = ledger.recovery_rate[(ledger.recovery_rate > 0) & (ledger.ages.outcome != CURED)]
    if not len(rates):
        return
    seasoned = len(rates) >= 20 and ledger.observed.max() >= 6
    best = float(np.quantile(rates, _BEST_PAYERS))
    if best < (_TINY_RATE if seasoned else _TINY_EARLY_RATE):
        yield Note(of_books.tiny_payments(best), len(rates), kind="warning")


def _outcomes_against_cash(book: Book) -> Iterator[Note]:
    """Does each account's cash agree with how its workout is said to have ended?"""
    ead = book.ledger.ead
    ages = book.ledger.ages
    paid, sold, written_off = (ages.outcome == outcome for outcome in (PAID, SOLD, WRITTEN_OFF))
    if not (paid | sold | written_off).any():
        return
    flows = book.flows
    shortfall = ead - np.bincount(flows.account, flows.amounts["receipt"], len(book))

    def note(words: Callable[[list[Any]], Finding], marked: Array, amounts: Array) -> Note:
        amount = float(amounts[marked].sum())
        finding = words(book.ids[np.flatnonzero(marked)[:3]].tolist())
        material = amount >= MATERIALITY * ead.sum()
        return Note(finding, int(marked.sum()), amount, kind="warning" if material else "note")

    underpaid = paid & (shortfall > _MAX_SHORTFALL * ead)
    if underpaid.any():
        yield note(of_books.paid_without_cash, underpaid, shortfall)
    if sold.any():
        at_sale = (flows.month >= ages.close_month[flows.account] - 1) & (flows.amounts["receipt"] > 0)
        no_price = sold & (np.bincount(flows.account[at_sale], minlength=len(book)) == 0)
        if 2 * no_price.sum() >= sold.sum():
            yield note(of_books.sold_without_price, no_price, ead)
    no_loss = written_off & (shortfall < _ROUNDING_SHORTFALL * ead)
    if 2 * no_loss.sum() > written_off.sum():
        yield note(of_books.write_offs_as_cash, no_loss, ead)


def _sentinel_values(book: Book) -> Iterator[Note]:
    """Codes such as -999 among a column's numbers."""
    excerpt = book.excerpt()
    for name, column in (("ead", pd.Series(book.ledger.ead, copy=False)), *book.tables.covariates.items()):
        if column.dtype.kind not in "iuf" or not column.notna().any():
            continue
        values = column.to_numpy(float, na_value=np.nan)
        if name == "ead":
            sample = excerpt.ledger.ead
        else:
            sample = excerpt.tables.covariates[name].to_numpy(float, na_value=np.nan)
        for extreme in {np.nanmin(values), np.nanmax(values)}:
            others = sample[~np.isnan(sample) & (sample != extreme)]
            count = int((values == extreme).sum())
            unsecured = extreme == 0 and name in ("cover", "collateral_value")
            if not unsecured and _is_sentinel(extreme, others[~are_nines(others)], count, len(values)):
                yield Note(of_books.sentinel_value(name, float(extreme)), count, kind="warning")


def _is_sentinel(value: float, others: Array, count: int, accounts: int) -> bool:
    """A row of nines needs only to stand apart. Any other value must be far out, and repeated."""
    if len(others) < 5:
        return False
    span = np.ptp(others)
    gap = max(others.min() - value, value - others.max())
    if are_nines(np.array(value)):
        frequent = count >= max(3, accounts / 100)
        return bool(gap > span or (value < 0 <= others.min()) or (gap > span / 5 and frequent))
    return bool(count >= 3 and gap > 5 * span > 0 and len(np.unique(others)) > 10)


def truncated_ledger(excerpt: Book, accounts: int, in_file_order: bool) -> Iterator[Note]:
    """A ledger in order of account that is cut short leaves one run of accounts with no row at all."""
    if excerpt.tables.payments is None or not len(excerpt.tables.payments):
        return
    has_rows = np.bincount(excerpt.tables.payments.account, minlength=len(excerpt)) > 0
    age = np.minimum(excerpt.ledger.ages.months_since_default, 12)
    id_order = np.argsort(excerpt.ids, kind="stable") if excerpt.ids.dtype.kind in "iuf" else excerpt.id_order
    for by_id in (False, True) if in_file_order else (True,):
        order = id_order if by_id else np.arange(len(excerpt))
        for side, rows in (("last", order[::-1]), ("first", order)):
            run = rows[: has_rows[rows].argmax()]
            long = len(run) >= _MIN_RUN and len(run) / len(rows) >= _MIN_RUN_SHARE
            if long and _chance_of_no_rows(run, has_rows, age) < _RUN_P_VALUE:
                count = round(len(run) * accounts / len(excerpt))
                finding = of_books.ledger_truncated(count, side, by_id, estimated=len(excerpt) != accounts)
                yield Note(finding, count, kind="warning")
                return


def _chance_of_no_rows(run: Array, has_rows: Array, age: Array) -> float:
    """The product of 1 - p(age) over the run, with p the share of the other accounts that have a row."""
    others = np.ones(len(age), bool)
    others[run] = False
    share = np.bincount(age, has_rows) / (np.bincount(age, others) + 1)
    return float(np.exp(np.log1p(-share[age[run]]).sum()))


def large_rules(book: Book, notes: Iterable[Note], exposure: float) -> Iterator[Note]:
    """A rule that drops, caps or nets more than a few percent suggests that the data means something else."""
    lines = list(notes)
    cash_in = (of_books.GROSS_CASH.code, "reversals-netted", of_books.CURE_BALANCES.code)
    gross = sum(abs(line.amount) for line in lines if line.rule.code in cash_in)
    for line in lines:
        code = line.rule.code
        immaterial = code == of_books.NEGATIVE_SUMS_FLOORED.code and abs(line.amount) < MATERIALITY * exposure
        if immaterial or (code == "repeated-rows-kept" and book.settings.options.repeated == "keep"):
            continue
        if code == of_books.CASH_AFTER_HORIZON.code and book.whole_workout:  # that has its own warning
            continue
        share = abs(line.amount) / gross if gross else 0.0
        shown = share if _LARGE_SHARE <= share <= 1 else None
        if code in _NOTES and share >= _LARGE_SHARE:
            yield replace(line, rule=_NOTES[code](line.rule, shown), kind="note")
        elif code in _WARNINGS and share >= _for_size(_WARNINGS[code][0], len(book)):
            yield replace(line, rule=_WARNINGS[code][1](line.rule, shown), kind="warning")
        elif code == of_books.CASH_BEFORE_DEFAULT.code and share >= _for_size(_LARGE_SHARE, len(book)):
            finding = of_books.large_cash_before_default(line.rule, shown, _why_before_default(book))
            yield replace(line, rule=finding, kind="warning")


def _for_size(threshold: float, accounts: int) -> float:
    """At least half an account's share: among a handful, one ordinary oddity is already a few percent."""
    return max(threshold, 0.5 / max(accounts, 1)) if threshold else 0.0


def _why_before_default(book: Book) -> str:
    payments = book.tables.payments
    assert payments is not None
    if payments.day is None:
        return "negative months"
    default = book.tables.terms["default_date"]
    start = default[payments.account]
    early = payments.day < start
    if not early.any() or (month_of(payments.day[early]) == month_of(start[early])).mean() <= _MOSTLY:
        return "unknown"
    if (default == month_end(month_of(default))).mean() > _MOSTLY:
        return "month ends"
    if (payments.day == month_start(month_of(payments.day))).mean() > _MOSTLY:
        return "month starts"
    return "default month"
