"""Bootstrap (10 features, 4 targets) and selection (100,000 rows, 30 features, 5 targets)."""

import numpy as np

from benchmarks.harness import peak_bytes, seconds
from benchmarks.linear import simulate
from skmv import MultivariateLinearRegression, StepwiseSelector


def refit_loop(X, Y, n_resamples):
    rng, design = np.random.default_rng(0), np.column_stack([np.ones(len(X)), X])
    for _ in range(n_resamples):
        rows = rng.integers(len(X), size=len(X))
        np.linalg.lstsq(design[rows], Y[rows])


def run(report):
    X, Y = simulate(1000, 10, 4)
    model = MultivariateLinearRegression().fit(X, Y)
    ours, loop = seconds(lambda: model.bootstrap(X, Y), lambda: refit_loop(X, Y, 2000))
    report.figure("2,000 resamples of 1,000 rows", ours, "s")
    report.figure("speed against a loop over numpy.linalg.lstsq", loop / ours, "times", at_least=3)

    X, Y = simulate(100_000, 10, 4)
    few, many = (peak_bytes(lambda B=B: model.bootstrap(X, Y, n_resamples=B)) for B in (200, 2000))
    report.figure("memory for 2,000 resamples of 100,000 rows", many / 1e6, "MB")
    report.figure("  against 200 resamples, the results included", many / few, "times", at_most=1.1)

    X, Y = simulate(100_000, 30, 5)
    for direction in ("both", "forward", "backward"):
        search, fit = seconds(
            lambda d=direction: StepwiseSelector(direction=d).fit(X, Y),
            lambda: MultivariateLinearRegression().fit(X, Y),
        )
        report.figure(f"stepwise search, direction={direction!r}", search / fit, "fits", at_most=5)
    exhaustive = seconds(
        lambda: StepwiseSelector(direction="exhaustive").fit(X[:, :18], Y), repeats=1
    )
    report.figure("exhaustive search of 18 columns", exhaustive, "s")
