"""One comparison at one horizon: run the splits, and decide which models and splits stand."""

import re
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from survlgd.errors import FitError
from survlgd.evaluation.fitting import Attempts, attempt_all, attempt_splits
from survlgd.evaluation.scored import Scored
from survlgd.evaluation.splits import Plan, Split
from survlgd.models.base import PortfolioModel
from survlgd.portfolio.book import Book
from survlgd.portfolio.ledger import Weighting


@dataclass(frozen=True)
class Trial:
    book: Book
    plan: Plan
    scored: Scored
    models: dict[str, PortfolioModel]  # fitted on the whole book, or at a back-test's cut
    failures: dict[str, str]
    notes: list[tuple[str, str]]  # model, or "" for the run; sentence
    warnings: list[tuple[str, str]]
    seconds: float  # to fit every model once


def steps_of(plan: Plan) -> int:
    return 1 if _one_fit(plan) else len(plan.splits) + 1


def _one_fit(plan: Plan) -> bool:
    return len(plan.splits) == 1 and plan.splits[0].fold == 1


def run_trial(
    book: Book,
    plan: Plan,
    models: Mapping[str, PortfolioModel],
    weighting: Weighting,
    jobs: int | None,
    step: Callable[[], object],
) -> Trial:
    whole_split = plan.splits[0] if _one_fit(plan) else Split(0, 1, np.zeros(0, np.intp))
    start = time.perf_counter()
    whole = attempt_all(book, whole_split, models, keep=True)
    seconds = time.perf_counter() - start
    failures = {name: attempt.failure for name, attempt in whole.items() if attempt.failure}
    done = [(whole_split, whole)]
    step()
    if not _one_fit(plan):
        done = []
        standing = {name: model for name, model in models.items() if name not in failures}
        for pair in zip(plan.splits, attempt_splits(book, plan.splits, standing, jobs, seconds), strict=True):
            done.append(pair)
            step()
    notes = [("", note) for note in plan.notes]
    if not _one_fit(plan) and plan.splits[0].known_by:
        done = _without_early_years(done, notes)
    for split, attempts in reversed(done):
        for name, attempt in attempts.items():
            if attempt.failure and not whole[name].failure:
                failures[name] = f"In fold {split.fold}: {attempt.failure}"
    fitted = {name: model for name in models if name not in failures and (model := whole[name].model)}
    if not fitted:
        raise FitError(
            "No model could be fitted.\n" + "\n".join(f"- {name}: {why}" for name, why in failures.items())
        )
    for name, model in fitted.items():
        notes += [(name, note) for note in dict.fromkeys([*model.notes_, *whole[name].warnings])]
        notes += [(name, note) for note in _from_folds(name, done, whole[name].warnings)]
    plan = replace(plan, splits=[split for split, _ in done])
    warnings = [(name, sentence) for name in fitted for sentence in whole[name].warnings]
    scored = Scored.of(book, plan, done, list(fitted), weighting)
    dominated = list(_dominated(book, scored))
    return Trial(book, plan, scored, fitted, failures, notes + dominated, warnings + dominated, seconds)


def _dominated(book: Book, scored: Scored) -> Iterator[tuple[str, str]]:
    """The models whose score one account decides, in a book large enough that none should."""
    for name, predicted in zip(scored.names, scored.predicted, strict=True):
        losses = scored.weights * ((predicted - scored.actual) ** 2).mean(axis=0)
        if len(scored) >= 200 and losses.max() > losses.sum() / 4:
            account = book.ids[scored.row[losses.argmax()]]
            yield (
                name,
                (
                    f"Account {account} alone makes over a quarter of the squared error. "
                    "If its covariates are extreme, "
                    "take their logs or set winsorise; if its exposure is, try weighting by account."
                ),
            )


def _without_early_years(
    done: list[tuple[Split, Attempts]], notes: list[tuple[str, str]]
) -> list[tuple[Split, Attempts]]:
    """Every model is scored on the same years: those from which all that fit in the last year do fit."""
    able = [name for name, attempt in done[-1][1].items() if not attempt.failure]
    while unfit := [name for name in able if done[0][1][name].failure]:
        (split, attempts), *done = done
        why = f"{unfit[0]} could not be fitted at its start. {attempts[unfit[0]].failure}"
        notes.append(("", f"The {len(split.test):,} defaults of {split.fold} are not scored: {why}"))
    return done


def _from_folds(name: str, done: list[tuple[Split, Attempts]], known: tuple[str, ...]) -> list[str]:
    """Warnings that only folds raised, once each whatever their counts."""

    def kind(sentence: str) -> str:
        return re.sub(r"\d[\d,.]*( \w+)?|\(.*?\)", "", sentence)

    alike = defaultdict(list)
    for _, attempts in done:
        for sentence in attempts[name].warnings:
            alike[kind(sentence)].append(sentence)
    seen = set(map(kind, known))
    return [
        f"In {len(said):,} of {len(done):,} folds, such as: {said[0]}"
        for key, said in alike.items()
        if key not in seen
    ]
