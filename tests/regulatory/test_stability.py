"""`validate` and `drift` judge a covariate's stability alike, whatever kind of column it is."""

import numpy as np
import pandas as pd
import pytest
from support import quietly

import survlgd
from survlgd.design.sample import Labels
from survlgd.design.variables import Levels
from survlgd.numerics.measures import Stability

pytestmark = quietly
EARLIER = 1500
LATER = 400


def lights(earlier, later):
    """From `validate` and from `drift`, for a covariate with these values before and after the fit."""
    dates = np.repeat(["2022-01-15", "2023-06-15"], [len(earlier), len(later)])
    accounts = pd.DataFrame({"default_date": dates, "ead": 1.0, "x": np.concatenate([earlier, later])})
    accounts["recovery_rate"] = np.resize([0.1, 0.5, 0.9], len(accounts))
    book = survlgd.Portfolio.from_frames(accounts.rename_axis("account_id"), horizon=6, as_of="2024-12-31")
    model = survlgd.Linear("x").fit(book.rewind("2022-12-31"))
    validated = survlgd.validate(book, model=model).tests.query("test == 'psi_driver'").iloc[0]
    drifted = survlgd.drift(model, accounts.tail(len(later))).iloc[0]
    assert validated["value"] == drifted["psi"]
    assert (validated["light"] == "red") == drifted["drifted"]
    return validated["light"], validated["value"]


def test_noise_in_a_covariate_with_many_levels_is_green():
    levels = [f"region {number}" for number in range(45)]
    random = np.random.default_rng(0)
    found = [lights(random.choice(levels, EARLIER), random.choice(levels, LATER)) for _ in range(5)]
    assert np.mean([index for _, index in found]) > 0.1
    assert {light for light, _ in found} == {"green"}


@pytest.mark.parametrize(("earlier", "later"), [(300, 300), (400, 300), (400, 1000), (2000, 150)])
def test_levels_that_were_pooled_by_chance_raise_few_false_alarms(earlier, later):
    random = np.random.default_rng(0)
    alarms = []
    for _ in range(300):
        before, now = (Labels.of(random.integers(45, size=size)) for size in (earlier, later))
        levels = Levels.learn("x", before.counts(), [])
        counts = [np.bincount(levels.codes(each), minlength=46) for each in (before, now)]
        alarms.append(Stability.of(*counts, levels.nearly_common()).light != "green")
    assert np.mean(alarms) < 0.04


def test_a_pool_of_many_single_accounts_hides_no_shift():
    singles = [f"single {number}" for number in range(400)]
    earlier = [*np.repeat(["a", "b"], [550, 550]), *singles]
    assert lights(earlier, [*np.repeat(["a", "b"], [60, 233]), *singles[:107]])[0] == "red"


@pytest.mark.parametrize(
    ("values", "before", "now"),
    [
        ([0, 1], [0.95, 0.05], [0.6, 0.4]),
        ([0, 1], [0.05, 0.95], [0.4, 0.6]),
        ([0.5, 0.87654, 1.5], [0.04, 0.92, 0.04], [0.4, 0.56, 0.04]),
        ([2018, 2019, 2021], [0.32, 0.36, 0.32], [0.1, 0.2, 0.7]),
        ([f"level {number}" for number in range(50)], [0.02] * 50, [0.035] * 25 + [0.005] * 25),
    ],
    ids=["rare flag", "common flag", "mostly one value", "years", "many levels"],
)
def test_a_real_shift_is_red_with_the_index_of_its_shares(values, before, now):
    counts = [
        np.round(np.multiply(shares, size)).astype(int) for shares, size in ((before, EARLIER), (now, LATER))
    ]
    light, index = lights(*(np.repeat(values, each) for each in counts))
    assert light == "red"
    assert index == pytest.approx(np.subtract(now, before) @ np.log(np.divide(now, before)))
