"""Measures of a fitted system, from its rows in well-conditioned coordinates."""

import numpy as np

from skmv._linalg._patterns import PatternRows
from skmv._typing import Floats
from skmv.sur._system import System


def log_likelihood(data: PatternRows, system: System, shift: Floats, precision: Floats) -> float:
    """Return the normal log-likelihood of the observed targets, in the user's units."""
    observed = system.gaps.observed
    n_observed = observed.sum(axis=1)
    log_det = system.gaps.log_determinants(precision) + 2 * observed @ np.log(system.basis.scale)
    distance = np.sum(system.residuals(shift) * system.scores(shift, precision))
    per_row = n_observed * np.log(2 * np.pi) + log_det
    return float((data.log_weights @ n_observed - data.counts @ per_row - distance) / 2)


def mcelroy_r_squared(data: PatternRows, system: System, shift: Floats, precision: Floats) -> float:
    """Return 1 − Σ e'Σ⁻¹e / Σ (y − ȳ)'Σ⁻¹(y − ȳ), over the observed targets."""
    constant = data.rows[:, :1] * data.observed
    Y = data.rows[:, data.n_columns :]
    means = (constant * Y).sum(axis=0) / (constant**2).sum(axis=0)

    def distance(departures: Floats) -> float:
        filled, _ = system.gaps.expect(departures, precision, system.counts)
        return float(np.sum(filled @ precision * filled))

    total = distance((Y - constant * means) / system.basis.scale)
    return 1 - distance(system.residuals(shift)) / total if total else np.nan


def breusch_pagan(data: PatternRows, system: System) -> float:
    """Return Σ nᵢⱼ rᵢⱼ² over pairs, from the separate fits' residuals where both are observed."""
    residuals = system.separate * data.observed
    squares = (residuals**2).T @ data.observed
    with np.errstate(divide="ignore", invalid="ignore"):
        terms = data.together() * (residuals.T @ residuals) ** 2 / (squares * squares.T)
    return float(terms[np.triu_indices(len(terms), 1)].sum())
