"""
Cafés: what partial pooling does
================================

Simulated waiting times at 20 cafés, morning and afternoon, after the example in McElreath's
Statistical Rethinking. Busy cafés ease off more in the afternoon, so intercepts and slopes
are negatively correlated.
"""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from example_data import DATA, save

from skmv import HierarchicalRegressor
from skmv.priors import LKJ, HalfCauchy, Normal

visits = pd.DataFrame(
    json.loads((DATA.parent / "posterior" / "hierarchical_cafes.json").read_text())["data"]
)
model = HierarchicalRegressor(
    formula="afternoon + (afternoon | cafe)",
    coef_prior=Normal(0, 10),
    sigma_prior=HalfCauchy(1),
    random_state=0,
)

# %%
# A larger eta doubts strong correlations more. With 20 cafés, the prior still shows.

_, ax = plt.subplots(layout="constrained")
for eta, colour in ((4, "#009E73"), (1, "#D55E00"), (2, "#0072B2")):
    prior = LKJ(eta, HalfCauchy(1))
    model.set_params(covariance_prior=prior).fit(visits, visits["wait"])
    style = {"bins": np.linspace(-1, 1, 26), "density": True, "histtype": "step", "color": colour}
    ax.hist(prior.sample(2, 100_000, random_state=0)[:, 0, 1], linestyle=":", **style)
    ax.hist(model.posterior_["group_correlation"][..., 0, 1].ravel(), label=f"eta = {eta}", **style)
    print(f"eta = {eta}:  correlation {model.group_correlation_[0, 1]:.2f}")
ax.set(
    title="Prior (dotted) and posterior",
    xlabel="Correlation of intercept and slope",
    ylabel="Density",
)
ax.legend()
save(ax, "cafes_correlation")

# %%
# Each café's own estimate is pulled towards the centre of the population's ellipses.

means = visits.pivot_table("wait", "cafe", "afternoon").to_numpy()
alone = np.column_stack([means[:, 0], means[:, 1] - means[:, 0]])
centre = np.r_[model.intercept_, model.coef_]
pooled, angle = centre + model.group_effects_, np.linspace(0, 2 * np.pi, 200)
circle = np.linalg.cholesky(model.group_covariance_) @ [np.cos(angle), np.sin(angle)]
_, ax = plt.subplots(layout="constrained")
for share in (0.1, 0.3, 0.5, 0.8, 0.95):
    ax.plot(*(centre[:, None] + np.sqrt(-2 * np.log1p(-share)) * circle), color="0.8")
ax.plot(*np.stack([alone, pooled], axis=1).T, color="0.4", linewidth=0.8)
ax.plot(*alone.T, "o", color="#D55E00", fillstyle="none", label="Each café alone")
ax.plot(*pooled.T, "o", color="#0072B2", label="Partly pooled")
ax.set(title="Shrinkage", xlabel="Morning wait (minutes)", ylabel="Change in the afternoon")
ax.legend()
save(ax, "cafes_shrinkage")
