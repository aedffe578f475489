"""Adds the saved files of a new format version. Those of earlier versions are never written again."""

import json
from pathlib import Path

import survlgd
from survlgd.models.saving import FORMAT_VERSION

FAMILIES = (
    *(
        "mean",
        "linear-stepwise",
        "logit-products",
        "fractional-loglog",
        "tobit",
        "inflated-beta",
        "beinf",
        "ordinal-logit",
        "tree",
    ),
    *("cox", "high-low-cox", "zhang-thomas", "pseudo-cox", "weibull-aft", "chain-ladder", "boosted"),
)
folder = Path(__file__).parent / f"version_{FORMAT_VERSION}"
folder.mkdir()
source = survlgd.simulate(20_000, seed=8, horizon=6, vintages=12, signal=2)
source.accounts.loc[::9, "utilisation"] = None
book = source.portfolio()
ids = book.accounts.index[:12]
for name, table in (("accounts", source.accounts), ("payments", source.payments)):
    table[table["account_id"].isin(ids)].to_csv(folder / f"simulated_{name}.csv", index=False)
few, expected = book.subset(ids), {}
for name in FAMILIES:
    model = survlgd.make_model(
        name, formula="log(ead) + utilisation + poly(age, 2) + housing", winsorise=0.01
    ).fit(book)
    model.save(folder / "models" / f"{name}.json")
    expected[name] = {"predict": model.predict(few).tolist(), "project": model.project(few)[6].tolist()}
(folder / "predictions.json").write_text(json.dumps(expected, indent=1) + "\n")
