"""A predictor that varies mostly between groups, and groups that say nothing."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special

from skmv import HierarchicalRegressor, MultivariateLinearRegression
from tests.support import close

DISAGREE = r"slope of 'x' is [12][.\d]* within groups and .* between them.*transform\('mean'\)"


def two_slopes(spread=20, noise=0.3, m=30):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(m), 5)
    base, w = spread * rng.normal(size=m), rng.normal(size=5 * m)
    y = 2 * w + rng.normal(size=m)[g] + noise * rng.normal(size=5 * m)
    return pd.DataFrame({"x": base[g] + w, "g": g, "z": rng.normal(size=5 * m)}), y


def fit(formula, X, y):
    return HierarchicalRegressor(formula=formula, random_state=0).fit(X, y)


def within_slope(X, y):
    table = MultivariateLinearRegression(formula="x + C(g)").fit(X, y).coef_table()
    return table.loc[("y0", "x")]


@pytest.mark.parametrize(
    ("formula", "design"),
    [
        ("x + (1 | g)", {}),
        ("x + (1 | g)", {"m": 8}),
        ("x + (1 | g)", {"spread": 1e4, "noise": 0.01}),
        ("x + (x | g)", {}),
        ("x + z + (z | g)", {}),
    ],
)
def test_the_dominant_mode_is_found(formula, design):
    X, y = two_slopes(**design)
    with pytest.warns(UserWarning, match=DISAGREE):
        model = fit(formula, X, y)
    found, expected = model.coef_table().loc[("y0", "x")], within_slope(X, y)
    assert abs(found["estimate"] - expected["estimate"]) < 0.6 * expected["std_error"]
    close(found["std_error"], expected["std_error"], 0.2)
    assert "within groups" in str(model.summary())


def test_the_remedy_gives_the_slope_within_groups():
    X, y = two_slopes(spread=2000)  # here the mode between groups is the higher
    with pytest.warns(UserWarning, match=DISAGREE):
        fit("x + (1 | g)", X, y)
    model = fit("x + m + (1 | g)", X.assign(m=X["x"].groupby(X["g"]).transform("mean")), y)
    close(model.coef_[0], within_slope(X, y)["estimate"], 0.002)


def test_rival_modes_get_their_shares():
    X, y = two_slopes(noise=1.04)
    with pytest.warns(UserWarning, match=DISAGREE):
        model = fit("x + (1 | g)", X, y)
    # Quadrature over τ and σ under the default priors, whose width the upper mode sets.
    data = np.c_[np.ones(150), (X["x"] - X["x"].mean()) / X["x"].std(ddof=0), y - y.mean()]
    means = data.reshape(30, 5, 3).mean(axis=1)
    width = 2.5 * 2.1 * X["x"].std(ddof=0)
    tau, sigma = np.meshgrid(np.geomspace(1e-3, 200, 400), np.geomspace(0.6, 4, 150))
    share = (tau**2 / (sigma**2 + 5 * tau**2))[..., None, None]
    G = (data.T @ data - 25 * share * (means.T @ means)) / sigma[..., None, None] ** 2
    K = np.linalg.cholesky(G + np.diag([1, 1, 0]) / width**2)
    log_density = (
        -119 * np.log(sigma) - 15 * np.log(sigma**2 + 5 * tau**2) + np.log(tau)
        - np.log(K[..., 0, 0] * K[..., 1, 1]) - K[..., 2, 2] ** 2 / 2
        - (tau / width) ** 2 / 2 - np.log1p((sigma / (2.5 * y.std())) ** 2)
    )  # fmt: skip
    expected = special.softmax(log_density)[tau > 8].sum()
    assert 0.1 < expected < 0.9
    close((model.posterior_["group_sd"] > 8).mean(), expected, atol=0.05)


def test_slopes_that_agree_raise_no_alarm():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(12), 8)
    for _ in range(100):
        x = rng.lognormal(size=12)[g] + rng.normal(size=96)
        y = rng.normal(size=12)[g] + rng.normal(1, 1, 12)[g] * x + rng.normal(size=96)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = HierarchicalRegressor(group_column=1, n_draws=4, n_chains=1, random_state=0)
            model.fit(np.c_[x, g], y)
        assert not [w for w in caught if "within groups" in str(w.message)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X, y: (X.assign(g="all"), y), "'g' has one group"),
        (lambda X, y: (X.assign(g=range(150)), y), "Every group of 'g' has one row"),
        (lambda X, y: (X, y > 0), "'y0' has two values"),
        (lambda X, y: (X, 1 + (y > 0)), "'y0' has two values"),
    ],
)
def test_data_that_do_not_suit_the_model(change, message):
    with pytest.warns(UserWarning, match=message):
        model = fit("z + (1 | g)", *change(*two_slopes()))
    assert message[:12] in str(model.summary())
