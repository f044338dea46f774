"""The compiled step: a Hamiltonian trajectory, and a switch of the centring distribution."""

import math

import numpy as np

from skmv._kernels._compile import entry
from skmv._typing import Floats
from skmv.quantile._layout import TreeData
from skmv.quantile._likelihood import Work, log_posterior

_TRAJECTORY, _MAX_STEPS, _ACCEPTANCE = 2.0, 40, 0.75


@entry
def advance(
    rng: np.random.Generator,
    data: TreeData,
    smooth: bool,
    adapt: bool,
    theta: Floats,
    root: Floats,
    tuning: Floats,
    work: Work,
    out: Floats,
    start: int,
    stop: int,
) -> None:
    """Take the steps from ``start`` to ``stop``, and record θ, its gradient, G₀ and its height.

    ``tuning`` holds the log step size, the steps that it has been tuned for, and G₀.

    The exact tree has no gradient. Its trajectories follow the smoothed tree's, and are
    accepted by the exact density.
    """
    d = len(theta)
    position, momentum, gradient = np.empty(d), np.empty(d), np.empty(d)
    for draw in range(start, stop):
        row, family = out[draw], int(tuning[2])
        if draw == 0:
            row[-1] = log_posterior(data, family, smooth, theta, work, row[d : 2 * d])
            if not math.isfinite(row[-1]):
                raise FloatingPointError
        else:
            for a in range(d, 2 * d + 2):
                row[a] = out[draw - 1, a]
        size = math.exp(tuning[0])
        length = _TRAJECTORY * (0.5 + rng.random() if smooth else rng.random() ** 2)
        n_steps = int(min(length / size + 1, _MAX_STEPS))
        # Short steps now and then free a chain from a sharp corner.
        short = rng.random() < 0.1
        size *= (0.6 + 0.8 * rng.random()) * (0.25 if short else 1.0)
        height, gain = row[-1], -row[-1]
        for a in range(d):
            position[a], momentum[a], gradient[a] = theta[a], rng.standard_normal(), row[d + a]
            gain += momentum[a] ** 2 / 2
        for step in range(n_steps + 1):
            for a in range(d):
                kick = gradient[a] * (size if 0 < step < n_steps else size / 2)
                for b in range(d):
                    momentum[b] += root[a, b] * kick
            if step == n_steps:
                break
            for a in range(d):
                for b in range(d):
                    position[a] += size * root[a, b] * momentum[b]
            height = log_posterior(
                data, family, smooth or step < n_steps - 1, position, work, gradient
            )
            if not math.isfinite(height):
                break
        for a in range(d):
            gain -= momentum[a] ** 2 / 2
        acceptance = math.exp(min(gain + height, 0.0)) if math.isfinite(gain + height) else 0.0
        if rng.random() < acceptance:
            row[-1] = height
            for a in range(d):
                theta[a], row[d + a] = position[a], gradient[a]
        # Offer the other G₀, with D stretched to suit it. Where the data cannot tell the two
        # apart, settling on one would make the result depend on the seed.
        stretch, first = (
            (0.1 + 0.2 * rng.random()) * (1 - 2 * family),
            len(data.Y) * (2 * len(data.X) - 1),
        )
        for a in range(d):
            position[a] = theta[a] + stretch * (first <= a < first + len(data.Y))
        height = log_posterior(data, 1 - family, smooth, position, work, gradient)
        if math.log(rng.random()) < height - row[-1]:
            row[-1], tuning[2] = height, 1 - family
            for a in range(d):
                theta[a], row[d + a] = position[a], gradient[a]
        row[-2] = tuning[2]
        for a in range(d):
            row[a] = theta[a]
        if adapt and not short:
            tuning[1] += 1
            tuning[0] = min(tuning[0] + (acceptance - _ACCEPTANCE) / math.sqrt(tuning[1] + 3), 0.5)
