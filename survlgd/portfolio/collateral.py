"""Collateral as covariates at default, and the haircuts that its sales have shown."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from survlgd.errors import InputError, listed
from survlgd.io.layouts.side_tables import open_plain
from survlgd.io.raw import Array, Note, distinct, one_spelling
from survlgd.io.roles import require
from survlgd.io.values import ids as account_ids
from survlgd.io.values.dates import NEVER, month_of
from survlgd.options import ReadOptions
from survlgd.portfolio.book import Book
from survlgd.portfolio.economy import Series
from survlgd.portfolio.flows import Monthly
from survlgd.portfolio.outcomes import EXITS, Exits

VALUE = "collateral_value"
_TYPE = "collateral_type"
_ROLES = ("account_id", VALUE, _TYPE, "valuation_date", "prior_liens", "collateral_id")


def price_series(book: Book, name: str) -> Series:
    series = book.economy.series if book.economy else {}
    if name not in series or not (series[name].values > 0).all():
        raise InputError(
            f"The price index {name!r} must be a positive column of the macroeconomic table. "
            "Give that with --macro (book.with_macro)."
        )
    return series[name]


def collateral_covariates(
    book: Book, table: Any, index: str | None, options: ReadOptions
) -> tuple[dict[str, Any], list[Note]]:
    prices = None if index is None else price_series(book, index)
    if table is None:
        if VALUE not in book.tables.covariates or book.tables.covariates[VALUE].dtype.kind not in "iuf":
            raise InputError(
                f"The accounts have no column of numbers called {VALUE}. Add it, or give a table of items."
            )
        value = book.tables.covariates[VALUE].to_numpy(float, na_value=np.nan)
        notes = (
            [Note(f"accounts with no {VALUE} are taken as unsecured", blank)]
            if (blank := int(np.isnan(value).sum()))
            else []
        )
        items = pd.DataFrame({"account": np.arange(len(book)), "value": np.nan_to_num(value), "liens": 0.0})
    else:
        items, notes = _read_items(book, table, prices, options)
    ead = book.ledger.ead
    account = items["account"].to_numpy()
    net = np.maximum(items["value"] - items["liens"], 0)
    value, gross, liens = (
        np.bincount(account, sums, len(book)) for sums in (net, items["value"], items["liens"])
    )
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
    items = pd.DataFrame(
        {
            "account": account,
            "value": cells.money(table, roles[VALUE], "ead", blank="Give each item its value."),
            "liens": 0.0,
        }
    )
    if "prior_liens" in roles:
        items["liens"] = np.nan_to_num(cells.money(table, roles["prior_liens"], "ead"))
    cells.complain(
        table,
        roles[VALUE],
        ((items["value"] < 0) | (items["liens"] < 0)).to_numpy(),
        "a value or a lien is negative. Correct it.",
    )
    if _TYPE in roles:
        texts, codes = distinct(table.data[roles[_TYPE]])
        items["type"] = np.array([text or "unknown" for text in one_spelling(texts).to_pylist()], object)[
            codes
        ]
    cells.note(table, "items of no account in the book are not used", account < 0)
    usable = account >= 0
    if "valuation_date" in roles and "default_date" in book.tables.terms:
        default = book.tables.terms["default_date"][account]
        valued = cells.dates(table, roles["valuation_date"], month_end=False)
        cells.note(
            table, "items with no valuation date are taken as valued at default", usable & (valued == NEVER)
        )
        items["valued"] = valued = np.where(valued == NEVER, default, valued)
        late = usable & (valued > default)
        cells.note(
            table,
            "valuations dated after the default are left out",
            late,
            "warning",
            "They were not known at default. Give an earlier one.",
        )
        usable &= ~late
        if prices is not None:
            early = usable & (month_of(valued) < prices.first)
            cells.note(
                table,
                "valuations from before the price index begins are indexed only from its start",
                early,
                "warning",
                "Extend the index.",
            )
            items["value"] *= prices.at(month_of(default)) / prices.at(month_of(valued))
    cells.log.stop_at_problems()
    if "collateral_id" in roles and "valued" in items:
        items["item"] = distinct(table.data[roles["collateral_id"]])[1]
        items = (
            items[usable].sort_values(["valued", "value"]).drop_duplicates(["account", "item"], keep="last")
        )
    else:
        items = items[usable]
    if unsecured := len(book) - items["account"].nunique():
        cells.log.notes.append(
            Note(f"accounts with no item in {table.name} are taken as unsecured", unsecured)
        )
    return items, cells.log.notes


def realised_haircuts(book: Book) -> pd.DataFrame:
    covariates = book.tables.covariates
    if VALUE not in covariates:
        raise InputError(f"Haircuts need a column {VALUE}. Add it, or use book.with_collateral.")
    book.payments_for("A haircut")
    whole = book.with_horizon(max(int(book.ledger.ages.watched.max()), 1))
    exits = Exits.of(whole)
    monthly = Monthly.of(book.flows, book.flows.amount("receipt"), book.ledger.ead, whole.horizon)
    cash = pd.DataFrame({"proceeds": monthly.amount, "month": monthly.month}, monthly.account)
    sales = (
        cash.sort_values("proceeds", kind="stable")
        .groupby(level=0)
        .last()
        .reindex(np.arange(len(book)), fill_value=0)
    )
    sales["value"] = covariates[VALUE].to_numpy(float, na_value=np.nan)
    start = book.ledger.ages.default_month
    if book.settings.price_index is not None and start is not None:
        prices = price_series(book, book.settings.price_index)
        sales["value"] *= prices.at(start + sales["month"].to_numpy()) / prices.at(start)
    sales["lost"] = exits.kind == EXITS.index("lost")
    sales["type"] = covariates[_TYPE].astype(str).to_numpy() if _TYPE in covariates else "all"
    sales = sales[(sales["lost"] | (exits.kind == EXITS.index("paid"))) & (sales["value"] > 0)]
    parts = dict(list(sales.groupby("type"))) | {"all": sales}
    return pd.DataFrame([{"type": name, **_haircut(part)} for name, part in parts.items()])


def _haircut(sales: pd.DataFrame) -> dict[str, float]:
    """A repaid account shows only that its collateral was worth at least the cash, so it is censored."""
    ratio = sales["proceeds"] / sales["value"]
    lost = sales["lost"]
    order = np.lexsort((~lost, ratio))
    leaving: Array = lost.to_numpy()[order] / np.arange(len(order), 0, -1)
    above = np.cumprod(np.append(1, 1 - leaving))[:-1]
    return {
        "losses": int(lost.sum()),
        "repaid": int((~lost).sum()),
        "value": sales.loc[lost, "value"].sum(),
        "proceeds": sales.loc[lost, "proceeds"].sum(),
        "haircut_of_losses": 1 - ratio[lost].mean(),
        "spread_of_losses": ratio[lost].std(),
        "haircut": 1 - above @ np.diff(ratio.to_numpy()[order], prepend=0) if lost.any() else np.nan,
    }
