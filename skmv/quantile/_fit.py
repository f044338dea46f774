"""The posterior of every quantile, under a Pólya tree."""

from dataclasses import dataclass

import numpy as np

from skmv._arguments import as_generator
from skmv._base._coefficients import SampledFit, coefficient_parameters
from skmv._inputs._schema import NewRows
from skmv._inputs._training import Training
from skmv._linalg._blocks import with_constant
from skmv._mcmc._chains import MAX_BYTES, Chains
from skmv._mcmc._posterior import Parameter, Sample, disagreement
from skmv._messages import listing, warn
from skmv._report._summary import Summary
from skmv._typing import Floats
from skmv.quantile._bootstrap import GRID, Bootstrap
from skmv.quantile._checks import CHECKED_LEVELS, misfit, outliers, ties, vanishing_spread
from skmv.quantile._errors import JointErrors
from skmv.quantile._layout import SCALE_FLOOR, errors_under, parts
from skmv.quantile._quantiles import QuantileDraws, TreePredictive
from skmv.quantile._scaling import Scaling
from skmv.quantile._settings import TreeSettings

# Multiplications that an automatic length may spend: some ten seconds' worth.
_BUDGET = 2e10

# A tree's chains move slowly even when all is well, and no prior can be set to help them.
_ORDINARY_AUTOCORRELATION, _MIXING_REMEDY = 8, "drop columns or targets that nearly repeat others"


@dataclass(frozen=True)
class QuantileFit(SampledFit):
    """A ``JointFit`` with ``draws`` of every quantile. ``sample`` is that of one ``quantile``."""

    quantile: float
    smooth: bool
    draws: QuantileDraws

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
        blocks = self.draws.of_targets(self.design(rows), np.array([self.quantile]))
        return np.concatenate([block.mean(axis=1)[..., 0] for block in blocks])

    def predictive(self, rows: NewRows, noise: Floats) -> TreePredictive:
        """Return the distribution of new targets, or of the quantile's line."""
        return TreePredictive(self.draws, self.design(rows), None if noise.any() else self.quantile)

    def summary(self) -> Summary:
        """Return the report."""
        facts = {
            "Targets": ", ".join(self.schema.targets.names),
            "Rows used": self.counts.n_used,
            "Tree": "smoothed, a generalised posterior" if self.smooth else "exact",
        }
        heading = f"Coefficients of the {self.quantile:g} quantile, with 95% intervals"
        tables = {heading: self.coefficients().table(0.95)}
        if self.schema.design.names:
            tables["Change in spread"] = self.sample.table("scale_coef")
        return Summary(
            "Pólya tree quantile regression", facts | self.sample.facts(), tables, self.cautions
        )


def draw_quantiles(data: Training, settings: TreeSettings, chains: Chains) -> QuantileFit:
    """Run the sampler, bootstrap the errors under each draw, and check the model's assumption."""
    # The chains would magnify the rounding errors that another memory layout brings.
    schema, X, Y = data.schema, np.ascontiguousarray(data.X[:]), np.ascontiguousarray(data.Y)
    rng, names = as_generator(chains.random_state), schema.targets.names
    jittered = Y + settings.jitter * rng.uniform(-0.5, 0.5, Y.shape)
    scaling = Scaling.of(schema, X, jittered, settings.depth)
    chains = _plan(chains, X, Y, settings.depth)
    from skmv.quantile._warm_up import run_sampler

    drawn = run_sampler(scaling.data, settings.smooth, chains, rng)
    bootstrap = Bootstrap(scaling.data, np.concatenate(drawn.theta), int(rng.integers(2**63)))
    grids = bootstrap.quantiles()
    joint = JointErrors.of(bootstrap, drawn.family.ravel().astype(int), grids, rng)
    draws, lengths = scaling.restore(bootstrap.thetas, grids, joint), drawn.family.shape

    line = draws.coefficients(np.array([settings.quantile])).reshape(*lengths, -1)
    parameters = coefficient_parameters(schema, line)
    slopes = schema.targets.shaped(
        draws.scale[:, :, 1:].reshape(*lengths, len(names), X.shape[1]), axis=2
    )
    parameters["scale_coef"] = Parameter(slopes, parameters["coef"].axes)

    notes = list(map(ties, names, Y.T, settings.jitter))
    errors = errors_under(scaling.data, bootstrap.thetas.mean(axis=0))
    far = [
        outliers(names[k], e, data.table.row_labels) for k, e in enumerate(errors) if not notes[k]
    ]
    if scaling.exact:
        exact = listing(names[k] for k in scaling.exact)
        notes.append(f"X fits the target {exact} exactly, so its spread means nothing.")
    if not any(notes):
        fitted = with_constant(X) @ draws.coefficients(CHECKED_LEVELS).mean(axis=0).mT
        note = misfit(
            X, jittered[:, :, None] < fitted.transpose(1, 2, 0), schema.design.names, names
        )
        notes.append(
            note and note + vanishing_spread(with_constant(X) @ draws.scale.mean(axis=0).T, names)
        )
    mixing = disagreement(parameters, _ORDINARY_AUTOCORRELATION, _MIXING_REMEDY)
    cautions = [*scaling.cautions, *mixing, *filter(None, far + notes)]
    sample = Sample(parameters, chains.n_warmup)
    tree = settings.quantile, settings.smooth, draws
    return QuantileFit(schema, data.counts, sample, cautions, *tree)


def _plan(chains: Chains, X: Floats, Y: Floats, depth: int) -> Chains:
    (n, q), P = Y.shape, 1 + X.shape[1]
    d, work = parts(q, P)[-1].stop, 8 * (n * (q * (4 * P + 30) + 8 * 2**q) + 60 * 2 ** (q * depth))
    chains = chains.plan(q * (len(GRID) + 4 * P) + 2 * d, _BUDGET / work, least=500, warmup=0.5)
    if 64 * chains.n_warmup * d > MAX_BYTES:
        raise ValueError(
            f"A warm-up of {chains.n_warmup:,} draws would take over {MAX_BYTES / 1e9:g} GB, "
            "since they are kept to tune the sampler. Lower n_warmup."
        )
    return chains
