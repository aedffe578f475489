"""Economic LGD: its discount rate, indirect costs, and the bridge to it from 1 - recovery rate."""

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from survlgd.errors import InputError, check_between, check_choice, counted, listed, warn
from survlgd.io.layouts.plain import read_series
from survlgd.numerics.blocks import Array
from survlgd.portfolio.discounting import settle_rate
from survlgd.portfolio.ledger import discount
from survlgd.portfolio.macro import latest_rows
from survlgd.portfolio.portfolio import Portfolio
from survlgd.regulatory.flows import MERGE_MONTHS, Flows, chains, flows_of

COST_KEYS = ("ead", "account", "months", "recoveries")
TABLE_ADD_ON = 0.05


@dataclass(frozen=True)
class Economic:
    flows: Flows
    rate: Array
    drawings_in_ead: bool
    basis: str  # the discount rate in words
    bridge: list[tuple[str, int, float, float]]  # rule, accounts changed, LGD by number and by exposure

    @classmethod
    def of(
        cls,
        book: Portfolio,
        rates: Any,
        add_on: float | None,
        indirect_costs: float,
        cost_key: str,
        drawings_in_ead: bool,
    ) -> "Economic":
        ledger = book._ledger
        each = np.arange(len(book))
        rate, basis = _discount_rates(book, rates, add_on)
        own = np.broadcast_to(ledger.rate, len(book))
        bridge = _Bridge(ledger.ead, 1 - ledger.recovery_rate)
        flows = flows_of(book, each, each)
        inside = flows.month <= book.horizon
        cells, cell = np.unique(
            flows.account[inside] * (book.horizon + 1) + flows.month[inside], return_inverse=True
        )
        net: Array = np.bincount(cell, (flows.recovery - flows.cost - flows.drawing)[inside], len(cells))
        account, month = np.divmod(cells, book.horizon + 1)
        net = net * discount(own[account], month) / ledger.ead[account]
        bridge.add("over-recoveries not capped", 1 - np.bincount(account, np.maximum(net, 0), len(book)))
        bridge.add("negative months not floored", 1 - np.bincount(account, net, len(book)))
        bridge.add("flows after the horizon", flows.lgd(own))
        bridge.add("the discount rate", flows.lgd(rate))
        first, last, overlapping = chains(book)
        if overlapping:
            warn(
                f"{counted(overlapping, 'default')} began while the same facility's last one was open, "
                "and stand alone. "
                "Only a default after a cure is merged: check their close dates."
            )
        if (first != each).any():
            book._payments_for("Merging repeated defaults")
            flows = flows_of(book, first, last)
        rate = rate[flows.row]
        bridge.add(f"repeated defaults merged within {MERGE_MONTHS} months", flows.lgd(rate), flows.row)
        flows = _with_indirect_costs(
            flows, check_between("indirect_costs", indirect_costs, 0, np.inf), cost_key
        )
        bridge.add(f"indirect costs, by {cost_key}", flows.lgd(rate))
        bridge.add("drawings in the denominator", flows.lgd(rate, drawings_in_ead))
        return cls(flows, rate, drawings_in_ead, basis, bridge.rows)

    @property
    def lgd(self) -> Array:
        return self.flows.lgd(self.rate, self.drawings_in_ead)

    def bridge_to(self, steps: dict[str, Array]) -> pd.DataFrame:
        """The bridge, carried on through further steps from the economic LGD so far."""
        bridge = _Bridge(self.flows.ead, self.lgd)
        for rule, lgd in steps.items():
            bridge.add(rule, lgd)
        table = pd.DataFrame(
            self.bridge + bridge.rows[1:], columns=["rule", "accounts", "lgd", "lgd_by_exposure"]
        )
        table.insert(2, "change", table["lgd"].diff().fillna(0).mask(table["accounts"] == 0, 0.0))
        return table


class _Bridge:
    def __init__(self, ead: Array, lgd: Array) -> None:
        self.ead = ead
        self.lgd = lgd
        self.rows = [
            ("1 - recovery rate so far", len(ead), float(lgd.mean()), float(np.average(lgd, weights=ead)))
        ]

    def add(self, rule: str, lgd: Array, kept: Array | slice = slice(None)) -> None:
        changed = len(self.lgd) - int((np.abs(lgd - self.lgd[kept]) < 2e-9).sum())
        self.ead = self.ead[kept]
        self.lgd = lgd
        self.rows.append((rule, changed, float(lgd.mean()), float(np.average(lgd, weights=self.ead))))


def _discount_rates(book: Portfolio, rates: Any, add_on: float | None) -> tuple[Array, str]:
    index = book.accounts.index
    by_account = isinstance(rates, pd.Series) and not isinstance(
        rates.index, pd.DatetimeIndex | pd.PeriodIndex
    )
    extra = settle_rate(add_on, name="add_on")
    if by_account:
        base = book.with_rate(rates)._ledger.rate
    elif rates is None or isinstance(rates, numbers.Real):
        base = book._ledger.rate if rates is None else settle_rate(rates) or 0.0
    else:
        if "default_date" not in book._tables.terms:
            raise InputError("A table of rates is read at each default date. Add default_date.")
        series = read_series(rates, "table of rates", book._side_options(), rates=True)
        if series.shape[1] != 1:
            raise InputError(
                f"The table of rates has the columns {listed(series)}. Keep the date and one rate."
            )
        base = series.to_numpy()[
            latest_rows(series, book._tables.terms["default_date"], index, "table of rates", None), 0
        ]
        extra = TABLE_ADD_ON if extra is None else extra
    words = "each account's own rate" if by_account or rates is None else "the table's rate at default"
    words = words if isinstance(base, np.ndarray) else f"{100 * base:.4g}%"
    rate = np.broadcast_to(base + (extra or 0.0), len(book))
    if rate.any():
        book._payments_for("Discounting")
    return rate, words + (f" plus {100 * extra:.4g} points" if extra else "")


def _with_indirect_costs(flows: Flows, total: float, key: str) -> Flows:
    """By exposure or by account they fall at default. By months or recoveries they fall as those do."""
    check_choice("cost_key", key, COST_KEYS)
    if not total:
        return flows
    if key in ("ead", "account"):
        shares = flows.ead if key == "ead" else np.ones(len(flows.ead))
        return replace(flows, upfront_cost=total * shares / shares.sum())
    if key == "recoveries":
        account = flows.account
        month = flows.month
        shares = flows.recovery
    else:
        length = np.minimum(flows.watched, flows.close_month)
        account = np.repeat(np.arange(len(length)), length)
        month = np.arange(len(account)) - (np.cumsum(length) - length)[account] + 1
        shares = np.ones(len(account))
    if not shares.sum() > 0:
        raise InputError(f"The book has no {key} to spread the indirect costs by. Use cost_key 'ead'.")
    return flows.with_costs(account, month, total * shares / shares.sum())
