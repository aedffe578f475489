"""A comparison is frozen, and passes its models' warnings on by their codes."""

import warnings
from dataclasses import FrozenInstanceError

import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor
from support import quietly

import survlgd
from survlgd.errors import warn, worded
from survlgd.options import option, spelling_flags

pytestmark = [quietly, pytest.mark.filterwarnings("default:Few rows")]


@worded
def odd_values(covariate, count):
    return f"{covariate}: {count} odd values. Give {option('missing', -1)}."


class Doubtful(DummyRegressor):
    """It warns only where it has fewer rows than `constant`, and so in the folds."""

    def fit(self, X, y, sample_weight=None):
        if len(y) < self.constant:
            for covariate in ("x1", "x2"):
                warn(odd_values(covariate, round(1000 * y.sum())))
            warnings.warn("Few rows.", UserWarning, stacklevel=1)
        return super().fit(X, y, sample_weight)


@pytest.mark.parametrize("whose", ["the user's", "the result's"])
def test_no_edit_of_a_book_reaches_the_result(book, whose):
    untouched, result = (survlgd.compare(book, ["linear"], "age", folds=2) for _ in range(2))
    tables, summary, by_sex = untouched.tables(), untouched.summary(), untouched.scores_by("sex")
    edited = book if whose == "the user's" else result.book
    edited.accounts["ead"] = 0
    edited.accounts["sex"] = "any"
    edited.log["amount"] = 0
    assert (result.summary(), list(result.tables())) == (summary, list(tables))
    for name, table in result.tables().items():
        pd.testing.assert_frame_equal(table, tables[name])
    pd.testing.assert_frame_equal(result.scores_by("sex"), by_sex)
    assert survlgd.figures.over_time(result).has_data()
    with pytest.raises(FrozenInstanceError):
        result.scores = None


def test_folds_warnings_are_grouped_by_code_and_covariate(book):
    model = Doubtful(constant=book.accounts["complete"].sum())
    notes = survlgd.compare(book, [model], "age", folds=3, jobs=1).notes["note"]
    grouped = [note.values for note in notes if getattr(note, "code", None) == "warned-in-folds"]
    assert [(each["count"], each["example"][:3]) for each in grouped] == [(3, "x1:"), (3, "x2:"), (3, "Few")]


@pytest.mark.parametrize(
    ("horizons", "starts"),
    [(None, ["a, b: x1"]), ([6, 12], ["a, b: At 6 months: x1", "a, b: At 12 months: x1"])],
)
def test_a_models_warning_keeps_its_code_and_names_its_horizon(book, horizons, starts):
    models = dict.fromkeys("ab", Doubtful(constant=10_000))
    with pytest.warns(survlgd.SurvlgdWarning) as raised:
        result = survlgd.compare(book, models, "age", "in-sample", horizons=horizons)
    findings = [each.message.args[0] for each in raised]
    of_x1 = [each for each in findings if each.values.get("covariate") == "x1"]
    for finding, start in zip(of_x1, starts, strict=True):
        assert finding.code == "odd-values"
        assert finding.startswith(start)
        assert finding in result.warnings
    assert {type(warning) for warning in result.warnings} == {str}


def test_a_failure_in_another_process_is_spelt_for_this_user(book):
    class Failing(DummyRegressor):  # local, so that it is pickled by value: a worker cannot import tests
        def fit(self, X, y, sample_weight=None):
            if len(y) < self.constant:
                raise survlgd.FitError(f"Give {option('folds', 9)}.")
            return super().fit(X, y, sample_weight)

    models = {"mean": "mean", "failing": Failing(constant=book.accounts["complete"].sum())}
    with spelling_flags():
        result = survlgd.compare(book, models, "age", folds=2, jobs=2)
    assert result.failures == {"failing": "In fold 1: Give --folds 9."}
