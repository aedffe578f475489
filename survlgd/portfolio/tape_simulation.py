"""A simulated servicing tape, around the workouts of a simulated book."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survlgd.errors import check_between, check_whole
from survlgd.io.provenance import SIMULATED
from survlgd.io.raw import Array
from survlgd.io.values.dates import NEVER, as_days, as_timestamps, month_end, month_of
from survlgd.portfolio.simulation import simulate

_PROBATION = 3
_LEAD = 4  # rows before the first default, in which arrears build up
_INSTALMENT = 0.01  # of the balance at default or at the tape's end
_ENDS = ["account_id", "default_date", "close_date", "outcome", "ead"]


@dataclass(frozen=True, repr=False)
class SimulatedTape:
    """A simulated servicing tape, with the defaults that are in it.

    Attributes:
        tape: a row for each loan and month.
        accounts: the defaults that `read_tape` should find.
        payments: their cash.
        macro: the monthly unemployment, and house prices for a secured book.
    """

    tape: pd.DataFrame
    accounts: pd.DataFrame
    payments: pd.DataFrame
    macro: pd.DataFrame

    def __repr__(self) -> str:
        return f"<SimulatedTape: {len(self.tape):,} simulated rows, with {len(self.accounts):,} defaults>"


def simulate_tape(
    loans: int = 5000, *, seed: int = 0, months: int = 52, default_share: float = 0.3, **settings: Any
) -> SimulatedTape:
    """Simulate a tape with the usual column names.

    Args:
        loans: the number of loans, good and bad.
        seed: of the random draws.
        months: the tape's length.
        default_share: of the loans, over that time.
        **settings: `secured=True`, and the others of `simulate`.

    Returns:
        A `SimulatedTape`.
    """
    check_between("default_share", default_share, 0, 1)
    book = simulate(
        loans, seed=seed, vintages=check_whole("months", months, _LEAD + 1, 600) - _LEAD, **settings
    )
    random = np.random.default_rng([seed, 1])
    final = book.final_accounts
    last = int(month_of(as_days(pd.Series([book.as_of])))[0])
    calendar = np.arange(last - months + 1, last + 1)
    defaults = random.random(loans) < default_share
    start = np.where(defaults, month_of(as_days(final["default_date"])), last + _LEAD + 1)
    outcome = final["outcome"].to_numpy()
    cured = outcome == "cured"
    length = month_of(as_days(final["close_date"])) - month_of(as_days(final["default_date"]))
    length = np.where(cured, np.maximum(length, _PROBATION), length)  # no cure before its probation is served
    age = calendar - start[:, None]  # loans x months
    ead = final["ead"].to_numpy()[:, None]

    payments = book.payments[defaults[book.payments["account_id"] - 1]]
    payments = payments.assign(date=payments["date"] + pd.offsets.MonthEnd(0)).reset_index(drop=True)
    cell = (payments["account_id"].to_numpy() - 1, month_of(as_days(payments["date"])) - calendar[0])
    amount = np.where(age <= -_LEAD, np.round(_INSTALMENT * ead, 2), 0.0)
    amount[cell] = payments["amount"]
    cost = np.zeros(age.shape)
    cost[cell] = payments["cost"]
    before = np.where(age <= 0, amount, 0).sum(axis=1, keepdims=True)
    balance = np.round(ead + before - np.cumsum(amount, axis=1), 2)
    closing = (age == length[:, None]) & ~cured[:, None]
    late = np.where(age > -_LEAD, 30 * (age + _LEAD) - 15, 15 * (random.random(age.shape) < 0.03))
    late[cured[:, None] & (age > length[:, None] - _PROBATION)] = 0
    loan, month = np.nonzero(cured[:, None] | (age <= length[:, None]))
    tape = pd.DataFrame(
        {
            "loan_id": loan + 1,
            "date": as_timestamps(month_end(calendar))[month],
            "balance": np.where(closing, 0, balance)[loan, month],
            "days_past_due": late[loan, month],
            "payment": amount[loan, month],
            "cost": cost[loan, month],
            "write_off": np.where(closing, balance, 0)[loan, month],
        }
    )
    tape = pd.concat([tape, final.drop(columns=_ENDS).take(loan).reset_index(drop=True)], axis=1)
    accounts = _true_accounts(final, start, np.where(start + length <= last, start + length, NEVER))
    frames = (tape, accounts[defaults].reset_index(drop=True), payments, book.macro)
    for frame in frames:
        frame.attrs[SIMULATED] = True
    return SimulatedTape(*frames)


def _true_accounts(final: pd.DataFrame, start: Array, end: Array) -> pd.DataFrame:
    closed = end != NEVER
    return final.assign(
        default_date=as_timestamps(month_end(start)),
        close_date=as_timestamps(np.where(closed, month_end(np.where(closed, end, start)), NEVER)),
        outcome=final["outcome"].where(closed),
    )
