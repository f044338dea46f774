"""Ridge regression whose penalty the data choose, for each target or for all together.

A target t = Xβ + e has the prior β ~ N(0, σ²/a). Its coefficients are averaged over a grid of
penalties a, weighted by the evidence p(t | a). If the targets are principal components with
their own penalties, one that X cannot predict is shrunk to nothing: a soft reduction of the rank.

References
----------
MacKay, D. J. C. (1992). Bayesian interpolation. Neural Computation 4, 415-447.
"""

import numpy as np
from scipy import special

from skmv._typing import Floats


def ridge(X: Floats, Y: Floats, df: int, one_penalty: bool = False) -> Floats:
    """Return the coefficients of each target, from centred rows with these degrees of freedom.

    Any rows with the data's cross-products will do.
    """
    wide = X.shape[1] > len(X)
    eigenvalues, axes = np.linalg.eigh(X @ X.T if wide else X.T @ X)
    eigenvalues = np.maximum(eigenvalues, 0.0)
    projections = axes.T @ (Y if wide else X.T @ Y)
    explained = projections**2 * (eigenvalues[:, None] if wide else 1.0)

    # Where X can reproduce any y, the evidence levels off toward a = 0, and the grid stops early.
    lowest = -5 if X.shape[1] >= df else -11
    penalties = eigenvalues[-1] * 10 ** np.arange(lowest, 4.1, 0.2)[:, None]
    inverses = 1 / (eigenvalues + penalties)
    totals = (Y**2).sum(axis=0)
    misfit = np.maximum(totals - inverses @ explained, 1e-14 * totals)
    log_determinants = np.log1p(eigenvalues / penalties).sum(axis=1, keepdims=True)
    logs = -(df * np.log(misfit) + log_determinants) / 2
    evidence = special.softmax(logs.sum(axis=1, keepdims=True) if one_penalty else logs, axis=0)

    coefficients = axes @ (projections * (inverses.T @ evidence))
    return X.T @ coefficients if wide else coefficients
