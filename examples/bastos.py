"""The design of Bastos's Tables 3 to 5, on a simulated book. These are not his figures."""

import survlgd

book = survlgd.simulate(800, vintages=72, longest=48, signal=1.5).portfolio()
formula, horizons = "log(ead) + utilisation + age + housing", [12, 24, 36, 48]
models = ["fractional-loglog", "fractional-logit", "tree", "mean"]

# He repeats the ten folds 1,000 times.
result = survlgd.compare(book, models, formula, weighting="account", folds=10, repeats=2, horizons=horizons)
print("Simulated data: log-log coefficients by horizon")
table = result.coefficients().query("model == 'fractional-loglog'")
print(table.pivot(index="term", columns="horizon", values="estimate").round(3))

print("\nCross-validated errors")
scores = result.scores.query("cohort == 'complete'")
print(scores.pivot(index="model", columns="horizon", values=["rmse", "mae"]).round(3))

print("\nOut of time at 12 months, by default year")
years = survlgd.compare(
    book.with_horizon(12), models, formula, "out-of-time", weighting="account"
).fold_scores
print(years.pivot(index="model", columns="fold", values=["rmse", "mae"]).round(3))

print("\nThe tree at 48 months")
print(result.models["tree"].rules())
