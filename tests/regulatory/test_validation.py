import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import close

import survlgd

RANDOM = np.random.default_rng(0)
ESTIMATED = RANDOM.uniform(0, 0.7, 400).round(2)
DATA = pd.DataFrame(
    {"estimated_lgd": ESTIMATED, "realised_lgd": (ESTIMATED + RANDOM.normal(0.02, 0.3, 400)).clip(0).round(2)}
)
DATA = DATA.assign(
    ead=RANDOM.lognormal(size=400),
    segment=RANDOM.choice(["a", "b"], 400),
    months_in_default=RANDOM.choice([0, 12, 36], 400),
)
EDGES = [0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1]
FOUR = pd.DataFrame({"estimated_lgd": [0.2, 0.4, 0.6, 0.8], "realised_lgd": [0.1, 0.7, 0.5, 0.9], "ead": 100})


def whole(*sources, **settings):
    return survlgd.validate(*sources, **settings).tests.query("segment == 'all'").set_index("test")


def test_t_tests_agree_with_scipy():
    tests = survlgd.validate(DATA).tests
    for query, rows, sides in (
        ("test == 't_test' and segment == 'all'", DATA, "greater"),
        ("test == 't_test' and segment == 'b'", DATA.query("segment == 'b'"), "greater"),
        (
            "test == 'elbe_t_test' and segment == 'all' and years_in_default == 3",
            DATA.query("months_in_default == 36"),
            "two-sided",
        ),
    ):
        expected = stats.ttest_rel(rows["realised_lgd"], rows["estimated_lgd"], alternative=sides)
        close(
            tests.query(query)[["accounts", "value", "p_value"]],
            [[len(rows), expected.statistic, expected.pvalue]],
        )


def test_gauc_is_somers_d_given_the_estimate():
    estimated, realised = np.digitize(DATA[["estimated_lgd", "realised_lgd"]], EDGES).T
    row = whole(DATA, earlier_gauc=0.75).loc["gauc"]
    close(row["value"], (stats.somersd(estimated, realised).statistic + 1) / 2)
    assert abs(row["value"] - (stats.somersd(realised, estimated).statistic + 1) / 2) > 1e-3
    close(row["p_value"], stats.norm.sf((0.75 - row["value"]) / row["std_error"]))
    draws = [
        stats.somersd(estimated[rows], realised[rows]).statistic / 2
        for rows in np.random.default_rng(1).integers(400, size=(300, 400))
    ]
    assert row["std_error"] == pytest.approx(np.std(draws), rel=0.12)


def test_the_case_worked_by_hand():
    reference = pd.DataFrame({"estimated_lgd": [0.2, 0.2, 0.2, 0.2, 0.4, 0.4, 0.6, 0.8]})
    values = whole(FOUR, reference)["value"]
    close(values[["t_test", "gauc", "psi"]], [2 * 0.05 / np.sqrt(0.11 / 3), 5 / 6, 0.5 * np.log(2)])
    close(values[["loss_capture", "clar", "loss_shortfall"]], [11 / 13, 7 / 8, 1 - 2 / 2.2])


def test_what_the_data_cannot_support_is_not_evaluated():
    tests = whole(pd.DataFrame({"estimated_lgd": [0.3], "realised_lgd": [0.0]}))
    assert list(tests.index) == [
        "t_test",
        "elbe_t_test",
        "gauc",
        "psi",
        "loss_capture",
        "clar",
        "loss_shortfall",
    ]
    assert tests["value"].isna().all()
    assert tests["note"].str.match(r"not evaluated: \w+").all()


def test_a_segment_empty_in_one_file_is_noted_and_percentages_are_asked_about():
    row = whole(FOUR, FOUR.assign(estimated_lgd=0.05)).loc["psi"]
    assert row["value"] > 1
    assert "5 segments empty in one file" in row["note"]
    with pytest.raises(survlgd.InputError, match="rate_unit='percent'"):
        survlgd.validate(FOUR * 100)


def test_there_is_no_gauc_where_every_realised_lgd_is_alike():
    alike = pd.DataFrame({"estimated_lgd": [0.1, 0.5, 0.9], "realised_lgd": 0.0})
    assert whole(alike).loc["gauc", "note"].startswith("not evaluated: every realised LGD")
    assert "AUC is" not in repr(survlgd.validate(alike))


def test_the_gauc_of_pools_is_on_the_pools():
    # Both pools lie in one of the twelve segments. Realised grades are 0, 1 and 1, 2: 3 of 4 pairs agree,
    # and one is tied.
    table = pd.DataFrame(
        {
            "estimated_lgd": [0.62, 0.62, 0.68, 0.68],
            "realised_lgd": [0.1, 0.65, 0.66, 0.9],
            "segment": list("aabb"),
        }
    )
    tests = survlgd.validate(table).tests
    assert tests.loc[tests["test"] == "gauc", "value"].iloc[0] == pytest.approx((3 / 4 + 1) / 2)


def test_monthly_rows_count_each_account_once_at_a_reference_age():
    rows = [(account, month, 0.5, 0.4 + account / 100) for account in range(20) for month in range(30)]
    table = pd.DataFrame(rows, columns=["account_id", "months_in_default", "elbe", "realised_lgd"])
    with pytest.warns(survlgd.SurvlgdWarning, match="rows"):
        tests = survlgd.validate(table.assign(lgd_in_default=0.6)).tests.query("segment == 'all'")
    at_one_year = tests[tests["years_in_default"] == 1].set_index("test")
    error = np.std(np.arange(20) / 100, ddof=1) / np.sqrt(20)
    assert at_one_year.loc["elbe_t_test", "accounts"] == 20
    assert at_one_year.loc["elbe_t_test", "value"] == pytest.approx(-0.005 / error)
    assert at_one_year.loc["in_default_t_test", "value"] == pytest.approx(-0.105 / error)
