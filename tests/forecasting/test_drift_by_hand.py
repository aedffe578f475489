"""The vintage and calendar factors: how they are fitted, and how they scale a forecast."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats
from support import close, quietly

import survlgd
from survlgd.forecasting import drift
from survlgd.forecasting.drift import Experience, _Triangle
from survlgd.models.interface import Fitted
from survlgd.models.remainder import Remainder
from survlgd.numerics.factors import AR1, Factors, _outliers, _selected, _WorkingModel, fit_factors
from survlgd.portfolio.portfolio import sealed

pytestmark = quietly


def book_paying(accounts, horizon):
    """From each account's EAD and its cash in each month watched, up to December 2024."""
    rows = []
    payments = []
    for number, (ead, cash) in enumerate(accounts):
        rows.append((f"{number:03}", ead, (pd.Period("2024-12") - len(cash)).start_time))
        payments += [(f"{number:03}", month, amount) for month, amount in enumerate(cash, 1)]
    return survlgd.Portfolio.from_frames(
        pd.DataFrame(rows, columns=["account_id", "ead", "default_date"]),
        pd.DataFrame(payments, columns=["account_id", "month", "amount"]),
        horizon=horizon,
        as_of="2024-12-31",
    )


# An AR(1) series


def ar1(spread, memory, months):
    return spread**2 * linalg.toeplitz(memory ** np.arange(months))


def test_the_root_of_a_process_is_the_cholesky_factor_of_its_covariance():
    close(AR1(0.3, 0.8).cholesky(4), np.linalg.cholesky(ar1(0.3, 0.8, 4)))


def test_a_series_goes_on_from_its_last_value_with_new_shocks():
    # A shock counts for 0.5 x the root of (1 - 0.8²), which is 0.3.
    first = 0.8 * 2 + 0.3 * 1
    second = 0.8 * first - 0.3 * 2
    series = AR1(0.5, 0.8).continued(np.array([[7.0, 5.0, 2.0]]), np.array([[1.0, -2.0]]))
    close(series, [[7, 5, 2, first, second]])


# The fit, against the same Gaussian model written with one dense covariance of the cells

VINTAGES = 6
MONTHS = 9
DISPERSION = np.array([0.5, 1.0, 2.0])
NOISE = np.array([0.004, 0.003, 0.002, 0.001, 0.0005, 0])
NO_FACTOR = (0.0, 0.8)
CHOICES = [NO_FACTOR] + [
    (spread, memory)
    for spread in (0.02, 0.04, 0.07, 0.11, 0.17, 0.26, 0.4, 0.6)
    for memory in (0.8, 0.92, 0.97)
]
PRIOR = np.array([1 / 2] + [1 / 48] * 24)


class Triangle:
    """Six vintages by three ages. The cell of vintage v and age t, from 0, falls in month v + t + 1."""

    def __init__(self, by_vintage=0.0, by_month=0.0, levels=(1.2, 1.0, 0.7)):
        cells = [(v, t, v + t + 1) for v in range(VINTAGES) for t in range(3) if v + t + 1 < VINTAGES]
        self.vintage, self.age, self.month = np.transpose(cells)
        self.expected = 300.0 + 40 * self.vintage - 50 * self.age
        self.expected[-1] = 0.5
        logs = by_vintage * np.array([0.6, -1, 1, -0.7, 0.2, 0])[self.vintage]
        logs += by_month * np.array([0, 0.5, -1, 1, 0.2, -0.8])[self.month]
        self.actual = self.expected * np.exp(logs) * np.array(levels)[self.age]
        # It starts from each age's own level, kept within a factor of 20.
        level = np.bincount(self.age, self.actual) / np.bincount(self.age, self.expected)
        self.linearise(np.log(np.clip(level, 1 / 20, 20))[self.age])

    def tables(self):
        actual, expected = np.zeros((2, VINTAGES, 3))
        actual[self.vintage, self.age] = self.actual
        expected[self.vintage, self.age] = self.expected
        return actual, expected, DISPERSION, NOISE

    def linearise(self, logs):
        """A quasi-Poisson cell is like a Gaussian reading of its log, of variance dispersion / mean."""
        mean = self.expected * np.exp(logs)
        self.reading = logs + self.actual / mean - 1
        self.error = np.diag(DISPERSION[self.age] / mean)

    def total(self, vintage, calendar, shock=0.0):
        """The covariance of the cells' readings. An age's free level has a variance of 10."""
        by_vintage = ar1(*vintage, VINTAGES) + np.diag(NOISE)
        by_month = ar1(*calendar, VINTAGES) + shock**2 * np.eye(VINTAGES)
        return (
            by_vintage[np.ix_(self.vintage, self.vintage)]
            + by_month[np.ix_(self.month, self.month)]
            + 10 * np.equal.outer(self.age, self.age)
            + self.error
        )

    def chances(self, processes):
        logs = [stats.multivariate_normal.logpdf(self.reading, cov=self.total(*each)) for each in processes]
        return special.softmax(logs + np.log(np.resize(PRIOR, len(processes))))

    def posterior(self, vintage, calendar, shock):
        """The mean and covariance of both lasting factors, end to end."""
        prior = linalg.block_diag(ar1(*vintage, VINTAGES), ar1(*calendar, VINTAGES))
        with_cells = prior[:, self.vintage] + prior[:, VINTAGES + self.month]
        gain = with_cells @ np.linalg.inv(self.total(vintage, calendar, shock))
        return gain @ self.reading, prior - gain @ with_cells.T


def near(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-5, atol=1e-7)


def test_the_posterior_of_the_lasting_factors_allows_for_passing_shocks():
    triangle = Triangle(by_vintage=0.3, by_month=0.2)
    processes = AR1(0.2, 0.9), AR1(0.3, 0.6)
    # The first draw has no shock, and each other a unit one of its own, so products give the covariance.
    shocks = np.vstack([np.zeros(18), np.eye(18)])
    drawn = _WorkingModel(*triangle.tables()).posterior(*processes, 0.1 * np.eye(VINTAGES), shocks)
    drawn = drawn[:, :12] @ linalg.block_diag(*(each.cholesky(VINTAGES) for each in processes)).T
    mean, covariance = triangle.posterior((0.2, 0.9), (0.3, 0.6), 0.1)
    near(drawn[0], mean)
    near((drawn - mean).T @ (drawn - mean), covariance)


def test_the_chances_of_each_process_and_shock_are_those_of_the_marginal_likelihood():
    triangle = Triangle(by_vintage=0.3, by_month=0.2)
    model = _WorkingModel(*triangle.tables())
    on_months = model.side(1, AR1(0.2, 0.9).cholesky(VINTAGES))
    joint = [on_months.given(shock * np.eye(VINTAGES)).log_posterior() for shock in (0, 0.2)]
    processes = [((0.2, 0.9), each, shock) for shock in (0, 0.2) for each in CHOICES]
    near(special.softmax(np.ravel(joint)), triangle.chances(processes))
    of_vintages = model.side(0, AR1(0.3, 0.6).cholesky(VINTAGES)).log_posterior()
    near(special.softmax(of_vintages), triangle.chances([(each, (0.3, 0.6)) for each in CHOICES]))


@pytest.mark.parametrize(("odds", "taken"), [(4.9, False), (5.1, True)])
def test_a_factor_moves_the_estimate_only_at_odds_of_over_five_to_one(odds, taken):
    assert (_selected(np.log([1] + [odds / 24] * 24)).sigma > 0) == taken


def factors_of(by_month, by_vintage=1.0):
    """Four years of vintages by twelve ages, in which 400 is usual and its variance the same."""
    month = np.arange(48)[:, None] + np.arange(1, 13)
    expected = 400.0 * (month < 48)
    level = np.resize(by_month, 60)[month] * np.resize(by_vintage, 48)[:, None]
    random = np.random.default_rng(0)
    return fit_factors(random.poisson(expected * level), expected, np.ones(12), np.zeros(48), 72, 200, random)


def test_a_calm_book_has_no_factor_season_or_shock():
    factors = factors_of(1.0)
    assert not factors.detected
    close([np.ptp(factors.season), factors.shock_variance, np.ptp(factors.calendar)], [0, 0, 0])


def test_a_high_last_quarter_passes_and_a_higher_level_lasts():
    quarter = factors_of(np.where(np.arange(60) >= 45, 3, 1))
    assert not quarter.detected
    assert np.exp(quarter.passing[45:]) == pytest.approx([3] * 3, rel=0.15)
    year = factors_of(np.where(np.arange(60) >= 36, 2, 1))
    assert np.exp(year.calendar[0, 48] - year.calendar[0, 20]) == pytest.approx(2, rel=0.1)
    # The months to come return to the mean, which is that of a lognormal.
    assert year.calendar[0, 60:].mean() == pytest.approx(
        np.log(np.exp(year.calendar[1:, 60:]).mean()), abs=0.03
    )


@pytest.mark.parametrize("size", [0.7, 1.3])
def test_a_last_quarter_that_is_only_somewhat_off_passes_too_and_is_named(size):
    factors = factors_of(np.where(np.arange(60) >= 45, size, 1))
    assert not factors.detected
    assert factors.latest_outliers == pytest.approx([size] * 3, rel=0.06)
    assert not len(factors_of(np.where(np.arange(60) // 3 == 14, size, 1)).latest_outliers)


@pytest.mark.parametrize("size", [5, 100])
def test_a_yearly_sale_that_passes_over_young_accounts_makes_no_poor_vintages(size):
    ages = np.arange(1, 13)
    month = np.arange(48)[:, None] + ages
    expected = 400.0 * (month < 48)
    random = np.random.default_rng(0)
    actual = random.poisson(expected * np.where((month % 12 == 11) & (ages >= 6), size, 1))
    factors = fit_factors(actual, expected, np.ones(12), np.zeros(48), 72, 200, random)
    assert not factors.detected
    assert factors.season[11] > 2


def test_a_high_december_is_a_season():
    factors = factors_of([1] * 11 + [2.5])
    assert not factors.detected
    assert factors.season == pytest.approx(np.array([1] * 11 + [2.5]) / 1.125, rel=0.03)


def test_shocks_from_month_to_month_widen_the_band_and_move_nothing():
    sizes = np.random.default_rng(1).lognormal(0, 0.1, 60)
    factors = factors_of(sizes)
    assert not factors.detected
    assert factors.shock_variance == pytest.approx(sizes[1:48].var(), rel=0.25)


def test_vintages_that_worsen_are_found():
    factors = factors_of(1.0, np.where(np.arange(48) >= 30, 0.7, 1))
    assert np.exp(factors.vintage[0, 35:45].mean() - factors.vintage[0, :25].mean()) == pytest.approx(
        0.7, rel=0.03
    )


@pytest.mark.parametrize(
    ("cash", "due", "outlying"), [(160, 100, True), (11_000, 10_000, False), (16, 10, False)]
)
def test_an_outlier_is_both_large_and_beyond_chance(cash, due, outlying):
    came = np.where(np.arange(11) == 5, cash, float(due))
    found = _outliers(came, np.full(11, float(due)), np.ones(11))
    close(found, np.where((np.arange(11) == 5) & outlying, 1.6, np.nan))


def test_a_season_moves_cash_and_adds_only_what_no_later_month_can_give():
    experience = Experience(11, SimpleNamespace(season=np.resize([2.0, 1], 12)), None, None, None)
    # From December, the first month is high; from January, the last.
    found = experience.in_season(np.full((2, 2), 10.0), np.array([0, 1]))
    close(found, [[25 * 2 / 3, 25 / 3], [10, 20]])


def test_a_month_in_which_every_vintage_paid_double_is_found_at_its_date():
    def cash(age):
        # September 2024 is three months before the as-of date.
        return [40 if month == age - 3 else 20 for month in range(1, age + 1)]

    book = book_paying([(1000, cash(age)) for age in range(1, 11)] * 5, horizon=4)
    table = survlgd.forecast(book, "chain-ladder").experience
    factor = table[table["kind"] == "calendar"].set_index("month")["factor"]
    assert list(factor.index) == list(pd.date_range("2024-03-31", "2024-12-31", freq="ME"))
    usual = factor.drop(pd.Timestamp("2024-09-30"))
    assert list(factor["2024-09-30"] / usual) == pytest.approx([2] * 9, rel=0.15)


def calm(months):
    """The rest of a `Factors`: no season and no shocks."""
    return np.ones(12), np.zeros(months), 0.0, True, np.zeros(0)


# The cells

HAZARDS = np.array([0.1, 0.2, 0.25])


def model_of(curve=(0.1, 0.28, 0.46), trained=None):
    """Every account's curve is this one, by default that of `HAZARDS`."""
    training = SimpleNamespace(months_seen=len(curve), economy=trained)
    return SimpleNamespace(
        model=SimpleNamespace(training_=training),
        preprocessor=SimpleNamespace(accounts_of=lambda book: book.accounts, economy_of=lambda book: None),
        curves=lambda sample: np.tile(curve, (len(sample), 1)),
    )


def uneven_accounts():
    """Twelve accounts of each age from 4 to 0. Some pay more than others, month after month."""
    random = np.random.default_rng(3)
    accounts = []
    for age in np.repeat([4, 3, 2, 1, 0], 12):
        ead = random.uniform(100, 900)
        keenness = random.uniform(0.02, 0.2)
        accounts.append((ead, ead * keenness * random.uniform(0.5, 1.5, age)))
    return accounts


@pytest.fixture(scope="module")
def uneven():
    return sealed(book_paying(uneven_accounts(), horizon=3))


def test_the_cells_set_cash_against_what_was_owed_times_the_models_rate(uneven):
    accounts = uneven_accounts()
    mean_ead = np.mean([ead for ead, _ in accounts])
    paid, due = np.zeros((2, 60, 3))
    to_come = []
    for at, (ead, cash) in enumerate(accounts):
        owed = ead
        for month, amount in enumerate(cash[:3]):
            paid[at, month] = amount / ead * np.sqrt(ead / mean_ead)
            due[at, month] = owed * HAZARDS[month] / ead * np.sqrt(ead / mean_ead)
            owed -= amount
        to_come.append(owed / ead * (1 - np.prod(1 - HAZARDS[len(cash) :])))
    actual, expected = (table.reshape(5, 12, 3).sum(axis=1) for table in (paid, due))
    cells = _Triangle.of(uneven, model_of())
    close([cells.actual, cells.expected], [actual, expected])
    close(cells.to_come, to_come)

    # Dispersion is squared residuals over cash, each with a twentieth of its mean over the ages.
    residual = paid - due * paid.sum(axis=0) / due.sum(axis=0)
    squares = (residual**2).sum(axis=0)
    cash = paid.sum(axis=0)
    dispersion = (squares + squares.mean() / 20) / (cash + cash.mean() / 20)
    close(cells.dispersion, dispersion)

    # A vintage's noise is the variance of its level, times the excess from the same accounts paying again.
    noise = []
    for vintage, months in enumerate([3, 3, 2, 1]):
        reached = residual[[len(cash) >= months for _, cash in accounts], :months]
        excess = (reached.sum(axis=1) ** 2).sum() / (reached**2).sum() - 1
        noise.append(excess * (expected[vintage] @ dispersion) / expected[vintage].sum() ** 2)
    assert min(noise[:3]) > 0
    close(cells.noise, [*noise, 0])


def test_accounts_that_make_up_for_a_poor_month_add_no_noise():
    accounts = [(100, cash[:age]) for cash in ([5, 15, 5], [15, 5, 15]) for age in (1, 2, 3)] * 9
    close(_Triangle.of(sealed(book_paying(accounts, horizon=3)), model_of()).noise, np.zeros(4))


def test_a_models_log_rate_counts_for_at_most_five(uneven):
    usual, sudden = (_Triangle.of(uneven, model_of([0, 0, last])).expected for last in (0.5, 0.9999))
    close(sudden, usual / 0.5 * (1 - np.exp(-5)))


@pytest.mark.parametrize(
    ("ages", "enough"),
    [
        ([3] * 31 + [2] * 3 + [1], True),
        ([3] * 32 + [2, 1], False),  # 99 payments
        ([3] * 40 + [2] * 40 + [0], False),  # the third vintage has not been watched
        ([3] * 40 + [2, 239], True),
        ([3] * 40 + [2, 240], False),  # twenty years ago
    ],
)
def test_a_drift_needs_a_hundred_payments_and_three_vintages(ages, enough):
    book = sealed(book_paying([(1000, [1] * age) for age in ages], horizon=3))
    assert (_Triangle.of(book, model_of()) is not None) == enough


@pytest.mark.parametrize(("most", "fewest"), [(361, 120), (180, 40)])
def test_a_large_book_is_thinned_to_the_most_cells(monkeypatch, most, fewest):
    monkeypatch.setattr(drift, "_MAX_CELLS", most)
    book = sealed(book_paying([(100, [1] * age) for age in (5, 4, 3) for _ in range(40)], horizon=3))
    assert fewest <= len(_Triangle.of(book, model_of()).rows) <= most / 3


# What the model has learned already


def learned(with_history, shown, without=(0.2, 0.1, 0.3)):
    """Three vintages of one account, each of which owes 0.8 and has a weight of its own."""
    cells = _Triangle(
        actual=None,
        expected=np.zeros((3, 2)),
        dispersion=None,
        noise=None,
        rows=np.arange(3),
        vintage=np.arange(3),
        weights=np.array([1, 3, 0.5]),
        unpaid=np.full(3, 0.8),
        to_come=np.array(without),
    )
    # The third month lies past the cells.
    monthly = np.array([[share / 4, 3 * share / 4, 0.05] for share in with_history])
    return cells.learned(Remainder(np.arange(len(monthly)), monthly), np.array(shown))


def test_the_learned_share_is_a_regression_of_the_log_pace_on_what_each_vintage_has_shown():
    # History takes the share of the balance from 2/8 to 3/8, and from 1/8 to 0.9/8. The third is closed.
    paces = [np.log(5 / 8) / np.log(6 / 8), np.log(7.1 / 8) / np.log(7 / 8)]
    weights = [1 * 0.2, 3 * 0.1]
    top = weights[0] * 0.6 * np.log(paces[0]) - weights[1] * 0.2 * np.log(paces[1])
    share = top / (weights[0] * 0.6**2 + weights[1] * 0.2**2)
    close(learned([0.3, 0.09], [0.6, -0.2, 0.4]), share * np.array([0.6, -0.2, 0.4]))


@pytest.mark.parametrize(("third", "without"), [(0.8, 0.3), (0.3, 0.8), (0.3, 0)])
def test_a_vintage_that_is_to_pay_all_or_nothing_has_no_pace_to_learn_from(third, without):
    shown = [0.6, -0.2, 0.4]
    close(learned([0.3, 0.09, third], shown, (0.2, 0.1, without)), learned([0.3, 0.09], shown))


@pytest.mark.parametrize(("with_history", "shown", "share"), [(0.7, 0.1, 1.5), (0.1, 0.1, 0), (0.7, 0, 0)])
def test_the_learned_share_is_from_nothing_to_one_and_a_half(with_history, shown, share):
    close(learned([with_history], [shown, 0.2, 0.4]), share * np.array([shown, 0.2, 0.4]))


# From factors to multipliers

BY_VINTAGE = np.array([1.3, 0.8, 1.1, 0.9, 1.2, 1.05, 9, 9, 9, 9])
BY_MONTH = np.array([9, 1.1, 0.7, 1.4, 0.95, 1.25, 0.85, 1.15, 0.6, 1.5])


@pytest.fixture
def known_factors(monkeypatch):
    """The fit gives the factors above, and draws of their squares. The model has learned half of it."""

    def fit(actual, expected, dispersion, noise, months, draws, random):
        powers = [1] + [2] * draws
        return Factors(
            *(np.outer(powers, np.log(each[:months])) for each in (BY_VINTAGE, BY_MONTH)), *calm(5)
        )

    monkeypatch.setattr(drift, "fit_factors", fit)
    monkeypatch.setattr(_Triangle, "learned", lambda self, remainder, shown: shown / 2)


def usual_level(expected, last_month=4, power=1):
    """By age: the mean factor of the cells up to that calendar month, weighted by their expected cash."""
    usual = []
    for age in range(3):
        vintages = range(last_month - age)
        factors = [(BY_VINTAGE[v] * BY_MONTH[v + age + 1]) ** power for v in vintages]
        usual.append(np.average(factors, weights=expected[vintages, age]))
    return usual


@pytest.mark.usefixtures("known_factors")
def test_the_usual_level_is_the_mean_factor_that_the_model_was_fitted_on(uneven):
    expected = _Triangle.of(uneven, model_of()).expected
    found = Experience.of(uneven, model_of(), None, 4, 0)
    assert found.past == 4
    assert found.factors.calendar.shape == (201, 10)
    for draw, power in ((0, 1), (200, 2)):
        usual = usual_level(expected, power=power)
        close(found.baseline[draw], [*usual, usual[-1]])  # the last age stands for later ones
    close(found.seen[0], [0, 1, 2, 3])
    close(found.seen[1], [1, 2, 3, 4])


@pytest.mark.usefixtures("known_factors")
@pytest.mark.parametrize("months_old", [0, 1])
def test_an_older_model_has_not_seen_the_latest_months(uneven, months_old):
    model = model_of(trained=SimpleNamespace(today=uneven.economy.today - months_old))
    usual = usual_level(_Triangle.of(uneven, model).expected, last_month=4 - months_old)
    close(Experience.of(uneven, model, None, 3, 0).baseline[0], usual, 1e-7)


@pytest.mark.usefixtures("known_factors")
def test_a_history_shows_its_recent_months_most_and_more_with_age(uneven):
    expected = _Triangle.of(uneven, model_of()).expected
    usual = usual_level(expected)
    shown = []
    for vintage, age in enumerate([4, 3, 2, 1]):
        months = range(min(age, 3))
        levels = [BY_VINTAGE[vintage] * BY_MONTH[vintage + t + 1] / usual[t] for t in months]
        weights = [expected[vintage, t] * np.exp(-(age - t) / 6) for t in months]
        shown.append(np.log(np.average(levels, weights=weights)) * age / (age + 2))
    # Nothing is known of this month's defaults, or of those to come.
    close(Experience.of(uneven, model_of(), None, 3, 0).learned, np.array([*shown, 0, 0]) / 2)


def three_vintages():
    """Of October, November and December, which is month 2. The one draw doubles the vintages' factors."""
    factors = Factors(np.log([BY_VINTAGE[:6], 2 * BY_VINTAGE[:6]]), np.log([BY_MONTH[:6]] * 2), *calm(3))
    usual = np.array([[1.02, 1.04, 1.06], [1.5, 1.6, 1.7]])
    return Experience(2, factors, usual, np.log([1.2, 0.9, 1.01, 1]), None)


def test_a_multiplier_is_vintage_times_calendar_month_over_what_is_learned_and_usual():
    # November's first month is December, and December's is January.
    november = 0.8 / 0.9 * np.array([0.7, 1.4, 0.95])
    december = 1.1 / 1.01 * np.array([1.4, 0.95, 1.25])
    both = np.array([november, december])
    close(three_vintages().multipliers(np.array([-1, 0]), 3), both / [1.02, 1.04, 1.06])
    close(three_vintages().multipliers(np.array([-1, 0]), 2, draw=1), 2 * both[:, :2] / [1.5, 1.6])


def test_vintages_and_months_beyond_the_factors_take_the_nearest():
    older = 1.3 / 1.2 * np.array([9, 9, 1.1])
    later = 0.9 * np.array([1.25, 1.25, 1.25])
    close(three_vintages().multipliers(np.array([-4, 2]), 3), np.array([older, later]) / [1.02, 1.04, 1.06])


@pytest.mark.usefixtures("known_factors")
def test_a_forecast_raises_each_months_share_left_to_the_power_of_its_multiplier():
    # All pay as `HAZARDS` say, so the chain ladder expects just that.
    book = book_paying([(1000, [100, 180, 180, 0][:age]) for age in (4, 3, 2, 1, 0)] * 12, horizon=3)
    model = survlgd.make_model("chain-ladder").fit(book)
    found = Experience.of(sealed(book), Fitted(model), None, 3, 0)
    # November's accounts owe 900. Their months 2 and 3 are January and February, numbered 5 and 6.
    own = BY_VINTAGE[3] / np.exp(found.learned[3])
    january, february = own * BY_MONTH[[5, 6]] / found.baseline[0, 1:]
    cash = 900 * (1 - 0.8**january * 0.75**february)
    close(survlgd.forecast(book, model).accounts.loc["003", "remaining_cash"], cash)
    close(survlgd.forecast(book, model, drift=False).accounts.loc["003", "remaining_cash"], 360)


def test_the_table_gives_each_factor_against_the_geometric_mean_of_those_seen(uneven):
    # The two vintages seen are r and 1 / r: r is 2 in the estimate, and 1 to 5 in the draws.
    vintage = np.log([[3 * r, 3 / r, 99] for r in (2, 1, 2, 3, 4, 5)])
    # The calendar's estimate lies outside its draws, and the limits stretch to hold it.
    calendar = np.log([[99, 1, 9]] + [[99, 1, 4]] * 5)
    found = Experience(
        2, Factors(vintage, calendar, *calm(3)), None, None, (np.array([0, 1]), np.array([1, 2]))
    )
    table = found.table(uneven, 0.5)
    assert list(table["kind"]) == ["vintage", "vintage", "calendar", "calendar"]
    assert list(table["month"].astype(str)) == ["2024-10-31", "2024-11-30", "2024-11-30", "2024-12-31"]
    by_hand = [[2, 2, 4], [1 / 2, 1 / 4, 1 / 2], [1 / 3, 1 / 3, 1 / 2], [3, 2, 3]]
    close(table[["factor", "low", "high"]], by_hand)


def test_a_strong_smooth_season_is_no_run_of_outliers():
    season = np.exp(0.5 * np.cos(np.arange(12) * np.pi / 6))
    assert factors_of(season).season == pytest.approx(season / season.mean(), rel=0.05)
