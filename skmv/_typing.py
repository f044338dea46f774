"""Type aliases used throughout the package."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

# The names tell the reader the dtype. NumPy's stubs lose track of it in arithmetic.
Floats: TypeAlias = NDArray[Any]
Integers: TypeAlias = NDArray[Any]
Booleans: TypeAlias = NDArray[Any]

#: What a user may pass as X or y: an array, a list of rows, a sparse matrix or a frame.
Data: TypeAlias = Any

Seed: TypeAlias = int | np.random.RandomState | np.random.Generator | None

_T = TypeVar("_T")


class Rows(Protocol):
    """A matrix that hands out dense float64 blocks of rows. An array is one."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Number of rows and of columns."""

    def __getitem__(self, rows: slice, /) -> Floats: ...


class Pass(Protocol):
    """A pass over the training rows, which may come in parts.

    It applies ``summarise(X, Y, weights)`` to each part, and joins the results by ``merge``.
    """

    def __call__(
        self,
        summarise: Callable[[Rows, Floats, Floats | None], _T],
        merge: Callable[[_T, _T], _T],
        /,
    ) -> _T: ...
