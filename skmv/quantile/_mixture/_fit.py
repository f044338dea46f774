"""The posterior of every quantile, under a mixture of normals with a subject effect."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from skmv._arguments import as_generator
from skmv._base._aliasing import find_aliasing
from skmv._inputs._training import Training
from skmv._mcmc._chains import Advance, Chains
from skmv._typing import Floats
from skmv.quantile._checks import Advice, check_fit
from skmv.quantile._copula import Copula
from skmv.quantile._error_draws import GRID
from skmv.quantile._misfit import misfit_of_pairs
from skmv.quantile._mixture._settings import MixtureSettings
from skmv.quantile._quantile_fit import QuantileFit, quantile_sample
from skmv.quantile._reading import design_and_targets
from skmv.quantile._scaling import Scaling

if TYPE_CHECKING:
    from skmv.quantile._mixture._model import MixtureData

# Multiplications that the chains may spend, a few seconds' worth, and the most sweeps to a draw.
_BUDGET, _MAX_THINNING = 1e10, 8

_ADVICE = Advice(
    rounding="If they come from rounding, add uniform noise as wide as its step to y, as "
    "PolyaTreeQuantileRegressor's jitter does. For a point mass, use ordinary quantile regression.",
    outliers="It takes a component of its own, and distorts the outer quantiles on that side.",
    misfit="Add terms, or use ordinary quantile regression: statsmodels' QuantReg. If the targets "
    "are skewed together or share no shape, PolyaTreeQuantileRegressor may fit.",
)


def fit_mixture(data: Training, settings: MixtureSettings, chains: Chains) -> QuantileFit:
    """Run the sampler, invert the errors' distribution under each draw, and check the model."""
    from skmv.quantile._mixture._chain import Chain, Draws
    from skmv.quantile._mixture._errors import error_quantiles, error_ranks
    from skmv.quantile._mixture._pointwise import MixtureDraws

    X, Y = design_and_targets(data)
    rng = as_generator(chains.random_state)
    scaling = Scaling.of(data.schema, X, Y)
    model = _mixture_data(data, scaling, settings.shared)
    q, n = model.Y.shape
    P = len(model.X)
    M = len(model.least_variances)
    H = settings.n_components
    affordable = _BUDGET / (q * (n + 30) * (20 * P + 20 * H + 100) + 40 * (q * P) ** 2)
    size = q * (len(GRID) + 6 * (1 + X.shape[1]) + 3 * H)
    chains = replace(
        chains.plan(size, affordable, least=500, most=500, warmup=0.5), random_state=rng
    )
    thinning = int(np.clip(affordable / 3000, 1, _MAX_THINNING))

    started: list[Chain] = []

    def start_chain(stream: np.random.Generator, own: Draws) -> Advance:
        started.append(Chain.start(stream, model, own, chains.n_warmup, thinning))
        return started[-1].advance

    shapes = (2 * q * P,), (M, H), (M, H), (M, H), (M,)
    drawn = Draws(*(chains.empty(*shape) for shape in shapes))
    chains.run(start_chain, drawn)
    pooled = Draws(*map(np.concatenate, drawn))
    B, scale = np.moveaxis(pooled.theta.reshape(-1, q, 2, P), 2, 0)
    grids = np.exp(scale[..., :1]) * error_quantiles(pooled)[:, model.mixture_of]
    ranks = error_ranks(pooled, model.mixture_of, rng)
    draws = scaling.restore(B, scale[..., 1:], grids, ranks, rng)

    sample, mixing = quantile_sample(data.schema, draws, settings.quantile, chains)
    residuals = np.array([chain.completed_targets().T for chain in started]) * scaling.units
    completed = np.where(
        np.isnan(Y), scaling.pilot[:, 0] + X @ scaling.pilot[:, 1:].T + residuals, Y
    )
    notes = check_fit(data, completed, draws, scaling.exact, np.zeros(q), _ADVICE)
    return QuantileFit(
        replace(data.schema, grouping=None, needed=_needed(data)),
        data.paired_counts,
        sample,
        cautions=[*scaling.cautions, *mixing, *notes],
        aliasing=find_aliasing(data.schema, X, Y),
        quantile=settings.quantile,
        draws=draws,
        copula=Copula.of(draws.errors, n, rng),
        title="Mixture quantile regression",
        facts=_facts(data, settings),
        dependence=misfit_of_pairs(data, completed, draws),
        by_row=MixtureDraws.of(
            scaling,
            pooled.theta,
            np.array([pooled.weights, pooled.means, pooled.variances]),
            pooled.loadings,
            model.mixture_of,
            data.schema.grouping,
        ),
    )


def prior_targets(
    data: Training, settings: MixtureSettings, count: int, rng: np.random.Generator
) -> Floats:
    """Return (n, q, count) draws from the priors, for every row that was passed."""
    from skmv.quantile._mixture._pointwise import prior_draws

    scaling = Scaling.of(data.schema, *design_and_targets(data))
    model = _mixture_data(data, scaling, settings.shared)
    draws = prior_draws(scaling, model, data.schema.grouping, settings.n_components, count, rng)
    return draws.replicates(data.every_row(), np.arange(count), rng)


def _needed(data: Training) -> tuple[str, ...] | None:
    """Return the columns that prediction needs by name. The quantiles need no group."""
    by_name = data.schema.needed is not None or data.schema.level_names
    return data.schema.design.columns_used if by_name else None


def _mixture_data(data: Training, scaling: Scaling, shared: bool) -> "MixtureData":
    from skmv.quantile._mixture._model import MixtureData, prior_sds

    q, n = scaling.Y.shape
    grouped = bool(data.schema.level_names)
    least = np.array(list(map(_least_variance, data.Y.T, scaling.units)))
    return MixtureData(
        scaling.X,
        np.nan_to_num(scaling.Y),
        observed=1.0 - np.isnan(scaling.Y),
        subjects=(data.groups if grouped else np.arange(n)).astype(np.uint32),
        mixture_of=np.zeros(q, dtype=np.intp) if shared else np.arange(q),
        has_effects=grouped or q > 1,
        least_variances=least.max(keepdims=True) if shared else least,
        prior_sds=prior_sds(len(scaling.X)),
    )


def _least_variance(y: Floats, unit: float) -> float:
    """Return the v at which a component is as wide as the step of a rounded target.

    It is capped, for a target that X predicts to well within that step.
    """
    step = np.diff(np.unique(y[~np.isnan(y)])).min() / unit
    return float(np.clip(step / 2, 1e-6, 0.5) ** 2)


def _facts(data: Training, settings: MixtureSettings) -> dict[str, object]:
    facts: dict[str, object] = {}
    if data.counts.n_gaps:
        facts["Gaps in y"] = data.counts.n_gaps
    for column in data.schema.level_names:
        facts["Groups"] = f"{data.groups.max() + 1:,}, by {column}"
    kind = "shared by the targets" if settings.shared else "for each target"
    return facts | {"Errors": f"a mixture of {settings.n_components} normal(s) {kind}"}
