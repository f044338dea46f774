"""Ranking fitted models by their information criteria."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skmv._base._likelihood import same_totals
from skmv._base._wrappers import unwrap


def compare_models(models: Mapping[Hashable, Any]) -> pd.DataFrame:
    """Rank models of the same targets and rows by AIC. They need not be nested.

    Parameters
    ----------
    models : dict
        Fitted linear or SUR models, or pipelines that end in one, by name.

    Returns
    -------
    DataFrame
        By rising AIC: ``log_likelihood, n_parameters, aic, bic, delta_aic`` and Akaike's
        ``weight``.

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
    fits = {name: unwrap(model)[0] for name, model in models.items()}
    first_name, first = next(iter(fits.items()))
    for name, fit in fits.items():
        check_is_fitted(fit)
        if not (hasattr(fit, "log_likelihood_") and hasattr(fit, "_totals")):
            raise ValueError(
                f"The model {name!r} is a {type(fit).__name__}, which has no maximised likelihood "
                "to compare. Use cross-validation with log_density_scorer."
            )
        if np.isnan(fit.log_likelihood_):
            raise ValueError(f"The model {name!r} has no likelihood. {fit._singular}")
        order = fit._targets.positions_of(first._targets)
        if order is None or not same_totals(first._totals, fit._totals[:, order]):
            raise ValueError(
                f"The models {first_name!r} and {name!r} were not fitted to the same rows and "
                "targets, so their likelihoods cannot be compared. Fit all to the same y."
            )
    columns = ("log_likelihood", "n_parameters", "aic", "bic")
    table = pd.DataFrame(
        {column: [getattr(fit, f"{column}_") for fit in fits.values()] for column in columns},
        index=pd.Index(list(fits), name="model", tupleize_cols=False),
    ).sort_values("aic", kind="stable")
    table["delta_aic"] = table["aic"] - table["aic"].min()
    support = np.exp(-table["delta_aic"] / 2)
    table["weight"] = support / support.sum()
    return table
