"""
Reading scores: did the class improve, and will a given child?
==============================================================

Twenty-two children took a reading test before and after a course (Hoff, 2009, chapter 7).
The test is built to have a mean of 50, and scores lie between 0 and 100.
"""

import numpy as np
from example_data import load, save

from skmv import BayesianMultivariateNormal
from skmv.plots import plot_trace
from skmv.priors import InverseWishart, MultivariateNormal

spread = [[625, 312.5], [312.5, 625]]
model = BayesianMultivariateNormal(
    mean_prior=MultivariateNormal([50, 50], spread),
    covariance_prior=InverseWishart(4, spread),
    random_state=0,
).fit(load("reading"))
print(model.summary())
save(plot_trace(model.posterior_, parameters=["mean", "correlation"]), "reading_trace")

# %%
# That the mean rises is nearly certain. That any one child improves is not.

gain = np.diff(model.posterior_["mean"])
children = model.sample(100_000, random_state=0)
low, high = np.quantile(gain, [0.025, 0.975])
print(f"\nMean gain {gain.mean():.1f}, with 95% probability between {low:.1f} and {high:.1f}")
print(f"P(the mean rises)            = {(gain > 0).mean():.2f}")
print(f"P(a new child's score rises) = {(np.diff(children) > 0).mean():.2f}")
