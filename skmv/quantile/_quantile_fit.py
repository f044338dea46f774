"""The posterior of every quantile, whichever model it comes from."""

from dataclasses import dataclass

import numpy as np

from skmv._base._coefficients import SampledFit, coefficient_parameters
from skmv._base._protocols import Predictive
from skmv._inputs._schema import NewRows, Schema
from skmv._linalg._blocks import with_constant
from skmv._mcmc._chains import Chains
from skmv._mcmc._posterior import Parameter, Sample, disagreement
from skmv._messages import Caution, listing, warn
from skmv._report._summary import Summary, left_out
from skmv._typing import Floats
from skmv.quantile._copula import Copula
from skmv.quantile._distribution import QuantilePredictive
from skmv.quantile._draws import SCALE_FLOOR, QuantileDraws

# These chains move slowly even when all is well, and no prior can be set to help them.
_ORDINARY_AUTOCORRELATION, _MIXING_REMEDY = 8, "drop columns or targets that nearly repeat others"


@dataclass(frozen=True)
class QuantileFit(SampledFit):
    """A ``JointFit`` with ``draws`` of every quantile. ``sample`` is that of one ``quantile``.

    ``title`` and ``facts`` are what a summary says of the model. ``dependence`` says how the joint
    distribution misfits, which matters to contrasts more than to each target's own lines.
    """

    quantile: float
    draws: QuantileDraws
    copula: Copula
    title: str
    facts: dict[str, object]
    dependence: str | None = None

    def design(self, rows: NewRows) -> Floats:
        """Return the design with its constant, with a warning where the scale is not positive."""
        X = with_constant(rows.X)
        collapsed = X @ self.draws.scale.mean(axis=0).T < SCALE_FLOOR
        if collapsed.any():
            names = np.array(self.schema.targets.names)[collapsed.any(axis=0)]
            warn(
                f"The fitted scale of {listing(names)} is not positive at "
                f"{collapsed.any(axis=1).sum()} row(s), which lie outside the training data. "
                "Their quantiles are kept in order, but are not reliable."
            )
        return X

    def means(self, rows: NewRows) -> Floats:
        """Return the (n, p) posterior means of the quantile."""
        return self.draws.mean_quantiles(self.design(rows), np.array([self.quantile]))[..., 0]

    def predictive(self, rows: NewRows, noise: Floats) -> Predictive:
        """Return the distribution of new targets, or of the quantile's line."""
        line = None if noise.any() else self.quantile
        return QuantilePredictive(self.draws, self.copula, self.design(rows), line)

    def summary(self) -> Summary:
        """Return the report."""
        facts = {"Targets": ", ".join(self.schema.targets.names), "Rows used": self.counts.n_used}
        heading = f"Coefficients of the {self.quantile:g} quantile, with 95% intervals"
        tables = {heading: self.coefficients().table(0.95)}
        if self.schema.design.names:
            tables["Change in spread"] = self.sample.table("scale_coef")
        notes = [
            *left_out(self.counts.n_left_out),
            *self.cautions,
            *filter(None, [self.dependence]),
        ]
        return Summary(self.title, facts | self.facts | self.sample.facts(), tables, notes)


def quantile_sample(
    schema: Schema, draws: QuantileDraws, quantile: float, chains: Chains
) -> tuple[Sample, list[Caution]]:
    """Return the draws of one quantile's line and of the scale, and whether the chains disagree."""
    lengths = chains.n_chains, chains.n_draws
    line = draws.coefficients(np.array([quantile])).reshape(*lengths, -1)
    parameters = coefficient_parameters(schema, line)
    slopes = draws.scale.reshape(*lengths, *draws.scale.shape[1:])[..., 1:]
    axes = parameters["coef"].axes
    parameters["scale_coef"] = Parameter(schema.targets.shaped(slopes, axis=2), axes)
    mixing = disagreement(parameters, _ORDINARY_AUTOCORRELATION, _MIXING_REMEDY)
    return Sample(parameters, chains.n_warmup), mixing
