"""The file as a whole: its header, its checksum, and the model in it."""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from survlgd._version import __version__
from survlgd.io.atomic import check_replaceable, starts_with, write_text
from survlgd.models.specification.kinds import Fields, plain, read_fields, write_fields
from survlgd.models.specification.records import EVERY_MODEL
from survlgd.models.specification.regressors import cannot_save, read_unfitted, write_unfitted

FORMAT = "survlgd-model"
FORMAT_VERSION = 3
HEADER = ("format", "format_version", "survlgd", "checksum")
BRIDGE = "RegressionModel"  # its own name is its regressor's


def checksum(content: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def model_content(model: Any, parameters: Fields) -> dict[str, Any]:
    if not type(model).__module__.startswith("survlgd."):
        raise cannot_save(model)
    settings = model.get_params(deep=False)
    if is_bridge := "regressor" in settings:
        settings["regressor"] = write_unfitted(settings["regressor"])
    return {
        "model": BRIDGE if is_bridge else model.name,
        "settings": plain(settings),
        **write_fields(model, EVERY_MODEL),
        "parameters": write_fields(model, parameters),
    }


def write_content(content: dict[str, Any], path: str | os.PathLike[str]) -> None:
    header = dict(zip(HEADER, (FORMAT, FORMAT_VERSION, __version__, checksum(content)), strict=True))
    check_model_file(path)
    write_text(path, json.dumps(header | content, allow_nan=False) + "\n")


def check_model_file(path: str | os.PathLike[str]) -> None:
    check_replaceable(Path(path).expanduser(), starts_with(json.dumps({"format": FORMAT})[:-1]))


def read_model(kind: type, parameters: Fields, content: Mapping[str, Any]) -> Any:
    settings = dict(content["settings"])
    if content["model"] == BRIDGE:
        settings["regressor"] = read_unfitted(settings["regressor"])
    model = kind(**settings)
    vars(model).update(read_fields(content, EVERY_MODEL) | read_fields(content["parameters"], parameters))
    return model
