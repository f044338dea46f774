"""Multiple imputation at its defaults, for analyses of many kinds, beside R's mice."""

import warnings

import numpy as np
import pandas as pd

import skmv
from benchmarks.calibration.table import Cell, line_of
from benchmarks.harness import value_in_r
from tests.imputation.surveys import DESIGNS, simulate

NAME = "Imputation beside mice"
HEADER = ["Design", "Coefficient", "Bias", "Covers", "mice: bias", "mice: covers"]
N_REPLICATES, N_IMPUTATIONS = 100, 10
# Its analysis is not the model that made the data.
_WITHOUT_TARGET = ("Log",)

_MICE = """{{
    each <- sapply(split(d[-1], d$replicate), function(one) {{
        if ("site" %in% names(one)) one$site <- factor(one$site)
        fits <- with(mice(one, {m}, printFlag = FALSE, seed = 1), lm(y0 ~ {formula}))
        row <- summary(pool(fits), conf.int = TRUE)
        row <- row[row$term == "{term}", ]
        c(row$estimate / {value} - 1, row[["2.5 %"]] < {value} && {value} < row[["97.5 %"]]) }})
    rowMeans(each) }}"""
_IN_R = {"I(x ** 2)": "I(x^2)", "C(site)": "site", "[T.": "", "1.0]": "1", "]": ""}


def _in_r(text):
    for ours, theirs in _IN_R.items():
        text = text.replace(ours, theirs)
    return text


def cells_of(name, n_replicates=N_REPLICATES):
    """Return our two cells, the term, and what mice needs to run on the same data."""
    rng, rows, frames = np.random.default_rng(0), [], {}
    for replicate in range(n_replicates):
        X, y, formula, term, value = simulate(name, rng)
        inner = skmv.MultivariateLinearRegression(formula=formula)
        if "|" in formula:
            inner = skmv.HierarchicalRegressor(formula=formula, n_draws=200, n_chains=1)
        model = skmv.MultipleImputationRegressor(
            inner, n_imputations=N_IMPUTATIONS, random_state=rng
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            rows.append(model.fit(X, y).coef_table().loc[("y0", term)])
        frames[replicate] = X.join(pd.DataFrame(y).add_prefix("y"))
    table = pd.DataFrame(rows)
    checks = {
        "bias": table["estimate"] / value - 1,
        "covers": (table["lower"] < value) & (value < table["upper"]),
    }
    cells = [Cell(k, v.mean(), v.sem(), name not in _WITHOUT_TARGET) for k, v in checks.items()]
    call = _MICE.format(m=N_IMPUTATIONS, formula=_in_r(formula), term=_in_r(term), value=value)
    data = pd.concat(frames, names=["replicate"]).reset_index(0)
    return cells, term, None if "|" in formula else (call, data)


def lines():
    """Yield each design's name and line, and its misses. mice runs if Rscript finds it."""
    for name in DESIGNS:
        cells, term, for_mice = cells_of(name)
        theirs = for_mice and value_in_r("mice", *for_mice, n_values=2)
        peer = (
            [f"{round(100 * value)}".replace("-", "−") for value in theirs] if theirs else [""] * 2
        )
        misses = [f"{NAME}: {cell.check}, {name}" for cell in cells if cell.is_miss]
        yield name, line_of([name, f"`{term}`", *cells, *peer]), misses
