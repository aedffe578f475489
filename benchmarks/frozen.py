"""How often the test of a frozen model rejects a sound model, and one that is 3 points optimistic.

On simulated books. Usage: python benchmarks/frozen.py [BOOKS] [ACCOUNTS]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import survlgd

BOOKS = int(sys.argv[1]) if len(sys.argv) > 1 else 100
ACCOUNTS = int(sys.argv[2]) if len(sys.argv) > 2 else 8000
CUT = "2023-12-31"


def model_of(simulated, scale):
    """Fitted on a separate book, in which every receipt is times `scale`."""
    payments = simulated.payments.assign(amount=simulated.payments["amount"] * scale)
    book = survlgd.Portfolio.from_frames(simulated.accounts, payments, horizon=24, as_of=simulated.as_of)
    return survlgd.make_model("cox", weighting="account").fit(book)


def optimism(model, book, truth):
    later = book.accounts["default_date"] > CUT
    return (model.predict(book) - truth["recovery_rate"])[later].mean()


warnings.simplefilter("ignore", survlgd.SurvlgdWarning)
training = survlgd.simulate(60_000, seed=10**6, as_of=CUT)
population = survlgd.simulate(400_000, seed=10**6 + 1)
scales = [0.95, 1.1, 1.25]
known = population.portfolio()
gaps = [optimism(model_of(training, scale), known, population.truth) for scale in scales]
wanted = {"sound": 0.0, "optimistic": 0.03}
models = {name: model_of(training, np.interp(gap, gaps, scales)) for name, gap in wanted.items()}
rows = []
for seed in range(BOOKS):
    simulated = survlgd.simulate(ACCOUNTS, seed=seed)
    book = simulated.portfolio()
    for name, model in models.items():
        result = survlgd.validate(book, model=model)
        tests = result.tests[result.tests["year"].isna()].query("test == 't_test' and segment == 'all'")
        later = result.accounts
        row = {"model": name, "later": len(later), "open": 1 - later["finished"].mean()}
        row["optimism"] = optimism(model, book, simulated.truth)
        rows.append(row | (tests.set_index("view")["p_value"] < 0.05).to_dict())
print(pd.DataFrame(rows).groupby("model").mean().round(3))
