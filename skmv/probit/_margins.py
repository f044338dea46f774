"""Each label's own probit, which settles the default prior and starts both methods."""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from skmv._base._pilot import Pilot
from skmv._inputs._design import Design
from skmv._inputs._training import Training
from skmv._linalg._moments import Moments
from skmv._messages import Caution, listing
from skmv._typing import Floats
from skmv.priors import MultivariateNormal, Normal
from skmv.probit._coordinates import Coordinates
from skmv.probit._pairwise import Margin, fit_margin
from skmv.probit._undecided import Undecided, is_ordinary


def fit_margins(
    data: Training, signs: Floats, prior: Normal | MultivariateNormal | None
) -> tuple[Coordinates, list[Margin], list[Caution]]:
    """Return the design in the prior's coordinates, each label's fit there, and any warnings."""
    design, cautions = data.schema.design, list[Caution]()
    moments = Moments.of(data.X, np.resize([1.0, -1.0], (len(data.Y), 1)))  # any target will do
    pilot = Pilot.of(design, data.schema.equations[0], ["y"], moments)
    basis = Coordinates.of(data, moments, pilot, prior)
    margins = list(map(partial(fit_margin, basis.X), signs, basis.location))

    indices, least_priors, squares = [margin.index for margin in margins], [], basis.squares
    for d, (name, own) in enumerate(zip(data.schema.targets.names, signs, strict=True)):
        if abs(own.sum()) == np.abs(own).sum():
            cautions.append(f"The label {name!r} is constant, so its estimates rest on the prior.")
        elif not is_ordinary(margins[d], own, squares):
            undecided = Undecided.of(data.X[:], own, indices[d], design.intercept)
            cautions += _separation(name, undecided, design)
            if undecided.least_prior is not None:
                indices[d] = undecided.index
                least_priors.append(undecided.least_prior)
    if prior is None and least_priors:
        basis = Coordinates.of(data, moments, pilot, None, least_priors)
        starts = map(basis.coefficients_of, indices)
        margins = list(map(partial(fit_margin, basis.X), signs, basis.location, starts))
    return basis, margins, [*pilot.cautions, *cautions]


def _separation(label: str, undecided: Undecided, design: Design) -> list[str]:
    """Describe a label whose likelihood has no maximum."""
    remedy = "Set coef_prior to what is plausible, drop what gives the label away, or merge levels."
    if undecided.least_prior is None:
        return [
            f"X separates the label {label!r} perfectly, or nearly, so the size of its "
            f"coefficients rests on the prior. {remedy}"
        ]
    terms = [
        term.name for term in design.terms if np.isin(term.columns, undecided.separating).any()
    ]
    if not terms:
        return []
    return [
        f"{listing(terms)} separates the label {label!r} in "
        f"some rows, as a level with one outcome does, so the size of that effect rests on the "
        f"prior. {remedy}"
    ]


def pair_cautions(names: Sequence[str], signs: Floats, correlation: Floats) -> Iterator[str]:
    """Describe the correlations on which the prior, and not the data, has the last word."""
    seen = np.abs(signs)
    together, agreement = seen @ seen.T, np.abs(signs @ signs.T)
    varies = np.abs(signs.sum(axis=1)) < seen.sum(axis=1)
    for a, b in itertools.combinations(range(len(names)), 2):
        pair = f"The labels {names[a]!r} and {names[b]!r}"
        if agreement[a, b] == together[a, b] and varies[a] and varies[b]:
            how = "are copies or opposites" if together[a, b] else "are never observed together"
            yield f"{pair} {how}, so their correlation rests on the prior."
        elif abs(correlation[a, b]) > 0.99:
            yield (
                f"{pair} have a correlation at its limit, as when one implies the other, so its "
                "interval is not reliable."
            )
