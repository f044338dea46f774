import numpy as np
import pytest

from skmv._linalg._moments import Moments
from tests.support import close


@pytest.mark.parametrize("collinear", [False, True], ids=["cholesky", "qr"])
@pytest.mark.parametrize("n", [3, 40_000])
def test_blocks_and_merges_give_the_weighted_moments(collinear, n):
    rng = np.random.default_rng(0)
    Z, w = np.sort(rng.normal(size=(n, 1)), axis=0) + rng.normal(size=(n, 5)), rng.uniform(1, 9, n)
    if collinear:
        Z[:, 2] = Z[:, 0] - Z[:, 1]
    first, rest = (Moments.of(Z[r, :3], Z[r, 3:], w[r]) for r in (slice(n // 3), slice(n // 3, n)))
    for moments in (Moments.of(Z[:, :3], Z[:, 3:], w), first.merge(rest)):
        assert moments.n_rows == n
        close(moments.mean, np.average(Z, axis=0, weights=w))
        close(moments.root.T @ moments.root / w.sum(), np.cov(Z.T, aweights=w, bias=True))
        close(moments.log_weight, np.log(w).sum())
