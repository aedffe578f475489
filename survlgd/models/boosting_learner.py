"""A shrunken logit with boosted trees on top. Each is kept as far as unseen accounts bear it out."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from survlgd.errors import SurvlgdError
from survlgd.models.sql_arithmetic import Sql, as_sql, at_most, total
from survlgd.models.sql_scoring import Leaves, ModelSql, leaf_value
from survlgd.numerics import likelihoods
from survlgd.numerics.blocks import Array, ratio
from survlgd.numerics.newton import ROUGH_GAIN
from survlgd.numerics.regression import IndexProblem, Rows
from survlgd.parallel import on_threads

# The sizes and the trees' settings are judgements, the same for every book.
FOLDS = 4
_RIDGES = (1e4, 10.0, 1.0, 0.1, 0.01, 0.001)  # against a unit of information per standardised term
_DOUBTFUL_RIDGE = _RIDGES.index(1.0)  # it halves an effect that may be noise
_MAX_CV_ROWS = 60_000  # on which the ridge is cross-validated
_MIN_SHARE = 1e-7  # a trace of a prior, which keeps an intercept finite
_MIN_LEAF_ROWS = 40
_LEAF_PRIOR_ROWS = 100  # the L2 penalty on a leaf, as the information of so many rows
_MIN_ACCOUNTS_FOR_TREES = 1000
_MAX_ROUNDS = 400
_MANY_ROWS = 30_000
# The learning rate, and the rounds without gain that end the growth. On many rows, longer steps lose nothing.
_SCHEDULE = (0.1, 12)
_SCHEDULE_ON_MANY = (0.2, 5)
_TREE_SETTINGS: dict[str, Any] = {
    "objective": "cross_entropy",
    "num_leaves": 12,
    "max_bin": 63,
    "bin_construct_sample_cnt": 30_000,
    "feature_fraction": 0.6,
    "feature_pre_filter": False,  # LightGBM fails where that would leave no feature
    "deterministic": True,
    "force_col_wise": True,
    # The folds have the threads. LightGBM's own wait for each other, and crawl on a busy machine.
    "num_threads": 1,
    "verbose": -1,
}


@dataclass(frozen=True)
class TrainingRows:
    """Rows to learn from. `share` is the target, and `offset` its log odds for an average account."""

    linear: Array
    features: Array
    share: Array
    offset: Array
    weights: Array
    account: Array  # numbered in random order: it gives the folds, and rows of one account stay together
    fitted_on: Array  # the rows that are learned from; the others are only scored

    def loss(self, score: Array) -> Array:
        index = self.offset + score
        return np.asarray(self.weights * (np.logaddexp(0, index) - self.share * index))


@dataclass(frozen=True)
class Learner:
    coefficients: Array
    trees: tuple[str, ...]  # one LightGBM model for each fold, averaged

    @cached_property
    def _boosters(self) -> list[Any]:
        return [_lightgbm().Booster(model_str=text) for text in self.trees]

    def _from_trees(self, features: Array, **options: bool) -> Array:
        if not self.trees or not len(features):
            return np.zeros((1, 1))
        values = features.astype(np.float32)
        return np.array(on_threads(lambda booster: _predict(booster, values, **options), self._boosters))

    def scores(self, linear: Array, features: Array) -> Array:
        """Folds x rows, in log odds."""
        return np.asarray(_index(self.coefficients, linear) + self._from_trees(features, raw_score=True))

    def scores_sql(self, Z: Sequence[Sql], sql: ModelSql) -> list[Sql]:
        """Each fold's score, where the linear terms and the trees both read Z."""
        linear = sql.linear(self.coefficients[0], self.coefficients[1:], Z)
        folds = [sql.keep(total(map(leaf_value, _trees_sql(text, Z))), "trees") for text in self.trees]
        return [linear + fold for fold in folds or [as_sql(0.0)]]

    def contributions(self, linear: Array, features: Array, sources: Sequence[int]) -> Array:
        """Each feature's part in each row's log odds; `sources` names the feature behind each linear term."""
        parts = np.zeros((len(features), features.shape[1] + 1))
        parts += self._from_trees(features, pred_contrib=True).mean(axis=0)
        np.add.at(parts.T, list(sources), (linear * self.coefficients[1:]).T)
        return np.asarray(parts[:, :-1])


def learn(training: TrainingRows, seed: int) -> tuple[Learner, Array]:
    """The learner, and each row's score from the folds that did not hold its account."""
    fold = training.account % FOLDS
    coefficients, unseen = _fit_linear(training, fold)
    can_split = np.ptp(training.features[training.fitted_on], axis=0).any()
    if len(np.unique(training.account)) < _MIN_ACCOUNTS_FOR_TREES or not can_split:
        return Learner(coefficients, ()), unseen
    trees, tree_score = _fit_trees(training, fold, _index(coefficients, training.linear), seed)
    if not _better_by_one_se(training, unseen + tree_score, unseen):
        return Learner(coefficients, ()), unseen
    return Learner(coefficients, trees), unseen + tree_score


def _lightgbm() -> Any:
    try:
        import lightgbm
    except OSError as error:  # its wheel does not bring the OpenMP library
        raise SurvlgdError(
            f"boosted needs LightGBM, which cannot load ({str(error).splitlines()[0]}). Install OpenMP, with "
            "`brew install libomp` on macOS or the package libgomp1 on Linux; or use another model, "
            "such as cox."
        ) from error
    return lightgbm


def _index(coefficients: Array, linear: Array) -> Array:
    return np.asarray(coefficients[0] + linear @ coefficients[1:])


def _better_by_one_se(training: TrainingRows, score: Array, other: Array) -> bool:
    """The one-standard-error rule, on the losses summed by account."""
    gain = np.bincount(training.account, training.loss(other) - training.loss(score))
    return bool(gain.sum() > gain.std() * np.sqrt(len(gain)))


def ridge_path(rows: Rows, ridges: Sequence[float]) -> list[Array]:
    """Offset logits, from the most shrunken on."""
    share = np.clip(rows.y[:, 0], _MIN_SHARE, 1 - _MIN_SHARE)
    rows = Rows(rows.X, np.column_stack([share, rows.y[:, 1]]), rows.weights)
    problem = IndexProblem(rows.blocks(), {"main": np.arange(rows.X.shape[1])})
    mean = rows.mean(share)
    variance = mean * (1 - mean)
    theta = problem.start(0.0)
    path = []
    for ridge in ridges:
        solution = problem.solve(likelihoods.offset_logit, theta, ridge * variance, ROUGH_GAIN * variance)
        theta = solution.theta
        path.append(problem.coefficients(solution))
    return path


def _fit_linear(training: TrainingRows, fold: Array) -> tuple[Array, Array]:
    rows = Rows(training.linear, np.column_stack([training.share, training.offset]), training.weights)
    used = training.account <= training.account.max() * min(1, _MAX_CV_ROWS / training.fitted_on.sum())
    used &= training.fitted_on
    unseen = np.zeros((len(_RIDGES), len(fold)))
    for held in range(FOLDS):
        out = fold == held
        if out.any() and (used & ~out).any():
            path = ridge_path(rows.where(used & ~out), _RIDGES)
            unseen[:, out] = [_index(coefficients, training.linear[out]) for coefficients in path]
    best = int(np.argmin([training.loss(score).sum() for score in unseen]))
    if not _better_by_one_se(training, unseen[best], unseen[0]):
        best = min(best, _DOUBTFUL_RIDGE)
    coefficients = ridge_path(rows.where(training.fitted_on), _RIDGES[: best + 1])[-1]
    own = _index(coefficients, training.linear)
    # On very many rows, or without a slope, the fit's own scores are as good as unseen ones.
    if (used != training.fitted_on).any() or not np.ptp(own):
        return coefficients, own
    # A fold's fit sits at another level than this one, and calibration would carry that into the totals.
    gaps = ratio(*(np.bincount(fold, training.weights * each) for each in (unseen[best] - own, 1)))
    return coefficients, unseen[best] - gaps[fold]


def _fit_trees(training: TrainingRows, fold: Array, base: Array, seed: int) -> tuple[tuple[str, ...], Array]:
    lightgbm = _lightgbm()
    mean = np.average(training.share, weights=training.weights)
    fitted_on = np.flatnonzero(training.fitted_on)
    rate, patience = _SCHEDULE_ON_MANY if len(fitted_on) >= _MANY_ROWS else _SCHEDULE
    settings = _TREE_SETTINGS | {
        "learning_rate": rate,
        "min_data_in_leaf": max(_MIN_LEAF_ROWS, len(fitted_on) // 1000),
        "lambda_l2": _LEAF_PRIOR_ROWS * mean * (1 - mean),
        "seed": seed,
    }
    features = training.features.astype(np.float32)
    weights = training.weights[fitted_on]
    data = lightgbm.Dataset(
        features[fitted_on],
        training.share[fitted_on],
        weight=weights / weights.mean(),
        init_score=(training.offset + base)[fitted_on],
        params=settings,
    )
    boosters = []
    for held in range(FOLDS):
        seen, unseen = (
            data.subset(np.flatnonzero(side).tolist())
            for side in (fold[fitted_on] != held, fold[fitted_on] == held)
        )
        boosters.append(lightgbm.Booster(settings, seen).add_valid(unseen, "unseen"))
    losses = np.zeros(0)
    while len(losses) < _MAX_ROUNDS and (not len(losses) or len(losses) - losses.argmin() <= patience):
        losses = np.append(losses, np.sum(on_threads(partial(_grow, patience), boosters), axis=0))
    # Without the text's end, which holds the run's settings.
    trees = tuple(
        booster.model_to_string(int(losses.argmin()) + 1).partition("feature_importances:")[0]
        for booster in boosters
    )

    def out_of_fold_score(held: int) -> Array:
        return _predict(lightgbm.Booster(model_str=trees[held]), features[fold == held], raw_score=True)

    tree_score = np.zeros(len(fold))
    for held, values in enumerate(on_threads(out_of_fold_score, range(FOLDS))):
        tree_score[fold == held] = values
    return trees, tree_score


def _grow(rounds: int, booster: Any) -> list[float]:
    """A few more rounds, and the loss on the unseen fold after each."""
    booster.reset_parameter({"verbose": -1})  # LightGBM keeps this for each thread
    losses = []
    for _ in range(rounds):
        booster.update()
        losses.append(booster.eval_valid()[0][2])
    return losses


def _predict(booster: Any, features: Array, **options: bool) -> Array:
    return np.asarray(booster.predict(features, num_threads=1, verbose=-1, **options))


def _trees_sql(text: str, Z: Sequence[Sql]) -> Iterator[Leaves]:
    """From LightGBM's own text, in which a child below 0 is a leaf."""
    for tree in text.split("\nend of trees")[0].split("\nTree=")[1:]:
        lists = {key: values.split() for key, values in re.findall(r"^(\w+)=(.*)$", tree, re.MULTILINE)}
        yield _leaves(lists, Z, 0 if lists["left_child"] else -1, [])


def _leaves(tree: dict[str, list[str]], Z: Sequence[Sql], node: int, turns: list[Sql]) -> Leaves:
    if node < 0:
        return [(turns, float(tree["leaf_value"][-node - 1]))]
    # The trees see single precision, so the cut is where a double starts to round above the threshold.
    threshold = float(tree["threshold"][node])
    below = np.float32(threshold)
    below = below if float(below) <= threshold else np.nextafter(below, np.float32(-np.inf))
    cut = (float(below) + float(np.nextafter(below, np.float32(np.inf)))) / 2
    left = at_most(Z[int(tree["split_feature"][node])], cut)
    lower = _leaves(tree, Z, int(tree["left_child"][node]), [*turns, left])
    return lower + _leaves(tree, Z, int(tree["right_child"][node]), turns)
