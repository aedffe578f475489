"""What every model in the registry must do on every kind of book. Registering a model enters it here."""

from dataclasses import replace
from functools import cache

import duckdb
import numpy as np
import pandas as pd
import pytest
from books import KINDS, NEVER, SOLD_AT_ONE_AGE, Book, Fresh, mortgage_workouts
from support import ALL_MODELS, close, quietly
from trials import fit, portfolio_of, read

import survlgd

pytestmark = quietly
# These assume little of how money comes, so a warning is no excuse for them.
ALWAYS_NEAR = ("mean", "linear", "fractional-logit", "boosted", "competing-risks")
ALWAYS_NEAR += ("flexible-cox", "ridge-fractional")
every_case = pytest.mark.parametrize(
    ("kind", "name"),
    [
        pytest.param(kind, name, marks=pytest.mark.xdist_group(f"battery {kind}"))
        for kind in KINDS
        for name in ALL_MODELS
        if (kind, name) != ("purchased", "competing-risks")  # that book has no closures
    ],
)


@cache
def book_of(kind):
    return Book.draw(KINDS[kind], seed=0)


@cache
def portfolio(kind):
    return portfolio_of(book_of(kind))


@cache
def fitted(kind, name):
    return fit(survlgd.make_model(name), portfolio(kind))


def new_accounts(kind):
    return Fresh.draw(KINDS[kind]).accounts.head(100)


def check_near_the_truth(model, said, learned_from, fresh):
    """Within 1.5 points, beyond 2.5 standard errors of the mean of the book's complete accounts."""
    complete = learned_from.accounts.query("complete")
    weights = complete["ead"] if model.weighting == "exposure" else np.ones(len(complete))
    deviation = np.sqrt(fresh.variance.mean() + fresh.expected.var())
    allowed = 0.015 + 2.5 * deviation * np.sqrt(weights @ weights) / weights.sum()
    warned = any("their own" in sentence for sentence in said) and model.name not in ALWAYS_NEAR
    assert abs(fresh.bias(model.predict(fresh.accounts).to_numpy())) < allowed or warned


@every_case
def test_its_mean_on_fresh_accounts_is_near_the_truth_or_it_warns(kind, name):
    fresh = Fresh.draw(KINDS[kind])
    check_near_the_truth(*fitted(kind, name), portfolio(kind), fresh)
    by_account = fit(survlgd.make_model(name, weighting="account"), portfolio(kind))
    check_near_the_truth(*by_account, portfolio(kind), fresh)


def test_competing_risks_refuses_a_book_without_closures():
    with pytest.raises(survlgd.FitError, match="no close_date or outcome"):
        survlgd.CompetingRisks().fit(portfolio("purchased"))


def written_another_way(table):
    """In another currency, with other ids, and with its rows, columns and levels in another order."""
    table = table.sample(frac=1, random_state=0).iloc[:, ::-1].copy()
    table["account_id"] = [f"L-{7919 * number % 100_003}" for number in table["account_id"]]
    for name in table.columns.intersection(["ead", "amount", "cost"]):
        table[name] *= 137.5
    for name in table.columns.intersection(["region", "security", "sector", "product", "industry"]):
        table[name] = pd.Categorical(table[name], sorted(set(table[name]), reverse=True))
    return table


@cache
def other_portfolio(kind):
    return read(map(written_another_way, book_of(kind).tables()), KINDS[kind].horizon)


@every_case
def test_no_order_unit_or_spelling_changes_it(kind, name):
    model, _ = fitted(kind, name)
    formula = " + ".join(reversed(model.formula_.split(" + ")))
    other = survlgd.make_model(name, formula=formula).fit(other_portfolio(kind))
    accounts = written_another_way(new_accounts(kind)).sort_index()
    np.testing.assert_allclose(other.predict(accounts), model.predict(new_accounts(kind)), atol=1e-6)
    totals = (
        each.project(book).mean() for each, book in ((other, other_portfolio(kind)), (model, portfolio(kind)))
    )
    np.testing.assert_allclose(*totals, atol=1e-6)


@pytest.mark.xdist_group("battery sold-on")
@pytest.mark.parametrize("name", ALL_MODELS)
def test_the_reference_level_of_an_interaction_changes_nothing(name):
    books = portfolio("sold-on"), other_portfolio("sold-on")
    models = (survlgd.make_model(name, formula="utilisation + product * score").fit(book) for book in books)
    np.testing.assert_allclose(*(model.predict(new_accounts("sold-on")) for model in models), atol=1e-6)


def test_the_order_of_rows_changes_nothing_where_a_fit_could_sample_them():
    tables = Book.draw(KINDS["sold-on"], seed=0, count=45_000).tables()
    books = read(tables, 12), read(map(written_another_way, tables), 12)
    close(
        *(survlgd.CompetingRisks("score").fit(book).predict(new_accounts("sold-on")) for book in books), 1e-7
    )


@every_case
def test_its_curve_rises_to_its_prediction_and_its_parts_add_up(kind, name):
    model, _ = fitted(kind, name)
    accounts = new_accounts(kind)
    rates = model.predict(accounts)
    curves = model.predict_curve(accounts)
    assert rates.between(0, 1).all()
    assert list(curves.columns) == list(range(1, KINDS[kind].horizon + 1))
    assert (np.diff(curves, axis=1, prepend=0) >= -1e-12).all()
    close(curves.iloc[:, -1], rates)
    if hasattr(model, "predict_outcomes"):
        parts = model.predict_outcomes(accounts)
        ways = ["cured", "paid", "lost", "open"]
        close(parts[ways].sum(axis=1), 1)
        close(sum(parts[way] * parts[f"lgd_if_{way}"] for way in ways), 1 - rates)
    if hasattr(model, "predict_grades"):
        close(model.predict_grades(accounts).sum(axis=1), 1)
    if hasattr(model, "predict_distribution"):
        levels = (np.arange(200) + 0.5) / 200
        table = model.predict_distribution(accounts.head(20), levels)
        quantiles = table.filter(regex="^q").to_numpy()
        np.testing.assert_allclose(quantiles.mean(axis=1), table["mean"], atol=1 / 200)
        np.testing.assert_allclose(quantiles.var(axis=1), table["variance"], atol=1 / 200)
        level = getattr(model, "quantile_", "mean")
        point = (
            table["mean"] if level == "mean" else model.predict_distribution(accounts, [level]).iloc[:, -1]
        )
        close(point[:20], rates[:20])


@every_case
def test_a_projection_keeps_the_past_and_stays_within_what_is_owed(kind, name):
    accounts = portfolio(kind).accounts
    final = fitted(kind, name)[0].project(portfolio(kind)).iloc[:, -1]
    ended = accounts["closed"] | accounts["complete"]
    close(final[ended], accounts["recovery_rate"][ended])
    assert final.between(accounts["recovery_rate"] - 1e-12, 1).all()
    assert (final - accounts["recovery_rate"])[~ended].mean() > 0.01


@every_case
def test_it_saves_loads_and_runs_as_sql_to_the_same_figures(kind, name, tmp_path):
    model, _ = fitted(kind, name)
    model.save(tmp_path / "model.json")
    loaded = survlgd.load_model(tmp_path / "model.json")
    projected = (each.project(portfolio(kind)) for each in (loaded, model))
    assert np.array_equal(*projected)
    pd.testing.assert_frame_equal(loaded.coefficients(), model.coefficients(), check_exact=True)
    accounts = new_accounts(kind)
    with duckdb.connect() as database:
        database.register(
            "accounts", accounts.astype(dict.fromkeys(accounts.select_dtypes(exclude="number"), object))
        )
        scored = database.execute(survlgd.to_sql(loaded, dialect="duckdb")).df().sort_values("account_id")
    np.testing.assert_allclose(scored["lgd"], 1 - model.predict(accounts), rtol=0, atol=1e-9)


def without_cures(random, accounts):
    workouts = mortgage_workouts(random, accounts)
    outcome = np.where(workouts.outcome == "cured", "paid", workouts.outcome)
    return replace(workouts, receipts=workouts.receipts + workouts.cures, outcome=outcome)


def without_repayments(random, accounts):
    workouts = mortgage_workouts(random, accounts)
    outcome = np.where(workouts.outcome == "paid", "written_off", workouts.outcome)
    return replace(workouts, receipts=0.9 * workouts.receipts, outcome=outcome)


def without_losses(random, accounts):
    workouts = mortgage_workouts(random, accounts)
    return replace(
        workouts, close_month=np.where(workouts.outcome == "written_off", NEVER, workouts.close_month)
    )


MORTGAGES = replace(KINDS["mortgages"], count=900, redefaults=0)
VARIATIONS = {
    "one covariate": (MORTGAGES, "ltv", 0.0),
    "categories only": (MORTGAGES, "region", 0.0),
    "a discount rate": (MORTGAGES, "ltv + score", 0.1),
    "a horizon of 12": (replace(KINDS["growing"], horizon=12, count=900), "score + utilisation", 0.0),
    "sold at one age": (replace(SOLD_AT_ONE_AGE, count=900), "score * product", 0.0),
    "no cures": (replace(MORTGAGES, draw_workouts=without_cures), "ltv + score", 0.0),
    "no repayments": (replace(MORTGAGES, draw_workouts=without_repayments), "ltv + score", 0.0),
    "no losses": (replace(MORTGAGES, draw_workouts=without_losses), "ltv + score", 0.0),
}


@cache
def varied_portfolio(kind, rate):
    return portfolio_of(Book.draw(kind, seed=0), rate=rate)


@pytest.mark.parametrize("name", ALL_MODELS)
@pytest.mark.parametrize(
    "variation", [pytest.param(each, marks=pytest.mark.xdist_group(f"battery {each}")) for each in VARIATIONS]
)
def test_it_is_near_the_truth_where_faults_have_hidden(variation, name):
    kind, formula, rate = VARIATIONS[variation]
    book = varied_portfolio(kind, rate)
    model, said = fit(survlgd.make_model(name, formula=formula, weighting="account"), book)
    check_near_the_truth(model, said, book, Fresh.draw(kind, rate=rate))
