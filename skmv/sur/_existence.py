"""Whether the likelihood of a system has a maximum."""

import numpy as np

from skmv._linalg._least_squares import LeastSquares, dependent_targets
from skmv._linalg._patterns import PatternRows
from skmv._typing import Integers
from skmv.sur._gls import Feasible
from skmv.sur._system import System


def unbounded_targets(data: PatternRows, system: System, feasible: Feasible) -> Integers:
    """Return targets of which a combination can be fitted exactly, or none.

    That is so when the combination lies in the span of the regressors of the equations
    that take part in it. Σ can then be made singular, and the likelihood infinite.
    """
    equations = system.basis.equations
    targets = np.arange(len(equations))
    while len(targets) > 1 and data.observed[:, targets].all(axis=1).any():
        columns = np.unique(np.concatenate([equations[i].columns for i in targets]))
        moments = data.moments(columns, targets)
        fit = LeastSquares.solve(moments, len(targets), intercept=0 in columns)
        if system.gaps.any and moments.n_rows - fit.rank < len(targets):
            break  # a few complete rows among many others still leave a proper local maximum
        involved = dependent_targets(fit.residual_root, fit.residual_noise)
        if len(involved) == len(targets):
            if feasible.free is None or _allowed(system, feasible, targets, fit):
                return targets
            break
        targets = targets[involved]
    return np.empty(0, dtype=np.intp)


def _allowed(system: System, feasible: Feasible, targets: Integers, fit: LeastSquares) -> bool:
    """Tell whether the restrictions let an exactly fitted combination be reached."""
    assert feasible.free is not None
    scaled = np.vstack([fit.residual_root / system.basis.scale[targets], np.zeros(len(targets))])
    combination = np.zeros(len(system.basis.equations))
    combination[targets] = np.linalg.svd(scaled)[2][-1]
    rows = system.gaps.observed[:, targets].all(axis=1)
    residual = system.residuals(feasible.start)[rows] @ combination
    reach = system.U[rows] * combination[system.basis.owner] @ feasible.free
    left = residual - reach @ np.linalg.lstsq(reach, residual, rcond=1e-10)[0]
    return bool(left @ left <= 1e-12 * system.counts[rows].sum())
