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
    if list(names) == [f"x{j}" for j in range(len(names))] and not re.fullmatch(
        r"x?-?\d+", essence
    ):
        return (
            " X came without column names. If an earlier step of a Pipeline dropped them, call "
            "set_output(transform='pandas') on that step or on the Pipeline."
        )
    if prefixed := [name for name in names if name.endswith(f"__{wanted}")]:
        return (
            f" A ColumnTransformer seems to have renamed it {listing(prefixed)}: use that name, or "
            "give the transformer verbose_feature_names_out=False."
        )
    if alike := [name for name in names if _essence(name) == essence]:
        return f" The column {listing(alike)} differs from it by case or padding: rename it."
    for name in names:
        for separator in _SEPARATORS:
            if essence in map(_essence, name.split(separator)):
                return f" It is part of one name, so {_wrong_separator(separator)}"
    if len(names) > 1 and all(re.fullmatch(r"Unnamed: \d+", name) for name in names[1:]):
        return " The header seems not to be the file's first line: read it with skiprows=."
    return ""


def refuse_unsplit(frame: object, role: str) -> None:
    """Raise if a frame is a file's whole lines, which were read with the wrong separator.

    A factor can look the same, with a name like "sex|site" and levels like "F|north". Lines are
    told from it by being all numbers or mostly distinct, or by an index that pandas made of all
    that precedes a decimal comma.
    """
    if not (isinstance(frame, pd.DataFrame) and frame.shape[1] == 1 and len(frame)):
        return
    name, column, label = str(frame.columns[0]), frame.iloc[:, 0], frame.index[0]
    cells = [*(label if isinstance(label, tuple) else [label]), column.iloc[0]]
    line = " ".join(cell for cell in cells if isinstance(cell, str))
    for separator in _SEPARATORS:
        # One comma in a name and in a value, as in "Weight, kg" and "1,5", is a decimal comma.
        if not line.count(separator) == name.count(separator) > (separator == ","):
            continue
        in_index = any(separator in str(cell) for cell in cells[:-1])
        numbers = not re.search(r"[^\W\d]", line)
        mostly_distinct = column.nunique() > max(len(column) / 2, 5)
        if column.dtype != "category" and (role == "y" or in_index or numbers or mostly_distinct):
            raise ValueError(
                f"{role} has the one column {name!r}, and each of its rows is a whole line, so "
                f"{_wrong_separator(separator)} If it is meant as one column, rename it."
            )


def _wrong_separator(separator: str) -> str:
    decimal = ", and decimal=',' if it has decimal commas" * (separator != ",")
    return f"the file was read with the wrong separator. Read it with sep={separator!r}{decimal}."
