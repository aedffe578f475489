"""`Portfolio`: a book of defaulted accounts as it was known on one date."""

import contextlib
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any, Unpack

import numpy as np
import pandas as pd

from survlgd.display import html_table
from survlgd.errors import InputError, listed
from survlgd.io.layouts.accounts import RESERVED
from survlgd.io.layouts.reading import read_tables
from survlgd.io.layouts.side_tables import read_covariates_by_id
from survlgd.io.layouts.tape_columns import TapeGiven
from survlgd.io.provenance import describe_sources
from survlgd.io.raw import Note
from survlgd.io.values.dates import as_timestamps, month_end
from survlgd.numerics.blocks import LocalBlocks
from survlgd.options import (
    Horizon,
    NegativeMonths,
    TableOptions,
    TapeOptions,
    public,
    split_off_tape,
)
from survlgd.portfolio.audit import findings as audit
from survlgd.portfolio.book import Book, SettingChanges, by_workout_length, rows_with_ids
from survlgd.portfolio.book_settings import Request, auto_horizon, settle_rate
from survlgd.portfolio.collateral import collateral_covariates, realised_haircuts
from survlgd.portfolio.economy import join_by_default_month
from survlgd.portfolio.flows import Monthly
from survlgd.portfolio.ledger import Weighting
from survlgd.portfolio.outcomes import outcome_curves
from survlgd.portfolio.runoff import check_horizon, curve_series
from survlgd.portfolio.summary import facts_of, records_table
from survlgd.portfolio.tape_defaults import find_defaults
from survlgd.portfolio.tape_rules import TapeRules

# A user may add these for their own use. Nothing reads them, and the default formula leaves them out.
_HARMLESS = ("account_id", "lgd")


@public
class Portfolio:
    """A book of defaulted accounts with their cash flows, as it was known on one date.

    Make one with `read_portfolio` or `Portfolio.from_frames`. It keeps its own copy of the data, and each
    method that changes something returns a new book.

    Examples:
        >>> book = survlgd.simulate(1000).portfolio()
        >>> earlier = book.rewind("2023-12-31").with_rate(0.05)
        >>> earlier.horizon, str(earlier.as_of.date())
        (24, '2023-12-31')
    """

    def __init__(self, book: Book) -> None:
        self._book = book

    @classmethod
    @public
    def from_frames(
        cls,
        accounts: Any,
        payments: Any = None,
        *,
        horizon: Horizon | None = None,
        as_of: Any = None,
        rate: float | None = None,
        negative_months: NegativeMonths = "net",
        **options: Unpack[TapeOptions],
    ) -> "Portfolio":
        """Make a book from pandas, Polars or Arrow tables.

        Args:
            accounts: the accounts, a panel or a tape.
            payments: the payments, or a tape's fixed terms.
            horizon: as in `read_portfolio`.
            as_of: as in `read_portfolio`.
            rate: as in `read_portfolio`.
            negative_months: as in `read_portfolio`.

        Returns:
            A `Portfolio`.
        """
        of_tape, reading = split_off_tape(options)
        request = Request.of(horizon, as_of, rate, negative_months, **reading)
        if not of_tape:
            with contextlib.suppress(TapeGiven):
                tables = read_tables(accounts, payments, request.options, request.as_of)
                if any(source.path is None for source in describe_sources(accounts, payments)):
                    tables = tables.copied()
                return Portfolio(_audited(request.book(tables, accounts, payments)))
        found = find_defaults(accounts, payments, TapeRules(**of_tape), request.options)
        book = replace(request, tape=found.rules).book(found.book_tables(), accounts, payments)
        return Portfolio(_audited(book))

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
        """What each rule changed or left out: rule, accounts, amount, rows, kind and examples.

        The amounts of the kind `step` lead from gross cash to recovered cash.
        """
        return self._book.log.copy()

    @property
    def findings(self) -> pd.DataFrame:
        """What the audit found: level (warning or note), finding, accounts, amount, advice and code.

        The code is a short, stable name for the kind of finding, whose words may change.
        Each warning is also raised when the book is read, and stands beside every answer from it.
        """
        return audit.as_table(audit.findings_of(self._sealed()))

    def _sealed(self) -> Book:
        if "accounts" in vars(self):  # only a table that was handed out can have been edited
            edited = _with_edits(self._book, self.accounts)
            if edited is not self._book:
                self._book = _audited(edited, self._book)
        return self._book

    def records(self) -> pd.DataFrame:
        """The payment records that the survival models learn from.

        Returns:
            Rows of account_id, month, event and weight. Event 1 is a month's payment, and event 0 what is
            still unpaid at the account's age. An account's weights add up to its exposure.
        """
        return records_table(self._sealed())

    def recovery_curve(self, weighting: Weighting = "exposure") -> pd.Series:
        """The share recovered by each month, from complete and partial accounts alike.

        Returns:
            A Series `recovery_rate` by month: Kaplan and Meier's estimator, on money.
        """
        return curve_series(self._sealed().curve(weighting))

    def outcome_curves(self, segment: str | None = None, *, limits: bool = False) -> pd.DataFrame:
        """How the workouts end, with open accounts counted up to their age.

        This is Aalen and Johansen's estimator. Written-off, sold and other closures are lost.

        Args:
            segment: an accounts column, whose levels become the first level of the index.
            limits: add 95% limits, as `cured_low`, `cured_high` and so on.

        Returns:
            By month, the shares of the accounts that have cured, paid or been lost, and that are open.
        """
        return outcome_curves(self._sealed(), segment, limits)

    def with_collateral(
        self, table: Any = None, *, price_index: str | None = None, **options: Unpack[TableOptions]
    ) -> "Portfolio":
        """Add `collateral_value`, `cover` and `loan_to_value` at default as covariates.

        Args:
            table: a row for each item: account_id and value, and optionally type, valuation_date, prior_liens
                and collateral_id. Without it, the accounts' own column `collateral_value` is used.
            price_index: the macroeconomic column that carries a value from its date to the default and the
                sale.

        Returns:
            A new book.
        """
        book = self._sealed()
        reading = book.settings.options.for_side_table(**options)
        columns, notes = collateral_covariates(book, table, price_index, reading)
        return _joined(book, table, columns, notes, price_index=price_index)

    def haircuts(self) -> pd.DataFrame:
        """The realised haircuts, 1 - proceeds / indexed value.

        The proceeds are taken to be the account's largest month of receipts.

        Returns:
            A row for each type of collateral. `haircut_of_losses` is the mean over the lost accounts.
            `haircut` also allows for the sales that repaid the loan, and so is lower.
        """
        return realised_haircuts(self._sealed())

    def rewind(self, date: Any) -> "Portfolio":
        """The book as it was known on an earlier date, with the same horizon.

        Args:
            date: the earlier as-of date.

        Returns:
            A new book, without the later defaults, cash and closures.
        """
        return Portfolio(self._sealed().rewind(date))

    def subset(self, ids: Iterable[Any]) -> "Portfolio":
        """The accounts with these ids, in the order given, under the same settings.

        Args:
            ids: account ids, such as part of `accounts.index`.

        Returns:
            A new book.
        """
        book = self._sealed()
        return Portfolio(book.take(rows_with_ids(book, ids)))

    def with_horizon(self, horizon: Horizon) -> "Portfolio":
        """Count another number of months after default.

        Args:
            horizon: months, or "auto" to find them from the recovery curve.

        Returns:
            A new book.
        """
        book = self._sealed()
        months = check_horizon(horizon)
        if months == "auto":
            book.payments_for("Another horizon")
            months = auto_horizon(LocalBlocks([book.tables]), book.settings)
        return Portfolio(book.with_horizon(months).with_settings(horizon_chosen=True))

    def with_rate(self, rate: float | pd.Series) -> "Portfolio":
        """Discount the cash to default at another rate.

        Args:
            rate: an annual rate, as 0.05, or a Series of them by account_id.

        Returns:
            A new book.
        """
        # A rate column that the user has put into the accounts is what this call is for.
        book = _with_edits(self._book, self.accounts, "rate") if "accounts" in vars(self) else self._book
        if isinstance(rate, pd.Series):
            return Portfolio(book.with_rates(rate))
        book.payments_for("Discounting")
        return Portfolio(book.with_settings(rate=settle_rate(rate)))

    def with_covariates(self, table: Any, **options: Unpack[TableOptions]) -> "Portfolio":
        """Add a table's columns as covariates, joined by account id.

        A column takes the place of a covariate of the same name. An account without a row gets missing
        values, with a warning. Rows of other accounts are counted in the log.

        Args:
            table: a file or a table with the ids in a column or its index; or a named Series by account_id.

        Returns:
            A new book.
        """
        book = self._sealed()
        reading = book.settings.options.for_side_table(**options)
        columns, notes = read_covariates_by_id(table, reading, book.tables)
        return _joined(book, table, columns, notes)

    def with_macro(self, table: Any, *, lag: int = 0, **options: Unpack[TableOptions]) -> "Portfolio":
        """Add a dated table's columns as covariates, at their values in each account's default month.

        `current(x)` in a formula follows the column x through each workout instead.

        Args:
            table: a file or a table with a date and the macroeconomic columns.
            lag: take each value from so many months earlier, as for a figure that is published late.

        Returns:
            A new book.
        """
        book = self._sealed()
        reading = book.settings.options.for_side_table(**options)
        columns, notes, series = join_by_default_month(book.accounts, table, lag, reading)
        lags = {**book.settings.macro_lags, **dict.fromkeys(columns, int(lag))}
        return _joined(book, table, columns, notes, macro_lags=lags, macro={**book.settings.macro, **series})

    def split_by_workout_length(self, months: int = 12) -> tuple["Portfolio", "Portfolio"]:
        """Chalupka's samples: workouts closed within `months`, and those that ran longer.

        An open account younger than that is in neither. The length is an outcome, unknown at default: the two
        samples describe workouts, and neither predicts a new default.

        Args:
            months: the length that divides them.

        Returns:
            The book of short workouts, and that of long ones.
        """
        book = self._sealed()
        short, long = by_workout_length(book, months)
        return Portfolio(book.take(short)), Portfolio(book.take(long))

    def __len__(self) -> int:
        return len(self._book)

    def __repr__(self) -> str:
        return "<Portfolio: " + "; ".join(map(" ".join, facts_of(self._book).items())) + ">"

    def _repr_html_(self) -> str:
        return html_table("Portfolio", facts_of(self._book), self.log[["rule", "accounts", "amount"]])


def _with_edits(book: Book, accounts: object, *ignored: str) -> Book:
    """The book with the covariates that `accounts` now has. Any other edit is refused."""
    if not isinstance(accounts, pd.DataFrame) or not accounts.index.equals(book.ids):
        raise InputError("The rows of book.accounts were changed. Use book.subset(ids) to choose accounts.")
    if accounts.columns.has_duplicates:
        twice = listed(map(repr, accounts.columns[accounts.columns.duplicated()]))
        raise InputError(f"book.accounts has the column {twice} twice. Rename or remove one.")
    book_accounts = book.accounts
    for role in RESERVED:
        if role not in (*_HARMLESS, *ignored) and (change := _change_of(role, book_accounts, accounts)):
            remedy = "Use book.with_rate" if role == "rate" else "Correct the input and read the book again"
            raise InputError(
                f"In book.accounts, {role!r} {change}, but it is no covariate: the ledger would not follow. "
                f"{remedy}; `del book.accounts` brings back the book's own table."
            )
    own = book.tables.covariates
    names = [name for name in accounts if name not in RESERVED]
    if names == list(own) and all(accounts[name].equals(own[name]) for name in names):
        return book
    return audit.with_leaks_marked(book.with_covariates(accounts[names].copy().set_axis(book.ids)))


def _change_of(role: str, own: pd.DataFrame, edited: pd.DataFrame) -> str | None:
    if role not in own:
        return "was added" if role in edited else None
    if role not in edited:
        return "was removed"
    if edited[role].equals(own[role]):
        return None
    before, after = (table[role].astype(object).where(table[role].notna(), None) for table in (own, edited))
    differs = np.asarray(before.to_numpy() != after.to_numpy())
    return f"was changed for account {listed(own.index[differs], 3)}" if differs.any() else None


def _joined(
    book: Book, table: Any, columns: dict[str, Any], notes: Iterable[Note], **changes: Unpack[SettingChanges]
) -> Portfolio:
    """The book with further covariates, which were read from `table`."""
    covariates = pd.DataFrame(dict(book.tables.covariates.items()) | columns, book.ids)
    changes["sources"] = (*book.settings.sources, *describe_sources(table))
    return Portfolio(_audited(book.with_covariates(covariates, *notes, **changes), book))


def _audited(book: Book, earlier: Book | None = None) -> Book:
    """With its leaks marked and its warnings raised, but for those that it shares with an `earlier` book."""
    raised = [] if earlier is None else audit.warnings_among(audit.findings_of(earlier))
    book = audit.with_leaks_marked(book)
    audit.raise_warnings(audit.findings_of(book), raised)
    return book


def sealed(portfolio: object, caller: str = "This") -> Book:
    """The way from what a user passed to what the packages work on."""
    if not isinstance(portfolio, Portfolio):
        raise InputError(
            f"{caller} takes a Portfolio, not a {type(portfolio).__name__}. Make one with "
            "survlgd.read_portfolio; for plain X and y, see survlgd.regressors."
        )
    return portfolio._sealed()  # noqa: SLF001


@public
def read_portfolio(
    accounts: Any,
    payments: Any = None,
    *,
    horizon: Horizon | None = None,
    as_of: Any = None,
    rate: float | None = None,
    negative_months: NegativeMonths = "net",
    **options: Unpack[TapeOptions],
) -> Portfolio:
    """Read one panel, or accounts and then payments, from files or tables.

    A monthly tape is recognised, and takes the settings of `read_tape`.

    Args:
        accounts: a file, a folder, a pattern, a list of files or a table. It has account_id, ead,
            default_date and any covariates; or it is a panel or a tape.
        payments: the same, with account_id, date, amount and optionally cost.
        horizon: months after default that count. By default 24, or the longest history if that is shorter.
            "auto" takes the first month by which the recovery curve has 99% of its final level.
        as_of: nothing after this date is used. By default the end of the last whole month that the bulk of
            the data supports.
        rate: annual discount rate, as 0.05. By default the `rate` column, else 0.
        negative_months: "net" sets a month whose costs, drawings or reversals exceed its receipts against the
            account's other receipts. "floor" counts it as 0, as Prívara, Kolman and Witzany do.
        **options: `columns={"ead": "TOA"}` and the other options that the manual lists under Input.

    Returns:
        A `Portfolio`. What may make its figures wrong is raised as a warning, and kept in its `findings`.

    Examples:
        >>> accounts = pandas.DataFrame({"account_id": [1], "ead": 1000, "default_date": "2024-01-15"})
        >>> payments = pandas.DataFrame({"account_id": [1], "date": "2024-03-10", "amount": 250})
        >>> book = survlgd.read_portfolio(accounts, payments, horizon=3, as_of="2024-06-30")
        >>> book.recovery_curve().tolist()
        [0.0, 0.25, 0.25]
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


def audit_tables(book: Book) -> dict[str, pd.DataFrame]:
    """From a new `Portfolio`, since the user may have edited the one that a result hands out."""
    unedited = Portfolio(book)
    return {"data_log": unedited.log, "findings": unedited.findings}


def cash_flow_table(book: Book) -> dict[str, pd.DataFrame]:
    """The net flows by account and calendar month, whatever the horizon, for a later run to be held to."""
    start = book.ledger.ages.default_month
    if start is None or book.ledger.paid is None:
        return {}
    flows = book.flows
    cells = Monthly.of(flows, flows.net, book.ledger.ead, int(flows.month.max(initial=1)))
    months = as_timestamps(month_end(start[cells.account] + cells.month))
    table = pd.DataFrame({"account_id": book.ids[cells.account], "month": months, "amount": cells.amount})
    return {"cash_flows": table[cells.amount != 0].reset_index(drop=True)}
