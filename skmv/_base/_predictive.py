"""The joint predictive distribution, as the classical regressors offer it."""

from typing import Protocol

import numpy as np

from skmv._base._regressor import Regressor, by_blocks
from skmv._inputs._parameters import (
    as_generator,
    check_choice,
    check_count,
    check_flag,
    check_level,
)
from skmv._inputs._table import Table
from skmv._inputs._targets import TrainingRows, read_weights, target_values
from skmv._linalg._normal import conditional_means
from skmv._messages import listing, warn
from skmv._report._results import Ellipsoids
from skmv._typing import Booleans, Data, Floats, Rows, Seed


class Predictive(Protocol):
    """The distribution of the targets of some rows, or of their regression function."""

    def interval(self, level: float) -> tuple[Floats, Floats]:
        """Return the (n, p) bounds of a central interval for each target."""

    def sample(self, n_samples: int, rng: np.random.Generator) -> Floats:
        """Return (n, p, n_samples) draws."""

    def log_density(self, Y: Floats) -> Floats:
        """Return the (n,) log density of the entries of Y that are not NaN."""


class EllipticalPredictive(Predictive, Protocol):
    """A predictive distribution that a centre and a covariance describe well."""

    @property
    def center(self) -> Floats:
        """The (n, p) means."""

    def covariance(self) -> Floats:
        """Return the (n, p, p) covariances."""

    def radius(self, level: float) -> float:
        """Return the Mahalanobis distance within which this share of the mass lies."""


def is_prediction(kind: str) -> bool:
    """Tell whether ``kind`` asks about new targets, and not the regression function."""
    check_choice("kind", kind, ("prediction", "confidence"))
    return kind == "prediction"


class JointRegressor(Regressor):
    """A regressor whose family supplies ``_predictive``."""

    def _predictive(self, table: Table, noise: Floats) -> Predictive:
        """Return the distribution for these rows.

        ``noise`` multiplies each row's error covariance: 1/w for a new observation, and
        0 for the regression function.
        """
        raise NotImplementedError

    def _noise(self, table: Table, kind: str, sample_weight: Data = None) -> Floats:
        return np.full(table.n_rows, float(is_prediction(kind)))

    def _interval(
        self, X: Data, level: float, kind: str, simultaneous: bool, sample_weight: Data = None
    ) -> tuple[Floats, Floats]:
        table, level = self._table(X), check_level(level)
        if check_flag("simultaneous", simultaneous):
            level = 1 - (1 - level) / len(self._targets.names)
        bounds = self._predictive(table, self._noise(table, kind, sample_weight)).interval(level)
        return self._targets.shaped(bounds[0]), self._targets.shaped(bounds[1])

    def _sample(
        self, X: Data, n_samples: int, random_state: Seed, sample_weight: Data = None
    ) -> Floats:
        table = self._table(X)
        n_samples, rng = check_count("n_samples", n_samples), as_generator(random_state)
        noise = _finite(self._noise(table, "prediction", sample_weight))
        return self._targets.shaped(self._predictive(table, noise).sample(n_samples, rng))

    def _log_density(self, X: Data, y: Data, sample_weight: Data = None) -> Floats:
        table, targets = self._paired(X, y)
        if np.isinf(noise := self._noise(table, "prediction", sample_weight)).all():
            return np.zeros(table.n_rows)
        data = TrainingRows.of(table, targets, sample_weight)
        predictive = self._predictive(data.X, noise[np.isfinite(noise)])
        return data.spread(predictive.log_density(target_values(data.y)), table.n_rows, 0.0)


class GaussianRegressor(JointRegressor):
    """A regressor whose errors are multivariate normal."""

    def _predictive(self, table: Table, noise: Floats) -> EllipticalPredictive:
        raise NotImplementedError

    def _covariance_root(self) -> Floats:
        """Return a root of ``covariance_``, or raise if it is singular."""
        raise NotImplementedError

    def _elliptical(self, X: Data, kind: str, sample_weight: Data = None) -> EllipticalPredictive:
        table = self._table(X)
        return self._predictive(table, _finite(self._noise(table, kind, sample_weight)))

    def _region(self, X: Data, level: float, kind: str, sample_weight: Data = None) -> Ellipsoids:
        predictive = self._elliptical(X, kind, sample_weight)
        radius = predictive.radius(check_level(level))
        names = self._targets.names if self._targets.named else ()
        return Ellipsoids(predictive.center, predictive.covariance(), radius, names)

    def predict_conditional(self, X: Data, y: Data) -> Floats:
        """Predict the unknown targets of each row from X and from its known ones.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors.
        y : array-like or frame of shape (n, p)
            The targets, with NaN where they are not known.

        Returns
        -------
        ndarray of shape (n, p)
            ``y`` in the order of ``target_names_``, with each NaN replaced by its
            conditional expectation under ``covariance_``.
        """
        data = self._counted_rows(X, y)
        table, Y = data.X, target_values(data.y, single_gaps=True)
        return self._targets.shaped(
            conditional_means(Y, self._means(table), self._covariance_root())
        )


class WeightedGaussianRegressor(GaussianRegressor):
    """A Gaussian regressor whose rows have precisions: row i has covariance Σ/wᵢ."""

    aliased_: list[str]
    _weighted: bool

    def _extrapolates(self, X: Floats) -> Booleans:
        """Tell which rows of the design break a relation that held among the training rows."""
        raise NotImplementedError

    def _estimable_rows(self, table: Table) -> Rows:
        """Return the design of rows to predict, with a warning if the fit cannot decide some."""
        rows = self._rows(table)
        if self.aliased_ and (count := by_blocks(self._extrapolates, rows).sum()):
            warn(
                f"The fit cannot estimate the mean of {count} row(s), as in an empty cell: their "
                f"predictions are arbitrary, and take the aliased {listing(self.aliased_)} as 0. "
                "Use fewer terms, or more training rows."
            )
        return rows

    def _noise(self, table: Table, kind: str, sample_weight: Data = None) -> Floats:
        weights = read_weights(sample_weight, table.n_rows)
        if weights is not None and is_prediction(kind):
            with np.errstate(divide="ignore"):
                return 1 / weights
        if self._weighted and is_prediction(kind):
            warn(
                "The model was fitted with weights, and weight 1 is assumed for these rows. Pass "
                "their precisions as sample_weight."
            )
        return super()._noise(table, kind)

    def predict_interval(
        self,
        X: Data,
        confidence_level: float = 0.95,
        *,
        kind: str = "prediction",
        simultaneous: bool = False,
        sample_weight: Data = None,
    ) -> tuple[Floats, Floats]:
        """Return an interval for each target of each row.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors.
        confidence_level : float, default=0.95
            The coverage.
        kind : {"prediction", "confidence"}, default="prediction"
            Whether to cover a new observation or the regression function.
        simultaneous : bool, default=False
            Cover all the targets of a row at once, by Bonferroni's rule.
        sample_weight : array-like of shape (n,), optional
            Precisions of the new rows.

        Returns
        -------
        lower, upper : ndarray
            Each shaped like the result of ``predict``.
        """
        return self._interval(X, confidence_level, kind, simultaneous, sample_weight)

    def predict_covariance(
        self, X: Data, *, kind: str = "prediction", sample_weight: Data = None
    ) -> Floats:
        """Return the covariance of each row's prediction error.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors.
        kind : {"prediction", "confidence"}, default="prediction"
            Whether the error is against a new observation or the regression function.
        sample_weight : array-like of shape (n,), optional
            Precisions of the new rows.

        Returns
        -------
        ndarray of shape (n, p, p)
        """
        return self._elliptical(X, kind, sample_weight).covariance()

    def predict_region(
        self,
        X: Data,
        confidence_level: float = 0.95,
        *,
        kind: str = "prediction",
        sample_weight: Data = None,
    ) -> Ellipsoids:
        """Return a joint region for all the targets of each row.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors.
        confidence_level : float, default=0.95
            The coverage.
        kind : {"prediction", "confidence"}, default="prediction"
            Whether to cover a new observation or the regression function.
        sample_weight : array-like of shape (n,), optional
            Precisions of the new rows.

        Returns
        -------
        Ellipsoids
        """
        return self._region(X, confidence_level, kind, sample_weight)

    def sample_y(
        self, X: Data, n_samples: int = 1, random_state: Seed = None, *, sample_weight: Data = None
    ) -> Floats:
        """Draw new targets. The rows of one sample share a draw of the parameters.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors.
        n_samples : int, default=1
            Draws for each row.
        random_state : int, RandomState or Generator, optional
            The source of randomness.
        sample_weight : array-like of shape (n,), optional
            Precisions of the new rows.

        Returns
        -------
        ndarray of shape (n, p, n_samples), or (n, n_samples) after a fit to a 1-D y
        """
        return self._sample(X, n_samples, random_state, sample_weight)

    def log_density(self, X: Data, y: Data, *, sample_weight: Data = None) -> Floats:
        """Return the joint log predictive density of each row's observed targets.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors.
        y : array-like or frame of shape (n, p) or (n,)
            The targets. NaN marks one that was not observed.
        sample_weight : array-like of shape (n,), optional
            Precisions of the rows.

        Returns
        -------
        ndarray of shape (n,)
            0 for a row of weight 0 or with nothing observed.
        """
        return self._log_density(X, y, sample_weight)


def _finite(noise: Floats) -> Floats:
    if np.isinf(noise).any():
        raise ValueError(
            "A new row with sample_weight 0 has infinite variance. Give it a positive weight, or "
            "leave it out."
        )
    return noise
