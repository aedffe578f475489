"""Where each default starts and ends. All loans move together, one default at a time."""

from dataclasses import dataclass, fields

import numpy as np

from survlgd.io.layouts.tape.rows import TapeRows
from survlgd.io.raw import Array
from survlgd.io.values.dates import NEVER, month_of
from survlgd.portfolio.clock import CURED
from survlgd.portfolio.tapes.cash import PAID, Movements
from survlgd.portfolio.tapes.rules import TapeRules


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


def unseen_starts(rows: TapeRows, spells: Spells, rules: TapeRules) -> Array:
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
