"""The joint prediction methods, written once for every ``JointFit``."""

from dataclasses import replace
from typing import Any

import numpy as np

from skmv._arguments import as_generator, check_choice, check_count, check_flag, check_level
from skmv._base._estimator import fit_of
from skmv._base._protocols import (
    BoxedPredictive,
    EllipticalPredictive,
    GaussianFit,
    JointFit,
    Predictive,
)
from skmv._base._reading import counted_rows, new_rows, warn_of_absent_weights
from skmv._inputs._schema import NewRows
from skmv._inputs._targets import Targets, TrainingRows, read_weights, target_values
from skmv._linalg._normal import conditional_means
from skmv._report._results import Ellipsoids
from skmv._typing import Data, Floats, Seed


def _noise(estimator: Any, rows: NewRows, kind: str, sample_weight: Data) -> Floats:
    """Return what multiplies each row's error covariance."""
    check_choice("kind", kind, ("prediction", "confidence"))
    weights = read_weights(sample_weight, rows.table.n_rows, rows.table.index)
    if kind == "confidence":
        return np.zeros(rows.table.n_rows)
    warn_of_absent_weights(estimator, sample_weight)
    with np.errstate(divide="ignore"):
        return np.ones(rows.table.n_rows) if weights is None else 1 / weights


def interval(
    estimator: Any, X: Data, level: float, kind: str, simultaneous: bool, sample_weight: Data = None
) -> tuple[Floats, Floats]:
    """Return ``predict_interval``."""
    fit: JointFit = fit_of(estimator)
    rows = new_rows(estimator, X)
    predictive = fit.predictive(rows, _noise(estimator, rows, kind, sample_weight))
    return bounds(predictive, fit.schema.targets, level, simultaneous)


def bounds(
    predictive: Predictive, targets: Targets, level: float, simultaneous: bool
) -> tuple[Floats, Floats]:
    """Return the intervals that hold this share of each target, or of all of them at once."""
    level = check_level(level)
    if not check_flag("simultaneous", simultaneous):
        lower, upper = predictive.interval(level)
    elif isinstance(predictive, BoxedPredictive):
        lower, upper = predictive.box(level)
    else:
        bonferroni = 1 - (1 - level) / len(targets.names)
        lower, upper = predictive.interval(bonferroni)
    return targets.shaped(lower), targets.shaped(upper)


def distribution(estimator: Any, X: Data, kind: str, sample_weight: Data = None) -> Any:
    """Return the fit's predictive distribution, for rows whose variance must be finite."""
    rows = new_rows(estimator, X)
    if np.isinf(noise := _noise(estimator, rows, kind, sample_weight)).any():
        raise ValueError(
            "A new row with sample_weight 0 has infinite variance. Give it a positive weight, or "
            "leave it out."
        )
    return fit_of(estimator).predictive(rows, noise)


def sample(
    estimator: Any, X: Data, n_samples: int, random_state: Seed, sample_weight: Data = None
) -> Floats:
    """Return ``sample_y``."""
    predictive: Predictive = distribution(estimator, X, "prediction", sample_weight)
    draws = predictive.sample(check_count("n_samples", n_samples), as_generator(random_state))
    return fit_of(estimator).schema.targets.shaped(draws)


def log_density(estimator: Any, X: Data, y: Data, sample_weight: Data = None) -> Floats:
    """Return ``log_density``."""
    fit: JointFit = fit_of(estimator)
    rows = new_rows(estimator, X)
    targets = fit.schema.targets.align(y)
    if np.isinf(noise := _noise(estimator, rows, "prediction", sample_weight)).all():
        return np.zeros(len(noise))
    data = TrainingRows.of(rows.table, targets, sample_weight)
    predictive = fit.predictive(replace(rows, table=data.X), noise[np.isfinite(noise)])
    return data.spread(predictive.log_density(target_values(data.y)), len(noise), 0.0)


def region(
    estimator: Any, X: Data, level: float, kind: str, sample_weight: Data = None
) -> Ellipsoids:
    """Return ``predict_region``."""
    predictive: EllipticalPredictive = distribution(estimator, X, kind, sample_weight)
    return ellipsoids(predictive, fit_of(estimator).schema.targets, level)


def ellipsoids(predictive: EllipticalPredictive, targets: Targets, level: float) -> Ellipsoids:
    """Return the regions that hold this share of a distribution."""
    radius, shape = predictive.radius(check_level(level)), predictive.covariance()
    if np.isinf(radius).any():
        raise ValueError(
            f"The training rows or clusters are too few for a joint region of {shape.shape[1]} "
            "targets. Use predict_interval with simultaneous=True."
        )
    if isinstance(radius, np.ndarray):
        own, radius = radius, np.fmin.reduce(radius)
        shape = shape * (own / radius)[:, None, None] ** 2
    names = targets.names if targets.named else ()
    return Ellipsoids(predictive.center, shape, float(radius), names)


def predict_conditional(self: Any, X: Data, y: Data) -> Floats:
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
    fit: GaussianFit = fit_of(self)
    rows, data = counted_rows(self, X, y)
    Y = target_values(data.y, single_gaps=True)
    return fit.schema.targets.shaped(conditional_means(Y, fit.means(rows), fit.covariance_root()))
