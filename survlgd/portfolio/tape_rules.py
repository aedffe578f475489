"""A tape's definition of default: where each default starts and ends, and what cash belongs to it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, get_args

import numpy as np

from survlgd.errors import InputError, check_between, check_choice, check_whole
from survlgd.io.layouts.accounts import OUTCOMES
from survlgd.io.layouts.tape_rows import Screen, TapeRows
from survlgd.io.raw import Array
from survlgd.io.values.dates import NEVER, month_of
from survlgd.options import Cash, DefaultWhen, option
from survlgd.portfolio.flows import CURED, OTHER, PAID, WRITTEN_OFF

_PAST_DUE = ("days_past_due", "months_past_due")
_NEEDS = {"past-due": _PAST_DUE, "flag": ("in_default",), "date": ("default_date",)}
_MISSED_ROWS = 3
_CURRENT_DAYS = 30  # a loan with fewer days past due is performing
_REPAID = 0.99  # of what was owed: a last instalment is often rounded, or a few days' interest waived


@dataclass(frozen=True)
class TapeRules:
    """`read_tape` explains each. A rule for a row reads only that row and earlier ones."""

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
                f"{name} has nothing that tells default. Name a column with {_naming('days_past_due')}, or "
                f"as months_past_due, in_default or default_date; or say {option('default_when', 'missed')} "
                "for a third month without cash, or first-row for a tape of workouts only."
            )
        if rule in _NEEDS and rule not in possible:
            raise InputError(
                f"{name}: default_when is {rule!r}, which needs a column. Say {_naming(_NEEDS[rule][0])}."
            )
        cash = self.cash or ("amount" if "amount" in roles else "balance")
        if cash != "balance" and "amount" not in roles:
            raise InputError(f"{name}: cash is {cash!r}, which needs a column. Say {_naming('amount')}.")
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
            return np.asarray(owing & (_run_length(rows, cash <= 0) >= _MISSED_ROWS))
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
            performing = cash > 0
        elif statuses and self.default_when != "flag":
            limits = {"days_past_due": _CURRENT_DAYS, "months_past_due": 1}
            performing = np.logical_and.reduce([values[role] < limits[role] for role in statuses])
        elif "in_default" in values:
            return values["in_default"] == 0, 1
        else:
            performing = np.zeros(len(rows), bool)
        return (_run_length(rows, performing) >= self.probation) & (self.probation > 0), max(
            self.probation, 1
        )


def _naming(role: str) -> str:
    return option("columns", {role: "NAME"})


def _run_length(rows: TapeRows, marked: Array) -> Array:
    """How many consecutive rows of the loan, up to each row, are marked."""
    position = np.arange(len(rows))
    last_unmarked = np.maximum.accumulate(np.where(marked, -1, position))
    return np.asarray(position - np.maximum(last_unmarked, rows.first[rows.loan] - 1))


@dataclass(frozen=True)
class Movements:
    """Each row's cash, and whether and how the row closes its loan."""

    cash: Array
    interest: Array  # as booked; where cash is inferred without it, the rises in the balance
    ending: Array  # position in OUTCOMES; -1 where the row closes nothing
    unexplained: Array  # whether the balance goes to 0 with nothing to say why

    @classmethod
    def of(cls, rows: TapeRows, rules: TapeRules) -> "Movements":
        balance = rows.values["balance"]
        stated = rows.values.get("outcome", np.full(len(rows), -1, np.int8))
        write_off = rows.sums("write_off")
        amount = np.zeros(len(rows)) if rules.cash == "balance" else rows.values["amount"]
        owed = _previous(rows, balance) + rows.sums("interest") + rows.sums("drawing")
        explained = (amount >= _REPAID * owed) & (rules.cash != "balance")
        if rules.cash != "amount" and rules.closed_as is None and "write_off" in rows.values:
            explained[:] = True  # what was not written off was paid
        fallback = OUTCOMES.index(rules.closed_as) if rules.closed_as else OTHER
        implied = np.select([write_off > 0, explained], [WRITTEN_OFF, PAID], fallback)
        ending = np.where(stated >= 0, stated, np.where(balance <= 0, implied, -1)).astype(np.int8)
        unexplained = (ending == OTHER) & (stated < 0)
        if rules.cash == "amount":
            return cls(amount, rows.sums("interest"), ending, unexplained)

        closes = (ending >= 0) & (ending != CURED)
        # A tape may show the last balance in the closing row, and repeat it. The loan then owes nothing.
        left = np.where(closes, 0.0, balance)
        owed = _previous(rows, left) + rows.sums("interest") + rows.sums("drawing")
        fall = np.nan_to_num(owed - write_off - left)
        lost = closes & (ending != PAID) & ~((write_off > 0) & (rules.cash == "balance"))
        # Down to the balance that such a row shows, the fall is that of any month. The rest is lost.
        shown = (balance > 0) & (owed > 0) & (write_off == 0)
        fall[lost] = np.where(shown, owed - balance, 0)[lost]
        if "interest" in rows.values:
            return cls(fall + amount, rows.values["interest"], ending, unexplained)
        return cls(np.maximum(fall, 0) + amount, np.maximum(-fall, 0), ending, unexplained)


def last_known(rows: TapeRows, balance: Array) -> Array:
    """The balance, or where it is blank the loan's latest before it."""
    known = np.maximum.accumulate(np.where(np.isnan(balance), -1, np.arange(len(rows))))
    return np.where(known >= rows.first[rows.loan], balance[known], np.nan)


def _previous(rows: TapeRows, balance: Array) -> Array:
    previous = np.roll(last_known(rows, balance), 1)
    previous[rows.first] = np.nan
    return previous


@dataclass(frozen=True)
class Spells:
    """One entry for each default, in order of loan and time. The first three are rows of the tape."""

    start: Array
    end: Array  # in which it cures or closes; the loan's last while it is open
    last_cash: Array
    outcome: Array  # -1 while it is open

    def take(self, chosen: Array) -> "Spells":
        return Spells(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def rows_after_start(self, until: Array) -> tuple[Array, Array]:
        """Each default's rows from the one after its start, and whose each is."""
        length = until - self.start
        default = np.repeat(np.arange(len(length)), length)
        return np.arange(len(default)) + (until + 1 - np.cumsum(length))[default], default


def find_spells(rows: TapeRows, moves: Movements, rules: TapeRules) -> Spells:
    """Where each default starts and ends. All loans move together, one default at a time."""
    curing, wait = rules.cures(rows, moves.cash)
    closing = (moves.ending >= 0) & (moves.ending != CURED)
    next_start = _next(rules.starts(rows, moves.cash))
    next_close = _next(closing)
    next_cure = _next(curing)
    next_stated_cure = _next(moves.ending == CURED)
    next_owing = _next((rows.values["balance"] > 0) & ~closing)
    found = []
    row = rows.first
    last = rows.last
    while len(row):
        start = next_start[row]
        defaults = start <= last
        start = start[defaults]
        last = last[defaults]
        cure = np.minimum(next_cure[np.minimum(start + wait, len(rows))], next_stated_cure[start + 1])
        close = next_close[start]
        end = np.minimum(np.minimum(cure, close), last)
        outcome = np.select([close == end, cure == end], [moves.ending[end], CURED], -1)
        # Cash after a closure still counts, until a repaid facility is drawn again.
        redrawn = np.where(outcome == PAID, next_owing[end + 1], len(rows))
        last_cash = np.where(outcome == CURED, end, np.minimum(redrawn - 1, last))
        found.append((start, end, last_cash, outcome))
        row = last_cash[last_cash < last] + 1
        last = last[last_cash < last]
    spells = Spells(*map(np.concatenate, zip(*found, strict=True)))
    return spells.take(np.argsort(spells.start))


def left_truncated(rows: TapeRows, spells: Spells, rules: TapeRules) -> Array:
    """Which defaults were already running when their loan's rows began."""
    unseen = (spells.start == rows.first[rows.loan[spells.start]]) & (rules.default_when != "first-row")
    if "default_date" in rows.values:
        given = rows.values["default_date"][spells.start]
        dated = np.flatnonzero(given != NEVER)
        unseen[dated] &= month_of(given[dated]) != rows.month[spells.start[dated]]
    return np.asarray(unseen)


def _next(marked: Array) -> Array:
    """For each row, and one past the end, the first marked row from there on; the length if there is none."""
    rows = np.where(np.append(marked, True), np.arange(len(marked) + 1), len(marked))
    return np.minimum.accumulate(rows[::-1])[::-1]
