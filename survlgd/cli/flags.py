"""Every option, once. Its name is the same in Python and in a settings file."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Option:
    kind: type  # dict: repeated NAME=VALUE; list: values between commas
    metavar: str | None
    help: str
    flag: str | None = None
    repeats: bool = False  # a list may also be given by repeating the flag
    words: tuple[str, ...] = ()  # that may stand in place of a number
    or_column: bool = False  # a column's name may, too


def flag_of(name: str) -> str:
    return OPTIONS[name].flag or f"--{name.replace('_', '-')}"


BOOK = {
    "horizon": Option(
        int,
        "MONTHS",
        "Recovery horizon in months after default, or auto. Default: 24, or the longest history.",
        words=("auto",),
    ),
    "as_of": Option(
        str, "DATE", "Reporting date: nothing later is used. Default: the data's last whole month."
    ),
    "rate": Option(float, "RATE", "Annual discount rate, as 0.05. Default: the rate column, else 0."),
    "negative_months": Option(
        str, "RULE", "net (default) sets them against receipts; floor counts them as 0."
    ),
}
MACRO = {
    "macro": Option(Path, "FILE", "Macroeconomic series, joined as covariates by default month."),
    "macro_lag": Option(int, "MONTHS", "Lag its values by this many months. Default: 0, or a saved model's."),
}
COLLATERAL = {
    "collateral": Option(Path, "FILE", "Items by account: value, type, valuation_date, prior_liens."),
    "price_index": Option(str, "COLUMN", "The column of --macro that collateral values follow."),
}
READING = {
    "columns": Option(
        dict,
        "ROLE=NAME",
        "The column that plays a role; ROLE= for none; A + B, A - B or PMT* for several. Repeatable.",
        "--column",
    ),
    "types": Option(
        dict, "VALUE=KIND", "What a type means: recovery, reversal, cost, drawing or ignore.", "--type"
    ),
    "sheet": Option(str, "NAME", "The sheet of the accounts or the panel."),
    "payments_sheet": Option(str, "NAME", "The sheet of the payments."),
    "encoding": Option(str, "NAME", "Of a text file, such as cp1250."),
    "delimiter": Option(str, "MARK", "Of a text file: , ; | or tab."),
    "decimal": Option(str, "MARK", "The decimal mark, '.' or ','."),
    "date_order": Option(str, "ORDER", "dmy, mdy or ymd."),
    "date_origin": Option(str, "SYSTEM", "Of dates stored as counts of days: excel or sas."),
    "date_format": Option(dict, "[COLUMN=]PATTERN", "Of dates that are not recognised, such as %m%Y."),
    "blanks": Option(str, "MEANING", "Of a blank amount: zero or unobserved."),
    "cumulative": Option(bool, None, "Amounts are running totals.", "--cumulative/--no-cumulative"),
    "receipts": Option(str, "SIGN", "The sign of cash received: positive or negative."),
    "costs": Option(str, "SIGN", "The sign of costs: positive or negative."),
    "drawings": Option(str, "SIGN", "The sign of drawings: positive or negative."),
    "repeated": Option(str, "ACTION", "For rows that repeat: keep or drop."),
    "rate_unit": Option(str, "UNIT", "Of rates without a % sign: fraction, percent or basis-points."),
    "where": Option(dict, "COLUMN=A,B", "Keep the payment rows with these values. Repeatable."),
    "accounts_where": Option(dict, "COLUMN=A,B", "Keep the accounts or loans with these values. Repeatable."),
    "outcomes": Option(
        dict, "VALUE=OUTCOME", "What a word means: paid, cured, written_off, sold, other or open."
    ),
    "missing": Option(list, "A,B", "Values that mean none, such as -999 or 2099-12-31.", repeats=True),
    "unused": Option(list, "A,B", "Columns that are rightly not used, and need no warning.", repeats=True),
    "covered_from": Option(str, "DATE", "The ledger is whole from this date. Earlier defaults are left out."),
    "whole_months": Option(bool, None, "All cash in the month of default counts, whatever its day."),
    "time_zone": Option(str, "ZONE", "In which timestamps are dated, such as Europe/Berlin."),
    "scale": Option(dict, "ROLE=FACTOR", "Multiplies a money column, as amount=0.01 for cents. Repeatable."),
    "exchange": Option(Path, "FILE", "Each currency, and what one unit of it is worth in the book's."),
    "names": Option(list, "A,B", "The column names of a file with no header."),
    "payments_names": Option(list, "A,B", "The same for the payments."),
}
TAPE = {
    "default_when": Option(
        str, "RULE", "Default definition: either, past-due, flag, date, missed or first-row."
    ),
    "default_days": Option(int, "DAYS", "More days past due than this are a default. Default: 90."),
    "probation": Option(
        int, "MONTHS", "Consecutive performing months needed to cure; 0 for never. Default: 3."
    ),
    "least_balance": Option(float, "AMOUNT", "Materiality threshold: no default starts on this or less."),
    "drivers_lag": Option(int, "MONTHS", "Observe the risk drivers this many months before default."),
    "cash": Option(str, "FROM", "The source of a tape's cash flows: amount, balance or both."),
    "first_month": Option(str, "DATE", "The date of a tape's first numbered month."),
    "closed_as": Option(str, "OUTCOME", "What a balance's unexplained fall to 0 is: paid or written_off."),
}
MODELLING = {
    "formula": Option(
        str, "TERMS", "Such as 'log(ead) + age'. Default: log(ead) and every usable covariate."
    ),
    "weighting": Option(str, "BY", "exposure (default), or account."),
    "seed": Option(int, "N", "Random seed. Default: 0."),
    "sample": Option(str, "WHICH", "What regressions learn from: complete (default), closed or projected."),
    "set": Option(dict, "[MODEL.]NAME=VALUE", "A model's setting, such as cox.ties=breslow. Repeatable."),
}
COMPARING = {
    "models": Option(list, "A,B", "Names from `survlgd models`, or all. Default: one or two of each family."),
    "validation": Option(str, "KIND", "cv (default), backtest, out-of-time or in-sample."),
    "folds": Option(int, "N", "Cross-validation folds. Default: 5."),
    "repeats": Option(int, "N", "Repeats of the cross-validation. Default: 1."),
    "horizons": Option(list, "12,24", "Compare at each of these."),
    "open_workouts": Option(bool, None, "Also score each model without and with the partial cohort."),
    "jobs": Option(int, "N", "Cores to use. Default: all."),
}
FORECASTING = {
    "discount_rate": Option(
        float,
        "RATE",
        "For the present value, or a column with each account's. Default: the book's.",
        or_column=True,
    ),
    "ahead": Option(int, "MONTHS", "Project this many months from now, as for a 120-month ERC."),
    "level": Option(float, "SHARE", "Coverage of the prediction interval. Default: 0.9."),
    "until": Option(int, "MONTHS", "The age to which each workout is projected. Default: the horizon."),
    "tail_decay": Option(float, "SHARE", "Annual decay of collections beyond the months observed."),
    "drift": Option(
        bool, None, "Allow for drift by vintage and by month. Default: yes.", "--drift/--no-drift"
    ),
}
CALIBRATING = {
    "pool": Option(str, "COLUMN", "The column of pools."),
    "pools": Option(int, "N", "Cut so many pools from --model's predictions."),
    "rates": Option(Path, "FILE", "A dated table of base rates, read at each default date."),
    "add_on": Option(float, "RATE", "Add-on to the discount rate. Default: 0.05 with --rates, else 0."),
    "indirect_costs": Option(float, "AMOUNT", "Total indirect workout costs to date."),
    "cost_key": Option(str, "KEY", "Allocate them by ead (default), account, months or recoveries."),
    "drawings_in_ead": Option(bool, None, "Add drawings after default to the EAD."),
    "margin_a": Option(float, "LGD", "Margin of conservatism A, for data and methods, as 0.02."),
    "margin_b": Option(float, "LGD", "Margin of conservatism B, for relevant changes, as 0.01."),
    "confidence": Option(float, "SHARE", "One-sided confidence level of margin C. Default: 0.9."),
    "downturn_years": Option(list, "2009,2020", "Default years of an observed downturn."),
    "projection": Option(str, "NAME", "What completes open workouts: pattern (default), or a model's name."),
    "costs_in_ead": Option(bool, None, "Costs from before default are in the EAD already."),
    "merge_months": Option(int, "MONTHS", "Merge a re-default sooner than this after a cure. Default: 9."),
    "floor": Option(float, "LGD", "LGD floor, as 0.05, or a column with each loan's.", or_column=True),
    "preset": Option(str, "NAME", "irb (default), or ifrs9."),
}
VALIDATING = {
    "reference": Option(Path, "FILE", "Earlier estimates, for the population stability index."),
    "earlier_gauc": Option(float, "VALUE", "The generalised AUC to test against."),
}
PRICING = {
    "offer": Option(Path, "FILE", "The seller's accounts, with balances and covariates."),
    "hurdle": Option(float, "RATE", "Hurdle rate: the required annual return. Default: 0.15."),
    "bid": Option(float, "MONEY", "Purchase price of the offer, for the IRR, multiple and payback."),
    "cost_share": Option(float, "SHARE", "Cost to collect, as a share of collections. Default: the book's."),
    "fee": Option(float, "MONEY", "A cost for each account, paid at the purchase."),
    "cure_value": Option(float, "SHARE", "How much of a cured balance counts as cash. Default: 0."),
}
PROJECTING = ("until", "tail_decay", "drift", "level")
EXPORTING = {
    "dialect": Option(str, "NAME", "duckdb (default), sqlite, postgres, tsql, oracle, snowflake or spark."),
    "table": Option(str, "NAME", "The table to score. Default: accounts."),
    "in_default": Option(bool, None, "For a rating system: also ELBE, from a column months_in_default."),
}
OTHERS = {
    "model": Option(str, "NAME", "From `survlgd models`."),
    "model_file": Option(Path, "FILE", "A saved model, which is used as it is."),
    "cut": Option(str, "DATE", "Back-test from the book as it was known on this date."),
    "segment": Option(str, "COLUMN", "Also give results by this column."),
    "scenario": Option(
        dict, "NAME=VALUE", "A value that replaces a covariate's; or a dated FILE of futures."
    ),
    "default_dates": Option(list, "A,B", "Score each account as if it defaulted on each of these dates."),
    "xlsx": Option(bool, None, "Also write the tables as results.xlsx."),
    "report": Option(bool, None, "Write report.html. Default: yes.", "--report/--no-report"),
    "spark": Option(str, "MASTER", "Read Parquet paths on Spark, such as local[4]."),
    "spark_sample": Option(
        int, "ACCOUNTS", "With --spark, the size of the sample compared. Default: 100000."
    ),
    "config": Option(
        Path, "FILE", "Settings from `survlgd init`, or a run.json to repeat. Flags come first."
    ),
}
OPTIONS = BOOK | MACRO | COLLATERAL | READING | TAPE | MODELLING | OTHERS
OPTIONS |= COMPARING | FORECASTING | CALIBRATING | VALIDATING | PRICING | EXPORTING
