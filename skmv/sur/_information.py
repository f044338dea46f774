"""The observed information of δ and Σ together.

Where missing values depend on other targets, or a target is another's regressor, the estimates of
the coefficients and of Σ are correlated. Σ is then profiled out of the information, and out of each
row's score. Below, P is a row's padded Σ_oo⁻¹ and s = P e. The parameters of Σ are its upper
triangle, each moving Σ along eⱼeₘ' + eₘeⱼ'.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from skmv._typing import Floats
from skmv.sur._system import System


def profile_information(system: System, shift: Floats, precision: Floats) -> tuple[Floats, Floats]:
    """Return the observed information of δ with Σ profiled out, and I_σσ⁻¹ I_σδ."""
    p, owner = len(precision), system.basis.owner
    j, m = np.triu_indices(p)
    scores = system.scores(shift, precision)
    if not system.gaps.any:  # at the maximum, I_σσ is then that of a Wishart, with a known inverse
        n, covariance = system.counts.sum(), np.linalg.inv(precision)
        by_target = system.U.T @ scores
        through, own = by_target @ covariance, np.eye(p)[owner]
        lost = precision[np.ix_(owner, owner)] * (through @ by_target.T)
        lost += by_target[:, owner] * by_target[:, owner].T
        adjustment = (own[:, j] * through[:, m] + own[:, m] * through[:, j]) / (1 + (j == m))
        return system.information(precision) - lost / n, adjustment.T / n
    cross, products = np.zeros((len(owner), p, p)), np.zeros((len(j), len(j)))
    for rows, own in system.gaps.precisions(precision):
        s, U = scores[rows], system.U[rows]
        for i in range(p):
            mine = owner == i
            weighted = (U[:, mine, None] * s[:, None, :]).reshape(len(s), -1)
            cross[mine] += (weighted.T @ own[:, i]).reshape(-1, p, p)
        packed = own[:, j, m]
        products += packed.T @ (s[:, j] * s[:, m] - system.counts[rows, None] / 2 * packed)

    place = np.zeros((p, p), dtype=np.intp)
    place[j, m] = place[m, j] = np.arange(len(j))
    products += products.T
    curvature = products[place[j[:, None], j], place[m[:, None], m]]
    curvature += products[place[j[:, None], m], place[m[:, None], j]]
    coupling = cross[:, j, m] + cross[:, m, j]
    adjustment = cho_solve(cho_factor(curvature), coupling.T)
    return system.information(precision) - coupling @ adjustment, adjustment
