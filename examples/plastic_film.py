"""
Plastic film: from a data frame to a MANOVA
===========================================

Twenty runs of a film extruder vary the rate of extrusion and the amount of an additive,
and measure tear resistance, gloss and opacity (Johnson and Wichern, 1992).
"""

# sphinx_gallery_thumbnail_path = "images/plastic_film_regions.png"
from example_data import load

from skmv import MultivariateLinearRegression, compare_models

film = load("plastic")
X, y = film[["rate", "additive"]], film[["tear", "gloss", "opacity"]]

# %%
# Both settings matter for the three outcomes together. Their interaction does not.

full = MultivariateLinearRegression(formula="rate * additive").fit(X, y)
print("MANOVA of rate * additive (Type 2)")
print(full.manova().round(3).to_string())

# %%
# AIC agrees, and prefers the additive model.

formulas = ["1", "rate", "additive", "rate + additive", "rate * additive"]
models = {f: MultivariateLinearRegression(formula=f).fit(X, y) for f in formulas}
ranking = compare_models(models)
print("\nFive models, by AIC")
print(ranking.round(3).to_string())
model = models[ranking.index[0]]

# %%
# Which outcomes move? For each coefficient, the three intervals hold together.

print("\nCoefficients of the best model, with 95% Bonferroni intervals")
print(model.coef_table(adjust="bonferroni").round(3).to_string())

# %%
# No run is an outlier once the test allows for having looked at all twenty.

print("\nThe most influential rows")
print(model.influence().nlargest(3, "cooks_distance").round(3).to_string())

# %%
# A new run is predicted as a whole, with a region for its three outcomes.

new = X.query("rate == 'High' and additive == 'Low'").head(1)
region = model.predict_region(new)
lower, upper = model.predict_interval(new, simultaneous=True)
print("\nA new run at a high rate with little additive (95%, all three at once)")
for j, target in enumerate(model.target_names_):
    print(f"  {target:<8}{region.center[0, j]:5.2f}  from {lower[0, j]:5.2f} to {upper[0, j]:5.2f}")
print(f"The 95% prediction region is an ellipsoid of Mahalanobis radius {region.radius:.2f}.")
for point in ([7.0, 9.0, 4.0], [6.0, 10.0, 0.0]):
    print(f"  {point} is {'inside' if region.contains(point)[0] else 'outside'} it")
