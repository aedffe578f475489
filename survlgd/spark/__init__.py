"""The same ledger and likelihoods on a Spark cluster, for books too large for one machine."""

from survlgd.errors import import_extra

import_extra("pyspark", "spark", "survlgd.spark")

from survlgd.spark.portfolio import SparkPortfolio, read_portfolio  # noqa: E402
from survlgd.spark.scoring import predict  # noqa: E402
from survlgd.spark.tape import read_tape  # noqa: E402

__all__ = ["SparkPortfolio", "predict", "read_portfolio", "read_tape"]
