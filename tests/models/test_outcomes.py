"""How workouts end, collateral, and bins."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from support import book_of, close, outcomes, quietly, table

import survlgd
from survlgd.models.registry import default_models
from survlgd.portfolio.portfolio import sealed

# Of five accounts, one cures in month 1. Of the three watched in month 2, one is lost, having paid 30%.
FIVE = (
    """account_id,default_date,ead,close_date,outcome
    A,2024-01-10,100,2024-02-20,cured
    B,2024-01-10,100,2024-03-20,written_off
    C,2024-01-10,100,,
    D,2024-01-10,100,,
    E,2024-02-10,100,,""",
    "account_id,month,amount\nB,2,30\nC,2,10\nD,2,20",
)
SECURED = {"secured": True, "horizon": 42, "vintages": 48, "longest": 42, "cures": 0.35}


def test_five_accounts_on_paper():
    book = book_of(*FIVE, as_of="2024-03-31")
    shares = [1 / 5, 0, 4 / 5 / 3, 4 / 5 * 2 / 3]
    close(book.outcome_curves(), [[1 / 5, 0, 0, 4 / 5], shares])
    model = survlgd.CompetingRisks("1", baseline_cuts=[1]).fit(book)
    lgd = shares[2] * 0.7 + shares[3] * 0.85
    close(model.predict_outcomes(book).iloc[0], [*shares, 0, 0, 0.7, 0.85, lgd], 1e-7)
    close(model.predict_curve(book).iloc[0], [0.2, 1 - lgd], 1e-7)
    close(model.project(book).loc["E", 2], 0.3 / 3 + 0.15 * 2 / 3, 1e-7)


def test_outcome_curves_by_segment(book):
    owners = book.subset(book.accounts.index[book.accounts["housing"] == "owner"])
    pd.testing.assert_frame_equal(book.outcome_curves("housing").loc["owner"], owners.outcome_curves())


@quietly
def test_errors_are_clustered_by_account(simulated):
    """With cures alone, the hazard is a binary logit on the rows of each account and month."""
    accounts = simulated.accounts.query("outcome != 'paid' and outcome != 'written_off'")
    book = survlgd.read_portfolio(
        accounts,
        simulated.payments.head(1).assign(account_id=accounts["account_id"].iloc[0]),
        horizon=12,
        as_of=simulated.as_of,
    )
    model = survlgd.CompetingRisks("utilisation", "account", baseline_cuts=[]).fit(book)
    frame = book.accounts.reset_index()
    closing = (
        frame["close_date"].dt.to_period("M").astype(int)
        - frame["default_date"].dt.to_period("M").astype(int)
    ).where(frame["closed"], 99)
    rows = frame.assign(closing=closing).take(
        np.repeat(frame.index, np.minimum(closing, frame["months_observed"]))
    )
    cured = rows.groupby("account_id").cumcount() + 1 == rows["closing"]
    peer = sm.Logit(cured, sm.add_constant(rows["utilisation"])).fit(
        disp=0, cov_type="cluster", cov_kwds={"groups": rows["account_id"], "use_correction": False}
    )
    close(
        model.coefficients().query("part == 'cured'")[["estimate", "std_error"]],
        [[peer.params.iloc[1], peer.bse.iloc[1]]],
        1e-6,
    )


@quietly
def test_a_young_secured_book_gives_the_true_cure_rate_and_lgd():
    fresh = survlgd.simulate(8000, seed=99, **SECURED).final_portfolio()
    accounts = fresh.accounts
    found = []
    for seed in range(4):
        book = survlgd.simulate(4000, seed=seed, **SECURED).portfolio()
        model = survlgd.CompetingRisks().fit(book)
        parts = model.predict_outcomes(fresh)
        close(parts["lgd"], 1 - model.predict(fresh))
        errors = [
            np.average((accounts["recovery_rate"] - each.predict(fresh)) ** 2, weights=accounts["ead"])
            for each in (model, survlgd.Cox().fit(book))
        ]
        assert errors[0] < errors[1]
        # The sales come from month 12, and the curve must bend there as the book's own does.
        curve = np.average(model.predict_curve(book), axis=0, weights=book.accounts["ead"])
        np.testing.assert_allclose(curve, book.recovery_curve(), atol=0.02)
        found.append(parts[["cured", "lgd"]].mean())
    cured, lgd = np.mean(found, axis=0)
    assert cured == pytest.approx((accounts["outcome"] == "cured").mean(), abs=0.02)
    assert lgd == pytest.approx(1 - accounts["recovery_rate"].mean(), abs=0.01)


@quietly
def test_falling_prices_raise_lgd_most_where_cover_is_thin():
    source = survlgd.simulate(4000, economy=0.1, **SECURED)
    book = source.portfolio().with_macro(source.macro).with_collateral(price_index="house_prices")
    model = survlgd.CompetingRisks("log(cover)").fit(book)
    loans = pd.DataFrame({"ead": 100, "collateral_value": [100, 300], "cover": [1, 3]})
    now = source.macro["house_prices"].iloc[-1]
    rates = [
        model.predict(
            loans,
            pd.DataFrame({"date": [str(year) for year in range(2025, 2030)], "house_prices": now * fall}),
        )
        for fall in (1, 0.7)
    ]
    thin, ample = rates[0] - rates[1]
    assert thin > 0.05 > 3 * ample > 0


def test_haircuts_allow_for_the_sales_that_repaid_the_loan():
    source = survlgd.simulate(5000, **SECURED)
    row = source.final_portfolio().haircuts().iloc[-1]
    true = 1 - 0.65 * np.exp(0.25**2 / 2)
    assert row["haircut_of_losses"] > true + 0.03
    assert row["haircut"] == pytest.approx(true, abs=0.03)


def test_items_are_indexed_to_default_less_their_liens():
    book = book_of(*FIVE).with_macro(table("date,prices\n2022-01-01,100\n2024-01-01,120"))
    items = table(
        """account_id,collateral_id,type,value,valuation_date,prior_liens
        A,1,house,500,2022-03-01,0
        A,1,house,100,2023-06-01,30
        A,2,car,10,2024-01-05,
        B,3,car,50,2024-06-01,"""
    )
    with pytest.warns(survlgd.SurvlgdWarning, match="valuations dated after the default are left out"):
        accounts = book.with_collateral(items, price_index="prices").accounts
    close(
        accounts.loc[["A", "B"], ["collateral_value", "cover", "loan_to_value"]],
        [[100, 1, 1], [0, 0, np.nan]],
    )
    assert accounts["collateral_type"].tolist()[:2] == ["house", "none"]


@quietly
@pytest.mark.parametrize(
    ("kept", "note"),
    [
        ("outcome != 'cured'", "No account is cured"),
        ("outcome != 'written_off'", "No account is lost"),
        ("outcome != 'cured' or account_id < 80", "that hazard has no covariates"),
    ],
)
def test_thin_data_gets_a_sound_fit_with_a_note(simulated, kept, note):
    book = simulated.portfolio().subset(simulated.accounts.query(kept)["account_id"])
    model = survlgd.CompetingRisks().fit(book)
    assert note in " ".join(model.notes_)
    close(model.predict_outcomes(book).iloc[:, :4].sum(axis=1), np.ones(len(book)))
    assert np.average(model.predict(book), weights=book.accounts["ead"]) == pytest.approx(
        book.recovery_curve().iloc[-1], abs=0.02
    )


@quietly
def test_without_close_dates_it_refuses_and_compare_leaves_it_out(simulated):
    accounts = simulated.accounts.query("outcome != 'cured'").drop(columns="close_date")
    book = survlgd.read_portfolio(accounts, simulated.payments, horizon=12)
    with pytest.raises(survlgd.FitError, match="Give default_date and close_date"):
        survlgd.CompetingRisks().fit(book)
    assert ["competing-risks" in default_models(sealed(each)) for each in (book, simulated.portfolio())] == [
        False,
        True,
    ]


@quietly
def test_bins_pool_their_violators_and_keep_missing_values_apart(tmp_path):
    book = outcomes(np.repeat([0.1, 0.3, 0.2, 0.5, 0.9], 40), x=np.repeat([1, 2, 3, 4, np.nan], 40))
    model = survlgd.Linear("bin(x)").fit(book)
    assert model.bins()["bin"].tolist() == ["(-inf, 1.5]", "(1.5, 3.5]", "(3.5, inf)", "(missing)"]
    close(model.bins()["lgd"], [0.9, 0.75, 0.5, 0.1])
    model.save(tmp_path / "model.json")
    loaded = survlgd.load_model(tmp_path / "model.json")
    close(loaded.predict(pd.DataFrame({"x": [0.5, 2.5, 4.5, np.nan]})), [0.1, 0.25, 0.5, 0.9])
    pd.testing.assert_frame_equal(loaded.bins(), model.bins())
    close(survlgd.Linear("bin(x, cuts=[2])").fit(book).bins()["lgd"], [0.8, 0.65, 0.1])


def test_bins_count_open_workouts_at_their_age():
    """The young accounts have paid half as much only because they are half as old."""
    accounts = pd.DataFrame(
        {"account_id": range(80), "ead": 100, "months_observed": [2, 1] * 40, "x": [0, 1] * 40}
    )
    payments = accounts.take(np.repeat(accounts.index, accounts["months_observed"]))[["account_id"]]
    payments = payments.assign(month=payments.groupby("account_id").cumcount() + 1, amount=10)
    close(
        survlgd.Cox("bin(x, cuts=[0])").fit(survlgd.read_portfolio(accounts, payments)).bins()["lgd"],
        [0.8, 0.8],
    )


def test_bins_are_monotone_large_enough_and_add_up_by_year(book):
    model = survlgd.FractionalLogit("bin(utilisation)").fit(book)
    bins = model.bins()
    assert bins["lgd"].is_monotonic_increasing
    assert bins["accounts"].min() >= 0.05 * bins["accounts"].sum() > 30
    assert (
        model.bins(by_year=True).groupby("bin", sort=False)["accounts"].sum().tolist()
        == bins["accounts"].tolist()
    )


@quietly
def test_bins_of_noise_are_learned_inside_each_fold():
    random = np.random.default_rng(0)
    book = outcomes(random.random(400), **{f"x{at}": random.random(400) for at in range(20)})
    formula = " + ".join(f"bin(x{at})" for at in range(20))
    assert survlgd.compare(book, ["linear"], formula=formula).ranking()["r2"].item() < 0


@quietly
def test_a_table_of_collateral_may_have_its_header_in_capitals(book):
    items = pd.DataFrame({"ACCOUNT_ID": book.accounts.index, "VALUE": 2 * book.accounts["ead"].to_numpy()})
    close(book.with_collateral(items).accounts["cover"], np.full(len(book), 2))
