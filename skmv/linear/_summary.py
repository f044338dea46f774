"""The report on a fitted linear model."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from skmv._messages import listing
from skmv._report._summary import Summary, aliased, left_out
from skmv._report._tables import square_table

if TYPE_CHECKING:
    from skmv.linear._regression import MultivariateLinearRegression

# A longer table of tests is left to manova().
_MAX_TERMS = 60


def summarise(model: "MultivariateLinearRegression") -> Summary:
    """Gather the facts, tables and warnings of a fit."""
    names = model.target_names_
    facts: dict[str, object] = {
        "Targets": ", ".join(names),
        "Terms": " + ".join(term.name for term in model._design.all_terms()) or "none",
        "Rows used": f"{model.n_samples_}{' (weighted)' if model._weighted else ''}",
        "Residual df": model.df_resid_,
        "Standard errors": model._cov_type,
        "Log-likelihood": model.log_likelihood_,
        "AIC": model.aic_,
        "BIC": model.bic_,
    }
    coefficients = model.coef_table()
    spread = {"r_squared": model.r_squared_, "residual_sd": np.sqrt(np.diagonal(model.covariance_))}
    tables = {
        "Coefficients, with 95% intervals": coefficients,
        "Fit of each target": pd.DataFrame(spread, index=names),
    }
    if len(names) > 1:
        tables["Residual correlations"] = square_table(model.correlation_, names)
    if model._singular is None and 0 < len(model._design.terms) <= _MAX_TERMS:
        pillai = model.manova().xs("pillai", level="test")
        tables["Pillai's test of each term (Type 2, classical)"] = pillai

    notes = [*left_out(model._n_weightless, "of weight 0"), *model._cautions]
    notes += aliased(model.aliased_)
    if not model._design.intercept:
        notes.append("Without an intercept, R² is measured against zero and not the mean.")
    if model._singular is not None:
        notes.append(model._singular)
    elif hasattr(model, "leverage_"):
        notes += _row_notes(model.influence())
    if model._sandwich is not None and len(model._sandwich.blind):
        notes.append(undefined_errors(model._cov_type, len(model._sandwich.blind)))
    return Summary("Multivariate linear regression", facts, tables, notes)


def undefined_errors(cov_type: str, n_rows: int) -> str:
    """Explain the NaN among HC2 or HC3 errors."""
    return (
        f"{n_rows} row(s) have leverage 1, as the single row of a level does, so the {cov_type} "
        "standard errors that depend on them are NaN. Merge rare levels, or use classical errors."
    )


def _row_notes(influence: pd.DataFrame) -> list[str]:
    outliers = influence[influence["outlier_p_bonferroni"] < 0.05]
    if outliers.empty:
        return []
    labels = listing(outliers.sort_values("outlier_p_value").index, 5)
    return [f"Outlying rows (Bonferroni p < 0.05): {labels}. See influence()."]
