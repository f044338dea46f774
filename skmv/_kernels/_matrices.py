"""Small dense matrices. Each function works on the leading m rows and columns, in place.

At these sizes plain loops compile and run several times faster than calls to LAPACK.
"""

import math

import numpy as np

from skmv._kernels._compile import kernel
from skmv._typing import Floats


@kernel
def dot(first: Floats, second: Floats) -> float:
    """Return the inner product of two whole vectors."""
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@kernel
def sum_of_logs(values: Floats) -> float:
    """Return Σ log of positive values, with one logarithm for each run that does not overflow."""
    total = 0.0
    for start in range(0, len(values), 64):
        run, product = values[start : start + 64], 1.0
        for i in range(len(run)):
            product *= run[i]
        if 1e-290 < product < 1e290:
            total += math.log(product)
        else:
            for value in run:
                total += math.log(value)
    return total


@kernel
def cholesky(matrix: Floats, m: int) -> None:
    """Overwrite the lower triangle with its Cholesky factor, and zero the upper one."""
    for i in range(m):
        row = matrix[i]
        for j in range(i + 1):
            other, total = matrix[j], 0.0
            for k in range(j):
                total += row[k] * other[k]
            rest = row[j] - total
            if j < i:
                row[j] = rest / other[j]
            elif 0.0 < rest < math.inf:
                row[j] = math.sqrt(rest)
            else:
                raise FloatingPointError
        for j in range(i + 1, m):
            row[j] = 0.0


@kernel
def solve_lower(lower: Floats, vector: Floats, m: int) -> None:
    """Overwrite v with L⁻¹v."""
    for i in range(m):
        row, total = lower[i], 0.0
        for k in range(i):
            total += row[k] * vector[k]
        vector[i] = (vector[i] - total) / row[i]


@kernel
def solve_transposed(lower: Floats, vector: Floats, m: int) -> None:
    """Overwrite v with L⁻ᵀv."""
    for i in range(m - 1, -1, -1):
        row = lower[i]
        value = vector[i] / row[i]
        vector[i] = value
        for k in range(i):
            vector[k] -= row[k] * value


@kernel
def square(rows: Floats, out: Floats, m: int) -> None:
    """Set ``out`` to the inner products of the first m rows."""
    for i in range(m):
        for j in range(i + 1):
            first, second, total = rows[i], rows[j], 0.0
            for k in range(m):
                total += first[k] * second[k]
            out[i, j] = out[j, i] = total


@kernel
def invert_transposed(lower: Floats, out: Floats, m: int) -> None:
    """Set ``out`` to L⁻ᵀ, a root of (LL')⁻¹."""
    out.fill(0.0)
    for j in range(m):
        out[j, j] = 1.0
        solve_lower(lower, out[j], m)


@kernel
def invert(lower: Floats, out: Floats, m: int) -> None:
    """Set ``out`` to (LL')⁻¹."""
    root = np.empty((m, m))
    invert_transposed(lower, root, m)
    square(root, out, m)


@kernel
def copy(source: Floats, out: Floats) -> None:
    """Copy a matrix. An assignment to a slice takes seconds to compile."""
    for i in range(len(source)):
        assign(source[i], out[i])


@kernel
def assign(source: Floats, out: Floats) -> None:
    """Copy a vector."""
    for i in range(len(source)):
        out[i] = source[i]


@kernel
def add(target: Floats, weight: float, source: Floats) -> None:
    """Add a multiple of one vector to another."""
    for i in range(len(target)):
        target[i] += weight * source[i]


@kernel
def draw_normal(rng: np.random.Generator, precision: Floats, vector: Floats, m: int) -> None:
    """Overwrite b with a draw from N(A⁻¹b, A⁻¹), and A with its factor."""
    cholesky(precision, m)
    solve_lower(precision, vector, m)
    for i in range(m):
        vector[i] += rng.standard_normal()
    solve_transposed(precision, vector, m)


@kernel
def add_combination(target: Floats, weights: Floats, rows: Floats) -> None:
    """Add each row times its weight. Four at a time, the target is read and written less often."""
    whole = len(rows) - len(rows) % 4
    real = rows.dtype.type
    for k in range(0, whole, 4):
        a, b = real(weights[k]), real(weights[k + 1])
        c, d = real(weights[k + 2]), real(weights[k + 3])
        first, second, third, fourth = rows[k], rows[k + 1], rows[k + 2], rows[k + 3]
        for i in range(len(target)):
            target[i] += a * first[i] + b * second[i] + c * third[i] + d * fourth[i]
    for k in range(whole, len(rows)):
        add(target, weights[k], rows[k])


@kernel
def set_products(rows: Floats, vector: Floats, out: Floats) -> None:
    """Set the leading entries of ``out`` to each row's inner product with a vector."""
    whole = len(rows) - len(rows) % 4
    for k in range(0, whole, 4):
        a = b = c = d = rows.dtype.type(0)
        first, second, third, fourth = rows[k], rows[k + 1], rows[k + 2], rows[k + 3]
        for i in range(len(vector)):
            value = vector[i]
            a = a + value * first[i]
            b = b + value * second[i]
            c = c + value * third[i]
            d = d + value * fourth[i]
        out[k], out[k + 1], out[k + 2], out[k + 3] = a, b, c, d
    for k in range(whole, len(rows)):
        out[k] = dot(rows[k], vector)
