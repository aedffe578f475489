"""The accounts table: its role columns typed and checked, and the rest as covariates."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from survlgd.io.raw import Array, Note, RawTable, ReadingLog, is_text, matches
from survlgd.io.roles import ACCOUNT_ROLES, plain
from survlgd.io.values.cells import Cells
from survlgd.io.values.codes import are_nines
from survlgd.io.values.covariates import read_covariate
from survlgd.io.values.dates import NEVER, month_of
from survlgd.io.values.ids import as_text, trimmed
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
