import importlib.util
import shutil

import pytest


@pytest.fixture(scope="session", autouse=True)
def needs_spark():
    if not importlib.util.find_spec("pyspark") or not shutil.which("java"):
        pytest.skip('Spark tests need Java and pip install ".[spark]"')


@pytest.fixture(scope="session")
def paths(needs_spark, simulated, tmp_path_factory):
    """Parquet files with gaps, strays, and a level that one account alone has."""
    folder, accounts = tmp_path_factory.mktemp("parquet"), simulated.accounts.copy()
    accounts = accounts.astype(dict.fromkeys(accounts.select_dtypes("category"), object))
    accounts.loc[::11, "utilisation"], accounts.loc[::17, "education"], accounts.loc[5, "housing"] = (
        None,
        None,
        "boat",
    )
    payments = simulated.payments.assign(account_id=simulated.payments["account_id"].astype(float))
    payments.loc[3, "account_id"] = 99_999
    for name, frame in (("accounts", accounts), ("payments", payments)):
        frame.to_parquet(folder / f"{name}.parquet")
    return folder / "accounts.parquet", folder / "payments.parquet"
