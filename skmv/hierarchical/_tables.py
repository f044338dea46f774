"""The tables of a hierarchical model, for the fit of either sampler."""

import itertools
from typing import Any, Protocol

import numpy as np
import pandas as pd

from skmv._arguments import check_level
from skmv._base._protocols import JointFit
from skmv._inputs._grouping import Grouping
from skmv._inputs._schema import Schema
from skmv._linalg._normal import correlation
from skmv._mcmc._posterior import draws_table
from skmv._messages import listing
from skmv._report._tables import labelled_index
from skmv._typing import Booleans, Floats
from skmv.hierarchical._priors import RESIDUAL


class LevelledFit(JointFit, Protocol):
    """A fit with effects at some levels. Those of one group are listed target by target."""

    def level_covariances(self) -> list[Floats]:
        """Return the (chain, draw, d, d) draws of each level's covariance, and then of Σ."""

    def effect_summaries(self, level: int, confidence_level: float) -> Floats:
        """Return a row for each group and effect: its mean, standard deviation and interval."""

    def covariance_root(self) -> Floats:
        """Return a root of the posterior mean of Σ."""


def effect_names(schema: Schema, grouping: Grouping, short: bool = False) -> list[str]:
    """Name a group's effects. ``short`` leaves out a single target."""
    names, targets = grouping.design.coefficient_names, schema.targets.names
    return (
        names if short and len(targets) == 1 else [f"{t}:{name}" for t in targets for name in names]
    )


def are_correlated(schema: Schema, grouping: Grouping) -> Booleans:
    """Tell which pairs of a group's effects share a term."""
    terms = grouping.terms or [0] * len(grouping.design.coefficient_names)
    each = np.tile(terms, len(schema.targets.names))
    return np.equal.outer(each, each)


def variance_table(fit: LevelledFit, confidence_level: float) -> pd.DataFrame:
    """Return every level's standard deviations, and then the errors'."""
    targets = fit.schema.targets.names
    labels = [
        (own.column, target, name)
        for own in fit.schema.groupings
        for target, name in itertools.product(targets, own.design.coefficient_names)
    ] + [(RESIDUAL, target, "") for target in targets]
    variances = np.dstack([np.einsum("cdii->cdi", draws) for draws in fit.level_covariances()])
    index = labelled_index(labels, ["level", "target", "coefficient"])
    return draws_table(np.sqrt(variances), index, confidence_level)


def correlation_table(fit: LevelledFit, confidence_level: float) -> pd.DataFrame:
    """Return the correlations that the model estimates."""
    schema, targets, labels, draws = fit.schema, fit.schema.targets.names, [], []
    levels: list[tuple[Any, Any, Any]] = [
        (own.column, effect_names(schema, own), are_correlated(schema, own))
        for own in schema.groupings
    ]
    levels.append((RESIDUAL, targets, np.ones((len(targets), len(targets)))))
    for (level, names, together), covariances in zip(levels, fit.level_covariances(), strict=True):
        first, second = np.nonzero(np.triu(together, 1))
        labels += [(level, names[a], names[b]) for a, b in zip(first, second, strict=True)]
        draws.append(correlation(covariances)[:, :, first, second])
    index = labelled_index(labels, ["level", "a", "b"])
    return draws_table(np.dstack(draws), index, confidence_level)


def choose_level(schema: Schema, level: str | None) -> int:
    """Return the position of a level, which need not be named if it is alone."""
    if not (names := schema.level_names):
        raise ValueError("The model has no groups. Name them in formula or in group_column.")
    if level is None and len(names) == 1:
        return 0
    if level not in names:
        raise ValueError(f"level must be one of {listing(names)}, not {level!r}.")
    return names.index(str(level))


def group_table(fit: LevelledFit, level: str | None, confidence_level: float) -> pd.DataFrame:
    """Return one level's effects."""
    targets = fit.schema.targets
    grouping = fit.schema.groupings[j := choose_level(fit.schema, level)]
    axes: dict[str, Any] = {"group": grouping.levels.labels}
    axes |= {} if targets.flat else {"target": targets.names}
    axes |= {"coefficient": grouping.design.coefficient_names}
    index = labelled_index(list(itertools.product(*axes.values())), list(axes))
    values = fit.effect_summaries(j, check_level(confidence_level))
    return pd.DataFrame(values, index, ["estimate", "std_error", "lower", "upper"])


def group_attributes(schema: Schema) -> dict[str, Any]:
    """Return the attributes that describe a single level."""
    (grouping,) = schema.groupings
    groups = pd.Series(grouping.levels.labels, dtype=object).infer_objects().to_numpy()
    return {"groups_": groups, "random_names_": grouping.design.coefficient_names}


def group_facts(schema: Schema) -> tuple[dict[str, object], list[str]]:
    """Return what a summary says of the groups: facts and notes."""
    if not schema.level_names:
        return {}, ["No group was given, so this is an ordinary Bayesian regression."]
    each = []
    for grouping in schema.groupings:
        sizes = grouping.levels.counts
        spread = " to ".join(map(str, sorted({min(sizes), max(sizes)})))
        each.append(f"{len(sizes)} of {grouping.column}, with {spread} rows")
    return {"Groups": "; ".join(each)}, []
