"""The accounts table: its role columns typed and checked, and the rest as covariates."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from survlgd.errors import listed
from survlgd.io.raw import Array, Note, RawTable, ReadingLog, distinct, is_text, matches
from survlgd.io.roles import ACCOUNT_ROLES, find_roles, mapped_column, plain
from survlgd.io.values.cells import WHOLE_IN, Cells
from survlgd.io.values.covariates import read_covariate
from survlgd.io.values.dates import NEVER, month_of
from survlgd.io.values.ids import as_text, trimmed
from survlgd.io.values.numbers import are_nines
from survlgd.options import option
from survlgd.wording import of_reading as wording

OUTCOMES = ("paid", "cured", "written_off", "sold", "other")
_OUTCOME_WORDS = {
    "paid": "paid, repaid, paid in full, paid off, fully paid",
    "cured": "cured, cure",
    "written_off": "written off, write off, w off, charged off, charge off",
    "sold": "sold, sale, debt sale",
    "other": "other",
    "": ", open, active, ongoing, in workout, na, n/a, nan, none, null",
}
OUTCOME_MEANINGS = {
    plain(word): outcome for outcome, words in _OUTCOME_WORDS.items() for word in words.split(",")
}
# Names that the portfolio gives to columns of its own.
RESERVED = (*ACCOUNT_ROLES, "complete", "closed")
_MAX_MONTHS = 1200  # a century: a larger number is a date or a code
# These are judgements. Each only decides whether to warn or to ask about the unit, and converts nothing.
_MAX_USUAL_RATE = 0.4  # the median annual rate of a book
_MIN_USUAL_RATE = -0.05
_PERCENT_LIKE = 2  # a recovery rate or an LGD above this looks like a percentage
_MAX_PERCENT_LIKE_SHARE = 0.2  # of those that are not 0
_OUTLIER = 5  # times the exposure
_MAX_OUTLIER_EFFECT = 0.01  # on the average: one point
_LGD_TOLERANCE = 1e-3  # between LGD and 1 - recovery rate, each of which may be rounded to three decimals


def read_terms(cells: Cells, table: RawTable, roles: Mapping[str, str]) -> dict[str, Array]:
    """The role columns, with dates as day numbers and the outcome as its position in OUTCOMES, or -1."""
    terms: dict[str, Array] = {}
    if "ead" in roles:
        remedy = "Give the exposure at default, or remove the account."
        terms["ead"] = cells.money(table, roles["ead"], "ead", blank=remedy)
    if "default_date" in roles:
        remedy = "Give the date of default, or remove the account."
        terms["default_date"] = cells.dates(table, roles["default_date"], month_end=False, blank=remedy)
    if "months_observed" in roles:
        terms["months_observed"] = read_months(cells, table, roles["months_observed"], minimum=0)
    if "close_date" in roles:
        terms["close_date"] = cells.dates(table, roles["close_date"], month_end=True)
    if "outcome" in roles:
        terms["outcome"] = read_outcome_words(cells, table, roles["outcome"])
    if "cure_balance" in roles:
        terms["cure_balance"] = cells.money(table, roles["cure_balance"], "cure_balance")
        cause = "a balance cannot be negative. Correct it, or leave it blank."
        cells.complain(table, roles["cure_balance"], terms["cure_balance"] < 0, cause)
    if "rate" in roles:
        terms["rate"] = read_rates(cells, table, roles["rate"])
    if "facility_id" in roles:
        terms["facility_id"] = trimmed(as_text(table.data[roles["facility_id"]])).to_numpy()
    _check_closures(cells, table, roles, terms)
    return terms


def read_outcome_words(cells: Cells, table: RawTable, column: str) -> Array:
    """Each row's position in OUTCOMES; -1 where it is open."""
    remedy = (
        f"Say what each is with {option('outcomes', {'VALUE': OUTCOMES[0]})}, {', '.join(OUTCOMES[1:])} or "
        f"open; or set the column aside with {option('columns', {'outcome': ''})}."
    )
    words, codes = cells.words(table, column, OUTCOME_MEANINGS, cells.options.outcomes, remedy)
    return np.asarray(pd.Index(OUTCOMES).get_indexer(words).astype(np.int8)[codes])


def is_open(cells: Cells, table: RawTable, column: str) -> Array:
    # An unknown word is complained of later.
    words, codes = cells.quiet().words(table, column, OUTCOME_MEANINGS, cells.options.outcomes, "")
    return np.asarray(np.isin(words, ("", "open"))[codes])


def read_months(cells: Cells, table: RawTable, column: str, minimum: int = -_MAX_MONTHS) -> Array:
    months = cells.numbers(table, column, blank="Give a whole number of months.")
    wrong = (months != np.round(months)) | (months < minimum) | (months > _MAX_MONTHS)
    cause = (
        f"not a whole number of months from {minimum} to {_MAX_MONTHS}. If the column holds dates, "
        f"say so with {option('columns', {'date' if minimum else 'default_date': column})}."
    )
    cells.complain(table, column, wrong & ~np.isnan(months), cause)
    return np.where(wrong, 0, months).astype(np.int32)


def read_rates(cells: Cells, table: RawTable, column: str, max_usual: float = _MAX_USUAL_RATE) -> Array:
    """Annual rates. Those in percent are below 1 in years of low rates, so their level is questioned too."""
    rates = cells.fractions(table, column, blank="Give every row its annual rate, as 0.05 for 5%.")
    signed = is_text(table.data[column]) and matches(table.data[column].cast(pa.string()), "%").any()
    if cells.options.rate_unit is None and not signed and len(rates):
        cells.complain(table, column, rates >= 1, _percent_question("an annual rate of 100% or more"))
        cause = _percent_question(f"an annual rate below {_MIN_USUAL_RATE:.0%}")
        cells.complain(table, column, rates < _MIN_USUAL_RATE, cause)
        if np.median(rates) > max_usual or re.search(r"(?i)%|pct|per ?cent|prozent", column):
            finding = wording.rates_read_as_fractions(table.name, column, float(rates.max()))
            cells.log.notes.append(Note(finding, kind="warning"))
    cells.complain(table, column, rates <= -1, "a rate must be above -100%. Correct it.")
    return rates


def read_shares(cells: Cells, table: RawTable, column: str) -> Array:
    """Recovery rates or LGDs. Some may lie outside 0 to 1, but where many do they are percentages."""
    shares = cells.fractions(table, column, blank="Give the value, or remove the account.")
    unit = cells.options.rate_unit
    bare = shares * WHOLE_IN[unit]
    codes = are_nines(bare) & ((bare < 0) | (bare > max(100, WHOLE_IN[unit])))
    percent_like = (shares > _PERCENT_LIKE) & ~codes
    outlying = np.abs(shares) > _OUTLIER
    if unit is None and percent_like.sum() > _MAX_PERCENT_LIKE_SHARE * np.count_nonzero(shares):
        cells.complain(table, column, percent_like, _percent_question("far above 1"))
    elif codes.any():
        remedy = option("missing", f"{bare[codes][0]:.12g}")
        cause = f"a code, not a rate. Say {remedy} to leave such rows out, or correct it."
        cells.complain(table, column, codes, cause)
    elif unit != "fraction":
        finding = wording.outlying_shares_kept(table.name, column)
        if np.abs(shares[outlying]).sum() > _MAX_OUTLIER_EFFECT * len(shares):
            cells.complain(table, column, outlying, f"many times the exposure. {finding.advice}")
        else:
            cells.note_rows(table, finding, outlying, "warning")
    return shares


def _percent_question(cause: str) -> str:
    return (
        f"{cause}. Write 5% as 0.05, or say {option('rate_unit', 'percent')}, or basis-points; "
        f"if it is meant, say {option('rate_unit', 'fraction')}."
    )


def read_outcomes(cells: Cells, table: RawTable, roles: Mapping[str, str], ead: Array) -> Array:
    """Each account's recovery rate."""
    if "recovered" in roles:
        cash = cells.money(table, roles["recovered"], "amount", blank="Give the sum, or 0.")
        cash = -cash if cells.options.receipts == "negative" else cash
        return np.asarray(cash / np.where(ead > 0, ead, np.inf))
    if "recovery_rate" not in roles:
        return 1 - read_shares(cells, table, roles["lgd"])
    rates = read_shares(cells, table, roles["recovery_rate"])
    if "lgd" in roles:
        remedy = option("columns", {"lgd": ""})
        cause = f"it is not 1 - {roles['recovery_rate']!r}. Set one aside, as with {remedy}."
        disagree = np.abs(1 - read_shares(cells, table, roles["lgd"]) - rates) > _LGD_TOLERANCE
        cells.complain(table, roles["lgd"], disagree, cause)
    return rates


def _check_closures(
    cells: Cells, table: RawTable, roles: Mapping[str, str], terms: Mapping[str, Array]
) -> None:
    if "default_date" not in terms:
        return
    closed = terms.get("close_date", np.full(len(table), NEVER))
    if "close_date" in terms:
        early = (closed < terms["default_date"]) & (terms["default_date"] != NEVER)
        early[early] = month_of(closed[early]) < month_of(terms["default_date"][early])
        cells.complain(table, roles["close_date"], early, "closed before it defaulted. Correct one date.")
    if "outcome" in terms and not {"recovery_rate", "lgd", "recovered"} & set(roles):
        undated = (terms["outcome"] == OUTCOMES.index("cured")) & (closed == NEVER)
        cause = "a cure counts in its closing month, and this one has none. Give its close_date."
        cells.complain(table, roles["outcome"], undated, cause)


def read_covariates(cells: Cells, table: RawTable, names: Iterable[str]) -> dict[str, Any]:
    covariates = {}
    for name in names:
        if name in RESERVED:
            cells.log.notes.append(Note(wording.reserved_column_set_aside(table.name, name)))
        else:
            covariates[name] = read_covariate(cells, table, name)
    return covariates


def id_index(ids: pa.ChunkedArray) -> pd.Index:
    return pd.Index(ids.to_pandas(deduplicate_objects=False), name="account_id", copy=False)


@dataclass(frozen=True)
class Currencies:
    """Of each row of one table. A book has one currency, so a second is converted or stops the run."""

    table: str
    column: str
    names: list[str]
    codes: Array

    @classmethod
    def of(cls, cells: Cells, table: RawTable, side: str, taken: Mapping[str, str]) -> "Currencies | None":
        """A column of currencies is known by its name, or in any language by its ISO codes."""
        mapping = cells.options.columns
        if mapped_column(mapping, "currency", side) == "":
            return None
        passed_over = set(map(plain, [*cells.options.unused, *taken.values()]))
        named = find_roles(table, ("currency",), mapping, ReadingLog(), side).get("currency")
        for name in [named] if named else table.columns:
            if plain(name) not in passed_over and (named or _holds_iso_codes(table.data[name])):
                texts, codes = distinct(table.data[name])
                return cls(table.name, name, [text.upper() for text in texts.to_pylist()], codes)
        return None


def _holds_iso_codes(column: pa.ChunkedArray) -> bool:
    if not is_text(column) or not matches(column[:200].drop_null().cast(pa.string()), "^ *[A-Z]{3} *$").all():
        return False
    from babel.numbers import list_currencies

    found = set(distinct(column)[0].to_pylist()) - {""}
    return bool(found) and found <= list_currencies()


def exchange_factors(cells: Cells, *tables: Currencies | None) -> list[Array | None]:
    """For each table, what each row's money is multiplied by. None where it has no currencies."""
    present = [each for each in tables if each is not None]
    rates = {str(name).strip().upper(): rate for name, rate in cells.options.exchange.items()}
    names = sorted({name for each in present for name in each.names} - {""})
    lacking = [name for name in names if name not in rates]
    if rates and not present:
        cells.log.problems.append(
            f"exchange is given, but no column of currencies. Say {option('columns', {'currency': 'NAME'})}."
        )
    elif rates and (blank := [each for each in present if "" in each.names]):
        cells.log.problems.append(
            f"{blank[0].table}, column {blank[0].column!r}: some rows have no currency. Fill it in."
        )
    elif len(lacking) > 1:
        places = " and ".join(f"{each.table}, column {each.column!r}" for each in present)
        cells.log.problems.append(
            f"{places}: the amounts mix {listed(lacking)}, and a book has one currency. Give "
            f"{option('exchange')} a table of each currency and what one unit of it is worth; "
            f"if the amounts are all in one already, say {option('columns', {'currency': ''})}."
        )
    elif rates:
        used = {name: rates.get(name, 1.0) for name in names}
        finding = wording.currencies_converted([(each.table, each.column) for each in present], used)
        cells.log.notes.append(Note(finding))
        return [
            None if each is None else np.array([rates.get(name, 1.0) for name in each.names])[each.codes]
            for each in tables
        ]
    return [None] * len(tables)
