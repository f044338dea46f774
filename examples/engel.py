"""
Engel's households: the spread grows with income
================================================

The income and food expenditure of 235 Belgian households (Engel, 1857; Koenker and Bassett, 1982).
"""

from example_data import load, save

from skmv import PolyaTreeQuantileRegressor
from skmv.plots import plot_quantiles

homes = load("engel")
X, y = homes[["income"]], homes["foodexp"]
model = PolyaTreeQuantileRegressor(random_state=0).fit(X, y)
print(model.summary())

# %%
# Of each further franc, a frugal household spends far less on food than a lavish one.

print(model.quantile_table([0.1, 0.5, 0.9]).round(2).to_string())
save(plot_quantiles(model, X, y, "income"), "engel")
