"""A tape's definition of default: where each default starts and ends, and what cash belongs to it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, get_args

import numpy as np

from survlgd.errors import InputError, check_between, check_choice, check_whole
from survlgd.io.layouts.accounts import OUTCOMES
from survlgd.io.layouts.tape_columns import STATUS_ROLES
from survlgd.io.layouts.tape_rows import Screen, TapeRows
from survlgd.io.raw import Array
from survlgd.io.values.dates import NEVER, month_of
from survlgd.options import Cash, DefaultWhen, option
from survlgd.portfolio.flows import CURED, OTHER, PAID, WRITTEN_OFF

_PAST_DUE = ("days_past_due", "months_past_due")
# By rule, in order of preference: the groups of roles of which the tape must have one each.
_NEEDS = {
    "either": (_PAST_DUE, ("in_default",)),
    "past-due": (_PAST_DUE,),
    "flag": (("in_default",),),
    "date": (("default_date",),),
}
_WAIVED = 0.05  # of what was owed: a smaller write-off is a waived remainder, and no loss of credit
_MISSED_ROWS = 3
_CURRENT_DAYS = 30  # a loan with fewer days past due is performing
_REPAID = 0.99  # of what was owed: a last instalment is often rounded, or a few days' interest waived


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
        possible: list[Any] = [
            rule for rule, groups in _NEEDS.items() if all(set(group) & set(roles) for group in groups)
        ]
        rule = self.default_when or next(iter(possible), None)
        if rule is None:
            raise InputError(
                f"{name} has nothing that tells default. Name a column with {_naming('days_past_due')}, or "
                f"as months_past_due, in_default or default_date; or say {option('default_when', 'missed')} "
                "for a third month without cash, or first-row for a tape of workouts only."
            )
        if rule in _NEEDS and rule not in possible:
            lacking = next(group[0] for group in _NEEDS[rule] if not set(group) & set(roles))
            raise InputError(
                f"{name}: default_when is {rule!r}, which needs a column. Say {_naming(lacking)}."
            )
        cash = self.cash or ("amount" if "amount" in roles else "balance")
        if cash != "balance" and "amount" not in roles:
            raise InputError(f"{name}: cash is {cash!r}, which needs a column. Say {_naming('amount')}.")
        settled = replace(self, default_when=rule, cash=cash)
        # A probation of 0 is true where nothing can cure a loan.
        never_cures = not self.probation and not settled.statuses(roles)
        used = {
            "default_days": bool(set(settled.statuses(roles)) & set(_PAST_DUE)),
            "probation": settled.reads_probation(roles) or never_cures,
        }
        for setting, is_used in used.items():
            if not is_used and getattr(self, setting) != getattr(TapeRules, setting):
                raise InputError(
                    f"{name}: {option(setting)} changes nothing, since the rule {rule} reads no days or "
                    "months past due here. Leave it out."
                )
        return settled

    def reads_probation(self, roles: Collection[str]) -> bool:
        return self.default_when == "missed" or bool(set(self.statuses(roles)) & set(_PAST_DUE))

    def statuses(self, roles: Collection[str]) -> list[str]:
        """Those of the tape's roles that cure a loan, and can put it in default again."""
        by_rule = {"past-due": _PAST_DUE, "flag": ("in_default",), "missed": ()}
        return [role for role in by_rule.get(str(self.default_when), STATUS_ROLES) if role in roles]

    def in_words(self, roles: Collection[str]) -> list[str]:
        """The settled definition of default, for a reader of the report."""
        statuses = self.statuses(roles)
        by_status = {
            "days_past_due": f"is over {self.default_days} days past due",
            "months_past_due": f"is {-(-self.default_days // 30)} or more months past due",
            "in_default": "is flagged as in default",
        }
        by_rule = {
            "missed": [f"has brought no cash for {_MISSED_ROWS} months"],
            "date": ["reaches its default date"],
            "first-row": ["first appears on the tape"],
        }
        triggers = by_rule.get(str(self.default_when)) or [by_status[role] for role in statuses]
        triggers += (
            [f"has over {_WAIVED:.0%} of its balance written off"]
            if {"write_off", "outcome"} & set(roles)
            else []
        )
        cures = []
        if self.reads_probation(roles):
            cures.append(f"it has been current for {self.probation} consecutive monthly rows")
        if "in_default" in statuses:
            cures.append("its flag is clear")
        can_cure = cures and (self.probation or not self.reads_probation(roles))
        owing = f" that owes over {self.least_balance:,g}" if self.least_balance else ""
        return [
            f"A loan{owing} defaults when it {', or '.join(triggers)}.",
            f"It cures once {' and '.join(cures)}." if can_cure else "No loan cures by these rules.",
        ]

    def screen(self, roles: Collection[str]) -> Screen:
        """`roles` are those in the tape's own columns."""
        dated = self.default_when == "date" and "default_date" in roles
        if self.default_when not in ("either", "past-due", "flag") and not dated:
            return Screen((), lambda _: True)
        read = [role for role in STATUS_ROLES if role in roles and not dated]
        read += [role for role in ("write_off", "outcome") if role in roles] + ["default_date"] * dated

        def marks(values: Mapping[str, Array]) -> Array:
            written_off = (np.abs(values.get("write_off", 0)) > 0) | (values.get("outcome") == WRITTEN_OFF)
            return np.asarray(self.triggered(values) | written_off | values.get("default_date", False))

        return Screen(tuple(read), marks)

    def triggered(self, values: Mapping[str, Array]) -> Array:
        """Whether any status among these values shows a default."""
        months = -(-self.default_days // 30)
        by_days = values.get("days_past_due", 0) > self.default_days
        by_months = values.get("months_past_due", 0) >= months
        return np.asarray(by_days | by_months | (values.get("in_default", 0) == 1))

    def starts(self, rows: TapeRows, cash: Array) -> Array:
        """The rows in which a loan that is not in default would enter it by this rule."""
        values = rows.values
        owing = values["balance"] > self.least_balance
        by_status = owing & self.triggered({role: values[role] for role in self.statuses(values)})
        if self.default_when == "missed":
            return np.asarray(owing & (_run_length(rows, cash <= 0) >= _MISSED_ROWS))
        if self.default_when not in ("date", "first-row"):
            return np.asarray(by_status)
        # A date, or being the first, starts one default only. After its cure, a status starts the next.
        given = values["default_date"] if self.default_when == "date" else np.zeros(len(rows), np.int32)
        reached = np.flatnonzero(owing & (given != NEVER))
        if self.default_when == "date":
            reached = reached[rows.month[reached] >= month_of(given[reached])]
        new = (np.diff(rows.loan[reached], prepend=-1) != 0) | (np.diff(given[reached], prepend=0) > 0)
        first = np.isin(np.arange(len(rows)), reached[new])
        return np.asarray(first | (by_status & _seen_before(rows, first)))

    def cures(self, rows: TapeRows, moves: "Movements") -> tuple[Array, int]:
        """The rows in which a default would cure, and how many rows after its start they must be."""
        values = rows.values
        statuses = self.statuses(values)
        unflagged = ~moves.undone & (values["in_default"] == 0 if "in_default" in statuses else True)
        limits = {"days_past_due": _CURRENT_DAYS, "months_past_due": 1}
        current = [values[role] < limits[role] for role in statuses if role in limits]
        if self.default_when == "missed":
            current = [moves.cash > 0]
        if not current:
            return unflagged & bool(statuses), 1
        served = _run_length(rows, np.logical_and.reduce(current) & ~moves.undone) >= self.probation
        return served & unflagged & (self.probation > 0), max(self.probation, 1)

    def is_material(self, write_off: Array, owed: Array) -> Array:
        return np.asarray((write_off > _WAIVED * owed) & (write_off > self.least_balance))


def _naming(role: str) -> str:
    return option("columns", {role: "NAME"})


def _run_length(rows: TapeRows, marked: Array) -> Array:
    """How many consecutive rows of the loan, up to each row, are marked."""
    position = np.arange(len(rows))
    last_unmarked = np.maximum.accumulate(np.where(marked, -1, position))
    return np.asarray(position - np.maximum(last_unmarked, rows.first[rows.loan] - 1))


def _seen_before(rows: TapeRows, marked: Array) -> Array:
    """Whether an earlier row of the same loan is marked."""
    earlier = np.cumsum(marked) - marked
    return np.asarray(earlier > earlier[rows.first][rows.loan])


def copied_back(rows: TapeRows, rules: TapeRules) -> Array:
    """The rows whose outcome is the final one, which an extract has written on earlier rows too.

    Such an outcome stands from the start of a default or before. One that first appears later has happened.
    """
    stated = rows.values["outcome"]
    heads = np.flatnonzero((np.diff(stated, prepend=-2) != 0) | (np.diff(rows.loan, prepend=-1) != 0))
    length = np.diff(heads, append=len(rows))
    starts = rules.starts(rows, rows.sums("amount"))
    fresh = starts & ~np.roll(starts, 1)
    early = (~_seen_before(rows, starts) | fresh) & (rows.sums("write_off") <= 0)
    copied = np.repeat(early[heads], length) & (stated >= 0) & (rows.values["balance"] > 0)
    copied[heads + length - 1] = False
    if "close_date" in rows.values:
        copied &= rows.month < month_of(rows.values["close_date"])
    return np.asarray(copied)


@dataclass(frozen=True)
class Movements:
    """Each row's cash, and whether and how the row closes its loan."""

    cash: Array
    interest: Array  # as booked; where cash is inferred without it, the rises in the balance
    ending: Array  # position in OUTCOMES; -1 where the row closes nothing
    unexplained: Array  # whether the balance goes to 0 with nothing to say why
    undone: Array  # whether the row closed the loan, and that was reversed later
    loss: Array  # whether a write-off in the row is a default by itself
    whole_row: Array  # whether a default that starts in the row has the row's own cash
    ead: Array  # of a default that starts in the row

    @classmethod
    def of(cls, rows: TapeRows, rules: TapeRules) -> "Movements":
        balance = rows.values["balance"]
        stated = rows.values.get("outcome", np.full(len(rows), -1, np.int8))
        write_off = rows.sums("write_off")
        amount = np.zeros(len(rows)) if rules.cash == "balance" else rows.values["amount"]
        before = _previous(rows, balance)
        owed = before + rows.sums("interest") + rows.sums("drawing")
        explained = (amount >= _REPAID * owed) & (rules.cash != "balance")
        if rules.cash != "amount" and rules.closed_as is None and "write_off" in rows.values:
            explained[:] = True  # what was not written off was paid
        fallback = OUTCOMES.index(rules.closed_as) if rules.closed_as else OTHER
        implied = np.select([write_off > 0, explained], [WRITTEN_OFF, PAID], fallback)
        ending = np.where(stated >= 0, stated, np.where(balance <= 0, implied, -1)).astype(np.int8)
        closes = (ending >= 0) & (ending != CURED)

        # A loan's first row has no balance before it, so that is worked back from the row itself.
        unseen = np.isnan(before)
        opening = np.where(unseen, np.nan_to_num(balance) + write_off + amount * (write_off > 0), before)
        loss = rules.is_material(write_off, opening) & (opening > 0)
        loss |= (stated == WRITTEN_OFF) & (opening > rules.least_balance)
        whole_row = ((write_off > 0) | (closes & ~unseen)) & (opening > 0)
        ead = np.where(whole_row, np.where(unseen, opening, owed), balance)

        reopens, undone = _reversals(rows, rules, closes, amount, before)
        ending[undone] = -1
        cash, interest = amount, rows.sums("interest")
        if rules.cash != "amount":
            fall = _fall_in_balance(rows, rules, ending)
            # A write-off that is booked in another month than the balance's fall takes that cash back.
            capitalised = (
                np.maximum(-fall - np.maximum(write_off, 0), 0) * ~reopens * ("interest" not in rows.values)
            )
            cash = amount + fall + capitalised
            interest = interest + capitalised
        return cls(cash, interest, ending, (ending == OTHER) & (stated < 0), undone, loss, whole_row, ead)


def _reversals(
    rows: TapeRows, rules: TapeRules, closes: Array, amount: Array, before: Array
) -> tuple[Array, Array]:
    """The rows in which a reversed payoff or write-off makes a loan owe again, and the closings undone."""
    owes = (rows.values["balance"] > 0) & ~closes
    reversed_ = (amount < 0) | (rows.sums("write_off") < 0)
    if rules.cash != "amount":  # no amount shows it, but new lending is not overdue at once
        reversed_ |= (before <= 0) & rules.triggered(rows.values) & (rows.sums("drawing") == 0)
    again = _next(owes)[:-1]
    undone = closes & (again <= rows.last[rows.loan]) & (_next(reversed_)[1:] <= again)
    reopens = np.zeros(len(rows), bool)
    reopens[again[undone]] = True
    return reopens, closes & np.append(reopens, False)[again] & (again <= rows.last[rows.loan])


def _fall_in_balance(rows: TapeRows, rules: TapeRules, ending: Array) -> Array:
    """The cash that the balances imply."""
    balance = rows.values["balance"]
    write_off = rows.sums("write_off")
    closes = (ending >= 0) & (ending != CURED)
    # A tape may show the last balance in the closing row, and repeat it. The loan then owes nothing.
    left = np.where(closes, 0.0, balance)
    owed = _previous(rows, left) + rows.sums("interest") + rows.sums("drawing")
    fall = np.nan_to_num(owed - write_off - left)
    lost = closes & (ending != PAID) & ~((write_off > 0) & (rules.cash == "balance"))
    # Down to the balance that such a row shows, the fall is that of any month. The rest is lost.
    shown = (balance > 0) & (owed > 0) & (write_off == 0)
    fall[lost] = np.where(shown, owed - balance, 0)[lost]
    return np.asarray(fall)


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
    """One entry for each default, in order of loan and time. All but the outcome are rows of the tape."""

    start: Array
    first_cash: Array  # the start, or the row after it
    end: Array  # in which it cures or closes; the loan's last while it is open
    last_cash: Array
    last_kept: Array  # later than `last_cash` where a cure is followed by another default
    outcome: Array  # -1 while it is open

    def take(self, chosen: Array) -> "Spells":
        return Spells(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def rows_until(self, until: Array) -> tuple[Array, Array]:
        """Each default's rows from its first with cash, and whose each is."""
        length = until + 1 - self.first_cash
        default = np.repeat(np.arange(len(length)), length)
        return np.arange(len(default)) + (until + 1 - np.cumsum(length))[default], default


def find_spells(rows: TapeRows, moves: Movements, rules: TapeRules) -> Spells:
    """Where each default starts and ends. All loans move together, one default at a time."""
    curing, wait = rules.cures(rows, moves)
    closing = (moves.ending >= 0) & (moves.ending != CURED)
    next_start = _next(rules.starts(rows, moves.cash) | moves.loss)
    next_close = _next(closing)
    next_cure = _next(curing)
    next_stated_cure = _next(moves.ending == CURED)
    next_owing = _next((rows.values["balance"] > 0) & ~closing)
    next_write_back = _next(rows.sums("write_off") < 0)
    written_off = np.append(0, np.cumsum(rows.sums("write_off")))

    def has_lost(start: Array, until: Array) -> Array:
        net = written_off[np.minimum(until + 1, len(rows))] - written_off[start]
        return rules.is_material(net, moves.ead[start])

    found = []
    row = rows.first
    last = rows.last
    while len(row):
        start = next_start[row]
        defaults = start <= last
        start = start[defaults]
        last = last[defaults]
        cure = next_cure[np.minimum(start + wait, len(rows))]
        while (barred := (cure <= last) & has_lost(start, cure)).any():
            cure[barred] = next_cure[next_write_back[cure[barred] + 1]]
        cure = np.minimum(cure, next_stated_cure[start + 1])
        close = next_close[start]
        end = np.minimum(np.minimum(cure, close), last)
        outcome = np.select([close == end, cure == end], [moves.ending[end], CURED], -1)
        # Cash after a closure still counts, until a repaid facility is drawn again.
        redrawn = np.where(outcome == PAID, next_owing[end + 1], len(rows))
        last_cash = np.where(outcome == CURED, end, np.minimum(redrawn - 1, last))
        outcome[np.isin(outcome, (PAID, OTHER)) & has_lost(start, end)] = WRITTEN_OFF
        found.append((start, end, last_cash, outcome))
        row = last_cash[last_cash < last] + 1
        last = last[last_cash < last]
    columns = list(map(np.concatenate, zip(*found, strict=True)))
    start, end, last_cash, outcome = (column[np.argsort(columns[0])] for column in columns)
    first_cash = start + ~moves.whole_row[start]
    again = (np.diff(rows.loan[start], append=-1) == 0) & (outcome == CURED)
    last_kept = np.where(again, np.roll(first_cash, -1) - 1, last_cash)
    return Spells(start, first_cash, end, last_cash, last_kept, outcome)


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
