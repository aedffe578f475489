"""A monthly multinomial logit for the ways of ending, without a row for each account and month.

Exit k's log odds against staying are level[k, piece of the month] + x'b[k] + z'g[k], where z depends on the
vintage and the month. A block holds accounts x months tables of probabilities, but its covariates only once.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from survlgd.numerics.blocks import Array, LocalBlocks, Shared, Sums, shared_rows, slices, with_cross_products
from survlgd.numerics.estimates import INTERCEPT, Estimates, Scaling
from survlgd.numerics.newton import Evaluation, maximise
from survlgd.numerics.regression import Rows
from survlgd.numerics.risk_sets import Calendar

_CERTAIN_RIDGE = 1e-9  # keeps a level finite in a month that no account survives


@dataclass(frozen=True)
class Exit:
    name: str
    kind: int  # its code among the accounts' endings
    piece: Array  # of each month's baseline; -1 where this exit cannot happen
    columns: Array  # of X
    followed: Array  # of the calendar's covariates


@dataclass(frozen=True)
class _Block:
    Z: Array
    weights: Array
    kind: Array
    month: Array  # from 1
    vintage: Array
    cluster: Array | None


class ExitProblem:
    """`rows.y` has each account's ending, its last month and its vintage."""

    def __init__(self, rows: Rows, exits: Sequence[Exit], calendar: Calendar | None) -> None:
        self.scaling = scaling = Scaling.learn(rows.blocks())
        self.offered = {each.name: each.columns for each in exits}
        self.exits = [replace(each, columns=scaling.independent(each.columns)) for each in exits]
        self.calendar = calendar
        self.months = len(exits[0].piece)
        path = np.zeros((1, self.months, 0)) if calendar is None else calendar.standard
        self.vintages = len(path)
        # By cell: an indicator for each piece of the baseline, and then the calendar's covariates.
        self.by_cell = [
            np.concatenate(
                [
                    np.broadcast_to(
                        each.piece[:, None] == np.arange(each.piece.max() + 1),
                        (len(path), self.months, each.piece.max() + 1),
                    ),
                    path[..., each.followed],
                ],
                axis=-1,
            ).reshape(len(path) * self.months, -1)
            for each in self.exits
        ]
        ends = np.cumsum(
            [
                0,
                *(
                    size
                    for each, cells in zip(self.exits, self.by_cell, strict=True)
                    for size in (cells.shape[1], len(each.columns))
                ),
            ]
        )
        self.cell_places = [slice(*ends[at : at + 2]) for at in range(0, len(ends) - 1, 2)]
        self.own_places = [slice(*ends[at : at + 2]) for at in range(1, len(ends) - 1, 2)]
        self.size = int(ends[-1])
        # Accounts of like length share a block, which then stops at their last month.
        rows = rows.where(np.argsort(rows.y[:, 1], kind="stable"))
        self.blocks = LocalBlocks(
            [self._block(rows.where(part)) for part in slices(len(rows.y), self.months, 1024)]
        )

    def _block(self, rows: Rows) -> _Block:
        Z = (rows.X - self.scaling.mean) / np.where(self.scaling.spread > 0, self.scaling.spread, 1)
        kind, month, vintage = rows.y.T
        return _Block(Z, rows.weights / self.scaling.weight, kind, month, vintage, rows.cluster)

    def _chances(self, theta: Array, block: _Block) -> tuple[list[Array], Array, Array]:
        """Each exit's chance in the months at risk; log(1 + the odds); and the index of each own exit."""
        width = int(block.month.max())
        at_risk = np.arange(width) < block.month[:, None]
        odds = []
        taken = np.zeros(len(block.kind))
        for each, cells, cell_place, own_place in zip(
            self.exits, self.by_cell, self.cell_places, self.own_places, strict=True
        ):
            level = (cells @ theta[cell_place]).reshape(self.vintages, -1)[:, :width]
            own = block.Z[:, each.columns] @ theta[own_place]
            by_cell = np.exp(level) * (each.piece[:width] >= 0)
            odds.append(
                (by_cell if self.vintages == 1 else by_cell[block.vintage]) * np.exp(own)[:, None] * at_risk
            )
            taken += (block.kind == each.kind) * (level[block.vintage, block.month - 1] + own)
        total = 1 + sum(odds)
        return [each / total for each in odds], np.log(total), taken

    def _residuals(self, chances: Sequence[Array], block: _Block) -> list[Array]:
        residuals = [-each for each in chances]
        for each, table in zip(self.exits, residuals, strict=True):
            table[np.arange(len(table)), block.month - 1] += block.kind == each.kind
        return residuals

    def _cell_sums(self, table: Array, block: _Block, by: Array) -> Array:
        """Cells x columns of `by`: the sums over the accounts of table x by."""
        sums = np.zeros((self.vintages, self.months, by.shape[1]))
        for vintage in np.unique(block.vintage):
            rows = slice(None) if self.vintages == 1 else block.vintage == vintage
            sums[vintage, : table.shape[1]] = table[rows].T @ by[rows]
        return sums.reshape(self.vintages * self.months, -1)

    def _sums(self, theta: Array, block: _Block) -> Sums:
        chances, totals, taken = self._chances(theta, block)
        weighted = np.column_stack([block.weights, block.Z * block.weights[:, None]])
        score = np.zeros(self.size)
        for at, residuals in enumerate(self._residuals(chances, block)):
            score[self.cell_places[at]] = (
                self._cell_sums(residuals, block, weighted[:, :1])[:, 0] @ self.by_cell[at]
            )
            score[self.own_places[at]] = residuals.sum(axis=1) @ weighted[:, 1 + self.exits[at].columns]
        information = np.zeros((self.size, self.size))
        for j, k in combinations_with_replacement(range(len(chances)), 2):
            curvature = chances[j] * ((j == k) - chances[k])
            sums = self._cell_sums(curvature, block, weighted)
            products = (weighted[:, 1:].T * curvature.sum(axis=1)) @ block.Z
            ours, theirs = self.exits[j].columns, self.exits[k].columns
            piece = np.block(
                [
                    [
                        (self.by_cell[j].T * sums[:, 0]) @ self.by_cell[k],
                        self.by_cell[j].T @ sums[:, 1 + theirs],
                    ],
                    [sums[:, 1 + ours].T @ self.by_cell[k], products[np.ix_(ours, theirs)]],
                ]
            )
            information[self._place(j), self._place(k)] = piece
            information[self._place(k), self._place(j)] = piece.T
        return block.weights @ (taken - totals.sum(axis=1)), score, information

    def _place(self, at: int) -> slice:
        return slice(self.cell_places[at].start, self.own_places[at].stop)

    def _scores(self, theta: Array, block: _Block) -> Sums:
        """The products of the accounts' scores; those of shared loans; and the scores by cell."""
        scores = np.zeros((len(block.kind), self.size))
        by_cell = np.zeros((self.vintages * self.months, self.size))
        weighted = np.column_stack([block.weights, block.Z * block.weights[:, None]])
        for at, residuals in enumerate(self._residuals(self._chances(theta, block)[0], block)):
            count, width = residuals.shape
            cells = (block.vintage[:, None] * self.months + np.arange(width)).ravel()
            spread = sparse.csr_array(
                (residuals.ravel(), cells, np.arange(count + 1) * width), (count, len(by_cell))
            )
            columns = self.exits[at].columns
            scores[:, self._place(at)] = np.hstack(
                [spread @ self.by_cell[at], residuals.sum(axis=1)[:, None] * block.Z[:, columns]]
            )
            sums = self._cell_sums(residuals, block, weighted)
            by_cell[:, self._place(at)] = np.hstack([sums[:, :1] * self.by_cell[at], sums[:, 1 + columns]])
        scores *= block.weights[:, None]
        chosen = shared_rows(block.cluster)
        shared: Shared = [] if block.cluster is None else [(block.cluster[chosen], scores[chosen])]
        return scores.T @ scores, shared, by_cell

    def fit(self, levels: Sequence[Array], certain: Array) -> tuple[Estimates, Array]:
        """The slopes, and exits x months of log odds at covariates of 0.

        Args:
            levels: where each exit's pieces start from.
            certain: the months that no account survives.
        """
        start = np.zeros(self.size)
        ridge = np.zeros(self.size)
        for each, place, level in zip(self.exits, self.cell_places, levels, strict=True):
            start[place.start : place.start + len(level)] = level
            ridge[place.start + each.piece[certain & (each.piece >= 0)]] = _CERTAIN_RIDGE

        def evaluate(theta: Array) -> Evaluation:
            value, score, information = self.blocks.sum(partial(self._sums, theta))
            return value - ridge @ theta**2 / 2, score - ridge * theta, information + np.diag(ridge)

        solution = maximise(evaluate, start)
        meat, shared, by_cell = self.blocks.sum(partial(self._scores, solution.theta))
        back, labels = self._back()
        estimates = Estimates.of(
            solution, solution.information, with_cross_products(meat, shared), back, labels
        )
        if self.calendar is not None:
            by_month = self.calendar.meat(by_cell.reshape(self.vintages, self.months, -1))
            other = Estimates.of(solution, solution.information, by_month, back, labels)
            estimates = estimates.with_larger_errors(other, estimates.columns >= len(self.scaling.mean))
        log_odds = [np.append(estimates.intercepts(each.name), -np.inf)[each.piece] for each in self.exits]
        slopes = estimates.where(estimates.columns != INTERCEPT)
        return slopes.noting_dropped(self.scaling, self.offered), np.array(log_odds)

    def _back(self) -> tuple[Array, list[tuple[str, int]]]:
        """From the standard scale to the covariates' own, and each coefficient's exit and column."""
        mean, spread = self.scaling.mean, self.scaling.spread
        if self.calendar is not None:
            mean, spread = np.append(mean, self.calendar.mean), np.append(spread, self.calendar.spread)
        back = np.eye(self.size)
        labels = []
        for at, each in enumerate(self.exits):
            columns = np.append(len(self.scaling.mean) + each.followed, each.columns).astype(np.intp)
            place = self._place(at)
            slopes = slice(place.stop - len(columns), place.stop)
            back[slopes, slopes] = np.diag(1 / spread[columns])
            back[place.start : slopes.start, slopes] = -mean[columns] / spread[columns]
            labels += [(each.name, INTERCEPT)] * (slopes.start - place.start) + [
                (each.name, int(column)) for column in columns
            ]
        return back, labels
