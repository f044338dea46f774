"""The joint predictive distribution, which each family describes and the methods read."""

from typing import Protocol

import numpy as np

from skmv._arguments import (
    as_generator,
    check_choice,
    check_count,
    check_flag,
    check_level,
)
from skmv._base._regressor import Regressor
from skmv._inputs._table import Table
from skmv._inputs._targets import TrainingRows, target_values
from skmv._linalg._normal import conditional_means
from skmv._report._results import Ellipsoids
from skmv._typing import Data, Floats, Seed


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


def _finite(noise: Floats) -> Floats:
    if np.isinf(noise).any():
        raise ValueError(
            "A new row with sample_weight 0 has infinite variance. Give it a positive weight, or "
            "leave it out."
        )
    return noise
