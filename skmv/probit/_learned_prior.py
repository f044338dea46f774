"""The default prior on a label's coefficients, where features are many for the rows.

A fixed wide prior then overfits, so the scale is learned. A *feature* is the design columns that
are made from the same columns of X. Each is whitened on its own, so that no unit, origin or coding
matters. Feature b has coefficients γ ~ N(0, I/λ_b), with λ_b ~ Gamma(ν/2, rate νs²/2). That is a
Student t, whose tails give way to a strong or a skewed predictor among many weak ones.
A skewed one is measured by its spread in the rows that it leaves undecided, as in
``_undecided.py``.

s and the λ_b maximise Laplace's approximation to the evidence, by MacKay's iteration. With m and V
the posterior's mode and covariance, and e_b = Σ (1 − λ_b V_jj) the coefficients that data decide,

    λ_b ← (ν + e_b) / (νs² + |m_b|²),    s² ← s² Σ λ_b |m_b|² / Σ e_b.

A few slopes cannot show their scale, and s is then 1, much as Gelman et al. advise. MCMC needs that
prior too where events are few, since a wide one leaves the posterior's mean far outside its mode.
The labels then share the widest of their priors, which lets it be conjugate.

References
----------
Gelman, A., Jakulin, A., Pittau, M. G. and Su, Y.-S. (2008). A weakly informative default prior
distribution for logistic and other regression models. Annals of Applied Statistics 2, 1360-1383.

MacKay, D. J. C. (1992). The evidence framework applied to classification networks. Neural
Computation 4, 720-736.

Tipping, M. E. (2001). Sparse Bayesian learning and the relevance vector machine. Journal of Machine
Learning Research 1, 211-244.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from skmv._inputs._design import Design
from skmv._linalg._moments import Moments
from skmv._linalg._triangular import ROUNDING, column_norms, invert
from skmv._typing import Floats, Integers, Rows
from skmv.probit._coordinates import DEFAULT_SCALE
from skmv.probit._intervals import Outcome
from skmv.probit._margin import fit_margin

# Fewer slopes cannot show their scale. With so many events for each, the likelihood needs no help.
_LEAST_SLOPES, _EVENTS_PER_SLOPE = 10, 10
_NU = 4.0
# A column is skewed if half its rows are within so many standard deviations of its median.
_SKEWED = 0.3
# Where X separates the label the evidence favours ever larger scales, so s has a limit.
_LARGEST_SCALE = 1.0
_MAX_ITERATIONS = 50
# A prior's standard deviation that leaves a whitened coefficient free.
_VAGUE = 1e3


def _n_events(outcome: Outcome) -> float:
    """Count the rows outside the commonest level."""
    return float(outcome.counts.sum() - outcome.counts.max())


def has_few_events(n_slopes: int, outcome: Outcome) -> bool:
    """Tell whether a label's likelihood needs the prior's help."""
    return 0 < _n_events(outcome) < _EVENTS_PER_SLOPE * n_slopes


def are_many(n_slopes: int, outcome: Outcome) -> bool:
    """Tell whether the scale of a label's prior is to be learned."""
    return n_slopes >= _LEAST_SLOPES and has_few_events(n_slopes, outcome)


class Features(NamedTuple):
    """An equation's (P, n) columns with each feature whitened, and the way back to raw ones.

    ``owner`` numbers each column's feature, and is −1 for the constant.
    """

    X: Floats
    to_raw: Floats
    owner: Integers

    @classmethod
    def of(cls, rows: Rows, moments: Moments, design: Design, columns: Integers) -> Self:
        """Whiten the slopes' ``rows``. An aliased direction is only standardised."""
        k, intercept = rows.shape[1], 0 in columns
        owner = _owners(design, columns[columns > 0])
        uncentred = moments.with_constant()[:, 1 : 1 + k] / np.sqrt(moments.weight)
        root = uncentred[int(intercept) :]
        size, spread = column_norms(uncentred), column_norms(root)
        spread = np.where(spread > ROUNDING * size, spread, np.where(size > 0, size, 1.0))
        to_raw = np.diag(1 / spread)
        for feature in np.flatnonzero(np.bincount(owner) > 1):
            own = np.flatnonzero(owner == feature)
            padded = np.pad(root[:, own] / spread[own], ((0, len(own)), (0, 0)))
            _, lengths, axes = np.linalg.svd(padded, full_matrices=False)
            whitener = axes.T / np.where(lengths > 1e-7, lengths, 1.0)
            to_raw[np.ix_(own, own)] = whitener / spread[own, None]
        origin = moments.mean[:k] * intercept
        X = to_raw.T @ (rows[:] - origin).T
        if not intercept:
            return cls(X, to_raw, owner)
        to_raw = np.block([[1.0, -origin @ to_raw], [np.zeros((k, 1)), to_raw]])
        return cls(np.vstack([np.ones(X.shape[1]), X]), to_raw, np.r_[-1, owner])


def _owners(design: Design, slopes: Integers) -> Integers:
    """Give one number to the columns of terms that share a column of X, as in an interaction."""
    linked, source = DisjointSet(), np.empty(1 + len(design.names), dtype=object)
    wanted = set(slopes.tolist())
    for term in design.terms:
        if wanted.intersection(term.columns):
            for name in (used := [*design.of_term(term).columns_used] or [term.name]):
                linked.add(name)
                linked.merge(name, used[0])
            source[term.columns] = used[0]
    return np.unique([str(linked[name]) for name in source[slopes]], return_inverse=True)[1]


def _undecided_widths(features: Features, outcome: Outcome) -> Floats:
    """Return 1 for each column, or for a skewed one 1 over its spread in the undecided rows."""
    widths = np.ones(len(features.X))
    owners, counts = np.unique(features.owner, return_counts=True)
    for j in np.flatnonzero(np.isin(features.owner, owners[(counts == 1) & (owners >= 0)])):
        x = features.X[j] - np.quantile(features.X[j], 0.5, **_by(outcome.weights))
        if not (weights := outcome.weights * (x != 0)).any():
            continue
        if (typical := np.quantile(np.abs(x), 0.5, **_by(weights))) < _SKEWED:
            own = fit_margin(_VAGUE * np.array([np.ones(len(x)), x]), outcome, np.zeros(2))
            weights = outcome.weights * own.derivatives.by_index**2 + 1e-300
            spread = np.sqrt(np.cov(x, aweights=weights, ddof=0))
            widths[j] = 1 / np.clip(spread, typical, 1.0)
    return widths


def _by(weights: Floats) -> dict[str, Any]:
    return {"weights": weights, "method": "inverted_cdf"}


def learn_prior(features: Features, outcome: Outcome) -> tuple[Floats, Floats]:
    """Return the prior's standard deviation for each whitened column, and the latent means."""
    widths = _undecided_widths(features, outcome)
    X, is_slope = features.X * widths[:, None], features.owner >= 0
    owner = features.owner[is_slope]
    # The most that s may shrink, as a ratio of the prior's information to the data's. It fades as
    # the events grow, and keeps intervals from collapsing where the features are all noise.
    most = (2 * len(owner) / _n_events(outcome)) ** 2
    sds, coef, scale = np.where(is_slope, 1.0, _VAGUE), np.zeros(len(X)), 1.0
    for _ in range(_MAX_ITERATIONS):
        fit = fit_margin(X * sds[:, None], outcome, np.zeros(len(X)), coef / sds)
        coef, previous = fit.coef * sds, sds.copy()
        variances = (invert(np.linalg.cholesky(fit.hessian).T) ** 2).sum(axis=1)[: len(X)]
        decided = np.maximum(np.bincount(owner, 1 - variances[is_slope]), 1e-9)
        if len(owner) >= _LEAST_SLOPES:
            scale *= np.sqrt(np.sum(fit.coef[is_slope] ** 2) / decided.sum())
            scale = np.clip(scale, (most * fit.derivatives.total_weight) ** -0.5, _LARGEST_SCALE)
        squares = np.bincount(owner, coef[is_slope] ** 2)
        sds[is_slope] = np.sqrt((_NU * scale**2 + squares) / (_NU + decided))[owner]
        sds[~is_slope] = np.hypot(DEFAULT_SCALE, coef[~is_slope])
        if np.abs(np.log(sds / previous)).max() < 0.01:
            break
    return widths * sds, fit.index
