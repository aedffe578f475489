"""Codes such as -999 among a column's numbers."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from survlgd.io.raw import Array, Note
from survlgd.io.values.codes import are_nines
from survlgd.portfolio.book import Book


def codes_among_numbers(book: Book, excerpt: Book) -> Iterator[Note]:
    for name, column in (("ead", pd.Series(book.ledger.ead, copy=False)), *book.tables.covariates.items()):
        if column.dtype.kind not in "iuf" or not column.notna().any():
            continue
        values = column.to_numpy(float, na_value=np.nan)
        usual = (
            excerpt.ledger.ead
            if name == "ead"
            else excerpt.tables.covariates[name].to_numpy(float, na_value=np.nan)
        )
        for extreme in {np.nanmin(values), np.nanmax(values)}:
            others = usual[~np.isnan(usual) & (usual != extreme)]
            count = int((values == extreme).sum())
            if _is_code(extreme, others[~are_nines(others)], count, len(values)):
                rule = (
                    f"{extreme:.15g} in column {name!r} lies far from its other values, "
                    "and looks like a code for none"
                )
                yield Note(rule, count, kind="warning", advice=f"If it is one, say --missing {extreme:.15g}.")


def _is_code(value: float, others: Array, count: int, accounts: int) -> bool:
    if len(others) < 5:
        return False
    span = np.ptp(others)
    gap = max(others.min() - value, value - others.max())
    if are_nines(np.array(value)):
        return bool(
            gap > span or (value < 0 <= others.min()) or (gap > span / 5 and count >= max(3, accounts / 100))
        )
    return bool(count >= 3 and gap > 5 * span > 0 and len(np.unique(others)) > 10)
