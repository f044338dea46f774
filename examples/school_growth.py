"""
Children's growth within schools
================================

The US Sustaining Effects study tested 1,721 children of 60 schools in mathematics for up to six
years (Raudenbush and Bryk 2002). Both children and schools have their own level and rate of growth.
"""

from example_data import load, save

from skmv import HierarchicalRegressor
from skmv.plots import plot_group_effects

tests = load("egsingle")
model = HierarchicalRegressor(formula="year + lowinc + (year | school/child)", random_state=0)
print(model.fit(tests, tests["math"]).summary())

# %%
# Children differ far more in level than their schools do, but schools differ as much in growth.

save(plot_group_effects(model, level="school"), "school_growth")

# %%
# A known child, a new child of the same school, and a child of a new school.

rows = tests.loc[[0, 0, 0]].assign(year=2.5)
rows["child"] = [tests["child"][0], "new", "new"]
rows["school"] = [tests["school"][0], tests["school"][0], "new"]
lower, upper = model.predict_interval(rows)
print(rows[["school", "child"]].assign(mean=model.predict(rows), lower=lower, upper=upper).round(2))
