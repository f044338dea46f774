"""Agreement with R's mice and mitml."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

from skmv import pool
from tests.support import close, load_data, load_expected


def fits(ref):
    formula = f"{ref['targets'][0]} ~ {ref['rhs']}"
    return [
        smf.ols(formula, data).fit() for _, data in load_data(ref["data"]).groupby("imputation")
    ]


@pytest.mark.parametrize("name", ["pima_tr2", "airquality", "nhanes"])
def test_mice(name):
    expected = load_expected(f"missing_{name}")
    ref, d1 = expected["pool"], expected["d1"]
    estimates, covariances = (
        [*x] for x in zip(*((f.params, f.cov_params()) for f in fits(ref)), strict=True)
    )
    estimates[1], covariances[2] = estimates[1][::-1], covariances[2].iloc[::-1]
    small = pool(estimates, covariances, df_complete=ref["df_complete"])
    table = small.table()
    assert list(table.index) == ref["coef_names"]
    for column in ("estimate", "df", "riv", "fmi", "p_value"):
        close(table[column], ref[column])
    close(table["std_error"] ** 2, ref["t"])
    for pooled, key in ((small, "small_sample"), (pool(estimates, covariances), "large_sample")):
        test = pooled.wald_test(d1["tested"])
        wanted = [d1[key][field] for field in ("F", "num_df", "den_df", "p_value")]
        close([test.statistic, test.df, test.den_df, test.p_value], wanted)

    plain = pool(
        *zip(*((f["coef"], f["cov"]) for f in ref["per_imputation"]), strict=True),
        df_complete=ref["df_complete"],
    )
    close(plain.table(), table)


def test_imputations_that_agree_add_nothing():
    pooled = pool([[2.0, 1.0]] * 3, [np.eye(2)] * 3)
    close(pooled.table().iloc[0], [2, 1, 0.040036, 3.959964, 2, 0.0455003, np.inf, 0, 0], 1e-5)
    close(pooled.wald_test(0).p_value, 0.0455003, 1e-5)
    assert 0 < pool([[2.0], [0.0]], [[[0.1]]] * 2, df_complete=3).wald_test([0]).den_df < 3


def test_refusals():
    a, b = fits(load_expected("missing_nhanes")["pool"])[:2]
    covariances = [a.cov_params(), b.cov_params()]
    with pytest.raises(ValueError, match="at least two"):
        pool([a.params], covariances[:1])
    with pytest.raises(ValueError, match="fit 1 differ from the first's in 'BMI', 'bmi'"):
        pool([a.params, b.params.rename({"bmi": "BMI"})], covariances)
    with pytest.raises(ValueError, match="4 by 4 covariance"):
        pool([a.params, b.params], [a.bse, b.bse])
    with pytest.raises(ValueError, match="not 'weight'"):
        pool([a.params, b.params], covariances).wald_test(["age", "weight"])
