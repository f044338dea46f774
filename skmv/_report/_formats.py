"""A table as text, HTML, LaTeX or Markdown. Users' names stay text in each."""

import html
import math
import re
from dataclasses import dataclass
from typing import Self

import pandas as pd

_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "#$%&_{}"}
    # After a row's end, a bracket or a star would be read as an option of that command.
    | {sign: f"{{{sign}}}" for sign in "[]*"}
    | {
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        "²": r"$^2$",
        "χ": r"$\chi$",
        "Σ": r"$\Sigma$",
        "−": r"$-$",
    }
)


#: The columns that are in the units of ``std_error``.
_ESTIMATES = ("estimate", "lower", "upper")


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]+", " ", text)


def latex_text(text: str) -> str:
    """Return LaTeX that prints this text."""
    return re.sub("-(?=-)", "-{}", _one_line(text).translate(_LATEX))


def markdown_text(text: str) -> str:
    """Return Markdown that prints this text."""
    return re.sub(r"[\\`*_\[\]<>|~&$#]", r"\\\g<0>", _one_line(text))


def number_text(value: object, digits: int = 6) -> str:
    """Format a value. Small numbers keep their significant digits."""
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "NaN"
    if 10**digits <= abs(value) + 0.5 < 1e7:
        return f"{value:.0f}"
    return f"{value + 0.0:.{digits}g}"


def estimate_text(value: object, std_error: float | None) -> str:
    """Format a value with four digits, or as many more as reach the second of its error."""
    digits = 4
    if isinstance(value, float) and std_error and 0 < std_error < abs(value) < math.inf:
        first, of_error = (math.floor(math.log10(own)) for own in (abs(value), std_error))
        digits = min(max(digits, first - of_error + 2), 15)
    return number_text(value, digits)


@dataclass(frozen=True)
class Grid:
    """The cells of a table. Each row starts with ``depth`` labels.

    A rule comes after the ``header``, if there is one, and another before the ``footer``.
    """

    header: list[str]
    body: list[list[str]]
    depth: int
    footer: tuple[list[str], ...] = ()

    @classmethod
    def of(cls, table: pd.DataFrame) -> Self:
        """Format a frame, with repeated outer labels left blank."""
        header = [str(name or "") for name in table.index.names] + list(map(str, table.columns))
        body, previous = [], tuple[object, ...]()
        for key, values in zip(table.index, table.to_numpy().tolist(), strict=True):
            labels = key if table.index.nlevels > 1 else (key,)
            shown = [
                "" if j < len(labels) - 1 and labels[: j + 1] == previous[: j + 1] else str(label)
                for j, label in enumerate(labels)
            ]
            row = dict(zip(table.columns, values, strict=True))
            errors = (
                row.get("std_error") if name in _ESTIMATES else None for name in table.columns
            )
            body.append(shown + list(map(estimate_text, values, errors)))
            previous = labels
        return cls(header, body, table.index.nlevels)

    def _sections(self) -> list[list[list[str]]]:
        return [
            rows for rows in ([self.header] * bool(self.header), self.body, [*self.footer]) if rows
        ]

    def _n_values(self) -> int:
        return len(self.header or self.body[0]) - self.depth

    def text(self) -> str:
        """Return aligned columns."""
        rows = [row for section in self._sections() for row in section]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join(
            "  ".join(
                cell.ljust(width) if j < self.depth else cell.rjust(width)
                for j, (cell, width) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in rows
        )

    def html(self) -> str:
        """Return a table element."""

        def line(labels: list[str], values: list[str]) -> str:
            heads = (f'<th style="text-align: left">{html.escape(cell)}</th>' for cell in labels)
            cells = (f"<td>{html.escape(cell)}</td>" for cell in values)
            return f"<tr>{''.join(heads)}{''.join(cells)}</tr>"

        rows = [line(row[: self.depth], row[self.depth :]) for row in (*self.body, *self.footer)]
        return f"<table>{line(self.header, []) if self.header else ''}{''.join(rows)}</table>"

    def latex(self) -> str:
        """Return a tabular, which needs no package. Without a header its values are prose."""
        values = ("r" if self.header else r"p{0.6\linewidth}") * self._n_values()
        lines = [rf"\begin{{tabular}}{{{'l' * self.depth}{values}}}", r"\hline"]
        for section in self._sections():
            lines += [" & ".join(map(latex_text, row)) + r" \\" for row in section]
            lines.append(r"\hline")
        return "\n".join([*lines, r"\end{tabular}"])

    def markdown(self) -> str:
        """Return a pipe table."""
        header = self.header or [""] * (self.depth + self._n_values())
        head, *rows = (list(map(markdown_text, row)) for row in (header, *self.body, *self.footer))
        alignment = [":--"] * self.depth + ["--:" if self.header else ":--"] * self._n_values()
        return "\n".join(f"| {' | '.join(row)} |" for row in (head, alignment, *rows))
