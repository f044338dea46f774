"""Each label's own fit, which settles the default prior and starts both methods."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from skmv._base._pilot import Pilot
from skmv._inputs._design import Design
from skmv._inputs._schema import Schema
from skmv._inputs._training import Training
from skmv._linalg._moments import Moments
from skmv._messages import Caution, listing
from skmv._typing import Floats, Integers, Rows
from skmv.probit._coordinates import CoefficientPrior, Coordinates, default_root
from skmv.probit._intervals import Outcome
from skmv.probit._learned_prior import Features, are_many, has_few_events, learn_prior
from skmv.probit._margin import Margin, fit_margin
from skmv.probit._undecided import Undecided, is_ordinary


@dataclass(frozen=True)
class LatentData:
    """Training rows as both methods read them. Y has each level's position, and NaN at gaps.

    ``weights`` count rows. Under ``is_survey`` they are sampling weights, with a mean of 1, from
    a sample of ``design_df`` + 1 rows.
    """

    schema: Schema
    X: Rows
    Y: Floats
    weights: Floats | None
    n_levels: Sequence[int]
    design_df: float = np.inf

    @classmethod
    def of(cls, data: Training, n_levels: Sequence[int]) -> Self:
        """Take weights that are not all whole numbers as sampling weights."""
        weights = data.rows.weights
        if weights is None or (weights == np.round(weights)).all():
            return cls(data.schema, data.X, data.Y, weights, n_levels)
        design_df = max(data.table.n_rows - 1, 1)
        return cls(data.schema, data.X, data.Y, weights / weights.mean(), n_levels, design_df)

    @property
    def is_survey(self) -> bool:
        """Whether the weights are sampling weights."""
        return self.design_df < np.inf

    @cached_property
    def score_weights(self) -> Floats:
        """What multiplies each row's squared score in the variance of the total."""
        if self.weights is None:
            return np.ones(len(self.Y))
        return self.weights**2 * (1 + 1 / self.design_df) if self.is_survey else self.weights


class _LabelFit(NamedTuple):
    fit: Margin
    basis: Coordinates
    location: Floats
    is_learned: bool


@dataclass(frozen=True)
class Margins:
    """Each label's fit, and the coordinates of its equation.

    Equal equations share theirs, except where features are many. ``learned`` names the labels
    whose events are few.
    """

    fits: list[Margin]
    bases: list[Coordinates]
    locations: list[Floats]
    learned: tuple[str, ...]
    cautions: list[Caution]


def fit_margins(data: LatentData, prior: CoefficientPrior) -> Margins:
    """Fit every label in its equation's coordinates."""
    sharing: dict[bytes, list[int]] = {}
    for d, columns in enumerate(data.schema.equations):
        sharing.setdefault(columns.tobytes(), []).append(d)
    found: dict[int, _LabelFit] = {}
    cautions: list[Caution] = []
    for labels in sharing.values():
        alike, own = _fit_equation(data, labels, prior)
        found |= alike
        cautions += own
    fits, bases, locations, is_learned = map(list, zip(*map(found.get, sorted(found)), strict=True))
    learned = tuple(itertools.compress(data.schema.targets.names, is_learned))
    return Margins(fits, bases, locations, learned, list(dict.fromkeys(cautions)))


def _fit_equation(
    data: LatentData, labels: list[int], prior: CoefficientPrior
) -> tuple[dict[int, _LabelFit], list[Caution]]:
    design, columns = data.schema.design, data.schema.equations[labels[0]]
    slopes = columns[columns > 0] - 1
    X = data.X if np.array_equal(slopes, range(data.X.shape[1])) else data.X[:][:, slopes]
    any_target = np.resize([1.0, -1.0], (len(data.Y), 1))
    pilot = Pilot.of(design, columns, ["y"], moments := Moments.of(X, any_target, data.weights))
    restate = partial(Coordinates.of, X, moments, 0 in columns)
    outcomes = {d: Outcome.of(data.Y[:, d], data.n_levels[d], data.weights) for d in labels}
    found, cautions = dict[int, _LabelFit](), list[Caution](pilot.cautions)

    features = cache(partial(Features.of, X, moments, design, columns))

    def shrunk(sharing: dict[int, Outcome]) -> Iterator[tuple[int, _LabelFit]]:
        """Fit these labels under the widest of their learned priors."""
        sds, indices = zip(*(learn_prior(features(), own) for own in sharing.values()), strict=True)
        basis = restate(features().to_raw * np.max(sds, axis=0), np.zeros((1, len(columns))))
        for (d, outcome), index in zip(sharing.items(), indices, strict=True):
            start = basis.coefficients_of(index, data.weights)
            fit = fit_margin(basis.X, outcome, basis.location[0], start)
            yield d, _LabelFit(fit, basis, basis.location[0], has_few_events(len(slopes), outcome))

    if prior.given is None:
        for d in (d for d in labels if are_many(len(slopes), outcomes[d])):
            found.update(shrunk({d: outcomes.pop(d)}))
        if not outcomes:
            return found, cautions

    if prior.given is None:
        basis = restate(default_root(pilot), np.zeros((len(outcomes), len(columns))))
    else:
        names = [["Intercept", *design.names][j] for j in columns]
        basis = restate(*prior.root(names, len(labels), moments.mean[: len(slopes)]))
    fits = [
        fit_margin(basis.X, *own) for own in zip(outcomes.values(), basis.location, strict=True)
    ]
    indices = [fit.index for fit in fits]
    least_priors = []
    for at, (d, fit) in enumerate(zip(outcomes, fits, strict=True)):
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
        basis = restate(default_root(pilot, least_priors), np.zeros_like(basis.location))
        starts = [basis.coefficients_of(index, data.weights) for index in indices]
        each = zip(outcomes.values(), basis.location, starts, strict=True)
        fits = [fit_margin(basis.X, *own) for own in each]
    for d, fit, location in zip(outcomes, fits, basis.location, strict=True):
        found[d] = _LabelFit(fit, basis, location, False)
    is_weak = any(has_few_events(len(slopes), outcome) for outcome in outcomes.values())
    if prior.given is None and prior.is_sampled and is_weak:
        found.update(shrunk(outcomes))
    return found, cautions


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
