"""The one class that the results of every model with a likelihood derive from."""

import inspect
import os
import warnings
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.tools.sm_exceptions import OutputWarning, PrecisionWarning, ValueWarning
from statsmodels.tsa.statespace.kalman_smoother import SmootherResults
from statsmodels.tsa.statespace.mlemodel import MLEResults, PredictionResults
from statsmodels.tsa.statespace.news import NewsResults
from statsmodels.tsa.statespace.tools import get_impact_dates

from statespace_em.base.estimate import Estimate
from statespace_em.base.inference import DESCRIPTIONS
from statespace_em.base.likelihood_ratio import FittedModel, likelihood_ratio_test, profile_intervals
from statespace_em.base.model import Model
from statespace_em.base.prediction import (
    SIMULATE_ARGUMENTS,
    EscapedNews,
    Future,
    PanelPrediction,
    PredictionRows,
    each_panel,
    stack_panels,
    take_future,
)
from statespace_em.base.results_adapter import ResultsAdapter, floored, unwrap
from statespace_em.base.specification import UNRELATED, Context
from statespace_em.base.whiteness import Portmanteau
from statespace_em.data.arguments import check_count, check_level, listing
from statespace_em.data.labels import RATE
from statespace_em.data.observations import are_default_names, check_widths
from statespace_em.engine import Dataset, Engine, System
from statespace_em.information.covariance import Covariance
from statespace_em.likelihood.representation import panel_representations, representation
from statespace_em.optimize.optimizer import Request
from statespace_em.optimize.outcomes import SAME, Run
from statespace_em.optimize.strategy import choose_optimizer
from statespace_em.reporting import storage
from statespace_em.reporting.applied import APPLIED, applied_notes, starts_alike
from statespace_em.reporting.figures import SeriesResults
from statespace_em.reporting.markup import HypothesisTest
from statespace_em.reporting.notes import Note, announce, counted
from statespace_em.reporting.record import MAXIMA_COLUMNS, FitRecord, maximum_row
from statespace_em.reporting.summaries import summarize
from statespace_em.resampling.bootstrap import BootstrapResults, bootstrap
from statespace_em.runtime.parallel import Seed
from statespace_em.runtime.progress import showing
from statespace_em.runtime.warning_filters import filtering

_CARRIED = "Parameters and standard errors were estimated on other data and then applied to these."


class Matrices(NamedTuple):
    """The matrices `transition`, `design`, `selection`, `state_cov` and `obs_cov`, with time first in any that vary.

    The state noise is ``selection @ w`` with ``w ~ N(0, state_cov)``.
    """

    transition: np.ndarray
    design: np.ndarray
    selection: np.ndarray
    state_cov: np.ndarray
    obs_cov: np.ndarray


def _covariance_property(cov_type: str) -> cached_property:
    def compute(self: "Results") -> np.ndarray:
        return self.cov_params_default if cov_type == self.cov_type else self._find_covariance(cov_type).whole()

    compute.__doc__ = DESCRIPTIONS[cov_type]
    return cached_property(compute)


def _have_equal_inputs(first: Dataset, second: Dataset) -> bool:
    ours, theirs = ([data.u, *data.varying.values()] for data in (first, second))
    return len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))


class Results(ResultsAdapter, SeriesResults):
    """The results of a fit: everything of statsmodels' ``MLEResults``, with large arrays computed on use.

    Attributes
    ----------
    em_history : DataFrame
        The column ``llf`` at the starting values, row 0, and after each EM iteration of the best run.
    mle_retvals : dict
        ``converged``, the ``reason`` for stopping, the counts ``iterations`` and ``em_iterations``, and after
        `fit` the log-likelihood reached from each start, ``start_llfs``.
    mle_settings : dict
        What ran: the ``optimizer``, its limit ``maxiter``, and after `fit` also ``em_iter``, ``n_starts``,
        ``hessian_check`` and ``cov_type``.
    engine_path : {"lagged", "steady", "full", "collapsed"}
        How the engine evaluates these parameters: from lagged products, by streaming with steady gains on some
        rows, by the full recursion, or on many channels collapsed to a few series.
    """

    model: Model
    engine_path = "full"
    llf = 0.0

    def __init__(self, model: Model, estimate: Estimate) -> None:
        spec, record = model._spec, estimate.record
        n_diffuse = spec.n_diffuse * len(spec.dataset.lengths)
        super().__init__(model, estimate.params.copy(), estimate.fixed, n_diffuse)
        self.em_history, self.mle_retvals, self.mle_settings = record.history, dict(record.retvals), record.settings
        self.cov_type, self.cov_kwds = estimate.cov_type, {"description": DESCRIPTIONS[estimate.cov_type]}
        self._estimate, self.llf = estimate, self._loglike()

    def _loglike(self) -> float:
        return self.model._likelihood().value(self.params)

    def _find_covariance(self, cov_type: str) -> Covariance:
        with showing(None):
            found = self.model._covariance(self.params, self._estimate.fixed, cov_type)
        announce(found.notes, 5)
        return found

    def _covariance(self) -> Covariance:
        estimate = self._estimate
        found, source = estimate.covariance, estimate.source
        if found is None:
            found = self._find_covariance(self.cov_type) if source is None else source()
            found = found if estimate.first_state is None else found.with_block(*estimate.first_state[1:])
            self._estimate = replace(estimate, covariance=found, source=None, first_state=None)
        return found

    @property
    def cov_params_default(self) -> np.ndarray:
        """The covariance of the parameters that `cov_type` names."""
        return self._covariance().whole()

    @property
    def bse(self) -> np.ndarray:
        """The standard errors of the estimates."""
        with np.errstate(invalid="ignore"):
            return np.sqrt(self._covariance().variances)

    @property
    def _zeros(self) -> np.ndarray:
        return self._covariance().zeros(self.params)

    @property
    def aicc_cells(self) -> float:
        """AICc with the observed cells as the sample size, as MARSS counts; ``aicc`` counts rows."""
        size, cells = self.df_model, np.count_nonzero(~np.isnan(self.model.endog))
        return self.aic + 2 * size * (size + 1) / (cells - size - 1) if cells > size + 1 else np.inf

    cov_params_approx = _covariance_property("approx")
    cov_params_whittle = _covariance_property("whittle")
    cov_params_oim = _covariance_property("oim")
    cov_params_opg = _covariance_property("opg")
    cov_params_robust_oim = _covariance_property("robust_oim")
    cov_params_robust_approx = _covariance_property("robust_approx")

    def _model_notes(self) -> list[Note]:
        """Return the doubts that are particular to the model; it must not trigger the covariance."""
        return []

    def _slow_notes(self) -> list[Note]:
        """Return the doubts that take a pass over the rows, which only `summary` and `notes` pay for."""
        return []

    def _skipped_notes(self) -> list[Note]:
        return counted(self._labels.skipped, "empty panels were skipped")

    def _known_notes(self) -> list[Note]:
        found, skipped = self._estimate.covariance, self._skipped_notes()
        notes = [Note(note.text) for note in self.model._input_notes] + self._estimate.record.notes
        return [*notes, *(found.notes if found else ()), *self._model_notes(), *skipped]

    @property
    def notes(self) -> list[str]:
        """Every doubt about the result, as `summary` states them."""
        self._covariance()
        return [note.text for note in (*self._known_notes(), *self._slow_notes())]

    @property
    def maxima(self) -> pd.DataFrame:
        """The distinct maxima that the search found, highest first. Row 0 is this result.

        The columns are ``llf``; ``n_starts``, how many starts led there; ``boundary``, whether a variance is zero or a
        covariance singular; and ``params``, which can be passed as ``start_params``. Under a prior the order is that
        of a further column, ``objective``. Results that no search led to have one row.

        Runs that end within 0.01 count as one maximum, and only row 0 has had the Hessian's check. Runs that fell far
        behind were dropped, so the table may lack low maxima. Starts from which the likelihood rose without bound are
        counted in ``mle_retvals["n_unbounded"]``.
        """
        found = self._estimate.record.maxima
        if not found:
            objective, free = self.model._objective(self._estimate.fixed), self.params[self._free_params_index]
            run, reached = Run(free, objective.value(free)), np.array(self.mle_retvals.get("start_llfs", ()))
            count = max(int((np.abs(reached - run.value) < SAME).sum()), 1)
            found = [maximum_row(objective, run, choose_optimizer(objective, Request()), count, self.params)]
        table = pd.DataFrame([(*row, params.copy()) for *row, params in found], columns=MAXIMA_COLUMNS)
        table.index.name = "maximum"
        penalty = table.pop("penalty")
        return table.assign(objective=table["llf"] - penalty) if penalty.any() else table

    @property
    def _modes(self) -> list[np.ndarray]:
        """The parameters of these results, and of the other maxima that the search found."""
        return [self.params, *(row[-1] for row in self._estimate.record.maxima[1:])]

    @property
    def _is_carried(self) -> bool:
        """Whether the parameters were estimated on other data."""
        return any(note.text == _CARRIED for note in self._estimate.record.notes)

    def _require_own_data(self, what: str) -> None:
        if self._is_carried:
            raise ValueError(f"{what} needs the data that were fitted: call it on the first results, or use refit=True")

    def _profile_limits(self, alpha: float) -> np.ndarray:
        self._require_own_data('method="profile"')
        objective, free = self.model._objective(self._estimate.fixed), self._spec.free(self._estimate.fixed)
        with showing(None):
            limits, notes = profile_intervals(objective, self._modes, free, self.model.param_names, alpha)
        announce(notes, 4)
        return limits

    def compare_lr_test(self, restricted: "Results") -> tuple[float, float, int]:
        """Test a model that is a special case of this one by the ratio of their likelihoods.

        Where it sets variances to zero, the statistic has a mixture of chi-squared distributions (Self and Liang
        1987), and the p-value is that of the mixture.

        Parameters
        ----------
        restricted : results
            A maximum-likelihood fit to the same data, with fewer lags, a narrower pattern or fixed parameters.

        Returns
        -------
        lr_stat, p_value : float
            Twice the difference of the log-likelihoods, and its p-value.
        df_diff : int
            The difference in the numbers of free parameters.
        """
        if not isinstance(other := unwrap(restricted), Results):
            raise TypeError(f"restricted must be the results of a statespace_em model, not {type(other).__name__}")
        for results in (self, other):
            results._require_own_data("compare_lr_test")
        found, notes = likelihood_ratio_test(*(FittedModel(one.model, one._estimate, one.llf) for one in (self, other)))
        announce(notes, 2)
        return found

    @cached_property
    def signal(self) -> Any:
        """The smoothed series without observation noise, trend and regressors included, labelled like `endog`."""
        return self._labels.wrap(self._traced("signal"))

    @property
    def _system(self) -> System:
        return self._spec.structure.system(self.params)

    @property
    def matrices(self) -> Matrices:
        """Copies of ``transition``, ``design``, ``selection``, ``state_cov`` and ``obs_cov`` at the estimates."""
        (system, data), (selection, state_cov) = self.model._as_linear(self.params), self.model._shocks(self.params)
        constant = Matrices(system.transition, system.design, selection, state_cov, system.obs_cov)
        found = Matrices(*(np.array(data.varying.get(name, value)) for name, value in constant._asdict().items()))
        return found._replace(state_cov=found.state_cov[..., : len(state_cov), : len(state_cov)])

    def _smooth(self) -> list[SmootherResults]:
        model = self.model
        parts = (*model._as_linear(self.params), model._shocks(self.params), self._spec.initial)
        panels = panel_representations(*parts) if self._labels.keys is not None else [representation(*parts)]
        # The warning concerns smoothed_measurement_disturbance_cov, which is computed without statsmodels here.
        with filtering("ignore", OutputWarning):
            passes = [ssm.smooth() for ssm in panels]
        llf = self._linear_llf()
        if not abs(sum(one.llf for one in passes) - llf) <= 1e-5 * (abs(llf) + self.nobs):
            warnings.warn(
                "statsmodels' smoother does not reproduce the likelihood, so its arrays are unreliable here. It has "
                "absolute thresholds, so rescale the data to a variance near 1; and it loses digits on filtered data.",
                PrecisionWarning,
                stacklevel=6,
            )
        return passes

    def _linear_llf(self) -> float:
        """Return the engine's log-likelihood of the model that statsmodels is given."""
        return self.llf

    @cached_property
    def smoothed_measurement_disturbance_cov(self) -> np.ndarray:
        """Covariances of the smoothed observation noise, with time last and panels end to end."""
        _, design, _, _, obs_cov = self.matrices
        seen = ~np.isnan(self.model.endog)
        both = seen[:, :, None] & seen[:, None, :]
        # An observed cell's noise is as uncertain as its signal; a missing cell's follows by regression.
        scale = np.sqrt(np.diagonal(obs_cov, axis1=-2, axis2=-1)) + 1e-150
        units = scale[..., :, None] * scale[..., None, :]
        spread = obs_cov @ (np.linalg.pinv(obs_cov * both / units, hermitian=True) / units * both)
        signal_cov = design @ self.smoothed_state_cov.T @ np.swapaxes(design, -1, -2)
        return floored((obs_cov + spread @ (signal_cov - obs_cov) @ spread.swapaxes(1, 2)).T)

    @property
    def _portmanteau(self) -> Portmanteau:
        return Portmanteau(self._spec, self._estimate.fixed, self.standardized_forecasts_error.T)

    def test_whiteness(self, nlags: int | None = None, signif: float = 0.05) -> HypothesisTest:
        """Test that the forecast errors are uncorrelated, within and across channels, at all lags up to `nlags`.

        This is statsmodels' adjusted portmanteau test, counting only the pairs that were observed in one panel. With
        gaps the degrees of freedom are not whole.

        Parameters
        ----------
        nlags : int, optional
            By default 20 or about twice the order, within a quarter of the longest panel.
        signif : float
            The level of the test.

        Returns
        -------
        statsmodels.tsa.vector_ar.hypothesis_test_results.HypothesisTestResults
        """
        check_level(signif, "signif")
        test = self._portmanteau
        lags = test.default_lags if nlags is None else check_count("nlags", nlags, 1)
        return test.test(lags, signif, self.params, self._covariance, self.model._trace)

    def _signal_moments(self, channels: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        endog = self.model.endog
        signal = np.asarray(self.signal).reshape(endog.shape)
        return endog[:, channels], signal[:, channels], self._signal_var[:, channels]

    @property
    def _signal_var(self) -> np.ndarray:
        system, data = self.model._as_linear(self.params)
        engine = Engine(data, self.model.k_states, self._spec.initial)
        return engine.trace(system.pack(), "signal_var", check=False)["signal_var"]

    def _summary_rows(self) -> tuple[str, list[tuple[str, str]]]:
        """Return the model's name for `summary`, and further rows for its head."""
        return type(self.model).__name__, []

    def _summary_lines(self) -> list[str]:
        """Return the statements of method that stand before the notes in `summary`."""
        return [self.cov_kwds["description"]]

    def summary(
        self, alpha: float = 0.05, start: int | None = None, title: str | None = None, **kwargs: Any
    ) -> Summary:
        """Return statsmodels' summary, with the convergence and every note; keywords are as there.

        More than 250 parameters are described by family, unless ``display_params=True`` asks for each.
        """
        (name, rows), keys = self._summary_rows(), self._labels.keys
        panels = [] if keys is None else [("No. Panels:", str(len(keys)))]
        head = [*panels, ("Converged:", self._estimate.record.verdict), *rows]
        plain = partial(self._plain_summary, alpha, start, title)
        return summarize(self, plain, head, self._summary_lines(), self._zeros, alpha, {"model_name": name} | kwargs)

    def _carried(
        self,
        model: Model,
        refit: bool = False,
        fit_kwargs: dict[str, Any] | None = None,
        estimate: Estimate | None = None,
    ) -> Self:
        """Return these parameters' results for another model of the same form, or fit it from them."""
        if model.k_params != len(self.params):
            raise ValueError(
                f"the new model has {model.k_params} parameters, but these results have {len(self.params)}"
            )
        estimate = estimate or self._estimate
        if refit:
            model = model._afresh()
            with model.fix_params({model.param_names[i]: value for i, value in estimate.fixed.items()}):
                return partial(model.fit, start_params=model._refit_start(estimate.params))(**(fit_kwargs or {}))
        if fit_kwargs:
            raise ValueError(f"{listing(list(fit_kwargs))} in fit_kwargs would need refit=True")
        note = Note(_CARRIED)
        source = None if estimate.covariance else estimate.source or self._covariance
        # The size of the fitted sample travels with the covariance that it gave.
        settings = {"nobs": self.nobs_effective} | self.mle_settings
        record = replace(estimate.record.noting(note), maxima=[], settings=settings)
        return model._wrap(replace(estimate, record=record, source=source))

    def apply(
        self,
        endog: Any,
        exog: Any = None,
        refit: bool = False,
        fit_kwargs: dict[str, Any] | None = None,
        copy_initialization: bool = False,
        **kwargs: Any,
    ) -> Self:
        """Return the results of these parameters on other data, or with `refit` of a fit started there.

        Columns are matched by name. Where the labels lie on the old calendar, the trend and a smooth volatility carry
        on. An estimated x[0] is found afresh, unless the data start as the old ones did or `copy_initialization` is
        set. Keywords replace options of the model, and must give new values for any that vary with time.

        Notes
        -----
        A fresh x[0] is the most likely one given the other parameters, in the directions where the new data tell it
        more closely than the spread of the old smoothed states. In the others it is the mean of those states, and has
        no standard error.

        New labels are read as the old ones were, so ``01/12/2009`` keeps the old order of day and month. Carrying the
        trend across a gap longer than the old sample draws a warning; to count from 1 again, pass ``endog.to_numpy()``.
        Channels with wholly other names are matched by position, with a warning; `append` and `extend` refuse them.
        """
        old, context = self.model, {"earlier": None} if copy_initialization else UNRELATED
        model = old._clone(endog, exog, kwargs, **context)
        if (earlier := self._labels.time_before(model._spec.labels)) is not None:
            context = context | {"earlier": earlier}
            model = old._clone(endog, exog, kwargs, **context)
        spec = model._spec
        check_widths(self._spec.observations, spec.observations)
        labels, has_slope = spec.labels, spec.options.get("trend") == "ct"
        follows_calendar = has_slope or (spec.options.get("volatility") == "smooth" and not refit)
        before = self._labels.rows_before(labels) if follows_calendar else None
        shift = 0 if before is None else self._spec.context.offset + before - spec.context.offset
        estimate = self._estimate
        if model.k_params != len(estimate.params):
            return self._carried(model)  # which refuses
        if shift and refit:
            # A new fit counts time from its own first row, so only its starting values move along the trend.
            const, slope = spec.structure.patterns.obs_input[:, :2].T
            moved = estimate.params + shift * np.bincount(const, estimate.params[slope], model.k_params)
            estimate = replace(estimate, params=moved)
        elif shift:
            model = old._clone(endog, exog, kwargs, **(context | {"offset": spec.context.offset + shift}))
        is_same = self._spec.context.start is None and labels.keys is None and starts_alike(old.endog, model.endog)
        is_afresh = not (copy_initialization or is_same) and self._labels.keys is None and not self._labels.breaks
        first = model._first_state(estimate.params, estimate.fixed, old) if is_afresh else None
        if first is not None:
            source = self._covariance
            estimate = replace(estimate, params=first.params, first_state=first, covariance=None, source=source)
        is_settled = copy_initialization or first is not None or "initial_state" in kwargs
        keeps_initial = not is_settled and spec.initial == "known" and "initial_state" in spec.options
        notes = applied_notes(self._labels, labels, has_slope, keeps_initial, self._spec.context.offset)
        if first is not None and (labels.keys is not None or labels.breaks) and not spec.context.random_start:
            notes.append(
                Note(f"{APPLIED}, all panels share one x[0]. Apply the results to each in turn.", "ValueWarning")
            )
        announce([] if refit else notes, 2)
        estimate = replace(estimate, record=estimate.record.without(APPLIED).noting(*notes))
        return self._carried(model, refit, fit_kwargs, estimate)

    def append(
        self,
        endog: Any,
        exog: Any = None,
        refit: bool = False,
        fit_kwargs: dict[str, Any] | None = None,
        copy_initialization: bool = False,
        **kwargs: Any,
    ) -> Self:
        """Return the results on the data followed by new rows, otherwise as `apply`.

        With panels, rows continue the panel of the same label, and a new label adds a panel.
        """
        return self._carried(self.model._appended(endog, Future(exog, kwargs)), refit, fit_kwargs)

    def extend(self, endog: Any, exog: Any = None, fit_kwargs: dict[str, Any] | None = None, **kwargs: Any) -> Self:
        """Return the results on new rows alone, with the filter carrying on from the last row."""
        self._labels.require_single("extend")
        return self._carried(self.model._resumed(self.params, endog, Future(exog, kwargs)), False, fit_kwargs)

    def panel(self, label: Any) -> Self:
        """Return the results on one panel, with the shared parameters."""
        return self._carried(self.model._panel(self._labels.panel_number(label), self.params))

    def _covering(self, first: int, stop: int, future: Future) -> tuple[Self, int]:
        """Return results whose rows include `first` to `stop` - 1, and the number of rows before theirs."""
        model, before = self.model._covering(self.params, first, stop, future)
        return self if model is self.model else unwrap(self._carried(model)), before

    def _panel_calls(self, kwargs: dict[str, Any]) -> list[tuple[Self, dict[str, Any]]]:
        dimensions = {"exog": 2} | {name: values.ndim for name, values in self._spec.paths.items()}
        per_panel = each_panel(kwargs, dimensions, self._labels)
        return [(unwrap(self._carried(self.model._panel(i, self.params))), own) for i, own in enumerate(per_panel)]

    def get_prediction(
        self,
        start: Any = None,
        end: Any = None,
        dynamic: Any = False,
        information_set: str = "predicted",
        signal_only: bool = False,
        index: pd.Index | None = None,
        exog: Any = None,
        **kwargs: Any,
    ) -> PredictionResults | PanelPrediction:
        """Predict in and beyond the sample, with variances, as statsmodels does.

        Rows beyond the sample need `exog`, and any time-varying matrix as a keyword with time first. With
        panels, `start` and `end` count within each; `exog` is shared by them, or a list or MultiIndex frame.
        """
        kwargs["exog"] = exog
        if self._labels.keys is not None:
            options = (start, end, dynamic, information_set, signal_only, index)
            parts = [one.get_prediction(*options, **own) for one, own in self._panel_calls(kwargs)]
            return PanelPrediction(parts, self._labels)
        rows, future = self.model._prediction_rows(start, end, dynamic, index), take_future(self._spec.paths, kwargs)
        if kwargs:
            hint = ", and a volatility only if it has regimes" * ("volatility" in kwargs)
            raise TypeError(f"unexpected arguments {list(kwargs)}; only time-varying matrices take new values{hint}")
        return self._predict(rows, future, information_set, signal_only)

    def _predict(
        self, rows: PredictionRows, future: Future, information_set: str, signal_only: bool
    ) -> PredictionResults:
        first, stop, unseen, index = rows
        results, before = self._covering(first if unseen is None else min(first, unseen), stop, future)
        dynamic = False if before or unseen is None else unseen - first
        options = (first - before, stop - before - 1, dynamic, information_set, signal_only, index)
        return results._plain_prediction(*options)

    def get_forecast(
        self, steps: Any = 1, signal_only: bool = False, **kwargs: Any
    ) -> PredictionResults | PanelPrediction:
        """Forecast `steps` rows, or up to a date, with variances; with panels, from the end of each."""
        if self._labels.keys is not None:
            parts = [one.get_forecast(steps, signal_only, **own) for one, own in self._panel_calls(kwargs)]
            return PanelPrediction(parts, self._labels)
        if isinstance(steps, int | float | np.number):
            steps = self.nobs + check_count("steps", steps, 1) - 1
        return self.get_prediction(self.nobs, steps, signal_only=signal_only, **kwargs)

    def forecast(self, steps: Any = 1, signal_only: bool = False, **kwargs: Any) -> Any:
        """Return the mean of `get_forecast`."""
        return self.get_forecast(steps, signal_only, **kwargs).predicted_mean

    def simulate(self, nsimulations: int, *args: Any, **kwargs: Any) -> Any:
        """Simulate from the fitted model as statsmodels does; with panels, one series for each."""
        kwargs = dict(zip(SIMULATE_ARGUMENTS, args, strict=False)) | kwargs
        seed = kwargs.pop("random_state", kwargs.pop("rng", None))
        kwargs["rng"] = seed if isinstance(seed, np.random.RandomState) else np.random.default_rng(seed)
        if self._labels.keys is None:
            return self.model._simulate(self.params, nsimulations, kwargs, given_past=True)
        return stack_panels([one.simulate(nsimulations, **own) for one, own in self._panel_calls(kwargs)], self._labels)

    def impulse_responses(
        self, steps: int = 1, impulse: Any = 0, orthogonalized: bool = False, cumulative: bool = False, **kwargs: Any
    ) -> np.ndarray:
        """Return the channels' responses to a state shock, given by position or name."""
        options = (steps, impulse, orthogonalized, cumulative)
        return np.asarray(self.model.impulse_responses(self.params, *options, includes_fixed=True, **kwargs))

    def news(self, comparison: Any, *args: Any, **kwargs: Any) -> NewsResults:
        """Split the change in forecasts between two data sets by updates and revisions, with statsmodels' arguments."""
        # statsmodels compares the two results on equal rows, which cover both samples and the impact dates.
        options = inspect.signature(MLEResults.news).bind(self, comparison, *args, **kwargs).arguments
        given = options.pop("kwargs", {}) | {"exog": options.pop("exog", None)}
        previous, updated, is_data = self._in_order(comparison, options.get("comparison_type"), **given)
        dates = (options.pop(name, None) for name in ("impact_date", "start", "end", "periods"))
        first, last, _ = get_impact_dates(previous.model, updated.model, *dates)
        after = updated._covering(0, last + 1, take_future(updated._spec.paths, {} if is_data else given))[0]
        model, new = after.model, slice(previous.nobs, None)
        known = {name: values[new] for name, values in after._spec.paths.items()}
        rows = Future(model.exog[new] if model.k_exog else None, known)
        before = previous._covering(0, after.nobs, rows)[0] if after.nobs > previous.nobs else previous
        details = options.get("revisions_details_start", False)
        if details is False or (isinstance(details, int) and details < 0):
            options["revisions_details_start"] = previous.nobs + details
        options |= {"self": before, "comparison": after, "comparison_type": "updated", "start": first, "end": last}
        found = MLEResults.news(**options)
        if not isinstance(found, NewsResults):
            return found
        found.__class__, found.model, found.previous, found.updated = EscapedNews, self, previous, updated
        if not (
            np.array_equal(before.params, after.params)
            and _have_equal_inputs(before._spec.dataset, after._spec.dataset)
        ):
            message = "The two results differ in their parameters or inputs, whose effect is in no update or revision."
            warnings.warn(message, ValueWarning, stacklevel=2)
        return found

    def bootstrap(
        self,
        n_boot: int = 200,
        n_jobs: int | None = None,
        rng: Seed = None,
        *,
        method: str = "innovations",
        disp: bool | None = None,
    ) -> BootstrapResults:
        """Refit the model to resampled data with the same gaps, panels and regressors.

        Parameters
        ----------
        n_boot : int
            Number of replicates.
        n_jobs : int, optional
            Workers, through joblib. The result depends on `rng` alone.
        rng : int or numpy.random.Generator, optional
            Seed; 0 by default.
        method : {"innovations", "parametric"}
            Resample the standardized forecast errors (Stoffer and Wall 1991), or draw Gaussian ones.
        disp : bool, optional
            Whether to show progress. By default a terminal or notebook shows it after three seconds.

        Returns
        -------
        BootstrapResults
        """
        n_boot, fixed = check_count("n_boot", n_boot, 2), self._estimate.fixed
        if method not in ("innovations", "parametric"):
            raise ValueError(f'method must be "innovations" or "parametric", not {method!r}')
        errors = self.standardized_forecasts_error.T if method == "innovations" else None
        with showing(disp):
            objective = self.model._for_resampling(self.params, fixed)
            estimate = pd.Series(self.params, self.model.param_names)
            return bootstrap(objective, estimate, self._spec.free(fixed), errors, n_boot, n_jobs, rng)

    def save(self, fname: str | os.PathLike[str], remove_data: bool = False) -> None:
        """Write the results and their data to a file that `statespace_em.load` opens without running code."""
        storage.note_data_stay(remove_data)
        model, estimate = self.model, self._estimate
        found = self._covariance() if estimate.source else estimate.covariance
        endog, exog = self._spec.observations.as_given()
        state = {
            "endog": endog,
            "exog": exog,
            "fs": None if self._spec.options.get("fs") else self._labels.fs,
            "marks": {key: value for key, value in getattr(endog, "attrs", {}).items() if key != RATE},
            "options": self._spec.options | self._spec.given_paths,
            "context": self._spec.context.saved(),
            "params": pd.Series(self.params, model.param_names, dtype=float),
            "fixed": list(estimate.fixed.items()),
            "cov_type": estimate.cov_type,
            "cov": None if found is None else found.saved(),
            "cov_notes": [] if found is None else list(found.notes),
        }
        storage.write(fname, type(model), state | estimate.record.saved())

    @staticmethod
    def _restore(model_class: type[Model], state: dict[str, Any]) -> "Results":
        context, exog = Context.restored(state["context"]), state["exog"]
        if state["format_version"] < 3 and isinstance(exog, pd.DataFrame) and are_default_names(exog.columns, "x"):
            exog = exog.to_numpy()
        if state.get("fs"):
            state["endog"] = pd.DataFrame(state["endog"])
            state["endog"].attrs[RATE] = state["fs"]
        if state.get("marks"):
            state["endog"].attrs.update(state["marks"])
        try:
            model = model_class._create(context, state["endog"], exog, state["options"])
        except ValueError:
            model = model_class._create(replace(context, is_lenient=True), state["endog"], exog, state["options"])
            announce(model._input_notes, 5)
        notes, params = [Note(*note) for note in state["cov_notes"]], model._read_params(state["params"].to_numpy())
        found = None if state["cov"] is None else Covariance.restored(state["cov"], model.k_params, notes)
        return model._wrap(Estimate(params, dict(state["fixed"]), state["cov_type"], FitRecord.restored(state), found))

    load = staticmethod(storage.load)
