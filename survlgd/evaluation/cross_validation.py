"""The test designs, and every model's fit and predictions on each of their splits."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, fields, replace
from functools import partial
from itertools import chain
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from sklearn.base import clone

from survlgd.design.sample import Sample
from survlgd.errors import (
    Finding,
    FitError,
    InputError,
    SurvlgdError,
    check_choice,
    check_whole,
    collecting_warnings,
)
from survlgd.io.values.dates import setting_as_day
from survlgd.models.base import PortfolioModel
from survlgd.models.interface import Fitted, unfrozen
from survlgd.models.remainder import check_same_horizon
from survlgd.models.self_check import without_self_check
from survlgd.models.training import sharing
from survlgd.numerics.blocks import Array
from survlgd.options import either, option, spelling_flags, spells_flags
from survlgd.parallel import cores, limited_threads, single_blas, threads
from survlgd.portfolio.book import Book
from survlgd.portfolio.ledger import Weighting
from survlgd.portfolio.portfolio import Portfolio
from survlgd.portfolio.runoff import Runoff
from survlgd.wording.of_comparisons import (
    account_dominates_error,
    early_defaults_not_scored,
    warned_in_folds,
    year_not_scored,
)

# The test designs: which book a model learns from, and which accounts it is then scored on.

ValidationName = Literal["cv", "backtest", "out-of-time", "in-sample"]
COHORTS = ("complete", "partial", "later")
COMPLETE, PARTIAL, LATER = range(3)


@dataclass(frozen=True)
class Split:
    fold: int  # the default year, out of time
    repeat: int
    test: Array
    known_by: str | None = None
    held_out: bool = False

    def training(self, book: Book) -> Book:
        if self.held_out:
            return book.take(np.delete(np.arange(len(book)), self.test))
        return book if self.known_by is None else book.rewind(self.known_by)


@dataclass(frozen=True)
class Plan:
    splits: list[Split]
    cohort: Array  # by account: its position in COHORTS
    repeats: int = 1
    notes: tuple[str, ...] = ()

    @property
    def fits_once(self) -> bool:
        """Whether the one split's fit is also the final one, as in a back-test or in sample."""
        return len(self.splits) == 1 and self.splits[0].fold == 1


def plan(book: Book, validation: ValidationName, folds: int, repeats: int, cut: Any, seed: int) -> Plan:
    check_choice("validation", validation, get_args(ValidationName))
    ledger = book.ledger
    if (cut is None) == (validation == "backtest"):
        both = either(" ", ", ").join([option("validation", "backtest"), option("cut", "2023-12-31")])
        raise InputError(f"A back-test and a cut date go together: {both}.")
    if repeats != 1 and validation != "cv":
        raise InputError(f"repeats is {repeats}, but {validation} draws no folds. Leave it out.")
    if not ledger.complete.any():
        months = max(ledger.observed.max(), 1)
        shorter = either(option("horizon", months), f"book.with_horizon({months})")
        raise InputError(
            f"No account is complete: the oldest has {ledger.observed.max()} of the {book.horizon} months, "
            f"so no prediction at the horizon can be scored. Use {shorter} or less."
        )
    cohort = np.where(ledger.complete, COMPLETE, PARTIAL)
    if validation == "cv":
        return _cross_validation(book, cohort, folds, check_whole("repeats", repeats, 1, 100_000), seed)
    if validation == "in-sample":
        return Plan([Split(1, 1, np.flatnonzero(ledger.observed > 0))], cohort)
    return _backtest(book, cut) if validation == "backtest" else _out_of_time(book, cohort)


def _cross_validation(book: Book, cohort: Array, folds: int, repeats: int, seed: int) -> Plan:
    """Repeated k-fold, grouped by loan and stratified by cohort."""
    rows = np.flatnonzero(book.ledger.observed > 0)
    _, loan = np.unique(book.loan_rank[rows], return_inverse=True)
    loans = int(loan.max(initial=-1)) + 1
    if loans < 2:
        in_sample = option("validation", "in-sample")
        raise InputError(f"Cross-validation needs two or more observed accounts. Use {in_sample}.")
    folds = check_whole("folds", folds, 2, loans)
    loan_cohort = np.full(loans, PARTIAL)
    np.minimum.at(loan_cohort, loan, cohort[rows])
    random = np.random.default_rng(seed)
    splits = []
    for repeat in range(1, repeats + 1):
        shuffled = random.permutation(loans)
        by_cohort = shuffled[np.argsort(loan_cohort[shuffled], kind="stable")]
        fold = (np.argsort(by_cohort) % folds)[loan]
        splits += [Split(at + 1, repeat, rows[fold == at], held_out=True) for at in range(folds)]
    return Plan(splits, cohort, repeats)


def _backtest(book: Book, cut: Any) -> Plan:
    day = str(np.datetime64(setting_as_day("cut", cut), "D"))
    then = book.rewind(day)
    cohort = np.full(len(book), LATER)
    if then.as_of == book.as_of:
        raise InputError(
            f"The cut, {day}, is the as-of date, so nothing is left to test. Choose an earlier one."
        )
    rows = book.ids.get_indexer(then.ids)
    cohort[book.accounts["default_date"] <= then.as_of] = PARTIAL
    cohort[rows[then.ledger.complete]] = COMPLETE
    return Plan([Split(1, 1, np.flatnonzero(book.ledger.observed > 0), day)], cohort)


def _out_of_time(book: Book, cohort: Array) -> Plan:
    """An expanding window: each default year is scored by a fit to the book at its start."""
    if "default_date" not in book.accounts:
        raise InputError(
            "out-of-time needs default dates, and this book has none. Add default_date, or use cv."
        )
    dates = book.accounts["default_date"]
    scored = book.ledger.observed > 0
    year = dates.dt.year.to_numpy()
    first = (dates.min().to_period("M") + book.horizon).year + 1  # an account is complete at its start
    years = np.unique(year[scored & (year >= first)]).tolist()
    if not years:
        raise InputError(
            f"At the start of no default year had any account been watched for {book.horizon} months. "
            f"Use a shorter horizon, or {option('validation', 'backtest')} with a {option('cut')} date."
        )
    splits = [Split(at, 1, np.flatnonzero(scored & (year == at)), f"{at - 1}-12-31") for at in years]
    return Plan(splits, cohort, notes=(early_defaults_not_scored(int((year < first).sum()), first),))


# Fits every model on every split, and lays their predictions side by side.

_MIN_PARALLEL_SECONDS = 12.0  # of work; starting a worker costs about two
# A judgement: among so many accounts, no one should make this share of the squared error.
_DOMINANCE_MIN_ACCOUNTS = 200
_DOMINANT_SHARE = 0.25
_SUBJECTS = ("covariate", "name", "factor", "term", "part")  # the values that say what a warning is about


@dataclass(frozen=True)
class Fit:
    """One model on one split."""

    failure: str | None = None
    predicted: Array | None = None  # at each test account's age
    final: Array | None = None  # at the horizon
    warnings: Sequence[str] = ()
    model: PortfolioModel | None = None


Models = Mapping[str, PortfolioModel]
Folds = list[tuple[Split, dict[str, Fit]]]  # each split, with its fits by model


@dataclass(frozen=True)
class Scored:
    """The scored accounts with every model's predictions. The last axis of every array is the account."""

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
    def of(cls, book: Book, plan: Plan, folds: Folds, names: list[str], weighting: Weighting) -> "Scored":
        ledger = book.ledger
        fold = np.zeros((plan.repeats, len(book)), np.int64)
        predicted = np.zeros((len(names), *fold.shape))
        final = np.zeros(predicted.shape)
        for split, fits in folds:
            place = (split.repeat - 1, split.test)
            fold[place] = split.fold
            for at, name in enumerate(names):
                predicted[at][place] = fits[name].predicted
                final[at][place] = fits[name].final
        scored = fold[0] > 0
        weights = ledger.weights(weighting)
        # The null model: the recovery curve at a partial account's age, and a complete one's cohort mean.
        benchmark = np.zeros(len(book))
        if ledger.paid is not None:
            benchmark = Runoff.of_accounts(ledger, weighting, scored).curve()[ledger.observed - 1]
        for cohort in np.unique(plan.cohort[scored & ledger.complete]):
            chosen = scored & ledger.complete & (plan.cohort == cohort)
            benchmark[chosen] = np.average(ledger.recovery_rate[chosen], weights=weights[chosen])
        return cls(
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
        ).where(scored)

    def __len__(self) -> int:
        return len(self.row)

    def where(self, chosen: Array) -> "Scored":
        if chosen.all():
            return self
        arrays = [field.name for field in fields(self) if field.name != "names"]
        return replace(self, **{name: getattr(self, name)[..., chosen] for name in arrays})

    def by_cohort(self) -> Mapping[str, "Scored"]:
        """`all` pools the complete and the partial, and never holds the later."""
        chosen = {name: self.cohort == at for at, name in enumerate(COHORTS)}
        chosen["all"] = np.isin(self.cohort, (COMPLETE, PARTIAL))
        order = ("complete", "partial", "all", "later")
        return {name: self.where(chosen[name]) for name in order if chosen[name].any()}

    def deciding(self) -> "Scored":
        """In a back-test, the later defaults, which alone are wholly out of sample."""
        later = self.cohort == LATER
        return self.where(later) if later.any() else self

    def table(self, book: Book) -> pd.DataFrame:
        models, repeats, accounts = self.predicted.shape
        each = np.tile(np.arange(accounts), models * repeats)
        row = self.row[each]
        columns = {
            "account_id": book.ids.take(row),
            "model": np.repeat(np.array(self.names, object), repeats * accounts),
            "cohort": np.array(COHORTS, object)[self.cohort[each]],
            "fold": np.tile(self.fold.ravel(), models),
            "ead": book.ledger.ead[row],
            "months_observed": self.age[each].astype(np.int64),
            "actual": self.actual[each],
            "predicted": self.predicted.ravel(),
            "benchmark": self.benchmark[each],
            "predicted_final": self.final.ravel(),
            "repeat": np.tile(np.repeat(np.arange(1, repeats + 1), accounts), models),
            "horizon": book.horizon,
        }
        return pd.DataFrame(columns, copy=False)


@dataclass(frozen=True)
class Evaluation:
    """One comparison at one horizon."""

    book: Book
    plan: Plan
    scored: Scored
    models: dict[str, PortfolioModel]  # fitted on the whole book, or at a back-test's cut
    failures: dict[str, str]
    notes: list[tuple[str, str]]  # model, or "" for the run; sentence
    warnings: list[tuple[str, str]]
    seconds: float  # to fit every model once


def evaluate(
    book: Book, plan: Plan, models: Models, weighting: Weighting, jobs: int | None, step: Callable[[], object]
) -> Evaluation:
    """Runs the splits, and decides which models and splits stand."""
    full_split = plan.splits[0] if plan.fits_once else Split(0, 1, np.zeros(0, np.intp))
    start = time.perf_counter()
    full = _fit_split(book, full_split, models, keep=True)
    seconds = time.perf_counter() - start
    failures = {name: fit.failure for name, fit in full.items() if fit.failure}
    notes = [("", note) for note in plan.notes]
    step()
    if plan.fits_once:
        folds = [(full_split, full)]
    else:
        standing = {name: model for name, model in models.items() if name not in failures}
        folds = fit_splits(book, plan.splits, standing, jobs, seconds, step)
        if plan.splits[0].known_by:
            folds, dropped = _without_early_years(folds)
            notes += [("", note) for note in dropped]
        for split, fits in reversed(folds):  # so that the first failure is the one kept
            for name, fit in fits.items():
                if fit.failure:
                    failures[name] = f"In fold {split.fold}: {fit.failure}"
    fitted = {name: fit.model for name, fit in full.items() if fit.model and name not in failures}
    if not fitted:
        reasons = "".join(f"\n- {name}: {reason}" for name, reason in failures.items())
        raise FitError(f"No model could be fitted.{reasons}")
    for name, model in fitted.items():
        notes += [(name, note) for note in dict.fromkeys([*model.notes_, *full[name].warnings])]
        notes += [(name, note) for note in _fold_warnings([fits[name] for _, fits in folds], full[name])]
    plan = replace(plan, splits=[split for split, _ in folds])
    warnings = [(name, warning) for name in fitted for warning in full[name].warnings]
    scored = Scored.of(book, plan, folds, list(fitted), weighting)
    dominated = list(_dominated(book, scored))
    return Evaluation(book, plan, scored, fitted, failures, notes + dominated, warnings + dominated, seconds)


def fit_splits(
    book: Book,
    splits: Sequence[Split],
    models: Models,
    jobs: int | None,
    seconds_each: float,
    step: Callable[[], object],
    complete_only: bool = False,
) -> Folds:
    """The numbers do not depend on `jobs`. Without it, `seconds_each` tells whether processes pay off."""
    automatic = jobs in (None, -1)
    allowed = cores() if automatic else check_whole("jobs", jobs, 1, 1024)
    own = splits[:1] if automatic and len(splits) > allowed else []  # fitted here while the workers start
    workers = min(allowed, len(splits) - len(own))
    fit = partial(_fit_in_worker, spells_flags(), book, models, complete_only)
    if workers <= 1 or (jobs is None and seconds_each * len(splits) < _MIN_PARALLEL_SECONDS):
        fits: Iterator[Any] = (fit(split, threads() if automatic else allowed) for split in splits)
    else:
        from joblib import Parallel, delayed

        threads_each = max(1, cores() // workers) if automatic else 1
        work = (delayed(fit)(split, threads_each) for split in splits[len(own) :])
        others = Parallel(workers, return_as="generator", mmap_mode="c")(work)
        fits = chain((fit(split, 1) for split in own), others)
    folds = []
    for fold in zip(splits, fits, strict=True):
        folds.append(fold)
        step()
    return folds


def _fit_in_worker(
    on_command_line: bool, book: Book, models: Models, complete_only: bool, split: Split, max_threads: int
) -> dict[str, Fit]:
    """Another process must be told how its errors spell options."""
    with limited_threads(max_threads), spelling_flags(on_command_line):
        return _fit_split(book, split, models, complete_only=complete_only)


def _fit_split(
    book: Book, split: Split, models: Models, keep: bool = False, complete_only: bool = False
) -> dict[str, Fit]:
    """`complete_only` withholds the partial cohort from training; `keep` returns the fitted models too."""
    try:
        training = split.training(book)
        if complete_only:
            training = training.take(np.flatnonzero(training.ledger.complete))
    except SurvlgdError as error:
        return dict.fromkeys(models, Fit(str(error)))
    test = Sample(book.accounts, split.test)
    ages = book.ledger.observed[split.test]
    with sharing(), single_blas(), nullcontext() if keep else without_self_check():
        return {name: _fit_model(clone(model), training, test, ages, keep) for name, model in models.items()}


def _fit_model(model: PortfolioModel, training: Book, test: Sample, ages: Array, keep: bool) -> Fit:
    try:
        with collecting_warnings() as warnings:
            model = unfrozen(model.fit(Portfolio(training)))
            fitted = Fitted(model)
            if training.ledger.paid is not None:
                check_same_horizon(model.training_, training.horizon)
            predicted = final = np.zeros(0)
            if fitted.design and fitted.design.followed:  # with no more of the economy than the model knew
                test = Sample(test.frame, test.rows, model.training_.economy)
            if len(ages):
                predicted, final = fitted.rates_at(fitted.preprocessor.checked(test), ages)
    except SurvlgdError as error:
        return Fit(str(error))
    except Exception as error:  # anyone's regressor may raise anything, and the others must go on
        return Fit(f"{type(error).__name__}: {error}")
    if not (np.isfinite(predicted).all() and np.isfinite(final).all()):
        return Fit("Some of its predictions are not numbers. Look for extreme values among the covariates.")
    return Fit(None, predicted, final, warnings, model if keep else None)


def _without_early_years(folds: Folds) -> tuple[Folds, list[Finding]]:
    """Every model is scored on the same years: those from which all that fit in the last year do fit."""
    required = [name for name, fit in folds[-1][1].items() if not fit.failure]
    notes = []
    for split, fits in folds:
        failed = [name for name in required if fits[name].failure]
        if not failed:
            break
        notes.append(year_not_scored(len(split.test), split.fold, failed[0], fits[failed[0]].failure))
    return folds[len(notes) :], notes


def _fold_warnings(fits: Sequence[Fit], full: Fit) -> list[Finding]:
    """Of one model: each kind of warning that folds raised and the full fit did not."""
    by_kind = defaultdict(list)
    for fit in fits:
        for kind, warning in _by_kind(fit.warnings).items():
            by_kind[kind].append(warning)
    known = _by_kind(full.warnings)
    return [
        warned_in_folds(len(alike), len(fits), alike[0])
        for kind, alike in by_kind.items()
        if kind not in known
    ]


def _by_kind(warnings: Sequence[str]) -> dict[object, str]:
    """The first of each code and covariate, whatever its counts. Another library's has only its text."""
    first: dict[object, str] = {}
    for warning in warnings:
        kind: object = warning
        if isinstance(warning, Finding):
            kind = (warning.code, *map(warning.values.get, _SUBJECTS))
        first.setdefault(kind, warning)
    return first


def _dominated(book: Book, scored: Scored) -> Iterator[tuple[str, str]]:
    """The models whose score one account decides."""
    for name, predicted in zip(scored.names, scored.predicted, strict=True):
        losses = scored.weights * ((predicted - scored.actual) ** 2).mean(axis=0)
        if len(scored) >= _DOMINANCE_MIN_ACCOUNTS and losses.max() > _DOMINANT_SHARE * losses.sum():
            yield name, account_dominates_error(book.ids[scored.row[losses.argmax()]])
