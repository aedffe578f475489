"""Adds the saved files of a new format version: python make.py FOLDER [MODEL ...].

Those of earlier versions are never written again. version_1_more holds the models that version_1 lacks, and
was written by this script under release 0.1.0.
"""

import json
import sys
from pathlib import Path

import survlgd

FORMULA = "log(ead) + scale(utilisation) + poly(age, 2) + C(housing, base='owner') + bs(noise_1, df=4)"
folder = Path(__file__).parent / sys.argv[1]
folder.mkdir()
source = survlgd.simulate(6000, seed=8, horizon=6, vintages=12, signal=2, noise=1)
source.accounts.loc[::9, "utilisation"] = None
book = source.portfolio()
ids = book.accounts.index[:12]
for name, table in (("accounts", source.accounts), ("payments", source.payments)):
    table[table["account_id"].isin(ids)].to_csv(folder / f"simulated_{name}.csv", index=False)
few = book.subset(ids)
models = {
    name: survlgd.make_model(name, formula=FORMULA, winsorise=0.01)
    for name in sys.argv[2:] or survlgd.list_models()["model"]
}
models["bridge"] = survlgd.RegressionModel(survlgd.regressors.OrdinalRegressor("loglog"), "center(age):sex")
expected = {}
for name, model in models.items():
    model.fit(book).save(folder / "models" / f"{name}.json")
    expected[name] = {"predict": model.predict(few).tolist(), "project": model.project(few)[6].tolist()}
(folder / "predictions.json").write_text(json.dumps(expected, indent=1) + "\n")
