"""Thin or one-sided data gets a sound fit, or a refusal that names the cause."""

import numpy as np
import pandas as pd
import pytest
from support import ALL_MODELS, outcomes, quietly

import survlgd

RANDOM = np.random.default_rng(3)
X, INSIDE = RANDOM.normal(size=120), RANDOM.uniform(0.05, 0.95, 120)
MIXED = np.clip(2 * INSIDE - 0.5, 0, 1)
CASES = {
    "no zeros": (np.where(MIXED == 0, 0.3, MIXED), {"x": X}),
    "no ones": (0.9 * MIXED, {"x": X}),
    "nothing inside": (INSIDE.round(), {"x": X}),
    "all inside": (INSIDE, {"x": X}),
    "all zero": (0 * INSIDE, {"x": X}),
    "all one": (0 * INSIDE + 1, {"x": X}),
    "all alike": (0 * INSIDE + 0.4, {"x": X}),
    "an empty grade": (np.where(abs(MIXED - 0.4) < 0.11, 0.8, MIXED), {"x": X}),
    "a separating level": (np.where(X > 1, 0, MIXED), {"x": (X > 1) * 1.0}),
    "a separating number": ((X > 0) * 1.0, {"x": X}),
    "30 accounts, 40 terms": (MIXED[:30], {f"x{at}": RANDOM.normal(size=30) for at in range(40)}),
    "one account": (MIXED[:1] * 0 + 0.5, {"x": X[:1]}),
}


def with_payments(rates, columns):
    ids = np.arange(len(rates))
    accounts = pd.DataFrame({"account_id": ids, "ead": 100.0 + ids % 7, "months_observed": 3} | columns)
    return survlgd.Portfolio.from_frames(
        accounts, pd.DataFrame({"account_id": ids, "month": ids % 3 + 1, "amount": rates * accounts["ead"]})
    )


@quietly
@pytest.mark.parametrize("case", CASES)
def test_no_model_gives_a_nan(case):
    book, refused = with_payments(*CASES[case]), {}
    for name in ALL_MODELS:
        try:
            model = survlgd.make_model(name).fit(book)
        except survlgd.FitError as error:
            refused[name] = str(error)
            continue
        assert model.predict(book).between(0, 1).all(), name
        assert model.coefficients().notna().all().all(), name
    assert not {"mean", "tree", "chain-ladder", "boosted"} & set(refused)
    assert "no close_date or outcome" in refused.pop("competing-risks")
    assert not refused or case not in (
        "no zeros",
        "no ones",
        "all inside",
        "an empty grade",
        "a separating level",
    )


@pytest.mark.parametrize(
    ("case", "name", "note"),
    [
        ("no ones", "inflated-beta", "exactly 1, so that mass drops out"),
        ("no zeros", "beinf", "exactly 0"),
        ("an empty grade", "ordinal-logit", "grade 4 is empty"),
    ],
)
def test_what_drops_out_is_noted(case, name, note):
    assert note in " ".join(survlgd.make_model(name).fit(with_payments(*CASES[case])).notes_)


@pytest.mark.parametrize(
    ("case", "name", "cause"),
    [
        ("nothing inside", "tobit", "inside 0 to 1"),
        ("30 accounts, 40 terms", "linear", "30 accounts are too few for 41 terms"),
        ("all zero", "cox", "No account has an event"),
    ],
)
@quietly
def test_a_refusal_names_the_cause(case, name, cause):
    with pytest.raises(survlgd.FitError, match=cause):
        survlgd.make_model(name).fit(with_payments(*CASES[case]))


@pytest.mark.parametrize("name", ["cox", "fractional-logit", "tobit", "ordinal-logit"])
def test_separation_is_reported_by_term(name):
    with pytest.warns(survlgd.SurvlgdWarning, match="Separation in x"):
        model = survlgd.make_model(name).fit(with_payments(*CASES["a separating level"]))
    assert np.isinf(model.coefficients().set_index("term").loc["x", "std_error"])


def test_the_tree_finds_categorical_splits_and_prunes_noise():
    kind = np.tile(["a", "b", "c", "d"], 100)
    noise = np.random.default_rng(0).normal(0, 0.05, (2, 400))
    with pytest.warns(survlgd.SurvlgdWarning, match="seems known only after default"):
        model = survlgd.Tree("kind + x", min_accounts=40).fit(
            outcomes(0.3 + 0.4 * np.isin(kind, ["a", "c"]) + noise[0], kind=kind, x=noise[1])
        )
    assert [rule.split(":")[0] for rule in model.rules().splitlines()] == [
        "if kind in {b, d}",
        "if kind in {a, c}",
    ]


@quietly
@pytest.mark.parametrize("name", ["cox", "high-low-cox"])
def test_a_separated_level_beside_a_rare_one_leaves_the_other_accounts_alone(name):
    """The rare level's dummy is the small training average, so the coefficient runs to the thousands."""
    source = survlgd.simulate(6000, seed=4, horizon=6)
    accounts = source.accounts[["account_id", "default_date", "ead", "utilisation"]].assign(product="usual")
    silent = accounts.index[~accounts["account_id"].isin(source.payments["account_id"])]
    silent = silent[accounts.loc[silent, "default_date"] < "2024"]
    accounts.loc[silent[:12], ["product", "ead"]] = "x large", 4e6
    accounts.loc[silent[12:15], "product"] = "rare"
    book = survlgd.Portfolio.from_frames(accounts, source.payments, horizon=6)
    usual = book.subset(accounts.query("product == 'usual'")["account_id"])
    settings = {"threshold": 0.1} if name == "high-low-cox" else {}
    model = survlgd.make_model(name, formula="utilisation + product", **settings).fit(book)
    assert model.coefficients()["estimate"].min() < -1000
    alone = survlgd.make_model(name, formula="utilisation", **settings).fit(usual)
    np.testing.assert_allclose(model.predict(usual), alone.predict(usual), atol=0.01)


def test_a_term_too_large_to_square_is_refused(book):
    with pytest.raises(survlgd.FitError, match="too large to square"):
        survlgd.Linear("I(ead * 1e160)").fit(book)
