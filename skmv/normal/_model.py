"""What the normal density and the imputer share: priors, a start from EM, and the chains."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy import special

from skmv._inputs._limits import MAX_VARIABLES
from skmv._inputs._priors import check_kind, covariance_prior, normal_root
from skmv._kernels._layouts import (
    ADAPTIVE,
    LEAST_SHRINKAGE,
    CovariancePrior,
    GaussianDraws,
    GaussianPrior,
)
from skmv._linalg._normal import precision_of
from skmv._mcmc._chains import Advance, Chains, run_chains
from skmv._mcmc._modes import gibbs_start
from skmv._typing import Floats
from skmv.normal._relations import Relations
from skmv.normal._sampler_inputs import NormalData, State
from skmv.priors import LKJ, InverseWishart, MultivariateNormal, Normal

# The default prior's standard deviation for the mean of a standardised column.
_MEAN_WIDTH = 10.0

#: An estimator's ``mean_prior`` and ``covariance_prior``.
UserPriors: TypeAlias = tuple[Normal | MultivariateNormal | None, LKJ | InverseWishart | None]


@dataclass(frozen=True)
class Start:
    """μ, Σ and λ near the posterior's centre, and the sweeps that a draw should take.

    ``relations`` are those to which the prior has given way.
    """

    mean: Floats
    covariance: Floats
    shrinkage: float
    thin: int
    relations: Relations

    def dispersed(self, mean: Floats, lower: Floats, n: float, rng: np.random.Generator) -> State:
        """Return a chain's start, a few standard errors from this μ and factor of Σ."""
        moves = rng.uniform(-2, 2, (2, len(mean))) / np.sqrt(n + 2)
        scaled = np.ascontiguousarray(lower * np.exp(moves[1]))
        return State(mean + lower @ moves[0], scaled, np.array(self.shrinkage))


def standard_prior(
    given: UserPriors, names: Sequence[str], centre: Floats, units: Floats, n: int
) -> GaussianPrior:
    """Restate the priors for columns that are centred and divided by their units."""
    (mean_prior, prior), p = given, len(names)
    check_kind("mean_prior", mean_prior, (Normal, MultivariateNormal))
    check_kind("covariance_prior", prior, (LKJ, InverseWishart))
    root, values = np.eye(p) / _MEAN_WIDTH, np.zeros(p)
    if mean_prior is not None:
        mean, root = normal_root("mean_prior", mean_prior, names)
        root, values = root * units, root @ (mean - centre)
    if prior is None:
        # Wide data needs shrinkage, but where most columns are unrelated a free λ would
        # grow until it erased the few real correlations.
        largest = max(1.0, p * p / n)
        unused = (np.zeros((p, p)), np.zeros((p, 3)))
        on_covariance = CovariancePrior(ADAPTIVE, largest, *unused, target=np.eye(p))
    else:
        on_covariance = covariance_prior(prior, names, units, units, n)
    return GaussianPrior(root.T @ root, root.T @ values, on_covariance)


def run_sampler(
    data: NormalData, prior: GaussianPrior, start: Start, chains: Chains
) -> tuple[GaussianDraws, list[str]]:
    """Return the chains' draws of μ and Σ on the standardised scale, and any warning."""
    from skmv.normal._sampler import advance

    def pilot(rng: np.random.Generator, lower: Floats, own: GaussianDraws) -> Advance:
        state = State(start.mean.copy(), lower, np.array(start.shrinkage))
        return partial(advance, rng, data, prior, state, own, 1)

    def start_chain(rng: np.random.Generator, own: GaussianDraws) -> Advance:
        state = start.dispersed(start.mean, first, data.n, rng)
        return partial(advance, rng, data, prior, state, own, start.thin)

    near_data = np.linalg.cholesky(start.covariance)
    p = len(start.mean)
    first, cautions = gibbs_start("mean_prior", prior, data.n, near_data, pilot)
    chains.run(start_chain, draws := GaussianDraws(chains.empty(p), chains.empty(p, p)))
    return draws, cautions


def refuse_too_many(n_variables: int) -> None:
    """Raise if the normal vector would be too long to sample."""
    if n_variables > MAX_VARIABLES:
        raise ValueError(
            f"The normal model would have {n_variables:,} variables, and the limit is "
            f"{MAX_VARIABLES:,}. Use fewer columns, such as those that the analysis needs and "
            "those that predict their gaps. A factor counts once for each level but one."
        )


def prepare_chains(
    values: Floats, prior: GaussianPrior, continuous: slice
) -> tuple[NormalData, GaussianPrior, Start]:
    """Arrange standardised rows, fit the default prior to them, and find a start.

    ``values`` has NaN at the gaps, and is overwritten.
    """
    observed, p = ~np.isnan(values), values.shape[1]
    data = NormalData.of(values)
    start = _expectation_maximisation(data, prior, np.zeros(p), np.eye(p), Relations(p))
    if prior.covariance.family != ADAPTIVE:
        return data, prior, start
    relations = Relations.find(values, observed, start.covariance, start.shrinkage, continuous)
    if relations.members:
        mixing = relations.mixing()
        adapted = prior.covariance._replace(scale=relations.ridge(data.n), target=mixing @ mixing.T)
        prior = prior._replace(covariance=adapted)
        mean, covariance = relations.imposed(start.mean, start.covariance)
        start = _expectation_maximisation(data, prior, mean, covariance, relations)
    return data, prior, start


def _expectation_maximisation(
    data: NormalData, prior: GaussianPrior, mean: Floats, covariance: Floats, relations: Relations
) -> Start:
    """Find a start for short chains. Where EM is slow, so is the sampler, at the same rate."""
    from skmv.normal._sampler import complete_sums

    p, n = len(data.sums), data.n
    largest = prior.covariance.shape if prior.covariance.family == ADAPTIVE else 1.0
    grid = np.geomspace(LEAST_SHRINKAGE, largest, 25)
    df = p + 1 + grid
    halves = (df[:, None] - np.arange(p)) / 2
    evidence = (special.gammaln(halves + n / 2) - special.gammaln(halves)).sum(axis=1)
    evidence += df * p / 2 * np.log(grid)

    sums, products, ridge = np.empty(p), np.empty((p, p)), relations.ridge(n)
    target = prior.covariance.target if relations.members else np.eye(p)
    best = 1.0
    unused = np.random.default_rng(0)
    changes: list[float] = []

    def advance(start: int, stop: int) -> None:
        nonlocal mean, covariance, best
        for _ in range(start, stop):
            if changes and (not len(data.rows) or changes[-1] < min(1e-3, 0.1 / np.sqrt(n))):
                return
            complete_sums(unused, data, mean, precision_of(covariance), False, sums, products)
            mean, previous = sums / n, covariance
            centred = products - n * np.outer(mean, mean) + ridge
            roots = np.maximum(np.linalg.eigvalsh(relations.unmixed(centred)), 0.0)
            log_det = np.log(roots + grid[:, None]).sum(axis=1)
            best = grid[np.argmax(evidence - (df + n) / 2 * log_det)]
            covariance = (centred + best * target) / (n + best)
            changes.append(np.abs(relations.unmixed(covariance - previous)).max())

    run_chains([advance], 100)
    # Five draws apart, the autocorrelation should have fallen to 0.1.
    rate = np.clip(changes[-1] / changes[-2], 0.01, 0.99) if len(changes) > 1 else 0.01
    thin = int(np.clip(np.ceil(np.log(0.1) / np.log(rate) / 5), 1, 10))
    return Start(mean, covariance, float(np.clip(best, LEAST_SHRINKAGE, largest)), thin, relations)
