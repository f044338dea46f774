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

from skmv._kernels._compile import kernel
from skmv._kernels._matrices import add, dot, sum_of_logs
from skmv._typing import Floats, Integers
from skmv.quantile._draws import SCALE_FLOOR
from skmv.quantile._tree._layout import PER_UNIT, REACH, TreeData

# Standard deviations of the normal priors on B, on Γ's slopes, on log D and U, and on log c.
_SD_B, _SD_GAMMA, _SD_DU, _SD_LOG_C = 100.0, 0.5, 2.0, 1.5

# Rows are shared among leaves so many at a time, in loops that use vector instructions.
_BLOCK = 256


class Work(NamedTuple):
    """Scratch arrays.

    Attributes
    ----------
    errors, scales : ndarray of shape (q, n)
        e and xΓ.
    scores : ndarray of shape (q, n)
        The derivative of the log likelihood in z.
    places : ndarray of shape (n,)
        The place of the leaf that is below z on every axis.
    fractions, slopes : ndarray of shape (q, n)
        On each axis, z's share in the next leaf, and that share's derivative.
    counts, by_count : ndarray
        For every cell of every level: its rows, and the log likelihood's derivative in them.
    """

    errors: Floats
    scales: Floats
    scores: Floats
    fractions: Floats
    slopes: Floats
    places: Integers
    counts: Floats
    by_count: Floats


def scratch(data: TreeData) -> Work:
    """Return scratch arrays for one chain."""
    errors, scales, scores, fractions, slopes = np.empty((5, *data.Y.shape))
    counts, by_count = np.empty((2, 2 * 2 ** (data.depth * len(data.Y))))
    places = np.empty(data.Y.shape[1], np.uint32)
    return Work(errors, scales, scores, fractions, slopes, places, counts, by_count)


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
def _share(fractions: Floats, start: int, size: int, smooth: bool, shares: Floats) -> None:
    """Share a block of rows among their nearest leaves, an axis at a time.

    The shares over the first k axes start at ``shares[2^k]``. Bit j of a share's number from there
    is its side on axis j.
    """
    shares[1].fill(1.0)
    for k in range(len(fractions)):
        half = 1 << k
        own = fractions[k, start : start + size]
        for m in range(half):
            whole, lower, upper = shares[half + m], shares[2 * half + m], shares[3 * half + m]
            for i in range(size):
                fraction = own[i] if smooth else 1.0 if own[i] >= 0.5 else 0.0
                upper[i] = whole[i] * fraction
                lower[i] = whole[i] - upper[i]


@kernel
def _count(data: TreeData, work: Work, smooth: bool) -> None:
    """Count the rows in the leaves."""
    q, n = data.Y.shape
    by_place = np.zeros(len(data.cells))
    shares = np.empty((2 << q, _BLOCK))
    for start in range(0, n, _BLOCK):
        places = work.places[start : start + _BLOCK]
        _share(work.fractions, start, len(places), smooth, shares)
        for m in range(1 << q):
            counts, own = by_place[data.corners[m] :], shares[(1 << q) + m]
            for i in range(len(places)):
                counts[places[i]] += own[i]
    for place in range(len(by_place)):
        work.counts[data.cells[place]] = by_place[place]


@kernel
def _add_tree_scores(data: TreeData, work: Work) -> None:
    """Add the tree's derivative in z to the scores, interpolating an axis at a time."""
    q, n = data.Y.shape
    by_place = np.empty(len(data.cells))
    shares, values = np.empty((2 << q, _BLOCK)), np.empty((1 << q, _BLOCK))
    for place in range(len(by_place)):
        by_place[place] = work.by_count[data.cells[place]]
    for start in range(0, n, _BLOCK):
        stop = min(start + _BLOCK, n)
        places = work.places[start:stop]
        _share(work.fractions[: q - 1], start, len(places), True, shares)
        for m in range(1 << q):
            by_count, own = by_place[data.corners[m] :], values[m]
            for i in range(len(places)):
                own[i] = by_count[places[i]]
        for k in range(q - 1, -1, -1):
            half, scores = 1 << k, work.scores[k, start:stop]
            fractions, slopes = work.fractions[k, start:stop], work.slopes[k, start:stop]
            for m in range(half):
                lower, upper, share = values[m], values[half + m], shares[half + m]
                for i in range(len(places)):
                    rise = upper[i] - lower[i]
                    scores[i] += share[i] * rise * slopes[i]
                    lower[i] += fractions[i] * rise


@kernel
def _rotate(matrix: Floats, a: int, b: int, angle: float) -> None:
    cos, sin = math.cos(angle), math.sin(angle)
    for j in range(len(matrix)):
        first, second = matrix[a, j], matrix[b, j]
        matrix[a, j] = cos * first - sin * second
        matrix[b, j] = sin * first + cos * second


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
    cubics, places, depth = data.cubics[family], work.places, data.depth
    places.fill(0)
    for k in range(q):
        z, fractions, slopes = work.scores[k], work.fractions[k], work.slopes[k]
        z.fill(0.0)
        for j in range(q):
            add(z, A[k, j], work.errors[j])
        if family == 0:
            total -= dot(z, z) / 2 + n * math.log(2 * math.pi) / 2
        else:
            for i in range(n):
                fractions[i] = 1 + z[i] * z[i] / 4
            total += n * math.log(3 / 8) - 2.5 * sum_of_logs(fractions)
        if not math.isfinite(total):
            return -math.inf
        for i in range(n):
            x = (min(max(z[i], -REACH), REACH - 1e-9) + REACH) * PER_UNIT
            at = np.uint32(np.int32(x))
            x -= at
            a, b, c = cubics[at, 0], cubics[at, 1], cubics[at, 2]
            fractions[i] = ((a * x + b) * x + c) * x + cubics[at, 3]  # G₀(z), for now
            slopes[i] = (3 * a * x + 2 * b) * x + c
        for i in range(n):
            t = side * fractions[i] - 0.5
            inside = min(max(t, 0.0), side - 1.0)
            leaf = np.int32(min(inside, side - 2.0))
            places[i] += leaf << (k * depth)
            fractions[i] = inside - leaf
            slopes[i] *= side * PER_UNIT if t == inside else 0.0
        for i in range(n):
            z[i] = -z[i] if family == 0 else -5 * z[i] / (4 + z[i] * z[i])
    return total


@kernel
def log_posterior(
    data: TreeData, family: int, smooth: bool, theta: Floats, work: Work, gradient: Floats
) -> float:
    """Return the log posterior of θ, and set ``gradient`` to that of the smoothed tree."""
    (q, n), P = data.Y.shape, len(data.X)
    at_d = q * (2 * P - 1)
    at_u = at_d + q
    at_angle = at_d + q + q * (q - 1) // 2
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
        total += n * theta[at_d + k] - sum_of_logs(work.scales[k])
    for a in range(q - 2, -1, -1):
        for b in range(q - 1, a, -1):
            at -= 1
            _rotate(A, a, b, theta[at])
            total += (b - a - 1) * math.log(abs(math.cos(theta[at])))  # Haar's measure
            gradient[at] -= (b - a - 1) * math.tan(theta[at])

    total += _place(data, family, A, work)
    if not math.isfinite(total):
        return -math.inf
    tree, c = 0.0, math.exp(theta[-1])
    for exact in range(1 if smooth else 2):
        _count(data, work, exact == 0)
        tree, by_c = _tree(work, q, data.depth, c)
        if exact == 0:
            gradient[-1] += by_c
            _add_tree_scores(data, work)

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
