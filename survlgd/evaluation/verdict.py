"""The comparison's answer: which model to use, and how sure that is."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from survlgd.errors import in_words, listed
from survlgd.evaluation.scores import ROUNDING
from survlgd.result import Answer

_DESIGNS = {
    "cv": "cross-validated",
    "backtest": "back-tested",
    "out-of-time": "out of time",
    "in-sample": "in-sample",
}
_FAMILIES = {"survival": "survival model", "regression": "regression"}  # those that can be explained
_NAMED_RIVALS = 3
_CLOSE = 0.01  # of R²: what an explanation is worth giving up, by our judgement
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


@dataclass(frozen=True)
class Verdict:
    """At one horizon."""

    ranking: pd.DataFrame  # by model, best first
    gaps: pd.DataFrame  # the differences in the final score, by model and other
    validation: str
    on_later: bool = False  # the defaults after a back-test's cut decide
    pooled: bool = False  # the pooled score stands in for the final one
    leaking: Collection[str] = ()  # the models that read a covariate known only after default

    @property
    def _eligible(self) -> pd.DataFrame:
        return self.ranking.drop(index=list(self.leaking)).dropna(subset="r2_final")

    @property
    def _all_leak(self) -> bool:
        """Whether every model but the mean is passed over."""
        return bool(self.leaking) and set(self._eligible.index) <= {"mean"}

    @property
    def recommended(self) -> str | None:
        """The best, unless it is `boosted` and a model that can be explained is as good."""
        scores = self._eligible["r2_final"]
        if self.validation == "in-sample" or not len(scores) or self._all_leak:
            return None
        best = str(scores.index[0])
        if scores[best] <= scores.get("mean", 0) + ROUNDING:
            return "mean"
        plain = self._best_plain
        if plain is None or plain == best:
            return best
        gap = self.gaps.loc[(best, plain)]
        return best if gap["better"] or gap["difference"] > _CLOSE else plain

    @property
    def _best_plain(self) -> str | None:
        eligible = self._eligible
        return next(iter(eligible.index[eligible["family"].isin(list(_FAMILIES))]), None)

    def answer(self, of_book: Answer) -> Answer:
        """`of_book` has the book's LGD, and then what bears on that."""
        lgd, *closed = of_book.sentences
        if self.ranking["r2_final"].isna().all():
            first = (
                "The scored accounts' recovery rates do not vary, so there is no R² and no model can beat "
                "the mean."
            )
            return replace(of_book, sentences=[first, lgd, *closed])
        if self._all_leak and self.validation != "in-sample":
            first = (
                "No model is advised, since each reads a covariate that seems known only after default; "
                "if you know that it was there at default, choose from the ranking."
            )
            return replace(of_book, sentences=[first, lgd, *closed])
        sentences = [self._advice(), *self._best_score(), lgd]
        remarks = []
        if self.pooled:
            sentences.append(
                "Too few of these accounts are complete, so each is scored at its age, which also rewards "
                "the timing of cash."
            )
        elif self.validation == "out-of-time":
            remarks.append("Out of time, only the complete accounts are scored on final recovery.")
        if self.validation == "backtest" and not self.on_later:
            sentences.append("No account defaulted after the cut, so no cohort is wholly out of sample.")
        if self.validation == "backtest":
            sentences.append("Each model is as it was fitted at the cut, so fit it again before you use it.")
        figures = dict(of_book.key_figures)
        if name := self.recommended:
            score = "Its pooled R²" if self.pooled else "Its R² on final recovery"
            figures["Advised model"] = name
            figures[score] = (
                f"{self.ranking['r2_final'].get(name, 0):z.3f}"  # an untried mean is the benchmark
            )
        sentences += [*closed, *self._survival_against_regression()]
        return Answer(sentences, [*remarks, *of_book.remarks], figures)

    def _survival_against_regression(self) -> list[str]:
        families = self._eligible["family"]
        best = families[families.isin(list(_FAMILIES))].drop_duplicates()
        if len(best) < 2:
            return []
        ahead, behind = (f"best {_FAMILIES[family]}, {name}" for name, family in best.items())
        gap = self.gaps.loc[tuple(best.index)]
        digits = 3 if min(gap["difference"], abs(gap["difference_low"])) >= _SHOWN_AS_ZERO else 4
        limits = f"{gap['difference_low']:.{digits}f} to {gap['difference_high']:.{digits}f}"
        lead = f"by {gap['difference']:.{digits}f} of R² (95% interval {limits})"
        if gap["better"]:
            return [f"The {ahead}, beats the {behind}, {lead}."]
        return [f"The {ahead}, does not clearly beat the {behind}: it leads {lead}."]

    def _best_score(self) -> list[str]:
        """With how sure that is."""
        if not len(eligible := self._eligible):
            return []
        name = eligible.index[0]
        r2, low, high = eligible.loc[name, ["r2_final", "r2_final_low", "r2_final_high"]]
        target = "" if self.pooled else " on final recovery"
        design = _DESIGNS[self.validation] + (", on defaults after the cut" if self.on_later else "")
        but = (
            f", leaving out {listed(self.leaking, 3)} for reading what seems an outcome"
            if self.leaking
            else ""
        )
        interval = f"95% interval {low:z.3f} to {high:z.3f}"
        first = f"The best R²{target} is {name}'s, {r2:z.3f} ({interval}, {design}){but}"
        if not (eligible["r2_final_low"] > ROUNDING).any():
            return [f"{first}, and no model clearly beats the mean."]
        if len(eligible) == 1:
            return [f"{first}."]
        pairs = self.gaps.loc[name].loc[eligible.index[1:]]
        if tied := pairs.index[~pairs["better"]].tolist():
            rivals = in_words(tied) if len(tied) <= _NAMED_RIVALS else listed(tied, _NAMED_RIVALS - 1)
            return [f"{first}, within noise of {rivals}."]
        return [f"{first}, clearly ahead of every other model."]

    def _advice(self) -> str:
        if self.validation == "in-sample":
            return "In-sample scores flatter every model, and the flexible ones most: choose none by them."
        name = self.recommended
        if name is None:
            return "No model could be scored, so none is advised."
        best = self._eligible.index[0]
        if name == "mean":
            return "Use the historical mean."
        if name != best:
            return f"Use {name}: it is within noise of {best}, and is easier to explain."
        if self.ranking.loc[name, "family"] == "boosting" and (plain := self._best_plain):
            return f"Use {name}; or {plain} where the model must be explained."
        return f"Use {name}."

    def disagreements(self) -> list[str]:
        """Why the paper's scores put another model first, where they do."""
        reasons = {
            "r2": "The pooled score puts {} first. It takes a young account at its age, so it also rewards "
            "the timing of cash, and a model that takes slow recovery for low can score well.",
            "r2_complete": "The complete cohort alone puts {} first. That score is fair to final recovery, "
            "but it is noisier, since it leaves out every younger account.",
            "r2_partial": "The partial cohort puts {} first. It shows how fast cash comes, and not how much.",
        }
        table = self.ranking.dropna(axis=1)
        first = {column: table[column].idxmax() for column in reasons if column in table}
        return [
            reasons[column].format(name)
            for column, name in first.items()
            if table.loc[name, column] > table[column].iloc[0] + ROUNDING
        ]
