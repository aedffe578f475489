"""The test designs: which book a model learns from, and which accounts it is then scored on."""

from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np

from survlgd.errors import InputError, check_choice, check_whole
from survlgd.io.values.dates import setting_as_day
from survlgd.numerics.blocks import Array
from survlgd.options import either, option
from survlgd.portfolio.book import Book
from survlgd.wording.of_comparisons import early_defaults_not_scored

ValidationName = Literal["cv", "backtest", "out-of-time", "in-sample"]
COHORTS = ("complete", "partial", "later")
COMPLETE, PARTIAL, LATER = range(3)


@dataclass(frozen=True)
class Split:
    fold: int  # the default year, out of time
    repeat: int
    test: Array
    known_by: str | None = None
    held_out: bool = False

    def training(self, book: Book) -> Book:
        if self.held_out:
            return book.take(np.delete(np.arange(len(book)), self.test))
        return book if self.known_by is None else book.rewind(self.known_by)


@dataclass(frozen=True)
class Plan:
    splits: list[Split]
    cohort: Array  # by account: its position in COHORTS
    repeats: int = 1
    notes: tuple[str, ...] = ()

    @property
    def fits_once(self) -> bool:
        """Whether the one split's fit is also the final one, as in a back-test or in sample."""
        return len(self.splits) == 1 and self.splits[0].fold == 1


def plan(book: Book, validation: ValidationName, folds: int, repeats: int, cut: Any, seed: int) -> Plan:
    check_choice("validation", validation, get_args(ValidationName))
    ledger = book.ledger
    if (cut is None) == (validation == "backtest"):
        both = either(" ", ", ").join([option("validation", "backtest"), option("cut", "2023-12-31")])
        raise InputError(f"A back-test and a cut date go together: {both}.")
    if repeats != 1 and validation != "cv":
        raise InputError(f"repeats is {repeats}, but {validation} draws no folds. Leave it out.")
    if not ledger.complete.any():
        months = max(ledger.observed.max(), 1)
        shorter = either(option("horizon", months), f"book.with_horizon({months})")
        raise InputError(
            f"No account is complete: the oldest has {ledger.observed.max()} of the {book.horizon} months, "
            f"so no prediction at the horizon can be scored. Use {shorter} or less."
        )
    cohort = np.where(ledger.complete, COMPLETE, PARTIAL)
    if validation == "cv":
        return _cross_validation(book, cohort, folds, check_whole("repeats", repeats, 1, 100_000), seed)
    if validation == "in-sample":
        return Plan([Split(1, 1, np.flatnonzero(ledger.observed > 0))], cohort)
    return _backtest(book, cut) if validation == "backtest" else _out_of_time(book, cohort)


def _cross_validation(book: Book, cohort: Array, folds: int, repeats: int, seed: int) -> Plan:
    """Repeated k-fold, grouped by loan and stratified by cohort."""
    rows = np.flatnonzero(book.ledger.observed > 0)
    _, loan = np.unique(book.loan_rank[rows], return_inverse=True)
    loans = int(loan.max(initial=-1)) + 1
    if loans < 2:
        in_sample = option("validation", "in-sample")
        raise InputError(f"Cross-validation needs two or more observed accounts. Use {in_sample}.")
    folds = check_whole("folds", folds, 2, loans)
    loan_cohort = np.full(loans, PARTIAL)
    np.minimum.at(loan_cohort, loan, cohort[rows])
    random = np.random.default_rng(seed)
    splits = []
    for repeat in range(1, repeats + 1):
        shuffled = random.permutation(loans)
        by_cohort = shuffled[np.argsort(loan_cohort[shuffled], kind="stable")]
        fold = (np.argsort(by_cohort) % folds)[loan]
        splits += [Split(at + 1, repeat, rows[fold == at], held_out=True) for at in range(folds)]
    return Plan(splits, cohort, repeats)


def _backtest(book: Book, cut: Any) -> Plan:
    day = str(np.datetime64(setting_as_day("cut", cut), "D"))
    then = book.rewind(day)
    cohort = np.full(len(book), LATER)
    if then.as_of == book.as_of:
        raise InputError(
            f"The cut, {day}, is the as-of date, so nothing is left to test. Choose an earlier one."
        )
    rows = book.ids.get_indexer(then.ids)
    cohort[book.accounts["default_date"] <= then.as_of] = PARTIAL
    cohort[rows[then.ledger.complete]] = COMPLETE
    return Plan([Split(1, 1, np.flatnonzero(book.ledger.observed > 0), day)], cohort)


def _out_of_time(book: Book, cohort: Array) -> Plan:
    """An expanding window: each default year is scored by a fit to the book at its start."""
    if "default_date" not in book.accounts:
        raise InputError(
            "out-of-time needs default dates, and this book has none. Add default_date, or use cv."
        )
    dates = book.accounts["default_date"]
    scored = book.ledger.observed > 0
    year = dates.dt.year.to_numpy()
    first = (dates.min().to_period("M") + book.horizon).year + 1  # an account is complete at its start
    years = np.unique(year[scored & (year >= first)]).tolist()
    if not years:
        raise InputError(
            f"At the start of no default year had any account been watched for {book.horizon} months. "
            f"Use a shorter horizon, or {option('validation', 'backtest')} with a {option('cut')} date."
        )
    splits = [Split(at, 1, np.flatnonzero(scored & (year == at)), f"{at - 1}-12-31") for at in years]
    return Plan(splits, cohort, notes=(early_defaults_not_scored(int((year < first).sum()), first),))
