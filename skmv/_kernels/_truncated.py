"""Truncated standard normals, safe far into the tails."""

import math

import numpy as np

from skmv._kernels._compile import kernel


@kernel
def draw_above(rng: np.random.Generator, bound: float) -> float:
    """Draw a standard normal that exceeds the bound, by Robert's (1995) rejection method."""
    if not bound < math.inf:
        raise FloatingPointError
    if bound < 0.0:
        while True:
            z = rng.standard_normal()
            if z > bound:
                return z
    rate = (bound + math.hypot(bound, 2.0)) / 2
    while True:
        z = bound + rng.standard_exponential() / rate
        if 2 * rng.standard_exponential() > (z - rate) ** 2:
            return z


@kernel
def draw_between(rng: np.random.Generator, low: float, high: float) -> float:
    """Draw a standard normal between two bounds, of which one may be infinite."""
    sign = 1.0
    if high < -low:
        sign, low, high = -1.0, -high, -low
    nearest = max(low, 0.0)
    if high * high - nearest * nearest < 2.0:  # the density is nearly flat
        while True:
            z = low + (high - low) * rng.random()
            if 2 * rng.standard_exponential() > z * z - nearest * nearest:
                return sign * z
    while True:
        z = draw_above(rng, low)
        if z <= high:
            return sign * z
