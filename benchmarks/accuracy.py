"""How well `boosted` forecasts: on simulated books, and on the public data in SURVLGD_DATA.

Arguments choose the parts, such as `moving` or `real`. BOOKS sets the number of simulated books.
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import timed
from sklearn.metrics import r2_score

import survlgd

warnings.simplefilter("ignore", survlgd.SurvlgdWarning)
MODELS = ("boosted", "cox", "chain-ladder")
SHAPES = {
    "500 accounts": {"accounts": 500},
    "5,000 accounts": {"accounts": 5000},
    "lump sums, young book": {"accounts": 3000, "lumps": 0.05, "silent": 0.5, "horizon": 12, "vintages": 14},
    "a cycle that no covariate shows": {"accounts": 3000, "cycle": 0.5, "vintages": 30},
}
FORMULA = "log(ead) + utilisation + age + sex + marital_status + education + employment + housing"
MOVING = {
    "calm": ({}, {}),
    "vintages drift": ({"drift": 0.6}, {}),
    "economy unseen": ({"economy": 0.3}, {}),
    "economy given": ({"economy": 0.3}, {}),
    "36 of 120 months seen": ({"vintages": 36, "longest": 120, "write_offs": 0.02}, {"until": 120}),
}


def backtests(title, cases):
    """Over the cases: mean R² on the remaining recovery, expected over actual cash, and coverage."""
    print(title)
    rows = []
    for book, cut in cases:
        for name in MODELS:
            seconds, ahead = timed(
                lambda book=book, name=name, cut=cut: survlgd.forecast(book, name, cut=cut), 1
            )
            test = ahead.backtest
            months = test.by_month["actual"].between(test.by_month["low"], test.by_month["high"]).mean()
            inside = test.total["low"] <= test.total["actual"] <= test.total["high"]
            rows.append(
                (
                    name,
                    test.r2,
                    test.ratio,
                    (test.ratio - 1) ** 2,
                    abs(test.ratio - 1) <= 0.05,
                    months,
                    inside,
                    seconds,
                )
            )
    table = pd.DataFrame(
        rows,
        columns=["model", "r2", "ratio", "rms", "within_5%", "months_in_band", "total_in_band", "seconds"],
    )
    table = table.groupby("model", sort=False).mean()
    print(table.assign(rms=np.sqrt(table["rms"])).round(3).to_string(), flush=True)


def at_default(then, final):
    """Five folds: trained on the book as known then, scored on the final outcome of accounts never seen."""
    ids, predicted = np.random.default_rng(0).permutation(then.accounts.index), {"boosted": [], "cox": []}
    for held in np.array_split(ids, 5):
        training = then.subset(then.accounts.index.difference(held))
        for name, parts in predicted.items():
            parts.append(survlgd.make_model(name).fit(training).predict(then.accounts.loc[held]))
    actual = final.accounts.loc[ids]
    for name, parts in predicted.items():
        print(
            f"  at default, {name}: R² "
            f"{r2_score(actual['recovery_rate'], pd.concat(parts), sample_weight=actual['ead']):.3f}"
        )


def moving(title, shape, settings, books):
    """With and without the experience factors, from one fit of each book."""
    rows = []
    for seed in range(books):
        source = survlgd.simulate(20_000, seed=seed, **{"vintages": 72} | shape)
        book = source.final_portfolio().with_macro(source.final_macro)
        follows = "given" in title
        formula = f"{FORMULA} + current(unemployment)" if follows else FORMULA
        model = survlgd.Boosted(formula).fit(book.rewind(source.as_of))
        for drift in (True, False):
            scenario = source.final_macro if follows else None
            test = survlgd.forecast(
                book, model, cut=source.as_of, drift=drift, scenario=scenario, **settings
            ).backtest
            rows.append(
                (
                    drift,
                    test.ratio,
                    (test.ratio - 1) ** 2,
                    test.total["low"] <= test.total["actual"] <= test.total["high"],
                )
            )
    table = pd.DataFrame(rows, columns=["drift", "ratio", "rms", "total_in_band"]).groupby("drift").mean()
    print(f"{books} simulated books: {title}\n{table.assign(rms=np.sqrt(table['rms'])).round(3)}", flush=True)


parts = sys.argv[1:] or ["real", "shapes", "moving"]
books = int(os.environ.get("BOOKS", "40"))
for title, (shape, settings) in MOVING.items():
    if "moving" in parts or title in parts:
        moving(title, shape, settings, books)
if "real" in parts and (folder := os.environ.get("SURVLGD_DATA")):
    panel, cut = pd.read_csv(Path(folder, "purchased_debt/panel.csv.gz")), "2016-02-29"

    def debts(dates):
        return survlgd.Portfolio.from_frames(
            panel.assign(default_date=dates), columns={"account_id": "CaseId", "ead": "TOA"}
        )

    final = debts(panel["default_date"])
    backtests("Purchased debt", [(final, cut)])
    at_default(final.rewind(cut), final)
    young = debts(pd.Timestamp("2016-01-15"))
    tail = survlgd.forecast(young.with_horizon(6), cut="2016-07-31", until=12).backtest
    print(f"  months 7 to 12 from six seen: {tail.ratio:.3f} of the actual cash\n{tail.total.round()}")
    # The panel's dates were dealt at random, so dealing them again gives other draws of the same test.
    dealt = (
        np.random.default_rng(seed).permutation(panel["default_date"]) for seed in range(1, books // 2 + 1)
    )
    backtests(
        f"Purchased debt, its dates dealt again {books // 2} times", ((debts(dates), cut) for dates in dealt)
    )
    autos = survlgd.read_portfolio(
        *(Path(folder, f"auto_loans/{name}.csv") for name in ("accounts", "payments")), horizon=12
    )
    cuts = ["2019-06-30", "2019-12-31", "2020-03-31", "2020-06-30"]
    print("Auto loans", survlgd.forecast_record(autos, list(MODELS), cuts).round(2).to_string(), sep="\n")
for title, shape in SHAPES.items() if "shapes" in parts else ():
    sources = (survlgd.simulate(seed=seed, **shape) for seed in range(books))
    backtests(f"{books} simulated books: {title}", ((book.final_portfolio(), book.as_of) for book in sources))
