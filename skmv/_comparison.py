"""Ranking fitted models by their information criteria."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skmv._base._estimator import Estimator, fit_of
from skmv._base._protocols import LikelihoodFit, same_data
from skmv._base._wrappers import unwrap


def compare_models(models: Mapping[Hashable, Any]) -> pd.DataFrame:
    """Rank models of the same targets and rows by AIC. They need not be nested.

    Parameters
    ----------
    models : dict
        Fitted linear, SUR or MMRM models, or pipelines that end in one, by name. Fits by REML
        must all have the same fixed effects.

    Returns
    -------
    DataFrame
        By rising AIC: ``log_likelihood, n_parameters, aic, bic, delta_aic`` and Akaike's
        ``weight``. If some models take a subject's rows together, every BIC counts subjects.

    Examples
    --------
    >>> from sklearn.datasets import load_linnerud
    >>> from skmv import MultivariateLinearRegression, compare_models
    >>> X, y = load_linnerud(return_X_y=True, as_frame=True)
    >>> fits = {f: MultivariateLinearRegression(formula=f).fit(X, y) for f in ["1", "Situps"]}
    >>> compare_models(fits).index.tolist()
    ['Situps', '1']
    """
    if not isinstance(models, Mapping) or not models:
        raise ValueError("models must be a dict of fitted estimators, such as {'full': model}.")
    fits = {name: _likelihood_fit(name, unwrap(model)[0]) for name, model in models.items()}
    first_name, first = next(iter(fits.items()))
    for name, fit in fits.items():
        if np.isnan(fit.likelihood.log_likelihood):
            raise ValueError(f"The model {name!r} has no likelihood. {fit.likelihood.singular}")
        if same_data(first, fit) is None:
            raise ValueError(
                f"The models {first_name!r} and {name!r} were not fitted to the same rows and "
                "targets, so their likelihoods cannot be compared. Fit all to the same y."
            )
        if not first.likelihood.is_comparable(fit.likelihood):
            both = first.likelihood.restricted_to and fit.likelihood.restricted_to
            cause = "by REML with different fixed effects" if both else "by REML and by ML"
            raise ValueError(
                f"The models {first_name!r} and {name!r} were fitted {cause}, so "
                "their likelihoods cannot be compared. Fit all with method='ml'. REML compares "
                "covariances under one formula."
            )
    index = pd.Index(list(fits), name="model", tupleize_cols=False)
    n = min(fit.likelihood.n for fit in fits.values())
    table = pd.DataFrame(
        [replace(fit.likelihood, n=n).attributes() for fit in fits.values()], index
    )
    table = table.drop(columns="n_samples_").rename(columns=lambda name: name.rstrip("_"))
    table = table.sort_values("aic", kind="stable")
    table["delta_aic"] = table["aic"] - table["aic"].min()
    support = np.exp(-table["delta_aic"] / 2)
    table["weight"] = support / support.sum()
    return table


def _likelihood_fit(name: Hashable, model: Any) -> LikelihoodFit:
    check_is_fitted(model)
    if isinstance(model, Estimator) and isinstance(fit := fit_of(model), LikelihoodFit):
        return fit
    remedy = "Use cross-validation with log_density_scorer."
    if isinstance(model, Estimator) and getattr(fit_of(model), "has_likelihood_by_row", False):
        remedy = "Compare Bayesian fits with skmv.diagnostics.compare_loo."
    raise ValueError(
        f"The model {name!r} is a {type(model).__name__}, which has no maximised likelihood "
        f"to compare. {remedy}"
    )
