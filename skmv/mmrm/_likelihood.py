"""The likelihood of θ with β profiled out, or the restricted one, and its maximum.

V is block diagonal, with the part of Σ that each subject has, and Vⱼ = ∂V/∂θⱼ. With A = V⁻¹X,
Φ = (X′A)⁻¹, s = V⁻¹(y − Xβ) and P = V⁻¹ − AΦA′, the restricted likelihood has the

    score                   ½ s′Vⱼs − ½ tr(PVⱼ)
    expected information    ½ tr(PVⱼPVₖ)
    observed information    s′VⱼPVₖs − ½ tr(PVⱼPVₖ), less a term in the curvature of Σ(θ).

The full likelihood has V⁻¹ in place of P within the traces.

References
----------
Harville, D. A. (1977). Maximum likelihood approaches to variance component estimation and to
related problems. Journal of the American Statistical Association 72, 320-338.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from skmv._linalg._triangular import invert
from skmv._typing import Floats
from skmv.mmrm._patterns import Patterns
from skmv.mmrm._structures import Structure

_MAX_STEPS, _MAX_HALVINGS = 200, 30

# The search ends when Newton's step is shorter than the first of these many standard errors, or
# when it is shorter than the second and rounding keeps it from shrinking.
_CONVERGED, _STALLED = 1e-7, 1e-3


class NoMaximumError(ArithmeticError):
    """The search did not end at a maximum with a regular Σ."""


@dataclass(frozen=True)
class GLS:
    """Generalised least squares at one Σ, in coordinates γ = R⁻¹β where Φ is the identity.

    Attributes
    ----------
    precisions : ndarray of shape (pattern, T, T)
        The blocks of V⁻¹.
    root : ndarray of shape (r, r)
        R, with Φ = RR′.
    beta : ndarray of shape (r,)
        The estimate.
    A, s : ndarray of shapes (m, T, r) and (m, T)
        V⁻¹XR and V⁻¹(y − Xβ).
    log_likelihood : float
        Without its constant.
    """

    precisions: Floats
    root: Floats
    beta: Floats
    A: Floats
    s: Floats
    log_likelihood: float

    @classmethod
    def at(cls, data: Patterns, covariance: Floats, restricted: bool) -> Self:
        """Solve. Raises ``LinAlgError`` unless V is positive definite."""
        precisions, log_det = data.precisions(covariance)
        own = precisions[data.pattern]
        A = own @ data.X
        upper = np.linalg.cholesky(np.tensordot(data.X, A, axes=([0, 1], [0, 1]))).T
        root = invert(upper) if upper.size else upper
        A = A @ root
        beta = root @ np.tensordot(data.y, A, axes=2)
        residuals = data.y - data.X @ beta
        s = np.einsum("ist,it->is", own, residuals)
        log_det += restricted * 2 * np.log(np.diagonal(upper)).sum()
        return cls(precisions, root, beta, A, s, float(-(log_det + np.vdot(residuals, s)) / 2))


@dataclass(frozen=True)
class Derivatives:
    """Those of the likelihood in θ, and ``slopes``: the (J, r, r) A′VⱼA, which are ∂Φ/∂θⱼ."""

    score: Floats
    expected: Floats
    observed: Floats
    slopes: Floats

    @classmethod
    def at(
        cls, data: Patterns, structure: Structure, theta: Floats, gls: GLS, restricted: bool
    ) -> Self:
        """Sum over the patterns."""
        A, s, precisions = gls.A, gls.s, gls.precisions
        squares = data.totals(s[:, :, None] * s[:, None, :])
        inverses = data.counts[:, None, None] * precisions
        leverages = restricted * data.totals(A @ A.swapaxes(1, 2))
        gradient = (squares - inverses + leverages).sum(axis=0) / 2  # in the entries of Σ

        derivatives = structure.derivatives(theta)
        augmented = _quadratic_forms(np.dstack([A, s]), derivatives)
        slopes, shifts = augmented[:, :-1, :-1], augmented[:, :-1, -1]
        expected = _traces(precisions, derivatives, inverses - 2 * leverages) / 2
        expected += restricted * np.tensordot(slopes, slopes, axes=([1, 2], [1, 2])) / 2
        quadratic = _traces(precisions, derivatives, squares) - shifts @ shifts.T
        observed = quadratic - expected - structure.curvature(theta, gradient)
        return cls(np.tensordot(derivatives, gradient, axes=2), expected, observed, slopes)


def occasions_of(derivative: Floats) -> tuple[Floats, Floats]:
    """Return the occasions that a Σⱼ involves, which are often two, and its entries among them."""
    used = np.flatnonzero(derivative.any(axis=0))
    return used, derivative[np.ix_(used, used)]


def _quadratic_forms(A: Floats, derivatives: Floats) -> Floats:
    """Return each Σᵢ Aᵢ′ Σⱼ Aᵢ over the subjects."""
    by_occasion = np.ascontiguousarray(A.swapaxes(0, 1))
    width = A.shape[2]
    forms = []
    for used, entries in map(occasions_of, derivatives):
        own = by_occasion[used]
        moved = np.tensordot(entries, own, axes=1)
        forms.append(own.reshape(-1, width).T @ moved.reshape(-1, width))
    return np.array(forms)


def _traces(left: Floats, derivatives: Floats, right: Floats) -> Floats:
    """Return the (J, J) sums of tr(L Σⱼ R Σₖ) over the patterns, for symmetric L and R."""
    products = [
        np.tensordot(left[:, used], entries @ right[:, used], axes=([0, 1], [0, 1]))
        for used, entries in map(occasions_of, derivatives)
    ]
    return np.tensordot(products, derivatives, axes=([1, 2], [1, 2]))


@dataclass(frozen=True)
class Maximum:
    """Where the search ended."""

    theta: Floats
    gls: GLS
    derivatives: Derivatives
    n_iter: int


def maximise(data: Patterns, structure: Structure, restricted: bool) -> Maximum:
    """Take Newton's steps, and Fisher's far from the maximum, halving any that would descend."""
    variances = (data.y**2).sum(axis=0) / data.n_visits
    theta = structure.start(np.maximum(variances, 1e-12 * variances.max()))
    gls = GLS.at(data, structure.covariance(theta), restricted)
    previous = np.inf
    for n_iter in range(1, _MAX_STEPS + 1):
        derivatives = Derivatives.at(data, structure, theta, gls, restricted)
        score = derivatives.score
        newton, fisher = (_solve(m, score) for m in (derivatives.observed, derivatives.expected))
        length = np.inf if newton is None else np.sqrt(abs(score @ newton))
        if length < _CONVERGED or previous / 2 < length < _STALLED:
            return Maximum(theta, gls, derivatives, n_iter)
        if fisher is None:
            break
        is_near = score @ fisher < len(theta)
        previous = length
        step = newton if newton is not None and is_near else fisher
        theta, gls = _ascend(data, structure, restricted, theta, gls, step)
    raise NoMaximumError


def _solve(information: Floats, score: Floats) -> Floats | None:
    """Return the step under this information, or None unless that is positive definite."""
    try:
        upper, _ = factor = cho_factor(information)
    except (np.linalg.LinAlgError, ValueError):
        return None
    is_regular = (np.diagonal(upper) ** 2 > 1e-12 * np.diagonal(information)).all()
    return cho_solve(factor, score) if is_regular else None


def _ascend(
    data: Patterns, structure: Structure, restricted: bool, theta: Floats, gls: GLS, step: Floats
) -> tuple[Floats, GLS]:
    rounding = 1e-10 * data.n_visits.sum()
    for halvings in range(_MAX_HALVINGS):
        moved = theta + step / 2**halvings
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            trial = GLS.at(data, structure.covariance(moved), restricted)
            if trial.log_likelihood > gls.log_likelihood - rounding:
                return moved, trial
    raise NoMaximumError
