"""The probit's two fits, by MCMC and pair by pair, behind one protocol."""

import itertools
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import special

from skmv._base._aliasing import Aliasing, find_aliasing
from skmv._base._coefficients import (
    SampledFit,
    WaldCoefficients,
    coefficient_parameters,
)
from skmv._base._protocols import DesignFit
from skmv._inputs._schema import Schema
from skmv._inputs._targets import RowCounts
from skmv._inputs._training import Training
from skmv._mcmc._chains import Advance, Chains
from skmv._mcmc._posterior import Sample, covariance_parameters, disagreement, draws_table
from skmv._messages import Caution
from skmv._report._summary import Summary, left_out
from skmv._report._tables import labelled_index, t_quantile, wald_table
from skmv._typing import Floats
from skmv.priors import MultivariateNormal, Normal
from skmv.probit._labels import Labels
from skmv.probit._margins import fit_margins, pair_cautions
from skmv.probit._pairwise import coefficient_covariance, fit_correlations, made_definite
from skmv.probit._patterns import Ensemble

# Multiplications that an automatic length may spend: some twenty seconds' worth.
_BUDGET = 8e10

# The correlations of rare labels move slowly, even when all is well.
_ORDINARY_AUTOCORRELATION = 8


class ProbitFit(DesignFit, Protocol):
    """What either method gives."""

    @property
    def labels(self) -> Labels:
        """The classes."""

    @property
    def ensemble(self) -> Ensemble:
        """The parameters over which probabilities are averaged."""

    def all_draws(self) -> Ensemble:
        """Return the parameters from which ``sample_y`` picks."""

    def correlation_table(self, level: float) -> pd.DataFrame:
        """Return the latent correlation of each pair of labels."""


class _NormalLink:
    """Makes a fit a ``LinkedFit``."""

    def response(self, index: Floats, derivative: int = 0) -> Floats:
        """Return Φ, φ or φ′."""
        if not derivative:
            return special.ndtr(index)
        density = np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi)
        return density if derivative == 1 else -index * density


@dataclass(frozen=True)
class SampledProbit(SampledFit, _NormalLink):
    """The posterior."""

    labels: Labels

    @cached_property
    def ensemble(self) -> Ensemble:
        """Evenly spaced draws."""
        return self.all_draws().thinned(256, 2048)

    def all_draws(self) -> Ensemble:
        """Return every draw."""
        return Ensemble(self.coefficient_draws(), self.sample.pooled("correlation"), 0)

    def attributes(self) -> dict[str, Any]:
        """Return the estimator's fitted attributes."""
        return super().attributes() | {"classes_": self.labels.classes}

    def correlation_table(self, level: float) -> pd.DataFrame:
        """Summarise the correlations' draws."""
        index, pairs = _pairs(self.schema)
        return draws_table(self.sample["correlation"][:, :, *pairs], index, level)

    def summary(self) -> Summary:
        """Return the report."""
        return _summary(self, self.counts, self.sample.facts(), [])


@dataclass(frozen=True)
class PairwiseProbit(_NormalLink):
    """Point estimates, the coefficients' covariance, and the correlations' (p, p) errors."""

    schema: Schema
    counts: RowCounts
    labels: Labels
    ensemble: Ensemble
    covariance: Floats
    correlation_errors: Floats
    cautions: list[Caution]
    aliasing: Aliasing | None = None

    def all_draws(self) -> Ensemble:
        """Return the estimates, as a single draw."""
        return self.ensemble

    def attributes(self) -> dict[str, Any]:
        """Return the estimator's fitted attributes."""
        return self.schema.coefficient_attributes(self.ensemble.coef[0].T) | {
            "correlation_": self.ensemble.correlation[0],
            "classes_": self.labels.classes,
            "n_samples_": self.counts.n_used,
        }

    def coefficients(self) -> WaldCoefficients:
        """Return the coefficients, with z statistics."""
        estimate = self.ensemble.coef[0][self.schema.cells()]
        errors = np.sqrt(np.diagonal(self.covariance))
        matrices = self.covariance.copy, lambda weights: weights @ self.covariance @ weights.T
        return WaldCoefficients(self.schema.labels(), estimate, errors, np.inf, *matrices)

    def correlation_table(self, level: float) -> pd.DataFrame:
        """Return the correlations, with intervals that are symmetric in Fisher's z."""
        index, pairs = _pairs(self.schema)
        rho, error = self.ensemble.correlation[0][pairs], self.correlation_errors[pairs]
        z, half_width = np.arctanh(rho), t_quantile(level, np.inf) * error / (1 - rho**2)
        table = wald_table(index, rho, error, np.inf, level)
        return table.assign(lower=np.tanh(z - half_width), upper=np.tanh(z + half_width))

    def summary(self) -> Summary:
        """Return the report."""
        note = (
            "y has gaps, and the pairwise fit is unbiased only if they are unrelated to the "
            "labels. method='mcmc' also allows gaps that depend on the observed labels."
        )
        notes = [note] if self.counts.n_gaps else []
        return _summary(self, self.counts, {"Method": "pairwise"}, notes)


def _pairs(schema: Schema) -> tuple[pd.MultiIndex, Any]:
    names = schema.targets.names
    index = labelled_index(list(itertools.combinations(names, 2)), ["target_a", "target_b"])
    return index, np.triu_indices(len(names), 1)


def _summary(
    fit: ProbitFit, counts: RowCounts, method: dict[str, object], notes: list[str]
) -> Summary:
    tables = {"Coefficients, with 95% intervals": fit.coefficients().table(0.95)}
    facts = {"Targets": ", ".join(fit.schema.targets.names), "Rows used": counts.n_used}
    if fit.schema.targets.flat:
        facts["Positive class"] = fit.labels.classes[1]
    else:
        tables["Latent correlations"] = fit.correlation_table(0.95)
    unused = left_out(counts.n_left_out, "with no observed target")
    return Summary("Multivariate probit", facts | method, tables, [*unused, *fit.cautions, *notes])


def draw_probit(
    data: Training,
    labels: Labels,
    prior: Normal | MultivariateNormal | None,
    eta: float,
    chains: Chains,
) -> SampledProbit:
    """Run the sampler from each label's own fit, under LKJ(η)."""
    schema, signs = data.schema, np.nan_to_num(data.Y).T.copy()
    (p, n), P = signs.shape, len(schema.equations[0])
    work = n * p * (10 * (P + p) + 200) + p**4
    chains = chains.plan(p * (P + 1 + p), _BUDGET / work, least=400)
    basis, margins, cautions = fit_margins(data, signs, prior)
    from skmv.probit._normal_tables import tables
    from skmv.probit._sampler import Draws, Model, advance, start_at

    location, power = np.ascontiguousarray(basis.location), float(2 * eta + p + P - 1)
    model = Model(signs, basis.squares, location, power, tables())
    roots = [np.linalg.cholesky(margin.hessian).T for margin in margins]

    def start_chain(rng: np.random.Generator, own: Draws) -> Advance:
        moves = [np.linalg.solve(root, rng.uniform(-2, 2, P)) for root in roots]
        state, mass, tuning = start_at(
            basis.X, np.array([margin.coef for margin in margins]) + moves
        )
        return partial(advance, rng, model, state, mass, tuning, own, chains.n_warmup)

    chains.run(start_chain, draws := Draws(chains.empty(p, P), chains.empty(p, p)))
    raw = (draws.coef @ basis.to_raw.T).reshape(chains.n_chains, chains.n_draws, p * P)
    latent = covariance_parameters(draws.correlation, "target", schema.targets.names)["correlation"]
    parameters = coefficient_parameters(schema, raw) | {"correlation": latent}
    cautions += disagreement(parameters, _ORDINARY_AUTOCORRELATION)
    cautions += pair_cautions(schema.targets.names, signs, latent.mean())
    sample = Sample(parameters, chains.n_warmup)
    cautions, aliasing = [*labels.cautions, *cautions], find_aliasing(schema, data.X, data.Y)
    return SampledProbit(schema, data.counts, sample, cautions, labels, aliasing=aliasing)


def fit_pairwise(
    data: Training, labels: Labels, prior: Normal | MultivariateNormal | None, eta: float
) -> PairwiseProbit:
    """Fit each label, and then each pair's correlation, with the priors as penalties."""
    schema, signs = data.schema, np.nan_to_num(data.Y).T.copy()
    p, P = len(signs), len(schema.equations[0])
    # Under LKJ(η) each correlation on its own has a density ∝ (1 − ρ²)^penalty.
    if (penalty := eta - 2 + p / 2) < 0 and p > 1:
        raise ValueError(
            f"method='pairwise' needs an eta of at least {2 - p / 2:g} in correlation_prior, "
            "or the penalised likelihood has no maximum."
        )
    basis, margins, cautions = fit_margins(data, signs, prior)
    raw = np.zeros((p, 1 + len(schema.design.names)))
    raw[:, schema.equations[0]] = np.array([margin.coef for margin in margins]) @ basis.to_raw.T
    blocks = coefficient_covariance(basis.X, margins).reshape(p, P, p, P)
    covariance = np.einsum("ca,iajb,db->icjd", basis.to_raw, blocks, basis.to_raw, optimize=True)
    pairs, errors = fit_correlations(basis.X, signs, margins, penalty)
    correlation, moved = made_definite(pairs)
    cautions += [*labels.cautions, *pair_cautions(schema.targets.names, signs, correlation), *moved]
    estimates = Ensemble(raw[None], correlation[None], 1024)
    spread = covariance.reshape(p * P, p * P), errors
    aliasing = find_aliasing(schema, data.X, data.Y)
    return PairwiseProbit(schema, data.counts, labels, estimates, *spread, cautions, aliasing)
