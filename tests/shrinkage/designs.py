"""Data for many predictors, and for errors that are not normal."""

import numpy as np
from sklearn.datasets import load_digits

#: Rows, features and targets.
DESIGNS = {
    "sparse": (100, 300, 10),
    "dense": (100, 300, 10),
    "rank 2": (150, 80, 30),
    "tall": (500, 20, 5),
    "digits": (150, 32, 32),
}
ERRORS = ["lognormal", "count", "heavy"]


def correlated(rng, n, p):
    return np.sqrt(0.5) * (rng.normal(size=(n, p)) + rng.normal(size=(n, 1)))


def simulate(name, seed):
    """Return X and y for training, and 1,000 new rows of each."""
    rng, (n, k, p) = np.random.default_rng(seed), DESIGNS[name]
    X, B = rng.normal(size=(n + 1000, k)), rng.normal(size=(k, p))
    if name == "sparse":
        B *= 0.5 * (np.arange(k) < 15)[:, None]
    elif name == "dense":
        factors = rng.normal(size=(len(X), 5)) @ rng.normal(size=(5, k))
        X, B = np.sqrt(0.3) * X + np.sqrt(0.7 / 5) * factors, 0.1 * B
    elif name == "rank 2":
        B = 0.1 * B[:, :2] @ rng.normal(size=(2, p))
    else:
        B *= 0.2
    y = X @ B + correlated(rng, len(X), p)
    if name == "digits":
        X, y = np.hsplit(rng.permutation(load_digits().data)[: len(X)], 2)
    return X[:n], y[:n], X[n:], y[n:]


def with_errors(kind, n, seed):
    rng = np.random.default_rng(seed)
    X, errors = rng.normal(size=(n, 3)), correlated(rng, n, 3)
    if kind == "count":
        return X, rng.poisson(np.exp(0.5 * X + 0.5 * errors))
    return X, X + (np.exp(errors) if kind == "lognormal" else errors * rng.standard_t(2.5, (n, 1)))


def spreading(n, seed):
    """The errors grow fivefold along a column that does not move the means."""
    rng = np.random.default_rng(seed)
    X = rng.random((n, 4))
    return X, X[:, 1:] + (1 + 4 * X[:, :1]) * correlated(rng, n, 3)


def coverage(model, X, y, level):
    """Return that of the regions, of the boxes, and of the single intervals."""
    low, high = model.predict_interval(X, level, simultaneous=True)
    lower, upper = model.predict_interval(X, level)
    return [
        model.predict_region(X, level).contains(y).mean(),
        ((low <= y) & (y <= high)).all(axis=1).mean(),
        ((lower <= y) & (y <= upper)).mean(),
    ]
