"""Running the imputer's chains: the normal model's, or those that keep their completed rows."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from skmv._inputs._clusters import read_labels
from skmv._inputs._table import Table
from skmv._mcmc._chains import Advance, Chains
from skmv._typing import Floats, Integers
from skmv.normal._best_fill import Parameters
from skmv.normal._encoding import ColumnSettings, Encoding
from skmv.normal._imputing._checks import doubtful_layers
from skmv.normal._imputing._completion import Completion
from skmv.normal._imputing._fit import Groups
from skmv.normal._imputing._groups import GroupedCompletion, Layers, first_observed
from skmv.normal._model import (
    UserPriors,
    prepare_chains,
    run_sampler,
    standard_prior,
)
from skmv.normal._relations import Relations

# Multiplications that an automatic length may spend beyond what 20 imputations need.
_BUDGET = 2e8

# What a sweep's calls from Python cost, in multiplications.
_OVERHEAD = 1e6

# A factor whose logit would have more coefficients, or cost more multiplications, has none.
_MAX_COEFFICIENTS, _MAX_WORK = 1000, 5e9

# The sweeps of a draw where there are groups, whose variances move slowly.
_GROUP_THIN = 4


@dataclass(frozen=True)
class VectorDraws:
    """(chain, draw, …) draws for the standardised vector, and what their run found."""

    draws: Parameters
    relations: Relations
    n_warmup: int
    cautions: list[str] = field(default_factory=list)
    logits: dict[int, Floats] = field(default_factory=dict)
    groups: Groups | None = None


def draw_vector(
    encoding: Encoding, table: Table, columns: ColumnSettings, priors: UserPriors, chains: Chains
) -> VectorDraws:
    """Draw the parameters of the normal vector, and of any logits and groups."""
    names = [table.names[j] for j in encoding.owners()]
    p = len(names)
    size = max(p * (1 + (3 if columns.group is None else 6) * p), 1)
    least = chains.plan(size, least=50)  # refuses before any work
    if p == 0:
        nothing = Parameters(least.empty(0), least.empty(0, 0))
        return VectorDraws(nothing, Relations(0), least.n_warmup)

    values, gaps = encoding.vectors(table, columns.mark)
    informative = ~np.isnan(values).all(axis=1)
    is_normal = columns.group is None and not any(gaps[j].any() for j in encoding.unordered)
    centre, units = encoding.standardisation()
    prior = standard_prior(priors, names, centre, units, int(informative.sum()), imputes=True)
    data, prior, start = prepare_chains(
        values if is_normal else values.copy(), prior, encoding.continuous_part
    )
    if is_normal:
        del values, gaps
        chains = chains.plan(size, _BUDGET / start.thin / data.work_per_sweep(), least=50, most=500)
        normal, conflict = run_sampler(data, prior, start, chains)
        return VectorDraws(Parameters(*normal), start.relations, chains.n_warmup, conflict)

    from skmv.normal._imputing._chain import Chain, Draws, NormalLayer, two_layers

    groups, thin = None, start.thin
    cautions: list[str] = []
    new_rows: Callable[[], Completion]
    if columns.group is None:
        new_rows = partial(Completion, values[informative], encoding.factors())
    else:
        groups, codes = _read_groups(encoding, table, columns, values)
        new_rows = partial(GroupedCompletion, encoding, values, groups.layers, codes, groups.known)
        thin = max(thin, _GROUP_THIN)
        cautions += doubtful_layers(names, values, codes, groups)
    example = new_rows()
    n, width = example.values.shape
    levels = _factors_with_logits(example, start.relations if groups is None else Relations(p))
    work = data.work_per_sweep() + _OVERHEAD + n * width * (width + 20 * sum(levels.values()))
    chains = chains.plan(size, _BUDGET / thin / work, least=50, most=500)

    def start_chain(rng: np.random.Generator, own: Draws) -> Advance:
        rows = new_rows()
        if isinstance(rows, GroupedCompletion):
            at, update = two_layers(rows, rng)
        else:
            state = start.dispersed(start.mean, np.linalg.cholesky(start.covariance), n, rng)
            layer = NormalLayer(prior, state, np.ones(p))
            at = layer.parameters()
            update = partial(layer.update, rows.values, rng)
        return Chain(rng, rows, at, update, [*levels], thin, own).advance

    draws = Draws(
        mean=chains.empty(width),
        covariance=chains.empty(width, width),
        logits=np.empty_like(chains.empty(1 + width, sum(levels.values())), np.float32),
        group_sums=np.zeros((chains.n_chains, *(groups.typical.shape if groups else ()))),
    )
    chains.run(start_chain, draws)
    parts = np.split(np.concatenate(draws.logits), np.cumsum([*levels.values()], dtype=int), axis=2)
    if groups is not None:
        groups = replace(groups, typical=draws.group_sums.mean(axis=0) / chains.n_draws)
    return VectorDraws(
        Parameters(draws.mean, draws.covariance),
        start.relations,
        chains.n_warmup,
        cautions,
        logits=dict(zip(levels, parts, strict=False)),
        groups=groups,
    )


def _factors_with_logits(rows: Completion, relations: Relations) -> dict[int, int]:
    """Return the factors that get a logit, each with its number of levels.

    A logit's prior would blur a nearly exact relation, which the normal model has exactly.
    """
    n, width = rows.values.shape
    most = min(_MAX_COEFFICIENTS, (_MAX_WORK / n) ** 0.5)
    tied = [v for relation in relations.members for v in relation.predictors]
    return {
        j: len(factor.counts)
        for j, factor in rows.factors.items()
        if len(factor.counts) * width <= most and not np.isin(factor.variables, tied).any()
    }


def _read_groups(
    encoding: Encoding, table: Table, columns: ColumnSettings, values: Floats
) -> tuple[Groups, Integers]:
    """Return the groups, so far without their typical vectors, and each row's."""
    levels, codes = read_labels(table, name := str(columns.group), "group")
    if len(levels.labels) < 2 or max(levels.counts) < 2:
        raise ValueError(
            f"group_column={name!r} must give several groups, some with several rows, but it gives "
            f"{len(levels.labels):,} in {table.n_rows:,} rows. Name another column, or none."
        )
    layers = Layers.find(values, owners := encoding.owners(), codes)
    constant = dict.fromkeys(owners[v] for v in layers.constant)
    known = {j: first_observed(encoding.numbers(table, j, columns.mark), codes) for j in constant}
    typical = np.empty((len(levels.labels), len(layers.of_group)))
    return Groups(name, replace(levels, declared=()), layers, known, typical), codes.astype(np.intp)
