"""Restrictions on a system's coefficients, restated in its coordinates."""

from collections.abc import Sequence

import numpy as np

from skmv._inputs._restrictions import Restrictions, read_restrictions
from skmv._linalg._constraints import Constraints
from skmv._messages import listing
from skmv._typing import Floats, Integers
from skmv.sur._system import Basis


def restate(
    restrictions: Restrictions, labels: Sequence[tuple[str, str]], basis: Basis
) -> tuple[Floats, Floats, Integers]:
    """Return independent rows of A δ = b, and how many bind each equation on its own."""
    matrix, values = read_restrictions(restrictions, labels)
    to_coefficients = basis.to_coefficients
    aliased = np.flatnonzero(matrix.any(axis=0) & ~to_coefficients.any(axis=1)).tolist()
    if len(aliased):
        raise ValueError(
            f"A restriction involves {listing(labels[j] for j in aliased)}, which is aliased: it "
            "is constant or depends on earlier columns of its equation. Remove that column."
        )
    system = Constraints.of(matrix, values)
    if len(system.contradictory):
        raise ValueError(
            f"The restrictions contradict each other: number {listing(system.contradictory)} "
            "(counting from 0) cannot hold together with those before it. Remove or correct it."
        )
    weights = matrix @ to_coefficients
    touched = np.abs(weights) @ basis.membership > 0
    alone = [rows & (touched.sum(axis=1) == 1) for rows in touched.T]
    within = [
        len(Constraints.of(matrix[rows], values[rows]).independent) if rows.any() else 0
        for rows in alone
    ]
    kept = system.independent
    return weights[kept], (values - matrix @ basis.separate)[kept], np.array(within)
