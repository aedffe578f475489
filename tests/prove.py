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
SELECTED_BY = dict.fromkeys(KINDS, "score") | {"corporate": "leverage", "lumpy": "cover"}
HALVINGS = 10
SALE_CYCLE = 18  # months
REAL_BOOKS = {
    "auto loans": (["auto_loans/accounts.csv", "auto_loans/payments.csv"], {"as_of": "2020-12-31"}),
    "purchased debts": (
        ["purchased_debt/panel.csv.gz"],
        {"columns": {"account_id": "CaseId", "ead": "TOA"}, "as_of": "2016-02-29"},
    ),
}


def one_book(kind, seed):
    """Rows for the tables of models, of bands, of supervisory figures and of the advice."""
    warnings.simplefilter("ignore", survlgd.SurvlgdWarning)
    book = Book.draw(KINDS[kind], seed)
    portfolio = trials.portfolio_of(book)
    fresh = Fresh.draw(KINDS[kind], count=4000)
    offer = book.offer(seed, len(book.accounts) // 2)
    models = [{"kind": kind, "model": "oracle", "r2": fresh.r2()}]
    bands = []
    result = survlgd.compare(portfolio, jobs=1)
    warned = result.notes.loc[result.notes["note"].map(trials.is_of_missing_the_book), "model"]
    fresh_r2 = {}
    for name, model in result.models.items():
        predicted = model.predict(fresh.accounts).to_numpy()
        fresh_r2[name] = fresh.r2(predicted)
        scores = {"bias": fresh.bias(predicted), "r2": fresh_r2[name], "warned": name in set(warned)}
        models.append({"kind": kind, "model": name, **scores})
        if name in CASH_MODELS:
            place = {"kind": kind, "model": name}
            bands.append(place | {"answer": "forecast"} | trials.forecast_trial(book, portfolio, model))
            bands.append(place | {"answer": "price"} | trials.price_trial(portfolio, offer, model))
    place = {"kind": kind, "model": "boosted"}
    default_model = result.models["boosted"]
    undrifted = trials.forecast_trial(book, portfolio, default_model, drift=False)
    bands.append(place | {"answer": "forecast without drift"} | undrifted)
    earlier = trials.earlier_forecast_trial(book, seed % SALE_CYCLE)
    bands.append(place | {"answer": "forecast from any of the last 18 months"} | earlier)
    for name, trial in trials.segment_trials(book, default_model, SELECTED_BY[kind]).items():
        bands.append(place | {"answer": f"forecast's receipts from the {name} quarter"} | trial)
    large = book.offer(seed, 2 * len(book.accounts))
    driver = large.accounts[SELECTED_BY[kind]]
    for answer, chosen in (
        ("top", driver > driver.quantile(0.75)),
        ("bottom", driver < driver.quantile(0.25)),
    ):
        selected = trials.price_trial(portfolio, large, default_model, chosen)
        bands.append(place | {"answer": f"price of the {answer} quarter"} | selected)
    frozen = trials.frozen_model(book)
    supervisory = trials.calibrate_trial(book, portfolio) | trials.validate_trial(book, portfolio, frozen)
    advice = trials.advice_trial(result, fresh_r2)
    return models, bands, [{"kind": kind} | supervisory], [{"kind": kind} | advice]


def one_half(kind, book, seed):
    """Compares on half of a real book, and scores each model on the other half."""
    warnings.simplefilter("ignore", survlgd.SurvlgdWarning)
    ids = book.accounts.index[np.random.default_rng(seed).permutation(len(book))]
    result = survlgd.compare(book.subset(ids[::2]), jobs=1)
    other = book.subset(ids[1::2])
    scores = {name: model.score(other) for name, model in result.models.items()}
    return {"kind": kind} | trials.advice_trial(result, scores)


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


def show_advice(rows):
    by_kind = rows.groupby("kind", sort=False)
    means = by_kind.mean()
    errors = by_kind.sem()

    def with_error(name):
        return means[name].map("{:.3f}".format) + errors[name].map(" ± {:.3f}".format)

    table = {
        "R² given up by the advice": with_error("given_up"),
        "by the pooled score's first": with_error("given_up_by_pooled"),
        "flexible-cox less cox": with_error("flexible_over_cox"),
        "false lead of a family": means["false_family_lead"].map("{:.0%}".format),
        "false lead of the best": means["false_lead"].map("{:.0%}".format),
    }
    show("Following the advice, judged on other accounts", pd.DataFrame(table))


def show_bands(bands):
    for answer, rows in bands.groupby("answer", sort=False):
        cells = {}
        for key, books in rows.groupby(["kind", "model"], sort=False):
            scores = trials.band_scores(books)
            band = ", {cover:.0%}, {width:.1f}" if books["low"].notna().all() else ""
            cells[key] = ("{bias:+.0%} ± {bias_error:.0%}" + band).format(**scores)
        table = (
            pd.Series(cells)
            .rename_axis(["kind", None])
            .unstack()
            .loc[rows["kind"].unique(), rows["model"].unique()]
        )
        show(
            f"The {answer}: bias of its total, cover of its 90% band, and width over the width needed", table
        )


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
    halves = []
    for name, (files, settings) in REAL_BOOKS.items():
        book = survlgd.read_portfolio(*(folder / file for file in files), horizon=12, **settings)
        result = survlgd.compare(book)
        ranking = result.ranking().set_index("model")
        columns[f"{name}: R²"] = ranking["r2_final"].map(lambda r2: f"{round(r2, 3) + 0.0:.3f}")
        gaps = {key: survlgd.bias_by_segment(model, book) for key, model in result.models.items()}
        columns[f"{name}: gap"] = pd.Series({key: in_points(table["gap"][0]) for key, table in gaps.items()})
        halves += Parallel(-1)(delayed(one_half)(name, book, seed) for seed in range(HALVINGS))
    show_advice(pd.DataFrame(halves))
    table = pd.DataFrame(columns).reindex(DEFAULT_MODELS).rename_axis("model")
    show(
        "Real books: cross-validated R² on final recovery, and the gap to the book's own recovery in points",
        table,
    )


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
    models, bands, supervisory, advice = (pd.DataFrame(chain(*rows)) for rows in zip(*done, strict=True))
    print(f"{given.books} simulated books of each kind.")
    show_models(models)
    show_advice(advice)
    show_bands(bands)
    show_supervisory(supervisory)
    if folder:
        del os.environ["SURVLGD_THREADS"]
        show_real_books(Path(folder))


if __name__ == "__main__":
    main()
