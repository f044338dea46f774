"""The observed information under gaps, and the sandwich covariance.

With gaps that depend on other targets, the estimates of the coefficients and of Σ are
correlated. Σ is then profiled out of the information, and out of each row's score.
Below, P is a row's padded Σ_oo⁻¹ and s = P e. The parameters of Σ are its upper triangle,
each moving Σ along eⱼeₘ' + eₘeⱼ'.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from skmv._linalg._blocks import block_length, row_blocks
from skmv._linalg._gaps import Gaps
from skmv._typing import Floats, Rows
from skmv.sur._system import Basis, System


def profile_information(system: System, shift: Floats, precision: Floats) -> tuple[Floats, Floats]:
    """Return the observed information of δ with Σ profiled out, and I_σσ⁻¹ I_σδ."""
    p, owner = len(precision), system.basis.owner
    j, m = np.triu_indices(p)
    scores = system.scores(shift, precision)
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


def score_products(
    basis: Basis,
    origin: Floats,
    shift: Floats,
    precision: Floats,
    adjustment: Floats | None,
    X: Rows,
    Y: Floats,
    weights: Floats | None,
) -> Floats:
    """Return the cross-products of the scores of δ, over some of the data's own rows."""
    meat = np.zeros((len(shift), len(shift)))
    j, m = np.triu_indices(len(precision))
    for at in row_blocks(len(Y), 4 * block_length(len(shift) + len(origin))):
        ones = np.ones(at.stop - at.start)
        data = np.column_stack([ones, np.nan_to_num(np.hstack([X[at], Y[at]]) - origin)])
        if weights is not None:
            data *= np.sqrt(weights[at, None])
        block = System(basis, *basis.restate(data, origin), Gaps(~np.isnan(Y[at])), ones)
        s = block.scores(shift, precision)
        scores = block.U * s[:, basis.owner]
        if adjustment is not None:
            for rows, own in block.gaps.precisions(precision):
                scores[rows] -= (s[rows][:, j] * s[rows][:, m] - own[:, j, m]) @ adjustment
        meat += scores.T @ scores
    return meat


def sandwich_root(bread_root: Floats, meat: Floats) -> Floats:
    """Return a root of the HC0 covariance of δ, given ``score_products`` of all the rows."""
    variances, axes = np.linalg.eigh(bread_root.T @ meat @ bread_root)
    variances[variances < 1e-14 * variances.max(initial=0.0)] = 0.0
    return bread_root @ (axes * np.sqrt(variances))
