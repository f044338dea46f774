"""Running the sampler: settling the default priors, finding the mode, tuning, and the chains."""

from collections.abc import Iterator
from copy import deepcopy
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from skmv._mcmc._chains import Advance, Chains, explaining_singularity, interruptibly
from skmv._mcmc._modes import Mode, conflicting_modes, distinct, holding_mass
from skmv._typing import Floats, Integers
from skmv.hierarchical._multilevel._blocks import Block
from skmv.hierarchical._multilevel._coordinates import LOGARITHMIC, Coordinates
from skmv.hierarchical._multilevel._density import Target, precisions
from skmv.hierarchical._multilevel._elimination import information
from skmv.hierarchical._multilevel._hamiltonian import Hamiltonian, run_pilot
from skmv.hierarchical._multilevel._modes import climb, climb_from, find_modes, start_at
from skmv.hierarchical._multilevel._sampler import Model, State
from skmv.hierarchical._multilevel._scaling import Scaling

# A mode whose log density is within this of the highest's is worth a warning if no chain visits it.
_RIVAL = 3


class Draws(NamedTuple):
    """Draws of B, of every L in one row, and of every raw effect's departure from the pilot's.

    The departures are kept at evenly spaced draws, and their sums and squares at all.
    """

    coef: Floats
    factors: Floats
    departures: Floats
    sums: Floats


class Run(NamedTuple):
    """The (chain, draw, …) B and L, each level's arguments of ``LevelEffects.of``, and warnings."""

    coef: Floats
    factors: list[Floats]
    effects: list[tuple[Floats, Floats, Floats]]
    cautions: list[str]


def _model(
    scaling: Scaling, blocks: list[Block], spreads: Floats | None, near: State | None = None
) -> Model:
    """Return the model in logarithmic coordinates, or in those that suit a state near the mode."""
    p = len(scaling.pilots)
    priors = scaling.covariance_priors(spreads)
    terms = [level.terms for level in scaling.levels] + [np.zeros(p, dtype=np.intp)]
    layouts = [(np.full(len(own), LOGARITHMIC), np.arange(len(own))) for own in terms]
    if near is not None:
        layouts[:-1] = _layouts(near)
    parts = zip(priors, terms, layouts, strict=True)
    coordinates = [Coordinates.of(prior, own, *layout) for prior, own, layout in parts]
    return Model(scaling.rows, blocks, coordinates, *scaling.coef_prior(spreads))


def _layouts(state: State) -> Iterator[tuple[Floats, Integers]]:
    """Yield each level's s, the error of one group's effect, and its variables, clearest first."""
    errors: dict[int, Floats] = {}

    def look(place: tuple[int, int], target: Target, x: Floats) -> Floats:
        system = target.system
        if target.is_leaf:
            W, _ = precisions(state.factors[-1], target.leaf.patterns)
            system = information(target.leaf.products, target.leaf.cells, W, target.leaf.n_groups)
        errors[place[1]] = (
            np.maximum(np.einsum("iig->i", system[:-1]) / system.shape[2], 1e-12) ** -0.5
        )
        return x

    state.sweep(look, None)
    for j, covariance in enumerate(state.covariances[:-1]):
        relative = covariance / errors[j] / errors[j][:, None]
        yield errors[j], lapack.dpstrf(relative)[1] - 1 if relative.size else np.arange(0)


def _find_modes(
    scaling: Scaling, blocks: list[Block], rng: np.random.Generator
) -> tuple[State, list[Mode], list[str]]:
    """Search under vague priors, and scale the default priors to what is found.

    Returns a state at the highest mode, that mode's close rivals, and any warning.
    """
    vague = _model(scaling, blocks, None)
    size = sum(len(own.scales) for own in vague.coordinates)
    interruptibly(partial(run_pilot, start_at(vague, np.ones(size)), rng, 1))  # which compiles
    peaks = holding_mass(find_modes(vague, rng))
    spreads = np.max([scaling.reach(m.point.coef, m.point.factors[:-1]) for m in peaks], axis=0)
    model = _model(scaling, blocks, spreads)
    cautions: list[str] = []
    modes = [climb(peak.point.under(model, peak.point.covariances), rng) for peak in peaks]
    if scaling.given.coef is not None:

        def search(distance: float) -> Mode:
            return climb_from(model, np.full(size, 1 + distance), rng)

        further, cautions = conflicting_modes("coef_prior", model.precision, model.shift, search)
        modes += further
    best, *others = distinct(modes)
    state = best.point.under(_model(scaling, blocks, spreads, best.point), best.point.covariances)
    return state, [m for m in others if m.log_density > best.log_density - _RIVAL], cautions


def run_sampler(
    scaling: Scaling, blocks: list[Block], chains: Chains, thinning: int, rng: np.random.Generator
) -> Run:
    """Run the chains from the end of one pilot. Effects are kept at every ``thinning``-th draw."""
    with explaining_singularity():
        pilot, rivals, cautions = _find_modes(scaling, blocks, rng)
        tuned = run_pilot(pilot, rng)

    def raw(state: State) -> list[Floats]:
        return [
            b.T @ level.to_raw.T for b, level in zip(state.effects, scaling.levels, strict=True)
        ]

    origins = raw(pilot)
    origin = np.concatenate(origins, axis=None)

    def start_chain(stream: np.random.Generator, own: Draws) -> Advance:
        state = pilot.copy()
        hamiltonian = Hamiltonian(stream, deepcopy(tuned))

        def disperse(place: tuple[int, int], target: Target, x: Floats) -> Floats:
            return x + tuned[place].root @ stream.uniform(-1.5, 1.5, len(x))

        def advance(start: int, stop: int) -> None:
            for draw in range(start, stop):
                hamiltonian.adapts = draw < 0
                state.sweep(disperse if draw == -chains.n_warmup < 0 else hamiltonian, stream)
                if draw >= 0:
                    own.coef[draw] = state.coef
                    own.factors[draw] = np.concatenate(state.factors, axis=None)
                    departures = np.concatenate(raw(state), axis=None) - origin
                    own.sums[0] += departures
                    own.sums[1] += departures**2
                    if draw % thinning == 0:
                        own.departures[draw // thinning] = departures

        return advance

    n_kept = -(-chains.n_draws // thinning)
    edges = np.cumsum([L.size for L in pilot.factors])
    draws = Draws(
        chains.empty(*pilot.coef.shape),
        chains.empty(edges[-1]),
        np.empty(
            (chains.n_chains, n_kept, len(origin)), np.float32 if thinning > 1 else np.float64
        ),
        np.zeros((chains.n_chains, 2, len(origin))),
    )
    chains.run(start_chain, draws)

    parts = zip(np.split(draws.factors, edges[:-1], axis=2), pilot.factors, strict=True)
    factors = [own.reshape(*own.shape[:2], *L.shape) for own, L in parts]
    edges = np.cumsum([own.size for own in origins])[:-1]
    kept = np.split(draws.departures.reshape(chains.n_chains * n_kept, len(origin)), edges, axis=1)
    moments = np.split(draws.sums.mean(axis=0) / chains.n_draws, edges, axis=1)
    effects = list(zip(origins, kept, moments, strict=True))
    return Run(draws.coef, factors, effects, cautions or _unvisited(rivals, factors))


def _unvisited(rivals: list[Mode], factors: list[Floats]) -> list[str]:
    """Describe a rival mode that lies outside the range of the draws."""
    logs = np.log(np.concatenate(np.dstack([np.linalg.norm(L, axis=3) for L in factors])))
    low, high = logs.min(axis=0) - 1, logs.max(axis=0) + 1
    if len(logs) < 100 or all(((low < m.log_scales) & (m.log_scales < high)).all() for m in rivals):
        return []
    return [
        "The posterior has a second mode, nearly as high, with group effects of another size, and "
        "the draws describe the higher alone. This happens when a predictor's slope within groups "
        "is not that between them: add the groups' means of that column as a predictor."
    ]
