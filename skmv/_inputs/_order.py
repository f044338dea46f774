"""The order of labels, where it changes a result: of occasions in time, and of a trend's levels.

It comes from numbers, from dates, from the user's own listing, or from labels that differ only in
one number. The alphabet says nothing of it, so other text is refused.
"""

import re
import string
from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any

from skmv._messages import listing

# A hyphen after a letter or a digit is no sign, and the dots of 28.11.2020 are no decimal points.
_NUMBER = re.compile(r"((?:(?<![^\W_])[-+])?(?:(?<![\d.])\d*\.\d+(?![\d.])|\d+))")
_ISO_DATE = re.compile(r"\d{4}-(0[1-9]|1[0-2])(-\d\d([ T]\d\d:\d\d(:\d\d)?)?)?")


def is_listed(labels: Sequence[Hashable]) -> bool:
    """Tell whether someone has put these labels in order.

    ``astype("category")`` and ``pivot`` sort text, so a list in alphabetical order does not count,
    unless it is a run of the alphabet itself.
    """
    texts = list(map(str, labels))
    are_letters = all(len(text) == 1 for text in texts) and "".join(texts) in string.ascii_letters
    return are_letters or texts != sorted(texts)


def known_order(labels: Sequence[Any], is_declared: bool) -> list[int] | None:
    """Return the labels' positions from the first to the last, or None if nothing gives it."""
    positions = list(range(len(labels)))
    if is_declared or len(labels) < 2:
        return positions
    if not any(isinstance(label, str | bytes | tuple) for label in labels):
        with suppress(TypeError):
            return sorted(positions, key=labels.__getitem__)
    keys = _keys([str(label).replace("−", "-") for label in labels])
    return None if keys is None else sorted(positions, key=keys.__getitem__)


def required_order(labels: Sequence[Any], is_declared: bool, name: object, user: str) -> list[int]:
    """Return the ``known_order`` of a column's labels, which ``user`` cannot do without."""
    if (order := known_order(labels, is_declared)) is None:
        raise ValueError(
            f"{user} depends on the order of {name!r}, and the labels {listing(labels)} do not "
            f"give it. Declare it before fit, with X[{name!r}] = pd.Categorical(X[{name!r}], "
            "categories=[...], ordered=True), listing the labels from first to last. Numbers, and "
            "dates from pd.to_datetime, need no declaring."
        )
    return order


def _keys(texts: list[str]) -> Sequence[Any] | None:
    """Return what sorts dates such as 2020-11-28, or labels that differ only in one number."""
    if all(map(_ISO_DATE.fullmatch, texts)):
        return texts
    parts = [_NUMBER.split(text) for text in texts]  # text and numbers by turns
    if len(set(map(len, parts))) > 1:
        return None
    varying = [j for j, own in enumerate(zip(*parts, strict=True)) if len(set(own)) > 1]
    if len(varying) != 1 or not (at := varying[0]) % 2:
        return None
    if at > 1 and parts[0][at - 1] in (",", "/"):  # 0,25 is less than 0,5, and 1/4 than 1/2
        return None
    numbers = [float(own[at]) for own in parts]
    return numbers if len(set(numbers)) == len(numbers) else None
