"""The results of `PenalizedLDS`."""

import os
from dataclasses import fields, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.iolib.summary import Summary

from statespace_em.analysis.dynamics import spectral_radius
from statespace_em.base.results import Matrices
from statespace_em.data.arguments import check_count, listing
from statespace_em.data.labels import Labels
from statespace_em.data.observations import TRENDS, Observations, concatenate, conform, panel_order, read_following
from statespace_em.data.panels import read_panels
from statespace_em.data.times import lenient, regular_time
from statespace_em.models.penalized_lds.channels import Channels, departing, spans
from statespace_em.models.penalized_lds.collapse import Collapser
from statespace_em.models.penalized_lds.forecast import PenalizedLDSForecast, channel_means
from statespace_em.models.penalized_lds.parameters import (
    NOISE_FLOOR,
    WideParams,
    penalty,
    state_names,
    symmetric_root,
    to_public,
)
from statespace_em.models.penalized_lds.summary import MOST_ROWS, summarize_wide
from statespace_em.models.penalized_lds.threads import using_threads
from statespace_em.plotting import states as figures
from statespace_em.plotting.canvas import Figure
from statespace_em.reporting import storage
from statespace_em.reporting.applied import APPLIED, applied_notes, starts_alike
from statespace_em.reporting.figures import SeriesResults
from statespace_em.reporting.notes import Note, announce, counted, evoked_notes, input_notes
from statespace_em.reporting.record import FitRecord

if TYPE_CHECKING:
    from statespace_em.models.penalized_lds.model import PenalizedLDS

# A state is unused if its shares of the channels' variances add up to less than this.
_UNUSED = 1e-6
_IGNORED = "channels that were set aside have other values in these data, which are ignored"


def _checked(labels: Labels) -> Labels:
    """Return saved labels with their times read as they are today."""
    return replace(labels, times=[regular_time(time, "endog") for time in labels.times]).after(labels.earlier)


class PenalizedLDSResults(SeriesResults):
    """The results of `PenalizedLDS`. Tables of rows by channels are computed when first used.

    Attributes
    ----------
    model : PenalizedLDS
        The model.
    llf, objective : float
        The log-likelihood, and the log-likelihood less the penalties.
    nobs : int
        Number of rows.
    em_history : DataFrame
        ``llf``, ``penalty`` and ``objective`` at the start, row 0, and after each iteration.
    mle_retvals : dict
        ``converged``, the ``reason`` for stopping, ``iterations``, how many of them were ``float32_iterations``, and
        ``start_objectives``, reached from each start.
    mle_settings : dict
        The options of the fit.
    """

    def __init__(self, model: "PenalizedLDS", flat: np.ndarray, record: FitRecord) -> None:
        self.model, self._flat, self._record, self.nobs = model, flat, record, model.nobs
        self._wide, self._labels, self._shape = model._wide, model._labels, model._shape
        self._channels, self._states = self._wide.channels, state_names(model.k_states)
        self.em_history, self.mle_retvals, self.mle_settings = record.history, dict(record.retvals), record.settings
        with using_threads(self._wide.cells):
            self._smoothed = Collapser(self._wide, model.k_states).smooth(self._params)
        self.llf = self._smoothed.llf
        weights = model.transition_penalty, model.design_penalty
        self.objective = self.llf - penalty(self._params, self._channels.spread, *weights)

    def __getstate__(self) -> dict[str, Any]:
        return storage.without_cache(self)

    @property
    def _params(self) -> WideParams:
        return self._shape.view(self._flat)

    def _every_channel(self, standardised: np.ndarray) -> np.ndarray:
        """Return rows for the used channels in the units of the data, with zeros for the other channels."""
        used, spread = self._channels.used, self._channels.spread
        out = np.zeros((self.model.k_endog, standardised.shape[1]))
        for span in spans(*standardised.shape):
            out[used[span]] = standardised[span] * spread[span, None]
        return out

    @cached_property
    def params(self) -> Any:
        """All parameters of the channels that were not set aside, in the order of ``model.param_names``."""
        values = to_public(self._params, self._channels, self.model._has_initial_cov)
        return values if self._labels.kind == "array" else pd.Series(values, self.model.param_names, copy=False)

    @property
    def transition(self) -> pd.DataFrame:
        """The transition, with targets down the rows and sources along the columns."""
        return pd.DataFrame(self._params.transition, self._states, self._states, copy=True)

    @cached_property
    def loadings(self) -> pd.DataFrame:
        """The design, channels by states, with zeros for the channels that were set aside."""
        return pd.DataFrame(self._every_channel(self._params.design), self._labels.columns, self._states, copy=False)

    @property
    def trend_coefs(self) -> pd.DataFrame:
        """Each channel's coefficients on the trend, whose time counts from 1 in each panel."""
        values = self._channels.baseline + self._every_channel(self._params.trend)
        return pd.DataFrame(values, self._labels.columns, TRENDS[self.model.trend])

    @property
    def obs_var(self) -> pd.Series:
        """Each channel's noise variance, zero for those that were set aside."""
        values = self._every_channel((self._params.noise * self._channels.spread)[:, None])
        return pd.Series(values[:, 0], self._labels.columns, name="obs_var")

    @property
    def first_state(self) -> tuple[np.ndarray, np.ndarray]:
        """Mean and covariance of the state in the first row of a panel, before that row is seen."""
        params = self._params
        carried = params.transition @ params.initial_root
        return params.first_mean.copy(), np.eye(len(carried)) + carried @ carried.T

    @cached_property
    def matrices(self) -> Matrices:
        """The system matrices. ``obs_cov`` is a SciPy sparse array, since it has channels squared entries."""
        transition, design, m = self._params.transition.copy(), self.loadings.to_numpy(), self.model.k_states
        return Matrices(transition, design, np.eye(m), np.eye(m), sparse.diags_array(self.obs_var.values, format="csr"))

    @property
    def states(self) -> Any:
        """The smoothed states, on the rows of `endog`."""
        return self._labels.wrap(self._smoothed.state.copy(), self._states)

    def _means(self, states: np.ndarray) -> np.ndarray:
        return channel_means(self._params, self._channels, states, self._wide.u)

    @cached_property
    def signal(self) -> Any:
        """The smoothed channels without observation noise, trend included, labelled like `endog`."""
        return self._labels.wrap(self._means(self._smoothed.state))

    @cached_property
    def fittedvalues(self) -> Any:
        """One-step forecasts, labelled like `endog`."""
        return self._labels.wrap(self._means(self._smoothed.predicted))

    @cached_property
    def resid(self) -> Any:
        """One-step forecast errors, labelled like `endog`."""
        errors, wide = self._means(self._smoothed.predicted), self._wide
        for panel, rows in zip(wide.panels, np.split(errors, wide.starts[1:-1]), strict=True):
            np.subtract(panel, rows, out=rows)
        return self._labels.wrap(errors)

    @property
    def df_model(self) -> int:
        """Nonzero parameters, less the rotations that the likelihood ignores. The ridge penalty does not count."""
        (m, n, k), pairs = self._shape, self.model.k_states * (self.model.k_states - 1) // 2
        links = np.count_nonzero(self._params.transition)
        return int(links + n * (m + k + 1) + m + self.model._has_initial_cov * (pairs + m) - pairs)

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return -2 * self.llf + 2 * self.df_model

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, which counts rows."""
        return float(-2 * self.llf + np.log(self.nobs) * self.df_model)

    @property
    def constant_channels(self) -> pd.Index:
        """The channels that were set aside because they equal their trend, or a constant, in every row."""
        aside = ~self._channels.empty
        aside[self._channels.used] = False
        return self._labels.columns[aside]

    @property
    def empty_channels(self) -> pd.Index:
        """The channels that were set aside because they have no observation. Their signal and forecasts are NaN."""
        return self._labels.columns[self._channels.empty]

    def _notes(self) -> list[Note]:
        notes, params = input_notes(self._labels, self._wide.panels[0], self._channels.used), self._params
        notes += evoked_notes(self._labels, self._wide.panels, self._wide.u) + self._record.notes
        notes += counted(self.constant_channels, "constant channels were set aside")
        notes += counted(self.empty_channels, "channels without observations were set aside, and their signal is NaN")
        notes += counted(self.skipped_panels, "empty panels were skipped")
        exact = self._labels.columns[self._channels.used[params.noise < 1.01 * NOISE_FLOOR]]
        if len(exact):
            text = (
                f"The states reproduce {len(exact)} channels exactly, so their noise variance is at its floor and "
                f"the likelihood may depend on that floor: {listing(list(exact))}. Look for duplicated channels."
            )
            notes.append(Note(text, "EstimationWarning"))
        signal = np.einsum("ta,ta->a", self._smoothed.state, self._smoothed.state) / self.nobs + 1
        unused = np.flatnonzero(np.einsum("ja,ja->a", params.design, params.design) * signal < _UNUSED)
        if len(unused):
            text = (
                f"{len(unused)} of the {len(signal)} states have no loadings to speak of, so their dynamics mean "
                f"nothing: {listing([self._states[i] for i in unused])}. Lower design_penalty or k_states."
            )
            notes.append(Note(text, "EstimationWarning"))
        radius = spectral_radius(params.transition)
        if radius >= 1:
            text = (
                f"The transition has an eigenvalue of modulus {radius:.4f}, so long forecasts grow without bound. "
                "Detrend the data or raise transition_penalty."
            )
            notes.append(Note(text, "EstimationWarning"))
        return notes

    @property
    def notes(self) -> list[str]:
        """Every doubt about the result, as `summary` states them."""
        return [note.text for note in self._notes()]

    def summary(self, title: str = "Penalized LDS Results") -> Summary:
        """Return a statsmodels summary of the fit and the leading states, with every note."""
        channels, labels = self._channels, self._labels
        loadings = self._params.design[:, :MOST_ROWS] * channels.spread[:, None]
        names = [labels.names[j] for j in channels.used]
        return summarize_wide(self, self._record.verdict, len(labels.times), loadings, names, title)

    def _signal_moments(self, channels: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        wide, loadings = self._wide, self.loadings.to_numpy()[channels]
        with using_threads(wide.cells):
            covs = Collapser(wide, self.model.k_states).state_covs(self._params)
        variance = np.einsum("ja,tab,jb->tj", loadings, covs, loadings, optimize=True)
        observed = np.concatenate([run[:, channels] for run in wide.panels])
        return observed, np.asarray(self.signal).reshape(self.nobs, -1)[:, channels], variance

    def get_forecast(self, steps: int = 1) -> PenalizedLDSForecast:
        """Return forecasts of the next `steps` rows of each panel, with ``se_mean`` and ``conf_int``."""
        parts = self._params, self._channels, self._smoothed, self._labels, self.model.trend
        return PenalizedLDSForecast(*parts, check_count("steps", steps, 1))

    def forecast(self, steps: int = 1) -> Any:
        """Return the means of the next `steps` rows of each panel."""
        return self.get_forecast(steps).predicted_mean

    def _read(self, endog: Any) -> tuple[list[np.ndarray], Labels]:
        panels, labels = read_panels(conform(endog, self._labels.columns, "endog"))
        self._labels.check_rate(labels)
        if len(labels.columns) != self.model.k_endog:
            raise ValueError(f"the new endog has {len(labels.columns)} columns, but the model has {self.model.k_endog}")
        return panels, labels

    def _later(self, rows: int) -> tuple[WideParams, Channels]:
        """Return a copy of the parameters, and the channels, with time counted from `rows` rows further on."""
        params, channels = self._shape.view(self._flat.copy()), self._channels
        if self.model.trend == "ct":
            later = np.array([[1.0, 0.0], [rows, 1.0]])
            params.trend[:], channels = params.trend @ later, channels._replace(baseline=channels.baseline @ later)
        return params, channels

    def _carried(self, model: "PenalizedLDS", params: WideParams, notes: list[Note]) -> "PenalizedLDSResults":
        """Return the results of `params` for `model`, and announce the doubts about its data."""
        wide = model._wide
        moved = model._labels.columns[departing(wide.panels, model.trend, wide.channels)]
        if len(moved):
            text = f"{APPLIED}, {len(moved)} {_IGNORED}: {listing(list(moved))}. Use refit=True to model them."
            notes = [*notes, Note(text, "ValueWarning")]
        announce(notes, 3)
        note = Note("The parameters were estimated on other data and then applied to these.")
        return type(self)(model, params.flat, self._record.without(APPLIED).noting(note, *notes))

    def apply(
        self,
        endog: Any,
        refit: bool = False,
        fit_kwargs: dict[str, Any] | None = None,
        copy_initialization: bool = False,
    ) -> "PenalizedLDSResults":
        """Return the results of these parameters on other data, such as another subject's.

        Parameters
        ----------
        endog : array_like
            Data with the same channels, which are matched by name. Channels that were set aside stay so. Where the
            labels lie on the old calendar, the trend carries on.
        refit : bool
            Whether to fit the new data, starting from these parameters.
        fit_kwargs : dict, optional
            Arguments of that fit.
        copy_initialization : bool
            Whether to keep the mean of the first state. By default it is found afresh, unless the data start as the
            old ones did or the fit was to panels.
        """
        if fit_kwargs and not refit:
            raise ValueError("fit_kwargs needs refit=True")
        panels, labels = self._read(endog)
        labels = labels.after(self._labels.time_before(labels))
        params, channels = self._later(self._labels.rows_before(labels) or 0)
        model = self.model._on(panels, labels, channels)
        is_kept = copy_initialization or self._labels.keys is not None or bool(self._labels.breaks)
        if not (is_kept or (labels.keys is None and starts_alike(self._wide.panels[0], panels[0]))):
            states = self._smoothed.state[self._wide.seen_rows if self._wide.seen_rows.any() else slice(None)]
            with using_threads(model._wide.cells):
                params.first_mean[:] = Collapser(model._wide, model.k_states).first_mean(params, states)
        if refit:
            start = type(self)(model, params.flat, self._record)
            return partial(model.fit, start_params=start)(**(fit_kwargs or {}))
        notes = applied_notes(self._labels, labels, model.trend == "ct", is_kept and not copy_initialization)
        return self._carried(model, params, notes)

    def _following(self, endog: Any, keeps_text: bool = False) -> Any:
        described = Observations(np.empty((0, self.model.k_endog)), np.empty((0, 0)), self._labels, pd.Index([]))
        return read_following(described, endog, None, keeps_text)[0]

    def append(
        self, endog: Any, refit: bool = False, fit_kwargs: dict[str, Any] | None = None
    ) -> "PenalizedLDSResults":
        """Return the results on a copy of the data followed by new rows, otherwise as `apply`."""
        old = self._labels.as_given(np.concatenate(self._wide.panels))
        new = self._following(endog, keeps_text=True)
        whole = concatenate(old, new, panel_order(old, new))
        with lenient():  # the new rows have been checked, and the old ones may come from a saved file
            return self.apply(whole, refit, fit_kwargs, True)

    def extend(self, endog: Any) -> "PenalizedLDSResults":
        """Return the results on new rows alone, with the filter carrying on from the last row."""
        self._labels.require_single("extend")
        params, channels = self._later(len(self._wide.panels[-1]))
        params.first_mean[:] = params.transition @ self._smoothed.final_state[-1]
        params.initial_root[:] = symmetric_root(self._smoothed.final_cov[-1])
        panels, labels = self._read(self._following(endog))
        labels.require_unbroken("extend", "use append or apply on the fitted results")
        model = self.model._on(panels, labels.after(self._labels.times[0][-1:]), channels, has_cov=True)
        return self._carried(model, params, [])

    def panel(self, label: Any) -> "PenalizedLDSResults":
        """Return the results on one panel, with the shared parameters."""
        number = self._labels.panel_number(label)
        runs = slice(*np.searchsorted(self._labels.runs, self._labels.starts[number : number + 2]))
        own = self._labels.of_panel(number)
        return self._carried(self.model._on(self._wide.panels[runs], own, self._channels), self._params, [])

    def plot_scree(self, figsize: tuple[float, float] = (9.0, 3.5), *, ax: Any = None) -> Figure:
        """Draw ``model.scree``, and mark the number of states and the elbows."""
        return self.model.plot_scree(figsize, ax=ax)

    def plot_connectivity(self, figsize: tuple[float, float] = (6.0, 5.0), *, ax: Any = None) -> Figure:
        """Draw the transition as a matrix of links from sources to targets, with its exact zeros in grey."""
        return figures.plot_connectivity(self._params.transition, self._states, ax, figsize)

    def remove_data(self) -> None:
        """Free the tables that were computed on demand."""
        self.__dict__ = self.__getstate__()

    def save(self, fname: str | os.PathLike[str], remove_data: bool = False) -> None:
        """Write the results and their data to a file that `statespace_em.load` opens without running code."""
        storage.note_data_stay(remove_data)
        model = self.model
        state = {
            "panels": self._wide.panels,
            "labels": {part.name: getattr(self._labels, part.name) for part in fields(Labels)},
            "channels": self._channels._asdict(),
            "options": model._options,
            "has_initial_cov": model._has_initial_cov,
            "params": dict(zip(WideParams._fields[1:], self._params[1:], strict=True)),
        }
        storage.write(fname, type(model), state | self._record.saved())

    @classmethod
    def _restore(cls, model_class: type["PenalizedLDS"], state: dict[str, Any]) -> "PenalizedLDSResults":
        labels, channels = Labels(**state["labels"]), Channels(**state["channels"])
        try:
            labels = _checked(labels)
        except ValueError:
            with lenient():
                labels = _checked(labels)
            announce(input_notes(labels, state["panels"][0], ()), 5)
        model = model_class._create(state["panels"], labels, channels, state["options"], state["has_initial_cov"])
        params = model._shape.zeros()
        for name in WideParams._fields[1:]:
            getattr(params, name)[:] = state["params"][name]
        return cls(model, params.flat, FitRecord.restored(state))

    load = staticmethod(storage.load)
