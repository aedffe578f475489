"""A SparkSession for callers that bring none."""

import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from py4j.protocol import Py4JJavaError
from pyspark.sql import SparkSession

from survlgd.errors import SurvlgdError


def check_java() -> None:
    home = os.environ.get("JAVA_HOME")
    if not shutil.which("java", path=os.path.join(home, "bin") if home else None):
        where = f"in JAVA_HOME ({home})" if home else "on the PATH"
        raise SurvlgdError(
            f"Spark needs Java, and there is none {where}. Install Java 17 or later, such as OpenJDK 17."
        )


@contextmanager
def session_at(master: str) -> Iterator[Any]:
    check_java()
    builder = (
        SparkSession.builder.master(master).appName("survlgd").config("spark.ui.showConsoleProgress", "false")
    )
    if master.startswith("local"):
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)  # the Python that has survlgd
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        os.environ.setdefault("SPARK_SCALA_VERSION", "2.13")
        # A local master runs the tasks in the driver, whose own default of 1 GiB holds few accounts.
        # Spark reads this variable only where the user's configuration gives no size.
        os.environ.setdefault("SPARK_DRIVER_MEMORY", "8g")
        builder = builder.config("spark.ui.enabled", "false")
    try:
        spark = builder.config("spark.log.level", "ERROR").getOrCreate()
    except Exception as error:  # Java's own, of many kinds
        cause = " ".join(line.strip() for line in str(error).splitlines()[:2])
        raise SurvlgdError(
            f"Spark did not start at {master!r}: {cause} Check the master, such as local[4], and Java 17."
        ) from error
    try:
        yield spark
    except Py4JJavaError as error:
        cause = str(error.java_exception).splitlines()[0]
        raise SurvlgdError(
            f"Spark failed: {cause} If memory ran out, give it more in spark-defaults.conf."
        ) from error
    finally:
        spark.stop()
