"""How the columns of a table become the variables of one normal vector.

The vector holds a latent for each binary or ordinal column that has gaps, then the continuous
columns standardised, then the standardised indicators of each other discrete column.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from skmv._arguments import check_flag
from skmv._inputs._columns import as_numbers, kind_of, refuse_misread
from skmv._inputs._levels import Levels
from skmv._inputs._measurements import centre_and_spread
from skmv._inputs._spelling import MISREAD
from skmv._inputs._table import Table
from skmv._messages import listing
from skmv._typing import Booleans, Floats, Integers

_MAX_LEVELS, _MAX_CONDITIONED = 50, 12
_PASS_IT = "List the column in passthrough to leave it as it is."


class ColumnSettings(NamedTuple):
    """What the imputer's parameters say of the columns. ``discrete`` is None for "auto"."""

    modelled: list[int]
    discrete: set[int] | None
    mark: Any
    add_indicator: bool

    @classmethod
    def of(cls, imputer: Any, table: Table) -> Self:
        """Read and check them."""
        mark = imputer.missing_values
        passthrough = imputer.passthrough
        listed = imputer.discrete_features
        if not pd.api.types.is_scalar(mark):
            raise ValueError(f"missing_values must be a single value, not {mark!r}.")
        passed = _positions(table, "passthrough", () if passthrough is None else passthrough)
        auto = isinstance(listed, str) and listed == "auto"
        discrete = None if auto else _positions(table, "discrete_features", listed)
        if both := passed & (discrete or set()):
            raise ValueError(
                f"{listing(table.names[j] for j in both)} is in both passthrough and "
                "discrete_features. Remove it from one."
            )
        modelled = [j for j in range(len(table.names)) if j not in passed]
        mark = None if pd.isna(mark) else np.asarray(mark).item()
        return cls(modelled, discrete, mark, check_flag("add_indicator", imputer.add_indicator))


def _positions(table: Table, parameter: str, columns: Any) -> set[int]:
    if not isinstance(columns, list | tuple | range | np.ndarray | pd.Index):
        raise ValueError(f"{parameter} must be a list of columns, not {columns!r}.")
    return {table.position(table.resolve(column, parameter)) for column in columns}


@dataclass(frozen=True)
class Encoding:
    """The role of each column that is not passed through, by position.

    Attributes
    ----------
    ordered, unordered : dict
        The levels of each column with a latent, and of each that enters by its indicators.
    continuous : dict
        The mean and the standard deviation of each other column that varies.
    fixed : dict
        The fill of each constant or empty column.
    """

    ordered: dict[int, Levels]
    unordered: dict[int, Levels]
    continuous: dict[int, tuple[float, float]]
    fixed: dict[int, Hashable]

    @classmethod
    def learn(
        cls, table: Table, modelled: Sequence[int], discrete: set[int] | None, missing_values: Any
    ) -> tuple[Self, list[int], list[int]]:
        """Give each column its role. Also return those with gaps, and those that are empty."""
        encoding, with_gaps, empty = cls({}, {}, {}, {}), [], []
        for j in modelled:
            column, gaps = read_column(table, j, missing_values)
            seen = column[~gaps] if gaps.any() else column
            with_gaps += [j] * bool(gaps.any())
            # A date is refused even if the column is empty.
            refuse_misread(column if kind_of(column) == "date" else seen, _PASS_IT)
            if seen.empty:
                encoding.fixed[j] = 0
                empty.append(j)
            else:
                encoding.assign(
                    j, seen, None if discrete is None else j in discrete, len(seen) == len(column)
                )
        return encoding, with_gaps, empty

    def assign(self, j: int, seen: pd.Series, discrete: bool | None, complete: bool) -> None:
        """Give column j its role, from its observed values."""
        numeric = kind_of(seen) == "number"
        if numeric:
            values = as_numbers(seen).astype(np.float64, copy=False)
            (centre,), (spread,) = centre_and_spread(values[:, None], [str(seen.name)])
            two_valued = ((values == values.min()) | (values == values.max())).all()
            if not spread:
                self.fixed[j] = float(values[0])
                return
            if not (two_valued if discrete is None else discrete):
                self.continuous[j] = (float(centre), float(spread))
                return
        count = seen.nunique()
        if count > _MAX_LEVELS or (not numeric and count > max(10, len(seen) / 2)):
            raise ValueError(
                f"Column {seen.name!r} has {count:,} levels in {len(seen):,} rows, as free text or "
                f"an id would; at most {_MAX_LEVELS} can be modelled. {_PASS_IT} {MISREAD}"
            )
        levels = Levels.of(seen)
        if count == 1:
            self.fixed[j] = levels.labels[0]
        elif complete and count <= _MAX_CONDITIONED:
            # Nothing of it needs imputing, and indicators let each level have any effect, where
            # a latent allows only a steady and moderate one.
            self.unordered[j] = levels
        elif count == 2 or numeric or getattr(seen.dtype, "ordered", False):
            self.ordered[j] = levels
        else:
            self.unordered[j] = levels

    def by_indicators(self, latents: Sequence[int]) -> Self:
        """Return the encoding in which indicators stand for these latents."""
        moved = [self.owners()[a] for a in latents]
        ordered = {j: levels for j, levels in self.ordered.items() if j not in moved}
        return replace(
            self, ordered=ordered, unordered=self.unordered | {j: self.ordered[j] for j in moved}
        )

    @property
    def continuous_part(self) -> slice:
        """Where the continuous columns stand in the vector."""
        return slice(len(self.ordered), len(self.ordered) + len(self.continuous))

    def indicator_parts(self) -> dict[int, slice]:
        """Return where each unordered factor's indicators stand in the vector."""
        parts, start = {}, self.continuous_part.stop
        for j, levels in self.unordered.items():
            parts[j] = slice(start, start + len(levels.labels) - 1)
            start = parts[j].stop
        return parts

    def owners(self) -> list[int]:
        """Return the column behind each variable."""
        indicators = [j for j, levels in self.unordered.items() for _ in levels.labels[1:]]
        return [*self.ordered, *self.continuous, *indicators]

    def standardisation(self) -> Floats:
        """Return each variable's centre and unit, as two rows. A discrete one has 0 and 1."""
        return np.reshape([self.continuous.get(j, (0.0, 1.0)) for j in self.owners()], (-1, 2)).T

    def first_cuts(self) -> Floats:
        """Return the ends of the latents' intervals, at normal quantiles of the frequencies."""
        width = max((len(levels.labels) for levels in self.ordered.values()), default=2) + 1
        cuts = np.full((len(self.ordered), max(width, 4)), np.inf)
        for own, levels in zip(cuts, self.ordered.values(), strict=True):
            smoothed = np.cumsum([0, *(count + 0.5 for count in levels.counts)])
            own[: len(smoothed)] = special.ndtri(smoothed / smoothed[-1])
        return cuts

    def encode(
        self, table: Table, missing_values: Any
    ) -> tuple[Floats, Integers, dict[int, Booleans]]:
        """Return the vectors with NaN at gaps and latents, the categories, and each column's gaps.

        A level that had no rows in ``fit`` is coded as a gap, but is not listed as one.
        """
        values = np.full((table.n_rows, len(self.owners())), np.nan)
        codes, gaps = np.empty((table.n_rows, len(self.ordered)), dtype=np.int32), {}
        for at, (j, levels) in enumerate(self.ordered.items()):
            column, gaps[j] = read_column(table, j, missing_values)
            codes[:, at] = _locate(levels, column, gaps[j])
        for at, (j, (centre, spread)) in enumerate(self.continuous.items(), len(self.ordered)):
            column, gaps[j] = read_column(table, j, missing_values)
            if missing_values is not None and gaps[j].any():
                column = column.mask(gaps[j])
            values[:, at] = (as_numbers(column, allow_gaps=True) - np.float64(centre)) / spread
        for j, part in self.indicator_parts().items():
            column, gaps[j] = read_column(table, j, missing_values)
            position = _locate(self.unordered[j], column, gaps[j])
            values[position >= 0, part] = indicators(self.unordered[j])[position[position >= 0]]
        for j in self.fixed:
            column, gaps[j] = read_column(table, j, missing_values)
            if column.dtype.kind == "f":
                as_numbers(column[~gaps[j]])
        return values, codes, gaps


def _locate(levels: Levels, column: pd.Series, gaps: Booleans) -> Integers:
    if column.dtype.kind == "f":
        as_numbers(column[~gaps])  # refuses infinity
    positions = levels.locate(column)
    levels.check_new(column[(positions < 0) & ~gaps])
    return positions


def indicators(levels: Levels) -> Floats:
    """Return the standardised indicators, less the first, at each level."""
    share = np.array(levels.counts) / sum(levels.counts)
    return ((np.eye(len(share)) - share) / np.sqrt(share * (1 - share)))[:, 1:]


def read_column(table: Table, j: int, missing_values: Any) -> tuple[pd.Series, Booleans]:
    """Return a column and its gaps: missing values of any kind, and the user's own mark."""
    column = table.column(table.names[j])
    gaps = column.isna().to_numpy()
    # False equals 0, but a mark of 0 does not mean it.
    if missing_values is not None and (
        isinstance(missing_values, bool) or kind_of(column) != "boolean"
    ):
        gaps = gaps | column.eq(missing_values).to_numpy(dtype=bool, na_value=False)
    return column, gaps


def interval_means(cuts: Floats, codes: Integers) -> Floats:
    """Return a standard normal's mean within each category's interval, NaN at gaps."""
    low, high = (cuts[np.arange(len(cuts)), np.maximum(codes, 0) + side] for side in (0, 1))
    return np.where(codes < 0, np.nan, truncated_moments(low, high)[0])


def truncated_moments(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Return the mean and variance of a standard normal between bounds, safe in the tails."""
    flip = low > -high
    a, b = np.where(flip, -high, low), np.where(flip, -low, high)
    log_upper = special.log_ndtr(b)
    log_mass = log_upper + np.log1p(-np.exp(np.minimum(special.log_ndtr(a) - log_upper, -1e-16)))
    at_a, at_b = (np.exp(-(x**2) / 2 - log_mass) / np.sqrt(2 * np.pi) for x in (a, b))
    mean = np.clip(at_a - at_b, a, b)
    variance = 1 + np.nan_to_num(a) * at_a - np.nan_to_num(b) * at_b - mean**2
    return np.where(flip, -mean, mean), np.clip(variance, 1e-6, 1.0)
