"""The log posterior with the tree's branch probabilities integrated out, and its gradient.

The exact tree counts each row in one leaf. The smoothed tree shares it among its 2^q nearest
leaves, which makes the density continuous.

A cell at level j has K = 2^q children, whose probabilities are Dirichlet(c j²). With N the counts,

    log p(y | θ) = Σ log g₀(z) + n log|D| − Σ log xΓ + n J q log 2
                   + Σ over cells of [log B(c j² + N of its children) − log B(c j²)],

where B is the multivariate beta function and J the tree's depth (Hanson 2006).
"""

import math
from typing import NamedTuple

import numpy as np

from skmv._kernels._compile import entry, kernel
from skmv._kernels._matrices import add, dot
from skmv._typing import Floats, Integers
from skmv.quantile._layout import PER_UNIT, REACH, SCALE_FLOOR, TreeData

# Standard deviations of the normal priors on B, on Γ's slopes, on log D and U, and on log c.
_SD_B, _SD_GAMMA, _SD_DU, _SD_LOG_C = 100.0, 0.5, 2.0, 1.5


class Work(NamedTuple):
    """Scratch arrays.

    Attributes
    ----------
    errors, scales : ndarray of shape (q, n)
        e and xΓ.
    scores : ndarray of shape (q, n)
        The derivative of the log likelihood in z.
    leaves, fractions, slopes : ndarray of shape (q, n)
        On each axis, the leaf below z, z's share in the next leaf, and that share's derivative.
    counts, by_count : ndarray
        For every cell of every level: its rows, and the log likelihood's derivative in them.
    """

    errors: Floats
    scales: Floats
    scores: Floats
    fractions: Floats
    slopes: Floats
    leaves: Integers
    counts: Floats
    by_count: Floats


def scratch(data: TreeData) -> Work:
    """Return scratch arrays for one chain."""
    errors, scales, scores, fractions, slopes = np.empty((5, *data.Y.shape))
    counts, by_count = np.empty((2, 2 * 2 ** (data.depth * len(data.Y))))
    leaves = np.empty(data.Y.shape, np.int64)
    return Work(errors, scales, scores, fractions, slopes, leaves, counts, by_count)


@kernel
def _log_gamma(x: float) -> tuple[float, float]:
    """Return log Γ(x), less a constant, and its derivative."""
    product, reciprocals = 1.0, 0.0
    while x < 8:
        product, reciprocals, x = product * x, reciprocals + 1 / x, x + 1
    log_x, r = math.log(x), 1 / (x * x)
    value = (x - 0.5) * log_x - x + (1 / 12 - r * (1 / 360 - r / 1260)) / x - math.log(product)
    return value, log_x - 0.5 / x - r * (1 / 12 - r * (1 / 120 - r / 252)) - reciprocals


@kernel
def _sum_of_logs(values: Floats) -> float:
    total, product = 0.0, 1.0
    for value in values:
        product *= value
        if not 1e-100 < product < 1e100:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@kernel
def _tree(work: Work, q: int, depth: int, c: float) -> tuple[float, float]:
    """Return the log probability of the leaves' counts, and its derivative in log c.

    Sets the derivative in each leaf's count. Coarser levels follow the leaves.
    """
    counts, by_count, K = work.counts, work.by_count, 1 << q
    total, by_c, start, size = 0.0, 0.0, 0, 1 << (q * depth)
    for level in range(depth, 0, -1):
        alpha = c * level * level
        (one, one_slope), (every, every_slope) = _log_gamma(alpha), _log_gamma(K * alpha)
        for parent in range(size // K):
            first, together = start + parent * K, 0.0
            for cell in range(first, first + K):
                together += counts[cell]
            counts[start + size + parent] = together
            value, parent_slope = (
                _log_gamma(K * alpha + together) if together else (every, every_slope)
            )
            total -= value - every
            by_c -= K * alpha * (parent_slope - every_slope)
            for cell in range(first, first + K):
                value, slope = (
                    _log_gamma(alpha + counts[cell]) if counts[cell] else (one, one_slope)
                )
                total += value - one
                by_c += alpha * (slope - one_slope)
                by_count[cell] = slope - parent_slope
        start, size = start + size, size // K
    for _ in range(depth - 1):
        start, size = start - size * K, size * K
        below = start - size * K
        for cell in range(size * K):
            by_count[below + cell] += by_count[start + (cell >> q)]
    return total, by_c


@kernel
def _corners(data: TreeData, work: Work, i: int, cells: Integers) -> None:
    """List the 2^q leaves nearest to row i. Bit k of a corner's place is its side on axis k."""
    cells[0] = 0
    for k in range(len(data.Y)):
        low = data.spread[k, work.leaves[k, i]]
        high = data.spread[k, work.leaves[k, i] + 1]
        half = 1 << k
        for m in range(half):
            cells[half + m] = cells[m] + high
            cells[m] += low


@kernel
def _count(data: TreeData, work: Work, smooth: bool, cells: Integers, shares: Floats) -> None:
    """Count the rows in the leaves. ``shares`` is scratch."""
    q, n = data.Y.shape
    work.counts.fill(0.0)
    for i in range(n):
        _corners(data, work, i, cells)
        shares[0] = 1.0
        for k in range(q):
            fraction, half = work.fractions[k, i], 1 << k
            if not smooth:
                fraction = 1.0 if fraction >= 0.5 else 0.0
            for m in range(half):
                shares[half + m] = shares[m] * fraction
                shares[m] -= shares[half + m]
        for m in range(1 << q):
            work.counts[cells[m]] += shares[m]


@kernel
def _add_tree_scores(data: TreeData, work: Work, cells: Integers, values: Floats) -> None:
    """Add the tree's derivative in z to the scores, interpolating an axis at a time."""
    q, n = data.Y.shape
    shares = np.empty(2 << q)  # the shares over the first k axes start at 2^k
    for i in range(n):
        _corners(data, work, i, cells)
        shares[1] = 1.0
        for k in range(q - 1):
            half = 1 << k
            for m in range(half):
                shares[3 * half + m] = shares[half + m] * work.fractions[k, i]
                shares[2 * half + m] = shares[half + m] - shares[3 * half + m]
        for m in range(1 << q):
            values[m] = work.by_count[cells[m]]
        for k in range(q - 1, -1, -1):
            half, total = 1 << k, 0.0
            for m in range(half):
                rise = values[half + m] - values[m]
                total += shares[half + m] * rise
                values[m] += work.fractions[k, i] * rise
            work.scores[k, i] += total * work.slopes[k, i]


@kernel
def _rotate(matrix: Floats, a: int, b: int, angle: float) -> None:
    cos, sin = math.cos(angle), math.sin(angle)
    for j in range(len(matrix)):
        first, second = matrix[a, j], matrix[b, j]
        matrix[a, j], matrix[b, j] = cos * first - sin * second, sin * first + cos * second


@kernel
def set_errors(data: TreeData, theta: Floats, errors: Floats, scales: Floats) -> bool:
    """Set each row's e and xΓ, and tell whether every scale is above its floor."""
    (q, n), P, least = data.Y.shape, len(data.X), 1.0
    for k in range(q):
        e, s = errors[k], scales[k]
        e.fill(0.0)
        s.fill(1.0)
        for j in range(P):
            add(e, -theta[k * P + j], data.X[j])
            if j:
                add(s, theta[q * P + k * (P - 1) + j - 1], data.X[j])
        for i in range(n):
            e[i] = (e[i] + data.Y[k, i]) / s[i]
            least = min(least, s[i])
    return least > SCALE_FLOOR


@kernel
def _place(data: TreeData, family: int, A: Floats, work: Work) -> float:
    """Locate each z = Ae in the tree. Return Σ log g₀(z), and set the scores to its derivative."""
    (q, n), side, total = data.Y.shape, 1 << data.depth, 0.0
    cubics = data.cubics[family]
    for k in range(q):
        z, fractions = work.scores[k], work.fractions[k]
        z.fill(0.0)
        for j in range(q):
            add(z, A[k, j], work.errors[j])
        if family == 0:
            total -= dot(z, z) / 2 + n * math.log(2 * math.pi) / 2
        else:
            for i in range(n):
                fractions[i] = 1 + z[i] * z[i] / 4
            total += n * math.log(3 / 8) - 2.5 * _sum_of_logs(fractions)
        if not math.isfinite(total):
            return -math.inf
        for i in range(n):
            x = (min(max(z[i], -REACH), REACH - 1e-9) + REACH) * PER_UNIT
            at = np.uint64(x)
            x -= at
            a, b, c = cubics[at, 0], cubics[at, 1], cubics[at, 2]
            t = side * (((a * x + b) * x + c) * x + cubics[at, 3]) - 0.5
            inside = min(max(t, 0.0), side - 1.0)
            work.leaves[k, i] = leaf = min(int(inside), side - 2)
            fractions[i] = inside - leaf
            work.slopes[k, i] = (t == inside) * side * PER_UNIT * ((3 * a * x + 2 * b) * x + c)
            z[i] = -z[i] if family == 0 else -5 * z[i] / (4 + z[i] * z[i])
    return total


@entry
def log_posterior(
    data: TreeData, family: int, smooth: bool, theta: Floats, work: Work, gradient: Floats
) -> float:
    """Return the log posterior of θ, and set ``gradient`` to that of the smoothed tree."""
    (q, n), P = data.Y.shape, len(data.X)
    at_d = q * (2 * P - 1)
    at_u, at_angle = at_d + q, at_d + q + q * (q - 1) // 2
    if not set_errors(data, theta, work.errors, work.scales) or not abs(theta[-1]) < 12:
        return -math.inf

    total = n * data.depth * q * math.log(2.0)
    for a in range(len(theta)):
        sd = (
            _SD_B if a < q * P else _SD_GAMMA if a < at_d else _SD_DU if a < at_angle else _SD_LOG_C
        )
        gradient[a] = 0.0 if at_angle <= a < len(theta) - 1 else -theta[a] / sd**2
        total += theta[a] * gradient[a] / 2
    A, by_a, at = np.zeros((q, q)), np.empty((q, q)), len(theta) - 1
    for k in range(q):
        if theta[at_d + k] > 12:
            return -math.inf
        A[k, k] = math.exp(theta[at_d + k])
        for j in range(k):
            A[k, j] = A[k, k] * theta[at_u + k * (k - 1) // 2 + j]
        total += n * theta[at_d + k] - _sum_of_logs(work.scales[k])
    for a in range(q - 2, -1, -1):
        for b in range(q - 1, a, -1):
            at -= 1
            _rotate(A, a, b, theta[at])
            total += (b - a - 1) * math.log(abs(math.cos(theta[at])))  # Haar's measure
            gradient[at] -= (b - a - 1) * math.tan(theta[at])

    total += _place(data, family, A, work)
    if not math.isfinite(total):
        return -math.inf
    cells, shares, c = np.empty(1 << q, np.int64), np.empty(1 << q), math.exp(theta[-1])
    tree = 0.0
    for exact in range(1 if smooth else 2):
        _count(data, work, exact == 0, cells, shares)
        tree, by_c = _tree(work, q, data.depth, c)
        if exact == 0:
            gradient[-1] += by_c
            _add_tree_scores(data, work, cells, shares)

    by_location, by_scale = work.fractions[0], work.slopes[0]  # both are free again
    for k in range(q):
        by_location.fill(0.0)
        for j in range(q):
            by_a[j, k] = dot(work.scores[j], work.errors[k])
            add(by_location, -A[j, k], work.scores[j])
        for i in range(n):
            by_scale[i] = (by_location[i] * work.errors[k, i] - 1) / work.scales[k, i]
            by_location[i] /= work.scales[k, i]
        for j in range(P):
            gradient[k * P + j] += dot(by_location, data.X[j])
            if j:
                gradient[q * P + k * (P - 1) + j - 1] += dot(by_scale, data.X[j])
    for a in range(q - 1):
        for b in range(a + 1, q):
            gradient[at] += dot(by_a[b], A[a]) - dot(by_a[a], A[b])
            _rotate(A, a, b, -theta[at])
            _rotate(by_a, a, b, -theta[at])
            at += 1
    for k in range(q):
        gradient[at_d + k] += n + dot(by_a[k], A[k])
        for j in range(k):
            gradient[at_u + k * (k - 1) // 2 + j] += by_a[k, j] * A[k, k]
    return total + tree
