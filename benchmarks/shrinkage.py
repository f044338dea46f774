"""Shrinkage against tuned peers, and conformal regions. R² is the mean of five seeds."""

import tracemalloc
import warnings

import numpy as np
from sklearn.cross_decomposition import PLSRegression
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import MultiTaskLassoCV, RidgeCV
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV

from benchmarks.harness import seconds
from skmv import ConformalRegressor, MultivariateLinearRegression, ShrinkageRegressor
from tests.shrinkage.designs import DESIGNS, ERRORS, coverage, simulate, spreading, with_errors

PEERS = {
    "RidgeCV": RidgeCV(np.logspace(-2, 5, 30)),
    "PLS": GridSearchCV(PLSRegression(), {"n_components": [1, 2, 3, 5, 8, 12, 20]}),
    "MultiTaskLassoCV": MultiTaskLassoCV(),
}


def accuracy(report, name):
    scores, covered = {}, []
    for seed in range(5):
        X, y, new_X, new_y = simulate(name, seed)
        for label, model in {"ours": (ours := ShrinkageRegressor()), **PEERS}.items():
            predicted = model.fit(X, y).predict(new_X)
            score = r2_score(new_y, predicted, multioutput="variance_weighted")
            scores[label] = scores.get(label, 0) + score / 5
        covered.append(ours.predict_region(new_X, 0.9).contains(new_y).mean())
    report.figure(f"{name}: R²", scores["ours"])
    best = max(PEERS, key=scores.get)
    lead = 0 if name in ("sparse", "rank 2") else -0.02
    report.figure(f"  ahead of the best peer, {best}", scores["ours"] - scores[best], at_least=lead)
    report.figure("  90% regions cover", 100 * np.mean(covered), "%", at_least=88, at_most=94)
    fast, lasso = seconds(lambda: ours.fit(X, y), lambda: MultiTaskLassoCV().fit(X, y))
    target = {"dense": 5, "tall": None}.get(name, 1)
    report.figure("  speed against MultiTaskLassoCV", lasso / fast, "times", at_least=target)


def sizes(report):
    rng, model = np.random.default_rng(0), ShrinkageRegressor()
    X = rng.normal(size=(200, 10_000))
    y, few = X[:, :10] + rng.normal(size=(200, 10)), X[:, :1000].copy()
    wide, narrow = seconds(lambda: model.fit(X, y), lambda: model.fit(few, y), repeats=1)
    report.figure("200 rows, 10,000 features", wide, "s")
    report.figure("  time against a tenth of the features", wide / narrow, "times", at_most=12)
    tracemalloc.start()
    model.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    report.figure("  memory, where features by features is 800 MB", peak, "MB", at_most=200)
    X = rng.normal(size=(200_000, 50))
    y = X[:, :10] + rng.normal(size=(200_000, 10))
    ours, ridge = seconds(lambda: model.fit(X, y), lambda: RidgeCV().fit(X, y))
    report.figure("200,000 rows, 50 features, 10 targets", ours, "s")
    report.figure("  speed against RidgeCV", ridge / ours, "times", at_least=1)


def regions(report):
    levels = np.array([0.5, 0.8, 0.95])
    inner = {"linear": MultivariateLinearRegression(), "forest": RandomForestRegressor(50)}
    for errors in ERRORS:
        for label, regressor in inner.items():
            covered = []
            for seed in range(20):
                X, y = with_errors(errors, 2500, seed)
                model = ConformalRegressor(regressor).fit(X[:500], y[:500])
                covered.append([coverage(model, X[500:], y[500:], level) for level in levels])
            worst = 100 * np.abs(np.mean(covered, axis=0) - levels[:, None]).max()
            name = f"{errors} errors, {label}: largest miss of a region or a box"
            report.figure(name, worst, "points", at_most=2)
    for adaptive in (False, True):
        least = []
        for seed in range(20):
            X, y = spreading(21_000, seed)
            model = ConformalRegressor(adaptive=adaptive).fit(X[:1000], y[:1000])
            inside = model.predict_region(X[1000:]).contains(y[1000:])
            least.append(inside[np.argsort(X[1000:, 0])].reshape(10, -1).mean(axis=1).min())
        name = f"fivefold spread, adaptive={adaptive}: 95% regions in the worst tenth"
        report.figure(name, 100 * np.mean(least), "%", at_least=90 if adaptive else None)


def run(report):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name in DESIGNS:
            accuracy(report, name)
        sizes(report)
        regions(report)
