"""Imputing surveys. R's mice runs if Rscript has it."""

import pickle
import warnings
from functools import partial

import numpy as np
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

from benchmarks.harness import seconds, seconds_in_r
from benchmarks.imputation import simulate as simulate_normal
from skmv import (
    BayesianMVNImputer,
    MultipleImputationRegressor,
    MultivariateLinearRegression,
)
from tests.imputation.surveys import simulate
from tests.support import load_data


def impute(X):
    return BayesianMVNImputer(random_state=0).fit(X).sample_imputations(X, 20, 0)


def speed(report):
    for name in ("slid", "bfi"):
        data = load_data(name)
        impute(data[:300])
        report.figure(
            f"{name}: fit and 20 imputations",
            ours := seconds(lambda data=data: impute(data), repeats=2),
            "s",
        )
        if theirs := seconds_in_r("mice", "mice(d, 20, printFlag = FALSE)", data):
            report.figure("  speed against mice", theirs / ours, "times", at_least=5)

    full, X = simulate_normal(5000, 100, 0.1)
    X[:, :30] = np.where(np.isnan(X), np.nan, full > 0)[:, :30]
    ours, theirs = seconds(
        lambda: impute(X), lambda: IterativeImputer().fit_transform(X), repeats=1
    )
    report.figure("5,000 by 100, 30 binary: fit and 20 imputations", ours, "s")
    report.figure("  time against one fill of IterativeImputer", ours / theirs, "times", at_most=1)
    size = len(pickle.dumps(BayesianMVNImputer(random_state=0).fit(X)))
    report.figure("  size of the pickle", size / 1e6, "MB", at_most=20)


def compatible(report):
    """An analysis that is not additive, against the additive one of the same data."""
    for name, n in [("Product", 500), ("Product", 20_000), ("Skewed square", 500), ("Factor", 500)]:
        X, y, formula, *_ = simulate(name, np.random.default_rng(0), n)
        models = [
            MultipleImputationRegressor(MultivariateLinearRegression(formula=own), random_state=0)
            for own in (formula, " + ".join(X))
        ]
        ours, additive = seconds(*(partial(model.fit, X, y) for model in models), repeats=2)
        report.figure(f"{name}, {n:,} rows: against additive", ours / additive, "times", at_most=5)


def run(report):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        speed(report)
        compatible(report)
