"""Frames with a row for each target are matched by their labels, of any type."""

import numpy as np
import pandas as pd
import pytest

from skmv import MultivariateLinearRegression
from tests.support import close

CELLS = pd.MultiIndex.from_product([["left", "right"], [1, 2]], names=["side", "time"])
Y = np.random.default_rng(0).normal(size=(30, 4)) + np.array([0, 2, 0, 2])


def fit(labels):
    y = pd.DataFrame(Y, columns=labels)
    return MultivariateLinearRegression(formula="1").fit(np.ones((30, 1)), y)


@pytest.mark.parametrize("labels", [CELLS, [10, 20, 30, 40], [1.0, 2.0, 3.0, 4.0], range(4)])
def test_the_order_of_labelled_rows_does_not_matter(labels):
    model, within = fit(labels), CELLS.to_frame().set_axis(labels)
    expected = model.repeated_measures({"side": 2, "time": 2})
    close(model.repeated_measures(within.iloc[[0, 2, 1, 3]]), expected)
    close(model.repeated_measures(within.reset_index(drop=True)), expected)
    M = pd.Series([1.0, -1, 1, -1], labels)
    close(*(model.linear_hypothesis("Intercept", own) for own in (M.iloc[[0, 2, 1, 3]], M.values)))


def test_numbered_rows_that_could_be_matched_in_two_ways_are_refused():
    model, within = fit([*"abcd"]), CELLS.to_frame(index=False)
    with pytest.raises(ValueError, match="by number gives another design than by position"):
        model.repeated_measures(within.sort_values("time"))
    close(model.repeated_measures(within[::-1]), model.repeated_measures(within))
    with pytest.raises(ValueError, match="name targets, but not"):
        fit(CELLS).repeated_measures(CELLS.to_frame().rename({"left": "l"}))
