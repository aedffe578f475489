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
from survlgd.io.roles import ACCOUNT_ROLES, find_roles, plain
from survlgd.io.values.cells import Cells
from survlgd.io.values.covariates import read_covariate
from survlgd.io.values.dates import NEVER, month_of
from survlgd.io.values.ids import as_text, trimmed
from survlgd.io.values.numbers import are_nines
from survlgd.options import spelt

OUTCOMES = ("paid", "cured", "written_off", "sold", "other")
_OUTCOME_WORDS = {
    "paid": "paid, repaid, paid in full, paid off, fully paid",
    "cured": "cured, cure",
    "written_off": "written off, write off, charged off, charge off",
    "sold": "sold, sale, debt sale",
    "other": "other",
    "": ", open, active, ongoing, in workout, na, n/a, nan, none, null",
}
OUTCOME_MEANINGS = {
    plain(word): outcome for outcome, words in _OUTCOME_WORDS.items() for word in words.split(",")
}
_FAR_SHARE = 5
# Names that the portfolio gives to columns of its own.
RESERVED = (*ACCOUNT_ROLES, "complete", "closed")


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
        terms["months_observed"] = read_months(cells, table, roles["months_observed"], least=0)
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
        f"Say what each is with --outcomes VALUE={', '.join(OUTCOMES)} or open (outcomes={{VALUE: ...}}); "
        "or set the column aside with --column outcome=."
    )
    words, codes = cells.words(table, column, OUTCOME_MEANINGS, cells.options.outcomes, remedy)
    return np.asarray(pd.Index(OUTCOMES).get_indexer(words).astype(np.int8)[codes])


def is_open(cells: Cells, table: RawTable, column: str) -> Array:
    quiet = Cells([], cells.options, ReadingLog())  # an unknown word is complained of later
    words, codes = quiet.words(table, column, OUTCOME_MEANINGS, cells.options.outcomes, "")
    return np.asarray(np.isin(words, ("", "open"))[codes])


def read_months(cells: Cells, table: RawTable, column: str, least: int) -> Array:
    months = cells.numbers(table, column, blank="Give a whole number of months.")
    wrong = (months != np.round(months)) | (months < least) | (months > 1200)
    cause = (
        f"not a whole number of months from {least} to 1200. If the column holds dates, "
        f"say so with --column {'date' if least else 'default_date'}={column}."
    )
    cells.complain(table, column, wrong & ~np.isnan(months), cause)
    return np.where(wrong, 0, months).astype(np.int32)


def read_rates(cells: Cells, table: RawTable, column: str, usual_most: float = 0.4) -> Array:
    """Annual rates. Those in percent are below 1 in years of low rates, so their level is questioned too."""
    rates = cells.fractions(table, column, blank="Give every row its annual rate, as 0.05 for 5%.")
    signed = is_text(table.data[column]) and matches(table.data[column].cast(pa.string()), "%").any()
    if cells.options.rate_unit is None and not signed and len(rates):
        cells.complain(table, column, rates >= 1, _percent_question("an annual rate of 100% or more"))
        cells.complain(table, column, rates < -0.05, _percent_question("an annual rate below -5%"))
        if np.median(rates) > usual_most or re.search(r"(?i)%|pct|per ?cent|prozent", column):
            rule = (
                f"{table.name}: the rates in {column!r} are read as fractions, up to {rates.max():.1%} a year"
            )
            advice = (
                f"If they are in percent, say {spelt('rate_unit', 'percent')}; if not, --rate-unit fraction."
            )
            cells.log.notes.append(Note(rule, kind="warning", advice=advice))
    cells.complain(table, column, rates <= -1, "a rate must be above -100%. Correct it.")
    return rates


def read_shares(cells: Cells, table: RawTable, column: str) -> Array:
    """Recovery rates or LGDs. Some may lie outside 0 to 1, but where many do they are percentages."""
    shares = cells.fractions(table, column, blank="Give the value, or remove the account.")
    bare = shares * 100 if cells.options.rate_unit == "percent" else shares
    codes = are_nines(bare) & ((bare < 0) | (bare > 100))
    if codes.any():
        cause = f"a code, not a rate. Say --missing {bare[codes][0]:g} to leave such rows out, or correct it."
        cells.complain(table, column, codes, cause)
    elif cells.options.rate_unit is None and (shares > 2).sum() > 0.2 * np.count_nonzero(shares):
        cells.complain(table, column, shares > 2, _percent_question("far above 1"))
    elif cells.options.rate_unit != "fraction" and (far := np.abs(shares) > _FAR_SHARE).any():
        remedy = "Correct it, or name it with --missing; if it is meant, say --rate-unit fraction."
        if np.abs(shares[far]).sum() > 0.01 * len(shares):  # it moves the average by a point
            cells.complain(table, column, far, f"many times the exposure. {remedy}")
        else:
            cells.note(
                table,
                f"values in {column!r} that are many times the exposure are kept",
                far,
                "warning",
                remedy,
            )
    return shares


def _percent_question(cause: str) -> str:
    return (
        f"{cause}. Write 5% as 0.05, or say {spelt('rate_unit', 'percent')}; "
        f"if it is meant, say {spelt('rate_unit', 'fraction')}."
    )


def read_outcomes(cells: Cells, table: RawTable, roles: Mapping[str, str], ead: Array) -> Array:
    """Each account's recovery rate."""
    if "recovered" in roles:
        cash = cells.money(table, roles["recovered"], "amount", blank="Give the sum, or 0.")
        return np.asarray(cash / np.where(ead > 0, ead, np.inf))
    if "recovery_rate" not in roles:
        return 1 - read_shares(cells, table, roles["lgd"])
    rates = read_shares(cells, table, roles["recovery_rate"])
    if "lgd" in roles:
        cause = f"it is not 1 - {roles['recovery_rate']!r}. Set one aside, as with --column lgd=."
        disagree = np.abs(1 - read_shares(cells, table, roles["lgd"]) - rates) > 1e-3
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
    if "outcome" in terms and not {"recovery_rate", "lgd"} & set(roles) and "recovered" not in roles:
        undated = (terms["outcome"] == OUTCOMES.index("cured")) & (closed == NEVER)
        cause = "a cure counts in its closing month, and this one has none. Give its close_date."
        cells.complain(table, roles["outcome"], undated, cause)


def read_covariates(
    cells: Cells, table: RawTable, names: Iterable[str], kinds: Mapping[str, str] | None = None
) -> dict[str, Any]:
    covariates = {}
    for name in names:
        if name in RESERVED:
            rule = f"{table.name}: column {name!r} is set aside, since the portfolio has its own of that name"
            cells.log.notes.append(Note(rule))
        else:
            covariates[name] = read_covariate(cells, table, name, (kinds or {}).get(name))
    return covariates


def id_index(ids: pa.ChunkedArray) -> pd.Index:
    return pd.Index(ids.to_pandas(deduplicate_objects=False), name="account_id", copy=False)


# A book has one currency. A second one is converted, or else it stops the run.


@dataclass(frozen=True)
class Currencies:
    """Of each row of one table."""

    table: str
    column: str
    names: list[str]
    codes: Array

    @classmethod
    def of(cls, cells: Cells, table: RawTable, side: str, taken: Mapping[str, str]) -> "Currencies | None":
        """A column of currencies is known by its name, or in any language by its ISO codes."""
        mapping = cells.options.columns
        if mapping.get(f"{side}.currency", mapping.get("currency")) == "":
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
    places = " and ".join(f"{each.table}, column {each.column!r}" for each in present)
    if rates and not present:
        cells.log.problems.append(
            "exchange is given, but no column of currencies. Say --column currency=NAME."
        )
    elif rates and (blank := [each for each in present if "" in each.names]):
        cells.log.problems.append(
            f"{blank[0].table}, column {blank[0].column!r}: some rows have no currency. Fill it in."
        )
    elif len(lacking) > 1:
        cells.log.problems.append(
            f"{places}: the amounts mix {listed(lacking)}, and a book has one currency. "
            "Give --exchange a table "
            "of each currency and what one unit of it is worth (exchange={CURRENCY: RATE}); "
            "if the amounts are all in one already, say --column currency=."
        )
    elif rates:
        used = listed((f"{name} at {rates.get(name, 1):g}" for name in names), 20)
        cells.log.notes.append(Note(f"{places}: amounts converted, {used}"))
        return [
            None if each is None else np.array([rates.get(name, 1.0) for name in each.names])[each.codes]
            for each in tables
        ]
    return [None] * len(tables)
