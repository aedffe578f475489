"""The regressions as plain scikit-learn regressors: `fit(X, y, sample_weight)`, with y from 0 to 1."""

from survlgd.regressors.beta import BeinfRegressor, InflatedBetaRegressor
from survlgd.regressors.ordinal import OrdinalRegressor
from survlgd.regressors.single_index import (
    FractionalRegressor,
    LinearRegressor,
    LogitRegressor,
    MeanRegressor,
    StepwiseRegressor,
    TobitRegressor,
)
from survlgd.regressors.tree import TreeRegressor

__all__ = [
    "BeinfRegressor",
    "FractionalRegressor",
    "InflatedBetaRegressor",
    "LinearRegressor",
    "LogitRegressor",
    "MeanRegressor",
    "OrdinalRegressor",
    "StepwiseRegressor",
    "TobitRegressor",
    "TreeRegressor",
]
