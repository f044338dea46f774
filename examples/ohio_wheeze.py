"""
Ohio children: wheeze at four ages
==================================

Did 537 children wheeze at ages 7 to 10, and did their mothers smoke? The data are from the
Six Cities study (Fitzmaurice and Laird, 1993).
"""

import numpy as np
import pandas as pd
from example_data import load, save

from skmv import MultivariateProbitClassifier
from skmv.plots import plot_coefficients

children = load("ohio")
model = MultivariateProbitClassifier(random_state=0)
model.fit(children[["smoke"]], children.filter(like="wheeze"))
print(model.summary())
save(plot_coefficients(model), "ohio_coefficients")

# %%
# The ages go together, so taking them as independent gets the chance of a pattern badly wrong.

smoker = pd.DataFrame({"smoke": [1]})
each = model.predict_proba(smoker)[0]
always = model.predict_joint_proba(smoker, [1, 1, 1, 1])[0]
print(
    f"\nA smoker's child wheezes at all four ages: {always:.1%} ({each.prod():.1%} if independent)"
)

# %%
# A child's history says far more than its mother's smoking.

for history, earlier in (("never", 0), ("every year", 1)):
    chance = model.predict_conditional_proba(smoker, [earlier] * 3 + [np.nan])[0, 3]
    print(f"Wheeze at 10, having wheezed {history} before: {chance:.0%}")
