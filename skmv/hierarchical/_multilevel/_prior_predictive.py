"""Targets drawn from a hierarchical model's priors, with new effects for every group."""

import numpy as np

from skmv._base._prior_draws import draw_covariances, draw_departures
from skmv._inputs._training import Training
from skmv._linalg._blocks import with_constant
from skmv._linalg._mixtures import means_by_draw
from skmv._linalg._normal import centred_draws
from skmv._typing import Floats
from skmv.hierarchical._multilevel._scaling import Scaling
from skmv.hierarchical._priors import UserPriors


def prior_targets(
    data: Training, priors: UserPriors, count: int, rng: np.random.Generator
) -> Floats:
    """Return (n, p, count) draws for every row that was passed.

    Default priors have the width that y's spread gives them. A fit widens them further in the rare
    case that the groups' effects cancel much of Xβ.
    """
    scaling, rows, p = Scaling.of(data, priors), data.every_row(), data.Y.shape[1]
    spreads = np.concatenate([pilot.spread for pilot in scaling.pilots])
    pairs = zip(scaling.pilots, scaling.coefficient_rows(spreads), strict=True)
    coef = np.zeros((count, p, 1 + rows.X.shape[1]))
    for k, (pilot, own) in enumerate(pairs):
        coef[:, k, pilot.columns] = pilot.raw(draw_departures(own, count, rng))
    *on_levels, on_errors = scaling.covariance_priors(spreads)
    errors = centred_draws(draw_covariances(on_errors, count, rng), rows.table.n_rows, rng)
    targets = means_by_draw(rows.X[:], coef).mT + scaling.units[:, None] * errors.T
    levels = zip(data.schema.groupings, rows.grouped(), scaling.levels, on_levels, strict=True)
    for grouping, (varying, groups), level, prior in levels:
        Z = with_constant(varying, grouping.design.intercept)
        D = draw_covariances(prior, count, rng, level.terms)
        effects = (level.to_raw @ centred_draws(D, int(groups.max()) + 1, rng))[:, :, groups]
        targets += np.einsum("spqn,nq->nps", effects.reshape(count, p, Z.shape[1], len(Z)), Z)
    return targets
