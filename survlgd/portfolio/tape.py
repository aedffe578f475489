"""`read_tape` and what it returns."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, Unpack

import pandas as pd

from survlgd.errors import InputError, counted, warn
from survlgd.io.formats.sources import Batches
from survlgd.io.layouts.accounts import OUTCOMES
from survlgd.io.layouts.side_tables import read_accounts
from survlgd.io.layouts.tape_columns import TapeGiven, refuse_tape
from survlgd.io.provenance import SIMULATED, describe_sources
from survlgd.io.raw import Note
from survlgd.io.values.dates import as_timestamps
from survlgd.options import (
    Cash,
    DefaultWhen,
    Horizon,
    NegativeMonths,
    ReadOptions,
    TableOptions,
    public,
)
from survlgd.portfolio import log
from survlgd.portfolio.audit import findings as audit
from survlgd.portfolio.book import Book, reading_record
from survlgd.portfolio.book_settings import Request
from survlgd.portfolio.portfolio import Portfolio
from survlgd.portfolio.tape_defaults import TapeDefaults, find_defaults
from survlgd.portfolio.tape_rules import TapeRules
from survlgd.wording import of_books


@public
class Tape:
    """The defaults of a servicing tape. Make one with `read_tape`.

    Attributes:
        accounts: a row for each default. A loan's second default is `ID#2`, and `facility_id` is the loan.
        payments: each default's cash, and that between a cure and the loan's next default.
        performing: each loan that owes and is not in default, at its last row. Its balance is `ead` and that
            row's date `default_date`, so the table is ready for `predict`.
        reconciliation: for each default, from the EAD to the closing balance.
        log: from all rows and loans to the defaults.
    """

    def __init__(self, found: TapeDefaults, request: Request, sources: tuple[Any, ...]) -> None:
        self._found = found
        self._request = replace(request, tape=found.rules)
        self._sources = sources
        self.accounts = _accounts(found)
        self.payments = _payments(found)
        self.performing = found.performing
        self.reconciliation = found.reconciliation.reset_index()
        self.log = log.as_table(found.tables.notes)
        if any(source.simulated for source in describe_sources(*sources)):
            for table in (self.accounts, self.payments, self.performing):
                table.attrs[SIMULATED] = True
        self._findings = self._audit()
        audit.raise_warnings(self._findings)

    def _book(self, request: Request) -> Book:
        return audit.with_leaks_marked(request.book(self._found.book_tables(), *self._sources))

    def _audit(self) -> list[Note]:
        if self.accounts["months_observed"].any():
            found = audit.findings_of(self._book(self._request))
            return [
                note for note in found if note.rule.code != "default-horizon-too-short"
            ]  # none is chosen yet
        return [note for note in self._found.tables.notes if note.advice]

    @property
    def findings(self) -> pd.DataFrame:
        """What the audit found, as `Portfolio.findings` gives it."""
        return audit.as_table(self._findings)

    def portfolio(
        self,
        *,
        horizon: Horizon | None = None,
        as_of: Any = None,
        rate: float | None = None,
        negative_months: NegativeMonths = "net",
    ) -> Portfolio:
        """The tape's defaults as a book.

        Args:
            horizon: as in `read_portfolio`.
            as_of: as in `read_portfolio`.
            rate: as in `read_portfolio`.
            negative_months: as in `read_portfolio`.

        Returns:
            A `Portfolio`.
        """
        read = self._request
        asked = Request.of(horizon, as_of, rate, negative_months, rate_unit=read.options.rate_unit)
        asked = replace(asked, options=read.options, exchange_source=read.exchange_source, tape=read.tape)
        book = self._book(asked)
        audit.raise_warnings(audit.findings_of(book), audit.warnings_among(self._findings))
        return Portfolio(book)

    def __repr__(self) -> str:
        return (
            f"<Tape: {counted(len(self.accounts), 'default')}, "
            f"{counted(len(self.performing), 'performing loan')}>"
        )


def recorded_settings(tape: Tape) -> dict[str, Any]:
    found, request = tape._found, tape._request  # noqa: SLF001
    return reading_record(found.tables, request.options, found.rules)


def is_tape(source: Any, options: ReadOptions) -> bool:
    try:
        refuse_tape(Batches(source, "accounts").head(options), options)
    except TapeGiven:
        return True
    except InputError:  # the ordinary reader words it
        pass
    return False


def loans_to_score(
    source: Any,
    options: ReadOptions,
    rules: TapeRules | None,
    kinds: Mapping[str, str],
    usual: Mapping[str, str],
    dated: bool = False,
    definition: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """As `read_accounts`. A tape gives its performing loans, each at its last row.

    Without `rules`, a tape is read under the model's own `definition` of default.
    """
    if rules is None and not (Batches(source, "accounts").large and is_tape(source, options)):
        try:  # one month's rows, with all that the model reads, are a list of loans
            frame = read_accounts(source, options, kinds, usual, dated)
            if "ead" not in kinds or "ead" in frame or not is_tape(source, options):
                return frame
        except InputError:
            if not is_tape(source, options):
                raise
    found = find_defaults(source, None, rules or TapeRules(**definition or {}), options)
    if not len(found.performing):
        raise InputError(f"{found.name} has no loan that owes and is not in default. Forecast its workouts.")
    in_default = int((found.tables.terms["outcome"] < 0).sum())
    warn(of_books.tape_scored(found.name, len(found.performing), in_default))
    return read_accounts(found.performing, ReadOptions(), kinds, {}, dated)


def _accounts(found: TapeDefaults) -> pd.DataFrame:
    columns: dict[str, Any] = {role: values.copy() for role, values in found.tables.terms.items()}
    columns |= {role: as_timestamps(columns[role]) for role in ("default_date", "close_date")}
    columns["outcome"] = pd.Categorical.from_codes(columns["outcome"], OUTCOMES)
    covariates = found.tables.covariates
    return pd.concat([pd.DataFrame(columns, covariates.index), covariates], axis=1).reset_index()


def _payments(found: TapeDefaults) -> pd.DataFrame:
    payments = found.tables.payments
    assert payments is not None
    columns = {
        "account_id": found.tables.covariates.index[payments.account],
        "date": as_timestamps(payments.when),
    }
    sums = {
        role: values for role, values in payments.columns().items() if role in ("amount", "cost", "drawing")
    }
    return pd.DataFrame(columns | sums)


@public
def read_tape(
    tape: Any,
    loans: Any = None,
    *,
    default_when: DefaultWhen | None = None,
    default_days: int = 90,
    probation: int = 3,
    least_balance: float = 0.0,
    drivers_lag: int = 0,
    cash: Cash | None = None,
    first_month: Any = None,
    closed_as: Literal["paid", "written_off"] | None = None,
    **options: Unpack[TableOptions],
) -> Tape:
    """Find the defaults in a tape with a row, or a block of columns, for each loan and month.

    Args:
        tape: a file, a folder, a pattern, a list of files or a table.
        loans: the loans' fixed terms, which become covariates.
        default_when: "either" (past due or flagged), "past-due", "flag" or "date", by default the first that
            the tape has the columns for; "missed", for a third row running without cash; or "first-row", for
            a tape of workouts only. A write-off is a default under every rule.
        default_days: more days past due than this are a default, as are this many thirtieths in months.
        probation: a default cures in this many current rows running; 0 for never.
        least_balance: no default starts on this balance or less.
        drivers_lag: covariates come from this many months before default.
        cash: "amount", the default where there is such a column; "balance", to infer it; or "both".
        first_month: the date of the tape's first month, where its months are numbered.
        closed_as: what it means when a balance falls to 0 and nothing says why.
        **options: `columns={"balance": "UPB"}` and the other options for reading, as in `read_portfolio`.

    Returns:
        A `Tape`, whose `portfolio` method gives the book.

    Examples:
        >>> simulated = survlgd.simulate_tape(1000)
        >>> tape = survlgd.read_tape(simulated.tape)
        >>> len(tape.accounts) == len(simulated.accounts)
        True
        >>> lgd = 1 - survlgd.Cox("utilisation").fit(tape.portfolio()).predict(tape.performing)
    """
    rules = TapeRules(
        default_when=default_when,
        default_days=default_days,
        probation=probation,
        least_balance=least_balance,
        drivers_lag=drivers_lag,
        cash=cash,
        first_month=first_month,
        closed_as=closed_as,
    )
    request = Request.of(None, None, None, "net", **options)
    return Tape(find_defaults(tape, loans, rules, request.options), request, (tape, loans))
