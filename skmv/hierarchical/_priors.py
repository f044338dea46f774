"""The priors that a user gives a hierarchical model."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from skmv._inputs._priors import COVARIANCE_KINDS, GivenCovariance, check_kind
from skmv._inputs._schema import Schema
from skmv._messages import listing
from skmv.priors import (
    HalfCauchy,
    HalfNormal,
    InverseGamma,
    LogNormal,
    MultivariateNormal,
    Normal,
)

#: The name of the errors, where they stand among the levels.
RESIDUAL = "residual"


class UserPriors(NamedTuple):
    """The priors on β, on each level's covariance, and on σ. What is absent gets a default."""

    coef: Normal | MultivariateNormal | None
    covariances: Mapping[str | None, GivenCovariance | None]
    sigma: HalfCauchy | HalfNormal | LogNormal | InverseGamma | None

    @classmethod
    def read(cls, estimator: Any, schema: Schema) -> Self:
        """Check the estimator's priors against its levels."""
        given, sigma = estimator.covariance_prior, estimator.sigma_prior
        check_kind("coef_prior", estimator.coef_prior, (Normal, MultivariateNormal))
        check_kind("sigma_prior", sigma, (HalfCauchy, HalfNormal, LogNormal, InverseGamma))
        levels = schema.level_names
        if RESIDUAL in levels and (len(levels) > 1 or isinstance(given, Mapping)):
            raise ValueError(f"{RESIDUAL!r} is the name of the errors. Rename that column of X.")
        by_level = dict(given) if isinstance(given, Mapping) else dict.fromkeys(levels, given)
        for prior in by_level.values() if isinstance(given, Mapping) else [given]:
            check_kind("covariance_prior", prior, COVARIANCE_KINDS)
        if not (levels or given is None or isinstance(given, Mapping)):
            raise ValueError(
                "covariance_prior is for group effects. Name a group, or leave it out."
            )
        if unknown := [name for name in by_level if name not in (*levels, RESIDUAL)]:
            raise ValueError(
                f"covariance_prior has the key {listing(unknown)}. Its keys may be "
                f"{listing([*levels, RESIDUAL])}."
            )
        errors = None if RESIDUAL in levels else by_level.get(RESIDUAL)
        if sigma is not None and errors is not None and getattr(errors, "sd", True) is not None:
            raise ValueError(
                f"sigma_prior and covariance_prior[{RESIDUAL!r}] both set the errors' standard "
                "deviations. Give one of them."
            )
        return cls(estimator.coef_prior, by_level, sigma)

    def of(self, level: str | None) -> GivenCovariance | None:
        """Return the prior on a level's covariance."""
        return self.covariances.get(level)
