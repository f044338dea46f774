"""The model's data and parameter vector, as the kernels read them.

With whitened x, y = xB + (xΓ)∘e and z = O D U e, where O is a rotation, D is diagonal and
U unit lower triangular. Each G₀(z_k) lies in [0, 1], and the tree halves every axis of that
cube at each level. θ holds B, the slopes of Γ, log D, U, O's Givens angles and log c.
Γ's intercept is fixed at 1, and c is the tree's concentration about G₀.
"""

from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from scipy import interpolate, stats

from skmv._typing import Floats, Integers

#: The centring distributions G₀.
FAMILIES = (stats.norm(), stats.t(4))

#: G₀ is tabulated up to this far from zero, with this many cubics to a unit.
REACH, PER_UNIT = 8, 32


class TreeData(NamedTuple):
    """The whitened design (P, n) with its constant first, the scaled targets (q, n), and the tree.

    A leaf has two numbers. Its *place* counts along the first axis, then the second, and so on,
    so that its neighbours lie at the same ``corners`` (2^q,) from it wherever it is. Its *cell*
    keeps the 2^q children of a parent adjacent, and ``cells`` has that of each place.
    ``cubics`` tabulates each G₀.
    """

    X: Floats
    Y: Floats
    depth: int
    corners: Integers
    cells: Integers
    cubics: Floats

    @classmethod
    def of(cls, X: Floats, Y: Floats, depth: int) -> "TreeData":
        """Lay out a tree of this depth."""
        q = len(Y)
        sides = (np.arange(2**q)[:, None] >> np.arange(q)) & 1
        cells = reduce(np.add.outer, interleaving(q, depth)[::-1]).ravel()
        corners = sides @ (1 << depth * np.arange(q))
        return cls(X, Y, depth, corners.astype(np.uint32), cells, centring_cubics())


def interleaving(q: int, depth: int) -> Integers:
    """Return what each axis's (q, 2^depth) leaf numbers add to a cell's number."""
    bits = (np.arange(2**depth)[:, None] >> np.arange(depth)) & 1
    return (bits @ (1 << q * np.arange(depth))) << np.arange(q)[:, None]


@cache
def centring_cubics() -> Floats:
    """Return ``TreeData.cubics``."""
    knots = np.arange(2 * REACH * PER_UNIT + 1)
    z = knots / PER_UNIT - REACH
    splines = (
        interpolate.CubicHermiteSpline(knots, g.cdf(z), g.pdf(z) / PER_UNIT) for g in FAMILIES
    )
    return np.ascontiguousarray([spline.c.T for spline in splines])


def parts(q: int, P: int) -> list[slice]:
    """Return where B, Γ's slopes, log D, U, the angles and log c stand in θ."""
    pairs = q * (q - 1) // 2
    ends = np.cumsum([0, q * P, q * (P - 1), q, pairs, pairs, 1]).tolist()
    return list(map(slice, ends, ends[1:]))


def errors_under(data: TreeData, theta: Floats) -> Floats:
    """Return the (q, n) errors e."""
    q, P = len(data.Y), len(data.X)
    location, slopes, *_ = parts(q, P)
    scales = 1 + theta[slopes].reshape(q, P - 1) @ data.X[1:]
    return (data.Y - theta[location].reshape(q, P) @ data.X) / scales


def mixing_matrix(theta: Floats, q: int, P: int) -> Floats:
    """Return O D U."""
    _, _, log_d, lower, angles, _ = (theta[part] for part in parts(q, P))
    matrix = np.eye(q)
    matrix[np.tril_indices(q, -1)] = lower
    matrix *= np.exp(log_d)[:, None]
    for a, b, angle in reversed(list(zip(*np.triu_indices(q, 1), angles, strict=True))):
        cos, sin = np.cos(angle), np.sin(angle)
        matrix[[a, b]] = np.array([[cos, -sin], [sin, cos]]) @ matrix[[a, b]]
    return matrix
