"""The posterior of θ given the mixtures, with the subject effects or the labels integrated out.

    log p(θ | y, …) = log p(u) − Σ log(c xΓ) + log p(θ),

where the sums are over the observed entries, and the middle term is the Jacobian of the scale.

Given a, log p(u) = Σ log f(u − λa) under the mixture f.

Given its label instead, an observation's ε is N(μ, 1/τ), so a subject's errors are jointly normal.
With a's conditional variance V and mean â for each subject,

    V = 1 / (1 + Σ τλ²),    â = V Σ τλ(u − μ),    log p(u) = −Σ τ(u − μ)²/2 + Σ â²/2V.

An observation's *score* is −∂ log p(u)/∂u.
"""

import math

import numpy as np

from skmv._kernels._compile import kernel
from skmv._kernels._matrices import add, dot, sum_of_logs
from skmv._typing import Floats
from skmv.quantile._draws import SCALE_FLOOR
from skmv.quantile._mixture._labels import set_residuals, sum_labels_out
from skmv.quantile._mixture._model import Latents, MixtureData, Mixtures


@kernel
def set_effect_variances(data: MixtureData, loadings: Floats, latents: Latents) -> None:
    """Set V, which does not depend on θ."""
    variances, subjects = latents.effect_variances, data.subjects
    variances.fill(1.0)
    for k in range(len(data.Y)):
        square = loadings[data.mixture_of[k]] ** 2
        precisions = latents.precisions[k]
        for i in range(len(subjects)):
            variances[subjects[i]] += square * precisions[i]
    for g in range(len(variances)):
        variances[g] = 1 / variances[g]


@kernel
def set_errors(data: MixtureData, theta: Floats, latents: Latents) -> float:
    """Set u and xΓ. Return the log Jacobian, or −∞ if a scale is not above its floor."""
    (q, n), P, total = data.Y.shape, len(data.X), 0.0
    scales = np.empty(n)
    for k in range(q):
        B, gamma = theta[2 * k * P :], theta[(2 * k + 1) * P :]
        u, spreads, y, observed = latents.errors[k], latents.spreads[k], data.Y[k], data.observed[k]
        u.fill(-B[0])
        spreads.fill(1.0)
        for j in range(1, P):
            add(u, -B[j], data.X[j])
            add(spreads, gamma[j], data.X[j])
        c, n_low = math.exp(gamma[0]), 0  # log c stands in the place of Γ's intercept
        for i in range(n):
            n_low += spreads[i] <= SCALE_FLOOR
            u[i] = (u[i] + y[i]) / (c * spreads[i])
            scales[i] = c * spreads[i] if observed[i] else 1.0
        if n_low:
            return -math.inf
        total -= sum_of_logs(scales)
    return total


@kernel
def given_labels(data: MixtureData, loadings: Floats, latents: Latents) -> float:
    """Return log p(u | labels), and set the scores and â."""
    (q, n), subjects, total = data.Y.shape, data.subjects, 0.0
    effects, variances = latents.effect_means, latents.effect_variances
    effects.fill(0.0)
    for k in range(q):
        u, means, precisions = latents.errors[k], latents.means[k], latents.precisions[k]
        scores, loading = latents.scores[k], loadings[data.mixture_of[k]]
        for i in range(n):
            scores[i] = precisions[i] * (u[i] - means[i])
            total -= scores[i] * (u[i] - means[i]) / 2
        for i in range(n):
            effects[subjects[i]] += loading * scores[i]
    for g in range(len(effects)):
        total += variances[g] * effects[g] ** 2 / 2
        effects[g] *= variances[g]
    for k in range(q):
        scores, precisions = latents.scores[k], latents.precisions[k]
        loading = loadings[data.mixture_of[k]]
        for i in range(n):
            scores[i] -= precisions[i] * loading * effects[subjects[i]]
    return total


@kernel
def _given_effects(data: MixtureData, mixtures: Mixtures, latents: Latents) -> float:
    """Return log p(u | a), and set the scores."""
    residuals = np.empty(data.Y.shape[1])
    total = 0.0
    for k in range(len(data.Y)):
        m = data.mixture_of[k]
        set_residuals(
            latents.errors[k], mixtures.loadings[m], latents.effects, data.subjects, residuals
        )
        total += sum_labels_out(residuals, data.observed[k], mixtures, m, latents.scores[k])
    return total


@kernel
def log_posterior(
    data: MixtureData,
    mixtures: Mixtures,
    latents: Latents,
    labelled: bool,
    theta: Floats,
    gradient: Floats,
) -> float:
    """Return log p(θ | y, …), given the labels if ``labelled`` or else a, and set its gradient."""
    (q, n), P = data.Y.shape, len(data.X)
    total = set_errors(data, theta, latents)
    if not math.isfinite(total):
        return -math.inf
    if labelled:
        total += given_labels(data, mixtures.loadings, latents)
    else:
        total += _given_effects(data, mixtures, latents)
    by_location, by_scale = np.empty(n), np.empty(n)
    for k in range(q):
        u, spreads, observed = latents.errors[k], latents.spreads[k], data.observed[k]
        scores, at, by_log_c = latents.scores[k], 2 * k * P, 0.0
        for i in range(n):
            by_log_scale = scores[i] * u[i] - observed[i]
            inverse = 1 / spreads[i]
            by_log_c += by_log_scale
            by_location[i], by_scale[i] = scores[i] * inverse, by_log_scale * inverse
        for j in range(P):
            gradient[at + j] = dot(by_location, data.X[j]) / math.exp(theta[at + P])
            gradient[at + P + j] = dot(by_scale, data.X[j]) if j else by_log_c
        for j in range(2 * P):
            standardised = theta[at + j] / data.prior_sds[j]
            total -= standardised**2 / 2
            gradient[at + j] -= standardised / data.prior_sds[j]
    return total
