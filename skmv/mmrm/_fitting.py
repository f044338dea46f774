"""From the rows of a trial to its fit."""

from functools import partial

import numpy as np

from skmv._base._design_checks import identifiers, lost_to_rounding
from skmv._base._likelihood import Likelihood
from skmv._base._singular import why_singular
from skmv._inputs._measurements import check_range
from skmv._inputs._targets import TrainingRows, target_values
from skmv._inputs._training import Training, observed_rows
from skmv._linalg._blocks import by_blocks
from skmv._linalg._least_squares import LeastSquares
from skmv._linalg._moments import Moments
from skmv._linalg._normal import correlation
from skmv._linalg._triangular import column_norms, invert
from skmv._messages import listing
from skmv._typing import Floats
from skmv.mmrm._fit import MMRMFit, MMRMSettings
from skmv.mmrm._likelihood import Maximum, NoMaximumError, maximise
from skmv.mmrm._patterns import Patterns
from skmv.mmrm._small_sample import Uncertainty, adjusted_covariance
from skmv.mmrm._structures import Structure, structure_named
from skmv.mmrm._visits import Visits

#: What to try where a covariance does not converge.
_SIMPLER = {
    "unstructured": ("heterogeneous_ar1", "toeplitz", "ar1", "compound_symmetry"),
    "heterogeneous_ar1": ("ar1", "compound_symmetry"),
    "toeplitz": ("ar1", "compound_symmetry"),
    "ar1": ("compound_symmetry",),
}


def observed_visits(rows: TrainingRows) -> tuple[TrainingRows, Floats]:
    """Take the rows where y is not NaN, and refuse more than one target."""
    if len(rows.y.names) > 1:
        raise ValueError(
            f"MMRMRegressor takes one target, with a row for each subject and occasion, and y has "
            f"{listing(rows.y.names)}. If those are occasions, stack them with DataFrame.melt."
        )
    return observed_rows(rows, partial(target_values, single_gaps=True))


def fit_mmrm(data: Training, settings: MMRMSettings) -> MMRMFit:
    """Fit the residuals of ordinary least squares, on the orthonormal design."""
    schema, design, table, n = data.schema, data.schema.design, data.rows.X, len(data.Y)
    ids = schema.id_columns
    visits, schedule = Visits.learn(table, ids.get("subject"), ids.get("occasion"))
    visits.refuse_uninformative(schedule >= 0, settings.covariance)
    cautions = visits.check_order(table, settings.covariance)

    moments = Moments.of(data.X, data.Y)
    check_range(moments.sizes(), design.names + schema.targets.names)
    solved = LeastSquares.solve(moments, 1, design.intercept)
    if reason := why_singular(solved, n - solved.rank, schema.targets.names):
        if visits.subject is not None:
            raise ValueError(reason)
        return _exact_fit(data, settings, visits, moments, solved, reason)
    cautions += lost_to_rounding(design, moments, solved) + identifiers(design)
    unit = float(column_norms(solved.residual_root)[0] / np.sqrt(n))
    residuals = (data.Y - by_blocks(solved.predict, data.X)) / unit
    patterns = Patterns.of(np.hstack([by_blocks(solved.whiten, data.X), residuals]), schedule)

    structure = structure_named(settings.covariance, schedule.shape[1])
    found = _search(patterns, structure, settings, cautions)
    gls = found.gls
    derivatives = structure.derivatives(found.theta)
    theta_root = invert(np.linalg.cholesky(found.derivatives.observed).T)
    uncertainty = Uncertainty(
        np.tensordot(theta_root.T, found.derivatives.slopes, axes=1),
        unit**2 * theta_root.T @ np.diagonal(derivatives, axis1=1, axis2=2),
    )
    inflation = np.eye(solved.rank)
    if settings.df_method == "kenward_roger":
        parts = derivatives, theta_root @ theta_root.T, uncertainty.slopes
        inflation = np.linalg.cholesky(adjusted_covariance(patterns, gls, *parts))
    return MMRMFit(
        schema,
        data.counts,
        settings,
        visits,
        moments,
        solved,
        shift=unit * gls.beta,
        root=unit * gls.root,
        inflation=inflation,
        covariance=unit**2 * structure.covariance(found.theta),
        uncertainty=uncertainty,
        likelihood=_likelihood(found, solved, residuals, unit, len(schedule), settings.method),
        n_subjects=len(schedule),
        n_visits=patterns.n_visits,
        n_iter=found.n_iter,
        cautions=cautions,
    )


def _exact_fit(
    data: Training,
    settings: MMRMSettings,
    visits: Visits,
    moments: Moments,
    solved: LeastSquares,
    reason: str,
) -> MMRMFit:
    """Return an ordinary regression without residuals, which predicts and has no likelihood."""
    rank, n = solved.rank, len(data.Y)
    return MMRMFit(
        data.schema,
        data.counts,
        settings,
        visits,
        moments,
        solved,
        shift=np.zeros(rank),
        root=np.full((rank, rank), np.nan),
        inflation=np.eye(rank),
        covariance=np.zeros((1, 1)),
        uncertainty=Uncertainty(np.zeros((1, rank, rank)), np.zeros((1, 1))),
        likelihood=Likelihood(np.nan, 1, n, reason),
        n_subjects=n,
        n_visits=np.array([n]),
        n_iter=1,
        cautions=[reason],
    )


def _search(
    patterns: Patterns, structure: Structure, settings: MMRMSettings, cautions: list[str]
) -> Maximum:
    """Return the maximum, or explain that there is none."""
    try:
        found = maximise(patterns, structure, settings.method == "reml")
        covariance = structure.covariance(found.theta)
        if np.linalg.eigvalsh(correlation(covariance))[0] > 1e-10:
            return found
    except (NoMaximumError, np.linalg.LinAlgError):
        pass
    remedy = "If a subject's rows are no more alike than any others, leave subject_column out."
    if simpler := _SIMPLER.get(settings.covariance):
        remedy = f"Otherwise try a simpler covariance: {listing(simpler)}."
    raise ValueError(
        f"covariance={settings.covariance!r} did not converge: the likelihood has no maximum at "
        f"which the covariance is regular. The {patterns.counts.sum():,} subjects, with "
        f"{patterns.n_visits.min():,} at the rarest occasion, may be too few for it. Or some "
        "occasion is constant or follows from others, as a change from baseline does at baseline: "
        "drop those rows. A term for the subject itself has the same effect. "
        + " ".join([remedy, *cautions])
    )


def _likelihood(
    found: Maximum, solved: LeastSquares, residuals: Floats, unit: float, subjects: int, method: str
) -> Likelihood:
    """Return it in the user's units, with parameters and BIC counted as by SAS and R's mmrm."""
    free = len(residuals) - solved.rank * (method == "reml")
    value = found.gls.log_likelihood - free * np.log(np.sqrt(2 * np.pi) * unit)
    if method == "ml":
        return Likelihood(float(value), len(found.theta) + solved.rank, subjects, None)
    log_volume = float(np.log(np.abs(np.diagonal(solved.root[:, solved.kept]))).sum())  # ½ log|X′X|
    design = solved.rank, log_volume, float(np.log(unit)), float(np.abs(residuals).mean())
    return Likelihood(float(value - log_volume), len(found.theta), subjects, None, design)
