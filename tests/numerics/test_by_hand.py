"""The small numerical pieces, against arithmetic, plain loops, SciPy and statsmodels."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special, stats
from support import close

import survlgd
from survlgd.numerics import likelihoods
from survlgd.numerics.blocks import LocalBlocks, slices, weighted_product
from survlgd.numerics.estimates import INTERCEPT, Estimates, Scaling, clustered_meat, clustered_rows
from survlgd.numerics.likelihoods import LINKS
from survlgd.numerics.measures import (
    HighLow,
    Stability,
    best_of,
    choose_threshold,
    lgd_grade,
    r_squared,
    ranks_of,
    ranks_within,
    reaches,
    somers_d,
)
from survlgd.numerics.multinomial_hazards import Exit, ExitProblem
from survlgd.numerics.newton import Solution, invert, maximise, warm_start
from survlgd.numerics.partial_likelihood import CoxProblem
from survlgd.numerics.regression import Rows, fit_fractional, select_terms
from survlgd.numerics.regression_tree import grow
from survlgd.numerics.risk_sets import Calendar, CoxRows, Records


def rows_of(X, y, weights=None):
    y = np.array(y, float)
    weights = np.ones(len(y)) if weights is None else np.array(weights, float)
    return Rows(np.array(X, float).reshape(len(y), -1), y, weights)


# The tree


def tree_of(rows, categorical=(), min_accounts=1, max_depth=1, prune=False):
    return grow(rows, categorical, min_accounts, max_depth, prune)


def deviation(y, weights):
    return np.sqrt(np.average((y - np.average(y, weights=weights)) ** 2, weights=weights))


@pytest.mark.parametrize("seed", range(5))
def test_a_split_has_the_least_weighted_deviation_of_all_that_leave_enough_accounts(seed):
    random = np.random.default_rng(seed)
    X, y, weights = random.integers(0, 9, (20, 3)), random.random(20) ** 3, random.uniform(1, 9, 20)
    after = {}
    for column in range(3):
        values = np.unique(X[:, column])
        for cut in (values[1:] + values[:-1]) / 2:
            sides = (X[:, column] < cut, X[:, column] > cut)
            if min(side.sum() for side in sides) >= 4:
                after[column, cut] = sum(weights @ side * deviation(y, weights * side) for side in sides)
    column, cut = min(after, key=after.get)
    root = tree_of(rows_of(X, y, weights), min_accounts=4)
    assert (root.column, root.threshold) == (column, cut)
    left = X[:, column] < cut
    close([root.left.accounts, root.left.share], [left.sum(), weights @ left / weights.sum()])
    means = [np.average(y, weights=weights * side) for side in (left, ~left)]
    close(root.predict(X), np.where(left, *means))


def test_a_leaf_may_have_just_the_fewest_accounts_and_the_threshold_goes_left():
    rows = rows_of([1, 2, 4, 5], [0, 0, 1, 1])
    close(tree_of(rows, min_accounts=2).predict(np.array([[3], [3.001]])), [0, 1])
    assert tree_of(rows, min_accounts=3).left is None
    assert tree_of(rows, max_depth=0).left is None


def test_of_equal_splits_the_first_is_taken_and_a_useless_one_is_not():
    root = tree_of(rows_of([[7, 1, 1], [7, 2, 2], [7, 3, 3]], [0, 1, 0]))
    assert (root.column, root.threshold) == (1, 1.5)
    assert tree_of(rows_of([1, 1, 2, 2], [0, 1, 0, 1])).left is None


@pytest.mark.parametrize(("weight", "unseen"), [(1, 0.15), (2, 0.15), (3, 0.85)])
def test_levels_are_split_in_order_of_their_means_and_a_new_one_follows_the_weight(weight, unseen):
    rows = rows_of([0, 1, 2, 3], [0.9, 0.2, 0.8, 0.1], [weight, 2, weight, 2])
    root = tree_of(rows, categorical=[0])
    assert (root.left_levels, root.right_levels) == ((1, 3), (0, 2))
    close(root.predict(np.array([[0], [1], [9]])), [0.85, 0.15, unseen])


@pytest.mark.parametrize(("apart", "splits"), [(0.049, False), (0.051, True)])
def test_a_node_with_a_twentieth_of_the_roots_deviation_is_pure(apart, splits):
    # The root's deviation is 1 to three places, and that of its left node is `apart`.
    root = tree_of(rows_of([1, 2, 3, 4], [-apart, apart, 2, 2]), max_depth=2)
    assert (root.left.left is not None) == splits


@pytest.mark.parametrize("weights", [[1] * 16, [1, 1, 3, 3] * 4])
@pytest.mark.parametrize(("margin", "stays"), [(1.01, True), (0.99, False)])
def test_a_split_stays_only_if_it_beats_a_leaf_after_the_penalty(weights, margin, stays):
    # Each side has an RMSE of 1 around -gap or gap, so one leaf has sqrt(1 + gap²). The split has v = 3.
    n = sum(weights) ** 2 / sum(np.square(weights))
    gap = margin * np.sqrt(((n + 6) / (n - 3) / ((n + 2) / (n - 1))) ** 2 - 1)
    side = np.repeat([-1, 1], 8)
    rows = rows_of(side, gap * side + np.tile([-1, 1], 8), weights)
    assert (tree_of(rows, prune=True).left is not None) == stays


@pytest.mark.parametrize(("margin", "stays"), [(1.01, True), (0.99, False)])
def test_a_subtree_pays_for_all_its_leaves_and_splits(margin, stays):
    # The left half splits into two leaves without error. The right half is one leaf with an RMSE of 5.
    # So the tree has v = 5 and a squared error of 25 / 2, and one leaf has (1 + 25) / 2 + gap².
    gap = margin * np.sqrt(25 / 2 * ((16 + 10) / (16 - 5) / (18 / 15)) ** 2 - 13)
    y = np.append(np.repeat([-1, 1], 4) - gap, np.tile([-5, 5], 4) + gap)
    root = tree_of(rows_of(np.repeat([0, 1, 2], [4, 4, 8]), y), max_depth=2, prune=True)
    close(root.predict(np.array([[0], [1], [2]])), [-gap - 1, 1 - gap, gap] if stays else [0, 0, 0])


def test_no_split_stays_with_as_many_parameters_as_accounts():
    assert tree_of(rows_of([1, 2, 3], [0, 0, 1]), prune=True).left is None
    assert tree_of(rows_of([1, 2, 3, 4], [0, 0, 1, 1]), prune=True).left is not None


# Stepwise

# Sixteen accounts, on which these four are uncorrelated and have a variance of 1.
A, B, C = np.array(2 * list(product([-1.0, 1], repeat=3))).T
NOISE = A * B * C


@pytest.mark.parametrize(("criterion", "penalty"), [("aic", 2), ("bic", np.log(12.8))])
@pytest.mark.parametrize(("margin", "kept"), [(1.01, [0, 1]), (0.99, [])])
def test_a_term_enters_if_it_gains_the_penalty_of_each_of_its_columns(criterion, penalty, margin, kept):
    # The weights 1 and 3 make 16 accounts worth 32² / 80 = 12.8. The term gains 12.8 * log(1 + slope²).
    slope = margin * np.sqrt(np.exp(2 * penalty / 12.8) - 1)
    rows = rows_of(np.column_stack([A, B, C]), slope * A + NOISE, np.repeat([1, 3], 8))
    assert select_terms(rows, [[0, 1], [2]], criterion).tolist() == kept


def test_a_term_that_entered_first_leaves_once_others_explain_it():
    # Alone, the first column explains 2.5² / 2.25 = 2.78, and A only 2.25.
    rows = rows_of(np.column_stack([A + B + 0.5 * C, A, B]), 1.5 * A + B + 0.1 * NOISE)
    assert select_terms(rows, [[0], [1], [2]], "bic").tolist() == [1, 2]


@pytest.mark.parametrize(("accounts", "kept"), [(6, [0, 1, 2]), (5, [])])
def test_the_columns_are_at_most_half_as_many_as_the_accounts(accounts, kept):
    X = np.random.default_rng(0).normal(size=(accounts, 3))
    assert select_terms(rows_of(X, X.sum(axis=1)), [[0, 1, 2]], "aic").tolist() == kept


# Thresholds

RATES, WEIGHTS = np.array([0.02, 0.12, 0.18, 0.22]), np.array([1.0, 3, 2, 2])


def test_only_rounding_is_forgiven():
    assert reaches(np.array([0.7 - 0.4, 0.3 - 1e-8]), 0.3).tolist() == [True, False]
    assert best_of(np.array([0.1, 0.3, 0.1 + 0.2])) == 1
    assert best_of(np.array([0.1, 0.3, 0.3 + 1e-9])) == 2


def test_r_squared_is_weighted_and_is_0_where_nothing_varies():
    # The mean is 0.75, so the spread is 0.75² + 3 * 0.25² = 0.75.
    close(r_squared(np.array([0, 1]), np.array([0.5, 0.9]), np.array([1, 3])), 1 - (0.25 + 0.03) / 0.75)
    assert r_squared(np.ones(2), np.zeros(2), np.ones(2)) == 0


def test_a_rate_at_the_threshold_is_high():
    split = HighLow.at(0.18, RATES, WEIGHTS)
    low, high = (0.02 + 3 * 0.12) / 4, 0.2
    close(split.rate(np.array([0, 1, 0.25])), [low, high, 0.75 * low + 0.25 * high])
    assert HighLow.at(0.02, RATES, WEIGHTS) is None
    assert HighLow.at(0.23, RATES, WEIGHTS) is None


def test_thresholds_within_0_002_of_the_best_get_a_close_fit_until_none_is_left():
    rough = {0.05: 0.3, 0.1: 0.2981, 0.15: 0.2979, 0.2: 0.2969}
    exact = {0.05: 0.299, 0.1: 0.2985, 0.15: 0.2995}
    asked = []

    def chance_of_high(threshold, is_rough):
        """Chances whose rates miss the true ones by just enough for the R² above."""
        asked.append((threshold, is_rough))
        miss = np.sqrt(1 - (rough if is_rough else exact)[threshold]) * deviation(RATES, WEIGHTS)
        split = HighLow.at(threshold, RATES, WEIGHTS)
        return (RATES + miss - split.low) / (split.high - split.low)

    split, tried = choose_threshold(None, RATES, WEIGHTS, chance_of_high)
    assert [threshold for threshold, is_rough in asked if not is_rough] == [0.05, 0.1, 0.15]
    assert split.threshold == 0.15
    close(tried, list((rough | exact).items()))


def test_the_thresholds_run_from_a_twentieth_to_1():
    _, tried = choose_threshold(None, np.array([0, 1.0]), np.ones(2), lambda *_: np.array([0, 1]))
    close(tried[:, 0], np.linspace(0.05, 1, 20))


# Concordance and stability


def test_a_grade_includes_its_lower_bound():
    losses = np.array([0, 0.099, 0.1, 0.299, 0.3, 0.499, 0.5, 0.699, 0.7, 0.899, 0.9, 1])
    assert lgd_grade(1 - losses).tolist() == [0, 0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 5]


def test_ranks_are_dense_and_tie_what_differs_by_rounding():
    assert ranks_of(np.array([0.3, 0.1 + 0.2, 0.3 + 1e-12, 0.1])).tolist() == [1, 1, 2, 0]
    assert ranks_within(np.array([2, 0, 0, 2]), np.array([0, 1, 0, 1])).tolist() == [1, 2, 0, 3]


@pytest.mark.parametrize(("repeats", "strata"), [(1, 1), (3, 1), (2, 3)])
def test_somers_d_counts_every_pair_and_its_error_is_each_accounts_influence(repeats, strata):
    random = np.random.default_rng(0)
    score, grade, stratum = (random.integers(top, size=24) for top in (6, 3, strata))
    weights = random.uniform(1, 3, 24)
    account = np.arange(24) % (24 // repeats)

    def by_pairs(weights):
        agreed = total = 0
        for one, other in product(range(24), repeat=2):
            if grade[one] > grade[other] and stratum[one] == stratum[other]:
                total += weights[one] * weights[other]
                agreed += weights[one] * weights[other] * np.sign(score[one] - score[other])
        return agreed / total

    nudges = [1e-5 * weights * (account == each) for each in np.unique(account)]
    influence = [(by_pairs(weights + nudge) - by_pairs(weights - nudge)) / 2e-5 for nudge in nudges]
    rank = ranks_within(ranks_of(score), stratum)
    found = somers_d(rank, grade, weights, repeats, stratum if strata > 1 else None)
    close(found, [by_pairs(weights), np.linalg.norm(influence)], 1e-7)


def test_somers_d_needs_two_grades():
    assert np.isnan(somers_d(np.arange(3), np.ones(3), np.ones(3))).all()


def test_the_stability_index_gives_a_bin_that_emptied_half_an_account():
    # The shares go from 0.9, 0.1 and 0.5 / 10 to 0.95, 0.5 / 20 and 0.05.
    expected = 0.05 * np.log(0.95 / 0.9) + 0.075 * np.log(4)
    close(Stability.of(np.array([9, 1, 0, 0]), np.array([19, 0, 1, 0])).psi, expected)


# Clusters


def test_the_scores_of_a_cluster_add_up_across_blocks_before_they_are_squared():
    assert clustered_rows(np.array([-1, 0, 5, -1])).tolist() == [1, 2]
    shared = [(np.array([0, 5]), np.array([[1.0], [2]])), (np.array([0]), np.array([[3.0]]))]
    meat = np.array([[1 + 4 + 9 + 7.0**2]])  # with an account that stands alone
    close(clustered_meat(meat, shared), [[(1 + 3) ** 2 + 2**2 + 7**2]])


def in_pairs(count=30):
    """Accounts, and the same again at half the weight with each one's two halves as a cluster."""
    random = np.random.default_rng(1)
    x, weights = random.normal(2, 1, (count, 1)), random.uniform(1, 3, count)
    y = np.column_stack([random.integers(3, size=count), random.integers(1, 4, count), np.zeros(count, int)])
    twice = np.tile(np.arange(count), 2)
    return Rows(x, y, weights), Rows(x[twice], y[twice], weights[twice] / 2, twice)


def fractional(rows):
    return fit_fractional(replace(rows, y=rows.y[:, 1] / 4).blocks(), np.array([0]), LINKS["logit"])


def cox(rows):
    records = Records.single(rows.y[:, 1] - 1, rows.y[:, 0] > 0, rows.weights, 3)
    problem = CoxProblem(CoxRows(rows.X, rows.weights, records, rows.cluster).blocks(), "breslow")
    return problem.finish(problem.solve())[0]


def exits(rows):
    ways = [Exit(str(kind), kind, np.zeros(3, int), np.array([0]), np.zeros(0, int)) for kind in (0, 1)]
    return ExitProblem(rows, ways, None).fit([[0], [0]], np.zeros(3, bool))[0]


@pytest.mark.parametrize("fit", [fractional, cox, exits])
def test_an_account_cut_in_two_is_no_more_evidence_if_the_halves_are_a_cluster(fit):
    whole, halves = in_pairs()
    close(fit(halves).covariance, fit(whole).covariance, 1e-7)
    close(fit(replace(halves, cluster=None)).covariance, fit(whole).covariance / 2, 1e-7)


def test_clustered_errors_are_those_of_statsmodels():
    rows, _ = in_pairs()
    loan = np.arange(30) // 3
    peer = sm.GLM(rows.y[:, 1] / 4, sm.add_constant(rows.X), sm.families.Binomial()).fit(
        tol=1e-13, cov_type="cluster", cov_kwds={"groups": loan, "use_correction": False}
    )
    close(fractional(Rows(rows.X, rows.y, np.ones(30), loan)).covariance, peer.cov_params(), 1e-7)


def test_the_calendar_is_standardised_on_the_cells_seen_and_clustered_by_month():
    month = np.array([[7, 8], [8, 9]])
    values = np.array([[1.0, 4], [4, 100]])[..., None]
    calendar = Calendar.of(month, values, month < 9)
    close(calendar.standard, (values - 3) / np.sqrt(2))
    close(calendar.meat(np.array([[1.0, 2], [3, 4]])[..., None]), [[1 + (2 + 3) ** 2 + 4**2]])
    with pytest.raises(survlgd.FitError, match="accounts of one age"):
        Calendar.of(month, np.array([[1.0, 4], [1, 100]])[..., None], month < 9)


# Scaling, blocks and estimates


def test_moments_add_up_over_blocks_and_leave_out_what_has_no_weight():
    X = np.array([[1, 5, 2], [2, 5, 4], [50, 5, 0], [4, 5, 1], [0, 5, 3.0]])
    rows = rows_of(X, np.zeros(5), [1, 2, 0, 3, 2])
    scaling = Scaling.learn(LocalBlocks([rows.where(part) for part in ([0, 1], [2], [3, 4])]))
    covariance = np.cov(X[:, [0, 2]].T, aweights=rows.weights, bias=True)
    first, last = np.sqrt(np.diag(covariance))
    close([scaling.rows, scaling.weight, scaling.effective_rows], [4, 8, 64 / 18])
    close(scaling.mean, [17 / 8, 5, 19 / 8])
    close(scaling.spread, [first, 0, last])
    close(scaling.correlation[0], [1, 0, covariance[0, 1] / first / last])
    close(scaling.standardise(X, np.array([2]))[0], [1, (2 - 19 / 8) / last])
    close(scaling.back(np.array([2])) @ [3, 2], [3 - 2 * 19 / 8 / last, 2 / last])
    scaling.check_enough_rows(3, 3)
    with pytest.raises(survlgd.FitError, match="4 accounts are too few for 4 terms"):
        scaling.check_enough_rows(4, 3)


def test_a_column_is_dropped_if_those_before_it_explain_it():
    # Alone, the first column explains 2.5² / 2.25 = 2.78, and A only 2.25.
    X = np.column_stack([A, A + B, B, np.ones(16), A + 1e-4 * C, A + 1e-6 * NOISE])
    scaling = Scaling.learn(rows_of(X, A).blocks())
    assert scaling.independent(range(6)).tolist() == [0, 1, 4]
    assert scaling.independent([2, 1, 0]).tolist() == [2, 1]


@pytest.mark.parametrize("rows", [0, 1, 10_001, 123_457])
def test_slices_take_every_row_once(rows):
    taken = np.concatenate([np.arange(rows + 5)[part] for part in slices(rows, 40)])
    assert np.array_equal(taken, np.arange(rows))


@pytest.mark.parametrize("weight", [4, -4])
def test_a_weighted_product_takes_weights_of_either_sign(weight):
    X = np.array([[1.0], [3]])
    close(weighted_product(X, np.array([2, weight]), X), [[2 + 9 * weight]])


def estimates(variances, drift=(0, 0), value=-1.0, converged=True):
    solution = Solution(np.array([1.0, 2]), value, np.eye(2), np.array(drift, float), converged, 3)
    meat = np.array([[variances[0], 1], [1, variances[1]]])
    return Estimates.of(solution, np.eye(2), meat, np.eye(2), [("main", INTERCEPT), ("main", 1)])


def test_a_larger_error_is_taken_where_chosen_and_keeps_the_correlation():
    own = estimates([4, 9])
    close(own.with_larger_errors(estimates([16, 81]), np.array([False, True])).covariance, [[4, 3], [3, 81]])
    close(own.with_larger_errors(estimates([1, 1]), np.array([True, True])).covariance, own.covariance)


def test_a_coefficient_that_still_drifts_has_no_error():
    close(estimates([4, 9], drift=[0.009, 0.001]).std_errors, [2, np.inf])
    close(estimates([4, 9], drift=[-0.011, 0]).std_errors, [np.inf, 3])


def test_joined_factors_are_independent_and_weigh_by_their_shares():
    joined = Estimates.joined([estimates([4, 9]), estimates([1, 16], value=-3, converged=False)], [1, 0.5])
    close(joined.covariance, [[4, 1, 0, 0], [1, 9, 0, 0], [0, 0, 1, 1], [0, 0, 1, 16]])
    assert (joined.log_likelihood, joined.converged, joined.steps) == (-2.5, False, 6)


# Newton's method


def test_a_step_that_overshoots_is_cut_to_ten_and_then_halved():
    tried = []

    def hyperbola(theta):
        """Newton's step from x is -x(1 + x²), which is -30 from 3."""
        tried.append(theta[0])
        height = np.hypot(1, theta[0])
        return -height, -theta / height, np.array([[height**-3]])

    solution = maximise(hyperbola, np.array([3.0]))
    close(tried[:3], [3, 3 - 10, 3 - 5])
    close([solution.theta[0], solution.value, solution.drift[0]], [0, -1, 0])
    assert solution.converged


def test_steps_that_hold_may_grow_fourfold():
    tried = []

    def parabola(theta):
        tried.append(theta[0])
        return -((theta[0] - 300) ** 2) / 2, 300 - theta, np.eye(1)

    assert maximise(parabola, np.zeros(1)).steps == 5
    close(tried, [0, 10, 50, 210, 300])


def test_a_likelihood_that_rises_for_ever_settles_with_a_drift():
    # Each step is 1 and gains exp(-x), which is under 1e-10 from 24 on. The third such step is not taken.
    solution = maximise(lambda x: (-np.exp(-x[0]), np.exp(-x), np.exp(-x)[None]), np.zeros(1))
    close([solution.theta[0], solution.drift[0]], [26, 1])
    assert solution.converged
    assert warm_start(solution) is None
    close(warm_start(replace(solution, theta=np.array([-4.9]))), [-4.9])


def test_a_likelihood_that_never_settles_has_not_converged():
    solution = maximise(lambda x: (x[0], np.ones(1), np.eye(1)), np.zeros(1))
    assert (solution.converged, solution.steps) == (False, 80)
    assert warm_start(replace(solution, theta=np.zeros(1))) is None


def test_a_negative_curvature_counts_by_its_size():
    close(invert(np.diag([4.0, -2])), np.diag([0.25, 0.5]))


# The likelihoods' values. Their derivatives are checked against these elsewhere.

INDEX = np.array([-1.5, 0.2, 1.1])
CDFS = {"logit": stats.logistic, "probit": stats.norm, "loglog": stats.gumbel_r, "cloglog": stats.gumbel_l}


@pytest.mark.parametrize("name", CDFS)
def test_each_link_is_its_distribution_function(name):
    link, mean, y = LINKS[name], CDFS[name].cdf(INDEX), np.array([0.1, 0.5, 0.8])
    close(link.mean(INDEX), mean)
    close(link.index(mean), INDEX)
    found = likelihoods.bernoulli(link)([INDEX], y)
    close(found.value, y * np.log(mean) + (1 - y) * np.log(1 - mean))
    close((found.expected or found.information)[0][0], CDFS[name].pdf(INDEX) ** 2 / (mean * (1 - mean)))
    upper, lower = INDEX, INDEX - 0.5
    chances = [mean[0], mean[1] - CDFS[name].cdf(lower[1]), CDFS[name].sf(lower[2])]
    close(likelihoods.ordinal(link, 3)([upper, lower], np.arange(3)).value, np.log(chances))


def test_the_logit_keeps_its_tails():
    tails = LINKS["logit"].tails(np.array([-900.0, 900]))
    close([tails.log_cdf, tails.log_sf], [[-900, 0], [0, -900]])


@pytest.mark.parametrize(("form", "phi"), [("dispersion", np.exp(1)), ("sigma", special.expit(-1) ** -2 - 1)])
def test_the_beta_likelihood_is_the_beta_density(form, phi):
    y, mean = np.array([0.1, 0.5, 0.8]), special.expit(INDEX)
    found = likelihoods.beta(LINKS["logit"], form)([INDEX, np.full(3, -1.0)], y)
    close(found.value, stats.beta.logpdf(y, mean * phi, (1 - mean) * phi))


def test_the_likelihoods_of_a_rate_of_0_inside_and_of_1():
    y, normal = np.array([0, 0.4, 1]), stats.norm(0.3, 0.5)
    found = likelihoods.tobit([np.full(3, 0.3), np.full(3, np.log(0.5))], y)
    close(np.exp(found.value), [normal.cdf(0), normal.pdf(0.4), normal.sf(1)])
    found = likelihoods.trinomial([np.full(3, np.log(2)), np.full(3, np.log(5))], y)
    close(np.exp(found.value), [2 / 8, 1 / 8, 5 / 8])
