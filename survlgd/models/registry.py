"""Every model by name."""

import difflib
from typing import Any

import pandas as pd

from survlgd.errors import InputError, listed
from survlgd.models import cox, parametric, regression
from survlgd.models.base import PortfolioModel
from survlgd.models.boosted import Boosted
from survlgd.models.chain_ladder import ChainLadder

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
