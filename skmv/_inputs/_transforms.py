"""The functions that a formula can call: formulaic's, with limits and R's habits."""

import inspect
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

from skmv._inputs._limits import MAX_DEGREE, MAX_SPLINE_COLUMNS

_BUILTINS = {f.__name__: f for f in (abs, bool, float, int, len, list, range, round, str, dict)}

_LIMITS = {"degree": MAX_DEGREE, "df": MAX_SPLINE_COLUMNS, "knots": MAX_SPLINE_COLUMNS}


@cache
def formula_names() -> dict[str, Any]:
    """Return what a formula can refer to besides columns."""
    from formulaic.transforms import TRANSFORMS

    bases = {name: _limited(TRANSFORMS[name]) for name in ("poly", "bs", "cr", "cs", "cc")}
    # formulaic's own exp10 computes x**10.
    return {**_BUILTINS, **TRANSFORMS, **bases, "exp10": lambda x: 10.0**x}


def _limited(basis: Callable[..., Any]) -> Callable[..., Any]:
    """Refuse a basis of too many columns before it is computed."""
    signature = inspect.signature(basis)

    @wraps(basis)
    def checked(*args: Any, **kwargs: Any) -> Any:
        given = signature.bind(*args, **kwargs).arguments
        for name, limit in _LIMITS.items():
            if given.get(name) is not None:
                size = len(given[name]) if name == "knots" else given[name]
                if size > limit:
                    raise ValueError(f"{name} is {size:,}, and the limit is {limit:,}. Lower it.")
        return basis(*args, **kwargs)

    return checked


def extending_bs(on_extension: Callable[[], None], *args: Any, **kwargs: Any) -> Any:
    """Evaluate ``bs``, and continue its outer polynomials past the boundary knots, as R does."""
    bs = formula_names()["bs"]
    try:
        return bs(*args, **kwargs)
    except ValueError:
        if "extrapolation" in kwargs:
            raise
    extended = bs(*args, **kwargs, extrapolation="extend")  # any other fault is raised again
    on_extension()
    return extended
