"""What a comparison says, and the measures of order that age cannot inflate."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from support import close, quietly

import survlgd
from survlgd.evaluation.verdict import Verdict
from survlgd.result import Answer

FAMILIES = pd.Series({"boosted": "boosting", "cox": "survival", "linear": "regression", "mean": "benchmark"})


def verdict(r2, noise=0.01, validation="cv", **more):
    """Every interval, of a score or of a difference, reaches `noise` each way."""
    final = pd.Series(r2).sort_values(ascending=False)
    ranking = pd.DataFrame({"r2_final": final, "r2_final_low": final - noise, "r2_final_high": final + noise})
    pairs = [(one, other, r2[one] - r2[other]) for one, other in permutations(r2, 2)]
    gaps = pd.DataFrame(pairs, columns=["model", "other", "difference"]).set_index(["model", "other"])
    gaps = gaps.assign(difference_low=gaps["difference"] - noise, difference_high=gaps["difference"] + noise)
    gaps["better"] = gaps["difference_low"] > 0
    return Verdict(ranking.assign(family=FAMILIES), gaps.sort_index(), validation, **more)


def said(r2, **settings):
    return verdict(r2, **settings).answer(Answer(["The LGD."])).sentences


@pytest.mark.parametrize(
    ("r2", "settings", "name"),
    [
        ({"linear": 0.3, "mean": -0.02}, {"noise": 0.5}, "linear"),  # a lead need not be clear
        ({"linear": -0.01, "mean": -0.02}, {}, "linear"),
        ({"linear": -0.03, "mean": -0.02}, {}, "mean"),
        ({"linear": -0.01}, {}, "mean"),
        ({"boosted": 0.3, "cox": 0.295}, {"noise": 0.1}, "cox"),
        ({"boosted": 0.3, "cox": 0.295}, {"noise": 0.001}, "boosted"),  # close, but not within noise
        ({"boosted": 0.3, "cox": 0.25}, {"noise": 0.1}, "boosted"),  # within noise, but not close
        ({"linear": 0.9, "cox": 0.2}, {"leaking": ["linear"]}, "cox"),
        ({"linear": 0.9}, {"leaking": ["linear"]}, None),
        ({"linear": 0.9}, {"validation": "in-sample"}, None),
    ],
)
def test_the_model_that_is_advised(r2, settings, name):
    found = verdict(r2, **settings)
    assert found.recommended == name
    advice = [line for line in said(r2, **settings) if line.startswith("Use")]
    assert [name in line for line in advice] == [True] * (name is not None)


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
        (
            {"boosted": 0.3, "linear": 0.2},
            "The best R² on final recovery is boosted's",
            "Use boosted; or linear",
        ),
        (
            {"mean": 0.0, "linear": -0.004},
            "The best R² on final recovery is mean's",
            "Use the historical mean.",
        ),
    ],
)
def test_the_answer_names_the_winner_its_lead_and_the_model_to_use(r2, first, advice):
    sentences = said(r2)
    assert sentences[0].startswith(advice)
    assert any(sentence.startswith(first) for sentence in sentences)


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
