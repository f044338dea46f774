"""A prior variance for each predictor, which all targets share.

Row j of the coefficients is N(0, gⱼ Σ), where Σ is the errors' covariance, and the log gⱼ are
normal with a variance τ that is learned too. Scoring steps climb the evidence. With equal gⱼ this
is ridge regression, and with a few large ones it acts as the multi-task lasso does.

References
----------
Tipping, M. E. (2001). Sparse Bayesian learning and the relevance vector machine. Journal of Machine
Learning Research 1, 211-244.

Wipf, D. P. and Rao, B. D. (2007). An empirical Bayesian strategy for solving the simultaneous
sparse approximation problem. IEEE Transactions on Signal Processing 55, 3704-3716.
"""

from typing import NamedTuple

import numpy as np

from skmv._linalg._triangular import invert
from skmv._typing import Floats

_N_STEPS = 25

# The largest gⱼ xⱼ′xⱼ, which keeps the equations solvable when y is exact.
_LARGEST = 1e10


class _Posterior(NamedTuple):
    """What the data say of coefficients that are scaled to have prior variance Σ.

    ``determined`` is MacKay's γ, the share of each row's prior variance that the data remove.
    ``misfit`` is Y′(I + XGX′)⁻¹Y.
    """

    mean: Floats
    determined: Floats
    misfit: Floats


def _whitener(products: Floats) -> Floats:
    """Return W such that W′W inverts I + products."""
    return invert(np.linalg.cholesky(products + np.eye(len(products))).T).T


def _by_rows(X: Floats, Y: Floats, scales: Floats) -> _Posterior:
    whitener = _whitener((scaled := X * scales) @ scaled.T)
    Z, T = whitener @ scaled, whitener @ Y
    return _Posterior(Z.T @ T, np.einsum("ij,ij->j", Z, Z), T.T @ T)


def _by_columns(X: Floats, Y: Floats, scales: Floats, gram: Floats) -> _Posterior:
    whitener = _whitener(gram * scales * scales[:, None])
    mean = whitener.T @ (whitener @ (scales[:, None] * (X.T @ Y)))
    residuals = Y - X @ (scales[:, None] * mean)
    determined = np.maximum(1 - np.einsum("ij,ij->j", whitener, whitener), 0.0)
    return _Posterior(mean, determined, residuals.T @ residuals + mean.T @ mean)


def relevance(X: Floats, Y: Floats, df: int) -> Floats:
    """Return g, from standardised rows with these degrees of freedom."""
    k, p = X.shape[1], Y.shape[1]
    gram = X.T @ X if k <= len(X) else None
    log_g, tau, toward_diagonal = np.full(k, -np.log(k)), 1.0, p / (p + df)
    for _ in range(_N_STEPS):
        scales = np.exp(log_g / 2)
        at = _by_rows(X, Y, scales) if gram is None else _by_columns(X, Y, scales, gram)
        errors = at.misfit / df
        shrunk = (1 - toward_diagonal) * errors + toward_diagonal * np.diag(np.diagonal(errors))
        whitener = invert(np.linalg.cholesky(shrunk).T)
        n_targets = (errors @ whitener * whitener).sum()  # p, had Σ not been shrunk

        departure = log_g - log_g.mean()
        expected = n_targets * at.determined
        score = (((at.mean @ whitener) ** 2).sum(axis=1) - expected) / 2 - departure / tau
        log_g += np.clip(score / (expected / 2 + 1 / tau), -1, 1)
        log_g = np.minimum(log_g, np.log(_LARGEST / df))
        tau = log_g.var() + np.mean(1 / (n_targets * at.determined**2 / 2 + 1 / 9))
    return np.exp(log_g)
