"""Targets drawn from a Bayesian system's priors."""

import numpy as np

from skmv._base._prior_draws import draw_covariances, draw_departures
from skmv._inputs._priors import GivenCovariance
from skmv._inputs._training import Training
from skmv._linalg._mixtures import means_by_draw
from skmv._linalg._normal import centred_draws
from skmv._typing import Floats
from skmv.priors import MultivariateNormal, Normal
from skmv.sur._model import summarise_rows
from skmv.sur._sampler_inputs import coefficient_rows, restate_priors


def prior_targets(
    data: Training,
    coef_prior: Normal | MultivariateNormal | None,
    covariance_prior: GivenCovariance | None,
    count: int,
    rng: np.random.Generator,
) -> Floats:
    """Return (n, p, count) draws for every row that was passed."""
    schema, (_, _, pilots), X = data.schema, summarise_rows(data), data.every_row().X
    coef = np.zeros((count, len(pilots), 1 + X.shape[1]))
    for k, rows in enumerate(coefficient_rows(coef_prior, schema, pilots)):
        coef[:, k, schema.equations[k]] = pilots[k].raw(draw_departures(rows, count, rng))
    on_errors = restate_priors(coef_prior, covariance_prior, data, pilots).covariance
    errors = centred_draws(draw_covariances(on_errors, count, rng), X.shape[0], rng)
    units = np.hstack([pilot.units for pilot in pilots])
    return means_by_draw(X[:], coef).mT + units[:, None] * errors.T
