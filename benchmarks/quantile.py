"""Pólya tree quantile regression. Each peer fits five quantiles of each target."""

import pickle
import warnings

import numpy as np
from sklearn.linear_model import QuantileRegressor

from benchmarks.harness import seconds
from benchmarks.quantile_designs import DESIGNS, LEVELS, ordinary, simulate, study
from benchmarks.sampling import compile_seconds
from skmv import PolyaTreeQuantileRegressor


def fit(X, Y):
    return PolyaTreeQuantileRegressor(random_state=0).fit(X, Y)


def speed(report):
    rng = np.random.default_rng(0)
    small, medium, (X, Y) = (simulate("Skew", rng, n) for n in (100, 2000, 20_000))
    size = len(pickle.dumps(fit(*small)))
    ours, highs, irls, tenth, few = seconds(
        lambda: fit(X, Y),
        lambda: [QuantileRegressor(quantile=t, alpha=0).fit(X, y) for y in Y.T for t in LEVELS],
        lambda: [ordinary(X, y) for y in Y.T],
        lambda: fit(*medium),
        lambda: fit(*small),
        repeats=1,
    )
    report.figure("the Skew design at 20,000 rows", ours, "s")
    report.figure("  speed against QuantileRegressor(alpha=0)", highs / ours, "times", at_least=3)
    report.figure("  time of statsmodels' QuantReg", irls, "s")
    report.figure("  time against 2,000 rows", ours / tenth, "times", at_most=12)
    report.figure("100 rows", few, "s")
    report.figure("  size of the pickle", size / 1e6, "MB")
    six = np.hstack([medium[1][:1000], rng.standard_t(5, (1000, 4))])
    report.figure(
        "1,000 rows, 6 targets", seconds(lambda: fit(medium[0][:1000], six), repeats=1), "s"
    )
    report.figure(
        "compiling",
        compile_seconds("PolyaTreeQuantileRegressor().fit(X, Y[:, 0])"),
        "s",
        at_most=15,
    )


def run(report):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        speed(report)
    for name in DESIGNS:
        result = study(name, 40)
        report.figure(
            f"{name}, 40 replicates: slope MSE against QuantReg's",
            result["ratio"],
            "times",
            at_most=0.8,
        )
        report.figure("  90% intervals cover", 100 * result["coverage"], "%", at_least=85)
        report.figure(
            "  y2 - y1: MSE against QuantReg's on the difference", result["contrast ratio"], "times"
        )
        report.figure("  y2 - y1: 90% bands cover", 100 * result["contrast coverage"], "%")
        report.figure("  false alarms of the assumption check", 100 * result["alarms"], "%")
        report.figure("  convergence warnings", 100 * result["unmixed"], "%")
