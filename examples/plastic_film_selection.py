"""
Plastic film: selection, bootstrap and regions
==============================================

Which extruder settings matter, how sure are we without assuming normal errors, and what
will the next run look like? The data are from Johnson and Wichern (1992).
"""

import matplotlib.pyplot as plt
import pandas as pd
from example_data import load, save

from skmv import MultivariateLinearRegression, StepwiseSelector
from skmv.plots import plot_correlation, plot_hypothesis, plot_regions

film = load("plastic").astype({"rate": pd.CategoricalDtype(["Low", "High"])})
X, y = film[["rate", "additive"]], film[["tear", "gloss", "opacity"]]

# %%
# Each setting lowers the AIC.

selector = StepwiseSelector().fit(X, y)
print(selector.path_.round(2).to_string())
print(f"Chosen: {', '.join(selector.get_feature_names_out())}")
model = MultivariateLinearRegression().fit(selector.transform(X), y)
save(plot_correlation(model), "plastic_film_correlation")

# %%
# Resampling whole runs, a high rate gives tougher and duller film. Opacity is too noisy to tell.

by_rate = MultivariateLinearRegression(formula="rate").fit(X, y)
table = by_rate.bootstrap(X, y, random_state=0).coef_table()
print("\nHigh against low rate, with 95% percentile intervals")
print(table.xs("rate[T.High]", level="coefficient")[["estimate", "lower", "upper"]].round(2))

# %%
# The mean runs differ clearly, though single runs overlap.

_, (left, right) = plt.subplots(1, 2, figsize=(12, 4), layout="constrained")
plot_regions(by_rate, X, ax=left).set_title("Where the mean, and the next run, will lie")
for rate, colour in (("Low", "#0072B2"), ("High", "#D55E00")):
    left.scatter("tear", "gloss", data=film[film["rate"] == rate], c=colour, marker="x", s=14)
save(plot_hypothesis(model, "rate", ax=right), "plastic_film_regions")
