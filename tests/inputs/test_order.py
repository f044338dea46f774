"""The one rule for the order of labels, wherever that order changes a result."""

import numpy as np
import pandas as pd
import pytest

from skmv import MMRMRegressor, MultivariateLinearRegression
from skmv.effects import marginal_means
from tests.support import close

STEP = np.tile(range(3), 12)
Y = STEP**2 + np.random.default_rng(0).normal(size=(12, 3)).cumsum(axis=1).ravel()


def results(column):
    """Yield a function for each result that rests on the order."""
    X = pd.DataFrame({"id": np.repeat(range(12), 3), "t": column})
    serial = MMRMRegressor(formula="1", subject_column="id", occasion_column="t", covariance="ar1")
    yield lambda: serial.fit(X, Y).coef_table()
    yield lambda: MultivariateLinearRegression(formula="C(t, contr.poly)").fit(X, Y).coef_
    yield lambda: MultivariateLinearRegression(formula="C(t, contr.diff)").fit(X, Y).coef_
    linear = MultivariateLinearRegression(formula="C(t)")
    yield lambda: marginal_means(linear.fit(X, Y), X, "t").contrast("t", "poly").table()


EXPECTED = [result() for result in results(STEP)]


def column_of(labels):
    return pd.Series(labels * 12)


@pytest.mark.parametrize(
    "column",
    [
        column_of(["V2", "V9", "V10"]),
        column_of(["V2", "V9", "V10"]).astype("category"),
        column_of(["day -14", "day −1", "day +7"]),
        column_of(["V-2", "V-9", "V-10"]),
        column_of(["0.25 mg", ".5 mg", "1 mg"]),
        column_of(["9.11.2020", "10.11.2020", "28.11.2020"]),
        column_of(["2020-11-28", "2020-12-14", "2021-01-02"]),
        pd.to_datetime(column_of(["28/11/2020", "14/12/2020", "02/01/2021"]), dayfirst=True),
        pd.Categorical(column_of(["pre", "mid", "end"]), ["pre", "mid", "end"]),
        pd.Categorical(column_of(["mild", "moderate", "severe"]), ordered=True),
        pd.Categorical(column_of(["A", "B", "C"])),
    ],
    ids=lambda column: str(column[0]),
)
def test_labels_that_give_their_order(column):
    for result, expected in zip(results(column), EXPECTED, strict=True):
        close(result(), expected, 1e-6)


@pytest.mark.parametrize(
    "labels",
    [
        ["28/11/2020", "14/12/2020", "02/01/2021"],
        ["28.10.2020", "14.11.2020", "02.12.2020"],
        ["B", "1", "2"],
        ["BL", 2, 4],
        ["pre", "mid", "end"],
        ["day 7", "week 2", "week 4"],
        ["0,25", "0,5", "0,75"],
        ["V1.1", "V1.2", "V1.10"],
    ],
    ids=str,
)
def test_other_text_is_refused_until_it_is_declared(labels):
    column = column_of(labels)
    for result in (*results(column), *results(column.astype(str).astype("category"))):
        with pytest.raises(ValueError, match=r"order of 't'.*X\['t'\] = pd\.Categorical"):
            result()
    declared = pd.Categorical(column, categories=labels, ordered=True)
    for result, expected in zip(results(declared), EXPECTED, strict=True):
        close(result(), expected, 1e-6)


def test_other_ways_to_list_the_levels():
    X = pd.DataFrame({"t": column_of(labels := ["mild", "moderate", "severe"])})
    listed = MultivariateLinearRegression(formula=f"C(t, contr.poly, levels={labels})").fit(X, Y)
    close(listed.coef_, EXPECTED[1])
    means = marginal_means(MultivariateLinearRegression().fit(X, Y), X, "t", at={"t": labels})
    close(means.contrast("t", "poly").table(), EXPECTED[3])


def test_trends_over_the_targets():
    X, wide = pd.DataFrame({"g": ["a", "b"] * 6}), pd.DataFrame(Y.reshape(12, 3))

    def trends(y):
        means = marginal_means(MultivariateLinearRegression().fit(X, y), X, "g")
        return means.contrast("target", "poly").table()

    expected = trends(words := wide.set_axis(["pre", "mid", "end"], axis=1))
    close(trends(wide.set_axis(["M3", "M6", "M12"], axis=1).sort_index(axis=1)), expected)
    with pytest.raises(ValueError, match="merely in alphabetical order"):
        trends(words.sort_index(axis=1))
