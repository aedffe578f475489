"""Covariates that were known only after default. A model that reads one scores well and predicts nothing."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from survlgd.io.layouts.accounts import OUTCOME_MEANINGS
from survlgd.io.raw import Array
from survlgd.io.roles import plain
from survlgd.portfolio.book import Book

_MOST_LEVELS = 30
_FEWEST = 10  # accounts on each side of a comparison
_DETERMINES = 0.8
_RECENT_MONTHS = 3


def known_later(book: Book) -> dict[str, str]:
    """By covariate, what gives it away."""
    covariates = book.tables.covariates
    if not len(covariates.columns) or not len(book):
        return {}
    results = _Results(book)
    found = {}
    for name, column in covariates.items():
        if reason := next(_reasons(column, results), None):
            found[str(name)] = reason
    return found


def _reasons(column: pd.Series, results: "_Results") -> Iterator[str]:
    is_number = column.dtype.kind in "iufb"
    if column.dtype.kind == "M":
        return
    codes, levels = pd.factorize(column)
    if not is_number and _are_outcome_words(codes, levels):
        yield "its values are words for how a workout ended"
    groupings = {"whether it is blank": codes < 0}
    if is_number:
        values = column.to_numpy(float, na_value=np.nan)
        yield from results.matched_by(values)
        groupings["whether it is 0"] = values == 0
    if len(levels) <= _MOST_LEVELS:
        groupings["its value"] = codes + 1
    for words, groups in groupings.items():
        if np.ptp(groups.astype(int)) and (told := results.told_by(groups.astype(np.intp))):
            yield f"{words} tells {told}"


def _are_outcome_words(codes: Array, levels: pd.Index) -> bool:
    if len(levels) > _MOST_LEVELS:
        return False
    meanings = np.array([OUTCOME_MEANINGS.get(plain(str(level)), "?") for level in levels] + [""])
    endings = set(meanings) - {"?", "", "other"}
    known = (meanings[codes] != "?").mean()
    return bool(endings) and bool(known == 1 or (len(endings) > 1 and known > 0.3))


class _Results:
    """What is known of each account only later."""

    def __init__(self, book: Book) -> None:
        ledger = book.ledger
        flows = book.flows
        count = len(book)
        receipts = flows.amounts["receipt"]
        self.ead = ledger.ead
        self.rate = ledger.recovery_rate
        self.age = pd.factorize(ledger.ages.watched // 3)[0]
        self.partial = ~ledger.complete & ~ledger.closed
        self.closed = ledger.closed if ledger.paid is not None else None
        self.outcome = ledger.ages.outcome
        self.cash = np.bincount(flows.account, receipts, count)
        net = np.bincount(flows.account, flows.net, count)
        self.sums = {
            "the cash received": self.cash,
            "the net cash received": net,
            "the cash recovered within the horizon": self.rate * self.ead,
            "what is still owed": self.ead - np.bincount(flows.account, flows.repaid, count),
            "the loss": self.ead - net,
        }
        self.last_paid = np.zeros(count, np.int64)
        np.maximum.at(self.last_paid, flows.account[receipts > 0], flows.month[receipts > 0])
        self.recent = self.last_paid > ledger.ages.watched - _RECENT_MONTHS
        self.watched = ledger.ages.watched
        self.counts = {}
        if ledger.paid is not None:
            self.counts = {
                "the number of payments": np.bincount(flows.account[receipts > 0], minlength=count),
                "the length of the workout": np.where(ledger.closed, ledger.close_month, 0),
            }

    def matched_by(self, values: Array) -> Iterator[str]:
        """For a number that is one of the sums, as money or as a share of the exposure."""
        for words, sums in self.sums.items():
            telling = (sums > 0.02 * self.ead) & (sums < 0.98 * self.ead)
            share = sums[telling] / self.ead[telling]
            if len(share) < _FEWEST or len(np.unique(share.round(2))) <= 3:
                continue
            for scale in (self.ead[telling], 1, 100):
                if (np.abs(values[telling] / scale - share) < 0.003).mean() > 0.6:
                    yield f"it equals {words}"
        for words, counts in self.counts.items():
            if (
                (several := counts > 2).sum() >= _FEWEST
                and np.ptp(counts[several])
                and (values == counts)[several].mean() > 0.9
            ):
                yield f"it equals {words}"
        # With interest, a balance only follows the cash. Collateral cannot, where workouts are still young.
        running = self.partial & np.isfinite(values)
        if (running & (self.cash > 0)).sum() >= 3 * _FEWEST:
            share, paid = values[running] / self.ead[running], self.cash[running] / self.ead[running]
            if np.ptp(share) and np.ptp(paid) and np.corrcoef(share, paid)[0, 1] ** 2 > _DETERMINES:
                yield "as a share of the exposure, it follows the cash that open workouts have brought so far"

    def told_by(self, groups: Array) -> str | None:
        if self.closed is not None and _explained(self.closed, groups, self.age) > _DETERMINES:
            return "which workouts have closed"
        for outcome in np.unique(self.outcome[self.outcome >= 0]):
            if _explained(self.outcome == outcome, groups, self.age) > 0.9:
                return "how a workout ended"
        size = np.bincount(groups)
        repaid = np.bincount(groups, self.rate == 1)
        if (
            (size >= 2 * _FEWEST)
            & (repaid >= 0.98 * size)
            & (repaid.sum() - repaid < 0.3 * (size.sum() - size))
        ).any():
            return "which accounts repaid in full"
        return (
            "which accounts have stopped paying"
            if self.closed is not None and self._marks_ended(groups)
            else None
        )

    def _marks_ended(self, groups: Array) -> bool:
        """Where closures are not recorded: groups that fill with age, and in which nobody pays any more."""
        payers = (self.cash > 0) & (self.watched > 2 * _RECENT_MONTHS)
        recent = np.bincount(groups, payers & self.recent)
        # A workout that has just closed paid recently, so a few may.
        usual = (np.bincount(self.age, payers & self.recent) / np.maximum(np.bincount(self.age, payers), 1))[
            self.age
        ]
        expected = np.bincount(groups, payers * usual)
        quiet = (expected >= 2 * _FEWEST) & (recent < 0.35 * expected)
        if not quiet.any() or quiet.all() or not np.ptp(self.watched):
            return False
        ended = quiet[groups]
        return bool(0 < ended.mean() < 1 and np.corrcoef(ended, self.watched)[0, 1] > 0.25)


def _explained(target: Array, groups: Array, age: Array) -> float:
    """The share of a yes-or-no result's variance within ages that the groups explain."""
    if min(target.sum(), (~target).sum()) < _FEWEST:
        return 0.0

    def unexplained(by: Array) -> float:
        mean = np.bincount(by, target) / np.maximum(np.bincount(by), 1)
        return float(((target - mean[by]) ** 2).sum())

    by_age = unexplained(age)
    return 1 - unexplained(groups) / by_age if by_age > _FEWEST / 2 else 0.0
