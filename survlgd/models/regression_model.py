"""What the regressions share: which accounts they learn from, and the regressor behind each."""

from collections.abc import Callable
from typing import Any, ClassVar, Literal

from survlgd.design.sample import Sample
from survlgd.errors import FitError, check_choice
from survlgd.models import saved_format as saved
from survlgd.models.base import Family, PortfolioModel
from survlgd.models.boosted import completed_rates
from survlgd.models.sql_arithmetic import Value
from survlgd.models.sql_scoring import ModelSql
from survlgd.models.training import Cohort, Training, TrainingBook, matrix_of, members
from survlgd.numerics.blocks import Array
from survlgd.numerics.estimates import Estimates
from survlgd.numerics.regression import Rows
from survlgd.options import has_settings
from survlgd.portfolio.book import Book
from survlgd.regressors.estimator import Regressor
from survlgd.regressors.interface import Unchecked
from survlgd.wording import of_models

SampleName = Literal["complete", "closed", "projected"]
COHORTS: dict[SampleName, Cohort] = {
    "complete": "complete",
    "closed": "complete or closed",
    "projected": "observed",
}

# A regressor's saved fields and its SQL. They go with the regressor, since `RegressionModel` takes any.

_RegressorSql = Callable[[Any, ModelSql], Value]
_EVERY_REGRESSOR: saved.Fields = {
    "width": ("n_features_in_", saved.WHOLE),
    "column_names": ("names_", saved.many(saved.TEXT, list)),
    "accounts": ("accounts_", saved.WHOLE),
    "effective_accounts": ("effective_accounts_", saved.NUMBER),
    "notes": ("notes_", saved.NOTES),
    "estimates": ("estimates_", saved.ESTIMATES),
}
_FIELDS: dict[type, saved.Fields] = {}
_SQL: dict[type, _RegressorSql] = {}


def exports(
    *kinds: type[Regressor], fields: saved.Fields | None = None
) -> Callable[[_RegressorSql], _RegressorSql]:
    """Declares a function as these regressors' prediction in SQL, and what a file holds of their own."""

    def declare(function: _RegressorSql) -> _RegressorSql:
        for kind in kinds:
            _FIELDS[kind] = {**_EVERY_REGRESSOR, **(fields or {})}
            _SQL[kind] = function
        return function

    return declare


def write_unfitted(regressor: Any) -> dict[str, Any]:
    if type(regressor) not in _FIELDS:
        raise saved.cannot_save(regressor)
    return {"regressor": type(regressor).__name__, "settings": saved.plain(regressor.get_params())}


def read_unfitted(stored: Any) -> Any:
    kinds = {kind.__name__: kind for kind in _FIELDS}
    return kinds[stored["regressor"]](**stored["settings"])


def _write_fitted(regressor: Any) -> dict[str, Any]:
    return write_unfitted(regressor) | saved.write_fields(regressor, _FIELDS[type(regressor)])


def _read_fitted(stored: Any) -> Any:
    regressor = read_unfitted(stored)
    vars(regressor).update(saved.read_fields(stored, _FIELDS[type(regressor)]))
    return regressor


REGRESSOR = saved.Kind(_write_fitted, _read_fitted)


@has_settings
class Regression(PortfolioModel):
    """A model of the final rate alone.

    Args:
        sample: "complete" accounts; "closed" adds the partial accounts that have closed; "projected" adds
            every partial account, with open workouts completed by `boosted`.
        seed: for that projection.
    """

    sample: SampleName = "complete"
    seed: int = 0

    _family: ClassVar[Family] = "regression"
    _needs_payments: ClassVar[bool] = False
    _cohorts: ClassVar[str] = "complete"
    _parameters: ClassVar[saved.Fields] = {"regressor": ("regressor_", REGRESSOR)}

    def _regressor(self) -> Any:
        raise NotImplementedError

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
        added = accounts - training.complete
        if added and self.sample == "closed":
            self._note_and_warn(of_models.closed_partials_added(added))
        elif added:
            self.notes_.append(of_models.projected_partials_added(added))
        self._learn_terms(data, cohort)
        self.regressor_ = self._fit_regressor(data, cohort)
        self.notes_ += getattr(self.regressor_, "notes_", [])

    def _learn_terms(self, data: TrainingBook, cohort: Cohort) -> None:
        self._learn_design(data, cohort)

    def _fit_regressor(self, data: TrainingBook, cohort: Cohort) -> Any:
        return Unchecked(self._regressor()).fit(self._rows(data.whole(self.name), cohort), self._design.names)

    def _rows(self, book: Book, cohort: Cohort, X: Array | None = None) -> Rows:
        chosen = members(book.ledger, cohort)
        X = matrix_of(self._design, cohort, book) if X is None else X
        weights = book.ledger.weights(self.weighting)[chosen]
        return Rows(X, final_rates(self, book)[chosen], weights, book.clusters(chosen))

    def _rate(self, sample: Sample) -> Array:
        return Unchecked(self.regressor_).predict(self._matrix(sample))

    def _rate_sql(self, sql: ModelSql) -> Value:
        for kind in type(self.regressor_).__mro__:
            if kind in _SQL:
                return _SQL[kind](self.regressor_, sql)
        return super()._rate_sql(sql)

    def _estimates(self) -> tuple[Estimates, list[str]]:
        return self.regressor_.estimates_, Unchecked(self.regressor_).terms()

    def _bias_benchmark(self, book: Book) -> tuple[Cohort, Array | None]:
        return COHORTS[self.sample], final_rates(self, book)


def final_rates(model: Regression, book: Book) -> Array:
    """Every account's rate, as this model takes it to be."""
    if model.sample == "projected" and not book.ledger.complete.all():
        return completed_rates(book, model.formula, model.weighting, model.seed)
    return book.ledger.recovery_rate
