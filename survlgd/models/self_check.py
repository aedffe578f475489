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

from survlgd.design.formula import Expression
from survlgd.design.sample import MISSING, Labels, Sample, in_order
from survlgd.design.variables import POOL
from survlgd.display import short_number
from survlgd.numerics.blocks import Array, ratio
from survlgd.portfolio.book import Book
from survlgd.portfolio.runoff import final_rates_by_group

ALL = "all"
NO_RECOVERY = "chance of no recovery"
_MATERIAL_GAP = 0.03
_FALSE_ALARMS = 0.05  # shared among the segments of one fit, by Bonferroni's rule
_FEWEST_ACCOUNTS = 30  # for a level to stand alone
_FEWEST_COMPLETE = 10  # for a segment to be judged
wanted: ContextVar[bool] = ContextVar("self_check", default=True)


@contextmanager
def without_self_check() -> Iterator[None]:
    """For a fit that the user never gets, such as a fold's."""
    token = wanted.set(False)
    try:
        yield
    finally:
        wanted.reset(token)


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
        tested = [(ALL, Labels(np.zeros(len(sample), np.intp), [ALL]))]
        for name in kinds:
            # Sorting every value would take longer than all the rest, so the screen cuts by a sample.
            if screened and not self._may_be_biased(levels.get(name) or _fifths(sample.numbers(name), 2000)):
                continue
            labels = levels.get(name) or _fifths(sample.numbers(name))
            if len(labels.names) > 1:
                tested.append((name, labels))
        parts = [self._test(name, labels, _FALSE_ALARMS / tests) for name, labels in tested]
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
        return bool((np.abs(gap) > _MATERIAL_GAP * 2 / 3).any())

    def _test(self, covariate: str, labels: Labels, level: float) -> dict[str, Array]:
        group = labels.codes
        count = len(labels.names)
        predicted, observed, influence = self._whole if count == 1 else self._means(group, count)
        gap = predicted - observed
        complete = np.bincount(group[self._complete_weights > 0], minlength=count)
        complete_share = _shares(self._complete_weights, group, count)
        effective = np.maximum(ratio(1.0, np.bincount(group, complete_share**2, count)), 1)  # Kish's number
        variance = np.maximum(
            self._sandwich(influence, group, count), self._least_variance(predicted, effective)
        )
        variance += self._variance_of_fit(group, count)
        critical = special.stdtrit(np.maximum(effective - 1, 1), 1 - level / 2)
        # Where young accounts are unlike old ones, it is the curve that misses. The complete accounts tell.
        final = self.book.ledger.recovery_rate if self.final is None else self.final
        complete_gap = np.bincount(group, complete_share * (self.predicted - final), count)
        biased = (
            (np.abs(gap) > _MATERIAL_GAP)
            & (self._z(gap, variance, group) > critical)
            & (ratio(complete_gap, gap) > 0.5)
            & (complete >= _FEWEST_COMPLETE)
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

    def _least_variance(self, predicted: Array, effective: Array) -> Array:
        """A few accounts that ended alike show no variance, so they get at least the book's.

        It is scaled down by p(1 - p) for a segment that is predicted nearer to 0 or 1 than the book is.
        """
        whole, _, influence = self._whole
        weights = self._complete_weights
        of_one_account = (influence**2).sum() * ratio(weights.sum() ** 2, weights @ weights)
        scale = np.minimum(ratio(predicted * (1 - predicted), whole * (1 - whole)), 1)
        return np.asarray(of_one_account * scale / effective)

    def _variance_of_fit(self, group: Array, count: int) -> Array:
        """A few large loans set a weighted fit, which is then less sure the further it is from them.

        As for a regression line, that is the variance of the book's mean times the squared distance, in
        standard deviations of the log weight.
        """
        size = np.log(np.where(self.weights > 0, self.weights, 1))
        size -= np.average(size, weights=self.weights)
        spread = np.average(size**2, weights=self.weights)
        if spread < 1e-12:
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
        tiny = 1e-18  # a gap with no variance at all is certain
        own = np.abs(gap) / np.sqrt(variance + tiny)
        return np.asarray(np.maximum(own, apart / np.sqrt(variance_apart + tiny)))


def _shares(weights: Array, group: Array, count: int) -> Array:
    """Each account's share of its group's weight."""
    return np.asarray(weights * ratio(1.0, np.bincount(group, weights, count))[group])


def _common_levels(labels: Labels) -> Labels:
    counts = labels.counts()
    pooled = [name if counts[name] >= _FEWEST_ACCOUNTS else POOL for name in labels.names]
    names = list(
        dict.fromkeys(level for level, name in zip(pooled, labels.names, strict=True) if counts[name])
    )
    return Labels(pd.Index(names).get_indexer(pooled)[labels.codes], names)


def _cuts(values: Array) -> Array:
    """Between the fifths. Each fifth includes its upper cut, and a pile at the top is cut off below it."""
    ordered = in_order(values)
    below_greatest = np.searchsorted(ordered, ordered[-1]) if len(ordered) else 0
    places = np.minimum(np.arange(1, 5) * len(ordered) // 5, below_greatest) - 1
    return np.unique(ordered[places[places >= 0]])


def _fifths(values: Array, sample_size: int | None = None) -> Labels:
    cuts = _cuts(values[:: 1 + len(values) // sample_size] if sample_size else values)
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


def clearest_miss(table: pd.DataFrame) -> tuple[pd.Series, list[str]] | None:
    """The segment that is most clearly missed beyond the book's own gap, and the other covariates missed."""
    whole = table.iloc[0]
    segments = table.iloc[1:]
    missed = segments[segments["biased"] & (segments["covariate"] != NO_RECOVERY)]
    if whole["biased"]:
        missed = missed[(missed["gap"] - whole["gap"]).abs() > _MATERIAL_GAP]
    if not len(missed):
        return None
    clearest = missed.iloc[int(np.argmax(missed["gap"].abs() / (missed["std_error"] + 1e-9)))]
    return clearest, [name for name in missed["covariate"].unique() if name != clearest["covariate"]]


def term_for_fifths(book: Book, name: str) -> str | None:
    """A term that gives each fifth of a number its own coefficient. None for a flag, which has one."""
    values = Sample(book.accounts).numbers(name)
    if len(np.unique(values[~np.isnan(values)])) <= 2:
        return None
    cuts = ", ".join(f"{cut:.6g}" for cut in _cuts(values))
    return f"bin({Expression.column(name).spelling}, cuts=[{cuts}])"
