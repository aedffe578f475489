"""The default formula tames heavy tails, and names what a lender may be barred from using."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from support import close, outcomes, quietly

import survlgd

pytestmark = quietly
RANDOM = np.random.default_rng(0)
SIZE = RANDOM.normal(size=2001)
RATES = np.clip(expit(SIZE) + RANDOM.normal(0, 0.2, 2001), 0, 1)


def test_only_a_heavy_side_is_clipped_and_the_notes_say_where():
    income = np.exp(2 * SIZE)
    columns = {
        "income": income,
        "score": RANDOM.normal(size=2001),
        "flag": (np.arange(2001) % 150 == 0).astype(int),
        "overdraft": -np.exp(2 * RANDOM.normal(size=2001)),
    }
    book = outcomes(RATES, **columns)
    model = survlgd.Linear().fit(book)
    assert model.formula_ == "log(ead) + tame(income) + score + flag + tame(overdraft)"
    (note,) = [note for note in model.notes_ if note.startswith("Heavy tails")]
    assert f"income (20 values above {np.quantile(income, 0.99):.2f})" in note
    assert "overdraft (20 values below -" in note
    clipped = {
        "income": np.minimum(income, np.quantile(income, 0.99)),
        "overdraft": np.maximum(columns["overdraft"], np.quantile(columns["overdraft"], 0.01)),
    }
    by_hand = survlgd.Linear(" + ".join(columns)).fit(outcomes(RATES, **columns | clipped))
    pd.testing.assert_frame_equal(model.coefficients(), by_hand.coefficients())
    pd.testing.assert_frame_equal(
        survlgd.Linear(model.formula_).fit(book).coefficients(), model.coefficients()
    )
    assert list(survlgd.wald_test(model)["term"]) == ["log(ead)", *columns, "all"]
    assert survlgd.drift(model, book).set_index("covariate")["clipped"].to_dict()["income"] == 20


def test_one_absurd_value_in_a_small_book_is_brought_back():
    x = np.append(SIZE[:59], 1e6)
    slope = survlgd.Linear().fit(outcomes(RATES[:60], x=x)).coefficients()["estimate"].iloc[-1]
    assert slope == pytest.approx(np.polyfit(x[:59], RATES[:59], 1)[0], rel=0.25)


def test_a_written_formula_and_winsorise_0_are_taken_as_they_are():
    income = np.exp(2 * SIZE)
    for model in (survlgd.Linear("income"), survlgd.Linear(winsorise=0)):
        model.fit(outcomes(RATES, income=income))
        close(model.coefficients()["estimate"], np.polyfit(income, RATES, 1)[::-1])
        assert "tame" not in model.formula_


def test_each_fold_learns_its_own_limits_and_the_answer_says_so():
    book = outcomes(RATES, income=np.exp(2 * SIZE))
    result = survlgd.compare(book, {"tamed": "linear", "raw": survlgd.Linear("income")}, folds=2)
    held = result.predictions.query("model == 'tamed' and fold == 1").set_index("account_id")["predicted"]
    alone = survlgd.Linear().fit(book.subset(book.accounts.index.difference(held.index)))
    close(held, alone.predict(book)[held.index])
    r2 = result.ranking().set_index("model")["r2"]
    assert r2["tamed"] > r2["raw"] + 0.03
    assert "clips the heavy tails of income" in " ".join(result.summary())


@pytest.mark.parametrize(
    ("name", "values", "noted"),
    [
        ("CustomerAge", [30, 40], True),
        ("AGE_AT_DEFAULT", [30, 40], True),
        ("marital_status", ["a", "b"], True),
        ("Geschlecht", [1, 2], True),
        ("płeć", [1, 2], True),
        ("x7", ["F", "M"], True),
        ("loan_age", [30, 40], False),
        ("mortgage", [0, 1], False),
        ("Essex", [0, 1], False),
    ],
)
def test_a_covariate_that_may_be_barred_is_noted(name, values, noted):
    book = outcomes(RATES[:100], **{name: values * 50})
    assert (
        f"uses {name}, which lenders may be barred" in " ".join(survlgd.Linear().fit(book).notes_)
    ) == noted
