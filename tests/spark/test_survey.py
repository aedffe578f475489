"""The cluster's survey of a column, on partitions that are plain lists."""

import numpy as np
import pandas as pd
import pytest

from survlgd.design.sample import Sample
from survlgd.numerics.blocks import LocalBlocks

pytestmark = pytest.mark.spark
RANDOM = np.random.default_rng(0)
COLUMNS = pd.DataFrame(
    {
        "normal": RANDOM.normal(size=90_000),
        "heavy": RANDOM.lognormal(0, 8, 90_000),
        "mostly zero": RANDOM.exponential(size=90_000) * (RANDOM.random(90_000) < 0.1),
        "gaps": np.where(RANDOM.random(90_000) < 0.3, np.nan, RANDOM.integers(0, 5, 90_000)),
    }
)


@pytest.mark.parametrize("excerpt", [0, 3, 5000])
def test_order_statistics_are_exact_however_poor_the_excerpt(excerpt):
    from survlgd.spark.cluster_training import ClusterSample

    parts = LocalBlocks([Sample(COLUMNS[rows]) for rows in (slice(0), slice(100), slice(100, None))])
    survey = ClusterSample(parts, Sample(COLUMNS[:excerpt])).survey(list(COLUMNS))
    ranks = np.array([0, 1, 900, 30_000, 30_001, 59_999])
    found = survey.order_statistics(dict.fromkeys(COLUMNS, ranks))
    for name, values in COLUMNS.items():
        assert found[name].tolist() == np.sort(values)[ranks].tolist()
        assert survey.extent(name).present == values.count()
