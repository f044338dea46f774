"""What least squares within groups shows of a hierarchical model's data.

References
----------
Mundlak, Y. (1978). On the pooling of time series and cross section data. Econometrica 46, 69-85.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse, special

from skmv._inputs._training import Training
from skmv._linalg._least_squares import LeastSquares, dependent_targets
from skmv._linalg._moments import Moments
from skmv._linalg._triangular import column_norms
from skmv._typing import Booleans, Floats, Integers

# The chance, over all columns, of reporting slopes that do not disagree.
_FALSE_ALARMS = 0.001

# A column varies within groups, or between them, if it has this share of its spread there.
_VARIES = 1e-7

_MAX_REPORTED = 3


def exactly_fitted(data: Training) -> list[str]:
    """Name the targets of a combination that X and one level's intercepts fit without error."""
    targets = np.arange(data.Y.shape[1])
    # Fewer targets are seen together in more rows, and the relation must hold in those too.
    while 0 < len(involved := _dependent_within_groups(data, targets)) < len(targets):
        targets = involved
    return [data.schema.targets.names[j] for j in involved]


def _dependent_within_groups(data: Training, targets: Integers) -> Integers:
    """Return those in an exact relation on the rows that have them all, if the rows are enough."""
    schema, Y = data.schema, data.Y[:, targets]
    k, p = len(schema.design.names), len(targets)
    complete = np.flatnonzero(~np.isnan(Y).any(axis=1))
    if len(complete) <= p:
        return targets[:0]
    rows = np.hstack([data.X[:], Y])[complete]
    absorbed = [np.zeros(len(rows), dtype=np.intp)] if schema.design.intercept else []
    for grouping, level in zip(schema.groupings, data.grouped, strict=True):
        if grouping.column is not None and grouping.design.intercept:
            absorbed.append(pd.factorize(level.groups[complete])[0])
    for codes in absorbed:
        within, means = _within_and_between(rows, _members(codes))
        fit = LeastSquares.solve(Moments.of(within[:, :k], within[:, k:]), p, intercept=False)
        if len(rows) - len(means) - fit.rank >= p:
            involved = dependent_targets(fit.residual_root, fit.residual_noise)
            if len(involved):
                return targets[involved]
    return targets[:0]


def disagreeing_slopes(
    rows: Floats, codes: Integers, names: Sequence[str], group: str
) -> list[str]:
    """Describe the columns of [X y] whose slope within groups is clearly not that between them.

    The model has one slope for both, which holds only if the groups' effects are unrelated to
    their means of the column (Mundlak 1978). Each variance is the larger of the classical one
    and a sandwich over groups, so that slopes which vary by group raise no alarm.
    """
    members = _members(codes)
    data, means = _within_and_between(rows, members)
    if not (data[:, :-1].any(axis=0) & means[:, :-1].any(axis=0)).any():
        return []
    within, within_variance, has_within, df_within = _slopes(data, members, len(means))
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
    df = len(data) - max(n_means - 1, 0) - fit.rank
    basis = fit.whiten(X)
    scores = basis * (y - fit.predict(X))
    leverage = (basis**2).sum(axis=1)
    if members is None:  # HC3
        scores /= np.maximum(1 - leverage, 1e-8)[:, None]
    else:
        scores = members @ scores * np.sqrt(n_means / max(n_means - 1, 1))
    sandwich = column_norms(scores @ fit.whitener.T) ** 2
    classical = fit.residual_products[0, 0] / max(df, 1) * (fit.whitener**2).sum(axis=1)
    estimable = fit.is_estimable(np.eye(len(fit.coef))) & fit.whitener.any(axis=1)
    return fit.coef[1:, 0], np.maximum(sandwich, classical)[1:], estimable[1:], df


def _members(codes: Integers) -> sparse.csr_array:
    """Return the matrix that sums rows by group."""
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))


def _within_and_between(rows: Floats, members: sparse.csr_array) -> tuple[Floats, Floats]:
    """Split centred columns into departures from their groups' means, and those means."""
    sizes = members.sum(axis=1)
    within = rows - rows.mean(axis=0)
    least = _VARIES * column_norms(within)
    means = members @ within / sizes[:, None]
    within -= members.T @ means
    within[:, column_norms(within) <= least] = 0.0
    means[:, column_norms(means * np.sqrt(sizes)[:, None]) <= least] = 0.0
    return within, means
