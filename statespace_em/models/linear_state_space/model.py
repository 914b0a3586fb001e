"""The LinearStateSpace model."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np

from statespace_em.base.linear_model import LinearModel, check_model_memory
from statespace_em.data.arguments import check_count
from statespace_em.data.observations import Observations, per_row, read_aligned, read_observations
from statespace_em.likelihood.linear import LinearLikelihood
from statespace_em.likelihood.structured import StructuredObjective
from statespace_em.models.linear_state_space.factor_analysis import FactorSolution, factor_solutions
from statespace_em.models.linear_state_space.results import LinearStateSpaceResults
from statespace_em.models.linear_state_space.search import RANKING_ITERATIONS, FactorSearch
from statespace_em.models.linear_state_space.starts import StartMaker, factor_columns
from statespace_em.optimize.local import LocalSearch
from statespace_em.optimize.optimizer import Request
from statespace_em.optimize.strategy import Defaults, Strategy
from statespace_em.parameters.patterns import (
    MATRIX_WORDS,
    Parameters,
    Pattern,
    check_covariances,
    fixed_pattern,
    side_by_side,
)
from statespace_em.reporting.notes import Note
from statespace_em.reporting.storage import saveable

# Most starts from static factor analysis. Its order differs from the dynamic model's by a few places at most.
_MOST_FACTOR_STARTS = 6
_MATRICES = ("transition", "design", "state_cov", "obs_cov")


class _Default(str):
    """A word that the user did not choose."""


_FULL = _Default("full")


@saveable
class LinearStateSpace(LinearModel[LinearStateSpaceResults]):
    """A linear Gaussian state space model under any constraints (Ho, Shumway and Ombao 2006).

    ::

        x[t] = transition @ x[t-1] + state_intercept + state_exog @ u[t] + w[t],   w ~ N(0, state_cov)
        y[t] = design @ x[t]       + obs_intercept   + obs_exog @ u[t]   + v[t],   v ~ N(0, obs_cov)

    Each matrix is a word or a nested list. In a list a number is fixed, a string is a free parameter, and equal
    strings, in whichever matrix, are one parameter. An entry may be linear in parameters, as in ``"1 - a"`` or
    ``"a + 0.5*b"``. A numeric array with time as a further first axis is known and varies with time.

    Parameters
    ----------
    endog : DataFrame, Series, array or panels of them
        Time down the rows, NaN for missing cells. Panels share the parameters: a list, a dict, a 3-D array, or
        a DataFrame whose MultiIndex ends in time.
    k_states : int
        Number of states.
    exog : array_like, optional
        The inputs u, in the form of `endog`. Row t acts at time t in both equations.
    transition, design, state_exog, obs_exog : str or array_like
        ``"full"``, ``"diagonal"``, ``"identity"`` or ``"zero"``; for `design` also ``"lower"``.
    state_cov, obs_cov : str or array_like
        Those four words, ``"scalar"`` (one variance) or ``"equal"`` (one variance and one covariance).
    state_intercept, obs_intercept : str or array_like
        ``"zero"``, ``"full"`` or ``"equal"``.
    transition_scale : array_like, optional
        Rows by states; the transition at t is ``transition @ diag(transition_scale[t])``.
    initial_state : {"estimated", "stationary", "diffuse"}, a list of these, Initialization or (mean, cov)
        ``"estimated"`` is an unknown constant, or with several panels a common mean and covariance. It and
        ``(mean, cov)`` describe x[0], one step before the first row. A list has a word for each state: trends are
        ``"diffuse"`` and cycles ``"stationary"``. A statsmodels ``Initialization`` describes x[1], as it does there.
    state_names : list of str, optional
        Names of the states, in parameters, ``states`` and figures.

    Examples
    --------
    Random walks with one drift, seen through noise of one variance:

    >>> model = LinearStateSpace(frame, frame.shape[1], transition="identity", state_intercept="equal",
    ...                          state_cov="diagonal", obs_cov="scalar")  # doctest: +SKIP
    """

    _results_class = LinearStateSpaceResults

    def __init__(
        self,
        endog: Any,
        k_states: int,
        *,
        exog: Any = None,
        transition: Any = "full",
        design: Any = "identity",
        state_cov: Any = "full",
        obs_cov: Any = "diagonal",
        state_intercept: Any = "zero",
        obs_intercept: Any = "zero",
        state_exog: Any = "zero",
        obs_exog: Any = _FULL,
        transition_scale: Any = None,
        initial_state: Any = "estimated",
        state_names: Sequence[str] | None = None,
    ) -> None:
        m, observations = check_count("k_states", k_states, 1), read_observations(endog, exog)
        options = {
            "k_states": m,
            "transition": transition,
            "design": design,
            "state_cov": state_cov,
            "obs_cov": obs_cov,
        }
        options |= {"state_intercept": state_intercept, "obs_intercept": obs_intercept, "state_exog": state_exog}
        options |= {"obs_exog": obs_exog, "transition_scale": transition_scale, "initial_state": initial_state}
        options["state_names"] = None if state_names is None else _read_names(state_names, m)
        check_model_memory(observations, m, _rough_size(options, m, observations.y.shape[1]))
        channels, regressors = observations.labels.names, [str(name) for name in observations.exog_columns]
        direct = _is(design, "identity")
        if direct and m < len(channels):
            raise ValueError(
                f'design="identity" needs a state for each of the {len(channels)} channels, but k_states is {m}; '
                'for shared factors use design="lower" and state_cov="identity"'
            )
        states = [channels[i] if direct and i < len(channels) else f"state{i + 1}" for i in range(m)]
        states = options["state_names"] or states
        if not regressors and not (_is(state_exog, "zero") and (_is(obs_exog, "full") or _is(obs_exog, "zero"))):
            raise ValueError("state_exog and obs_exog are the coefficients of exog, but no exog was given")
        parameters = Parameters()
        patterns = {
            "transition": parameters.matrix(transition, "transition", states, states),
            "state_intercept": parameters.vector(state_intercept, "state_intercept", states),
            "state_exog": parameters.matrix(state_exog, "state_exog", states, regressors),
            "design": parameters.matrix(design, "design", channels, states, (*MATRIX_WORDS, "lower")),
            "obs_intercept": parameters.vector(obs_intercept, "obs_intercept", channels),
            "obs_exog": parameters.matrix(obs_exog, "obs_exog", channels, regressors),
            "state_cov": parameters.covariance(state_cov, "state_cov", states),
            "obs_cov": parameters.covariance(obs_cov, "obs_cov", channels),
        }
        if transition_scale is not None:
            transition_scale = read_aligned(transition_scale, "transition_scale", endog, observations.labels)[0]
        paths = _read_paths(patterns, transition_scale, observations)
        inputs, input_names, (state_input, obs_input) = _gather_inputs(patterns, paths, observations)
        coefs = side_by_side(patterns["transition"], state_input), side_by_side(patterns["design"], obs_input)
        super().__init__(
            observations,
            {name: spec for name, spec in options.items() if spec is not _FULL} | dict.fromkeys(paths),
            parameters,
            (*coefs, patterns["state_cov"], patterns["obs_cov"]),
            inputs,
            input_names,
            states,
            varying={name: path for name, path in paths.items() if name in (*_MATRICES, "transition_scale")},
        )
        self._patterns, self._spec.paths = patterns, paths
        self._check_specification()

    def _check_specification(self) -> None:
        def is_zero(name: str) -> bool:
            return name not in self._spec.paths and self._patterns[name].is_zero

        if is_zero("state_cov") and is_zero("obs_cov"):
            raise ValueError("state_cov and obs_cov are both zero, so the data would have no likelihood; free one")
        if self.k_exog and is_zero("state_exog") and is_zero("obs_exog"):
            raise ValueError("exog has no effect, because state_exog and obs_exog are both zero; free one or drop it")

    @cached_property
    def _input_notes(self) -> list[Note]:
        text = (
            "exog acts on the states through state_exog and, since obs_exog was left at its default, directly on every "
            'channel as well. Pass obs_exog="zero" for the states alone, or obs_exog="full" to keep both.'
        )
        is_doubled = (
            "obs_exog" not in self._spec.options and self.k_exog and not _is(self._spec.options["state_exog"], "zero")
        )
        return super()._input_notes + [Note(text, "SpecificationWarning")] * bool(is_doubled)

    def _term(self, name: str, params: np.ndarray) -> np.ndarray:
        """Return an intercept, or the coefficients of `exog`, at `params`; with time first if it varies."""
        if name in self._spec.paths:
            return self._spec.paths[name].copy()
        index, base, _ = self._patterns[name]
        values = self._parameters.ties(base.ravel(), index.ravel()).pack(params).reshape(base.shape)
        return values[:, 0] if name.endswith("intercept") else values

    @cached_property
    def _factor_solutions(self) -> list[FactorSolution]:
        count = len(factor_columns(self._spec.structure))
        return factor_solutions(self._spec.dataset.centred(0, self.nobs), count)[:_MOST_FACTOR_STARTS] if count else []

    @property
    def _ranks_starts(self) -> bool:
        return bool(self._factor_solutions) and self._exact.channels is not None

    @property
    def _defaults(self) -> Defaults:  # type: ignore[override]
        count = len(self._factor_solutions)
        if self._ranks_starts:
            iterations = RANKING_ITERATIONS
            return Defaults(count + 2, add_starts="if_different", em_iter=iterations, em_iter_before_scoring=iterations)
        return Defaults(count + 8, n_first=count + 3, add_starts="if_doubtful", em_iter=4, em_iter_before_scoring=4)

    def _local_search(self, objective: StructuredObjective, strategy: Strategy, request: Request) -> LocalSearch:
        return (FactorSearch if self._ranks_starts else LocalSearch)(objective, strategy)

    def _start_maker(self, rng: np.random.Generator) -> StartMaker:
        return StartMaker(
            cast(LinearLikelihood, self._likelihood(self._fixed)), rng, self._complete, self._factor_solutions
        )

    def _starts(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        return iter(self._start_maker(rng))

    def _fallback_starts(self) -> list[np.ndarray]:
        return self._start_maker(np.random.default_rng(0)).fallback()


def _read_names(names: Sequence[str], k_states: int) -> list[str]:
    found = [names] if isinstance(names, str) or not np.iterable(names) else list(names)
    if len(found) != k_states or len(set(map(str, found))) < k_states:
        raise ValueError(f"state_names must be {k_states} different names, one for each state, not {names!r}")
    return [str(name) for name in found]


def _is(spec: object, word: str) -> bool:
    return isinstance(spec, str) and spec == word


def _rough_size(options: dict[str, Any], m: int, n: int) -> int:
    """Count the parameters of the large matrices that are given by words."""
    sizes = {"transition": m * m, "design": n * m, "state_cov": m * m // 2, "obs_cov": n * n // 2}
    return (
        m + n + sum(size for name, size in sizes.items() if _is(options[name], "full") or _is(options[name], "lower"))
    )


def _read_paths(
    patterns: dict[str, Pattern], scale: np.ndarray | None, observations: Observations
) -> dict[str, np.ndarray]:
    """Return the values that vary with time, stacked like the data."""
    given = {name: pattern.varying for name, pattern in patterns.items() if pattern.varying is not None}
    paths = {}
    if scale is not None:
        if scale.shape[1] != len(patterns["transition"].base):
            raise ValueError(f"transition_scale must have a column for each state, but has {scale.shape[1]}")
        given["transition_scale"] = observations.labels.to_input(scale)
    for name, values in given.items():
        if isinstance(values, np.ndarray) and len(values) == 1 < len(observations.y) and name in patterns:
            continue  # a constant that came with an extra axis
        paths[name] = path = per_row(values, observations.labels, name)
        broken = ~np.isfinite(path.reshape(len(path), -1)).all(axis=1)
        if broken.any():
            raise ValueError(f"{name} is missing or infinite at {observations.labels.row_name(int(broken.argmax()))}")
        if name.endswith("_cov"):
            check_covariances(path, name)
    return paths


def _gather_inputs(
    patterns: dict[str, Pattern], paths: dict[str, np.ndarray], observations: Observations
) -> tuple[np.ndarray, list[str], list[Pattern]]:
    """Return the engine's inputs, their names, and their coefficients in the two equations.

    The inputs are a constant and `exog`. Known terms that vary with time become further inputs, with fixed
    coefficients of one.
    """
    own: dict[str, list[Pattern]] = {}
    known = {}
    for side in ("state", "obs"):
        intercept, slopes = patterns[f"{side}_intercept"], patterns[f"{side}_exog"]
        terms = []
        if f"{side}_intercept" in paths:
            terms.append(paths[f"{side}_intercept"])
            intercept = fixed_pattern(0 * intercept.base)
        if f"{side}_exog" in paths:
            terms.append(np.einsum("tij,tj->ti", paths[f"{side}_exog"], observations.exog))
            slopes = fixed_pattern(0 * slopes.base)
        own[side] = [intercept, slopes]
        if terms:
            known[side] = np.sum(terms, axis=0)
    constant = not all(parts[0].is_zero for parts in own.values())
    names = ["intercept"] * constant + [str(name) for name in observations.exog_columns]
    inputs = observations.inputs("c" if constant else "n")
    for source, values in known.items():
        inputs = np.hstack([inputs, values])
        names += [f"known {source} term"] * values.shape[1]
        for side, parts in own.items():
            parts.append(fixed_pattern(np.eye(len(parts[0].base), values.shape[1]) * (side == source)))
    return inputs, names, [side_by_side(*parts[not constant :]) for parts in own.values()]
