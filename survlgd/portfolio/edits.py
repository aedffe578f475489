"""What a user has changed in `book.accounts`: covariates are taken over, and other edits are refused."""

import numpy as np
import pandas as pd

from survlgd.errors import InputError, listed
from survlgd.io.layouts.accounts import RESERVED
from survlgd.portfolio.audit.findings import with_leaks_marked
from survlgd.portfolio.book import Book

# A user may add these for their own use. Nothing reads them, and the default formula leaves them out.
_HARMLESS = ("account_id", "lgd")


def with_edits(book: Book, accounts: object, *passed_over: str) -> Book:
    """The book with the covariates that `accounts` now has."""
    if not isinstance(accounts, pd.DataFrame) or not accounts.index.equals(book.ids):
        raise InputError("The rows of book.accounts were changed. Use book.subset(ids) to choose accounts.")
    if accounts.columns.has_duplicates:
        twice = listed(map(repr, accounts.columns[accounts.columns.duplicated()]))
        raise InputError(f"book.accounts has the column {twice} twice. Rename or remove one.")
    book_accounts = book.accounts
    for role in RESERVED:
        if role not in (*_HARMLESS, *passed_over) and (change := _change_of(role, book_accounts, accounts)):
            remedy = "Use book.with_rate" if role == "rate" else "Correct the input and read the book again"
            raise InputError(
                f"In book.accounts, {role!r} {change}, but it is no covariate: the ledger would not follow. "
                f"{remedy}; `del book.accounts` brings back the book's own table."
            )
    own = book.tables.covariates
    names = [name for name in accounts if name not in RESERVED]
    if names == list(own) and all(accounts[name].equals(own[name]) for name in names):
        return book
    return with_leaks_marked(book.with_covariates(accounts[names].copy().set_axis(book.ids)))


def _change_of(role: str, own: pd.DataFrame, edited: pd.DataFrame) -> str | None:
    if role not in own:
        return "was added" if role in edited else None
    if role not in edited:
        return "was removed"
    if edited[role].equals(own[role]):
        return None
    before, after = (table[role].astype(object).where(table[role].notna(), None) for table in (own, edited))
    differs = np.asarray(before.to_numpy() != after.to_numpy())
    return f"was changed for account {listed(own.index[differs], 3)}" if differs.any() else None
