"""`fit` for statsmodels' own models: the search, its checks, and the model's results."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.tools.tools import Bunch
from statsmodels.tsa.statespace.kalman_filter import INVERT_UNIVARIATE, SOLVE_CHOLESKY
from statsmodels.tsa.statespace.mlemodel import MLEModel

from statespace_em.base.inference import DESCRIPTIONS
from statespace_em.base.model import Model
from statespace_em.base.results_adapter import unwrap
from statespace_em.engine import serial_blas
from statespace_em.numerics.linalg import is_semidefinite
from statespace_em.optimize.optimizer import Request
from statespace_em.optimize.outcomes import Run, SearchResult
from statespace_em.optimize.strategy import Strategy
from statespace_em.reporting.notes import Note, announce
from statespace_em.reporting.record import FitRecord
from statespace_em.runtime.parallel import Seed, as_generator
from statespace_em.runtime.progress import showing
from statespace_em.statsmodels_fit.centring import Centring
from statespace_em.statsmodels_fit.checks import check_model, model_input_notes, rescaling_advice
from statespace_em.statsmodels_fit.extension import watch_extend
from statespace_em.statsmodels_fit.inference import covariance, start_bias
from statespace_em.statsmodels_fit.objective import ModelObjective
from statespace_em.statsmodels_fit.routes import (
    EXACT_START,
    MOST_STIFFNESS,
    TOO_VAGUE,
    first_point,
    objectives,
    read_start,
)
from statespace_em.statsmodels_fit.search import search_model
from statespace_em.statsmodels_fit.translation import refusal

_COLUMNS = pd.Index(["llf", "n_starts", "params"])
_TOO_FAR = (
    "The data or regressors lie far from zero, where rounding hides the intercept's effect. Subtract their means."
)
_TOO_TIGHT = "The first states are too large for the model's start to be vague: it biases them towards zero"


def _smoothed(model: MLEModel, params: np.ndarray, exact: float, cov_type: str) -> tuple[Any, list[Note]]:
    """Return the model's own results, without the shortcut of its filter if that misses the `exact` log-likelihood."""
    ssm = model.ssm
    usual = ssm.inversion_method, ssm.tolerance
    try:
        # With any other inversion, statsmodels standardizes the residuals in a Python loop over the rows.
        ssm.inversion_method = INVERT_UNIVARIATE | SOLVE_CHOLESKY
        results = model.smooth(params, includes_fixed=True, cov_type="none")
        if (shortcut := abs(results.llf - exact)) > 1e-8 * (abs(exact) + model.endog.size):
            ssm.tolerance, results = 0, None
        if cov_type != "none":
            # statsmodels' complex steps need the model's own inversion.
            ssm.inversion_method, results = usual[0], None
        results = results or model.smooth(params, includes_fixed=True, cov_type=cov_type)
    finally:
        ssm.inversion_method, ssm.tolerance = usual
    text = (
        "In these small units statsmodels' filter stops its covariance recursion too soon. This likelihood and these "
        "states are exact, but rescale the data for append, apply, the model's own methods and any other cov_type."
    )
    return results, [Note(text, "PrecisionWarning")] * bool(shortcut - abs(results.llf - exact) > 0.01)


def _model_notes(objective: ModelObjective, run: Run, results: Any) -> list[Note]:
    """Return the doubts about the model's initialization and its transform."""
    notes, system = [], objective.likelihood.system(objective.entries_at(run.params))
    if objective.stiffness(objective.start) > MOST_STIFFNESS:
        notes.append(Note(f"{TOO_VAGUE}. {rescaling_advice(objective.model) or EXACT_START}.", "PrecisionWarning"))
    if start_bias(results.smoother_results, objective.model.ssm.initialization) > 1:
        notes.append(Note(f"{_TOO_TIGHT}. {EXACT_START}.", "EstimationWarning"))
    if not (is_semidefinite(system.state_cov) and is_semidefinite(system.obs_cov)):
        text = "A variance is negative, or a covariance matrix indefinite: the model's transform does not prevent it."
        notes.append(Note(text, "EstimationWarning"))
    return notes


class _Maximum(NamedTuple):
    """A search, and at its best point the model's own results and the covariance of the centred model."""

    objective: ModelObjective
    found: SearchResult
    strategy: Strategy
    results: Any
    cov: np.ndarray | None
    notes: list[Note]


def _maximize(model: MLEModel, centring: Centring, start: np.ndarray, request: Request, rng: Seed) -> _Maximum:
    """Search by the fastest route whose maximum has the model's own log-likelihood."""
    cov_type, generator = str(request.cov_type), as_generator(rng)
    for objective in objectives(centring.model, start):
        with serial_blas():
            found, strategy = search_model(objective, request, generator)
            cov, notes = covariance(objective, found.best) if cov_type == "approx" else (None, [])
        best = found.best
        params = centring.restored(objective.params_at(best.params))
        results, more = _smoothed(model, params, best.value, cov_type if cov is None else "none")
        if not (reason := objective.disagreement(best.params, best.value, results.llf)):
            return _Maximum(
                objective, found, strategy, results, cov, notes + more + _model_notes(objective, best, results)
            )
    raise refusal(model, f"at the maximum {reason}")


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
        Number of starts. By default eight, or three for a subclass, and more where they disagree.
    n_jobs : int, optional
        Workers for the starts of a subclass, through joblib. The result does not depend on it.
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
        With the reason, if the data cannot be fitted, or the engine cannot reproduce the model's likelihood.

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
    check_model(model)
    announce(given := model_input_notes(model), 2)
    centring = Centring(model)
    if start_params is not None and centring.model is not model:
        start_params, transformed = centring.centred(read_start(model, start_params, transformed)), True
    with centring.fixing(), showing(disp):
        start = first_point(centring.model, start_params, transformed)
        try:
            objective, found, strategy, results, cov, doubts = _maximize(model, centring, start, request, rng)
        except ValueError as error:
            if advice := rescaling_advice(model):
                cause = "" if isinstance(error, np.linalg.LinAlgError) else f" ({error})"
                text = f"this {type(model).__name__} cannot be fitted in these units{cause}. {advice}"
                raise ValueError(text) from error
            if isinstance(error, np.linalg.LinAlgError):
                raise refusal(model, "its own code meets a singular matrix, as with too few rows") from error
            raise
        maxima = [(run.value, count, objective.params_at(run.params)) for run, count in found.maxima()]
    if centring.is_far and centring.model is model and (doubts or not found.best.converged):
        doubts.append(Note(_TOO_FAR, "PrecisionWarning"))
    settings = strategy.settings(found) | {"method": "bfgs"}
    record = FitRecord.of_search(found, settings, model.nobs, 'mle_retvals["maxima"]')
    notes, own = [*record.notes, *doubts], unwrap(results)
    rows = [(value, count, centring.restored(params)) for value, count, params in maxima]
    table, texts = pd.DataFrame(rows, columns=_COLUMNS.copy()), [note.text for note in given + notes]
    own.mle_retvals, own.mle_settings = Bunch(**record.retvals, maxima=table, notes=texts), Bunch(**settings)
    if cov is not None:
        cov = centring.restored_covariance(maxima[0][2], cov)
        own.cov_type, own.cov_params_default, own._rank = cov_type, cov, len(cov)
        own.cov_kwds["description"] = DESCRIPTIONS[cov_type]
    own.cov_kwds["description"] = "\n    ".join([own.cov_kwds["description"], *texts])
    announce(notes, 2)
    return watch_extend(results)
