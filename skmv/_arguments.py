"""Checks of parameters and of methods' arguments."""

import numbers
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from skmv._messages import listing
from skmv._typing import Floats, Seed


def check_choice(name: str, value: Any, options: Sequence[Any]) -> None:
    """Raise unless the value is one of the options."""
    simple = value is None or isinstance(value, str | numbers.Number | np.bool_)
    is_flag = isinstance(value, bool | np.bool_)
    if not (simple and any(value == o and is_flag == isinstance(o, bool) for o in options)):
        raise ValueError(f"{name} must be one of {listing(options)}, not {value!r}.")


def check_flag(name: str, value: Any) -> bool:
    """Return a parameter that must be True or False."""
    check_choice(name, value, (True, False))
    return bool(value)


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return a parameter that must be a whole number."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def check_probability(name: str, value: Any, example: float = 0.95) -> float:
    """Return a parameter that must lie strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(
            f"{name} must lie strictly between 0 and 1, such as {example}, not {value!r}."
        )
    return float(value)


def check_level(confidence_level: Any) -> float:
    """Return a checked ``confidence_level``."""
    return check_probability("confidence_level", confidence_level)


def finite_array(name: str, value: Any) -> Floats:
    """Return an argument that must consist of finite numbers."""
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must consist of numbers, not {value!r}.") from error
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must consist of finite numbers, but has NaN or infinity.")
    return array


def as_names(labels: Iterable[Any], names: Sequence[str]) -> list[str] | None:
    """Spell row labels as ``names`` are spelt, or return None if they are not such names.

    A name is the text of a column's label, or ``y0, y1, …`` for the labels 0, 1, …. Labels that run
    0, 1, 2, … say nothing, and other numbers count only if they are all the names.
    """
    labels = list(labels)
    known = {re.sub(r"(?<=\d)\.0\b", "", name): name for name in names}  # 1.0 is 1
    spelt = [re.sub(r"(?<=\d)\.0\b", "", str(label)) for label in labels]
    if any(isinstance(label, str) for label in labels):
        return list(map(str, labels))
    if not all(isinstance(label, numbers.Real) for label in labels):
        return [known.get(own, own) for own in spelt] if known.keys() & spelt else None
    for candidates in (spelt, [f"y{own}" for own in spelt]):
        if sorted(candidates) == sorted(known) and labels != list(range(len(labels))):
            return [known[own] for own in candidates]
    return None


def by_label(frame: Any, names: list[str], what: str) -> Any:
    """Put labelled rows in the order of ``names``, with zeros for those left out."""
    if (labels := as_names(frame.index, names)) is None:
        return frame
    frame = frame.set_axis(labels)
    if unknown := [label for label in frame.index if label not in names]:
        raise ValueError(f"{what} include {listing(unknown)}. Use {listing(names, 30)}.")
    if frame.index.has_duplicates:
        repeated = frame.index[frame.index.duplicated()].unique()
        raise ValueError(f"{what} repeat {listing(repeated)}. Give each once.")
    return frame.reindex(names, fill_value=0.0)


def as_list(given: Any) -> list[Any]:
    """Return an argument that is one item or several."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def as_generator(random_state: Seed) -> np.random.Generator:
    """Return a generator that can spawn others. One that is passed in is advanced."""
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return np.random.default_rng(np.frombuffer(random_state.bytes(16), dtype="<u4"))
    if random_state is None or (isinstance(random_state, int | np.integer) and random_state >= 0):
        return np.random.default_rng(random_state)
    raise ValueError(
        "random_state must be None, a whole number that is not negative, a RandomState or a "
        f"Generator, not {random_state!r}."
    )
