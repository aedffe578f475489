"""A clean 5-million-row payments CSV to a Portfolio, against Arrow's reader and one group-by sum."""

import tempfile
from pathlib import Path

import numpy as np
from common import announce, in_turn
from pyarrow import csv

import survlgd
from survlgd.report.table_files import save_csv


def with_arrow(path):
    return csv.read_csv(path).group_by("account_id").aggregate([("amount", "sum")])


announce()
source = survlgd.simulate(650_000)
accounts, payments = source.accounts[["account_id", "default_date", "ead"]], source.payments.head(5_000_000)
with tempfile.TemporaryDirectory() as folder:
    paths = Path(folder, "accounts.csv"), Path(folder, "payments.csv")
    for order, prefix in (("account_id", ""), ("date", ""), ("account_id", "LN")):
        for path, table in zip(paths, (accounts, payments.sort_values(order, kind="stable")), strict=True):
            save_csv(table.assign(account_id=prefix + table["account_id"].astype(str)), path)
        gross = survlgd.read_portfolio(*paths).log["amount"].iloc[0]
        np.testing.assert_allclose(gross, with_arrow(paths[1])["amount_sum"].to_numpy().sum(), rtol=1e-10)
        floor, ours = in_turn(lambda: with_arrow(paths[1]), lambda: survlgd.read_portfolio(*paths))
        ids = "text" if prefix else "number"
        print(
            f"{len(payments):,} rows by {order}, {ids} ids: "
            f"Arrow {floor:.2f} s, ours {ours:.2f} s, {ours / floor:.2f} times"
        )
