"""The design of Chalupka and Kopecsni's Tables 3 to 5, on a simulated book. These are not their figures."""

import pandas as pd

import survlgd

book = survlgd.simulate(3000, horizon=36).final_portfolio()
book.accounts["house_value"] = 0.6 * book.accounts["ead"] * (book.accounts["housing"] == "owner")
book = book.with_rate(survlgd.collateral_rate(book, 0.03, {"house_value": 0.02}, unsecured=0.07))
print("Simulated data: mean LGD against the discount rate")
print(survlgd.lgd_by_rate(book, [0, 0.05, 0.1]).round(3).to_string(index=False))

start = survlgd.make_model(
    "linear", formula="log(ead) + utilisation + age + sex + housing", weighting="account"
)
formula = survlgd.backward_elimination(start, book).model.formula_
print(f"\nBackward elimination keeps {formula}")

models = [
    "linear",
    "fractional-logit",
    "fractional-loglog",
    "fractional-cloglog",
    "beinf",
    "ordinal-logit",
    "ordinal-cloglog",
]
samples = dict(zip(("within a year", "longer"), book.split_by_workout_length(12), strict=True)) | {
    "whole": book
}
scores = pd.concat(
    survlgd.compare(sample, models, formula, "in-sample", weighting="account").scores.assign(sample=name)
    for name, sample in samples.items()
).query("cohort == 'complete'")
for measure in ("pearson", "accuracy_ratio", "ordinal_power"):
    print(f"\n{measure}, in sample")
    print(scores.pivot(index="model", columns="sample", values=measure).round(3))
