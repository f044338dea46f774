"""Imputation against scikit-learn's IterativeImputer, and the coverage of pooled intervals."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.datasets import load_diabetes
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer, SimpleImputer

from benchmarks.bayesian import REFERENCE
from benchmarks.harness import peak_bytes, seconds
from benchmarks.sampling import compile_seconds
from skmv import BayesianMVNImputer, MultipleImputationRegressor, MultivariateLinearRegression


def simulate(n, p, share):
    rng = np.random.default_rng(0)
    full = rng.standard_normal((n, 5)) @ rng.normal(0, 0.5, (5, p)) + 0.7 * rng.standard_normal(
        (n, p)
    )
    return full, np.where(rng.random((n, p)) < share, np.nan, full)


def error(imputer, full, holes):
    gaps = np.isnan(holes) & ~np.isnan(full)
    return np.sqrt(np.mean((imputer.fit_transform(holes) - full)[gaps] ** 2))


def speed(report):
    full, X = simulate(10_000, 20, 0.2)
    ours, theirs = BayesianMVNImputer(random_state=0), IterativeImputer(random_state=0)
    ours.fit(X[:100]).sample_imputations(X[:100])
    fill, peer = seconds(lambda: ours.fit_transform(X), lambda: theirs.fit_transform(X), repeats=3)
    report.figure("10,000 by 20, 20% missing: fit_transform", fill, "s")
    report.figure("  speed against IterativeImputer", peer / fill, "times", at_least=1)
    ratio = error(ours, full, X) / error(theirs, full, X)
    report.figure("  error against IterativeImputer's", 100 * ratio, "%", at_most=100)
    many, peer = seconds(
        lambda: ours.fit(X).sample_imputations(X),
        lambda: [IterativeImputer(sample_posterior=True).fit_transform(X) for _ in range(20)],
        repeats=1,
    )
    report.figure("  fit and 20 imputations, against 20 runs", peer / many, "times", at_least=20)

    _, X = simulate(100_000, 50, 0.1)
    fill, peer = seconds(lambda: ours.fit_transform(X), lambda: theirs.fit_transform(X), repeats=1)
    report.figure("100,000 by 50, 10% missing: fit_transform", fill, "s")
    report.figure("  speed against IterativeImputer", peer / fill, "times", at_least=10)
    report.figure(
        "  memory", peak_bytes(lambda: ours.fit_transform(X)) / X.nbytes, "copies", at_most=4
    )
    call = "BayesianMVNImputer().fit(np.c_[X, np.where(Y > 1, np.nan, Y > 0)])"
    report.figure("compiling, with binary columns", compile_seconds(call), "s", at_most=15)


def accuracy(report):
    """Mask a fifth of the standardised values ten times, and average the root mean square error."""
    tables = {
        "Pima": pd.read_csv(REFERENCE / "data" / "pima_tr2.csv").drop(columns="type"),
        "airquality": pd.read_csv(REFERENCE / "data" / "airquality.csv"),
        "diabetes": load_diabetes(as_frame=True).data,
    }
    imputers = [
        BayesianMVNImputer(random_state=0),
        IterativeImputer(),
        KNNImputer(),
        SimpleImputer(),
    ]
    for name, table in tables.items():
        full, rng = ((table - table.mean()) / table.std()).to_numpy(), np.random.default_rng(0)
        masked = [np.where(rng.random(full.shape) < 0.2, np.nan, full) for _ in range(10)]
        for imputer in imputers:
            value = np.mean([error(imputer, full, holes) for holes in masked])
            report.figure(f"{name}: error of {type(imputer).__name__}", value, "sd")


def coverage(report, name, unit, n_unrelated, n_replicates=2000):
    """Half of x is missing, more often where y is high. The slope is 0.6."""
    rng, results = np.random.default_rng(0), []
    linear = MultivariateLinearRegression(formula="x0")
    for _ in range(n_replicates):
        X = rng.standard_normal((200, 1 + n_unrelated))
        y = 0.6 * X[:, 0] + 0.8 * rng.standard_normal(200)
        X[rng.random(200) < stats.norm.cdf(y), 0] = np.nan
        X, y = unit * X, unit * y
        model = MultipleImputationRegressor(linear, random_state=rng).fit(X, y)
        filled = model.imputer_.transform(np.column_stack([X, y]))
        results.append([m.coef_table().to_numpy()[1, :4] for m in (model, linear.fit(filled, y))])
    estimate, _, lower, upper = np.transpose(results)
    covered, bias = (
        100 * np.mean((lower < 0.6) & (upper > 0.6), 1),
        100 * (estimate.mean(1) / 0.6 - 1),
    )
    report.figure(f"{name}: pooled 95% intervals cover", covered[0], "%", at_least=93, at_most=97)
    report.figure("  bias of the slope", bias[0], "%", at_least=-4, at_most=4)
    report.figure("  after a single fill, intervals cover", covered[1], "%")
    report.figure("  after a single fill, the bias is", bias[1], "%")


def run(report):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        speed(report)
        accuracy(report)
        coverage(report, "200 rows, 2,000 replicates", 1, 0)
        coverage(report, "values near 1e-4", 1e-4, 0)
        coverage(report, "eight unrelated columns", 1, 8)
