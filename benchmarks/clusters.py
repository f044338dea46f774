"""Clustered errors: 200,000 rows, 50 features and 10 targets, in shuffled clusters."""

import numpy as np
import pandas as pd
import statsmodels.api as sm

from benchmarks.harness import peak_bytes, seconds
from benchmarks.linear import simulate
from skmv import MultivariateLinearRegression


def clustered(cov_type, column=0):
    return MultivariateLinearRegression(cov_type=cov_type, cluster_column=column)


def run(report):
    rng, (X, Y) = np.random.default_rng(0), simulate(200_000, 50)
    groups = rng.integers(5000, size=len(X))
    with_groups, with_constant = np.column_stack([groups, X]), sm.add_constant(X)
    frame = pd.DataFrame(with_groups).add_prefix("v")
    plain, ours, plain_frame, from_frame, theirs = seconds(
        lambda: MultivariateLinearRegression().fit(X, Y).coef_table(),
        lambda: clustered("CR1").fit(with_groups, Y).coef_table(),
        lambda: MultivariateLinearRegression().fit(frame.iloc[:, 1:], Y).coef_table(),
        lambda: clustered("CR1").fit(frame, Y).coef_table(),
        lambda: [
            sm.OLS(y, with_constant).fit(cov_type="cluster", cov_kwds={"groups": groups}).bse
            for y in Y.T
        ],
        repeats=3,
    )
    report.figure("CR1, 5,000 clusters", ours, "s")
    report.figure("  time against a plain fit", ours / plain, "times", at_most=3)
    report.figure("  the same from a frame", from_frame / plain_frame, "times", at_most=3)
    report.figure(
        "  speed against statsmodels, target by target", theirs / ours, "times", at_least=5
    )

    def cr2():
        clustered("CR2").fit(with_groups, Y).coef_table()

    report.figure("CR2, 5,000 clusters", seconds(cr2, repeats=1), "s")
    with_groups[:, 0] = rng.permutation(len(X)) // 5000
    report.figure("CR2, clusters of 5,000 rows", seconds(cr2, repeats=1), "s")
    report.figure(
        "  memory, where one matrix of rows by rows is 200 MB",
        peak_bytes(cr2) / 1e6,
        "MB",
        at_most=50,
    )
