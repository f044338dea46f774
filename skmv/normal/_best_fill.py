"""The expected values, and most probable levels, of a row's gaps under fixed parameters."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from skmv._linalg._blocks import row_blocks
from skmv._linalg._normal import precision_of
from skmv._typing import Floats, Integers
from skmv.normal._encoding import Encoding, indicators, truncated_moments

_PROPAGATION_SWEEPS = 8


@dataclass(frozen=True)
class Parameters:
    """A normal vector, and the cuts of its latents. Any leading axis counts draws."""

    mean: Floats
    covariance: Floats
    cuts: Floats


def best_fill(
    encoding: Encoding,
    at: Parameters,
    values: Floats,
    codes: Integers,
    wanted: Integers,
    rng: np.random.Generator | None = None,
) -> dict[int, Integers]:
    """Replace the NaN in the ``wanted`` rows by their expectations, in place.

    Returns the most probable level of each discrete column, for every row. With ``rng``, the
    levels of the columns that enter by indicators are drawn instead.
    """
    precision, d = precision_of(at.covariance), len(at.cuts)
    levels = {j: np.zeros(len(values), np.intp) for j in (*encoding.ordered, *encoding.unordered)}
    n_unknown = np.isnan(values).sum(axis=1)[wanted]
    for m in np.unique(n_unknown[n_unknown > 0]).tolist():
        group = wanted[n_unknown == m]
        for block in row_blocks(len(group), max(16, 2**18 // max(m * m, len(precision)))):
            rows = group[block]
            centred = values[rows] - at.mean
            unknown = np.nonzero(np.isnan(centred))[1].reshape(len(rows), m)
            gradient = np.take_along_axis(np.nan_to_num(centred) @ precision, unknown, axis=1)
            covariance = np.linalg.inv(precision[unknown[:, :, None], unknown[:, None, :]])
            mean = at.mean[unknown] - np.einsum("nab,nb->na", covariance, gradient)
            if d:
                _condition_on_categories(mean, covariance, at.cuts, codes[rows])
            values[rows[:, None], unknown] = mean
            for a, j in enumerate(encoding.ordered):
                scaled = (at.cuts[a] - mean[:, [a]]) / np.sqrt(covariance[:, a, [a]])
                levels[j][rows] = np.diff(special.ndtr(scaled)).argmax(axis=1)
            for j, part in encoding.indicator_parts().items():
                hit, first = np.nonzero(unknown == part.start)
                own = first[:, None] + np.arange(part.stop - part.start)
                spread = covariance[hit[:, None, None], own[:, :, None], own[:, None, :]]
                points = indicators(encoding.unordered[j])
                # Bayes' rule, as in linear discriminant analysis: the row's density given a
                # level is the level's normal density given the row over its marginal one.
                scores = _distances(points, at.mean[None, part], at.covariance[None, part, part])
                scores = scores - _distances(points, mean[hit[:, None], own], spread)
                scores = scores / 2 + np.log(encoding.unordered[j].counts)
                if rng is not None:
                    scores += rng.gumbel(size=scores.shape)
                levels[j][rows[hit]] = scores.argmax(axis=1)
    return levels


def _distances(points: Floats, means: Floats, covariances: Floats) -> Floats:
    departures = points.T - means[:, :, None]
    return (departures * np.linalg.solve(covariances, departures)).sum(axis=1)


def _condition_on_categories(
    mean: Floats, covariance: Floats, cuts: Floats, codes: Integers
) -> None:
    """Confine the leading latents to their intervals, by expectation propagation, in place.

    Each interval is stood in for by the normal factor that gives the latent the mean and
    variance that the interval would. With one interval this is exact.
    """
    d = len(cuts)
    site_precision, site_shift = np.zeros((2, d, len(mean)))
    for _ in range(_PROPAGATION_SWEEPS if d > 1 else 1):
        for a in range(d):
            seen, column = codes[:, a] >= 0, covariance[:, a].copy()
            variance, centre = column[:, a], mean[:, a].copy()
            cavity = 1 / np.maximum(1 / variance - site_precision[a], 1e-12)
            location, sd = cavity * (centre / variance - site_shift[a]), np.sqrt(cavity)
            low = np.where(seen, cuts[a, codes[:, a]], -np.inf)
            high = np.where(seen, cuts[a, codes[:, a] + 1], np.inf)
            shift, shrink = truncated_moments((low - location) / sd, (high - location) / sd)
            new_centre, new_variance = location + sd * shift, cavity * shrink
            site_precision[a] = 1 / new_variance - 1 / cavity
            site_shift[a] = new_centre / new_variance - location / cavity
            slopes = column / variance[:, None]
            mean += slopes * (new_centre - centre)[:, None]
            covariance += (
                slopes[:, :, None] * (slopes * (new_variance - variance)[:, None])[:, None]
            )
