"""Missing errors, drawn from rows whose other errors are alike.

A missing normal score is its regression on the row's other scores, plus the residual of an
observed row whose prediction is near (Schenker and Taylor 1996). So the dependence keeps the shape
that the data show, and values may be missing at random. That shape may change with x, so the donor
can be made near in x too, along the direction in which the residuals change most.

References
----------
Schenker, N. and Taylor, J. M. G. (1996). Partially parametric techniques for multiple imputation.
Computational Statistics and Data Analysis 22, 425-446.
"""

import numpy as np
from numpy.polynomial import legendre
from scipy import spatial, stats

from skmv._typing import Booleans, Floats

# A donor is among so many nearest rows. A standard deviation of x counts as this much of a score.
_NEIGHBOURS, _WEIGHT_OF_X = 12, 0.4


def redraw_missing(
    scores: Floats, observed: Booleans, Z: Floats | None, rng: np.random.Generator
) -> Floats:
    """Return (imputation, n, q) completed normal scores with the missing ones drawn again.

    Donors are matched on the whitened design Z as well, if it is given.
    """
    (_, n, q), scores = scores.shape, scores.copy()
    for own in scores:
        mean = own.mean(axis=0)
        precision = np.linalg.inv(np.cov(own.T) + (q / n) ** 2 * np.eye(q))
        for k in np.flatnonzero(~observed.all(axis=0)):
            seen = observed[:, k]
            residuals = (own - mean) @ precision[k] / precision[k, k]
            predicted = own[:, k] - residuals
            along = np.zeros(n) if Z is None else _changing_direction(Z, residuals, seen)
            points = np.c_[predicted, _WEIGHT_OF_X * along]
            count = min(_NEIGHBOURS, seen.sum())
            near = spatial.KDTree(points[seen]).query(points[~seen], count)[1].reshape(-1, count)
            donors = near[np.arange(len(near)), rng.integers(count, size=len(near))]
            own[~seen, k] = predicted[~seen] + residuals[seen][donors]
    return scores


def _changing_direction(Z: Floats, residuals: Floats, seen: Booleans) -> Floats:
    """Return each row's place on the axis of Z that best predicts polynomials in the ranks."""
    if Z.shape[1] == 1:
        return np.zeros(len(Z))
    terms = legendre.legvander(2 * stats.rankdata(residuals[seen]) / (seen.sum() + 1) - 1, 3)[:, 1:]
    axes = np.linalg.svd(Z[seen, 1:].T @ (terms - terms.mean(axis=0)), full_matrices=False)[0]
    return Z[:, 1:] @ axes[:, 0]
