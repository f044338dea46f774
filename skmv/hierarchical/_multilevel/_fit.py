"""The posterior of a multilevel model."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from skmv._base._coefficients import SampledFit
from skmv._inputs._schema import NewRows
from skmv._linalg._blocks import by_blocks, with_constant
from skmv._report._summary import Summary, left_out
from skmv._typing import Floats, Integers
from skmv.hierarchical._multilevel._effects import LevelEffects
from skmv.hierarchical._multilevel._predictive import LevelRows, MultilevelPredictive
from skmv.hierarchical._tables import (
    correlation_table,
    group_attributes,
    group_facts,
    variance_table,
)


@dataclass(frozen=True)
class MultilevelFit(SampledFit):
    """A ``LevelledFit`` that keeps the effects of every ``thinning``-th draw.

    The sample's ``group_covariance`` is block diagonal, with a block for each level.
    """

    effects: list[LevelEffects]
    thinning: int = 1

    def attributes(self) -> dict[str, Any]:
        """Return the estimator's fitted attributes."""
        found = super().attributes()
        if len(self.effects) == 1:
            found |= group_attributes(self.schema) | {"group_effects_": self.effects[0].mean()}
        return found

    def level_covariances(self) -> list[Floats]:
        """Return the (chain, draw, d, d) draws of each D, and then of Σ."""
        edges = np.cumsum([0, *(own.means.shape[1] for own in self.effects)])
        blocks = map(slice, edges[:-1], edges[1:])
        return [
            *(self.sample["group_covariance"][:, :, b, b] for b in blocks),
            self.sample["covariance"],
        ]

    def effect_summaries(self, level: int, confidence_level: float) -> Floats:
        """Return a row for each group and effect: its mean, standard deviation and interval."""
        return self.effects[level].summaries(confidence_level)

    def covariance_root(self) -> Floats:
        """Return a root of the posterior mean of Σ."""
        return np.linalg.cholesky(self.sample.means["covariance"]).T

    def _grouped(self, rows: NewRows) -> list[tuple[Floats, Integers]]:
        pairs = zip(rows.grouped(), self.schema.groupings, strict=True)
        return [(with_constant(Z, own.design.intercept), groups) for (Z, groups), own in pairs]

    def means(self, rows: NewRows) -> Floats:
        """Return the (n, p) predictions. A new group's effects are zero."""
        coef = self.coefficient_draws().mean(axis=0)
        means = by_blocks(lambda X: coef[:, 0] + X @ coef[:, 1:].T, rows.X)
        for effects, (Z, groups) in zip(self.effects, self._grouped(rows), strict=True):
            known = groups < len(effects.means)
            own = effects.means[groups[known]].reshape(known.sum(), len(coef), Z.shape[1])
            means[known] += np.einsum("npq,nq->np", own, Z[known])
        return means

    def predictive(self, rows: NewRows, noise: Floats) -> MultilevelPredictive:
        """Return the mixture over the kept draws."""
        coef = self.coefficient_draws()
        by_chain = coef.reshape(*self.sample["sigma"].shape[:2], *coef.shape[1:])
        coef, *spreads, errors = (
            np.concatenate(draws[:, :: self.thinning])
            for draws in (by_chain, *self.level_covariances())
        )
        parts = zip(spreads, self.effects, self._grouped(rows), strict=True)
        levels = [LevelRows(D, effects, *grouped) for D, effects, grouped in parts]
        return MultilevelPredictive(coef, errors, levels, rows.X, bool(noise.any()))

    def _kept(self, draws: Integers) -> Integers:
        """Return where these draws stand among those whose effects are kept."""
        chain, draw = np.divmod(draws, n_draws := self.sample["sigma"].shape[1])
        return chain * len(range(0, n_draws, self.thinning)) + draw // self.thinning

    def log_likelihoods(
        self, rows: NewRows, Y: Floats, draws: Integers
    ) -> Iterator[tuple[Integers | slice, Floats]]:
        """Yield each row's under each draw, given its groups' effects."""
        return self.predictive(rows, np.ones(1)).log_likelihoods(Y, self._kept(draws))

    def replicates(self, rows: NewRows, draws: Integers, rng: np.random.Generator) -> Floats:
        """Return targets under each draw, given its groups' effects."""
        return self.predictive(rows, np.ones(1)).replicates(self._kept(draws), rng)

    def summary(self) -> Summary:
        """Return the report."""
        facts = {"Targets": ", ".join(self.schema.targets.names), "Rows used": self.counts.n_used}
        if self.counts.n_gaps:
            facts["Gaps in y"] = self.counts.n_gaps
        tables = {
            "Fixed effects, with 95% intervals": self.coefficients().table(0.95),
            "Standard deviations": variance_table(self, 0.95),
        }
        if len(correlations := correlation_table(self, 0.95)):
            tables["Correlations"] = correlations
        groups, on_groups = group_facts(self.schema)
        notes = [
            *left_out(self.counts.n_left_out, "with no observed target"),
            *self.cautions,
            *on_groups,
        ]
        return Summary(
            "Hierarchical regression", facts | groups | self.sample.facts(), tables, notes
        )
