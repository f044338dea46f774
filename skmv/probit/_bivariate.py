"""Derivatives of a pair of labels' log-likelihood, from the bivariate normal distribution."""

import math

from skmv._kernels._compile import entry, kernel
from skmv._typing import Floats
from skmv.probit._normal_tables import log_cdf


@kernel
def _integral(rule: Floats, h: float, k: float) -> float:
    """Integrate the density at (h, k) over ρ. A rule's rows are sin, 1/cos², weight."""
    total = 0.0
    for q in range(rule.shape[1]):
        total += rule[2, q] * math.exp((h * k * rule[0, q] - (h * h + k * k) / 2) * rule[1, q])
    return total


@entry
def pair_derivatives(
    signs: Floats,
    bounds: Floats,
    margins: Floats,
    first: int,
    second: int,
    rho: float,
    from_zero: Floats,
    from_minus_one: Floats,
    table: Floats,
    out: Floats,
) -> float:
    """Set the rows of ``out`` to ∂ℓ/∂ρ and ∂ℓ/∂(each latent's mean), and return Σ ∂²ℓ/∂ρ².

    ``bounds`` are the signed means and ``margins`` their Φ, each shaped (label, row).
    """
    spread, curvature = math.sqrt(1 - rho * rho), 0.0
    for i in range(signs.shape[1]):
        sign, h, k = signs[first, i] * signs[second, i], bounds[first, i], bounds[second, i]
        if sign == 0.0:
            out[0, i] = out[1, i] = out[2, i] = 0.0
            continue
        r, independent = sign * rho, margins[first, i] * margins[second, i]
        chance = independent + sign * _integral(from_zero, h, sign * k)
        if chance < 1e-4 * independent:  # the difference has lost its digits
            chance = max(margins[first, i] + margins[second, i] - 1, 0.0) + _integral(
                from_minus_one, h, k
            )
        chance = max(chance, 1e-300)
        distance = (h * h - 2 * r * h * k + k * k) / spread**2
        score = math.exp(-distance / 2) / (2 * math.pi * spread * chance)
        curvature += score * ((r + h * k - r * distance) / spread**2 - score)
        scale = math.sqrt(2 * math.pi) * chance
        out[0, i] = sign * score
        out[1, i] = (
            signs[first, i] * math.exp(log_cdf(table, (k - r * h) / spread)[0] - h * h / 2) / scale
        )
        out[2, i] = (
            signs[second, i] * math.exp(log_cdf(table, (h - r * k) / spread)[0] - k * k / 2) / scale
        )
    return curvature
