"""The models of a comparison, from what the user named."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from survlgd.errors import InputError, warn
from survlgd.models.base import PortfolioModel
from survlgd.models.frozen import Frozen, thawed
from survlgd.models.interface import Traits
from survlgd.models.registry import MODELS, as_model, is_fitted
from survlgd.portfolio.book import Book
from survlgd.portfolio.ledger import Weighting

_SAMPLES = {"complete": "complete", "closed": "with closed", "projected": "projected"}


def _entrant(model: Any, formula: str | None, weighting: Weighting | None, seed: int) -> Any:
    if isinstance(model, Frozen):
        return model
    if is_fitted(model):
        warn(
            f"{model.name} is fitted again on each training fold. To score it as it is, "
            "pass survlgd.Frozen(model)."
        )
    return as_model(model, formula, weighting, seed)


def frozen_cautions(models: Mapping[str, Any], book: Book) -> list[str]:
    """A frozen model that has seen these accounts is scored in sample, and its rivals are not."""
    sentences = []
    for name, model in models.items():
        if isinstance(model, Frozen):
            dated = model.training_.as_of is not None and "default_date" in book.accounts
            earlier = (book.accounts["default_date"] <= model.training_.as_of).sum() if dated else len(book)
            if earlier:
                sentences.append(
                    f"{name} is not refitted, and may have learned from {earlier:,} of these accounts, "
                    "which would flatter its score."
                )
    return sentences


def choose(
    models: Any, formula: str | None, weighting: Weighting | None, seed: int
) -> dict[str, PortfolioModel]:
    if isinstance(models, str):
        models = [name.strip() for name in models.split(",")]
    if isinstance(models, Mapping):
        chosen = {str(label): _entrant(model, formula, weighting, seed) for label, model in models.items()}
    else:
        given = [models] if hasattr(models, "fit") else list(models)
        chosen = {}
        for model in MODELS if given == ["all"] else given:
            made = _entrant(model, formula, weighting, seed)
            if made.name in chosen:
                raise InputError(
                    f"{made.name} is given twice. To compare its variants, pass a dict of label to model."
                )
            chosen[made.name] = made
    if not chosen:
        raise InputError("No model is given. Name some, or leave models out for the default set.")
    return chosen


def kinds_of(models: Mapping[str, Any]) -> pd.DataFrame:
    """By label: each model's family, and the accounts that it learns from."""

    def learned_from(model: Any) -> str:
        if isinstance(model, Frozen):
            return "its own book"
        return _SAMPLES.get(getattr(model, "sample", ""), "all accounts")

    kinds = [(Traits.of(type(thawed(model))).family, learned_from(model)) for model in models.values()]
    return pd.DataFrame(kinds, list(models), ["family", "learned_from"])
