import numpy as np
import pytest

from skmv import MultivariateLinearRegression
from skmv.effects import derived, marginal_means
from skmv.plots import plot_canonical, plot_estimates, plot_hypothesis
from skmv.plots._canvas import label
from tests.support import close, survey

X, Y = survey()
X["a"] = X["a"].replace("cat", r"$\cat$")
MODEL = MultivariateLinearRegression(formula="a * b + x").fit(X, Y)


def drawn(axes):
    np.ravel(axes)[0].figure.canvas.draw()
    return axes


def test_contrasts_are_drawn_with_their_adjusted_intervals():
    differences = marginal_means(MODEL, X, "a").contrast("a")
    panel = drawn(plot_estimates(differences, adjust="tukey"))[1]
    ends = np.array(panel.collections[0].get_segments())[:, :, 0]
    close(ends, differences.table(adjust="tukey").loc["v", ["lower", "upper"]])
    assert len(drawn(plot_estimates(derived(MODEL, lambda coef: coef.sum())))) == 1
    with pytest.raises(TypeError, match="without calling table"):
        plot_estimates(differences.table())


def test_two_factors_give_profiles():
    means = marginal_means(MODEL, X, ["b", "a"])
    table = means.table()["estimate"]
    close(drawn(plot_estimates(means))[2].lines[1].get_ydata(), table["w", "yes"])
    close(drawn(plot_estimates(means, across="b"))[0].lines[1].get_ydata(), table["u", :, "ant"])
    (panel,) = drawn(plot_estimates(means, across="target"))
    close(panel.lines[1].get_ydata(), table[:, "no", "ant"])


@pytest.mark.parametrize("term", ["a", "b", "x", "a:b"])
def test_canonical_scores_are_drawn_for_any_term(term):
    ax = drawn(plot_canonical(MODEL, X, Y, term))
    scores = np.concatenate([dots.get_offsets()[:, 0] for dots in ax.collections[::2]])
    close(np.sort(scores), np.sort(MODEL.canonical(term).transform(Y)[:, 0]))


def test_the_hypothesis_plot_has_the_groups_means():
    ax = drawn(plot_hypothesis(MODEL, "a:b"))
    means = marginal_means(MODEL, X, ["a", "b"]).table()["estimate"]
    close(ax.collections[1].get_offsets(), np.c_[means["u"], means["v"]])
    assert "bee:yes" in [text.get_text() for text in ax.texts]


@pytest.mark.parametrize(
    ("name", "lines"),
    [
        ("Schizoaffective - Control", ["Schizoaffective", "- Control"]),
        ("treatment[T.placebo]:baseline_score", ["treatment", "[T.placebo]:", "baseline_score"]),
        ("x" * 40, ["x" * 28, "x" * 12]),
    ],
)
def test_labels_break_between_words(name, lines):
    assert label(name, 14).splitlines() == lines
