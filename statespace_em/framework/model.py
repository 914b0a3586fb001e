"""`fit` and `fit_em`, for every model with a likelihood."""

import warnings
from collections.abc import Callable, Container, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from statespace_em.data.checks import check_channels, check_memory, check_size
from statespace_em.engine import Infeasible, serial_blas
from statespace_em.estimation.ascent import Optimizer
from statespace_em.estimation.em import EMRun, check_count, run_em
from statespace_em.estimation.parallel import as_generator, count_workers
from statespace_em.estimation.problem import LARGE
from statespace_em.estimation.progress import showing
from statespace_em.estimation.search import Maximum, feasible_starts, maximize
from statespace_em.framework.continuation import LikelihoodBase
from statespace_em.framework.inference import Note, check_cov_type, covariance
from statespace_em.framework.model_adapter import ResultsWrapper
from statespace_em.framework.results import Estimate, Results

_METHODS = ("bfgs", "lbfgs", "newton", "nm", "powell", "cg", "ncg", "basinhopping", "minimize")
# With more free parameters than this, BLAS threads pay, and a climb takes too long to repeat unasked.
VAST = 2000


def em_history(run: EMRun) -> pd.DataFrame:
    """Return the log-likelihood at the start, row 0, and after each iteration; under a prior, its penalty too."""
    table = pd.DataFrame({"llf": run.llf}, pd.RangeIndex(len(run.llf), name="iteration"))
    return table.assign(penalty=run.penalty, objective=table["llf"] - run.penalty) if any(run.penalty) else table


def _failure(reason: str) -> Note:
    return Note(f"The fit did not converge: {reason}. These are the last good estimates.", "ConvergenceWarning")


class Model(LikelihoodBase):
    """A model that can be fitted.

    A subclass implements `_starts` and sets ``_results_class`` and ``_n_starts``, the default number of starts.
    With ``_n_scouts``, the default search ends early if that many starts agree.
    """

    _results_class: type[Results] = Results
    _n_starts = 1
    _n_scouts: int | None = None
    _em_iter = 10
    # The same before a climb by scoring.
    _em_iter_before_scoring = 10

    def _starts(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield complete parameter vectors without end: the data-driven starts first, then random ones."""
        raise NotImplementedError

    def _cautious_starts(self) -> list[np.ndarray]:
        """Return starts to try when fixed parameters make all the usual ones infeasible."""
        return []

    def _canonical(self, params: np.ndarray) -> np.ndarray:
        """Return the representative of all the parameter vectors that give the same distribution."""
        return params

    def _covariance_notes(self, params: np.ndarray, variances: np.ndarray) -> list[Note]:
        """Return the doubts that the estimates' variances raise. These take no variance at zero as known."""
        return []

    def _cov_type(self, given: str | None) -> str:
        """Return `given`, or for None the Hessian unless the model is large and its spectrum tells as much."""
        check_cov_type(given)
        if given is not None:
            return given
        problem: Any = self._objective(self._fixed) if len(self._free()) > LARGE else None
        return "whittle" if problem is not None and problem.is_spectral else "approx"

    def _check_covariance(self, problem: Any, cov_type: str) -> None:
        """Refuse a `cov_type` that does not exist for this problem, or that would not fit in memory."""
        size = len(problem.precision)
        if cov_type == "whittle":
            if not (problem.has_spectrum and problem.informative_rows):
                raise ValueError(
                    'cov_type="whittle" needs constant matrices that are linear in the parameters, a fixed initial '
                    'covariance, and runs of complete rows; choose "approx"'
                )
            n_bytes, advice = problem.whittle_bytes, 'Choose cov_type="none", or a smaller model.'
        else:
            cells = self.endog.size * (self.k_endog + 3) / 2 if cov_type in ("oim", "robust", "robust_oim") else 0
            n_bytes = 8.0 * size * (8 * size + cells + self.nobs * (cov_type != "approx"))
            advice = 'Choose cov_type="whittle" or "none", or a smaller model.'
        if cov_type != "none" and size > LARGE:
            check_memory(n_bytes, f"cov_type={cov_type!r} for {size:,} parameters", advice)

    def _degeneracy(self, starts: list[np.ndarray]) -> Callable[[np.ndarray], str | None]:
        """Return a test that gives the reason why free parameters lie where the likelihood is unbounded, if they do."""
        return lambda params: None

    def _check_data(self, n_free: int) -> None:
        """Refuse data that this model cannot be fitted to."""
        if self.nobs > 1:
            check_channels(self.endog, self._observations.labels.names)
        check_size(self.endog, n_free)

    def _maximize(self, starts: list[np.ndarray], em_iter: int, optimizer: Optimizer, **options: Any) -> Maximum:
        """Search from `starts`, which hold the free parameters; `options` are those of `maximize`."""
        fixed = self._fixed
        canonical = None if fixed else self._canonical
        options |= {"canonical": canonical, "degeneracy": self._degeneracy(starts)}
        return maximize(self._objective(fixed), starts, em_iter, optimizer, **options)

    def _wrap(self, estimate: Estimate) -> Any:
        self._pending = estimate.params
        return ResultsWrapper(self._results_class(self, estimate))

    def _complete(self, free: np.ndarray) -> np.ndarray:
        return self.handle_params(free) if len(free) else np.array(list(self._fixed.values()), dtype=float)

    def _own_starts(self, source: Iterator[np.ndarray], count: int, required: bool = True) -> list[np.ndarray]:
        """Return the free parameters of the feasible ones among the next `count` starts."""
        problem, free = self._objective(self._fixed), self._free()
        with serial_blas():
            starts = [start[free] for start in islice(source, count)]
            try:
                return feasible_starts(problem, starts)
            except ValueError:
                if not required:
                    return []
                further = [*islice(source, max(self._n_starts - count, 0)), *self._cautious_starts()]
                return feasible_starts(problem, starts + [start[free] for start in further])

    def _plan(self, n_starts: int | None, rng: Any) -> tuple[list[np.ndarray], Callable[[], list[np.ndarray]] | None]:
        """Return the starts to run, and for a search with scouts a function that makes the rest."""
        count = self._n_starts if n_starts is None else check_count("n_starts", n_starts, 1)
        with serial_blas():
            source = self._starts(as_generator(rng))
        if n_starts is not None or self._n_scouts is None or count <= self._n_scouts:
            return self._own_starts(source, count), None
        return self._own_starts(source, self._n_scouts), partial(
            self._own_starts, source, count - self._n_scouts, False
        )

    def _given_start(self, start_params: Any, transformed: bool) -> np.ndarray:
        start = self._read_params(start_params, transformed, name="start_params")
        try:
            self._problem().score(start)
        except Infeasible as error:
            roots = self._problem().coordinates.roots
            negative = [self.param_names[i] for i in roots if start[i] < 0 and "var" in self.param_names[i]]
            detail = f" ({negative[0]} is a negative variance)" if negative else ""
            raise ValueError(f"start_params is not a valid start: {error}{detail}") from None
        return start[self._free()]

    @property
    def start_params(self) -> np.ndarray:
        """The default start with the highest likelihood."""
        self._check_data(0)
        return self._complete(max(self._plan(self._n_starts, None)[0], key=self._objective(self._fixed).loglike))

    def fit(
        self,
        start_params: Any = None,
        transformed: bool = True,
        includes_fixed: bool = False,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        method: str = "bfgs",
        maxiter: int | None = None,
        full_output: Any = 1,
        disp: Any = None,
        callback: Callable[[np.ndarray], Any] | None = None,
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
        rng: Any = None,
        **kwargs: Any,
    ) -> Any:
        """Maximise the likelihood: EM and then BFGS from each start, and a Hessian at the best.

        Above 250 free parameters, BFGS builds on the expected information from the
        spectrum, which then also gives the standard errors.

        Parameters
        ----------
        start_params : array_like, optional
            Start here alone. Fixed parameters may be included or left out.
        transformed : bool
            Whether `start_params` is constrained already.
        cov_type : {"approx", "whittle", "oim", "opg", "robust", "robust_oim", "robust_approx", "none"}, optional
            The covariance of the estimates. The default is ``"approx"``, the inverse Hessian, but ``"whittle"`` for
            a large stationary model on nearly complete data. ``"none"`` also skips the check that the Hessian is that
            of a maximum.
        method : str
            Any optimiser of statsmodels.
        maxiter : int, optional
            Most iterations of the optimiser from each start. The default grows with the model.
        disp : bool, optional
            Whether to show progress. By default a terminal or notebook shows it after three seconds.
        callback : callable, optional
            Called after each of the optimiser's iterations with the unconstrained free parameters.
        return_params : bool
            Whether to return only the parameters.
        includes_fixed, cov_kwds, full_output, optim_score, optim_complex_step, optim_hessian, flags, low_memory
            Accepted as in statsmodels, and without effect: the score is analytic and large arrays are lazy.
        em_iter : int, optional
            Most accelerated EM iterations from each start. EM hands over sooner once it slows down.
        n_starts : int, optional
            Number of starts: the model's data-driven ones, which are the default, then random ones.
        n_jobs : int, optional
            Workers for the starts, through joblib, and threads over panels. The result does not depend on it. Above
            2,000 free parameters it is the number of BLAS threads instead, which changes the rounding.
        rng : int or numpy.random.Generator, optional
            Seed of the random starts; 0 by default.
        **kwargs
            Options of the optimiser, such as ``gtol``.

        Returns
        -------
        results
            An ``MLEResults``. Doubts are raised as statsmodels warnings and stated in its ``summary()``.
        """
        check_cov_type(cov_type)
        method = str(method).lower()
        if method not in _METHODS:
            raise ValueError(f"method must be one of {', '.join(map(repr, _METHODS))}, not {method!r}")
        muted = kwargs.pop("_muted", ()) or (() if kwargs.pop("warn_convergence", True) else ("ConvergenceWarning",))
        optimizer = Optimizer(method, None if maxiter is None else check_count("maxiter", maxiter), callback, kwargs)
        self._check_data(len(self._free()))
        fixed, threads = self._fixed, self._blas_threads(n_jobs)
        with serial_blas(threads), showing(disp):
            cov_type = self._cov_type(cov_type)
            if not return_params:
                self._check_covariance(self._objective(fixed), cov_type)
            start = None if start_params is None else self._given_start(start_params, transformed)
            workers = 1 if threads > 1 else n_jobs
            found, em_iter = self._search_from(start, n_starts, rng, em_iter, optimizer, workers, cov_type)
            ascent, params = found.ascent, self._complete(found.ascent.params)
            errors = None if return_params else covariance(self, params, fixed, cov_type, ascent)
        retvals = {
            "converged": ascent.converged,
            "reason": ascent.reason,
            "iterations": ascent.iterations,
            "em_iterations": found.em.iterations,
            "fopt": -ascent.llf / self.nobs,
            "start_llfs": found.reached,
        }
        settings = {"optimizer": method, "maxiter": optimizer.budget(len(ascent.params)), "em_iter": em_iter}
        notes = [] if ascent.converged else [_failure(ascent.reason)]
        if max(found.reached) > ascent.llf + 0.01:
            text = (
                f"A point with a zero state variance has the higher log-likelihood {max(found.reached):.3f}. An "
                "estimated constant x[0] favours such points and the gain is not significant, so the interior maximum "
                f"is reported; fit(n_starts={self._n_starts}) returns the highest point."
            )
            notes.append(Note(text, "EstimationWarning"))
        estimate = Estimate(params, fixed, cov_type, em_history(found.em), retvals, settings, notes, errors)
        return self._conclude(estimate, return_params, muted)

    def _blas_threads(self, n_jobs: int | None) -> int:
        return count_workers(n_jobs) if len(self._free()) > VAST else 1

    def _search_from(
        self,
        start: np.ndarray | None,
        n_starts: int | None,
        rng: Any,
        em_iter: int | None,
        optimizer: Optimizer,
        n_jobs: int | None,
        cov_type: str,
    ) -> tuple[Maximum, int]:
        """Return the maximum from `start` or from the model's own starts, and the limit that EM had."""
        starts, reserve = self._plan(n_starts, rng) if start is None else ([start], None)
        scored = optimizer.scores(self._objective(self._fixed), starts[0])
        usual = self._em_iter_before_scoring if scored else self._em_iter
        em_iter = usual if em_iter is None else check_count("em_iter", em_iter)
        if not scored or (em_iter and self._fixed):
            self._check_square("this kind of fit")
        # Scoring judges convergence by its own information.
        check = cov_type.endswith("approx") or not (scored or cov_type == "none")
        found = self._maximize(starts, em_iter, optimizer, reserve=reserve, n_jobs=n_jobs, check=check)
        if reason := self._degeneracy(starts)(found.ascent.params):
            found = replace(found, ascent=replace(found.ascent, converged=False, reason=reason))
        return found, em_iter

    def fit_em(
        self,
        start_params: Any = None,
        maxiter: int = 1000,
        tol: float = 1e-9,
        criterion: str = "loglike",
        acceleration: str | None = "squarem",
        return_params: bool = False,
        disp: bool | None = None,
        *,
        cov_type: str | None = None,
        n_jobs: int | None = None,
    ) -> Any:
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
        check_cov_type(cov_type)
        self._check_data(len(self._free()))
        with serial_blas(self._blas_threads(n_jobs)), showing(disp):
            cov_type, fixed = self._cov_type(cov_type), self._fixed
            start = self.start_params[self._free()] if start_params is None else self._given_start(start_params, True)
            problem = self._objective(fixed)
            if fixed:
                self._check_square("EM with fixed values")
            problem.n_threads = max(count_workers(n_jobs), problem.n_threads)
            run = run_em(problem, start, maxiter, tol, criterion, acceleration)
        if reason := self._degeneracy([start])(run.params):
            run = replace(run, converged=False, reason=reason)
        retvals = {"converged": run.converged, "reason": run.reason, "iterations": run.iterations}
        retvals |= {"em_iterations": run.iterations, "fopt": -run.objective / self.nobs}
        settings = {"optimizer": "em", "maxiter": maxiter, "tol": tol, "criterion": criterion}
        notes = [] if run.converged else [_failure(run.reason)]
        estimate = Estimate(self._complete(run.params), fixed, cov_type, em_history(run), retvals, settings, notes)
        as_asked = tol == 0 and run.iterations == maxiter
        return self._conclude(estimate, return_params, ("ConvergenceWarning",) if as_asked else ())

    def _conclude(self, estimate: Estimate, return_params: bool, muted: Container[str]) -> Any:
        results = None if return_params else self._wrap(estimate)
        for note in estimate.notes if results is None else results._known_notes():
            if note.warning and note.warning not in muted:
                warnings.warn(note.text, note.category, stacklevel=3)
        return estimate.params if results is None else results

    def smooth(
        self,
        params: Any,
        transformed: bool = True,
        includes_fixed: bool = False,
        complex_step: bool = False,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        return_ssm: bool = False,
        **kwargs: Any,
    ) -> Any:
        """Return the results at given parameters, or with `return_ssm` the output of statsmodels' smoother."""
        params = self._read_params(params, transformed, includes_fixed)
        if return_ssm:
            return super().smooth(params, includes_fixed=True, complex_step=complex_step, return_ssm=True, **kwargs)
        return self._wrap(Estimate(params, self._fixed, self._cov_type(cov_type)))

    def filter(self, params: Any, *args: Any, **kwargs: Any) -> Any:
        """Return the results at given parameters, as `smooth` does: smoothing costs nothing until it is used."""
        kwargs.pop("low_memory", None)
        return self.smooth(params, *args, **kwargs)
