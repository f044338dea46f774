"""Imputation under a Bayesian multivariate normal model."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning

from skmv._arguments import as_generator, check_count, check_flag
from skmv._inputs._table import Table
from skmv._linalg._normal import correlation
from skmv._mcmc._posterior import Parameter, Posterior, covariance_parameters
from skmv._messages import listing
from skmv._report._summary import Summary, left_out
from skmv._typing import Booleans, Data, Floats, Integers, Seed
from skmv.normal._best_fill import Parameters, best_fill
from skmv.normal._completion import completed
from skmv.normal._encoding import Encoding, indicators, interval_means
from skmv.normal._latent_chains import LatentRows, draw_with_latents
from skmv.normal._model import NormalModel, prepare_chains, refuse_too_many
from skmv.normal._relations import Relations
from skmv.priors import LKJ, InverseWishart, MultivariateNormal, Normal

# Multiplications that an automatic length may spend beyond what 20 imputations need.
_BUDGET = 2e8

# Latent values forget their past in some 30 sweeps.
_LATENT_THIN = 6


class BayesianMVNImputer(OneToOneFeatureMixin, TransformerMixin, NormalModel):
    """Fill gaps under a Bayesian multivariate normal model, once or many times.

    ``transform`` gives the best single fill, for prediction. ``sample_imputations`` gives
    proper multiple imputations, for inference. Gaps are taken to be missing at random, and
    the model knows no interactions or curves.

    Parameters
    ----------
    mean_prior, covariance_prior : optional
        As in ``BayesianMultivariateNormal``. They need every modelled column to be continuous.
    discrete_features : "auto" or list, default="auto"
        The numeric columns to model as binary or ordinal, by name or position. ``"auto"``
        takes those with exactly two observed values. Booleans, text and Categoricals are
        always discrete, and an ordered Categorical is ordinal.
    passthrough : list, optional
        Columns, such as ids and dates, that are neither modelled nor changed.
    missing_values : scalar, default=np.nan
        A further mark of a gap. NaN, None and nulls are always gaps.
    add_indicator : bool, default=False
        Whether to append a 0/1 column for each column that had gaps in ``fit``.
    n_draws, n_warmup : int or "auto", default="auto"
        Draws that each chain keeps and discards: from 50 to 500, and a quarter as many.
    n_chains : int, default=2
        Number of chains.
    random_state : int, RandomState or Generator, optional
        The same value gives the same fit, whatever ``n_jobs`` is.
    n_jobs : int, optional
        Threads that run the chains; -1 for all cores.
    verbose : bool, default=False
        Whether to show a progress bar.

    Attributes
    ----------
    continuous_features_ : list of str
        The columns that are modelled as continuous. Constant and empty ones are not.
    posterior_ : Posterior
        Draws of their ``mean``, ``covariance`` and ``correlation``.
    mean_, covariance_, correlation_ : ndarray
        The posterior means of those.
    n_samples_, n_features_in_ : int
        Rows with an observed value, and columns of X.
    feature_names_in_ : ndarray of str
        The columns' names, if X was a frame.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.datasets import load_iris
    >>> from skmv import BayesianMVNImputer
    >>> imputer = BayesianMVNImputer(random_state=0).fit(load_iris().data)
    >>> imputer.transform([[5.0, 3.5, np.nan, 0.2]]).round(1)
    array([[5. , 3.5, 1.4, 0.2]])
    """

    _n_left_out = 0  # an earlier pickle has no count

    def __init__(
        self,
        *,
        mean_prior: MultivariateNormal | Normal | None = None,
        covariance_prior: InverseWishart | LKJ | None = None,
        discrete_features: str | Sequence[str | int] = "auto",
        passthrough: Sequence[str | int] | None = None,
        missing_values: Any = np.nan,
        add_indicator: bool = False,
        n_draws: int | str = "auto",
        n_warmup: int | str = "auto",
        n_chains: int = 2,
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.mean_prior = mean_prior
        self.covariance_prior = covariance_prior
        self.discrete_features = discrete_features
        self.passthrough = passthrough
        self.missing_values = missing_values
        self.add_indicator = add_indicator
        self._keep_chain_parameters(n_draws, n_warmup, n_chains, random_state, n_jobs, verbose)

    def fit(self, X: Data, y: None = None) -> Self:
        """Draw the parameters from their posterior.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The data, with gaps.
        y : None
            Ignored. ``MultipleImputationRegressor`` imputes X and y together.

        Returns
        -------
        self
        """
        with self._fitting():
            table = self._training_table(X)
            # A blank row says nothing, and must not make a complete column one with gaps.
            blank = table.blank_rows()
            self._n_left_out = 0 if blank.all() else int(blank.sum())
            if self._n_left_out:
                table = table.take(np.flatnonzero(~blank))
            empty = self._learn_encoding(table)
            self._keep_draws(*self._fit_model(table))
            if empty:
                self._caution(
                    f"The column {listing(empty)} has no observed value, and is filled with 0."
                )
        return self

    def _learn_encoding(self, table: Table) -> list[str]:
        """Give each column its role, and return the names of the empty ones."""
        if not pd.api.types.is_scalar(self.missing_values):
            raise ValueError(f"missing_values must be a single value, not {self.missing_values!r}.")
        self._mark = (
            None if pd.isna(self.missing_values) else np.asarray(self.missing_values).item()
        )
        passed = _positions(
            table, "passthrough", () if self.passthrough is None else self.passthrough
        )
        auto = isinstance(self.discrete_features, str) and self.discrete_features == "auto"
        discrete = None if auto else _positions(table, "discrete_features", self.discrete_features)
        if both := passed & (discrete or set()):
            raise ValueError(
                f"{listing(table.names[j] for j in both)} is in both passthrough and "
                "discrete_features. Remove it from one."
            )
        modelled = [j for j in range(len(table.names)) if j not in passed]
        refuse_too_many(len(modelled))
        self._encoding, with_gaps, empty = Encoding.learn(table, modelled, discrete, self._mark)
        refuse_too_many(len(self._encoding.owners()))
        indicated = modelled if self._n_left_out else with_gaps
        self._indicated = indicated if check_flag("add_indicator", self.add_indicator) else []
        self.n_samples_, self._with_gaps = table.n_rows, with_gaps
        self.continuous_features_ = [table.names[j] for j in self._encoding.continuous]
        discrete_columns = [*self._encoding.ordered, *self._encoding.unordered]
        if discrete_columns and (self.mean_prior or self.covariance_prior):
            raise ValueError(
                "mean_prior and covariance_prior cannot cover the discrete column "
                f"{listing(table.names[j] for j in discrete_columns)}. Use the default priors, or "
                "list it in passthrough; discrete_features=[] makes numeric columns continuous."
            )
        return [table.names[j] for j in empty]

    def _fit_model(self, table: Table) -> tuple[Parameters, Relations]:
        """Return (chain, draw, …) draws for the whole standardised vector, and its relations."""
        encoding, cuts = self._encoding, self._encoding.first_cuts()
        p, d = len(encoding.owners()), len(cuts)
        size = max(p * (1 + 3 * p), 1)
        n = self._plan(size, 0, least=50)  # too many draws are refused before any work
        if p == 0:
            shapes = ((0,), (0, 0), (0, 4))
            return Parameters(*(np.empty((n.n_chains, n.n_draws, *s)) for s in shapes)), Relations(
                0
            )
        values, codes, _ = encoding.encode(table, self._mark)
        values[:, :d] = interval_means(cuts, codes)
        informative = ~np.asarray(np.isnan(values).all(axis=1))
        latent = LatentRows.of(values, codes, informative) if d else None

        centre, units = np.zeros(p), np.ones(p)
        centre[encoding.continuous_part], units[encoding.continuous_part] = self._standardisation()
        names = [table.names[j] for j in encoding.owners()]
        prior = self._standard_prior(names, centre, units, int(informative.sum()))
        data, prior, start = prepare_chains(values, prior, encoding.continuous_part)
        del values
        if latent is None:
            self._plan(size, _BUDGET / start.thin / data.work_per_sweep(), least=50, most=500)
            means, covariances = self._draw(data, prior, start)
            draws = Parameters(means, covariances, np.empty((*means.shape[:2], *cuts.shape)))
        else:
            thin = max(start.thin, _LATENT_THIN)
            work = data.work_per_sweep() + data.n * (p * p + 100 * d)
            n = self._plan(size, _BUDGET / thin / work, least=120, most=500)
            draws = draw_with_latents(self._run, n, thin, latent, cuts, prior, start)
        return draws, start.relations

    def _standardisation(self) -> Floats:
        return np.reshape(list(self._encoding.continuous.values()), (-1, 2)).T

    def _keep_draws(self, draws: Parameters, relations: Relations) -> None:
        part, names = self._encoding.continuous_part, tuple(self.continuous_features_)
        centre, units = self._standardisation()
        covariances = draws.covariance[:, :, part, part] * np.outer(units, units)
        self._keep_posterior(
            {"mean": Parameter(centre + units * draws.mean[:, :, part], {"feature": names})}
            | covariance_parameters(covariances, "feature", names)
        )
        if d := part.start:
            every = tuple(self._column_names[j] for j in self._encoding.owners())
            axes: dict[str, Any] = {"a": every[:d], "b": every}
            free = np.triu(np.ones((d, len(every)), dtype=bool), 1)
            latent = Parameter(correlation(draws.covariance)[:, :, :d], axes, free)
            if disagreement := Posterior({"latent correlation": latent})._disagreement(12):
                self._caution(disagreement, ConvergenceWarning)
        pooled = [np.concatenate(a) for a in (draws.mean, draws.covariance, draws.cuts)]
        self._draws = Parameters(*pooled)
        mean, covariance, cuts = (a.mean(axis=0) for a in pooled)
        self._typical = Parameters(mean, relations.without_noise(covariance), cuts)

    def _correlation_names(self) -> list[str]:
        return self.continuous_features_

    def _read(self, X: Data) -> tuple[Table, Floats, Integers, dict[int, Booleans], Booleans]:
        table = self._later_table(X)
        values, codes, gaps = self._encoding.encode(table, self._mark)
        incomplete = np.zeros(table.n_rows, dtype=bool)
        for j in self._encoding.owners():
            incomplete |= gaps[j]
        return table, values, codes, gaps, incomplete

    def _complete(
        self, table: Table, gaps: dict[int, Booleans], values: Floats, levels: dict[int, Integers]
    ) -> Data:
        """Return the data with its gaps filled from standardised vectors and level positions."""
        encoding, fills = self._encoding, {}
        for at, (j, (centre, spread)) in enumerate(
            encoding.continuous.items(), len(encoding.ordered)
        ):
            fills[j] = centre + spread * values[gaps[j], at]
        for j, positions in levels.items():
            labels = (encoding.ordered | encoding.unordered)[j].labels
            fills[j] = np.fromiter(labels, dtype=object, count=len(labels))[positions[gaps[j]]]
        for j, value in encoding.fixed.items():
            fractional = isinstance(value, float) and not value.is_integer()
            fills[j] = np.full(gaps[j].sum(), value, dtype=float if fractional else object)
        extra = dict(
            zip(self._indicator_names(table.names), map(gaps.get, self._indicated), strict=True)
        )
        return completed(table, gaps, {j: v for j, v in fills.items() if len(v)}, extra)  # type: ignore[arg-type]

    def _indicator_names(self, names: Sequence[str]) -> list[str]:
        return [f"missingindicator_{names[j]}" for j in self._indicated]

    def transform(self, X: Data) -> Data:
        """Fill each gap with its expected value, or for a discrete column its likeliest level.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            Any rows, with gaps in any columns.

        Returns
        -------
        array or frame
            Observed cells are unchanged. A frame keeps its index and dtypes, except that an
            integer column becomes float if it receives continuous fills.
        """
        table, values, codes, gaps, incomplete = self._read(X)
        levels = best_fill(self._encoding, self._typical, values, codes, np.flatnonzero(incomplete))
        return self._complete(table, gaps, values, levels)

    def sample_imputations(
        self, X: Data, n_imputations: int = 20, random_state: Seed = None
    ) -> list[Data]:
        """Draw completions of X, each under its own draw of the parameters.

        Analyse each one, and combine the results with ``pool``. For that to be valid, the
        imputer must have been fitted to these rows, with every variable of the analysis.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The data. An unordered factor with three or more levels may have gaps here only
            if it had none in ``fit``.
        n_imputations : int, default=20
            Number of completions.
        random_state : int, RandomState or Generator, optional
            The source of randomness.

        Returns
        -------
        list of arrays or frames
            Each in the form that ``transform`` gives.
        """
        table, values, codes, gaps, incomplete = self._read(X)
        count, rng = check_count("n_imputations", n_imputations), as_generator(random_state)
        encoding, draws = self._encoding, self._draws
        drawn = [j for j in encoding.unordered if gaps[j].any()]
        if factors := [table.names[j] for j in drawn if j in self._with_gaps]:
            raise ValueError(
                f"The unordered factor {listing(factors)} has gaps, which the normal model cannot "
                "draw properly. Make it an ordered Categorical, merge it into two levels, or give "
                "its gaps a level of their own."
            )
        given = values.copy() if drawn else values
        rows = LatentRows.for_imputation(encoding, self._typical, values, codes, incomplete)
        # Evenly spaced draws are as nearly independent as the chains allow.
        picked = (np.arange(count) + rng.random()) * len(draws.mean) / count
        completions = []
        for i in rng.permutation(picked.astype(int)):
            at = Parameters(draws.mean[i], draws.covariance[i], draws.cuts[i])
            levels = {}
            if drawn:  # each level given those before it, and then the rest given them all
                values = given.copy()
                for j in drawn:
                    holes = np.flatnonzero(gaps[j])
                    levels[j] = best_fill(encoding, at, values.copy(), codes, holes, rng)[j]
                    chosen = indicators(encoding.unordered[j])[levels[j][holes]]
                    values[holes, encoding.indicator_parts()[j]] = chosen
                rows = LatentRows.for_imputation(encoding, at, values, codes, incomplete)
            rows.draw_into(values, at, rng)
            levels |= {
                j: np.searchsorted(at.cuts[a], values[:, a]) - 1
                for a, j in enumerate(encoding.ordered)
            }
            completions.append(self._complete(table, gaps, values, levels))
        return completions

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Return the names of the columns of ``transform``.

        Parameters
        ----------
        input_features : array-like of str, optional
            The names of the columns of X.

        Returns
        -------
        ndarray of str
        """
        names = list(super().get_feature_names_out(input_features))
        return np.array(names + self._indicator_names(names), dtype=object)

    def summary(self) -> Summary:
        """Return a report on the fit, to print or to show in a notebook."""
        self._check_fitted()
        encoding = self._encoding
        roles: dict[str, Any] = {
            "Continuous": encoding.continuous,
            "By a latent": encoding.ordered,
            "By indicators": encoding.unordered,
            "Constant or empty": encoding.fixed,
        }
        facts: dict[str, object] = {"Rows used": self.n_samples_}
        facts |= {k: ", ".join(self._column_names[j] for j in v) for k, v in roles.items() if v}
        tables = self._normal_tables() if encoding.continuous else {}
        notes = [*left_out(self._n_left_out), *self._cautions]
        return Summary("Multivariate normal imputer", facts | self._chain_facts(), tables, notes)


def _positions(table: Table, parameter: str, columns: Any) -> set[int]:
    if not isinstance(columns, list | tuple | range | np.ndarray | pd.Index):
        raise ValueError(f"{parameter} must be a list of columns, not {columns!r}.")
    return {table.position(table.resolve(column, parameter)) for column in columns}
