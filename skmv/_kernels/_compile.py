"""The one way in which functions are compiled."""

import sys
import threading
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Reordering sums lets loops use vector instructions. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nopython": True,
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "fastmath": {"reassoc", "contract"},
}

#: Set by a fit that is to say so if it compiles.
announce = threading.Event()


class _ForgivingCache(FunctionCache):
    """numba's cache on disk, where a damaged file or a failed write only costs a compilation."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # a full disk, or a damaged index that could not be replaced
            super().save_overload(sig, data)


class _Dispatcher(CPUDispatcher):
    """What ``numba.njit(cache=True)`` returns, with that cache."""

    def __init__(self, function: Callable[..., Any], **arguments: Any) -> None:
        super().__init__(function, **arguments)
        with suppress(RuntimeError):  # no cache folder is writable
            self._cache = _ForgivingCache(function)

    def _compile_for_args(self, *args: Any, **kwargs: Any) -> Any:
        with event.install_listener("numba:compile", _Announcer()):
            return super()._compile_for_args(*args, **kwargs)  # type: ignore[misc]


class _Announcer(event.Listener):
    def on_start(self, _: Any) -> None:
        if announce.is_set():
            announce.clear()
            sys.stderr.write("\rCompiling the sampler. Later fits find it in the cache.\n")

    def on_end(self, _: Any) -> None:
        pass


class _KernelLibrary(JITCodeLibrary):
    """A kernel's LLVM code, which is optimised and assembled as part of each entry that calls it.

    numba would also do both for the kernel alone, and again for each kernel in between.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # keeps a whole copy for the callers
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"  # for which LLVM emits nothing
        super()._finalize_final_module()


class _KernelCompiler(Compiler):
    def __init__(self, typing_context: Any, target_context: Any, _: Any, *rest: Any) -> None:
        library = _KernelLibrary(target_context.codegen(), "kernel")
        library.enable_object_caching()
        super().__init__(typing_context, target_context, library, *rest)


@cache
def _digest(package: Path) -> str:
    sources = sorted(package.rglob("*.py"))
    return f"{zlib.crc32(b''.join(path.read_bytes() for path in sources)):08x}"


def _compiled(function: _Function, compiler: type = Compiler, **options: Any) -> _Function:
    """Compile a function on its first call, and cache it on disk if there is a place to.

    numba notices edits to the function's own file alone. It names the cache after the
    function, so a digest of the whole package in that name renews it when a callee or a constant
    changes in another file.
    """
    function.__qualname__ += f"_{_digest(Path(__file__).parents[1])}"
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    arguments = {"locals": {}, "targetoptions": _OPTIONS | options, "pipeline_class": compiler}
    return cast(_Function, _Dispatcher(function, **arguments))


def entry(function: _Function) -> _Function:
    """Compile a function that Python calls."""
    return _compiled(function)


def kernel(function: _Function) -> _Function:
    """Compile a function that compiled code calls, and that Python must not.

    It has no wrapper for Python and no machine code of its own, which makes compiling quicker.
    """
    return _compiled(function, _KernelCompiler, no_cpython_wrapper=True)


def inlined(function: _Function) -> _Function:
    """Compile a kernel into each caller, so that it can take a kernel and still be cached."""
    return _compiled(function, inline="always")
