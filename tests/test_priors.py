import copy
import dataclasses

import numpy as np
import pytest
from scipy import stats

from skmv import priors
from skmv.priors import LKJ, HalfCauchy, InverseWishart, MarginallyUniform
from tests.support import close


@pytest.mark.parametrize(("eta", "dim"), [(0.5, 2), (1, 3), (4, 6)])
def test_lkj_draws_have_beta_margins(eta, dim):
    draws = LKJ(eta).sample(dim, 5000, random_state=0)
    margin = stats.beta(eta - 1 + dim / 2, eta - 1 + dim / 2, loc=-1, scale=2)
    for i, j in [(0, 1), (dim - 2, dim - 1), (0, dim - 1)]:
        assert stats.kstest(draws[:, i, j], margin.cdf).pvalue > 0.001


def test_lkj_density_is_normalised():
    close(LKJ(3).logpdf([[1, 0.4], [0.4, 1]]), stats.beta(3, 3, -1, 2).logpdf(0.4))
    close(LKJ(1).logpdf(np.eye(3)), -np.log(np.pi**2 / 2))  # the volume of the elliptope
    uniform = LKJ(1).sample(3, 4000, random_state=0)
    close(np.exp(LKJ(2).logpdf(uniform) - LKJ(1).logpdf(uniform)).mean(), 1, 0.05)
    assert LKJ(2).logpdf([[1, 2], [2, 1]]) == LKJ(2).logpdf(2 * np.eye(2)) == -np.inf


@pytest.mark.parametrize("dim", [2, 5, 30])
def test_each_correlation_is_uniform_whatever_the_dimension(dim):
    draws = MarginallyUniform().sample(dim, 3000, random_state=0)
    for i, j in [(0, 1), (dim - 2, dim - 1), (0, dim - 1)]:
        assert stats.kstest(draws[:, i, j], stats.uniform(-1, 2).cdf).pvalue > 0.001


def test_the_marginally_uniform_density_is_that_of_its_draws():
    prior = MarginallyUniform()
    close(prior.logpdf([[1, 0.4], [0.4, 1]]), np.log(0.5))
    draws = prior.sample(3, 4000, random_state=0)
    weights = np.exp(LKJ(3).logpdf(draws) - prior.logpdf(draws))
    close([weights.mean(), (weights * draws[:, 0, 1] ** 2).mean()], [1, 1 / 8], 0.06)
    assert prior.logpdf([[1, 2], [2, 1]]) == prior.logpdf(2 * np.eye(2)) == -np.inf


def test_inverse_wishart():
    scale = np.array([[2, 0.6, 0], [0.6, 1, -0.3], [0, -0.3, 3]])
    prior = InverseWishart(10, scale)
    draws = prior.sample(40_000, random_state=0)
    close(draws.mean(axis=0), scale / 6, atol=0.01)
    assert stats.kstest(draws[:, 2, 2], stats.invgamma(4, scale=1.5).cdf).pvalue > 0.001
    close(InverseWishart(6, [[3]]).logpdf([[0.7]]), stats.invgamma(3, scale=1.5).logpdf(0.7))
    assert prior.logpdf(draws[:4]).shape == (4,)
    assert prior.logpdf(-scale) == -np.inf


def test_priors_are_frozen_values():
    scale = np.eye(2)
    prior = InverseWishart(4, scale)
    scale[0, 0] = 9
    assert prior == copy.deepcopy(prior) == InverseWishart(4.0, [[1, 0], [0, 1]])
    assert len({LKJ(2, {"a": HalfCauchy(1)}), LKJ(2, {"a": HalfCauchy(1)}), LKJ(2)}) == 2
    with pytest.raises(dataclasses.FrozenInstanceError):
        prior.df = 5


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("Normal", (0, 0), "scale must be positive"),
        ("Normal", (np.nan, 1), "loc must consist of finite"),
        ("Normal", ([0, 0], [1, 1, 1]), "must broadcast"),
        ("MultivariateNormal", ([0, 0], np.eye(3)), "must be 2 by 2"),
        ("MultivariateNormal", ([0, 0], [[1, 0.5], [0, 1]]), "symmetric, positive definite"),
        ("HalfCauchy", ([1, 2],), "a single number"),
        ("HalfNormal", ("wide",), "consist of numbers"),
        ("LogNormal", (0, -1), "sigma must be positive"),
        ("InverseGamma", (0, 1), "shape must be positive"),
        ("InverseWishart", (1, np.eye(2)), "df must be above 1"),
        ("InverseWishart", (4, np.ones((2, 2))), "positive definite"),
        ("MarginallyUniform", (2,), "sd must be HalfCauchy"),
        ("LKJ", (0,), "eta must be positive"),
        ("LKJ", (1, [priors.Normal(0, 1)]), "sd must be HalfCauchy"),
    ],
)
def test_bad_priors(name, arguments, message):
    with pytest.raises(ValueError, match=f"{name}'s.*{message}"):
        getattr(priors, name)(*arguments)
