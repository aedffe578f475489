"""The settings of a tape, and what they make of each row. Each rule reads only that row and earlier ones."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np

from survlgd.errors import InputError, check_between, check_choice, check_whole
from survlgd.io.layouts.tape.rows import TapeRows
from survlgd.io.layouts.tape.scan import Screen
from survlgd.io.raw import Array
from survlgd.io.values.dates import NEVER, month_of
from survlgd.options import Cash, DefaultWhen, spelt

_PAST_DUE = ("days_past_due", "months_past_due")
_NEEDS = {"past-due": _PAST_DUE, "flag": ("in_default",), "date": ("default_date",)}
_MISSED_ROWS = 3
_CURRENT_DAYS = 30


@dataclass(frozen=True)
class TapeRules:
    """`read_tape` explains each."""

    default_when: DefaultWhen | None = None
    default_days: int = 90
    probation: int = 3
    least_balance: float = 0.0
    drivers_lag: int = 0
    cash: Cash | None = None
    first_month: Any = None
    closed_as: Literal["paid", "written_off"] | None = None

    def __post_init__(self) -> None:
        check_choice("default_when", self.default_when, (*get_args(DefaultWhen), None))
        check_choice("cash", self.cash, (*get_args(Cash), None))
        check_choice("closed_as", self.closed_as, ("paid", "written_off", None))
        check_whole("default_days", self.default_days, _CURRENT_DAYS, 3650)
        check_whole("probation", self.probation, 0, 600)
        check_whole("drivers_lag", self.drivers_lag, 0, 600)
        check_between("least_balance", self.least_balance, 0, np.inf)

    def settled(self, roles: Collection[str], name: str) -> "TapeRules":
        """With what was left open decided by the roles that the tape has."""
        possible: list[Any] = [rule for rule, needs in _NEEDS.items() if set(needs) & set(roles)]
        rule = self.default_when or next(iter(possible), None)
        if rule is None:
            raise InputError(
                f"{name} has nothing that tells default. Name a column with --column days_past_due=NAME, or "
                f"as months_past_due, in_default or default_date; or say {spelt('default_when', 'missed')} "
                "for a third month without cash, or first-row for a tape of workouts only."
            )
        if rule in _NEEDS and rule not in possible:
            raise InputError(
                f"{name}: default_when is {rule!r}, which needs a column. "
                f"Say --column {_NEEDS[rule][0]}=NAME."
            )
        cash = self.cash or ("amount" if "amount" in roles else "balance")
        if cash != "balance" and "amount" not in roles:
            raise InputError(f"{name}: cash is {cash!r}, which needs a column. Say --column amount=NAME.")
        return replace(self, default_when=rule, cash=cash)

    def screen(self, roles: Collection[str]) -> Screen:
        """`roles` are those in the tape's own columns."""
        if self.default_when == "past-due":
            return Screen(tuple(role for role in _PAST_DUE if role in roles), self._past_due)
        if self.default_when == "flag":
            return Screen(("in_default",), lambda values: values["in_default"] != 0)
        if self.default_when == "date" and "default_date" in roles:
            return Screen(("default_date",), lambda values: values["default_date"])
        return Screen((), lambda _: True)

    def _past_due(self, values: Mapping[str, Array]) -> Array:
        months = -(-self.default_days // 30)
        by_days = values.get("days_past_due", 0) > self.default_days
        return np.asarray(by_days | (values.get("months_past_due", 0) >= months))

    def starts(self, rows: TapeRows, cash: Array) -> Array:
        """The rows in which a loan that is not in default would enter it."""
        values = rows.values
        owing = values["balance"] > self.least_balance
        if self.default_when == "past-due":
            return np.asarray(owing & self._past_due(values))
        if self.default_when == "flag":
            return np.asarray(owing & (values["in_default"] == 1))
        if self.default_when == "missed":
            return np.asarray(owing & (_running(rows, cash <= 0) >= _MISSED_ROWS))
        # A date, or being the first, starts one default only.
        given = values["default_date"] if self.default_when == "date" else np.zeros(len(rows), np.int32)
        reached = np.flatnonzero(owing & (given != NEVER))
        if self.default_when == "date":
            reached = reached[rows.month[reached] >= month_of(given[reached])]
        new = (np.diff(rows.loan[reached], prepend=-1) != 0) | (np.diff(given[reached], prepend=0) > 0)
        return np.isin(np.arange(len(rows)), reached[new])

    def cures(self, rows: TapeRows, cash: Array) -> tuple[Array, int]:
        """The rows in which a default would cure, and how many rows after its start they must be."""
        values = rows.values
        statuses = [role for role in _PAST_DUE if role in values]
        if self.default_when == "missed":
            current = cash > 0
        elif statuses and self.default_when != "flag":
            limits = {"days_past_due": _CURRENT_DAYS, "months_past_due": 1}
            current = np.logical_and.reduce([values[role] < limits[role] for role in statuses])
        elif "in_default" in values:
            return values["in_default"] == 0, 1
        else:
            current = np.zeros(len(rows), bool)
        return (_running(rows, current) >= self.probation) & (self.probation > 0), max(self.probation, 1)


def _running(rows: TapeRows, marked: Array) -> Array:
    """How many of the loan's rows running, up to each row, are marked."""
    position = np.arange(len(rows))
    return np.asarray(
        position
        - np.maximum(np.maximum.accumulate(np.where(marked, -1, position)), rows.first[rows.loan] - 1)
    )
