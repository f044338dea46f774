"""
Beat the Blues: the median change between two visits
====================================================

Depression scores of 73 patients, two and four months into a trial of computer-delivered therapy
(Proudfoot et al., 2003). The median of a change is not the change in the medians, so it takes a
joint model of both visits.
"""

import pandas as pd
from example_data import load, save

from skmv import PolyaTreeQuantileRegressor
from skmv.plots import plot_quantiles

trial = load("btheb")
X, y = trial[["bdi_pre", "treatment"]], trial[["bdi_2m", "bdi_4m"]]
model = PolyaTreeQuantileRegressor(random_state=0).fit(X, y)
save(plot_quantiles(model, X, y, "bdi_pre"), "beat_the_blues")

# %%
# For a patient who started at the middle score, under each treatment:

patients = pd.DataFrame({"bdi_pre": X["bdi_pre"].median(), "treatment": ["BtheB", "TAU"]})
change = model.predict_quantiles(patients, [0.5], contrast=[-1, 1])
lower, upper = model.predict_quantile_interval(patients, [0.5], contrast=[-1, 1])
print("Median change from month 2 to month 4, with 95% intervals")
print(patients.assign(change=change, lower=lower, upper=upper).round(1))
