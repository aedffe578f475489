"""Every score of a comparison, with its interval. Each is weighted, and pools the repeats."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import permutations

import numpy as np
import pandas as pd
from sklearn.base import clone

from survlgd.evaluation.cross_validation import COMPLETE, PARTIAL, Evaluation, Scored, fit_splits
from survlgd.models.regression_model import Regression
from survlgd.numerics.blocks import RATE_TOLERANCE, Array, ratio
from survlgd.numerics.measures import lgd_grade, ranks_of, ranks_within, somers_d
from survlgd.numerics.resampling import bootstrap_size, draw_counts, random_groups
from survlgd.portfolio.book import Book
from survlgd.portfolio.ledger import Weighting
from survlgd.portfolio.runoff import r2_on_final

FINAL = "final"  # the cohort under which `differences` has the score on final recovery
ROUNDING = 1e-12  # rates and R² are of order 1, so a smaller difference is floating-point error
_TIE_TOLERANCE = 1e-9  # relative: models whose sums of squares are this close share a fold's win
_LIMITS_95 = (0.025, 0.975)  # the customary level
_QUARTILES = (0.25, 0.75)  # of LGD: two further definitions of a bad account


def score_tables(scored: Scored, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each model and cohort; and one for each pair of models and cohort."""
    scores = []
    pairs = []
    for cohort, part in scored.by_cohort().items():
        r2, draws = _bootstrap_r2(part, seed)
        low, high = _percentile_interval(draws)
        columns = {"model": part.names, "cohort": cohort, "accounts": len(part)}
        columns |= {"r2": r2, "r2_low": low, "r2_high": high, **_errors(part, r2)}
        scores.append(pd.DataFrame(columns).join(pd.DataFrame(_discrimination(part))))
        pairs.append(_differences(part.names, cohort, r2, draws))
    return pd.concat(scores, ignore_index=True), pd.concat(pairs, ignore_index=True)


def r2_from(errors: Array, spread: Array | float, weight: float = 1) -> Array:
    """1 - SSE / SST, from sums over this weight. NaN where the outcomes do not vary around the benchmark."""
    return np.asarray(1 - errors / np.where(spread > ROUNDING**2 * weight, spread, np.nan))


def _bootstrap(scored: Scored, strata: Array, seed: int) -> tuple[Array, Array]:
    """Each account's group, and draws x groups of counts. The first draw is the accounts as they are.

    The bootstrap is over loans, within strata, and paired across models. It refits nothing.
    """
    max_groups, draw_count = bootstrap_size()
    group = np.zeros(len(scored), np.intp)
    counts = np.zeros((draw_count, 0))
    for stratum in np.unique(strata).tolist():
        random = np.random.default_rng([seed, stratum])
        own, count = random_groups(scored.loan_rank[strata == stratum], max_groups, random)
        group[strata == stratum] = own + counts.shape[1]
        counts = np.hstack([counts, draw_counts(count, draw_count, random)])
    return group, np.vstack([np.ones(counts.shape[1]), counts])


def _estimate_and_draws(r2: Array) -> tuple[Array, Array]:
    return r2[0], r2[1:][~np.isnan(r2[1:, 0])]


def _bootstrap_r2(scored: Scored, seed: int) -> tuple[Array, Array]:
    """Each model's R², and draws x models of it."""
    model_losses = ((scored.predicted - scored.actual) ** 2).mean(axis=1)
    losses = np.vstack([model_losses, (scored.benchmark - scored.actual) ** 2])
    losses *= scored.weights / scored.weights.sum()
    group, counts = _bootstrap(scored, scored.cohort, seed)
    sums = counts @ np.column_stack([np.bincount(group, loss) for loss in losses])
    return _estimate_and_draws(r2_from(sums[:, :-1], sums[:, -1:]))


def shows_final_rates(book: Book, scored: Scored) -> bool:
    """Whether some of the deciding accounts are complete, and their rates differ."""
    deciding = scored.deciding()
    rates = deciding.actual[book.ledger.complete[deciding.row]]
    return bool(len(rates) and np.ptp(rates) > RATE_TOLERANCE)


def final_scores(
    book: Book, scored: Scored, seed: int, out_of_time: bool
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """R² on final recovery for each model, and for each pair, over the accounts that decide.

    Where they do not show final rates, the pooled score stands in. Out of time only the complete ones count:
    the younger have their predictions from other fits, so that no older account stands for them.
    """
    scored = scored.deciding()
    complete = book.ledger.complete[scored.row]
    if shows_final_rates(book, scored):

        def by_account(values: Array) -> Array:
            every = np.zeros((*values.shape[:-1], len(book)), values.dtype)
            every[..., scored.row] = values
            return every

        group, counts = _bootstrap(scored, np.where(complete, COMPLETE, PARTIAL), seed)
        weights = scored.weights * complete if out_of_time else scored.weights
        weights, predicted, group = map(by_account, (weights, scored.final, group))
        r2, draws = _estimate_and_draws(r2_on_final(book.ledger, weights, predicted, group, counts))
    else:
        r2, draws = _bootstrap_r2(scored, seed)
    low, high = _percentile_interval(draws)
    table = pd.DataFrame({"model": scored.names, "r2_final": r2, "r2_final_low": low, "r2_final_high": high})
    return table, _differences(scored.names, FINAL, r2, draws)


def _percentile_interval(draws: Array) -> Array:
    if not len(draws):
        return np.full((2, *draws.shape[1:]), np.nan)
    return np.asarray(np.quantile(draws, _LIMITS_95, axis=0))


def _differences(names: list[str], cohort: str, r2: Array, draws: Array) -> pd.DataFrame:
    """For each ordered pair: R² of `model` less that of `other`, and whether the interval lies above 0."""
    one, other = np.array(list(permutations(range(len(names)), 2)), np.intp).reshape(-1, 2).T
    low, high = _percentile_interval(draws[:, one] - draws[:, other])
    labels = np.array(names, object)
    pairs = pd.DataFrame({"model": labels[one], "other": labels[other], "cohort": cohort})
    return pairs.assign(
        difference=r2[one] - r2[other], difference_low=low, difference_high=high, better=low > ROUNDING
    )


def _errors(scored: Scored, r2: Array) -> dict[str, Array]:
    weights = scored.weights / scored.weights.sum()
    error = scored.predicted - scored.actual

    def mean(values: Array) -> Array:
        return np.asarray(values.mean(axis=1) @ weights)

    mse = mean(error**2)
    mae = mean(np.abs(error))
    over = np.maximum(error, 0)
    table = {"mse": mse, "rmse": np.sqrt(mse), "mae": mae, "nrmse": np.sqrt(1 - r2), "bias": mean(error)}
    for name, overstated in (("mse", mean(over**2)), ("mae", mean(over))):
        table[f"{name}_overstated"] = overstated
        table[f"{name}_overstated_share"] = ratio(overstated, table[name])
    _, sse, _ = _sums_of_squares(scored, _fold_keys(scored))
    winners = sse <= sse.min(axis=0) * (1 + _TIE_TOLERANCE)
    return table | {"folds_won": (winners / winners.sum(axis=0)).mean(axis=1)}


def _fold_keys(scored: Scored) -> Array:
    """Repeats x accounts: a number for each fold of each repeat."""
    return np.asarray(np.arange(len(scored.fold))[:, None] * (scored.fold.max() + 1) + scored.fold)


def _sums_of_squares(scored: Scored, keys: Array) -> tuple[Array, Array, Array]:
    """Each row's group; models x groups of SSE; and each group's SST, around the benchmark."""
    group = np.unique(np.broadcast_to(keys, scored.fold.shape), return_inverse=True)[1].ravel()

    def squares(predicted: Array) -> Array:
        return np.bincount(group, (scored.weights * (predicted - scored.actual) ** 2).ravel())

    sst = squares(np.broadcast_to(scored.benchmark, scored.fold.shape))
    return group, np.array([squares(predicted) for predicted in scored.predicted]), sst


def _discrimination(scored: Scored) -> Iterator[dict[str, float]]:
    """For each model: the correlations, and Somers' D against bad accounts and against LGD grades."""
    repeats = len(scored.fold)
    actual = np.tile(scored.actual, repeats)
    weights = np.tile(scored.weights, repeats)
    lgd = 1 - scored.actual
    low, high = np.quantile(lgd, _QUARTILES, weights=scored.weights, method="inverted_cdf")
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
    actual_mid_ranks = _mid_ranks(ranks_of(actual), weights)
    for predicted in scored.predicted.reshape(len(scored.names), -1):
        rank = ranks_of(-predicted)
        row = {
            "pearson": _correlation(actual, predicted, weights),
            "spearman": _correlation(actual_mid_ranks, -_mid_ranks(rank, weights), weights),
        }
        for name, grade in grades.items():
            row[name], row[f"{name}_se"] = somers_d(rank, np.tile(grade, repeats), weights, repeats)
        rank = ranks_within(rank, stratum)
        for name, grade in same_age.items():
            row[name], row[f"{name}_se"] = somers_d(rank, np.tile(grade, repeats), weights, repeats, stratum)
        yield row


def is_bad(lgd: Array, limit: Array | float) -> Array:
    """Above the limit. Where it is itself the highest LGD, as with many total losses, at it."""
    return np.asarray(lgd > np.minimum(limit + ROUNDING, lgd.max() - ROUNDING))


def _mid_ranks(rank: Array, weights: Array) -> Array:
    """The share of the weight below each account, and half of that tied with it."""
    mass = np.bincount(rank, weights) / weights.sum()
    return np.asarray((np.cumsum(mass) - mass / 2)[rank])


def _correlation(one: Array, other: Array, weights: Array) -> float:
    if min(np.ptp(one), np.ptp(other)) < ROUNDING:
        return np.nan
    one, other = (values - np.average(values, weights=weights) for values in (one, other))
    return float(weights @ (one * other) / np.sqrt((weights @ one**2) * (weights @ other**2)))


def r2_by_group(scored: Scored, keys: Array) -> pd.DataFrame:
    """A row for each value of `keys`, and a column for each model."""
    _, sse, sst = _sums_of_squares(scored, keys)
    values, group = np.unique(keys, return_inverse=True)
    weight = np.bincount(group, scored.weights) * len(scored.fold)
    return pd.DataFrame(r2_from(sse / weight, sst / weight).T, values, scored.names)


def fold_scores(scored: Scored) -> pd.DataFrame:
    """The plain measures of each model and fold: no intervals, so folds may be many."""
    group, sse, sst = _sums_of_squares(scored, _fold_keys(scored))
    weights = np.tile(scored.weights, len(scored.fold))
    actual = np.tile(scored.actual, len(scored.fold))
    first = np.unique(group, return_index=True)[1]
    weight = np.bincount(group, weights)
    tables = []
    for name, errors, predicted in zip(scored.names, sse, scored.predicted, strict=True):
        columns = {
            "model": name,
            "repeat": first // len(scored) + 1,
            "fold": scored.fold.ravel()[first],
            "accounts": np.bincount(group),
            "r2": r2_from(errors / weight, sst / weight),
            "rmse": np.sqrt(errors / weight),
            "mae": np.bincount(group, weights * np.abs(predicted.ravel() - actual)) / weight,
            "actual_rate": np.bincount(group, weights * actual) / weight,
            "predicted_rate": np.bincount(group, weights * predicted.ravel()) / weight,
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def open_workout_scores(
    evaluation: Evaluation, weighting: Weighting, jobs: int | None, seed: int, step: Callable[[], object]
) -> pd.DataFrame:
    """Each model's R² without and with the partial cohort in training, on the same splits and accounts.

    A regression takes that cohort in as `sample="projected"`.
    """
    book = evaluation.book
    plan = evaluation.plan
    projected = {
        name: clone(model).set_params(sample="projected")
        for name, model in evaluation.models.items()
        if isinstance(model, Regression) and model.sample == "complete"
    }
    without = fit_splits(book, plan.splits, evaluation.models, jobs, evaluation.seconds, step, True)
    with_projected = fit_splits(book, plan.splits, projected, jobs, evaluation.seconds, step)
    rows = []
    for name, as_compared in zip(evaluation.scored.names, evaluation.scored.predicted, strict=True):
        refits = [without, with_projected] if name in projected else [without]
        if failures := [fits[name].failure for folds in refits for _, fits in folds if fits[name].failure]:
            rows.append((name, "all", *[np.nan] * 5, failures[0]))
            continue
        sides = [Scored.of(book, plan, folds, [name], weighting).predicted[0] for folds in refits]
        both = np.array(sides if name in projected else [*sides, as_compared])
        paired = replace(evaluation.scored, names=[name, name], predicted=both, final=both)
        note = "with: open workouts completed by the forecast" if name in projected else ""
        for cohort, part in paired.by_cohort().items():
            r2, draws = _bootstrap_r2(part, seed)
            low, high = _percentile_interval(draws[:, 1] - draws[:, 0])
            rows.append((name, cohort, *r2, r2[1] - r2[0], low, high, note))
    figures = ["r2_without", "r2_with", "difference", "difference_low", "difference_high"]
    return pd.DataFrame(rows, columns=["model", "cohort", *figures, "note"])
