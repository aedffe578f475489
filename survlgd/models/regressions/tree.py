"""Bastos's regression tree on a portfolio."""

from dataclasses import dataclass
from typing import Any, ClassVar

from survlgd import regressors
from survlgd.design.sample import Sample
from survlgd.models.regressions.base import Regression
from survlgd.models.specification.kinds import TEXT, Fields, by_name, many
from survlgd.models.specification.regressors import REGRESSOR
from survlgd.models.training import Cohort, TrainingBook, sample_of
from survlgd.numerics.blocks import Array
from survlgd.numerics.tree import MAX_DEPTH
from survlgd.regressors.interface import Unchecked
from survlgd.regressors.tree import rules_of


@dataclass(eq=False, repr=False, kw_only=True)
class Tree(Regression):
    """Bastos's regression tree, split by standard-deviation reduction and pruned bottom-up.

    It predicts rate = the weighted mean of the account's leaf.

    Source: Bastos (2009), Forecasting bank loans loss-given-default.

    Args:
        formula: the covariates, such as "log(ead) + age". By default log(ead) and every usable one.
        weighting: "exposure", or "account" for each account to count once.
        winsorise: the share of the training accounts to clip at each end of every number.
        sample: learn from the "complete" accounts, or add the "closed" or the "projected" partial ones.
        seed: for the projection of `sample="projected"`.
        min_accounts: the fewest accounts in a leaf. By default 2% of them, and at least 5.
        max_depth: the most conditions in a rule.
        prune: False keeps the whole grown tree.
    """

    min_accounts: int | None = None
    max_depth: int = MAX_DEPTH
    prune: bool = True
    name = "tree"
    _parameters: ClassVar[Fields] = {
        "regressor": ("regressor_", REGRESSOR),
        "levels": ("levels_", by_name(many(TEXT, list))),
    }

    def _fit_regressor(self, data: TrainingBook, cohort: Cohort) -> Any:
        book = data.whole(self.name)
        X, names, self.levels_ = self._design.unencoded(sample_of(cohort, book))
        categorical = [column for column, name in enumerate(names) if name in self.levels_]
        tree = regressors.TreeRegressor(self.min_accounts, self.max_depth, self.prune, categorical)
        return Unchecked(tree).fit(self._rows(book, cohort, X), names)

    def _matrix(self, sample: Sample) -> Array:
        return self._design.unencoded(sample)[0]

    def rules(self) -> str:
        """The tree as rules.

        Returns:
            Text, with one line for each leaf.
        """
        return rules_of(self._fitted().regressor_, self.levels_)

    def __str__(self) -> str:
        return self.rules() if self.__sklearn_is_fitted__() else repr(self)
