"""Ordinary uses of the product. `mutate` runs them to tell whether an edit changes a result.

Each takes the seed of the product's own random draws. The books stay the same.
"""

from functools import cache, partial

import pandas as pd
from books import KINDS, Book, as_table
from trials import portfolio_of

import survlgd

FORMULA = "log(ead) + score + product"
FOLLOWING = "utilisation + current(unemployment)"


@cache
def retail():
    return Book.draw(KINDS["growing"], seed=0, count=1300)


@cache
def young_book():
    return portfolio_of(retail(), horizon=12, rate=0.05)


@cache
def moving_book():
    source = survlgd.simulate(1200, horizon=10, vintages=30, longest=20, economy=0.3, drift=0.5, cures=0.2)
    return source.portfolio().with_macro(source.macro)


@cache
def tape():
    return survlgd.simulate_tape(500, months=48, horizon=10, cures=0.3).tape


def futures(**levels):
    dates = pd.date_range("2025-01", periods=24, freq="MS")
    return pd.concat(
        pd.DataFrame({"date": dates, "unemployment": level, "scenario": name, "weight": 1 / len(levels)})
        for name, level in levels.items()
    )


def tables_of(model, book):
    tables = {"curves": model.predict_curve(book), "projection": model.project(book)}
    for method in ("predict_distribution", "predict_outcomes", "hazards"):
        if hasattr(model, method):
            tables[method] = getattr(model, method)(book)
    return tables | {"coefficients": model.coefficients()}


def fit(name, seed):
    return tables_of(survlgd.make_model(name, formula=FORMULA, seed=seed).fit(young_book()), young_book())


def follow_the_economy(name, seed):
    model = survlgd.make_model(name, formula=FOLLOWING, seed=seed).fit(moving_book())
    ahead = survlgd.forecast(moving_book(), model, scenario=futures(mild=4, harsh=9), drift=False, seed=seed)
    return tables_of(model, moving_book()) | ahead.tables()


def collateral(seed):
    source = survlgd.simulate(800, secured=True, economy=0.1, horizon=30)
    book = source.portfolio().with_macro(source.macro).with_collateral(price_index="house_prices")
    return tables_of(survlgd.CompetingRisks("log(cover)").fit(book), book)


def diagnose_cox(seed):
    book = young_book()
    model = survlgd.Cox("log(ead) + bin(score) + product").fit(book)
    return {
        "wald": survlgd.wald_test(model),
        "hazards": model.proportional_hazards_test(book),
        "bias": survlgd.bias_by_segment(model, book),
        "bins": model.bins(),
        "drift": survlgd.drift(model, book.accounts.nlargest(300, "score")),
    }


def diagnose_regression(seed):
    book = young_book()
    model = survlgd.Tobit(FORMULA).fit(book)
    return {
        "effects": survlgd.partial_effects(model, book),
        "inflation": survlgd.variance_inflation(model, book),
        "criteria": survlgd.fit_statistics(model),
        "residuals": survlgd.quantile_residuals(model, book),
        "screen": survlgd.screen(survlgd.Linear(FORMULA), book),
        "elimination": survlgd.backward_elimination(survlgd.Linear(FORMULA), book).steps,
    }


def forecast_with_drift(seed):
    return survlgd.forecast(moving_book(), "boosted", "utilisation", segment="sex", seed=seed).tables()


def forecast_with_a_tail(seed):
    return survlgd.forecast(young_book(), "cox", FORMULA, until=72, discount_rate=0.1, seed=seed).tables()


def backtest(seed):
    return {"record": survlgd.forecast_record(moving_book(), "chain-ladder", 2, seed=seed)}


def price(seed):
    offer = as_table(retail().offer(0, 200).accounts)
    result = survlgd.price(
        young_book(), offer, 0.15, 200_000, 60, model="cox", fee=9, cure_value=0.5, seed=seed
    )
    figures = {name: getattr(result, name) for name in ("low", "high", "irr", "multiple", "payback_month")}
    return result.tables() | {"figures": pd.DataFrame([figures])}


def calibrate(seed):
    settings = {"margin_a": 0.01, "downturn_years": [2023], "indirect_costs": 9000, "cost_key": "months"}
    result = survlgd.calibrate(moving_book(), "sex", rates=0.07, floor=0.5, seed=seed, **settings)
    return result.tables() | {"ratings": result.rating_system.predict(moving_book())}


def calibrate_repeated_defaults(seed):
    accounts, payments = retail().tables()
    cured = accounts[accounts["outcome"] == "cured"].sort_values("close_date").head(60)
    later = (
        accounts[accounts["default_date"] > cured["close_date"].max()].sort_values("default_date").head(60)
    )
    facility = accounts["account_id"].replace(
        dict(zip(later["account_id"], cured["account_id"], strict=True))
    )
    book = survlgd.Portfolio.from_frames(
        accounts.assign(facility_id=facility), payments, horizon=24, rate=0.1
    )
    return survlgd.calibrate(book, pools=2, formula="score", projection="cox", seed=seed).tables()


def validate_later_defaults(seed):
    system = survlgd.calibrate(
        moving_book().rewind("2023-10-31"), pools=2, formula="utilisation"
    ).rating_system
    results = [survlgd.validate(moving_book(), model=each, seed=seed) for each in (system, system.model)]
    return {"system": results[0].tests, "model": results[1].tests}


def validate_estimates(seed):
    accounts = young_book().accounts.query("complete")
    table = accounts[["ead"]].assign(
        estimated_lgd=0.7 - accounts["score"] / 10,
        realised_lgd=1 - accounts["recovery_rate"],
        months_in_default=0,
    )
    return survlgd.validate(table, table.head(100), earlier_gauc=0.7).tables()


def read_tape(settings, seed):
    result = survlgd.read_tape(tape(), **settings)
    names = ("accounts", "payments", "log", "reconciliation", "performing")
    return {name: getattr(result, name) for name in names}


TAPE_SETTINGS = {
    "days past due": {"drivers_lag": 2},
    "cash from the balance": {"cash": "balance", "probation": 1},
    "missed payments": {"default_when": "missed"},
}
JOBS = {
    **{f"fit {name}": partial(fit, name) for name in survlgd.list_models()["model"]},
    **{
        f"economy {name}": partial(follow_the_economy, name) for name in ("cox", "boosted", "competing-risks")
    },
    **{f"tape {name}": partial(read_tape, settings) for name, settings in TAPE_SETTINGS.items()},
    **{
        job.__name__: job
        for job in (
            collateral,
            diagnose_cox,
            diagnose_regression,
            forecast_with_drift,
            forecast_with_a_tail,
            backtest,
            price,
            calibrate,
            calibrate_repeated_defaults,
            validate_later_defaults,
            validate_estimates,
        )
    },
}
