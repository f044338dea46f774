"""The mixture's terms w N(ε; μ, v) at each observation: to draw its label, or to sum it out."""

import math

import numpy as np

from skmv._kernels._compile import kernel
from skmv._kernels._matrices import sum_of_logs
from skmv._typing import Floats, Integers
from skmv.quantile._mixture._model import Mixtures

# Observations are taken so many at a time, in loops that use vector instructions.
_BLOCK = 256


@kernel
def set_residuals(
    u: Floats, loading: float, effects: Floats, subjects: Integers, out: Floats
) -> None:
    """Set ε = u − λa."""
    for i in range(len(u)):
        out[i] = u[i] - loading * effects[subjects[i]]


@kernel
def _exp(x: float) -> float:
    """Return exp(x) for x ≤ 0, to within 1e-11, by arithmetic that vector instructions have."""
    r = max(x, -40.0) / 128
    power = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720))))))
    for _ in range(7):
        power *= power
    return power


@kernel
def _set_terms(
    residuals: Floats, mixtures: Mixtures, m: int, terms: Floats, largest: Floats, totals: Floats
) -> None:
    """Set the log of each residual's largest term, its terms relative to that, and their total."""
    weights, means, variances = mixtures.weights[m], mixtures.means[m], mixtures.variances[m]
    largest.fill(-math.inf)
    totals.fill(0.0)
    for h in range(len(weights)):
        log_height = math.log(weights[h]) - math.log(variances[h]) / 2
        term, mean, half_precision = terms[h], means[h], 0.5 / variances[h]
        for i in range(len(residuals)):
            term[i] = log_height - half_precision * (residuals[i] - mean) ** 2
            largest[i] = term[i] if term[i] > largest[i] else largest[i]
    for h in range(len(weights)):
        term = terms[h]
        for i in range(len(residuals)):
            term[i] = _exp(term[i] - largest[i])
            totals[i] += term[i]


@kernel
def draw_labels(
    rng: np.random.Generator, residuals: Floats, mixtures: Mixtures, m: int, labels: Integers
) -> None:
    """Draw the component of each ε, with probability proportional to its term."""
    H = mixtures.weights.shape[1]
    terms, largest, left = np.empty((H, _BLOCK)), np.empty(_BLOCK), np.empty(_BLOCK)
    for start in range(0, len(residuals), _BLOCK):
        drawn = labels[start : start + _BLOCK]
        _set_terms(residuals[start : start + _BLOCK], mixtures, m, terms, largest, left)
        for i in range(len(drawn)):
            left[i] *= rng.random()
            drawn[i] = 0
        for h in range(H - 1):
            term = terms[h]
            for i in range(len(drawn)):
                left[i] -= term[i]
                drawn[i] += left[i] > 0


@kernel
def sum_labels_out(
    residuals: Floats, observed: Floats, mixtures: Mixtures, m: int, scores: Floats
) -> float:
    """Return Σ log f(ε) under the mixture f, less a constant, and set each score, −f′/f."""
    H, total = mixtures.weights.shape[1], 0.0
    terms, largest, totals = np.empty((H, _BLOCK)), np.empty(_BLOCK), np.empty(_BLOCK)
    scores.fill(0.0)
    for start in range(0, len(residuals), _BLOCK):
        stop = start + _BLOCK
        own, seen, score = residuals[start:stop], observed[start:stop], scores[start:stop]
        _set_terms(own, mixtures, m, terms, largest, totals)
        for h in range(H):
            term = terms[h]
            mean = mixtures.means[m, h]
            precision = 1 / mixtures.variances[m, h]
            for i in range(len(own)):
                score[i] += term[i] * precision * (own[i] - mean)
        for i in range(len(own)):
            score[i] *= seen[i] / totals[i]
            total += seen[i] * largest[i]
            totals[i] = totals[i] if seen[i] else 1.0
        total += sum_of_logs(totals[: len(own)])
    return total
