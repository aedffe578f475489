"""A payment is known only to its month."""

import numpy as np
import pandas as pd
import pytest
from support import close

import survlgd


def paying(outstanding):
    """Each account's share outstanding follows this function of the month."""
    accounts = pd.DataFrame(
        {"account_id": range(24), "ead": 1000.0, "months_observed": np.arange(24) % 12 + 1}
    )
    months = pd.DataFrame({"month": range(1, 13), "amount": -1000 * np.diff(outstanding(np.arange(13.0)))})
    return survlgd.Portfolio.from_frames(accounts, accounts[["account_id"]].merge(months, how="cross"))


@pytest.mark.parametrize("engine", ["survlgd", "lifelines"])
@pytest.mark.parametrize(
    ("name", "outstanding", "scale", "shape"),
    [
        ("weibull-aft", lambda month: 0.99**month, -1 / np.log(0.99), 1),
        ("weibull-aft", lambda month: np.exp(-((month / 40) ** 0.6)), 40, 0.6),
        ("loglogistic-aft", lambda month: 1 / (1 + (month / 20) ** 1.5), 20, 1.5),
    ],
)
def test_a_book_that_follows_the_curve_gives_it_back(name, outstanding, scale, shape, engine):
    if engine == "lifelines":
        pytest.importorskip("lifelines")
    book = paying(outstanding)
    ahead = survlgd.forecast(book, survlgd.make_model(name, formula="1", engine=engine))
    tolerance = 1e-7 if engine == "survlgd" else 1e-4
    close(np.exp(ahead.model.coefficients()["estimate"]), [scale, shape], tolerance)
    to_come = 2000 * (outstanding(np.arange(1.0, 13)) - outstanding(12.0)).sum()
    close(ahead.totals["expected"], [to_come], tolerance)
