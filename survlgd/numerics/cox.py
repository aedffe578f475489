"""The Cox kernel for every variant. Covariates stay accounts x terms; the records are sparse weights.

At each time, with r = exp(x'b), the kernel needs the sums of w·r and w·r·x over the events and over the
censored. Everything else is arithmetic on those sums, or a second pass with one weight per account.

Covariates that change with the calendar depend only on an account's vintage and the time. The records then
have a column for each vintage and time, called a cell, and the sums are taken by cell first.
"""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from survlgd.errors import FitError
from survlgd.numerics.blocks import Array, Blocks, LocalBlocks, Sums, slices
from survlgd.numerics.clusters import shared_rows, with_cross_products
from survlgd.numerics.estimates import Estimates
from survlgd.numerics.newton import Evaluation, Solution, invert, maximise
from survlgd.numerics.risk_sets import Calendar, Cells, RiskSets
from survlgd.numerics.scaling import Scaling

Ties = Literal["efron", "breslow"]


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
        return LocalBlocks([self._rows(rows) for rows in cuts])

    def _rows(self, rows: slice) -> "CoxRows":
        cluster = None if self.cluster is None else self.cluster[rows]
        return CoxRows(self.X[rows], self.weights[rows], self.records.rows(rows), cluster)


class _Block:
    """Standardised covariates behind a column of ones, so that one product gives both sums."""

    def __init__(self, Z: Array, records: Records, cluster: Array | None) -> None:
        self.Z = Z
        self.cluster = cluster
        self.events = records.events
        self.censored = records.censored
        self.events_by_time = self.events.T
        self.censored_by_time = self.censored.T

    def risk(self, beta: Array) -> Array:
        return np.asarray(np.exp(self.Z @ np.append(0.0, beta)))

    def exposure(self, on_events: Array, on_censored: Array) -> Array:
        return np.asarray(self.events @ on_events + self.censored @ on_censored)


class CoxProblem:
    """`calendar` has the covariates that change with the calendar. Their coefficients come last."""

    def __init__(self, blocks: Blocks[CoxRows], ties: Ties, calendar: Calendar | None = None) -> None:
        self.scaling = Scaling.learn(blocks)
        self.ties = ties
        self.calendar = calendar
        self.offered = np.arange(len(self.scaling.mean))
        self.kept = self.scaling.independent(self.offered)
        if len(self.kept):
            self.scaling.check_enough_rows(len(self.kept) + 1, len(self.offered))
        self._use(blocks.map(partial(_standardise, self.scaling, self.kept)))

    def _use(self, blocks: Blocks[_Block]) -> None:
        self.blocks = blocks
        counts, paid, total = blocks.sum(_event_totals)
        if not counts.any():
            raise FitError("No account has an event, so there is nothing to model. Use the mean model.")
        self.path = np.zeros((1, len(counts), 0)) if self.calendar is None else self.calendar.standard
        self.paid_by_cell = paid.reshape(len(self.path), -1)
        self.counts = counts.reshape(len(self.path), -1).sum(axis=0)
        self.paid = self.paid_by_cell.sum(axis=0)
        self.event_total = np.append(total, np.tensordot(self.paid_by_cell, self.path, 2))
        self.ones = np.ones(len(self.counts))

    def use_records(self, records: Records) -> None:
        """Other records for the same accounts, without standardising again."""
        assert isinstance(self.blocks, LocalBlocks)
        ends = np.cumsum([len(block.Z) for block in self.blocks.blocks])
        pairs = zip(self.blocks.blocks, ends, strict=True)
        self._use(
            LocalBlocks(
                [_Block(old.Z, records.rows(slice(end - len(old.Z), end)), old.cluster) for old, end in pairs]
            )
        )

    def _beta(self, theta: Array) -> Array:
        return theta[: len(self.kept)]

    def _risk_sets(self, theta: Array) -> RiskSets:
        events, censored = self.blocks.sum(partial(_risk_sums, self._beta(theta)))
        cells = Cells.of(events, censored, self.path, theta[len(self.kept) :])
        return RiskSets.of(cells, self.counts, self.paid, efron=self.ties == "efron")

    def _information(self, theta: Array, sets: RiskSets, g: Array) -> Array:
        (products,) = self.blocks.sum(partial(_weighted_products, self._beta(theta), *sets.hazards(g)))
        return np.asarray(sets.with_calendar_products(products[1:, 1:], g) - sets.mean_squares(g))

    def evaluate(self, theta: Array) -> Evaluation:
        sets = self._risk_sets(theta)
        total = self.scaling.weight
        # Relative to the total weight, so that the value too is free of the currency.
        value = self.event_total @ theta - self.paid @ np.log(sets.at_risk / total) - sets.weight @ sets.logs
        score = self.event_total - sets.weight @ sets.means()
        return value / total, score / total, self._information(theta, sets, self.ones) / total

    def solve(self, start: Array | None = None) -> Solution:
        return maximise(self.evaluate, np.zeros(len(self.event_total)) if start is None else start)

    def _meat(self, theta: Array, scores: list["_ScoreParts"]) -> Array:
        return with_cross_products(*self.blocks.sum(partial(_score_products, self._beta(theta), scores)))

    def finish(self, solution: Solution) -> tuple[Estimates, Array, float]:
        """The estimates, the baseline's cumulative hazard, and the index at which that baseline holds."""
        sets = self._risk_sets(solution.theta)
        meat = self._meat(solution.theta, [_ScoreParts(sets, self.ones)])
        back = self.scaling.back(self.kept, 0)
        labels = [("main", int(column)) for column in self.kept]
        means = self.scaling.mean[self.kept]
        if self.calendar is not None:
            back = block_diag(back, np.diag(1 / self.calendar.spread))
            labels += [("current", len(self.offered) + at) for at in range(len(self.calendar.mean))]
            means = np.append(means, self.calendar.mean)

        def estimates_from(meat: Array) -> Estimates:
            return Estimates.of(solution, solution.information, meat / self.scaling.weight**2, back, labels)

        estimates = estimates_from(meat)
        if self.calendar is not None:
            (totals,) = self.blocks.sum(lambda block: (block.events_by_time @ block.Z,))
            by_month = self.calendar.meat(sets.scores_by_cell(totals))
            estimates = estimates.with_larger_errors(estimates_from(by_month), estimates.parts == "current")
        estimates = estimates.noting_dropped(self.scaling, {"main": self.offered})
        return estimates, self.baseline(solution.theta, sets), float(estimates.values @ means)

    def baseline(self, theta: Array, sets: RiskSets | None = None) -> Array:
        """Kalbfleisch and Prentice: each step h solves sum of w·r / (exp(h·r) - 1) = the risk that stays."""
        sets = sets or self._risk_sets(theta)
        factor = sets.cells.factor
        solved = (self.counts > 0) & (sets.staying > 0)
        # In u = 1/h the sum is convex and rising, and the start is above the root: Newton cannot overshoot.
        u = np.where(solved, (sets.staying + sets.leaving / 2) / np.where(solved, self.paid, 1), 1.0)
        events = self.blocks.map(partial(_event_risks, self._beta(theta)))
        for _ in range(200):
            with np.errstate(all="ignore"):
                by_cell = events.sum(partial(_staying_sums, (factor / u).ravel()))
                total, slope = ((sums.reshape(factor.shape) * factor).sum(axis=0) for sums in by_cell)
                change = np.where(solved & (slope > 0), (total - sets.staying) / slope, 0.0)
            u = u * (1 - change)
            if np.abs(change).max() < 1e-6:  # the next change would be its square
                return np.cumsum(np.where(solved, 1 / u, np.where(self.counts > 0, np.inf, 0.0)))
        raise FitError("The baseline did not converge. Look for extreme values among the covariates.")

    def proportional_hazards_test(self, theta: Array, g: Array) -> tuple[Array, Array]:
        """The score for each term's interaction with g(time), and its variance clustered by account."""
        sets = self._risk_sets(theta)
        g = g - self.paid @ g / self.paid.sum()
        meat = self._meat(theta, [_ScoreParts(sets, self.ones), _ScoreParts(sets, g)])
        by_cell = np.tile(g, len(self.path))
        (observed,) = self.blocks.sum(lambda block: ((block.events @ by_cell) @ block.Z[:, 1:],))
        observed = np.append(observed, np.tensordot(self.paid_by_cell * g, self.path, 2))
        # What remains of the interaction's score once the fitted coefficients have taken their part.
        shift = self._information(theta, sets, g) @ invert(self._information(theta, sets, self.ones))
        remainder = np.hstack([-shift, np.eye(len(theta))])
        return observed - (g * sets.weight) @ sets.means(), remainder @ meat @ remainder.T


class _ScoreParts:
    """What an account's score residual needs from the risk sets, by cell."""

    def __init__(self, sets: RiskSets, g: Array) -> None:
        self.g = np.tile(g, len(sets.cells.path))
        self.hazards = sets.hazards(g)
        self.mean_hazards = sets.mean_hazards(g)
        self.means = sets.event_means(g)

    def residuals(self, block: _Block, risk: Array) -> Array:
        residuals = block.exposure(*self.mean_hazards)
        residuals *= risk[:, None]
        residuals -= block.events @ self.means
        unexpected = block.events @ self.g - risk * block.exposure(*self.hazards)
        residuals[:, : block.Z.shape[1] - 1] += block.Z[:, 1:] * unexpected[:, None]
        return residuals


def _standardise(scaling: Scaling, kept: Array, rows: CoxRows) -> _Block:
    return _Block(scaling.standardise(rows.X, kept, order="C"), rows.records, rows.cluster)


def _event_totals(block: _Block) -> Sums:
    events = block.events
    times = block.events.shape[1]
    paid = block.events_by_time @ np.ones(len(block.Z))
    return np.bincount(events.indices, minlength=times), paid, ((events @ np.ones(times)) @ block.Z)[1:]


def _risk_sums(beta: Array, block: _Block) -> Sums:
    weighted = block.Z * block.risk(beta)[:, None]
    return block.events_by_time @ weighted, block.censored_by_time @ weighted


def _weighted_products(beta: Array, on_events: Array, on_censored: Array, block: _Block) -> Sums:
    expected = block.risk(beta) * block.exposure(on_events, on_censored)
    return ((block.Z * expected[:, None]).T @ block.Z,)


def _score_products(beta: Array, scores: list[_ScoreParts], block: _Block) -> Sums:
    risk = block.risk(beta)
    residuals = np.hstack([parts.residuals(block, risk) for parts in scores])
    chosen = shared_rows(block.cluster)
    return residuals.T @ residuals, [] if block.cluster is None else [
        (block.cluster[chosen], residuals[chosen])
    ]


def _event_risks(beta: Array, block: _Block) -> tuple[sparse.csr_array, Array]:
    return block.events, block.risk(beta)


def _staying_sums(step: Array, events_and_risk: tuple[sparse.csr_array, Array]) -> Sums:
    """The sum that must match the risk that stays, and its derivative in log u."""
    events, risk = events_and_risk
    risk = np.repeat(risk, np.diff(events.indptr))
    time = events.indices.astype(np.intp)
    hazard = np.clip(risk * step.take(time), 1e-300, 700)
    odds = 1 / np.expm1(hazard)
    terms = events.data * risk * odds
    return np.bincount(time, terms, len(step)), np.bincount(time, terms * hazard * (1 + odds), len(step))


def survival(cumulative_hazard: Array, index: Array) -> Array:
    """Accounts x times."""
    return np.asarray(np.exp(-np.outer(np.exp(np.clip(index, -600, 600)), cumulative_hazard)))
