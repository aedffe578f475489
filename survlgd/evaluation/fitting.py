"""Fits every model on every split, on as many cores as pay off. The numbers do not depend on how many."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
from sklearn.base import clone

from survlgd.design.sample import Sample
from survlgd.errors import SurvlgdError, check_whole, collecting_warnings
from survlgd.evaluation.splits import Split
from survlgd.models.base import PortfolioModel
from survlgd.models.frozen import thawed
from survlgd.models.interface import Fitted
from survlgd.models.projection import check_same_horizon
from survlgd.models.self_check import without_self_check
from survlgd.models.sharing import sharing
from survlgd.numerics.blocks import Array
from survlgd.parallel import cores, limited_threads, single_blas, threads
from survlgd.portfolio.book import Book
from survlgd.portfolio.portfolio import Portfolio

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
