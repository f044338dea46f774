"""Each label's own fit, which settles the default prior and starts both methods."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from skmv._base._pilot import Pilot
from skmv._inputs._design import Design
from skmv._inputs._schema import Schema
from skmv._linalg._moments import Moments
from skmv._messages import Caution, listing
from skmv._typing import Floats, Integers, Rows
from skmv.probit._coordinates import CoefficientPrior, Coordinates
from skmv.probit._intervals import Outcome
from skmv.probit._margin import Margin, fit_margin
from skmv.probit._undecided import Undecided, is_ordinary


@dataclass(frozen=True)
class LatentData:
    """Training rows as both methods read them. Y has each level's position, and NaN at gaps."""

    schema: Schema
    X: Rows
    Y: Floats
    weights: Floats | None
    n_levels: Sequence[int]


@dataclass(frozen=True)
class Margins:
    """Each label's fit, and the coordinates of its equation. Equal equations share theirs."""

    fits: list[Margin]
    bases: list[Coordinates]
    locations: list[Floats]
    cautions: list[Caution]


def fit_margins(data: LatentData, prior: CoefficientPrior) -> Margins:
    """Fit every label in its equation's coordinates."""
    sharing: dict[bytes, list[int]] = {}
    for d, columns in enumerate(data.schema.equations):
        sharing.setdefault(columns.tobytes(), []).append(d)
    found: dict[int, tuple[Margin, Coordinates, Floats]] = {}
    cautions: list[Caution] = []
    for labels in sharing.values():
        basis, fits, own = _fit_equation(data, labels, prior)
        found |= {
            d: (fit, basis, at) for d, fit, at in zip(labels, fits, basis.location, strict=True)
        }
        cautions += own
    fits, bases, locations = map(list, zip(*(found[d] for d in sorted(found)), strict=True))
    return Margins(fits, bases, locations, list(dict.fromkeys(cautions)))


def _fit_equation(
    data: LatentData, labels: list[int], prior: CoefficientPrior
) -> tuple[Coordinates, list[Margin], list[Caution]]:
    design, columns = data.schema.design, data.schema.equations[labels[0]]
    slopes = columns[columns > 0] - 1
    cautions: list[Caution] = []
    X = data.X if np.array_equal(slopes, range(data.X.shape[1])) else data.X[:][:, slopes]
    any_target = np.resize([1.0, -1.0], (len(data.Y), 1))
    pilot = Pilot.of(design, columns, ["y"], moments := Moments.of(X, any_target, data.weights))
    names = [["Intercept", *design.names][j] for j in columns]
    basis = Coordinates.of(X, moments, pilot, prior, names, len(labels))
    outcomes = [Outcome.of(data.Y[:, d], data.n_levels[d], data.weights) for d in labels]
    fits = [fit_margin(basis.X, *own) for own in zip(outcomes, basis.location, strict=True)]

    indices = [fit.index for fit in fits]
    least_priors = []
    for at, (d, fit) in enumerate(zip(labels, fits, strict=True)):
        name = data.schema.targets.names[d]
        if np.count_nonzero(fit.outcome.counts) < 2:
            cautions.append(f"The label {name!r} is constant, so its estimates rest on the prior.")
        elif not is_ordinary(fit, basis.squares / moments.weight):
            undecided = Undecided.of(X[:], fit, 0 in columns)
            cautions += _separation(name, undecided, design, np.r_[0, slopes + 1])
            if undecided.least_prior is not None:
                indices[at] = undecided.index
                least_priors.append(undecided.least_prior)
    if prior.given is None and least_priors:
        basis = Coordinates.of(X, moments, pilot, prior, names, len(labels), least_priors)
        starts = [basis.coefficients_of(index, data.weights) for index in indices]
        fits = [
            fit_margin(basis.X, *own) for own in zip(outcomes, basis.location, starts, strict=True)
        ]
    return basis, fits, [*pilot.cautions, *cautions]


def _separation(label: str, undecided: Undecided, design: Design, columns: Integers) -> list[str]:
    """Describe a label whose likelihood has no maximum."""
    remedy = "Set coef_prior to what is plausible, drop what gives the label away, or merge levels."
    if undecided.least_prior is None:
        return [
            f"X separates the label {label!r} perfectly, or nearly, so the size of its "
            f"coefficients rests on the prior. {remedy}"
        ]
    separating = columns[undecided.separating]
    if not (terms := [t.name for t in design.terms if np.isin(t.columns, separating).any()]):
        return []
    return [
        f"{listing(terms)} separates the label {label!r} in "
        f"some rows, as a level with one outcome does, so the size of that effect rests on the "
        f"prior. {remedy}"
    ]


def pair_cautions(names: Sequence[str], Y: Floats, correlation: Floats) -> Iterator[str]:
    """Describe the correlations on which the prior, and not the data, has the last word."""
    lowest, highest = np.nanmin(Y, axis=0), np.nanmax(Y, axis=0)
    centred = np.nan_to_num(Y - (lowest + highest) / 2)
    seen = (~np.isnan(Y)).astype(np.float64)
    products, squares, together = centred.T @ centred, (centred**2).T @ seen, seen.T @ seen
    for a, b in itertools.combinations(range(len(names)), 2):
        pair = f"The labels {names[a]!r} and {names[b]!r}"
        is_copy = 2 * abs(products[a, b]) == squares[a, b] + squares[b, a]
        if is_copy and lowest[a] < highest[a] and lowest[b] < highest[b]:
            how = "are copies or opposites" if together[a, b] else "are never observed together"
            yield f"{pair} {how}, so their correlation rests on the prior."
        elif abs(correlation[a, b]) > 0.99:
            yield (
                f"{pair} have a correlation at its limit, as when one implies the other, so its "
                "interval is not reliable."
            )
