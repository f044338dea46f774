"""
Repeated measures: three phases of five hours
=============================================

O'Brien and Kaiser's (1985) artificial data have 16 subjects in three treatment groups. Each is
measured at five hours in each of three phases: before treatment, after it, and at a follow-up.
"""

from example_data import load, save

from skmv import MultivariateLinearRegression
from skmv.effects import marginal_means
from skmv.plots import plot_estimates

subjects = load("obrienkaiser")
X, y = subjects[["treatment", "gender"]], subjects.loc[:, "pre_1":"fup_5"]
within = {"phase": ["pre", "post", "fup"], "hour": [1, 2, 3, 4, 5]}
model = MultivariateLinearRegression(formula="treatment * gender").fit(X, y)

# %%
# The F tests assume sphericity. Mauchly's test checks it, and ``p_value_gg`` allows for its lack.
# The multivariate tests do not need it.

table = model.repeated_measures(within, ss_type=3)
shown = ["df", "den_df", "f_value", "p_value", "mauchly_p_value", "p_value_gg"]
print(table[shown].round(4).to_string())
pillai = model.manova(ss_type=3, within=within).xs("pillai", level="test")
print(pillai.loc[["phase", "treatment:phase"], ["statistic", "f_value", "p_value"]].round(4))

# %%
# The treatments differ in their course over the phases. A phase's mean is a contrast of the
# targets that gives each of its hours a fifth.

phases = {phase: {f"{phase}_{hour}": 1 / 5 for hour in within["hour"]} for phase in within["phase"]}
means = marginal_means(model, X, "treatment", at={"treatment": ["control", "A", "B"]})
means = means.contrast("target", phases)
save(plot_estimates(means, across="target"), "repeated_measures")

# %%
# Each treatment's gain since the first phase, beyond the control group's.

gains = means.contrast("target", "control").contrast("treatment", "control")
print(gains.to_markdown(adjust="dunnett"))
