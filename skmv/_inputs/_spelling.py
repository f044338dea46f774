"""Names and labels that a file has spelt in another way, and what to tell the user of them."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence

import pandas as pd

from skmv._messages import listing

#: The usual causes of columns that are not what the user expects.
MISREAD = "If the data come from a file, check the sep=, decimal= and skiprows= that read it."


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
    """Return a sentence, after a space, on what may have hidden a column."""
    essence = _essence(str(wanted))
    are_numbered = list(names) == [f"x{j}" for j in range(len(names))]
    if are_numbered and not re.fullmatch(r"x?-?\d+", essence):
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
    return f" {MISREAD}"


def refuse_unsplit(frame: object) -> None:
    """Raise if a frame's one column is a file's whole lines, which would pass for a variable.

    A factor named like "sex|site" is told from it by having few levels, which are words.
    """
    if isinstance(frame, pd.DataFrame) and frame.shape[1] == 1 and len(frame):
        name, column = str(frame.columns[0]), frame.iloc[:, 0]
        separators, value = set(name) & set(";\t|,"), str(column.iloc[0])
        # pandas makes an index of all that precedes the last decimal comma.
        in_index = separators & set(" ".join(map(str, frame.index.to_frame().iloc[0])))
        is_factor = any(map(str.isalpha, value)) and column.nunique() <= max(len(column) / 2, 5)
        if (in_index or (separators & set(value) and not is_factor)) and column.dtype != "category":
            raise ValueError(f"X has the one column {name!r}, of whole lines. {MISREAD}")
