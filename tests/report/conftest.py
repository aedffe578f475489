import warnings

import pytest

import survlgd


@pytest.fixture(scope="session")
def results():
    """One of each kind, on a book whose text would do harm if it were run."""
    source = survlgd.simulate(1200, seed=3, horizon=12, vintages=30)
    names = {"owner": "<script>alert(1)</script>", "tenant": r"$\frac{1$ 住宅", "other": "=1+1"}
    accounts = source.accounts.assign(housing=source.accounts["housing"].map(names).astype(str)).rename(
        columns={"housing": "<b>home</b>"}
    )
    accounts["account_id"], payments = "@" + accounts["account_id"].astype(str), source.payments.copy()
    payments["account_id"] = "@" + payments["account_id"].astype(str)
    book, column = survlgd.Portfolio.from_frames(accounts, payments, horizon=12, rate=0.05), "<b>home</b>"
    models = ["mean", "logit", "inflated-beta", "tree", "cox", "zhang-thomas", "chain-ladder", "boosted"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", survlgd.SurvlgdWarning)
        calibration = survlgd.calibrate(book, column)
        estimates = calibration.accounts.assign(
            estimated_lgd=1 - survlgd.Cox().fit(book).predict(book)
        ).rename(columns={"final_lgd": "realised_lgd"})
        forecast = survlgd.forecast(book, "cox", until=30, discount_rate=0.1)
        earlier = survlgd.calibrate(book.rewind("2023-12-31"), pools=3)
        return {
            "price": survlgd.price(book, book.accounts.head(200), bid=2e6, until=36, model=forecast.model),
            "pools": earlier,
            "later defaults": survlgd.validate(book, model=earlier),
            "changes": survlgd.changes(earlier, survlgd.calibrate(book, pools=3)),
            "explain": survlgd.explain(book, book.accounts.index[0], forecast.model),
            "tail": forecast,
            "compare": survlgd.compare(book, models, folds=2, segment=column, jobs=1),
            "forecast": survlgd.forecast(book, segment=column, cut="2024-03-31"),
            "calibrate": calibration,
            "validate": survlgd.validate(estimates, estimates.head(300)),
        }


@pytest.fixture(scope="session")
def written(results, tmp_path_factory):
    folders = {kind: tmp_path_factory.mktemp(kind.split()[0]) for kind in results}
    for kind, folder in folders.items():
        survlgd.write_results(results[kind], folder, xlsx=True)
    return folders
