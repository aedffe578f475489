"""Which column plays which role."""

import re
from collections.abc import Iterable, Mapping, Sequence

from survlgd.errors import check_choice, listed
from survlgd.io.raw import RawTable, ReadingLog
from survlgd.options import option
from survlgd.wording import of_reading as wording

# Names that usually mean something else are left out on purpose: 'interest rate' is a covariate more often
# than a discount rate, 'status' may be marital, 'age' is the borrower's, and 'balance' changes every month.
_NAMES = {
    "account_id": "account, account no, account number, acct, acct id, acct no, loan id, loan no,"
    " loan number, contract id, contract no, contract number, case id, case no, case number, debt id,"
    " agreement id, agreement no, default id, id",
    "facility_id": "facility, facility no, facility number",
    "ead": "exposure, exposure at default, ead amount, ead amt, balance at default, default balance,"
    " default amount, defaulted amount, outstanding at default",
    "default_date": "default dt, date of default, date default, dt default, def date, defaulted on, dflt dt",
    "months_observed": "observed months, months obs, observation months",
    "close_date": "close dt, closed date, closing date, closure date, date closed, closed on,"
    " resolution date, workout end date",
    "outcome": "workout outcome, resolution, resolution type, close reason, closure reason",
    "cure_balance": "balance at cure, cure amount",
    "rate": "discount rate, effective interest rate, eir",
    "recovery_rate": "rr, realised recovery rate, realized recovery rate",
    "lgd": "loss given default, realised lgd, realized lgd",
    "amount": "amt, payment, payment amount, payment amt, pmt amt, pay amt, amount paid,"
    " paid amount, recovery, recoveries, recovery amount, recovery amt, cash, cash flow, receipt, receipts,"
    " collections, transaction amount, txn amount, txn amt",
    "date": "dt, payment date, payment dt, pay date, pay dt, pmt date, pmt dt, date paid, paid on,"
    " value date, transaction date, txn date, txn dt, posting date, booking date, cash flow date,"
    " recovery date, calendar month",
    "month": "months since default, month since default, months after default, months in default,"
    " month in default, workout month, month number, month no",
    "period": "",
    "cost": "costs, cost amount, cost amt, direct cost, direct costs, recovery cost, recovery costs,"
    " collection cost, collection costs, workout cost, workout costs, legal cost, legal costs, expenses",
    "drawing": "drawings, drawdown, drawdowns, drawing amount, additional drawings",
    "type": "transaction type, trans type, tran type, txn type, flow type, cash flow type, entry type, "
    "payment type",
    "credit": "credits, credit amount, cr, haben, crédit, abono, avere",
    "debit": "debits, debit amount, dr, soll, débit, cargo, dare",
    "year": "",
    "currency": "ccy, currency code, währung, waehrung, waers, devise, moneda, moeda, valuta, waluta, měna",
    "recovered": "recovered amount, amount recovered, total recovered, total recovery, total recoveries",
    "collateral_value": "valuation, market value, appraised value",
    "collateral_type": "",
    "collateral_id": "item, item id, property id, asset id, security id",
    "valuation_date": "valued on, val date, appraisal date",
    "prior_liens": "prior lien, prior charges, senior liens, senior debt",
    "estimated_lgd": "predicted lgd, lgd estimate, lgd estimated, elbe",
    "realised_lgd": "realized lgd, observed lgd, actual lgd, lgd realised, lgd realized",
    "lgd_in_default": "lgd in default, in default lgd",
    "segment": "pool, grade",
    "months_in_default": "months since default, reference age",
}
# A monthly tape has further roles, and further names for some. In other tables these names are covariates.
_TAPE_NAMES = {
    "account_id": "loan, asset number, loan identifier, loan sequence number",
    "date": "month, period, reporting date, report date, reporting month, report month, reporting period, "
    "monthly reporting period, snapshot, snapshot date, as of date, reference date, month end, cut off date",
    "balance": "bal, current balance, outstanding, outstanding balance, closing balance, ending balance, "
    "loan balance, principal balance, upb, current upb, current actual upb, exposure, saldo",
    "days_past_due": "dpd, days overdue, days in arrears, days delinquent, days late, arrears days",
    "months_past_due": "mpd, months overdue, months in arrears, months delinquent, mia",
    "in_default": "default, defaulted, default flag, default indicator, is default, npl, npl flag",
    "amount": "pay, paid, pmt, payments, repayment",
    "interest": "interest charged, interest accrued, accrued interest, interest amount",
    "write_off": "write off amount, written off amount, charge off, charge off amount",
}
ACCOUNT_ROLES = (
    "account_id",
    "ead",
    "default_date",
    "months_observed",
    "close_date",
    "outcome",
    "cure_balance",
    "rate",
    "facility_id",
    "recovery_rate",
    "lgd",
)
PAYMENT_ROLES = ("account_id", "amount", "date", "month", "period", "cost", "drawing", "type")
FLOW_ROLES = ("amount", "cost", "drawing")
MONEY_ROLES = ("ead", "cure_balance", *FLOW_ROLES, "balance", "interest", "write_off")
SUMMED_ROLES = (*MONEY_ROLES, "recovered", "collateral_value", "prior_liens")  # may name several columns
ID_ROLES = frozenset({"account_id", "facility_id"})
DATE_ROLES = ("default_date", "close_date", "date")


def plain(name: str) -> str:
    """A name without letter case, spacing or punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold())


ALIASES = {role: {plain(name) for name in [role, *names.split(",")]} - {""} for role, names in _NAMES.items()}
TAPE_ALIASES = ALIASES | {
    role: ALIASES.get(role, set()) | set(map(plain, [role, *names.split(",")]))
    for role, names in _TAPE_NAMES.items()
}


def check_mapping(mapping: Mapping[str, str]) -> None:
    for key in mapping:
        role = str(key).removeprefix("accounts.").removeprefix("payments.")
        check_choice(f"A role in {option('columns')}", role, TAPE_ALIASES)


def mapped_column(mapping: Mapping[str, str], role: str, side: str) -> str | None:
    """What the user names for a role, in this table or in both. The empty name means no column."""
    return mapping.get(f"{side}.{role}", mapping.get(role))


def terms_of(wanted: str) -> list[tuple[re.Pattern[str], int]]:
    """The names in "A + B, C - D", each with its sign. A * in a name is a group that matches anything."""
    terms = []
    for added in re.split(r"[+,]", wanted):
        for position, name in enumerate(map(str.strip, added.split(" - "))):
            pattern = re.compile("(.*)".join(map(re.escape, name.split("*"))), re.IGNORECASE)
            terms += [(pattern, -1 if position else 1)] if name else []
    return terms


def patterns_of(wanted: str) -> list[re.Pattern[str]]:
    return [pattern for pattern, _ in terms_of(wanted)]


def sign_in(wanted: str, name: str) -> int:
    """-1 for a column that `wanted` subtracts."""
    return min((sign for pattern, sign in terms_of(wanted) if pattern.fullmatch(name)), default=1)


def matching(wanted: str, names: Sequence[str]) -> list[str]:
    """The one column of that name, or else the columns that its patterns name."""
    if wanted in names:
        return [wanted]
    if wanted and "*" not in wanted and (alike := [name for name in names if plain(name) == plain(wanted)]):
        return alike[:1]
    return [name for name in names if any(pattern.fullmatch(name) for pattern in patterns_of(wanted))]


def roles_named(name: str, mapping: Mapping[str, str]) -> set[str]:
    """The roles that a column of this name could play."""
    key = plain(name)
    mapped = {role.split(".")[-1] for role, wanted in mapping.items() if key and matching(wanted, [name])}
    return mapped or {role for role, names in ALIASES.items() if key in names}


def roles_among(names: Iterable[str], mapping: Mapping[str, str]) -> set[str]:
    return {role for name in names for role in roles_named(name, mapping)}


def find_roles(
    table: RawTable,
    roles: Sequence[str],
    mapping: Mapping[str, str],
    log: ReadingLog,
    side: str = "",
    aliases: Mapping[str, set[str]] = ALIASES,
) -> dict[str, str]:
    """Role to column. The user's word comes first, then the role's exact name, then its usual others."""
    given = {role: mapped_column(mapping, role, side) for role in roles}
    found = {}
    for role, wanted in given.items():
        alike = matching(wanted or "", table.columns)
        if len(alike) > 1 and role not in SUMMED_ROLES:
            log.problems.append(f"{table.name}: {wanted!r} names several columns for {role}. Name one.")
        if alike:
            found[role] = alike[0]
    taken = set(found.values())
    for role in roles:
        if role in found or given[role] == "":
            continue
        candidates = [name for name in table.columns if plain(name) in aliases[role] and name not in taken]
        if len(candidates) > 1 and role not in candidates:
            log.problems.append(
                f"{table.name}: columns {listed(map(repr, candidates))} could each be {role}. "
                f"Say which with {option('columns', {role: 'NAME'})}."
            )
        if candidates:
            found[role] = role if role in candidates else candidates[0]
    # A buyer's clock starts at the purchase. Where anything else tells the time, it is just a covariate.
    untimed = not found.keys() & {"default_date", "months_observed", "lgd", "recovery_rate"}
    if "months_observed" in roles and untimed and given.get("default_date", "") != "":
        for name in table.columns:
            if plain(name) == "purchasedate":
                found["default_date"] = name
    if "account_id" in roles and "account_id" not in found and "facility_id" in found:
        found["account_id"] = found.pop("facility_id")
    return found


def require(table: RawTable, found: Mapping[str, str], log: ReadingLog, *any_of: str) -> None:
    if not any(role in found for role in any_of):
        log.problems.append(
            f"{table.name}: no column for {' or '.join(any_of)}. Its columns are "
            f"{listed(map(repr, table.columns), 12)}. Name one with {option('columns', {any_of[0]: 'NAME'})}."
        )


def check_mapped_columns_exist(
    tables: Sequence[RawTable], mapping: Mapping[str, str], log: ReadingLog
) -> None:
    names = [name for table in tables for name in table.columns]
    for role, column in mapping.items():
        if column == "" or plain(column) in map(plain, names):
            continue
        patterns = patterns_of(column)
        if not patterns or not all(any(map(pattern.fullmatch, names)) for pattern in patterns):
            searched = " and ".join(table.name for table in tables)
            log.problems.append(wording.no_such_column(searched, column, role, names))
