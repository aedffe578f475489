"""On simulated books, 95% intervals hold the truth about 95% of the time."""

import numpy as np
import pytest
from support import FORMULA, quietly

import survlgd

pytestmark = quietly  # among hundreds of fits, a few miss a segment by chance


@pytest.fixture(scope="module")
def population():
    return survlgd.simulate(200_000, horizon=12, vintages=24, longest=12, noise=1).portfolio()


def test_coefficient_intervals(population):
    """No model is the simulator's own, so the truth is the fit to the whole population."""
    models = [
        survlgd.make_model(name, formula=f"{FORMULA} + noise_1")
        for name in ("cox", "fractional-logit", "linear")
    ]
    truths = [model.fit(population).coefficients()["estimate"] for model in models]
    covered = []
    for ids in np.split(population.accounts.index.to_numpy(), 100):
        book = population.subset(ids)
        tables = [model.fit(book).coefficients() for model in models]
        covered.append(
            [
                truth.between(table["low"], table["high"]).mean()
                for truth, table in zip(truths, tables, strict=True)
            ]
        )
    assert np.mean(covered, axis=0) == pytest.approx([0.95] * 3, abs=0.03)


def test_r2_intervals(population):
    def scores(book):
        return survlgd.compare(book, ["cox"], FORMULA, jobs=1).scores

    truth = scores(population)["r2"]
    tables = (
        scores(population.subset(ids)) for ids in np.split(population.accounts.index.to_numpy(), 100)[:50]
    )
    assert 0.88 <= np.mean([truth.between(table["r2_low"], table["r2_high"]) for table in tables]) <= 0.995
