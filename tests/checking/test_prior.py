"""Draws from the priors have the moments that the priors state."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skmv
from skmv.diagnostics import sample_prior
from skmv.priors import LKJ, HalfCauchy, HalfNormal, InverseGamma, InverseWishart, LogNormal, Normal
from tests.support import close

rng = np.random.default_rng(0)
X = pd.DataFrame({"x": np.linspace(1, 3, 12), "g": np.arange(12) % 3})
Y = pd.DataFrame(rng.normal(50, 7, (12, 2)), columns=["u", "v"])
DESIGN, COUNT = np.c_[np.ones(12), X["x"]], 40_000
ON_COEF = Normal([1, -2], [0.5, 0.3])
OF_MEANS = DESIGN * [0.25, 0.09] @ DESIGN.T


def test_a_system():
    scale = np.array([[2, 1], [1, 3]])
    model = skmv.BayesianSURRegressor(
        ["x", "x"], coef_prior=ON_COEF, covariance_prior=InverseWishart(13, 10 * scale)
    )
    draws = sample_prior(model, X, Y, COUNT, 0)
    close(draws.mean(axis=2), np.c_[DESIGN @ [1, -2], DESIGN @ [1, -2]], atol=0.05)
    expected = np.kron(OF_MEANS, np.eye(2)) + np.kron(np.eye(12), scale)
    close(np.cov(draws.reshape(24, -1)), expected, atol=0.12)
    assert not hasattr(model, "coef_")


@pytest.mark.parametrize(
    ("prior", "median"),
    [
        (HalfCauchy(3), 3),
        (HalfNormal(2), stats.halfnorm(scale=2).median()),
        (LogNormal(1, 0.5), np.e),
        (InverseGamma(3, 8), stats.invgamma(3, scale=8).median() ** 0.5),
    ],
)
def test_priors_on_a_standard_deviation(prior, median):
    x, y = rng.normal(size=(400, 1)), rng.normal(0, 30, (400, 2))
    model = skmv.BayesianSURRegressor(coef_prior=Normal(0, 1e-6), covariance_prior=LKJ(2, prior))
    draws = sample_prior(model, x, y, 4000, 0)
    close(np.median(draws.std(axis=0)), median, 0.05)
    close(np.var(np.prod(stats.zscore(draws), axis=1).mean(axis=0)), 1 / 5, 0.06)


def test_default_priors_are_centred_and_scaled_on_y():
    model = skmv.BayesianSURRegressor(covariance_prior=LKJ(1, HalfNormal(1e-6)))
    means = sample_prior(make_pipeline(StandardScaler(), model), X, Y, COUNT, 0).mean(axis=0)
    close(means.mean(axis=1), Y.mean(), atol=0.3)
    close(means.std(axis=1), 2.5 * Y.std(ddof=0), 0.02)


@pytest.mark.parametrize("y", [Y["u"], Y])
def test_groups_share_their_effects(y):
    model = skmv.HierarchicalRegressor(
        formula="x + (x | g)",
        coef_prior=ON_COEF,
        covariance_prior=LKJ(1, HalfNormal(0.5)),
        sigma_prior=HalfNormal(1),
    )
    draws = sample_prior(model, X, y, COUNT, 0)
    assert draws.shape == (*y.shape, COUNT)
    together = X[["g"]].to_numpy() == X["g"].to_numpy()
    expected = OF_MEANS + 0.25 * DESIGN @ DESIGN.T * together + np.eye(12)
    close(np.cov(draws if y.ndim == 1 else draws[:, 1]), expected, 0.04, 0.04)


def test_a_probit():
    model = skmv.MultivariateProbitClassifier(formula="x", coef_prior=Normal([1, -0.5], [0.5, 0.3]))
    chances = stats.norm.cdf(DESIGN @ [1, -0.5] / np.sqrt(1 + np.diagonal(OF_MEANS)))
    close(sample_prior(model, X, Y > 50, COUNT, 0).mean(axis=2).T, [chances] * 2, atol=0.01)


def test_ordered_levels():
    y = pd.Series(pd.Categorical([*"lmh"] * 4, [*"lmh"], ordered=True))
    model = skmv.MultivariateOrdinalClassifier(formula="x", coef_prior=Normal(0, 1e-6))
    latent, step = rng.normal(0, 26**0.5, 10**6), rng.exponential(5, 10**6)
    middle = ((latent > 0) & (latent < step)).mean()
    close((sample_prior(model, X, y, COUNT, 0) == "m").mean(), middle, atol=0.01)


def test_other_models_are_refused():
    with pytest.raises(TypeError, match="does not apply to a SURRegressor"):
        sample_prior(skmv.SURRegressor(), X, Y)
