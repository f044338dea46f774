"""The report on a fitted system."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from skmv._report._summary import Summary, aliased
from skmv._report._tables import square_table

if TYPE_CHECKING:
    from skmv.sur._regression import SURRegressor

# Residual degrees of freedom for each equation below which Σ is too noisy to be taken as known.
_FEW_ROWS = 5


def summarise(model: "SURRegressor") -> Summary:
    """Gather the facts, tables and warnings of a fit."""
    names, p = model.target_names_, len(model.target_names_)
    facts, notes = model._row_facts()
    iterated = f"maximum likelihood, {model.n_iter_} iteration(s)"
    facts |= {
        "Method": iterated if model._method == "ml" else "two-step GLS",
        "Standard errors": f"{model._cov_type}, {'z' if np.isinf(model._df).all() else 't'} tests",
        "Log-likelihood": model.log_likelihood_,
        "AIC": model.aic_,
        "BIC": model.bic_,
        "McElroy's R²": model.mcelroy_r_squared_,
    }
    if model._weighted:
        facts["Rows used"] = f"{model.n_samples_} (weighted)"
    if model._n_restrictions:
        facts["Restrictions"] = model._n_restrictions
    fit = {
        "rows": model._totals[0],
        "r_squared": model.r_squared_,
        "residual_sd": np.sqrt(np.diagonal(model.covariance_)),
    }
    tables = {
        "Coefficients, with 95% intervals": model.coef_table(),
        "Fit of each equation": pd.DataFrame(fit, index=names),
    }
    if p > 1:
        tables["Residual correlations"] = square_table(model.correlation_, names)
    if p > 1 and not np.isnan(model._breusch_pagan):
        test = model.breusch_pagan_test()
        facts["Uncorrelated errors"] = (
            f"Breusch-Pagan χ²({test.df}) = {test.statistic:.4g}, p = {test.p_value:.3g}"
        )

    notes += [*model._cautions, *aliased(model.aliased_)]
    if model._singular is not None:
        notes.append(model._singular)
    if model._n_gaps and model._method == "fgls":
        notes.append(
            "y has gaps, and the two-step fit is unbiased only if they are unrelated to the "
            "targets. method='ml' also allows gaps that depend on the observed targets."
        )
    if not model._least_squares and model._df_resid.min() < _FEW_ROWS * p:
        notes.append(
            f"Rows are few for {p} equations. The standard errors take the residual covariance "
            "as known, so the intervals are too narrow. BayesianSURRegressor allows for its error."
        )
    return Summary("Seemingly unrelated regressions", facts, tables, notes)
