"""
The sleep study: everyone slows down, at their own rate
=======================================================

The reaction times of 18 people over ten days of restricted sleep (Belenky et al., 2003).
"""

import pandas as pd
from example_data import load, save

from skmv import HierarchicalRegressor
from skmv.plots import plot_group_effects

study = load("sleepstudy")
model = HierarchicalRegressor(formula="Days + (Days | Subject)", random_state=0)
print(model.fit(study, study["Reaction"]).summary())
save(plot_group_effects(model), "sleep_study_effects")

# %%
# We know far more about the people in the study than about someone new.

people = pd.DataFrame({"Subject": ["S308", "S309", "someone new"], "Days": 9})
lower, upper = model.predict_interval(people)
print("\nReaction time on day 9 (ms), with 95% prediction intervals")
print(people.assign(expected=model.predict(people), lower=lower, upper=upper).round(0))
