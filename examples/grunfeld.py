"""
Grunfeld's firms: what a joint fit gains
========================================

Five firms' yearly investment from 1935 to 1954, each explained by its own market value and
capital stock (Grunfeld, 1958). The firms lived through the same years, so their errors move
together.
"""

import numpy as np
import pandas as pd
from example_data import load, save
from sklearn.base import clone
from sklearn.model_selection import LeaveOneOut

from skmv import MultivariateLinearRegression, SURRegressor
from skmv.plots import plot_coefficients, plot_correlation

years = load("grunfeld5")
equations = {f"invest_{f}": f"value_{f} + capital_{f}" for f in ("gm", "ch", "ge", "wh", "us")}
investment = years[list(equations)]
model = SURRegressor(equations).fit(years, investment)
test = model.breusch_pagan_test()
print(f"Breusch-Pagan test of uncorrelated errors: {test.statistic:.1f}, p = {test.p_value:.3f}")
save(plot_correlation(model), "grunfeld_correlation")

# %%
# The joint fit has smaller standard errors. With twenty years for five equations they are
# somewhat optimistic, as ``model.summary()`` says.

separate = pd.concat(
    MultivariateLinearRegression(formula=rhs).fit(years, years[firm]).coef_table()
    for firm, rhs in equations.items()
)
errors = pd.DataFrame({"separate": separate["std_error"], "joint": model.coef_table()["std_error"]})
print("\nStandard errors of the slopes")
print(errors.assign(ratio=errors.joint / errors.separate).drop("Intercept", level=1).round(3))
save(plot_coefficients(model), "grunfeld_coefficients")

# %%
# Do General Electric and Westinghouse, in the same industry, have the same slopes?

alike = [
    ({("invest_ge", f"{x}_ge"): 1, ("invest_wh", f"{x}_wh"): -1}, 0.0) for x in ("value", "capital")
]
test = model.wald_test(alike)
print(f"\nSame slopes for the two: χ²({test.df}) = {test.statistic:.1f}, p = {test.p_value:.3f}")

# %%
# Suppose that Westinghouse reports last. What the others invested that year improves the forecast.

misses = []
for train, held_out in LeaveOneOut().split(years):
    fit = clone(model).fit(years.iloc[train], investment.iloc[train])
    year, actual = years.iloc[held_out], investment.iloc[held_out]
    forecasts = fit.predict(year), fit.predict_conditional(year, actual.assign(invest_wh=np.nan))
    misses.append([forecast[0, 3] - actual["invest_wh"].item() for forecast in forecasts])
alone, given = np.sqrt(np.mean(np.square(misses), axis=0))
print(
    f"\nWestinghouse's error in a held-out year: {alone:.1f}, or {given:.1f} given the other firms"
)
