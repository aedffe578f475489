"""scikit-learn's own checks.

Their targets lie anywhere, and ours must be rates. So each regressor is checked through a subclass that maps
the target into 0 to 1 and the prediction back.
"""

import numpy as np
import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import quietly

from survlgd import InputError, regressors


class OnAnyScale:
    def fit(self, X, y, sample_weight=None):
        valid = (
            y is not None and not np.iscomplexobj(np.asarray(y)) and np.isfinite(np.asarray(y, float)).all()
        )
        return super().fit(
            X, 0.5 + np.arctan(np.asarray(y, float) / 2) / np.pi if valid else y, sample_weight
        )

    def predict(self, X):
        return 2 * np.tan(np.pi * (np.clip(super().predict(X), 0.01, 0.99) - 0.5))


CLASSES = {
    name: type(name, (OnAnyScale, getattr(regressors, name)), {"__module__": __name__})
    for name in regressors.__all__
}
globals().update(CLASSES)  # for pickle to find


WEIGHTS = "check_sample_weight_equivalence_on_dense_data"


def exceptions(regressor):
    name, found = type(regressor).__name__.removesuffix("Regressor"), {}
    if name in ("Beinf", "InflatedBeta", "Logit", "Ordinal", "Tobit"):
        found["check_fit2d_1sample"] = "one row is refused as having one outcome, not in the words looked for"
    if name in ("Fractional", "Linear", "Logit", "Ordinal", "Tobit"):
        found[WEIGHTS] = (
            "its 30 terms on 9 rows are refused; test_known_parameters.py checks the same on more rows"
        )
    if name in ("Stepwise", "Tree"):
        found[WEIGHTS] = (
            "weights are money, so the criterion and the leaf sizes count accounts and not weight"
        )
    return found


@quietly
@parametrize_with_checks([kind() for kind in CLASSES.values()], expected_failed_checks=exceptions)
def test_check(estimator, check):
    check(estimator)


def test_a_target_outside_0_to_1_is_refused():
    with pytest.raises(InputError, match="outside 0 to 1"):
        regressors.FractionalRegressor().fit([[1], [2], [3]], [0.1, 0.5, 30])
