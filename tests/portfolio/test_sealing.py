"""Nothing that a user does to their tables, or to a book's, changes a book in silence."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.linear_model import LinearRegression
from support import close, log_line, quietly, worked_book

import survlgd


def fingerprint(book):
    """From the ledger posted afresh, so that it reads every array that the book keeps."""
    again = book.with_horizon(6)
    return [
        *again.recovery_curve(),
        *survlgd.Cox("log(ead) + age").fit(again).predict(again),
        *again.accounts.index,
    ]


@pytest.mark.parametrize("wrap", [pd.DataFrame, pa.table], ids=["pandas", "arrow"])
def test_editing_the_callers_arrays_changes_nothing(wrap, simulated):
    columns = (("account_id", "ead", "age", "default_date"), ("account_id", "date", "amount", "cost"))
    arrays = [
        {name: frame[name].to_numpy(copy=True) for name in names}
        for frame, names in zip((simulated.accounts, simulated.payments), columns, strict=True)
    ]
    tables = [wrap(each, copy=False) if wrap is pd.DataFrame else wrap(each) for each in arrays]
    book = survlgd.Portfolio.from_frames(*tables, horizon=12)
    before = fingerprint(book)
    for values in (*arrays[0].values(), *arrays[1].values()):
        values[:] = values[::-1].copy()
    assert fingerprint(book) == before


def test_editing_the_callers_rates_changes_nothing(book):
    rates = pd.Series(0.05, book.accounts.index)
    discounted = book.with_rate(rates)
    before = fingerprint(discounted)
    rates.iloc[:] = 0.5
    assert fingerprint(discounted) == before


def test_a_covariate_added_changed_or_removed_counts(book):
    earlier = book.rewind("2024-06-30")
    book.accounts["old"] = book.accounts["age"] > 50
    book.accounts["lgd"] = 1 - book.accounts["recovery_rate"]
    del book.accounts["sex"]
    assert (
        survlgd.Linear()
        .fit(book)
        .formula_.endswith("age + marital_status + education + employment + housing + old")
    )
    slope = survlgd.Linear("age").fit(book).coefficients()["estimate"].iloc[1]
    book.accounts.loc[:, "age"] *= 2
    close(survlgd.Linear("age").fit(book).coefficients()["estimate"].iloc[1], slope / 2)
    assert "old" in book.subset(book.accounts.index[:5]).accounts
    assert earlier.accounts["age"].max() <= 85


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (
            lambda accounts: accounts.__setitem__("ead", accounts["ead"] / 1000),
            "'ead' was changed for account A, B",
        ),
        (
            lambda accounts: accounts.loc.__setitem__(("C", "closed"), False),
            "'closed' was changed for account C,",
        ),
        (
            lambda accounts: accounts.loc.__setitem__(("A", "outcome"), "sold"),
            "'outcome' was changed for account A,",
        ),
        (lambda accounts: accounts.__setitem__("rate", 0.1), "'rate' was added.*with_rate"),
        (lambda accounts: accounts.pop("default_date"), "'default_date' was removed"),
        pytest.param(
            lambda accounts: accounts.drop("A", inplace=True),
            "rows of book.accounts were changed",
            marks=pytest.mark.filterwarnings("ignore:The inplace keyword"),
        ),
    ],
)
def test_an_edit_of_a_role_is_refused_until_it_is_undone(edit, message):
    book = worked_book()
    edit(book.accounts)
    for use in (survlgd.Cox("1").fit, survlgd.calibrate, survlgd.forecast, survlgd.Portfolio.recovery_curve):
        with pytest.raises(survlgd.InputError, match=message):
            use(book)
    del book.accounts
    close(book.recovery_curve(), worked_book().recovery_curve())


def test_another_type_for_the_same_values_is_no_edit():
    book = worked_book()
    book.accounts = book.accounts.astype({"ead": int, "outcome": object})
    close(book.recovery_curve(), worked_book().recovery_curve())


def test_the_settings_cannot_be_assigned():
    with pytest.raises(AttributeError):
        worked_book().horizon = 2


class Vandal(LinearRegression):
    def fit(self, X, y, sample_weight=None):
        super().fit(X, y, sample_weight)
        X[:], y[:], sample_weight[:] = 0, 0, 1
        return self

    def predict(self, X):
        rates = super().predict(X)
        X[:] = 0
        return rates


@quietly
@pytest.mark.parametrize("rival", [LinearRegression(copy_X=False), Vandal()], ids=["copy_X", "vandal"])
def test_a_regressor_cannot_spoil_its_rivals(rival, book):
    alone, beside = (
        survlgd.compare(book, models, "age + utilisation", folds=2).scores.query("model == 'tobit'")["r2"]
        for models in (["tobit"], [rival, "tobit"])
    )
    close(beside, alone)


def test_with_covariates_joins_by_id_and_leaves_the_book_alone(tmp_path):
    book = worked_book()
    extra = pd.DataFrame(
        {"Loan ID": ["D", "Z", "B", "A", "C"], "score": [4, 9, 2, 1, 3], "band": list("yzxxy")}
    )
    extra.to_csv(tmp_path / "bureau.csv", index=False)
    for table in (extra, extra.set_index("Loan ID"), tmp_path / "bureau.csv"):
        joined = book.with_covariates(table)
        assert joined.accounts[["score", "band"]].to_numpy().tolist() == [
            [1, "x"],
            [2, "x"],
            [3, "y"],
            [4, "y"],
        ]
        assert log_line(joined, "no account in the book")["rows"] == 1
    assert "score" not in book.accounts
    assert joined.with_covariates(-joined.accounts["score"]).accounts["score"].tolist() == [-1, -2, -3, -4]


def test_with_covariates_counts_accounts_that_get_nothing():
    with pytest.warns(survlgd.SurvlgdWarning, match="no row for account B, C, D"):
        joined = worked_book().with_covariates(
            pd.DataFrame({"account_id": ["A"], "score": [1], "band": ["x"]})
        )
    assert (
        np.isnan(joined.accounts["score"]).tolist() == joined.accounts["band"].isna().tolist() == [0, 1, 1, 1]
    )


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"account_id": ["A", "A"], "x": [1, 2]}, "the same id twice"),
        ({"account_id": ["Q"], "x": [1]}, "none of its ids is in the book"),
        ({"account_id": ["A"], "ead": [1]}, "name of a role"),
        ({"x": [1, 2, 3, 4]}, "no column for account_id"),
    ],
)
def test_with_covariates_names_what_is_wrong(columns, message):
    with pytest.raises(survlgd.InputError, match=message):
        worked_book().with_covariates(pd.DataFrame(columns))


def test_naming_a_results_index_leaves_the_books_alone(book):
    model = survlgd.Mean().fit(book)
    for result in (model.predict(book), model.project(book)):
        result.index.name = "loan"
    assert model.predict(book).index.name == book.accounts.index.name == "account_id"
    assert "predict" in dir(model)


def test_a_rate_column_in_the_accounts_goes_through_with_rate():
    book = worked_book()
    book.accounts["rate"] = 0.1
    close(book.with_rate(book.accounts["rate"]).recovery_curve(), worked_book(rate=0.1).recovery_curve())
