"""Every Bayesian regressor and classifier can be checked in the same ways."""

import numpy as np
import pytest

from skmv import compare_models
from skmv.diagnostics import loo, sample_prior, to_arviz
from skmv.plots import plot_predictive_check
from tests.contract.estimators import BAYESIAN, CASES, each, without
from tests.support import close

CHECKED = without(BAYESIAN, "imputer", "normal")
pytestmark = pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing")


@each(without(CHECKED, "quantile"))
@pytest.mark.filterwarnings("ignore:.*pareto_k above", "ignore:Estimated shape parameter")
def test_arviz_gives_the_same_loo(case):
    import arviz

    model = case.fit(n_draws=50)
    theirs = arviz.loo(to_arviz(model, case.X, case.y), reff=1)
    ours = loo(model, case.X, case.y)
    close(theirs.elpd_loo if hasattr(theirs, "elpd_loo") else theirs.elpd, ours.elpd, 1e-6)
    assert ours.pointwise.index.equals(case.X.index)


@each(CHECKED)
@pytest.mark.filterwarnings("ignore:Passing a dict or None as alias_mapping")  # in ArviZ 0.x
@pytest.mark.filterwarnings("ignore:Variables y in .* look binary")  # in 1.x
def test_replicates_resemble_the_data_and_can_be_plotted(case):
    import arviz

    exported = to_arviz(case.fitted, case.X, case.y)
    drawn, observed = exported.posterior_predictive["y"], exported.observed_data["y"]
    assert drawn.shape == (*case.fitted.posterior_["coef"].shape[:2], *case.y.shape)
    close(observed, case.y.astype(float))
    means = drawn.mean(["chain", "draw"])
    assert (abs(means.mean("row") - observed.mean("row")) < 0.3 * observed.std("row")).all()
    assert np.corrcoef(np.ravel(means), np.ravel(observed))[0, 1] > 0.4
    if hasattr(arviz, "plot_ppc"):
        arviz.plot_ppc(exported, num_pp_samples=2)
    else:
        arviz.plot_ppc_dist(exported, kind="ecdf", num_samples=2)
    p = len(case.fitted.target_names_)
    assert len(plot_predictive_check(case.fitted, case.X, case.y, n_samples=10)) == p + (p > 1)


@each(without(CHECKED, "quantile"))
def test_prior_draws_are_shaped_as_those_of_sample_y(case):
    for count in (1, 3):
        draws = sample_prior(case.make(), case.X, case.y, count, 0)
        assert draws.shape == case.fitted.sample_y(case.X, count).shape
        assert np.isfinite(draws).all()
        assert np.array_equal(draws, sample_prior(case.make(), case.X, case.y, count, 0))


@each(["hierarchical", "multilevel", "mixture"])
def test_rows_in_other_groups_are_refused(case):
    X, y = case.X, case.y["u"] if case is CASES["mixture"] else case.y
    model = case.make("x + (1 | g)", group_column=None).fit(X, y)
    order = np.random.default_rng(0).permutation(len(X))
    assert "log_likelihood" in to_arviz(model, X.iloc[order], y.iloc[order])
    for labels in (X["g"].to_numpy()[order], X["g"] + 100):
        with pytest.raises(ValueError, match="lie in other groups"):
            loo(model, X.assign(g=labels), y)


@each(["hierarchical", "multilevel", "mixture"])
def test_a_column_of_groups_may_have_an_empty_name(case):
    """polars reads the row names that R writes into such a column."""
    y = case.y["u"] if case is CASES["mixture"] else case.y
    found = []
    for X in (case.X, case.X.rename(columns={"g": ""})):
        model = case.make(group_column=1).fit(X, y)
        found.append(to_arviz(model, X, y).log_likelihood["y"])
        with pytest.raises(ValueError, match="lie in other groups"):
            loo(model, X.assign(**{X.columns[1]: case.X["g"] + 100}), y)
    close(*found)


@each(["bayesian_sur", "probit", "hierarchical"])
def test_compare_models_sends_bayesian_fits_to_compare_loo(case):
    with pytest.raises(ValueError, match="compare_loo"):
        compare_models({"model": case.fitted})
