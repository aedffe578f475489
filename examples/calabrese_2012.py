"""The design of Calabrese's 2012 Tables 1 and 2, on a simulated book. These are not her figures."""

import survlgd

book = survlgd.simulate(5000, horizon=12).portfolio()
models = ["inflated-beta-fixed", "fractional-loglog", "fractional-logit", "fractional-cloglog"]
# She uses 1,000 folds.
result = survlgd.compare(book, models, "log(ead) + utilisation + housing", weighting="account", folds=20)

print("Simulated data: estimates by part")
table = result.models["inflated-beta-fixed"].coefficients()
print(table.pivot(index="term", columns="part", values="estimate").round(3).to_string(na_rep=""))

print("\nErrors out of sample, and the share of folds in which the mixture's are lower")
folds = result.fold_scores.pivot(index="fold", columns="model", values="mae")
scores = result.scores.query("cohort == 'all'").set_index("model")[["mae", "rmse"]]
print(scores.assign(mixture_wins=folds.gt(folds["inflated-beta-fixed"], axis=0).mean()).round(4))
