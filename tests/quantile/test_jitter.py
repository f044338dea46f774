"""Rounded targets."""

import numpy as np
import pytest
from scipy import special

from skmv import MixtureQuantileRegressor, PolyaTreeQuantileRegressor
from skmv.quantile._jitter import _cells
from tests.support import close

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

SHORT = {"n_draws": 100, "n_warmup": 100, "n_chains": 1, "random_state": 0}
both = pytest.mark.parametrize("estimator", [PolyaTreeQuantileRegressor, MixtureQuantileRegressor])
X, NOISE = np.random.default_rng(0).normal(size=(2, 500, 1))
EXACT = (3 + 0.25 * X + 0.7 * NOISE)[:, 0]
WHOLE = EXACT.round()


def step_of(y):
    return _cells(np.asarray(y, dtype=float)).sum(axis=0).max()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("whole", [WHOLE, WHOLE[:15], (30 * EXACT).round(), WHOLE > 3])
@pytest.mark.parametrize(
    ("step", "origin"), [(1, 0), (0.5, 0), (0.1, 100), (5, 0), (1, 0.37), (1e-9, 0), (1e9, 0)]
)
def test_the_step_of_a_grid(whole, step, origin, dtype):
    close(step_of((origin + step * whole).astype(dtype)) / step, 1, 1e-3)


@pytest.mark.parametrize(
    ("y", "step"),
    [
        (EXACT, 0),
        (EXACT.astype(np.float32), 0),
        (EXACT + 1e9, 0),
        (np.tile(EXACT, 2), 0),
        (np.maximum(EXACT, 3), 0),
        (np.clip(EXACT, 2.5, 3.5), 0),
        (WHOLE + 1e9, 1),
        (0.1 * WHOLE + EXACT - EXACT, 0.1),
        (np.where(np.arange(500) % 15, WHOLE, WHOLE.mean()), 1),
        (np.where(np.arange(500) % 2, WHOLE, EXACT), 1),
        (((3 * EXACT).round() / 3).round(2), 1 / 3),
    ],
)
def test_the_step_of_other_targets(y, step):
    close(step_of(y), step, atol=0.005 * step)


@both
def test_one_rounded_target_of_two_has_its_slopes_and_its_prediction_interval(estimator):
    rng = np.random.default_rng(1)
    y = np.c_[X[:, 0] + rng.normal(size=500), 1e-9 * WHOLE]
    if estimator is MixtureQuantileRegressor:
        y[::7, 1] = np.nan
    model = estimator(**SHORT).fit(X, y)
    close(model.jitter_ * 1e9, [0, 1])
    slopes = 1e9 * model.quantile_table([0.1, 0.5, 0.9]).xs(("y1", "x0"), level=[1, 2])
    close(slopes["estimate"], np.full(3, 0.25), atol=0.14)
    assert slopes["std_error"].between(0.025, 0.1).all()
    lower, upper = 1e9 * np.array(model.predict_interval(X))[..., 1]
    assert np.mean((lower < WHOLE) & (upper > WHOLE)) > 0.95
    assert "1e-09 for y1" in str(model.summary())


@both
def test_two_arms_have_the_quantiles_of_the_unrounded_target(estimator):
    arm, levels = np.arange(2000) % 2, np.array([0.1, 0.25, 0.5, 0.75, 0.9])
    y = np.round(0.4 * arm + 0.6 * special.ndtri((np.arange(2000) + 0.5) / 2000))
    found = estimator(**SHORT).fit(arm[:, None], y).predict_quantiles([[0], [1]], levels)
    close(found, [[0], [0.4]] + 0.6 * special.ndtri(levels), atol=0.04)


def test_an_uneven_grid_keeps_the_slope():
    y = np.log(np.exp(EXACT - 1.7).round().clip(1))
    close(PolyaTreeQuantileRegressor(**SHORT).fit(X, y).coef_, [0.25], atol=0.1)


@both
def test_none_and_an_exact_fit_are_not_jittered(estimator):
    with pytest.warns(UserWarning, match="set jitter"):
        assert estimator(jitter=None, **SHORT).fit(X[:60], WHOLE[:60]).jitter_ == 0
    with pytest.warns(UserWarning, match="exactly"):
        assert estimator(**SHORT).fit(np.arange(30)[:, None], 2 * np.arange(30)).jitter_ == 0
    with pytest.raises(ValueError, match="jitter must be 'auto', None"):
        estimator(jitter="yes").fit(X, WHOLE)
