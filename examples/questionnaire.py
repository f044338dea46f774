"""
Questionnaire items: polychoric against Pearson correlations
============================================================

2,800 people answered five items on agreeableness and five on neuroticism, each on a scale from 1 to
6 (Revelle, Wilt and Rosenthal 2010). Coarse, skewed scales make Pearson's correlations too small.
"""

from example_data import load, save

from skmv import MultivariateOrdinalClassifier
from skmv.effects import marginal_effects
from skmv.plots import plot_correlation

people = load("bfi")
items = people.loc[:, "A1":"N5"]
model = MultivariateOrdinalClassifier(method="pairwise", formula="1").fit(people, items)
both = model.correlation_table()[["estimate"]].set_axis(["polychoric"], axis=1)
print(both.assign(pearson=items.corr().stack()).nlargest(6, "polychoric").round(2))
save(plot_correlation(model), "questionnaire")

# %%
# Men are likelier than women of their age to deny that they panic easily, which is item N5.

model.set_params(formula="gender + age").fit(people, items[["N4", "N5"]])
print(marginal_effects(model, people, "gender").table().loc["N5"].round(3).to_string())
