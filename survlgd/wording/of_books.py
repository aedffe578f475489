"""The lines of a book's log, and what its audit finds."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from survlgd.errors import Advised, Finding, counted, in_words, listed, worded
from survlgd.options import either, option

# The ledger's lines. Users select them by the log's `rule` column, so their words do not change.
GROSS_CASH = Finding("gross-cash", "gross cash")
NOT_YET_DEFAULTED = Finding("not-yet-defaulted", "accounts that default after the as-of date left out")
OUTCOME_NOT_YET_KNOWN = Finding("outcome-not-yet-known", "outcomes not known by the as-of date left out")
CASH_AFTER_AS_OF = Finding("cash-after-as-of", "cash after the as-of date")
CASH_BEFORE_DEFAULT = Finding("cash-before-default", "cash before default")
CASH_AFTER_HORIZON = Finding("cash-after-horizon", "cash after the horizon")
CASH_IN_UNFINISHED_MONTH = Finding("cash-in-unfinished-month", "cash in a month that does not count yet")
CASH_AFTER_CURE = Finding("cash-after-cure", "cash after a cure")
COSTS_DEDUCTED = Finding("costs-deducted", "costs")
DRAWINGS_DEDUCTED = Finding("drawings-deducted", "drawings")
CURE_BALANCES = Finding("cure-balances", "balances of cured accounts")
NEGATIVE_SUMS_FLOORED = Finding("negative-sums-floored", "negative sums floored at 0")
CASH_DISCOUNTED = Finding("cash-discounted", "discounting")
OVER_RECOVERIES_CAPPED = Finding("over-recoveries-capped", "over-recoveries capped at EAD")
RECOVERED_CASH = Finding("recovered-cash", "recovered cash")
NEGATIVE_MONTHS_NETTED = Finding(
    "negative-months-netted", "negative months, set against the account's receipts in other months"
)
CASH_AFTER_CLOSURE = Finding("cash-after-closure", "cash after write-off or other closure, counted")
CLOSURES_WITHOUT_DATE = Finding(
    "closures-without-date", "outcomes without a close date, taken as closed at the end of the data"
)
CLOSURES_WITHOUT_CALENDAR = Finding(
    "closures-without-calendar",
    "closures without a calendar, placed in the last month observed; cures in the last with cash",
)

NOT_YET_OBSERVED = Finding("not-yet-observed", "accounts not yet watched for a whole month")
NO_COMPLETE_ACCOUNT = Finding(
    "no-complete-account",
    "no account is complete, so the last months of the horizon are unseen",
    "Shorten the horizon.",
)
LEAK_FOLLOWS_CASH = Finding(
    "leak-follows-cash",
    "as a share of the exposure, it follows the cash that open workouts have brought so far",
)
TAPE_LOANS = Finding("tape-loans", "loans and rows on the tape")
TAPE_NEVER_DEFAULTED = Finding("tape-never-defaulted", "loans that are never in default")
TAPE_DEFAULTED_LOANS = Finding("tape-defaulted-loans", "loans with a default whose start is seen")
TAPE_STARTED_BY_LOSS = Finding("tape-started-by-loss", "defaults that start in a row with a write-off")
TAPE_INFERRED_CASH = Finding("tape-inferred-cash", "further cash in defaults, inferred from the balance")
TAPE_PERFORMING = Finding("tape-performing", "loans that owe and are not in default at their last row")
MACRO_CARRIED_FORWARD = Finding(
    "macro-carried-forward", "macroeconomic values carried forward from an earlier month"
)
CLUSTER_CANNOT_CACHE = Finding(
    "cluster-cannot-cache",
    "This cluster refuses to cache, so each pass reads the tables again. Give staging=FOLDER.",
)


@worded
def reversals_netted(negative_months: str) -> str:
    how = "set against receipts" if negative_months == "net" else "netted within their month"
    return f"reversals, {how}"


# A ledger's line that moves so much cash that the data may mean something else.


def _with_share(rule: str, share: float | None) -> str:
    return rule if share is None else f"{rule}: {share:.0%} of the cash"


def _scale(role: str, factor: float) -> str:
    return option("scale", {role: factor})


@worded
def unmatched_cash(rule: str, share: float | None) -> Advised:
    return _with_share(rule, share), "Check that both tables cover the same accounts, under the same ids."


@worded
def cash_without_exposure(rule: str, share: float | None) -> Advised:
    return _with_share(rule, share), "Give what was owed at default as a positive amount."


@worded
def large_repeats(rule: str, share: float | None) -> Advised:
    return _with_share(rule, share), (
        f"Extracts that overlap do that: say {option('repeated', 'drop')}. "
        f"If the payments are real, say {option('repeated', 'keep')}."
    )


@worded
def large_over_recoveries(rule: str, share: float | None) -> Advised:
    return _with_share(rule, share), (
        f"Unless that is interest, look at the units ({_scale('amount', 0.01)} reads payments in cents, "
        f"and {_scale('ead', 1000)} exposures in thousands) and for rows that are no cash."
    )


@worded
def large_reversals(rule: str, share: float | None) -> Advised:
    return _with_share(rule, share), (
        f"If they are no reversals, choose the rows with {option('where')}, "
        f"or give their meaning with {option('types')}."
    )


@worded
def large_costs(rule: str, share: float | None) -> Advised:
    return _with_share(rule, share), (
        f"Check that the costs are in the unit of the receipts; {_scale('cost', 0.01)} reads cents."
    )


@worded
def large_floored_losses(rule: str, share: float | None) -> Advised:
    return _with_share(rule, share), (
        "So far these accounts have cost more than they brought, which no rate below 0 shows. If that is a "
        "surprise, check the units."
    )


@worded
def large_cash_before_default(rule: str, share: float | None, cause: str) -> Advised:
    remedy = f"If that month's cash came after default, say {option('whole_months', True)}."
    advice = {
        "negative months": "Its months are negative. If that is right, nothing is to be done.",
        "month ends": f"The default dates are month ends, and may be reporting dates. {remedy}",
        "month starts": f"The payments are dated on the 1st, which may stand for the whole month. {remedy}",
        "default month": f"It lies in the month of default. {remedy}",
        "unknown": "If the ledger also holds payments from before default, that is right. If not, look for "
        f"day and month swapped in some dates, as Excel does, or give {option('date_order')}.",
    }
    return _with_share(rule, share), advice[cause]


@worded
def default_horizon_too_short(horizon: int, within: float, whole: str, needed: int) -> Advised:
    return (
        f"the default horizon of {horizon} months cuts the workouts short: within it the book recovers "
        f"about {within:.1%}, an LGD of {1 - within:.1%}, but over the whole workout its curve stands at "
        f"{whole}",
        f"Use {option('horizon', needed)}; or {option('horizon', horizon)}, if you mean that.",
    )


@worded
def large_cash_after_horizon(rule: str, share: float | None) -> Advised:
    return _with_share(rule, share), f"{option('horizon', 'auto')} finds a horizon that takes it in."


@worded
def large_cash_after_cure(rule: str, share: float | None) -> Advised:
    advice = "A cure counts its whole balance, so later instalments would count twice."
    return _with_share(rule, share), advice


@worded
def large_negative_months(rule: str, share: float | None) -> Advised:
    return _with_share(rule, share), f"{option('negative_months', 'floor')} counts them as 0 instead."


# Where the data ends. Months are written as 2024-05, and days as 2024-05-31.


def _or_give_as_of() -> str:
    return f"If the data is whole to a later date, say so with {option('as_of')}."


@worded
def stray_dates(first: str, last: str) -> Advised:
    dates = first if first == last else f"{first} to {last}"
    return (
        f"dates long after all others ({dates}) are taken for typos or placeholders, and are not yet known",
        f"Correct them, or name a placeholder with {option('missing', [last])}. {_or_give_as_of()}",
    )


@worded
def cash_ends_early(month: str, last_month: str, ratio: float) -> Advised:
    return (
        f"the cash ends in {month}, so that is the as-of month: later dates run to {last_month}, "
        f"but only {ratio:.0%} of the expected payers pay after it",
        f"Look for a ledger cut short, promised payments or a mistyped date. {_or_give_as_of()}",
    )


@worded
def last_month_unfinished(month: str) -> Advised:
    return (
        f"the data ends in the course of {month}, so the as-of date is the end of the month before",
        _or_give_as_of(),
    )


@worded
def last_month_doubtful(day: str, month: str) -> Advised:
    return (
        f"the data ends on {day}, and all of {month} counts as watched",
        f"If it was extracted then, give that day as {option('as_of')}.",
    )


@worded
def future_as_of(day: str) -> Advised:
    return (
        f"the as-of date, {day}, is in the future, so months to come count as watched",
        f"Give the day of the extract as {option('as_of')}.",
    )


# Whether the ledger covers every month and every account.


def _during(first: str, last: str) -> str:
    return f"in {first}" if first == last else f"from {first} to {last}"


def _few_payers(first: str, last: str, ratio: float) -> str:
    return f"{_during(first, last)}, {ratio:.0%} as many accounts pay as their ages predict"


def _end_before(month: str) -> str:
    return option("as_of", str(np.datetime64(month, "D") - 1))


def _start_after(month: str) -> str:
    return option("covered_from", f"{np.datetime64(month, 'M') + 1}-01")


@worded
def ledger_starts_late(first: str, last: str, ratio: float) -> Advised:
    return (
        f"the ledger seems to start late: {_few_payers(first, last, ratio)}",
        f"Add the earlier payments, or leave the earlier defaults out with {_start_after(last)}.",
    )


@worded
def ledger_ends_early(first: str, last: str, ratio: float) -> Advised:
    return (
        f"the ledger seems to end early or to thin out: {_few_payers(first, last, ratio)}",
        f"Add the missing payments, or end the book before them with {_end_before(first)}.",
    )


@worded
def ledger_hole(first: str, last: str, ratio: float) -> Advised:
    return (
        f"the ledger seems to have a hole: {_few_payers(first, last, ratio)}",
        f"Add the missing payments, or use the book before it with {_end_before(first)}, "
        f"or after it with {_start_after(last)}.",
    )


@worded
def cash_by_period(months: int) -> Advised:
    return (
        f"cash is dated only every {months} months, and defaults in between too, so the curve's last months "
        "and any forecast come out too high, in a young book by several times",
        "Date each payment when it came, or each default at the end of its period.",
    )


@worded
def payment_size_shift(first: str, last: str, ratio: float) -> Advised:
    return (
        f"{_during(first, last)}, a payer's cash is {ratio:.3g} times its usual share of the exposure",
        "Unless debts were sold or settled then, look for extracts that overlap "
        f"({option('repeated', 'drop')} leaves out exact copies) or that are in another unit.",
    )


@worded
def no_receipts(table: str) -> Advised:
    return (
        f"{table} has no receipt for any of the accounts",
        "Export the payments again, or check the amount column.",
    )


@worded
def ledger_truncated(accounts: int, side: str, by_id: bool, estimated: bool) -> Advised:
    return (
        f"the ledger has no row for {'about ' if estimated else ''}the {side} {counted(accounts, 'account')} "
        f"in {'order of id' if by_id else 'the table'}, though it has for others of their ages",
        "If the export was cut short, repeat it, or keep only the accounts that it covers.",
    )


# Whether the amounts and the outcomes agree.


@worded
def paid_without_cash(ids: Sequence[Any]) -> Advised:
    return (
        "accounts are marked as paid, but their receipts lack over a tenth of the exposure, "
        f"such as {listed(ids)}",
        "Add the closing payments. If the word means a settlement for less, say "
        f"{option('outcomes', {'WORD': 'other'})}; if a return to performing, "
        f"{option('outcomes', {'WORD': 'cured'})}.",
    )


@worded
def sold_without_price(ids: Sequence[Any]) -> Advised:
    return (
        f"accounts are marked as sold, but no cash comes with the sale, such as {listed(ids)}",
        "The price counts only as a row of the payments, dated at the sale: add it there.",
    )


@worded
def write_offs_as_cash(ids: Sequence[Any]) -> Advised:
    return (
        f"most written-off accounts have receipts for their whole exposure, such as {listed(ids)}",
        "The write-off may be booked as a payment: "
        f"leave those rows out with {option('where')} or {option('types')}, or subtract its column with "
        f"{_column('amount', 'A - B')}. If the amounts are running totals, say {option('cumulative', True)}.",
    )


@worded
def tiny_payments(best_rate: float) -> Advised:
    return (
        f"the best payers have brought only {best_rate:.2%} of their exposure",
        f"Check the units: {_scale('ead', 0.01)} reads exposures in cents, and {_scale('amount', 1000)} "
        "payments in thousands. Payments must be money, not rates.",
    )


@worded
def sentinel_value(column: str, value: float) -> Advised:
    code = f"{value:.15g}"
    return (
        f"{code} in column {column!r} lies far from its other values, and looks like a code for none",
        f"If it is one, say {either(f'--missing {code}', f'missing=[{code}]')}.",
    )


# Target leakage: a covariate that was known only after default, and the evidence for that.


def _column(role: str, name: str = "NAME") -> str:
    return option("columns", {role: name})


@worded
def target_leakage(column: str, evidence: str, may_be_outcome: bool) -> Advised:
    advice = f"If it was known at default, name it in a formula; if not, say {option('unused', [column])}."
    if may_be_outcome:
        flags = f"{_column('outcome', column)}, and {_column('close_date')}"
        argument = option("columns", {"outcome": column, "close_date": "NAME"})
        advice += f" If it is the outcome, say {either(flags, argument)}."
    return (
        f"column {column!r} seems known only after default, since {evidence}, "
        "and the default formula leaves it out",
        advice,
    )


@worded
def leak_reveals(feature: str, target: str) -> str:
    features = {
        "words": "its values are words for",
        "blank": "whether it is blank tells",
        "zero": "whether it is 0 tells",
        "value": "its value tells",
    }
    targets = {
        "closed": "which workouts have closed",
        "outcome": "how a workout ended",
        "repaid": "which accounts repaid in full",
        "dormant": "which accounts have stopped paying",
    }
    return f"{features[feature]} {targets[target]}"


@worded
def leak_explains(r2: float) -> str:
    return f"alone it explains {r2:.0%} of the variance of the recovery rate"


@worded
def leak_equals(target: str) -> str:
    targets = {
        "cash": "the cash received",
        "net cash": "the net cash received",
        "recovered": "the cash recovered within the horizon",
        "balance": "what is still owed",
        "loss": "the loss",
        "payments": "the number of payments",
        "duration": "the length of the workout",
    }
    return f"it equals {targets[target]}"


@worded
def macro_series_short(name: str) -> Advised:
    return (
        f"the macroeconomic series {name!r} misses some default months, and is blank for those accounts",
        "Extend it before a model reads it.",
    )


# From a tape's rows to its defaults.


@worded
def tape_left_truncated() -> Advised:
    return (
        "loans already in default in their first row: that default is left out",
        "Its start and EAD are unseen. "
        f"For a tape of workouts only, say {option('default_when', 'first-row')}.",
    )


@worded
def tape_defaults(default_when: str | None) -> str:
    return f"defaults, by the rule {default_when}"


@worded
def tape_outcome(outcome: str) -> str:
    words = {"open": "still open", "written_off": "written off", "other": "closed otherwise"}
    return f"defaults {words.get(outcome, outcome)}"


_TAPE_MONEY = {"amount": "cash", "cost": "costs", "write_off": "write-offs"}
_TAPE_PLACES = {
    "default": "in defaults",
    "between": "between a cure and the next default, kept for merging the two",
    "unseen": "in defaults that began before the tape",
    "performing": "of defaulting loans while they are not in default",
    "never": "of loans without a default",
    "unchosen": "left out or moved by where or by type",
    "repeated": "in repeated rows that are left out",
    "carried": "that only repeat an earlier row's",
    "other loans": "of the loans that accounts_where leaves out",
    "inferred": "in the column that is not used, since cash is inferred from the balance",
}


@worded
def tape_scored(table: str, performing: int, in_default: int) -> str:
    scored = f"{table} is a tape, so each performing loan is scored at its last row ({performing:,} in all)."
    return scored + (f" The {in_default:,} in default are not: forecast values those." if in_default else "")


@worded
def tape_total(role: str) -> str:
    return f"{_TAPE_MONEY[role]} on the tape"


@worded
def tape_money(role: str, place: str) -> str:
    return f"{_TAPE_MONEY[role]} {_TAPE_PLACES[place]}"


@worded
def tape_money_outside(role: str, loans: Sequence[Any]) -> Advised:
    example = f", such as those of loan {listed(loans)}" if loans else ""
    return (
        f"{_TAPE_MONEY[role]} of over 1% of the EAD lie outside any default, and are in no LGD{example}",
        f"If those loans were in default, check {option('default_when')} and {option('least_balance')}.",
    )


@worded
def tape_remainders_waived(loans: Sequence[Any]) -> str:
    return f"small write-offs outside a default are waived remainders, such as that of loan {listed(loans)}"


@worded
def tape_reopened(loans: Sequence[Any]) -> str:
    return f"closures that are reversed later leave their default open, such as loan {listed(loans)}"


@worded
def tape_outcome_copied_back(loans: Sequence[Any]) -> Advised:
    return (
        "an outcome that stands on a loan's rows while they go on is the final one, and applies in the last, "
        f"such as loan {listed(loans)}",
        "If it happened earlier, give its close_date.",
    )


@worded
def tape_cure_barred(loans: Sequence[Any]) -> Advised:
    return (
        f"defaults that perform again after a write-off stay open, such as loan {listed(loans)}",
        "Their balance counts only as it is paid. If they did cure, give those rows the outcome cured.",
    )


@worded
def tape_status_disagrees(rule: str, loans: Sequence[Any]) -> Advised:
    shown = "are flagged as in default" if rule == "past-due" else "are past due beyond the limit"
    return (
        f"rows that {shown} are in no default by the rule {rule}, such as loan {listed(loans)}",
        f"To count both, say {option('default_when', 'either')}.",
    )


@worded
def loans_without_terms(table: str, loans: Sequence[Any]) -> Advised:
    return f"loans with no row in {table} get blank terms, such as loan {listed(loans)}", "Add their rows."


@worded
def terms_without_loans(table: str) -> str:
    return f"{table}: loans that are not on the tape"


@worded
def tape_rows_stop(loans: Sequence[Any]) -> Advised:
    return (
        "defaults whose rows stop while they still owe are watched only until then, "
        f"such as loan {listed(loans)}",
        "If they were written off or sold, that overstates recovery: give their last rows an outcome.",
    )


@worded
def tape_months_missing(loans: Sequence[Any]) -> Advised:
    return (
        f"months are missing from the tape in or just before a default, such as loan {listed(loans)}",
        "Add those rows. Without them a default or a cure may be dated late, and their amounts are unseen.",
    )


@worded
def unexplained_closures(loans: Sequence[Any]) -> Advised:
    return (
        "balances that fall to 0 with no cash, write-off or outcome to explain it close as other, "
        f"such as loan {listed(loans)}",
        f"If they were repaid, add the cash, or name the column that says so with {_column('outcome')}.",
    )


@worded
def no_lagged_drivers(lag: int, loans: Sequence[Any]) -> Advised:
    return (
        f"defaults with no row {lag} months earlier get blank values of the tape's covariates, "
        f"such as loan {listed(loans)}",
        f"Use a shorter {option('drivers_lag')}, or an earlier tape.",
    )


@worded
def interest_missed() -> Advised:
    return (
        "cash is inferred from the balance with no interest column, so interest received is missed",
        f"Name the interest charged with {_column('interest')}.",
    )


@worded
def balances_unreconciled(higher: bool, ids: Sequence[Any]) -> Advised:
    if higher:
        cause = f"interest or fees that the tape does not show; {_column('interest')} names them"
    else:
        cause = f"cash or write-offs in another column; {_column('amount', 'A + B')} adds columns up"
    return (
        f"closing balances are {'higher' if higher else 'lower'} than EAD + interest + drawings - cash - "
        f"write-off, such as that of {listed(ids)}",
        f"Look for {cause}.",
    )


# Collateral and the economy.


@worded
def blank_collateral(column: str) -> str:
    return f"accounts with no {column} are taken as unsecured"


@worded
def no_collateral_item(table: str) -> str:
    return f"accounts with no item in {table} are taken as unsecured"


@worded
def unmatched_collateral(table: str) -> str:
    return f"{table}: items of no account in the book are not used"


@worded
def valuation_undated(table: str) -> str:
    return f"{table}: items with no valuation date are taken as valued at default"


@worded
def valuation_after_default(table: str) -> Advised:
    return (
        f"{table}: valuations dated after the default are left out",
        "They were not known at default. Give an earlier one.",
    )


@worded
def valuation_before_index(table: str) -> Advised:
    return (
        f"{table}: valuations from before the price index begins are indexed only from its start",
        "Extend the index.",
    )


@worded
def blank_collateral_class(accounts: int) -> str:
    return f"{accounts:,} accounts have a blank collateral value, which is taken as none."


@worded
def scenarios_unweighted(scenarios: int) -> str:
    return f"The scenario table has no column 'weight', so its {scenarios} scenarios count equally."


# Using a book, and writing its results.


@worded
def closure_months_unknown(accounts: int) -> str:
    return (
        f"{accounts:,} closed accounts have no month of closure, and count as open until their data ends. "
        "That understates what open workouts will bring. Give default_date and close_date."
    )


@worded
def workout_length_unknown(accounts: int, months: int) -> str:
    return f"{accounts:,} open accounts are younger than {months} months and are in neither sample."


@worded
def folder_shared(folder: str, files: Sequence[str], commands: Sequence[str]) -> str:
    return (
        f"{folder} also holds {listed(files)} from an earlier {in_words(commands)}, "
        "whose record this run has replaced. Give each command a folder of its own."
    )


def with_sample_size(sentence: str, accounts: int) -> str:
    """For a finding on a cluster, which keeps the code that it has in memory."""
    return f"{sentence} (estimated from {accounts:,} of the accounts)"
