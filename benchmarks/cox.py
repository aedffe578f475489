"""`cox` against lifelines and R, on the same records. Ours counts the design matrix, errors and baseline."""

import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import NOISE, announce, timed, versus
from lifelines import CoxPHFitter
from threadpoolctl import threadpool_limits

import survlgd
from survlgd.design.sample import Sample
from survlgd.models.self_check import without_self_check

R = """library(survival); d <- read.csv(commandArgs(TRUE)); terms <- grep("^x", names(d), value = TRUE)
formula <- reformulate(terms, "Surv(month, event)")
seconds <- system.time(
  fit <- coxph(formula, d, weights = weight, cluster = account_id, ties = "breslow"))[["elapsed"]]
cat(sprintf("%.12g", c(seconds, coef(fit), sqrt(diag(vcov(fit))))))"""


def prepared(accounts, scale_weights=True, **shape):
    book = survlgd.simulate(accounts, noise=NOISE, **shape).portfolio()
    seconds, model = timed(lambda: survlgd.make_model("cox").fit(book), 7)
    X = pd.DataFrame(model.design_.matrix(Sample(book.accounts)), book.accounts.index).add_prefix("x")
    records = book.records().join(X, on="account_id")
    if scale_weights:
        records["weight"] /= records["weight"].mean()
    print(f"{accounts:,} accounts, {len(records):,} records, {X.shape[1]} terms: ours {seconds:.3f} s")
    return book, seconds, model, X.to_numpy(), records


def agree(theirs, model, column="estimate", tolerance=1e-4):
    np.testing.assert_allclose(theirs, model.coefficients()[column], rtol=tolerance, atol=1e-6)


def lifelines(records, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return timed(lambda: CoxPHFitter().fit(records, "month", "event", weights_col="weight", **options), 1)


announce()
book, ours, model, X, records = prepared(100_000)
with threadpool_limits(1):
    floor = timed(lambda: X.T @ X, 20)[0] * 5
print(f"  one X'X for each of five Newton steps: {floor:.4f} s; ours is {ours / floor:.1f} times that")
with without_self_check():
    bare = timed(lambda: survlgd.Cox().fit(book), 7)[0]
print(f"  without the fit's check of itself: {bare:.3f} s, {bare / floor:.1f} times that")
seconds, fit = lifelines(records.drop(columns="account_id"))
agree(fit.params_, model)
versus("lifelines without clustering", seconds, ours)
if shutil.which("Rscript"):
    # Breslow's ties are R's best case: with Efron's, it had not finished after seven minutes.
    ours, model = timed(lambda: survlgd.Cox(ties="breslow").fit(book), 7)
    with tempfile.TemporaryDirectory() as folder:
        records.to_csv(path := Path(folder, "records.csv"), index=False)
        figures = np.array(subprocess.check_output(["Rscript", "-e", R, path]).split(), float)
    for theirs, column in zip(np.split(figures[1:], 2), ("estimate", "std_error"), strict=True):
        agree(theirs, model, column, 1e-6)
    versus(f"R's coxph with clustering, Breslow's ties (ours {ours:.3f} s)", figures[0], ours)
else:
    print("  R is not installed, so coxph is not timed")

_, ours, model, _, records = prepared(100_000, scale_weights=False, silent=0.45)
seconds, fit = lifelines(records.drop(columns="account_id"))
agree(fit.params_, model)
versus("lifelines without clustering, on this sparser book with money weights as they are", seconds, ours)

_, ours, model, _, records = prepared(100_000, vintages=14, horizon=12, silent=0.6)
seconds, fit = lifelines(records.drop(columns="account_id"))
agree(fit.params_, model)
versus("lifelines without clustering, on a young book with few records an account", seconds, ours)

_, ours, model, _, records = prepared(3_000)
seconds, fit = lifelines(records, cluster_col="account_id")
agree(fit.params_, model)  # not the errors: lifelines' score residuals pass over ties
versus("lifelines with cluster_col", seconds, ours)
