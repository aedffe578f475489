"""Prints how the default models, the bands and the supervisory figures meet the truth on each kind of book.

    python tests/prove.py [--books 40] [--first-seed 1000] [--kinds mortgages lumpy]

Where SURVLGD_DATA names the folder of public data, the real books' figures follow.
"""

import argparse
import os
import warnings
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
import trials
from books import KINDS, Book, Fresh
from joblib import Parallel, delayed

import survlgd

DEFAULT_MODELS = list(survlgd.list_models().query("default")["model"])
CASH_MODELS = ("boosted", "cox", "chain-ladder")
REAL_BOOKS = {
    "auto loans": (["auto_loans/accounts.csv", "auto_loans/payments.csv"], {"as_of": "2020-12-31"}),
    "purchased debts": (
        ["purchased_debt/panel.csv.gz"],
        {"columns": {"account_id": "CaseId", "ead": "TOA"}, "as_of": "2016-02-29"},
    ),
}


def one_book(kind, seed):
    """Rows for the tables of models, of bands and of supervisory figures."""
    warnings.simplefilter("ignore", survlgd.SurvlgdWarning)
    book = Book.draw(KINDS[kind], seed)
    portfolio = trials.portfolio_of(book)
    fresh = Fresh.draw(KINDS[kind], count=4000)
    offer = book.offer(seed, len(book.accounts) // 2)
    models = [{"kind": kind, "model": "oracle", "r2": fresh.r2()}]
    bands = []
    for name in DEFAULT_MODELS:
        if name == "competing-risks" and "outcome" not in portfolio.accounts:
            continue
        model, said = trials.fit(survlgd.make_model(name), portfolio)
        predicted = model.predict(fresh.accounts).to_numpy()
        scores = {"bias": fresh.bias(predicted), "r2": fresh.r2(predicted), "warned": bool(said)}
        models.append({"kind": kind, "model": name, **scores})
        if name in CASH_MODELS:
            place = {"kind": kind, "model": name}
            bands.append(place | {"answer": "forecast"} | trials.forecast_trial(book, portfolio, model))
            bands.append(place | {"answer": "price"} | trials.price_trial(portfolio, offer, model))
    frozen = trials.frozen_model(book)
    supervisory = trials.calibrate_trial(book, portfolio) | trials.validate_trial(book, portfolio, frozen)
    return models, bands, [{"kind": kind} | supervisory]


def show(title, table):
    """As Markdown, for the manual."""
    table = table.reset_index().astype(object).where(lambda cells: cells.notna(), "")
    lines = [list(table), ["---"] * table.shape[1], *table.to_numpy().tolist()]
    print(f"\n{title}\n", *("| " + " | ".join(map(str, line)) + " |" for line in lines), sep="\n")


def in_points(value):
    return f"{round(100 * value, 1) + 0.0:+.1f}"


def show_models(models):
    by_cell = models.astype({"warned": float}).groupby(["model", "kind"], sort=False)
    means = by_cell.mean()
    kinds = models["kind"].unique()

    def by_kind(values, write):
        table = values.dropna().map(write).unstack()
        return table.loc[[name for name in ["oracle", *DEFAULT_MODELS] if name in table.index], kinds]

    show("Bias of mean recovery on fresh accounts, in points", by_kind(means["bias"], in_points))
    show("R² on fresh accounts", by_kind(means["r2"], lambda r2: f"{round(r2, 2) + 0.0:.2f}"))
    show("Share of fits that warn of missing their book", by_kind(means["warned"], "{:.0%}".format))
    errors = by_cell[["bias", "r2"]].sem().groupby("kind", sort=False).median()
    show("Median standard error of those figures", errors.map("{:.3f}".format))


def show_bands(bands):
    for answer, rows in bands.groupby("answer", sort=False):
        cells = {}
        for key, books in rows.groupby(["kind", "model"], sort=False):
            scores = trials.band_scores(books)
            cells[key] = "{bias:+.0%} ± {bias_error:.0%}, {cover:.0%}, {width:.1f}".format(**scores)
        table = (
            pd.Series(cells)
            .rename_axis(["kind", None])
            .unstack()
            .loc[rows["kind"].unique(), list(CASH_MODELS)]
        )
        show(f"The {answer}'s total: bias, cover of its 90% band, and width over the width needed", table)


def show_supervisory(rows):
    by_kind = rows.groupby("kind", sort=False)
    table = {
        "long-run average": by_kind["long_run_gap"].mean().map(in_points),
        "its error over its spread": (by_kind["std_error"].mean() / by_kind["long_run_average"].std()).round(
            2
        ),
        f"ELBE at {trials.ELBE_AGE} months": by_kind["elbe_gap"].mean().map(in_points),
        "later defaults' projected LGD": by_kind["realised_gap"].mean().map(in_points),
        "frozen cox rejected": by_kind["rejected"].mean().map("{:.0%}".format),
    }
    show("calibrate and validate: gaps to the truth, in points", pd.DataFrame(table))


def show_real_books(folder):
    columns = {}
    for name, (files, settings) in REAL_BOOKS.items():
        book = survlgd.read_portfolio(*(folder / file for file in files), horizon=12, **settings)
        result = survlgd.compare(book)
        ranking = result.ranking().set_index("model")
        columns[f"{name}: R²"] = ranking["r2"].map(lambda r2: f"{round(r2, 3) + 0.0:.3f}")
        gaps = {key: survlgd.bias_by_segment(model, book) for key, model in result.models.items()}
        columns[f"{name}: gap"] = pd.Series({key: in_points(table["gap"][0]) for key, table in gaps.items()})
    table = pd.DataFrame(columns).reindex(DEFAULT_MODELS).rename_axis("model")
    show("Real books: cross-validated R², and the gap to the book's own recovery in points", table)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--books", type=int, default=40, help="of each kind")
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--kinds", nargs="+", choices=list(KINDS), default=list(KINDS))
    given = parser.parse_args()
    warnings.simplefilter("ignore", survlgd.SurvlgdWarning)
    seeds = given.first_seed + np.arange(given.books)
    folder = os.environ.get("SURVLGD_DATA")
    os.environ["SURVLGD_THREADS"] = "1"  # the books have the cores
    done = Parallel(-1)(delayed(one_book)(kind, int(seed)) for kind in given.kinds for seed in seeds)
    models, bands, supervisory = (pd.DataFrame(chain(*rows)) for rows in zip(*done, strict=True))
    print(f"{given.books} simulated books of each kind.")
    show_models(models)
    show_bands(bands)
    show_supervisory(supervisory)
    if folder:
        del os.environ["SURVLGD_THREADS"]
        show_real_books(Path(folder))


if __name__ == "__main__":
    main()
