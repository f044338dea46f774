"""A hierarchical model and its priors on the sampler's scale.

X is whitened, the target is replaced by the scaled residuals of the pilot fit, and the columns
of Z are scaled.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skmv._base._pilot import Pilot
from skmv._inputs._priors import (
    DEFAULT_WIDTH,
    VARIANCE_FLOOR,
    covariance_prior,
    normal_root,
    scale_prior,
)
from skmv._inputs._schema import Schema
from skmv._inputs._training import Training
from skmv._linalg._blocks import with_constant
from skmv._linalg._moments import Moments
from skmv._linalg._triangular import ROUNDING, column_norms
from skmv._typing import Booleans, Floats
from skmv.hierarchical._priors import UserPriors
from skmv.hierarchical._reduction import Reduced
from skmv.priors import (
    HalfCauchy,
    HalfNormal,
    InverseWishart,
    MarginallyUniform,
)

# With fewer residual degrees of freedom within the groups, σ is barely told from the effects.
_FEW_SPARE_ROWS = 3


@dataclass(frozen=True)
class Scaling:
    """The data on the sampler's scale, and how that relates to the user's.

    Attributes
    ----------
    data : Reduced
        What the sampler reads.
    pilot : Pilot
        The fixed design's, whose unit divides the target.
    effects_to_raw : ndarray of shape (q, q)
        Raw group effects are this times the sampler's.
    exact : bool
        Whether the model can fit the target exactly.
    """

    data: Reduced
    pilot: Pilot
    effects_to_raw: Floats
    exact: bool

    @classmethod
    def of(cls, training: Training, rows: Floats, *, centre: bool) -> Self:
        """Scale and reduce the rows [X y]. ``centre`` centres Z's columns after its constant."""
        schema, X, y, n = training.schema, rows[:, :-1], rows[:, -1:], len(rows)
        pilot = Pilot.of(schema.design, schema.equations[0], schema.targets.names, Moments.of(X, y))
        white, residuals = pilot.restate(X, y)
        data = np.hstack([white, residuals / pilot.units])

        constant = schema.groupings[0].design.intercept
        Z = with_constant(training.grouped[0].Z, constant)
        codes = training.groups
        size = column_norms(Z) / np.sqrt(n)
        origin = Z.mean(axis=0) * constant
        origin[:1] = 0.0
        spread = column_norms(Z - origin) / np.sqrt(n)
        size = np.where(size > 0, size, 1.0)
        spread = np.where(spread > ROUNDING * size, spread, size)
        to_raw = np.diag(1 / spread)  # Z @ to_raw is standardised
        to_raw[:1] -= origin / spread
        restate = np.eye(len(size))
        if not centre:
            restate, to_raw = np.diag(spread / size), np.diag(1 / size)
            restate[:1] += origin / size
        reduced = Reduced.of((Z - origin) / spread, restate, data, codes, int(codes.max()) + 1)

        # Without a floor under the residual variance, an exact fit has no proper posterior.
        within = reduced.within
        left = (
            within[-1, -1]
            - within[-1, :-1] @ np.linalg.lstsq(within[:-1, :-1], within[:-1, -1], 1e-12)[0]
        )
        floored = bool(left < 1e-15 * n)
        within[-1, -1] += floored * VARIANCE_FLOOR * n
        exact = floored and reduced.spare_rows() > pilot.fit.rank
        return cls(reduced, pilot, pilot.units[0] * to_raw, exact)

    @property
    def estimable(self) -> Booleans:
        """Which columns of the fixed design are not aliased."""
        return np.isin(self.pilot.columns, self.pilot.fit.kept)

    def reach(self, coef: Floats, sds: Floats) -> float:
        """Return the spread that default priors need to take in an estimate of β and of τ.

        Where the groups' effects cancel much of Xβ, both are far larger than the target itself.
        """
        fixed = (self.pilot.whitened[:, 0] + self.pilot.units * coef)[self.estimable]
        effects = self.pilot.units[0] * sds.max(initial=0.0) / 2
        return max(self.pilot.spread[0], float(np.linalg.norm(fixed)), effects)

    def priors(self, given: UserPriors, schema: Schema, spread: float | None) -> tuple[Any, ...]:
        """Return the fields of ``Prior``, with the defaults on β and τ scaled to ``spread``.

        Without one they are vague, for finding the likelihood's mode: flat on β, bar its aliased
        columns, and with heavy tails on τ.
        """
        own_spread, unit = self.pilot.spread[0], self.pilot.units[0]
        fixed = schema.design.coefficient_names
        root = normal_root("coef_prior", given.coef, fixed) if given.coef else None
        rows = self.pilot.prior_rows(root, spread)
        if spread is None and root is None:
            rows = rows[~self.estimable]

        grouping = schema.groupings[0]
        units = np.diagonal(self.effects_to_raw)
        prior = given.of(grouping.column) or MarginallyUniform()
        if not isinstance(prior, InverseWishart) and prior.sd is None:
            widths = DEFAULT_WIDTH * (spread or own_spread) * units / unit
            prior = replace(prior, sd=list(map(HalfNormal if spread else HalfCauchy, widths)))
        names = grouping.design.coefficient_names
        on_effects = covariance_prior(prior, names, units, units, 0)
        on_sigma = scale_prior(given.sigma or HalfCauchy(DEFAULT_WIDTH * own_spread), unit)
        by_total = bool(names) and self.data.spare_rows() < _FEW_SPARE_ROWS
        return rows.T @ rows, on_effects, on_sigma, by_total
