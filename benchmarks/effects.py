"""Means, contrasts and checks on 200,000 rows, with 10 targets."""

import numpy as np
import pandas as pd

from benchmarks.harness import peak_bytes, seconds
from benchmarks.linear import simulate
from skmv import MultivariateLinearRegression, MultivariateProbitClassifier
from skmv.diagnostics import mardia_test
from skmv.effects import marginal_effects, marginal_means


def run(report):
    rng = np.random.default_rng(0)
    for k in (1, 50):
        X, Y = simulate(200_000, k)
        X = pd.DataFrame(X).add_prefix("v")
        formula = " + ".join(["a * b", *X])
        X = X.assign(a=rng.choice(list("pqrs"), len(X)), b=rng.choice(["no", "yes"], len(X)))
        model = MultivariateLinearRegression(formula=formula)
        fit, means = seconds(
            lambda X=X, Y=Y, model=model: model.fit(X, Y),
            lambda X=X, model=model: (
                marginal_means(model, X, "a").contrast("a").table(adjust="tukey")
            ),
        )
        name = f"two factors, {k} covariate(s): Tukey's contrasts against a fit"
        report.figure(name, means / fit, "times", at_most=2)

    tenth, whole = seconds(
        lambda: mardia_test(model, X[:20_000], Y[:20_000]), lambda: mardia_test(model, X, Y)
    )
    report.figure("Mardia's test", whole, "s")
    report.figure("  time against a tenth of the rows", whole / tenth, "times", at_most=12)
    report.figure("  memory", peak_bytes(lambda: mardia_test(model, X, Y)) / 1e6, "MB")

    rows, labels = X.iloc[:5000, -10:], Y[:5000, :3] > 0
    for n_draws in (1000, 20_000):
        probit = MultivariateProbitClassifier(n_draws=n_draws, n_warmup=100, random_state=0)
        probit.fit(rows[:300], labels[:300])

        def job(probit=probit):
            marginal_effects(probit, rows).table()

        name = f"a probit's marginal effects, 5,000 rows, 3 labels, 4 × {n_draws:,} draws"
        report.figure(name, peak_bytes(job) / 1e6, "MB", at_most=200)
        report.figure("  time", seconds(job, repeats=1), "s")
