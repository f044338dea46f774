"""Why replicated data can differ from the observed even if the model is true."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special
from sklearn.base import is_classifier

from skmv._base._recursion import targets_as_regressors
from skmv._messages import listing
from skmv._typing import Booleans, Floats
from skmv.diagnostics._observed import Observed

# The chance, over all pairs of targets, of reporting gaps that depend on none.
_FALSE_ALARMS = 0.001


def mismatches(data: Observed, drawn: Floats, shown: Sequence[int]) -> Iterator[str]:
    """Describe those that affect the targets shown, given (copy, target, draw) replicates."""
    schema = data.fit.schema
    names = schema.targets.names
    rows, discrete = data.rows, is_classifier(data.model)
    recursive = targets_as_regressors(schema, rows.table, rows.X, data.Y, discrete)
    if outcomes := [names[j] for j in shown if recursive[:, j].any()]:
        yield (
            f"The equation of {listing(outcomes)} has another target as a regressor, and "
            "replicates keep that regressor as it was observed. So they can miss this target's "
            "distribution and correlations even if the model is true. loo is not affected."
        )
    Y = data.Y[data.copies]
    if selected := [names[j] for j in shown if _gaps_follow_targets(np.isnan(Y[:, j]), Y, drawn)]:
        yield (
            f"The gaps in {listing(selected)} seem to depend on other targets, as when those who "
            "do badly drop out. The fit and loo allow for that, but replicates do not: they can "
            "miss what remains of this target, and its correlations, even if the model is true."
        )


def _gaps_follow_targets(gaps: Booleans, Y: Floats, drawn: Floats) -> bool:
    """Tell whether some target differs with these gaps by more than its replicates do."""
    _, p, n_draws = drawn.shape
    if n_draws < 2:
        return False
    critical = -special.stdtrit(n_draws - 1, _FALSE_ALARMS / (2 * p**2))
    for k in range(p):
        seen = ~np.isnan(Y[:, k])
        inside, outside = seen & gaps, seen & ~gaps
        if inside.any() and outside.any():
            contrast = inside / inside.sum() - outside / outside.sum()
            observed, replicated = contrast[seen] @ Y[seen, k], contrast @ drawn[:, k]
            spread = replicated.std(ddof=1) * np.sqrt(1 + 1 / n_draws)
            if abs(observed - replicated.mean()) > critical * spread > 0:
                return True
    return False
