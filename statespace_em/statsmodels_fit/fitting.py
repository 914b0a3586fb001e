"""`fit` for statsmodels' own models: the search, its checks, and the model's results."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.tools.tools import Bunch
from statsmodels.tsa.statespace.kalman_filter import INVERT_UNIVARIATE, SOLVE_CHOLESKY
from statsmodels.tsa.statespace.mlemodel import MLEModel

from statespace_em.base.inference import DESCRIPTIONS
from statespace_em.base.model import Model
from statespace_em.base.results_adapter import unwrap
from statespace_em.data.arguments import listing
from statespace_em.engine import Infeasible, serial_blas
from statespace_em.numerics.linalg import is_semidefinite
from statespace_em.optimize.local import LocalSearch
from statespace_em.optimize.multistart import search
from statespace_em.optimize.objective import value_or_minus_inf
from statespace_em.optimize.optimizer import Optimizer, Request
from statespace_em.optimize.outcomes import SAME, Run, SearchResult
from statespace_em.optimize.starts import Starts
from statespace_em.optimize.strategy import Defaults, Strategy, choose_strategy
from statespace_em.reporting.notes import Note, announce
from statespace_em.reporting.record import FitRecord
from statespace_em.runtime.parallel import Seed, as_generator
from statespace_em.runtime.progress import showing
from statespace_em.statsmodels_fit.inference import covariance, start_pull
from statespace_em.statsmodels_fit.objective import StatsmodelsLikelihood
from statespace_em.statsmodels_fit.translation import Translation, refusal

# The model's own code makes the score expensive, so starts are added only if the first ones differ. Above this many
# parameters there are just two: the model's start, and where statsmodels' optimiser stops.
_STARTS = Defaults(n_starts=8, n_first=3, add_starts="if_different", em_iter=0)
_FEW_STARTS, _FEW_ABOVE = Defaults(n_starts=2, em_iter=0), 250
# Beyond this, the rounding that a vague start causes nears the optimiser's tolerance.
_MOST_STIFFNESS = 1e7
_REMEDY = "Pass use_exact_diffuse=True (for ARIMA, to a SARIMAX), or rescale the data."
_VAGUE = f"The initial state's variance is so much larger than the data's that rounding blurs the likelihood. {_REMEDY}"
_TIGHT = f"The first states are too large for the model's start to be vague: it pulls them towards zero. {_REMEDY}"


class _RepeatedRuns(LocalSearch):
    """Runs a second time from the lower ends. No EM has come first, and the curvature at a far start misjudges them."""

    def run(self, points: Sequence[np.ndarray], optimizer: Optimizer, merge: bool = False) -> list[Run]:
        runs = super().run(points, optimizer, merge)
        floor = max(run.value for run in runs) - SAME if optimizer is self.strategy.optimizer else -np.inf
        return [self.resume(run, optimizer) if run.converged and run.value < floor else run for run in runs]


def _search(
    objective: StatsmodelsLikelihood, request: Request, rng: np.random.Generator
) -> tuple[SearchResult, Strategy]:
    """Search, and do so again if the model's matrices turn out to bend where they had seemed linear."""
    starts = Starts(objective, partial(objective.starts, rng))
    strategy = choose_strategy(
        objective, starts, _FEW_STARTS if len(objective.start) > _FEW_ABOVE else _STARTS, request
    )
    found = search(_RepeatedRuns(objective, strategy), starts)
    if objective.relearn(found.best.params):
        starts = Starts(objective, given=[found.best.params, *strategy.starts])
        strategy = choose_strategy(objective, starts, _FEW_STARTS, replace(request, n_starts=None))
        found = search(_RepeatedRuns(objective, strategy), starts)
    return found, strategy


def _disagreement(objective: StatsmodelsLikelihood, x: np.ndarray, theirs: float | None = None) -> str | None:
    """Return how the engine's log-likelihood differs from statsmodels', if by more than rounding."""
    translation, ours = objective.translation, value_or_minus_inf(objective, x)
    model = translation.model
    params = translation.constrain(x)[: len(model.param_names)]
    theirs = model.loglike(params, includes_fixed=True) if theirs is None else theirs
    allowed = 1e-7 * (abs(ours) + objective.workload.n_cells) if np.isfinite(ours) else 0.0
    if not abs(ours - theirs) <= allowed:
        # statsmodels stops its covariance recursion at an absolute tolerance, too soon for data in small units.
        model.ssm.tolerance = 0
        theirs = model.loglike(params, includes_fixed=True)
    if abs(ours - theirs) <= allowed:
        return None
    return f"the model's own log-likelihood is {theirs:.10g}, but that of its matrices is {ours:.10g}"


def _first_point(translation: Translation, start_params: ArrayLike | None, transformed: bool) -> np.ndarray:
    """Return the unconstrained values of the free parameters, and the root of a concentrated scale."""
    model = translation.model
    given = np.array(model.start_params if start_params is None else start_params, dtype=float, ndmin=1)
    size, free = len(model.param_names), translation.free
    if given.shape not in ((size,), free.shape):
        if start_params is None:
            raise refusal(model, "its start_params do not match its param_names")
        raise ValueError(f"start_params has shape {given.shape}, but the model has {size} parameters; see param_names")
    params = model.handle_params(given, transformed or start_params is None, includes_fixed=len(given) == size)
    params = model.handle_params(params[free])
    x = np.full(len(free), np.nan)
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        x = np.array(model.untransform_params(params), dtype=float)[free]
    if not np.isfinite(x).all():
        names = listing([model.param_names[i] for i in free[~np.isfinite(x)]])
        raise ValueError(f"the start lies outside what the model's transform allows, among {names}; pass start_params")
    if not translation.has_scale:
        return x
    return np.append(
        x,
        np.sqrt(model.filter(translation.constrain(np.append(x, 1))[:-1], includes_fixed=True, return_ssm=True).scale),
    )


def _checked_problem(translation: Translation, start: np.ndarray) -> StatsmodelsLikelihood:
    """Return the first form of the model that has its log-likelihood at the start."""
    for may_be_stationary in (True, False):
        try:
            objective = StatsmodelsLikelihood(translation, start, may_be_stationary)
            objective.differentiate()
            objective.value_and_gradient(start)
            reason = _disagreement(objective, start)
        except Infeasible as error:
            reason = f"there is no likelihood at the start, as {error}"
        if reason is None:
            return objective
        if translation.head:
            break
    is_vague = translation.head and translation.cancellation(translation.constrain(start)) > 1e4 * _MOST_STIFFNESS
    raise refusal(translation.model, f"{reason}. {_VAGUE[:-1]}" if is_vague else str(reason))


def _smoothed(
    model: MLEModel, objective: StatsmodelsLikelihood, x: np.ndarray, cov_type: str
) -> tuple[Any, list[Note]]:
    """Return the model's own results, whose log-likelihood must be the engine's."""
    params, exact = objective.translation.constrain(x)[: len(model.param_names)], objective.value(x)
    ssm = model.ssm
    usual = ssm.inversion_method, ssm.tolerance
    try:
        # With any other inversion, statsmodels standardizes the residuals in a Python loop over the rows.
        ssm.inversion_method = INVERT_UNIVARIATE | SOLVE_CHOLESKY
        results = model.smooth(params, includes_fixed=True, cov_type="none")
        if (shortcut := abs(results.llf - exact)) > 1e-8 * (abs(exact) + objective.workload.n_cells):
            ssm.tolerance, results = 0, None
        if cov_type != "none":
            # statsmodels' complex steps need the model's own inversion.
            ssm.inversion_method, results = usual[0], None
        results = results or model.smooth(params, includes_fixed=True, cov_type=cov_type)
    finally:
        ssm.inversion_method, ssm.tolerance = usual
    if reason := _disagreement(objective, x, results.llf):
        raise refusal(model, f"at the maximum {reason}")
    text = (
        "In these small units statsmodels' filter stops its covariance recursion too soon. This likelihood and these "
        "states are exact, but rescale the data for append, apply, the model's own methods and any other cov_type."
    )
    return results, [Note(text, "PrecisionWarning")] * bool(shortcut - abs(results.llf - exact) > 0.01)


def fit(
    model: MLEModel,
    start_params: ArrayLike | None = None,
    *,
    transformed: bool = True,
    cov_type: str = "approx",
    maxiter: int | None = None,
    n_starts: int | None = None,
    n_jobs: int | None = None,
    rng: Seed = None,
    disp: bool | None = None,
) -> Any:
    """Fit one of statsmodels' own state space models with the engine's score and search.

    The likelihood, initial state, transforms and fixed parameters are the model's. The engine's log-likelihood is
    checked against ``model.loglike`` before and after the search.

    Parameters
    ----------
    model : MLEModel
        A ``SARIMAX``, ``VARMAX``, ``UnobservedComponents``, ``DynamicFactor`` or ``DynamicFactorMQ``, or a subclass of
        your own. Within ``model.fix_params`` those parameters are held.
    start_params : array_like, optional
        Start here alone, or first if `n_starts` is given. By default the search begins at ``model.start_params``.
    transformed : bool
        Whether `start_params` is constrained already.
    cov_type : str
        ``"approx"`` is the inverse Hessian, from the engine. Any other type is computed by statsmodels.
    maxiter : int, optional
        Most iterations from each start.
    n_starts : int, optional
        Number of starts. By default three, and more where they disagree.
    n_jobs : int, optional
        Workers for the starts, through joblib. The result does not depend on it.
    rng : int or numpy.random.Generator, optional
        Seed of the random starts; 0 by default.
    disp : bool, optional
        Whether to show progress. By default a terminal or notebook shows it after three seconds.

    Returns
    -------
    results
        Of the model's own class. Doubts are raised as statsmodels warnings, stated in ``summary()`` and listed in
        ``mle_retvals["notes"]``. ``mle_retvals["maxima"]`` is a table of the maxima that the search met.

    Raises
    ------
    ValueError
        With the reason, if the engine cannot reproduce the model's likelihood.

    Examples
    --------
    >>> results = fit(sm.tsa.SARIMAX(series, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12)))  # doctest: +SKIP
    """
    if not isinstance(model, MLEModel):
        raise TypeError(f"model must be a state space model of statsmodels, an MLEModel, not {type(model).__name__}")
    if isinstance(model, Model):
        raise TypeError(f"{type(model).__name__} runs on the engine already; call its own fit()")
    n_starts = 1 if start_params is not None and n_starts is None else n_starts
    request = Request(maxiter=maxiter, n_starts=n_starts, n_jobs=n_jobs, cov_type=cov_type)
    generator, translation = as_generator(rng), Translation(model)
    start, size = _first_point(translation, start_params, transformed), len(model.param_names)
    if len(start) == translation.has_scale:
        raise ValueError("no parameter of the model is free; for its results call model.smooth(params)")
    with serial_blas(), showing(disp):
        objective = _checked_problem(translation, start)
        found, strategy = _search(objective, request, generator)
        best = found.best
        cov, doubts = covariance(objective, best) if cov_type == "approx" else (None, [])
    params = translation.constrain(best.params)
    results, more = _smoothed(model, objective, best.params, cov_type if cov is None else "none")
    doubts += more + [Note(_VAGUE, "PrecisionWarning")] * (objective.stiffness(start) > _MOST_STIFFNESS)
    doubts += [Note(_TIGHT, "EstimationWarning")] * (start_pull(results.smoother_results, model.ssm.initialization) > 1)
    system = translation.layout.unpack(translation.vector(params)[:-1])
    if not (is_semidefinite(system.state_cov) and is_semidefinite(system.obs_cov)):
        text = "A variance is negative, or a covariance matrix indefinite: the model's transform does not prevent it."
        doubts.append(Note(text, "EstimationWarning"))
    settings = strategy.settings(found) | {"method": "bfgs"}
    record = FitRecord.of_search(found, settings, model.nobs, 'mle_retvals["maxima"]')
    notes, own = [*record.notes, *doubts], unwrap(results)
    rows = [(run.value, count, translation.constrain(run.params)[:size]) for run, count in found.maxima()]
    table, texts = pd.DataFrame(rows, columns=["llf", "n_starts", "params"]), [note.text for note in notes]
    own.mle_retvals, own.mle_settings = Bunch(**record.retvals, maxima=table, notes=texts), Bunch(**settings)
    if cov is not None:
        own.cov_type, own.cov_params_default, own._rank = cov_type, cov, size
        own.cov_kwds["description"] = DESCRIPTIONS[cov_type]
    own.cov_kwds["description"] = "\n    ".join([own.cov_kwds["description"], *texts])
    announce(notes, 2)
    return results
