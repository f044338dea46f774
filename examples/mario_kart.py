"""
Mario Kart auctions: two rows that change the story
===================================================

What sets the starting and the final price of 143 eBay auctions of one video game?
The data were collected by OpenIntro.
"""

import pandas as pd
from example_data import load, save

from skmv import MultivariateLinearRegression
from skmv.plots import plot_coefficients, plot_influence, plot_residuals

auctions = load("mariokart")
prices = auctions[["start_pr", "total_pr"]]
formula = "n_bids + cond + seller_rate + wheels + stock_photo"
everything = MultivariateLinearRegression(formula=formula).fit(auctions, prices)
save(plot_residuals(everything, auctions, prices), "mario_kart_residuals")

# %%
# One auction is so far out that it hides the next. So remove the worst row and test again.

save(plot_influence(everything), "mario_kart_influence")
odd, model = [], everything
for _ in range(2):
    worst = model.influence().nsmallest(1, "outlier_p_value")
    print(worst.to_string(float_format="{:.3g}".format))
    odd += worst.index.tolist()
    model = MultivariateLinearRegression(formula=formula).fit(auctions.drop(odd), prices.drop(odd))
print(f"\nOdd auctions: {odd}")
print(auctions.loc[odd].to_string())
print(f"The dearest of the others ended at {prices['total_pr'].drop(odd).max():.2f}.")

# %%
# Without them the errors are a fifth of the size, and a used game is clearly cheaper.

columns = ["estimate", "std_error", "p_value"]
tables = {
    "all auctions": everything.coef_table().loc["total_pr", columns],
    "without the two": model.coef_table().loc["total_pr", columns],
}
print("\nFinal price")
print(pd.concat(tables, axis=1).to_string(float_format="{:.3g}".format))
print(f"R² rises from {everything.r_squared_[1]:.2f} to {model.r_squared_[1]:.2f}.")
save(plot_coefficients(model), "mario_kart_coefficients")
