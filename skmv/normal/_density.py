"""The multivariate normal as a Bayesian density estimator."""

from typing import Self

import numpy as np
from sklearn.base import DensityMixin

from skmv._arguments import as_generator, check_count
from skmv._base._singular import at_floor, why_degenerate
from skmv._inputs._measurements import centre_and_spread, read_measurements
from skmv._kernels._layouts import LEAST_SHRINKAGE
from skmv._linalg._mixtures import MAX_COMPONENTS, mixture_log_density
from skmv._mcmc._posterior import Parameter, covariance_parameters
from skmv._messages import listing
from skmv._report._summary import Summary, left_out
from skmv._typing import Data, Floats, Seed
from skmv.normal._model import NormalModel, prepare_chains, refuse_too_many
from skmv.normal._relations import Relations
from skmv.priors import LKJ, InverseWishart, MultivariateNormal, Normal

# Multiplications that an automatic length may spend: a few seconds' worth.
_BUDGET = 1e10


class BayesianMultivariateNormal(DensityMixin, NormalModel):
    """The posterior of the mean and covariance of normal rows, which may have gaps.

    Gaps are taken to be missing at random: whether a value is missing may depend on the
    row's observed values, but not on the value itself.

    Parameters
    ----------
    mean_prior : MultivariateNormal or Normal, optional
        By default each mean is within about ten standard deviations of its column's.
    covariance_prior : InverseWishart or LKJ, optional
        By default an inverse Wishart that shrinks the correlations towards zero by an
        amount that is learned, and is slight unless the columns are many for the rows.
    n_draws, n_warmup : int or "auto", default="auto"
        Draws that each chain keeps and discards: 1000 and 250, or fewer for large data.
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
        Draws of ``mean``, ``covariance`` and ``correlation``.
    mean_ : ndarray of shape (p,)
        The posterior mean.
    covariance_, correlation_ : ndarray of shape (p, p)
        Posterior means.
    n_samples_, n_features_in_ : int
        Rows with an observed value, and columns.
    feature_names_in_ : ndarray of str
        The columns' names, if X was a frame.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from skmv import BayesianMultivariateNormal
    >>> model = BayesianMultivariateNormal(random_state=0).fit(load_iris().data[:50])
    >>> model.mean_.round(1)
    array([5. , 3.4, 1.5, 0.2])
    """

    def __init__(
        self,
        *,
        mean_prior: MultivariateNormal | Normal | None = None,
        covariance_prior: InverseWishart | LKJ | None = None,
        n_draws: int | str = "auto",
        n_warmup: int | str = "auto",
        n_chains: int = 4,
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.mean_prior = mean_prior
        self.covariance_prior = covariance_prior
        self._keep_chain_parameters(n_draws, n_warmup, n_chains, random_state, n_jobs, verbose)

    def fit(self, X: Data, y: None = None) -> Self:
        """Draw from the posterior.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, p)
            Numbers, with NaN at the gaps.
        y : None
            Ignored.

        Returns
        -------
        self
        """
        with self._fitting():
            table = self._training_table(X)
            refuse_too_many(len(table.names))
            names, values = table.names, read_measurements(table)
            centre, units = centre_and_spread(values, names)
            if not (len(names) and units.all()):
                flat = [name for name, unit in zip(names, units, strict=True) if not unit]
                raise ValueError(
                    f"The column {listing(flat)} is empty or constant in these {table.n_rows} "
                    "sample(s), so it has no normal distribution. Drop it from X."
                )
            self.n_samples_, p = int((~np.isnan(values).all(axis=1)).sum()), len(names)
            self._n_left_out = table.n_rows - self.n_samples_
            self._plan(p * (1 + 2 * p), 0, least=100)  # too many draws are refused before any work
            prior = self._standard_prior(names, centre, units, self.n_samples_)
            data, prior, start = prepare_chains((values - centre) / units, prior, slice(0, p))
            self._plan(p * (1 + 2 * p), _BUDGET / start.thin / data.work_per_sweep(), least=100)
            means, covariances = self._draw(data, prior, start)
            self._keep_posterior(
                {"mean": Parameter(centre + units * means, {"feature": names})}
                | covariance_parameters(covariances * np.outer(units, units), "feature", names)
            )
            self._check_floor(covariances, start.relations)
        return self

    def _check_floor(self, covariances: Floats, relations: Relations) -> None:
        """Warn if the prior, and not the data, sets the least variance of some combination."""
        names = self._column_names
        if self.covariance_prior is not None:
            self._caution_each(filter(None, [why_degenerate(covariances, names)]))
            return
        for relation in relations.exact():
            involved = [relation.column, *relation.predictors[np.abs(relation.slopes) > 1e-5]]
            self._caution(
                f"The columns {listing(names[j] for j in sorted(involved))} are collinear, or so "
                "nearly collinear that rounding hides the rest, so densities mean nothing. "
                "Drop one of them."
            )
        last = relations.unmixed(covariances[:, -1:])
        if nearly := at_floor(last, names, 5 * LEAST_SHRINKAGE / self.n_samples_):
            self._caution(
                f"The columns {listing(nearly)} are nearly collinear, and the default prior "
                "overstates the little spread between them. Drop one, or pass "
                "covariance_prior=LKJ(1)."
            )

    def _correlation_names(self) -> list[str]:
        return list(self._column_names)

    def sample(self, n_samples: int = 1, random_state: Seed = None) -> Floats:
        """Draw new rows from the posterior predictive, each under its own parameters.

        Parameters
        ----------
        n_samples : int, default=1
            Number of rows.
        random_state : int, RandomState or Generator, optional
            The source of randomness.

        Returns
        -------
        ndarray of shape (n_samples, p)
        """
        self._check_fitted()
        n_samples, rng = check_count("n_samples", n_samples), as_generator(random_state)
        means, covariances = map(self.posterior_._pooled, ("mean", "covariance"))
        picked = rng.integers(len(means), size=n_samples)
        rows, order = rng.standard_normal((n_samples, means.shape[1])), np.argsort(picked)
        for at in np.split(order, np.flatnonzero(np.diff(picked[order])) + 1):
            draw = picked[at[0]]
            rows[at] = means[draw] + rows[at] @ np.linalg.cholesky(covariances[draw]).T
        return rows

    def score_samples(self, X: Data) -> Floats:
        """Return the log posterior predictive density of each row's observed values.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, p)
            Numbers, with NaN at the gaps.

        Returns
        -------
        ndarray of shape (n,)
        """
        values = read_measurements(self._later_table(X))
        means = self.posterior_._pooled("mean", MAX_COMPONENTS)[:, None]
        covariances = self.posterior_._pooled("covariance", MAX_COMPONENTS)
        return mixture_log_density(values, lambda rows: means, covariances)

    def score(self, X: Data, y: None = None) -> float:
        """Return the mean of ``score_samples``.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, p)
            Numbers, with NaN at the gaps.
        y : None
            Ignored.

        Returns
        -------
        float
        """
        return float(self.score_samples(X).mean())

    def summary(self) -> Summary:
        """Return a report on the fit, to print or to show in a notebook."""
        self._check_fitted()
        tables = self._normal_tables()
        facts = {"Rows used": self.n_samples_, **self._chain_facts()}
        notes = [*left_out(self._n_left_out), *self._cautions]
        return Summary("Bayesian multivariate normal", facts, tables, notes)
