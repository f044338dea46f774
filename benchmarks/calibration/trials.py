"""Rows of the calibration table for MMRM: robust errors, uneven visits, and dropout."""

import numpy as np
from scipy import special

import skmv
from benchmarks.calibration.data import SLOPE
from skmv.effects import marginal_means

#: The share of the last target that the kind "Missing" loses.
LOST = special.expit([0.5, -2.5]).mean()
EFFECT, DELTA = 1.0, -0.5


def _covers(table, truth):
    return ((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy()


def _fit(study, y, **parameters):
    """Return the fit and its rows, with the targets as visits in weeks 0, 1, 4, 9 and so on."""
    weeks = np.arange(y.shape[1]) ** 2
    rows = study.X[["arm", "x"]].iloc[np.repeat(range(len(y)), len(weeks))].reset_index()
    rows = rows.assign(week=np.tile(weeks, len(y)), value=np.ravel(y))
    model = skmv.MMRMRegressor(
        formula="arm * C(week) + x", subject_column="index", occasion_column="week", **parameters
    )
    return model.fit(rows, rows["value"]), rows


def _checks(model, rows):
    by_visit = marginal_means(model, rows, ["arm", "week"]).contrast("arm").table()
    p_value = model.anova().xs("arm:C(week)", level="term")["p_value"]
    return {
        "slope": _covers(model.coef_table().xs("x", level="coefficient"), SLOPE),
        "arm at each visit": _covers(by_visit, 0),
        "test of arm by visit": p_value < 0.05,
    }


def robust(study, rng):
    """The working covariance is wrong, since all visits are equally correlated."""
    return _checks(*_fit(study, study.y, covariance="ar1", cov_type="CR2"))


def exponential(study, rng):
    """The errors are drawn again, with the kind's correlation at visits a week apart."""
    weeks = np.arange(study.kind.p) ** 2
    correlation = study.kind.rho ** np.abs(np.subtract.outer(weeks, weeks))
    errors = rng.multivariate_normal(np.zeros(len(weeks)), correlation, len(study.y))
    y = SLOPE * study.X[["x"]].to_numpy() + errors
    return _checks(*_fit(study, y, covariance="exponential"))


def sensitivity(study, rng):
    """The new arm has an effect, and the last visit is missed as often as in the kind "Missing"."""
    y = study.y.add(EFFECT * (study.X["arm"] == "new"), axis=0)
    if not study.kind.missing:
        y.iloc[rng.random(len(y)) < LOST, -1] = np.nan
    model, rows = _fit(study, y)
    grid = {"assumption": ["missing_at_random", "jump_to_reference"], "delta": [0, DELTA]}
    means = model.sensitivity(rows, rows["value"], "arm", "control", **grid)
    last = means.contrast("arm").table().xs(rows["week"].max(), level="week")
    at_random, _, jump, worse = (last.iloc[[j]] for j in range(4))
    return {
        "missing at random": _covers(at_random, EFFECT),
        "jump to reference": _covers(jump, EFFECT * (1 - LOST)),
        "that with a delta": _covers(worse, EFFECT * (1 - LOST) + DELTA * LOST),
    }


_NORMAL = ("Plain", "Few rows", "Many targets", "Strong")

#: The arguments of each ``Case``.
CASES = [
    ("MMRM, CR2", robust, (*_NORMAL, "Skewed", "Heavy", "Unequal", "Rounded"), (), 200),
    ("MMRM, exponential", exponential, _NORMAL, (), 200),
    ("MMRM, sensitivity", sensitivity, ("Few rows", "Skewed", "Unequal", "Missing"), (), 200),
]
