"""Derivatives of a pair of labels' log-likelihood, from the bivariate normal distribution."""

import math

from skmv._kernels._compile import entry, kernel
from skmv._typing import Floats
from skmv.probit._normal_tables import log_between


@kernel
def _integral(rule: Floats, h: float, k: float) -> float:
    """Integrate the density at (h, k) over ρ. A rule's rows are sin, 1/cos², weight."""
    total = 0.0
    for q in range(rule.shape[1]):
        total += rule[2, q] * math.exp((h * k * rule[0, q] - (h * h + k * k) / 2) * rule[1, q])
    return total


@entry
def pair_derivatives(
    first: Floats,
    second: Floats,
    rho: float,
    from_zero: Floats,
    from_minus_one: Floats,
    table: Floats,
    out: Floats,
) -> None:
    """Set the rows of ``out`` to ∂ℓ/∂ρ, ∂²ℓ/∂ρ², and the size of ∂ℓ/∂(each end of each interval).

    A label's rows are the sign, the upper and the lower end, as in ``Intervals``, and Φ of those
    ends. A rectangle's probability is the alternating sum of Φ₂ at its finite corners.
    """
    spread = math.sqrt(1 - rho * rho)
    for i in range(first.shape[1]):
        for j in range(len(out)):
            out[j, i] = 0.0
        sign = first[0, i] * second[0, i]
        if sign == 0.0:
            continue
        r, chance, slope, bend = sign * rho, 0.0, 0.0, 0.0
        n_first = 1 + (first[2, i] > -math.inf)
        n_second = 1 + (second[2, i] > -math.inf)
        for a in range(n_first):
            for b in range(n_second):
                h, k, weight = first[1 + a, i], second[1 + b, i], 1.0 if a == b else -1.0
                independent = first[3 + a, i] * second[3 + b, i]
                corner = independent + sign * _integral(from_zero, h, sign * k)
                if corner < 1e-4 * independent:  # the difference has lost its digits
                    corner = max(first[3 + a, i] + second[3 + b, i] - 1, 0.0)
                    corner += _integral(from_minus_one, h, k)
                distance = (h * h - 2 * r * h * k + k * k) / spread**2
                density = weight * math.exp(-distance / 2) / (2 * math.pi * spread)
                chance, slope = chance + weight * corner, slope + density
                bend += density * (r + h * k - r * distance) / spread**2
        chance = max(chance, 1e-6 * abs(slope) * spread**4, 1e-300)  # which rounding could undercut
        out[0, i] = sign * slope / chance
        out[1, i] = bend / chance - (slope / chance) ** 2
        for a in range(n_first):
            out[2 + a, i] = (
                _along_edge(first[1 + a, i], second[1, i], second[2, i], r, table) / chance
            )
        for b in range(n_second):
            out[4 + b, i] = (
                _along_edge(second[1 + b, i], first[1, i], first[2, i], r, table) / chance
            )


@kernel
def _along_edge(h: float, high: float, low: float, r: float, table: Floats) -> float:
    """Integrate the density with one variable at h and the other between two ends."""
    spread = math.sqrt(1 - r * r)
    log_chance = log_between(table, (high - r * h) / spread, (high - low) / spread)[0]
    return math.exp(log_chance - h * h / 2) / math.sqrt(2 * math.pi)
