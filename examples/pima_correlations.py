"""
Pima measurements: correlations with their intervals
====================================================

Seven measurements on 300 women (Smith et al., 1988), a third of whom lack at least one.
The normal model uses every value that is there.
"""

from example_data import load, save

from skmv import BayesianMultivariateNormal
from skmv.plots import plot_correlation

women = load("pima_tr2").drop(columns="type")
print(f"{len(women)} rows, of which {len(women.dropna())} are complete")
model = BayesianMultivariateNormal(random_state=0).fit(women)
save(plot_correlation(model), "pima_correlation")

# %%
# The correlations whose 95% intervals leave out zero, strongest first.

table = model.posterior_.table().filter(like="correlation", axis=0)
clear = table[table["lower"] * table["upper"] > 0].sort_values("estimate", key=abs, ascending=False)
print(clear[["estimate", "lower", "upper", "r_hat"]].round(2).to_string())
