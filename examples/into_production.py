"""From a simulated book to a saved rating system, to SQL, and to next year's validation."""

import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import pandas as pd

import survlgd

this_year = survlgd.simulate(6000, seed=1, vintages=84, horizon=36).portfolio(rate=0.07)
last_year = this_year.rewind("2023-12-31")

with tempfile.TemporaryDirectory() as folder:
    file = Path(folder) / "rating.json"
    survlgd.calibrate(last_year, pools=5, margin_a=0.01, floor=0.05).save(file)
    system = survlgd.load_model(file)
print(system)

loans = this_year.accounts.tail(5).reset_index()
with closing(sqlite3.connect(":memory:")) as warehouse:
    loans.to_sql("loans", warehouse, index=False)
    print(pd.read_sql(survlgd.to_sql(system, table="loans", dialect="sqlite"), warehouse))

print("\n".join(survlgd.validate(this_year, model=system).summary()))
