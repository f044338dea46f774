"""The multivariate probit classifier."""

import itertools
from typing import Self

import numpy as np
import pandas as pd

from skmv._arguments import check_choice, check_level
from skmv._base._bayesian import BayesianDesignModel, refuse_many_targets
from skmv._base._design_checks import design_cautions
from skmv._inputs._coding import INTERCEPT
from skmv._inputs._limits import MAX_COLUMNS
from skmv._inputs._measurements import check_range
from skmv._inputs._pairing import check_paired
from skmv._inputs._priors import check_kind
from skmv._inputs._table import Table
from skmv._inputs._targets import flattened, refuse_unobserved, target_table
from skmv._linalg._least_squares import LeastSquares
from skmv._linalg._moments import Moments
from skmv._mcmc._chains import Advance
from skmv._mcmc._posterior import covariance_parameters, draws_table
from skmv._messages import listing
from skmv._report._summary import Summary, left_out
from skmv._report._tables import (
    coefficient_index,
    labelled_index,
    square_table,
    t_quantile,
    wald_table,
)
from skmv._typing import Data, Floats, Rows, Seed
from skmv.priors import LKJ, MultivariateNormal, Normal
from skmv.probit._coordinates import Coordinates
from skmv.probit._labels import read_classes, reversed_orders
from skmv.probit._pairwise import Margin, coefficient_covariance, fit_correlations, fit_margin
from skmv.probit._patterns import Ensemble
from skmv.probit._prediction import ProbitPrediction
from skmv.probit._undecided import Undecided, is_ordinary

_DEFAULT_ETA = 4.0

# Multiplications that an automatic length may spend: some twenty seconds' worth.
_BUDGET = 8e10


class MultivariateProbitClassifier(ProbitPrediction, BayesianDesignModel):
    """A multi-label classifier that knows how its labels go together.

    Each label is 1 where a latent normal is positive. The latents have means linear in
    X, unit variances, and a correlation matrix that is estimated.

    Parameters
    ----------
    method : {"mcmc", "pairwise"}, default="mcmc"
        The full posterior; or, for many rows, a penalised fit of each label and then of
        each pair, which has no ``posterior_`` and does not use the chain parameters.
    formula : str, optional
        A right-hand side. By default each column of X is a term.
    fit_intercept : bool, default=True
        Whether the latents have intercepts.
    coef_prior : Normal or MultivariateNormal, optional
        With the same scale for every label. By default ``Normal(0, 5)`` on the whitened design,
        and wider where a skewed predictor or a strong effect needs it.
    correlation_prior : LKJ, optional
        Without ``sd``. By default ``LKJ(4)``, which pulls correlations towards zero when
        rows are few; ``LKJ(1)`` is uniform.
    handle_unknown : {"error", "warn"}, default="error"
        Whether a factor level unseen in ``fit`` raises, or is treated as the most
        frequent level under a warning.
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
    classes_ : ndarray of shape (p, 2), or (2,) for a 1-D y
        Each label's two values.
    coef_ : ndarray of shape (p, k), or (k,) for a 1-D y
        On the latent scale.
    intercept_ : ndarray of shape (p,), or float for a 1-D y
        On the latent scale.
    correlation_ : ndarray of shape (p, p)
        Of the latents, given X.
    posterior_ : Posterior
        Draws of ``intercept``, ``coef`` and ``correlation``, after MCMC.
    design_names_, target_names_ : list of str
        Names of the k design columns and the p labels.
    n_samples_, n_features_in_ : int
        Rows with an observed label, and columns of X.
    feature_names_in_ : ndarray of str
        The columns' names, if X was a frame.

    Examples
    --------
    >>> from sklearn.datasets import make_multilabel_classification
    >>> from skmv import MultivariateProbitClassifier
    >>> X, y = make_multilabel_classification(200, 4, n_classes=3, length=8, random_state=0)
    >>> model = MultivariateProbitClassifier(random_state=0).fit(X, y)
    >>> model.predict_joint_proba(X[:5], [1, 0, float("nan")]).shape
    (5,)
    """

    correlation_: Floats

    # The correlations of rare labels move slowly, even when all is well.
    _ordinary_autocorrelation = 8

    def __init__(
        self,
        *,
        method: str = "mcmc",
        formula: str | None = None,
        fit_intercept: bool = True,
        coef_prior: Normal | MultivariateNormal | None = None,
        correlation_prior: LKJ | None = None,
        handle_unknown: str = "error",
        n_draws: int | str = "auto",
        n_warmup: int | str = "auto",
        n_chains: int = 4,
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.method = method
        self.formula = formula
        self.fit_intercept = fit_intercept
        self.coef_prior = coef_prior
        self.correlation_prior = correlation_prior
        self.handle_unknown = handle_unknown
        self._keep_chain_parameters(n_draws, n_warmup, n_chains, random_state, n_jobs, verbose)

    def fit(self, X: Data, y: Data) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors.
        y : array-like or frame of shape (n, p) or (n,)
            0, 1, booleans, or NaN for a label that was not observed. A 1-D y may have
            any two classes.

        Returns
        -------
        self
        """
        with self._fitting():
            eta = self._check_parameters()
            table, signs = self._read_labels(self._training_table(X), y)
            rows = self._learn_design(table, self.formula, self.fit_intercept)
            size = len(signs) * len(self._design.coefficient_names)
            if not 0 < size <= MAX_COLUMNS:
                raise ValueError(
                    f"The model has {size:,} coefficients, and needs from 1 to {MAX_COLUMNS:,}. "
                    "Change the formula, or the number of columns or labels."
                )
            if self.method == "mcmc":  # too many draws are refused before any work
                self._plan(size + len(signs) * (1 + len(signs)), 0)
            basis, margins = self._fit_margins(rows, signs)
            if self.method == "mcmc":
                self._draw(basis, signs, margins, eta)
                self._ensemble = self._all_draws().thinned(256, 2048)
            else:
                self._fit_pairwise(basis, signs, margins, eta)
            self._check_pairs(signs)
        return self

    def _check_parameters(self) -> float:
        check_choice("method", self.method, ("mcmc", "pairwise"))
        check_kind("coef_prior", self.coef_prior, (Normal, MultivariateNormal))
        check_kind("correlation_prior", self.correlation_prior, (LKJ,))
        if self.correlation_prior is None:
            return _DEFAULT_ETA
        if self.correlation_prior.sd is not None:
            raise ValueError(
                "correlation_prior must have no sd, since the latents' variances are 1."
            )
        return self.correlation_prior.eta

    def _read_labels(self, table: Table, y: Data) -> tuple[Table, Floats]:
        """Return the rows that have an observed label, and their (p, n) signs."""
        targets, layout = target_table(y)
        check_paired(table, targets)
        refuse_many_targets(p := len(layout.names))
        self._targets = flattened(layout) if p == 1 else layout
        first = targets.column(targets.names[0])
        self.classes_ = read_classes(first) if p == 1 else np.tile([0, 1], (p, 1))
        signs = self._signs(targets)
        self._caution_each(reversed_orders(targets, np.reshape(self.classes_, (p, 2))))
        refuse_unobserved(layout.names, np.abs(signs).sum(axis=0))
        counted = np.flatnonzero(signs.any(axis=1))
        self._has_gaps = not signs[counted].all()
        self.n_samples_, self._n_left_out = len(counted), len(signs) - len(counted)
        return table.take(counted) if self._n_left_out else table, signs[counted].T.copy()

    def _fit_margins(self, rows: Rows, signs: Floats) -> tuple[Coordinates, list[Margin]]:
        """Settle the coefficients' prior, and fit each label under it."""
        design, names = self._design, self._targets.names
        moments = Moments.of(rows, np.resize([1.0, -1.0], (rows.shape[0], 1)))  # any y will do
        check_range(moments.sizes(), design.names)
        fit = LeastSquares.solve(moments, 1, design.intercept)
        self._caution_each(design_cautions(design, moments, fit))
        basis = Coordinates.of(design, rows, moments, names, self.coef_prior)
        margins = [fit_margin(basis.X, *own) for own in zip(signs, basis.location, strict=True)]

        indices, least_priors, squares = [m.index for m in margins], [], basis.squares
        for d, (name, own) in enumerate(zip(names, signs, strict=True)):
            if abs(own.sum()) == np.abs(own).sum():
                self._caution(
                    f"The label {name!r} is constant, so its estimates rest on the prior."
                )
            elif not is_ordinary(margins[d], own, squares):
                undecided = Undecided.of(rows[:], own, indices[d], design.intercept)
                self._caution_each(_separation(name, undecided, [INTERCEPT, *design.names]))
                if undecided.least_prior is not None:
                    indices[d] = undecided.index
                    least_priors.append(undecided.least_prior)
        if self.coef_prior is not None or not least_priors:
            return basis, margins
        basis = Coordinates.of(design, rows, moments, names, None, least_priors)
        starts = map(basis.coefficients_of, indices)
        labels = zip(signs, basis.location, starts, strict=True)
        return basis, [fit_margin(basis.X, *own) for own in labels]

    def _draw(self, basis: Coordinates, signs: Floats, margins: list[Margin], eta: float) -> None:
        (p, n), P = signs.shape, len(basis.X)
        work = n * p * (10 * (P + p) + 200) + p**4
        lengths = self._plan(p * (P + 1 + p), _BUDGET / work, least=400)
        from skmv.probit._normal_tables import tables
        from skmv.probit._sampler import Chain, Model, advance

        squares, location = basis.squares, np.ascontiguousarray(basis.location)
        model = Model(signs, squares, location, float(2 * eta + p + P - 1), tables())
        coef, correlation = (np.empty((lengths.n_chains, lengths.n_draws, p, m)) for m in (P, p))
        roots = [np.linalg.cholesky(margin.hessian).T for margin in margins]

        def start_chain(c: int, rng: np.random.Generator) -> Advance:
            moves = [np.linalg.solve(root, rng.uniform(-2, 2, P)) for root in roots]
            start = np.array([margin.coef for margin in margins]) + moves
            curvature, mass = np.zeros((2, p, P + p, P + p))
            W, tuning = np.vstack([basis.X, np.zeros((p, n))]), np.tile([np.log(0.5), 0, 0], (p, 1))
            chain, warmup = Chain(W, start, np.eye(p), curvature, mass, tuning), lengths.n_warmup
            kept = (coef[c], correlation[c])
            return lambda a, b: advance(rng, model, chain, *kept, warmup, a - warmup, b - warmup)

        self._run(start_chain)
        raw = basis.raw(coef, self._design.intercept)
        free = np.ones(raw.shape[2:], dtype=bool)
        free[:, 0] = self._design.intercept
        latent = covariance_parameters(correlation, "target", self._targets.names)["correlation"]
        self._keep_posterior(self._coefficient_parameters(raw, free) | {"correlation": latent})

    def _fit_pairwise(
        self, basis: Coordinates, signs: Floats, margins: list[Margin], eta: float
    ) -> None:
        p, P = basis.location.shape
        # Under LKJ(η) each correlation on its own has a density ∝ (1 − ρ²)^penalty.
        if (penalty := eta - 2 + p / 2) < 0 and p > 1:
            raise ValueError(
                f"method='pairwise' needs an eta of at least {2 - p / 2:g} in correlation_prior, "
                "or the penalised likelihood has no maximum."
            )
        raw = basis.raw(np.array([margin.coef for margin in margins]), self._design.intercept)
        self._store_coefficients(raw.T)
        blocks = coefficient_covariance(basis.X, margins).reshape(p, P, p, P)
        covariance = np.einsum(
            "ca,iajb,db->icjd", basis.to_raw, blocks, basis.to_raw, optimize=True
        )
        self._covariance = covariance.reshape(p * P, p * P)
        self.correlation_, self._correlation_errors = fit_correlations(
            basis.X, signs, margins, penalty
        )
        self._ensemble = Ensemble(raw[None], self.correlation_[None], 1024)

    def _check_pairs(self, signs: Floats) -> None:
        """Warn of correlations on which the prior, and not the data, has the last word."""
        names, seen = self._targets.names, np.abs(signs)
        together, agreement = seen @ seen.T, np.abs(signs @ signs.T)
        varies = np.abs(signs.sum(axis=1)) < seen.sum(axis=1)
        for a, b in itertools.combinations(range(len(names)), 2):
            if agreement[a, b] == together[a, b] and varies[a] and varies[b]:
                how = "are copies or opposites" if together[a, b] else "are never observed together"
                self._caution(
                    f"The labels {names[a]!r} and {names[b]!r} {how}, so their correlation "
                    "rests on the prior."
                )
            elif abs(self.correlation_[a, b]) > 0.99:
                self._caution(
                    f"The labels {names[a]!r} and {names[b]!r} have a correlation at its limit, as "
                    "when one implies the other, so its interval is not reliable."
                )

    def _all_draws(self) -> Ensemble:
        if not hasattr(self, "posterior_"):
            return self._ensemble
        coef = np.concatenate(self._coefficient_draws())
        return Ensemble(coef, self.posterior_._pooled("correlation"), 0)

    def coef_table(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Return the coefficients on the latent scale, with standard errors and intervals.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The probability in each interval.

        Returns
        -------
        DataFrame
            Index ``(target, coefficient)``; columns ``estimate, std_error, lower, upper``,
            then ``r_hat, ess_bulk`` after MCMC, else ``statistic, p_value``.
        """
        if hasattr(self, "posterior_"):
            return super().coef_table(confidence_level)
        index = coefficient_index(self._coefficient_labels())
        estimate = self._ensemble.coef[0, :, int(not self._design.intercept) :].ravel()
        errors = np.sqrt(np.diagonal(self._covariance))
        return wald_table(index, estimate, errors, np.inf, check_level(confidence_level))

    def coef_covariance(self) -> pd.DataFrame:
        """Return the covariance of the coefficients.

        Returns
        -------
        DataFrame
            With the index of ``coef_table`` on both axes.
        """
        if hasattr(self, "posterior_"):
            return super().coef_covariance()
        index = coefficient_index(self._coefficient_labels())
        return square_table(self._covariance.copy(), index)

    def correlation_table(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Return the latent correlation of each pair of labels.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The probability in each interval. Under ``"pairwise"`` the intervals are
            symmetric on the scale of Fisher's z.

        Returns
        -------
        DataFrame
            Index ``(target_a, target_b)``, and the columns of ``coef_table``.
        """
        self._check_fitted()
        names, level = self._targets.names, check_level(confidence_level)
        first, second = np.triu_indices(len(names), 1)
        index = labelled_index(list(itertools.combinations(names, 2)), ["target_a", "target_b"])
        if hasattr(self, "posterior_"):
            draws = self.posterior_["correlation"][:, :, first, second]
            return draws_table(draws, index, level, ("r_hat", "ess_bulk"))
        rho, error = self.correlation_[first, second], self._correlation_errors[first, second]
        z, half_width = np.arctanh(rho), t_quantile(level, np.inf) * error / (1 - rho**2)
        table = wald_table(index, rho, error, np.inf, level)
        return table.assign(lower=np.tanh(z - half_width), upper=np.tanh(z + half_width))

    def summary(self) -> Summary:
        """Return a report on the fit, to print or to show in a notebook."""
        tables = {"Coefficients, with 95% intervals": self.coef_table()}
        facts: dict[str, object] = {
            "Targets": ", ".join(self.target_names_),
            "Rows used": self.n_samples_,
        }
        if self._targets.flat:
            facts["Positive class"] = self.classes_[1]
        else:
            tables["Latent correlations"] = self.correlation_table()
        facts |= self._chain_facts() if hasattr(self, "posterior_") else {"Method": "pairwise"}
        notes = [*left_out(self._n_left_out, "with no observed target"), *self._cautions]
        if self._has_gaps and not hasattr(self, "posterior_"):
            notes.append(
                "y has gaps, and the pairwise fit is unbiased only if they are unrelated to the "
                "labels. method='mcmc' also allows gaps that depend on the observed labels."
            )
        return Summary("Multivariate probit", facts, tables, notes)


def _separation(label: str, undecided: Undecided, columns: list[str]) -> list[str]:
    """Describe a label whose likelihood has no maximum."""
    remedy = "Set coef_prior to what is plausible, drop what gives the label away, or merge levels."
    if undecided.least_prior is None:
        return [
            f"X separates the label {label!r} perfectly, or nearly, so the size of its "
            f"coefficients rests on the prior. {remedy}"
        ]
    return [
        f"{listing(columns[j] for j in undecided.separating)} separates the label {label!r} in "
        f"some rows, as a level with one outcome does, so the size of that effect rests on the "
        f"prior. {remedy}"
    ] * bool(len(undecided.separating))
