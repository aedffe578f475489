"""Sets a model's mean prediction against the book's own recovery, for the book and for each segment."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

from survlgd.design.bins import cut_above
from survlgd.design.formula import Expression
from survlgd.design.sample import MISSING, Labels, Sample, in_order
from survlgd.design.variables import POOL
from survlgd.display import short_number
from survlgd.numerics.blocks import Array, ratio
from survlgd.portfolio.book import Book
from survlgd.portfolio.runoff import final_rates_by_group
from survlgd.wording import of_models

_ALL = "all"
NO_RECOVERY = "chance of no recovery"
_ALPHA = 0.05  # the family-wise error rate of one fit's segments, by Bonferroni's rule
# Judgements of what is worth a warning.
_MATERIAL_GAP = 0.03
_SCREENING_GAP = _MATERIAL_GAP * 2 / 3  # the screen is approximate, so it lets smaller gaps through
_SCREENING_ACCOUNTS = 2000  # by which the screen cuts: sorting every value would take longer than the rest
_MIN_CONFIRMED_SHARE = 0.5  # of a gap, that the complete accounts must show too
_MIN_ACCOUNTS = 30  # for a level to stand alone
_MIN_COMPLETE = 10  # for a segment to be judged
_MIN_STD_ERROR = 1e-9  # a gap with no variance at all is certain
_ROUNDING = 1e-12  # weights whose logarithms vary by less are equal

enabled: ContextVar[bool] = ContextVar("self_check", default=True)


@contextmanager
def without_self_check() -> Iterator[None]:
    """For a fit that the user never gets, such as a fold's."""
    token = enabled.set(False)
    try:
        yield
    finally:
        enabled.reset(token)


@dataclass(frozen=True)
class BiasTest:
    """Each array has every account of the book. One that the model is not held to has no weight.

    The benchmark is the mean of `final`; or without that, the recovery curve at the horizon.
    """

    book: Book
    weights: Array
    predicted: Array
    final: Array | None

    def table(self, kinds: Mapping[str, str], screened: bool = False) -> pd.DataFrame:
        """A row for the book, and one for each segment of these covariates.

        With `screened`, a covariate is left out where a quick approximation shows no sizeable gap.
        """
        sample = Sample(self.book.accounts)
        levels = {name: _common_levels(sample.labels(name)) for name in kinds if kinds[name] != "number"}
        tests = 1 + sum(len(levels[name].names) if name in levels else 5 for name in kinds)
        tested = [(_ALL, Labels(np.zeros(len(sample), np.intp), [_ALL]))]
        for name in kinds:
            if screened:
                rough = levels.get(name) or _quintiles(sample.numbers(name), _SCREENING_ACCOUNTS)
                if not self._may_be_biased(rough):
                    continue
            labels = levels.get(name) or _quintiles(sample.numbers(name))
            if len(labels.names) > 1:
                tested.append((name, labels))
        parts = [self._test(name, labels, _ALPHA / tests) for name, labels in tested]
        return pd.DataFrame({column: np.concatenate([part[column] for part in parts]) for column in parts[0]})

    @cached_property
    def _complete_weights(self) -> Array:
        """Those of the accounts whose final rate is known."""
        return self.weights if self.final is not None else self.weights * self.book.ledger.complete

    @cached_property
    def _whole(self) -> tuple[Array, Array, Array]:
        return self._means(np.zeros(len(self.book), np.intp), 1)

    def _means(self, group: Array, count: int) -> tuple[Array, Array, Array]:
        """By group, predicted and observed recovery; and each account's influence on its group's gap."""
        share = _shares(self.weights, group, count)
        predicted = np.bincount(group, share * self.predicted, count)
        if self.final is None:
            observed, influence = final_rates_by_group(self.book.ledger, self.weights, group, count)
        else:
            observed = np.bincount(group, share * self.final, count)
            influence = share * (self.final - observed[group])
        return predicted, observed, share * (self.predicted - predicted[group]) - influence

    def _may_be_biased(self, labels: Labels) -> bool:
        """The book's influence values sum to about each segment's gap, without a pass over the payments."""
        predicted, observed, influence = self._whole
        share = np.bincount(labels.codes, self.weights) / self.weights.sum()
        gap = ratio(np.bincount(labels.codes, influence), share) + predicted - observed
        return bool((np.abs(gap) > _SCREENING_GAP).any())

    def _test(self, covariate: str, labels: Labels, level: float) -> dict[str, Array]:
        group = labels.codes
        count = len(labels.names)
        predicted, observed, influence = self._whole if count == 1 else self._means(group, count)
        gap = predicted - observed
        complete = np.bincount(group[self._complete_weights > 0], minlength=count)
        complete_share = _shares(self._complete_weights, group, count)
        effective = np.maximum(ratio(1.0, np.bincount(group, complete_share**2, count)), 1)  # Kish's number
        floor = self._variance_floor(predicted, effective)
        variance = np.maximum(self._sandwich(influence, group, count), floor)
        variance += self._leverage_variance(group, count)
        critical = special.stdtrit(np.maximum(effective - 1, 1), 1 - level / 2)
        # Where young accounts are unlike old ones, it is the curve that misses. The complete accounts tell.
        final = self.book.ledger.recovery_rate if self.final is None else self.final
        complete_gap = np.bincount(group, complete_share * (self.predicted - final), count)
        biased = (
            (np.abs(gap) > _MATERIAL_GAP)
            & (self._z(gap, variance, group) > critical)
            & (ratio(complete_gap, gap) > _MIN_CONFIRMED_SHARE)
            & (complete >= _MIN_COMPLETE)
        )
        at_horizon = np.where(complete > 0, 1.0, np.nan)
        columns = {
            "covariate": np.full(count, covariate, object),
            "segment": np.array(labels.names, object),
            "accounts": np.bincount(group[self.weights > 0], minlength=count),
            "complete": np.bincount(group[(self.weights > 0) & self.book.ledger.complete], minlength=count),
            "predicted": predicted,
            "observed": observed * at_horizon,
            "gap": gap * at_horizon,
            "std_error": np.where(complete > 1, np.sqrt(variance), np.nan),
            "biased": biased,
        }
        return {name: values[columns["accounts"] > 0] for name, values in columns.items()}

    def _sandwich(self, influence: Array, group: Array, count: int) -> Array:
        """The variance of each group's gap, clustered by loan."""
        if self.book.shared_loan is None:
            return np.bincount(group, influence**2, count)
        cells, cell = np.unique(self.book.loan_rank * count + group, return_inverse=True)
        return np.bincount(cells % count, np.bincount(cell, influence) ** 2, count)

    def _variance_floor(self, predicted: Array, effective: Array) -> Array:
        """A few accounts that ended alike show no variance, so they get at least the book's.

        It is scaled down by p(1 - p) for a segment that is predicted nearer to 0 or 1 than the book is.
        """
        whole, _, influence = self._whole
        weights = self._complete_weights
        of_one_account = (influence**2).sum() * ratio(weights.sum() ** 2, weights @ weights)
        scale = np.minimum(ratio(predicted * (1 - predicted), whole * (1 - whole)), 1)
        return np.asarray(of_one_account * scale / effective)

    def _leverage_variance(self, group: Array, count: int) -> Array:
        """A few large loans set a weighted fit, which is then less sure the further it is from them.

        As for a regression line, that is the variance of the book's mean times the squared distance, in
        standard deviations of the log weight.
        """
        size = np.log(np.where(self.weights > 0, self.weights, 1))
        size -= np.average(size, weights=self.weights)
        spread = np.average(size**2, weights=self.weights)
        if spread < _ROUNDING:
            return np.zeros(count)
        distance = np.bincount(group, _shares(self.weights, group, count) * size, count)
        return np.asarray((self._whole[2] ** 2).sum() * distance**2 / spread)

    def _z(self, gap: Array, variance: Array, group: Array) -> Array:
        """The gap in standard errors, or its distance from the whole book's gap, whichever is the clearer.

        A fit takes its level from the same accounts, so the chance that all segments share cancels out.
        """
        share = np.bincount(group, self.weights, len(gap)) / self.weights.sum()
        apart = (gap - share @ gap) * np.sign(gap)
        variance_apart = variance * (1 - 2 * share) + share**2 @ variance
        own = np.abs(gap) / np.sqrt(variance + _MIN_STD_ERROR**2)
        return np.asarray(np.maximum(own, apart / np.sqrt(variance_apart + _MIN_STD_ERROR**2)))


def _shares(weights: Array, group: Array, count: int) -> Array:
    """Each account's share of its group's weight."""
    return np.asarray(weights * ratio(1.0, np.bincount(group, weights, count))[group])


def _common_levels(labels: Labels) -> Labels:
    counts = labels.counts()
    pooled = [name if counts[name] >= _MIN_ACCOUNTS else POOL for name in labels.names]
    seen = [level for level, name in zip(pooled, labels.names, strict=True) if counts[name]]
    names = list(dict.fromkeys(seen))
    return Labels(pd.Index(names).get_indexer(pooled)[labels.codes], names)


def _quintile_cuts(values: Array) -> Array:
    """Between the fifths. Each fifth includes its upper cut, and a pile at the top is cut off below it."""
    ordered = in_order(values)
    below_greatest = np.searchsorted(ordered, ordered[-1]) if len(ordered) else 0
    places = np.minimum(np.arange(1, 5) * len(ordered) // 5, below_greatest) - 1
    return np.unique(ordered[places[places >= 0]])


def _quintiles(values: Array, sample_size: int | None = None) -> Labels:
    cuts = _quintile_cuts(values[:: 1 + len(values) // sample_size] if sample_size else values)
    codes = np.zeros(len(values), np.int8)
    for cut in cuts:
        codes += values > cut
    names = ["given"]
    if shown := [short_number(cut) for cut in cuts]:
        between = [f"above {low} and up to {high}" for low, high in pairwise(shown)]
        names = [f"up to {shown[0]}", *between, f"above {shown[-1]}"]
    if (missing := np.isnan(values)).any():
        codes[missing] = len(names)
        names.append(MISSING)
    return Labels(codes.astype(np.intp), names)


def findings(
    table: pd.DataFrame, book: Book, kinds: Mapping[str, str], model: str, remedy: of_models.Remedy
) -> list[str]:
    """What a fit warns of, from a table of `BiasTest`."""
    found: list[str] = []
    if table["biased"][0]:
        found.append(of_models.book_missed(model, table.iloc[0].to_dict(), remedy))
    if miss := _worst_segment(table):
        segment, others = miss
        name = segment["covariate"]
        term = _quintile_term(book, name) if kinds[name] == "number" else None
        found.append(of_models.segment_missed(model, segment.to_dict(), others, remedy, term))
    for row in table[table["biased"] & (table["covariate"] == NO_RECOVERY)].itertuples():
        found.append(of_models.mass_at_zero_missed(row.predicted, row.observed))
    return found


def _worst_segment(table: pd.DataFrame) -> tuple[pd.Series, list[str]] | None:
    """The segment that is most clearly missed beyond the book's own gap, and the other covariates missed."""
    whole = table.iloc[0]
    segments = table.iloc[1:]
    missed = segments[segments["biased"] & (segments["covariate"] != NO_RECOVERY)]
    if whole["biased"]:
        missed = missed[(missed["gap"] - whole["gap"]).abs() > _MATERIAL_GAP]
    if not len(missed):
        return None
    worst = missed.iloc[int(np.argmax(missed["gap"].abs() / (missed["std_error"] + _MIN_STD_ERROR)))]
    return worst, [name for name in missed["covariate"].unique() if name != worst["covariate"]]


def _quintile_term(book: Book, name: str) -> str | None:
    """A term that gives each fifth of a number its own coefficient. None for a flag, which has one."""
    values = Sample(book.accounts).numbers(name)
    if len(np.unique(values[~np.isnan(values)])) <= 2:
        return None
    ordered = in_order(values)
    cuts = ", ".join(f"{cut_above(cut, ordered):.12g}" for cut in _quintile_cuts(values))
    return f"bin({Expression.column(name).spelling}, cuts=[{cuts}])"
