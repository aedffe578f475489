"""The Cox kernel's records, its risk sets, and the baseline that follows from them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from survlgd.errors import FitError
from survlgd.numerics.blocks import MAX_EXPONENT, TINY, Array, LocalBlocks, Sums, ratio, slices, tail_sums
from survlgd.numerics.likelihoods import efron_sums

Steps = tuple[Array, Array]  # each time's hazard, and the part of it that Efron's rule spares its events
Weight = Array | float  # by time

_CONSTANT = 1e-9  # a calendar covariate's standard deviation below this share of its mean is rounding
_MIN_WITHIN_VARIANCE = 1e-8  # of the standardised calendar covariates at one age; below it they are collinear
_BASELINE_TOLERANCE = 1e-11  # on the relative error of each step of the baseline
_MAX_BASELINE_STEPS = 200


@dataclass(frozen=True)
class Records:
    """Accounts x times. Each stored entry of `events` is one record, which is what Efron's rule counts."""

    events: sparse.csr_array
    censored: sparse.csr_array

    @classmethod
    def single(cls, time: Array, event: Array, weights: Array, times: int) -> "Records":
        """One record per account."""
        return cls(one_per_row(time, weights * event, times), one_per_row(time, weights * ~event, times))

    def by_vintage(self, vintage: Array, vintages: int) -> "Records":
        """With a column for each cell."""

        def spread(matrix: sparse.csr_array) -> sparse.csr_array:
            count, times = matrix.shape
            cells = matrix.indices + times * np.repeat(vintage, np.diff(matrix.indptr))
            return sparse.csr_array((matrix.data, cells, matrix.indptr), (count, vintages * times))

        return Records(spread(self.events), spread(self.censored))

    def scaled(self, factor: Array) -> "Records":
        """With each account's weights multiplied by its factor."""
        by_account = sparse.diags_array(factor, format="csr")
        return Records(by_account @ self.events, by_account @ self.censored)

    def within(self, after: int, last: int, times: int) -> "Records":
        """Those of the times from `after` to before `last`. A later record is censored at their end."""

        def moved(matrix: sparse.csr_array, first: int, end: int) -> sparse.csr_array:
            entries = matrix.tocoo()
            time = entries.col % times
            kept = (time >= first) & (time < end)
            cell = entries.col - np.maximum(time - (last - 1), 0)
            return sparse.csr_array((entries.data[kept], (entries.row[kept], cell[kept])), matrix.shape)

        censored = moved(self.censored, after, times) + moved(self.events, last, times)
        return Records(moved(self.events, after, last), censored)

    def rows(self, rows: slice) -> "Records":
        return Records(_row_slice(self.events, rows), _row_slice(self.censored, rows))


def one_per_row(time: Array, weights: Array, times: int) -> sparse.csr_array:
    present = weights > 0
    pointers = np.append(0, np.cumsum(present)).astype(np.int32)
    return sparse.csr_array((weights[present], time[present].astype(np.int32), pointers), (len(time), times))


def _row_slice(matrix: sparse.csr_array, rows: slice) -> sparse.csr_array:
    pointers = matrix.indptr[rows.start : rows.stop + 1]
    entries = slice(pointers[0], pointers[-1])
    parts = (matrix.data[entries], matrix.indices[entries], pointers - pointers[0])
    return sparse.csr_array(parts, (len(pointers) - 1, matrix.shape[1]))


@dataclass(frozen=True)
class CoxRows:
    X: Array
    weights: Array  # each account's records add up to this
    records: Records
    cluster: Array | None = None

    def blocks(self) -> LocalBlocks["CoxRows"]:
        # Each block returns sums for every time, so with many times the blocks must be few.
        cuts = slices(len(self.X), self.X.shape[1], max(2048, 8 * self.records.events.shape[1]))
        return LocalBlocks([self._where(rows) for rows in cuts])

    def _where(self, rows: slice) -> "CoxRows":
        cluster = None if self.cluster is None else self.cluster[rows]
        return CoxRows(self.X[rows], self.weights[rows], self.records.rows(rows), cluster)


@dataclass(frozen=True)
class Calendar:
    """Covariates that depend only on the calendar month. The first two tables are vintages x times."""

    month: Array
    standard: Array  # with a last axis for the covariate
    mean: Array
    spread: Array

    @classmethod
    def of(cls, month: Array, values: Array, seen: Array) -> "Calendar":
        """`seen` marks the cells that have accounts."""
        mean = values[seen].mean(axis=0)
        spread = values[seen].std(axis=0)
        by_time = ratio((values * seen[..., None]).sum(axis=0), seen.sum(axis=0)[:, None])
        within = (values - by_time)[seen] / np.maximum(spread, _CONSTANT * np.abs(mean) + TINY)
        if np.linalg.eigvalsh(within.T @ within / len(within)).min() < _MIN_WITHIN_VARIANCE:
            raise FitError(
                "The columns in current() are constant, repeat each other, or do not differ between "
                "accounts of one age, as in a single vintage. Leave one out."
            )
        return cls(month, (values - mean) / spread, mean, spread)

    def meat(self, scores: Array) -> Array:
        """From each cell's score, clustered by calendar month."""
        sums = np.zeros((np.ptp(self.month) + 1, scores.shape[-1]))
        np.add.at(sums, self.month - self.month.min(), scores)
        return np.asarray(sums.T @ sums)


@dataclass(frozen=True)
class Cells:
    """Vintages x times x (1, then each covariate): sums of w·r, with the calendar's part of r."""

    events: Array
    at_risk: Array
    survivor_risk: Array  # of w·r alone
    path: Array  # the calendar's covariates
    factor: Array

    @classmethod
    def of(cls, events: Array, censored: Array, path: Array, slopes: Array) -> "Cells":
        factor = np.exp(path @ slopes)
        events = events.reshape(*factor.shape, -1)
        censored = censored.reshape(*factor.shape, -1)
        at_risk = tail_sums(events + censored, axis=1)
        survivor_risk = censored[..., 0].copy()  # not by subtraction: it may be exactly 0
        survivor_risk[:, :-1] += at_risk[:, 1:, 0]
        if len(slopes):
            events = _with_path(events, path) * factor[..., None]
            at_risk = _with_path(at_risk, path) * factor[..., None]
        return cls(events, at_risk, survivor_risk * factor, path, factor)

    def less_path(self, means: Array, weights: Array) -> Array:
        """From times x covariates to cells x covariates, with each cell's own path taken off."""
        if not self.path.size:
            return means[None]
        shifted = np.repeat(means[None], len(self.path), axis=0)
        shifted[..., -self.path.shape[2] :] -= self.path * weights[:, None]
        return shifted


def cumulative_hazards(factor: Array, steps: Array, spared: Array) -> Steps:
    """By cell: the sum of the steps that an event and a censored record have faced."""
    cells = factor.size
    factor = factor if steps.ndim == 1 else factor[..., None]
    total = np.cumsum(steps * factor, axis=1)
    shape = (cells, *total.shape[2:])
    return (total - spared * factor).reshape(shape), total.reshape(shape)


def _with_path(sums: Array, path: Array) -> Array:
    return np.concatenate([sums, sums[..., :1] * path], axis=-1)


@dataclass(frozen=True)
class RiskSets:
    """Per time. An event sees the mean covariate `centre + gap / u`, with u as in `efron_sums`."""

    cells: Cells
    paid_by_cell: Array
    paid: Array  # the events' sum of w
    weight: Array  # the mean weight of an event
    count: Array  # of the events, and at least 1
    at_risk: Array  # this and the next two are sums of w·r
    event_risk: Array
    survivor_risk: Array
    centre: Array  # the events' mean covariate, weighted by w·r
    gap: Array  # the risk set's, less the events'
    sum_log_u: Array
    sum_inverse: Array  # of 1/u
    sum_inverse_square: Array

    @classmethod
    def of(cls, cells: Cells, counts: Array, paid_by_cell: Array, efron: bool) -> "RiskSets":
        paid = paid_by_cell.sum(axis=0)
        events = cells.events.sum(axis=0)
        at_risk = cells.at_risk.sum(axis=0)
        count = np.maximum(counts, 1).astype(float)
        total = np.where(counts > 0, at_risk[:, 0], 1.0)
        event_risk = np.where(counts > 0, events[:, 0], 1.0)
        centre = events[:, 1:] / event_risk[:, None]
        logs = np.zeros(len(count))  # under Breslow's rule every u is 1
        inverses = count.copy()
        squares = count.copy()
        if efron:
            tied = count > 1
            share = event_risk[tied] / total[tied]
            logs[tied], inverses[tied], squares[tied] = efron_sums(count[tied], share)
        return cls(
            cells=cells,
            paid_by_cell=paid_by_cell,
            paid=paid,
            weight=paid / count,
            count=count,
            at_risk=total,
            event_risk=event_risk,
            survivor_risk=cells.survivor_risk.sum(axis=0),
            centre=centre,
            gap=at_risk[:, 1:] / total[:, None] - centre,
            sum_log_u=logs,
            sum_inverse=inverses,
            sum_inverse_square=squares,
        )

    def steps(self, g: Weight = 1.0) -> Steps:
        """The hazards, with each time weighted by g."""
        scale = g * self.weight
        spared = scale * (self.sum_inverse - self.count) / self.event_risk
        return scale * self.sum_inverse / self.at_risk, spared

    def _mean_steps(self, g: Weight = 1.0) -> Steps:
        """The same, multiplied by the mean covariate then at risk."""
        scale = g * self.weight
        step = self.centre * self.sum_inverse[:, None] + self.gap * self.sum_inverse_square[:, None]
        spared = (scale / self.event_risk)[:, None] * (step - self.means())
        return (scale / self.at_risk)[:, None] * step, spared

    def hazards(self, g: Weight) -> Steps:
        """By cell, the cumulative hazard that an event and a censored record have faced."""
        return cumulative_hazards(self.cells.factor, *self.steps(g))

    def mean_hazards(self, g: Array) -> Steps:
        pairs = zip(self._mean_steps(g), self.steps(g), strict=True)
        by_cell = (self.cells.less_path(means, steps) for means, steps in pairs)
        return cumulative_hazards(self.cells.factor, *by_cell)

    def means(self) -> Array:
        return np.asarray(self.centre * self.count[:, None] + self.gap * self.sum_inverse[:, None])

    def event_means(self, g: Array) -> Array:
        """By cell, what each event's covariates are measured from."""
        means = self.cells.less_path(self.means() * (g / self.count)[:, None], g)
        return means.reshape(self.cells.factor.size, means.shape[2])

    def _expected(self, steps: Steps) -> Array:
        """Cells x (1, then each covariate): the sums over the events that these hazards expect."""
        hazard, spared = steps
        return np.asarray(self.cells.at_risk * hazard[:, None] - self.cells.events * spared[:, None])

    def information(self, products: Array, steps: Steps, g: Weight = 1.0) -> Array:
        """From the products of the accounts' own covariates, over the events that `steps` expect.

        With this pass's own steps it is exact. With an earlier pass's it is still a sum of each time's
        covariance, at slightly other weights, which serves a Newton step as well.
        """
        expected = self._expected(steps)
        if self.cells.path.size:
            rows = np.tensordot(self.cells.path, expected[..., 1:], ((0, 1), (0, 1)))
            products = np.vstack([np.hstack([products, rows[:, : len(products)].T]), rows])
        by_time = expected.sum(axis=0)
        mass = by_time[:, 0]
        means = ratio(by_time[:, 1:], mass[:, None])
        # Under Efron's rule, the mean covariate moves from one tied event to the next.
        among_ties = g * self.weight * (self.sum_inverse_square - self.sum_inverse**2 / self.count)
        return np.asarray(products - (means.T * mass) @ means - (self.gap.T * among_ties) @ self.gap)

    def scores_by_cell(self, event_sums: Array) -> Array:
        """`event_sums` has, by cell, the sums of w and of w·x over the events."""
        cells = self.cells
        seen = _with_path(event_sums.reshape(*cells.factor.shape, -1), cells.path)
        steps, spared = self._mean_steps()
        observed = seen[..., 1:] - seen[..., :1] * self.means() / self.count[:, None]
        expected = self._expected(self.steps())[..., 1:]
        expected += cells.events[..., :1] * spared - cells.at_risk[..., :1] * steps
        return np.asarray(observed - expected)


class ProductLimit:
    """Kalbfleisch and Prentice's baseline. Each step h solves sum w·r / (exp(h·r) - 1) = survivors' risk.

    In u = 1/h the sum is convex and rising, and the start is above the root: Newton cannot overshoot.
    """

    def __init__(self, sets: RiskSets) -> None:
        self.sets = sets
        self.solvable = (sets.paid > 0) & (sets.survivor_risk > 0)
        paid = np.where(self.solvable, sets.paid, 1.0)
        survivor_risk = np.where(self.solvable, sets.survivor_risk, 1.0)
        self.linear_root = (survivor_risk + sets.event_risk / 2) / paid  # were the sum linear
        self.u = sets.event_risk / paid / np.log1p(sets.event_risk / survivor_risk)  # were all risks alike

    @property
    def step(self) -> Array:
        """By cell."""
        return np.asarray(self.sets.cells.factor / self.u).ravel()

    def solved(self, sums_at: Callable[[Array], Sums], first: Sums | None = None) -> Array:
        """The cumulative hazard. `sums_at` adds up `product_limit_sums`; `first` has those at the start."""
        sets = self.sets
        factor = sets.cells.factor
        for count in range(_MAX_BASELINE_STEPS):
            with np.errstate(all="ignore"):
                by_cell = first if first and not count else sums_at(self.step)
                total, slope = ((sums.reshape(factor.shape) * factor).sum(axis=0) for sums in by_cell)
                change = np.where(self.solvable & (slope > 0), (total - sets.survivor_risk) / slope, 0.0)
            self.u = self.u * (1 - change)
            # The next change would be this one's square, times how far the sum is from linear.
            if (change**2 * np.abs(self.linear_root / self.u - 1)).max() < _BASELINE_TOLERANCE:
                return np.cumsum(np.where(self.solvable, 1 / self.u, np.where(sets.paid > 0, np.inf, 0.0)))
        raise FitError("The baseline did not converge. Look for extreme values among the covariates.")


def product_limit_sums(step: Array, events: sparse.csr_array, risk: Array) -> Sums:
    """By cell: the sum that must match the survivors' risk, and its derivative in log u."""
    with np.errstate(all="ignore"):
        risk = np.repeat(risk, np.diff(events.indptr))
        cell = events.indices.astype(np.intp)
        hazard = np.clip(risk * step.take(cell), TINY, MAX_EXPONENT)
        odds = 1 / np.expm1(hazard)
        terms = events.data * risk * odds
        return np.bincount(cell, terms, len(step)), np.bincount(cell, terms * hazard * (1 + odds), len(step))
