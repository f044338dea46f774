"""The hierarchical linear model."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils import Tags

from skmv._arguments import as_generator, check_flag
from skmv._base._bayesian import BayesianDesignModel, explaining_singularity
from skmv._base._unweighted import UnweightedRegressor
from skmv._inputs._columns import refuse_gaps
from skmv._inputs._design import Design
from skmv._inputs._grouping import locate_groups, read_mixed_formula
from skmv._inputs._levels import Levels
from skmv._inputs._pairing import check_paired
from skmv._inputs._priors import check_kind
from skmv._inputs._table import Table
from skmv._inputs._targets import flattened, target_table, target_values
from skmv._mcmc._chains import Advance
from skmv._mcmc._modes import CONFLICT
from skmv._mcmc._posterior import Parameter, Posterior, covariance_parameters, draws_table
from skmv._messages import listing
from skmv._report._summary import Summary
from skmv._report._tables import labelled_index
from skmv._typing import Data, Floats, Integers, Rows, Seed
from skmv.hierarchical._checks import disagreeing_slopes, unsuited
from skmv.hierarchical._effects import GroupEffects
from skmv.hierarchical._predictive import GroupPredictive
from skmv.hierarchical._reduction import Reduced
from skmv.hierarchical._scaling import Scaling
from skmv.priors import (
    LKJ,
    HalfCauchy,
    HalfNormal,
    InverseGamma,
    InverseWishart,
    LogNormal,
    MultivariateNormal,
    Normal,
)

_MAX_VARYING = 20

# With fewer residual degrees of freedom within the groups, σ is barely told from the effects.
_FEW_SPARE_ROWS = 3

# Multiplications that an automatic length may spend: some ten seconds' worth.
_BUDGET = 1e11


class HierarchicalRegressor(BayesianDesignModel, UnweightedRegressor):
    """Regression whose intercept and slopes vary by group, and are partly pooled.

    In group g, y = X β + Z b_g + e. The effects b_g are normal with a covariance that is
    estimated. The group is a column of X, so that cross-validation passes it to ``predict``.

    Parameters
    ----------
    formula : str, optional
        A right-hand side as in lme4, such as ``"Days + (Days | Subject)"``, with one
        grouping term.
    group_column : str or int, optional
        The other way to name the group. Without a formula, every other column is a fixed
        effect.
    random_slopes : list, optional
        With ``group_column``, the columns whose slopes vary, besides the intercept.
    fit_intercept : bool, default=True
        Whether there is a fixed intercept.
    coef_prior : Normal or MultivariateNormal, optional
        By default each coefficient of the whitened design has a standard deviation of 2.5
        times the target's, or that of the fitted X β if it is larger.
    covariance_prior : LKJ or InverseWishart, optional
        For the group effects. By default ``LKJ(1)`` with half-normal standard deviations,
        for the effects at the mean of the slopes' columns.
    sigma_prior : HalfCauchy, HalfNormal, LogNormal or InverseGamma, optional
        For the residual standard deviation. By default half-Cauchy, scaled to the target.
    handle_unknown : {"error", "warn"}, default="error"
        Whether a factor level unseen in ``fit`` raises, or is treated as the most
        frequent level under a warning. A new group is never an error.
    n_draws, n_warmup : int or "auto", default="auto"
        Draws that each chain keeps and discards: 1000 and 250, or fewer for large models.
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
        Draws of the parameters below.
    coef_ : ndarray of shape (k,)
        The fixed effects.
    intercept_, sigma_ : float
        The fixed intercept, and the residual standard deviation.
    groups_ : ndarray of shape (m,)
        The groups' labels.
    random_names_ : list of str
        The r coefficients that vary.
    group_effects_ : ndarray of shape (m, r)
        Each group's deviations from the fixed effects.
    group_sd_ : ndarray of shape (r,)
        The standard deviations of the effects in the population of groups.
    group_correlation_, group_covariance_ : ndarray of shape (r, r)
        Their correlations and covariances.
    design_names_, target_names_ : list of str
        Names of the k design columns and of the target.
    n_samples_, n_features_in_ : int
        Rows and columns of X.
    feature_names_in_ : ndarray of str
        The columns' names, if X was a frame.

    Examples
    --------
    >>> from statsmodels.datasets import grunfeld
    >>> from skmv import HierarchicalRegressor
    >>> firms = grunfeld.load_pandas().data
    >>> model = HierarchicalRegressor(formula="value + capital + (1 | firm)", random_state=0)
    >>> model.fit(firms, firms["invest"]).group_effects_.shape
    (11, 1)
    """

    coef_: Floats
    intercept_: Floats

    def __init__(
        self,
        *,
        formula: str | None = None,
        group_column: str | int | None = None,
        random_slopes: list[str] | list[int] | None = None,
        fit_intercept: bool = True,
        coef_prior: Normal | MultivariateNormal | None = None,
        covariance_prior: LKJ | InverseWishart | None = None,
        sigma_prior: HalfCauchy | HalfNormal | LogNormal | InverseGamma | None = None,
        handle_unknown: str = "error",
        n_draws: int | str = "auto",
        n_warmup: int | str = "auto",
        n_chains: int = 4,
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.formula = formula
        self.group_column = group_column
        self.random_slopes = random_slopes
        self.fit_intercept = fit_intercept
        self.coef_prior = coef_prior
        self.covariance_prior = covariance_prior
        self.sigma_prior = sigma_prior
        self.handle_unknown = handle_unknown
        self._keep_chain_parameters(n_draws, n_warmup, n_chains, random_state, n_jobs, verbose)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = False
        return tags

    def fit(self, X: Data, y: Data) -> Self:
        """Draw from the posterior.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors and the group.
        y : array-like of shape (n,)
            The target.

        Returns
        -------
        self
        """
        with self._fitting():
            check_kind("coef_prior", self.coef_prior, (Normal, MultivariateNormal))
            check_kind("covariance_prior", self.covariance_prior, (LKJ, InverseWishart))
            check_kind(
                "sigma_prior", self.sigma_prior, (HalfCauchy, HalfNormal, LogNormal, InverseGamma)
            )
            table, (targets, layout) = self._training_table(X), target_table(y)
            check_paired(table, targets)
            if len(layout.names) > 1:
                raise ValueError(
                    f"HierarchicalRegressor takes one target, and y has {listing(layout.names)}. "
                    "Fit a model for each."
                )
            self._targets, self.n_samples_ = flattened(layout), table.n_rows
            fixed, Z, codes = self._learn_designs(table)
            # The search for the mode would magnify the rounding that another memory layout brings.
            X, y = np.ascontiguousarray(fixed[:]), target_values(targets)
            scaling, data = Scaling.of(
                self._design,
                X,
                y,
                Z,
                codes,
                target=layout.names[0],
                centre=self.covariance_prior is None,
                constant=self._varying.intercept,
            )
            self._caution_each(scaling.cautions)
            if (group := self._group) is not None:
                self._caution_each(unsuited(group, self._levels.counts, layout.names[0], y))
                if not scaling.exact:
                    self._caution_each(disagreeing_slopes(X, y, codes, self._design.names, group))
            self._keep_draws(scaling, data, *self._draw(scaling, data))
        return self

    def _learn_designs(self, table: Table) -> tuple[Rows, Floats, Integers]:
        """Return the fixed design, the varying one with its constant, and each row's group."""
        self._check_handle_unknown()
        intercept = check_flag("fit_intercept", self.fit_intercept)
        stated = read_mixed_formula(
            table, self.formula, self.group_column, self.random_slopes, intercept
        )
        self._design, fixed = Design.learn(table, stated.fixed)
        self._varying, varying = Design.learn(table, stated.varying)
        self._group, self._matches_names = stated.group, self.formula is not None
        self.random_names_ = self._varying.coefficient_names
        if len(self.random_names_) > _MAX_VARYING:
            raise ValueError(
                f"{len(self.random_names_)} coefficients would vary by group, and the limit is "
                f"{_MAX_VARYING}. Let fewer vary, or merge the levels of a factor."
            )
        self._levels, codes = Levels((), (), ()), np.zeros(table.n_rows, dtype=np.intp)
        if stated.group is not None:
            column = table.column(stated.group)
            refuse_gaps(column, "Every training row needs a group: label those rows, or drop them.")
            self._levels = replace(Levels.of(column), declared=())
            codes = self._levels.locate(column)
        elif self.covariance_prior is not None:
            raise ValueError(
                "covariance_prior is for group effects. Name a group, or leave it out."
            )
        self.groups_ = pd.Series(self._levels.labels, dtype=object).infer_objects().to_numpy()
        return fixed, _with_constant(varying, self._varying.intercept), codes

    def _prior(self, scaling: Scaling, data: Reduced, *, vague: bool) -> Any:
        """Restate the priors for the sampler. Vague ones serve to find the likelihood's mode."""
        from skmv.hierarchical._sampler import Prior

        return Prior(
            scaling.coef_rows(self.coef_prior, self._design.coefficient_names, vague),
            scaling.covariance_prior(self.covariance_prior, self.random_names_, vague),
            scaling.sigma_prior(self.sigma_prior),
            by_total=bool(self.random_names_) and data.spare_rows() < _FEW_SPARE_ROWS,
        )

    def _draw(self, scaling: Scaling, data: Reduced) -> tuple[Floats, Floats, Floats, int]:
        """Return (chain, draw, …) draws of σ, L and β on the sampler's scale, and a seed."""
        q, P, m = len(self.random_names_), len(scaling.pilot), len(self.groups_)
        work = (4 + q * q) * (m * q * (P + q + 4) ** 2 + P**3 / 3)
        n = self._plan(P + 2 + q + 3 * q * q, _BUDGET / max(work, 1), least=250)
        from skmv.hierarchical._modes import Density, holding_mass
        from skmv.hierarchical._proposal import Proposal, empty_draws

        vague = Density(data, self._prior(scaling, data, vague=True))
        peaks = vague.modes()
        for peak in holding_mass(peaks):
            scaling = scaling.reaching(*vague.estimates(peak.u))
        prior = self._prior(scaling, data, vague=False)
        density, rng = Density(data, prior), as_generator(self.random_state)
        modes = density.modes_from([peak.u for peak in peaks])
        if self.coef_prior is not None and prior.rows[-1, -1] > 16:
            far = np.linalg.norm(np.linalg.lstsq(prior.rows[:-1, :-1], prior.rows[:-1, -1])[0])
            starts = [density.start(0.0), density.start(min(np.log1p(far), 25))]
            if len(density.modes_from(starts)) > 1:
                self._caution(CONFLICT.format("coef_prior"))
            modes = density.modes_from([*starts, *(mode.u for mode in modes)])
        with explaining_singularity():
            proposal = Proposal.fit(density, modes, rng)
        u, lower, coef = empty_draws(data, n.n_chains, n.n_draws)

        def start_chain(c: int, stream: np.random.Generator) -> Advance:
            return proposal.chain(data, prior, stream, [u[c], lower[c], coef[c]], n.n_warmup)[0]

        self._run(start_chain)
        shares = 1 + prior.by_total * np.exp(2 * u[:, :, :q]).sum(axis=2)
        return np.exp(u[:, :, -1]) / np.sqrt(shares), lower, coef, int(rng.integers(2**63))

    def _keep_draws(
        self, scaling: Scaling, data: Reduced, sigma: Floats, lower: Floats, coef: Floats, seed: int
    ) -> None:
        names, raw = tuple(self.random_names_), scaling.coefficients(coef)
        raw = raw if self._design.intercept else np.insert(raw, 0, 0.0, axis=2)
        free = np.r_[self._design.intercept, np.ones(len(self._design.names), dtype=bool)]
        roots = scaling.effects_to_raw @ lower
        matrices = covariance_parameters(roots @ np.swapaxes(roots, 2, 3), "random", names)
        parameters = self._coefficient_parameters(raw[:, :, None], free[None]) | {
            "sigma": Parameter(scaling.unit * sigma, {}),
            "group_sd": Parameter(np.linalg.norm(roots, axis=3), {"random": names}),
            "group_correlation": matrices["correlation"],
            "group_covariance": matrices["covariance"],
        }
        self._keep_posterior(parameters)
        if scaling.exact:
            self._caution("The model fits y exactly, so sigma_ and every interval mean nothing.")

        shape: Any = (*sigma.shape, len(self.groups_), len(names))
        pooled = np.concatenate(coef), np.concatenate(lower), np.concatenate(sigma)
        effects = GroupEffects(shape, seed, data.R, data.C, *pooled, scaling.effects_to_raw)
        self._effects = effects.kept_if_small()
        means = [block.mean(axis=0) for block in self._effects.blocks()]
        self.group_effects_ = np.concatenate(means) if means else np.empty((0, 0))
        axes: dict[str, Any] = {"group": self._levels.labels, "random": names}
        self.posterior_ = Posterior(parameters | {"group_effects": Parameter(self._effects, axes)})

    def _table(self, X: Data) -> Table:
        self._check_fitted()
        needed = (
            *self._design.columns_used,
            *self._varying.columns_used,
            *filter(None, [self._group]),
        )
        return self._later_table(X, needed if self._matches_names else None)

    def _parts(self, table: Table) -> tuple[Floats, Floats, Integers]:
        """Return both designs with their constants, and each row's group as a number."""
        varying = self._varying.matrix(table, self._check_handle_unknown())
        groups = np.zeros(table.n_rows, dtype=np.intp)
        if self._group is not None:
            groups = locate_groups(self._levels, table.column(self._group))
        return (
            _with_constant(self._rows(table), True),
            _with_constant(varying, self._varying.intercept),
            groups,
        )

    def _means(self, table: Table) -> Floats:
        X, Z, groups = self._parts(table)
        means, known = X @ np.r_[self.intercept_, self.coef_], groups < len(self.groups_)
        means[known] += (Z[known] * self.group_effects_[groups[known]]).sum(axis=1)
        return means[:, None]

    def _predictive(self, table: Table, noise: Floats) -> GroupPredictive:
        draws = np.concatenate(self._coefficient_draws())[:, 0], self.posterior_._pooled("sigma")
        return GroupPredictive(*draws, self._effects, *self._parts(table), bool(noise.any()))

    def group_table(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Return each group's deviations from the fixed effects, with central intervals.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The posterior probability in each interval.

        Returns
        -------
        DataFrame
            Index ``(group, coefficient)``; columns ``estimate, std_error, lower, upper``.
        """
        self._check_fitted()
        if self._group is None:
            raise ValueError("The model has no groups. Name them in formula or in group_column.")
        flat = (block.reshape(1, len(block), -1) for block in self._effects.blocks())
        tables = [draws_table(d, pd.RangeIndex(d.shape[2]), confidence_level, ()) for d in flat]
        labels = [(group, name) for group in self._levels.labels for name in self.random_names_]
        return pd.concat(tables).set_axis(labelled_index(labels, ["group", "coefficient"]))

    def summary(self) -> Summary:
        """Return a report on the fit, to print or to show in a notebook."""
        tables = {"Fixed effects, with 95% intervals": self.coef_table()}
        shown = {
            n: self.posterior_._parameters[n] for n in ("group_sd", "group_correlation", "sigma")
        }
        draws, labels = Posterior(shown)._scalars()
        tables["Variation"] = draws_table(draws, pd.Index(labels), 0.95, ("r_hat", "ess_bulk"))
        facts: dict[str, object] = {"Targets": self.target_names_[0], "Rows used": self.n_samples_}
        notes = list(self._cautions)
        if self._group is None:
            notes.append("No group was given, so this is an ordinary Bayesian regression.")
        else:
            sizes = self._levels.counts
            spread = " to ".join(map(str, sorted({min(sizes), max(sizes)})))
            facts["Groups"] = f"{len(sizes)} of {self._group}, with {spread} rows"
        return Summary("Hierarchical regression", facts | self._chain_facts(), tables, notes)


def _with_constant(rows: Rows, constant: bool) -> Floats:
    return np.hstack([np.ones((rows.shape[0], int(constant))), rows[:]])
