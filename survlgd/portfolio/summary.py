"""A book in a few words and figures."""

import numpy as np
import pandas as pd

from survlgd.display import money, percent, points
from survlgd.errors import counted, in_words
from survlgd.io.values.dates import NEVER
from survlgd.portfolio import log
from survlgd.portfolio.book import Book
from survlgd.portfolio.horizon import CurveShape
from survlgd.portfolio.ledger import Ledger, Weighting
from survlgd.portfolio.redefaults import Chains

SHOWN_GAP = 0.0005  # a smaller difference of rates rounds to 0.0 points
# What lies past the horizon matters from one point of EAD, or from this share of what was recovered.
_LATE_POINTS = 0.01
_LATE_SHARE = 0.05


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
        "as of": "no date in the data" if book.as_of is None else f"{book.as_of:%Y-%m-%d}",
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


def recovery_sentences(book: Book, weighting: Weighting) -> list[str]:
    """The book's recovery rate, and why other ways of counting give another."""
    ledger = book.ledger
    subject = "This simulated book" if book.settings.simulated else "This book"
    basis = "of exposure" if weighting == "exposure" else "on the average account"
    rate = final_rate(book, weighting)
    if ledger.paid is not None:
        basis += f" within {counted(int(ledger.observed.max()), 'month')}"
    if np.any(ledger.rate):
        basis += " after discounting"
    sentences = [f"{subject} recovers {percent(rate)} {basis}, an LGD of {percent(1 - rate)}."]
    if ledger.paid is not None:
        sentences += late_cash_sentences(book, weighting)
        sentences.append(_closed_sentence(ledger, weighting, rate))
    if rules := _supervisory_rules(book, weighting, rate):
        sentences.append(f"The supervisory LGD of calibrate follows other rules: it {in_words(rules)}.")
    return sentences


def final_rate(book: Book, weighting: Weighting) -> float:
    """The recovery curve at the horizon; or the mean rate, where there are outcomes only."""
    if book.ledger.paid is None:
        return float(np.average(book.ledger.recovery_rate, weights=book.ledger.weights(weighting)))
    return float(book.curve(weighting)[-1])


def late_cash_sentences(book: Book, weighting: Weighting) -> list[str]:
    """Where cash past the horizon matters: how much, and which horizon takes it in."""
    late = -log.amount_of(book.log, log.AFTER_HORIZON)
    if late <= 0:
        return []
    rate = final_rate(book, weighting)
    shape = CurveShape.of(book.long_curve(weighting))
    left_out = f"The horizon leaves out {money(late)} received after month {book.horizon}"
    if shape.last_month <= book.horizon:
        if late < _LATE_SHARE * log.amount_of(book.log, log.RECOVERED):
            return []
        oldest = int(book.ledger.ages.watched.max())
        return [f"{left_out}, from too few accounts to carry the curve on. --horizon {oldest} counts it all."]
    if shape.last_level - rate < max(SHOWN_GAP, min(_LATE_POINTS, _LATE_SHARE * rate)):
        return []
    rising = ", and may still be rising" if shape.still_rising else ""
    return [
        f"{left_out}. With it, recovery reaches {percent(shape.last_level)} by month {shape.last_month}, "
        f"an LGD of {percent(1 - shape.last_level)}{rising}. "
        f"Use --horizon {max(shape.month_99, book.horizon + 1)}, or --horizon auto."
    ]


def _closed_sentence(ledger: Ledger, weighting: Weighting, rate: float) -> str:
    closed = ledger.closed
    accounts = int(closed.sum())
    if not accounts:
        return "No account is known to have closed, so a mean of closed accounts has nothing to go on."
    if (ledger.ages.close_month == NEVER).all():
        return (
            f"The data records no closures. Only the {counted(accounts, 'account')} repaid in full can count "
            "as closed, so a mean of closed accounts would say nothing about this book."
        )
    mean = np.average(ledger.recovery_rate[closed], weights=ledger.weights(weighting)[closed])
    gap = f"{points(mean - rate)} too {'high' if mean > rate else 'low'}"
    verdict = gap if abs(mean - rate) >= SHOWN_GAP else "the same"
    return f"The mean of its {counted(accounts, 'closed account')} alone is {percent(mean)}: {verdict}."


def _supervisory_rules(book: Book, weighting: Weighting, rate: float) -> list[str]:
    """Those of its rules that move this book's LGD."""
    rules = []
    if weighting == "exposure" and abs((by_number := final_rate(book, "account")) - rate) >= SHOWN_GAP:
        rules.append(f"counts each default once (that alone gives {percent(1 - by_number)})")
    for rule, words in (
        (log.AFTER_HORIZON, "counts cash after the horizon"),
        (log.CAP, "counts over-recoveries"),
        (log.FLOOR, "does not floor negative sums"),
    ):
        if abs(log.amount_of(book.log, rule)) >= SHOWN_GAP * book.ledger.ead.sum():
            rules.append(words)
    if continuing := Chains.of(book).continuing:
        rules.append(f"merges {counted(continuing, 'repeated default')}")
    if book.ledger.running.any():
        rules.append("projects each open workout from its balance")
    return rules
