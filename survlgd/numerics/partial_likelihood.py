"""The Cox kernel for every variant. Covariates stay accounts x terms; the records are sparse weights.

At each time, with r = exp(x'b), the kernel needs the sums of w·r and w·r·x over the events and over the
censored. Everything else is arithmetic on those sums, or a sum with one weight per account.

Covariates that change with the calendar depend only on an account's vintage and the time. The records then
have a column for each vintage and time, called a cell, and the sums are taken by cell first.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
from scipy.linalg import block_diag

from survlgd.errors import FitError
from survlgd.numerics.blocks import Array, Blocks, LocalBlocks, Sums, weighted_product
from survlgd.numerics.estimates import Estimates, Scaling, clustered_meat, meat_sums
from survlgd.numerics.newton import (
    STEP_TOLERANCE,
    Evaluation,
    Solution,
    invert,
    maximise,
    maximise_from_sample,
)
from survlgd.numerics.risk_sets import (
    Calendar,
    Cells,
    CoxRows,
    ProductLimit,
    Records,
    RiskSets,
    Steps,
    Weight,
    cumulative_hazards,
    product_limit_sums,
)

Ties = Literal["efron", "breslow"]

_MAX_INDEX = 600  # exp of it leaves room for a cumulative hazard before it overflows
_MAX_LOG_MEAN_RISK = 100  # beyond this the baseline is recentred; any value far short of overflow would do
_REUSE_INFORMATION = 1e-3  # after so short a step, the last information serves again


class _Block:
    """Standardised covariates behind a column of ones, so that one product gives both sums."""

    def __init__(self, Z: Array, records: Records, cluster: Array | None) -> None:
        self.Z = Z
        self.cluster = cluster
        self.events = records.events
        self.censored = records.censored
        self.events_by_time = self.events.T
        self.censored_by_time = self.censored.T
        cells = self.events.shape[1]
        self.counts = np.bincount(self.events.indices, minlength=cells)
        self.paid = self.events_by_time @ np.ones(len(Z))
        self.observed = np.dot(self.events @ np.ones(cells), Z)[1:]

    def risk(self, beta: Array) -> Array:
        return np.asarray(np.exp(self.Z @ np.append(0.0, beta)))

    def exposure(self, on_events: Array, on_censored: Array) -> Array:
        return np.asarray(self.events @ on_events + self.censored @ on_censored)

    def risk_sums(self, risk: Array) -> Sums:
        """The fields of `_RiskSums`, after the first."""
        weighted = self.Z * risk[:, None]
        events = self.events_by_time @ weighted
        return events, self.censored_by_time @ weighted, self.counts, self.paid, self.observed

    def products(self, risk: Array, hazards: Steps) -> Array:
        """Z'Z, weighted by each account's expected events."""
        return weighted_product(self.Z, risk * self.exposure(*hazards), self.Z)


@dataclass(frozen=True)
class _RiskSums:
    """What one pass over the accounts gives, by cell."""

    beta: Array
    events: Array  # the sums of w·r and of w·r·x
    censored: Array
    counts: Array  # of the events
    paid: Array  # their sum of w
    observed: Array  # their sum of w·x, over all cells

    def moved_to(self, beta: Array) -> "_RiskSums":
        """For a step so short that its square is lost in rounding."""

        def moved(sums: Array) -> Array:
            return np.column_stack([sums @ np.append(1.0, beta - self.beta), sums[:, 1:]])

        return replace(self, beta=beta, events=moved(self.events), censored=moved(self.censored))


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
        self.start = np.zeros(len(self.kept) + (0 if calendar is None else len(calendar.mean)))
        self.use(blocks.map(partial(_standardise, self.scaling, self.kept)))

    def use(self, blocks: Blocks[_Block]) -> None:
        self.blocks = blocks
        self._last: _RiskSums | None = None
        self.steps: Steps | None = None  # the hazards of the last evaluation
        self._information: tuple[Array, Array] | None = None  # coefficients, and the information there

    def use_records(self, records: Records) -> None:
        """Other records for the same accounts, without standardising again."""
        assert isinstance(self.blocks, LocalBlocks)
        ends = np.cumsum([len(block.Z) for block in self.blocks.blocks])
        pairs = zip(self.blocks.blocks, ends, strict=True)
        fresh = [_Block(old.Z, records.rows(slice(end - len(old.Z), end)), old.cluster) for old, end in pairs]
        self.use(LocalBlocks(fresh))

    def _beta(self, theta: Array) -> Array:
        return theta[: len(self.kept)]

    def _path(self, times: int) -> Array:
        return np.zeros((1, times, 0)) if self.calendar is None else self.calendar.standard

    def _sets_of(self, sums: _RiskSums, theta: Array) -> RiskSets:
        if not sums.counts.any():
            raise FitError("No account has an event, so there is nothing to model. Use the mean model.")
        path = self._path(len(sums.counts))
        cells = Cells.of(sums.events, sums.censored, path, theta[len(self.kept) :])
        counts, paid = (values.reshape(len(path), -1) for values in (sums.counts, sums.paid))
        return RiskSets.of(cells, counts.sum(axis=0), paid, efron=self.ties == "efron")

    def risk_sets(self, theta: Array) -> RiskSets:
        beta = self._beta(theta)
        if self._last is None or not np.abs(beta - self._last.beta).max(initial=0) < STEP_TOLERANCE:
            self._last = _RiskSums(beta, *self.blocks.sum(lambda block: block.risk_sums(block.risk(beta))))
        return self._sets_of(self._last.moved_to(beta), theta)

    def evaluate(self, theta: Array) -> Evaluation:
        """In one pass. The information is good enough for a step; `finish` has the exact one."""
        moved = np.inf if self._information is None else np.abs(theta - self._information[0]).max(initial=0)
        sets = self.risk_sets(theta) if moved < _REUSE_INFORMATION else self._update_information(theta)
        assert self._last is not None
        assert self._information is not None
        observed = np.append(self._last.observed, np.tensordot(sets.paid_by_cell, sets.cells.path, 2))
        total = self.scaling.weight
        # Relative to the total weight, so that the value too is free of the currency.
        value = observed @ theta - sets.paid @ np.log(sets.at_risk / total) - sets.weight @ sets.sum_log_u
        score = observed - sets.weight @ sets.means()
        return value / total, score / total, self._information[1] / total

    def _update_information(self, theta: Array) -> RiskSets:
        """The information needs the hazards, which only a whole pass gives, so it takes the last ones."""
        beta = self._beta(theta)
        steps = self.steps or self.risk_sets(theta).steps()
        factor = np.exp(self._path(len(steps[0])) @ theta[len(self.kept) :])
        hazards = cumulative_hazards(factor, *steps)

        def step_sums(block: _Block) -> Sums:
            risk = block.risk(beta)
            return block.products(risk, hazards), *block.risk_sums(risk)

        products, *sums = self.blocks.sum(step_sums)
        self._last = _RiskSums(beta, *sums)
        sets = self._sets_of(self._last, theta)
        level = sets.paid.sum() / products[0, 0]  # 1 where the hazards are this pass's own
        information = sets.information(level * products[1:, 1:], (level * steps[0], level * steps[1]))
        self._information = (theta, information)
        if np.isfinite(information).all():
            self.steps = sets.steps()
        return sets

    def solve(self) -> Solution:
        blocks = self.blocks.sample()
        if blocks is None:
            return maximise(self.evaluate, self.start)
        sample = copy.copy(self)
        sample.use(blocks)

        def evaluate(theta: Array) -> Evaluation:
            self.steps = self.steps or sample.steps
            return self.evaluate(theta)

        return maximise_from_sample(evaluate, sample.evaluate, self.start)

    def solve_from(self, start: Array | None, min_gain: float) -> Solution:
        return maximise(self.evaluate, self.start if start is None else start, min_gain)

    def finish(self, solution: Solution) -> tuple[Estimates, Array, float]:
        """The estimates, the baseline's cumulative hazard, and the index at which that baseline holds."""
        sets = self.risk_sets(solution.theta)
        beta = self._beta(solution.theta)
        baseline = ProductLimit(sets)
        step = baseline.step
        scores = _ScoreResiduals(sets, np.ones(len(sets.paid)))

        def closing_sums(block: _Block) -> Sums:
            """For the information, the sandwich's meat and the baseline."""
            risk = block.risk(beta)
            meat = meat_sums(scores.of(block, risk), block.cluster)
            return block.products(risk, scores.hazards), *meat, *product_limit_sums(step, block.events, risk)

        products, meat, clustered, *baseline_sums = self.blocks.sum(closing_sums)
        total = self.scaling.weight
        information = sets.information(products[1:, 1:], sets.steps()) / total
        back, labels = self.unscaling(["main"])
        means = np.append(self.scaling.mean[self.kept], self.calendar.mean if self.calendar else [])

        def estimates_from(meat: Array) -> Estimates:
            return Estimates.of(solution, information, meat / total**2, back, labels)

        estimates = estimates_from(clustered_meat(meat, clustered))
        if self.calendar is not None:
            by_month = self.calendar.meat(self.scores_by_cell(solution.theta))
            estimates = estimates.with_larger_errors(estimates_from(by_month), estimates.parts == "current")
        estimates = estimates.with_dropped(self.scaling, {"main": self.offered})
        hazard, shift = self._solve_baseline(baseline, beta, tuple(baseline_sums))
        return estimates, hazard, float(estimates.values @ means) + shift

    def unscaling(self, parts: Sequence[str]) -> tuple[Array, list[tuple[str, int]]]:
        """The matrix back to the covariates' own scale, and each coefficient's part and column."""
        spread = self.calendar.spread if self.calendar else np.zeros(0)
        back = block_diag(*[self.scaling.back(self.kept, 0)] * len(parts), np.diag(1 / spread))
        labels = [(part, int(column)) for part in parts for column in self.kept]
        return back, labels + [("current", len(self.offered) + at) for at in range(len(spread))]

    def information(self, theta: Array, g: Weight = 1.0) -> Array:
        """The exact one, with each time weighted by g."""
        sets = self.risk_sets(theta)
        beta = self._beta(theta)
        hazards = sets.hazards(g)
        (products,) = self.blocks.sum(lambda block: (block.products(block.risk(beta), hazards),))
        return sets.information(products[1:, 1:], sets.steps(g), g)

    def score_residuals(self, theta: Array) -> Array:
        """By account, for a book in memory."""
        sets = self.risk_sets(theta)
        scores = _ScoreResiduals(sets, np.ones(len(sets.paid)))
        return np.vstack(
            self.blocks.sum(lambda block: ([scores.of(block, block.risk(self._beta(theta)))],))[0]
        )

    def scores_by_cell(self, theta: Array) -> Array:
        (totals,) = self.blocks.sum(lambda block: (block.events_by_time @ block.Z,))
        return self.risk_sets(theta).scores_by_cell(totals)

    def baseline_steps(self, theta: Array) -> Array:
        """Each time's hazard at the mean covariates. It is infinite from a time that nobody survives."""
        hazard, shift = self._solve_baseline(ProductLimit(self.risk_sets(theta)), self._beta(theta), None)
        with np.errstate(invalid="ignore"):
            return np.where(np.isinf(hazard), np.inf, np.diff(hazard, prepend=0) * np.exp(-shift))

    def _solve_baseline(self, baseline: ProductLimit, beta: Array, first: Sums | None) -> tuple[Array, float]:
        """The cumulative hazard, and how far from the mean index it holds.

        A separated level can drag the mean index so far from every other account's that exp overflows.
        The baseline then holds at the mean risk instead.
        """

        def sums_at(step: Array) -> Sums:
            return self.blocks.sum(lambda block: product_limit_sums(step, block.events, block.risk(beta)))

        sets = baseline.sets
        log_mean_risk = float(np.log(sets.at_risk[sets.paid > 0][0] / self.scaling.weight))
        shift = log_mean_risk if abs(log_mean_risk) > _MAX_LOG_MEAN_RISK else 0.0
        return baseline.solved(sums_at, first) * np.exp(shift), shift

    def survival_to_end(self, theta: Array, Z: Array) -> Array:
        """Of accounts with these standardised covariates."""
        hazard, shift = self._solve_baseline(ProductLimit(self.risk_sets(theta)), self._beta(theta), None)
        return survival(hazard[-1:], Z @ theta - shift)[:, 0]

    def proportional_hazards_test(self, theta: Array, g: Array) -> tuple[Array, Array]:
        """The score for each term's interaction with g(time), and its variance clustered by account."""
        sets = self.risk_sets(theta)
        beta = self._beta(theta)
        ones = np.ones(len(g))
        g = g - sets.paid @ g / sets.paid.sum()

        scores = [_ScoreResiduals(sets, ones), _ScoreResiduals(sets, g)]

        def score_products(block: _Block) -> Sums:
            risk = block.risk(beta)
            return meat_sums(np.hstack([each.of(block, risk) for each in scores]), block.cluster)

        meat = clustered_meat(*self.blocks.sum(score_products))
        by_cell = np.tile(g, len(sets.cells.path))
        (observed,) = self.blocks.sum(lambda block: ((block.events @ by_cell) @ block.Z[:, 1:],))
        observed = np.append(observed, np.tensordot(sets.paid_by_cell * g, sets.cells.path, 2))
        # What remains of the interaction's score once the fitted coefficients have taken their part.
        remainder = np.hstack(
            [-self.information(theta, g) @ invert(self.information(theta)), np.eye(len(theta))]
        )
        return observed - (g * sets.weight) @ sets.means(), remainder @ meat @ remainder.T


class _ScoreResiduals:
    """Lin and Wei's score residuals, with each time weighted by g. It holds what they need, by cell."""

    def __init__(self, sets: RiskSets, g: Array) -> None:
        self.g = np.tile(g, len(sets.cells.path))
        self.hazards = sets.hazards(g)
        self.mean_hazards = sets.mean_hazards(g)
        self.means = sets.event_means(g)

    def of(self, block: _Block, risk: Array) -> Array:
        residuals = block.exposure(*self.mean_hazards)
        residuals *= risk[:, None]
        residuals -= block.events @ self.means
        martingale = block.events @ self.g - risk * block.exposure(*self.hazards)
        residuals[:, : block.Z.shape[1] - 1] += block.Z[:, 1:] * martingale[:, None]
        return residuals


def _standardise(scaling: Scaling, kept: Array, rows: CoxRows) -> _Block:
    return _Block(np.ascontiguousarray(scaling.standardise(rows.X, kept)), rows.records, rows.cluster)


def survival(cumulative_hazard: Array, index: Array) -> Array:
    """Accounts x times."""
    return np.asarray(np.exp(-np.outer(np.exp(np.clip(index, -_MAX_INDEX, _MAX_INDEX)), cumulative_hazard)))
