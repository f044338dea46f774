"""The tree and the mixture. QuantReg fits five quantiles of each target."""

import pickle
import warnings

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.harness import seconds
from benchmarks.quantile_designs import LEVELS, ordinary, simulate
from benchmarks.sampling import compile_seconds
from skmv import MixtureQuantileRegressor, PolyaTreeQuantileRegressor


def speed(report):
    rng = np.random.default_rng(0)
    tree = PolyaTreeQuantileRegressor(random_state=0)
    mixture = MixtureQuantileRegressor(random_state=0)
    for design in ("M2", "Skew"):
        X, Y = simulate(design, rng, 20_000)
        by_tree, by_mixture, theirs = seconds(
            lambda X=X, Y=Y: tree.fit(X, Y),
            lambda X=X, Y=Y: mixture.fit(X, Y),
            lambda X=X, Y=Y: [ordinary(X, y) for y in Y.T],
            repeats=2,
        )
        tree_ess, mixture_ess = (
            model.quantile_table(LEVELS)["ess_bulk"].min() for model in (tree, mixture)
        )
        report.figure(f"{design} at 20,000 rows: statsmodels' QuantReg", theirs, "s")
        report.figure("  the tree's time against that", by_tree / theirs, "times", at_most=15)
        report.figure("  its least ESS", tree_ess, at_least=400)
        report.figure(
            "  the mixture's against the tree's", by_mixture / by_tree, "times", at_most=2
        )
        report.figure("  its least ESS", mixture_ess)

    small = simulate("M2", rng, 200)
    for name, model in {"the tree": tree, "the mixture": mixture}.items():
        report.figure(f"200 rows: {name}", seconds(lambda m=model: m.fit(*small), repeats=1), "s")
        report.figure("  size of its pickle", len(pickle.dumps(model)) / 1e6, "MB", at_most=2)
        code = f"{type(model).__name__}(n_draws=4, n_warmup=20).fit(X, Y[:, 0])"
        report.figure("  compiling", compile_seconds(code), "s", at_most=15)


def slopes(X, y, **parameters):
    """Return the 90% table of the last target's last slope, with a row for each level."""
    table = (
        MixtureQuantileRegressor(random_state=0, **parameters).fit(X, y).quantile_table(LEVELS, 0.9)
    )
    return table.groupby("quantile").tail(1)


def covers_one(table):
    return (table["lower"] < 1) & (table["upper"] > 1)


def dropout(report, n_replicates=100):
    rng, ours, complete = np.random.default_rng(0), [], []
    for _ in range(n_replicates):
        x = rng.uniform(-1, 1, (400, 1))
        y = x + rng.normal(size=(400, 1)) + 0.6 * rng.normal(size=(400, 2))
        stays = rng.random(400) < special.expit(1 - 2 * y[:, 0])
        y[~stays, 1] = np.nan
        ours.append(slopes(x, y))
        complete.append(ordinary(x[stays], y[stays, 1])[:, 1])
    ours = pd.concat(ours)
    report.figure(
        "dropout after a high earlier target: bias of a slope of 1", ours["estimate"].mean() - 1
    )
    report.figure("  bias of QuantReg on the complete cases", np.mean(complete) - 1)
    report.figure("  90% intervals cover", 100 * covers_one(ours).mean(), "%", at_least=85)


def groups(report, n_replicates=600):
    rng, grouped, ungrouped = np.random.default_rng(0), [], []
    for _ in range(n_replicates):
        g = np.repeat(np.arange(30), rng.integers(1, 12, 30))
        y = g % 2 + rng.normal(size=30)[g] + rng.exponential(size=len(g))
        grouped.append(covers_one(slopes(np.c_[g, g % 2], y, group_column=0)))
        ungrouped.append(covers_one(slopes(np.c_[g % 2], y)))
    name = "30 groups of 1 to 11 rows: 90% intervals of a group-level slope"
    report.figure(name, 100 * np.mean(grouped), "%", at_least=85)
    report.figure("  without group_column", 100 * np.mean(ungrouped), "%")


def run(report):
    with warnings.catch_warnings(action="ignore"):
        speed(report)
        dropout(report)
        groups(report)
