"""Bastos's regression tree."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from sklearn.utils.validation import check_is_fitted

from survlgd.errors import check_whole
from survlgd.numerics.blocks import Array
from survlgd.numerics.estimates import Estimates
from survlgd.numerics.regression import Rows
from survlgd.numerics.regression_tree import MAX_DEPTH, Node, grow
from survlgd.options import public
from survlgd.regressors.estimator import Regressor, check_positions
from survlgd.wording import of_designs

_MIN_LEAF_ACCOUNTS = 5  # by default; this and the next are judgements
_MAX_EQUAL_LEAVES = 50


@public
class TreeRegressor(Regressor):
    """Splits by standard-deviation reduction, prunes bottom-up, and predicts each leaf's mean.

    Args:
        min_accounts: the fewest accounts in a leaf. By default 2% of them, and at least 5.
        max_depth: the most conditions in a rule.
        prune: False keeps the whole grown tree.
        categorical: positions of the columns whose numbers are level codes.
    """

    def __init__(
        self,
        min_accounts: int | None = None,
        max_depth: int = MAX_DEPTH,
        prune: bool = True,
        categorical: Sequence[int] | None = None,
    ) -> None:
        self.min_accounts = min_accounts
        self.max_depth = max_depth
        self.prune = prune
        self.categorical = categorical

    def _fit(self, rows: Rows) -> Estimates:
        default = max(_MIN_LEAF_ACCOUNTS, len(rows.y) // _MAX_EQUAL_LEAVES)
        min_accounts = default if self.min_accounts is None else self.min_accounts
        positions = [] if self.categorical is None else self.categorical
        categorical = check_positions("categorical", positions, rows.X.shape[1])
        depth = check_whole("max_depth", self.max_depth, 0, 100)
        min_accounts = check_whole("min_accounts", min_accounts, 1, 10**9)
        self.root_ = grow(rows, set(categorical), min_accounts, depth, self.prune)
        if self.root_.left is None:
            self.notes_.append(of_designs.TREE_WITHOUT_SPLIT)
        return Estimates.none()

    def _predict(self, X: Array) -> Array:
        return np.clip(self.root_.predict(X), 0, 1)

    def rules(self) -> str:
        """The tree as rules.

        Returns:
            Text, with one line for each leaf.
        """
        check_is_fitted(self, "estimates_")
        return rules_of(self, {})


def rules_of(tree: TreeRegressor, levels: Mapping[str, Sequence[str]]) -> str:
    """`levels` names the codes of categorical columns."""

    def lines(node: Node, path: tuple[str, ...]) -> Iterator[str]:
        if node.left is None or node.right is None:
            condition = f"if {' and '.join(path)}" if path else "always"
            yield f"{condition}: recovery rate {node.mean:.4f} ({node.accounts:,} accounts)"
        else:
            left, right = conditions_of(node, tree.names_, levels)
            yield from lines(node.left, (*path, left))
            yield from lines(node.right, (*path, right))

    return "\n".join(lines(tree.root_, ()))


def conditions_of(node: Node, names: Sequence[str], levels: Mapping[str, Sequence[str]]) -> list[str]:
    """For going left, and for going right."""
    name = names[node.column]
    if not node.left_levels:
        return [f"{name} {sign} {node.threshold:.6g}" for sign in ("<=", ">")]
    sides = [
        [levels[name][int(code)] if name in levels else f"{code:g}" for code in side]
        for side in (node.left_levels, node.right_levels)
    ]
    return [f"{name} in {{{', '.join(side)}}}" for side in sides]
