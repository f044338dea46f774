"""Names and labels that a file has spelt in another way, and what to tell the user of them."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence

import pandas as pd

from skmv._messages import listing

_SEPARATORS = ";\t|,"


def visible_text(value: object) -> str:
    """Return what a reader sees of a value: no padding, quotes or invisible characters."""
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFKC", text)
        text = "".join(c for c in text if c.isprintable() or c.isspace())
    return " ".join(text.split()).strip("'\" ")


def lookalikes(labels: Iterable[Hashable]) -> list[list[str]]:
    """Return the groups of labels that differ only by case, spaces or stray marks."""
    spellings = defaultdict(list)
    for label in labels:
        if isinstance(label, str):
            spellings[_essence(label)].append(label)
    return [group for group in spellings.values() if len(group) > 1]


def _essence(label: str) -> str:
    return visible_text(label).casefold().rstrip(".,;")


def why_absent(wanted: object, names: Sequence[str]) -> str:
    """Return a sentence, after a space, on how a file may have hidden a column; or nothing."""
    essence = _essence(str(wanted))
    if alike := [name for name in names if _essence(name) == essence]:
        return f" The column {listing(alike)} differs from it by case or padding: rename it."
    for name in names:
        for separator in _SEPARATORS:
            if essence in map(_essence, name.split(separator)):
                return f" It is part of one name, so {_wrong_separator(separator)}"
    if len(names) > 1 and all(re.fullmatch(r"Unnamed: \d+", name) for name in names[1:]):
        return " The header seems not to be the file's first line: read it with skiprows=."
    return ""


def refuse_unsplit(frame: pd.DataFrame, role: str) -> None:
    """Raise if the frame is a file's whole lines, which were read with the wrong separator.

    Where such lines have decimal commas, pandas makes an index of all but their last digits.
    """
    name = frame.columns[0] if frame.shape == (len(frame), 1) and len(frame) else None
    for separator in _SEPARATORS if isinstance(name, str) else ():
        label = frame.index[0]
        line = [*(label if isinstance(label, tuple) else [label]), frame.iloc[0, 0]]
        count = sum(cell.count(separator) for cell in line if isinstance(cell, str))
        # A comma in a name and in a value, as in "Weight, kg" and "1,5", is too common to judge.
        if count == str(name).count(separator) > (separator == ","):
            raise ValueError(
                f"{role} has the one column {name!r}, and each of its rows is a whole line, so "
                + _wrong_separator(separator)
            )


def _wrong_separator(separator: str) -> str:
    decimal = ", and decimal=',' if it has decimal commas" * (separator != ",")
    return f"the file was read with the wrong separator. Read it with sep={separator!r}{decimal}."
