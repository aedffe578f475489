"""Target leakage: covariates known only after default. A model on one scores well and predicts nothing.

The thresholds are judgements, set far above what an honest predictor of recovery reaches.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from survlgd.errors import Finding
from survlgd.io.layouts.accounts import OUTCOME_MEANINGS
from survlgd.io.raw import Array
from survlgd.io.roles import plain
from survlgd.io.values.dates import last_whole_month
from survlgd.numerics.blocks import ratio
from survlgd.portfolio.book import Book
from survlgd.portfolio.flows import TOLERANCE
from survlgd.wording import of_books

_CLOSING_WORDS = OUTCOME_MEANINGS | dict.fromkeys(("recovery", "recovered", "settled"), "paid")
_ENDINGS = ("closed", "outcome", "cash", "net cash", "recovered", "loss", "duration")
_MAX_LEVELS = 30
_MIN_ACCOUNTS = 10  # on each side of a comparison
_RECENT_MONTHS = 3
_LEAK_R2 = 0.8
_MIN_JUDGED = 30  # complete accounts, for the R² of the recovery rate on one covariate
_MAX_JUDGED = 1000
_BINS = 20
_ACCOUNTS_PER_BIN = 6
_ACCOUNTS_PER_LEVEL = 3  # with fewer, the adjusted R² is too noisy
_OUTCOME_R2 = 0.9  # higher, since each outcome is tried
_OUTCOME_WORDS = 0.3  # of the accounts, where the other values are unknown words
_EDGE = 0.02  # of EAD: an amount this near to 0 or to EAD equals too many honest columns
_MATCH_TOLERANCE = 0.003  # of EAD, for rounding
_AMOUNTS_MATCHED = 0.6  # of the accounts; the column may be of another date than the ledger
_COUNTS_MATCHED = 0.9  # higher, since small whole numbers match by chance
_ALL_REPAID = 0.98  # of a group, while
_FEW_REPAID = 0.3  # of the others repaid in full
_DORMANT = 0.35  # of a group's expected recent payers; a workout that has just closed paid recently
_AGE_CORRELATION = 0.25  # a group of closed workouts fills with age, and one of poor payers does not


def known_later(book: Book) -> dict[str, Finding]:
    """By covariate, the evidence that gives it away."""
    covariates = book.tables.covariates
    if not len(covariates.columns) or not len(book):
        return {}
    targets = _Targets(book)
    found = {}
    for name, column in covariates.items():
        evidence = _evidence(column, targets)
        if name in book.tables.known_before_default:  # then only the ending itself, copied back, is a leak
            evidence = (each for each in evidence if each.values.get("target") in _ENDINGS)
        if first := next(evidence, None):
            found[str(name)] = first
    return found


def _evidence(column: pd.Series, targets: "_Targets") -> Iterator[Finding]:
    if column.dtype.kind == "M":
        return
    codes, levels = pd.factorize(column)
    groupings = {"blank": codes < 0}
    if column.dtype.kind in "iufb":
        values = column.to_numpy(float, na_value=np.nan)
        yield from targets.matched_by(values)
        groupings["zero"] = values == 0
    elif len(levels) <= _MAX_LEVELS and _are_outcome_words(codes, levels):
        yield of_books.leak_reveals("words", "outcome")
    if len(levels) <= _MAX_LEVELS:
        groupings["value"] = codes + 1
    for feature, grouping in groupings.items():
        groups = grouping.astype(np.intp)
        if np.ptp(groups) and (target := targets.revealed_by(groups)):
            yield of_books.leak_reveals(feature, target)
    if (r2 := targets.explained_by(values if column.dtype.kind in "iufb" else codes + 1)) > _LEAK_R2:
        yield of_books.leak_explains(r2)


def _are_outcome_words(codes: Array, levels: pd.Index) -> bool:
    meanings = np.array([_CLOSING_WORDS.get(plain(str(level)), "?") for level in levels] + [""])
    endings = set(meanings) - {"?", "", "other"}
    known = (meanings[codes] != "?").mean()
    return bool(endings) and bool(known == 1 or (len(endings) > 1 and known > _OUTCOME_WORDS))


class _Targets:
    """What is known of each account only later."""

    def __init__(self, book: Book) -> None:
        self.ledger = ledger = book.ledger
        flows = book.flows
        count = len(book)
        receipts = flows.amounts["receipt"]
        net = np.bincount(flows.account, flows.net, count)
        self.cash = np.bincount(flows.account, receipts, count)
        age = ledger.ages.months_since_default
        self.dropped_out = np.zeros(count, bool)  # on a tape, a workout may end by its rows stopping
        if book.settings.tape and book.settings.as_of is not None and ledger.ages.default_month is not None:
            age = last_whole_month(book.settings.as_of) - ledger.ages.default_month
            self.dropped_out = ledger.ages.months_since_default < age
        self.quarter = pd.factorize(age // 3)[0]
        self.amounts = {
            "cash": self.cash,
            "net cash": net,
            "recovered": ledger.recovery_rate * ledger.ead,
            "balance": ledger.ead - np.bincount(flows.account, flows.repaid, count),
            "loss": ledger.ead - net,
        }
        last_paid = np.zeros(count, np.int64)
        np.maximum.at(last_paid, flows.account[receipts > 0], flows.month[receipts > 0])
        self.paid_recently = last_paid > ledger.ages.months_since_default - _RECENT_MONTHS
        rows = np.flatnonzero(ledger.complete)
        self.judged = rows[np.argsort(ledger.recovery_rate[rows])][:: 1 + len(rows) // _MAX_JUDGED]
        self.counts = {}
        if ledger.paid is not None:
            self.counts = {
                "payments": np.bincount(flows.account[receipts > 0], minlength=count),
                "duration": np.where(ledger.closed, ledger.close_month, 0),
            }

    def matched_by(self, values: Array) -> Iterator[Finding]:
        """For a number that is one of the counts, or one of the amounts as money, a share or a percentage."""
        ead = self.ledger.ead
        for target, amounts in self.amounts.items():
            interior = (amounts > _EDGE * ead) & (amounts < (1 - _EDGE) * ead)
            share = amounts[interior] / ead[interior]
            if len(share) < _MIN_ACCOUNTS or len(np.unique(share.round(2))) <= 3:
                continue
            for scale in (ead[interior], 1, 100):
                if (np.abs(values[interior] / scale - share) < _MATCH_TOLERANCE).mean() > _AMOUNTS_MATCHED:
                    yield of_books.leak_equals(target)
        for target, counts in self.counts.items():
            several = counts > 2
            varied = several.sum() >= _MIN_ACCOUNTS and np.ptp(counts[several])
            if varied and (values == counts)[several].mean() > _COUNTS_MATCHED:
                yield of_books.leak_equals(target)
        # With interest, a balance only follows the cash. Collateral cannot, where workouts are still young.
        running = self.ledger.running & np.isfinite(values)
        if (running & (self.cash > 0)).sum() >= 3 * _MIN_ACCOUNTS:
            share = values[running] / ead[running]
            paid = self.cash[running] / ead[running]
            if np.ptp(share) and np.ptp(paid) and np.corrcoef(share, paid)[0, 1] ** 2 > _LEAK_R2:
                yield of_books.LEAK_FOLLOWS_CASH

    def explained_by(self, values: Array) -> float:
        """R² of the recovery rate on whole-number codes; or on numbers, as they are or as a share of EAD."""
        rates = self.ledger.recovery_rate[self.judged]
        if len(rates) < _MIN_JUDGED or np.ptp(rates) < TOLERANCE:
            return 0.0
        centred = rates - rates.mean()
        values = values[self.judged]
        if values.dtype.kind != "f":
            return _r2_of_groups(values, centred)
        return max(_r2_of_number(each, centred) for each in (values, values / self.ledger.ead[self.judged]))

    def revealed_by(self, groups: Array) -> str | None:
        has_payments = self.ledger.paid is not None
        for ended in (self.ledger.closed, self.ledger.closed | self.dropped_out) if has_payments else ():
            if self._r2_beyond_age(ended, groups) > _LEAK_R2:
                return "closed"
        outcomes = self.ledger.ages.outcome
        for outcome in np.unique(outcomes[outcomes >= 0]):
            if self._r2_beyond_age(outcomes == outcome, groups) > _OUTCOME_R2:
                return "outcome"
        size = np.bincount(groups)
        repaid = np.bincount(groups, self.ledger.recovery_rate == 1)
        all_repaid = (size >= 2 * _MIN_ACCOUNTS) & (repaid >= _ALL_REPAID * size)
        if (all_repaid & (repaid.sum() - repaid < _FEW_REPAID * (size.sum() - size))).any():
            return "repaid"
        return "dormant" if has_payments and self._marks_dormant(groups) else None

    def _r2_beyond_age(self, target: Array, groups: Array) -> float:
        """1 - RSS(groups) / RSS(age), for a yes-or-no target and its mean in each group or quarter of age."""
        too_fine = np.count_nonzero(np.bincount(groups)) > len(groups) / _ACCOUNTS_PER_LEVEL
        if too_fine or min(target.sum(), (~target).sum()) < _MIN_ACCOUNTS:
            return 0.0

        def rss(by: Array) -> float:
            mean = ratio(np.bincount(by, target), np.bincount(by))
            return float(((target - mean[by]) ** 2).sum())

        by_age = rss(self.quarter)
        return 1 - rss(groups) / by_age if by_age > _MIN_ACCOUNTS / 2 else 0.0

    def _marks_dormant(self, groups: Array) -> bool:
        """Where closures are not recorded: groups that fill with age, and in which nobody pays any more."""
        age = self.ledger.ages.months_since_default
        payers = (self.cash > 0) & (age > 2 * _RECENT_MONTHS)
        active = payers & self.paid_recently
        active_share = ratio(np.bincount(self.quarter, active), np.bincount(self.quarter, payers))
        expected = np.bincount(groups, payers * active_share[self.quarter])
        quiet = (expected >= 2 * _MIN_ACCOUNTS) & (np.bincount(groups, active) < _DORMANT * expected)
        if not quiet.any() or not np.ptp(age):
            return False
        dormant = quiet[groups]
        return bool(0 < dormant.mean() < 1 and np.corrcoef(dormant, age)[0, 1] > _AGE_CORRELATION)


def _r2_of_number(values: Array, centred: Array) -> float:
    """The larger of that of quantile bins and that of a straight line."""
    bins = min(_BINS, len(values) // _ACCOUNTS_PER_BIN)
    gaps = ~np.isfinite(values)
    edges = np.sort(values)[np.arange(1, bins) * len(values) // bins]
    # Both sides, so that a value that many accounts share gets a bin of its own.
    groups = np.searchsorted(edges, values, "left") + np.searchsorted(edges, values, "right")
    by_bins = _r2_of_groups(np.where(gaps, 2 * bins, groups), centred)
    if gaps.any() or not np.ptp(values):
        return by_bins
    return max(by_bins, float(np.corrcoef(values / np.abs(values).max(), centred)[0, 1] ** 2))


def _r2_of_groups(groups: Array, centred: Array) -> float:
    """The adjusted R² of a one-way analysis of variance."""
    sizes = np.bincount(groups)
    used = np.count_nonzero(sizes)
    if used > len(centred) / _ACCOUNTS_PER_LEVEL:
        return 0.0
    share = ratio(np.bincount(groups, centred) ** 2, sizes).sum() / (centred @ centred)
    return float(1 - (1 - share) * (len(centred) - 1) / (len(centred) - used))
