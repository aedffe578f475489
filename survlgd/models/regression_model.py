"""What the regressions share: which accounts they learn from, and the regressor behind each."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Literal

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

from survlgd.design.sample import Sample
from survlgd.errors import FitError, InputError, check_choice, warn
from survlgd.models.base import Family, PortfolioModel
from survlgd.models.boosted import completed_rates
from survlgd.models.saved_format import REGRESSOR
from survlgd.models.saved_values import Fields
from survlgd.models.training import Cohort, Training, TrainingBook, matrix_of, members
from survlgd.numerics.blocks import Array
from survlgd.numerics.estimates import Estimates
from survlgd.numerics.regression import Rows
from survlgd.portfolio.book import Book
from survlgd.portfolio.ledger import Weighting
from survlgd.regressors.estimator import Regressor
from survlgd.regressors.interface import Unchecked

SampleName = Literal["complete", "closed", "projected"]
COHORTS: dict[SampleName, Cohort] = {
    "complete": "complete",
    "closed": "complete or closed",
    "projected": "observed",
}


@dataclass(eq=False, repr=False)
class Regression(PortfolioModel):
    """A model of the final rate alone.

    Args:
        sample: "complete" accounts; "closed" adds the partial accounts that have closed; "projected" adds
            every partial account, with open workouts completed by `boosted`.
        seed: for that projection.
    """

    _: KW_ONLY
    sample: SampleName = "complete"
    seed: int = 0

    _family: ClassVar[Family] = "regression"
    _needs_payments: ClassVar[bool] = False
    _cohorts: ClassVar[str] = "complete"
    _parameters: ClassVar[Fields] = {"regressor": ("regressor_", REGRESSOR)}

    def _regressor(self) -> Any:
        raise NotImplementedError

    def _part_formulas(self) -> Mapping[str, str]:
        return {}

    def _check_can_learn_from(self, data: TrainingBook) -> None:
        check_choice("sample", self.sample, COHORTS)
        if self.sample == "projected":
            data.whole("sample='projected'")
        super()._check_can_learn_from(data)

    def _fit(self, data: TrainingBook, training: Training) -> None:
        cohort = COHORTS[self.sample]
        accounts = training.complete if cohort == "complete" else data.count(cohort)
        if not accounts:
            (oldest,) = data.sum(lambda book: ([book.ledger.observed.max(initial=0)],))
            raise FitError(
                f"No account is complete: the oldest has {max(oldest)} of the {training.horizon} months. "
                "Shorten the horizon."
            )
        self._note_added(accounts - training.complete)
        self._learn_terms(data, cohort)
        self.regressor_ = self._fit_regressor(data, cohort)
        self.notes_ += getattr(self.regressor_, "notes_", [])

    def _note_added(self, added: int) -> None:
        if added and self.sample == "closed":
            self._caution(
                f"{added:,} closed partial accounts were added. "
                "Early closures are not typical, so expect a bias."
            )
        elif added:
            self.notes_.append(
                f"{added:,} partial accounts were added, the open ones at their expected final rate. "
                "Standard errors treat those as observed, and the masses at 0 and 1 are understated."
            )

    def _learn_terms(self, data: TrainingBook, cohort: Cohort) -> None:
        self._learn_design(data, cohort, self._part_formulas())

    def _fit_regressor(self, data: TrainingBook, cohort: Cohort) -> Any:
        return Unchecked(self._regressor()).fit(self._rows(data.whole(self.name), cohort), self._design.names)

    def _rows(self, book: Book, cohort: Cohort, X: Array | None = None) -> Rows:
        chosen = members(book.ledger, cohort)
        X = matrix_of(self._design, cohort, book) if X is None else X
        return Rows(
            X,
            final_rates(self, book)[chosen],
            book.ledger.weights(self.weighting)[chosen],
            book.clusters(chosen),
        )

    def _rate(self, sample: Sample) -> Array:
        return Unchecked(self.regressor_).predict(self._matrix(sample))

    def _estimates(self) -> tuple[Estimates, list[str]]:
        return self.regressor_.estimates_, Unchecked(self.regressor_).terms()

    def _held_to(self, book: Book) -> tuple[Cohort, Array | None]:
        return COHORTS[self.sample], final_rates(self, book)

    def _term_columns(self) -> list[list[int]]:
        return list(self._design.terms().values())


def final_rates(model: Regression, book: Book) -> Array:
    """Every account's rate, as this model takes it to be."""
    if model.sample == "projected" and not book.ledger.complete.all():
        return completed_rates(book, model.formula, model.weighting, model.seed)
    return book.ledger.recovery_rate


# The bridge from a `Portfolio` to any scikit-learn regressor.


class RegressionModel(Regression):
    """Makes a portfolio model of any scikit-learn regressor.

    It predicts rate = the regressor's prediction on the formula's columns, held within 0 and 1.

    Args:
        regressor: an unfitted regressor. Another library's cannot be saved.
        formula: the covariates, such as "log(ead) + age". By default log(ead) and every usable one.
        weighting: "exposure", or "account" for each account to count once.
        winsorise: the share of the training accounts to clip at each end of every number.
        sample: learn from the "complete" accounts, or add the "closed" or the "projected" partial ones.
        seed: for the projection of `sample="projected"`.

    Examples:
        >>> from sklearn.linear_model import Ridge
        >>> book = survlgd.simulate(1000).portfolio()
        >>> len(survlgd.RegressionModel(Ridge(), "utilisation + housing").fit(book).predict(book))
        1000
    """

    def __init__(
        self,
        regressor: Any,
        formula: str | None = None,
        weighting: Weighting = "exposure",
        winsorise: float | None = None,
        *,
        sample: SampleName = "complete",
        seed: int = 0,
    ) -> None:
        super().__init__(formula, weighting, winsorise, sample=sample, seed=seed)
        self.regressor = regressor

    @property
    def name(self) -> str:  # type: ignore[override]
        """The model's name in tables, made from that of the regressor."""
        return type(self.regressor).__name__

    def _regressor(self) -> Any:
        if not (hasattr(self.regressor, "fit") and hasattr(self.regressor, "predict")):
            raise InputError(
                f"RegressionModel got a {self.name}, which has no fit and predict. Give a regressor."
            )
        return clone(self.regressor, safe=False)

    def _fit_regressor(self, data: TrainingBook, cohort: Cohort) -> Any:
        if isinstance(self.regressor, Regressor):
            return super()._fit_regressor(data, cohort)
        regressor = self._regressor()
        rows = self._rows(data.whole(self.name), cohort)
        weighted = {}
        if self.weighting == "exposure":
            step, last = regressor.steps[-1] if hasattr(regressor, "steps") else ("", regressor)
            if not has_fit_parameter(last, "sample_weight"):
                raise FitError(f"{type(last).__name__} takes no sample_weight. Use weighting='account'.")
            # With mean 1, so that a penalty means the same in any currency.
            weighted[f"{step}__sample_weight" if step else "sample_weight"] = (
                rows.weights / rows.weights.mean()
            )
        # A copy, since other models share the matrix and this regressor may write into it.
        regressor.fit(np.array(rows.X), rows.y, **weighted)
        return regressor

    def _rate(self, sample: Sample) -> Array:
        if isinstance(self.regressor_, Regressor):
            return super()._rate(sample)
        rates = np.asarray(self.regressor_.predict(np.array(self._matrix(sample))), float).reshape(
            len(sample)
        )
        if not np.isfinite(rates).all():
            raise FitError(f"{self.name} predicts no number for account {sample.ids(~np.isfinite(rates))}.")
        if clipped := int(((rates < 0) | (rates > 1)).sum()):
            warn(f"{self.name}: {clipped:,} predictions lay outside 0 to 1 and were clipped.")
        return np.asarray(np.clip(rates, 0, 1))

    def _estimates(self) -> tuple[Estimates, list[str]]:
        return super()._estimates() if isinstance(self.regressor_, Regressor) else (Estimates.none(), [])
