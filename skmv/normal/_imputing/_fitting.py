"""Fitting the imputer: the columns' roles, the chains, and the donors."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skmv._arguments import as_generator
from skmv._inputs._clusters import read_labels
from skmv._inputs._schema import Features
from skmv._inputs._table import Table
from skmv._mcmc._chains import Advance, Chains, interruptibly
from skmv._mcmc._posterior import Sample, disagreement
from skmv._messages import listing
from skmv._typing import Floats
from skmv.normal._best_fill import Parameters
from skmv.normal._encoding import ColumnSettings, Encoding
from skmv.normal._fit import raw_parameters
from skmv.normal._imputing._completion import Completion
from skmv.normal._imputing._fit import Groups, ImputerFit
from skmv.normal._imputing._groups import GroupedCompletion, Layers, first_observed
from skmv.normal._imputing._matching import MAX_DONORS, Donors, is_not_normal
from skmv.normal._model import (
    UserPriors,
    prepare_chains,
    refuse_too_many,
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


def draw_imputer(
    features: Features, table: Table, columns: ColumnSettings, priors: UserPriors, chains: Chains
) -> ImputerFit:
    """Give each column its role, and run the sampler."""
    # A blank row says nothing, and must not make a complete column one with gaps.
    blank = table.blank_rows()
    if n_left_out := 0 if blank.all() else int(blank.sum()):
        table = table.take(np.flatnonzero(~blank))
    refuse_too_many(len(columns.modelled))
    encoding, with_gaps, empty = Encoding.learn(
        table, columns.modelled, columns.discrete, columns.mark
    )
    refuse_too_many(len(encoding.owners()))
    if any(priors) and (discrete := [*encoding.ordered, *encoding.unordered]):
        raise ValueError(
            "mean_prior and covariance_prior cannot cover the discrete column "
            f"{listing(table.names[j] for j in discrete)}. Use the default priors, or "
            "list it in passthrough; discrete_features=[] makes numeric columns continuous."
        )
    if any(priors) and columns.group is not None:
        raise ValueError(
            "mean_prior and covariance_prior are for rows without groups. Leave them out."
        )
    vector = _run(encoding, table, columns, priors, chains)

    part, draws = encoding.continuous_part, vector.draws
    names = tuple(table.names[j] for j in encoding.continuous)
    centre, units = encoding.standardisation()[:, part]
    parameters = raw_parameters(
        draws.mean[:, :, part], draws.covariance[:, :, part, part], centre, units, names
    )
    cautions = [*vector.conflict, *disagreement(parameters)]
    if absent := [table.names[j] for j in empty]:
        cautions.append(
            f"The column {listing(absent)} has no observed value, and is filled with 0."
        )
    pooled = Parameters(np.concatenate(draws.mean), np.concatenate(draws.covariance))
    covariance = pooled.covariance.mean(axis=0)
    if vector.groups is None:
        covariance = vector.relations.without_noise(covariance)
    fit = ImputerFit(
        *(features, names, Sample(parameters, vector.n_warmup), table.n_rows, n_left_out, cautions),
        encoding=encoding,
        mark=columns.mark,
        with_gaps=with_gaps,
        indicated=(columns.modelled if n_left_out else with_gaps) if columns.add_indicator else [],
        draws=pooled,
        typical=Parameters(pooled.mean.mean(axis=0), covariance),
        relations=vector.relations,
        logits=vector.logits,
        donors={},
        bounds={},
        groups=vector.groups,
    )
    return _with_donors(fit, table, columns, as_generator(chains.random_state))


class _Vector(NamedTuple):
    """(chain, draw, …) draws for the standardised vector, and what their run found."""

    draws: Parameters
    logits: dict[int, Floats]
    groups: Groups | None
    relations: Relations
    n_warmup: int
    conflict: list[str]


def _run(
    encoding: Encoding, table: Table, columns: ColumnSettings, priors: UserPriors, chains: Chains
) -> _Vector:
    names = [table.names[j] for j in encoding.owners()]
    p = len(encoding.owners())
    size = max(p * (1 + (3 if columns.group is None else 6) * p), 1)
    least = chains.plan(size, least=50)  # refuses before any work
    if p == 0:
        return _Vector(
            Parameters(least.empty(0), least.empty(0, 0)),
            {},
            None,
            Relations(0),
            least.n_warmup,
            [],
        )
    values, gaps = encoding.vectors(table, columns.mark)
    informative = ~np.isnan(values).all(axis=1)
    is_normal = columns.group is None and not any(gaps[j].any() for j in encoding.unordered)
    centre, units = encoding.standardisation()
    prior = standard_prior(priors, names, centre, units, int(informative.sum()))
    data, prior, start = prepare_chains(
        values if is_normal else values.copy(), prior, encoding.continuous_part
    )
    if is_normal:
        del values, gaps
        chains = chains.plan(size, _BUDGET / start.thin / data.work_per_sweep(), least=50, most=500)
        normal, conflict = run_sampler(data, prior, start, chains)
        return _Vector(Parameters(*normal), {}, None, start.relations, chains.n_warmup, conflict)

    from skmv.normal._imputing._chain import Chain, Draws, NormalLayer, two_layers

    groups, thin = None, start.thin
    new_rows: Callable[[], Completion]
    if columns.group is None:
        new_rows = partial(Completion, values[informative], encoding.factors())
    else:
        groups, codes = _read_groups(encoding, table, columns, values)
        new_rows = partial(GroupedCompletion, encoding, values, groups.layers, codes, groups.known)
        thin = max(thin, _GROUP_THIN)
    n, width = (shape := new_rows()).values.shape
    # A logit's prior would blur a nearly exact relation, which the normal model has exactly.
    tied = [
        v for relation in start.relations.members for v in relation.predictors if groups is None
    ]
    levels = {
        j: len(c.counts) for j, c in shape.factors.items() if not np.isin(c.variables, tied).any()
    }
    levels = {
        j: K
        for j, K in levels.items()
        if K * width <= min(_MAX_COEFFICIENTS, (_MAX_WORK / n) ** 0.5)
    }
    work = data.work_per_sweep() + _OVERHEAD + n * width * (width + 20 * sum(levels.values()))
    chains = chains.plan(size, _BUDGET / thin / work, least=50, most=500)

    def start_chain(rng: np.random.Generator, own: Draws) -> Advance:
        if isinstance(rows := new_rows(), GroupedCompletion):
            at, update = two_layers(rows, rng)
        else:
            state = start.dispersed(start.mean, np.linalg.cholesky(start.covariance), n, rng)
            layer = NormalLayer(prior, state, np.ones(p))
            at = layer.parameters()
            update = partial(layer.update, rows.values, rng)
        return Chain(rng, rows, at, update, [*levels], thin, own).advance

    draws = Draws(
        chains.empty(width),
        chains.empty(width, width),
        np.empty_like(chains.empty(1 + width, sum(levels.values())), np.float32),
        np.zeros((chains.n_chains, *(groups.typical.shape if groups else ()))),
    )
    chains.run(start_chain, draws)
    parts = np.split(np.concatenate(draws.logits), np.cumsum([*levels.values()], dtype=int), axis=2)
    if groups is not None:
        groups = replace(groups, typical=draws.group_sums.mean(axis=0) / chains.n_draws)
    logits = dict(zip(levels, parts, strict=False))
    return _Vector(
        Parameters(draws.mean, draws.covariance),
        logits,
        groups,
        start.relations,
        chains.n_warmup,
        [],
    )


def _read_groups(
    encoding: Encoding, table: Table, columns: ColumnSettings, values: Floats
) -> tuple[Groups, Floats]:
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


def _with_donors(
    fit: ImputerFit, table: Table, columns: ColumnSettings, rng: np.random.Generator
) -> ImputerFit:
    """Complete some rows once, decide which columns to match, and keep their donors."""
    encoding, owners = fit.encoding, fit.encoding.owners()
    if discrete := sorted(set(columns.listed) - {*encoding.continuous, *encoding.fixed}):
        raise ValueError(
            f"matching lists {listing(table.names[j] for j in discrete)}, which is discrete or "
            "passed through. Its imputations are observed values in any case: take it off the list."
        )
    exact = {
        owners[v]
        for r in fit.relations.exact()
        for v in (r.column, *r.predictors[np.abs(r.slopes) > 1e-5])
    }
    candidates = (
        [j for j in encoding.continuous if j not in exact] if columns.matching == "auto" else []
    )
    chosen = [
        *encoding.ordered,
        *(
            j
            for j in encoding.continuous
            if j in columns.listed or columns.matching not in ("auto", False)
        ),
    ]
    if not (chosen or candidates):
        return fit

    # The rows are few, but include some that observe each column.
    order = rng.permutation(table.n_rows)
    bounds = {}
    kept = []
    for j in (*chosen, *candidates):
        numbers = encoding.numbers(table, j, fit.mark)
        bounds[j] = float(np.nanmin(numbers)), float(np.nanmax(numbers))
        kept.append(order[~np.isnan(numbers[order])][:MAX_DONORS].copy())
    groups, at = fit.groups, fit.typical
    if groups is None:
        table = table.take(np.unique(np.concatenate(kept)))
        rows = Completion(encoding.vectors(table, fit.mark)[0], encoding.factors())
    else:
        codes = groups.levels.locate(table.column(groups.column)).astype(np.intp)
        rows = GroupedCompletion(
            encoding, encoding.vectors(table, fit.mark)[0], groups.layers, codes, groups.known
        )
    interruptibly(partial(rows.draw, at, {j: own[-1] for j, own in fit.logits.items()}, rng))

    donors, places = {}, encoding.places()
    for j in sorted(bounds):
        if isinstance(rows, GroupedCompletion) and groups and j in groups.known:
            layer = (
                at.of(groups.layers.of_group),
                int(np.searchsorted(groups.layers.constant, places[j])),
            )
            found = Donors.of(*layer, rows.of_groups.values, groups.known[j], rng)
        else:
            found = Donors.of(at, places[j], rows.values, encoding.numbers(table, j, fit.mark), rng)
        if j in chosen or is_not_normal(found.values, found.predicted):
            donors[j] = found
    return replace(
        fit, donors=donors, bounds={j: bounds[j] for j in donors if j in encoding.continuous}
    )
