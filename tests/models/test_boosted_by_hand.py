"""`boosted` step by step, against arithmetic and SciPy. No case depends on how the accounts are dealt."""

import warnings
from dataclasses import replace
from functools import cache

import lightgbm
import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.special import expit, logit
from support import book_of, close, quietly

import survlgd
from survlgd.models import boosted, boosting_learner
from survlgd.models.boosting_features import (
    FEATURES,
    LINEAR_SOURCES,
    AverageToCome,
    History,
    history_of,
    linear_form,
    log_odds,
)
from survlgd.models.boosting_learner import Learner, TrainingRows, learn, ridge_path
from survlgd.models.interface import Fitted
from survlgd.numerics.regression import Rows
from survlgd.portfolio.portfolio import sealed

pytestmark = quietly


# An account's history

PAYMENTS = [0.05, 0.2, 0.04, 0, 0.1, 0.03, 0.08, 0, 0, 0.3]


def features_at(age, payments=PAYMENTS, macro_factor=None):
    history = History(np.array([payments]), None if macro_factor is None else np.array([macro_factor]))
    return history.features(np.array([0]), np.array([age]))[0]


def test_the_features_of_an_account_in_its_seventh_month():
    expected = {
        "months in default": 7,
        "share paid so far": 0.5,
        "paid last month": 0.08 / 0.5,
        "paid in the last 3 months": (0.1 + 0.03 + 0.08) / 0.5,
        "paid in the last 6 months": (0.5 - 0.05) / 0.5,
        "largest payment": 0.2,
        "months with a payment": 6,
        "share of months with a payment": 6 / 7,
        "payments in the last 3 months": 3,
        "months since the last payment": 0,
    }
    close(features_at(7), [expected[name] for name in FEATURES])


def test_the_features_after_two_silent_months():
    close(features_at(9), [9, 0.5, 0, 0.08 / 0.5, (0.1 + 0.03 + 0.08) / 0.5, 0.2, 6, 6 / 9, 1, 2])


def test_a_window_stops_at_the_default():
    pace = 0.05 / 0.95
    close(features_at(1), [1, 0.05, pace, pace, pace, 0.05, 1, 1, 1, 0])


def test_an_account_that_never_paid_has_been_silent_for_longer_than_the_horizon():
    close(features_at(2, [0, 0, 0.5]), [2, 0, 0, 0, 0, 0, 0, 0, 0, 3 + 1])


def test_a_pace_is_held_between_nothing_and_ten_balances():
    close(features_at(1, [0.95, 0])[2], 10)  # not 0.95 / 0.05
    close(features_at(1, [1.0, 0])[2], 10)
    close(features_at(2, [0.3, -0.1])[2:4], [0, 0.2 / 0.8])


def test_payments_are_read_as_in_a_usual_economy_but_the_balance_is_the_real_one():
    # In a slump that halves payments, 0.1 stands for 0.2. In a boom that doubles them, 0.3 for 0.15.
    found = features_at(2, [0.1, 0.3], macro_factor=[0.5, 2])
    close(found, [2, 0.35, 0.15 / 0.6, 0.35 / 0.6, 0.35 / 0.6, 0.2, 2, 1, 2, 0])


def test_the_linear_form_of_a_payer_and_of_a_silent_account():
    payer = [9, 0.25, 0.04, 0.19, 0.5, 0.2, 1, 1 / 9, 2, 3]
    silent = [4, 0, 0, 0, 0, 0, 0, 0, 0, 13]
    close(
        linear_form(np.array([payer, silent])),
        [
            [0.5, np.log(0.05), np.log(0.2), 1 / 9, 2, np.exp(-1.5), 0, 1],
            [0, np.log(0.01), np.log(0.01), 0, 0, 0, np.log(5), 0],
        ],
    )


def test_each_linear_term_is_credited_to_its_feature():
    assert [FEATURES[at] for at in LINEAR_SOURCES] == [
        "share paid so far",
        "paid last month",
        "paid in the last 3 months",
        "share of months with a payment",
        "payments in the last 3 months",
        "months since the last payment",
        "months since the last payment",
        "months with a payment",
    ]


@pytest.mark.parametrize(
    ("settings", "paid"),
    [
        ({}, [0, 0.3, 0.2, 0.4]),  # the ledger, looking back, has 0.2 in month 1
        ({"negative_months": "floor"}, [0, 0.3, 0.3, 0.5]),
        ({"rate": 1.01**12 - 1}, np.cumsum([0, 0.3 / 1.01, -0.1 / 1.01**2, 0.2 / 1.01**3])),
    ],
)
def test_history_is_what_was_known_at_each_age(settings, paid):
    accounts = "account_id,months_observed,ead\nA,3,50\nB,3,200"
    payments = "account_id,month,amount,cost\nA,1,5,0\nB,1,60,0\nB,2,0,20\nB,3,40,0"
    close(history_of(sealed(book_of(accounts, payments, **settings)), np.array([1]), None).paid, [paid])


def test_history_stays_between_nothing_and_the_exposure():
    book = book_of(
        "account_id,months_observed,ead\nA,3,100",
        "account_id,month,amount,cost\nA,1,0,10\nA,2,40,0\nA,3,90,0",
    )
    close(history_of(sealed(book), np.array([0]), None).paid, [[0, 0, 0.3, 1]])


# The ridge logit


def ridge_logit(X, share, offset, weights, ridge):
    """The intercept and slopes. A ridge of 1 is as firm as the data, on each standardised term."""
    weights = weights / weights.sum()
    mean = weights @ share
    firmness = np.append(0, ridge * mean * (1 - mean) * (weights @ (X - weights @ X) ** 2))
    design = np.column_stack([np.ones(len(X)), X])
    b = np.zeros(design.shape[1])
    for _ in range(12):
        fitted = expit(offset + design @ b)
        curvature = (design.T * weights * fitted * (1 - fitted)) @ design + np.diag(firmness)
        b += np.linalg.solve(curvature, (weights * (share - fitted)) @ design - firmness * b)
    return b


def noisy_rows(count, slope, noise, seed=0):
    random = np.random.default_rng(seed)
    X = random.normal(1, 2, (count, 2))
    offset = random.normal(-1, 0.3, count)
    share = expit(offset + slope * X[:, 0] + random.normal(0, noise, count))
    weights = random.uniform(1, 3, count)
    return TrainingRows(X, X, share, offset, weights, np.arange(count) // 2, np.ones(count, bool))


def fit_on(rows, chosen, ridge):
    parts = (rows.linear, rows.share, rows.offset, rows.weights)
    return ridge_logit(*(part[chosen] for part in parts), ridge)


def losses_of(rows, score):
    fitted = expit(rows.offset + score)
    return -rows.weights * (rows.share * np.log(fitted) + (1 - rows.share) * np.log(1 - fitted))


def near(found, expected):
    """The learners stop once a step gains next to nothing."""
    np.testing.assert_allclose(found, expected, atol=3e-5)


def test_the_ridge_path_solves_each_penalised_logit():
    rows = noisy_rows(30, 0.5, 1)
    path = ridge_path(Rows(rows.linear, np.column_stack([rows.share, rows.offset]), rows.weights), [1, 0.01])
    near(path, [fit_on(rows, slice(None), ridge) for ridge in (1, 0.01)])


def test_the_loss_is_the_weighted_cross_entropy():
    rows = noisy_rows(5, 0.5, 1)
    close(rows.loss(np.arange(5.0)), losses_of(rows, np.arange(5.0)))


@pytest.mark.parametrize(("lost", "better"), [(0.16, True), (0.18, False)])
def test_clearly_better_is_by_one_standard_error_over_accounts(lost, better):
    """One account gains 1 and one loses g. Then 1 - g > (1 + g) / sqrt(2) needs g < 0.1716."""
    weights = np.array([0.5, 0.5, lost])
    rows = replace(noisy_rows(3, 0, 0), share=np.full(3, 0.5), offset=np.zeros(3), weights=weights)
    # A score of 0 is right, and 2 is wrong by the same loss in every row.
    assert boosting_learner._better_by_one_se(rows, np.array([0, 0, 2.0]), np.array([2.0, 2, 0])) == better


RIDGES = [1e4, 10, 1, 0.1, 0.01, 0.001]


def unseen_scores(rows, ridge, level=None):
    """With `level`, each fold is moved to the mean of those scores."""
    scores = np.zeros(len(rows.share))
    for fold in range(4):
        held = rows.account % 4 == fold
        b = fit_on(rows, ~held & rows.fitted_on, ridge)
        scores[held] = b[0] + rows.linear[held] @ b[1:]
        if level is not None:
            scores[held] += np.average((level - scores)[held], weights=rows.weights[held])
    return scores


@pytest.mark.parametrize(
    ("slope", "noise", "seed", "best", "kept"),
    [
        (0.5, 0, 0, 0.001, 0.001),
        (0.5, 0.3, 0, 0.01, 0.01),
        (0.5, 0.5, 0, 0.1, 0.1),
        (0.2, 1, 0, 1, 1),
        (0.1, 1, 14, 0.1, 1),
        (0.2, 1, 10, 10, 10),
        (0.1, 1, 0, 1e4, 1e4),
    ],
)
def test_the_ridge_is_the_best_on_unseen_accounts_but_a_doubtful_effect_is_halved(
    slope, noise, seed, best, kept
):
    rows = replace(noisy_rows(48, slope, noise, seed), fitted_on=np.arange(48) % 7 > 0)
    losses = {ridge: losses_of(rows, unseen_scores(rows, ridge)) for ridge in RIDGES}
    assert min(RIDGES, key=lambda ridge: losses[ridge].sum()) == best
    gains = (losses[1e4] - losses[best]).reshape(24, 2).sum(axis=1)
    assert kept == (best if gains.mean() > gains.std() / np.sqrt(24) else max(best, 1))

    fitted, unseen = learn(rows, 0)
    near(fitted.coefficients, fit_on(rows, rows.fitted_on, kept))
    near(unseen, unseen_scores(rows, kept, fitted.scores(rows.linear, rows.features)[0]))
    assert not fitted.trees


def test_where_the_folds_saw_only_some_rows_the_scores_are_the_whole_fits(monkeypatch):
    monkeypatch.setattr(boosting_learner, "_MAX_CV_ROWS", 24)
    rows = noisy_rows(48, 0.5, 0)
    fitted, unseen = learn(rows, 0)
    b = fit_on(rows, slice(None), 0.001)
    near(fitted.coefficients, b)
    near(unseen, b[0] + rows.linear @ b[1:])


# The trees


def humped(count, height=1.0):
    """The log odds are higher in the middle, which no straight line shows."""
    random = np.random.default_rng(0)
    x = random.choice([-1.0, 0, 1], (count, 1))
    offset = random.normal(-1, 0.3, count)
    share = expit(offset + 0.5 * x[:, 0] + height * (x[:, 0] == 0))
    weights = random.uniform(1, 3, count)
    return TrainingRows(x, x, share, offset, weights, np.arange(count), np.ones(count, bool))


@pytest.fixture(scope="module")
def grown():
    rows = humped(1000)
    return rows, *learn(rows, 0)


def test_trees_learn_what_the_line_leaves(grown):
    _, fitted, _ = grown
    x = np.array([[-1.0], [0], [1]])
    np.testing.assert_allclose(fitted.scores(x, x), [[-0.5, 1, 0.5]] * 4, atol=0.01)


def test_a_first_tree_takes_a_tenth_of_a_shrunken_newton_step_on_the_other_folds(grown):
    rows, fitted, _ = grown
    x = rows.linear[:, 0]
    chance = expit(rows.offset + fitted.coefficients[0] + fitted.coefficients[1] * x)
    weights = rows.weights / rows.weights.mean()
    mean = np.average(rows.share, weights=weights)
    for fold, text in enumerate(fitted.trees):
        leaf = weights * (x == 0) * (rows.account % 4 != fold)
        step = leaf @ (rows.share - chance) / (leaf @ (chance * (1 - chance)) + 100 * mean * (1 - mean))
        first = lightgbm.Booster(model_str=text).predict([[0.0]], num_iteration=1, raw_score=True)
        close(first, [0.1 * step], 1e-5)


def test_an_unseen_score_has_the_line_and_the_trees_that_did_not_see_the_account(grown):
    rows, fitted, unseen = grown
    line = fitted.coefficients[0] + rows.linear @ fitted.coefficients[1:]
    lift = fitted.scores(rows.linear, rows.features)[rows.account % 4, rows.account] - line
    best = min(RIDGES, key=lambda ridge: losses_of(rows, unseen_scores(rows, ridge)).sum())
    near(unseen, unseen_scores(rows, best, line) + lift)


def test_contributions_add_up_to_the_score_but_for_a_constant(grown):
    _, fitted, _ = grown
    x = np.array([[-1.0], [0], [1]])
    close(np.diff(fitted.contributions(x, x, [0])[:, 0]), np.diff(fitted.scores(x, x).mean(axis=0)))


def test_trees_need_a_thousand_accounts_a_feature_that_varies_and_a_clear_gain():
    assert not learn(humped(999), 0)[0].trees
    assert not learn(replace(humped(1000), features=np.ones((1000, 1))), 0)[0].trees
    rows = noisy_rows(1000, 0.5, 2)
    assert not learn(replace(rows, account=np.arange(1000)), 0)[0].trees


def test_linear_terms_of_one_feature_add_up_in_its_contribution():
    fitted = Learner(np.array([9.0, 1, 2, 3]), ())
    close(fitted.contributions(np.array([[1.0, 10, 100]]), np.zeros((1, 3)), [2, 0, 2]), [[20, 0, 301]])


def test_a_drivers_effect_is_its_mean_distance_from_its_mean():
    values = np.array([[1.0, 0, 1, 1], [2, 1, 0, 2], [3, 0, 0, 3]])
    parts = np.array([[4.0, 0, 6, 1], [1, 3, 0, 1], [1, 0, 0, 1]])
    terms = {"number": [0], "category": [1, 2], "idle": [3]}
    table = boosted._driver_table("at default", terms, values, parts)
    assert table["term"].tolist() == ["category", "number", "idle"]
    # The category's parts are 6, 3, 0, and the number's 4, 1, 1.
    expected = [[2, 0.6, np.nan], [4 / 3, 0.4, -np.sqrt(3) / 2], [0, 0, np.nan]]
    close(table[["effect", "share", "direction"]], expected)


# Five accounts over three months

ACCOUNTS = """
    account_id,default_date,ead,close_date,outcome
    A,2024-01-10,100,,
    B,2024-01-10,200,,
    C,2024-01-10,100,2024-03-20,written_off
    D,2024-02-10,400,,
    E,2024-03-10,200,,
"""
CASH = "account_id,month,amount\nA,1,10\nA,2,20\nA,3,35\nB,2,20\nB,3,18\nC,1,50\nD,1,40\nD,2,60\nE,1,100"
# Of the balances of the accounts open at each age, the share that is paid in each later month.
# C was open at the ages 0 and 1, so from those its written-off 50 stay at risk in month 3.
HAZARDS = [[200 / 1000, 100 / 700, 53 / 300], [0, 100 / 700, 53 / 300], [0, 0, 53 / 250]]
TO_COME = 1 - np.cumprod(1 - np.array(HAZARDS), axis=1)


@cache
def five(cash=CASH):
    return book_of(ACCOUNTS, cash, horizon=3, as_of="2024-04-30")


def training_accounts():
    average = AverageToCome(np.zeros(5, int), TO_COME[None])
    return boosted._TrainingAccounts(sealed(five()), np.arange(5), "exposure", average)


def test_an_account_teaches_at_each_age_at_which_it_was_open_and_then_watched():
    account, age = training_accounts().later_ages()
    assert list(zip(account, age, strict=True)) == [(0, 1), (0, 2), (1, 1), (1, 2), (2, 1), (3, 1)]


def test_a_row_has_the_share_of_its_balance_against_the_average_over_the_same_months():
    account, age = np.array([0, 0, 3, 4]), np.array([1, 2, 1, 0])
    rows = training_accounts().training_rows(account, age, None, None)
    close(rows.share, [55 / 90, 35 / 70, 60 / 360, 100 / 200])
    close(expit(rows.offset), [1 - 600 / 700 * 247 / 300, 53 / 250, 100 / 700, 200 / 1000])
    close(rows.weights, np.sqrt(np.array([90, 70, 360, 200]) / 200))  # the mean EAD is 200
    assert rows.fitted_on.all()


@pytest.mark.parametrize(
    ("few", "enough", "every"), [(121, 1, 1), (120, 1, 12), (120, 15, 8), (120, 1000, 6)]
)
def test_many_rows_are_thinned_to_between_two_and_four_for_each_account(monkeypatch, few, enough, every):
    monkeypatch.setattr(boosted, "_THIN_FROM_ROWS", few)
    monkeypatch.setattr(boosted, "_THIN_TO_ROWS", enough)
    accounts = pd.DataFrame({"account_id": range(5), "ead": 1.0, "months_observed": 25})
    payments = accounts[["account_id"]].assign(month=25, amount=0.5)
    book = sealed(survlgd.Portfolio.from_frames(accounts, payments, horizon=25))
    average = AverageToCome(np.zeros(5, int), np.full((1, 25, 25), 0.5))
    training = boosted._TrainingAccounts(book, np.arange(5), "account", average)
    account, age = training.later_ages()  # 5 accounts x 24 ages
    used = training.training_rows(account, age, None, None).fitted_on
    assert age[used & (account == 0)].tolist() == list(range(every, 25, every))
    # The next account of the same fold takes the months before those.
    assert age[used & (account == 4)].tolist() == list(range(max(every - 1, 1), 25, every))


def calibrated(score, signed, money, offset):
    """The slope, held to 1 as by 200 accounts, on the root of the money. Then the level that adds up."""
    roots = np.sqrt(money)
    effective = roots.sum() ** 2 / (roots**2).sum()
    _, tilt = ridge_logit(score[:, None], np.clip(signed, 0, 1), offset + score, roots, 200 / effective)
    index = offset + (1 + tilt) * score
    return optimize.brentq(lambda lift: money @ (expit(lift + index) - signed), -9, 9), 1 + tilt


@pytest.mark.parametrize("final_of_c", [0.5, 0.4])
def test_calibration_adds_up_to_the_money_even_where_some_was_taken_back(final_of_c):
    score, shift = np.array([2.0, -1, 3, 0.5]), np.array([0.1, 0.2, -0.3, 0])
    final = np.array([0.65, 0.19, final_of_c, 0.4, 0.9])
    money = np.array([90.0, 200, 50, 360])
    signed = np.array([55, 38, 100 * final_of_c - 50, 120]) / money
    lift, slope = calibrated(score, signed, money, logit(0.3) + shift)
    found = training_accounts().calibrate(np.arange(4), 1, score, final, 0.3, shift)
    near(found, [logit(0.3) + lift, slope])


def test_an_age_that_no_account_shows_keeps_the_average():
    nothing = np.zeros(0, int)
    close(training_accounts().calibrate(nothing, 1, nothing, np.zeros(5), 0.2, nothing), [-np.log(4), 1])


def with_learners(monkeypatch, at_default, in_default):
    """These coefficients take the place of what would be learned, so that only the calibration is fitted."""
    given = iter([at_default, in_default])

    def fixed(rows, seed):
        b = np.array(next(given), float)
        return Learner(b, ()), b[0] + rows.linear @ b[1:]

    monkeypatch.setattr(boosted, "learn", fixed)


def test_accounts_are_projected_backwards_from_the_horizon(monkeypatch):
    with_learners(monkeypatch, [0], [0] * 10)
    book = five()
    model = survlgd.Boosted("1").fit(book)
    close(model.to_come_, TO_COME)
    # At age 2, A and B go on to pay 53 of 250. D owes 300 and gets that share.
    of_d = 300 * 53 / 250
    # At age 1, A to D owe 700, and pay 100, then 53, and D's projection. E owes 100 and gets that share.
    of_e = 100 * (100 + 53 + of_d) / 700
    projected = model.project(book)
    near(projected[3], [0.65, 0.19, 0.5, (100 + of_d) / 400, (100 + of_e) / 200])
    near(projected.loc["E", 2], (100 + of_e * TO_COME[1, 1] / TO_COME[1, 2]) / 200)
    near(model.predict(book), [(353 + of_d + of_e) / 1000] * 5)
    assert "shrunken logit" in " ".join(model.notes_)
    assert "learned from a random" not in " ".join(model.notes_)


def test_nothing_is_expected_at_an_age_after_which_nothing_was_ever_paid():
    book = five("account_id,month,amount\nA,1,10\nA,2,20\nD,1,40")
    assert survlgd.Boosted("1").fit(book).project(book).loc["D"].tolist() == [0.1] * 3


# The economy


def test_log_odds_stay_finite():
    close(log_odds(np.array([0, 0.2, 1])), [-np.log(999_999), -np.log(4), np.log(999_999)])


JOBLESS = np.array([5.0, 6, 8, 7, 4, 5, 9, 6, 7])  # January to September
HORIZON = 3


@pytest.fixture(scope="module")
def moving():
    """Each account's calendar month of default, covariate, monthly shares paid and jobless rates."""
    random, count = np.random.default_rng(3), 63
    start = 8 - np.arange(count) % 9  # those of September have not been watched for a month
    x, ead = random.normal(2, 3, count), random.uniform(50, 200, count)
    jobless = JOBLESS[np.minimum(start[:, None] + np.arange(1, HORIZON + 1), 8)]
    age = np.minimum(8 - start, HORIZON)
    shares = 0.3 * expit(0.2 * x[:, None] - 0.4 * (jobless - 5) + random.normal(size=(count, HORIZON)))
    shares *= np.arange(HORIZON) < age[:, None]
    dates = pd.date_range("2024-01", periods=9, freq="MS")
    accounts = pd.DataFrame({"account_id": range(count), "default_date": dates[start], "ead": ead, "x": x})
    account, month = np.nonzero(shares)
    amount = shares[account, month] * ead[account]
    payments = pd.DataFrame({"account_id": account, "month": month + 1, "amount": amount})
    book = survlgd.Portfolio.from_frames(accounts, payments, horizon=HORIZON, as_of="2024-09-30")
    book = book.with_macro(pd.DataFrame({"date": dates, "jobless": JOBLESS}))
    return book, accounts.assign(age=age), shares, jobless


IN_DEFAULT = np.array([0.1, 0.7, 0.5, 0.2, -0.1, 0.3, 0.1, -0.2, 0.4, 0.2, 0.15, -0.25])


class ByHand:
    """The whole model on that book, account by account, for given learners and a given slope."""

    def __init__(self, accounts, shares, jobless, slope):
        self.ead, self.age, x = (accounts[name].to_numpy() for name in ("ead", "age", "x"))
        self.shares = shares
        self.centre, self.spread = x[self.age > 0].mean(), x[self.age > 0].std()
        self.first = 0.2 + 0.6 * (x - self.centre) / self.spread
        self.paid = np.column_stack([np.zeros(len(x)), np.cumsum(shares, axis=1)])
        watched = self.ead[:, None] * (np.arange(HORIZON) < self.age[:, None])
        # No account closes, so the hazards are the same from every age.
        self.hazard = (watched * shares).sum(axis=0) / (watched * (1 - self.paid[:, :-1])).sum(axis=0)
        self.usual = np.average(np.exp(slope * jobless), axis=0, weights=watched)
        self.factor = np.exp(slope * jobless) / self.usual

    def to_come(self, age):
        """Accounts x later months, for an average account in each one's economy."""
        return 1 - np.cumprod((1 - self.hazard[age:]) ** self.factor[:, age:], axis=1)

    def inputs(self, age):
        everyone = np.arange(len(self.ead))
        features = History(self.shares, self.factor).features(everyone, np.full(len(everyone), age))
        z = (self.first - 0.2) / 0.6
        return np.column_stack([self.first, linear_form(features), z, z * np.log(age / 7)])

    def shares_by_age(self):
        final = self.paid[:, -1].copy()
        shares = {}
        for age in reversed(range(HORIZON)):
            score = IN_DEFAULT[0] + self.inputs(age) @ IN_DEFAULT[1:] if age else self.first
            balance = 1 - self.paid[:, age]
            offset = logit(self.to_come(age)[:, -1])
            parts = (score, (final - self.paid[:, age]) / balance, self.ead * balance, offset)
            lift, slope = calibrated(*(part[self.age > age] for part in parts))
            shares[age] = expit(offset + lift + slope * score)
            final += (self.age == age) * balance * shares[age]
        return shares


@pytest.fixture(scope="module")
def both(moving):
    book, *facts = moving
    with pytest.MonkeyPatch.context() as monkeypatch, warnings.catch_warnings():
        warnings.simplefilter("ignore", survlgd.SurvlgdWarning)
        departure = IN_DEFAULT - np.eye(len(IN_DEFAULT))[1]  # from a slope of 1 on the score at default
        with_learners(monkeypatch, [0.2, 0.6], departure)
        model = survlgd.Boosted("x + current(jobless)").fit(book)
    return book, model, ByHand(*facts, model.economy_.slopes[0])


def test_the_economys_slope_is_that_of_cox_by_account_around_the_books_own_mean(both):
    book, model, hand = both
    cox = survlgd.Cox("x + current(jobless)", "account").fit(book).coefficients().iloc[-1]
    slopes, covariance = Fitted(model).economy_slopes()
    close([slopes[0], covariance[0, 0]], [cox["estimate"], cox["std_error"] ** 2])
    close(np.exp(model.economy_.level), hand.usual)


def test_the_rate_at_default_is_calibrated_in_each_accounts_economy_and_comes_at_its_pace(both):
    book, model, hand = both
    rates, pace = hand.shares_by_age()[0], hand.to_come(0)
    near(model.predict(book), rates)
    near(model.predict_curve(book), rates[:, None] * pace / pace[:, -1:])


def test_an_open_account_is_projected_from_its_history_and_its_score_at_default(both):
    book, model, hand = both
    shares, projected = hand.shares_by_age(), model.project(book).to_numpy()
    for age in (0, 1, 2):
        paid, pace = hand.paid[:, [age]], hand.to_come(age)
        expected = paid + (1 - paid) * shares[age][:, None] * pace / pace[:, -1:]
        near(projected[hand.age == age, age:], expected[hand.age == age])


def test_a_covariate_counts_for_at_most_five_standard_deviations(both):
    _, model, hand = both
    distance = np.array([-50, -5, 0, 4, 50])
    odds = logit(model.predict(pd.DataFrame({"x": hand.centre + hand.spread * distance})).to_numpy())
    close((odds - odds[2]) / (odds[3] - odds[2]), [-5 / 4, -5 / 4, 0, 1, 5 / 4], 1e-7)


def test_the_folds_shares_are_averaged_and_not_their_log_odds(both):
    _, model, _ = both
    level, slope = model.calibration_[1]
    found = model._calibrated(np.array([[-1.0], [2.0]]), 1, np.array([0.25]))
    close(found, [(expit(level + 0.25 - slope) + expit(level + 0.25 + 2 * slope)) / 2])


def test_drivers_credit_each_term_with_its_part_of_the_log_odds(both):
    book, model, hand = both
    effects = model.drivers(book).set_index(["stage", "term"])["effect"]

    def effect(part):
        return np.abs(part - part.mean()).mean()

    parts = np.vstack([hand.inputs(age)[hand.age == age] for age in (1, 2)]) * IN_DEFAULT[1:]
    close(effects["at default", "x"], effect(hand.first))
    close(effects["in default", "score at default"], effect(parts[:, 0]))
    close(effects["in default", "share paid so far"], effect(parts[:, 1]))
    close(effects["in default", "paid in the last 3 months"], effect(parts[:, 3]))
    close(effects["in default", "x"], effect(parts[:, -2] + parts[:, -1]))
