"""The joint prediction methods of regressors that take no weights."""

from skmv._base import _predictive
from skmv._report._results import Ellipsoids
from skmv._typing import Data, Floats, Seed


class JointMethods:
    """The intervals, draws and density of a ``JointFit``."""

    def predict_interval(
        self,
        X: Data,
        confidence_level: float = 0.95,
        *,
        kind: str = "prediction",
        simultaneous: bool = False,
    ) -> tuple[Floats, Floats]:
        """Return an interval for each target of each row.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors.
        confidence_level : float, default=0.95
            The probability of covering.
        kind : {"prediction", "confidence"}, default="prediction"
            Whether to cover a new observation or the regression function.
        simultaneous : bool, default=False
            Cover all the targets of a row at once, by Bonferroni's rule. ``ShrinkageRegressor``
            calibrates the box itself.

        Returns
        -------
        lower, upper : ndarray
            Each shaped like the result of ``predict``.
        """
        return _predictive.interval(self, X, confidence_level, kind, simultaneous)

    def sample_y(self, X: Data, n_samples: int = 1, random_state: Seed = None) -> Floats:
        """Draw new targets. The rows of one sample share a draw of the parameters.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors.
        n_samples : int, default=1
            Draws for each row.
        random_state : int, RandomState or Generator, optional
            The source of randomness.

        Returns
        -------
        ndarray of shape (n, p, n_samples), or (n, n_samples) after a fit to a 1-D y
        """
        return _predictive.sample(self, X, n_samples, random_state)

    def log_density(self, X: Data, y: Data) -> Floats:
        """Return the joint log predictive density of each row's observed targets.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors.
        y : array-like or frame of shape (n, p) or (n,)
            The targets. NaN marks one that was not observed.

        Returns
        -------
        ndarray of shape (n,)
            0 for a row with nothing observed.
        """
        return _predictive.log_density(self, X, y)


class GaussianMethods:
    """The covariances, regions and conditional means of a ``GaussianFit``."""

    predict_conditional = _predictive.predict_conditional

    def predict_covariance(self, X: Data, *, kind: str = "prediction") -> Floats:
        """Return the covariance of each row's prediction error.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors.
        kind : {"prediction", "confidence"}, default="prediction"
            Whether the error is against a new observation or the regression function.

        Returns
        -------
        ndarray of shape (n, p, p)
        """
        return _predictive.distribution(self, X, kind).covariance()

    def predict_region(
        self,
        X: Data,
        confidence_level: float = 0.95,
        *,
        kind: str = "prediction",
    ) -> Ellipsoids:
        """Return a joint region for all the targets of each row.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors.
        confidence_level : float, default=0.95
            The probability of covering.
        kind : {"prediction", "confidence"}, default="prediction"
            Whether to cover a new observation or the regression function.

        Returns
        -------
        Ellipsoids
        """
        return _predictive.region(self, X, confidence_level, kind)
