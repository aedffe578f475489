"""The product's answers on a book from `books`, each beside the truth. The tests and `prove` share these."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from books import TODAY, as_table, month_end

import survlgd

HURDLE = 0.15
ELBE_AGE = 12
YEARS_FROZEN = 2


def read(tables, horizon, today=TODAY, **settings):
    return survlgd.Portfolio.from_frames(*tables, horizon=horizon, as_of=month_end(today), **settings)


def portfolio_of(book, today=TODAY, **settings):
    return read(book.tables(today), **{"horizon": book.kind.horizon} | settings, today=today)


def fit(model, portfolio):
    """The fitted model, and what it says of missing its book."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", survlgd.SurvlgdWarning)
        model.fit(portfolio)
    return model, [str(warning.message) for warning in caught if is_of_missing_the_book(str(warning.message))]


def is_of_missing_the_book(sentence):
    return "their own" in sentence or "Its distribution" in sentence


def advice_trial(result, fresh_r2):
    """What the comparison said, against each model's R² on other accounts."""
    ranking = result.ranking().set_index("model")
    clear = result.differences.query("cohort == 'final'").set_index(["model", "other"])["better"]
    families = ranking.query("family in ['survival', 'regression']")["family"].drop_duplicates()

    def false_lead(one, other):
        return float(clear[one, other] and fresh_r2[one] <= fresh_r2[other])

    best = max(fresh_r2.values())
    return {
        "given_up": best - fresh_r2[result.recommended],
        "given_up_by_pooled": best - fresh_r2[ranking["r2"].idxmax()],
        "flexible_over_cox": fresh_r2["flexible-cox"] - fresh_r2["cox"],
        "false_family_lead": false_lead(*families.index),
        "false_lead": false_lead(*ranking.index[:2]),
    }


def forecast_trial(book, portfolio, model, **settings):
    total = survlgd.forecast(portfolio, model, **settings).totals.iloc[0]
    return {**total[["expected", "low", "high"]], "actual": book.cash_to_come().sum()}


def earlier_forecast_trial(book, months):
    """As the book stood so many months ago, which is another point in any cycle of sales."""
    earlier = replace(book, accounts=book.accounts.assign(start=book.accounts["start"] + months))
    total = survlgd.forecast(portfolio_of(book, TODAY - months)).totals.iloc[0]
    known = earlier.age() >= 0
    return {**total[["expected", "low", "high"]], "actual": earlier.cash_to_come()[known].sum()}


def segment_trials(book, model, driver):
    """The forecast's receipts, for the top and the bottom quarter of a covariate."""
    accounts, payments = book.tables()
    quarter = pd.qcut(book.accounts[driver], [0, 0.25, 0.75, 1], ["bottom", "middle", "top"])
    portfolio = read((accounts.assign(quarter=quarter), payments), book.kind.horizon)
    totals = survlgd.forecast(portfolio, model, segment="quarter").totals.set_index("segment")
    came = book.ead * (book.workouts.receipts * book.to_come()).sum(axis=1)
    return {
        name: {"expected": totals.loc[name, "receipts"], "actual": came[quarter == name].sum()}
        for name in ("top", "bottom")
    }


def price_trial(portfolio, offer, model, chosen=slice(None)):
    accounts = as_table(offer.accounts).drop(columns="default_date")[chosen]
    price = survlgd.price(portfolio, accounts, HURDLE, model=model)
    actual = offer.value(HURDLE)[chosen].sum()
    return {"expected": price.value, "low": price.low, "high": price.high, "actual": actual}


def calibrate_trial(book, portfolio):
    result = survlgd.calibrate(portfolio)
    whole = result.estimates.iloc[-1]
    elbe = result.elbe.set_index("months_in_default")["elbe"]
    return {
        "long_run_average": whole["long_run_average"],
        "std_error": whole["std_error"],
        "long_run_gap": whole["long_run_average"] - book.economic_lgd().mean(),
        "elbe_gap": elbe[ELBE_AGE] - book.economic_lgd(ELBE_AGE).mean(),
    }


def validate_trial(book, portfolio, model):
    """The projected view of a model that was frozen earlier, against the later defaults' final LGD."""
    tests = survlgd.validate(portfolio, model=model).tests
    row = tests.query("test == 't_test' and view == 'projected' and segment == 'all' and year.isna()").iloc[0]
    later = book.age() < 12 * YEARS_FROZEN
    true_lgd = 1 - book.workouts.recovery(model.horizon_)[later].mean()
    return {"realised_gap": row["mean_realised"] - true_lgd, "rejected": bool(row["p_value"] < 0.05)}


def frozen_model(book):
    """Fitted as the book stood then, at a horizon that its oldest accounts had reached."""
    horizon = min(book.kind.horizon, int(book.age().max()) - 12 * YEARS_FROZEN - 6)
    then = portfolio_of(book, TODAY - 12 * YEARS_FROZEN, horizon=horizon)
    return survlgd.Cox(weighting="account").fit(then)


def band_scores(trials):
    """Over books: the total's bias; the band's cover; and its half-width over that which the errors need."""
    size = trials["actual"].mean()
    error = trials["expected"] - trials["actual"]
    return {
        "bias": error.mean() / size,
        "bias_error": error.sem() / size,
        "cover": trials["actual"].between(trials["low"], trials["high"]).mean(),
        "width": ((trials["high"] - trials["low"]) / 2).mean() / (1.645 * np.sqrt((error**2).mean())),
    }
