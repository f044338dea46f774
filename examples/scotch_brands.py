"""
Scotch: which brands are bought together?
=========================================

2,218 people said which of 21 brands of Scotch they had bought in a year (Edwards and Allenby,
2003). There are no predictors, so the correlations are the whole story.
"""

import numpy as np
import pandas as pd
from example_data import load, save

from skmv import MultivariateProbitClassifier
from skmv.plots import plot_correlation

bought = load("scotch")
model = MultivariateProbitClassifier(formula="1", random_state=0, n_jobs=-1).fit(bought, bought)
save(plot_correlation(model), "scotch_correlation")
pairs = model.correlation_table()[["estimate", "lower", "upper"]]
print(pairs.nlargest(6, "estimate").round(2).to_string())

# %%
# What else does a buyer of Glenlivet buy? The chances rise most for the other single malts.

anyone = bought.head(1)
known = pd.DataFrame(np.nan, index=[0], columns=bought.columns).assign(Glenlivet=1)
chances = pd.DataFrame(
    {
        "anyone": model.predict_proba(anyone)[0],
        "Glenlivet buyer": model.predict_conditional_proba(anyone, known)[0],
    },
    index=bought.columns,
).drop("Glenlivet")
chances["ratio"] = chances["Glenlivet buyer"] / chances["anyone"]
print(chances.nlargest(4, "ratio").round(2))
