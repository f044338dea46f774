"""Drawing the latents and the gaps of rows, for the imputer of earlier pickles."""

import math

import numpy as np

from skmv._kernels._compile import entry
from skmv._kernels._gaps import factor_gaps, fill_gaps
from skmv._kernels._truncated import draw_between
from skmv._typing import Booleans, Floats, Integers


@entry
def impute(
    rng: np.random.Generator,
    data: tuple[Booleans, Integers, Integers],
    rows: Floats,
    cuts: Floats,
    mean: Floats,
    precision: Floats,
    n_sweeps: int,
) -> None:
    """Draw each latent within its interval, and then the gaps, so many times, in place."""
    (missing, starts, codes), p = data, len(mean)
    factor, gaps, work = np.empty((p, p)), np.empty(p, np.int64), np.empty(p)
    row, random = np.empty(p), np.bool_(True)
    for g in range(len(missing)):
        m = factor_gaps(precision, missing[g], gaps, factor)
        for r in range(starts[g], starts[g + 1]):
            for j in range(p):
                row[j] = rows[r, j] - mean[j]
            for _ in range(n_sweeps):
                for j in range(len(cuts)):
                    level = codes[r, j]
                    if level >= 0:
                        weights, total = precision[j], 0.0
                        for k in range(p):
                            total += weights[k] * row[k]
                        centre = row[j] - total / weights[j]
                        scale = math.sqrt(weights[j])
                        low = (cuts[j, level] - mean[j] - centre) * scale
                        high = (cuts[j, level + 1] - mean[j] - centre) * scale
                        row[j] = centre + draw_between(rng, low, high) / scale
                        rows[r, j] = mean[j] + row[j]
                fill_gaps(rng, precision, factor, gaps, m, row, work, random)
            for a in range(m):
                rows[r, gaps[a]] = mean[gaps[a]] + row[gaps[a]]
