"""Quantile regression of several targets with a Pólya tree."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import pandas as pd

from skmv._arguments import (
    as_generator,
    by_label,
    check_count,
    check_flag,
    check_level,
    check_probability,
    finite_array,
)
from skmv._base._bayesian import MAX_BYTES, BayesianDesignModel, explaining_singularity
from skmv._base._unweighted import UnweightedRegressor
from skmv._inputs._pairing import check_paired
from skmv._inputs._table import Table
from skmv._inputs._targets import target_table, target_values
from skmv._mcmc._chains import run_chains
from skmv._mcmc._posterior import Parameter, draws_table
from skmv._messages import listing, warn
from skmv._parallel import count_threads
from skmv._report._summary import Summary
from skmv._report._tables import labelled_index
from skmv._typing import Data, Floats, Integers, Seed
from skmv.quantile._bootstrap import GRID, Bootstrap
from skmv.quantile._checks import CHECKED_LEVELS, misfit, outliers, ties, vanishing_spread
from skmv.quantile._errors import JointErrors
from skmv.quantile._layout import SCALE_FLOOR, TreeData, errors_under, parts
from skmv.quantile._quantiles import TreePredictive, central
from skmv.quantile._scaling import Scaling

_MAX_TARGETS, _MAX_COEFFICIENTS = 6, 500

# Multiplications that an automatic length may spend: some ten seconds' worth.
_BUDGET = 2e10


class PolyaTreeQuantileRegressor(BayesianDesignModel, UnweightedRegressor):
    """Every quantile of every target, and of any combination of them, from one fit.

    The model is y = xB + (xΓ)∘e: location and scale are linear in x, and the errors' joint
    shape is learned by a Pólya tree. It assumes that this shape is the same at every x.

    Parameters
    ----------
    quantile : float, default=0.5
        The quantile of ``predict``, ``coef_``, ``intercept_`` and ``coef_table``.
    formula : str, optional
        A right-hand side with an intercept. By default each column of X is a term.
    tree_depth : int or "auto", default="auto"
        Levels of the tree: 3 for up to three targets, else 2.
    smooth : bool, default=True
        Whether to share each row among neighbouring leaves. That gives a generalised
        posterior, which mixes well. The exact tree mixes badly unless errors are near normal.
    jitter : float or array-like of shape (p,), optional
        The rounding step of tied targets, across which they are spread uniformly. A Series
        is matched to the targets by name.
    handle_unknown : {"error", "warn"}, default="error"
        Whether a factor level unseen in ``fit`` raises, or is treated as the most
        frequent level under a warning.
    n_draws, n_warmup : int or "auto", default="auto"
        Draws that each chain keeps and discards: 1000 and 500, or fewer for large data.
    n_chains : int, default=4
        Number of chains.
    random_state : int, RandomState or Generator, optional
        The same value gives the same draws, whatever ``n_jobs`` is.
    n_jobs : int, optional
        Threads that run the chains; -1 for all cores.
    verbose : bool, default=False
        Whether to show a progress bar after the warm-up.

    Attributes
    ----------
    posterior_ : Posterior
        Draws of ``intercept``, ``coef`` and ``scale_coef``.
    coef_ : ndarray of shape (p, k), or (k,) for a 1-D y
        The slopes of ``quantile``.
    intercept_ : ndarray of shape (p,), or float for a 1-D y
        Its intercepts.
    scale_coef_ : ndarray shaped like ``coef_``
        The spread at x is 1 + ``scale_coef_`` · (x − the training mean).
    design_names_, target_names_ : list of str
        Names of the k design columns and the p targets, of which there may be up to 6.
    n_samples_, n_features_in_ : int
        Rows and columns of X.
    feature_names_in_ : ndarray of str
        The columns' names, if X was a frame.

    Examples
    --------
    >>> from statsmodels.datasets import engel
    >>> from skmv import PolyaTreeQuantileRegressor
    >>> homes = engel.load_pandas().data
    >>> model = PolyaTreeQuantileRegressor(random_state=0).fit(homes[["income"]], homes["foodexp"])
    >>> model.predict_quantiles(homes[["income"]], [0.1, 0.5, 0.9]).shape
    (235, 3)
    """

    _ordinary_autocorrelation = 8
    _mixing_remedy = "drop columns or targets that nearly repeat others"

    def __init__(
        self,
        *,
        quantile: float = 0.5,
        formula: str | None = None,
        tree_depth: int | str = "auto",
        smooth: bool = True,
        jitter: Any = None,
        handle_unknown: str = "error",
        n_draws: int | str = "auto",
        n_warmup: int | str = "auto",
        n_chains: int = 4,
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.quantile = quantile
        self.formula = formula
        self.tree_depth = tree_depth
        self.smooth = smooth
        self.jitter = jitter
        self.handle_unknown = handle_unknown
        self._keep_chain_parameters(n_draws, n_warmup, n_chains, random_state, n_jobs, verbose)

    def fit(self, X: Data, y: Data) -> Self:
        """Draw from the posterior, and check the model's assumption.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors.
        y : array-like or frame of shape (n, p) or (n,)
            Up to 6 targets, without gaps.

        Returns
        -------
        self
        """
        with self._fitting():
            self._quantile = check_probability("quantile", self.quantile, 0.5)
            self._smooth, rng = check_flag("smooth", self.smooth), as_generator(self.random_state)
            design, Y, labels = self._read(X, y)
            names, steps = self._targets.names, self._jitter()
            spread = Y + steps * rng.uniform(-0.5, 0.5, Y.shape)
            scaling = Scaling.of(self._design, design, spread, names, self._depth(len(names)))
            self._caution_each(scaling.cautions)
            bootstrap, families = self._draw(scaling.data, rng)
            grids = bootstrap.quantiles()
            joint = JointErrors.of(bootstrap, families, grids, rng)
            self._draws = scaling.restore(bootstrap.thetas, grids, joint)
            self._keep_draws()

            notes = [ties(*target) for target in zip(names, Y.T, steps, strict=True)]
            errors = errors_under(scaling.data, bootstrap.thetas.mean(axis=0))
            far = [outliers(names[k], e, labels) for k, e in enumerate(errors) if not notes[k]]
            if scaling.exact:
                exact = listing(names[k] for k in scaling.exact)
                notes.append(f"X fits the target {exact} exactly, so its spread means nothing.")
            if not any(notes):
                notes.append(self._misfit(design, spread))
            for note in filter(None, far + notes):
                self._caution(note)
        return self

    def _misfit(self, design: Floats, Y: Floats) -> str | None:
        X, names = np.c_[np.ones(len(Y)), design], self._targets.names
        fitted = X @ self._draws.coefficients(CHECKED_LEVELS).mean(axis=0).mT
        note = misfit(design, Y[:, :, None] < fitted.transpose(1, 2, 0), self._design.names, names)
        return note and note + vanishing_spread(X @ self._draws.scale.mean(axis=0).T, names)

    def _read(self, X: Data, y: Data) -> tuple[Floats, Floats, pd.Index]:
        table = self._training_table(X)
        targets, self._targets = target_table(y)
        check_paired(table, targets)
        if len(targets.names) > _MAX_TARGETS:
            raise ValueError(
                f"y has {len(targets.names)} targets, and the tree takes at most {_MAX_TARGETS}. "
                "Fit them in smaller sets."
            )
        remedy = "The tree needs complete rows. BayesianSURRegressor uses every observed target."
        Y, self.n_samples_ = target_values(targets, gap_remedy=remedy), table.n_rows
        if flat := [
            name for name, values in zip(targets.names, Y.T, strict=True) if not np.ptp(values)
        ]:
            raise ValueError(
                f"The target {listing(flat)} is constant in these {len(Y)} sample(s), so it has no "
                "quantiles to fit. Drop it from y."
            )
        rows = self._learn_design(table, self.formula, True)
        if not self._design.intercept:
            raise ValueError("The quantiles differ by their intercepts. Remove '0 +' or '- 1'.")
        if (size := (1 + rows.shape[1]) * Y.shape[1]) > _MAX_COEFFICIENTS:
            raise ValueError(
                f"The model has {size:,} coefficients, and the limit is {_MAX_COEFFICIENTS}. Use "
                "fewer columns or targets, or ordinary quantile regression."
            )
        # The chains would magnify the rounding errors that another memory layout brings.
        return np.ascontiguousarray(rows[:]), np.ascontiguousarray(Y), table.row_labels

    def _jitter(self) -> Floats:
        q, given = len(self._targets.names), 0.0 if self.jitter is None else self.jitter
        steps = self._per_target("jitter", given)
        if steps.shape not in ((), (q,)) or (steps < 0).any():
            raise ValueError(
                f"jitter must be a rounding step, or {q} of them, not negative: {self.jitter!r}."
            )
        return np.broadcast_to(steps, q)

    def _per_target(self, name: str, value: Any) -> Floats:
        names = list(self._targets.names)
        if isinstance(value, pd.Series):
            if unknown := [key for key in value.index if isinstance(key, str) and key not in names]:
                warn(
                    f"{name} has the label {listing(unknown)}, which is no target, so it is read "
                    f"by position, in the order {listing(names)}. Use those labels."
                )
            else:
                value = by_label(value, names, f"The labels of {name}")
        return finite_array(name, value)

    def _depth(self, q: int) -> int:
        if isinstance(self.tree_depth, str) and self.tree_depth == "auto":
            return 3 if q <= 3 else 2
        depth, deepest = check_count("tree_depth, unless 'auto',", self.tree_depth), min(6, 15 // q)
        if depth > deepest:
            raise ValueError(f"tree_depth may be at most {deepest} for {q} target(s), not {depth}.")
        return depth

    def _draw(self, data: TreeData, rng: np.random.Generator) -> tuple[Bootstrap, Integers]:
        """Run the chains. Return their pooled draws of θ, and of G₀."""
        (q, n), P, n_threads = data.Y.shape, len(data.X), count_threads(self.n_jobs)
        d, work = (
            parts(q, P)[-1].stop,
            8 * (n * (q * (4 * P + 30) + 8 * 2**q) + 60 * 2 ** (q * data.depth)),
        )
        lengths = self._plan(q * (len(GRID) + 4 * P) + 2 * d, _BUDGET / work, least=500, warmup=0.5)
        if 64 * lengths.n_warmup * d > MAX_BYTES:
            raise ValueError(
                f"A warm-up of {lengths.n_warmup:,} draws would take over {MAX_BYTES / 1e9:g} GB, "
                "since they are kept to tune the sampler. Lower n_warmup."
            )
        from skmv.quantile._sampler import warm_up

        records = np.empty((lengths.n_chains, lengths.n_draws, 2 * d + 2))
        with explaining_singularity():
            chains = warm_up(data, lengths.n_chains, lengths.n_warmup, n_threads, rng)
            steppers = [
                c.stepper(data, self._smooth, False, out)
                for c, out in zip(chains, records, strict=True)
            ]
            run_chains(steppers, lengths.n_draws, n_threads, self.verbose)
        thetas, families = records[:, :, :d].reshape(-1, d), records[:, :, -2].ravel().astype(int)
        return Bootstrap(data, thetas, int(rng.integers(2**63))), families

    def _by_chain(self, draws: Floats) -> Floats:
        return draws.reshape(self._lengths.n_chains, self._lengths.n_draws, *draws.shape[1:])

    def _keep_draws(self) -> None:
        coefficients = self._by_chain(self._draws.coefficients(np.array([self._quantile]))[:, 0])
        parameters = self._coefficient_parameters(
            coefficients, np.ones(coefficients.shape[2:], bool)
        )
        slopes = self._targets.shaped(self._by_chain(self._draws.scale[:, :, 1:]), axis=2)
        self._keep_posterior(
            parameters | {"scale_coef": Parameter(slopes, parameters["coef"].axes)}
        )

    def _design_rows(self, table: Table) -> Floats:
        """Return the design with its constant, with a warning where the scale is not positive."""
        X = np.c_[np.ones(table.n_rows), self._rows(table)[:]]
        collapsed = X @ self._draws.scale.mean(axis=0).T < SCALE_FLOOR
        if collapsed.any():
            names = np.array(self._targets.names)[collapsed.any(axis=0)]
            warn(
                f"The fitted scale of {listing(names)} is not positive at "
                f"{collapsed.any(axis=1).sum()} row(s), which lie outside the training data. "
                "Their quantiles are kept in order, but are not reliable."
            )
        return X

    def _means(self, table: Table) -> Floats:
        blocks = self._draws.of_targets(self._design_rows(table), np.array([self._quantile]))
        return np.concatenate([block.mean(axis=1)[..., 0] for block in blocks])

    def _predictive(self, table: Table, noise: Floats) -> TreePredictive:
        line = None if noise.any() else self._quantile
        return TreePredictive(self._draws, self._design_rows(table), line)

    def _quantile_blocks(self, X: Data, quantiles: Any, contrast: Any) -> Iterator[Floats]:
        """Return blocks of rows of the quantiles under each draw, in the shape of the result."""
        rows, levels = self._design_rows(self._table(X)), _levels(quantiles)
        if contrast is None:
            return (self._targets.shaped(b, axis=2) for b in self._draws.of_targets(rows, levels))
        names, weights = self._targets.names, self._per_target("contrast", contrast)
        if weights.shape != (len(names),) or not weights.any():
            raise ValueError(
                f"contrast must hold {len(names)} weights, not all zero, for {listing(names)}, not "
                f"{contrast!r}."
            )
        return self._draws.of_contrast(rows, levels, weights)

    def predict_quantiles(self, X: Data, quantiles: Any, *, contrast: Any = None) -> Floats:
        """Predict any quantiles. They never cross.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors.
        quantiles : array-like of shape (m,)
            Levels strictly between 0 and 1.
        contrast : array-like of shape (p,), optional
            Weights of a combination of the targets, such as ``[-1, 1]`` for a change. A
            Series is matched to the targets by name.

        Returns
        -------
        ndarray of shape (n, p, m), or (n, m) with a contrast or after a fit to a 1-D y
        """
        return np.concatenate(
            [b.mean(axis=1) for b in self._quantile_blocks(X, quantiles, contrast)]
        )

    def predict_quantile_interval(
        self, X: Data, quantiles: Any, confidence_level: float = 0.95, *, contrast: Any = None
    ) -> tuple[Floats, Floats]:
        """Return the credible band of each quantile.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors.
        quantiles : array-like of shape (m,)
            Levels strictly between 0 and 1.
        confidence_level : float, default=0.95
            The posterior probability in each band.
        contrast : array-like of shape (p,), optional
            Weights of a combination of the targets.

        Returns
        -------
        lower, upper : ndarray
            Each shaped like the result of ``predict_quantiles``.
        """
        return central(self._quantile_blocks(X, quantiles, contrast), check_level(confidence_level))

    def quantile_table(self, quantiles: Any, confidence_level: float = 0.95) -> pd.DataFrame:
        """Return the coefficients of any quantiles.

        Parameters
        ----------
        quantiles : array-like of shape (m,)
            Levels strictly between 0 and 1.
        confidence_level : float, default=0.95
            The posterior probability in each interval.

        Returns
        -------
        DataFrame
            The columns of ``coef_table``, under the index ``(quantile, target, coefficient)``.
        """
        own, levels = self._coefficient_labels(), _levels(quantiles)
        labels = [(level, *label) for level in levels.tolist() for label in own]
        draws = self._by_chain(self._draws.coefficients(levels).reshape(-1, len(labels)))
        index = labelled_index(labels, ["quantile", "target", "coefficient"])
        return draws_table(draws, index, confidence_level, ("r_hat", "ess_bulk"))

    def summary(self) -> Summary:
        """Return a report on the fit, to print or to show in a notebook."""
        table = self.coef_table()
        facts = {
            "Targets": ", ".join(self.target_names_),
            "Rows used": self.n_samples_,
            "Tree": "smoothed, a generalised posterior" if self._smooth else "exact",
        }
        tables = {f"Coefficients of the {self._quantile:g} quantile, with 95% intervals": table}
        if self.design_names_:
            spread = self.posterior_._parameters["scale_coef"]
            index = pd.Index(spread.labels("scale_coef"))
            tables["Change in spread"] = draws_table(
                spread.scalars(), index, 0.95, ("r_hat", "ess_bulk")
            )
        return Summary(
            "Pólya tree quantile regression", facts | self._chain_facts(), tables, self._cautions
        )


def _levels(quantiles: Any) -> Floats:
    levels = np.atleast_1d(finite_array("quantiles", quantiles))
    if levels.ndim != 1 or not len(levels) or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(
            f"quantiles must lie strictly between 0 and 1, such as [0.1, 0.5], not {quantiles!r}."
        )
    return levels
