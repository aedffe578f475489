"""Collateral as covariates at default, and the haircuts that its sales have shown."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from survlgd.errors import Finding, InputError, listed
from survlgd.io.layouts.accounts import Currencies
from survlgd.io.layouts.side_tables import in_books_currency, open_plain
from survlgd.io.raw import Array, Note, NoteKind, distinct, matches, one_spelling
from survlgd.io.roles import plain, require
from survlgd.io.values import ids as account_ids
from survlgd.io.values.cells import Cells
from survlgd.io.values.dates import NEVER, month_of
from survlgd.options import ReadOptions, either
from survlgd.portfolio.book import Book
from survlgd.portfolio.economy import Series
from survlgd.portfolio.flows import MATERIALITY, Monthly
from survlgd.portfolio.outcomes import EXITS, Exits
from survlgd.wording import of_books, of_reading

VALUE = "collateral_value"
_TYPE = "collateral_type"
_ROLES = ("account_id", VALUE, _TYPE, "valuation_date", "prior_liens", "collateral_id")


def _price_series(book: Book, name: str) -> Series:
    series = book.economy.series if book.economy else {}
    if name not in series or not (series[name].values > 0).all():
        raise InputError(
            f"The price index {name!r} must be a positive column of the macroeconomic table. "
            f"Give that with {either('--macro', 'book.with_macro')}."
        )
    return series[name]


def collateral_covariates(
    book: Book, table: Any, index: str | None, options: ReadOptions
) -> tuple[dict[str, Any], list[Note]]:
    prices = None if index is None else _price_series(book, index)
    if table is None:
        if VALUE not in book.tables.covariates or book.tables.covariates[VALUE].dtype.kind not in "iuf":
            raise InputError(
                f"The accounts have no column of numbers called {VALUE}. Add it, or give a table of items."
            )
        value = book.tables.covariates[VALUE].to_numpy(float, na_value=np.nan)
        blank = int(np.isnan(value).sum())
        notes = [Note(of_books.blank_collateral(VALUE), blank)] if blank else []
        items = pd.DataFrame({"account": np.arange(len(book)), "value": np.nan_to_num(value), "liens": 0.0})
    else:
        items, notes = _read_items(book, table, prices, options)
    ead = book.ledger.ead
    account = items["account"].to_numpy()
    net = np.maximum(items["value"] - items["liens"], 0)
    value = np.bincount(account, net, len(book))
    gross = np.bincount(account, items["value"], len(book))
    liens = np.bincount(account, items["liens"], len(book))
    columns: dict[str, Any] = {
        VALUE: value,
        "cover": value / ead,
        "loan_to_value": (ead + liens) / np.where(gross > 0, gross, np.nan),
    }
    if "type" in items:
        largest = items.assign(net=net).sort_values(["net", "type"]).groupby("account")["type"].last()
        columns[_TYPE] = pd.Categorical(largest.reindex(np.arange(len(book)), fill_value="none"))
    return columns, notes


def _read_items(
    book: Book, source: Any, prices: Series | None, options: ReadOptions
) -> tuple[pd.DataFrame, list[Note]]:
    """Each item at its latest valuation before default, carried to the default month by the index."""
    usual = {
        "account_id": book.tables.columns.get("account_id", "account_id"),
        VALUE: "value",
        _TYPE: "type",
        "valuation_date": "date",
    }
    cells, roles = open_plain(source, "collateral", options, _ROLES, usual)
    (table,) = cells.tables
    require(table, roles, cells.log, "account_id")
    require(table, roles, cells.log, VALUE)
    cells.log.stop_at_problems()
    ids = account_ids.trimmed(account_ids.read_ids(cells, table, roles["account_id"]))
    account = account_ids.locate(cells, table, ids, pa.chunked_array([pa.array(book.ids.to_numpy())]))
    if (account < 0).all():
        raise InputError(
            f"{table.name}: none of its ids is in the book, whose own look like {listed(book.ids[:2])}. "
            "Use the same id."
        )
    factor = in_books_currency(cells, roles)
    values = cells.money(table, roles[VALUE], "ead", blank="Give each item its value.") * factor
    items = pd.DataFrame({"account": account, "value": values, "liens": 0.0})
    if "prior_liens" in roles:
        items["liens"] = np.nan_to_num(cells.money(table, roles["prior_liens"], "ead")) * factor
    negative = ((items["value"] < 0) | (items["liens"] < 0)).to_numpy()
    cells.complain(table, roles[VALUE], negative, "a value or a lien is negative. Correct it.")
    if _TYPE in roles:
        texts, codes = distinct(table.data[roles[_TYPE]])
        types = [text or "unknown" for text in one_spelling(texts).to_pylist()]
        spelling = {text.casefold(): text for text in sorted(types, reverse=True)}
        items["type"] = np.array([spelling[text.casefold()] for text in types], object)[codes]

    def note(finding: Finding, marked: Array, kind: NoteKind = "note") -> None:
        rows = np.flatnonzero(marked)
        if len(rows):
            cells.log.notes.append(Note(finding, rows=len(rows), examples=table.examples(rows), kind=kind))

    usable = account >= 0
    unmatched_matters = values[~usable].sum() > MATERIALITY * values.sum()
    note(of_books.unmatched_collateral(table.name), ~usable, "warning" if unmatched_matters else "note")
    cells.log.notes += _unused_columns(cells, roles)
    copies = table.data.to_pandas().duplicated().to_numpy()
    if "collateral_id" in roles or options.repeated == "drop":
        note(of_reading.side_rows_repeated(table.name, dropped=True), copies)
        usable &= ~copies
    elif options.repeated is None:
        note(of_reading.side_rows_repeated(table.name, dropped=False), copies, "warning")
    if "valuation_date" in roles and "default_date" in book.tables.terms:
        default = book.tables.terms["default_date"][account]
        valued = cells.dates(table, roles["valuation_date"], month_end=False)
        note(of_books.valuation_undated(table.name), usable & (valued == NEVER))
        items["valued"] = valued = np.where(valued == NEVER, default, valued)
        note(of_books.valuation_after_default(table.name), usable & (valued > default), "warning")
        usable &= valued <= default
        if prices is not None:
            early = usable & (month_of(valued) < prices.first)
            note(of_books.valuation_before_index(table.name), early, "warning")
            items["value"] *= prices.at(month_of(default)) / prices.at(month_of(valued))
    cells.log.stop_at_problems()
    items = items[usable]
    if "collateral_id" in roles:
        items = items.assign(item=distinct(table.data[roles["collateral_id"]])[1][usable])
        if "valued" in items:
            items = items.sort_values(["valued", "value"]).drop_duplicates(["account", "item"], keep="last")
        twice = np.isin(np.arange(len(table)), items.index[items.duplicated(["account", "item"], keep=False)])
        cause = "this item has several values. Give each its valuation_date, or keep one."
        cells.complain(table, roles["collateral_id"], twice, cause)
        cells.log.stop_at_problems()
    if unsecured := len(book) - items["account"].nunique():
        cells.log.notes.append(Note(of_books.no_collateral_item(table.name), unsecured))
    return items, cells.log.notes


def _unused_columns(cells: Cells, roles: Mapping[str, str]) -> list[Note]:
    """A warning where one has digits, since it may be an id, a date or a lien that would change the sum."""
    (table,) = cells.tables
    currencies = Currencies.of(cells, table, "accounts", roles)
    used = [*roles.values(), *cells.options.unused, currencies.column if currencies else ""]
    unused = [name for name in table.columns if plain(name) not in map(plain, used)]
    lacking = [role for role in _ROLES if role not in roles]
    has_digits = any(matches(distinct(table.data[name])[0], r"\d").any() for name in unused)
    finding = of_reading.side_columns_unused(table.name, unused, lacking)
    return [Note(finding, kind="warning" if has_digits else "note")] if unused else []


def realised_haircuts(book: Book) -> pd.DataFrame:
    covariates = book.tables.covariates
    if VALUE not in covariates:
        raise InputError(f"Haircuts need a column {VALUE}. Add it, or use book.with_collateral.")
    book.payments_for("A haircut")
    whole = book.with_horizon(max(int(book.ledger.ages.months_since_default.max()), 1))
    exits = Exits.of(whole)
    monthly = Monthly.of(book.flows, book.flows.amount("receipt"), book.ledger.ead, whole.horizon)
    cash = pd.DataFrame({"proceeds": monthly.amount, "month": monthly.month}, monthly.account)
    largest = cash.sort_values("proceeds", kind="stable").groupby(level=0).last()
    sales = largest.reindex(np.arange(len(book)), fill_value=0)
    sales["value"] = covariates[VALUE].to_numpy(float, na_value=np.nan)
    start = book.ledger.ages.default_month
    if book.settings.price_index is not None and start is not None:
        prices = _price_series(book, book.settings.price_index)
        sales["value"] *= prices.at(start + sales["month"].to_numpy()) / prices.at(start)
    sales["lost"] = exits.kind == EXITS.index("lost")
    sales["type"] = covariates[_TYPE].astype(str).to_numpy() if _TYPE in covariates else "all"
    sales = sales[(sales["lost"] | (exits.kind == EXITS.index("paid"))) & (sales["value"] > 0)]
    parts = dict(list(sales.groupby("type"))) | {"all": sales}
    return pd.DataFrame([{"type": name, **_haircut(part)} for name, part in parts.items()])


def _haircut(sales: pd.DataFrame) -> dict[str, float]:
    """1 less the Kaplan-Meier mean of proceeds / value.

    A repaid account shows only that its collateral was worth at least the cash, so it is censored.
    """
    ratio = sales["proceeds"] / sales["value"]
    lost = sales["lost"]
    order = np.lexsort((~lost, ratio))
    hazard: Array = lost.to_numpy()[order] / np.arange(len(order), 0, -1)
    survival = np.cumprod(np.append(1, 1 - hazard))[:-1]
    return {
        "losses": int(lost.sum()),
        "repaid": int((~lost).sum()),
        "value": sales.loc[lost, "value"].sum(),
        "proceeds": sales.loc[lost, "proceeds"].sum(),
        "haircut_of_losses": 1 - ratio[lost].mean(),
        "spread_of_losses": ratio[lost].std(),
        "haircut": 1 - survival @ np.diff(ratio.to_numpy()[order], prepend=0) if lost.any() else np.nan,
    }
