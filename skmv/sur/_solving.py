"""From a system in well-conditioned coordinates to its estimate and that estimate's covariance."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from skmv._arguments import check_choice, check_count
from skmv._base._clustering import read_cov_type
from skmv._base._singular import why_singular
from skmv._inputs._restrictions import Restrictions
from skmv._linalg._least_squares import LeastSquares
from skmv._linalg._patterns import PatternRows
from skmv._linalg._triangular import triangle
from skmv._messages import listing
from skmv._typing import Floats
from skmv.sur import _gls
from skmv.sur._existence import unbounded_targets
from skmv.sur._information import profile_information
from skmv.sur._system import System


class SystemSettings(NamedTuple):
    """The parameters of ``SURRegressor`` that say how to estimate."""

    method: str
    cov_type: str
    corrected: bool
    restrictions: Restrictions | None
    max_iter: int
    tol: float

    @classmethod
    def of(cls, estimator: Any) -> Self:
        """Read and check them."""
        method, correction, tol = estimator.method, estimator.df_correction, estimator.tol
        check_choice("method", method, ("fgls", "ml"))
        cov_type = read_cov_type(estimator, ("classical", "HC0", "CR1"))
        check_choice("df_correction", correction, ("auto", True, False))
        max_iter = check_count("max_iter", estimator.max_iter)
        if not (isinstance(tol, numbers.Real) and 0 <= float(tol) < 1):
            raise ValueError(f"tol must be a small number such as 1e-10, not {tol!r}.")
        corrected = method == "fgls" if correction == "auto" else correction
        return cls(method, cov_type, corrected, estimator.restrictions, max_iter, float(tol))


@dataclass(frozen=True)
class Solution:
    """A solved system.

    Attributes
    ----------
    estimate : Estimate
        δ and Σ.
    root : ndarray
        A root of the classical covariance of δ.
    scoring : tuple
        What a sandwich needs: Σ⁻¹, a root of the bread, and the adjustment for profiling Σ.
    singular : str or None
        Why Σ is singular, if it is.
    caution : str or None
        What the summary should say of the likelihood.
    """

    estimate: _gls.Estimate
    root: Floats
    scoring: tuple[Floats, Floats, Floats | None]
    singular: str | None = None
    caution: str | None = None


def solve_alike(
    data: PatternRows, system: System, names: Sequence[str], inflation: Floats
) -> Solution:
    """Fit equations with the same columns, where GLS is least squares whatever Σ is.

    ``inflation`` is what the df correction multiplies each standard deviation by.
    """
    columns, owner = system.basis.equations[0].columns, system.basis.owner
    moments = data.moments(columns, np.arange(len(names)))
    fit = LeastSquares.solve(moments, len(names), intercept=0 in columns)
    root = triangle(system.separate) / np.sqrt(moments.n_rows)
    common = system.gram[:, None, owner == 0]
    return Solution(
        _gls.Estimate(np.zeros(len(owner)), root.T @ root, root.T @ root, 1, True),
        ((root * inflation).T[owner, :, None] * common).reshape(len(owner), len(root) * fit.rank),
        (np.eye(len(names)), np.eye(len(owner)), None),
        singular=why_singular(fit, moments.n_rows - fit.rank, names),
    )


def solve_jointly(
    data: PatternRows,
    system: System,
    names: Sequence[str],
    inflation: Floats,
    feasible: _gls.Feasible,
    settings: SystemSettings,
) -> Solution:
    """Fit by GLS, in two steps or to the maximum, and explain a system that has no fit."""
    rows = np.diagonal(data.together())
    iterated = settings.method == "ml"
    for name, equation, n in zip(names, system.basis.equations, rows, strict=True):
        if reason := why_singular(equation.fit, int(n) - equation.fit.rank, [name]):
            raise ValueError(reason)
    correction = np.outer(inflation, inflation)
    try:
        if not system.gaps.any:
            _gls.regular_precision(system.separate.T @ system.separate / rows[0])
        caution = _check_bounded(data, system, names, feasible, iterated)
        solve = _gls.iterate if iterated else _gls.two_step
        estimate = solve(system, feasible, correction, settings.max_iter, settings.tol)
        precision = _gls.regular_precision(estimate.weighting)
    except _gls.SingularCovarianceError as error:
        raise ValueError(
            f"The residual covariance of {listing(names[i] for i in error.targets)} is singular, "
            "and the likelihood unbounded: these targets are linearly dependent, as shares that "
            "sum to 1 are, or too few rows observe them. Drop one equation."
        ) from None

    if iterated and system.gaps.any:
        try:
            information, adjustment = profile_information(system, estimate.shift, precision)
            owner = system.basis.owner
            root = feasible.covariance_root(information / correction[np.ix_(owner, owner)])
            bread = feasible.covariance_root(information)
            return Solution(estimate, root, (precision, bread, adjustment))
        except np.linalg.LinAlgError:
            if estimate.converged:
                raise ValueError(
                    "The likelihood has no clear maximum, because too few rows observe some "
                    "targets together. Drop the targets that have the most gaps."
                ) from None
    root = feasible.covariance_root(system.information(precision / correction))
    return Solution(estimate, root, (precision / correction, root, None), caution=caution)


def _check_bounded(
    data: PatternRows, system: System, names: Sequence[str], feasible: _gls.Feasible, needed: bool
) -> str | None:
    """Raise if the likelihood is unbounded and a maximum is needed, else return a caution."""
    if not len(unbounded := unbounded_targets(data, system, feasible)):
        return None
    cause = (
        "The likelihood is unbounded: a combination of the targets "
        f"{listing(names[i] for i in unbounded)} is fitted exactly by their regressors taken "
        "together, as when rows are few or the targets are tied by an identity."
    )
    if needed:
        raise ValueError(f"{cause} Drop one equation, or use method='fgls'.")
    return f"{cause} The two-step fit stands, but do not rely on its AIC."
