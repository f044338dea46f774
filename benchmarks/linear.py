"""The linear model: 200,000 rows, 50 features, 10 targets."""

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression
from statsmodels.multivariate.manova import MANOVA

from benchmarks.harness import peak_bytes, seconds
from skmv import MultivariateLinearRegression


def simulate(n, k=50, p=10):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, k))
    return X, X @ rng.normal(0, 0.3, (k, p)) + rng.standard_normal((n, p))


def analyse(X, Y, formula=None):
    MultivariateLinearRegression(formula=formula).fit(X, Y).manova()


def run(report):
    X, Y = simulate(200_000)
    with_constant, both = np.column_stack([np.ones(len(X)), X]), np.hstack([X, Y])
    frame = pd.DataFrame(X).add_prefix("v")
    ours, sklearn, statsmodels, from_frame, from_formula, floor = seconds(
        lambda: analyse(X, Y),
        lambda: LinearRegression().fit(X, Y),
        lambda: MANOVA(Y, with_constant).mv_test(),
        lambda: analyse(frame, Y),
        lambda: analyse(frame, Y, " + ".join(frame)),
        lambda: both.T @ both,
    )
    report.figure("fit and manova(), from an array", ours, "s")
    report.figure("  from a frame", from_frame, "s")
    report.figure("  from a frame and a formula", from_formula, "s")
    report.figure("  the bare cross-products", floor, "s")
    report.figure("speed against LinearRegression.fit", sklearn / ours, "times", at_least=2.5)
    report.figure("speed against MANOVA.mv_test", statsmodels / ours, "times", at_least=5)
    share = 100 * peak_bytes(lambda: analyse(X, Y)) / X.nbytes
    report.figure("memory beyond the inputs", share, "% of X", at_most=25)

    small = simulate(100)
    ours_small, sklearn_small = seconds(
        lambda: [MultivariateLinearRegression().fit(*small) for _ in range(200)],
        lambda: [LinearRegression().fit(*small) for _ in range(200)],
    )
    ratio = ours_small / sklearn_small
    report.figure("time of a fit of 100 rows, against LinearRegression", ratio, "times", at_most=2)

    large = simulate(2_000_000)
    base, tenfold = seconds(lambda: analyse(X, Y), lambda: analyse(*large), repeats=3)
    report.figure("time for ten times the rows", tenfold / base, "times", at_most=12)
