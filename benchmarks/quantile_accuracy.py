"""Slopes and intervals of the tree, both mixtures and QuantReg, on the same 40 data sets."""

import warnings

import numpy as np
import pandas as pd

from benchmarks.quantile_designs import DESIGNS, LEVELS, responder_effects, responders, study
from skmv import MixtureQuantileRegressor, PolyaTreeQuantileRegressor

MODELS = {
    "tree": (PolyaTreeQuantileRegressor, {}),
    "separate": (MixtureQuantileRegressor, {"errors": "separate"}),
    "shared": (MixtureQuantileRegressor, {"errors": "shared"}),
}
SHARES = {
    "coverage": "slopes",
    "contrast coverage": "y2 - y1",
    "prediction coverage": "new y",
    "alarms": "misfit",
    "joint alarms": "joint",
    "unmixed": "unmixed",
}


def some_respond(report, n_replicates=100):
    effects = responder_effects()
    for name in ("tree", "separate"):
        for n in (400, 2000):
            rng, hits = np.random.default_rng(0), []
            for seed in range(n_replicates):
                model = MODELS[name][0](n_draws=200, n_warmup=100, n_chains=2, random_state=seed)
                with warnings.catch_warnings(action="ignore"):
                    table = model.fit(*responders(rng, n)).quantile_table(LEVELS)
                table = table.xs("x0", level="coefficient")
                hits.append((table["lower"] < effects) & (effects < table["upper"]))
            title = f"a fifth respond, {n:,} rows, {name}: 95% intervals cover"
            report.figure(title, 100 * np.mean(hits), "%", at_least=90)
            report.figure("  at the worst quantile", 100 * np.mean(hits, axis=0).min(), "%")


def run(report):
    some_respond(report)
    results = {
        (design, name): study(design, 40, estimator, **parameters)
        for design in DESIGNS
        for name, (estimator, parameters) in MODELS.items()
    }
    errors = {}
    for (design, name), result in results.items():
        if design.startswith("M"):
            errors.setdefault((design, "QuantReg"), result["their mse"].T.ravel())
            errors[design, name] = result["mse"].T.ravel()
    columns = pd.MultiIndex.from_product([["y1", "y2"], LEVELS])
    print("100 times the slopes' mean squared error, by target and quantile")
    print((100 * pd.DataFrame(errors, columns).T).round(2).to_string())

    overall = pd.DataFrame(results).T
    ratios = overall[["ratio", "contrast ratio"]].set_axis(["slopes", "y2 - y1"], axis=1)
    shares = (100 * overall[list(SHARES)]).astype(float).round().astype(int).rename(columns=SHARES)
    table = {
        "MSE / QuantReg's": ratios.astype(float).round(2),
        "90% intervals cover, %": shares.iloc[:, :3],
        "warnings, %": shares.iloc[:, 3:],
    }
    print(f"\n{pd.concat(table, axis=1).to_string()}\n")

    promised = {"the tree, all designs": overall.xs("tree", level=1)}
    promised["separate errors, M1 to M4"] = overall.xs("separate", level=1).filter(like="M", axis=0)
    for name, rows in promised.items():
        report.figure(f"{name}: worst ratio", np.max(rows["ratio"]), "times", at_most=0.75)
        report.figure("  least coverage", 100 * np.min(rows["coverage"]), "%", at_least=85)
        report.figure(
            "  fits with an R-hat over 1.05", 100 * np.mean(rows["unmixed"]), "%", at_most=5
        )
