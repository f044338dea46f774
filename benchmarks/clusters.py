"""Clustered errors: 200,000 rows, 50 features and 10 targets, in shuffled clusters."""

from functools import partial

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
    wide_designs(report)


def panel(n_rows, n_levels, n_clusters, n_targets=3):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=n_rows)})
    X["f"] = [f"L{i}" for i in rng.permutation(n_rows) % n_levels]
    X["g"] = [f"G{i}" for i in rng.permutation(n_rows) % n_clusters]
    return X, X[["x"]].to_numpy() + rng.normal(size=(n_rows, n_targets))


def wide_designs(report):
    """CR2 with 5 or 10 rows to a cluster, and 3 targets."""

    def figure(name, job, at_most):
        report.figure(f"CR2, {name}", seconds(job, repeats=1), "s", at_most=at_most)

    def fitted(formula, *sizes):
        return clustered("CR2", "g").set_params(formula=formula).fit(*panel(*sizes))

    fifty, wide = fitted("x + f", 5000, 50, 500), fitted("x + f", 10_000, 200, 2000)
    figure("wald_test of 50 levels, 500 clusters", lambda: fifty.wald_test("f"), 1)
    figure("wald_test of 200 levels, 2,000 clusters", lambda: wide.wald_test("f"), 5)
    report.figure("  memory", peak_bytes(lambda: wide.wald_test("f")) / 1e6, "MB", at_most=200)
    figure("its anova", wide.anova, 5)
    figure("its manova", wide.manova, 5)
    for levels, model, limit in ((50, fifty, 3), (200, wide, 15)):
        rows = panel(100_000, levels, 500)[0]
        intervals = partial(model.predict_interval, rows, kind="confidence")
        figure(f"100,000 confidence intervals, {levels} levels", intervals, limit)
    own = fitted("x + g", 5000, 2, 500)
    figure("coef_table with 500 clusters' own effects", own.coef_table, 1)
