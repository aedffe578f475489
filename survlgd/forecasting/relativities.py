"""How an amount differs by account from what a projection gives it: a quasi-Poisson ridge regression."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from survlgd.design.matrix import Design
from survlgd.design.sample import Sample
from survlgd.errors import collecting_warnings
from survlgd.forecasting.tail import NEGLIGIBLE
from survlgd.numerics.blocks import Array, slices
from survlgd.numerics.newton import Evaluation, maximise, penalised

# These are judgements.
_MIN_ACCOUNTS = 30  # with an amount above 0
_PRIOR_VARIANCE = 0.54  # shared among the slopes, so that each of six has a deviation of 0.3
_USUAL_TERMS = 6
_SIGNIFICANT = 0.05


@dataclass(frozen=True)
class Relativities:
    """Without a design, every account's is 1."""

    design: Design | None = None
    ordered: Array | None = None  # each of the design's columns in the book, sorted
    slopes: Array | None = None

    @classmethod
    def of(
        cls, design: Design | None, sample: Sample, actual: Array, expected: Array, always: bool = False
    ) -> "Relativities":
        """Both amounts are shares of EAD, and `expected` is the offset. The total by exposure stays as it is.

        Unless `always`, they are 1 where the likelihood ratio is not significant.
        """
        actual = np.maximum(actual, 0) * (expected > 0)
        if design is None or not design.names or np.count_nonzero(actual) < _MIN_ACCOUNTS:
            return cls()
        with collecting_warnings():  # scoring the same accounts has raised them
            X = design.matrix(sample)
        ordered = np.sort(X, axis=0)
        Z = _rank_terms(ordered, X)
        expected = expected * actual.sum() / expected.sum()
        dispersion = max(((actual - expected) ** 2).sum() / expected.sum(), NEGLIGIBLE)
        terms = Z.shape[1] - 1
        precision = np.append(0, np.full(terms, dispersion * max(terms, _USUAL_TERMS) / _PRIOR_VARIANCE))

        def evaluate(theta: Array) -> Evaluation:
            mean = expected * np.exp(Z @ theta)
            return penalised(
                (actual @ (Z @ theta) - mean.sum(), (actual - mean) @ Z, (Z.T * mean) @ Z), theta, precision
            )

        start = np.zeros(terms + 1)
        theta = maximise(evaluate, start).theta
        statistic = 2 * (evaluate(theta)[0] - evaluate(start)[0]) / dispersion
        if not always and special.chdtrc(terms, statistic) > _SIGNIFICANT:
            return cls()
        theta[0] -= np.log(np.average(np.exp(Z @ theta), weights=expected * sample.numbers("ead")))
        return cls(design, ordered, theta)

    def of_accounts(self, frame: pd.DataFrame) -> Array:
        if self.design is None or self.ordered is None or not len(frame):
            return np.ones(len(frame))
        with collecting_warnings():
            blocks = (self.design.matrix(Sample(frame.iloc[part])) for part in slices(len(frame), 1))
            return np.concatenate([np.exp(_rank_terms(self.ordered, X) @ self.slopes) for X in blocks])


def _rank_terms(ordered: Array, X: Array) -> Array:
    """A constant; each 0/1 column; and each number's rank in the book and its square, which cannot run off.

    Those two are Legendre polynomials, scaled to the deviation of an even 0/1 column. `ordered` has each of
    the book's columns, sorted.
    """
    terms = [np.ones(len(X))]
    for column, values in zip(ordered.T, X.T, strict=True):
        rank = sum(np.searchsorted(column, values, side) for side in ("left", "right")) / len(column) - 1
        if np.count_nonzero(np.diff(column)) > 1:
            terms += [np.sqrt(3) / 2 * rank, np.sqrt(5) / 4 * (3 * rank**2 - 1)]
        else:
            terms.append(values > column[0])
    return np.column_stack(terms)
