"""The same ledger and likelihoods on a Spark cluster, for books too large for one machine."""

from survlgd.errors import import_extra

import_extra("pyspark", "spark", "survlgd.spark")

from survlgd.spark.cluster_portfolio import (  # noqa: E402
    SparkPortfolio,
    read_portfolio,
    read_tape,
)
from survlgd.spark.cluster_scoring import predict  # noqa: E402

__all__ = ["SparkPortfolio", "predict", "read_portfolio", "read_tape"]
