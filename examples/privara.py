"""The design of Prívara, Kolman and Witzany's Table 1, on a simulated book. These are not their figures."""

import survlgd

# The paper floors each month's net cash at 0.
book = survlgd.simulate(4000, horizon=24, vintages=66).portfolio(negative_months="floor")
models = [
    "linear",
    "linear-stepwise",
    "logit",
    "logit-products",
    "cox",
    "high-low-cox",
    "zhang-thomas",
    "zhang-thomas-grouped",
]
# Fit on the book as it stood two years ago, and score on what is known now.
scores = survlgd.compare(
    book, models, "log(ead) + utilisation + age + sex + housing", cut="2022-12-31"
).scores
for cohort, title in (("all", "the accounts known at the cut, as in the paper"), ("later", "later defaults")):
    print(f"\nSimulated data: {title}")
    print(
        scores.loc[scores["cohort"] == cohort, ["model", "r2", "mse", "nrmse"]]
        .round(3)
        .to_string(index=False)
    )
