"""The design of Calabrese's 2010 Tables 1 and 2, on a simulated book. These are not her figures."""

import survlgd

simulated = survlgd.simulate(8000, horizon=12, vintages=84, longest=12, cycle=0.4)
book = simulated.portfolio().with_macro(simulated.macro)
formula = "log(ead) + utilisation + housing + unemployment"

model = survlgd.make_model("inflated-beta", formula=formula, weighting="account").fit(book)
print("Simulated data: estimates by part")
print(model.coefficients().pivot(index="term", columns="part", values="estimate").round(3))

models = ["inflated-beta", "fractional-logit", "fractional-loglog", "fractional-cloglog"]
scores = survlgd.compare(book, models, formula, weighting="account", cut="2022-12-31").scores
print("\nErrors on later defaults, and their parts where recovery was overstated")
columns = ["model", "mae", "mae_overstated", "mse", "mse_overstated"]
print(scores.loc[scores["cohort"] == "later", columns].round(4).to_string(index=False))

worst = {"unemployment": simulated.macro["unemployment"].max()}
print(
    f"\nMean LGD {1 - model.predict(book).mean():.1%}; "
    f"in a downturn {1 - model.predict(book, worst).mean():.1%}"
)
