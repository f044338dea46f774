"""Student's t on 4 degrees of freedom, whose closed forms are many times faster than SciPy's."""

from typing import Any

import numpy as np


def t4_cdf(z: Any) -> Any:
    """Return the distribution function."""
    x = z / np.sqrt(z * z + 4)
    return 0.5 + x * (3 - x * x) / 4


def t4_quantile(u: Any) -> Any:
    """Return the inverse of ``t4_cdf``, for u strictly between 0 and 1."""
    x = 2 * np.sin(np.arcsin(2 * u - 1) / 3)
    return 2 * x / np.sqrt(1 - x * x)


def t4_log_pdf(z: Any) -> Any:
    """Return the log density."""
    return np.log(3 / 8) - 2.5 * np.log1p(z * z / 4)
