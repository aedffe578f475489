"""`SparkPortfolio`: an ordinary book for each share of the accounts, kept on the cluster."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from survlgd.design.sample import Sample
from survlgd.display import html_table
from survlgd.errors import InputError, check_seed, check_whole
from survlgd.evaluation.scores import r2_from
from survlgd.io.layouts.tidy_tables import Tables
from survlgd.models.base import PortfolioModel
from survlgd.models.interface import Fitted
from survlgd.models.remainder import check_same_horizon
from survlgd.models.training import Training, TrainingBook, training_book
from survlgd.numerics.blocks import Array, Sums, ratio
from survlgd.options import Horizon, NegativeMonths, TapeOptions, public, split_off_tape
from survlgd.portfolio import log
from survlgd.portfolio.audit import findings as audit
from survlgd.portfolio.book import Book
from survlgd.portfolio.book_settings import Request
from survlgd.portfolio.ledger import Weighting, check_weighting
from survlgd.portfolio.portfolio import Portfolio
from survlgd.portfolio.runoff import curve_series
from survlgd.portfolio.summary import facts_of
from survlgd.portfolio.tape import Tape
from survlgd.portfolio.tape_defaults import TapeDefaults
from survlgd.portfolio.tape_rules import TapeRules
from survlgd.spark import cluster_book as reading
from survlgd.spark.cluster_book import ClusterBook, Read, by_share, count_shares, open_book
from survlgd.spark.cluster_training import ClusterSample, OnCluster
from survlgd.spark.frames import as_frame, count_rows
from survlgd.spark.partitions import Partitions


class SparkPortfolio:
    """A book on a Spark cluster. Make one with `survlgd.spark.read_portfolio`.

    `cox` and the fractional models take it in `fit`. For everything else, draw a `sample`.

    Attributes:
        horizon: the months after default that count.
        as_of: the date up to which the data is known.
        log: as a `Portfolio` has it, but without example rows.
        findings: as a `Portfolio` has them.
    """

    def __init__(self, book: ClusterBook) -> None:
        self._book = book
        found = audit.findings_from_excerpt(book.excerpt, book.notes, book.accounts, book.exposure)
        self.findings = audit.as_table(found)
        audit.raise_warnings(found)
        self.horizon: int = book.excerpt.horizon
        self.as_of = book.excerpt.as_of
        self.log = log.as_table(book.notes)

    def __len__(self) -> int:
        return self._book.accounts

    def recovery_curve(self, weighting: Weighting = "exposure") -> pd.Series:
        """The share of the exposure recovered by each month, as `Portfolio.recovery_curve` gives it.

        Args:
            weighting: "exposure", or "account" for each account to count once.
        """
        check_weighting(weighting)
        curve = Training.of(OnCluster(self._book), weighting).curve
        assert curve is not None
        return curve_series(curve)

    def scores(self, model: PortfolioModel) -> pd.DataFrame:
        """Weighted R² by cohort, as in `compare`. It is in-sample if the model was fitted on this book.

        Args:
            model: any fitted model.

        Returns:
            A row for each cohort: model, cohort, accounts, r2 and mse.
        """
        fitted = Fitted(model, "scores")
        books = self._book.books
        check_same_horizon(model.training_, self.horizon)
        samples = books.map(lambda book: Sample(book.accounts))
        fitted.preprocessor.checked(ClusterSample(samples, Sample(self._book.excerpt.accounts)))
        (totals,) = books.sum(partial(_cohort_sums, fitted, self.recovery_curve(model.weighting).to_numpy()))
        # The complete cohort's benchmark is its mean, which only the totals give.
        totals[0, 3] -= ratio(totals[0, 4] ** 2, totals[0, 1])
        accounts, weight, errors, total_squares, _ = np.vstack([totals, totals.sum(axis=0)]).T
        table = pd.DataFrame(
            {
                "model": model.name,
                "cohort": ["complete", "partial", "all"],
                "accounts": accounts.astype(np.int64),
            }
        )
        table = table.assign(r2=r2_from(errors, total_squares, weight), mse=ratio(errors, weight))
        return table[accounts > 0].reset_index(drop=True)

    def sample(self, accounts: int = 100_000, seed: int = 0) -> Portfolio:
        """About so many whole accounts, on the driver. They are drawn by id, whatever the partitions.

        Args:
            accounts: the expected size of the draw.
            seed: another seed gives another draw.

        Returns:
            An ordinary `Portfolio`.
        """
        book = OnCluster(self._book).draw(check_whole("accounts", accounts, 1, 10**9), check_seed(seed))
        if not len(book):
            raise InputError(f"The draw of about {accounts} accounts holds none. Ask for more.")
        return Portfolio(book)

    def unpersist(self) -> None:
        """Free the cluster's memory. Any later use reads the tables again."""
        self._book.books.release()

    def __repr__(self) -> str:
        return "<SparkPortfolio: " + "; ".join(map(" ".join, facts(self._book).items())) + ">"

    def _repr_html_(self) -> str:
        return html_table("SparkPortfolio", facts(self._book), self.log[["rule", "accounts", "amount"]])


def facts(book: ClusterBook) -> dict[str, str]:
    return facts_of(book.excerpt, book.accounts, book.complete)


def cluster_book(portfolio: SparkPortfolio) -> ClusterBook:
    return portfolio._book  # noqa: SLF001


@training_book.register
def _for_training(book: SparkPortfolio, caller: str) -> TrainingBook:
    return OnCluster(cluster_book(book))


@public
def read_portfolio(
    spark: Any,
    accounts: Any,
    payments: Any = None,
    *,
    horizon: Horizon | None = None,
    as_of: Any = None,
    rate: float | None = None,
    negative_months: NegativeMonths = "net",
    partitions: int | None = None,
    staging: str | os.PathLike[str] | None = None,
    **options: Unpack[TapeOptions],
) -> SparkPortfolio:
    """Read a book, or find a servicing tape's defaults, and keep the result on the cluster.

    Args:
        spark: your SparkSession, classic or of Spark Connect.
        accounts: the accounts or a monthly tape, as a Spark DataFrame or a Parquet path.
        payments: the payments in the same form; with a tape, the loans' fixed terms if there are any.
        horizon: as in `survlgd.read_portfolio`.
        as_of: as in `survlgd.read_portfolio`.
        rate: as in `survlgd.read_portfolio`.
        negative_months: as in `survlgd.read_portfolio`.
        partitions: the shares to deal the accounts into. By default each has at most 200,000 accounts.
        staging: a folder that takes the place of the cluster's cache. Empty it afterwards.
        **options: the options for reading, and the settings of `survlgd.read_tape`.

    Returns:
        A `SparkPortfolio`.
    """
    if not hasattr(spark, "read"):
        raise InputError("The first argument must be a SparkSession, classic or of Spark Connect.")
    of_tape, others = split_off_tape(options)
    request = Request.of(horizon, as_of, rate, negative_months, **others)
    given = request.options
    first = as_frame(spark, accounts, "accounts", given.time_zone)
    second = None if payments is None else as_frame(spark, payments, "payments", given.time_zone)
    is_tape = bool(of_tape) or reading.looks_like_tape(first, given)
    if second is None and not is_tape:
        raise InputError("On a cluster, give the accounts and then the payments, or a monthly tape.")
    rules = TapeRules(**of_tape)

    def read(rows: list[Any]) -> Read:
        if not is_tape:
            return reading.read_share(given, rows), None
        found = reading.read_tape_share(rules, given, rows)
        return found.tables, found.rules

    tables = reading.keyed(first, second, given, is_tape)
    rows_each = reading.TAPE_ROWS_EACH if is_tape else reading.ACCOUNTS_EACH
    shares = count_shares(count_rows(first, accounts), "accounts", partitions, rows_each, spark)
    folder = None if staging is None else os.fspath(staging)
    book = open_book(request, tables, read, shares, folder, (accounts, payments))
    return SparkPortfolio(book if is_tape else replace(book, source=first))


def _cohort_sums(fitted: Fitted, curve: Array, book: Book) -> Sums:
    """By cohort: accounts, weight, squared errors, and two moments around the curve."""
    ledger = book.ledger
    rows = np.flatnonzero(book.ledger.observed > 0)
    if not len(rows):
        return (np.zeros((2, 5)),)
    age = ledger.observed[rows]
    actual = ledger.recovery_rate[rows]
    weights = ledger.weights(fitted.model.weighting)[rows]
    error = actual - fitted.rates_at(Sample(book.accounts, rows), age)[0]
    gap = actual - curve[age - 1]
    terms = (np.ones(len(rows)), weights, weights * error**2, weights * gap**2, weights * gap)
    return (np.column_stack([np.bincount(age < book.horizon, values, 2) for values in terms]),)


@public
def read_tape(
    spark: Any,
    tape: Any,
    loans: Any = None,
    *,
    partitions: int | None = None,
    **settings: Unpack[TapeOptions],
) -> Tape:
    """Find a servicing tape's defaults on the cluster, and return them in memory.

    The monthly rows stay on the cluster. To keep the defaults there too, give the same tables and settings
    to `survlgd.spark.read_portfolio`.

    Args:
        spark: your SparkSession, classic or of Spark Connect.
        tape: a Spark DataFrame or a Parquet path, with a row for each loan and month.
        loans: the loans' fixed terms, in the same form.
        partitions: the shares to deal the loans into. By default each has at most 5 million rows.
        **settings: those of `survlgd.read_tape`.

    Returns:
        An ordinary `Tape`, whose log and findings cover all the loans.
    """
    of_tape, others = split_off_tape(settings)
    rules = TapeRules(**of_tape)
    request = Request.of(None, None, None, "net", **others)
    options = request.options
    rows = as_frame(spark, tape, "tape", options.time_zone)
    terms = None if loans is None else as_frame(spark, loans, "loans", options.time_zone)
    tables = reading.keyed(rows, terms, options, is_tape=True)
    shares = count_shares(count_rows(rows, tape), "tape", partitions, reading.TAPE_ROWS_EACH, spark)
    found = by_share(tables, shares, partial(reading.read_tape_share, rules, options))
    parts = Partitions[TapeDefaults](found).collect(lambda part: part)
    return Tape(_joined(parts), request, (tape, loans))


def _joined(parts: Sequence[TapeDefaults]) -> TapeDefaults:
    reading.check_same_conventions([part.tables.detected for part in parts])
    notes = reading.merged_notes(note for part in parts for note in part.tables.notes)
    tables = Tables.joined([part.tables for part in parts])
    tables = tables.take(np.argsort(tables.covariates.index))
    performing = pd.concat([part.performing for part in parts]).sort_values("account_id", ignore_index=True)
    reconciliation = pd.concat([part.reconciliation for part in parts]).loc[tables.covariates.index]
    return replace(
        parts[0],
        tables=replace(tables, notes=tuple(notes)),
        performing=performing,
        reconciliation=reconciliation,
    )
