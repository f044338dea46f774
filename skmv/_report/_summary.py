"""A report that reads the same as text and as HTML."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape

import pandas as pd

from skmv._messages import Caution, listing

_WIDTH = 88


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """The report on a fit. Print it, or show it in a notebook."""

    _title: str
    _facts: Mapping[str, object]
    _tables: Mapping[str, pd.DataFrame]
    _notes: Sequence[Caution] = ()

    def __str__(self) -> str:
        pad = max(map(len, self._facts)) + 2
        parts = [
            f"{self._title}\n{'=' * len(self._title)}",
            "\n".join(
                textwrap.fill(
                    f"{name:<{pad}}{_cell(value)}",
                    _WIDTH,
                    subsequent_indent=" " * pad,
                    break_long_words=False,
                )
                for name, value in self._facts.items()
            ),
        ]
        for heading, table in self._tables.items():
            parts.append(f"{heading}\n{'-' * len(heading)}\n{_as_text(table)}")
        if self._notes:
            notes = (
                textwrap.fill(f"* {note}", _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
                for note in self._notes
            )
            parts.append("Notes\n-----\n" + "\n".join(notes))
        return "\n\n".join(parts)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        facts = "".join(_html_row([name], [_cell(value)]) for name, value in self._facts.items())
        parts = [f"<h3>{escape(self._title)}</h3>", f"<table>{facts}</table>"]
        for heading, table in self._tables.items():
            depth = table.index.nlevels
            header, *body = _grid(table)
            rows = _html_row(header, []) + "".join(_html_row(r[:depth], r[depth:]) for r in body)
            parts += [f"<h4>{escape(heading)}</h4>", f"<table>{rows}</table>"]
        if self._notes:
            notes = "".join(f"<li>{escape(str(note))}</li>" for note in self._notes)
            parts += ["<h4>Notes</h4>", f"<ul>{notes}</ul>"]
        return "<div>" + "\n".join(parts) + "</div>"


def left_out(count: int, which: str = "with nothing observed") -> list[str]:
    """Return the note on rows that a fit did not use, if there are any."""
    return [f"{count} row(s) {which} were left out."] if count else []


def aliased(names: Sequence[str]) -> list[str]:
    """Return the note on design columns that were dropped, if there are any."""
    cause = "Each is constant or depends on earlier columns."
    return [f"Aliased and not estimated: {listing(names, 30)}. {cause}"] if names else []


def _cell(value: object, digits: int = 6) -> str:
    """Format a value. Small numbers keep their significant digits."""
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "NaN"
    if 10**digits <= abs(value) + 0.5 < 1e7:
        return f"{value:.0f}"
    return f"{value + 0.0:.{digits}g}"


def _grid(table: pd.DataFrame) -> list[list[str]]:
    """Return the header and the rows as text, with repeated outer labels left blank."""
    grid = [[str(name or "") for name in table.index.names] + [str(c) for c in table.columns]]
    previous: tuple[object, ...] = ()
    for key, values in zip(table.index, table.to_numpy(dtype=float).tolist(), strict=True):
        labels = key if table.index.nlevels > 1 else (key,)
        shown = [
            "" if j < len(labels) - 1 and labels[: j + 1] == previous[: j + 1] else str(label)
            for j, label in enumerate(labels)
        ]
        grid.append(shown + [_cell(value, 4) for value in values])
        previous = labels
    return grid


def _as_text(table: pd.DataFrame) -> str:
    grid, depth = _grid(table), table.index.nlevels
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if j < depth else cell.rjust(width)
            for j, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in grid
    )


def _html_row(labels: Sequence[str], values: Sequence[str]) -> str:
    heads = "".join(f'<th style="text-align: left">{escape(label)}</th>' for label in labels)
    return f"<tr>{heads}{''.join(f'<td>{escape(value)}</td>' for value in values)}</tr>"
