"""The one way in which functions are compiled."""

import inspect
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Reordering sums lets loops use vector instructions. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "fastmath": {"reassoc", "contract"},
}


@cache
def _digest(folder: Path) -> str:
    sources = sorted({*folder.glob("*.py"), *Path(__file__).parent.glob("*.py")})
    return f"{zlib.crc32(b''.join(path.read_bytes() for path in sources)):08x}"


def _compiled(function: _Function, **options: Any) -> _Function:
    """Compile a function on its first call, and cache it on disk if there is a place to.

    numba notices edits to the function's own file alone. It names the cache after the
    function, so a digest of the sources in that name keeps callers of other files fresh.
    """
    function.__qualname__ += f"_{_digest(Path(inspect.getfile(function)).parent)}"
    try:
        return cast(_Function, numba.njit(cache=True, **_OPTIONS, **options)(function))
    except RuntimeError:  # no cache folder is writable
        return cast(_Function, numba.njit(**_OPTIONS, **options)(function))


def entry(function: _Function) -> _Function:
    """Compile a function that Python calls."""
    return _compiled(function)


def kernel(function: _Function) -> _Function:
    """Compile a function that compiled code calls, and that Python must not.

    Leaving out the wrapper for Python saves a third of the time to compile.
    """
    return _compiled(function, no_cpython_wrapper=True)
