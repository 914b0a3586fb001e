"""Results of the linear models: matrices, states, predictions and the bootstrap."""

import warnings
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import OutputWarning, PrecisionWarning

from statespace_em.data.times import following
from statespace_em.engine import LOGLIKE, System
from statespace_em.estimation.coordinates import semidefinite_cholesky
from statespace_em.estimation.em import check_count
from statespace_em.framework.bootstrap import BootstrapResults, bootstrap
from statespace_em.framework.inference import Note
from statespace_em.framework.model_adapter import unwrap
from statespace_em.framework.panel_prediction import PanelPrediction, each_panel, stack_panels
from statespace_em.framework.results import Estimate, Matrices, Results


def _smoother_output(name: str) -> Any:
    def compute(self: "LinearResults") -> Any:
        parts: list[Any] = [getattr(one, name, None) for one in self._passes]
        if len(parts) == 1 or parts[0] is None:
            return parts[0]
        return np.concatenate([part[..., : one.nobs] for part, one in zip(parts, self._passes, strict=True)], axis=-1)

    compute.__doc__ = f"``{name}`` of statsmodels' smoother, with time last and panels end to end."
    return cached_property(compute)


class _States:
    """Labelled states, as in statsmodels: ``predicted``, ``filtered`` and ``smoothed``, each also with ``_cov``."""

    def __init__(self, results: "LinearResults") -> None:
        self._results = results

    def __dir__(self) -> list[str]:
        return [kind + part for kind in ("predicted", "filtered", "smoothed") for part in ("", "_cov")]

    def __getattr__(self, name: str) -> Any:
        if name not in self.__dir__():
            raise AttributeError(name)
        results, (kind, _, cov) = self._results, name.partition("_")
        labels, names = results._labels, results.model.state_names
        values = np.moveaxis(getattr(results, f"{kind}_state{'_cov' if cov else ''}"), -1, 0)
        if labels.kind == "array":
            return values
        values, index = labels.to_input(values), labels.index
        if len(values) > len(index):
            index = labels.times[0].append(following(labels.past(), 1))
        if not cov:
            return pd.DataFrame(values, index, names)
        rows = index.repeat(len(names))
        levels = [np.tile(names, len(index)), *(rows.get_level_values(i) for i in range(rows.nlevels))]
        return pd.DataFrame(values.reshape(-1, len(names)), pd.MultiIndex.from_arrays(levels), names)


class LinearResults(Results):
    """The results of a linear Gaussian model.

    Attributes
    ----------
    engine_path : {"lagged", "steady", "full"}
        How the engine evaluates these parameters: from lagged products, by streaming with steady gains on some
        rows, or by the full recursion.
    """

    def __init__(self, model: Any, estimate: Estimate) -> None:
        n_diffuse = model.k_states * len(model._dataset.lengths) * (model._initial == "diffuse")
        super().__init__(model, estimate, n_diffuse)

    def _loglike(self) -> float:
        evaluation = self.model._problem().evaluate(self.params, LOGLIKE)
        self.engine_path = self.mle_retvals["engine_path"] = evaluation.path
        return evaluation.llf

    def _summary_rows(self) -> tuple[str, list[tuple[str, str]]]:
        return type(self.model).__name__, [("Engine path:", self.engine_path)]

    def _model_notes(self) -> list[Note]:
        model = self.model
        if model._initial != "diffuse" or (model._structure.patterns.transition < 0).all():
            return []
        waits = [
            np.isnan(model.endog[start:stop]).argmin(axis=0).max() for start, stop in pairwise(self._labels.starts)
        ]
        text = (
            "Some channels start with missing rows. Under a diffuse start each such row pulls the estimated "
            'transition towards zero; drop those rows, or choose initial_state="estimated" or "stationary".'
        )
        return [Note(text, "EstimationWarning")] if sum(waits) > max(0.005 * self.nobs, 1) else []

    @property
    def _system(self) -> System:
        return self.model._structure.system(self.params)

    @property
    def matrices(self) -> Matrices:
        """Copies of ``transition``, ``design``, ``selection``, ``state_cov`` and ``obs_cov`` at the estimates."""
        system = self._system
        selection, state_cov = self.model._shocks(self.params)
        constant = Matrices(system.transition, system.design, selection, state_cov, system.obs_cov)
        varying = self.model._dataset.varying
        return Matrices(*(np.array(varying.get(name, value)) for name, value in constant._asdict().items()))

    @cached_property
    def nobs_diffuse(self) -> int:  # type: ignore[override]
        """Rows of a single series that only pin down a diffuse first state."""
        if self.model._initial != "diffuse" or self._labels.keys is not None:
            return 0
        return int(np.isnan(self._traced("standardized")[:, 0]).sum())

    @cached_property
    def _passes(self) -> list[Any]:
        with warnings.catch_warnings():
            # It concerns smoothed_measurement_disturbance_cov, which is computed without statsmodels here.
            warnings.simplefilter("ignore", OutputWarning)
            passes = [ssm.smooth() for ssm in self.model._representations(self.params)]
        if not abs(sum(one.llf for one in passes) - self.llf) <= 1e-5 * (abs(self.llf) + self.nobs):
            warnings.warn(
                "statsmodels' smoother does not reproduce the likelihood, so its arrays are unreliable here. It has "
                "absolute thresholds, so rescale the data to a variance near 1; and it loses digits on filtered data.",
                PrecisionWarning,
                stacklevel=4,
            )
        return passes

    @property
    def smoother_results(self) -> Any:
        """Statsmodels' smoother output, computed on first use."""
        if self._labels.keys is not None:
            raise ValueError(
                "this needs statsmodels' smoother, which takes one series; call it on results.panel(label)"
            )
        return self._passes[0]

    @cached_property
    def smoothed_state(self) -> np.ndarray:
        """Smoothed states, with time last and panels end to end."""
        return self._traced("state").T

    @cached_property
    def smoothed_state_cov(self) -> np.ndarray:
        """Their covariances."""
        return self._traced("state_cov").T

    @cached_property
    def smoothed_measurement_disturbance_cov(self) -> np.ndarray:
        """Covariances of the smoothed observation noise, with time last and panels end to end."""
        design, obs_cov = self.matrices.design, self.matrices.obs_cov
        seen = ~np.isnan(self.model.endog)
        both = seen[:, :, None] & seen[:, None, :]
        # An observed cell's noise is as uncertain as its signal; a missing cell's follows by regression.
        scale = np.sqrt(np.diagonal(obs_cov, axis1=-2, axis2=-1)) + 1e-150
        units = scale[..., :, None] * scale[..., None, :]
        spread = obs_cov @ (np.linalg.pinv(obs_cov * both / units, hermitian=True) / units * both)
        signal_cov = design @ self.smoothed_state_cov.T @ np.swapaxes(design, -1, -2)
        return (obs_cov + spread @ (signal_cov - obs_cov) @ spread.swapaxes(1, 2)).T

    filtered_state = _smoother_output("filtered_state")
    filtered_state_cov = _smoother_output("filtered_state_cov")
    predicted_state = _smoother_output("predicted_state")
    predicted_state_cov = _smoother_output("predicted_state_cov")
    predicted_diffuse_state_cov = _smoother_output("predicted_diffuse_state_cov")
    forecasts_error_cov = _smoother_output("forecasts_error_cov")
    forecasts_error_diffuse_cov = _smoother_output("forecasts_error_diffuse_cov")
    scaled_smoothed_estimator = _smoother_output("scaled_smoothed_estimator")
    scaled_smoothed_estimator_cov = _smoother_output("scaled_smoothed_estimator_cov")
    smoothing_error = _smoother_output("smoothing_error")
    smoothed_state_autocov = _smoother_output("smoothed_state_autocov")
    smoothed_measurement_disturbance = _smoother_output("smoothed_measurement_disturbance")
    smoothed_state_disturbance = _smoother_output("smoothed_state_disturbance")
    smoothed_state_disturbance_cov = _smoother_output("smoothed_state_disturbance_cov")

    @property
    def states(self) -> Any:
        """Labelled ``predicted``, ``filtered`` and ``smoothed`` states, and each with ``_cov``."""
        return _States(self)

    def _final_moments(self) -> tuple[np.ndarray, ...]:
        final = self.model._trace(self.params, "final")
        root = semidefinite_cholesky(final["final_cov"][0])
        return final["final_state"][0], root @ root.T

    def _covering(self, first: int, stop: int, kwargs: dict[str, Any]) -> tuple["LinearResults", int]:
        """Return results whose rows include `first` to `stop` - 1, and the number of rows before theirs."""
        steps = stop - self.nobs
        exog, options = self.model._future(kwargs, steps)
        if steps <= 0:
            return self, 0
        if first >= self.nobs:
            return unwrap(self.extend(self.model._blank(steps), exog, **options)), self.nobs
        return unwrap(self.append(self.model._blank(steps), exog, **options)), 0

    def _panel_calls(self, kwargs: dict[str, Any]) -> list[tuple[Any, dict[str, Any]]]:
        dimensions = {"exog": 2} | {name: values.ndim for name, values in self.model._varying_options().items()}
        per_panel = each_panel(kwargs, dimensions, self._labels)
        return [(unwrap(self._carried(self.model._panel(number))), own) for number, own in enumerate(per_panel)]

    def get_prediction(
        self,
        start: Any = None,
        end: Any = None,
        dynamic: Any = False,
        information_set: str = "predicted",
        signal_only: bool = False,
        index: Any = None,
        exog: Any = None,
        **kwargs: Any,
    ) -> Any:
        """Predict in and beyond the sample, with variances, as statsmodels does.

        Rows beyond the sample need `exog`, and any time-varying matrix as a keyword with time first. With
        panels, `start` and `end` count within each; `exog` is shared by them, or a list or MultiIndex frame.
        """
        kwargs["exog"] = exog
        if self._labels.keys is not None:
            options = (start, end, dynamic, information_set, signal_only, index)
            parts = [one.get_prediction(*options, **own) for one, own in self._panel_calls(kwargs)]
            return PanelPrediction(parts, self._labels)
        first, stop = self.model._span(start, end)
        if not isinstance(dynamic, bool | int | np.integer | None):
            dynamic = self.model._position(dynamic) - first
        index = self.model._row_labels(first, stop) if index is None else index
        results, before = self._covering(first, stop, kwargs)
        if before:
            dynamic = False
        if kwargs:
            raise TypeError(f"unexpected arguments {list(kwargs)}; only time-varying matrices take new values")
        return Results.get_prediction(
            results, first - before, stop - before - 1, dynamic, information_set, signal_only, index
        )

    def get_forecast(self, steps: Any = 1, signal_only: bool = False, **kwargs: Any) -> Any:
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
        names = ("measurement_shocks", "state_shocks", "initial_state", "anchor", "repetitions", "exog")
        kwargs = dict(zip(names, args, strict=False)) | kwargs
        seed = kwargs.pop("random_state", kwargs.pop("rng", None))
        rng = seed if isinstance(seed, np.random.RandomState) else np.random.default_rng(seed)
        if self._labels.keys is not None:
            parts = [one.simulate(nsimulations, rng=rng, **own) for one, own in self._panel_calls(kwargs)]
            return stack_panels(parts, self._labels)
        first = self.model._anchor(kwargs.pop("anchor", None))
        if not 0 <= first <= self.nobs:
            raise ValueError("anchor must lie within the sample or at its end")
        results, before = self._covering(first, first + check_count("nsimulations", nsimulations, 1), kwargs)
        if kwargs.get("initial_state") is None:
            mean, cov = results.model._state_before(self.params, first - before)
            draws = rng.standard_normal((len(mean), kwargs.get("repetitions") or 1))
            kwargs["initial_state"] = mean[:, None] + semidefinite_cholesky(cov) @ draws
        return results.model.simulate(
            self.params, nsimulations, anchor=first - before, includes_fixed=True, rng=rng, **kwargs
        )

    def impulse_responses(
        self,
        steps: int = 1,
        impulse: Any = 0,
        orthogonalized: bool = False,
        cumulative: bool = False,
        **kwargs: Any,
    ) -> np.ndarray:
        """Return the channels' responses to a state shock, given by position or name."""
        options = (steps, impulse, orthogonalized, cumulative)
        return np.asarray(self.model.impulse_responses(self.params, *options, includes_fixed=True, **kwargs))

    def bootstrap(
        self,
        n_boot: int = 200,
        n_jobs: int | None = None,
        rng: Any = None,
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
        return bootstrap(self, n_boot, n_jobs, rng, method, disp)
