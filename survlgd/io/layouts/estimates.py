"""A table of estimated and realised LGDs, or the predictions that `compare` wrote."""

from typing import Any

import numpy as np
import pandas as pd

from survlgd.errors import InputError, counted, listed, warn
from survlgd.io.layouts.accounts import read_months, read_shares
from survlgd.io.layouts.plain import finish, open_plain
from survlgd.io.raw import RawTable, distinct
from survlgd.io.roles import find_roles, plain, require
from survlgd.io.values.cells import Cells
from survlgd.io.values.covariates import read_covariate
from survlgd.options import ReadOptions

_PREDICTIONS = {"model", "actual", "predicted_final", "months_observed", "horizon"}


def read_estimates(
    source: Any, options: ReadOptions, realised: bool = True, model: str | None = None
) -> pd.DataFrame:
    """With the id, exposure, segment, months in default and in-default estimates where the table has them."""
    wanted = ("estimated_lgd", "realised_lgd", "ead", "segment", "months_in_default", "lgd_in_default")
    cells, roles = open_plain(source, "estimates", options, wanted if realised else (wanted[0], "segment"))
    table = cells.tables[0]
    if "estimated_lgd" not in roles and set(table.columns) >= _PREDICTIONS:
        return _from_predictions(cells, table, model)
    if "estimated_lgd" not in roles and "lgd_in_default" in roles:
        roles["estimated_lgd"] = roles["lgd_in_default"]
    for role in wanted[: 1 + realised]:
        require(table, roles, cells.log, role)
    for name in table.columns:
        if plain(name) == "elbe" and name not in roles.values():
            roles["elbe"] = name
    shares = ("estimated_lgd", "realised_lgd", "elbe", "lgd_in_default")
    columns: dict[str, Any] = {
        role: read_shares(cells, table, roles[role]) for role in shares if role in roles
    }
    if "ead" in roles:
        columns["ead"] = cells.money(table, roles["ead"], "ead", blank="Give the exposure.")
        cells.complain(table, roles["ead"], columns["ead"] <= 0, "an exposure must be above 0. Correct it.")
    if "segment" in roles:
        columns["segment"] = read_covariate(cells, table, roles["segment"], "category")
    if "months_in_default" in roles:
        name = roles["months_in_default"]
        given = np.flatnonzero(~np.isnan(cells.numbers(table, name)))
        columns["months_in_default"] = np.full(len(table), np.nan)
        columns["months_in_default"][given] = read_months(cells, table.take(given), name, least=0)
        if ids := find_roles(table, ["account_id", "facility_id"], options.columns, cells.log).get(
            "account_id"
        ):
            texts, codes = distinct(table.data[ids])
            columns["account_id"] = texts.take(codes).to_pandas()
    finish(cells)
    return pd.DataFrame(columns)


def _from_predictions(cells: Cells, table: RawTable, model: str | None) -> pd.DataFrame:
    """One model's complete accounts, at the longest horizon and in the first repeat."""
    numbers = ("actual", "predicted_final", "months_observed", "horizon", "repeat", "ead")
    rows = pd.DataFrame({name: cells.numbers(table, name) for name in numbers if name in table.columns})
    rows["model"] = table.data["model"].to_pandas().astype(str)
    finish(cells)
    rows = rows[(rows["horizon"] == rows["horizon"].max()) & (rows.get("repeat", 1) == 1)]
    complete = rows[rows["months_observed"] == rows["horizon"]]
    errors = ((complete["actual"] - complete["predicted_final"]) ** 2).groupby(complete["model"]).mean()
    if model not in (None, *errors.index) or not len(errors):
        raise InputError(
            f"{table.name} has no complete account of {model or 'any model'}. "
            f"Its models are {listed(rows['model'].unique(), 30)}."
        )
    if model is None:
        model = errors.idxmin()
        if len(errors) > 1:
            warn(
                f"{table.name} has {len(errors)} models, and {model} is tested, whose error is least. "
                "--model names another."
            )
    chosen = complete[complete["model"] == model]
    if partial := int((rows["model"] == model).sum()) - len(chosen):
        warn(f"{counted(partial, 'partial account')} have no final rate yet, and are left out.")
    found = pd.DataFrame(
        {"estimated_lgd": 1 - chosen["predicted_final"], "realised_lgd": 1 - chosen["actual"]}
    )
    return found.join(chosen.filter(["ead"])).reset_index(drop=True)
