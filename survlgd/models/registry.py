"""Every model by name."""

import difflib
from typing import Any

import pandas as pd
from sklearn.base import clone

from survlgd.errors import InputError, listed, warn
from survlgd.models.aft import LogLogisticAFT, WeibullAFT
from survlgd.models.base import PortfolioModel
from survlgd.models.boosted import Boosted
from survlgd.models.chain_ladder import ChainLadder
from survlgd.models.competing_risks import CompetingRisks
from survlgd.models.cox import Cox
from survlgd.models.cox_variants import HighLowCox, PseudoCox
from survlgd.models.distributions import (
    Beinf,
    InflatedBeta,
    InflatedBetaFixed,
    OrdinalCloglog,
    OrdinalLogit,
    OrdinalLoglog,
)
from survlgd.models.interface import Fitted, Traits, thawed
from survlgd.models.rating_system import RatingSystem
from survlgd.models.regression_model import RegressionModel
from survlgd.models.regressions import (
    FractionalCloglog,
    FractionalLogit,
    FractionalLoglog,
    FractionalProbit,
    Linear,
    LinearStepwise,
    Logit,
    LogitProducts,
    Mean,
    Tobit,
    Tree,
)
from survlgd.models.zhang_thomas import ZhangThomas, ZhangThomasGrouped, no_mean
from survlgd.portfolio import log
from survlgd.portfolio.book import Book
from survlgd.portfolio.ledger import Weighting
from survlgd.portfolio.outcomes import has_outcomes
from survlgd.portfolio.portfolio import Portfolio

_CLASSES: tuple[type[PortfolioModel], ...] = (
    Mean,
    Linear,
    LinearStepwise,
    Logit,
    LogitProducts,
    FractionalLogit,
    FractionalProbit,
    FractionalLoglog,
    FractionalCloglog,
    Tobit,
    InflatedBeta,
    InflatedBetaFixed,
    Beinf,
    OrdinalLogit,
    OrdinalCloglog,
    OrdinalLoglog,
    Tree,
    Cox,
    HighLowCox,
    ZhangThomas,
    ZhangThomasGrouped,
    PseudoCox,
    WeibullAFT,
    LogLogisticAFT,
    ChainLadder,
    Boosted,
    CompetingRisks,
)
MODELS = {model.name: model for model in _CLASSES}
DEFAULT_MODELS = (
    "mean",
    "linear",
    "logit",
    "fractional-logit",
    "tobit",
    "inflated-beta",
    "ordinal-logit",
    "tree",
    "cox",
    "high-low-cox",
    "zhang-thomas",
    "chain-ladder",
    "boosted",
)


def default_models(book: Book) -> tuple[str, ...]:
    return (*DEFAULT_MODELS, CompetingRisks.name) if has_outcomes(book) else DEFAULT_MODELS


def model_class(name: object) -> type[PortfolioModel]:
    if not isinstance(name, str) or name not in MODELS:
        close = difflib.get_close_matches(str(name), MODELS, 1)
        hint = f"Did you mean {close[0]!r}? " if close else ""
        raise InputError(f"There is no model {name!r}. {hint}The models are {', '.join(MODELS)}.")
    return MODELS[name]


def settings_of(name: str) -> list[str]:
    return list(model_class(name)().get_params())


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


def as_model(
    model: Any, formula: str | None = None, weighting: Weighting | None = None, seed: int = 0
) -> PortfolioModel:
    """An unfitted model from a name, a model or a regressor. The settings fill in what it leaves unset."""
    if isinstance(model, RatingSystem):
        raise InputError(
            "That is a rating system, and a model is needed here. Give its .model, or one that fit saved."
        )
    model = thawed(model)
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
    model = thawed(model)
    return isinstance(model, PortfolioModel) and model.__sklearn_is_fitted__()


def fitted_for(
    book: Book, model: Any, formula: str | None, weighting: Weighting | None, seed: int
) -> PortfolioModel:
    """Fitted on the book; or as it is, if it has been fitted already on nothing later than the book."""
    model = thawed(model)
    if is_fitted(model):
        _check_suits(model, book, formula, weighting)
    else:
        model = as_model(model, formula, weighting, seed).fit(Portfolio(book))
    if isinstance(model, ZhangThomas) and model.quantile_ != "mean":
        warn(no_mean(model.quantile_))
    assert isinstance(model, PortfolioModel)
    return model


def _check_suits(model: PortfolioModel, book: Book, formula: str | None, weighting: Weighting | None) -> None:
    if formula not in (None, model.formula) or weighting not in (None, model.weighting):
        raise InputError(
            "A fitted model has its own formula and weighting. Leave those out, or pass it unfitted."
        )
    learned = model.training_.as_of
    if learned is not None and book.as_of is not None and pd.Timestamp(learned) > book.as_of:
        raise InputError(
            f"The model was fitted on data up to {learned}, so on {book.as_of:%Y-%m-%d} it would know the "
            "future. Pass it unfitted, or by name."
        )
    rule = model.training_.negative_months
    if rule != book.settings.negative_months and book.log["rule"].isin([log.NETTED, log.FLOOR]).any():
        warn(
            f"The model was fitted with negative_months={rule!r}, and this book, which has negative months, "
            f"is read with {book.settings.negative_months!r}. Fit it again, or read the book that way."
        )
    if (model.horizon_, model.training_.rate) == (book.horizon, book.ledger.common_rate):
        for sentence in Fitted(model).bias_sentences(book):
            warn(sentence)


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
            "default": name in DEFAULT_MODELS or kind is CompetingRisks,
            "settings": ", ".join(sorted(set(settings_of(name)) - common)),
            "description": str(kind.__doc__).splitlines()[0],
            "family": Traits.of(kind).family,
        }
        for name, kind in MODELS.items()
    ]
    return pd.DataFrame(rows)
