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
    months_in_default=RANDOM.choice([0, 12, 40], 400),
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
            DATA.query("months_in_default == 40"),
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
    with pytest.raises(survlgd.InputError, match="--rate-unit percent"):
        survlgd.validate(FOUR * 100)
