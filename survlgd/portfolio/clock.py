"""What was known when: the as-of date, and each account's age and closure."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from survlgd.io.layouts.accounts import OUTCOMES
from survlgd.io.layouts.payments import Payments
from survlgd.io.layouts.tables import Tables
from survlgd.io.raw import Array
from survlgd.io.values.dates import NEVER, last_whole_month, month_of
from survlgd.limits import MAX_HORIZON

CURED = OUTCOMES.index("cured")


@dataclass(frozen=True)
class Ages:
    """Per account. Months count from the default month."""

    watched: Array  # whole months up to the as-of date, not capped at the horizon
    close_month: Array  # NEVER while open
    outcome: Array  # position in OUTCOMES; -1 where open or not given
    default_day: Array | None
    default_month: Array | None

    def select(self, rows: Array | slice) -> "Ages":
        return replace(
            self, **{name: values[rows] for name, values in vars(self).items() if values is not None}
        )

    def month_of_payments(self, payments: Payments) -> tuple[Array, Array]:
        """Each payment's month, with month 0 as month 1, and whether it came before the default."""
        if payments.day is None:
            return np.maximum(payments.when, 1), payments.when < 0
        assert self.default_month is not None
        assert self.default_day is not None
        month = month_of(payments.day) - self.default_month.take(payments.account)
        return np.maximum(month, 1), payments.day < self.default_day.take(payments.account)


def ages_at(tables: Tables, as_of: int | None, end: int | None) -> Ages:
    terms = tables.terms
    count = len(tables.covariates)
    outcome = terms.get("outcome", np.full(count, -1, np.int8))
    close_day = terms.get("close_date", np.full(count, NEVER, np.int32))
    dated = close_day != NEVER
    close_month = np.full(count, NEVER, np.int32)
    if as_of is None:
        watched = terms.get("months_observed", np.full(count, MAX_HORIZON, np.int32))
        start = None
        ended = dated | (outcome >= 0)
        # Not the last month with cash, unless a cure needs one: being open would then depend on paying later.
        close_month[ended] = np.where(outcome == CURED, _last_cash_month(tables), np.maximum(watched, 1))[
            ended
        ]
    else:
        start = month_of(terms["default_date"])
        watched = np.maximum(last_whole_month(as_of) - start, 0)
        if "months_observed" in terms:
            watched = np.minimum(watched, terms["months_observed"])
        close_month[dated] = np.maximum(month_of(close_day[dated]) - start[dated], 1)
        if end is not None and as_of >= end:  # an outcome with no date is known only from the end of the data
            ended = (outcome >= 0) & ~dated
            close_month[ended] = np.maximum(watched[ended], 1)
    # A closure in a month that does not count yet is as unknown as that month's cash.
    close_month[close_month > watched] = NEVER
    outcome = np.where(close_month == NEVER, np.int8(-1), outcome)
    return Ages(watched, close_month, outcome, terms.get("default_date"), start)


def _last_cash_month(tables: Tables) -> Array:
    last = np.ones(len(tables.covariates), np.int32)
    if tables.payments is not None:
        seen = tables.payments.when <= tables.terms["months_observed"][tables.payments.account]
        np.maximum.at(last, tables.payments.account[seen], tables.payments.when[seen])
    return last


def records_closures(terms: Mapping[str, Array]) -> bool:
    return "close_date" in terms or "outcome" in terms
