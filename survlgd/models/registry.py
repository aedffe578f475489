"""Every model by name."""

import difflib
from typing import Any

import pandas as pd
from sklearn.base import clone

from survlgd.errors import InputError, listed
from survlgd.models.base import PortfolioModel
from survlgd.models.boosting.boosted import Boosted
from survlgd.models.chain_ladder import ChainLadder
from survlgd.models.regressions import base as regression
from survlgd.models.survival import cox, parametric
from survlgd.portfolio.portfolio import Portfolio

_CLASSES: tuple[type[PortfolioModel], ...] = (
    *(
        regression.Mean,
        regression.Linear,
        regression.LinearStepwise,
        regression.Logit,
        regression.LogitProducts,
    ),
    *(regression.FractionalLogit, regression.FractionalProbit, regression.FractionalLoglog),
    *(regression.FractionalCloglog, regression.Tobit, regression.InflatedBeta, regression.InflatedBetaFixed),
    *(
        regression.Beinf,
        regression.OrdinalLogit,
        regression.OrdinalCloglog,
        regression.OrdinalLoglog,
        regression.Tree,
    ),
    *(cox.Cox, cox.HighLowCox, cox.ZhangThomas, cox.ZhangThomasGrouped),
    *(parametric.PseudoCox, parametric.WeibullAFT, parametric.LogLogisticAFT, ChainLadder, Boosted),
)
MODELS = {model.name: model for model in _CLASSES}
DEFAULT_MODELS = (
    *("mean", "linear", "logit", "fractional-logit", "tobit", "inflated-beta", "ordinal-logit", "tree"),
    *("cox", "high-low-cox", "zhang-thomas", "chain-ladder", "boosted"),
)


def model_class(name: object) -> type[PortfolioModel]:
    if not isinstance(name, str) or name not in MODELS:
        close = difflib.get_close_matches(str(name), MODELS, 1)
        hint = f"Did you mean {close[0]!r}? " if close else ""
        raise InputError(f"There is no model {name!r}. {hint}The models are {', '.join(MODELS)}.")
    return MODELS[name]


def settings_of(name: str) -> list[str]:
    return list(model_class(name)().get_params())


def make_model(name: str, **settings: Any) -> PortfolioModel:
    """An unfitted model. `survlgd.list_models()` gives the names, and each one's settings."""
    allowed = settings_of(name)
    if "seed" not in allowed:  # a setting of every run, though most models draw nothing
        settings.pop("seed", None)
    if unknown := [setting for setting in settings if setting not in allowed]:
        raise InputError(
            f"{name} has no setting {listed(map(repr, unknown))}. Its settings are {', '.join(allowed)}."
        )
    return MODELS[name](**settings)


def as_model(
    model: Any, formula: str | None = None, weighting: str | None = None, seed: int = 0
) -> PortfolioModel:
    """An unfitted model from a name, a model or a regressor. The settings fill in what it leaves unset."""
    if isinstance(model, PortfolioModel):
        made: PortfolioModel = clone(model)
    elif hasattr(model, "fit") and not isinstance(model, type):
        made = regression.RegressionModel(model)
    else:
        made = make_model(model)
    made.formula = formula if made.formula is None else made.formula
    made.weighting = weighting or made.weighting
    return made.set_params(seed=seed) if getattr(made, "seed", None) == 0 else made


def fitted_for(
    book: Portfolio, model: Any, formula: str | None, weighting: str | None, seed: int
) -> PortfolioModel:
    """Fitted on the book; or as it is, if it has been fitted already on nothing later than the book."""
    if not (isinstance(model, PortfolioModel) and model.__sklearn_is_fitted__()):
        return as_model(model, formula, weighting, seed).fit(book)
    if formula not in (None, model.formula) or weighting not in (None, model.weighting):
        raise InputError(
            "A fitted model has its own formula and weighting. Leave those out, or pass it unfitted."
        )
    learned = model.training_.as_of
    if learned is not None and book.as_of is not None and pd.Timestamp(learned) > book.as_of:
        raise InputError(
            f"The model was fitted on data up to {learned}, "
            f"so on {book.as_of:%Y-%m-%d} it would know the future. "
            "Pass it unfitted, or by name."
        )
    return model


def list_models() -> pd.DataFrame:
    """Each model: the data that it uses, its own settings, and whether `compare` runs it by default."""
    common = set(PortfolioModel().get_params())
    rows = [
        (
            *(name, model._uses, model._needs_payments, name in DEFAULT_MODELS),
            *(", ".join(sorted(set(settings_of(name)) - common)), str(model.__doc__).splitlines()[0]),
        )
        for name, model in MODELS.items()
    ]
    return pd.DataFrame(
        rows, columns=["model", "cohorts", "needs_payments", "default", "settings", "description"]
    )
