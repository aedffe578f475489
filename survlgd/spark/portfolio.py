"""`SparkPortfolio`: an ordinary book for each share of the accounts, kept on the cluster."""

import os
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from survlgd.design.sample import Sample
from survlgd.display import html_table
from survlgd.errors import InputError, check_seed, check_whole, warn
from survlgd.evaluation.intervals import r2_from
from survlgd.io.layouts.tables import Tables
from survlgd.io.options import spelt
from survlgd.models.base import PortfolioModel
from survlgd.models.interface import Fitted
from survlgd.models.projection import check_same_horizon
from survlgd.models.training import TrainingBook, runoff_of, training_book
from survlgd.numerics.blocks import Array, Sums
from survlgd.portfolio import log
from survlgd.portfolio.audit import findings as audit
from survlgd.portfolio.book import Book
from survlgd.portfolio.horizon import Horizon
from survlgd.portfolio.ledger import Weighting
from survlgd.portfolio.opening import Request
from survlgd.portfolio.portfolio import Portfolio
from survlgd.portfolio.recovery import NegativeMonths
from survlgd.portfolio.runoff import Runoff, curve_series
from survlgd.portfolio.summary import facts_of
from survlgd.spark.partitions import ClusterSample, Partitions
from survlgd.spark.reading import as_frame, check_same_conventions, read_shares
from survlgd.spark.training import OnCluster


@dataclass(frozen=True)
class ClusterBook:
    """What the other modules see of a `SparkPortfolio`."""

    books: Partitions[Book]
    source: Any  # the accounts, as a Spark DataFrame
    head: Book  # the settings and the columns, with no accounts
    accounts: int
    complete: int

    def for_training(self) -> OnCluster:
        return OnCluster(self.books, self.head, self.accounts)

    def curve(self, weighting: Weighting) -> Array:
        return self.books.reduce(partial(runoff_of, weighting), Runoff.__add__).curve()

    def facts(self) -> dict[str, str]:
        return facts_of(self.head, self.accounts, self.complete)


class SparkPortfolio:
    """Make one with `survlgd.spark.read_portfolio`. `cox` and the fractional models take it in `fit`.

    Attributes:
        horizon, as_of, log: as a `Portfolio` has them, but the log has no example rows.
    """

    def __init__(self, books: Partitions[Book], source: Any) -> None:
        notes, heads, accounts, complete, exposure = books.sum(_overview)
        notes = [note for note in notes if note.rule != log.NO_COMPLETE or not complete]
        head = heads[0]
        if accounts and len(head.tables.covariates.columns):
            head = audit.with_leaks_marked(head, OnCluster(books, head, accounts).excerpt())
        self._book = ClusterBook(books, source, head, accounts, complete)
        found = audit.findings_in_log(head, notes, exposure)
        self.findings = audit.as_table(found)
        for sentence in audit.warnings_among(found) if accounts else ():
            warn(sentence)
        self.horizon: int = heads[0].horizon
        self.as_of = heads[0].as_of
        self.log = log.as_table(notes)

    def __len__(self) -> int:
        return self._book.accounts

    def recovery_curve(self, weighting: Weighting = "exposure") -> pd.Series:
        return curve_series(self._book.curve(weighting))

    def scores(self, model: PortfolioModel) -> pd.DataFrame:
        """Weighted R² by cohort, as in `compare`. It is in-sample if the model was fitted on this book."""
        fitted = Fitted(model, "scores")
        books = self._book.books
        check_same_horizon(model.training_, self.horizon)
        samples = books.map(lambda book: Sample(book.accounts))
        fitted.intake.checked(ClusterSample(samples, self._book.head.accounts))
        (totals,) = books.sum(partial(_cohort_sums, fitted, self._book.curve(model.weighting)))
        # The complete cohort's benchmark is its mean, which only the totals give.
        totals[0, 3] -= totals[0, 4] ** 2 / max(totals[0, 1], 1e-300)
        accounts, weight, errors, spread, _ = np.vstack([totals, totals.sum(axis=0)]).T
        table = pd.DataFrame(
            {
                "model": model.name,
                "cohort": ["complete", "partial", "all"],
                "accounts": accounts.astype(np.int64),
            }
        )
        table = table.assign(r2=r2_from(errors, spread, weight), mse=errors / np.maximum(weight, 1e-300))
        return table[accounts > 0].reset_index(drop=True)

    def sample(self, accounts: int = 100_000, seed: int = 0) -> Portfolio:
        """About so many whole accounts, on the driver. They are drawn by id, whatever the partitions."""
        book = self._book.for_training().draw(check_whole("accounts", accounts, 1, 10**9), check_seed(seed))
        if not len(book):
            raise InputError(f"The draw of about {accounts} accounts holds none. Ask for more.")
        return Portfolio(book)

    def unpersist(self) -> None:
        """Free the cluster's memory. Any later use reads the tables again."""
        self._book.books.release()

    def __repr__(self) -> str:
        return "<SparkPortfolio: " + "; ".join(map(" ".join, self._book.facts().items())) + ">"

    def _repr_html_(self) -> str:
        return html_table("SparkPortfolio", self._book.facts(), self.log[["rule", "accounts", "amount"]])


def cluster_book(portfolio: SparkPortfolio) -> ClusterBook:
    return portfolio._book  # noqa: SLF001


@training_book.register
def _for_training(book: SparkPortfolio, caller: str) -> TrainingBook:
    return cluster_book(book).for_training()


def read_portfolio(
    spark: Any,
    accounts: Any,
    payments: Any,
    *,
    horizon: Horizon | None = None,
    as_of: Any = None,
    rate: float | None = None,
    negative_months: NegativeMonths = "net",
    partitions: int | None = None,
    staging: str | os.PathLike[str] | None = None,
    **options: Any,
) -> SparkPortfolio:
    """From your SparkSession and two Spark DataFrames or Parquet paths.

    `partitions` is by default one for each core, or for 200,000 accounts. `staging` is a folder that takes
    the place of the cluster's cache; empty it afterwards. The other arguments are those of
    `survlgd.read_portfolio`.
    """
    if not hasattr(spark, "read"):
        raise InputError("The first argument must be a SparkSession, classic or of Spark Connect.")
    request = Request.of(horizon, as_of, rate, negative_months, **options)
    source = as_frame(spark, accounts, "accounts", request.options.time_zone)
    folder = None if staging is None else os.fspath(staging)
    flows = as_frame(spark, payments, "payments", request.options.time_zone)
    shares = read_shares(source, flows, request.options, partitions, folder).keep()
    try:
        detected, cash = shares.sum(_conventions)
        check_same_conventions(detected)
        if cash < 0 and request.options.receipts is None:
            raise InputError(
                "payments: the amounts add up to less than 0. "
                f"If receipts are signed so, say {spelt('receipts', 'negative')}."
            )
        settings = request.settle(shares, accounts, payments)
        book = SparkPortfolio(shares.scope().map(lambda tables: Book(tables, settings)).keep(), source)
    finally:
        shares.release()
    if not len(book):
        cluster_book(book).head.check_not_empty()
    return book


def _conventions(tables: Tables) -> Sums:
    assert tables.payments is not None
    return [tables.detected], float(tables.payments.amount.sum())


def _overview(book: Book) -> Sums:
    tables = book.tables.take(np.zeros(0, np.intp))
    levels = {
        name: values.cat.remove_unused_categories()
        for name, values in tables.covariates.select_dtypes("category").items()
    }
    head = Book(replace(tables, covariates=tables.covariates.assign(**levels), notes=()), book.settings)
    return (
        log.merged(book.notes),
        [head],
        len(book),
        int(book.ledger.complete.sum()),
        float(book.ledger.ead.sum()),
    )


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
