"""The data on the sampler's scale: a whitened design, and residuals of a robust pilot fit."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import stats

from skmv._base._pilot import Pilot
from skmv._inputs._schema import Schema
from skmv._linalg._moments import Moments
from skmv._typing import Floats
from skmv.quantile._bootstrap import MEDIAN
from skmv.quantile._errors import JointErrors
from skmv.quantile._layout import TreeData, centring_cubics, interleaving, parts
from skmv.quantile._quantiles import QuantileDraws


@dataclass(frozen=True)
class Scaling:
    """The sampler's data, and the way back.

    ``pilot`` (q, 1 + k) holds raw coefficients, ``to_raw`` turns whitened ones into raw ones,
    ``exact`` lists the targets that X fits exactly, and ``cautions`` are about the design.
    """

    data: TreeData
    pilot: Floats
    to_raw: Floats
    units: Floats
    exact: list[int]
    cautions: list[str]

    @classmethod
    def of(cls, schema: Schema, X: Floats, Y: Floats, depth: int) -> Self:
        """Whiten X, and scale the targets by their typical residuals."""
        pilot = Pilot.of(schema.design, schema.equations[0], schema.targets.names, Moments.of(X, Y))
        white, residuals = pilot.restate(X, Y)
        n, q = Y.shape
        fit = pilot.fit
        varies = pilot.varies
        shifts, units = np.zeros((q, white.shape[1])), 1e-3 * pilot.spread
        for k in np.flatnonzero(varies):  # Huber's estimate, by reweighting
            basis, own = white[:, fit.kept], residuals[:, k].copy()
            spread = stats.median_abs_deviation(np.unique(Y[:, k]))
            for _ in range(20):
                sizes = np.abs(residuals[:, k])
                least = max(np.median(sizes), 1e-3 * _typical(sizes, spread))
                weighted = basis.T / np.maximum(sizes, least)
                shifts[k, fit.kept] = np.linalg.solve(weighted @ basis, weighted @ own)
                residuals[:, k] = own - basis @ shifts[k, fit.kept]
            units[k] = _typical(np.abs(residuals[:, k]), spread)
        # An exact fit has no proper posterior, so it is given faint residuals.
        residuals += ~varies * units * np.random.default_rng(0).standard_normal((n, q))
        arrays = np.ascontiguousarray(white.T), np.ascontiguousarray((residuals / units).T)
        data = TreeData(*arrays, depth, interleaving(q, depth), centring_cubics())
        robust, exact = fit.coef.T + shifts @ pilot.to_raw.T, np.flatnonzero(~varies).tolist()
        return cls(data, robust, pilot.to_raw, units, exact, pilot.cautions)

    def restore(self, thetas: Floats, grids: Floats, joint: JointErrors) -> QuantileDraws:
        """Restate pooled draws of θ, and of the errors' quantile functions, in raw terms."""
        q, P = self.pilot.shape
        location, slopes, *_ = parts(q, P)
        scale = np.insert(thetas[:, slopes].reshape(len(thetas), q, P - 1), 0, 1.0, axis=2)
        median = thetas[:, location].reshape(-1, q, P) + grids[:, :, [MEDIAN]] * scale
        raw = self.pilot + self.units[:, None] * median @ self.to_raw.T
        return QuantileDraws(
            raw, scale @ self.to_raw.T, grids - grids[:, :, [MEDIAN]], self.units, joint
        )


def _typical(sizes: Floats, spread: float) -> float:
    """Return the mean size with outliers capped, at no less than ``spread`` in case of ties."""
    return float(np.minimum(sizes, max(20 * np.quantile(sizes, 0.75), spread)).mean())
