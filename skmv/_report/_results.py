"""Small frozen results that several estimators return."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

from skmv._messages import listing
from skmv._typing import Booleans, Data, Floats


@dataclass(frozen=True)
class TestResult:
    """The outcome of a single test.

    Attributes
    ----------
    statistic : float
        On the F scale if ``den_df`` is set, else on the chi-square scale.
    df : int
        Degrees of freedom of the hypothesis.
    p_value : float
        Probability of a statistic at least as large under the hypothesis.
    den_df : float or None
        Denominator degrees of freedom of an F test.
    """

    __test__ = False  # keeps pytest from collecting the class in users' suites

    statistic: float
    df: int
    p_value: float
    den_df: float | None = None


def chi_square_test(statistic: float, df: int) -> TestResult:
    """Refer a statistic to the chi-square distribution."""
    return TestResult(float(statistic), df, float(special.chdtrc(df, statistic)))


def f_test(statistic: float, df: int, den_df: float) -> TestResult:
    """Refer a statistic to the F distribution, whose ``den_df`` may be infinite."""
    if np.isinf(den_df):
        return TestResult(float(statistic), df, float(special.chdtrc(df, df * statistic)), den_df)
    return TestResult(float(statistic), df, float(special.fdtrc(df, den_df, statistic)), den_df)


@dataclass(frozen=True, eq=False)
class Ellipsoids:
    """One region for each row: the y with (y − center)′ shape⁻¹ (y − center) ≤ radius².

    Attributes
    ----------
    center : ndarray of shape (n, p)
        The predictions.
    shape : ndarray of shape (n, p, p)
        Their covariances. Under robust errors, that of a row with fewer df is scaled up.
    radius : float
        The same for every row.
    """

    center: Floats
    shape: Floats
    radius: float
    _target_names: tuple[str, ...] = field(default=(), repr=False)

    def contains(self, y: Data) -> Booleans:
        """Tell whether each row of y lies in its region.

        Parameters
        ----------
        y : array-like of shape (n, p) or (p,)
            One point for each region, or one for all. A single region takes any number
            of points. The columns of a frame are matched by name.

        Returns
        -------
        ndarray of bool, shape (n,)
        """
        n, p = self.center.shape
        points = np.asarray(self._in_target_order(y), dtype=np.float64)
        if points.ndim < 2:
            points = points.reshape((-1, 1) if p == 1 else (1, -1))
        if points.shape[1:] != (p,) or (len(points) not in (1, n) and n != 1):
            raise ValueError(f"y must have shape ({n}, {p}) or ({p},), not {np.shape(y)}.")
        if not np.isfinite(points).all():
            raise ValueError(
                "y has NaN or infinity, and a region holds complete rows only. Use "
                "predict_interval for single targets."
            )
        sd = np.sqrt(np.diagonal(self.shape, axis1=1, axis2=2))
        departure = points - self.center
        # A region is flat in a constant target, or at the origin of a model without intercept.
        flat = sd == 0
        sd = np.where(flat, 1.0, sd)
        scaled = self.shape / sd[:, :, None] / sd[:, None, :] + flat[:, :, None] * np.eye(p)
        white = np.linalg.solve(np.linalg.cholesky(scaled), (departure / sd)[:, :, None])
        # A calibrated radius is some row's distance, and rows that tie with it lie inside.
        inside = (white**2).sum(axis=(1, 2)) <= self.radius**2 * (1 + 1e-12)
        return inside & ~(flat & (departure != 0)).any(axis=1)

    def _in_target_order(self, y: Data) -> Data:
        names = list(self._target_names)
        labels = list(y.index if isinstance(y, pd.Series) else getattr(y, "columns", ()))
        if len(names) < 2 or labels == list(range(len(labels))):
            return y
        by_name = {str(label): label for label in labels}
        if absent := [name for name in names if name not in by_name]:
            raise ValueError(f"y has no column {listing(absent)}. It needs {listing(names)}.")
        return y[[by_name[name] for name in names]]
