"""Running the sampler: settling the default priors, finding the modes, and fitting the proposal."""

from functools import partial

import numpy as np

from skmv._inputs._schema import Schema
from skmv._mcmc._chains import Advance, Chains, explaining_singularity, run_chains
from skmv._mcmc._modes import Mode, conflicting_modes, distinct, holding_mass
from skmv._typing import Floats
from skmv.hierarchical._collapsed import Prior
from skmv.hierarchical._modes import Density
from skmv.hierarchical._priors import UserPriors
from skmv.hierarchical._reduction import Reduced
from skmv.hierarchical._sampler import Draws, Proposal, State, advance
from skmv.hierarchical._scaling import Scaling

# A pilot's draws, and those that it discards.
_PILOT_DRAWS, _PILOT_WARMUP = 200, 10

# The normal approximation is trusted if it is this narrow, and its pilot accepts this often.
_NARROW, _GOOD_ACCEPTANCE = 0.1, 0.7


def run_sampler(
    scaling: Scaling, priors: UserPriors, schema: Schema, chains: Chains, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats, list[str]]:
    """Return (chain, draw, …) draws of σ, L and β on the sampler's scale, and any warning."""
    data = scaling.data
    vague = Density(data, Prior(*scaling.priors(priors, schema, None)))
    peaks = vague.modes()
    spread = max(scaling.reach(*vague.estimates(peak.point)) for peak in holding_mass(peaks))
    density = Density(data, prior := Prior(*scaling.priors(priors, schema, spread)))
    modes = [density.climb(peak.point) for peak in peaks]
    cautions: list[str] = []
    if priors.coef is not None:
        precision, shift = prior.products[:-1, :-1], prior.products[:-1, -1]
        further, cautions = conflicting_modes("coef_prior", precision, shift, density.search)
        modes += further
    with explaining_singularity():
        proposal = _fit_proposal(density, distinct(modes), rng)

    def start_chain(stream: np.random.Generator, own: Draws) -> Advance:
        return partial(advance, stream, data, prior, proposal, _dispersed(proposal, stream), own)

    chains.run(start_chain, draws := _empty_draws(data, chains.n_chains, chains.n_draws))
    total_over_sigma = np.sqrt(
        1 + prior.by_total * np.exp(2 * draws.u[:, :, : density.q]).sum(axis=2)
    )
    return np.exp(draws.u[:, :, -1]) / total_over_sigma, draws.lower, draws.coef, cautions


def _fit_proposal(density: Density, modes: list[Mode], rng: np.random.Generator) -> Proposal:
    """Start from the curvature at the highest mode, and refit to pilot draws unless that serves."""
    mode, *others = (mode.point for mode in holding_mass(modes))
    d = len(mode)
    steps, hessian = 0.01 * np.eye(d), np.empty((d, d))
    for a, b in zip(*np.triu_indices(d), strict=True):
        along, across = steps[a] + steps[b], steps[a] - steps[b]
        second = density(mode + across) + density(mode - across) - density(mode + along)
        hessian[a, b] = hessian[b, a] = (second - density(mode - along)) / (4 * 0.01**2)
    curvatures, axes = np.linalg.eigh(hessian)
    root = np.ascontiguousarray(axes / np.sqrt(np.clip(curvatures, 0.25, 100 * density.data.n)))
    proposal = Proposal(mode, root, np.empty((0, d)), n_independent=1, n_slices=0)
    is_narrow = not others and np.linalg.norm(root, axis=1).max() < _NARROW
    if is_narrow and _pilot(density, proposal, _PILOT_DRAWS, rng)[1] >= _GOOD_ACCEPTANCE:
        return proposal._replace(n_independent=2)

    for length in (25 * d, 75 * d):
        u, _ = _pilot(density, proposal._replace(n_slices=(d + 1) // 2), length, rng)
        covariance = 0.9 * np.atleast_2d(np.cov(u.T)) + 0.1 * proposal.root @ proposal.root.T
        proposal = proposal._replace(centre=u.mean(axis=0), root=np.linalg.cholesky(covariance))
    rate = max(_pilot(density, proposal, _PILOT_DRAWS, rng)[1], 0.01)
    return proposal._replace(
        leaps=np.linalg.solve(proposal.root, (np.reshape(others, (-1, d)) - mode).T).T.copy(),
        n_independent=min(8, int(np.ceil(2 / rate))),
        n_slices=2 * d if others else max(1, int(np.ceil(d * (1 - rate) / 2))),
    )


def _dispersed(proposal: Proposal, rng: np.random.Generator) -> State:
    """Return a chain's start, within a standard deviation of the centre."""
    return State(rng.uniform(-1, 1, len(proposal.centre)), np.zeros(()))


def _empty_draws(data: Reduced, *lengths: int) -> Draws:
    """Return room for draws."""
    q = data.C.shape[1]
    shapes = ((q * (q + 1) // 2 + 1,), (q, q), (len(data.within) - 1,))
    return Draws(*(np.empty((*lengths, *shape)) for shape in shapes))


def _pilot(
    density: Density, proposal: Proposal, length: int, rng: np.random.Generator
) -> tuple[Floats, float]:
    """Return a short chain's draws of u, and the share of independence steps that it accepts."""
    state = _dispersed(proposal, rng)
    draws = _empty_draws(density.data, length)
    chain = partial(advance, rng, density.data, density.prior, proposal, state, draws)
    run_chains([chain], length, n_warmup=_PILOT_WARMUP)
    return draws.u, float(state.n_accepted) / (length + _PILOT_WARMUP)
