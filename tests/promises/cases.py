"""The stored estimators: how each is fitted, and what is read from it."""

import numpy as np
import pandas as pd

import skmv
from tests.support import load_data

CARS = load_data("mariokart").rename(columns={"seller_rate": "seller rate"}).head(60)
CARS = CARS.set_axis([f"lot {i}" for i in range(60)]).assign(
    cond=pd.Categorical(CARS["cond"], ["used", "new", "broken"]),
    photo=CARS["stock_photo"].to_numpy() == "yes",
)
PRICES = CARS[["start_pr", "total_pr"]]
FORMULA = (
    "cond * center(n_bids) + photo + np.log1p(`seller rate`) + poly(wheels, 2)"
    " + bs(duration, df=3) + C(ship_pr > 3, contr.sum)"
)


def linear(**parameters):
    return skmv.MultivariateLinearRegression(formula=FORMULA, **parameters)


def read_regressor(model, **weights):
    return {
        "coef_table": model.coef_table(),
        "predict": model.predict(CARS.head()),
        "interval": model.predict_interval(CARS.head(), **weights),
        "log_density": model.log_density(CARS.head(), PRICES.head(), **weights),
    }


def read_linear(model):
    return read_regressor(model, sample_weight=2.0) | {
        "manova": model.manova(3),
        "contrasts": model.pairwise_contrasts("cond"),
        "influence": model.influence().head(),
        "criteria": skmv.compare_models({"stored": model}),
    }


def read_unfinished(model):
    return {"manova": model.partial_fit(CARS[30:], PRICES[30:]).manova()}


def read_selector(model):
    return {"path": model.path_, "kept": model.transform(CARS[CANDIDATES]).head().count()}


CANDIDATES = ["n_bids", "cond", "photo", "wheels", "duration"]

EQUATIONS = {"start_pr": ["n_bids", "photo"], "total_pr": FORMULA}
GAPS = PRICES.mask(np.arange(120).reshape(60, 2) % 11 == 0)


def sur():
    restrictions = [({("start_pr", "n_bids"): 1}, -1.5)]
    model = skmv.SURRegressor(EQUATIONS, method="ml", restrictions=restrictions, cov_type="HC0")
    return model.fit(CARS, GAPS, CARS["duration"])


def read_sur(model):
    return read_regressor(model, sample_weight=2.0) | {
        "conditional": model.predict_conditional(CARS.head(6), GAPS.head(6)),
        "breusch_pagan": model.breusch_pagan_test().p_value,
        "criteria": skmv.compare_models({"stored": model}),
    }


CASES = {
    "sur": (sur, read_sur),
    "selector": (lambda: skmv.StepwiseSelector().fit(CARS[CANDIDATES], PRICES), read_selector),
    "linear": (lambda: linear(cov_type="HC3").fit(CARS, PRICES, CARS["duration"]), read_linear),
    "linear_partial": (
        lambda: linear().set_params(formula="cond * n_bids").partial_fit(CARS[:30], PRICES[:30]),
        read_unfinished,
    ),
}
