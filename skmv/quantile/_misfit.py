"""The check of the model's assumption: each fitted quantile has its share of rows under it.

The shares are taken in all rows and in parts of each column's range, and tested with Bonferroni's
adjustment. No departure is too small to count, since the intervals narrow as fast as the test
sharpens.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from skmv._inputs._training import Training
from skmv._linalg._blocks import with_constant
from skmv._linalg._mixtures import evenly
from skmv._typing import Booleans, Floats, Integers
from skmv.quantile._draws import SCALE_FLOOR, QuantileDraws

_LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])

_FALSE_ALARMS, _LEAST_ROWS = 0.005, 20


class Misfit(NamedTuple):
    """In the rows ``where``, this ``share`` of a target lies under the quantile of a ``level``."""

    z: float
    where: str
    target: int
    level: float
    share: float

    def describe(self, name: str) -> str:
        """Say what was found."""
        return (
            f"{self.where}, {self.share:.1%} of {name!r} lies under its fitted {self.level:g} "
            "quantile. The errors' shape seems to change with X, or a term is missing, so the "
            "quantiles there are wrong and their intervals too narrow."
        )


def worst_misfit(
    data: Training, completed: Floats, draws: QuantileDraws, targets: list[int]
) -> Misfit | None:
    """Return the clearest departure in these targets, unless chance explains it."""
    if not targets:
        return None
    X = with_constant(data.X)
    fitted = np.einsum("np,lkp->nkl", X, draws.coefficients(_LEVELS).mean(axis=0)[:, targets])
    excess = (completed[:, :, targets, None] < fitted).mean(axis=0) - _LEVELS
    found = []
    for where, rows in _ranges(X[:, 1:], data.schema.design.names):
        if (size := rows.sum()) < _LEAST_ROWS:
            continue
        total = excess[rows].sum(axis=0)
        variance = size * _LEVELS * (1 - _LEVELS)
        if data.schema.level_names:
            # A tail has too few rows to show its own design effect, so it takes the largest.
            effects = _clustered_variance(excess[rows], data.groups[rows]) / variance
            variance = variance * max(1.0, effects.max())
        z = np.abs(total) / np.sqrt(variance)
        k, j = np.unravel_index(z.argmax(), z.shape)
        found.append(
            Misfit(z.max(), where, targets[k], _LEVELS[j], _LEVELS[j] + total[k, j] / size)
        )
    if found and max(found).z > -special.ndtri(_FALSE_ALARMS / (2 * len(found) * excess[0].size)):
        return max(found)
    return None


def misfit_of_pairs(data: Training, completed: Floats, draws: QuantileDraws) -> str | None:
    """Describe the sum or difference of two errors that fits worst, unless chance explains it."""
    X, names = with_constant(data.X), data.schema.targets.names
    scales = np.maximum(X @ draws.scale.mean(axis=0).T, SCALE_FLOOR) * draws.units
    errors = (completed - X @ draws.median.mean(axis=0).T) / scales
    points = np.concatenate(evenly(draws.errors.points(), 20), axis=1)
    found = []
    for (a, b), sign in itertools.product(itertools.combinations(range(len(names)), 2), (-1, 1)):
        fitted = np.quantile(points[a] + sign * points[b], _LEVELS)
        shares = ((errors[..., a] + sign * errors[..., b])[..., None] < fitted).mean(axis=(0, 1))
        z = np.abs(shares - _LEVELS) / np.sqrt(
            _LEVELS * (1 - _LEVELS) * (1 / len(X) + 1 / points.shape[1])
        )
        found.append((z.max(), a, b, sign, _LEVELS[z.argmax()], shares[z.argmax()]))
    if not found or max(found)[0] < -special.ndtri(_FALSE_ALARMS / (2 * len(found) * len(_LEVELS))):
        return None
    _, a, b, sign, level, share = max(found)
    return (
        f"The targets do not vary together as one normal effect would make them: {share:.1%} of "
        f"the {'sums' if sign > 0 else 'differences'} of the errors of {names[a]!r} and "
        f"{names[b]!r} lie under their fitted {level:g} quantile. Contrasts, joint draws and the "
        "allowance for gaps are not reliable. On complete rows, use PolyaTreeQuantileRegressor, or "
        "fit the combination itself."
    )


def _clustered_variance(excess: Floats, groups: Integers) -> Floats:
    """Return the variance of the sum over rows, from each group's own sum."""
    members = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
    return ((members @ excess.reshape(len(groups), -1)) ** 2).sum(axis=0).reshape(excess.shape[1:])


def _ranges(X: Floats, columns: Sequence[str]) -> Iterator[tuple[str, Booleans]]:
    """Yield all rows, and those in each quarter of each column. Tied rows stay together."""
    yield "Over all rows", np.ones(len(X), dtype=bool)
    for name, values in zip(columns, X.T, strict=True):
        _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
        quarters = (4 * (counts.cumsum() - counts / 2) // len(values))[place]
        for quarter in np.unique(quarters):
            low, high = np.quantile(values[quarters == quarter], [0, 1])
            span = f"{low:.4g}" if low == high else f"from {low:.4g} to {high:.4g}"
            yield f"Where {name!r} is {span}", quarters == quarter
