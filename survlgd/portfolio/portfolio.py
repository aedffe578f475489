"""`Portfolio`: a book of defaulted accounts as it was known on one date."""

import contextlib
from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survlgd.display import html_table
from survlgd.errors import InputError, check_whole, listed, warn
from survlgd.io.layouts.plain import read_covariates_by_id
from survlgd.io.layouts.reading import read_tables
from survlgd.io.layouts.tables import Tables
from survlgd.io.layouts.tape.shape import TapeGiven
from survlgd.io.limits import MOST_SEGMENTS
from survlgd.io.options import ReadOptions
from survlgd.io.provenance import describe_sources
from survlgd.io.values.dates import NEVER
from survlgd.numerics.blocks import LocalBlocks
from survlgd.portfolio.audit import findings as audit
from survlgd.portfolio.book import Book
from survlgd.portfolio.collateral import collateral_covariates, realised_haircuts
from survlgd.portfolio.edits import with_edits
from survlgd.portfolio.horizon import Horizon, check_horizon
from survlgd.portfolio.ledger import Weighting
from survlgd.portfolio.macro import join_by_default_month
from survlgd.portfolio.opening import Request, auto_horizon
from survlgd.portfolio.outcomes import Exits, why_no_outcomes
from survlgd.portfolio.rates import settle_rate
from survlgd.portfolio.recovery import NegativeMonths
from survlgd.portfolio.runoff import curve_series
from survlgd.portfolio.summary import facts_of
from survlgd.portfolio.tapes.defaults import find_defaults
from survlgd.portfolio.tapes.rules import TAPE_SETTINGS, TapeRules


class Portfolio:
    """Make one with `read_portfolio` or `Portfolio.from_frames`.

    A portfolio keeps its own copy of the data, and each method that changes something returns a new one.
    """

    def __init__(self, book: Book) -> None:
        self._book = book

    @classmethod
    def from_frames(
        cls,
        accounts: Any,
        payments: Any = None,
        *,
        horizon: Horizon | None = None,
        as_of: Any = None,
        rate: float | None = None,
        negative_months: NegativeMonths = "net",
        **options: Any,
    ) -> "Portfolio":
        """From pandas, Polars or Arrow tables. The arguments are those of `read_portfolio`."""
        of_tape = {name: options.pop(name) for name in TAPE_SETTINGS if name in options}
        request = Request.of(horizon, as_of, rate, negative_months, **options)
        tables = _tables_of(accounts, payments, request, of_tape)
        return _with_warnings_raised(request.book(tables, accounts, payments))

    @property
    def horizon(self) -> int:
        """The months after default that count."""
        return self._book.horizon

    @property
    def as_of(self) -> pd.Timestamp | None:
        """The date up to which the data is known; None where the data has no dates."""
        return self._book.as_of

    @cached_property
    def accounts(self) -> pd.DataFrame:
        """By account_id: ead, months_observed, complete, closed, recovery_rate, other roles, covariates.

        A covariate that is added, changed or removed here counts from then on. After an edit of any other
        column, the book refuses to be used.
        """
        return self._book.accounts.copy().set_axis(self._book.ids.copy(deep=True))

    @cached_property
    def log(self) -> pd.DataFrame:
        """What each rule changed or left out. The `step` amounts lead from gross cash to recovered cash."""
        return self._book.log.copy()

    @property
    def findings(self) -> pd.DataFrame:
        """What the audit found: level (warning or note), finding, accounts, amount and advice.

        Each warning is also raised when the book is read, and stands beside every answer from it.
        """
        return audit.as_table(audit.findings_of(self._sealed()))

    def _extended(self, book: Book) -> "Portfolio":
        """From this book with further covariates. Only the warnings about those are raised."""
        known = audit.warnings_among(audit.findings_of(self._book))
        return _with_warnings_raised(book, known)

    def _sealed(self) -> Book:
        if "accounts" in vars(self):  # only a table that was handed out can have been edited
            edited = with_edits(self._book, self.accounts)
            if edited is not self._book:
                self._book = self._extended(edited)._book  # noqa: SLF001
        return self._book

    def records(self) -> pd.DataFrame:
        """Each month's payment (event 1) and each unpaid remainder (event 0), weighted by its money."""
        book = self._sealed()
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

    def recovery_curve(self, weighting: Weighting = "exposure") -> pd.Series:
        """The share recovered by each month, from complete and partial accounts alike."""
        return curve_series(self._sealed().curve(weighting))

    def outcome_curves(self, segment: str | None = None, *, limits: bool = False) -> pd.DataFrame:
        """By month, the shares of the accounts that have `cured`, `paid` or been `lost`, and that are `open`.

        This is Aalen and Johansen's estimator, in which open accounts are censored at their age. Written-off,
        sold and other closures are lost.

        Args:
            segment: an accounts column, whose levels become the first level of the index.
            limits: add 95% limits, as `cured_low`, `cured_high` and so on.
        """
        book = self._sealed()
        if cause := why_no_outcomes(book):
            raise InputError(f"Outcome curves need each workout's end, but {cause}")
        exits = Exits.of(book)
        if segment is None:
            return exits.curves(book.horizon, limits=limits)
        if segment not in book.accounts or book.accounts[segment].nunique() > MOST_SEGMENTS:
            raise InputError(
                f"The accounts have no column {segment!r} of at most {MOST_SEGMENTS} levels. Choose another."
            )
        levels = book.accounts.groupby(book.accounts[segment], observed=True, dropna=False).indices
        return pd.concat(
            {level: exits.curves(book.horizon, rows, limits) for level, rows in levels.items()},
            names=["segment"],
        )

    def with_collateral(
        self, table: Any = None, *, price_index: str | None = None, **options: Any
    ) -> "Portfolio":
        """With `collateral_value`, `cover` and `loan_to_value` at default as covariates.

        Args:
            table: a row for each item: account_id and value, and optionally type, valuation_date, prior_liens
            and
                collateral_id. Without it, the accounts' own column `collateral_value` is used.
            price_index: the macroeconomic column that carries a value from its date to the default and the
            sale.
        """
        book = self._sealed()
        columns, notes = collateral_covariates(book, table, price_index, _options_beside(book, options))
        sources = (*book.settings.sources, *describe_sources(table))
        covariates = book.tables.covariates.assign(**columns)
        return self._extended(
            book.with_covariates(covariates, *notes, sources=sources, price_index=price_index)
        )

    def haircuts(self) -> pd.DataFrame:
        """By type of collateral: 1 - proceeds / indexed value.

        The proceeds are taken to be the account's largest month of receipts.
        `haircut_of_losses` is the mean over the lost accounts. `haircut` also allows for the sales that
        repaid the
        loan, by Kaplan-Meier, and so is lower.
        """
        return realised_haircuts(self._sealed())

    def rewind(self, date: Any) -> "Portfolio":
        """The book as it was known on an earlier date, with the same horizon."""
        return Portfolio(self._sealed().rewind(date))

    def subset(self, ids: Iterable[Any]) -> "Portfolio":
        """The accounts with these ids, in the order given, under the same settings."""
        book = self._sealed()
        if isinstance(ids, str | int):
            ids = [ids]
        wanted = ids if isinstance(ids, pd.Index) else pd.Index(list(ids))
        if pd.api.types.is_bool_dtype(wanted):
            raise InputError("subset takes ids, not a mask. Use book.subset(book.accounts.index[mask]).")
        rows = book.ids.get_indexer(wanted)
        if (rows < 0).any():
            raise InputError(
                f"The book has no account {listed(map(repr, wanted[rows < 0]))}. "
                f"Its ids look like {book.ids[:1].tolist()[0]!r}."
            )
        if wanted.has_duplicates:
            raise InputError(
                f"subset got {listed(map(repr, wanted[wanted.duplicated()]))} twice. Give each id once."
            )
        if not len(rows):
            raise InputError("subset got no ids. Give at least one.")
        return Portfolio(book.take(rows))

    def with_horizon(self, horizon: Horizon) -> "Portfolio":
        """The same book, counting so many months after default, or as many as "auto" finds."""
        book = self._sealed()
        months = check_horizon(horizon)
        if months == "auto":
            book.payments_for("Another horizon")
            months = auto_horizon(LocalBlocks([book.tables]), book.settings)
        return Portfolio(book.with_horizon(months))

    def with_rate(self, rate: float | pd.Series) -> "Portfolio":
        """Discounted at one annual rate, or at a Series of rates by account_id."""
        # A rate column that the user has put into the accounts is what this call is for.
        book = with_edits(self._book, self.accounts, "rate") if "accounts" in vars(self) else self._book
        if isinstance(rate, pd.Series):
            return Portfolio(book.with_rates(rate))
        book.payments_for("Discounting")
        return Portfolio(book.with_settings(rate=settle_rate(rate)))

    def with_covariates(self, table: Any, **options: Any) -> "Portfolio":
        """A new book with this table's columns as covariates, joined by account id.

        Args:
            table: a file or a table with the ids in a column or its index; or a named Series by account_id.
            options: those for reading in docs/input.md.

        A column takes the place of a covariate of the same name. An account without a row gets missing
        values, with a warning. Rows of other accounts are counted in the log.
        """
        book = self._sealed()
        joined, notes = read_covariates_by_id(table, _options_beside(book, options), book.tables)
        covariates = pd.DataFrame(dict(book.tables.covariates.items()) | joined, book.ids)
        sources = (*book.settings.sources, *describe_sources(table))
        return self._extended(book.with_covariates(covariates, *notes, sources=sources))

    def with_macro(self, table: Any, *, lag: int = 0, **options: Any) -> "Portfolio":
        """With a dated table's columns as covariates, at their values `lag` months before each default.

        `current(x)` in a formula follows the column x through each workout, at the same lag.
        """
        book = self._sealed()
        joined, notes, series = join_by_default_month(
            book.accounts, table, lag, _options_beside(book, options)
        )
        return self._extended(
            book.with_covariates(
                book.tables.covariates.assign(**joined),
                *notes,
                sources=(*book.settings.sources, *describe_sources(table)),
                macro_lags={**book.settings.macro_lags, **dict.fromkeys(joined, int(lag))},
                macro={**book.settings.macro, **series},
            )
        )

    def split_by_workout_length(self, months: int = 12) -> tuple["Portfolio", "Portfolio"]:
        """Chalupka's samples: workouts closed within `months`, and those that ran longer.

        An open account younger than that is in neither. The length is an outcome, unknown at default: the
        two samples describe workouts, and neither predicts a new default.
        """
        book = self._sealed()
        ledger = book.ledger
        months = check_whole("months", months, 1, NEVER - 1)
        if ledger.paid is None and not {"close_date", "default_date"} <= set(book.tables.terms):
            raise InputError("A split by workout length needs payments, or default_date and close_date.")
        ended = ledger.close_month if ledger.paid is not None else ledger.ages.close_month
        short = ended <= months
        long = ~short & (ledger.ages.watched >= months)
        if not short.any() or not long.any():
            raise InputError(f"No workout is {'longer' if short.any() else 'shorter'} than {months} months.")
        if undecided := int((~short & ~long).sum()):
            warn(f"{undecided:,} open accounts are younger than {months} months and are in neither sample.")
        return Portfolio(book.take(np.flatnonzero(short))), Portfolio(book.take(np.flatnonzero(long)))

    def __len__(self) -> int:
        return len(self._book)

    def __repr__(self) -> str:
        return "<Portfolio: " + "; ".join(map(" ".join, facts_of(self._book).items())) + ">"

    def _repr_html_(self) -> str:
        return html_table("Portfolio", facts_of(self._book), self.log[["rule", "accounts", "amount"]])


def read_portfolio(
    accounts: Any,
    payments: Any = None,
    *,
    horizon: Horizon | None = None,
    as_of: Any = None,
    rate: float | None = None,
    negative_months: NegativeMonths = "net",
    **options: Any,
) -> Portfolio:
    """Read one panel, or accounts and then payments, from files or tables.

    A monthly tape is recognised, and takes the settings of `read_tape`.

    Args:
        horizon: months after default that count. By default 24, or the longest history if that is shorter.
            "auto" takes the first month by which the recovery curve has 99% of its final level.
        as_of: nothing after this date is used. By default the end of the last whole month that the bulk
            of the data supports.
        rate: annual discount rate, as 0.05. By default the `rate` column, else 0.
        negative_months: "net" sets a month whose costs, drawings or reversals exceed its receipts against
            the account's other receipts. "floor" counts it as 0, as Prívara, Kolman and Witzany do.
        options: `columns={"ead": "TOA"}` and the other options for reading in docs/input.md.
    """
    return Portfolio.from_frames(
        accounts,
        payments,
        horizon=horizon,
        as_of=as_of,
        rate=rate,
        negative_months=negative_months,
        **options,
    )


def _tables_of(accounts: Any, payments: Any, request: Request, of_tape: Mapping[str, Any]) -> Tables:
    of_tape = {name: value for name, value in of_tape.items() if value is not None}
    if not of_tape:
        with contextlib.suppress(TapeGiven):
            tables = read_tables(accounts, payments, request.options, request.as_of)
            in_memory = any(source.path is None for source in describe_sources(accounts, payments))
            return tables.copied() if in_memory else tables
    return find_defaults(accounts, payments, TapeRules(**of_tape), request.options).book_tables()


def _with_warnings_raised(book: Book, known: Collection[str] = ()) -> Portfolio:
    book = audit.with_leaks_marked(book)
    audit.raise_warnings(book, known)
    return Portfolio(book)


def sealed(portfolio: object, caller: str = "This") -> Book:
    """The way from what a user passed to what the packages work on."""
    if not isinstance(portfolio, Portfolio):
        raise InputError(
            f"{caller} takes a Portfolio, not a {type(portfolio).__name__}. Make one with "
            "survlgd.read_portfolio; for plain X and y, see survlgd.regressors."
        )
    return portfolio._sealed()  # noqa: SLF001


def _options_beside(book: Book, options: dict[str, Any]) -> ReadOptions:
    return ReadOptions.of(**options) if options else book.settings.options.shared()
