"""What the Bayesian estimators share: the chains' lengths, their run, and their tables."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from skmv._arguments import as_generator, check_count
from skmv._base._estimator import Estimator
from skmv._base._regressor import DesignModel
from skmv._inputs._coding import INTERCEPT
from skmv._inputs._limits import MAX_VARIABLES
from skmv._kernels._layouts import CovariancePrior
from skmv._mcmc._chains import Advance, interruptibly, run_chains
from skmv._mcmc._diagnostics import ORDINARY_AUTOCORRELATION
from skmv._mcmc._modes import CONFLICT, PILOT_SWEEPS, higher_start
from skmv._mcmc._posterior import STRONGER_PRIOR, Parameter, Posterior, draws_table
from skmv._parallel import count_threads
from skmv._report._tables import coefficient_index, square_table
from skmv._typing import Booleans, Floats, Seed

#: The most memory that a posterior's draws may take, and the most that "auto" aims for.
MAX_BYTES, _AUTO_BYTES = 2e9, 2e8


@dataclass(frozen=True)
class Lengths:
    """How many chains run, and how many sweeps each discards and keeps."""

    n_chains: int
    n_warmup: int
    n_draws: int


class BayesianEstimator(Estimator):
    """An estimator that is fitted by Markov chain Monte Carlo."""

    n_draws: int | str
    n_warmup: int | str
    n_chains: int
    random_state: Seed
    n_jobs: int | None
    verbose: bool
    _ordinary_autocorrelation: float = ORDINARY_AUTOCORRELATION
    _mixing_remedy: str = STRONGER_PRIOR

    def _keep_chain_parameters(
        self,
        n_draws: int | str,
        n_warmup: int | str,
        n_chains: int,
        random_state: Seed,
        n_jobs: int | None,
        verbose: bool,
    ) -> None:
        self.n_draws, self.n_warmup, self.n_chains = n_draws, n_warmup, n_chains
        self.random_state, self.n_jobs, self.verbose = random_state, n_jobs, verbose

    def _plan(
        self,
        values_per_draw: int,
        affordable: float,
        *,
        least: int = 200,
        most: int = 1000,
        warmup: float = 0.25,
    ) -> Lengths:
        """Settle the chains' lengths, and refuse draws that would not fit in memory.

        ``affordable`` is how many sweeps the size of the data allows over all chains. It is
        reckoned from that size and never from a clock, so that fits can be repeated. "auto"
        keeps between ``least`` and ``most`` draws a chain, after ``warmup`` times as many.
        """
        n_chains = check_count("n_chains", self.n_chains)
        bytes_per_draw = 8 * values_per_draw * n_chains
        draws = min(np.clip(0.8 * affordable / n_chains, least, most), _AUTO_BYTES / bytes_per_draw)
        n_draws = _count_or_auto("n_draws", self.n_draws, 1, max(int(draws), min(least, 50)))
        n_warmup = _count_or_auto("n_warmup", self.n_warmup, 0, int(warmup * max(draws, least)))
        if (size := n_draws * bytes_per_draw) > MAX_BYTES:
            raise ValueError(
                f"{n_chains} chains of {n_draws:,} draws of {values_per_draw:,} values would take "
                f"{size / 1e9:,.1f} GB, and the limit is {MAX_BYTES / 1e9:g} GB. "
                "Lower n_draws or n_chains, or use fewer columns."
            )
        self._lengths = Lengths(n_chains, n_warmup, n_draws)
        return self._lengths

    def _run(self, start_chain: Callable[[int, np.random.Generator], Advance]) -> None:
        """Run the planned chains, each with a stream of random numbers of its own."""
        lengths, n_threads = self._lengths, count_threads(self.n_jobs)
        streams = as_generator(self.random_state).spawn(lengths.n_chains)
        with explaining_singularity():
            chains = [start_chain(c, rng) for c, rng in enumerate(streams)]
            run_chains(chains, lengths.n_warmup + lengths.n_draws, n_threads, self.verbose)

    def _mode_start(
        self,
        parameter: str,
        advance: Callable[[np.random.Generator, Floats, Floats, Floats], None],
        lower: Floats,
        prior: tuple[Floats, Floats, CovariancePrior],
        n: float,
    ) -> Floats:
        """Return the factor of Σ to start from, with a warning if the user's prior makes two modes.

        ``advance(rng, lower, coefficients, covariances)`` fills the last two with draws.
        """

        def pilot(start: Floats) -> tuple[Floats, Floats]:
            draws = np.empty((PILOT_SWEEPS, len(prior[1]))), np.empty((PILOT_SWEEPS, *start.shape))
            interruptibly(lambda: advance(np.random.default_rng(0), start, *draws))
            return draws

        if getattr(self, parameter) is None:
            return lower
        with explaining_singularity():
            higher = higher_start(pilot, lower, *prior, n)
        if higher is None:
            return lower
        self._caution(CONFLICT.format(parameter))
        return higher

    def _keep_posterior(self, parameters: Mapping[str, Parameter]) -> None:
        """Set ``posterior_`` and the posterior means, and warn if the chains disagree."""
        self.posterior_ = Posterior(parameters)
        for name in parameters:
            setattr(self, f"{name}_", self.posterior_._pooled(name).mean(axis=0))
        if disagreement := self.posterior_._disagreement(
            self._ordinary_autocorrelation, self._mixing_remedy
        ):
            self._caution(disagreement, ConvergenceWarning)

    def _chain_facts(self) -> dict[str, object]:
        n = self._lengths
        return {"Draws": f"{n.n_chains} chain(s) of {n.n_draws}, after {n.n_warmup} of warm-up"}


class BayesianDesignModel(BayesianEstimator, DesignModel):
    """A Bayesian estimator with coefficients."""

    def _coefficient_parameters(self, draws: Floats, free: Booleans) -> dict[str, Parameter]:
        """Split draws shaped (chain, draw, p, 1 + k) into ``intercept`` and ``coef``."""
        targets = self._targets
        self.design_names_, self.target_names_ = list(self._design.names), list(targets.names)
        axes: dict[str, Any] = {} if targets.flat else {"target": targets.names}
        return {
            "intercept": Parameter(
                targets.shaped(draws[..., 0], axis=2),
                axes,
                np.asarray(targets.shaped(free[:, 0], 0)),
            ),
            "coef": Parameter(
                targets.shaped(draws[..., 1:], axis=2),
                {**axes, "coefficient": self._design.names},
                targets.shaped(free[:, 1:], axis=0),
            ),
        }

    def _coefficient_draws(self) -> Floats:
        """Return the draws shaped (chain, draw, p, 1 + k), with the intercept first."""
        draws = np.concatenate(
            [self.posterior_["intercept"][..., None], self.posterior_["coef"]], -1
        )
        return draws[:, :, None] if self._targets.flat else draws

    def _table_draws(self) -> tuple[Floats, pd.MultiIndex]:
        labels = self._coefficient_labels()
        row = {name: i for i, name in enumerate(self._targets.names)}
        column = {name: j for j, name in enumerate([INTERCEPT, *self._design.names])}
        rows, columns = [row[t] for t, _ in labels], [column[c] for _, c in labels]
        return self._coefficient_draws()[:, :, rows, columns], coefficient_index(labels)

    def coef_table(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Return the coefficients' posterior means, standard deviations and central intervals.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The posterior probability in each interval.

        Returns
        -------
        DataFrame
            Index ``(target, coefficient)``; columns ``estimate, std_error, lower, upper,
            r_hat, ess_bulk``.
        """
        draws, index = self._table_draws()
        return draws_table(draws, index, confidence_level, ("r_hat", "ess_bulk"))

    def coef_covariance(self) -> pd.DataFrame:
        """Return the posterior covariance of the coefficients.

        Returns
        -------
        DataFrame
            With the index of ``coef_table`` on both axes.
        """
        draws, index = self._table_draws()
        return square_table(np.atleast_2d(np.cov(np.concatenate(draws), rowvar=False)), index)


def refuse_many_targets(n_targets: int) -> None:
    """Raise if the targets are too many for their correlations to be estimated."""
    if n_targets > MAX_VARIABLES:
        raise ValueError(
            f"y has {n_targets:,} targets, and the limit is {MAX_VARIABLES:,}. Fit them in smaller "
            "sets."
        )


@contextmanager
def explaining_singularity() -> Iterator[None]:
    """Turn a kernel's failed factorisation into an error that gives its causes."""
    try:
        yield
    except FloatingPointError:
        raise ValueError(
            "The sampler met a matrix that is singular to working precision. Some columns are "
            "collinear under a nearly flat prior, or a prior is on a scale far from the data's. "
            "Drop such columns, centre and rescale the data, or use default priors."
        ) from None


def _count_or_auto(name: str, value: Any, minimum: int, automatic: int) -> int:
    if isinstance(value, str) and value == "auto":
        return automatic
    return check_count(f"{name}, unless 'auto',", value, minimum)
