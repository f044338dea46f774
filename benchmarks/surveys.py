"""Imputing surveys. R's mice runs if Rscript has it. Designs have 500 rows and 10 imputations."""

import pickle
import warnings

import numpy as np
import pandas as pd
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

from benchmarks.harness import seconds, seconds_in_r, value_in_r
from benchmarks.imputation import simulate as simulate_normal
from skmv import (
    BayesianMVNImputer,
    HierarchicalRegressor,
    MultipleImputationRegressor,
    MultivariateLinearRegression,
)
from tests.imputation.surveys import DESIGNS, curved, schools, simulate
from tests.support import load_data

REPORTED_ALONE = ("High", "Log", "Skewed product", "Skewed square")

_MICE = """{{
    each <- sapply(split(d[-1], d$replicate), function(one) {{
        fits <- with(mice(one, 10, printFlag = FALSE, seed = 1), lm(y0 ~ {formula}))
        row <- summary(pool(fits), conf.int = TRUE)[{place}, ]
        c(row$estimate / {value} - 1, row[["2.5 %"]] < {value} && {value} < row[["97.5 %"]]) }})
    100 * rowMeans(each) }}"""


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


def design(report, name, n_replicates=200):
    rng, rows, frames = np.random.default_rng(0), [], {}
    compatible, has_target = DESIGNS[name][0] is curved, name not in REPORTED_ALONE
    for replicate in range(n_replicates if has_target else n_replicates // 2):
        X, y, formula, term, value = simulate(name, rng)
        model = MultipleImputationRegressor(
            MultivariateLinearRegression(formula=formula),
            n_imputations=10,
            compatible=compatible,
            random_state=rng,
        )
        rows.append(model.fit(X, y).coef_table().loc[("y0", term)])
        frames[replicate] = X.join(pd.DataFrame(y).add_prefix("y"))
    table, label = pd.DataFrame(rows), name + ", compatible" * compatible
    limits = ({"at_least": -6, "at_most": 6}, {"at_least": 90}) if has_target else ({}, {})
    report.figure(f"{label}: bias", 100 * (table["estimate"].mean() / value - 1), "%", **limits[0])
    covered = (table["lower"] < value) & (value < table["upper"])
    report.figure("  95% intervals cover", 100 * covered.mean(), "%", **limits[1])
    if not has_target:
        call = _MICE.format(formula=formula, value=value, place=4 if compatible else 2)
        data = pd.concat(frames, names=["replicate"]).reset_index(0)
        if theirs := value_in_r("mice", call, data, n_values=2):
            report.figure("  mice's bias", theirs[0], "%")
            report.figure("  mice's intervals cover", theirs[1], "%")


def groups(report, n_replicates=200):
    rng, slopes, sds = np.random.default_rng(0), [], []
    inner = HierarchicalRegressor(formula="x + w + (1 | school)", n_draws=250, n_chains=2)
    for _ in range(n_replicates):
        model = MultipleImputationRegressor(inner, n_imputations=5, random_state=rng).fit(
            *schools(rng)
        )
        slopes.append(model.coef_table().loc[("y0", "x")])
        sds.append(np.mean([one.group_sd_ for one in model.estimators_]))
    table, unbiased = pd.DataFrame(slopes), {"at_least": -5, "at_most": 5}
    report.figure(
        "40 groups of 12: bias of the pooled slope",
        100 * (table["estimate"].mean() - 1),
        "%",
        **unbiased,
    )
    report.figure(
        "  95% intervals cover",
        100 * ((table["lower"] < 1) & (table["upper"] > 1)).mean(),
        "%",
        at_least=92,
    )
    report.figure(
        "  bias of the groups' standard deviation", 100 * (np.mean(sds) - 1), "%", **unbiased
    )


def run(report):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        speed(report)
        for name in DESIGNS:
            design(report, name)
        groups(report)
