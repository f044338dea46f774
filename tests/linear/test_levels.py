"""Intervals, regions and tests hold their level with 12 rows and 4 targets."""

import numpy as np
import pytest
from scipy import stats

from skmv import MultivariateLinearRegression as Model
from tests.support import close, holds_level, survey


@pytest.fixture(scope="module")
def trials():
    rng = np.random.default_rng(2024)
    root = np.linalg.cholesky(0.4 * np.eye(4) + 0.6).T
    X, w = rng.normal(size=(13, 2)), rng.uniform(0.5, 2, 13)
    mean = 1 + X[:, :1] * [1, -1, 2, 0]
    new, weight = X[12:], {"sample_weight": w[12:]}
    results = []
    for _ in range(1500):
        Y = mean + rng.normal(size=(13, 4)) @ root / np.sqrt(w)[:, None]
        model = Model().fit(X[:12], Y[:12], w[:12])
        lower, upper = model.predict_interval(new, 0.9, **weight)
        low, high = model.predict_interval(new, 0.9, kind="confidence")
        all_lower, all_upper = model.predict_interval(new, 0.9, simultaneous=True, **weight)
        results.append(
            {
                "region": model.predict_region(new, 0.9, **weight).contains(Y[12:])[0],
                "mean region": model.predict_region(new, 0.9, kind="confidence").contains(mean[12]),
                "interval": ((lower < Y[12]) & (Y[12] < upper))[0],
                "mean interval": ((low < mean[12]) & (mean[12] < high))[0],
                "simultaneous": ((all_lower < Y[12]) & (Y[12] < all_upper)).all(),
                "t": model.coef_table()["p_value"].to_numpy()[2::3] > 0.1,
                "wilks": model.linear_hypothesis("x1")["p_value"].iloc[0] > 0.1,
                "outlier": model.influence()["outlier_p_value"].iloc[0] > 0.1,
            }
        )
    return {key: [result[key] for result in results] for key in results[0]}


def test_everything_holds_its_level(trials):
    assert np.mean(trials["simultaneous"]) > 0.9
    for key in trials.keys() - {"simultaneous"}:
        holds_level(trials[key], 0.9)


def test_draws_follow_the_region_and_share_parameters():
    X, y = survey(12)
    model = Model(formula="x + z").fit(X, y)
    new = X.iloc[[0, 0]]
    draws = model.sample_y(new, 40_000, random_state=0)
    holds_level(model.predict_region(new[:1], 0.8).contains(draws[0].T), 0.8)
    scale = np.sqrt(model.predict_covariance(new)[0, 1, 1] * 9 / 7)
    assert stats.kstest(draws[0, 1], stats.t(7, model.predict(new)[0, 1], scale).cdf).pvalue > 0.001
    h = model.leverage_[0]
    close(np.corrcoef(draws[:, 0])[0, 1], h / (1 + h), atol=0.02)
    close(model.sample_y(new, 3, random_state=1), model.sample_y(new, 3, random_state=1))
