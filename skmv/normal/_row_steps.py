"""Compiled steps for chains that keep their completed rows.

``order``, ``missing`` and ``starts`` are the result of ``by_pattern``.
"""

import numpy as np

from skmv._kernels._compile import entry
from skmv._kernels._gaps import factor_gaps, fill_gaps
from skmv._kernels._layouts import GaussianPrior
from skmv._kernels._matrices import add, copy, dot, invert, solve_lower
from skmv._typing import Booleans, Floats, Integers
from skmv.normal._sampler import update_parameters
from skmv.normal._sampler_inputs import State


@entry
def draw_gaps(
    rng: np.random.Generator,
    rows: Floats,
    order: Integers,
    missing: Booleans,
    starts: Integers,
    mean: Floats,
    precision: Floats,
) -> None:
    """Draw each row's gaps given the rest of it, in place."""
    p, random = len(mean), np.bool_(True)
    factor, gaps, work, row = np.empty((p, p)), np.empty(p, np.int64), np.empty(p), np.empty(p)
    for g in range(len(missing)):
        m = factor_gaps(precision, missing[g], gaps, factor)
        for r in order[starts[g] : starts[g + 1]]:
            for j in range(p):
                row[j] = rows[r, j] - mean[j]
            fill_gaps(rng, precision, factor, gaps, m, row, work, random)
            for a in range(m):
                rows[r, gaps[a]] = mean[gaps[a]] + row[gaps[a]]


@entry
def update_from_sums(
    rng: np.random.Generator,
    prior: GaussianPrior,
    n: float,
    sums: Floats,
    products: Floats,
    state: State,
) -> None:
    """Draw μ and Σ, given the sums and cross-products of n completed rows."""
    precision = np.empty(products.shape)
    invert(state.lower, precision, len(sums))
    update_parameters(rng, prior, n, sums, products, precision, state)


@entry
def group_information(
    rows: Floats,
    order: Integers,
    missing: Booleans,
    starts: Integers,
    groups: Integers,
    n_groups: int,
    precision: Floats,
) -> tuple[Floats, Floats]:
    """Return each group's Σ W and Σ W z, where W = Q − Q·ₘ Qₘₘ⁻¹ Qₘ· is zero at a row's gaps."""
    p = len(precision)
    information, scores = np.zeros((n_groups, p, p)), np.zeros((n_groups, p))
    factor = np.empty((p, p))
    gaps = np.empty(p, np.int64)
    W = np.empty((p, p))
    white = np.empty((p, p))
    for g in range(len(missing)):
        m = factor_gaps(precision, missing[g], gaps, factor)
        copy(precision, W)
        for i in range(p):
            for a in range(m):
                white[i, a] = precision[i, gaps[a]]
            solve_lower(factor, white[i], m)
        for i in range(p):
            for j in range(p):
                for a in range(m):
                    W[i, j] -= white[i, a] * white[j, a]
        for r in order[starts[g] : starts[g + 1]]:
            for i in range(p):
                add(information[groups[r], i], 1.0, W[i])
                scores[groups[r], i] += dot(W[i], rows[r])
    return information, scores
