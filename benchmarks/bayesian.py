"""Bayesian SUR and the normal model. ESS is the least bulk ESS over the parameters."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import seconds
from benchmarks.sampling import compile_seconds, ess_per_second, interrupt_seconds, nuts_speed
from benchmarks.sur import simulate
from skmv import BayesianMultivariateNormal, BayesianSURRegressor
from skmv.priors import LKJ, HalfCauchy, Normal

REFERENCE = Path(__file__).parents[1] / "tests" / "reference"


def numpyro_model(designs, Y):
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as dist

    p = Y.shape[1]
    coef = numpyro.sample("coef", dist.Normal(0, 100).expand(designs.shape[1:]))
    sd = numpyro.sample("sd", dist.HalfCauchy(2.5).expand([p]))
    lower = numpyro.sample("lower", dist.LKJCholesky(p, 4.0))
    means = jnp.einsum("npk,pk->np", designs, coef)
    numpyro.sample("y", dist.MultivariateNormal(means, scale_tril=sd[:, None] * lower), obs=Y)


def against_nuts(report, name, X, Y, equations):
    priors = {"coef_prior": Normal(0, 100), "covariance_prior": LKJ(4, HalfCauchy(2.5))}
    ours = ess_per_second(BayesianSURRegressor(equations, random_state=0, **priors), X, Y)
    designs = np.stack([np.column_stack([np.ones(len(X)), X[:, c]]) for c in equations], axis=1)
    report.figure(f"{name}: ESS per second", ours)
    ratio = ours / nuts_speed(numpyro_model, designs, Y)
    report.figure("  against NumPyro's NUTS", ratio, "times", at_least=30)


def distance_from_em(report):
    for name in ("pima_tr2", "airquality", "nhanes"):
        ref = json.loads((REFERENCE / "expected" / f"missing_{name}.json").read_text())
        model = BayesianMultivariateNormal(random_state=0)
        model.fit(pd.read_csv(REFERENCE / ref["data"])[ref["columns"]])
        gap = np.abs(model.covariance_ - ref["em"]["cov"]) / model.posterior_["covariance"].std(
            (0, 1)
        )
        report.figure(f"{name}: largest distance of covariance_ from EM's", gap.max(), "sd")


def run(report):
    kmenta = json.loads((REFERENCE / "posterior" / "sur_kmenta.json").read_text())["data"]
    X, Y = (np.column_stack([kmenta[name] for name in names]) for names in ("DFA", "QP"))
    against_nuts(report, "Kmenta", X, Y, [[0, 1], [0, 2]])
    against_nuts(report, "2,000 rows, 5 equations", *simulate(2000, 5, 4))

    def per_draw(n):
        X, Y, equations = simulate(n, 5, 4)
        fits = [BayesianSURRegressor(equations, n_draws=d) for d in (1000, 6000)]
        short, long = seconds(*(lambda m=m: m.fit(X, Y) for m in fits), repeats=3)
        return long - short

    ratio = per_draw(200_000) / per_draw(2000)
    report.figure("cost of a sweep with 100 times the rows", ratio, "times", at_most=1.2)
    for call in ("BayesianSURRegressor().fit(X, Y)", "BayesianMultivariateNormal().fit(Y)"):
        report.figure(f"compiling {call.split('(')[0]}", compile_seconds(call), "s", at_most=15)
    delay = interrupt_seconds(BayesianSURRegressor(n_warmup=10**9), X, Y)
    report.figure("answer to Ctrl-C", delay, "s", at_most=1)
    distance_from_em(report)
