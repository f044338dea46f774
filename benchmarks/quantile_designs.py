"""Six simulation designs for y = xB + (xΓ)∘e, with two uniform covariates and two targets."""

import warnings

import numpy as np
import statsmodels.api as sm
from scipy import special

from skmv import PolyaTreeQuantileRegressor

LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
POINTS = np.array([[0, 0], [0.7, 0.7], [-0.7, 0.7], [0.7, -0.7], [-0.7, -0.7]])
FLAT, STEEP = np.ones((2, 3)), np.array([[1, 2, 3], [1, 1, 1]])
EVEN, FANNED = np.array([[1, 0, 0]] * 2), np.array([[1, 0.4, 0], [1, -0.3, 0.3]])


def correlated(rng, n):
    return rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], n)


def two_modes(rng, n):
    centres = np.c_[rng.choice([-1.35, 1.35], n), np.full(n, 0.28)]
    return centres + rng.multivariate_normal([0, 0], [[0.15, 0.02], [0.02, 0.04]], n)


#: Rows, B, Γ and the errors of each design.
DESIGNS = {
    "M1": (100, FLAT, EVEN, lambda rng, n: rng.standard_normal((n, 2))),
    "M2": (100, STEEP, EVEN, correlated),
    "M3": (100, FLAT, EVEN, two_modes),
    "M4": (100, STEEP, np.array([[1, 0, 0], [1, -0.5, 0.5]]), two_modes),
    "Skew": (1000, STEEP, FANNED, lambda rng, n: np.exp(0.75 * correlated(rng, n)) - 1),
    "Heavy": (
        1000,
        STEEP,
        FANNED,
        lambda rng, n: correlated(rng, n) / np.sqrt(rng.chisquare(3, (n, 1)) / 3),
    ),
}


def simulate(name, rng, n=None):
    size, B, gamma, errors = DESIGNS[name]
    design = sm.add_constant(rng.uniform(-1, 1, (n or size, 2)))
    return design[:, 1:], design @ B.T + design @ gamma.T * errors(rng, len(design))


def truth(name):
    """Return the (level, target, covariate) slopes, and y₂ − y₁'s (point, level) quantiles."""
    _, B, gamma, errors = DESIGNS[name]
    e = errors(np.random.default_rng(0), 2_000_000)
    quantiles = np.quantile(e, LEVELS, axis=0)
    if errors is two_modes:
        quantiles[2, 0] = 0.0  # between the modes, a sample says little about the median
    changes = [
        np.quantile((B @ x + gamma @ x * e) @ [-1, 1], LEVELS) for x in np.c_[np.ones(5), POINTS]
    ]
    return B[:, 1:] + quantiles[:, :, None] * gamma[:, 1:], np.array(changes)


def responders(rng, n, correlation=None):
    """Return two arms, and a target in which a fifth of the treated gain 3.

    With a ``correlation``, it is the second of two targets, and the first has no effect.
    """
    arm, y = np.repeat([0.0, 1.0], n // 2), rng.normal(size=n)
    gains = 3 * arm * (rng.random(n) < 0.2)
    if correlation is None:
        return arm[:, None], y + gains
    second = correlation * y + np.sqrt(1 - correlation**2) * rng.normal(size=n)
    return arm[:, None], np.c_[y, second + gains]


def responder_effects():
    """Return the effect at each level."""
    axis = np.linspace(-5, 8, 10_000)
    treated = np.interp(LEVELS, 0.8 * special.ndtr(axis) + 0.2 * special.ndtr(axis - 3), axis)
    return treated - special.ndtri(LEVELS)


def ordinary(X, y):
    return np.array([sm.QuantReg(y, sm.add_constant(X)).fit(level).params for level in LEVELS])


def study(name, n_replicates, estimator=PolyaTreeQuantileRegressor, **parameters):
    """Return mean squared errors beside ordinary quantile regression's, coverage, and alarms.

    Every estimator gets the same data. "mse" and "their mse" are the slopes', by level and target.
    """
    rng, (slopes, changes), rows = np.random.default_rng(0), truth(name), []
    for replicate in range(n_replicates):
        X, Y = simulate(name, rng)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = estimator(random_state=replicate, **parameters).fit(X, Y)
            messages = " ".join(str(warning.message) for warning in caught)
            theirs = np.stack([ordinary(X, y)[:, 1:] for y in Y.T], axis=1)
            their_changes = np.c_[np.ones(5), POINTS] @ ordinary(X, Y @ [-1, 1]).T
        whole = model.quantile_table(LEVELS, 0.9)
        table = whole.drop("Intercept", level="coefficient")
        ours = table["estimate"].to_numpy().reshape(slopes.shape)
        new_X, new_Y = simulate(name, np.random.default_rng(1 + replicate), 500)
        with warnings.catch_warnings(action="ignore"):
            our_changes = model.predict_quantiles(POINTS, LEVELS, contrast=[-1, 1])
            low, high = model.predict_quantile_interval(POINTS, LEVELS, 0.9, contrast=[-1, 1])
            bottom, top = model.predict_interval(new_X, 0.9)
        covered = (table["lower"] < slopes.ravel()) & (slopes.ravel() < table["upper"])
        rows.append(
            {
                "mse": np.mean((ours - slopes) ** 2, axis=2),
                "their mse": np.mean((theirs - slopes) ** 2, axis=2),
                "coverage": covered.mean(),
                "prediction coverage": np.mean((bottom < new_Y) & (new_Y < top)),
                "contrast mse": np.mean((our_changes - changes) ** 2),
                "their contrast mse": np.mean((their_changes - changes) ** 2),
                "contrast coverage": np.mean((low < changes) & (changes < high)),
                "alarms": "seems to change" in messages,
                "joint alarms": "take it as constant" in str(model.summary()),
                "unmixed": "chains disagree" in messages or whole["r_hat"].max() > 1.05,
            }
        )
    means = {key: np.mean([row[key] for row in rows], axis=0) for key in rows[0]}
    return means | {
        "ratio": np.mean(means["mse"].sum(axis=1) / means["their mse"].sum(axis=1)),
        "contrast ratio": means["contrast mse"] / means["their contrast mse"],
    }
