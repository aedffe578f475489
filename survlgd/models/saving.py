"""`load_model`: opens a saved model of any release. It builds only declared parts, and runs no code."""

import contextlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from survlgd.design.formula import parse
from survlgd.design.sample import Sample
from survlgd.errors import InputError, SurvlgdError, collecting_warnings, warn
from survlgd.models import migrations
from survlgd.models.base import PortfolioModel
from survlgd.models.interface import Fitted, Traits
from survlgd.models.rating_system import SYSTEM, RatingSystem
from survlgd.models.registry import MODELS, RegressionModel
from survlgd.models.regression_model import read_unfitted
from survlgd.models.saved_format import FORMAT, FORMAT_VERSION, HEADER, checksum, fitted_attributes
from survlgd.models.saved_values import Malformed, read_fields
from survlgd.numerics.estimates import MAX_TERMS
from survlgd.options import public
from survlgd.wording import of_models

# From each older version to the next.
_MIGRATIONS = {1: migrations.from_version_1, 2: migrations.from_version_2}
# What content of the wrong shape raises as it is read.
_SHAPE_ERRORS = (
    LookupError,
    TypeError,
    ValueError,
    AttributeError,
    ArithmeticError,
    AssertionError,
    RecursionError,
)


@public
def load_model(path: str | os.PathLike[str]) -> PortfolioModel | RatingSystem:
    """Open a saved model or rating system that was written with this release or an earlier one.

    Args:
        path: the JSON file.

    Returns:
        A fitted model, or a `RatingSystem`.

    Examples:
        >>> book = survlgd.simulate(1000).portfolio()
        >>> survlgd.Cox().fit(book).save("cox.json")
        >>> survlgd.load_model("cox.json").name
        'cox'
    """
    version, content = _read_file(path)
    try:
        for older in range(version, FORMAT_VERSION):
            content = _MIGRATIONS[older](content)
        loaded = _system_from(content) if content["model"] == RatingSystem.name else _model_from(content)
    except (SurvlgdError, Malformed) as error:
        raise _damaged(path, str(error).rstrip(".")) from error
    except _SHAPE_ERRORS as error:
        raise _damaged(path, f"a part is missing or of the wrong kind: {error}") from error
    model = loaded.model if isinstance(loaded, RatingSystem) else loaded
    if getattr(model, "swapped_slopes_", False):
        finding = of_models.swapped_slopes_in_model if model is loaded else of_models.swapped_slopes_in_pools
        warn(finding(str(path)))
    return loaded


def _system_from(content: dict[str, Any]) -> RatingSystem:
    model = None if content["pool_model"] is None else _model_from(content["pool_model"])
    return RatingSystem(model=model, **read_fields(content, SYSTEM))


def _model_from(content: dict[str, Any]) -> PortfolioModel:
    settings = dict(content["settings"])
    if content["model"] == RegressionModel.__name__:
        model: PortfolioModel = RegressionModel(read_unfitted(settings.pop("regressor")), **settings)
    else:
        model = MODELS[content["model"]](**settings)
    model.__dict__.update(fitted_attributes(content, Traits.of(type(model)).parameters))
    parse(model.formula_)
    for factor in model.design_.factors.values() if model.design_ else ():
        if not factor.expression.variables:  # reading them checks the expression
            raise Malformed(f"the factor {factor.expression.text!r} names no column")
    _check_predicts(model)
    return model


def _check_predicts(model: PortfolioModel) -> None:
    """Parts that do not fit together fail here, on a typical account, and not in a later prediction."""
    design = model.design_
    values: dict[str, Any] = {}
    if design is not None:
        if not all(0 < factor.width <= MAX_TERMS for factor in design.factors.values()):
            raise Malformed("a factor has an impossible width")
        values = {
            name: design.numbers[name].median if name in design.numbers else "" for name in design.kinds
        }
    sample = Sample(pd.DataFrame(values, index=[0]), None, model.training_.economy)
    # A formula may rightly refuse that account, and a machine may lack a library that only scoring needs.
    with contextlib.suppress(SurvlgdError), collecting_warnings(), np.errstate(over="raise", invalid="raise"):
        if not np.isfinite(Fitted(model).rates(sample)).all():
            raise Malformed("it predicts no number")


def _read_file(path: str | os.PathLike[str]) -> tuple[int, dict[str, Any]]:
    """The format version, and what stands below the header."""
    try:
        stored = json.loads(Path(path).expanduser().read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(
            f"{path} cannot be opened ({error.strerror}). Check the name and the folder."
        ) from error
    except (ValueError, RecursionError) as error:
        raise _damaged(path, "it is not whole JSON") from error
    is_model = isinstance(stored, dict) and stored.get("format") == FORMAT
    version = stored.get("format_version") if is_model else None
    if not isinstance(version, int) or version < 1:
        raise _damaged(path, "it does not name the format and its version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, which is newer than this release's {FORMAT_VERSION}. "
            "Upgrade survlgd."
        )
    keys = ("model", "settings", "fitted") if version == 1 else [key for key in stored if key not in HEADER]
    content = {key: stored.get(key) for key in keys}
    if stored.get("checksum") != checksum(content):
        raise _damaged(path, "its content does not match its checksum")
    return version, content


def _damaged(path: object, cause: str) -> InputError:
    return InputError(
        f"{path} is damaged or is no saved model: {cause}. Restore it, or fit and save it again."
    )
