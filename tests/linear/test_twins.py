"""Agreement with naive versions, and with statsmodels where it has the same thing."""

import itertools

import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.multitest import multipletests

from skmv import MultivariateLinearRegression as Model
from tests.support import close, survey


def residual_products(design, Y):
    residuals = Y - design @ np.linalg.lstsq(design, Y, rcond=1e-10)[0]
    return residuals.T @ residuals


@pytest.mark.parametrize("weighted", [False, True])
def test_influence_equals_leave_one_out_refits(weighted):
    X, y = survey(25)
    w = np.random.default_rng(1).uniform(0.5, 3, 25) if weighted else np.ones(25)
    model = Model().fit(X, y, w)
    table, nu = model.influence(), model.df_resid_
    for i in range(25):
        rest = np.arange(25) != i
        refit = Model().fit(X[rest], y[rest], w[rest])
        error = (y.iloc[i] - refit.predict(X.iloc[[i]])[0]).to_numpy()
        covariance = refit.predict_covariance(X.iloc[[i]], sample_weight=w[[i]])[0]
        external = error @ np.linalg.solve(covariance, error)
        shift = (model.coef_table() - refit.coef_table())["estimate"].to_numpy()
        cook = shift @ np.linalg.solve(model.coef_covariance(), shift) / model.rank_
        p_value = stats.f.sf((nu - 3) * external / (3 * (nu - 1)), 3, nu - 3)
        close(table.iloc[i, 2:], [external, cook, p_value, min(1, 25 * p_value)])
    close(model.influence(X, y, w), table)


@pytest.mark.parametrize("cov_type", ["classical", "HC0", "HC1", "HC2", "HC3"])
@pytest.mark.parametrize("formula", ["a * x + b", "0 + x + z"])
def test_each_target_equals_statsmodels(cov_type, formula):
    X, y = survey()
    w = np.random.default_rng(1).uniform(0.5, 3, len(X))
    model = Model(formula=formula, cov_type=cov_type).fit(X, y, w)
    design = formulaic.model_matrix(formula, X)
    for j, target in enumerate(y):
        twin = sm.WLS(y[target], design, w).fit(
            cov_type=cov_type.replace("classical", "nonrobust"), use_t=True
        )
        expected = np.c_[twin.params, twin.bse, twin.conf_int(0.1), twin.tvalues, twin.pvalues]
        close(model.coef_table(0.9).loc[target], expected)
        close(model.coef_covariance().loc[target, target], twin.cov_params())
        close(model.r_squared_[j], twin.rsquared)


def test_robust_covariance_across_targets_and_wald_tests():
    X, y = survey()
    model = Model(formula="a + x", cov_type="HC0").fit(X, y)
    design = formulaic.model_matrix("a + x", X).to_numpy()
    pulls = np.einsum("ij,ki->ijk", y - model.predict(X), np.linalg.pinv(design)).reshape(90, -1)
    covariance, table = model.coef_covariance(), model.coef_table()
    close(covariance, pulls.T @ pulls)

    labels = [label for label in table.index if label[1].startswith("a[")]
    estimate = table.loc[labels, "estimate"]
    wald = estimate @ np.linalg.solve(covariance.loc[labels, labels], estimate)
    result = model.wald_test("a")
    # The covariance is matched to a Wishart: each row adds Ω = I₃ ⊗ aa′, with a its 2 contrasts.
    shares = (np.linalg.qr(np.linalg.pinv(design)[1:3].T).Q ** 2).sum(axis=1)
    eta = 6 * 7 / np.sum(3 * shares**2 + (3 * shares) ** 2)
    f_value = wald / 6 * (eta - 5) / eta
    close([result.df, result.den_df, result.statistic], [6, eta - 5, f_value])
    close(result.p_value, stats.f.sf(f_value, 6, eta - 5))
    close(model.wald_test([({("v", "x"): 2}, 0)]).p_value, table.loc[("v", "x"), "p_value"])

    gap = ({("u", "x"): 1, ("w", "x"): -1}, 0.25)
    r = np.array([gap[0].get(label, 0) for label in table.index])
    once, twice = model.wald_test([gap]), model.wald_test([gap, gap])
    close(once.statistic, (r @ table["estimate"] - 0.25) ** 2 / (r @ covariance @ r))
    assert once == twice


@pytest.mark.parametrize("ss_type", [1, 2, 3])
def test_one_target_gives_the_ordinary_anova(ss_type):
    X, y = survey()
    coded = "C(a, Sum) * C(b, Sum) * x"
    twin = sm.stats.anova_lm(smf.ols(f"u ~ {coded}", X.join(y)).fit(), typ=ss_type)
    twin.index = twin.index.str.replace(r"C\((\w), Sum\)", r"\1", regex=True)
    formula = " + ".join(name for name in twin.index if name not in ("Intercept", "Residual"))
    table = Model(formula=formula).fit(X, y["u"]).manova(ss_type)
    # statsmodels enters terms without covariates first, so Type 1 differs in between.
    for term in ("a", "b", "a:b:x") if ss_type == 1 else twin.index.drop("Residual"):
        close(table.loc[term, "f_value"], twin.loc[term, "F"])
        close(table.loc[term, "p_value"], twin.loc[term, "PR(>F)"])
        explained, left = twin.loc[[term, "Residual"], "sum_sq"]
        close(table.loc[term, "partial_eta_squared"], explained / (explained + left))


def test_type_2_with_an_empty_cell_equals_refits():
    X, y = survey()
    keep = ~((X.a == "ant") & (X.b == "no"))
    X, Y = X[keep], y[keep].to_numpy()
    model = Model(formula="a * b + x").fit(X, Y)
    assert model.aliased_ == ["a[T.cat]:b[T.yes]"]

    def products(formula):
        return residual_products(formulaic.model_matrix(formula, X).to_numpy(), Y)

    for term, without, including, df in [
        ("a", "b + x", "a + b + x", 2),
        ("x", "a * b", "a * b + x", 1),
        ("a:b", "a + b + x", "a * b + x", 1),
    ]:
        close(model.hypothesis_matrices(term)[0], products(without) - products(including))
        assert model.manova().loc[(term, "wilks"), "df"] == 3 * df
    with pytest.raises(ValueError, match=r"Type 3.*cell is empty"):
        model.manova(3)


@pytest.mark.parametrize("formula", ["a", "a * b + x", "a * x * z", "0 + a + a:x + b", "b / a + a"])
def test_pairwise_contrasts_compare_marginal_means(formula):
    X, y = survey()
    model = Model(formula=formula).fit(X, y)
    spec = formulaic.model_matrix(formula, X).model_spec
    grid = pd.DataFrame(itertools.product(["ant", "bee", "cat"], ["no", "yes"]), columns=["a", "b"])
    grid = grid.assign(x=X.x.mean(), z=X.z.mean())
    means = pd.DataFrame(spec.get_model_matrix(grid).__wrapped__).groupby(grid.a).mean()
    table = model.pairwise_contrasts("a")
    assert list(table.index) == [("ant", "bee"), ("ant", "cat"), ("bee", "cat")]
    for (first, second), row in table.iterrows():
        expected = model.linear_hypothesis(means.loc[first] - means.loc[second])
        close(row.iloc[:4], expected.loc["hotelling_lawley"].iloc[1:5])
    close(table["p_adjusted"], multipletests(table["p_value"], method="holm")[1])
    close(model.pairwise_contrasts("a", "sidak")["p_adjusted"], 1 - (1 - table["p_value"]) ** 3)


def test_pairs_that_an_empty_cell_hides_are_nan():
    X, y = survey()
    keep = ~((X.a == "cat") & (X.b == "no"))
    with pytest.warns(UserWarning, match="cannot be compared"):
        table = Model(formula="a * b").fit(X[keep], y[keep]).pairwise_contrasts("a")
    assert table["p_value"].isna().tolist() == [False, True, True]


def test_density_and_conditional_means_equal_scipy():
    X, y = survey(20)
    model = Model(formula="x + z").fit(X, y)
    w = np.array([0.5, 1, 2, 4])
    new, Y = X.head(4), y.head(4).to_numpy(copy=True)
    Y[1, 0] = Y[2, 1:] = Y[3] = np.nan
    mean, nu, S = model.predict(new), model.df_resid_, model.covariance_
    scale = model.predict_covariance(new, sample_weight=w) * nu / (nu - 2)
    density, filled = model.log_density(new, Y, sample_weight=w), model.predict_conditional(new, Y)
    for i, o in enumerate(~np.isnan(Y[:3])):
        twin = stats.multivariate_t(mean[i, o], scale[i][np.ix_(o, o)], df=nu - 2)
        close(density[i], twin.logpdf(Y[i, o]))
        close(filled[i], mean[i] + S[:, o] @ np.linalg.solve(S[np.ix_(o, o)], (Y - mean)[i, o]))
    assert density[3] == 0
    close(filled[3], mean[3])


def test_bonferroni_and_information_criteria():
    X, y = survey()
    model = Model().fit(X, y)
    plain, adjusted = model.coef_table(1 - 0.05 / 3), model.coef_table(adjust="bonferroni")
    close(adjusted[["lower", "upper"]], plain[["lower", "upper"]])
    close(adjusted["p_value"], np.minimum(3 * plain["p_value"], 1))
    close(model.predict_interval(X, simultaneous=True), model.predict_interval(X, 1 - 0.05 / 3))
    normal = stats.multivariate_normal(cov=model.covariance_ml_)
    close(model.log_likelihood_, normal.logpdf(y - model.predict(X)).sum())
    close(model.aicc_, -2 * model.log_likelihood_ + 2 * 24 * 90 / (90 - 6 - 3 - 1))
    close(model.correlation_, (y - model.predict(X)).corr())


def test_a_nearly_perfect_fit_keeps_its_residuals():
    rng = np.random.default_rng(0)
    X, noise = rng.normal(size=(500, 3)), rng.normal(size=(500, 2))
    model = Model().fit(X, X @ rng.normal(size=(3, 2)) + 1e-9 * noise)
    close(model.covariance_ * 1e18, Model().fit(X, noise).covariance_, 1e-5)
