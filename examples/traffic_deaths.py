"""
Clustered errors: beer taxes and traffic deaths
===============================================

Ruhm's (1996) panel follows 48 US states from 1982 to 1988. The targets are deaths on the road per
10,000 people, by night and by day. Every model has a fixed effect for each state and each year.
"""

from example_data import load, save

from skmv import MultivariateLinearRegression
from skmv.effects import marginal_effects
from skmv.plots import plot_estimates

panel = load("fatalities")
y, formula = panel[["night", "day"]], "beertax + unemp + income + year + state"

# %%
# A state's years are correlated even after its fixed effect. HC1 ignores that, and so finds more
# evidence than there is.

models = {
    cov_type: MultivariateLinearRegression(
        formula=formula, cov_type=cov_type, cluster_column=None if cov_type == "HC1" else "state"
    ).fit(panel, y)
    for cov_type in ("HC1", "CR1", "CR2")
}
for cov_type, model in models.items():
    print(cov_type, model.coef_table().xs("beertax", level="coefficient").round(3), sep="\n")

# %%
# CR2's degrees of freedom are far below 47, because few states changed their tax by much.
# Does the tax matter at either time of day?

print(models["CR2"].wald_test("beertax"))
slopes = marginal_effects(models["CR2"], panel, ["beertax", "unemp", "income"])
save(plot_estimates(slopes), "traffic_deaths")
