"""The regressions of the mean final recovery rate."""

from collections import defaultdict
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from survlgd import regressors
from survlgd.design.sample import Sample
from survlgd.models import saved_format as saved
from survlgd.models.regression_model import REGRESSOR, Regression, exports
from survlgd.models.sql_arithmetic import Sql, Value, among, at_most, exp, expit, fill
from survlgd.models.sql_scoring import Leaves, ModelSql, leaf_value
from survlgd.models.training import Cohort, TrainingBook, sample_of
from survlgd.numerics.blocks import Array
from survlgd.numerics.likelihoods import LinkName
from survlgd.numerics.regression import Criterion
from survlgd.numerics.regression_tree import MAX_DEPTH, Node
from survlgd.options import has_settings
from survlgd.regressors.estimator import Regressor
from survlgd.regressors.interface import Unchecked
from survlgd.regressors.tree import rules_of
from survlgd.wording import of_models


class Mean(Regression):
    """The historical average: the benchmark. It reads no covariate.

    It predicts rate = the weighted mean of the complete accounts' rates.

    Source: the benchmark of Bastos (2009), Forecasting bank loans loss-given-default.

    Args:
        formula: not used.
        winsorise: not used.
    """

    name = "mean"
    _family = "benchmark"

    def _learn_terms(self, data: TrainingBook, cohort: Cohort) -> None:
        """It has none."""

    def _fit_regressor(self, data: TrainingBook, cohort: Cohort) -> Any:
        book = data.whole(self.name)
        rows = self._rows(book, cohort, self._matrix(sample_of(cohort, book)))
        return Unchecked(regressors.MeanRegressor()).fit(rows, [])

    def _matrix(self, sample: Sample) -> Array:
        return np.zeros((len(sample), 0))


class Linear(Regression):
    """Least squares, with predictions clipped to 0..1.

    It fits rate = a + x'b on the complete accounts.

    Source: Prívara, Kolman and Witzany, Recovery Rates in Consumer Lending.
    """

    name = "linear"

    def _regressor(self) -> Regressor:
        return regressors.LinearRegressor()


@has_settings
class LinearStepwise(Regression):
    """Least squares on the whole terms that BIC or AIC keeps.

    It fits rate = a + x'b, and adds or drops a term while the criterion improves.

    Source: Prívara, Kolman and Witzany, Recovery Rates in Consumer Lending.

    Args:
        criterion: "bic" or "aic".
    """

    criterion: Criterion = "bic"
    name = "linear-stepwise"

    def _regressor(self) -> Regressor:
        return regressors.StepwiseRegressor(self.criterion, list(self._design.terms().values()))


@exports(
    regressors.MeanRegressor,
    regressors.LinearRegressor,
    regressors.StepwiseRegressor,
    fields={"residual_sd": ("scale_", saved.NUMBER)},
)
def _least_squares_sql(regressor: regressors.LinearRegressor, sql: ModelSql) -> Value:
    return sql.index(regressor.estimates_)


class Tobit(Regression):
    """The two-limit Tobit, predicting the censored mean.

    It takes rate = min(1, max(0, a + x'b + e)), where e is normal.

    Source: Tobin's censored regression, with two limits.
    """

    name = "tobit"

    def _regressor(self) -> Regressor:
        return regressors.TobitRegressor()


@exports(regressors.TobitRegressor)
def _tobit_sql(regressor: regressors.TobitRegressor, sql: ModelSql) -> Value:
    """The censored mean: the expected excess over 0, less that over 1."""

    def expected_excess(z: Sql) -> Sql:
        return z * sql.normal_cdf(z) + exp(-0.5 * z * z) / float(np.sqrt(2 * np.pi))

    index = sql.index(regressor.estimates_)
    lower, upper = (sql.keep((index - limit) / regressor.scale_) for limit in (0, 1))
    return regressor.scale_ * (expected_excess(lower) - expected_excess(upper))


class FractionalLogit(Regression):
    """Papke and Wooldridge's fractional response, logit link.

    It fits the mean of a rate that may be exactly 0 or 1, by the Bernoulli quasi-likelihood:

        E[rate] = 1 / (1 + exp(-(a + x'b)))

    Source: Papke and Wooldridge (1996), as applied in Bastos (2009), Forecasting bank loans
    loss-given-default.

    Examples:
        >>> book = survlgd.simulate(1000).portfolio()
        >>> model = survlgd.FractionalLogit("utilisation").fit(book)
        >>> bool(model.coefficients().set_index("term").loc["utilisation", "estimate"] < 0)
        True
    """

    name = "fractional-logit"
    _link: ClassVar[LinkName] = "logit"
    _fits_from_sums = True

    def _fit_regressor(self, data: TrainingBook, cohort: Cohort) -> Any:
        blocks = data.blocks(cohort, lambda book: self._rows(book, cohort).blocks())
        return Unchecked(regressors.FractionalRegressor(self._link)).fit_blocks(blocks, self._design.names)

    def _remedy_for_bias(self) -> of_models.Remedy:
        return "formula"


@exports(regressors.FractionalRegressor)
def _fractional_sql(regressor: regressors.FractionalRegressor, sql: ModelSql) -> Value:
    return sql.inverse_link(regressor.link, sql.index(regressor.estimates_))


class FractionalProbit(FractionalLogit):
    """The fractional response with the probit link.

    It is `FractionalLogit` with E[rate] = G(a + x'b), where G is the normal distribution function.

    Source: Papke and Wooldridge (1996), as applied in Bastos (2009), Forecasting bank loans
    loss-given-default.
    """

    name = "fractional-probit"
    _link = "probit"


class FractionalLoglog(FractionalLogit):
    """The fractional response with the log-log link.

    It is `FractionalLogit` with E[rate] = G(a + x'b), where G(z) = exp(-exp(-z)).

    Source: Papke and Wooldridge (1996), as applied in Bastos (2009), Forecasting bank loans
    loss-given-default.
    """

    name = "fractional-loglog"
    _link = "loglog"


class FractionalCloglog(FractionalLogit):
    """The fractional response with the complementary log-log link.

    It is `FractionalLogit` with E[rate] = G(a + x'b), where G(z) = 1 - exp(-exp(z)).

    Source: Papke and Wooldridge (1996), as applied in Bastos (2009), Forecasting bank loans
    loss-given-default.
    """

    name = "fractional-cloglog"
    _link = "cloglog"


@has_settings
class Logit(Regression):
    """A logit on whether the rate reaches a threshold, by default the best by R².

    With p = expit(a + x'b) the chance of that, and `low` and `high` the mean rates on the two sides:

        rate = (1 - p) * low + p * high

    Source: Prívara, Kolman and Witzany, Recovery Rates in Consumer Lending.

    Args:
        threshold: the recovery rate from which an account counts as high. By default the best by R² of 0.05,
            0.10, ... 1.
    """

    threshold: float | None = None
    name = "logit"
    _products: ClassVar[bool] = False

    def _regressor(self) -> Regressor:
        groups = list(self._design.terms().values())
        if self._products:
            # z times region:z would give each level but the reference a square, so that choice would matter.
            by_factor: dict[object, list[int]] = defaultdict(list)
            for term, columns in self._design.terms().items():
                for factor in term:
                    by_factor[factor] += columns
            groups = [sorted(set(columns)) for columns in by_factor.values()]
        return regressors.LogitRegressor(self.threshold, self._products, groups)

    @property
    def threshold_(self) -> float:
        """The threshold that was given or chosen."""
        return float(self.regressor_.threshold_)

    def search(self) -> pd.DataFrame:
        """How well each threshold that was tried fits the training accounts.

        Those that are clearly worse than the best get a rough fit, whose R² is good to about 0.001.

        Returns:
            A row for each: threshold and r2. There are none if the threshold was given.
        """
        return pd.DataFrame(self._fitted().regressor_.search_, columns=["threshold", "r2"])


class LogitProducts(Logit):
    """The threshold logit, with the products of pairs of terms.

    It is `Logit`, rate = (1 - p) * low + p * high, with the products among the terms of p. Two terms
    that share a factor are not multiplied.

    Source: Prívara, Kolman and Witzany, Recovery Rates in Consumer Lending.

    Args:
        threshold: the recovery rate from which an account counts as high. By default the best by R² of 0.05,
            0.10, ... 1.
    """

    name = "logit-products"
    _products = True


@exports(
    regressors.LogitRegressor,
    fields={
        "products": ("pairs_", saved.matrix(saved.WHOLE, np.int64, 2)),
        "split": ("split_", saved.HIGH_LOW),
        "search": ("search_", saved.SEARCH),
    },
)
def _logit_sql(regressor: regressors.LogitRegressor, sql: ModelSql) -> Value:
    X = [*sql.X, *(sql.X[one] * sql.X[other] for one, other in regressor.pairs_)]
    split = regressor.split_
    return split.low + (split.high - split.low) * expit(sql.index(regressor.estimates_, X=X))


@has_settings
class Tree(Regression):
    """Bastos's regression tree, split by standard-deviation reduction and pruned bottom-up.

    It predicts rate = the weighted mean of the account's leaf.

    Source: Bastos (2009), Forecasting bank loans loss-given-default.

    Args:
        min_accounts: the fewest accounts in a leaf. By default 2% of them, and at least 5.
        max_depth: the most conditions in a rule.
        prune: False keeps the whole grown tree.
    """

    min_accounts: int | None = None
    max_depth: int = MAX_DEPTH
    prune: bool = True
    name = "tree"
    _parameters: ClassVar[saved.Fields] = {
        "regressor": ("regressor_", REGRESSOR),
        "levels": ("levels_", saved.by_name(saved.many(saved.TEXT, list))),
    }

    def _fit_regressor(self, data: TrainingBook, cohort: Cohort) -> Any:
        book = data.whole(self.name)
        X, names, self.levels_ = self._design.unencoded(sample_of(cohort, book))
        categorical = [column for column, name in enumerate(names) if name in self.levels_]
        tree = regressors.TreeRegressor(self.min_accounts, self.max_depth, self.prune, categorical)
        return Unchecked(tree).fit(self._rows(book, cohort, X), names)

    def _matrix(self, sample: Sample) -> Array:
        return self._design.unencoded(sample)[0]

    def _rate_sql(self, sql: ModelSql) -> Value:
        return super()._rate_sql(replace(sql, encoded=False))

    def rules(self) -> str:
        """The tree as rules.

        Returns:
            Text, with one line for each leaf.
        """
        return rules_of(self._fitted().regressor_, self.levels_)

    def __str__(self) -> str:
        return self.rules() if self.__sklearn_is_fitted__() else repr(self)


_BRANCH = saved.optional(saved.Kind(lambda node: _NODE.write(node), lambda stored: _NODE.read(stored)))
_NODE: saved.Kind = saved.record(
    Node,
    {
        "mean": ("mean", saved.NUMBER),
        "accounts": ("accounts", saved.WHOLE),
        "share": ("share", saved.NUMBER),
        "column": ("column", saved.WHOLE),
        "threshold": ("threshold", saved.NUMBER),
        "left_levels": ("left_levels", saved.many(saved.NUMBER)),
        "right_levels": ("right_levels", saved.many(saved.NUMBER)),
        "left": ("left", _BRANCH),
        "right": ("right", _BRANCH),
    },
)


@exports(regressors.TreeRegressor, fields={"root": ("root_", _NODE)})
def _tree_sql(regressor: regressors.TreeRegressor, sql: ModelSql) -> Value:
    def leaves(node: Node, turns: list[Sql]) -> Leaves:
        if node.left is None or node.right is None:
            return [(turns, node.mean)]
        value = sql.X[node.column]
        if not node.left_levels:
            left = at_most(value, node.threshold)
        elif node.left.share >= node.right.share:  # a level that it never saw follows the heavier branch
            left = fill("NOT ({})", among(value, node.right_levels))
        else:
            left = among(value, node.left_levels)
        return leaves(node.left, [*turns, left]) + leaves(node.right, turns)

    return leaf_value(leaves(regressor.root_, []))
