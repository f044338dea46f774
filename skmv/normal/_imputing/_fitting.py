"""Fitting the imputer: the columns' roles, the chains, and the donors."""

import numpy as np

from skmv._arguments import as_generator
from skmv._inputs._schema import Features
from skmv._inputs._table import Table
from skmv._mcmc._chains import Chains
from skmv._mcmc._posterior import Sample, disagreement
from skmv._messages import listing
from skmv.normal._best_fill import Parameters
from skmv.normal._encoding import ColumnSettings, Encoding
from skmv.normal._fit import raw_parameters
from skmv.normal._imputing._donors import with_donors
from skmv.normal._imputing._fit import ImputerFit
from skmv.normal._imputing._running import draw_vector
from skmv.normal._model import (
    UserPriors,
    refuse_too_many,
)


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
    vector = draw_vector(encoding, table, columns, priors, chains)

    part, draws = encoding.continuous_part, vector.draws
    names = tuple(table.names[j] for j in encoding.continuous)
    centre, units = encoding.standardisation()[:, part]
    parameters = raw_parameters(
        draws.mean[:, :, part], draws.covariance[:, :, part, part], centre, units, names
    )
    cautions = [*vector.cautions, *disagreement(parameters)]
    if absent := [table.names[j] for j in empty]:
        cautions.append(
            f"The column {listing(absent)} has no observed value, and is filled with 0."
        )
    pooled = Parameters(np.concatenate(draws.mean), np.concatenate(draws.covariance))
    covariance = pooled.covariance.mean(axis=0)
    if vector.groups is None:
        covariance = vector.relations.without_noise(covariance)
    fit = ImputerFit(
        schema=features,
        names=names,
        sample=Sample(parameters, vector.n_warmup),
        n_rows=table.n_rows,
        n_left_out=n_left_out,
        cautions=cautions,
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
    return with_donors(fit, table, columns, as_generator(chains.random_state))
