"""Quantile regression of several targets with a Pólya tree."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import pandas as pd

from skmv._arguments import (
    check_level,
)
from skmv._base._estimator import Estimator, fit_of, keep_fit
from skmv._base._reading import new_rows
from skmv._base._regressor import CoefficientMethods, RegressorMethods
from skmv._base._unweighted import JointMethods
from skmv._inputs._training import read_training
from skmv._mcmc._chains import Chains
from skmv._mcmc._posterior import draws_table
from skmv._messages import listing
from skmv._report._tables import labelled_index
from skmv._typing import Data, Floats, Seed
from skmv.quantile._fit import QuantileFit, draw_quantiles
from skmv.quantile._quantiles import central
from skmv.quantile._settings import TreeSettings, per_target, read_levels, usable_rows


class PolyaTreeQuantileRegressor(
    CoefficientMethods, JointMethods, RegressorMethods, Estimator[QuantileFit]
):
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
        self.n_draws, self.n_warmup, self.n_chains = n_draws, n_warmup, n_chains
        self.random_state, self.n_jobs, self.verbose = random_state, n_jobs, verbose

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
        data = read_training(self, X, y, usable=usable_rows)
        return keep_fit(
            self, draw_quantiles(data, TreeSettings.of(self, data.schema), Chains.of(self))
        )

    def _quantile_blocks(self, X: Data, quantiles: Any, contrast: Any) -> Iterator[Floats]:
        """Return blocks of rows of the quantiles under each draw, in the shape of the result."""
        fit = fit_of(self)
        rows = fit.design(new_rows(self, X))
        levels = read_levels(quantiles)
        targets = fit.schema.targets
        if contrast is None:
            return (targets.shaped(b, axis=2) for b in fit.draws.of_targets(rows, levels))
        names, weights = targets.names, per_target("contrast", contrast, targets.names)
        if weights.shape != (len(names),) or not weights.any():
            raise ValueError(
                f"contrast must hold {len(names)} weights, not all zero, for {listing(names)}, not "
                f"{contrast!r}."
            )
        return fit.draws.of_contrast(rows, levels, weights)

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
        fit, levels = fit_of(self), read_levels(quantiles)
        labels = [(level, *label) for level in levels.tolist() for label in fit.schema.labels()]
        draws = fit.draws.coefficients(levels).reshape(*fit.sample["coef"].shape[:2], len(labels))
        index = labelled_index(labels, ["quantile", "target", "coefficient"])
        return draws_table(draws, index, confidence_level)
