"""Type aliases used throughout the package."""

from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

# The names tell the reader the dtype. NumPy's stubs lose track of it in arithmetic.
Floats: TypeAlias = NDArray[Any]
Integers: TypeAlias = NDArray[Any]
Booleans: TypeAlias = NDArray[Any]

#: A 0-d array: a number in a sampler's state, which its kernel reads and sets by ``[()]``.
Cell: TypeAlias = Any

#: What a user may pass as X or y: an array, a list of rows, a sparse matrix or a frame.
Data: TypeAlias = Any

Seed: TypeAlias = int | np.random.RandomState | np.random.Generator | None


class Rows(Protocol):
    """A matrix that hands out dense float64 blocks of rows. An array is one."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Number of rows and of columns."""

    def __getitem__(self, rows: slice | Integers, /) -> Floats: ...
