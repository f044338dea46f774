"""The multivariate probit classifier."""

from typing import Self

import pandas as pd

from skmv._arguments import check_choice, check_level
from skmv._base._estimator import Estimator, fit_of, keep_fit
from skmv._base._regressor import CoefficientMethods
from skmv._inputs._limits import MAX_COLUMNS
from skmv._inputs._priors import check_kind
from skmv._inputs._training import read_training
from skmv._mcmc._chains import Chains
from skmv._typing import Data, Seed
from skmv.priors import LKJ, MultivariateNormal, Normal
from skmv.probit._fit import ProbitFit, draw_probit, fit_pairwise
from skmv.probit._labels import Labels
from skmv.probit._prediction import ProbitPrediction


class MultivariateProbitClassifier(CoefficientMethods, ProbitPrediction, Estimator[ProbitFit]):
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
        self.n_draws, self.n_warmup, self.n_chains = n_draws, n_warmup, n_chains
        self.random_state, self.n_jobs, self.verbose = random_state, n_jobs, verbose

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
        check_choice("method", self.method, ("mcmc", "pairwise"))
        check_kind("coef_prior", self.coef_prior, (Normal, MultivariateNormal))
        check_kind("correlation_prior", self.correlation_prior, (LKJ,))
        if (lkj := self.correlation_prior or LKJ(4)).sd is not None:
            raise ValueError(
                "correlation_prior must have no sd, since the latents' variances are 1."
            )
        labels = Labels.of(y)
        data = read_training(self, X, y, usable=labels.usable, flatten=True)
        if not 0 < (size := sum(map(len, data.schema.equations))) <= MAX_COLUMNS:
            raise ValueError(
                f"The model has {size:,} coefficients, and needs from 1 to {MAX_COLUMNS:,}. "
                "Change the formula, or the number of columns or labels."
            )
        if self.method == "pairwise":
            return keep_fit(self, fit_pairwise(data, labels, self.coef_prior, lkj.eta))
        return keep_fit(self, draw_probit(data, labels, self.coef_prior, lkj.eta, Chains.of(self)))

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
        return fit_of(self).correlation_table(check_level(confidence_level))
