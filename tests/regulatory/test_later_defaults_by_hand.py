"""A frozen model or rating system on later defaults, in each view, against scipy and plain loops."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import all_said, close, quietly, table

import survlgd
from survlgd.regulatory import open_workouts

pytestmark = quietly
FITTED = "2023-06-30"
FIGURES = ["accounts", "value", "statistic", "p_value"]


def cohort(date, size, scale, seed):
    """Defaults of 100 that pay `first` and `second` in their two months, and less where x is high."""
    random = np.random.default_rng(seed)
    x = random.permutation(size) / size + random.uniform(0, 0.01, size)
    first, second = scale * (1.5 - x) * random.uniform(5, 25, (2, size))
    kind = np.resize(["a", "b"], size)
    columns = {"default_date": date, "ead": 100.0, "x": x, "kind": kind, "first": first, "second": second}
    return pd.DataFrame(columns)


def history(scale):
    """40 defaults to learn on; then 12 finished ones of 2023, and of 2024 9 finished and 20 aged 1."""
    cohorts = [
        cohort("2023-01-15", 40, 1, seed=1),
        cohort("2023-09-15", 12, scale, seed=2),
        cohort("2024-01-15", 9, scale, seed=3),
        cohort("2024-05-15", 20, scale, seed=4).assign(second=np.nan),
    ]
    return pd.concat(cohorts, ignore_index=True)


def book_from(rows, **settings):
    rows = rows.rename_axis("account_id")
    payments = rows[["first", "second"]].set_axis([1, 2], axis=1).reset_index()
    payments = payments.melt("account_id", var_name="month", value_name="amount").dropna()
    accounts = rows.drop(columns=["first", "second"]).reset_index()
    settings = {"horizon": 2, "as_of": "2024-06-30"} | settings
    return survlgd.Portfolio.from_frames(accounts, payments.astype({"month": int}), **settings)


def later_of(rows):
    return rows[rows["default_date"] > FITTED]


def projected_lgd(rows, counts=1):
    """An open workout pays in month 2 the share of its balance that the finished ones paid of theirs."""
    owed = 100 - rows["first"]
    pattern = (counts * rows["second"]).sum() / (counts * owed)[rows["second"].notna()].sum()
    return (owed - rows["second"].fillna(pattern * owed)) / 100


def resamples(size):
    return np.random.default_rng(size).multinomial(size, [1 / size] * size, 8)


@pytest.fixture
def known_resamples(monkeypatch):
    """Each pool's bootstrap takes `resamples` of its workouts, in the book's order."""
    monkeypatch.setattr(open_workouts, "random_groups", lambda loans, *_: (np.arange(len(loans)), len(loans)))
    monkeypatch.setattr(open_workouts, "draw_counts", lambda groups, *_: resamples(groups).astype(float))


def row(result, test, view, segment="all", year=0):
    tests = result.tests.fillna({"year": 0})
    keys = {"test": test, "view": view, "segment": segment, "year": year}
    (position,) = np.flatnonzero((tests[list(keys)] == pd.Series(keys)).all(axis=1))
    return tests.iloc[position]


def paired(realised, estimated):
    """The figures of the test that the estimates are too low."""
    test = stats.ttest_1samp(realised - estimated, 0, alternative="greater")
    return [len(realised), test.statistic, test.statistic, test.pvalue]


@pytest.fixture(scope="module")
def model():
    return survlgd.Cox("x").fit(book_from(history(1)).rewind(FITTED))


WORSE_AND_BETTER = pytest.mark.parametrize("scale", [0.85, 1.3], ids=["worse", "better"])


@WORSE_AND_BETTER
def test_a_models_closed_and_to_date_views_are_one_sided_t_tests(model, scale):
    rows = history(scale)
    book = book_from(rows)
    result = survlgd.validate(book, model=model)
    later = later_of(rows)
    curve = model.predict_curve(book).to_numpy()[later.index]
    finished = later["second"].notna().to_numpy()
    so_far = 1 - later[["first", "second"]].sum(axis=1) / 100
    expected_so_far = 1 - np.where(finished, curve[:, 1], curve[:, 0])
    close(row(result, "t_test", "closed")[FIGURES], paired(so_far[finished], 1 - curve[finished, 1]))
    close(row(result, "t_test", "to date")[FIGURES], paired(so_far, expected_so_far))
    means = row(result, "t_test", "to date")[["mean_realised", "mean_estimated", "variance"]]
    close(means, [so_far.mean(), expected_so_far.mean(), (so_far - expected_so_far).var()])

    # A model has no pools, so its 41 later defaults are cut into fifths by estimate.
    by_estimate = np.argsort(1 - curve[:, 1])
    for name, part in zip("12345", np.split(by_estimate, [9, 17, 25, 33]), strict=True):
        close(
            row(result, "t_test", "to date", name)[FIGURES], paired(so_far.iloc[part], expected_so_far[part])
        )
    of_2023 = row(result, "t_test", "to date", year=2023)
    close(of_2023[FIGURES], paired(so_far.iloc[:12], expected_so_far[:12]))

    projected = row(result, "t_test", "projected")
    close(projected["mean_estimated"], 1 - curve[:, 1].mean())
    gap = projected["mean_realised"] - projected["mean_estimated"]
    close(projected["p_value"], stats.t.sf(gap / projected["std_error"], 41 - 1))


@pytest.mark.usefixtures("known_resamples")
@WORSE_AND_BETTER
def test_a_systems_projected_and_final_views_are_one_sided_on_the_error_of_a_plain_refit(scale):
    rows = history(scale)
    book = book_from(rows)
    calibration = survlgd.calibrate(book.rewind(FITTED), margin_a=0.01)
    result = survlgd.validate(book, model=calibration)
    lgd = projected_lgd(rows)
    average = lgd.iloc[:40].mean()
    final = average + 0.15 + 0.01 + calibration.estimates["margin_c"].iloc[0]
    close(result.accounts["realised_lgd"], lgd.iloc[40:])
    close(row(result, "t_test", "closed")[FIGURES], paired(lgd.iloc[40:61], average))
    assert row(result, "t_test", "to date")["note"].startswith("not evaluated")
    assert set(result.tests.query("test == 't_test'")["segment"]) == {"all"}

    for year, chosen in ((0, slice(40, 81)), (2023, slice(40, 52)), (2024, slice(52, 81))):
        draws = [
            np.average(projected_lgd(rows, counts).iloc[chosen], weights=counts[chosen])
            for counts in resamples(81)
        ]
        error = np.std(draws)
        size = chosen.stop - chosen.start
        for test, estimate in (("t_test", average), ("final_t_test", final)):
            found = row(result, test, "projected", year=year)
            statistic = (lgd.iloc[chosen].mean() - estimate) / error
            close(found[FIGURES], [size, statistic, statistic, stats.t.sf(statistic, size - 1)])
            close(found[["std_error", "variance"]], [error, size * error**2])


@pytest.mark.usefixtures("known_resamples")
def test_each_pool_is_tested_against_its_own_average_with_its_own_error():
    rows = history(0.85)
    book = book_from(rows)
    result = survlgd.validate(book, model=survlgd.calibrate(book.rewind(FITTED), "kind"))
    sums = np.zeros(8)
    sizes = np.zeros(8)
    for name, pool in rows.groupby("kind"):
        later = (pool["default_date"] > FITTED).to_numpy()
        average = projected_lgd(pool)[~later].mean()
        counts = resamples(len(pool))
        gaps = np.array([(each * (projected_lgd(pool, each) - average))[later].sum() for each in counts])
        found = row(result, "t_test", "projected", name)
        error = np.std(gaps / counts[:, later].sum(axis=1))
        close(found[["std_error", "value"]], [error, (projected_lgd(pool)[later].mean() - average) / error])
        sums += gaps
        sizes += counts[:, later].sum(axis=1)
    close(row(result, "t_test", "projected")["std_error"], np.std(sums / sizes))
    # The pools had 20 defaults each, and now have 21 and 20.
    shift = (21 / 41 - 0.5) * np.log(42 / 41) + (20 / 41 - 0.5) * np.log(40 / 41)
    close(row(result, "psi_segments", "")["value"], shift)


def test_later_defaults_began_after_the_models_date_and_have_been_watched_for_a_month(model):
    dates = [FITTED, "2023-07-01", "2023-08-01", "2024-06-01"]
    rows = cohort("", 4, 1, seed=5).assign(default_date=dates)
    rows.loc[3, ["first", "second"]] = np.nan
    result = survlgd.validate(book_from(rows), model=model)
    assert result.accounts.index.tolist() == [1, 2]
    assert result.tests["year"].isna().all()


def welch(part, score):
    """Between the halves, of the recovery to date less the mean of those of the same age."""
    rate = part[["first", "second"]].sum(axis=1) / 100
    young = part["second"].isna()
    residual = rate - np.where(young, rate[young].mean(), rate[~young].mean())
    upper = score > np.median(score)
    test = stats.ttest_ind(residual[upper], residual[~upper], equal_var=False)
    return [len(part), test.statistic, test.statistic, test.pvalue]


def test_homogeneity_is_welchs_two_sided_test_between_a_pools_halves(model):
    rows = pd.concat([history(1), cohort("2024-02-15", 20, 1, seed=6)], ignore_index=True)
    book = book_from(rows)
    result = survlgd.validate(book, model=survlgd.calibrate(book.rewind(FITTED), pools=2, model=model))
    later = later_of(rows)
    # The predicted LGD rises with x, and the pools are cut at the 20th of the 40 earlier defaults.
    cut = np.sort(rows["x"].iloc[:40])[19]
    for name, part in (("1", later[later["x"] <= cut]), ("2", later[later["x"] > cut])):
        close(row(result, "homogeneity", "to date", name)[FIGURES], welch(part, part["x"]))


@pytest.mark.parametrize(("size", "scale", "tested"), [(20, 1, True), (19, 1, False), (20, 0, False)])
def test_without_a_model_the_halves_are_by_exposure_and_need_ten_each_and_some_recovery(size, scale, tested):
    later = cohort("2024-01-15", size, scale, seed=6).assign(ead=np.arange(size) + 100.0)
    book = book_from(pd.concat([history(1).iloc[:40], later], ignore_index=True))
    result = survlgd.validate(book, model=survlgd.calibrate(book.rewind(FITTED)))
    rate = ((later["first"] + later["second"]) / later["ead"]).to_numpy()
    expected = stats.ttest_ind(rate[10:], rate[:10], equal_var=False).pvalue if tested else np.nan
    close(row(result, "homogeneity", "to date", "(whole book)")["p_value"], expected)


def test_a_models_rate_is_measured_at_its_own_horizon_and_discount_rate():
    rows = history(1)
    model = survlgd.Cox("x").fit(book_from(rows, horizon=1, rate=0.2).rewind(FITTED))
    accounts = survlgd.validate(book_from(rows), model=model).accounts
    close(accounts["realised_lgd"], 1 - later_of(rows)["first"] / 100 / 1.2 ** (1 / 12))
    assert accounts["finished"].all()


def test_a_model_of_outcomes_is_tested_on_outcomes():
    rows = history(0.85).dropna()
    outcomes = rows[["default_date", "ead", "x"]].assign(lgd=projected_lgd(rows), account_id=rows.index)
    model = survlgd.make_model("mean").fit(survlgd.Portfolio.from_frames(outcomes.iloc[:40]))
    result = survlgd.validate(survlgd.Portfolio.from_frames(outcomes), model=model)
    expected = paired(outcomes["lgd"].iloc[40:], outcomes["lgd"].iloc[:40].mean())
    for view in ("closed", "to date"):
        close(row(result, "t_test", view)[FIGURES], expected)
    close(row(result, "t_test", "projected")["mean_realised"], outcomes["lgd"].iloc[40:].mean())


TWO = """account_id,default_date,ead,close_date,rate
    OLD,2021-01-15,300,2022-01-31,0.06
    NEW,2023-07-15,100,2024-07-31,0.07"""
TWO_CASH = "account_id,month,amount,drawing\nOLD,12,110,0\nNEW,12,{},22"
RATES = table("date,euribor\n2020-12-31,0.01\n2023-06-30,0.05")


@pytest.mark.parametrize(
    ("settings", "today", "cash", "lgd"),
    [
        # Each way of giving the rate comes to 10%.
        ({"rates": RATES}, RATES, 77, (100 + 20 - 70) / 100),
        ({"add_on": 0.03}, None, 77, (100 + 20 - 70) / 100),
        ({"rates": 0.08, "add_on": 0.02, "drawings_in_ead": True}, None, 77, (100 + 20 - 70) / 120),
        # 15 was 5% of the EAD then, which is 20 of today's 400.
        ({"rates": 0.1, "indirect_costs": 15, "cost_key": "account"}, None, 77, (100 + 10 + 20 - 70) / 100),
        ({"rates": 0.1}, None, 143, 0),
        ({"preset": "ifrs9"}, None, 143, (100 + (22 - 143) / 1.07) / 100),
    ],
)
def test_a_systems_later_defaults_are_measured_as_its_calibration_was(settings, today, cash, lgd):
    book = survlgd.Portfolio.from_frames(table(TWO), table(TWO_CASH.format(cash)), horizon=1)
    system = survlgd.calibrate(book.rewind(FITTED), **settings).rating_system
    close(survlgd.validate(book, model=system, rates=today).accounts["realised_lgd"], [lgd])


def test_a_later_default_that_continues_an_earlier_one_is_not_tested_and_a_later_chain_counts_once():
    accounts = """account_id,facility_id,default_date,ead,close_date,outcome
        OLD,F,2023-01-15,100,2023-05-31,cured
        OLD2,F,2023-08-15,100,2023-10-31,written_off
        NEW,G,2023-07-15,100,2023-09-30,cured
        NEW2,G,2024-01-15,100,2024-07-31,written_off"""
    payments = table("account_id,month,amount\nNEW2,6,66")
    book = survlgd.Portfolio.from_frames(table(accounts), payments, horizon=1, rate=0.1)
    tested = survlgd.validate(book, model=survlgd.calibrate(book.rewind(FITTED))).accounts
    assert tested.index.tolist() == ["NEW"]
    close(tested["realised_lgd"], [1 - 66 / 1.1 / 100])


@pytest.mark.parametrize(("late", "warned"), [(3, False), (3.1, True)])
def test_late_cash_of_over_one_percent_of_the_earlier_exposure_is_warned_of(late, warned):
    payments = table(f"account_id,month,amount\nOLD,2,50\nOLD,3,{late}\nNEW,1,20")
    book = survlgd.Portfolio.from_frames(table(TWO), payments, horizon=2, as_of="2024-07-31")
    result = survlgd.validate(book, model=survlgd.calibrate(book.rewind(FITTED), rates=0.1))
    assert ("after the maximum recovery period" in " ".join(result.warnings)) == warned


def test_later_defaults_whose_months_ahead_nobody_has_shown_are_counted(model):
    young = history(1).iloc[-20:]
    assert "20 later defaults have months" in " ".join(
        survlgd.validate(book_from(young), model=model).warnings
    )


def test_the_summary_calls_the_estimates_too_low_only_where_they_are(model):
    worse, better = (survlgd.validate(book_from(history(scale)), model=model) for scale in (0.5, 1.5))
    assert all_said(worse).count(": the estimates are too low") == 3
    assert "takes 41 later defaults" in worse.summary()[0]
    assert "of which 20 are still open" in worse.summary()[0]
    assert "size no margin" in all_said(worse)
    assert all_said(better).count("no sign that the estimates are too low") == 3
    assert "size no margin" not in all_said(better)


def test_a_drivers_stability_is_that_of_the_later_defaults_against_training():
    rows = history(1)
    rows.loc[40:, "kind"] = ["a"] * 31 + ["b"] * 10
    book = book_from(rows)
    result = survlgd.validate(book, model=survlgd.Cox("kind").fit(book.rewind(FITTED)))
    shift = (31 / 41 - 0.5) * np.log(62 / 41) + (10 / 41 - 0.5) * np.log(20 / 41)
    close(row(result, "psi_driver", "", "kind")[["accounts", "value"]], [41, shift])
