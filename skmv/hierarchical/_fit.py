"""The posterior of a hierarchical model with one target and one grouping term."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from skmv._arguments import as_generator
from skmv._base._aliasing import aliasing_of
from skmv._base._coefficients import SampledFit, coefficient_parameters
from skmv._inputs._schema import Grouping, NewRows
from skmv._inputs._training import Training
from skmv._linalg._blocks import with_constant
from skmv._mcmc._chains import Chains
from skmv._mcmc._posterior import (
    Parameter,
    Sample,
    covariance_parameters,
    disagreement,
    draws_table,
)
from skmv._messages import Caution
from skmv._report._summary import Summary
from skmv._typing import Floats, Integers
from skmv.hierarchical._checks import unsuited
from skmv.hierarchical._effects import GroupEffects
from skmv.hierarchical._predictive import GroupPredictive
from skmv.hierarchical._priors import UserPriors
from skmv.hierarchical._scaling import Scaling
from skmv.hierarchical._tables import group_attributes, group_facts
from skmv.hierarchical._within_groups import disagreeing_slopes

# Multiplications that an automatic length may spend: some ten seconds' worth.
_BUDGET = 1e11


@dataclass(frozen=True)
class HierarchicalFit(SampledFit):
    """A ``LevelledFit`` with draws of the fixed effects, the variances and the groups' effects."""

    @property
    def grouping(self) -> Grouping:
        """The groups, and the design that varies by them."""
        return cast(Grouping, self.schema.grouping)

    @property
    def effects(self) -> GroupEffects:
        """The draws of the groups' effects."""
        return self.sample.parameters["group_effects"].source

    def attributes(self) -> dict[str, Any]:
        """Return the estimator's fitted attributes."""
        return super().attributes() | group_attributes(self.schema)

    def level_covariances(self) -> list[Floats]:
        """Return the draws of the effects' covariance, and of σ² as a matrix."""
        return [self.sample["group_covariance"], self.sample["sigma"][:, :, None, None] ** 2]

    def effect_summaries(self, level: int, confidence_level: float) -> Floats:
        """Return a row for each group and effect: its mean, standard deviation and interval."""
        flat = (block.reshape(1, len(block), -1) for block in self.effects.blocks())
        return np.vstack(
            [draws_table(d, pd.RangeIndex(d.shape[2]), confidence_level, ()) for d in flat]
        )

    def covariance_root(self) -> Floats:
        """Return the root of the posterior mean of σ²."""
        return np.sqrt(self.level_covariances()[-1].mean(axis=(0, 1)))

    def _designs(self, rows: NewRows) -> tuple[Floats, Floats, Integers]:
        """Return both designs with their constants, and each row's group as a number."""
        ((Z, groups),) = rows.grouped()
        return with_constant(rows.X), with_constant(Z, self.grouping.design.intercept), groups

    def means(self, rows: NewRows) -> Floats:
        """Return the (n, 1) predictions. A new group's effects are zero."""
        (X, Z, groups), at = self._designs(rows), self.sample.means
        means = X @ np.r_[at["intercept"], at["coef"]]
        known = groups < len(at["group_effects"])
        means[known] += (Z[known] * at["group_effects"][groups[known]]).sum(axis=1)
        return means[:, None]

    def predictive(self, rows: NewRows, noise: Floats) -> GroupPredictive:
        """Return the mixture over the draws."""
        draws = self.coefficient_draws()[:, 0], self.sample.pooled("sigma"), self.effects
        return GroupPredictive(*draws, *self._designs(rows), bool(noise.any()))

    def summary(self) -> Summary:
        """Return the report."""
        tables = {
            "Fixed effects, with 95% intervals": self.coefficients().table(0.95),
            "Variation": self.sample.table("group_sd", "group_correlation", "sigma"),
        }
        facts: dict[str, object] = {
            "Targets": self.schema.targets.names[0],
            "Rows used": self.counts.n_used,
        }
        groups, notes = group_facts(self.schema)
        facts |= groups | self.sample.facts()
        return Summary("Hierarchical regression", facts, tables, [*self.cautions, *notes])


def draw_hierarchical(data: Training, priors: UserPriors, chains: Chains) -> HierarchicalFit:
    """Check the model, run the sampler, and restate its draws in the user's units."""
    schema = data.schema
    grouping = cast(Grouping, data.schema.grouping)
    names = tuple(grouping.design.coefficient_names)
    labels = grouping.levels.labels
    q, P, m = len(names), len(schema.equations[0]), len(labels)
    work = (4 + q * q) * (m * q * (P + q + 4) ** 2 + P**3 / 3)
    chains = chains.plan(P + 2 + q + 3 * q * q, _BUDGET / max(work, 1), least=250)

    # The search for the mode would magnify the rounding that another memory layout brings.
    rows = np.ascontiguousarray(np.hstack([data.X[:], data.Y]))
    scaling = Scaling.of(data, rows, centre=priors.of(grouping.column) is None)
    pilot = scaling.pilot
    cautions: list[Caution] = [*pilot.cautions]
    if (group := grouping.column) is not None:
        cautions += unsuited(group, grouping.levels.counts, schema.targets.names[0], data.Y)
    if scaling.exact:
        cautions.append("The model fits y exactly, so sigma_ and every interval mean nothing.")
    elif group is not None:
        cautions += disagreeing_slopes(rows, data.groups, schema.design.names, group)

    from skmv.hierarchical._running import run_sampler

    rng = as_generator(chains.random_state)
    sigma, lower, coef, conflict = run_sampler(scaling, priors, schema, chains, rng)
    roots = scaling.effects_to_raw @ lower
    matrices = covariance_parameters(roots @ roots.mT, "random", names)
    parameters = coefficient_parameters(schema, pilot.raw(coef)) | {
        "sigma": Parameter(pilot.units[0] * sigma, {}),
        "group_sd": Parameter(np.linalg.norm(roots, axis=3), {"random": names}),
        "group_correlation": matrices["correlation"],
        "group_covariance": matrices["covariance"],
    }
    cautions += [*conflict, *disagreement(parameters)]
    pooled = np.concatenate(coef), np.concatenate(lower), np.concatenate(sigma)
    shape = (chains.n_chains, chains.n_draws, m, q)
    seed = int(rng.integers(2**63))
    effects = GroupEffects(
        shape, seed, scaling.data.R, scaling.data.C, *pooled, scaling.effects_to_raw
    )
    parameters["group_effects"] = Parameter(
        effects.kept_if_small(), {"group": labels, "random": names}
    )
    sample = Sample(parameters, chains.n_warmup)
    aliasing = aliasing_of(schema, [pilot.fit])
    return HierarchicalFit(schema, data.paired_counts, sample, cautions, aliasing=aliasing)
