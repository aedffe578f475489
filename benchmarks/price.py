"""Prices halves of the purchased debts against the cash that came, or a million simulated accounts.

Usage: SURVLGD_DATA=FOLDER python benchmarks/price.py halves; python benchmarks/price.py million
"""

import os
import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import survlgd

warnings.simplefilter("ignore", survlgd.SurvlgdWarning)
if sys.argv[1] == "million":
    simulated = survlgd.simulate(20_000, seed=1)
    offer = simulated.accounts.sample(1_000_000, replace=True, random_state=0).assign(
        account_id=range(1_000_000)
    )
    start = time.perf_counter()
    deal = survlgd.price(simulated.portfolio(), offer, until=120)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{deal.cents:.2f} cents, {time.perf_counter() - start:.0f} s, {memory:.2f} GiB")
else:
    panel = pd.read_csv(Path(os.environ["SURVLGD_DATA"], "purchased_debt/panel.csv.gz"))
    final = survlgd.Portfolio.from_frames(panel, columns={"account_id": "CaseId", "ead": "TOA"})
    came = final.with_rate(0.15).accounts
    rows = []
    for seed in range(10):
        own = np.random.default_rng(seed).random(len(came)) < 0.5
        offer = came[~own]
        book = final.subset(came.index[own]).rewind("2016-02-29")
        deal = survlgd.price(book, offer.drop(columns="recovery_rate"), 0.15, until=12, cost_share=0)
        actual = offer["ead"] @ offer["recovery_rate"]
        rows.append({"ratio": deal.value / actual, "inside": deal.low <= actual <= deal.high})
        print(rows[-1], f"band {deal.low / deal.value:.3f} to {deal.high / deal.value:.3f}", flush=True)
    table = pd.DataFrame(rows)
    print(f"RMS {np.sqrt(((table['ratio'] - 1) ** 2).mean()):.3f}, inside {table['inside'].sum()} of 10")
