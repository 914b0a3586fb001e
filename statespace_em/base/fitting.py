"""`fit` and `fit_em`: functions that every model with a likelihood takes as its methods."""

from collections.abc import Callable, Container
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from statespace_em.base.options import refuse_unheeded
from statespace_em.base.results import Estimate, Results
from statespace_em.data.arguments import check_count
from statespace_em.engine import serial_blas
from statespace_em.information.estimators import covariance
from statespace_em.likelihood.linear import LinearProblem
from statespace_em.optimize.em import run_em
from statespace_em.optimize.multistart import Plan, Search
from statespace_em.optimize.optimizer import Optimizer
from statespace_em.optimize.outcomes import peaks
from statespace_em.optimize.starts import given_start
from statespace_em.reporting.record import FitRecord, announce
from statespace_em.runtime.parallel import Seed, count_workers
from statespace_em.runtime.progress import showing

if TYPE_CHECKING:
    from statespace_em.base.model import Model

ResultsT = TypeVar("ResultsT", bound=Results)
# With more free parameters than this, BLAS threads pay, and a climb takes too long to repeat unasked.
VAST = 2000


def fit(
    self: "Model[ResultsT]",
    start_params: ArrayLike | None = None,
    transformed: bool = True,
    includes_fixed: bool = False,
    cov_type: str | None = None,
    cov_kwds: dict[str, Any] | None = None,
    method: str = "bfgs",
    maxiter: int | None = None,
    full_output: int = 1,
    disp: bool | None = None,
    callback: Callable[[np.ndarray], object] | None = None,
    return_params: bool = False,
    optim_score: str | None = None,
    optim_complex_step: bool | None = None,
    optim_hessian: str | None = None,
    flags: dict[str, Any] | None = None,
    low_memory: bool = False,
    *,
    em_iter: int | None = None,
    n_starts: int | None = None,
    n_jobs: int | None = None,
    rng: Seed = None,
    **kwargs: Any,
) -> ResultsT:
    """Maximise the likelihood: EM and then BFGS from each start, and a Hessian at the best.

    Above 250 free parameters (1,000 in a short or non-stationary model), the climb is by scoring with the expected
    information from the spectrum. In a stationary model that also gives the standard errors. A factor model with
    many channels is scored with a Hessian that is nearly block diagonal in them.

    Parameters
    ----------
    start_params : array_like, optional
        Start here alone, or first if `n_starts` is given. Fixed parameters may be included or left out.
    transformed : bool
        Whether `start_params` is constrained already.
    cov_type : {"approx", "whittle", "channels", "oim", "opg", "robust", "robust_oim", "robust_approx", "none"}
        The covariance of the estimates. The default is ``"approx"``, the inverse Hessian, but ``"whittle"`` for
        a large stationary model on nearly complete data, and ``"channels"`` for a large factor model. ``"none"`` also
        skips the check that the Hessian is that of a maximum.
    method : str
        Any optimiser of statsmodels.
    maxiter : int, optional
        Most iterations of the optimiser from each start. The default grows with the model.
    disp : bool, optional
        Whether to show progress. By default a terminal or notebook shows it after three seconds.
    callback : callable, optional
        Called after each of the optimiser's iterations with the unconstrained free parameters. The starts then
        run in turn, in the calling thread.
    return_params : bool
        Whether to return only the parameters.
    includes_fixed, cov_kwds, full_output, optim_score, optim_complex_step, optim_hessian, flags, low_memory
        Accepted as in statsmodels, and without effect: the score is analytic and large arrays are lazy.
    em_iter : int, optional
        Most accelerated EM iterations from each start. EM hands over sooner once it slows down.
    n_starts : int, optional
        Number of starts: the model's data-driven ones, then random ones. By default a small model goes on to
        random ones where higher maxima are likely, unless `maxiter` is given.
    n_jobs : int, optional
        Workers for the starts, through joblib, and threads over panels. The result does not depend on it. Above
        2,000 free parameters it is the number of BLAS threads instead, which changes the rounding.
    rng : int or numpy.random.Generator, optional
        Seed of the random starts; 0 by default.
    **kwargs
        Options of the optimiser, such as ``gtol``. It works in coordinates of its own, so ``bounds`` and
        ``constraints`` are refused.

    Returns
    -------
    results
        An ``MLEResults``. Doubts are raised as statsmodels warnings and stated in its ``summary()``.
    """
    muted = kwargs.pop("_muted", ()) or (() if kwargs.pop("warn_convergence", True) else ("ConvergenceWarning",))
    refuse_unheeded((flags or {}) | (cov_kwds or {}))
    optimizer = Optimizer(str(method).lower(), maxiter, callback, kwargs)
    announce(self._input_notes, 2, muted)
    self._check_data(len(self._free()))
    fixed, threads = self._fixed, _blas_threads(self, n_jobs)
    with serial_blas(threads), showing(disp):
        cov_type = self._cov_type(cov_type)
        self._check_stages("none" if return_params else cov_type)
        given = None if start_params is None else given_start(self, start_params, transformed)
        plan = self._plan(n_starts, rng) if given is None else _plan_from(self, given, n_starts, rng)
        search = _search(self, plan, em_iter, optimizer, 1 if threads > 1 else n_jobs, cov_type)
        em, ascent, others, reached, n_unbounded = self._maximize(search, plan)
        if not ascent.converged and (reason := search.problem.edge(ascent.params, plan.starts[0])):
            ascent = ascent.failed(reason)
        maxima = peaks(search.problem, ascent, others)
        params = self._complete(ascent.params)
        errors = None if return_params else covariance(self, params, fixed, cov_type, ascent)
    settings = {
        "optimizer": optimizer.method,
        "maxiter": optimizer.budget(len(ascent.params)),
        "em_iter": search.em_iter,
    }
    verdict = {name: getattr(ascent, name) for name in ("converged", "reason", "iterations")}
    record = FitRecord.of(
        em,
        any(em.penalty),
        settings,
        **verdict,
        fopt=-ascent.llf / self.nobs,
        start_llfs=list(reached),
        n_unbounded=n_unbounded,
    )
    record = record.with_maxima([one._replace(params=self._complete(one.params)) for one in maxima])
    return _conclude(self, Estimate(params, fixed, cov_type, record, errors), return_params, muted)


def _plan_from(model: "Model", given: np.ndarray, n_starts: int | None, rng: Seed) -> Plan:
    further = 0 if n_starts is None else check_count("n_starts", n_starts, 1) - 1
    return Plan([given, *(model._plan(further, rng).starts if further else ())])


def _blas_threads(model: "Model", n_jobs: int | None) -> int:
    return count_workers(n_jobs) if len(model._free()) > VAST else 1


def _search(
    model: "Model", plan: Plan, em_iter: int | None, optimizer: Optimizer, n_jobs: int | None, cov_type: str
) -> Search[LinearProblem]:
    """Settle what `fit` leaves open: the limit on EM, and whether a Hessian checks the result."""
    problem = model._objective(model._fixed)
    scored = optimizer.scores(problem, plan.starts[0])
    usual = model._em_iter_before_scoring if scored else model._em_iter
    em_iter = usual if em_iter is None else check_count("em_iter", em_iter)
    if not scored or (em_iter and model._fixed):
        model._check_square("this kind of fit")
    # Scoring judges convergence by its own information.
    check = cov_type.endswith("approx") or not (scored or problem.is_dear or cov_type == "none")
    return Search(problem, em_iter, optimizer, n_jobs, check)


def fit_em(
    self: "Model[ResultsT]",
    start_params: ArrayLike | None = None,
    maxiter: int = 1000,
    tol: float = 1e-9,
    criterion: str = "loglike",
    acceleration: str | None = "squarem",
    return_params: bool = False,
    disp: bool | None = None,
    *,
    cov_type: str | None = None,
    n_jobs: int | None = None,
) -> ResultsT:
    """Maximise the likelihood by EM alone. It never falls from one iteration to the next.

    Parameters
    ----------
    start_params : array_like, optional
        The start; by default `start_params`.
    maxiter : int
        Most iterations.
    tol : float
        Stop once an iteration changes the criterion by less. 0 runs exactly `maxiter` iterations.
    criterion : {"loglike", "params"}
        The gain in log-likelihood per row, or the largest change in a parameter relative to the noise in
        its equation. Neither depends on the units of the data.
    acceleration : {"squarem", "overrelaxed", None}
        SQUAREM takes about three E-steps an iteration, the others one.
    return_params : bool
        Whether to return only the parameters.
    disp : bool, optional
        Whether to show progress. By default a terminal or notebook shows it after three seconds.
    cov_type : str, optional
        As in `fit`. The covariance is computed when first used.
    n_jobs : int, optional
        Threads over panels, or of BLAS, as in `fit`.

    Returns
    -------
    results
        As from `fit`.
    """
    announce(self._input_notes, 2)
    self._check_data(len(self._free()))
    with serial_blas(_blas_threads(self, n_jobs)), showing(disp):
        cov_type, fixed = self._cov_type(cov_type), self._fixed
        start = self.start_params[self._free()] if start_params is None else given_start(self, start_params)
        problem = self._objective(fixed)
        if fixed:
            self._check_square("EM with fixed values")
        problem.n_threads = max(count_workers(n_jobs), problem.n_threads)
        run = run_em(problem, start, maxiter, tol, criterion, acceleration)
    if reason := problem.degeneracy(run.params, [start]) or problem.edge(run.params, start):
        run = replace(run, converged=False, reason=reason)
    settings = {"optimizer": "em", "maxiter": maxiter, "tol": tol, "criterion": criterion}
    record = FitRecord.of(run, any(run.penalty), settings, fopt=-run.objective / self.nobs)
    return _conclude(self, Estimate(self._complete(run.params), fixed, cov_type, record), return_params)


def _conclude(
    model: "Model[ResultsT]", estimate: Estimate, return_params: bool, muted: Container[str] = ()
) -> ResultsT:
    results = None if return_params else model._wrap(estimate)
    announce(estimate.record.notes if results is None else results._known_notes(), 3, muted)
    return cast(ResultsT, estimate.params) if results is None else results
