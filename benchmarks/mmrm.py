"""MMRM, and its sensitivity to dropout. R's mmrm is timed if Rscript finds it."""

from functools import partial

import numpy as np

from benchmarks.harness import peak_bytes, seconds, seconds_in_r
from tests.mmrm.trials import ASSUMPTIONS, model, trial
from tests.support import load_data

_IN_R = """summary(mmrm(score ~ age + arm * visit + us(visit | patient),
    transform(d, patient = factor(patient)), {}))"""
_REFITS_IN_R = """for (s in c(NA, unique(d$patient)))
    mmrm(score ~ (baseline + arm) * visit + us(visit | patient),
         transform(d[!d$patient %in% s, ], patient = factor(patient)))"""
_METHODS = {
    "satterthwaite": ('method = "Satterthwaite"', 5),
    "kenward_roger": ('method = "Kenward-Roger", vcov = "Kenward-Roger-Linear"', 20),
}


def large_trial(n, n_visits=10):
    """A trial with dropout, and a tenth of the visits missed at random."""
    X, y = trial(rng := np.random.default_rng(0), n, n_visits)
    return X, y.mask(rng.random(len(y)) < 0.1)


def run(report):
    for df_method, (arguments, target) in _METHODS.items():
        ours, tenfold = seconds(
            *(
                lambda data=data, df_method=df_method: (
                    model(df_method=df_method).fit(*data).coef_table()
                )
                for data in (large_trial(1000), large_trial(10_000))
            ),
            repeats=3,
        )
        report.figure(f"1,000 subjects and 10 visits, {df_method}", ours, "s")
        X, y = large_trial(1000)
        if theirs := seconds_in_r("mmrm", _IN_R.format(arguments), X.join(y)):
            report.figure("  speed against R's mmrm", theirs / ours, "times", at_least=target)
        report.figure("  time for ten times the subjects", tenfold / ours, "times", at_most=12)
    dropout(report)
    long_series(report)


def dropout(report):
    """The sensitivity analysis, with four assumptions and twenty deltas."""
    grid = {"assumption": ASSUMPTIONS, "delta": np.arange(20) / 2}
    rows = load_data("antidepressant")
    rows = rows.rename(columns={"therapy": "arm", "change": "score"})

    def analyse(formula, X, y, reference):
        means = model(formula).fit(X, y).sensitivity(X, y, "arm", reference, **grid)
        return means.contrast("arm", "control").table()

    ours = seconds(
        lambda: analyse("(baseline + arm) * visit", rows, rows["score"], "placebo"), repeats=3
    )
    report.figure("Sensitivity to dropout, 172 subjects", ours, "s")
    if theirs := seconds_in_r("mmrm", _REFITS_IN_R, rows):
        report.figure(
            "  speed against the refits alone in R's mmrm", theirs / ours, "times", at_least=10
        )
    data = large_trial(1000, n_visits=8)
    large = seconds(lambda: analyse("(age + arm) * visit", *data, "control"), repeats=1)
    report.figure("  1,000 subjects and 8 visits", large, "s", at_most=60)


def long_series(report):
    """2,000 subjects at 200 occasions, of which each misses 15%."""
    X, y = trial(rng := np.random.default_rng(0), 2000, n_visits=200, dropout=0)
    y = y.mask(rng.random(len(y)) < 0.15)
    for covariance in ("ar1", "compound_symmetry"):
        job = partial(model("arm", covariance=covariance).fit, X, y)
        report.figure(
            f"2,000 subjects and 200 occasions, {covariance}", seconds(job, repeats=1), "s"
        )
        report.figure("  memory", peak_bytes(job) / 1e6, "MB", at_most=4000)
