"""Row labels that show X and y to hold different rows, and labels that were merely reset."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import KFold, ShuffleSplit, cross_val_score

from skmv import MultivariateLinearRegression as Model
from tests.support import survey

X, y = survey(200)
LABELS = {
    "positions": X.index,
    "years": X.index + 1800,
    "shuffled": np.random.default_rng(0).permutation(200),
    "names": [f"p{i}" for i in range(200)],
    "dates": pd.date_range("2020", periods=200),
    "repeated": X.index // 4,
    "two levels": pd.MultiIndex.from_product([range(50), list("abcd")]),
}


def without(data, labels, rows):
    return data.set_axis(LABELS[labels])[~np.isin(range(200), rows)]


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize("lost", [([3], [150]), ([150], [0]), ([5, 60, 61], [20, 30, 190])])
def test_rows_dropped_apart(labels, lost):
    with pytest.warns(UserWarning, match="X and y seem to hold different rows"):
        Model().fit(without(X, labels, lost[0]), without(y, labels, lost[1]))
    with pytest.warns(UserWarning, match="X and sample_weight seem to hold different rows"):
        Model().fit(
            *(without(d, labels, lost[0]) for d in (X, y)), without(y.u**2, labels, lost[1])
        )


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize("lost", [[3], [190], range(0, 200, 3)])
@pytest.mark.parametrize(
    "cv", [KFold(5), KFold(5, shuffle=True, random_state=0), ShuffleSplit(3, random_state=0)]
)
def test_an_index_that_was_reset_is_no_sign_even_in_folds(labels, lost, cv):
    rows, targets = without(X, labels, lost), without(y, labels, lost)
    expected = cross_val_score(Model(), rows, targets, cv=(folds := list(cv.split(rows))))
    for pair in ((rows.reset_index(drop=True), targets), (rows, targets.reset_index(drop=True))):
        assert (cross_val_score(Model(), *pair, cv=folds, error_score="raise") == expected).all()
