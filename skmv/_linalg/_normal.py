"""Covariances, and normal vectors of which some entries are not observed."""

import numpy as np
from scipy.linalg import solve_triangular

from skmv._linalg._blocks import row_patterns
from skmv._linalg._triangular import log_determinant, triangle
from skmv._typing import Floats


def correlation(covariance: Floats) -> Floats:
    """Scale covariances (the last two axes) to correlations, NaN where a variance is 0."""
    sd = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    with np.errstate(invalid="ignore", divide="ignore"):
        scaled = np.clip(covariance / sd[..., None] / sd[..., None, :], -1.0, 1.0)
    diagonal = np.arange(sd.shape[-1])
    scaled[..., diagonal, diagonal] = np.where(sd > 0, 1.0, np.nan)
    return scaled


def precision_of(covariance: Floats) -> Floats:
    """Invert a covariance by its Cholesky factor, which keeps a nearly singular one definite."""
    whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    return whitener.T @ whitener


def observed_distances(residuals: Floats, root: Floats) -> tuple[Floats, Floats]:
    """Measure each row's observed entries under the covariance root'root.

    Returns
    -------
    distance : ndarray of shape (n,)
        Squared Mahalanobis distance of the entries that are not NaN.
    log_det : ndarray of shape (n,)
        Log determinant of their covariance.
    """
    distance, log_det = np.zeros((2, len(residuals)))
    for observed, rows in row_patterns(~np.isnan(residuals)):
        if observed.any():
            upper = triangle(root[:, observed])
            white = solve_triangular(upper, residuals[np.ix_(rows, observed)].T, trans="T")
            distance[rows] = np.einsum("ij,ij->j", white, white)
            log_det[rows] = log_determinant(upper)
    return distance, log_det


def conditional_means(values: Floats, mean: Floats, root: Floats) -> Floats:
    """Replace each NaN by its expectation given the rest of its row.

    Rows are normal around ``mean`` (one row, or one for each) with covariance root'root.
    """
    mean = np.broadcast_to(mean, values.shape)
    filled = np.where(np.isnan(values), mean, values)
    for observed, rows in row_patterns(~np.isnan(values)):
        m = int(observed.sum())
        if 0 < m < len(observed):
            upper = triangle(np.hstack([root[:, observed], root[:, ~observed]]))
            slopes = solve_triangular(upper[:m, :m], upper[:m, m:])
            known = np.ix_(rows, observed)
            filled[np.ix_(rows, ~observed)] += (values[known] - mean[known]) @ slopes
    return filled


def inverse_wishart_roots(
    df: float, scale_root: Floats, n_samples: int, rng: np.random.Generator
) -> Floats:
    """Draw matrices A such that A'A is inverse Wishart with scale root'root (Bartlett)."""
    p = len(scale_root)
    bartlett = np.tril(rng.standard_normal((n_samples, p, p)), -1)
    diagonal = np.arange(p)
    squares = rng.chisquare(df - diagonal, (n_samples, p))
    bartlett[:, diagonal, diagonal] = np.sqrt(np.maximum(squares, 1e-200))
    roots = np.empty_like(bartlett)
    for i in range(p):  # forward substitution, which a minute pivot does not upset
        known = np.einsum("nk,nkj->nj", bartlett[:, i, :i], roots[:, :i])
        roots[:, i] = (scale_root[i] - known) / bartlett[:, i, [i]]
    return roots


def normal_log_densities(residuals: Floats, covariances: Floats) -> Floats:
    """Return the log density of each row's entries that are not NaN, under its own covariance."""
    observed = ~np.isnan(residuals)
    both = observed[:, :, None] & observed[:, None, :]
    sd = np.where(observed, np.sqrt(np.diagonal(covariances, axis1=1, axis2=2)), 1.0)
    scaled = covariances / sd[:, :, None] / sd[:, None, :]
    lower = np.linalg.cholesky(np.where(both, scaled, np.eye(observed.shape[1])))
    white = np.linalg.solve(lower, np.nan_to_num(residuals / sd)[:, :, None])[:, :, 0]
    log_sd = np.log(np.diagonal(lower, axis1=1, axis2=2) * sd)
    return -(observed * np.log(2 * np.pi) / 2 + log_sd + white**2 / 2).sum(axis=1)


def centred_draws(covariances: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Return (covariance, variable, count) centred draws. A covariance may be nearly singular."""
    values, axes = np.linalg.eigh(correlation(covariances))
    sds = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    roots = sds[:, :, None] * axes * np.sqrt(np.maximum(values, 0))[:, None, :]
    return roots @ rng.standard_normal((*sds.shape, count))
