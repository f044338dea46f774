"""The rows that tell a probit its coefficients: those whose label X leaves in doubt.

The default prior is scaled to the spread of X. A row far out in a skewed column inflates that
spread and, being predicted for certain, says nothing of the slope. So the prior is widened
until it is also weak against the spread of the undecided rows, weighted by their information
at the maximum of the likelihood. Where X separates the label there is no maximum: in such a
direction no undecided row varies, and the prior is left to keep the estimate finite.

References
----------
Albert, A. and Anderson, J. A. (1984). On the existence of maximum likelihood estimates in
logistic regression models. Biometrika 71, 1-10.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from skmv._linalg._least_squares import LeastSquares
from skmv._linalg._moments import Moments
from skmv._typing import Floats, Integers
from skmv.probit._pairwise import Margin, hazard_and_weight

# A row whose latent mean is this far on the side of its label has no information left.
_DECIDED = 5.0

# A fit is looked into when its information has less than this share of X's spread, in variance.
_ORDINARY_SHARE = 0.3

# The least standard deviation of the default prior on the undecided rows' whitened design.
_UNDECIDED_SCALE = 2.5

# The undecided rows may span a short range, in which powers of a year are nearly collinear.
_TOLERANCE = 1e-4

_MAX_ITERATIONS = 100


def is_ordinary(margin: Margin, signs: Floats, squares: Floats) -> bool:
    """Tell whether the informative rows spread as all rows do, given the diagonal of X'X."""
    real = np.flatnonzero(squares > 1e-12 * squares.max())
    if not len(real):
        return True
    spread = np.sqrt(squares[real] / len(signs))
    information = (margin.hessian - np.eye(len(squares)))[np.ix_(real, real)]
    least = np.linalg.eigvalsh(information / spread / spread[:, None])[0]
    some_wrong = (signs * margin.index < 0).any()
    return bool(some_wrong and least > _ORDINARY_SHARE * margin.total_weight)


@dataclass(frozen=True)
class Undecided:
    """One label's rows at the maximum of its likelihood.

    Attributes
    ----------
    index : ndarray of shape (n,)
        The latent means there, or at the start if X separates the label.
    least_prior : ndarray of shape (1 + k, r) or None
        A root of the least covariance that the default prior on raw coefficients may have. None
        if the undecided rows are too few to estimate anything.
    separating : ndarray
        The columns of [1 X] on which the undecided rows are silent.
    """

    index: Floats
    least_prior: Floats | None
    separating: Integers

    @classmethod
    def of(cls, X: Floats, signs: Floats, start: Floats, intercept: bool) -> Self:
        """Maximise the likelihood by reweighted least squares, from these latent means."""
        seen, index = np.flatnonzero(signs), start
        separated = cls(start, None, np.empty(0, dtype=np.intp))
        whole = LeastSquares.solve(Moments.of(X[seen], index[seen, None]), 1, intercept)
        X = X * np.isin(np.arange(1, 1 + X.shape[1]), whole.kept)

        def log_likelihood(index: Floats) -> float:
            return special.log_ndtr(signs[seen] * index[seen]).sum()

        for _ in range(_MAX_ITERATIONS):
            rows = seen[signs[seen] * index[seen] < _DECIDED]
            if not (signs * index < 0).any():
                return separated
            hazard, weights = hazard_and_weight(signs[rows] * index[rows])
            moments = Moments.of(X[rows], (signs[rows] * hazard / weights)[:, None], weights)
            fit = LeastSquares.solve(moments, 1, intercept, _TOLERANCE)
            step, before = fit.predict(X)[:, 0], log_likelihood(index)
            while log_likelihood(index + step) < before + 1e-12 * before:
                step /= 2
            index = index + step
            if np.abs(step[rows]).max() < 0.01:
                break
        if moments.weight < fit.rank:
            return separated
        root = _UNDECIDED_SCALE * np.sqrt(moments.weight) * fit.whitener
        if len(separating := np.setdiff1d(whole.kept, fit.kept)):
            # A separating effect may have to outweigh large values of the other columns.
            whole = LeastSquares.solve(Moments.of(X[seen], index[seen, None]), 1, intercept)
            root = np.hstack([root, whole.coef])
        return cls(index, root, separating)
