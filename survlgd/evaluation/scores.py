"""Every score of a comparison, with its interval."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import permutations

import numpy as np
import pandas as pd
from sklearn.base import clone

from survlgd.evaluation.cross_validation import Attempts, Scored, Trial, attempt_splits
from survlgd.evaluation.splits import Split
from survlgd.models.regression_model import Regression
from survlgd.numerics.blocks import Array
from survlgd.numerics.measures import lgd_grade, ranks_of, ranks_within, somers_d
from survlgd.numerics.resampling import bootstrap_size, draw_counts, random_groups
from survlgd.portfolio.ledger import Weighting

# R² with its interval, from a bootstrap over accounts that refits nothing and is paired across models.

_NO_SPREAD = 1e-24


def r2_from(errors: Array, spread: Array | float, weight: float) -> Array:
    """From sums of weighted squares. NaN where the outcomes do not vary around the benchmark."""
    return np.asarray(1 - errors / np.where(spread > _NO_SPREAD * weight, spread, np.nan))


def r2_draws(scored: Scored, seed: int) -> tuple[Array, Array]:
    """Each model's R², and draws x models of it. Each cohort is resampled on its own."""
    losses = np.vstack(
        [((scored.predicted - scored.actual) ** 2).mean(axis=1), (scored.benchmark - scored.actual) ** 2]
    )
    losses *= scored.weights / scored.weights.sum()
    max_groups, draw_count = bootstrap_size()
    sums = np.zeros((draw_count, len(losses)))
    for cohort in np.unique(scored.cohort).tolist():
        random = np.random.default_rng([seed, cohort])
        rows = np.flatnonzero(scored.cohort == cohort)
        group, count = random_groups(scored.loan_rank[rows], max_groups, random)
        totals = np.column_stack([np.bincount(group, loss[rows], count) for loss in losses])
        sums += draw_counts(count, draw_count, random) @ totals
    total = losses.sum(axis=1)
    draws = r2_from(sums[:, :-1], sums[:, -1:], 1)
    return r2_from(total[:-1], total[-1], 1), draws[~np.isnan(draws[:, 0])]


def interval(draws: Array) -> Array:
    """The 95% limits along the first axis."""
    return np.asarray(
        np.quantile(draws, (0.025, 0.975), axis=0) if len(draws) else np.full((2, *draws.shape[1:]), np.nan)
    )


def differences(names: list[str], r2: Array, draws: Array) -> pd.DataFrame:
    """For each ordered pair: R² of `model` less that of `other`, and whether the interval lies above 0."""
    one, other = np.array(list(permutations(range(len(names)), 2)), np.intp).reshape(-1, 2).T
    low, high = interval(draws[:, one] - draws[:, other])
    labels = np.array(names, object)
    pairs = {"model": labels[one], "other": labels[other], "difference": r2[one] - r2[other]}
    return pd.DataFrame(pairs | {"difference_low": low, "difference_high": high, "better": low > 1e-12})


# Every score. Each is weighted, and pools the repeats of a cross-validation.

_ROUNDING = 1e-12


def score_tables(scored: Scored, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each model and cohort; and one for each pair of models and cohort."""
    scores = []
    pairs = []
    for cohort, part in scored.by_cohort().items():
        r2, draws = r2_draws(part, seed)
        low, high = interval(draws)
        head = {
            "model": part.names,
            "cohort": cohort,
            "accounts": len(part),
            "r2": r2,
            "r2_low": low,
            "r2_high": high,
        }
        scores.append(
            pd.concat([pd.DataFrame(head | _errors(part, r2)), pd.DataFrame(_orderings(part))], axis=1)
        )
        pairs.append(differences(part.names, r2, draws))
        pairs[-1].insert(2, "cohort", cohort)
    return pd.concat(scores, ignore_index=True), pd.concat(pairs, ignore_index=True)


def _errors(scored: Scored, r2: Array) -> dict[str, Array]:
    weights = scored.weights / scored.weights.sum()
    error = scored.predicted - scored.actual

    def mean(values: Array) -> Array:
        return np.asarray(values.mean(axis=1) @ weights)

    mse = mean(error**2)
    mae = mean(np.abs(error))
    over = np.maximum(error, 0)
    table = {"mse": mse, "rmse": np.sqrt(mse), "mae": mae, "nrmse": np.sqrt(1 - r2), "bias": mean(error)}
    for name, part, whole in (("mse", mean(over**2), mse), ("mae", mean(over), mae)):
        table[f"{name}_overstated"] = part
        table[f"{name}_overstated_share"] = np.divide(part, whole, out=np.zeros(len(part)), where=whole > 0)
    _, squares = _by_group(scored, _fold_keys(scored))
    winners = squares[:-1] <= squares[:-1].min(axis=0) * (1 + 1e-9)
    return table | {"folds_won": (winners / winners.sum(axis=0)).mean(axis=1)}


def _fold_keys(scored: Scored) -> Array:
    return np.asarray(np.arange(len(scored.fold))[:, None] * (scored.fold.max() + 1) + scored.fold)


def _by_group(scored: Scored, keys: Array) -> tuple[Array, Array]:
    """Each row's group, and by group the weighted squared errors of each model and then of the benchmark."""
    group = np.unique(np.broadcast_to(keys, scored.fold.shape), return_inverse=True)[1].ravel()
    guesses = (*scored.predicted, np.broadcast_to(scored.benchmark, scored.fold.shape))
    return group, np.array(
        [np.bincount(group, (scored.weights * (g - scored.actual) ** 2).ravel()) for g in guesses]
    )


def _orderings(scored: Scored) -> Iterator[dict[str, float]]:
    repeats = len(scored.fold)
    actual = np.tile(scored.actual, repeats)
    weights = np.tile(scored.weights, repeats)
    lgd = 1 - scored.actual
    low, high = np.quantile(lgd, (0.25, 0.75), weights=scored.weights, method="inverted_cdf")
    limits = {"": np.average(lgd, weights=scored.weights), "_75": high, "_25": low}
    grades = {f"accuracy_ratio{name}": is_bad(lgd, limit) for name, limit in limits.items()}
    grades["ordinal_power"] = lgd_grade(scored.actual)
    # Accounts of one age and fold share a benchmark and a fit, so a constant prediction orders none of them.
    fold_and_age = _fold_keys(scored) * (scored.age.max() + 1) + scored.age
    stratum = np.unique(fold_and_age, return_inverse=True)[1].ravel()
    same_age = {
        "accuracy_ratio_same_age": is_bad(lgd, 1 - scored.benchmark),
        "ordinal_power_same_age": grades["ordinal_power"],
    }
    actual_place = _places(ranks_of(actual), weights)
    for predicted in scored.predicted.reshape(len(scored.names), -1):
        rank = ranks_of(-predicted)
        row = {
            "pearson": _correlation(actual, predicted, weights),
            "spearman": _correlation(actual_place, -_places(rank, weights), weights),
        }
        for name, grade in grades.items():
            row[name], row[f"{name}_se"] = somers_d(rank, np.tile(grade, repeats), weights, repeats)
        within = ranks_within(rank, stratum)
        for name, grade in same_age.items():
            row[name], row[f"{name}_se"] = somers_d(
                within, np.tile(grade, repeats), weights, repeats, stratum
            )
        yield row


def is_bad(lgd: Array, limit: Array | float) -> Array:
    """Above the limit. Where it is itself the highest LGD, as with many total losses, at it."""
    return np.asarray(lgd > np.minimum(limit + _ROUNDING, lgd.max() - _ROUNDING))


def _places(rank: Array, weights: Array) -> Array:
    """Weighted mid-ranks."""
    mass = np.bincount(rank, weights) / weights.sum()
    return np.asarray((np.cumsum(mass) - mass / 2)[rank])


def _correlation(one: Array, other: Array, weights: Array) -> float:
    if min(np.ptp(one), np.ptp(other)) < _ROUNDING:
        return np.nan
    one, other = (values - np.average(values, weights=weights) for values in (one, other))
    return float(weights @ (one * other) / np.sqrt((weights @ one**2) * (weights @ other**2)))


def group_scores(scored: Scored, keys: Array | None = None) -> pd.DataFrame:
    """The plain measures for each value of `keys`, or for each fold: no intervals, so groups may be many."""
    by_fold = keys is None
    keys = _fold_keys(scored) if keys is None else keys
    group, squares = _by_group(scored, keys)
    weights = np.tile(scored.weights, len(scored.fold))
    first = np.unique(group, return_index=True)[1]
    weight = np.bincount(group, weights)
    actual = np.tile(scored.actual, len(scored.fold))

    def mean(values: Array) -> Array:
        return np.asarray(np.bincount(group, weights * values.ravel()) / weight)

    if by_fold:
        labels = {
            "repeat": first // len(scored) + 1,
            "fold": scored.fold.ravel()[first],
            "accounts": np.bincount(group),
        }
    else:
        labels = {"group": keys[first], "accounts": np.bincount(group) // len(scored.fold)}
    tables = [
        pd.DataFrame(
            {"model": name, **labels, "r2": r2_from(errors / weight, squares[-1] / weight, 1)}
            | {"rmse": np.sqrt(errors / weight), "mae": mean(np.abs(predicted.ravel() - actual))}
            | {"actual_rate": mean(actual), "predicted_rate": mean(predicted)}
        )
        for name, errors, predicted in zip(scored.names, squares, scored.predicted, strict=False)
    ]
    return pd.concat(tables, ignore_index=True)


# What the open workouts are worth: each model's score when it learns with the partial cohort and without.

COLUMNS = (
    "model",
    "cohort",
    "r2_without",
    "r2_with",
    "difference",
    "difference_low",
    "difference_high",
    "note",
)


def worth_of_open_workouts(
    trial: Trial, weighting: Weighting, jobs: int | None, seed: int, step: Callable[[], object]
) -> pd.DataFrame:
    """On the same splits and accounts. A regression takes the partial cohort in as `sample="projected"`."""
    book = trial.book
    splits = trial.plan.splits
    rows = []
    projected = {
        name: clone(model).set_params(sample="projected")
        for name, model in trial.models.items()
        if isinstance(model, Regression) and model.sample == "complete"
    }
    runs: list[list[tuple[Split, Attempts]]] = []
    for models, complete_only in ((trial.models, True), (projected, False)):
        runs.append([])
        for pair in zip(
            splits, attempt_splits(book, splits, models, jobs, trial.seconds, complete_only), strict=True
        ):
            runs[-1].append(pair)
            step()
    for at, name in enumerate(trial.scored.names):
        own = runs if name in projected else runs[:1]
        if failed := [
            attempts[name].failure for done in own for _, attempts in done if attempts[name].failure
        ]:
            rows.append((name, "all", *[np.nan] * 5, failed[0]))
            continue
        sides = [Scored.of(book, trial.plan, done, [name], weighting).predicted[0] for done in own]
        both = np.array([*sides, trial.scored.predicted[at]][:2])
        note = "with: open workouts completed by the forecast" if name in projected else ""
        for cohort, part in (
            replace(trial.scored, names=[name] * 2, predicted=both, final=both).by_cohort().items()
        ):
            r2, draws = r2_draws(part, seed)
            rows.append((name, cohort, *r2, r2[1] - r2[0], *interval(draws[:, 1] - draws[:, 0]), note))
    return pd.DataFrame(rows, columns=COLUMNS)
