"""`competing-risks` on 100,000 simulated accounts over 60 months, against MNLogit on a row for each month."""

import resource

import numpy as np
import statsmodels.api as sm
from common import announce, timed

import survlgd
from survlgd.portfolio.outcomes import Exits
from survlgd.portfolio.portfolio import sealed

TERMS = ["utilisation", "age", *(f"noise_{at}" for at in range(1, 7))]
CUTS = [3, 6, 12, 24, 36]

announce()
book = survlgd.simulate(100_000, horizon=60, vintages=96, longest=120, noise=6).portfolio()
ours, model = timed(
    lambda: survlgd.CompetingRisks(" + ".join(TERMS), "account", baseline_cuts=CUTS).fit(book), 2
)
memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20

exits = Exits.of(sealed(book))
account = np.repeat(np.arange(len(book)), exits.month)
month = np.arange(len(account)) - np.repeat(np.cumsum(exits.month) - exits.month, exits.month) + 1
ending = np.where(month == exits.month[account], (exits.kind[account] + 1) % 4, 0)
pieces = np.searchsorted(CUTS, month)[:, None] == np.arange(len(CUTS) + 1)
X = np.column_stack([book.accounts[TERMS].to_numpy()[account], pieces])
theirs, peer = timed(lambda: sm.MNLogit(ending, X).fit(disp=0, maxiter=12), 1)
cured = model.coefficients().query("part == 'cured'")["estimate"]
np.testing.assert_allclose(cured, peer.params[: len(TERMS), 0], atol=1e-5)
print(
    f"{len(X):,} rows: MNLogit {theirs:.1f} s, ours {ours:.2f} s, {theirs / ours:.0f} times; {memory:.2f} GiB"
)
