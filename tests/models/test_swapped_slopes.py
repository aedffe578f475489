"""A severity's slopes stand on their own terms, also in the files of version 0.2.0, which swapped them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from support import PROJECT, close

import survlgd
from survlgd.design.sample import Sample
from survlgd.numerics.estimates import Scaling
from survlgd.numerics.regression import Rows

SAVED = PROJECT / "tests/saved/swapped_slopes"  # written by version 0.2.0, from the book below
FORMULA = "log(ead) + utilisation"


@pytest.fixture(scope="module")
def book():
    return survlgd.simulate(1500, seed=0).portfolio()


@pytest.fixture(scope="module")
def loans():
    return pd.read_csv(SAVED / "simulated_loans.csv", dtype={"pool": str})


def test_the_severity_is_the_fractional_logit_of_the_lost_accounts(book):
    accounts = book.accounts
    lost = accounts[(accounts["outcome"] == "written_off") & (accounts["recovery_rate"] < 1)]
    month = (lost["close_date"].dt.to_period("M") - lost["default_date"].dt.to_period("M")).map(lambda m: m.n)
    terms = pd.DataFrame(
        {"log(ead)": np.log(lost["ead"]), "utilisation": lost["utilisation"], "log(month)": np.log(month)}
    ).assign(month=month, Intercept=1.0)
    seen = month <= lost["months_observed"]
    expected = sm.GLM(
        lost["recovery_rate"][seen], terms[seen], sm.families.Binomial(), var_weights=lost["ead"][seen]
    ).fit(tol=1e-12)
    table = survlgd.CompetingRisks(FORMULA).fit(book).coefficients()
    found = table[table["part"] == "rate_if_lost"].set_index("term")["estimate"]
    close(found[expected.params.index], expected.params, 1e-6)


def test_asking_for_every_column_or_row_keeps_the_order_asked_for():
    X = np.array([[1.0, 30.0], [3.0, 10.0]])
    scaling = Scaling.learn(Rows(X, np.zeros(2), np.ones(2)).blocks())
    close(scaling.standardise(X, np.array([1, 0])), [[1, 1, -1], [1, -1, 1]])
    close(Sample(pd.DataFrame({"x": [1.0, 3.0]}), np.array([1, 0])).numbers("x"), [3, 1])


def test_a_saved_model_is_repaired_exactly_and_only_once(book, tmp_path):
    with pytest.warns(survlgd.SurvlgdWarning, match="put right on loading"):
        repaired = survlgd.load_model(SAVED / "settled.json")
    fresh = survlgd.CompetingRisks(FORMULA).fit(book)
    close(repaired.predict_outcomes(book), fresh.predict_outcomes(book), 1e-7)
    tables = [model.coefficients().set_index(["part", "term"]).sort_index() for model in (repaired, fresh)]
    close(*(table[["estimate", "std_error"]] for table in tables), 1e-6)
    repaired.save(tmp_path / "again.json")
    close(survlgd.load_model(tmp_path / "again.json").predict(book), repaired.predict(book))


def test_a_model_that_cannot_be_repaired_opens_as_it_was_and_goes_on_warning(loans, tmp_path):
    with pytest.warns(survlgd.SurvlgdWarning, match="Fit it again"):
        model = survlgd.load_model(SAVED / "unsettled.json")
    close(model.predict(loans), loans["rate"])
    model.save(tmp_path / "again.json")
    with pytest.warns(survlgd.SurvlgdWarning, match="Fit it again"):
        survlgd.load_model(tmp_path / "again.json")


def test_a_rating_system_keeps_the_ranking_that_its_pools_were_cut_from(loans, tmp_path):
    with pytest.warns(survlgd.SurvlgdWarning, match="calibrate again"):
        system = survlgd.load_model(SAVED / "rating.json")
    assert system.predict(loans)["pool"].tolist() == loans["pool"].tolist()
    system.save(tmp_path / "again.json")
    with pytest.warns(survlgd.SurvlgdWarning, match="calibrate again"):
        survlgd.load_model(tmp_path / "again.json")
