"""Linear restrictions on coefficients, from the user's labels to a matrix."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from skmv._arguments import finite_array
from skmv._messages import listing
from skmv._typing import Floats

Restrictions: TypeAlias = Sequence[tuple[Mapping[tuple[Any, str], float], float]]

_FORM = "[({('y1', 'x'): 1, ('y2', 'x'): -1}, 0.0)]"


def read_restrictions(
    restrictions: Any, labels: Sequence[tuple[str, str]]
) -> tuple[Floats, Floats]:
    """Return R and q of R β = q, for coefficients labelled (target, coefficient)."""
    well_formed = (
        isinstance(restrictions, list | tuple)
        and len(restrictions) > 0
        and all(
            isinstance(r, list | tuple) and len(r) == 2 and isinstance(r[0], Mapping)
            for r in restrictions
        )
    )
    if not well_formed:
        raise ValueError(
            f"restrictions must be a list of (weights, value) pairs such as {_FORM}, not "
            f"{restrictions!r}."
        )
    position = {label: j for j, label in enumerate(labels)}
    names: dict[str, list[str]] = {}
    for target, coefficient in labels:
        names.setdefault(target, []).append(coefficient)
    matrix, values = np.zeros((len(restrictions), len(labels))), np.zeros(len(restrictions))
    for i, (weights, value) in enumerate(restrictions):
        for key, weight in weights.items():
            matrix[i, position[_label(key, names)]] += _number("A restriction's weight", weight)
        if not matrix[i].any():
            raise ValueError(f"Restriction {i} gives no coefficient a weight. Remove it.")
        values[i] = _number("A restriction's value", value)
    return matrix, values


def _number(name: str, value: Any) -> float:
    array = finite_array(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be a single number, not {value!r}.")
    return float(array)


def _label(key: Any, targets: Mapping[str, list[str]]) -> tuple[str, str]:
    if not (isinstance(key, tuple) and len(key) == 2):
        raise ValueError(
            f"A restriction's weights are keyed by (target, coefficient), as in {_FORM}, not by "
            f"{key!r}."
        )
    target, coefficient = key
    if isinstance(target, int | np.integer):
        by_position = str(target) not in targets and 0 <= target < len(targets)
        target = list(targets)[target] if by_position else str(target)
    if target not in targets:
        raise ValueError(
            f"A restriction names the target {target!r}. The targets are {listing(targets)}."
        )
    valid = targets[target]
    if coefficient not in valid:
        raise ValueError(
            f"A restriction names the coefficient {coefficient!r}, which the equation of "
            f"{target!r} does not have. Its coefficients are {listing(valid, 30)}."
        )
    return target, coefficient
