"""Seemingly unrelated regressions by Gibbs sampling."""

from typing import Self

import numpy as np
import pandas as pd

from skmv._base._bayesian import BayesianDesignModel, refuse_many_targets
from skmv._base._regressor import by_blocks
from skmv._base._singular import why_degenerate
from skmv._base._unweighted import UnweightedGaussianRegressor
from skmv._inputs._coding import INTERCEPT
from skmv._inputs._equations import Equations
from skmv._inputs._priors import broadcast_normal, check_kind, covariance_prior, normal_root
from skmv._inputs._table import Table
from skmv._linalg._patterns import PatternRows
from skmv._mcmc._chains import Advance
from skmv._mcmc._posterior import covariance_parameters, draws_table
from skmv._report._summary import Summary
from skmv._report._tables import square_table
from skmv._typing import Data, Floats, Seed
from skmv.priors import LKJ, InverseWishart, MultivariateNormal, Normal
from skmv.sur._model import SystemModel
from skmv.sur._posterior_predictive import MixturePredictive
from skmv.sur._sampler_inputs import ScaledSystem

_DEFAULT_COVARIANCE_PRIOR = LKJ(2)

# Multiplications that an automatic length may spend: a few seconds' worth.
_BUDGET = 1e10

# With few rows the coefficients and Σ hold each other back. A small system can afford several
# sweeps for each draw, and may spend this many multiplications on them.
_THINNING_BUDGET, _MAX_THIN = 5e4, 8


class BayesianSURRegressor(SystemModel, BayesianDesignModel, UnweightedGaussianRegressor):
    """Seemingly unrelated regressions with a full posterior.

    Its intervals allow for the uncertainty of the error covariance, which matters when
    rows are few for the equations. With ``equations=None`` it is Bayesian multivariate
    regression.

    Parameters
    ----------
    equations : dict or list, optional
        For each target (by name or position, or in the order of y), a formula or a list
        of columns. By default every target gets every column.
    fit_intercept : bool, default=True
        Whether the equations have intercepts.
    coef_prior : Normal or MultivariateNormal, optional
        A ``MultivariateNormal`` applies to each equation. By default each coefficient of
        the whitened design has a standard deviation of 2.5 times the target's.
    covariance_prior : LKJ or InverseWishart, optional
        By default ``LKJ(2)``, with half-Cauchy standard deviations on that same scale.
    handle_unknown : {"error", "warn"}, default="error"
        Whether a factor level unseen in ``fit`` raises, or is treated as the most
        frequent level under a warning.
    n_draws, n_warmup : int or "auto", default="auto"
        Draws that each chain keeps and discards: 1000 and 250, or fewer for a large system.
    n_chains : int, default=4
        Number of chains.
    random_state : int, RandomState or Generator, optional
        The same value gives the same draws, whatever ``n_jobs`` is.
    n_jobs : int, optional
        Threads that run the chains; -1 for all cores.
    verbose : bool, default=False
        Whether to show a progress bar.

    Attributes
    ----------
    posterior_ : Posterior
        Draws of ``intercept``, ``coef``, ``covariance`` and ``correlation``.
    coef_ : ndarray of shape (p, k), or (k,) for a 1-D y
        Posterior means over the union of the design columns, 0 where an equation lacks one.
    intercept_ : ndarray of shape (p,), or float for a 1-D y
        Posterior means.
    covariance_, correlation_ : ndarray of shape (p, p)
        Posterior means for the errors.
    design_names_, target_names_ : list of str
        Names of the k design columns and the p targets.
    n_samples_, n_features_in_ : int
        Rows with an observed target, and columns of X.
    feature_names_in_ : ndarray of str
        The columns' names, if X was a frame.

    Examples
    --------
    >>> from sklearn.datasets import load_linnerud
    >>> from skmv import BayesianSURRegressor
    >>> X, y = load_linnerud(return_X_y=True, as_frame=True)
    >>> model = BayesianSURRegressor(["Situps", "Situps + Jumps", "1"], random_state=0).fit(X, y)
    >>> model.posterior_["correlation"].shape
    (4, 1000, 3, 3)
    """

    coef_: Floats
    intercept_: Floats
    covariance_: Floats
    correlation_: Floats

    def __init__(
        self,
        equations: Equations = None,
        *,
        fit_intercept: bool = True,
        coef_prior: Normal | MultivariateNormal | None = None,
        covariance_prior: LKJ | InverseWishart | None = None,
        handle_unknown: str = "error",
        n_draws: int | str = "auto",
        n_warmup: int | str = "auto",
        n_chains: int = 4,
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.equations = equations
        self.fit_intercept = fit_intercept
        self.coef_prior = coef_prior
        self.covariance_prior = covariance_prior
        self.handle_unknown = handle_unknown
        self._keep_chain_parameters(n_draws, n_warmup, n_chains, random_state, n_jobs, verbose)

    def fit(self, X: Data, y: Data) -> Self:
        """Draw from the posterior.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors of all the equations.
        y : array-like or frame of shape (n, p) or (n,)
            The targets. NaN marks one that was not observed.

        Returns
        -------
        self
        """
        with self._fitting():
            check_kind("coef_prior", self.coef_prior, (Normal, MultivariateNormal))
            check_kind("covariance_prior", self.covariance_prior, (LKJ, InverseWishart))
            rows, Y, _ = self._read_system(X, y)
            refuse_many_targets(Y.shape[1])
            self._plan(self._values_per_draw(), 0)  # too many draws are refused before any work
            data = PatternRows.of(rows, Y, None)
            moments = self._equation_moments(data)
            system = ScaledSystem.of(self._columns, moments)
            self._caution_each(self._design_cautions(system.equations, moments))
            coef, covariance = self._draw(system, data)

            columns, owner = self._cells()
            free = np.zeros((Y.shape[1], 1 + rows.shape[1]), dtype=bool)
            draws = np.zeros((*coef.shape[:2], *free.shape))
            free[owner, columns], draws[:, :, owner, columns] = True, system.coefficients(coef)
            names, units = self._targets.names, np.outer(system.units, system.units)
            self._keep_posterior(
                self._coefficient_parameters(draws, free)
                | covariance_parameters(covariance * units, "target", names)
            )
            if reason := why_degenerate(covariance, names):
                self._caution(reason)
            if reason := self._never_together(data):
                self._caution(f"{reason} It rests on the prior.")
        return self

    def _values_per_draw(self) -> int:
        p = len(self._columns)
        return p * (1 + len(self._design.names) + 2 * p)

    def _raw_coef_prior(self) -> list[tuple[Floats, Floats]] | None:
        """Return each equation's prior mean and precision root, if the user gave a prior."""
        prior, names = self.coef_prior, [INTERCEPT, *self._design.names]
        if prior is None:
            return None
        if isinstance(prior, MultivariateNormal):
            return [normal_root("coef_prior", prior, [names[j] for j in c]) for c in self._columns]
        shown = self._design.coefficient_names
        loc, scale = broadcast_normal("coef_prior", prior, len(self._columns), shown)
        own = [columns - (len(names) - len(shown)) for columns in self._columns]
        return [(loc[i, at], np.diag(1 / scale[i, at])) for i, at in enumerate(own)]

    def _draw(self, system: ScaledSystem, rows: PatternRows) -> tuple[Floats, Floats]:
        """Return (chain, draw, …) draws of θ and Σ on the sampler's scale."""
        data, p = system.restate(rows), len(self._columns)
        precision, shift = system.prior(self._raw_coef_prior())
        on_covariance = covariance_prior(
            self.covariance_prior or _DEFAULT_COVARIANCE_PRIOR,
            self._targets.names,
            system.units,
            system.spread,
            self.n_samples_,
        )
        n = self._plan(self._values_per_draw(), _BUDGET / data.work_per_sweep())
        thin = int(np.clip(_THINNING_BUDGET / data.work_per_sweep(), 1, _MAX_THIN))
        coef = np.empty((n.n_chains, n.n_draws, len(shift)))
        covariance = np.empty((n.n_chains, n.n_draws, p, p))
        from skmv.sur._sampler import advance

        prior = (precision, shift, on_covariance)

        def pilot(rng: np.random.Generator, lower: Floats, coefs: Floats, draws: Floats) -> None:
            advance(rng, data, *prior, lower, data.crosses.copy(), coefs, draws, 1, 0, len(draws))

        first = self._mode_start("coef_prior", pilot, np.eye(p), prior, data.n)

        def start_chain(c: int, rng: np.random.Generator) -> Advance:
            # Starts are spread over a few posterior standard deviations.
            lower = first * np.exp(rng.uniform(-2, 2, p) / np.sqrt(data.n + 2))
            state = (lower, data.crosses.copy(), coef[c], covariance[c], thin)
            model = (rng, data, *prior)
            return lambda start, stop: advance(
                *model, *state, start - n.n_warmup, stop - n.n_warmup
            )

        self._run(start_chain)
        return coef, covariance

    def _means(self, table: Table) -> Floats:
        coef = np.atleast_2d(self.coef_)
        return by_blocks(lambda X: X @ coef.T + self.intercept_, self._rows(table))

    def _covariance_root(self) -> Floats:
        return np.linalg.cholesky(self.covariance_).T

    def _predictive(self, table: Table, noise: Floats) -> MixturePredictive:
        rows, draws = self._rows(table), np.concatenate(self._coefficient_draws())
        mean = draws.mean(axis=0)
        center = by_blocks(lambda X: X @ mean[:, 1:].T + mean[:, 0], rows)
        covariances = self.posterior_._pooled("covariance")
        return MixturePredictive(draws, covariances, center, rows, with_errors=bool(noise.any()))

    def summary(self) -> Summary:
        """Return a report on the fit, to print or to show in a notebook."""
        self._check_fitted()
        facts, notes = self._row_facts()
        tables = {"Coefficients, with 95% intervals": self.coef_table()}
        if len(names := self.target_names_) > 1:
            tables["Residual correlations"] = square_table(self.correlation_, names)
        sd = np.sqrt(np.einsum("cdii->cdi", self.posterior_["covariance"]))
        index = pd.Index(names)
        tables["Residual standard deviations"] = draws_table(sd, index, 0.95, ("r_hat", "ess_bulk"))
        title = "Bayesian seemingly unrelated regressions"
        return Summary(title, facts | self._chain_facts(), tables, [*notes, *self._cautions])
