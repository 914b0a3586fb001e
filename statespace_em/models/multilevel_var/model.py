"""The MultilevelVAR model."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from statespace_em.base.linear_model import check_model_memory
from statespace_em.base.model import Model
from statespace_em.data.arguments import check_count, listing
from statespace_em.data.checks import check_inputs
from statespace_em.data.observations import check_trend
from statespace_em.engine import Dataset, Engine, Infeasible, System
from statespace_em.information.covariance import Covariance
from statespace_em.information.rowwise import Trace
from statespace_em.likelihood.structured import StructuredObjective
from statespace_em.models.embedded_var.prior import Prior, prior_options, read_prior, replacing_prior, scaled_prior
from statespace_em.models.embedded_var.starts import lags_needed, noise_aware_starts
from statespace_em.models.multilevel_var.conditional import linear_model, subject_systems
from statespace_em.models.multilevel_var.doubts import constant_notes, spread_notes
from statespace_em.models.multilevel_var.effects import Effects
from statespace_em.models.multilevel_var.integration import default_points
from statespace_em.models.multilevel_var.likelihood import FINER, MarginalLikelihood, Study
from statespace_em.models.multilevel_var.results import MultilevelVARResults
from statespace_em.models.multilevel_var.search import AdaptiveSearch, frozen_hessian
from statespace_em.models.multilevel_var.table import Subjects, read_between, read_study
from statespace_em.optimize.curvature import Hessian
from statespace_em.optimize.local import LocalSearch
from statespace_em.optimize.optimizer import Request
from statespace_em.optimize.outcomes import Run
from statespace_em.optimize.strategy import Defaults, Strategy
from statespace_em.parameters.patterns import (
    Parameters,
    Pattern,
    fixed_pattern,
    lag_names,
    padded,
    regression_pattern,
    side_by_side,
    var_patterns,
)
from statespace_em.parameters.prior import SystemPrior
from statespace_em.parameters.structure import Structure, Ties
from statespace_em.reporting.notes import Note
from statespace_em.reporting.storage import saveable

_KINDS = ("mean", "coefs", "state_var")
# The standard deviations between subjects start at this share of their units.
_FIRST_SPREAD = 0.1
# A finer rule of integration may move an estimate by so many standard errors, which widens its interval by a tenth.
_MOST_SHIFT = 0.5


def _read_random(random: Any, coefs: list[str], state_cov: Any) -> list[str]:
    given = [random] if isinstance(random, str) else random
    if not isinstance(given, list | tuple | set) or not all(isinstance(one, str) for one in given):
        raise TypeError(f'random must be a tuple of words such as ("mean", "coefs"), not {random!r}')
    if unknown := sorted(set(given) - {*_KINDS, *coefs}):
        raise ValueError(
            f'random may hold "mean", "coefs", "state_var" and names of coefficients such as {coefs[0]!r}, but not '
            f"{listing(unknown)}"
        )
    if "state_var" in given and not (isinstance(state_cov, str) and state_cov in ("full", "diagonal")):
        raise ValueError('a random "state_var" needs state_cov="full" or "diagonal"')
    return [one for one in (*_KINDS, *coefs) if one in given]


def _with_means(patterns: tuple[Pattern, ...]) -> tuple[Pattern, Pattern, Pattern, Pattern]:
    """Return the patterns of a VAR with a further constant state for each channel."""
    state_coef, obs_coef, state_cov, obs_cov = patterns
    m, n, k = len(state_cov.index), len(obs_cov.index), obs_coef.index.shape[1] - len(state_cov.index)
    transition = padded(Pattern(state_coef.index[:, :m], state_coef.base[:, :m]), m + n)
    transition.base[m:, m:] = np.eye(n)
    design = fixed_pattern(np.hstack([np.eye(n, m), np.eye(n)]))
    obs_coef = side_by_side(design, Pattern(obs_coef.index[:, m:], obs_coef.base[:, m:]))
    return side_by_side(transition, fixed_pattern(np.zeros((m + n, k)))), obs_coef, padded(state_cov, m + n), obs_cov


@saveable
class MultilevelVAR(Model[MultilevelVARResults]):
    """A vector autoregression behind white noise, with means and coefficients that differ between subjects.

    ::

        x[t] = coefs_i[0] @ x[t-1] + ... + coefs_i[order-1] @ x[t-order] + w[t],   w ~ N(0, state_cov_i)
        y[t] = x[t] + mean_i + trend * t + beta @ exog[t] + v[t],                   v ~ N(0, obs_cov)

    A subject's means are normal with a full covariance, and are integrated out exactly. Its coefficients and the
    logarithms of its driving variances are independent and normal, and are integrated by adaptive quadrature.

    Parameters
    ----------
    endog : DataFrame, or a list, dict or 3-D array of subjects
        The first level of a MultiIndex is the subject, and the last is time. Each value of the levels between, such as
        a day, starts the autoregression afresh. Numbered prompts that have no row are added as missing.
    order : int
        Number of lags.
    random : tuple of str
        What differs between subjects: any of ``"mean"``, ``"coefs"``, ``"state_var"`` and the names of single
        coefficients.
    between : DataFrame or Series, optional
        Covariates, indexed by subject, that shift the means and the coefficients.
    exog, trend, state_cov, obs_cov, prior, prior_sd
        As in `EmbeddedVAR`. A slope counts time within a day. A prior is one on the population's coefficients and
        covariances.
    initial_state : {"stationary"}
        Each day starts from its subject's stationary distribution.
    n_points : int, optional
        The points of the rule of integration for each subject: by default 64, or 256 for two or three random
        coefficients and variances. There are always at least twice as many points as those.

    Notes
    -----
    The coefficient ``L1.a.b`` is the effect of ``a`` on ``b`` where all covariates are zero, ``between.z.L1.a.b`` is
    its slope in ``z``, and ``re_sd.L1.a.b`` its standard deviation between subjects.

    Examples
    --------
    >>> results = MultilevelVAR(table.set_index(["subject", "day", "prompt"])).fit()  # doctest: +SKIP
    >>> results.coefs, results.subject_params()  # doctest: +SKIP
    """

    _results_class = MultilevelVARResults
    _relearnt = ("covariate_means",)
    _has_row_likelihood = False

    def __init__(
        self,
        endog: Any,
        order: int = 1,
        *,
        random: Sequence[str] = ("mean", "coefs"),
        between: Any = None,
        exog: Any = None,
        trend: str = "c",
        state_cov: Any = "full",
        obs_cov: Any = "diagonal",
        initial_state: str = "stationary",
        prior: str | Prior | None = None,
        prior_sd: float | None = None,
        n_points: int | None = None,
    ) -> None:
        self.order, self.trend = check_count("order", order, 1), check_trend(trend)
        self.prior, self.prior_sd = read_prior(prior, prior_sd), None if prior_sd is None else float(prior_sd)
        n_points = None if n_points is None else check_count("n_points", n_points, 8)
        if not isinstance(initial_state, str) or initial_state != "stationary":
            raise ValueError('initial_state must be "stationary": each day starts from its subject\'s own distribution')
        observations = read_study(endog, exog, trend == "ct")
        names, self._subjects = observations.labels.names, Subjects.of(observations.labels)
        self._between, n = read_between(between, self._subjects.labels), len(names)
        if self._between.shape[1] and trend == "n":
            raise ValueError('between shifts the constants, so it needs trend="c" or "ct"')
        check_model_memory(observations, n * (self.order + 1), n * n * self.order * (2 + self._between.shape[1]))
        parameters, lags = Parameters(), range(1, self.order + 1)
        regression, input_names = regression_pattern(parameters, observations, trend)
        coefs = parameters.free([[f"L{lag}.{source}.{target}" for lag in lags for source in names] for target in names])
        self.random = tuple(_read_random(random, [parameters.names[i] for i in coefs.index.ravel()], state_cov))
        patterns, states = (
            var_patterns(parameters, coefs, regression, state_cov, obs_cov, names),
            lag_names(names, order),
        )
        if "mean" in self.random:
            patterns, states = _with_means(patterns), states + [f"mean.{name}" for name in names]
        options = {"order": self.order, "random": self.random, "between": None if between is None else self._between}
        options |= {"trend": trend, "state_cov": state_cov, "obs_cov": obs_cov, "initial_state": initial_state}
        options |= prior_options(self.prior, self.prior_sd) | {"n_points": n_points}
        super().__init__(observations, options, parameters, patterns, observations.inputs(trend), input_names, states)
        self.n_points = n_points or default_points(len(self._varied))
        if self._between.shape[1] and "covariate_means" not in self._spec.context.learnt:
            self._spec.context = self._spec.context.knowing(covariate_means=self._study.covariates.mean(axis=0))

    def _initial_patterns(self, parameters: Parameters, patterns: tuple[Pattern, ...]) -> tuple[Pattern, Pattern]:
        """Add the covariance of the means, and then the parameters that are in no matrix."""
        (mean, cov), names = super()._initial_patterns(parameters, patterns), self._spec.labels.names
        n, m = len(names), len(names) * self.order
        if "mean" in self.random:
            cov.index[m:, m:] = parameters.covariance("full", "re_cov", [f"const.{name}" for name in names]).index
        coefs = patterns[0].index[:n, :m].ravel()
        # The names of a subject's values, in the order of `Effects`.
        own = [*parameters.names, *self._state_names[m:], *(f"log_state_var.{name}" for name in names)]
        self._value_names, self._shifted = own, np.r_[:n, coefs] if self._between.shape[1] else coefs[:0]
        varied = [i for i in coefs if "coefs" in self.random or own[i] in self.random]
        self._varied = np.array(varied + list(range(len(own) - n, len(own))) * ("state_var" in self.random), dtype=int)
        for name in (f"between.{covariate}.{own[i]}" for covariate in self._between for i in self._shifted):
            parameters.new(name)
        self._spreads = np.array([parameters.new(f"re_sd.{own[i]}") for i in self._varied], dtype=int)
        return mean, cov

    @property
    def subjects(self) -> pd.Index:
        """The labels of the subjects that have data."""
        return self._subjects.labels

    @property
    def _subject_starts(self) -> np.ndarray:
        """The first stacked row of each subject, then the number of rows."""
        return self._spec.labels.starts[self._subjects.panels]

    @cached_property
    def _within(self) -> tuple[Dataset, np.ndarray]:
        """The data less their regression and each subject's means; and those means, as rows."""
        data, starts = self._spec.dataset, self._subject_starts
        rest = data.centred(0, self.nobs)
        counts = np.add.reduceat(1.0 * ~np.isnan(rest), starts[:-1])
        means = np.add.reduceat(np.nan_to_num(rest), starts[:-1]) / np.maximum(counts, 1) * ("mean" in self.random)
        return Dataset(rest - means.repeat(np.diff(starts), axis=0), np.ones((self.nobs, 1)), data.starts), means

    @cached_property
    def _study(self) -> Study:
        spec, n, m = self._spec, self.k_endog, self.k_endog * self.order
        whole, size = spec.structure, len(self._value_names) - self.k_states + m - n
        structure = Structure(whole.layout, Ties(whole.base, whole.index, size, whole.terms))
        within, means = self._within
        scale = np.sqrt(np.nansum(within.y**2, axis=0) / np.maximum(np.sum(~np.isnan(within.y), axis=0), 1))
        scale = np.where(scale > 0, scale, 1.0)
        inputs, states = np.sqrt(np.mean(spec.dataset.u**2, axis=0)), np.resize(scale, self.k_states)
        # Only each subject, not each row, tells of the means' covariance.
        levels = np.r_[states[:m], np.hypot(scale, means.std(axis=0)) * (self.nobs / len(means)) ** 0.25][: len(states)]
        columns = np.r_[states, np.where(inputs > 0, inputs, 1.0)]
        covs = [np.outer(one, one) for one in (states, scale, levels)]
        sizes = System(
            np.outer(states, 1 / columns), np.outer(scale, 1 / columns), covs[0], covs[1], states[:, None], covs[2]
        )
        units = structure.total(sizes.pack(), power=0) / np.maximum(structure.total(np.ones(whole.layout.size), 0), 1)
        units = np.r_[np.where(units > 0, units, scale.mean()), states[m:], np.ones(n)]
        firsts = np.searchsorted(spec.dataset.starts, self._subject_starts).tolist()
        effects = Effects(structure, m, self._shifted, self._varied, self._between.shape[1], units)
        covariates = self._between.loc[self.subjects].to_numpy(float)
        return Study(effects, spec.dataset, list(map(range, firsts, firsts[1:])), covariates)

    @cached_property
    def _prior(self) -> SystemPrior | None:
        """The prior of the population's dynamics, scaled to the data within subjects. The means' is flat."""
        if self.prior is None:
            return None
        found = scaled_prior(self.prior, self._within[0], self.order, self._spec.structure)
        if (normal := found.transition) is not None:
            more = self.k_states - len(normal.columns)
            normal = normal._replace(
                columns=np.r_[normal.columns, [1] * more], mean=np.pad(normal.mean, [(0, 0), (0, more)])
            )
        return found._replace(transition=normal, obs_input=None, initial_mean=None)

    def _make_likelihood(self, fixed: dict[int, float]) -> MarginalLikelihood:
        return MarginalLikelihood(self._spec.structure, fixed, self._study, self.n_points)

    def _objective(self, fixed: dict[int, float]) -> MarginalLikelihood:
        plain = cast(MarginalLikelihood, self._likelihood(fixed))
        return plain if self.prior is None else plain.under(self._prior)

    def _clone(self, endog: Any, exog: Any, options: dict[str, Any], **context: Any) -> Self:
        names = self._spec.labels.index.names
        # One subject's table, without its own level, would be read as a subject for each day.
        if len(names) > 2 and isinstance(endog, pd.DataFrame | pd.Series) and endog.index.names == names[1:]:
            raise ValueError(f"the new endog lacks the level {names[0]!r}; add it with pd.concat({{label: table}})")
        return super()._clone(endog, exog, replacing_prior(options), **context)

    @cached_property
    def _input_notes(self) -> list[Note]:
        notes, names, starts = super()._input_notes, self._spec.labels.names, self._subject_starts
        is_noisy = self._spec.structure.patterns.obs_cov.max() >= 0
        if "state_var" in self.random or (len(self._varied) and is_noisy):
            notes = notes + constant_notes(self.endog, starts, names, self.subjects)
        return notes + ([] if "state_var" in self.random else spread_notes(self._within[0].y, starts, names))

    def _check_data(self, n_free: int) -> None:
        super()._check_data(n_free)
        if self._spec.dataset.lengths.max() <= self.order:
            raise ValueError(
                f"too few rows: no day or subject has more than order={self.order}. The last level of the index must "
                "count the rows within a day"
            )
        count, least = len(self.subjects), 3 + self._between.shape[1]
        if count < least:
            raise ValueError(
                f"MultilevelVAR needs at least {least} subjects with data, but there are {count}. Subjects are the "
                "first level of the index; for one series use EmbeddedVAR"
            )
        starts = self._subject_starts[:-1]
        changes = (np.fmax.reduceat(self.endog, starts) > np.fmin.reduceat(self.endog, starts)).any(axis=0)
        if flat := np.array(self._spec.labels.names)[~changes].tolist():
            raise ValueError(f"{listing(flat)} never changes within a subject; pass it as between, not in endog")
        if self._between.shape[1]:
            columns = np.hstack([np.ones((count, 1)), self._study.covariates])
            check_inputs(columns, ["const", *map(str, self._between.columns)], "between")

    def _check_cov_type(self, given: str | None) -> str | None:
        if given not in (None, "approx", "cluster", "none"):
            raise ValueError(f'cov_type of MultilevelVAR must be "approx", "cluster" or "none", not {given!r}')
        return given

    @property
    def _defaults(self) -> Defaults:  # type: ignore[override]
        return Defaults(1 if len(self._varied) else 3, em_iter=0)

    def _starts(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield starts from the data within subjects; with random coefficients, first the fit without them."""
        (within, means), effects, n = self._within, self._study.effects, self.k_endog
        structure, spreads = effects.structure, _FIRST_SPREAD * effects.units[effects.random]
        if len(spreads):
            simpler = self._like(random=[one for one in self.random if one == "mean"])
            held = {i: value for i, value in self._fixed.items() if i < simpler.k_params}
            with suppress(Infeasible):
                yield np.r_[simpler._preliminary(held, n_starts=1).params, spreads]
        autocov = within.autocovariances(lags_needed(self.order, within.lengths.max()))
        is_noisy = bool(structure.system(np.ones(structure.size)).obs_cov.any())
        for stack in noise_aware_starts(autocov, self.order, is_noisy, True, rng):
            for coefs, state_cov, obs_var in zip(*stack, strict=True) if stack.coefs.ndim > 2 else [stack]:
                system = structure.layout.unpack(flat := structure.base.copy())
                system.transition[:n, : effects.n_lagged], system.state_cov[:n, :n] = coefs, state_cov
                system.obs_input[:], system.obs_cov[:] = self._spec.dataset.centre, np.diag(obs_var)
                if "mean" in self.random:
                    system.initial_cov[-n:, -n:] = means.T @ means / len(means) + 0.01 * np.diag(autocov[0].diagonal())
                yield np.r_[structure.mean(flat), np.zeros(effects.between.size), spreads]

    def _local_search(self, objective: StructuredObjective, strategy: Strategy, request: Request) -> LocalSearch:
        return (AdaptiveSearch if len(self._varied) else LocalSearch)(objective, strategy)

    def _hessian(self, objective: StructuredObjective, params: np.ndarray, run: Run | None) -> Hessian | None:
        own = cast(MarginalLikelihood, objective)
        return super()._hessian(own, params, run) if own.is_exact else frozen_hessian(own, params)

    def _cluster_scores(
        self, objective: StructuredObjective, trace: Trace, params: np.ndarray, steps: np.ndarray
    ) -> np.ndarray:
        return cast(MarginalLikelihood, objective).subject_scores(params)[1] @ steps

    @property
    def _n_clusters(self) -> int:
        return len(self.subjects)

    def _covariance(
        self, params: np.ndarray, fixed: dict[int, float], cov_type: str, run: Run | None = None
    ) -> Covariance:
        # The comparison with the model without noise, which a run brings about, would be a second fit.
        found = super()._covariance(params, fixed, cov_type, None if len(self._varied) else run)
        if not (found.is_computed and len(self._varied)):
            return found
        spreads = self._spreads[~np.isnan(found.variances[self._spreads])]
        zeros = replace(found, boundary=spreads).zeros(params)
        names = listing([self.param_names[i].removeprefix("re_sd.") for i in zeros])
        notes = [Note(f"No spread between subjects was found in {names}.")] * bool(len(zeros))
        notes += [] if len(found.rising) else [self._integration_note(params, fixed, found)]
        return replace(found, boundary=np.union1d(found.boundary, zeros), notes=[*found.notes, *notes])

    def _integration_note(self, params: np.ndarray, fixed: dict[int, float], found: Covariance) -> Note:
        """Return what a finer rule changes: the log-likelihood, and the estimates by a Newton step."""
        objective, free, change = self._objective(fixed), self._spec.free(fixed), np.zeros(len(params))
        value, score = objective.value_and_gradient(params[free])
        finer, slope = objective.finer_at(params[free]).value_and_gradient(params[free])
        change[free] = slope - score
        change[found.boundary] = 0
        shift = np.nanmax(np.r_[0, np.abs(found.times(change)) / np.sqrt(found.variances + 1e-300)])
        text = (
            f"With {FINER} times the points of integration, the log-likelihood changes by {finer - value:.2g} and no "
            f"estimate by more than {shift:.2f} standard errors."
        )
        return Note(f"{text} Raise n_points.", "PrecisionWarning") if shift > _MOST_SHIFT else Note(text)

    def _as_linear(self, params: np.ndarray) -> tuple[System, Dataset]:
        estimates = cast(MarginalLikelihood, self._likelihood()).estimates(params)
        return linear_model(self._study, params, subject_systems(self._study, estimates))

    def _trace(self, params: np.ndarray, *names: str, check: bool = True) -> dict[str, np.ndarray]:
        if "loglike" in names:
            raise NotImplementedError("the likelihood of MultilevelVAR is a sum over subjects, not over rows")
        system, data = self._as_linear(params)
        return Engine(data, self.k_states).trace(system.pack(), *names, check=False)

    def _steps(self, params: np.ndarray, varied: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        units = cast(MarginalLikelihood, self._likelihood()).units
        return np.diag(units)[:, varied], units[varied]

    def _refuse(self, *args: object, **kwargs: object) -> Any:
        """Not available: subjects differ, so no one linear model describes the data."""
        raise NotImplementedError(
            "MultilevelVAR has no EM and no single system of matrices. Use fit, the results' coefs and subject_coefs, "
            "and se.simulate.multilevel_var"
        )

    fit_em = simulate = impulse_responses = observed_information_matrix = _refuse
