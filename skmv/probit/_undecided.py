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
from skmv.probit._margin import Margin

# A row whose latent mean is this far on the side of its label has no information left.
_DECIDED = 5.0

# A fit is looked into when its information has less than this share of X's spread, in variance.
_ORDINARY_SHARE = 0.3

# The least standard deviation of the default prior on the undecided rows' whitened design.
_UNDECIDED_SCALE = 2.5

# The undecided rows may span a short range, in which powers of a year are nearly collinear.
_TOLERANCE = 1e-4

_MAX_ITERATIONS = 100


def is_ordinary(margin: Margin, mean_squares: Floats) -> bool:
    """Tell whether the informative rows spread as all rows do, given the columns' mean squares."""
    real = np.flatnonzero(mean_squares > 1e-12 * mean_squares.max())
    if not len(real):
        return True
    spread = np.sqrt(mean_squares[real])
    found = margin.derivatives
    least = np.linalg.eigvalsh(found.information[np.ix_(real, real)] / spread / spread[:, None])[0]
    some_wrong = (margin.intervals().high < 0).any()
    return bool(some_wrong and least > _ORDINARY_SHARE * found.total_weight)


def _as_yes_no(X: Floats, margin: Margin) -> tuple[Floats, Floats, Floats, Floats]:
    """Return a row for each finite end of a row's interval: design, sign, mean less cut, weight.

    X separates an ordered label just where it separates these, with a column for each step.
    """
    outcome, J = margin.outcome, margin.outcome.to_cuts
    ends = outcome.levels > 0, (outcome.levels >= 0) & (outcome.levels < outcome.n_levels - 1)
    sides, rows = np.nonzero(ends)
    by_steps = -J[outcome.levels[rows] + sides]
    index = margin.index[rows] + by_steps @ margin.steps
    return np.hstack([X[rows], by_steps]), 1.0 - 2 * sides, index, outcome.weights[rows]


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
    def of(cls, design: Floats, margin: Margin, intercept: bool) -> Self:
        """Maximise the likelihood by reweighted least squares, from the penalised fit."""
        X, signs, index, counts = _as_yes_no(design, margin)
        k = design.shape[1]
        separated = cls(margin.index, None, np.empty(0, dtype=np.intp))

        def explaining(index: Floats) -> LeastSquares:
            return LeastSquares.solve(Moments.of(X, index[:, None]), 1, intercept)

        def log_likelihood(index: Floats) -> float:
            return counts @ special.log_ndtr(signs * index)

        estimable = explaining(index).kept
        X = X * np.isin(np.arange(1, 1 + X.shape[1]), estimable)
        for _ in range(_MAX_ITERATIONS):
            rows = np.flatnonzero((t := signs * index) < _DECIDED)
            if not (t < 0).any():
                return separated
            hazard = np.exp(-(t[rows] ** 2) / 2 - special.log_ndtr(t[rows])) / np.sqrt(2 * np.pi)
            weights = np.clip(hazard * (hazard + t[rows]), 0, 1)
            working = (signs[rows] * hazard / weights)[:, None]
            moments = Moments.of(X[rows], working, counts[rows] * weights)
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
        whole = explaining(index)
        if len(separating := np.setdiff1d(estimable[estimable <= k], fit.kept)):
            # A separating effect may have to outweigh large values of the other columns.
            root = np.hstack([root, whole.coef])
        at_zero = np.pad(design, ((0, 0), (0, X.shape[1] - k)))
        return cls(whole.predict(at_zero)[:, 0], root[: 1 + k], separating)
