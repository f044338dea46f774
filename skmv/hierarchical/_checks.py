"""Signs that the groups, or the target, do not suit the model."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse, special

from skmv._linalg._least_squares import LeastSquares
from skmv._linalg._moments import Moments
from skmv._linalg._triangular import column_norms
from skmv._typing import Booleans, Floats, Integers

# The chance, over all columns, of reporting slopes that do not disagree.
_FALSE_ALARMS = 0.001

# A column varies within groups, or between them, if it has this share of its spread there.
_VARIES = 1e-7

_MAX_REPORTED = 3


def unsuited(group: str, sizes: Sequence[int], target: str, y: Floats) -> list[str]:
    """Describe groups that say nothing of their own variance, and a yes/no target."""
    cautions = []
    if len(sizes) == 1:
        cautions.append(
            f"{group!r} has one group, so its effects cannot be told from the fixed ones: "
            "group_sd_, and the intervals of the coefficients that vary, rest on the prior. Check "
            "the column, or fit without a group."
        )
    elif max(sizes) == 1:
        cautions.append(
            f"Every group of {group!r} has one row, as an id of rows has, so the groups' effects "
            "cannot be told from the errors: group_sd_ and sigma_ rest on the prior. Name a "
            "column that rows share, or fit without a group."
        )
    if y.min() < y.max() and ((y == y.min()) | (y == y.max())).all():
        cautions.append(
            f"The target {target!r} has two values, and this model of normal errors is no model "
            "of a yes/no outcome: predictions can leave that range, and intervals and variances "
            "mislead. skmv has none with groups. If each group has the same few occasions, give "
            "each a column of y in MultivariateProbitClassifier; else use lme4's glmer or Bambi."
        )
    return cautions


def disagreeing_slopes(
    rows: Floats, codes: Integers, names: Sequence[str], group: str
) -> list[str]:
    """Describe the columns of [X y] whose slope within groups is clearly not that between them.

    The model has one slope for both, which holds only if the groups' effects are unrelated to
    their means of the column (Mundlak 1978). Each variance is the larger of the classical one
    and a sandwich over groups, so that slopes which vary by group raise no alarm.
    """
    sizes, (n, k) = np.bincount(codes), (len(rows), len(names))
    members = sparse.csr_array((np.ones(n), (codes, np.arange(n))))
    data = rows - rows.mean(axis=0)
    means, least = members @ data / sizes[:, None], _VARIES * column_norms(data)
    data -= means[codes]
    data[:, column_norms(data) <= least] = 0.0
    means[:, column_norms(means * np.sqrt(sizes)[:, None]) <= least] = 0.0
    if not (data.any(axis=0) & means.any(axis=0))[:k].any():
        return []
    within, within_variance, has_within, df_within = _slopes(data, members, len(sizes))
    between, between_variance, has_between, df = _slopes(means, None, 0)
    tested = np.flatnonzero(has_within & has_between & (within_variance + between_variance > 0))
    if not len(tested) or min(df, df_within) < 1:
        return []
    t = np.abs(within - between)[tested] / np.sqrt((within_variance + between_variance)[tested])
    p_values = 2 * special.stdtr(min(df, df_within), -t) * len(tested)
    clearest = [tested[j] for j in np.argsort(-t)[:_MAX_REPORTED] if p_values[j] < _FALSE_ALARMS]
    return [
        f"The slope of {names[j]!r} is {within[j]:.3g} within groups and {between[j]:.3g} between "
        "them, and the model has one slope for both. Add the group's mean of that column as a "
        f"predictor, from groupby({group!r}).transform('mean'); for a level of a factor, that "
        "is its share of the group's rows. The column's own coefficient is then the slope within "
        "groups, and the mean's is what the slope between them adds."
        for j in clearest
    ]


def _slopes(
    data: Floats, members: sparse.csr_array | None, n_means: int
) -> tuple[Floats, Floats, Booleans, int]:
    """Regress the last column on the others: slopes, variances, which are estimable, and df.

    ``members`` sums rows by group, after ``n_means`` means were taken from them. Without it each
    row is a group.
    """
    X, y = data[:, :-1], data[:, -1:]
    fit = LeastSquares.solve(Moments.of(X, y), 1, intercept=True)
    df, basis = len(data) - max(n_means - 1, 0) - fit.rank, fit.whiten(X)
    scores, leverage = basis * (y - fit.predict(X)), (basis**2).sum(axis=1)
    if members is None:  # HC3
        scores /= np.maximum(1 - leverage, 1e-8)[:, None]
    else:
        scores = members @ scores * np.sqrt(n_means / max(n_means - 1, 1))
    sandwich = column_norms(scores @ fit.whitener.T) ** 2
    classical = fit.residual_products[0, 0] / max(df, 1) * (fit.whitener**2).sum(axis=1)
    estimable = fit.is_estimable(np.eye(len(fit.coef))) & fit.whitener.any(axis=1)
    return fit.coef[1:, 0], np.maximum(sandwich, classical)[1:], estimable[1:], df
