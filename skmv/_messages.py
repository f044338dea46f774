"""Small helpers for errors and warnings."""

import sys
import warnings
from collections.abc import Iterable
from types import FrameType

import numpy as np


def listing(items: Iterable[object], limit: int = 12) -> str:
    """Quote names for a message, cutting a long list short."""
    plain = [item.item() if isinstance(item, np.generic) else item for item in items]
    shown = ", ".join(repr(item) for item in plain[:limit])
    return shown if len(plain) <= limit else f"{shown} and {len(plain) - limit:,} more"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the line that called into skmv."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("skmv."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
