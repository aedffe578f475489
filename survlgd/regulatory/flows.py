"""The signed flows of each default, with a loan's repeated defaults merged into one."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from survlgd.io.layouts.payments import Payments
from survlgd.io.values.dates import NEVER, as_days, as_timestamps
from survlgd.numerics.blocks import Array
from survlgd.portfolio.clock import CURED
from survlgd.portfolio.ledger import TOLERANCE, cure_balances, discount
from survlgd.portfolio.portfolio import Portfolio

MERGE_MONTHS = 9


@dataclass(frozen=True)
class Flows:
    """`account`, `month` and the three sums have an entry for each flow; the rest one for each default."""

    account: Array
    month: Array
    recovery: Array  # with the balances of cures
    cost: Array
    drawing: Array
    row: Array  # the book's account that starts the default
    defaults: Array  # how many of the book's accounts it holds
    ead: Array
    watched: Array
    close_month: Array
    upfront_cost: Array  # borne on the day of default

    def present(self, values: Array, rate: Array) -> Array:
        return np.bincount(self.account, values * discount(rate[self.account], self.month), len(self.ead))

    def lgd(self, rate: Array, drawings_in_ead: bool = False) -> Array:
        """On the flows so far."""
        drawn = self.present(self.drawing, rate)
        loss = self.ead + self.upfront_cost + drawn + self.present(self.cost - self.recovery, rate)
        return np.asarray(loss / (self.ead + drawn * drawings_in_ead))

    def with_costs(self, account: Array, month: Array, cost: Array) -> "Flows":
        none = np.zeros(len(cost))
        added = {"account": account, "month": month, "recovery": none, "cost": cost, "drawing": none}
        return replace(
            self, **{name: np.append(getattr(self, name), values) for name, values in added.items()}
        )


def chains(book: Portfolio) -> tuple[Array, Array, int]:
    """For each account, the first and the last default of its chain; and how many defaults overlap."""
    terms = book._tables.terms
    ages = book._ledger.ages
    first = np.arange(len(book))
    last = np.arange(len(book))
    if not {"facility_id", "default_date"} <= set(terms):
        return first, last, 0
    facility = pd.factorize(pd.Series(terms["facility_id"]).replace("", None))[0]
    order = np.lexsort((book._id_rank(), terms["default_date"], facility))
    before = order[:-1]
    after = order[1:]
    same = (facility[before] == facility[after]) & (facility[after] >= 0)
    again = terms["default_date"][after]
    ended = np.where(ages.close_month == NEVER, NEVER, terms.get("close_date", NEVER))[before]
    limit = as_days(pd.Series(as_timestamps(ended)) + pd.DateOffset(months=MERGE_MONTHS))
    starts = np.append(True, ~(same & (ages.outcome[before] == CURED) & (again <= limit)))
    chain = np.cumsum(starts) - 1
    first[order] = order[starts][chain]
    last[order] = order[np.append(starts[1:], True)][chain]
    return first, last, int((same & starts[1:] & (ended > again) & ~book._ledger.closed[before]).sum())


def flows_of(book: Portfolio, first: Array, last: Array) -> Flows:
    """All that is known by the as-of date, past the horizon too. Cash after a final cure is no recovery."""
    ledger = book._ledger
    terms = book._tables.terms
    payments = book._tables.payments
    ages = ledger.ages
    heads = np.flatnonzero(first == np.arange(len(book)))
    position = np.searchsorted(heads, first)
    final = last[heads]
    start = np.zeros(len(book), np.int32) if ages.default_month is None else ages.default_month
    shift = start - start[first]
    close_month = np.where(ages.close_month != NEVER, ages.close_month.astype(np.int64) + shift, NEVER)[final]
    close_month = close_month if payments is not None else np.ones(len(heads), np.int64)
    watched = np.maximum((ages.watched + shift)[final], 0) if payments is not None else ledger.observed[heads]
    defaults = (heads, np.bincount(position), ledger.ead[heads], watched, close_month, np.zeros(len(heads)))
    if payments is None:
        count = len(heads)
        none = np.zeros(len(heads))
        return Flows(
            np.arange(count),
            np.ones(count, np.int32),
            ledger.ead * terms["recovery_rate"],
            none,
            none,
            *defaults,
        )
    own_month, early = ages.month_of_payments(payments)
    balance = cure_balances(terms, ages, payments, own_month, ~early)
    month, early = ages.month_of_payments(_moved(payments, first, shift))
    default = position[payments.account]
    cure_month = np.where(ages.outcome == CURED, ages.close_month.astype(np.int64) + shift, NEVER)[final]
    known = ~early & (month <= np.minimum(watched, cure_month)[default])
    cured = np.flatnonzero(cure_month != NEVER)

    def column(values: Array | None, of_cures: Array | float = 0.0) -> Array:
        own = np.zeros(int(known.sum())) if values is None else values[known]
        return np.append(own, np.broadcast_to(of_cures, len(cured)))

    sums = (column(payments.amount, balance[final[cured]]), column(payments.cost), column(payments.drawing))
    return _closed_once_repaid(
        Flows(column(default, cured), column(month, cure_month[cured]), *sums, *defaults)
    )


def _closed_once_repaid(flows: Flows) -> Flows:
    """From the month after which nothing is owed. On signed flows: a bounced payment closes nothing."""
    repaid = flows.recovery - flows.drawing
    owed = flows.ead * (1 - TOLERANCE)
    settled = (flows.close_month == NEVER) & (np.bincount(flows.account, repaid, len(owed)) >= owed)
    rows = settled[flows.account]
    monthly = pd.Series(repaid[rows]).groupby([flows.account[rows], flows.month[rows]]).sum()
    account, month = (monthly.index.get_level_values(level).to_numpy(np.intp) for level in (0, 1))
    still_owing = (monthly.groupby(level=0).cumsum() - monthly).to_numpy() < owed[account]
    close_month = np.where(settled, 1, flows.close_month)
    np.maximum.at(close_month, account[still_owing], month[still_owing])
    return replace(flows, close_month=close_month)


def _moved(payments: Payments, first: Array, shift: Array) -> Payments:
    """On the clock of each chain's first default."""
    month = None if payments.month is None else payments.month + shift[payments.account]
    return replace(payments, account=first[payments.account], month=month)
