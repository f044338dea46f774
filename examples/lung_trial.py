"""
A trial with missed visits: MMRM
================================

In this artificial trial, from the authors of R's mmrm, 200 patients with lung disease get a
treatment or a placebo. Their forced expiratory volume is due at four visits, and a third of those
measurements are missing.
"""

from example_data import load, save
from sklearn.base import clone

from skmv import MMRMRegressor, compare_models
from skmv.effects import marginal_means
from skmv.plots import plot_estimates

visits = load("fev")
model = MMRMRegressor(
    formula="RACE + SEX + ARMCD * AVISIT", subject_column="USUBJID", occasion_column="AVISIT"
)
print(model.fit(visits, visits["FEV1"]).summary())
print(model.anova().round(4))

# %%
# The usual result of such a trial is the difference between the arms at each visit. The means are
# taken over the rows with a response, as in R's emmeans.

means = marginal_means(model, visits.dropna(subset="FEV1"), ["ARMCD", "AVISIT"])
print(means.contrast("ARMCD").to_markdown())
save(plot_estimates(means, across="AVISIT"), "lung_trial")

# %%
# The spread differs greatly between visits, so AIC rejects the covariances that have one variance.

structures = ["unstructured", "heterogeneous_ar1", "toeplitz", "ar1", "compound_symmetry"]
fits = {
    name: clone(model).set_params(covariance=name).fit(visits, visits["FEV1"])
    for name in structures
}
print(compare_models(fits).round(1).to_string())
