"""Which rows of a book a user has asked for."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from survlgd.errors import InputError, check_whole, listed, warn
from survlgd.io.raw import Array
from survlgd.io.values.dates import NEVER
from survlgd.portfolio.book import Book


def rows_with_ids(book: Book, ids: Iterable[Any]) -> Array:
    if isinstance(ids, str | int):
        ids = [ids]
    wanted = ids if isinstance(ids, pd.Index) else pd.Index(list(ids))
    if pd.api.types.is_bool_dtype(wanted):
        raise InputError("subset takes ids, not a mask. Use book.subset(book.accounts.index[mask]).")
    rows = book.ids.get_indexer(wanted)
    if (rows < 0).any():
        raise InputError(
            f"The book has no account {listed(map(repr, wanted[rows < 0]))}. "
            f"Its ids look like {book.ids[:1].tolist()[0]!r}."
        )
    if wanted.has_duplicates:
        raise InputError(
            f"subset got {listed(map(repr, wanted[wanted.duplicated()]))} twice. Give each id once."
        )
    if not len(rows):
        raise InputError("subset got no ids. Give at least one.")
    return np.asarray(rows)


def by_workout_length(book: Book, months: int) -> tuple[Array, Array]:
    ledger = book.ledger
    months = check_whole("months", months, 1, NEVER - 1)
    if ledger.paid is None and not {"close_date", "default_date"} <= set(book.tables.terms):
        raise InputError("A split by workout length needs payments, or default_date and close_date.")
    ended = ledger.close_month if ledger.paid is not None else ledger.ages.close_month
    short = ended <= months
    long = ~short & (ledger.ages.watched >= months)
    if not short.any() or not long.any():
        raise InputError(f"No workout is {'longer' if short.any() else 'shorter'} than {months} months.")
    if undecided := int((~short & ~long).sum()):
        warn(f"{undecided:,} open accounts are younger than {months} months and are in neither sample.")
    return np.flatnonzero(short), np.flatnonzero(long)
