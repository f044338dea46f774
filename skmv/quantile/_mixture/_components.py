"""Gibbs steps for the labels, the mixtures and the loadings, given θ and the subject effects."""

import math

import numpy as np

from skmv._kernels._compile import kernel
from skmv._kernels._matrices import dot
from skmv._typing import Floats
from skmv.quantile._mixture._labels import draw_labels, set_residuals
from skmv.quantile._mixture._model import (
    CONCENTRATION,
    SCALE_RATE,
    SCALE_SHAPE,
    SD_LOADING,
    SD_MEAN,
    VARIANCE_SHAPE,
    Latents,
    MixtureData,
    Mixtures,
)


@kernel
def _gamma(rng: np.random.Generator, shape: float, rate: float) -> float:
    return max(rng.standard_gamma(shape), 1e-300) / rate


@kernel
def draw_mixtures(
    rng: np.random.Generator, data: MixtureData, mixtures: Mixtures, latents: Latents
) -> None:
    """Draw the labels, and then each mixture's w, μ, v and b."""
    (q, n), (M, H) = data.Y.shape, mixtures.weights.shape
    counts, sums, squares = np.zeros((M, H)), np.zeros((M, H)), np.zeros((M, H))
    residuals = np.empty(n)
    for k in range(q):
        m = data.mixture_of[k]
        labels, observed, means = latents.labels[k], data.observed[k], mixtures.means[m]
        set_residuals(
            latents.errors[k], mixtures.loadings[m], latents.effects, data.subjects, residuals
        )
        draw_labels(rng, residuals, mixtures, m, labels)
        own_counts, own_sums, own_squares = counts[m], sums[m], squares[m]
        for i in range(n):
            h = labels[i]
            departure = (residuals[i] - means[h]) * observed[i]
            own_counts[h] += observed[i]
            own_sums[h] += departure
            own_squares[h] += departure**2

    for m in range(M):
        weights, means, variances = mixtures.weights[m], mixtures.means[m], mixtures.variances[m]
        total, rate = 0.0, SCALE_RATE
        for h in range(H):
            count = counts[m, h]
            weights[h] = _gamma(rng, CONCENTRATION / H + count, 1.0)
            total += weights[h]
            precision = count / variances[h] + 1 / SD_MEAN**2
            move = (sums[m, h] / variances[h] - means[h] / SD_MEAN**2) / precision
            move += rng.standard_normal() / math.sqrt(precision)
            means[h] += move
            scatter = max(squares[m, h] - 2 * move * sums[m, h] + count * move**2, 0.0)
            # Refusing a draw under the least variance is a Metropolis step for the truncated prior.
            drawn = 1 / _gamma(rng, VARIANCE_SHAPE + count / 2, mixtures.scales[m] + scatter / 2)
            if drawn > data.least_variances[m]:
                variances[h] = drawn
            rate += 1 / variances[h]
        for h in range(H):
            weights[h] /= total
        mixtures.scales[m] = _gamma(rng, SCALE_SHAPE + H * VARIANCE_SHAPE, rate)

    for k in range(q):
        m = data.mixture_of[k]
        labels, observed = latents.labels[k], data.observed[k]
        means, variances = mixtures.means[m], mixtures.variances[m]
        own_means, own_precisions = latents.means[k], latents.precisions[k]
        for i in range(n):
            own_means[i] = means[labels[i]]
            own_precisions[i] = observed[i] / variances[labels[i]]


@kernel
def draw_loadings(
    rng: np.random.Generator, data: MixtureData, loadings: Floats, latents: Latents
) -> None:
    """Draw λ from its regression on a. Then multiply a, and divide λ, by a common factor t.

    That second move (Liu and Sabatti 2000) leaves λa alone, which the data pin down when a subject
    has many observations. t² is proposed from a's prior and accepted by λ's. The stretched a is not
    stored, since it is drawn afresh before it is used.
    """
    (q, n), M, subjects, effects = data.Y.shape, len(loadings), data.subjects, latents.effects
    information, scores = np.zeros(M), np.zeros(M)
    for k in range(q):
        errors, means, precisions = latents.errors[k], latents.means[k], latents.precisions[k]
        squares, products = 0.0, 0.0
        for i in range(n):
            effect = effects[subjects[i]]
            squares += precisions[i] * effect**2
            products += precisions[i] * effect * (errors[i] - means[i])
        information[data.mixture_of[k]] += squares
        scores[data.mixture_of[k]] += products
    for m in range(M):
        precision = information[m] + 1 / SD_LOADING**2
        loadings[m] = scores[m] / precision + rng.standard_normal() / math.sqrt(precision)

    t = math.sqrt(_gamma(rng, len(effects) / 2, dot(effects, effects) / 2))
    log_ratio = -M * math.log(t) - dot(loadings, loadings) * (1 / t**2 - 1) / (2 * SD_LOADING**2)
    if math.log(rng.random()) < log_ratio:
        for m in range(M):
            loadings[m] /= t
