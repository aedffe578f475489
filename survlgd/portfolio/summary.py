"""A book in a few words and figures."""

import numpy as np
import pandas as pd

from survlgd.display import percent, points, rough_money
from survlgd.errors import InputError, counted, in_words
from survlgd.io.values.dates import NEVER, as_timestamps, month_end, month_of
from survlgd.numerics.blocks import Array
from survlgd.options import option
from survlgd.portfolio import log
from survlgd.portfolio.book import Book
from survlgd.portfolio.flows import CURED, MATERIALITY, WRITTEN_OFF
from survlgd.portfolio.ledger import Ledger, Weighting
from survlgd.portfolio.outcomes import Chains
from survlgd.portfolio.runoff import LATE_SHARE
from survlgd.result import Answer
from survlgd.wording import of_books

SHOWN_GAP = 0.0005  # a smaller difference of rates rounds to 0.0 points


def facts_of(book: Book, accounts: int | None = None, complete: int | None = None) -> dict[str, str]:
    """The counts are given where `book` holds only the settings of a book on a cluster."""
    ledger = book.ledger
    accounts = len(book) if accounts is None else accounts
    complete = int(ledger.complete.sum()) if complete is None else complete
    facts = {
        "accounts": f"{accounts:,}" + (" (simulated)" if book.settings.simulated else ""),
        "complete": f"{complete:,}",
        "partial": f"{accounts - complete:,}",
        "horizon": counted(book.horizon, "month") + (" (outcomes as given)" if ledger.paid is None else ""),
        "as of": "unknown" if book.as_of is None else f"{book.as_of:%Y-%m-%d}",
        "discount rate": "by account" if ledger.common_rate is None else f"{100 * ledger.common_rate:.4g}%",
    }
    if book.settings.negative_months == "floor":
        facts["negative months"] = "floored"
    return facts


def cohort_table(ledger: Ledger) -> pd.DataFrame:
    rows = [
        (
            name,
            int(chosen.sum()),
            int(ledger.closed[chosen].sum()),
            ledger.ead[chosen].sum(),
            np.average(ledger.recovery_rate[chosen], weights=ledger.ead[chosen]),
        )
        for name, chosen in (("complete", ledger.complete), ("partial", ~ledger.complete))
        if chosen.any()
    ]
    return pd.DataFrame(rows, columns=["cohort", "accounts", "closed", "ead", "recovered_so_far"])


def book_answer(book: Book, weighting: Weighting) -> Answer:
    """The book's recovery rate; and in the remarks, why other ways of counting give another."""
    ledger = book.ledger
    subject = "This simulated book" if book.settings.simulated else "This book"
    basis = "of exposure" if weighting == "exposure" else "on the average account"
    rate = final_rate(book, weighting)
    if ledger.paid is not None:
        basis += f" within {counted(int(ledger.observed.max()), 'month')}"
    if np.any(ledger.rate):
        basis += " after discounting"
    verb = "is estimated to recover" if _may_still_pay(book).any() else "recovered"
    sentences = [f"{subject} {verb} {percent(rate)} {basis}, an LGD of {percent(1 - rate)}."]
    remarks = late_cash_sentences(book, weighting)
    if remarks:
        sentences.append(
            f"The horizon leaves out a net {_left_out(_net_after(book, book.horizon), book.horizon)}."
        )
    if (closed := closed_mean(ledger, weighting)) is not None:
        gap = f"{points(closed - rate)} too {'high' if closed > rate else 'low'}"
        sentences.append(
            f"The mean recovery of the {counted(int(ledger.closed.sum()), 'closed account')} alone is "
            f"{percent(closed)}: {gap if abs(closed - rate) >= SHOWN_GAP else 'the same'}."
        )
    elif ledger.paid is not None:
        remarks.append("The data records no closures, so there is no mean of closed accounts to compare.")
    if ledger.paid is not None and (curve := book.curve(weighting)[-1]) - rate >= SHOWN_GAP:
        remarks.append(
            f"A recovery of {percent(rate)} is the most that the book can reach. Its recovery curve ends "
            f"higher, at {percent(curve)}, because the curve lets closed balances pay as older accounts did."
        )
    if rules := _supervisory_rules(book, weighting, rate):
        remarks.append(f"The supervisory LGD follows other rules: it {in_words(rules)}.")
    return Answer(sentences, remarks, {f"LGD, by {weighting}": percent(1 - rate)})


def closed_mean(ledger: Ledger, weighting: Weighting) -> float | None:
    """None without closures on record, since only the accounts repaid in full would then count."""
    if ledger.paid is None or (ledger.ages.close_month == NEVER).all():
        return None
    return float(
        np.average(ledger.recovery_rate[ledger.closed], weights=ledger.weights(weighting)[ledger.closed])
    )


def final_rate(book: Book, weighting: Weighting) -> float:
    """The recovery curve at the horizon, but no more than if all that can still pay did so in full."""
    ledger = book.ledger
    most = np.average(
        np.where(_may_still_pay(book), 1, ledger.recovery_rate), weights=ledger.weights(weighting)
    )
    return float(most if ledger.paid is None else min(book.curve(weighting)[-1], most))


def _may_still_pay(book: Book) -> Array:
    """Within the horizon. Where cash has come after write-offs, so may more."""
    ledger = book.ledger
    after_closure = log.amount_of(book.log, of_books.CASH_AFTER_CLOSURE)
    if after_closure <= MATERIALITY * log.amount_of(book.log, of_books.RECOVERED_CASH):
        return ledger.running
    return np.asarray(~ledger.complete & (ledger.recovery_rate < 1) & (ledger.ages.outcome != CURED))


def _net_after(book: Book, month: int) -> float:
    """Receipts and the balances of cures, less costs and drawings."""
    if book.ledger.paid is None or book.ledger.ages.months_since_default.max(initial=0) <= month:
        return 0.0
    return float(book.flows.net[book.flows.month > month].sum())


def _left_out(amount: float, month: int) -> str:
    what = "recovered" if amount > 0 else "lost to costs, drawings and reversals"
    return f"{rough_money(abs(amount))} {what} after month {month}"


def late_cash_sentences(book: Book, weighting: Weighting) -> list[str]:
    """Where flows past the horizon matter: how much, and which horizon takes them in."""
    late = _net_after(book, book.horizon)
    if not late:
        return []
    sentences = []
    rate = final_rate(book, weighting)
    whole = book.whole_workout_by(weighting)
    # In a book that recovers little, a share of that is material too.
    threshold = max(SHOWN_GAP, min(MATERIALITY, LATE_SHARE * rate))
    if whole and abs(whole.rate - rate) >= threshold and not book.whole_workout:
        advice = option("horizon", whole.months_needed)
        if weighting == "exposure" and whole.months_needed > book.horizon + 1:
            advice += f", or {option('horizon', 'auto')}"
        sentences.append(
            f"With the flows after month {book.horizon}, recovery stands at {whole.in_words()}. Use {advice}."
        )
    last = whole.last_month if whole else book.horizon
    thin = _net_after(book, last)
    if thin and abs(thin) >= LATE_SHARE * log.amount_of(book.log, of_books.RECOVERED_CASH):
        sentences.append(
            f"A net {_left_out(thin, last)} is from too few accounts to carry the curve on. "
            f"{option('horizon', int(book.flows.month.max()))} counts it all."
        )
    return sentences


def _supervisory_rules(book: Book, weighting: Weighting, rate: float) -> list[str]:
    """Those of its rules that move this book's LGD."""
    rules = []
    by_number = final_rate(book, "account") if weighting == "exposure" else rate
    if abs(by_number - rate) >= SHOWN_GAP:
        rules.append(f"counts each default once (that alone gives {percent(1 - by_number)})")
    for amount, words in (
        (_net_after(book, book.horizon), "counts flows after the horizon"),
        (log.amount_of(book.log, of_books.OVER_RECOVERIES_CAPPED), "counts over-recoveries"),
        (log.amount_of(book.log, of_books.NEGATIVE_SUMS_FLOORED), "does not floor negative sums"),
    ):
        if abs(amount) >= SHOWN_GAP * book.ledger.ead.sum():
            rules.append(words)
    if continuing := Chains.of(book).continuing:
        rules.append(f"merges {counted(continuing, 'repeated default')}")
    if book.ledger.running.any():
        rules.append("projects each open workout from its balance")
    return rules


def defaults_by_month(book: Book) -> pd.DataFrame:
    """By calendar month: the defaults that began, cured and were written off."""
    ages = book.ledger.ages
    if ages.default_month is None or book.settings.as_of is None:
        raise InputError("Calendar months need default dates, and this book has none. Add default_date.")
    first = int(ages.default_month.min())
    months = int(month_of(np.array([book.settings.as_of]))[0]) - first + 1
    counts = {"defaults": np.bincount(ages.default_month - first, minlength=months)}
    for name, outcome in (("cures", CURED), ("write_offs", WRITTEN_OFF)):
        ended = ages.outcome == outcome
        closed_in = ages.default_month[ended] + ages.close_month[ended]
        counts[name] = np.bincount(closed_in - first, minlength=months)
    month_ends = as_timestamps(month_end(first + np.arange(months)))
    return pd.DataFrame(counts, pd.DatetimeIndex(month_ends, name="month"))


def records_table(book: Book) -> pd.DataFrame:
    ledger = book.ledger
    paid = book.payments_for("records()")
    open_rows = np.flatnonzero((ledger.observed > 0) & (ledger.recovery_rate < 1))
    after = paid.indptr[open_rows + 1]
    return pd.DataFrame(
        {
            "account_id": book.ids.take(np.insert(ledger.payer, after, open_rows)),
            "month": np.insert(paid.indices.astype(np.int64) + 1, after, ledger.observed[open_rows]),
            "event": np.insert(np.ones(paid.nnz, np.int64), after, 0),
            "weight": np.insert(paid.data, after, (ledger.ead - paid.sum(axis=1))[open_rows]),
        }
    )
