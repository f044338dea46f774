"""From training rows to a multilevel fit: checks, the chains' lengths, and the user's units."""

import math
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from skmv._arguments import as_generator
from skmv._base._aliasing import find_aliasing
from skmv._base._coefficients import coefficient_parameters
from skmv._base._singular import at_floor
from skmv._inputs._schema import Schema
from skmv._inputs._training import Training
from skmv._mcmc._chains import Chains
from skmv._mcmc._posterior import Parameter, Sample, covariance_parameters, disagreement
from skmv._messages import Caution, listing
from skmv._typing import Floats
from skmv.hierarchical._checks import check_levels
from skmv.hierarchical._multilevel._blocks import Block, find_blocks
from skmv.hierarchical._multilevel._effects import KEPT_BYTES, LevelEffects
from skmv.hierarchical._multilevel._fit import MultilevelFit
from skmv.hierarchical._multilevel._rows import ReducedRows
from skmv.hierarchical._multilevel._scaling import ERROR_FLOOR, Scaling
from skmv.hierarchical._priors import UserPriors
from skmv.hierarchical._tables import are_correlated, effect_names
from skmv.hierarchical._within_groups import exactly_fitted

# The ``_work`` that an automatic length may spend: some ten seconds' worth.
_BUDGET = 4e10

# Draws of the effects that each chain keeps, whatever room they take.
_LEAST_KEPT = 10


def draw_multilevel(data: Training, priors: UserPriors, chains: Chains) -> MultilevelFit:
    """Check the model, run the sampler, and restate its draws in the user's units."""
    schema = data.schema
    p = len(data.schema.equations)
    cautions: list[Caution] = [*check_levels(data)]
    exact = exactly_fitted(data)
    scaling = Scaling.of(data, priors)
    cautions += dict.fromkeys(caution for pilot in scaling.pilots for caution in pilot.cautions)
    blocks = find_blocks(scaling.rows, [rows.groups for rows in data.grouped])

    sizes = [len(level.order) for level in scaling.levels]
    per_draw = p * (len(schema.design.names) + 1) + 3 * (sum(sizes) ** 2 + p**2)
    chains = chains.plan(per_draw, _BUDGET / _work(scaling.rows, blocks), least=250, warmup=0.1)
    n_effects = sum(d * level.n_groups for d, level in zip(sizes, scaling.rows.levels, strict=True))
    n_values = chains.n_chains * chains.n_draws * n_effects
    thinning = max(1, min(math.ceil(2 * n_values / KEPT_BYTES), chains.n_draws // _LEAST_KEPT))

    from skmv.hierarchical._multilevel._running import run_sampler

    run = run_sampler(scaling, blocks, chains, thinning, as_generator(chains.random_state))
    *factors, errors = run.factors
    coef = np.dstack([pilot.raw(run.coef[..., k]) for k, pilot in enumerate(scaling.pilots)])
    roots = [level.to_raw @ L for level, L in zip(scaling.levels, factors, strict=True)]
    parameters = coefficient_parameters(schema, coef)
    parameters |= _variances(schema, roots, scaling.units[:, None] * errors)
    cautions += [*run.cautions, *disagreement(parameters)]
    # The chains show what the rows do not, such as an exact fit by the groups' own slopes.
    if exact := exact or at_floor(errors @ errors.mT, schema.targets.names, 100 * ERROR_FLOOR):
        cautions.append(
            f"The model fits {listing(exact)}, or a combination of them, all but exactly, so "
            "sigma_ and every interval mean nothing. Drop a target that follows from others or X."
        )

    effects = []
    dtype = np.float64 if 8 * n_values <= KEPT_BYTES else np.float16
    for grouping, drawn in zip(schema.groupings, run.effects, strict=True):
        axes: dict[str, Any] = {"group": grouping.levels.labels}
        axes |= {} if schema.targets.flat else {"target": schema.targets.names}
        axes |= {"varying": tuple(grouping.design.coefficient_names)}
        shape = (chains.n_chains, chains.n_draws, *map(len, axes.values()))
        effects.append(LevelEffects.of(*drawn, shape, dtype))
        if len(run.effects) == thinning == 1:
            parameters["group_effects"] = Parameter(effects[0], axes)
    sample = Sample(parameters, chains.n_warmup)
    aliasing = find_aliasing(schema, data.X, data.Y)
    return MultilevelFit(
        schema, data.paired_counts, sample, cautions, effects, thinning, aliasing=aliasing
    )


def _work(rows: ReducedRows, blocks: list[Block]) -> float:
    """Reckon a sweep's multiplications, with weights for those that do not vectorise."""
    (p, n), total = rows.Y.shape, 0.0
    for block in blocks:
        total += (p * len(block.root_products)) ** 3 / 10 + 25 * p**3 * len(rows.patterns.counts)
        for stage in block.stages:
            (width, q, n_cells), G = stage.products.shape, rows.levels[stage.level].n_groups
            d, columns = q * p, width * p
            total += G * (15 * d**3 + 200 * d + d * columns**2 / 4 + 2 * d**2 * columns)
            total += 3 * n_cells * d * (columns + 6 * d) + 8 * n * d + 1e5
        total += 2 * n * p * len(rows.X)
    return total


def _variances(schema: Schema, roots: list[Floats], errors: Floats) -> dict[str, Parameter]:
    """Return the parameters of Σ and of the levels' D, from draws of their roots."""
    targets, names = schema.targets, []
    for grouping in schema.groupings:
        prefix = f"{grouping.column}: " if len(roots) > 1 else ""
        names += [prefix + name for name in effect_names(schema, grouping, short=True)]
    covariances = np.zeros((*errors.shape[:2], len(names), len(names)))
    start = 0
    for root in roots:
        own = slice(start, start + root.shape[2])
        start = own.stop
        covariances[:, :, own, own] = root @ root.mT
    together = block_diag(*(are_correlated(schema, own) for own in schema.groupings)).astype(bool)
    parameters = {
        "sigma": Parameter(
            targets.shaped(np.linalg.norm(errors, axis=3), axis=2),
            {} if targets.flat else {"target": targets.names},
        ),
        **covariance_parameters(errors @ errors.mT, "target", targets.names),
        "group_sd": Parameter(
            np.sqrt(np.einsum("cdii->cdi", covariances)), {"random": tuple(names)}
        ),
    }
    for name, whole in covariance_parameters(covariances, "random", names).items():
        parameters[f"group_{name}"] = Parameter(whole.source, whole.axes, together & whole.free)
    return parameters
