"""What a comparison says, and the measures of order that age cannot inflate."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from support import close, quietly

import survlgd
from survlgd.evaluation.verdict import verdict

FAMILIES = pd.Series({"boosted": "boosting", "cox": "survival", "linear": "regression", "mean": "benchmark"})


def said(r2, noise=0.01, validation="cv"):
    """Every interval, of a score or of a difference, reaches `noise` each way."""
    scores = pd.DataFrame({"model": list(r2), "cohort": "all", "r2": list(r2.values())})
    scores = scores.assign(mse=1 - scores["r2"], r2_low=scores["r2"] - noise, r2_high=scores["r2"] + noise)
    pairs = [(one, other, r2[one] - r2[other]) for one, other in permutations(r2, 2)]
    gaps = pd.DataFrame(pairs, columns=["model", "other", "difference"]).assign(cohort="all")
    gaps = gaps.assign(difference_low=gaps["difference"] - noise, difference_high=gaps["difference"] + noise)
    return verdict(scores, gaps.assign(better=gaps["difference_low"] > 0), FAMILIES, validation)


@pytest.mark.parametrize(
    ("r2", "first", "advice"),
    [
        (
            {"cox": 0.2, "linear": 0.15},
            "The best survival model, cox, beats the best regression, linear, by 0.050 of R² "
            "(95% interval 0.040 to 0.060).",
            "Use cox.",
        ),
        ({"cox": 0.1, "linear": 0.15}, "The best regression, linear, beats the best survival", "Use linear."),
        (
            {"boosted": 0.205, "cox": 0.2, "linear": 0.195},
            "The best survival model, cox, does not clearly beat the best regression, linear:",
            "Use cox: it is within noise of boosted",
        ),
        ({"boosted": 0.3, "linear": 0.2}, "The best score is boosted's", "Use boosted; or linear"),
        ({"mean": 0.0, "linear": 0.004}, "No model beats the mean", "Use the historical mean."),
    ],
)
def test_the_answer_names_the_winner_its_lead_and_the_model_to_use(r2, first, advice):
    sentences = said(r2)
    assert sentences[0].startswith(first)
    assert sentences[-1].startswith(advice)


def test_in_sample_scores_recommend_nothing():
    assert not any(line.startswith("Use") for line in said({"cox": 0.2}, validation="in-sample"))


@quietly
def test_order_is_judged_among_accounts_of_one_age_and_fold():
    book = survlgd.simulate(400, seed=2, horizon=6, vintages=12).portfolio()
    closed = survlgd.Linear(sample="closed")
    result = survlgd.compare(book, ["mean", closed, "cox"], "utilisation", folds=2)
    scores = result.scores.set_index(["model", "cohort"])
    assert scores.loc[("mean", "partial"), "accuracy_ratio"] > 0.1  # from age alone
    close(scores.loc["mean", ["accuracy_ratio_same_age", "ordinal_power_same_age"]], np.zeros((3, 2)))

    rows = result.predictions.query("model == 'cox'")
    is_bad = rows["actual"] < rows["benchmark"]
    pairs = rows[is_bad].merge(rows[~is_bad], on=["months_observed", "fold"])
    by_hand = np.average(
        np.sign(pairs["predicted_y"] - pairs["predicted_x"]), weights=pairs["ead_x"] * pairs["ead_y"]
    )
    close(scores.loc[("cox", "all"), "accuracy_ratio_same_age"], by_hand)

    kinds = result.ranking().set_index("model")[["family", "learned_from"]]
    assert kinds.loc[["cox", "linear", "mean"]].to_numpy().tolist() == [
        ["survival", "all accounts"],
        ["regression", "with closed"],
        ["benchmark", "complete"],
    ]
