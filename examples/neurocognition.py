"""
Cognition in schizophrenia: a MANOVA from the file to the paper
===============================================================

Six cognitive scores of 242 people with schizophrenia, with schizoaffective disorder, or with
neither (Hartman, 2016). Do the groups differ, on which scores, and by how much?
"""

from example_data import load, save

from skmv import MultivariateLinearRegression, compare_coefficients
from skmv.diagnostics import box_m_test, mardia_test
from skmv.effects import marginal_means
from skmv.plots import plot_canonical, plot_estimates, plot_hypothesis

people = load("neurocog")
X = people[["Dx", "Sex", "Age"]]
y = people[["Speed", "Attention", "Memory", "Verbal", "Visual", "ProbSolv"]]
model = MultivariateLinearRegression(formula="Dx * Sex + Age").fit(X, y)

# %%
# The residuals are skewed, and their covariances differ between the groups. Pillai's test suffers
# least from that.

print(box_m_test(model, X, y, by="Dx"))
print(mardia_test(model, X, y).round(3))
print(model.manova().xs("pillai", level="test").round(3))

# %%
# Each score's own test of the diagnosis, and the groups' means at the mean age.

print(model.anova().xs("Dx", level="term").round(3))
means = marginal_means(model, X, "Dx")
save(plot_estimates(marginal_means(model, X, ["Sex", "Dx"])), "neurocognition_means")

# %%
# Both groups of patients score below the controls, and cannot be told from each other.

differences = means.contrast("Dx")
print(differences.to_markdown(adjust="tukey"))
save(plot_estimates(differences, adjust="tukey"), "neurocognition_differences")

# %%
# One dimension holds nearly all of that difference, and every score takes part in it.

print(model.canonical("Dx").table().round(3))
save(plot_canonical(model, X, y, "Dx"), "neurocognition_canonical")
save(plot_hypothesis(model, "Dx", targets=("Speed", "Memory")), "neurocognition_hypothesis")

# %%
# The table for the paper, with robust errors because the covariances differ.

fits = {
    name: MultivariateLinearRegression(formula=formula, cov_type="HC3").fit(
        X, y[["Speed", "Memory"]]
    )
    for name, formula in {"Crude": "Dx", "Adjusted": "Dx + Sex + Age"}.items()
}
print(compare_coefficients(fits).to_latex())
