"""The model `PenalizedLDS`."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from statespace_em.data.arguments import check_count, check_stopping
from statespace_em.data.labels import Labels
from statespace_em.data.observations import TRENDS, check_trend
from statespace_em.data.panels import read_panels
from statespace_em.models.penalized_lds import parameters, penalties, runs, starts
from statespace_em.models.penalized_lds.channels import Channels, WideData, scan_channels
from statespace_em.models.penalized_lds.collapse import Collapser
from statespace_em.models.penalized_lds.parameters import Shape, WideParams
from statespace_em.models.penalized_lds.results import PenalizedLDSResults
from statespace_em.models.penalized_lds.runs import Settings
from statespace_em.models.penalized_lds.threads import count_threads, using_threads
from statespace_em.optimize.outcomes import Run
from statespace_em.plotting.canvas import Figure
from statespace_em.plotting.states import plot_scree
from statespace_em.reporting.notes import Note, announce
from statespace_em.reporting.record import FitRecord
from statespace_em.reporting.storage import saveable
from statespace_em.runtime.parallel import Seed, as_generator, count_workers, run_all
from statespace_em.runtime.progress import showing

StartParams = ArrayLike | PenalizedLDSResults | WideParams | None
# The defaults of `fit`. The tolerance is for each observed cell, since the likelihood grows with their number.
_MAXITER, _TOL = 500, 1e-8
# A state that imitates a drift in the data has a root this close to 1.
_NEAR_UNIT_ROOT = 0.01


@saveable
class PenalizedLDS:
    """A few states with sparse dynamics behind very many channels (Chen et al. 2015).

    ::

        x[t] = transition @ x[t-1] + w[t],       w ~ N(0, I)
        y[t] = design @ x[t] + trend + v[t],     v ~ N(0, diagonal)

    A fit maximises ``llf - transition_penalty * sum|transition| - design_penalty * sum(design**2)``, where
    ``llf`` is the log-likelihood summed over all rows and channels.

    Parameters
    ----------
    endog : DataFrame, Series, array or panels of them
        Time down the rows, NaN for missing. An array of any real type, memory-mapped or not, is read in blocks
        and not copied, so leave it unchanged while the model is in use. Constant channels are set aside.
    k_states : int or "auto"
        Number of states. ``"auto"`` takes the first elbow of `scree`, and a fit warns if one dominant component
        decided that.
    transition_penalty : float
        Weight of the L1 penalty, which sets entries of the transition to exactly zero.
    design_penalty : float
        Weight of the ridge penalty on the design, which is in the units of the data.
    trend : {"c", "n", "ct"}
        A constant for each channel, none, or a constant and a slope.

    Attributes
    ----------
    nobs, k_endog, k_states : int
        Numbers of rows, channels and states.

    Notes
    -----
    `transition_penalty` has no units, and equals ``alpha`` of scikit-learn's Lasso times the rows. `design_penalty` is
    a normal prior on each loading with the variance ``1 / (2 * design_penalty)``.

    The first row's state is N(m, I) with m free. That is the paper's unknown constant x[0], but estimating x[0] itself
    would let it grow without bound and make tiny entries of the transition nonzero. Panels also estimate the covariance
    of x[0]. The columns of the design are in order of falling norm, each with its largest entry positive, and are
    orthogonal if there is no transition penalty. A noise variance is at least 1e-8 of its channel's variance.

    Large data that float32 holds exactly are multiplied in float32 until the gains near its rounding error. The start,
    the results and the iteration that declares convergence are always in float64.

    Examples
    --------
    >>> import statespace_em as se
    >>> sample = se.simulate.sparse_lds(500, 4, 200, zeros=0.6, smooth=False, rng=0)
    >>> results = se.PenalizedLDS(sample.endog, 4, transition_penalty=20.0).fit()
    >>> results.loadings.shape
    (500, 4)
    """

    _results_class = PenalizedLDSResults
    _choice_notes: tuple[Note, ...] = ()

    def __init__(
        self,
        endog: Any,
        k_states: int | str = "auto",
        *,
        transition_penalty: float = 0.0,
        design_penalty: float = 0.0,
        trend: str = "c",
    ) -> None:
        if isinstance(k_states, str) and k_states != "auto":
            raise ValueError(f'k_states must be "auto" or an integer, not {k_states!r}')
        count = 1 if isinstance(k_states, str) else check_count("k_states", k_states, 1)
        self.transition_penalty = penalties.check_penalty("transition_penalty", transition_penalty)
        self.design_penalty = penalties.check_penalty("design_penalty", design_penalty)
        self.trend = check_trend(trend)
        panels, labels = read_panels(endog)
        size = int(labels.starts[-1]), len(labels.columns)
        runs.check_workspace(*size, min(count, *size), has_gaps=False)
        self._attach(panels, labels, None, len(panels) > 1)
        runs.check_capacity(self._wide, count)
        if isinstance(k_states, str):
            count, self._choice_notes = self._choose_states()
        self.k_states = count
        self._check_workspace()

    def _choose_states(self) -> tuple[int, tuple[Note, ...]]:
        """Return the first elbow, with a note if it only parts one dominant component from others."""
        first, *later = self._elbows or [1]
        if first > 1 or not later:
            return first, ()
        share, is_hiding = starts.first_hides_others(self._wide, self.scree["eigenvalue"].to_numpy())
        text = (
            f'k_states="auto" chose one state because one component dominates, with {share:.0%} of the variance. The '
            f"scree has later elbows: try k_states={' or '.join(map(str, later))}, and see plot_scree(). A global "
            "signal or channels in larger units can cause this."
        )
        return 1, (Note(text, "SpecificationWarning"),) * is_hiding

    def _attach(self, panels: list[np.ndarray], labels: Labels, channels: Channels | None, with_cov: bool) -> None:
        self._labels, self._has_initial_cov, self._is_carried = labels, with_cov, channels is not None
        self.nobs, self.k_endog = sum(map(len, panels)), len(labels.columns)
        self._wide = WideData(panels, self.trend, channels or scan_channels(panels, self.trend, labels), labels)

    @classmethod
    def _create(
        cls, panels: list[np.ndarray], labels: Labels, channels: Channels | None, options: dict[str, Any], cov: bool
    ) -> Self:
        """Return a model of data that need not be fit for estimation, standardised by `channels` if given."""
        model = cls.__new__(cls)
        vars(model).update(options)
        model._attach(panels, labels, channels, cov)
        model._check_workspace(vectors=1)
        return model

    def _on(self, panels: list[np.ndarray], labels: Labels, channels: Channels, has_cov: bool = False) -> Self:
        """Return this model on other rows. Its initial state has a covariance if this one's has, or if `has_cov`."""
        return self._create(panels, labels, channels, self._options, has_cov or self._has_initial_cov)

    def _estimable(self, panels: list[np.ndarray] | None = None, what: str = "endog") -> "PenalizedLDS":
        """Return the model with the baseline of its own data, or of `panels`, which the M-step relies on."""
        if panels is None and not self._is_carried:
            return self
        panels, labels = panels or self._wide.panels, self._labels
        model = self._create(panels, labels, None, self._options, len(panels) > 1)
        runs.check_capacity(model._wide, self.k_states, what)
        return model

    @property
    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("k_states", "transition_penalty", "design_penalty", "trend")}

    @property
    def _shape(self) -> Shape:
        return Shape(self.k_states, self._wide.n_channels, len(TRENDS[self.trend]))

    def _check_workspace(self, vectors: int = 5, threads: int = 1) -> None:
        wide = self._wide
        runs.check_workspace(wide.n_rows, wide.n_channels, self.k_states, not wide.is_complete, vectors, threads)

    @cached_property
    def scree(self) -> pd.DataFrame:
        """The principal components, from which ``k_states="auto"`` chooses.

        The columns are each one's ``eigenvalue``, the ``profile_llf`` of stopping there (NaN for the last), and
        ``elbow``: 1 at the best stop, 2 and 3 at the best among the components after the one before, otherwise 0.
        """
        wide = self._estimable()._wide
        with using_threads(wide.cells):
            values = starts.scree(wide)
        table = {"eigenvalue": values, "profile_llf": np.r_[starts.profile_likelihood(values), np.nan]}
        frame = pd.DataFrame(table | {"elbow": 0}, pd.RangeIndex(1, len(values) + 1, name="component"))
        for number, component in enumerate(starts.elbows(values, runs.capacity(wide)), 1):
            frame.loc[component, "elbow"] = number
        return frame

    @property
    def _elbows(self) -> list[int]:
        return self.scree.index[self.scree["elbow"] > 0].tolist()

    def plot_scree(self, figsize: tuple[float, float] = (9.0, 3.5), *, ax: Any = None) -> Figure:
        """Draw the leading part of `scree`, and mark the number of states and the elbows."""
        values, profile = self.scree[["eigenvalue", "profile_llf"]].to_numpy()[: max(40, 3 * self.k_states)].T
        return plot_scree(values, profile, self.k_states, self._elbows, ax, figsize)

    @property
    def param_names(self) -> list[str]:
        """The names of the parameters, which leave out the channels that were set aside."""
        return self._names(self._has_initial_cov)

    def _names(self, with_cov: bool) -> list[str]:
        channels = [self._labels.names[j] for j in self._wide.channels.used]
        return parameters.public_names(self.k_states, channels, TRENDS[self.trend], with_cov)

    @property
    def start_params(self) -> np.ndarray:
        """The starting values: a truncated SVD of the standardised channels, and a VAR of its components."""
        model = self._estimable()
        return parameters.to_public(model._start(None), model._wide.channels, model._has_initial_cov)

    def _start(self, given: StartParams) -> WideParams:
        wide, m = self._wide, self.k_states
        if isinstance(given, WideParams):
            return given
        if given is None:
            with using_threads(wide.cells):
                return starts.svd_start(wide, m)
        if isinstance(given, PenalizedLDSResults):
            start = self._adopted(given.model, given._flat)
        else:
            start = self._read_params(given, "start_params")
        if not (self._has_initial_cov and start.initial_root.any()):
            start.initial_root[:] = self._has_initial_cov * np.eye(m)
        return start

    def _read_params(self, values: Any, name: str) -> WideParams:
        """Read a vector by position, unless it is a Series that holds this model's names in another order."""
        if isinstance(values, pd.Series) and values.index.is_unique:
            for wanted in map(self._names, (False, True)):
                if len(wanted) == len(values) and values.index.isin(wanted).all():
                    values = values[wanted]
        return parameters.from_public(values, self._shape, self._wide.channels, name)

    def _adopted(self, other: "PenalizedLDS", flat: np.ndarray) -> WideParams:
        """Return another model's parameters in the units of this one."""
        sizes, theirs = ((model.k_endog, model.k_states, model.trend) for model in (self, other))
        if sizes != theirs:
            raise ValueError(f"start_params has (channels, states, trend) = {theirs}, but the model has {sizes}")
        places = other._labels.columns.get_indexer(self._labels.columns)
        places = places if places.min() >= 0 else np.arange(self.k_endog)
        return parameters.convert(other._shape.view(flat), other._wide.channels, self._wide.channels, places)

    def loglike(self, params: ArrayLike) -> float:
        """Return the log-likelihood, without the penalties, of the channels that were not set aside."""
        own = self._read_params(params, "params")
        with using_threads(self._wide.cells):
            return Collapser(self._wide, self.k_states).loglike(own)

    def smooth(self, params: ArrayLike) -> PenalizedLDSResults:
        """Return the results at given parameters."""
        own = self._read_params(params, "params")
        if own.initial_root.any() and not self._has_initial_cov:
            raise ValueError("params has an initial covariance, which belongs to panels; use results.apply")
        return PenalizedLDSResults(self, own.flat, FitRecord(pd.DataFrame({"llf": [], "penalty": [], "objective": []})))

    def fit(
        self,
        start_params: StartParams = None,
        *,
        maxiter: int = _MAXITER,
        tol: float = _TOL,
        disp: bool | None = None,
        return_params: bool = False,
        cov_type: str | None = None,
        em_iter: int | None = None,
        n_starts: int | None = None,
        n_jobs: int | None = None,
        rng: Seed = None,
    ) -> PenalizedLDSResults:
        """Maximise the penalised likelihood by accelerated EM.

        Parameters
        ----------
        start_params : array_like or PenalizedLDSResults, optional
            Starting values of the first run. Results may come from other data or penalties.
        maxiter : int
            Most iterations from each start.
        tol : float
            Stop once an iteration gains less than this for each observed cell. 0 runs exactly `maxiter`.
        disp : bool, optional
            Whether to show progress. By default a terminal or notebook shows it after three seconds.
        return_params : bool
            Whether to return only the parameters.
        cov_type : {None, "none"}
            Accepted as in the other models. This one has no standard errors.
        em_iter : int, optional
            Another name for `maxiter`, since this model has no second optimiser. Given both, the lower holds.
        n_starts : int, optional
            Number of starts, one by default. Further ones rotate the states of the first at random, which
            matters under a transition penalty alone.
        n_jobs : int, optional
            Threads that share the channels, which do not change the result; by default as many as BLAS has.
            Several starts go to as many joblib workers instead.
        rng : int or numpy.random.Generator, optional
            Seed of the rotations; 0 by default.

        Returns
        -------
        PenalizedLDSResults
            Doubts are raised as statsmodels warnings and stated in its ``summary()``.
        """
        if cov_type not in (None, "none"):
            raise ValueError(f'PenalizedLDS has no standard errors, so cov_type must be "none", not {cov_type!r}')
        model = self._estimable()
        if em_iter is not None:
            limits = check_count("em_iter", em_iter), check_count("maxiter", maxiter)
            maxiter = limits[0] if maxiter == _MAXITER else min(limits)
        settings = runs.fit_settings(model._shape, maxiter, tol)
        count = 1 if n_starts is None else check_count("n_starts", n_starts, 1)
        count = count if self.transition_penalty else 1
        with using_threads(model._wide.cells, n_jobs):
            found = model._run(start_params, settings, disp, count, n_jobs, rng)
            return model._conclude(found, settings, return_params)

    def fit_em(
        self,
        start_params: StartParams = None,
        maxiter: int = 2 * _MAXITER,
        tol: float = _TOL,
        criterion: str = "loglike",
        acceleration: str | None = None,
        return_params: bool = False,
        disp: bool | None = None,
        n_jobs: int | None = None,
    ) -> PenalizedLDSResults:
        """Maximise the penalised likelihood by plain EM, with two products with the data in each iteration.

        Parameters
        ----------
        start_params, maxiter, tol, return_params, disp, n_jobs
            As in `fit`.
        criterion : {"loglike", "params"}
            The gain in the objective for each observed cell, or the largest change in a parameter of the
            standardised channels, with noise variances as logarithms.
        acceleration : {None, "squarem", "overrelaxed"}
            SQUAREM takes about three EM steps an iteration, and holds more copies of the design.

        Returns
        -------
        PenalizedLDSResults
            As from `fit`.
        """
        model = self._estimable()
        settings = Settings(maxiter, tol, criterion, acceleration, runs.quick_steps(model._wide, self.k_states))
        with using_threads(model._wide.cells, n_jobs):
            return model._conclude(model._run(start_params, settings, disp), settings, return_params)

    def _check_run(self, settings: Settings, n_tasks: int, n_jobs: int | None) -> None:
        """Refuse bad settings, and too much memory, before the starting values are computed."""
        check_stopping(settings.maxiter, settings.tol)
        at_once = min(count_workers(n_jobs), n_tasks)
        vectors = at_once * (12 if settings.acceleration else 5) + 2 * (n_tasks - 1)
        self._check_workspace(vectors, max(at_once, count_threads(self._wide.cells, n_jobs)))

    def _run(
        self,
        start: StartParams,
        settings: Settings,
        disp: bool | None,
        count: int = 1,
        n_jobs: int | None = 1,
        rng: Seed = None,
    ) -> list[tuple[Run, int]]:
        """Run EM from `start`, and from `count` - 1 rotations of it."""
        self._check_run(settings, count, n_jobs)
        first, generator = self._start(start), as_generator(rng)
        every = [first.flat, *(starts.rotated(first, generator) for _ in range(count - 1))]
        weights = self.transition_penalty, self.design_penalty
        tasks = [(self._wide, self.k_states, *weights, one, settings) for one in every]
        with showing(disp):
            return run_all(runs.run, tasks, n_jobs, "Starts") if count > 1 else [runs.run(*tasks[0])]

    def _conclude(
        self, outcomes: list[tuple[Run, int]], settings: Settings, return_params: bool, *notes: Note
    ) -> PenalizedLDSResults:
        reached = [run.value for run, _ in outcomes]
        (best, n_float32), advice = outcomes[int(np.argmax(reached))], ""
        params = self._shape.view(best.params)
        parameters.put_in_order(params, self._wide.channels.spread, free_rotation=not self.transition_penalty)
        if not best.converged and np.abs(np.linalg.eigvals(params.transition) - 1).min() < _NEAR_UNIT_ROOT:
            remedy = "Difference the data" + ("" if self.trend == "ct" else ' or use trend="ct"')
            advice = f" A state is close to a unit root, as when the data drift. {remedy}."
        options = {"optimizer": "em"} | {name: getattr(settings, name) for name in Settings._fields[:4]}
        record = FitRecord.of(best, True, options, advice, start_objectives=reached, float32_iterations=n_float32)
        record = replace(record, notes=[*self._choice_notes, *notes, *record.notes])
        results = PenalizedLDSResults(self, params.flat, record)
        announce(results._notes(), 3)
        return results.params if return_params else results

    def select_penalty(
        self,
        transition_penalties: ArrayLike | None = None,
        design_penalties: ArrayLike | None = None,
        *,
        holdout: float = 0.2,
        maxiter: int = _MAXITER,
        tol: float = 1e-6,
        n_jobs: int | None = None,
        disp: bool | None = None,
    ) -> penalties.PenaltySelection:
        """Choose the penalties by the one-step forecast error on the last rows, and fit all rows with them.

        For each design penalty the transition penalties are fitted in rising order, each from the fit before.
        The model's own penalties play no part.

        This tunes forecasts, and can worsen the transition. Forecasts hardly depend on the rotation of the states, so
        the selected transition can be farther from the truth than that of a mild fixed penalty, or of the starting
        values. With few held-out rows the choice is noisy too.

        Parameters
        ----------
        transition_penalties, design_penalties : array_like, optional
            The values to combine. By default zero and a range that is scaled to the data.
        holdout : float or int
            The share, or the number, of rows at the end of each panel that are forecast and not fitted.
        maxiter, tol
            As in `fit`, for each fit on a path. The fit to all rows is at least as exact as `fit` by default.
        n_jobs : int, optional
            Workers through joblib, of which each design penalty can use one. The start, the last fit and the
            path of a single design penalty use as many threads, as in `fit`.
        disp : bool, optional
            Whether to show progress. By default a terminal or notebook shows it after three seconds.

        Returns
        -------
        PenaltySelection
            With ``transition_penalty``, ``design_penalty``, ``table``, ``results`` and ``plot()``.
        """
        l1_grid = penalties.check_grid("transition_penalties", transition_penalties)
        l2_grid = penalties.check_grid("design_penalties", design_penalties)
        panels, settings = self._wide.panels, runs.fit_settings(self._shape, maxiter, tol)
        self._check_run(settings, 3 if l2_grid is None else len(l2_grid), n_jobs)
        kept = penalties.training_lengths(np.diff(self._wide.starts), holdout)
        early = [panel[:rows] for panel, rows in zip(panels, kept, strict=True)]
        training = self._estimable(early, "endog without its held-out rows")
        whole = WideData(panels, self.trend, training._wide.channels, self._labels)
        held = np.concatenate([np.arange(len(panel)) >= rows for panel, rows in zip(panels, kept, strict=True)])
        if not whole.seen_rows[held].any():
            raise ValueError("the held-out rows have no observations; raise holdout")
        with using_threads(whole.cells, n_jobs):
            start = training._start(None)
        defaults = penalties.default_grids(training._wide, start)
        l1_grid, l2_grid = defaults[0] if l1_grid is None else l1_grid, defaults[1] if l2_grid is None else l2_grid
        shared = training._wide, whole, held, training._shape, start.flat, l1_grid
        tasks = [(*shared, l2, settings) for l2 in l2_grid]
        with showing(disp), using_threads(whole.cells, n_jobs):
            paths = run_all(penalties.follow_path, tasks, n_jobs if len(tasks) > 1 else 1, "Paths")
        index = pd.MultiIndex.from_product([l2_grid, l1_grid], names=["design_penalty", "transition_penalty"])
        table = pd.DataFrame([row for rows, _ in paths for row in rows], index)
        path, step = divmod(int(table["mse"].argmin()), len(l1_grid))
        chosen = {"transition_penalty": float(l1_grid[step]), "design_penalty": float(l2_grid[path])}
        model = self._create(panels, self._labels, None, self._options | chosen, len(panels) > 1)
        settings = settings._replace(tol=min(tol, _TOL))
        failed = int((~table["converged"]).sum())
        text = f"{failed} of the {len(table)} fits that chose the penalties did not converge; see the table."
        notes = [Note(text, "ConvergenceWarning" if tol else None)] if failed else []
        with using_threads(whole.cells, n_jobs):
            found = model._run(model._adopted(training, paths[path][1]), settings, disp)
            results = model._conclude(found, settings, False, *self._choice_notes, *notes)
        return penalties.PenaltySelection(table=table, results=results, **chosen)
