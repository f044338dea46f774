"""A Bayesian system on its sampler's scale.

Each equation's design is whitened, and its target replaced by the scaled residuals of a
least-squares fit. The sampler's coefficients θ are departures from that fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from skmv._inputs._priors import DEFAULT_WIDTH
from skmv._linalg._blocks import row_patterns
from skmv._linalg._moments import Moments
from skmv._linalg._patterns import PatternRows
from skmv._linalg._whitening import Whitening
from skmv._typing import Booleans, Floats, Integers
from skmv.sur._system import Equation

# Gaps are integrated out of the step for θ while all patterns' cross-products are this small.
_MAX_PATTERN_VALUES = 200_000


class SystemData(NamedTuple):
    """The arrays that the kernel reads.

    Attributes
    ----------
    U, Y : ndarray of shapes (r, K) and (r, p)
        Stand-in rows of the regressors and targets, sorted by pattern of gaps.
    edges : ndarray of shape (p + 1,)
        Where each equation's columns of U begin.
    missing : ndarray of bool, shape (G, p)
        The patterns.
    starts : ndarray of shape (G + 1,)
        Where each pattern's rows begin.
    unlisted : ndarray of shape (G,)
        How many more data rows each pattern has than stand-ins.
    grams, crosses : ndarray of shapes (G, K, K) and (G, K, p)
        U'U and U'Y for each pattern; or for all rows at once, if the patterns are many.
    n : float
        Data rows.
    """

    U: Floats
    Y: Floats
    edges: Integers
    missing: Booleans
    starts: Integers
    unlisted: Floats
    grams: Floats
    crosses: Floats
    n: float

    def work_per_sweep(self) -> float:
        """Count roughly the multiplications in a sweep."""
        (r, K), p = self.U.shape, self.Y.shape[1]
        return K**3 / 6 + 2 * self.grams.size + 3 * r * (K + p * p) + 5 * p**3 + 500 * p * p


@dataclass(frozen=True)
class ScaledSystem:
    """The equations' pilot fits and whitened designs."""

    equations: tuple[Equation, ...]
    whitenings: tuple[Whitening, ...]

    @classmethod
    def of(cls, columns: Sequence[Integers], moments: Sequence[Moments]) -> Self:
        """Fit and whiten each equation."""
        equations, whitenings = [], []
        for own, summary in zip(columns, moments, strict=True):
            equation = Equation.of(own, summary)
            whitening = Whitening.of(equation.fit, summary, 0 in own)
            if not equation.fit.residual_root.any():
                equation = replace(equation, scale=float(whitening.spread[0]))
            equations.append(equation)
            whitenings.append(whitening)
        return cls(tuple(equations), tuple(whitenings))

    @property
    def units(self) -> Floats:
        """What each target is divided by."""
        return np.array([equation.scale for equation in self.equations])

    @property
    def spread(self) -> Floats:
        """Each target's own spread."""
        return np.concatenate([whitening.spread for whitening in self.whitenings])

    def coefficients(self, draws: Floats) -> Floats:
        """Turn draws of θ into raw coefficients, in the order of ``coef_table``."""
        to_raw = block_diag(
            *(w.to_raw * u for w, u in zip(self.whitenings, self.units, strict=True))
        )
        return (
            np.concatenate([e.fit.coef[e.reported, 0] for e in self.equations]) + draws @ to_raw.T
        )

    def prior(self, raw: Sequence[tuple[Floats, Floats]] | None) -> tuple[Floats, Floats]:
        """Return the precision of θ, and that times its mean.

        ``raw`` gives each equation's prior mean and precision root, or is None for the default.
        """
        roots, values = [], []
        for i, (equation, whitening) in enumerate(
            zip(self.equations, self.whitenings, strict=True)
        ):
            if raw is None:
                width = DEFAULT_WIDTH * whitening.spread[0]
                roots.append(np.eye(len(equation.columns)) * equation.scale / width)
                values.append(-whitening.least_squares[:, 0] / width)
            else:
                mean, root = raw[i]
                roots.append(root @ whitening.to_raw * equation.scale)
                values.append(root @ (mean - equation.fit.coef[equation.reported, 0]))
        root = block_diag(*roots)
        return root.T @ root, root.T @ np.concatenate(values)

    def restate(self, data: PatternRows) -> SystemData:
        """Return the data as the kernel reads it."""
        patterns, groups = zip(*row_patterns(data.observed), strict=True)
        order, p = np.concatenate(groups), len(self.equations)
        rows = data.rows[order]
        parts = [e.centre(rows, data.origin, i - p) for i, e in enumerate(self.equations)]
        U = np.hstack(
            [w.apply(x, rows[:, 0]) for w, (x, _) in zip(self.whitenings, parts, strict=True)]
        )
        Y = np.hstack([residuals for _, residuals in parts]) * data.observed[order]
        starts = np.cumsum([0, *map(len, groups)])
        few = len(groups) * U.shape[1] ** 2 <= _MAX_PATTERN_VALUES
        blocks = list(map(slice, starts, starts[1:])) if few else [slice(None)]
        return SystemData(
            U=np.ascontiguousarray(U),
            Y=np.ascontiguousarray(Y),
            edges=np.cumsum([0, *(len(equation.columns) for equation in self.equations)]),
            missing=~np.array(patterns),
            starts=starts,
            unlisted=np.array([np.rint(data.counts[at].sum()) - len(at) for at in groups]),
            grams=np.array([U[block].T @ U[block] for block in blocks]),
            crosses=np.array([U[block].T @ Y[block] for block in blocks]),
            n=float(np.rint(data.counts.sum())),
        )
