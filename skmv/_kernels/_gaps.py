"""The conditional normal of a row's gaps, through the precision matrix Q."""

import numpy as np

from skmv._kernels._compile import kernel
from skmv._kernels._matrices import cholesky, solve_lower, solve_transposed
from skmv._typing import Booleans, Floats, Integers


@kernel
def factor_gaps(precision: Floats, missing: Booleans, gaps: Integers, factor: Floats) -> int:
    """List a pattern's gaps, set ``factor`` to the Cholesky factor of Q_mm, and count them."""
    m = 0
    for j in range(len(missing)):
        if missing[j]:
            gaps[m] = j
            m += 1
    for a in range(m):
        for b in range(a + 1):
            factor[a, b] = precision[gaps[a], gaps[b]]
    cholesky(factor, m)
    return m


@kernel
def fill_gaps(
    rng: np.random.Generator,
    precision: Floats,
    factor: Floats,
    gaps: Integers,
    m: int,
    row: Floats,
    work: Floats,
    random: bool | np.bool_,
) -> None:
    """Set the gaps of a centred row to a draw, or to their mean −Q_mm⁻¹ Q_mo e_o."""
    for a in range(m):
        row[gaps[a]] = 0.0
    for a in range(m):
        weights, total = precision[gaps[a]], 0.0
        for j in range(len(row)):
            total += weights[j] * row[j]
        work[a] = -total
    solve_lower(factor, work, m)
    if random:
        for a in range(m):
            work[a] += rng.standard_normal()
    solve_transposed(factor, work, m)
    for a in range(m):
        row[gaps[a]] = work[a]
