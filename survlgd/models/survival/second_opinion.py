"""Refits the same records in lifelines, for a validator who wants another implementation's word."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from survlgd.errors import FitError, InputError, import_extra
from survlgd.numerics.blocks import Array
from survlgd.numerics.cox import CoxProblem, CoxRows, Records

ENGINES = ("survlgd", "lifelines")


def cox_coefficients(rows: CoxRows, problem: CoxProblem) -> Array:
    if problem.ties != "efron":
        raise InputError("lifelines has only Efron's ties. Use ties='efron', or leave the engine out.")
    Z = problem.scaling.standardise(rows.X, problem.kept)[:, 1:]
    options = {"precision": 1e-15, "r_precision": 1e-20, "max_steps": 100}
    return np.asarray(_fit("CoxPHFitter", Z, rows.records, options).params_.to_numpy())


def aft_coefficients(family: str, Z: Array, records: Records) -> Array:
    """The intercept, the slopes, and the log shape."""
    fitter = "WeibullAFTFitter" if family == "weibull" else "LogLogisticAFTFitter"
    params = _fit(fitter, Z, records, {"ftol": 1e-15, "maxiter": 1000}).params_
    scale, shape = ("lambda_", "rho_") if family == "weibull" else ("alpha_", "beta_")
    names = ["Intercept", *(f"z{column}" for column in range(Z.shape[1]))]
    return np.append(params[scale][names].to_numpy(), params[shape]["Intercept"])


def _fit(fitter: str, Z: Array, records: Records, options: dict[str, Any]) -> Any:
    lifelines = import_extra("lifelines", "lifelines", "engine='lifelines'")
    events = records.events.tocoo()
    censored = records.censored.tocoo()
    weight = np.append(events.data, censored.data)
    frame = pd.DataFrame(Z[np.append(events.row, censored.row)]).add_prefix("z")
    frame = frame.assign(time=np.append(events.col, censored.col) + 1, weight=weight / weight.mean())
    frame["event"] = np.arange(len(frame)) < events.nnz
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they concern its standard errors, which are not used
        try:
            return getattr(lifelines, fitter)().fit(
                frame, "time", "event", weights_col="weight", fit_options=options
            )
        except lifelines.exceptions.ConvergenceError as error:
            raise FitError(f"lifelines did not converge: {str(error).splitlines()[0]}") from error
