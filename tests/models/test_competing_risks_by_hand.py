"""`competing-risks` against integrals, plain loops and statsmodels, from docs/outcomes.md."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import integrate, optimize
from scipy.special import expit, logit, ndtr
from sklearn.base import clone
from support import close, quietly

import survlgd
from survlgd.models.competing_risks import _Future, baseline_pieces
from survlgd.models.interface import Fitted
from survlgd.models.severity import (
    HAIRCUT,
    SPREAD,
    Severity,
    fit_open,
    with_min_events_per_variable,
    with_months,
)
from survlgd.numerics.estimates import INTERCEPT, Estimates
from survlgd.numerics.likelihoods import secured_rate, secured_share
from survlgd.numerics.newton import Solution
from survlgd.numerics.regression import Rows

pytestmark = quietly
EXITS = ["cured", "paid", "lost"]


def sale(median, spread):
    """E[min(1, h)] for a lognormal h: the area under P(h > u) from 0 to 1."""
    with np.errstate(divide="ignore"):
        centre = np.log(median)
    return integrate.quad_vec(lambda u: ndtr((centre - np.log(u)) / spread), 0, 1, epsabs=1e-12)[0]


def secured_mean(median, spread, rest):
    share = sale(median, spread)
    return share + (1 - share) * rest


def quasi_likelihood(rate, mean):
    return rate * np.log(mean) + (1 - rate) * np.log(1 - mean)


def gradient(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.array([(function(point + move) - function(point - move)) / (2 * step) for move in moves])


def fractional_logit(rates, columns, weights, offset=None):
    X = np.column_stack([np.ones(len(rates)), *columns])
    model = sm.GLM(np.asarray(rates), X, sm.families.Binomial(), offset, var_weights=np.asarray(weights))
    return model.fit(tol=1e-13).params


# The rate of a lost account with collateral


@pytest.mark.parametrize(("median", "spread"), [(0.2, 0.3), (0.9, 0.5), (1.6, 1.2)])
def test_the_secured_share_and_its_slopes_are_those_of_the_integral(median, spread):
    slopes = gradient(lambda logs: sale(*np.exp(logs)), np.log([median, spread]))
    close(secured_share(np.log(median), spread), [sale(median, spread), *slopes], 1e-7)


def test_the_secured_share_runs_from_nothing_to_everything():
    close(secured_share(np.array([-800.0, 800.0]), 0.3)[0], [0, 1])


def test_the_secured_likelihood_counts_what_comes_beside_the_collateral():
    rate, cover, accounts = 0.7, 0.8, 5
    point = np.array([np.log(0.6), np.log(0.5), logit(0.25)])

    def mean(at):
        return secured_mean(np.exp(at[0]) * cover, np.exp(at[1]), expit(at[2]))

    def value(at):
        # Priors worth a tenth and a hundredth of an account hold the spread to 0.3 and the logit to -4.
        prior = 0.1 * (at[1] - np.log(0.3)) ** 2 + 0.01 * (at[2] + 4) ** 2
        return quasi_likelihood(rate, mean(at)) - prior / 2 / accounts

    found = secured_rate(accounts)(list(point[:, None]), np.array([[rate, np.log(cover)]]))
    close(found.value, [value(point)])
    close(np.ravel(found.score), gradient(value, point), 1e-6)
    slopes = gradient(mean, point)
    fisher = np.outer(slopes, slopes) / (mean(point) * (1 - mean(point))) + np.diag([0, 0.1, 0.01]) / accounts
    for at, row in enumerate(found.information):
        close(np.ravel(row), fisher[at, : at + 1], 1e-6)


def estimates_of(values):
    """From {(part, column): value}."""
    unit = np.eye(len(values))
    solution = Solution(np.array(list(values.values())), 0.0, unit, np.zeros(len(values)), True, 1)
    return Estimates.of(solution, unit, unit, unit, list(values))


# The columns are x, one that stands for current(), log(month) and month.
REST = {("rate", INTERCEPT): -1.0, ("rate", 0): 0.5, ("rate", 2): 0.8, ("rate", 3): -0.2}
SALE = {(HAIRCUT, INTERCEPT): np.log(0.7), (HAIRCUT, 2): -0.25, (SPREAD, INTERCEPT): np.log(0.4)}
X = np.array([[0.0], [2.0]])
NEAREST_SEEN = np.array([2, 2, 3, 4, 4])  # to the months 1 to 5, for an exit seen in months 2 to 4
UNSECURED = expit(-1 + 0.5 * X + 0.8 * np.log(NEAREST_SEEN) - 0.2 * NEAREST_SEEN)
COVER = np.array([[0.0] * 5, [1.0, 1.1, 1.2, 0.9, 0.5]])


def test_a_month_in_which_the_exit_was_never_seen_counts_as_the_nearest():
    close(Severity(2, 4, None).rates("rate", estimates_of(REST), X, 4, 5, None), UNSECURED)


def test_a_lost_account_recovers_its_sale_and_the_unsecured_rate_of_the_rest():
    rates = Severity(2, 4, None).rates("rate", estimates_of(REST | SALE), X, 4, 5, COVER)
    close(rates[0], UNSECURED[0])
    close(rates[1], secured_mean(0.7 * NEAREST_SEEN**-0.25 * COVER[1], 0.4, UNSECURED[1]))


def test_cover_changes_nothing_where_no_haircut_was_learned():
    close(Severity(2, 4, None).rates("rate", estimates_of(REST), X, 4, 5, COVER), UNSECURED)


def test_a_constant_severity_holds_in_every_month():
    close(Severity(2, 4, 0.35).rates("rate", Estimates.none(), X, 4, 5, COVER), [[0.35] * 5])


def test_the_months_terms_follow_the_gap_for_the_economy():
    close(with_months(X, np.array([1, 3]), 1), [[0, 0, 0, 1], [2, 0, np.log(3), 3]])


def test_covariates_need_five_accounts_each_and_ten_more():
    assert with_min_events_per_variable(np.array([4, 7]), 20).tolist() == [4, 7]
    assert with_min_events_per_variable(np.array([4, 7]), 19).tolist() == []


def ended(count, rates=None):
    """Accounts that ended in the months 2 to 5, with one covariate."""
    random = np.random.default_rng(0)
    columns = with_months(random.normal(size=(count, 1)), 2 + np.arange(count) % 4, 1)
    drawn = random.uniform(0.1, 0.9, count)
    return Rows(columns, drawn if rates is None else rates, random.uniform(1, 3, count))


def fit_severity(rows, cover=None):
    return Severity.fit("rate", rows, np.array([0]), cover)


def terms_of(estimates, part):
    return set(estimates.columns[estimates.parts == part].tolist()) - {INTERCEPT}


def test_under_fifteen_exits_get_their_weighted_mean():
    rows = ended(14)
    severity, estimates = fit_severity(rows)
    close([severity.first, severity.last], [2, 5])
    close(severity.constant, np.average(rows.y, weights=rows.weights))
    assert not estimates.has("rate")
    assert fit_severity(ended(15))[0] == Severity(2, 5, None)


@pytest.mark.parametrize(("apart", "constant"), [(0.0045, True), (0.0055, False)])
def test_rates_within_half_a_point_of_their_mean_need_no_model(apart, constant):
    rows = ended(40, 0.9 + apart * np.repeat([1, -1], 20))
    assert (fit_severity(rows)[0].constant is not None) == constant


@pytest.mark.parametrize(("unusual", "terms"), [(14, {2, 3}), (15, {0, 2, 3})])
def test_only_rates_away_from_the_median_pay_for_a_covariate(unusual, terms):
    rows = ended(40, np.repeat([0.2, 0.906, 0.904, 0.9], [unusual - 1, 1, 1, 39 - unusual]))
    assert terms_of(fit_severity(rows)[1], "rate") == terms


@pytest.mark.parametrize(("secured", "haircut"), [(19, False), (20, True)])
def test_a_haircut_needs_twenty_secured_losses(secured, haircut):
    cover = np.where(np.arange(60) < secured, 0.6, 0)
    assert fit_severity(ended(60), cover)[1].has(HAIRCUT) == haircut


@pytest.mark.parametrize(("thin", "terms"), [(24, set()), (25, {0, 2, 3})])
def test_the_terms_beside_collateral_are_paid_for_by_cover_under_a_quarter(thin, terms):
    cover = np.repeat([0.24, 0.25, 0.9], [thin, 5, 55 - thin])
    estimates = fit_severity(ended(60), cover)[1]
    assert terms_of(estimates, "rate") == terms
    assert terms_of(estimates, HAIRCUT) == {2}
    assert terms_of(estimates, SPREAD) == set()


# The accounts that are still open


def test_the_open_level_is_the_open_accounts_mean_and_is_held_once_none_is_open():
    running = np.array([[0.1, 0.2, 0.9], [0.2, 0.6, 0.9], [0.4, 1.0, 1.0]])
    still_open = np.array([[1, 1, 0], [1, 1, 0], [1, 0, 0]], bool)
    rows = Rows(np.array([[1.0], [2], [3]]), running[:, -1], np.array([3.0, 1, 4]))
    level, estimates = fit_open("open", rows, np.array([0]), running, still_open, np.full(3, 3))
    second = (3 * 0.1 * 2 + 0.6) / 4
    close(expit(level), [(3 * 0.1 + 0.2 + 4 * 0.4) / 8, second, second])
    assert not estimates.has("open")


def test_with_a_covariate_each_months_open_accounts_still_have_their_mean():
    """Nothing is paid in month 1, and no account is watched in month 4."""
    random = np.random.default_rng(1)
    x, weights = random.normal(3, 1, 60), random.uniform(1, 3, 60)
    running = np.outer(expit(2 * (x - 3) + random.normal(size=60)), [0, 0.4, 0.9, 0.9])
    age = 1 + np.arange(60) % 3
    closed = np.arange(60) >= 50
    still_open = np.arange(4) < (age - closed)[:, None]
    rows = Rows(x[:, None], running[:, -1], weights)
    level, estimates = fit_open("open", rows, np.array([0]), running, still_open, age)

    means = np.array([np.average(running[:, at], weights=weights * still_open[:, at]) for at in range(3)])
    used = np.flatnonzero(~closed & (age > 1))
    last = age[used] - 1
    _, slope = fractional_logit(running[used, last], [x[used]], weights[used], logit(means[last]))
    close(estimates.values, [slope], 1e-7)
    rates = expit(level + slope * x[:, None])
    found = [np.average(rates[:, at], weights=weights * still_open[:, at]) for at in range(3)]
    np.testing.assert_allclose(found, means, atol=1e-7)
    assert level[3] == level[2]


# The baseline


@pytest.mark.parametrize(
    ("exits", "settings", "pieces"),
    [
        pytest.param([0, 4, 6, 9, 1, 10], {}, [-1, 0, 0, 1, 1, 2], id="ten exits close a piece"),
        pytest.param([9, 1, 10], {}, [0, 0, 1], id="nine do not"),
        pytest.param([10, 10, 4, 5], {}, [0, 1, 1, 1], id="nine left over join the last piece"),
        pytest.param([0, 0, 9, 0], {}, [0, 0, 0, 0], id="nine exits rule out no month"),
        pytest.param([0, 0, 10, 0], {}, [-1, -1, 0, 0], id="ten rule out the months before"),
        pytest.param([0, 1, 12], {}, [-1, 0, 0], id="one exit starts the first piece"),
        pytest.param([3, 2, 0, 0], {"seen": 3}, [0, 0, 0, -1], id="an unseen month has no exit"),
        pytest.param([10, 3, 30], {"certain": 2}, [0, 0, 1], id="a certain month stands alone"),
        pytest.param([4, 30, 6, 10], {"certain": 1}, [0, 2, 0, 1], id="and fills no other piece"),
        pytest.param([1, 1, 0, 0, 1], {"cuts": [4, 2]}, [0, 0, -1, -1, 1], id="a piece starts after a cut"),
        pytest.param([1, 1, 1], {"cuts": [2], "certain": 0}, [2, 0, 1], id="cuts and a certain month"),
    ],
)
def test_the_pieces_of_a_baseline(exits, settings, pieces):
    certain = np.arange(len(exits)) == settings.get("certain")
    found = baseline_pieces(
        np.array(exits, float), certain, settings.get("seen", len(exits)), settings.get("cuts")
    )
    assert found.tolist() == pieces


def test_a_curve_never_falls_and_never_passes_its_end():
    # The totals are 0.1 + 0.8 * 0.25 = 0.3, then 0.2 + 0.5 * 0.1 = 0.25, then 0.6, then 0.5.
    recovered = np.array([[[0.1, 0, 0.1, 0]], [[0, 0.1, 0.1, 0.1]]])
    future = _Future(np.array([[0.8, 0.5, 0.4, 0]]), np.array([[0.25, 0.1, 0.5, 0.5]]), recovered, recovered)
    close(future.curve(), [[0.3, 0.3, 0.5, 0.5]])


# Whole books. Calendar months count from January 2023, and the last that is known is April 2024.

TODAY = 15
HORIZON = 5
CALENDAR = pd.date_range("2023-01", periods=TODAY + 1 + HORIZON, freq="MS")
MACRO = pd.DataFrame({"date": CALENDAR[: TODAY + 1]})
MACRO["prices"] = 100 + 15 * np.sin(np.arange(TODAY + 1) / 2)
MACRO["jobless"] = 6 + np.cos(np.arange(TODAY + 1))


def book_from(accounts):
    """Each pays `instalment` of its EAD in each month before its `end`, and then enough to reach `rate`."""
    closed = accounts["end"] <= TODAY - accounts["start"]
    outcome = accounts["way"].replace({"lost": "written_off"})
    given = accounts.filter(["ead", "x", "collateral_value"]).assign(
        account_id=accounts.index,
        default_date=CALENDAR[accounts["start"]],
        close_date=pd.Series(CALENDAR[np.minimum(accounts["start"] + accounts["end"], TODAY)]).where(closed),
        outcome=outcome.where(closed),
    )
    payments = []
    for each in accounts.itertuples():
        for month in range(1, min(each.end, TODAY - each.start) + 1):
            share = each.instalment if month < each.end else each.rate - each.instalment * (month - 1)
            payments.append((each.Index, month, share * each.ead))
    payments = pd.DataFrame(payments, columns=["account_id", "month", "amount"])
    return survlgd.Portfolio.from_frames(
        given, payments, horizon=HORIZON, as_of="2024-04-30", cumulative=False
    )


@pytest.fixture(scope="module")
def accounts():
    random, count = np.random.default_rng(2), 500
    x, ead = random.normal(size=count), random.uniform(50, 150, count)
    cover = random.uniform(0.3, 1.5, count) * (random.random(count) < 0.6)
    way = random.choice(EXITS, count, p=[0.25, 0.2, 0.55])
    sold = np.minimum(cover * random.lognormal(-0.4, 0.3, count), 0.95)
    lost = sold + (1 - sold) * expit(-0.5 + 0.3 * x + random.normal(0, 0.2, count))
    return pd.DataFrame(
        {
            "ead": ead,
            "x": x,
            "collateral_value": cover * ead,
            "start": random.integers(0, TODAY, count),
            "end": random.integers(1, 9, count),
            "way": way,
            "instalment": 0.02 * expit(x + random.normal(size=count)),
            "rate": np.select([way == "cured", way == "paid"], [1, random.uniform(0.7, 0.95, count)], lost),
        }
    )


@pytest.fixture(scope="module")
def book(accounts):
    return book_from(accounts).with_macro(MACRO).with_collateral(price_index="prices")


@pytest.fixture(scope="module")
def model(book):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", survlgd.SurvlgdWarning)
        formulas = {"cured": "x + current(jobless)"}
        return survlgd.CompetingRisks("x", formulas=formulas, baseline_cuts=[2]).fit(book)


def estimates_by_term(model):
    return model.coefficients().set_index(["part", "term"])["estimate"].to_dict()


def series_at(name, months):
    """The last known value is held."""
    return MACRO[name].to_numpy()[np.minimum(months, TODAY)]


def lost_rate(b, accounts, month, rise=0.0):
    price = (series_at("prices", accounts["start"] + month) + rise) / series_at("prices", accounts["start"])
    cover = accounts["collateral_value"] / accounts["ead"] * price
    haircut = np.exp(b[HAIRCUT, "Intercept"]) * month ** b[HAIRCUT, "log(month)"]
    rest = unsecured_rate(b, "rate_if_lost", accounts, month)
    return secured_mean(np.asarray(haircut * cover), np.exp(b[SPREAD, "Intercept"]), rest)


def unsecured_rate(b, part, accounts, month):
    by_month = b[part, "log(month)"] * np.log(month) + b[part, "month"] * month
    return np.asarray(expit(b[part, "Intercept"] + b[part, "x"] * accounts["x"] + by_month))


def open_rate(model, accounts, month):
    slope = estimates_by_term(model)["rate_if_open", "x"]
    return expit(model.open_level_[month - 1] + slope * accounts["x"].to_numpy())


def hazards_in(model, accounts, month, rise=0.0):
    """Exits x accounts."""
    b = estimates_by_term(model)
    index = [model.log_odds_[at, month - 1] + b[way, "x"] * accounts["x"] for at, way in enumerate(EXITS)]
    index[0] += b["cured", "current(jobless)"] * (series_at("jobless", accounts["start"] + month) + rise)
    odds = np.exp(np.array(index))
    return odds / (1 + odds.sum(axis=0))


def walk(model, accounts, age=0, prices=0.0, jobless=0.0):
    """Month by month from an age: the curve, and each way's chance and recovery at the horizon."""
    b = estimates_by_term(model)
    still_open = np.ones(len(accounts))
    chances, recovered = np.zeros((2, 3, len(accounts)))
    curve = []
    for month in range(age + 1, HORIZON + 1):
        ending = still_open * hazards_in(model, accounts, month, jobless)
        chances += ending
        recovered[0] += ending[0]  # a cure recovers everything
        recovered[1] += ending[1] * unsecured_rate(b, "rate_if_paid", accounts, month)
        recovered[2] += ending[2] * lost_rate(b, accounts, month, prices)
        still_open = still_open - ending.sum(axis=0)
        of_open = still_open * open_rate(model, accounts, month)
        curve.append(recovered.sum(axis=0) + of_open)
    return np.transpose(curve), np.vstack([chances, still_open]).T, np.vstack([recovered, of_open]).T


def ended_as(accounts, way):
    watched = np.minimum(TODAY - accounts["start"], HORIZON)
    return accounts[(accounts["way"] == way) & (accounts["end"] <= watched)]


def test_hazards_are_the_multinomial_logit_of_each_calendar_month(model, book, accounts):
    found = model.hazards(book)
    for month in range(1, HORIZON + 1):
        close(found.xs(month, level="month")[EXITS], hazards_in(model, accounts, month).T)


def test_the_hazards_and_their_errors_are_those_of_a_row_for_each_account_and_month(model, accounts):
    months = np.minimum(accounts["end"], np.minimum(TODAY - accounts["start"], HORIZON))
    rows = accounts.loc[accounts.index.repeat(months)].reset_index(names="account")
    month = rows.groupby("account").cumcount() + 1
    calendar = rows["start"] + month
    common = [month <= 2, month > 2, rows["x"]]
    designs = [np.column_stack(each) for each in ([*common, series_at("jobless", calendar)], common, common)]
    taken = np.array([(rows["way"] == way) & (month == rows["end"]) for way in EXITS])

    def scores(theta):
        parts = np.split(theta, [4, 7])
        odds = np.exp([design @ part for design, part in zip(designs, parts, strict=True)])
        residuals = (taken - odds / (1 + odds.sum(axis=0))) * rows["ead"].to_numpy()
        return np.hstack([design * each[:, None] for design, each in zip(designs, residuals, strict=True)])

    theta = optimize.fsolve(lambda at: scores(at).mean(axis=0), np.zeros(10), xtol=1e-11)
    bread = np.linalg.inv(gradient(lambda at: scores(at).sum(axis=0), theta))

    def errors(cluster):
        sums = pd.DataFrame(scores(theta)).groupby(cluster).sum().to_numpy()
        return np.sqrt(np.diag(bread @ sums.T @ sums @ bread.T))

    expected = errors(rows["account"])
    expected[3] = max(expected[3], errors(calendar)[3])
    terms = [("cured", "x"), ("cured", "current(jobless)"), ("paid", "x"), ("lost", "x")]
    found = model.coefficients().set_index(["part", "term"]).loc[terms]
    close(found["estimate"], theta[[2, 3, 6, 9]], 1e-6)
    close(found["std_error"], expected[[2, 3, 6, 9]], 1e-6)
    close(model.log_odds_, [theta[[at, at, at + 1, at + 1, at + 1]] for at in (0, 4, 7)], 1e-6)


def test_the_rate_if_paid_is_a_fractional_logit_on_the_month_and_its_log(model, accounts):
    paid = ended_as(accounts, "paid")
    expected = fractional_logit(paid["rate"], [paid["x"], np.log(paid["end"]), paid["end"]], paid["ead"])
    b = estimates_by_term(model)
    close([b["rate_if_paid", term] for term in ("Intercept", "x", "log(month)", "month")], expected, 1e-6)


def test_the_rate_if_lost_is_the_best_fit_at_the_prices_of_the_month_of_loss(model, accounts):
    lost = ended_as(accounts, "lost")
    fitted = estimates_by_term(model)
    terms = [key for key in fitted if key[0] in (HAIRCUT, SPREAD, "rate_if_lost")]

    def value(point):
        b = dict(zip(terms, point, strict=True))
        rest = logit(unsecured_rate(b, "rate_if_lost", lost, lost["end"]))
        prior = 0.1 * (b[SPREAD, "Intercept"] - np.log(0.3)) ** 2 + 0.01 * (rest + 4) ** 2
        own = quasi_likelihood(lost["rate"], lost_rate(b, lost, lost["end"]))
        return np.average(own - prior / 2 / len(lost), weights=lost["ead"])

    assert len(terms) == 2 + 1 + 4
    np.testing.assert_allclose(gradient(value, np.array([fitted[term] for term in terms])), 0, atol=1e-7)


def test_the_open_rate_has_the_mean_of_the_accounts_open_after_each_month(model, accounts):
    for month in range(1, HORIZON + 1):
        still = accounts[(accounts["end"] > month) & (TODAY - accounts["start"] >= month)]
        close(still["ead"] @ open_rate(model, still, month), still["ead"] @ still["instalment"] * month, 1e-7)


def test_the_rate_is_the_sum_over_exits_and_months(model, book, accounts):
    curve, chances, recovered = walk(model, accounts)
    close(model.predict_curve(book), curve)
    close(model.predict(book), curve[:, -1])
    close(model.predict_outcomes(book), np.column_stack([chances, 1 - recovered / chances, 1 - curve[:, -1]]))


@pytest.mark.parametrize("age", [0, 1, 4])
def test_an_open_account_gets_the_same_sum_from_its_age(model, accounts, age):
    young = accounts.head(6).assign(start=TODAY - age, end=9)
    both = pd.concat([young, accounts.tail(40)], ignore_index=True)
    book = book_from(both).with_macro(MACRO).with_collateral(price_index="prices")
    usual = open_rate(model, young, age)[:, None] if age else 0
    share_of_balance = (walk(model, young, age)[0] - usual) / (1 - usual)
    paid = age * young[["instalment"]].to_numpy()
    close(model.project(book).iloc[:6, age:], paid + (1 - paid) * share_of_balance)


def test_the_economys_slopes_are_those_of_the_log_of_the_mean_rate(model, accounts):
    def log_mean(rises):
        moved = dict(zip(model.design_.followed, rises, strict=True))
        return np.log(walk(model, accounts, **moved)[0][:, -1].mean())

    slopes, covariance = Fitted(model).economy_slopes()
    close(slopes, gradient(log_mean, np.zeros(2), 1e-3), 1e-3)
    close(covariance, np.zeros((2, 2)))


def test_without_a_price_index_the_cover_stays_as_it_was_at_default(accounts):
    model = survlgd.CompetingRisks("x", baseline_cuts=[]).fit(book_from(accounts))
    b = estimates_by_term(model)
    loans = pd.DataFrame({"ead": 100.0, "x": 0.5, "collateral_value": [80, 0, -5, np.nan]})
    hazards = model.hazards(loans).iloc[0]
    # The hazards are the same in every month, so the month of the loss is geometric.
    month = np.arange(1, HORIZON + 1)
    chance = (1 - hazards.sum()) ** (month - 1)
    rest = unsecured_rate(b, "rate_if_lost", loans.iloc[0], month)
    haircut = np.exp(b[HAIRCUT, "Intercept"]) * month ** b[HAIRCUT, "log(month)"]
    secured = secured_mean(0.8 * haircut, np.exp(b[SPREAD, "Intercept"]), rest)
    expected = [1 - np.average(rates, weights=chance) for rates in (secured, rest, rest, rest)]
    close(model.predict_outcomes(loans)["lgd_if_lost"], expected)
    assert not len(Fitted(model).economy_slopes()[0])
    assert "haircut" not in " ".join(model.notes_)


@pytest.mark.parametrize(("least", "parts"), [(0.0, {"paid", "lost"}), (-1.0, set())])
def test_by_default_the_cover_joins_the_hazards_of_repayment_and_loss(accounts, least, parts):
    values = accounts["collateral_value"].mask(accounts.index == 0, least)
    table = survlgd.CompetingRisks().fit(book_from(accounts.assign(collateral_value=values))).coefficients()
    assert set(table.loc[table["term"].str.startswith("log1p(collateral_value"), "part"]) == parts


@pytest.mark.parametrize(("secured", "noted"), [(0, False), (10, True)])
def test_too_little_collateral_is_noted_where_there_is_any(accounts, secured, noted):
    values = np.where(accounts.index < secured, 0.5, 0)
    model = survlgd.CompetingRisks("x").fit(book_from(accounts.assign(collateral_value=values)))
    assert ("Too few secured accounts" in " ".join(model.notes_)) == noted


def test_an_account_that_has_not_been_watched_changes_no_fit_and_nor_do_blocks(model, accounts, monkeypatch):
    monkeypatch.setattr(
        "survlgd.numerics.multinomial_hazards.slices", lambda *_: [slice(0, 150), slice(150, None)]
    )
    more = pd.concat([accounts.head(1).assign(start=TODAY), accounts], ignore_index=True)
    book = book_from(more).with_macro(MACRO).with_collateral(price_index="prices")
    other = clone(model).fit(book)
    columns = ["estimate", "std_error"]
    close(other.coefficients()[columns], model.coefficients()[columns], 1e-6)
    close(other.open_level_, model.open_level_, 1e-6)


def test_a_write_off_policy_ends_every_workout_in_its_month():
    """Of 20 accounts, 4 cure in the first two months. The others are all written off in month 3."""
    way, end = np.repeat(["cured", "lost"], [4, 16]), np.repeat([1, 2, 3], [3, 1, 16])
    rate = np.where(way == "cured", 1, 0.25)
    accounts = pd.DataFrame({"ead": 1.0, "start": 0, "end": end, "way": way, "instalment": 0.0, "rate": rate})
    book = book_from(accounts)
    model = survlgd.CompetingRisks("1").fit(book)
    cure = 4 / (20 + 17)
    expected = [[cure, 0, 0], [cure, 0, 0], [0, 0, 1]]
    np.testing.assert_allclose(model.hazards(book).iloc[:3], expected, atol=1e-6)
    lost = (1 - cure) ** 2
    found = model.predict_outcomes(book).iloc[0][["lost", "lgd_if_paid", "lgd_if_lost", "lgd"]]
    close(found, [lost, 0, 0.75, 0.75 * lost], 1e-6)
