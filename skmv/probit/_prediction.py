"""The probit's predictions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags

from skmv._arguments import as_generator, check_count
from skmv._base._estimator import fit_of
from skmv._base._reading import counted_rows, new_rows
from skmv._inputs._pairing import check_paired
from skmv._inputs._schema import NewRows
from skmv._inputs._table import is_frame
from skmv._linalg._blocks import by_blocks, row_blocks
from skmv._typing import Data, Floats, Seed
from skmv.probit._fit import ProbitFit
from skmv.probit._patterns import MAX_JOINT_LABELS, Ensemble


class ProbitPrediction(ClassifierMixin):
    """The methods that read a ``ProbitFit`` on new rows."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label, tags.classifier_tags.multi_class = True, False
        return tags

    @property
    def _probit(self: Any) -> ProbitFit:
        return fit_of(self)

    def _probits(self, rows: NewRows) -> Floats:
        return by_blocks(self._probit.ensemble.probits, rows.X)

    def _given(self, X: Data, y: Data, function: Callable[..., Floats]) -> Floats:
        """Apply a function of design rows and signs, where y is one pattern or one for each row."""
        rows, fit = new_rows(self, X), self._probit
        table = rows.table
        if np.ndim(y) == (0 if self._probit.schema.targets.flat else 1) and not is_frame(y):
            y = y.to_frame().T if isinstance(y, pd.Series) and fit.schema.targets.named else [y]
        targets = fit.schema.targets.align(y)
        if targets.n_rows != 1:
            check_paired(table, targets)
        signs = np.broadcast_to(fit.labels.signs(targets), (table.n_rows, len(targets.names)))
        blocks = row_blocks(
            table.n_rows, max(256, 2**22 // (rows.X.shape[1] + signs.shape[1] ** 2))
        )
        return np.concatenate([function(fit.ensemble, rows.X[at], signs[at]) for at in blocks])

    def decision_function(self, X: Data) -> Floats:
        """Return each label's probability on the probit scale: positive where it is predicted.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors.

        Returns
        -------
        ndarray of shape (n, p), or (n,) after a fit to a 1-D y
        """
        probits = self._probits(new_rows(self, X))
        return self._probit.schema.targets.shaped(probits)

    def predict_proba(self, X: Data) -> Floats:
        """Return each label's probability.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors.

        Returns
        -------
        ndarray of shape (n, p)
            P(label = 1). After a fit to a 1-D y, (n, 2) in the order of ``classes_``.
        """
        probits = self._probits(new_rows(self, X))
        return special.ndtr(probits * [-1, 1] if self._probit.schema.targets.flat else probits)

    def predict(self, X: Data) -> np.ndarray:
        """Predict each label by its own probability.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors.

        Returns
        -------
        ndarray of shape (n, p), or (n,) after a fit to a 1-D y
        """
        return self._probit.labels.decode(self._probits(new_rows(self, X)) > 0)

    def predict_joint(self, X: Data) -> np.ndarray:
        """Predict the most probable vector of labels, for up to 25 labels.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors.

        Returns
        -------
        ndarray of shape (n, p), or (n,) after a fit to a 1-D y
        """
        rows = new_rows(self, X).X
        if (p := len(self._probit.schema.targets.names)) > MAX_JOINT_LABELS:
            raise ValueError(
                f"predict_joint searches among 2**p patterns, and takes at most {MAX_JOINT_LABELS} "
                f"labels, not {p}. Use predict, or rank candidates by predict_joint_proba."
            )
        return self._probit.labels.decode(by_blocks(self._probit.ensemble.most_probable, rows) > 0)

    def log_density(self, X: Data, y: Data) -> Floats:
        """Return the log probability of the labels in y, with the latent values integrated out.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors.
        y : array-like or frame of shape (n, p) or (p,)
            A pattern for each row, or one for all. NaN stands for either value.

        Returns
        -------
        ndarray of shape (n,)
        """
        return self._given(X, y, Ensemble.log_probability)

    def predict_joint_proba(self, X: Data, y: Data) -> Floats:
        """Return the probability of the labels in y.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors.
        y : array-like or frame of shape (n, p) or (p,)
            A pattern for each row, or one for all. NaN stands for either value.

        Returns
        -------
        ndarray of shape (n,)
        """
        return np.exp(self.log_density(X, y))

    def predict_conditional_proba(self, X: Data, y: Data) -> Floats:
        """Return each label's probability given those that are known.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors.
        y : array-like or frame of shape (n, p) or (p,)
            The known labels, with NaN for the others.

        Returns
        -------
        ndarray of shape (n, p), or (n,) after a fit to a 1-D y
            P(label = 1), which is 0 or 1 for a known label.
        """
        probabilities = self._given(X, y, Ensemble.conditional)
        return self._probit.schema.targets.shaped(probabilities)

    def sample_y(self, X: Data, n_samples: int = 1, random_state: Seed = None) -> np.ndarray:
        """Draw new labels. After MCMC, the rows of one sample share a draw of the parameters.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors.
        n_samples : int, default=1
            Draws for each row.
        random_state : int, RandomState or Generator, optional
            The source of randomness.

        Returns
        -------
        ndarray of shape (n, p, n_samples), or (n, n_samples) after a fit to a 1-D y
        """
        rows, rng = new_rows(self, X).X, as_generator(random_state)
        every = self._probit.all_draws()
        picked = rng.integers(len(every.coef), size=check_count("n_samples", n_samples))
        draws = Ensemble(every.coef[picked], every.correlation[picked], 0)
        means = by_blocks(draws.means, rows).transpose(0, 2, 1)
        errors = np.linalg.cholesky(draws.correlation) @ rng.standard_normal(means.shape[::-1])
        return self._probit.labels.decode(means + errors.T > 0)

    def score(self, X: Data, y: Data, sample_weight: Data = None) -> float:
        """Return the share of rows whose observed labels are all predicted rightly.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors.
        y : array-like or frame of shape (n, p) or (n,)
            The true labels. A row with none observed does not count.
        sample_weight : array-like of shape (n,), optional
            Weights of the rows.

        Returns
        -------
        float
        """
        rows, data = counted_rows(self, X, y, sample_weight)
        signs = self._probit.labels.signs(data.y)
        weights = signs.any(axis=1) * (1.0 if data.weights is None else data.weights)
        if not weights.any():
            raise ValueError("y has no observed label to score.")
        right = (np.where(self._probits(rows) > 0, signs, -signs) >= 0).all(axis=1)
        return float(np.average(right, weights=weights))
