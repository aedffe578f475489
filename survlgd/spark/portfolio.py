"""`SparkPortfolio`: an ordinary `Portfolio` for each share of the accounts, kept on the cluster."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from survlgd.design.sample import Sample
from survlgd.display import html_table
from survlgd.errors import InputError, check_seed, check_whole, warn
from survlgd.evaluation.intervals import r2_from
from survlgd.io.layouts.tables import Tables
from survlgd.io.options import ReadOptions, spelt
from survlgd.io.provenance import describe_source
from survlgd.io.values.dates import setting_as_day
from survlgd.models.base import PortfolioModel, runoff_of
from survlgd.numerics.blocks import Array, Sums
from survlgd.portfolio import log
from survlgd.portfolio.clock import ages_at, end_of_data, settle_horizon
from survlgd.portfolio.discounting import settle_rate
from survlgd.portfolio.portfolio import Portfolio, Settings, check_dated
from survlgd.portfolio.runoff import Runoff, curve_series
from survlgd.portfolio.summary import describe_book
from survlgd.spark.fitting import fit_on_cluster
from survlgd.spark.partitions import ClusterSample, Partitions
from survlgd.spark.reading import as_frame, check_same_conventions, read_shares


class SparkPortfolio:
    """Make one with `survlgd.spark.read_portfolio`. `cox` and the fractional models take it in `fit`.

    Attributes:
        horizon, as_of, log: as a `Portfolio` has them, but the log has no example rows.
    """

    def __init__(self, books: Partitions[Portfolio], source: Any) -> None:
        self._books = books
        self._source = source
        notes, empties, self._count, self._observed, self._complete = books.sum(_overview)
        self._empty: Portfolio = empties[0]  # the settings and the columns
        self.horizon = self._empty.horizon
        self.as_of = self._empty.as_of
        self.log = log.as_table(note for note in notes if note.rule != log.NO_COMPLETE or not self._complete)

    def __len__(self) -> int:
        return int(self._count)

    def _runoff(self, weighting: str) -> Runoff:
        return self._books.reduce(partial(runoff_of, weighting=weighting), Runoff.__add__)

    def recovery_curve(self, weighting: str = "exposure") -> pd.Series:
        return curve_series(self._runoff(weighting))

    def _fit_model(self, model: PortfolioModel) -> None:
        fit_on_cluster(model, self)

    def scores(self, model: PortfolioModel) -> pd.DataFrame:
        """Weighted R² by cohort, as in `compare`. It is in-sample if the model was fitted on this book."""
        model._check_horizon(self.horizon)
        samples = self._books.map(lambda book: Sample(book.accounts))
        model._checked(ClusterSample(samples, self._empty.accounts))
        (totals,) = self._books.sum(partial(_cohort_sums, model, self._runoff(model.weighting).curve()))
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
        share = check_whole("accounts", accounts, 1, 10**9) / len(self)
        tables = Tables.joined(self._books.collect(partial(_drawn, share, check_seed(seed))))
        if not len(tables.covariates):
            raise InputError(f"The draw of about {accounts} accounts holds none. Ask for more.")
        book = Portfolio(tables, self._empty._settings)
        return book._take(book._id_order())

    def unpersist(self) -> None:
        """Free the cluster's memory. Any later use reads the tables again."""
        self._books.release()

    def _facts(self) -> dict[str, str]:
        return describe_book(
            self._empty._ledger, self.as_of, self._empty._settings.simulated, len(self), self._complete
        )

    def __repr__(self) -> str:
        return "<SparkPortfolio: " + "; ".join(map(" ".join, self._facts().items())) + ">"

    def _repr_html_(self) -> str:
        return html_table("SparkPortfolio", self._facts(), self.log[["rule", "accounts", "amount"]])


def read_portfolio(
    spark: Any,
    accounts: Any,
    payments: Any,
    *,
    horizon: int | None = None,
    as_of: Any = None,
    rate: float | None = None,
    partitions: int | None = None,
    **options: Any,
) -> SparkPortfolio:
    """From your SparkSession and two Spark DataFrames or Parquet paths.

    `partitions` is by default one for each core, or for 200,000 accounts. The other arguments are those of
    `survlgd.read_portfolio`.
    """
    if not hasattr(spark, "read") or not hasattr(spark, "sparkContext"):
        raise InputError(
            "The first argument must be a classic SparkSession; Spark Connect keeps no Python partitions."
        )
    reading = ReadOptions.of(**options)
    day = None if as_of is None else setting_as_day("as_of", as_of)
    rate = settle_rate(rate, reading.rate_unit)
    source = as_frame(spark, accounts, "accounts")
    shares = read_shares(source, as_frame(spark, payments, "payments"), reading, partitions).keep()
    try:
        ends, detected, cash = zip(*shares.collect(_first_look), strict=True)
        check_same_conventions(detected)
        if sum(cash) < 0 and reading.receipts is None:
            raise InputError(
                "payments: the amounts add up to less than 0. "
                f"If receipts are signed so, say {spelt('receipts', 'negative')}."
            )
        end = max((end for end in ends if end is not None), default=None)
        check_dated(day, end)
        day = end if day is None else day
        longest = (
            0
            if horizon
            else shares.reduce(lambda tables: int(ages_at(tables, day, end).watched.max(initial=0)), max)
        )
        sources = tuple(describe_source(given) for given in (accounts, payments))
        settings = Settings(
            settle_horizon(horizon, longest),
            day,
            end,
            rate,
            sources,
            reading,
            any(s.simulated for s in sources),
        )
        book = SparkPortfolio(shares.scope().map(lambda tables: Portfolio(tables, settings)).keep(), source)
    finally:
        shares.release()
    if not len(book):
        book._empty._check_not_empty()
    for sentence in log.warnings_in(book.log):
        warn(sentence)
    return book


def _first_look(tables: Tables) -> tuple[int | None, dict[str, list[Any]], float]:
    assert tables.payments is not None
    return end_of_data(tables), tables.detected, float(tables.payments.amount.sum())


def _overview(book: Portfolio) -> Sums:
    ledger = book._ledger
    tables = book._tables.take(np.zeros(0, np.intp))
    levels = {
        name: values.cat.remove_unused_categories()
        for name, values in tables.covariates.select_dtypes("category").items()
    }
    empty = Portfolio(
        replace(tables, covariates=tables.covariates.assign(**levels), notes=()), book._settings
    )
    return (
        log.merged(book._notes),
        [empty],
        len(book),
        int((ledger.observed > 0).sum()),
        int(ledger.complete.sum()),
    )


def _cohort_sums(model: PortfolioModel, curve: Array, book: Portfolio) -> Sums:
    """By cohort: accounts, weight, squared errors, and two moments around the curve."""
    ledger = book._ledger
    rows = np.flatnonzero(book._ledger.observed > 0)
    if not len(rows):
        return (np.zeros((2, 5)),)
    age = ledger.observed[rows]
    actual = ledger.recovery_rate[rows]
    weights = ledger.weights(model.weighting)[rows]
    error = actual - model._at_ages(Sample(book.accounts, rows), age)[0]
    gap = actual - curve[age - 1]
    terms = (np.ones(len(rows)), weights, weights * error**2, weights * gap**2, weights * gap)
    return (np.column_stack([np.bincount(age < book.horizon, values, 2) for values in terms]),)


def _drawn(share: float, seed: int, book: Portfolio) -> Tables:
    hashes = pd.util.hash_array(book.accounts.index.astype(str).to_numpy(object), hash_key=f"{seed:016d}")
    return book._tables.take(np.flatnonzero(hashes / 2.0**64 <= share))
