"""What the normal density and the imputer share: priors, a start from EM, and the chains."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special
from sklearn.utils import Tags

from skmv._base._bayesian import BayesianEstimator
from skmv._inputs._limits import MAX_VARIABLES
from skmv._inputs._priors import check_kind, covariance_prior, normal_root
from skmv._kernels._layouts import ADAPTIVE, LEAST_SHRINKAGE, CovariancePrior
from skmv._mcmc._chains import Advance, run_chains
from skmv._mcmc._posterior import draws_table
from skmv._report._tables import square_table
from skmv._typing import Floats
from skmv.normal._relations import Relations
from skmv.normal._sampler_inputs import NormalData
from skmv.priors import LKJ, InverseWishart, MultivariateNormal, Normal

# The default prior's standard deviation for the mean of a standardised column.
_MEAN_WIDTH = 10.0


@dataclass(frozen=True)
class NormalPrior:
    """The priors on the standardised scale: μ's precision, that times its mean, and Σ's."""

    precision: Floats
    shift: Floats
    covariance: CovariancePrior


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


class NormalModel(BayesianEstimator):
    """An estimator of a multivariate normal from rows with gaps."""

    mean_prior: Normal | MultivariateNormal | None
    covariance_prior: LKJ | InverseWishart | None
    mean_: Floats
    covariance_: Floats
    correlation_: Floats

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _standard_prior(
        self, names: Sequence[str], centre: Floats, units: Floats, n: int
    ) -> NormalPrior:
        """Restate the priors for columns that are centred and divided by their units."""
        check_kind("mean_prior", self.mean_prior, (Normal, MultivariateNormal))
        check_kind("covariance_prior", self.covariance_prior, (LKJ, InverseWishart))
        p = len(names)
        root, values = np.eye(p) / _MEAN_WIDTH, np.zeros(p)
        if self.mean_prior is not None:
            mean, root = normal_root("mean_prior", self.mean_prior, names)
            root, values = root * units, root @ (mean - centre)
        if self.covariance_prior is None:
            # Wide data needs shrinkage, but where most columns are unrelated a free λ would
            # grow until it erased the few real correlations.
            largest = max(1.0, p * p / n)
            unused = np.zeros((p, p)), np.zeros((p, 3))
            on_covariance = CovariancePrior(ADAPTIVE, largest, *unused, target=np.eye(p))
        else:
            on_covariance = covariance_prior(self.covariance_prior, names, units, units, n)
        return NormalPrior(root.T @ root, root.T @ values, on_covariance)

    def _draw(self, data: NormalData, prior: NormalPrior, start: Start) -> tuple[Floats, Floats]:
        """Run the planned chains, and return their draws of μ and Σ on the standardised scale."""
        from skmv.normal._sampler import advance

        n, p = self._lengths, len(data.sums)
        means = np.empty((n.n_chains, n.n_draws, p))
        covariances = np.empty((n.n_chains, n.n_draws, p, p))

        priors = (prior.precision, prior.shift, prior.covariance)

        def pilot(rng: np.random.Generator, lower: Floats, coefs: Floats, draws: Floats) -> None:
            state = (start.mean.copy(), lower, np.array([start.shrinkage]))
            advance(rng, data, *priors, *state, coefs, draws, 1, 0, len(draws))

        near_data = np.ascontiguousarray(np.linalg.cholesky(start.covariance))
        first = self._mode_start("mean_prior", pilot, near_data, priors, data.n)

        def start_chain(c: int, rng: np.random.Generator) -> Advance:
            model = (rng, data, *priors)
            state = (*dispersed(start.mean, first, data.n, rng), np.array([start.shrinkage]))
            kept = (means[c], covariances[c], start.thin)
            return lambda a, b: advance(*model, *state, *kept, a - n.n_warmup, b - n.n_warmup)

        self._run(start_chain)
        return means, covariances

    def _correlation_names(self) -> list[str]:
        raise NotImplementedError

    def _normal_tables(self) -> dict[str, pd.DataFrame]:
        index, diagnostics = pd.Index(self._correlation_names()), ("r_hat", "ess_bulk")
        sd = np.sqrt(np.einsum("cdii->cdi", self.posterior_["covariance"]))
        return {
            "Means, with 95% intervals": draws_table(
                self.posterior_["mean"], index, 0.95, diagnostics
            ),
            "Standard deviations": draws_table(sd, index, 0.95, diagnostics),
            "Correlations": square_table(self.correlation_, index),
        }


def dispersed(
    mean: Floats, lower: Floats, n: float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return a start for μ and for Σ's factor, a few standard errors from an estimate."""
    moves = rng.uniform(-2, 2, (2, len(mean))) / np.sqrt(n + 2)
    return mean + lower @ moves[0], np.ascontiguousarray(lower * np.exp(moves[1]))


def refuse_too_many(n_variables: int) -> None:
    """Raise if the normal vector would be too long to sample."""
    if n_variables > MAX_VARIABLES:
        raise ValueError(
            f"The normal model would have {n_variables:,} variables, and the limit is "
            f"{MAX_VARIABLES:,}. Use fewer columns, such as those that the analysis needs and "
            "those that predict their gaps. A factor counts once for each level but one."
        )


def prepare_chains(
    values: Floats, prior: NormalPrior, continuous: slice
) -> tuple[NormalData, NormalPrior, Start]:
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
        prior = replace(prior, covariance=adapted)
        mean, covariance = relations.imposed(start.mean, start.covariance)
        start = _expectation_maximisation(data, prior, mean, covariance, relations)
    return data, prior, start


def _expectation_maximisation(
    data: NormalData, prior: NormalPrior, mean: Floats, covariance: Floats, relations: Relations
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
    best, unused, changes = 1.0, np.random.default_rng(0), list[float]()

    def advance(start: int, stop: int) -> None:
        nonlocal mean, covariance, best
        for _ in range(start, stop):
            if changes and (not len(data.rows) or changes[-1] < min(1e-3, 0.1 / np.sqrt(n))):
                return
            complete_sums(unused, data, mean, np.linalg.inv(covariance), False, sums, products)
            mean, previous = sums / n, covariance
            centred = products - n * np.outer(mean, mean) + ridge
            roots = np.maximum(np.linalg.eigvalsh(relations.unmixed(centred)), 0.0)
            log_det = np.log(roots + grid[:, None]).sum(axis=1)
            best = grid[np.argmax(evidence - (df + n) / 2 * log_det)]
            covariance = (centred + best * target) / (n + best)
            changes.append(np.abs(relations.unmixed(covariance - previous)).max())

    run_chains([advance], 100, 1, verbose=False)
    # Five draws apart, the autocorrelation should have fallen to 0.1.
    rate = np.clip(changes[-1] / changes[-2], 0.01, 0.99) if len(changes) > 1 else 0.01
    thin = int(np.clip(np.ceil(np.log(0.1) / np.log(rate) / 5), 1, 10))
    return Start(mean, covariance, float(np.clip(best, LEAST_SHRINKAGE, largest)), thin, relations)
