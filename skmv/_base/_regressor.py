"""The methods of every estimator with coefficients, and of every regressor.

These mixins, like all others, hold no state and inherit from none of skmv's classes.
"""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags

from skmv._base._estimator import fit_of
from skmv._base._protocols import RegressionFit
from skmv._base._reading import counted_rows, new_rows
from skmv._inputs._targets import target_values
from skmv._report._summary import Summary
from skmv._typing import Data, Floats


class CoefficientMethods:
    """The tables of an estimator whose fit is a ``DesignFit``."""

    def coef_table(self: Any, confidence_level: float = 0.95) -> pd.DataFrame:
        """Return the coefficients with standard errors and intervals.

        After MCMC these are posterior means, standard deviations and central intervals.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The coverage of each interval, or the posterior probability in it.

        Returns
        -------
        DataFrame
            Index ``(target, coefficient)``; columns ``estimate, std_error, lower, upper``, then
            ``r_hat, ess_bulk`` after MCMC, else ``statistic, p_value``. Multiple imputation adds
            ``df, riv, fmi``. A coefficient that restrictions fix has no test.
        """
        return fit_of(self).coefficients().table(confidence_level)

    def coef_covariance(self: Any) -> pd.DataFrame:
        """Return the covariance of the coefficients, from which ``coef_table`` has its errors.

        Returns
        -------
        DataFrame
            With the index of ``coef_table`` on both axes.
        """
        return fit_of(self).coefficients().covariance()

    def summary(self: Any) -> Summary:
        """Return a report on the fit, to print or to show in a notebook."""
        return fit_of(self).summary()


class RegressorMethods(RegressorMixin):
    """The predictions of an estimator whose fit is a ``RegressionFit``."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def predict(self: Any, X: Data) -> Floats:
        """Predict the targets.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors.

        Returns
        -------
        ndarray of shape (n, p), or (n,) after a fit to a 1-D y
        """
        fit: RegressionFit = fit_of(self)
        return fit.schema.targets.shaped(fit.means(new_rows(self, X)))

    def score(self: Any, X: Data, y: Data, sample_weight: Data = None) -> float:
        """Return R², averaged over the targets.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors.
        y : array-like or frame of shape (n, p) or (n,)
            The true targets. Each is scored on the rows where it is not NaN; one with
            fewer than two such rows has no R² and is left out of the average.
        sample_weight : array-like of shape (n,), optional
            Weights of the rows.

        Returns
        -------
        float
        """
        rows, data = counted_rows(self, X, y, sample_weight)
        Y = target_values(data.y, single_gaps=True)
        predicted = fit_of(self).means(rows)
        weights = np.ones(len(Y)) if data.weights is None else data.weights
        counted = ~np.isnan(Y)
        if not counted.any():
            raise ValueError("y has no observed value of positive weight to score.")
        enough = min(2, counted.sum(axis=0).max())
        scores = [
            r2_score(Y[seen, j], predicted[seen, j], sample_weight=weights[seen])
            for j, seen in enumerate(counted.T)
            if seen.sum() >= enough
        ]
        return float(np.mean(scores))
