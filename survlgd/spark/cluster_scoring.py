"""Any fitted model's predictions as a Spark DataFrame."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import pandas as pd
import pyarrow as pa
from pyspark.sql import types

from survlgd.design.sample import Sample
from survlgd.errors import InputError, SurvlgdError, warn
from survlgd.models.base import PortfolioModel
from survlgd.models.interface import Fitted
from survlgd.models.loading import load_model
from survlgd.options import ReadOptions, TableOptions, public
from survlgd.portfolio.economy import read_scenarios
from survlgd.spark.cluster_book import id_column
from survlgd.spark.cluster_portfolio import SparkPortfolio, cluster_book
from survlgd.spark.cluster_training import ClusterSample
from survlgd.spark.partitions import PACKED, Partitions, packed, run


@public
def predict(
    model: PortfolioModel | str | os.PathLike[str],
    accounts: Any,
    scenario: Mapping[str, Any] | None = None,
    **options: Unpack[TableOptions],
) -> Any:
    """A Spark DataFrame of account_id, recovery_rate and lgd.

    Args:
        model: a fitted model, or the path of a saved one.
        accounts: a Spark DataFrame of accounts, defaulted or not, or a SparkPortfolio.

    One pass runs at once, to find faults and to count missing values and unseen levels.
    """
    fitted = Fitted(model if isinstance(model, PortfolioModel) else load_model(model))
    design = fitted.design
    reading = ReadOptions.of(**options)
    if isinstance(accounts, SparkPortfolio):
        reading = cluster_book(accounts).excerpt.settings.options
        accounts = cluster_book(accounts).source
        if accounts is None:
            raise InputError("This book comes from a tape. Give a Spark DataFrame of the loans to score.")
    if not hasattr(accounts, "sparkSession"):
        raise InputError(
            f"accounts is a {type(accounts).__name__}. Give a Spark DataFrame or a SparkPortfolio."
        )
    usual = {
        role: name for role, name in fitted.preprocessor.training.columns.items() if name in accounts.columns
    }
    reading = replace(reading, columns=usual | dict(reading.columns))
    ids = id_column(accounts, "accounts", reading)
    kinds = design.kinds if design else {}
    future, *others = read_scenarios(scenario)
    if others:
        raise InputError("On a cluster, give one scenario at a time, and weight the results there.")

    def read(batch: pa.RecordBatch) -> Sample:
        frame = fitted.preprocessor.read(pa.table(batch), reading)
        sample = fitted.preprocessor.under(future, Sample(frame, None, fitted.preprocessor.training.economy))
        if design:
            design.check_columns(sample)
        return sample

    def samples(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in filter(len, batches):
            yield from packed(run(read, batch)).to_batches()

    def score(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in filter(len, batches):
            rates = run(fitted.rates, run(read, batch))
            if isinstance(rates, SurvlgdError):
                raise rates
            yield pa.record_batch({"account_id": batch[ids], "recovery_rate": rates, "lgd": 1 - rates})

    if design and not accounts.isEmpty():
        parts = Partitions[Sample](accounts.mapInArrow(samples, PACKED)).map(partial(_computable, fitted))
        for sentence in design.surprises(ClusterSample(parts, Sample(pd.DataFrame(columns=list(kinds))))):
            warn(sentence)
    numbers = [types.StructField(name, types.DoubleType()) for name in ("recovery_rate", "lgd")]
    return accounts.mapInArrow(
        score, types.StructType([types.StructField("account_id", accounts.schema[ids].dataType), *numbers])
    )


def _computable(fitted: Fitted, sample: Sample) -> Sample:
    fitted.matrix(sample)
    return sample
