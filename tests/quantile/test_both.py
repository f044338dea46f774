"""What the tree and the mixture both promise."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

from benchmarks.quantile_designs import simulate
from skmv import MixtureQuantileRegressor, PolyaTreeQuantileRegressor
from tests.support import close, holds_level, load_data

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

SHORT = {"n_draws": 100, "n_warmup": 150, "n_chains": 2, "random_state": 0}
X = np.random.default_rng(0).uniform(-1, 1, (200, 2))
SKEWED = np.random.default_rng(1).exponential(size=(200, 2)) @ [[1, 0.5], [0, 1]]
Y = X + (1 + 0.4 * X) * SKEWED


@pytest.fixture(scope="module", params=[PolyaTreeQuantileRegressor, MixtureQuantileRegressor])
def estimator(request):
    return request.param


@pytest.fixture(scope="module")
def model(estimator):
    return estimator(quantile=0.75, random_state=0).fit(X, Y)


def test_every_method_gives_the_same_lines(model):
    rows, levels = X[:3], np.linspace(0.0005, 0.9995, 40)
    close(model.predict(X), X @ model.coef_.T + model.intercept_)
    close(model.predict_quantiles(X, [0.75])[:, :, 0], model.predict(X))
    close(model.quantile_table([0.75]).loc[0.75].iloc[:, :4], model.coef_table().iloc[:, :4])
    band = model.predict_quantile_interval(rows, [0.75])
    close(np.squeeze(band), model.predict_interval(rows, kind="confidence"))
    ends = np.moveaxis(model.predict_quantiles(rows, [0.1, 0.9]), 2, 0)
    close(model.predict_interval(rows, 0.8), ends)
    for values in (
        model.predict_quantiles(X, levels),
        *model.predict_quantile_interval(rows, levels, contrast=[-1, 1]),
    ):
        assert (np.diff(values) > 0).all()


@pytest.mark.parametrize("target", [0, 1])
def test_the_density_up_to_a_quantile_is_its_level(model, target):
    row, levels = X[[0]], np.array([0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99])
    fitted = model.predict_quantiles(row, levels)[0, target]
    axis = np.linspace(fitted[0] - 10, fitted[-1], 40_000)
    values = np.full((len(axis), 2), np.nan)
    values[:, target] = axis
    density = np.exp(model.log_density(np.tile(row, (len(axis), 1)), values))
    close(np.interp(fitted, axis, density.cumsum() * (axis[1] - axis[0])), levels, atol=0.001)


def test_the_density_integrates_to_one_and_to_its_margins(estimator):
    rows, y = simulate("M2", np.random.default_rng(0))
    model, (axis, step) = estimator(**SHORT).fit(rows, y), np.linspace(-7, 7, 801, retstep=True)
    grid = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=2)
    points = model.predict(rows[:1]) + grid.reshape(-1, 2)
    joint = np.exp(model.log_density(np.tile(rows[:1], (801**2, 1)), points)).reshape(801, 801)
    close(joint.sum() * step**2, 1, 0.005)
    margin = np.exp(model.log_density(np.tile(rows[:1], (801, 1)), points[::801] * [1, np.nan]))
    close(margin, joint.sum(axis=1) * step, atol=0.005)


@pytest.mark.parametrize(("n_rows", "n_samples"), [(1, 10_000), (20, 50)])
def test_draws_fall_under_a_quantile_at_its_level(model, n_rows, n_samples):
    levels, rng = [0.01, 0.1, 0.5, 0.9, 0.99], np.random.default_rng(0)
    draws = [model.sample_y(X[[i]], n_samples, random_state=rng)[0] for i in range(n_rows)]
    under = np.array(draws)[..., None] < model.predict_quantiles(X[:n_rows], levels)[:, :, None]
    for j, level in enumerate(levels):
        holds_level(under[..., j].transpose(0, 2, 1).reshape(-1, 2), level)


def test_draws_have_the_fitted_median_change(model):
    draws = model.sample_y(X[:1], 10_000, random_state=0)[0].T
    change = model.predict_quantiles(X[:1], [0.5], contrast=[-1, 1])[0, 0]
    close(np.median(np.diff(draws)), change, atol=0.05)


def test_a_pickle_of_200_rows_is_under_2_mb(model):
    assert len(pickle.dumps(model)) < 2e6


def test_an_interval_warns_far_from_a_few_rows_and_not_among_them(estimator):
    rows, y = (values[:14] for values in simulate("M1", np.random.default_rng(0)))
    model = estimator(random_state=0).fit(rows, y[:, 0])  # short chains blur the coverage
    with warnings.catch_warnings(action="error"):
        model.predict_interval([[0.0, 0.0]], 0.8)
    with pytest.warns(UserWarning, match="expected to cover.*predict_quantile_interval"):
        model.predict_interval([[5.0, 5.0]], 0.8)


def test_a_full_set_of_dummies_mixes_and_predicts_as_the_factor_does(estimator):
    factor = pd.DataFrame({"x": X[:, 0], "g": np.resize(list("abc"), len(X))})
    dummies, y = pd.get_dummies(factor, dtype=float), Y[:, 0] + (factor["g"] == "b")
    model = estimator(random_state=0).fit(dummies, y)
    assert model.posterior_.table()["r_hat"].max() < 1.05
    plain = estimator(random_state=0).fit(factor, y)
    lower, upper = plain.predict_interval(factor, kind="confidence")
    assert (np.abs(model.predict(dummies) - plain.predict(factor)) < 0.05 * (upper - lower)).all()


def test_the_progress_bar_counts_the_warm_up(estimator, capsys):
    totals = []
    for n_warmup in (20, 60):
        estimator(n_draws=10, n_warmup=n_warmup, n_chains=2, verbose=True).fit(X, Y[:, 0])
        shown = capsys.readouterr().err.split("100%")[-1]
        totals.append(int(shown.split("/")[0].split()[-1]))
    assert totals[1] - totals[0] >= 2 * 40


def test_quantiles_that_no_line_follows_are_reported(estimator):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (1000, 1))
    with pytest.warns(UserWarning, match="Where 'x0' is from.*shape seems to change.*QuantReg"):
        estimator(**SHORT).fit(x, np.sign(x[:, 0]) * (rng.exponential(size=1000) - 1))


def test_a_small_misfit_is_reported_in_a_large_survey(estimator):
    men = load_data("cps1988")
    model = estimator(formula="education + experience + I(experience**2) + ethnicity", **SHORT)
    with pytest.warns(UserWarning, match="shape seems to change.*QuantReg"):
        model.set_params(n_draws=15, n_warmup=60, n_chains=1).fit(men, np.log(men["wage"]))
