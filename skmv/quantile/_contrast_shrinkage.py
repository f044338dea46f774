"""The quantiles of changes and totals, moved toward the check loss's as ``_shrinkage.py`` does.

Right margins and one copula are not enough where the dependence changes with x, as it does when
only some of the treated respond. A fit keeps no rows, so the contrasts are chosen beforehand.
A contrast's quantiles are not linear in x, and the check loss is compared with their projection.
"""

import itertools
from dataclasses import replace

import numpy as np

from skmv._linalg._blocks import row_blocks
from skmv._linalg._mixtures import evenly
from skmv._typing import Booleans, Floats, Integers
from skmv.quantile._correction import KNOTS, ContrastCorrection
from skmv.quantile._draws import SCALE_FLOOR, QuantileDraws
from skmv.quantile._error_draws import GRID, N_POINTS
from skmv.quantile._shrinkage import (
    Shrunk,
    Target,
    check_loss_variances,
    extra_variance,
    stein_share,
    usable_knots,
)

# Up to so many targets, every pair's difference is corrected.
_ALL_PAIRS = 6

_QUARTILES, _PLACES = np.searchsorted(GRID, [0.25, 0.75]), (GRID * N_POINTS).astype(int)


def shrink_contrasts(X: Floats, Z: Floats, observed: Booleans, shrunk: Shrunk) -> QuantileDraws:
    """Return the draws with their contrasts corrected. X has its constant, and Z is X whitened."""
    draws, P = shrunk.draws, Z.shape[1]
    contrasts = [
        weights
        for weights in _usual_contrasts(len(draws.units))
        if observed[:, weights != 0].all(axis=1).sum() >= 2 * P + 8
    ]
    points, corrections = draws.errors.points() if contrasts else np.empty(0), []
    for weights in contrasts:
        values = shrunk.completed @ weights
        centres = X @ (weights @ draws.median.mean(axis=0))
        grids, levels = _under_the_model(draws, points, X, weights, values)
        widths = np.diff(grids[:, _QUARTILES])[:, 0]
        if not (unit := np.median(widths)) > 0:
            continue
        grids, filled = (grids - centres[:, None]) / unit, (values - centres) / unit
        spreads = np.maximum(Z @ np.linalg.lstsq(Z, widths / unit)[0], 0.2)
        root = spreads[:, None] ** -0.5
        lines = np.linalg.lstsq(root * Z, root * grids[:, KNOTS])[0].T
        seen = observed[:, weights != 0].all(axis=1)
        errors = grids.mean(axis=0) + 1e-9 * GRID
        y = np.where(seen, filled[0], np.nan)
        target = Target(Z, y, spreads, errors, lines, usable_knots(y, P))
        differences = target.differences(filled, np.zeros_like(lines))
        share, _ = stein_share(Z, levels, None)
        found = check_loss_variances(target, differences, filled, None)
        variances = np.pad(list(found.values()), ((target.used.start,) * 2, (0, 0), (0, 0)), "edge")
        shifts = differences @ share
        parts = (
            a.astype(np.float32) for a in (shifts, differences - shifts, variances, target.places())
        )
        corrections.append(ContrastCorrection(weights, unit, extra_variance(share), *parts))
    return replace(draws, contrasts=tuple(corrections))


def _usual_contrasts(q: int) -> list[Floats]:
    """Return differences and the total. Among many, only changes from the previous and first."""
    pairs = itertools.combinations(range(q), 2)
    pairs_kept = [(a, b) for a, b in pairs if q <= _ALL_PAIRS or a in (0, b - 1)]
    each = np.eye(q)
    return [each[b] - each[a] for a, b in pairs_kept] + [np.ones(q)] * (q > 1)


def _under_the_model(
    draws: QuantileDraws, points: Floats, X: Floats, weights: Floats, values: Floats
) -> tuple[Floats, Floats]:
    """Return the contrast's (n, grid) quantiles, and the levels of its (imputation, n) values.

    Each row takes one draw, which is enough for averages over the rows.
    """
    grids, levels = np.empty((len(X), len(GRID))), np.empty_like(values)
    used, joint = np.flatnonzero(weights), draws.errors.joint_draws
    ranks, unit = draws.errors.every_rank(), np.abs(weights) @ draws.units
    shifts = draws.shifts((np.arange(N_POINTS) + 0.5) / N_POINTS) * weights[:, None, None]
    # The order of the rows may follow x, so the draws are dealt out in a scrambled one.
    dealt = evenly(np.arange(len(joint)), max(40, len(X) // 20))
    hands: list[Integers] = np.array_split(np.random.default_rng(0).permutation(len(X)), len(dealt))
    for s, hand in zip(dealt, hands, strict=True):
        terms = np.r_[points[s, used], shifts[used[:, None], ranks[s, used]].sum(axis=0).T]
        for block in row_blocks(len(hand), 64):
            rows = hand[block]
            spreads = np.maximum(X[rows] @ draws.scale[joint[s]].T, SCALE_FLOOR) * draws.units
            drawn = np.hstack([(spreads * weights)[:, used], X[rows]]) @ terms / unit
            drawn = np.sort(drawn.astype(np.float32))
            centres = X[rows] @ (weights @ draws.median[joint[s]])
            grids[rows] = centres[:, None] + unit * drawn[:, _PLACES].astype(float)
            own = ((values[:, rows, None] - centres[:, None]) / unit).astype(np.float32)
            levels[:, rows] = (drawn < own).sum(axis=2, dtype=np.uint16) / N_POINTS
    return grids, levels
