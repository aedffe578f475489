"""Fits the ordinary models from sums that the partitions return."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from survlgd.design.matrix import Design
from survlgd.design.sample import Sample
from survlgd.errors import FitError, InputError, check_choice
from survlgd.models.base import PortfolioModel, Training
from survlgd.models.regressions.base import FractionalLogit
from survlgd.models.survival.cox import Cox, payment_records
from survlgd.numerics.blocks import Array, LocalBlocks
from survlgd.numerics.cox import TIES, CoxProblem, CoxRows
from survlgd.numerics.links import LINKS
from survlgd.numerics.regression import Rows, fit_fractional
from survlgd.portfolio.portfolio import Portfolio
from survlgd.spark.partitions import ClusterBlocks, ClusterSample

if TYPE_CHECKING:
    from survlgd.spark.portfolio import SparkPortfolio


def fit_on_cluster(model: PortfolioModel, book: "SparkPortfolio") -> None:
    cox = isinstance(model, Cox)
    weighting = model.weighting
    if not isinstance(model, Cox | FractionalLogit):
        raise InputError(
            f"On a cluster, cox and the fractional models are fitted. Fit {model.name} on book.sample()."
        )
    if getattr(model, "engine", "survlgd") != "survlgd" or getattr(model, "sample", "complete") != "complete":
        raise InputError(
            "On a cluster, engine and sample keep their defaults. For others, fit on book.sample()."
        )
    if not (book._observed if cox else book._complete):
        raise FitError(
            f"No account is {'observed' if cox else 'complete'}. "
            "Shorten the horizon, or choose a later as-of date."
        )
    model._begin()
    books = book._books.scope().where(lambda part: _used(cox, part).any())
    sample = ClusterSample(books.map(partial(_sample, cox)), book._empty.accounts)
    try:
        design = model.design_ = Design.learn(sample, model.formula, {}, model.winsorise)
        model.notes_ += design.notes() + design.winsorised(sample)
        if isinstance(model, Cox):
            check_choice("ties", model.ties, TIES)
            problem = CoxProblem(ClusterBlocks(books.map(partial(_cox_rows, design, weighting))), model.ties)
            model._finish(problem, problem.solve())
        else:
            blocks = ClusterBlocks(books.map(partial(_rows, design, weighting)))
            regressor = model._regressor()
            weight, squares = blocks.sum(lambda rows: (rows.weights.sum(), rows.weights @ rows.weights))
            regressor._begin(design.names, book._complete, float(weight**2 / squares))
            model._adopt(
                regressor._end(fit_fractional(blocks, np.arange(len(design.names)), LINKS[model._link]))
            )
    finally:
        books.release()
    model._end(Training.of(book._empty, book._runoff(weighting), len(book), book._complete))


def _used(cox: bool, book: Portfolio) -> Array:
    return np.asarray(book._ledger.observed > 0 if cox else book._ledger.complete)


def _sample(cox: bool, book: Portfolio) -> Sample:
    return Sample(book.accounts, np.flatnonzero(_used(cox, book)))


def _cox_rows(design: Design, weighting: str, book: Portfolio) -> LocalBlocks[CoxRows]:
    weights = book._ledger.weights(weighting)
    return CoxRows(
        design.matrix(_sample(True, book)), weights[_used(True, book)], payment_records(book._ledger, weights)
    ).blocks()


def _rows(design: Design, weighting: str, book: Portfolio) -> LocalBlocks[Rows]:
    ledger = book._ledger
    rates = ledger.recovery_rate[ledger.complete]
    weights = ledger.weights(weighting)[ledger.complete]
    return Rows(design.matrix(_sample(False, book)), rates, weights).blocks()
