"""The survival models and the diagnostics, against arithmetic, plain loops, SciPy and statsmodels."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, stats
from support import book_of, close, outcomes, quietly

import survlgd
from survlgd.models.interface import Fitted

pytestmark = quietly
HORIZON = 4
TODAY = 11  # in months from January 2024
DATES = pd.date_range("2024-01", periods=TODAY + 1, freq="MS")
JOBLESS = 6 + 2 * np.sin(np.arange(TODAY + 1))


def gradient(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.array([(function(point + move) - function(point - move)) / (2 * step) for move in moves])


def r_squared(rates, predicted, weights):
    spread = np.average((rates - np.average(rates, weights=weights)) ** 2, weights=weights)
    return 1 - np.average((rates - predicted) ** 2, weights=weights) / spread


class Small:
    """Forty-four accounts. A shock in each calendar month moves all their payments together."""

    def __init__(self):
        random, count = np.random.default_rng(4), 44
        self.start = np.arange(count) % TODAY
        self.age = np.minimum(TODAY - self.start, HORIZON)
        self.complete = self.age == HORIZON
        self.x, self.ead = random.normal(1, 1, count), random.uniform(50, 200, count)
        self.calendar = np.minimum(self.start[:, None] + np.arange(1, HORIZON + 1), TODAY)
        shock = random.uniform(0.2, 1, TODAY + 1)[self.calendar]
        hazard = shock * stats.norm.cdf(0.5 * self.x[:, None] - 1 + random.normal(0, 0.3, shock.shape))
        hazard *= (random.random(shock.shape) < 0.9) & (np.arange(HORIZON) < self.age[:, None])
        self.running = 1 - np.cumprod(1 - hazard, axis=1)
        self.rate = self.running[:, -1]
        self.paid = np.diff(self.running, axis=1, prepend=0) * self.ead[:, None]
        self.owed = (1 - self.running) * self.ead[:, None] + self.paid  # at the month's start
        self.owed *= np.arange(HORIZON) < self.age[:, None]
        accounts = {"account_id": range(count), "default_date": DATES[self.start], "ead": self.ead}
        account, month = np.nonzero(self.paid)
        payments = {"account_id": account, "month": month + 1, "amount": self.paid[account, month]}
        self.accounts, self.payments = pd.DataFrame(accounts).assign(x=self.x), pd.DataFrame(payments)
        self.book = self.book_of(self.accounts)

    def book_of(self, accounts):
        book = survlgd.Portfolio.from_frames(accounts, self.payments, horizon=HORIZON, as_of="2024-12-31")
        return book.with_macro(pd.DataFrame({"date": DATES, "jobless": JOBLESS}))


@pytest.fixture(scope="module")
def small():
    return Small()


# Cox. Every table is accounts x months, and Z has a last axis for the covariate.


def breslow_scores(paid, owed, Z, beta):
    """Each account's score in each month."""
    risk = owed * np.exp(Z @ beta)
    mean = (risk[..., None] * Z).sum(axis=0) / risk.sum(axis=0)[:, None]
    expected = risk * paid.sum(axis=0) / risk.sum(axis=0)
    return (paid - expected)[..., None] * (Z - mean)


def breslow(paid, owed, Z):
    def total(beta):
        return breslow_scores(paid, owed, Z, beta).sum(axis=(0, 1))

    return optimize.fsolve(total, np.zeros(Z.shape[-1]), xtol=1e-11), total


def product_limit(paid, owed, risk):
    """In each month a ^ risk stays unpaid, where sum of paid * risk / (1 - a ^ risk) = sum of owed * risk."""

    def gap(a, at):
        return paid[:, at] @ (risk[:, at] / (1 - a ** risk[:, at])) - owed[:, at] @ risk[:, at]

    months = range(paid.shape[1])
    steps = [optimize.brentq(gap, 1e-9, 1 - 1e-9, (at,)) if paid[:, at].any() else 1 for at in months]
    return np.cumprod(np.array(steps) ** risk, axis=1)


def with_jobless(small):
    return np.stack([np.tile(small.x[:, None], HORIZON), JOBLESS[small.calendar]], axis=-1)


@pytest.fixture(scope="module")
def cox(small):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", survlgd.SurvlgdWarning)
        return survlgd.Cox("x + current(jobless)", ties="breslow").fit(small.book)


def test_the_economys_error_is_by_calendar_month_where_that_is_the_larger(small, cox):
    Z = with_jobless(small)
    beta, total = breslow(small.paid, small.owed, Z)
    scores, bread = breslow_scores(small.paid, small.owed, Z, beta), np.linalg.inv(gradient(total, beta))

    def errors(sums):
        return np.sqrt(np.diag(bread @ sums.T @ sums @ bread))

    by_account = errors(scores.sum(axis=1))
    by_month = errors(np.array([scores[small.calendar == month].sum(axis=0) for month in range(TODAY + 1)]))
    assert by_month[1] > by_account[1]
    close(cox.coefficients()["estimate"], beta, 1e-7)
    close(cox.coefficients()["std_error"], [by_account[0], by_month[1]], 1e-7)
    slopes, covariance = Fitted(cox).economy_slopes()
    close([slopes[0], covariance[0, 0]], [beta[1], by_month[1] ** 2], 1e-7)


def test_each_month_of_a_curve_has_that_calendar_months_economy(small, cox):
    risk = np.exp(with_jobless(small) @ cox.coefficients()["estimate"].to_numpy())
    expected = 1 - product_limit(small.paid, small.owed, risk)
    close(cox.predict_curve(small.book), expected, 1e-7)
    close(cox.predict(small.book), expected[:, -1], 1e-7)


def test_the_test_of_proportional_hazards_is_the_robust_score_test_of_a_product_with_time(small, cox):
    Z = with_jobless(small)
    Z = np.concatenate([Z, Z * np.arange(HORIZON)[:, None]], axis=-1)
    null = np.append(cox.coefficients()["estimate"], [0, 0])
    scores = breslow_scores(small.paid, small.owed, Z, null).sum(axis=1)
    slopes = gradient(lambda at: breslow_scores(small.paid, small.owed, Z, at).sum(axis=(0, 1)), null)
    left = scores[:, 2:] - scores[:, :2] @ np.linalg.solve(slopes[:2, :2], slopes[:2, 2:])
    score, variance = scores[:, 2:].sum(axis=0), left.T @ left
    statistic = [*(score**2 / np.diag(variance)), score @ np.linalg.solve(variance, score)]
    table = cox.proportional_hazards_test(small.book)
    close(table["statistic"], statistic, 1e-6)
    close(table["df"], [1, 1, 2])
    close(table["p_value"], stats.chi2.sf(statistic, [1, 1, 2]), 1e-6)


def test_the_test_of_proportional_hazards_refuses_other_accounts(small):
    model = survlgd.Cox("x").fit(small.book)
    with pytest.raises(survlgd.InputError, match="the book that the model was fitted on"):
        model.proportional_hazards_test(small.book.subset(small.book.accounts.index[1:]))
    with pytest.raises(survlgd.FitError, match="needs a covariate"):
        survlgd.Cox("1").fit(small.book).proportional_hazards_test(small.book)


def test_the_baseline_is_the_mean_accounts_and_holds_still_in_a_partial_effect(small):
    model = survlgd.Cox("x").fit(small.book)
    b, error = model.coefficients()[["estimate", "std_error"]].iloc[0]
    centred = small.x - np.average(small.x, weights=small.ead)
    unpaid = product_limit(small.paid, small.owed, np.tile(np.exp(b * centred)[:, None], HORIZON))
    baseline = unpaid[0] ** np.exp(-b * centred[0])
    close(model.baseline(), baseline, 1e-7)
    assert model.baseline().index.tolist() == [1, 2, 3, 4]

    def effect(slope):
        hazard = -np.log(baseline[-1]) * np.exp(slope * centred)
        return np.average(slope * hazard * np.exp(-hazard), weights=small.ead)

    found = survlgd.partial_effects(model, small.book)[["estimate", "std_error"]]
    close(found, [[effect(b), error * gradient(effect, np.array([b]))[0]]], 1e-4)
    limits = np.exp(b + error * stats.norm.ppf([0.5, 0.025, 0.975]))
    close(model.hazard_ratios()[["hazard_ratio", "low", "high"]], [limits])


# High or low


def high_low(small, threshold):
    """Each account is one record, with its event in the first month that reaches the threshold."""
    reached = small.running >= threshold
    event = np.diff(reached, axis=1, prepend=False)
    owed = small.ead[:, None] * ((~reached | event) & (np.arange(HORIZON) < small.age[:, None]))
    paid, Z = owed * event, np.tile(small.x[:, None, None], (1, HORIZON, 1))
    stays_low = product_limit(paid, owed, np.exp(Z @ breslow(paid, owed, Z)[0]))[:, -1]
    low, high = (
        np.average(small.rate, weights=small.ead * small.complete * side)
        for side in (~reached[:, -1], reached[:, -1])
    )
    return stays_low * low + (1 - stays_low) * high


def test_high_low_mixes_the_complete_accounts_two_means(small):
    model = survlgd.HighLowCox("x", ties="breslow", threshold=0.4).fit(small.book)
    close(model.predict(small.book), high_low(small, 0.4), 1e-7)
    assert model.search().empty


def test_high_low_keeps_the_threshold_with_the_best_r2(small):
    model = survlgd.HighLowCox("x", ties="breslow").fit(small.book)
    rates = small.rate[small.complete]
    levels = [step / 20 for step in range(1, 21) if rates.min() < step / 20 <= rates.max()]
    close(model.search()["threshold"], levels)
    levels = [level for level in levels if (rates >= level).sum() > 2]  # above those, x separates
    scores = [r_squared(small.rate, high_low(small, level), small.ead * small.complete) for level in levels]
    np.testing.assert_allclose(model.search()["r2"].head(len(levels)), scores, atol=1e-3)
    close([model.threshold_, model.search()["r2"].max()], [levels[np.argmax(scores)], max(scores)], 1e-6)
    close(model.predict(small.book), high_low(small, model.threshold_), 1e-7)


# Pseudo-Cox and the parametric curves


def test_pseudo_cox_is_least_squares_on_the_last_known_rates_by_the_share_watched(small):
    unpaid = np.cumprod(1 - small.paid.sum(axis=0) / small.owed.sum(axis=0))

    def curves(b):
        return 1 - unpaid ** np.exp(b[0] + b[1] * small.x[:, None])

    def residuals(b):
        at_age = curves(b)[np.arange(len(small.age)), small.age - 1]
        return np.sqrt(small.ead * small.age / HORIZON) * (small.rate - at_age)

    b = optimize.least_squares(residuals, [0, 0], "3-point", ftol=1e-15, xtol=1e-15, gtol=1e-15).x
    model = survlgd.PseudoCox("x").fit(small.book)
    close(model.coefficients()["estimate"], b, 1e-6)
    close(model.predict_curve(small.book), curves(b), 1e-6)


@pytest.mark.parametrize("amount", [0, 100])
def test_no_power_moves_a_curve_that_ends_at_nothing_or_everything(amount):
    book = book_of("account_id,months_observed,ead\nA,1,100", f"account_id,month,amount\nA,1,{amount}")
    with pytest.raises(survlgd.FitError, match="no power of it differs"):
        survlgd.PseudoCox("1").fit(book)


@pytest.mark.parametrize(
    ("name", "family"), [("weibull-aft", stats.weibull_min), ("loglogistic-aft", stats.fisk)]
)
def test_an_aft_curve_is_the_likeliest_for_payments_known_to_the_month(small, name, family):
    def curves(b, months):
        return family.cdf(months, np.exp(b[2]), scale=np.exp(b[0] + b[1] * small.x[:, None]))

    def likelihood(b):
        by_month = np.diff(curves(b, np.arange(HORIZON + 1)))
        unpaid = 1 - curves(b, small.age[:, None])[:, 0]
        total = (small.paid * np.log(by_month)).sum() + small.ead * (1 - small.rate) @ np.log(unpaid)
        return total / small.ead.sum()

    model = survlgd.make_model(name, formula="x").fit(small.book)
    b = model.coefficients()["estimate"].to_numpy()
    np.testing.assert_allclose(gradient(likelihood, b), 0, atol=1e-8)
    close(model.predict_curve(small.book), curves(b, np.arange(1, HORIZON + 1)))
    close(model.predict_curve(small.book, months=9), curves(b, np.arange(1, 10)))


def test_a_shape_needs_payments_in_two_months():
    accounts = "account_id,months_observed,ead\nA,2,100\nB,2,100\nC,2,100"
    with pytest.raises(survlgd.FitError, match="two or more months"):
        survlgd.WeibullAFT("1").fit(book_of(accounts, "account_id,month,amount\nA,1,10\nB,1,20"))
    # With two months, the curve passes through both: 30 and then 45 of 300.
    book = book_of(accounts, "account_id,month,amount\nA,1,30\nB,2,15")
    close(survlgd.WeibullAFT("1").fit(book).predict_curve(book).iloc[0], [0.1, 0.15], 1e-7)


# Zhang and Thomas

# A to D are complete, and B is written off. E is young and open at 0.3, and F is young and written off.
SIX = (
    """account_id,default_date,ead,close_date,outcome
    A,2024-01-10,200,,
    B,2024-01-10,100,2024-03-20,written_off
    C,2024-01-10,300,,
    D,2024-01-10,200,2024-03-20,paid
    E,2024-02-10,100,,
    F,2024-02-10,100,2024-03-20,written_off""",
    "account_id,month,amount\nB,1,20\nC,2,180\nD,2,200\nE,1,30\nF,1,20",
)


@pytest.fixture(scope="module")
def six():
    return book_of(*SIX, horizon=2, as_of="2024-03-31")


def test_the_distribution_of_six_accounts(six):
    # Of 1000, 200 end at 0 and 200 at 0.2. E leaves. Of the 500 left, 300 end at 0.6 and 200 reach 1.
    chances = np.array([0.2, 0.2, 0.6 * 0.6, 0.6 * 0.4])
    rates = np.array([0, 0.2, 0.6, 1])
    mean = chances @ rates
    model = survlgd.ZhangThomas("1", quantile="mean").fit(six)
    found = model.predict_distribution(six, [0.2, 0.21, 0.4, 0.41, 0.76, 0.77]).iloc[0]
    close(found[["mean", "variance", "p_zero", "p_one"]], [mean, chances @ (rates - mean) ** 2, 0.2, 0.24])
    close(found.iloc[4:], [0, 0.2, 0.2, 0.6, 0.6, 1])
    close(model.predict(six), [mean] * 6)
    close(model.baseline().loc[[0, 0.199, 0.2, 0.599, 0.6, 1]], [0.8, 0.8, 0.6, 0.6, 0.24, 0.24])
    assert model.search().empty


def test_where_only_closures_finish_a_complete_open_account_is_censored(six):
    # A leaves at 0. Then 200 of 800 end at 0.2, and no other ends below 1.
    model = survlgd.ZhangThomas("1", quantile=0.25, finished="closed").fit(six)
    close(model.predict_distribution(six).iloc[0][["mean", "p_zero", "p_one"]], [0.05 + 0.75, 0, 0.75])
    close(model.predict(six), [0.2] * 6)


def test_the_quantile_is_the_first_with_the_best_r2_on_the_complete_accounts(six):
    model = survlgd.ZhangThomas("1").fit(six)
    predicted = np.repeat([0, 0.2, 0.6, 1], [20, 20, 36, 23])
    scores = [r_squared(np.array([0, 0.2, 0.6, 1]), each, [200, 100, 300, 200]) for each in predicted]
    close(model.search(), np.column_stack([np.arange(1, 100) / 100, scores]))
    close([model.quantile_, model.predict(six).iloc[0]], [0.41, 0.6])


def test_a_covariate_raises_the_whole_distribution_to_a_power(small):
    model = survlgd.ZhangThomasGrouped("x", ties="breslow").fit(small.book)
    grid = np.arange(21) / 20
    rate = np.round(small.rate * 20)[:, None] / 20
    owed = small.ead[:, None] * (rate >= grid[:20])
    paid = owed * (rate == grid[:20]) * small.complete[:, None]
    seen = owed.any(axis=0)
    Z = np.tile(small.x[:, None, None], (1, 20, 1))
    beta = breslow(paid[:, seen], owed[:, seen], Z[:, seen])[0]
    close(model.coefficients()["estimate"], beta, 1e-7)

    centred = small.x - np.average(small.x, weights=small.ead)
    above = model.baseline().to_numpy()[:20] ** np.exp(beta * centred[:, None])
    chances = -np.diff(above, prepend=1, append=0)
    mean = chances @ grid

    def quantile(level):
        return grid[(np.cumsum(chances, axis=1) >= level).argmax(axis=1)]

    expected = [mean, chances @ grid**2 - mean**2, chances[:, 0], chances[:, -1], quantile(0.3)]
    close(model.predict_distribution(small.book, [0.3]), np.transpose(expected), 1e-6)
    weights = small.ead * small.complete
    close(model.search()["r2"], [r_squared(small.rate, quantile(at / 100), weights) for at in range(1, 100)])


def test_grouped_rates_go_to_the_nearest_step_and_a_half_goes_up():
    book = outcomes([0.024, 0.025, 0.074, 0.075, 0.974, 1])
    model = survlgd.ZhangThomasGrouped("1", quantile="mean").fit(book)
    close(model.baseline().loc[[0, 0.05, 0.1, 0.9, 0.95]], np.array([5, 3, 2, 2, 1]) / 6)
    close(model.predict_distribution(book).iloc[0][["p_zero", "p_one"]], [1 / 6, 1 / 6])


def test_rates_that_differ_only_by_rounding_are_tied():
    def slope(third):
        book = outcomes([0.1, 0.3, third, 0.5, 0.6, 0.8], x=[2.0, 0, 3, 1, 2, 0])
        return survlgd.ZhangThomas("x").fit(book).coefficients()["estimate"].item()

    assert slope(0.1 + 0.2) == pytest.approx(slope(0.3))
    assert slope(0.300001) != pytest.approx(slope(0.3))


@pytest.fixture(scope="module")
def with_a_new_default(small):
    new = small.accounts.head(1).assign(account_id=-1, default_date=DATES[TODAY])
    return small.book_of(pd.concat([new, small.accounts], ignore_index=True))


@pytest.mark.parametrize("name", ["cox", "high-low-cox", "zhang-thomas", "pseudo-cox", "weibull-aft"])
def test_an_account_that_has_not_been_watched_changes_no_fit_and_nor_do_blocks(
    small, with_a_new_default, name, monkeypatch
):
    model = survlgd.make_model(name, formula="x")
    expected = model.fit(small.book).predict(small.book)
    monkeypatch.setattr("survlgd.numerics.risk_sets.slices", lambda *_: [slice(0, 15), slice(15, 44)])
    close(model.fit(with_a_new_default).predict(small.book), expected, 1e-7)


# Diagnostics and the choice of terms


@pytest.fixture(scope="module")
def plain():
    """Sixty final rates, which depend on x and a little on z."""
    random = np.random.default_rng(5)
    frame = pd.DataFrame(random.normal(size=(60, 3)), columns=["x", "z", "noise"])
    frame["flag"] = np.arange(60) % 2
    frame["rate"] = 0.5 + 0.06 * frame["x"] + 0.02 * frame["z"] + random.normal(0, 0.08, 60)
    frame["ead"] = random.uniform(1, 4, 60)
    return frame, outcomes(frame["rate"], **frame.drop(columns="rate"))


def least_squares(frame, terms, weighted=False):
    weights = frame["ead"] if weighted else 1
    return smf.wls(f"rate ~ {' + '.join(terms) or 1}", frame, weights=weights).fit(cov_type="HC0")


def test_criteria_count_the_effective_number_of_accounts(plain):
    frame, book = plain
    size = frame["ead"].sum() ** 2 / (frame["ead"] ** 2).sum()
    variance = np.average(least_squares(frame, ["x"], weighted=True).resid ** 2, weights=frame["ead"])
    value = -size / 2 * (np.log(2 * np.pi * variance) + 1)
    found = survlgd.fit_statistics(survlgd.Linear("x").fit(book)).drop(columns="model")
    close(found, [[60, size, 3, value, 2 * 3 - 2 * value, np.log(size) * 3 - 2 * value]])


def test_a_linear_models_quantile_residuals_are_its_standardised_ones(plain):
    frame, book = plain
    residual = least_squares(frame, ["x"]).resid.to_numpy()
    residual = residual / residual.std()
    level = (stats.rankdata(residual) - 0.5) / 60
    expected = stats.norm.ppf(level)
    band = 1.96 * np.sqrt(level * (1 - level) / 60) / stats.norm.pdf(expected)
    found = survlgd.quantile_residuals(survlgd.Linear("x", "account").fit(book), book)
    close(found, np.transpose([residual, expected, residual - expected, band]), 1e-7)


def test_the_effect_of_a_flag_is_from_0_to_1_and_of_a_number_its_mean_slope(plain):
    frame, book = plain
    model = survlgd.Linear("exp(flag) + x + square(x)").fit(book)
    peer = least_squares(frame, ["np.exp(flag)", "x", "np.square(x)"], weighted=True)
    mean = np.average(frame["x"], weights=frame["ead"])
    contrasts = peer.t_test([[0, np.e - 1, 0, 0], [0, 0, 1, 2 * mean]])
    found = survlgd.partial_effects(model, book).set_index("term").loc[["flag", "x"]]
    close(found[["estimate", "std_error"]], np.transpose([contrasts.effect, contrasts.sd]), 1e-4)


def test_inflation_is_weighted_and_infinite_for_a_dropped_column(plain):
    frame, book = plain
    explained = smf.wls("x ~ z", frame, weights=frame["ead"]).fit().rsquared
    found = survlgd.variance_inflation(survlgd.Linear("x + z + I(x + z)").fit(book), book)
    close(found["vif"], [1 / (1 - explained), 1 / (1 - explained), np.inf])


def test_a_dropped_term_has_nothing_to_test(plain):
    _, book = plain
    table = survlgd.wald_test(survlgd.Linear("x + I(2 * x)").fit(book))
    close(table.iloc[1, 1:], [0, 0, 1])
    close(table.iloc[2, 1:], table.iloc[0, 1:])


def test_a_screen_gives_each_terms_own_test_and_r2_the_clearest_first(plain):
    frame, book = plain
    peers = {term: least_squares(frame, [term], weighted=True) for term in ("noise", "x", "z")}
    rows = {term: [fit.tvalues[term] ** 2, 1, fit.pvalues[term], fit.rsquared] for term, fit in peers.items()}
    table = survlgd.screen(survlgd.Linear("noise + x + z"), book)
    assert table["term"].tolist() == sorted(rows, key=lambda term: rows[term][2])
    close(table[["statistic", "df", "p_value", "r2"]], [rows[term] for term in table["term"]], 1e-7)


@pytest.mark.parametrize(("above", "kept"), [(0.99, "x"), (1.01, "x + z")])
def test_elimination_drops_a_term_while_its_p_value_exceeds_alpha(plain, above, kept):
    frame, book = plain
    of_noise = least_squares(frame, ["x", "noise", "z"]).pvalues["noise"]
    of_z = least_squares(frame, ["x", "z"]).pvalues["z"]
    model = survlgd.Linear("x + noise + z", "account")
    result = survlgd.backward_elimination(model, book, alpha=above * of_z)
    steps = [[1, "noise", pytest.approx(of_noise), "x + z"], [2, "z", pytest.approx(of_z), "x"]]
    assert result.model.formula_ == kept
    assert result.steps.to_numpy().tolist() == (steps if kept == "x" else steps[:1])


def test_elimination_by_a_criterion_stops_where_it_would_rise(plain):
    frame, book = plain

    def bic(*terms):
        return least_squares(frame, terms).bic + np.log(60)  # statsmodels does not count the variance

    assert bic("x", "noise") > bic("x") < bic()
    result = survlgd.backward_elimination(survlgd.Linear("x + noise", "account"), book, "bic")
    assert result.steps.to_dict("records") == [
        {"step": 1, "dropped": "noise", "bic": pytest.approx(bic("x")), "formula": "x"}
    ]


def test_a_young_account_counts_in_a_bin_by_the_share_of_the_curve_that_it_has_seen(small):
    curve = 1 - np.cumprod(1 - small.paid.sum(axis=0) / small.owed.sum(axis=0))
    seen = small.ead * curve[small.age - 1] / curve[-1]
    model = survlgd.Cox("bin(x, cuts=[1])").fit(small.book)
    sides = (small.x <= 1, small.x > 1)
    close(model.bins()["lgd"], [1 - (small.ead * small.rate) @ side / (seen @ side) for side in sides])
    close(model.bins()["exposure"], [small.ead @ side for side in sides])
    assert set(model.bins(by_year=True)["year"]) == {2024}


def test_a_followed_series_may_end_up_to_eleven_months_before_the_as_of_date():
    source = survlgd.simulate(150, horizon=6, vintages=30, economy=0.2)
    known = source.macro[source.macro["date"] <= pd.Timestamp(source.as_of)]
    early = source.accounts["default_date"] < known["date"].iloc[-13]
    book = source.portfolio().subset(source.accounts.loc[early, "account_id"])
    model = survlgd.Cox("current(unemployment)")
    model.fit(book.with_macro(known.iloc[:-11]))
    assert f"last known value, {known['unemployment'].iloc[-12]:g}." in " ".join(model.notes_)
    with pytest.raises(survlgd.InputError, match="needs values up to the as-of date"):
        model.fit(book.with_macro(known.iloc[:-12]))
