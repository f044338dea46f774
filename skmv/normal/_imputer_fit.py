"""The imputer's posterior, and the fills that it gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skmv._inputs._schema import Features
from skmv._inputs._table import Table
from skmv._linalg._normal import correlation
from skmv._mcmc._chains import Chains
from skmv._mcmc._posterior import Parameter, Sample, disagreement
from skmv._messages import listing
from skmv._typing import Booleans, Data, Floats, Integers
from skmv.normal._best_fill import Parameters, best_fill
from skmv.normal._completion import completed
from skmv.normal._encoding import ColumnSettings, Encoding, indicators, interval_means
from skmv.normal._fit import NormalFit, raw_parameters
from skmv.normal._latent_chains import LatentRows, draw_with_latents
from skmv.normal._model import (
    UserPriors,
    prepare_chains,
    refuse_too_many,
    run_sampler,
    standard_prior,
)
from skmv.normal._relations import Relations, determined

# Multiplications that an automatic length may spend beyond what 20 imputations need.
_BUDGET = 2e8

# Latent values forget their past in some 30 sweeps.
_LATENT_THIN = 6

# The correlations of latents move slowly, even when all is well.
_LATENT_AUTOCORRELATION = 12


@dataclass(frozen=True)
class ImputerFit(NormalFit):
    """The posterior of the whole normal vector. ``sample`` shows that of the continuous columns.

    Attributes
    ----------
    encoding : Encoding
        How the columns become that vector.
    mark : scalar or None
        The user's further mark of a gap.
    with_gaps, indicated : list of int
        The columns that had gaps in ``fit``, and those that get an indicator.
    draws, typical : Parameters
        The pooled draws for the standardised vector, and their mean.
    relations : Relations
        Those among its variables that are nearly exact.
    """

    encoding: Encoding
    mark: Any
    with_gaps: list[int]
    indicated: list[int]
    draws: Parameters
    typical: Parameters
    relations: Relations

    def attributes(self) -> dict[str, Any]:
        """Return the estimator's fitted attributes."""
        return super().attributes() | {"continuous_features_": list(self.names)}

    def indicator_names(self, names: Sequence[str]) -> list[str]:
        """Name the indicators of gaps, given the columns' names."""
        return [f"missingindicator_{names[j]}" for j in self.indicated]

    def _read(self, table: Table) -> tuple[Floats, Integers, dict[int, Booleans], Booleans]:
        """Return what ``Encoding.encode`` does, and which rows have a gap to fill."""
        values, codes, gaps = self.encoding.encode(table, self.mark)
        incomplete = np.zeros(table.n_rows, dtype=bool)
        for j in self.encoding.owners():
            incomplete |= gaps[j]
        return values, codes, gaps, incomplete

    def _complete(
        self, table: Table, gaps: dict[int, Booleans], values: Floats, levels: dict[int, Integers]
    ) -> Data:
        """Return the data with its gaps filled from standardised vectors and level positions."""
        encoding, fills = self.encoding, {}
        if self.relations.exact():
            free = np.zeros(values.shape, dtype=bool)
            free[:, encoding.continuous_part] = np.column_stack(
                [gaps[j] for j in encoding.continuous]
            )
            self.relations.settle(values := values.copy(), free)
        for at, (j, (centre, spread)) in enumerate(
            encoding.continuous.items(), len(encoding.ordered)
        ):
            fills[j] = centre + spread * values[gaps[j], at]
        for j, positions in levels.items():
            labels = (encoding.ordered | encoding.unordered)[j].labels
            fills[j] = np.fromiter(labels, dtype=object, count=len(labels))[positions[gaps[j]]]
        for j, value in encoding.fixed.items():
            fractional = isinstance(value, float) and not value.is_integer()
            fills[j] = np.full(gaps[j].sum(), value, dtype=float if fractional else object)
        extra = dict(
            zip(self.indicator_names(table.names), map(gaps.get, self.indicated), strict=True)
        )
        return completed(table, gaps, {j: v for j, v in fills.items() if len(v)}, extra)  # type: ignore[arg-type]

    def fill(self, table: Table) -> Data:
        """Return the data with each gap at its expected value or likeliest level."""
        values, codes, gaps, incomplete = self._read(table)
        levels = best_fill(self.encoding, self.typical, values, codes, np.flatnonzero(incomplete))
        return self._complete(table, gaps, values, levels)

    def impute(self, table: Table, count: int, rng: np.random.Generator) -> list[Data]:
        """Return completions, each under its own draw of the parameters."""
        values, codes, gaps, incomplete = self._read(table)
        encoding, draws = self.encoding, self.draws
        drawn = [j for j in encoding.unordered if gaps[j].any()]
        several = [j for j in drawn if len(encoding.unordered[j].labels) > 2]
        if factors := [table.names[j] for j in several if j in self.with_gaps]:
            raise ValueError(
                f"The unordered factor {listing(factors)} has gaps, which the normal model cannot "
                "draw properly. Make it an ordered Categorical, merge it into two levels, or give "
                "its gaps a level of their own."
            )
        given = values.copy() if drawn else values
        rows = LatentRows.for_imputation(encoding, self.typical, values, codes, incomplete)
        # Evenly spaced draws are as nearly independent as the chains allow.
        picked = (np.arange(count) + rng.random()) * len(draws.mean) / count
        completions = []
        for i in rng.permutation(picked.astype(int)):
            at = Parameters(draws.mean[i], draws.covariance[i], draws.cuts[i])
            levels = {}
            if drawn:  # each level given those before it, and then the rest given them all
                values = given.copy()
                for j in drawn:
                    holes = np.flatnonzero(gaps[j])
                    levels[j] = best_fill(encoding, at, values.copy(), codes, holes, rng)[j]
                    chosen = indicators(encoding.unordered[j])[levels[j][holes]]
                    values[holes, encoding.indicator_parts()[j]] = chosen
                rows = LatentRows.for_imputation(encoding, at, values, codes, incomplete)
            rows.draw_into(values, at, rng)
            levels |= {
                j: np.searchsorted(at.cuts[a], values[:, a]) - 1
                for a, j in enumerate(encoding.ordered)
            }
            completions.append(self._complete(table, gaps, values, levels))
        return completions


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
    vector = _run(encoding, table, columns.mark, priors, chains)

    encoding, draws = vector.encoding, vector.draws
    every, part = tuple(table.names[j] for j in encoding.owners()), encoding.continuous_part
    centre, units = encoding.standardisation()[:, part]
    means, covariances = draws.mean[:, :, part], draws.covariance[:, :, part, part]
    parameters = raw_parameters(means, covariances, centre, units, every[part])
    cautions = [*vector.conflict, *disagreement(parameters)]
    if d := part.start:
        free, axes = np.triu(np.ones((d, len(every)), dtype=bool), 1), {"a": every[:d], "b": every}
        latent = Parameter(correlation(draws.covariance)[:, :, :d], dict(axes), free)
        cautions += disagreement({"latent correlation": latent}, _LATENT_AUTOCORRELATION)
    if names := [table.names[j] for j in empty]:
        cautions.append(f"The column {listing(names)} has no observed value, and is filled with 0.")
    pooled = [np.concatenate(a) for a in (draws.mean, draws.covariance, draws.cuts)]
    mean, covariance, cuts = (a.mean(axis=0) for a in pooled)
    sample = Sample(parameters, vector.n_warmup)
    return ImputerFit(
        *(features, every[part], sample, table.n_rows, n_left_out, cautions),
        encoding=encoding,
        mark=columns.mark,
        with_gaps=with_gaps,
        indicated=(columns.modelled if n_left_out else with_gaps) if columns.add_indicator else [],
        draws=Parameters(*pooled),
        typical=Parameters(mean, vector.relations.without_noise(covariance), cuts),
        relations=vector.relations,
    )


class _Vector(NamedTuple):
    """(chain, draw, …) draws for the standardised vector, and what their run found."""

    encoding: Encoding
    draws: Parameters
    relations: Relations
    n_warmup: int
    conflict: list[str]


def _run(
    encoding: Encoding, table: Table, mark: Any, priors: UserPriors, chains: Chains
) -> _Vector:
    names, cuts = [table.names[j] for j in encoding.owners()], encoding.first_cuts()
    p, d, conflict = len(names), len(cuts), list[str]()
    least = chains.plan(size := max(p * (1 + 3 * p), 1), least=50)  # refuses before any work
    if p == 0:
        nothing = Parameters(least.empty(0), least.empty(0, 0), least.empty(0, 4))
        return _Vector(encoding, nothing, Relations(0), least.n_warmup, [])
    values, codes, _ = encoding.encode(table, mark)
    values[:, :d] = interval_means(cuts, codes)
    observed = ~np.isnan(values)
    informative = np.asarray(observed.any(axis=1))
    latent = LatentRows.of(values, codes, informative) if d else None
    centre, units = encoding.standardisation()
    prior = standard_prior(priors, names, centre, units, int(informative.sum()))
    data, prior, start = prepare_chains(values, prior, encoding.continuous_part)
    binary = [a for a, levels in enumerate(encoding.ordered.values()) if len(levels.labels) == 2]
    if steps := determined(values, observed, start.covariance, binary, encoding.continuous_part):
        return _run(encoding.by_indicators(steps), table, mark, priors, chains)
    del values, observed
    if latent is None:
        chains = chains.plan(size, _BUDGET / start.thin / data.work_per_sweep(), least=50, most=500)
        normal, conflict = run_sampler(data, prior, start, chains)
        draws = Parameters(*normal, chains.empty(*cuts.shape))
    else:
        thin = max(start.thin, _LATENT_THIN)
        work = data.work_per_sweep() + data.n * (p * p + 100 * d)
        chains = chains.plan(size, _BUDGET / thin / work, least=120, most=500)
        draws = draw_with_latents(latent, cuts, prior, start, chains, thin)
    return _Vector(encoding, draws, start.relations, chains.n_warmup, conflict)
