"""Fits every model on every split, and lays their predictions side by side."""

import re
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from survlgd.design.sample import Sample
from survlgd.errors import FitError, SurvlgdError, check_whole, collecting_warnings
from survlgd.evaluation.splits import COHORTS, COMPLETE, PARTIAL, Plan, Split
from survlgd.models.base import PortfolioModel
from survlgd.models.interface import Fitted, thawed
from survlgd.models.remainder import check_same_horizon
from survlgd.models.self_check import without_self_check
from survlgd.models.training import sharing
from survlgd.numerics.blocks import Array
from survlgd.parallel import cores, limited_threads, single_blas, threads
from survlgd.portfolio.book import Book
from survlgd.portfolio.ledger import Weighting
from survlgd.portfolio.portfolio import Portfolio
from survlgd.portfolio.runoff import Runoff

# Fits every model on every split, on as many cores as pay off. The numbers do not depend on how many.

_WORTH_PROCESSES = 12.0  # seconds of work; starting a worker costs about two


@dataclass(frozen=True)
class Attempt:
    """One model on one split."""

    failure: str | None = None
    predicted: Array | None = None  # at each test account's age
    final: Array | None = None
    warnings: tuple[str, ...] = ()
    model: PortfolioModel | None = None


Attempts = dict[str, Attempt]


def attempt_all(
    book: Book,
    split: Split,
    models: Mapping[str, PortfolioModel],
    keep: bool = False,
    complete_only: bool = False,
) -> Attempts:
    """`complete_only` withholds the partial cohort from training; `keep` returns the fitted models too."""
    try:
        training = split.training(book)
        if complete_only:
            training = training.take(np.flatnonzero(training.ledger.complete))
    except SurvlgdError as error:
        return dict.fromkeys(models, Attempt(str(error)))
    sample = Sample(book.accounts, split.test)
    ages = book.ledger.observed[split.test]
    with sharing(), single_blas(), nullcontext() if keep else without_self_check():
        return {name: _attempt(clone(model), training, sample, ages, keep) for name, model in models.items()}


def _attempt(model: PortfolioModel, training: Book, sample: Sample, ages: Array, keep: bool) -> Attempt:
    try:
        with collecting_warnings() as said:
            model = thawed(model.fit(Portfolio(training)))
            fitted = Fitted(model)
            if training.ledger.paid is not None:
                check_same_horizon(model.training_, training.horizon)
            predicted = final = np.zeros(0)
            if fitted.design and fitted.design.followed:  # with no more of the economy than the model knew
                sample = Sample(sample.frame, sample.rows, model.training_.economy)
            if len(ages):
                predicted, final = fitted.rates_at(fitted.intake.checked(sample), ages)
    except SurvlgdError as error:
        return Attempt(str(error))
    except Exception as error:  # anyone's regressor may raise anything, and the others must go on
        return Attempt(f"{type(error).__name__}: {error}")
    if not (np.isfinite(predicted).all() and np.isfinite(final).all()):
        return Attempt(
            "Some of its predictions are not numbers. Look for extreme values among the covariates."
        )
    return Attempt(None, predicted, final, tuple(said), model if keep else None)


def attempt_splits(
    book: Book,
    splits: Sequence[Split],
    models: Mapping[str, PortfolioModel],
    jobs: int | None,
    seconds_each: float,
    complete_only: bool = False,
) -> Iterator[Attempts]:
    """In the splits' order. Without `jobs`, `seconds_each` tells whether processes are worth starting."""
    automatic = jobs in (None, -1)
    workers = cores() if automatic else check_whole("jobs", jobs, 1, 1024)
    if jobs is None and seconds_each * len(splits) < _WORTH_PROCESSES:
        workers = 1
    own = splits[:1] if automatic and len(splits) > workers else []  # fitted here while the workers start
    workers = min(workers, len(splits) - len(own))
    if workers <= 1:
        each = threads() if jobs is None or automatic else jobs
        yield from (_attempt_on(each, book, split, models, complete_only) for split in splits)
        return
    from joblib import Parallel, delayed

    each = max(1, cores() // workers) if automatic else 1
    work = (delayed(_attempt_on)(each, book, split, models, complete_only) for split in splits[len(own) :])
    others = Parallel(workers, return_as="generator", mmap_mode="c")(work)
    yield from (_attempt_on(1, book, split, models, complete_only) for split in own)
    yield from others


def _attempt_on(
    count: int, book: Book, split: Split, models: Mapping[str, PortfolioModel], complete_only: bool
) -> Attempts:
    with limited_threads(count):
        return attempt_all(book, split, models, complete_only=complete_only)


# The scored accounts with every model's predictions, side by side.


@dataclass(frozen=True)
class Scored:
    """The last axis of every array is the account."""

    names: list[str]
    row: Array  # in the book
    loan_rank: Array
    cohort: Array
    age: Array  # the month at which it is scored
    weights: Array
    actual: Array
    benchmark: Array
    fold: Array  # repeats x accounts
    predicted: Array  # models x repeats x accounts
    final: Array

    @classmethod
    def of(
        cls,
        book: Book,
        plan: Plan,
        done: Sequence[tuple[Split, Attempts]],
        names: list[str],
        weighting: Weighting,
    ) -> "Scored":
        ledger = book.ledger
        shape = (len(names), plan.repeats, len(book))
        fold = np.zeros(shape[1:], np.int64)
        predicted = np.zeros(shape)
        final = np.zeros(shape)
        for split, attempts in done:
            place = (split.repeat - 1, split.test)
            fold[place] = split.fold
            for at, name in enumerate(names):
                predicted[at][place] = attempts[name].predicted
                final[at][place] = attempts[name].final
        scored = fold[0] > 0
        weights = ledger.weights(weighting)
        benchmark = np.zeros(len(book))
        if ledger.paid is not None:
            benchmark = Runoff.of_accounts(ledger, weighting, scored).curve()[ledger.observed - 1]
        for cohort in np.unique(plan.cohort[scored & ledger.complete]):
            chosen = scored & ledger.complete & (plan.cohort == cohort)
            benchmark[chosen] = np.average(ledger.recovery_rate[chosen], weights=weights[chosen])
        everyone = cls(
            names=names,
            row=np.arange(len(book)),
            loan_rank=book.loan_rank,
            cohort=plan.cohort,
            age=ledger.observed,
            weights=weights,
            actual=ledger.recovery_rate,
            benchmark=benchmark,
            fold=fold,
            predicted=predicted,
            final=final,
        )
        return everyone.where(scored)

    def __len__(self) -> int:
        return len(self.row)

    def where(self, chosen: Array) -> "Scored":
        if chosen.dtype == bool and chosen.all():
            return self
        arrays: dict[str, Any] = {
            part.name: getattr(self, part.name)[..., chosen] for part in fields(self)[1:]
        }
        return replace(self, **arrays)

    def by_cohort(self) -> Mapping[str, "Scored"]:
        """`all` pools the complete and the partial, and never holds the later."""
        chosen = {name: self.cohort == at for at, name in enumerate(COHORTS)}
        chosen["all"] = np.isin(self.cohort, (COMPLETE, PARTIAL))
        order = ("complete", "partial", "all", "later")
        return {name: self.where(chosen[name]) for name in order if chosen[name].any()}

    def table(self, book: Book) -> pd.DataFrame:
        models, repeats, accounts = self.predicted.shape
        each = np.tile(np.arange(accounts), models * repeats)
        row = self.row[each]
        ledger = book.ledger
        return pd.DataFrame(
            {
                "account_id": book.ids.take(row),
                "model": np.repeat(np.array(self.names, object), repeats * accounts),
                "cohort": np.array(COHORTS, object)[self.cohort[each]],
                "fold": np.tile(self.fold.ravel(), models),
                "ead": ledger.ead[row],
                "months_observed": ledger.observed[row].astype(np.int64),
                "actual": self.actual[each],
                "predicted": self.predicted.ravel(),
                "benchmark": self.benchmark[each],
                "predicted_final": self.final.ravel(),
                "repeat": np.tile(np.repeat(np.arange(1, repeats + 1), accounts), models),
                "horizon": book.horizon,
            },
            copy=False,
        )


# One comparison at one horizon: run the splits, and decide which models and splits stand.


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
