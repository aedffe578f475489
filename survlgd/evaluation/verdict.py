"""The comparison's answer in sentences."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from survlgd.errors import listed
from survlgd.evaluation.scores import ROUNDING

_DESIGNS = {
    "cv": "cross-validated",
    "backtest": "back-tested",
    "out-of-time": "out of time",
    "in-sample": "in-sample",
}
_SHOWN_AS_ZERO = 0.0005  # less than this reads 0.000, so it gets a fourth decimal


def at_horizon(table: pd.DataFrame, horizon: int) -> pd.DataFrame:
    return table[table["horizon"] == horizon]


def design_in_words(settings: Mapping[str, Any], scores: pd.DataFrame) -> str:
    words = _DESIGNS[settings["validation"]]
    if settings["validation"] == "cv":
        words += f", {settings['folds']} folds"
        if settings["repeats"] > 1:
            words += f" x {settings['repeats']:,}"
    elif settings["validation"] == "backtest":
        words += f" from {settings['cut']}"
        if deciding_cohort(scores) == "later":
            words += ", later defaults"
    return f"{words}, by {settings['weighting']}"


def deciding_cohort(scores: pd.DataFrame) -> str:
    return "later" if (scores["cohort"] == "later").any() else "all"


def ranked(scores: pd.DataFrame) -> pd.DataFrame:
    """The deciding cohort's scores, best first."""
    return scores[scores["cohort"] == deciding_cohort(scores)].sort_values("mse", kind="stable")


def verdict(
    scores: pd.DataFrame, differences: pd.DataFrame, families: pd.Series, validation: str
) -> list[str]:
    """`families` has each model's, by name."""
    cohort = deciding_cohort(scores)
    order = ranked(scores)
    best = order.iloc[0]
    if pd.isna(best["r2"]):
        return [
            "The scored accounts' recovery rates do not vary, "
            "so there is no R² and no model can beat the mean."
        ]
    score = f"R² {best['r2']:z.3f} (95% interval {best['r2_low']:z.3f} to {best['r2_high']:z.3f})"
    score += f", {_DESIGNS[validation]}" + (", on defaults after the cut" if cohort == "later" else "")
    winners = order.loc[order["r2_low"] > ROUNDING, "model"].tolist()
    if not winners:
        sentences = [
            "No model beats the mean: every interval reaches 0 or below. "
            f"The highest is {best['model']}, with {score}."
        ]
    else:
        sentences = [f"The best score is {best['model']}'s, with {score}."]
        if best["model"] not in winners:
            sentences.append(f"That does not clearly beat the mean, though {listed(winners)} does.")
        pairs = differences[(differences["model"] == best["model"]) & (differences["cohort"] == cohort)]
        tied = pairs[~pairs["better"]].sort_values("difference")["other"].tolist()
        if tied:
            sentences.append(f"Its lead over {listed(tied)} is within noise.")
        elif len(pairs):
            sentences.append("Its lead over every other model is more than noise.")
    gaps = differences[differences["cohort"] == cohort].set_index(["model", "other"])
    by_rank = families[order["model"]]
    sentences = _survival_against_regression(by_rank, gaps) + sentences
    if validation == "in-sample":
        sentences.append(
            "In-sample scores flatter every model, and the flexible ones most: choose none by them."
        )
    else:
        sentences.append(_advice(by_rank[winners], gaps))
    if validation == "backtest" and cohort != "later":
        sentences.append("No account defaulted after the cut, so no cohort is wholly out of sample.")
    return sentences


def _survival_against_regression(families: pd.Series, gaps: pd.DataFrame) -> list[str]:
    """`families` is in order of rank."""
    best = families[families.isin(["survival", "regression"])].drop_duplicates()
    if len(best) < 2:
        return []
    words = {"survival": "survival model", "regression": "regression"}
    ahead, behind = (f"best {words[family]}, {name}" for name, family in best.items())
    gap = gaps.loc[tuple(best.index)]
    digits = 3 if min(gap["difference"], abs(gap["difference_low"])) >= _SHOWN_AS_ZERO else 4
    limits = f"{gap['difference_low']:.{digits}f} to {gap['difference_high']:.{digits}f}"
    lead = f"by {gap['difference']:.{digits}f} of R² (95% interval {limits})"
    if gap["better"]:
        return [f"The {ahead}, beats the {behind}, {lead}."]
    return [f"The {ahead}, does not clearly beat the {behind}: it leads {lead}."]


def _advice(winners: pd.Series, gaps: pd.DataFrame) -> str:
    """From the families of the models that beat the mean, in order of rank."""
    if not len(winners):
        return "Use the historical mean."
    best = winners.index[0]
    interpretable = winners.index[winners != "boosting"]
    if not len(interpretable) or interpretable[0] == best:
        return f"Use {best}."
    if gaps.loc[(best, interpretable[0]), "better"]:
        return f"Use {best}; or {interpretable[0]}, the best of the rest, where the model must be explained."
    return f"Use {interpretable[0]}: it is within noise of {best}, and is easier to explain."
