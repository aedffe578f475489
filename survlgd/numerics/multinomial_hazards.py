"""A monthly multinomial logit for the ways of ending, without a row for each account and month.

Exit k's log odds against staying are level[k, piece of the month] + x'b[k] + z'g[k], where z depends on the
vintage and the month. A block holds accounts x months tables of probabilities, but its covariates only once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from survlgd.numerics.blocks import Array, LocalBlocks, Sums, slices
from survlgd.numerics.estimates import INTERCEPT, Estimates, Scaling, clustered_meat, meat_sums
from survlgd.numerics.newton import Evaluation, maximise, penalised
from survlgd.numerics.regression import Rows
from survlgd.numerics.risk_sets import Calendar

_CERTAIN_RIDGE = 1e-9  # keeps a level finite in a month that no account survives
_MIN_BLOCK_ROWS = 1024  # half the usual, since an account has a row of months for each exit


@dataclass(frozen=True)
class Exit:
    name: str
    kind: int  # its code among the accounts' endings
    piece: Array  # of each month's baseline; -1 where this exit cannot happen
    columns: Array  # of X
    followed: Array  # of the calendar's covariates


class _Hazard:
    """An exit's part of the design. Its coefficients lie in theta from `start`: by cell, then by account."""

    def __init__(self, way: Exit, columns: Array, path: Array, start: int) -> None:
        self.exit = way
        self.columns = columns
        # By cell: an indicator for each piece of the baseline, and then the calendar's covariates.
        pieces = way.piece[:, None] == np.arange(way.piece.max() + 1)
        pieces = np.broadcast_to(pieces, (len(path), *pieces.shape))
        by_cell = np.concatenate([pieces, path[..., way.followed]], axis=-1)
        self.by_cell = by_cell.reshape(len(path) * len(way.piece), -1)
        self.cell_place = slice(start, start + self.by_cell.shape[1])
        self.own_place = slice(self.cell_place.stop, self.cell_place.stop + len(columns))
        self.place = slice(start, self.own_place.stop)


@dataclass(frozen=True)
class _Block:
    Z: Array
    weights: Array
    kind: Array
    month: Array  # from 1
    vintage: Array
    cluster: Array | None

    def weighted(self) -> Array:
        """The weight, and then each covariate times it."""
        return np.column_stack([self.weights, self.Z * self.weights[:, None]])

    def residuals(self, way: Exit, chances: Array) -> Array:
        """Accounts x months: whether the account took this exit then, less its chance."""
        residuals = -chances
        residuals[np.arange(len(residuals)), self.month - 1] += self.kind == way.kind
        return residuals


class ExitProblem:
    """`rows.y` has each account's ending, its last month and its vintage."""

    def __init__(self, rows: Rows, exits: Sequence[Exit], calendar: Calendar | None) -> None:
        self.scaling = Scaling.learn(rows.blocks())
        self.calendar = calendar
        self.months = len(exits[0].piece)
        path = np.zeros((1, self.months, 0)) if calendar is None else calendar.standard
        self.vintages = len(path)
        self.hazards: list[_Hazard] = []
        self.size = 0
        for way in exits:
            self.hazards.append(_Hazard(way, self.scaling.independent(way.columns), path, self.size))
            self.size = self.hazards[-1].place.stop
        # Accounts of like length share a block, which then stops at their last month.
        rows = rows.where(np.argsort(rows.y[:, 1], kind="stable"))
        parts = slices(len(rows.y), self.months, _MIN_BLOCK_ROWS)
        self.blocks = LocalBlocks([self._block(rows.where(part)) for part in parts])

    def _block(self, rows: Rows) -> _Block:
        Z = (rows.X - self.scaling.mean) / np.where(self.scaling.spread > 0, self.scaling.spread, 1)
        kind, month, vintage = rows.y.T
        return _Block(Z, rows.weights / self.scaling.weight, kind, month, vintage, rows.cluster)

    def fit(self, levels: Sequence[Array], certain: Array) -> tuple[Estimates, Array]:
        """The slopes, and exits x months of log odds at covariates of 0.

        Args:
            levels: where each exit's pieces start from.
            certain: the months that no account survives.
        """
        start = np.zeros(self.size)
        ridge = np.zeros(self.size)
        for hazard, level in zip(self.hazards, levels, strict=True):
            piece = hazard.exit.piece
            start[hazard.place][: len(level)] = level
            ridge[hazard.place][piece[certain & (piece >= 0)]] = _CERTAIN_RIDGE

        def evaluate(theta: Array) -> Evaluation:
            return penalised(self.blocks.sum(partial(self._sums, theta)), theta, ridge)

        solution = maximise(evaluate, start)
        meat, clustered, by_cell = self.blocks.sum(partial(self._sandwich_sums, solution.theta))
        back, labels = self._back()
        estimates = Estimates.of(
            solution, solution.information, clustered_meat(meat, clustered), back, labels
        )
        if self.calendar is not None:
            by_month = self.calendar.meat(by_cell.reshape(self.vintages, self.months, -1))
            other = Estimates.of(solution, solution.information, by_month, back, labels)
            estimates = estimates.with_larger_errors(other, estimates.columns >= len(self.scaling.mean))
        exits = [hazard.exit for hazard in self.hazards]
        log_odds = [np.append(estimates.intercepts(way.name), -np.inf)[way.piece] for way in exits]
        slopes = estimates.where(estimates.columns != INTERCEPT)
        return slopes.with_dropped(self.scaling, {way.name: way.columns for way in exits}), np.array(log_odds)

    def _chances(self, theta: Array, block: _Block) -> tuple[list[Array], Array]:
        """Each exit's chance in the months at risk, and each account's log-likelihood."""
        width = int(block.month.max())
        at_risk = np.arange(width) < block.month[:, None]
        odds = []
        taken = np.zeros(len(block.kind))  # the log odds of the exit that the account took
        for hazard in self.hazards:
            level = (hazard.by_cell @ theta[hazard.cell_place]).reshape(self.vintages, -1)[:, :width]
            own = block.Z[:, hazard.columns] @ theta[hazard.own_place]
            by_cell = np.exp(level) * (hazard.exit.piece[:width] >= 0)
            baseline = by_cell if self.vintages == 1 else by_cell[block.vintage]
            odds.append(baseline * np.exp(own)[:, None] * at_risk)
            taken += (block.kind == hazard.exit.kind) * (level[block.vintage, block.month - 1] + own)
        total = 1 + sum(odds)
        return [each / total for each in odds], taken - np.log(total).sum(axis=1)

    def _cell_sums(self, table: Array, block: _Block, by: Array) -> Array:
        """Cells x columns of `by`: the sums over the accounts of table x by."""
        sums = np.zeros((self.vintages, self.months, by.shape[1]))
        for vintage in np.unique(block.vintage):
            rows = slice(None) if self.vintages == 1 else block.vintage == vintage
            sums[vintage, : table.shape[1]] = table[rows].T @ by[rows]
        return sums.reshape(self.vintages * self.months, -1)

    def _sums(self, theta: Array, block: _Block) -> Sums:
        """The value, the score and the information."""
        chances, log_likelihood = self._chances(theta, block)
        weighted = block.weighted()
        score = np.zeros(self.size)
        for hazard, chance in zip(self.hazards, chances, strict=True):
            residuals = block.residuals(hazard.exit, chance)
            score[hazard.cell_place] = (
                self._cell_sums(residuals, block, weighted[:, :1])[:, 0] @ hazard.by_cell
            )
            score[hazard.own_place] = residuals.sum(axis=1) @ weighted[:, 1 + hazard.columns]
        information = np.zeros((self.size, self.size))
        for (j, one), (k, other) in combinations_with_replacement(enumerate(self.hazards), 2):
            curvature = chances[j] * ((j == k) - chances[k])
            sums = self._cell_sums(curvature, block, weighted)
            products = (weighted[:, 1:].T * curvature.sum(axis=1)) @ block.Z
            top = [(one.by_cell.T * sums[:, 0]) @ other.by_cell, one.by_cell.T @ sums[:, 1 + other.columns]]
            bottom = [
                sums[:, 1 + one.columns].T @ other.by_cell,
                products[np.ix_(one.columns, other.columns)],
            ]
            piece = np.block([top, bottom])
            information[one.place, other.place] = piece
            information[other.place, one.place] = piece.T
        return block.weights @ log_likelihood, score, information

    def _sandwich_sums(self, theta: Array, block: _Block) -> Sums:
        """The meat by account, the scores of the accounts in clusters, and the scores by cell."""
        scores = np.zeros((len(block.kind), self.size))
        by_cell = np.zeros((self.vintages * self.months, self.size))
        weighted = block.weighted()
        chances, _ = self._chances(theta, block)
        for hazard, chance in zip(self.hazards, chances, strict=True):
            residuals = block.residuals(hazard.exit, chance)
            count, width = residuals.shape
            cells = (block.vintage[:, None] * self.months + np.arange(width)).ravel()
            pointers = np.arange(count + 1) * width
            in_cells = sparse.csr_array((residuals.ravel(), cells, pointers), (count, len(by_cell)))
            scores[:, hazard.cell_place] = in_cells @ hazard.by_cell
            scores[:, hazard.own_place] = residuals.sum(axis=1)[:, None] * block.Z[:, hazard.columns]
            sums = self._cell_sums(residuals, block, weighted)
            by_cell[:, hazard.cell_place] = sums[:, :1] * hazard.by_cell
            by_cell[:, hazard.own_place] = sums[:, 1 + hazard.columns]
        scores *= block.weights[:, None]
        return *meat_sums(scores, block.cluster), by_cell

    def _back(self) -> tuple[Array, list[tuple[str, int]]]:
        """From the standard scale to the covariates' own, and each coefficient's exit and column."""
        mean = self.scaling.mean
        spread = self.scaling.spread
        if self.calendar is not None:
            mean = np.append(mean, self.calendar.mean)
            spread = np.append(spread, self.calendar.spread)
        back = np.eye(self.size)
        labels = []
        for hazard in self.hazards:
            columns = np.append(len(self.scaling.mean) + hazard.exit.followed, hazard.columns).astype(np.intp)
            place = hazard.place
            slopes = slice(place.stop - len(columns), place.stop)
            back[slopes, slopes] = np.diag(1 / spread[columns])
            back[place.start : slopes.start, slopes] = -mean[columns] / spread[columns]
            labels += [(hazard.exit.name, INTERCEPT)] * (slopes.start - place.start)
            labels += [(hazard.exit.name, int(column)) for column in columns]
        return back, labels
