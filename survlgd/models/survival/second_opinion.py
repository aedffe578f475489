"""Refits the same records in lifelines, for a validator who wants another implementation's word."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Literal

import numpy as np
import pandas as pd

from survlgd.errors import FitError, InputError, import_extra
from survlgd.numerics.blocks import Array
from survlgd.numerics.cox import CoxProblem
from survlgd.numerics.likelihoods import Family
from survlgd.numerics.records import CoxRows, Records

Engine = Literal["survlgd", "lifelines"]


def cox_coefficients(rows: CoxRows, problem: CoxProblem) -> Array:
    if problem.ties != "efron":
        raise InputError("lifelines has only Efron's ties. Use ties='efron', or leave the engine out.")
    frame = _frame(problem.scaling.standardise(rows.X, problem.kept)[:, 1:], rows.records)
    options = {"precision": 1e-15, "r_precision": 1e-20, "max_steps": 100}
    with _lifelines() as lifelines:
        fit = lifelines.CoxPHFitter().fit(frame, "time", "event", weights_col="weight", fit_options=options)
    return np.asarray(fit.params_.to_numpy())


def aft_coefficients(family: Family, Z: Array, records: Records) -> Array:
    """The intercept, the slopes, and the log shape."""
    frame = _frame(Z, records)
    time = frame.pop("time")
    paid = frame.pop("event")
    frame = frame.assign(after=time - paid, by=time.where(paid, np.inf))
    options = {"ftol": 1e-15, "maxiter": 1000}
    with _lifelines() as lifelines:
        fitter = lifelines.WeibullAFTFitter() if family == "weibull" else lifelines.LogLogisticAFTFitter()
        fit = fitter.fit_interval_censoring(frame, "after", "by", weights_col="weight", fit_options=options)
    scale, shape = ("lambda_", "rho_") if family == "weibull" else ("alpha_", "beta_")
    names = ["Intercept", *(f"z{column}" for column in range(Z.shape[1]))]
    return np.append(fit.params_[scale][names].to_numpy(), fit.params_[shape]["Intercept"])


def _frame(Z: Array, records: Records) -> pd.DataFrame:
    events = records.events.tocoo()
    censored = records.censored.tocoo()
    weight = np.append(events.data, censored.data)
    frame = pd.DataFrame(Z[np.append(events.row, censored.row)]).add_prefix("z")
    return frame.assign(
        time=np.append(events.col, censored.col) + 1.0,
        event=np.arange(len(frame)) < events.nnz,
        weight=weight / weight.mean(),
    )


@contextmanager
def _lifelines() -> Iterator[ModuleType]:
    lifelines = import_extra("lifelines", "lifelines", "engine='lifelines'")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they concern its standard errors, which are not used
        try:
            yield lifelines
        except lifelines.exceptions.ConvergenceError as error:
            raise FitError(f"lifelines did not converge: {str(error).splitlines()[0]}") from error
