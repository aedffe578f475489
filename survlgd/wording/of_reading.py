"""What reading a table notes and warns of. `table` is always the table's name."""

from collections.abc import Mapping, Sequence

from survlgd.display import money
from survlgd.errors import Advised, Finding, counted, listed, worded
from survlgd.options import either, option

MONTHS_OBSERVED_INFERRED = Finding(
    "months-observed-inferred", "months observed taken from each account's last row"
)
PAYMENTS_NOT_CHOSEN = Finding("payments-not-chosen", "payment rows left out by where")
ACCOUNTS_NOT_CHOSEN = Finding("accounts-not-chosen", "accounts left out by accounts_where")
PAYMENTS_OF_OTHERS = Finding("payments-of-others", "payments of the accounts that accounts_where leaves out")
UNKNOWN_ACCOUNT_PAYMENTS = Finding("unknown-account-payments", "payments of no known account left out")
NONPOSITIVE_EAD = Finding("nonpositive-ead", "accounts with EAD of 0 or less left out")
REPEATED_ROWS_DROPPED = Finding("repeated-rows-dropped", "repeated rows left out")
DEFAULTS_NOT_COVERED = Finding(
    "defaults-not-covered", "accounts that defaulted before the ledger is whole left out"
)
DEFAULT_MONTH_CASH_COUNTED = Finding(
    "default-month-cash-counted", "cash from the default month counted, as given"
)


def _column(role: str, name: str = "NAME") -> str:
    return option("columns", {role: name})


# Files and sheets.


@worded
def sheet_not_read(sheet: str) -> Advised:
    return (
        f"{sheet} was not read",
        f"{option('sheet')} and {option('payments_sheet')} say which to read, "
        "and a * in the name joins several.",
    )


@worded
def files_not_read(folder: str, files: Sequence[str]) -> Advised:
    return (
        f"{folder}: {listed(files)} was not read",
        "If it is part of the table, give it the ending of its format, such as .csv; if not, move it.",
    )


@worded
def column_lacking_in_parts(column: str, tables: Sequence[str]) -> Advised:
    return (
        f"column {column!r} is blank in {listed(tables)}, which lack it",
        "If it has another name there, rename it.",
    )


@worded
def delta_version(table: str, version: int) -> str:
    return f"{table}: version {version} of the Delta table"


@worded
def encoding_guessed(table: str, encoding: str, example: str) -> Advised:
    return (
        f"{table} is not UTF-8 and was read as {encoding}, which gives {example!r}",
        f"If letters look wrong, name the code page, such as {option('encoding', 'cp1250')}.",
    )


@worded
def last_line_unended(table: str) -> str:
    return f"{table}: the last line has no line end; check that it was not cut short"


@worded
def sheet_continued(file: str, sheet: str, earlier: str) -> Advised:
    return (
        f"{file}: sheet {sheet!r} has no header, and is read as the rest of {earlier!r}",
        "If it is not, remove it.",
    )


@worded
def hidden_sheet_read(table: str) -> Advised:
    return (
        f"{table} is a hidden sheet, and was read",
        f"If it is the one meant, name it with {option('sheet')} or {option('payments_sheet')}; "
        "if not, name the other.",
    )


@worded
def formulas_not_computed(table: str, count: int) -> Advised:
    return (
        f"{table} has {count:,} formulas that were never computed",
        "Open the workbook in Excel and save it.",
    )


@worded
def merged_cells_filled(table: str) -> str:
    return f"{table}: merged cells filled down"


# What a report prints around its table.


@worded
def title_rows_skipped(table: str) -> str:
    return f"{table}: title rows above the header skipped"


@worded
def footer_lines_skipped(table: str) -> str:
    return f"{table}: blank, totals or footer lines skipped"


@worded
def blank_rows_skipped(table: str) -> str:
    return f"{table}: blank rows skipped"


@worded
def page_lines_skipped(table: str) -> str:
    return f"{table}: repeated headers, rules and page lines skipped"


@worded
def totals_row_skipped(table: str) -> str:
    return f"{table}: totals row skipped"


@worded
def doubtful_totals_kept(table: str) -> Advised:
    return (
        f"{table}: ids that read like totals, but do not add up, are kept",
        "If they are totals, remove those rows.",
    )


@worded
def unnamed_column(table: str, position: int) -> Advised:
    return f"{table}: column {position} has no name and is not used", "If it matters, give it a name."


# Numbers, dates and missing values.


@worded
def decimal_point_assumed(table: str, example: str) -> Advised:
    return (
        f"{table}: the point in {example} was read as a decimal point",
        f"If it marks thousands, say {option('decimal', ',')}; if not, {option('decimal', '.')}.",
    )


@worded
def unmarked_side_assumed(table: str, column: str) -> Advised:
    return (
        f"{table}: in {column!r}, sums with no CR or DR beside those with one are read as the other side",
        "If they are not, mark them too.",
    )


@worded
def rates_read_as_fractions(table: str, column: str, highest: float) -> Advised:
    return (
        f"{table}: the rates in {column!r} are read as fractions, up to {highest:.1%} a year",
        f"If they are in percent, say {option('rate_unit', 'percent')}; "
        f"if not, {option('rate_unit', 'fraction')}.",
    )


@worded
def outlying_shares_kept(table: str, column: str) -> Advised:
    return (
        f"{table}: values in {column!r} that are many times the exposure are kept",
        f"Correct it, or name it with {option('missing')}; "
        f"if it is meant, say {option('rate_unit', 'fraction')}.",
    )


def _signs_of_swap(table: str, column: str) -> str:
    return (
        f"{table}, column {column!r} has dates with no day above 12 beside texts with none below 13, "
        "as when Excel swaps day and month"
    )


@worded
def day_month_swap_suspected(table: str, column: str) -> Advised:
    return (
        _signs_of_swap(table, column),
        "If it has, open the source file again in the right order, or give that file as it is.",
    )


@worded
def day_month_swap_undone(table: str, column: str) -> Advised:
    return f"{_signs_of_swap(table, column)}, so they were swapped back", "Give the source file as it is."


@worded
def time_zone_suspected(table: str, column: str, times: Sequence[str]) -> Advised:
    return (
        f"{table}: every time in {column!r} is {' or '.join(times)} UTC, as if it were midnight further east",
        f"If so, each date is a day early: name the zone, such as {option('time_zone', 'Europe/Berlin')}.",
    )


@worded
def epoch_dates_kept(table: str, column: str) -> Advised:
    return (
        f"{table}: dates in {column!r} on 1 January 1960 or 1970, which systems write for no date, are kept",
        f"Correct them, or say {option('missing', ['1960-01-01', '1970-01-01'])}.",
    )


@worded
def placeholder_dates_blanked(table: str, column: str) -> str:
    return f"{table}: stand-ins such as 9999-12-31 in {column!r} read as no date"


@worded
def missing_codes_blanked(table: str, column: str) -> str:
    return f"{table}: values in {column!r} read as missing, as given"


@worded
def required_value_missing(table: str) -> str:
    return f"{table}: rows whose exposure, default date or outcome is missing left out"


@worded
def infinite_values_blanked(table: str, column: str) -> Advised:
    return f"{table}: infinite values in {column!r} read as missing", "Correct them."


@worded
def null_words_blanked(table: str, column: str, texts: Sequence[str]) -> str:
    return f"{table}: text in the number column {column!r} read as missing: {listed(map(repr, texts))}"


@worded
def unknown_words_blanked(table: str, column: str, texts: Sequence[str]) -> Advised:
    return (
        null_words_blanked(table, column, texts),
        f"Correct it; or if it means no value, name it with {option('missing')}.",
    )


@worded
def currencies_converted(columns: Sequence[tuple[str, str]], rates: Mapping[str, float]) -> str:
    """`columns` pairs each table with its column of currencies."""
    places = " and ".join(f"{table}, column {column!r}" for table, column in columns)
    used = listed((f"{currency} at {rate:g}" for currency, rate in rates.items()), 20)
    return f"{places}: amounts converted, {used}"


# Roles, ids and the columns that play no role.


@worded
def no_such_column(table: str, column: str, role: str, columns: Sequence[str]) -> str:
    """An error, which the command line tells from others by its code."""
    return (
        f"{table}: there is no column {column!r} for {role}. Choose among {listed(map(repr, columns), 12)}."
    )


@worded
def accounts_numbered(table: str) -> Advised:
    return (
        f"{table} has no id, so its accounts are numbered",
        f"If it has one, name it with {_column('account_id')}.",
    )


@worded
def unit_ead_assumed(table: str) -> Advised:
    return (
        f"{table} has no exposure, so each account counts once, with an EAD of 1",
        f"If it has one, name it with {_column('ead')}; if not, say {_column('ead', '')}.",
    )


@worded
def leading_zeros_ignored(table: str) -> str:
    return f"{table}: ids matched to their accounts without leading zeros"


@worded
def repeated_defaults_numbered(table: str) -> Advised:
    return (
        f"{table}: ids with several default dates are a loan's repeated defaults, named ID, ID#2 and so on",
        "If they are one default, keep one row.",
    )


@worded
def payments_keyed_by_loan(table: str) -> str:
    return f"{table}: each payment goes to its loan's latest default by that date"


def _too_few_values(table: str, column: str, accounts: float) -> str:
    return f"{table}: column {column!r} has {accounts:.0f} accounts to each value, too many for a loan's id"


@worded
def facility_read_as_covariate(table: str, column: str, accounts_per_value: float) -> Advised:
    return (
        f"{_too_few_values(table, column, accounts_per_value)}, so it is a covariate",
        f"If it is the id after all, say {_column('facility_id', column)}.",
    )


@worded
def doubtful_facility_id(table: str, column: str, accounts_per_value: float) -> Advised:
    return (
        f"{_too_few_values(table, column, accounts_per_value)}, and their defaults may be merged",
        f"If it is no id, say {_column('facility_id', '')}; if it is, {_column('facility_id', column)}.",
    )


@worded
def reserved_column_set_aside(table: str, column: str) -> str:
    return f"{table}: column {column!r} is set aside, since the portfolio has its own of that name"


@worded
def outcome_column_set_aside(table: str, column: str, role: str) -> Advised:
    return (
        f"{table}: column {column!r} is set aside, since the payments give the rate",
        f"Say {_column(role, '')} if that is meant.",
    )


@worded
def time_varying_column(table: str, column: str) -> str:
    return f"{table}: column {column!r} changes within accounts, so it is no covariate at default"


@worded
def columns_unused(table: str, columns: Sequence[str]) -> str:
    return f"{table}: columns not used: {listed(columns, 12)}"


@worded
def money_column_unused(table: str, column: str, amount_column: str) -> Advised:
    return (
        f"{table}: column {column!r} looks like money, and is not used",
        f"If it is a cost, say {_column('cost', column)}; if it is cash in, add it with "
        f"{_column('amount', f'{amount_column} + {column}')}; if neither, say {option('unused', [column])}.",
    )


@worded
def category_column_unused(table: str, column: str, cash: Sequence[tuple[str, float]]) -> Advised:
    """`cash` pairs each of its values with the sum under it."""
    shown = listed((f"{value or '(blank)'}: {money(total)}" for value, total in cash), 8)
    return (
        f"{table}: column {column!r} is not used, "
        f"and the amounts under each of its values count as cash ({shown})",
        f"If only some are cash received, say {option('where', {column: 'VALUE'})}, or give each its meaning "
        f"with {_column('type', column)} and {option('types')}; "
        f"if all are, say {option('unused', [column])}.",
    )


# Ledgers and panels.


@worded
def debits_read_as_reversals(table: str, credit: str, debit: str) -> Advised:
    return (
        f"{table}: the debits in {debit!r} are set against the credits, as reversals",
        f"If they are costs, say {_column('cost', debit)}; if they are interest or other charges to the "
        f"borrower, {_column('amount', credit)}{either(' ', ', ')}{option('unused', [debit])}.",
    )


@worded
def ignored_type_rows(table: str) -> str:
    return f"{table}: rows of an ignored type"


@worded
def blank_amounts_zeroed(table: str) -> str:
    return f"{table}: blank amounts read as zero"


@worded
def blanks_beside_costs_zeroed(table: str) -> Advised:
    return (
        f"{table}: blank amounts beside a cost or a drawing read as zero",
        f"Fill them in; if a blank means no cash, say {option('blanks', 'zero')}.",
    )


@worded
def blank_months_filled(table: str, cumulative: bool) -> str:
    return f"{table}: blanks in months that were observed read as {'no change' if cumulative else 'zero'}"


@worded
def blank_rows_unobserved(table: str) -> str:
    return f"{table}: rows with a blank amount left out as not yet observed"


@worded
def months_before_panel(table: str, first_column: str, first_day: str) -> Advised:
    return (
        f"{table}: accounts whose first months lie before {first_column!r} are taken to "
        "have paid nothing in them",
        f"If those months are unseen, say {option('covered_from', first_day)}.",
    )


@worded
def panel_may_be_tape(table: str, prefix: str, first: str, last: str, last_is_ead: bool) -> Advised:
    backwards = "; and the exposure is the last of them, so the months may run backwards"
    return (
        f"{table} has {first!r} to {last!r} beside the monthly cash, as a tape of performing loans has, "
        f"but every row is read as a default{backwards if last_is_ead else ''}",
        f"For a tape, say {_column('balance', f'{prefix}*')} with {option('default_when')} and "
        f"{option('first_month')}, and number the months forwards. "
        f"If all are defaults, say {option('unused', [prefix])}.",
    )


# The rows and accounts that are left out, and the cash that is moved.


@worded
def repeated_rows_kept() -> str:
    return f"repeated rows, kept ({option('repeated', 'drop')} leaves them out)"


# Tapes.


@worded
def years_as_dates(table: str, column: str, at_end: bool) -> Advised:
    return (
        f"{table}: the years in {column!r} are dated in their {'last' if at_end else 'first'} month",
        "Read the curve at whole years only, and give the months if you have them.",
    )


@worded
def blank_status_is_current(table: str, column: str) -> Advised:
    return (
        f"{table}: column {column!r} has blanks and never 0, so a blank is read as 0",
        f"If a blank means unknown, say {option('blanks', 'unobserved')}.",
    )


@worded
def where_chooses_loans(table: str, column: str) -> Advised:
    return (
        f"{table}: column {column!r} never changes within a loan, and where takes only the cash of the "
        "other loans away, so that they seem to pay nothing",
        f"To leave those loans out, use {option('accounts_where')}.",
    )


@worded
def columns_on_both(table: str, columns: Sequence[str]) -> str:
    return f"{table}: the tape's own column is used in place of {listed(columns, 12)}"


@worded
def side_columns_unused(table: str, columns: Sequence[str], roles: Sequence[str]) -> Advised:
    return (
        f"{table}: column {listed(map(repr, columns), 12)} is not used",
        (f"If one is the {' or '.join(roles)}, call it so. " if roles else "")
        + f"If it does not matter, say {option('unused', columns)}.",
    )


@worded
def side_rows_repeated(table: str, dropped: bool) -> Advised:
    if dropped:
        return f"{table}: exact copies of a row are left out", "Remove them at the source."
    return (
        f"{table}: exact copies of a row are added up",
        "If they are one item, remove them, or give each item a collateral_id.",
    )


@worded
def sum_incomplete(table: str, role: str, wanted: str) -> Advised:
    return (
        f"{table} has only a part of {wanted!r}, from which the book takes its {role}",
        f"Add the rest, or name its own column with {_column(role)}.",
    )


@worded
def write_offs_repeated(loans: Sequence[object]) -> Advised:
    return (
        f"a write-off that stands again on later rows counts once, such as that of loan {listed(loans)}",
        f"If all the amounts are running totals, say {option('cumulative', True)}.",
    )


@worded
def currency_assumed(table: str) -> Advised:
    return (
        f"{table} has no column of currencies, so its amounts are not converted as the book's are",
        "Add that column, unless they are all in the currency of the results.",
    )


@worded
def empty_loans_left_out(table: str) -> str:
    return f"{table}: loans with no value in any month left out"


@worded
def status_unreadable(table: str, column: str, texts: Sequence[str], loans: Sequence[object]) -> Advised:
    return (
        f"{table}: {listed(map(repr, texts))} in {column!r} is no number, so the status "
        f"of loans such as {listed(loans)} is unknown in those rows",
        "Such a row starts no default and no cure. "
        f"Write it as a number, or name it with {option('missing')}.",
    )


@worded
def tape_copies_dropped(loans: Sequence[object]) -> str:
    return f"exact copies of a tape's row left out, such as loan {listed(loans)}"


@worded
def superseded_rows_dropped(loans: Sequence[object]) -> str:
    return f"rows before the month's latest left out, as given, such as loan {listed(loans)}"


# Tables that go with a book.


@worded
def covariate_rows_unmatched(table: str) -> str:
    return f"{table}: rows of no account in the book are not used"


@worded
def covariate_rows_lacking(table: str, accounts: Sequence[object]) -> Advised:
    return (
        f"{table} has no row for account {listed(accounts, 3)}, whose values are missing",
        "Add their rows.",
    )


@worded
def covariates_replaced(table: str, columns: Sequence[str]) -> str:
    return f"{table}: takes the place of the covariate {listed(columns)}"


@worded
def series_column_unused(table: str, columns: Sequence[str]) -> str:
    return f"{table}: column {listed(map(repr, columns))} holds no number and is not used."


@worded
def least_error_model_tested(table: str, models: int, model: str) -> str:
    return (
        f"{table} has {models} models, and {model} is tested, whose error is least. "
        f"{option('model')} names another."
    )


@worded
def partial_accounts_untested(accounts: int) -> str:
    return f"{counted(accounts, 'partial account')} have no final rate yet, and are left out."
