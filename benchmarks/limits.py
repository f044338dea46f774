"""Input past a limit is refused quickly, and the normal density with gaps is affordable."""

import contextlib

import numpy as np
import pandas as pd

import skmv
from benchmarks.harness import seconds


def refusal(model, *data):
    """Return how long a fit takes to raise."""

    def fit():
        with contextlib.suppress(ValueError):
            model.fit(*data)
            raise AssertionError(f"{model} was not refused")

    return seconds(fit, repeats=1)


def run(report):
    rng = np.random.default_rng(0)
    wide, y = rng.normal(size=(200, 5000)), rng.normal(size=200)
    wide[rng.random(wide.shape) < 0.1] = np.nan
    for name in ("BayesianMVNImputer", "BayesianMultivariateNormal", "MultipleImputationRegressor"):
        time = refusal(getattr(skmv, name)(), wide, y)
        report.figure(f"refusing 5,000 columns: {name}", time, "s", at_most=2)
    X = pd.DataFrame(rng.normal(size=(200, 30))).add_prefix("x")
    formulas = {"(.)**5": "(.)**5", "a 17-way *": "*".join(X.columns[:17])}
    for name, formula in (formulas | {"poly(x, 100000)": "poly(x0, 100000)"}).items():
        time = refusal(skmv.MultivariateLinearRegression(formula=formula), X, y)
        report.figure(f"refusing {name}", time, "s", at_most=2)

    full = rng.normal(size=(300, 100))
    holes = np.where(rng.random(full.shape) < 0.2, np.nan, full)
    model = skmv.BayesianMultivariateNormal(random_state=0).fit(full)
    gaps, none = seconds(*(lambda X=X: model.score_samples(X) for X in (holes, full)), repeats=2)
    report.figure("score_samples of a row of 100 columns, 20% gaps", 1000 * gaps / 300, "ms")
    report.figure("  against its cost without gaps", gaps / none, "times", at_most=10)
