"""MMRM with an unstructured covariance. R's mmrm is timed if Rscript finds it."""

import numpy as np

from benchmarks.harness import seconds, seconds_in_r
from skmv import SURRegressor
from tests.mmrm.trials import model, trial

_IN_R = """summary(mmrm(score ~ age + arm * visit + us(visit | patient),
    transform(d, patient = factor(patient)), {}))"""
_METHODS = {
    "satterthwaite": ('method = "Satterthwaite"', 5),
    "kenward_roger": ('method = "Kenward-Roger", vcov = "Kenward-Roger-Linear"', 20),
}


def large_trial(n):
    """Ten visits, with dropout and a tenth of the visits missed at random."""
    X, y = trial(rng := np.random.default_rng(0), n, n_visits=10)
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

    rng, p_values = np.random.default_rng(0), []
    last = [({("score", "arm[T.drug]"): 1, ("score", "arm[T.drug]:visit[T.V04]"): 1}, 0)]
    for _ in range(4000):
        X, y = trial(rng)
        try:
            fits = [model("arm * visit", df_method=name).fit(X, y) for name in _METHODS]
            systems = [
                SURRegressor(method="ml", df_correction=corrected).fit(
                    X[["arm"]][::4], y.to_numpy().reshape(-1, 4)
                )
                for corrected in (False, True)
            ]
        except ValueError:
            continue
        p_values.append(
            [fit.wald_test(last).p_value for fit in fits]
            + [fits[1].wald_test("arm:visit").p_value]
            + [system.coef_table()["p_value"].iloc[-1] for system in systems]
        )
    plain, adjusted, joint, z, t = 100 * (np.array(p_values) < 0.05).mean(axis=0)
    name = "30 patients, 30% dropout, last visit: Kenward-Roger rejects"
    report.figure(name, adjusted, "%", at_least=4, at_most=6.5)
    report.figure("  and for arm by visit", joint, "%", at_least=4, at_most=6.5)
    report.figure("  Satterthwaite", plain, "%")
    report.figure("  SURRegressor(method='ml')", z, "%")
    report.figure("  with df_correction=True", t, "%")
    report.figure("  trials of 4,000 in which a model had no fit", 4000 - len(p_values))
