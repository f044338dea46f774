"""Hierarchical regression, with three varying coefficients unless it says otherwise."""

import pickle
import warnings

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

from benchmarks.bayesian import REFERENCE
from benchmarks.harness import peak_bytes, seconds
from benchmarks.sampling import compile_seconds, ess_per_second, nuts_speed
from skmv import HierarchicalRegressor
from skmv.priors import LKJ, HalfCauchy, Normal


def simulate(m, size):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(m), size)
    Z = np.column_stack([np.ones(len(g)), rng.standard_normal((len(g), 2))])
    effects = rng.multivariate_normal([1, 0.5, -0.5], 0.15 + 0.35 * np.eye(3), m)
    y = (Z * effects[g]).sum(axis=1) + rng.standard_normal(len(g))
    return pd.DataFrame({"g": g, "a": Z[:, 1], "b": Z[:, 2], "y": y})


def fit(data):
    return HierarchicalRegressor(formula="a + b + (a + b | g)", random_state=0).fit(data, data["y"])


def numpyro_model(Z, groups, y, centred):
    import numpyro
    from numpyro import distributions as dist

    coef = numpyro.sample("coef", dist.Normal(0, 500).expand([2]))
    sd = numpyro.sample("sd", dist.HalfCauchy(25).expand([3]))
    lower = sd[:2, None] * numpyro.sample("lower", dist.LKJCholesky(2, 2.0))
    if centred:
        own = numpyro.sample("own", dist.MultivariateNormal(coef, scale_tril=lower).expand([18]))
    else:
        own = coef + numpyro.sample("own", dist.Normal().expand([18, 2])) @ lower.T
    numpyro.sample("y", dist.Normal((Z * own[groups]).sum(axis=1), sd[2]), obs=y)


def run(report):
    data = simulate(2000, 50)
    fit(data[:500])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peer = smf.mixedlm
        ours, theirs = seconds(
            lambda: fit(data),
            lambda: peer("y ~ a + b", data, "~ a + b", groups="g").fit(),
            repeats=1,
        )
    report.figure("2,000 groups of 50 rows", ours, "s")
    report.figure("  speed against MixedLM's point estimate", theirs / ours, "times", at_least=5)

    sleep = pd.read_csv(REFERENCE / "data" / "sleepstudy.csv")
    priors = {
        "coef_prior": Normal(0, 500),
        "covariance_prior": LKJ(2, HalfCauchy(25)),
        "sigma_prior": HalfCauchy(25),
    }
    model = HierarchicalRegressor(formula="Days + (Days | Subject)", random_state=0, **priors)
    speed = ess_per_second(model, sleep, sleep["Reaction"])
    arrays = (
        np.c_[np.ones(180), sleep["Days"]],
        pd.factorize(sleep["Subject"])[0],
        sleep["Reaction"].to_numpy(),
    )
    nuts = max(nuts_speed(numpyro_model, *arrays, centred) for centred in (True, False))
    report.figure("sleep study: least bulk ESS per second", speed)
    report.figure(
        "  against NumPyro's NUTS, in its better form", speed / nuts, "times", at_least=30
    )

    small, large = simulate(2000, 10), simulate(10_000, 10)
    few, many = seconds(lambda: fit(small), lambda: fit(large), repeats=2)
    report.figure("10,000 groups of 10 rows", many, "s")
    report.figure("  time against 2,000 groups", many / few, "times", at_most=6)
    report.figure(
        "  memory beyond the inputs", peak_bytes(lambda: fit(large)) / 1e6, "MB", at_most=300
    )
    report.figure("  size of the pickle", len(pickle.dumps(fit(large))) / 1e6, "MB", at_most=50)
    call = "HierarchicalRegressor(formula='x1 + (x1 | x0)').fit(X.round(), Y[:, 0])"
    report.figure("compiling", compile_seconds(call), "s", at_most=15)
