"""Every way to get a model: by its name, or from any scikit-learn regressor."""

import difflib
import os
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

from survlgd.design.sample import Sample
from survlgd.errors import FitError, InputError, listed, warn
from survlgd.models import (
    aft,
    boosted,
    chain_ladder,
    competing_risks,
    cox,
    cox_variants,
    distributions,
    penalised,
    regressions,
    zhang_thomas,
)
from survlgd.models.base import PortfolioModel
from survlgd.models.interface import Fitted, Traits, unfrozen
from survlgd.models.rating_system import RatingSystem
from survlgd.models.regression_model import Regression, SampleName, write_unfitted
from survlgd.models.saved_format import model_content
from survlgd.models.training import Cohort, TrainingBook
from survlgd.numerics.blocks import Array
from survlgd.numerics.estimates import Estimates
from survlgd.options import public
from survlgd.portfolio.book import Book
from survlgd.portfolio.ledger import Weighting
from survlgd.portfolio.outcomes import has_outcomes
from survlgd.portfolio.portfolio import Portfolio
from survlgd.regressors.estimator import Regressor
from survlgd.wording import of_books, of_models

_CLASSES: tuple[type[PortfolioModel], ...] = (
    regressions.Mean,
    regressions.Linear,
    regressions.LinearStepwise,
    regressions.Logit,
    regressions.LogitProducts,
    regressions.FractionalLogit,
    regressions.FractionalProbit,
    regressions.FractionalLoglog,
    regressions.FractionalCloglog,
    penalised.RidgeFractional,
    regressions.Tobit,
    distributions.InflatedBeta,
    distributions.InflatedBetaFixed,
    distributions.Beinf,
    distributions.OrdinalLogit,
    distributions.OrdinalCloglog,
    distributions.OrdinalLoglog,
    regressions.Tree,
    cox.Cox,
    penalised.FlexibleCox,
    cox_variants.HighLowCox,
    zhang_thomas.ZhangThomas,
    zhang_thomas.ZhangThomasGrouped,
    cox_variants.PseudoCox,
    aft.WeibullAFT,
    aft.LogLogisticAFT,
    chain_ladder.ChainLadder,
    boosted.Boosted,
    competing_risks.CompetingRisks,
)
MODELS = {model.name: model for model in _CLASSES}
_DEFAULT_MODELS = (
    "mean",
    "linear",
    "logit",
    "fractional-logit",
    "ridge-fractional",
    "tobit",
    "inflated-beta",
    "ordinal-logit",
    "tree",
    "cox",
    "flexible-cox",
    "high-low-cox",
    "zhang-thomas",
    "chain-ladder",
    "boosted",
)
_WITH_OUTCOMES = "competing-risks"  # also a default, where the book tells how its workouts ended


def default_models(book: Book) -> tuple[str, ...]:
    return (*_DEFAULT_MODELS, _WITH_OUTCOMES) if has_outcomes(book) else _DEFAULT_MODELS


def settings_of(name: object) -> list[str]:
    if not isinstance(name, str) or name not in MODELS:
        close = difflib.get_close_matches(str(name), MODELS, 1)
        hint = f"Did you mean {close[0]!r}? " if close else ""
        raise InputError(f"There is no model {name!r}. {hint}The models are {', '.join(MODELS)}.")
    return list(MODELS[name]().get_params())


def make_model(name: str, **settings: Any) -> PortfolioModel:
    """Make a model by its name.

    Args:
        name: one of those that `list_models` gives.
        **settings: the arguments of the model's class.

    Returns:
        An unfitted model.

    Examples:
        >>> survlgd.make_model("cox", ties="breslow")
        Cox(ties='breslow')
    """
    allowed = settings_of(name)
    if "seed" not in allowed:  # a setting of every run, though most models draw nothing
        settings.pop("seed", None)
    if unknown := [setting for setting in settings if setting not in allowed]:
        raise InputError(
            f"{name} has no setting {listed(map(repr, unknown))}. Its settings are {', '.join(allowed)}."
        )
    return MODELS[name](**settings)


# It is defined here, above every model, since each declares the saved fields and the SQL of its regressor.
@public
class RegressionModel(Regression):
    """Makes a portfolio model of any scikit-learn regressor.

    It predicts rate = the regressor's prediction on the formula's columns, held within 0 and 1.

    Args:
        regressor: an unfitted regressor. Another library's cannot be saved.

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
            keyword = f"{step}__sample_weight" if step else "sample_weight"
            # With mean 1, so that a penalty means the same in any currency.
            weighted[keyword] = rows.weights / rows.weights.mean()
        # A copy, since other models share the matrix and this regressor may write into it.
        regressor.fit(np.array(rows.X), rows.y, **weighted)
        return regressor

    def _rate(self, sample: Sample) -> Array:
        if isinstance(self.regressor_, Regressor):
            return super()._rate(sample)
        X = np.array(self._matrix(sample))
        rates = np.asarray(self.regressor_.predict(X), float).reshape(len(sample))
        if not np.isfinite(rates).all():
            raise FitError(f"{self.name} predicts no number for account {sample.ids(~np.isfinite(rates))}.")
        if clipped := int(((rates < 0) | (rates > 1)).sum()):
            warn(of_models.predictions_clipped(self.name, clipped))
        return np.asarray(np.clip(rates, 0, 1))

    def _estimates(self) -> tuple[Estimates, list[str]]:
        return super()._estimates() if isinstance(self.regressor_, Regressor) else (Estimates.none(), [])

    def _saved_content(self) -> dict[str, Any]:
        settings = self._fitted().get_params(deep=False) | {"regressor": write_unfitted(self.regressor)}
        return model_content(self, RegressionModel.__name__, settings, self._parameters)


def as_model(
    model: Any, formula: str | None = None, weighting: Weighting | None = None, seed: int = 0
) -> PortfolioModel:
    """An unfitted model from a name, a model or a regressor. The settings fill in what it leaves unset."""
    if isinstance(model, RatingSystem):
        raise InputError(
            "That is a rating system, and a model is needed here. Give its .model, or one that fit saved."
        )
    if hasattr(model, "recommended"):
        raise InputError("That is a comparison. Give one of its models: result.models[result.recommended].")
    if isinstance(model, str | os.PathLike) and str(model).endswith(".json"):
        raise InputError(f"{model} is a file, and a model is needed here. Open it with survlgd.load_model.")
    model = unfrozen(model)
    lineage = (model if isinstance(model, type) else type(model)).__mro__
    if any(kind.__module__.startswith("lifelines.") for kind in lineage):
        raise InputError(
            "A lifelines fitter knows durations and events, and not a book's money. Pass "
            "survlgd.Cox(engine='lifelines') or survlgd.WeibullAFT(engine='lifelines'), which fit it to the "
            "payment records; or fit it yourself on book.records()."
        )
    if isinstance(model, PortfolioModel):
        made: PortfolioModel = clone(model)
    elif hasattr(model, "fit") and not isinstance(model, type):
        made = RegressionModel(model)
    else:
        made = make_model(model)
    made.formula = formula if made.formula is None else made.formula
    made.weighting = weighting or made.weighting
    return made.set_params(seed=seed) if getattr(made, "seed", None) == 0 else made


def is_fitted(model: object) -> bool:
    model = unfrozen(model)
    return isinstance(model, PortfolioModel) and model.__sklearn_is_fitted__()


def fitted_for(
    book: Book, model: Any, formula: str | None, weighting: Weighting | None, seed: int
) -> PortfolioModel:
    """Fitted on the book; or as it is, if it has been fitted already on nothing later than the book."""
    model = unfrozen(model)
    if is_fitted(model):
        _check_compatible(model, book, formula, weighting)
    else:
        model = as_model(model, formula, weighting, seed).fit(
            Portfolio(book)
        )  # a user's own class expects one
    if isinstance(model, zhang_thomas.ZhangThomas) and model.quantile_ != "mean":
        warn(of_models.quantile_is_no_mean(model.quantile_))
    assert isinstance(model, PortfolioModel)
    if formula is not None and model.design_ is None:
        warn(of_models.formula_unused(model.name))
    return model


def _check_compatible(
    model: PortfolioModel, book: Book, formula: str | None, weighting: Weighting | None
) -> None:
    if formula not in (None, model.formula) or weighting not in (None, model.weighting):
        raise InputError(
            "A fitted model has its own formula and weighting. Leave those out, or pass it unfitted."
        )
    model.training_.check_definition(book)
    learned = model.training_.as_of
    if learned is not None and book.as_of is not None and pd.Timestamp(learned) > book.as_of:
        raise InputError(
            f"The model was fitted on data up to {learned}, so on {book.as_of:%Y-%m-%d} it would know the "
            "future. Pass it unfitted, or by name."
        )
    rule = model.training_.negative_months
    if (
        rule != book.settings.negative_months
        and book.log["rule"].isin([of_books.NEGATIVE_MONTHS_NETTED, of_books.NEGATIVE_SUMS_FLOORED]).any()
    ):
        warn(of_models.model_negative_months_differ(rule, book.settings.negative_months))
    if (model.horizon_, model.training_.rate) == (book.horizon, book.ledger.common_rate):
        for finding in Fitted(model).bias_findings(book):
            warn(finding)


def list_models() -> pd.DataFrame:
    """List the built-in models.

    Returns:
        A row for each: model; the cohorts that it learns from; needs_payments; whether `compare` runs it by
        default; its own settings; a description; and its family.
    """
    common = set(PortfolioModel().get_params())
    rows = [
        {
            "model": name,
            "cohorts": Traits.of(kind).cohorts,
            "needs_payments": Traits.of(kind).needs_payments,
            "default": name in (*_DEFAULT_MODELS, _WITH_OUTCOMES),
            "settings": ", ".join(sorted(set(settings_of(name)) - common)),
            "description": str(kind.__doc__).splitlines()[0],
            "family": Traits.of(kind).family,
        }
        for name, kind in MODELS.items()
    ]
    return pd.DataFrame(rows)
