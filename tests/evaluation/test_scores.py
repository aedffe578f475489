"""The scores, recomputed from the predictions with other libraries."""

import numpy as np
import pytest
from scipy import stats
from sklearn import metrics
from support import FORMULA, close

import survlgd


@pytest.fixture(scope="module", params=["exposure", "account"])
def result(request, simulated):
    return survlgd.compare(
        simulated.portfolio(), ["mean", "linear", "cox"], FORMULA, weighting=request.param, segment="sex"
    )


def rows_of(result, model, cohort):
    rows = result.predictions.query("model == @model" + " and cohort == @cohort" * (cohort != "all"))
    return rows, rows["ead"] if result.settings["weighting"] == "exposure" else rows["ead"] ** 0


def r2(rows, weights):
    return 1 - (weights @ (rows["actual"] - rows["predicted"]) ** 2) / (
        weights @ (rows["actual"] - rows["benchmark"]) ** 2
    )


def test_errors(result):
    assert len(result.scores) == 9
    for score in result.scores.itertuples():
        rows, weights = rows_of(result, score.model, score.cohort)
        error = rows["predicted"] - rows["actual"]
        means = [
            np.average(values, weights=weights)
            for values in (error**2, abs(error), error, error.clip(0) ** 2, error.clip(0))
        ]
        close([score.mse, score.mae, score.bias, score.mse_overstated, score.mae_overstated], means)
        close(
            [score.accounts, score.r2, score.nrmse**2, score.mae_overstated_share],
            [len(rows), r2(rows, weights), 1 - r2(rows, weights), means[4] / means[1]],
        )
        assert score.r2_low < score.r2 < score.r2_high


def test_benchmarks(result):
    rows, weights = rows_of(result, "cox", "complete")
    close(r2(rows, weights), metrics.r2_score(rows["actual"], rows["predicted"], sample_weight=weights))
    rows, _ = rows_of(result, "cox", "partial")
    close(
        rows["benchmark"], result.book.recovery_curve(result.settings["weighting"])[rows["months_observed"]]
    )


def test_orderings(result):
    rows, weights = rows_of(result, "cox", "complete")
    score, lgd = result.scores.query("model == 'cox' and cohort == 'complete'").iloc[0], 1 - rows["actual"]
    for name, bad in (
        ("accuracy_ratio", lgd > np.average(lgd, weights=weights)),
        ("accuracy_ratio_75", lgd == 1),
    ):
        close(score[name], 2 * metrics.roc_auc_score(bad, -rows["predicted"], sample_weight=weights) - 1)
    covariance = np.cov(rows["actual"], rows["predicted"], aweights=weights)
    close(score["pearson"], covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]))
    if result.settings["weighting"] == "account":
        close(score["spearman"], stats.spearmanr(rows["actual"], rows["predicted"]).statistic)
        close(
            score["ordinal_power"],
            stats.somersd(np.digitize(lgd, [0.1, 0.3, 0.5, 0.7, 0.9]), -rows["predicted"]).statistic,
        )


def test_the_error_of_the_accuracy_ratio_is_the_bootstraps(result):
    rows, weights = rows_of(result, "cox", "complete")
    bad, random = rows["actual"] < np.average(rows["actual"], weights=weights), np.random.default_rng(0)
    draws = [
        2
        * metrics.roc_auc_score(bad, -rows["predicted"], sample_weight=weights * random.poisson(1, len(rows)))
        for _ in range(300)
    ]
    assert result.scores.query("model == 'cox' and cohort == 'complete'")[
        "accuracy_ratio_se"
    ].item() == pytest.approx(np.std(draws), rel=0.15)


def test_folds_won_and_segments(result):
    winners = result.fold_scores.pivot(index="fold", columns="model", values="rmse").idxmin(axis=1)
    won = result.scores.query("cohort == 'all'").set_index("model")["folds_won"]
    close(won, winners.value_counts(normalize=True).reindex(won.index, fill_value=0))
    rows, weights = rows_of(result, "cox", "all")
    male = (result.book.accounts.loc[rows["account_id"], "sex"] == "male").to_numpy()
    close(
        result.segment_scores.query("model == 'cox' and cohort == 'all' and segment == 'male'")["r2"],
        r2(rows[male], weights[male]),
    )


def test_pairing_narrows_the_interval_of_a_difference(result):
    pair = result.differences.query("model == 'cox' and other == 'linear' and cohort == 'all'").iloc[0]
    own = result.scores.query("model == 'cox' and cohort == 'all'").iloc[0]
    assert pair["difference_high"] - pair["difference_low"] < (own["r2_high"] - own["r2_low"]) / 2
