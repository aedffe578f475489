"""Each model's recovery rate in SQL, from what its saved file holds."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survlgd.design.sample import Sample
from survlgd.errors import InputError
from survlgd.export.sql_arithmetic import (
    Sql,
    Value,
    all_of,
    among,
    as_sql,
    at_most,
    case,
    clip,
    exp,
    expit,
    fill,
    ln,
    total,
)
from survlgd.export.sql_design import DesignSql, Table
from survlgd.models.aft import LogLogisticAFT, WeibullAFT
from survlgd.models.base import PortfolioModel
from survlgd.models.boosted import Boosted
from survlgd.models.boosting_features import AverageToCome
from survlgd.models.chain_ladder import ChainLadder
from survlgd.models.competing_risks import CompetingRisks
from survlgd.models.cox import Cox
from survlgd.models.cox_variants import HighLowCox, PseudoCox
from survlgd.models.interface import Fitted
from survlgd.models.regressions import Tree
from survlgd.models.severity import HAIRCUT, SPREAD
from survlgd.models.zhang_thomas import ZhangThomas
from survlgd.numerics.blocks import Array
from survlgd.numerics.estimates import Estimates
from survlgd.numerics.regression_tree import Node
from survlgd.portfolio.collateral import VALUE
from survlgd.portfolio.flows import TOLERANCE
from survlgd.portfolio.outcomes import EXITS
from survlgd.regressors.beta import BeinfRegressor, InflatedBetaRegressor
from survlgd.regressors.ordinal import OrdinalRegressor
from survlgd.regressors.single_index import (
    FractionalRegressor,
    LinearRegressor,
    LogitRegressor,
    TobitRegressor,
)
from survlgd.regressors.tree import TreeRegressor

Leaves = list[tuple[list[Sql], float]]  # in order; each with only the left turns on its way


class ModelSql:
    """A loan is scored as one that defaults now, with the economy held as the model last knew it."""

    def __init__(self, model: PortfolioModel, table: Table) -> None:
        self.model: Any = model
        self.table = table
        self.keep = table.query.keep
        self.normal = table.query.normal

    def rate(self) -> Sql:
        methods: dict[type, Callable[[], Value]] = {
            ChainLadder: lambda: min(self.model.pattern_[-1], 1.0),
            Boosted: self._boosted,
            CompetingRisks: self._competing_risks,
            Cox: self._chance_by_horizon,
            HighLowCox: lambda: self.model.split_.rate(self._chance_by_horizon()),
            ZhangThomas: self._zhang_thomas,
            PseudoCox: lambda: 1 - exp(-self.model.hazard_[-1] * exp(self._index(self.model.estimates_))),
            WeibullAFT: self._aft,
        }
        method = next(
            (method for kind, method in methods.items() if isinstance(self.model, kind)), self._regression
        )
        return self.keep(clip(method(), 0.0, 1.0))

    @cached_property
    def X(self) -> list[Sql]:
        if self.model.design_ is None:
            return []
        design = DesignSql(self.model.design_, self.table)
        return design.unencoded() if isinstance(self.model, Tree) else design.matrix()

    @cached_property
    def _held(self) -> Array:
        """The last known value of each column in current()."""
        return np.array([self.model.training_.macro[name].values[-1] for name in self.model.design_.followed])

    def _sum(self, constant: float, slopes: Array, X: Sequence[Sql]) -> Sql:
        return self.keep(
            total([constant, *(slope * column for slope, column in zip(slopes, X, strict=False) if slope)])
        )

    def _index(self, estimates: Estimates, part: str = "main", X: Sequence[Sql] | None = None) -> Sql:
        X = self.X if X is None else X
        width = max(len(X), estimates.columns.max(initial=0) + 1)
        return self._sum(estimates.intercepts(part).sum(), estimates.slopes(part, width), X)

    def _link(self, name: str, z: Sql) -> Sql:
        if name == "probit":
            return self.normal(z)
        return {"logit": expit(z), "loglog": exp(-exp(-z)), "cloglog": 1 - exp(-exp(z))}[name]

    def _risk(self, shift: float = 0.0) -> Sql:
        return self.keep(exp(self._index(self.model.estimates_) + (shift - self.model.centre_)))

    def _chance_by_horizon(self) -> Sql:
        shift = Fitted(self.model).economy_slopes()[0] @ self._held
        return 1 - exp(-min(self.model.hazard_[-1], 1e100) * self._risk(float(shift)))

    def _zhang_thomas(self) -> Sql:
        hazard = np.minimum(self.model.hazard_, 1e100)
        steps = len(hazard) - 1
        risk = self._risk()
        levels, first, counts = np.unique(hazard[:-1], return_index=True, return_counts=True)
        if self.model.quantile_ in ("mean", None):
            return total(
                count / steps * exp(-level * risk) for level, count in zip(levels, counts, strict=True)
            )
        needed = self.keep(-np.log1p(-self.model.quantile_) * (1 - TOLERANCE) / risk)
        return case(
            [(at_most(needed, level), at / steps) for level, at in zip(levels, first, strict=True)], 1.0
        )

    def _aft(self) -> Sql:
        estimates = self.model.estimates_
        z = (np.log(self.model.horizon_) - self._index(estimates)) * np.exp(
            estimates.intercepts("log_shape").sum()
        )
        return self._link("logit" if isinstance(self.model, LogLogisticAFT) else "cloglog", z)

    def _regression(self) -> Value:
        regressor = getattr(self.model, "regressor_", None)
        if isinstance(regressor, TreeRegressor):
            return _choice(self._leaves(regressor.root_, []))
        if isinstance(regressor, LinearRegressor):
            return self._index(regressor.estimates_)
        if isinstance(regressor, FractionalRegressor):
            return self._link(regressor.link, self._index(regressor.estimates_))
        if isinstance(regressor, LogitRegressor):
            X = [*self.X, *(self.X[one] * self.X[other] for one, other in regressor.pairs_)]
            return regressor.split_.low + (regressor.split_.high - regressor.split_.low) * expit(
                self._index(regressor.estimates_, X=X)
            )
        if isinstance(regressor, TobitRegressor):
            lower, upper = (
                self.keep((self._index(regressor.estimates_) - limit) / regressor.scale_) for limit in (0, 1)
            )
            above, beyond = (
                z * self.normal(z) + exp(-0.5 * z * z) / np.sqrt(2 * np.pi) for z in (lower, upper)
            )
            return as_sql(float(regressor.scale_) * (above - beyond))
        if isinstance(regressor, OrdinalRegressor):
            index = self._index(regressor.estimates_)
            steps = zip(-np.diff(regressor.grade_rates_), regressor.cuts_, strict=True)
            return total(
                [
                    regressor.grade_rates_[-1],
                    *(step * self._link(regressor.link, index + cut) for step, cut in steps),
                ]
            )
        if isinstance(regressor, InflatedBetaRegressor | BeinfRegressor):
            return self._mixture(regressor)
        raise InputError(f"SQL cannot express {self.model.name}, which is not one of survlgd's own models.")

    def _mixture(self, regressor: InflatedBetaRegressor | BeinfRegressor) -> Sql:
        estimates = regressor.estimates_

        def of(part: str, function: Callable[[Sql], Sql], otherwise: float) -> Sql:
            return self.keep(function(self._index(estimates, part)) if estimates.has(part) else otherwise)

        if isinstance(regressor, BeinfRegressor):
            zero, one = (of(part, exp, 0.0) for part in ("nu", "tau"))
            return (self._link(regressor.link, self._index(estimates, "mu")) + one) / (1 + zero + one)
        boundary = of("boundary", expit, regressor.boundary_share_)
        return boundary * of("full", expit, regressor.full_share_) + (1 - boundary) * of("mean", expit, 0.5)

    def _leaves(self, node: Node, turns: list[Sql]) -> Leaves:
        if node.left is None or node.right is None:
            return [(turns, node.mean)]
        value = self.X[node.column]
        if not node.left_levels:
            left = at_most(value, node.threshold)
        elif (
            node.left.share >= node.right.share
        ):  # a level that the node never saw follows the heavier branch
            left = fill("NOT ({})", among(value, node.right_levels))
        else:
            left = among(value, node.left_levels)
        return self._leaves(node.left, [*turns, left]) + self._leaves(node.right, turns)

    def _boosted(self) -> Value:
        model = self.model
        if not model.to_come_[0, -1] > 0:
            return 0.0
        standard = zip(self.X, model.centre_, model.spread_, strict=True)
        Z = [
            self.keep(clip((x - centre) / spread, -5.0, 5.0) if np.isfinite(spread) else 0.0)
            for x, centre, spread in standard
        ]
        learner = model.at_default_
        score = self._sum(learner.coefficients[0], learner.coefficients[1:], Z)
        level, slope = model.calibration_[0]
        now = Sample(pd.DataFrame(index=[0]), None, model.training_.economy)
        level += AverageToCome.of(model.to_come_, model.economy_, now, model.design_.followed).shift(
            model.to_come_, np.zeros(1, int), 0
        )[0]
        folds = [self.keep(total(map(_choice, _boosted_trees(text, Z)))) for text in learner.trees] or [
            as_sql(0.0)
        ]
        return total(expit(level + slope * (score + fold)) for fold in folds) / len(folds)

    def _competing_risks(self) -> Sql:
        model = self.model
        estimates = model.estimates_
        width = len(self.X) + len(self._held) + 2
        levels = [
            model.log_odds_[kind] + estimates.slopes(name, width)[len(self.X) : -2] @ self._held
            for kind, name in enumerate(EXITS)
        ]
        indices = [self._index(estimates, name) for name in EXITS]
        logs: list[Sql] = []
        terms = []
        for month in range(model.horizon_):
            odds = {
                name: self.keep(exp(indices[kind] + levels[kind][month]))
                for kind, name in enumerate(EXITS)
                if levels[kind][month] > -np.inf
            }
            logs.append(self.keep(ln(total([1.0, *odds.values()]))))
            terms.append(
                exp(-total(logs))
                * total(each * self._severity(name, month + 1, width) for name, each in odds.items())
            )
        open_rate = expit(self._index(estimates, "rate_if_open") + model.open_level_[-1])
        return total([*terms, exp(-total(logs)) * open_rate])

    def _severity(self, name: str, month: int, width: int) -> Value:
        estimates = self.model.estimates_
        severity = self.model.severity_[name]
        if severity.constant is not None:
            return float(severity.constant)
        month = int(np.clip(month, severity.first, severity.last))

        def index(part: str) -> Sql:
            return self._index(estimates, part) + float(
                estimates.slopes(part, width)[-2:] @ [np.log(month), month]
            )

        rest = self.keep(expit(index(f"rate_if_{name}")))
        if name != "lost" or not estimates.has(HAIRCUT):
            return rest
        cover = clip(fill("COALESCE({}, 0e0)", self.table.number(VALUE) / self.table.number("ead")), 1e-30)
        spread = float(np.exp(np.clip(estimates.intercepts(SPREAD).sum(), -5, 2)))
        centre = self.keep(clip(index(HAIRCUT) + ln(cover), -50.0, 50.0))
        share = self.normal(centre / spread) + exp(centre + spread**2 / 2) * self.normal(
            -centre / spread - spread
        )
        return rest + (1 - rest) * share


def _choice(leaves: Leaves) -> Sql:
    """Flat, since engines limit how deeply a CASE may nest. A right turn is any that no earlier leaf took."""
    *earlier, (_, last) = leaves
    return case([(all_of(turns), value) for turns, value in earlier], last)


def _boosted_trees(text: str, Z: Sequence[Sql]) -> Iterator[Leaves]:
    """From LightGBM's own text, in which a child below 0 is a leaf."""
    for tree in text.split("\nend of trees")[0].split("\nTree=")[1:]:
        lists = {key: values.split() for key, values in re.findall(r"^(\w+)=(.*)$", tree, re.MULTILINE)}
        yield _boosted_leaves(lists, Z, 0 if lists["left_child"] else -1, [])


def _boosted_leaves(tree: dict[str, list[str]], Z: Sequence[Sql], node: int, turns: list[Sql]) -> Leaves:
    if node < 0:
        return [(turns, float(tree["leaf_value"][-node - 1]))]
    # The trees see single precision, so the cut is where a double starts to round above the threshold.
    threshold = float(tree["threshold"][node])
    below = np.float32(threshold)
    below = below if float(below) <= threshold else np.nextafter(below, np.float32(-np.inf))
    cut = (float(below) + float(np.nextafter(below, np.float32(np.inf)))) / 2
    left = at_most(Z[int(tree["split_feature"][node])], cut)
    lower = _boosted_leaves(tree, Z, int(tree["left_child"][node]), [*turns, left])
    return lower + _boosted_leaves(tree, Z, int(tree["right_child"][node]), turns)
