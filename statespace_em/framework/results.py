"""What the results of every model with a likelihood share."""

import os
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from statespace_em.estimation.kronecker import Axes, Kronecker
from statespace_em.estimation.problem import LARGE
from statespace_em.estimation.progress import showing
from statespace_em.estimation.spread import Spread
from statespace_em.framework import storage
from statespace_em.framework.continuation import Context
from statespace_em.framework.inference import DESCRIPTIONS, Covariance, Note, covariance, listing
from statespace_em.framework.model_adapter import ResultsBase
from statespace_em.framework.summaries import grouped_parameters


class Matrices(NamedTuple):
    """The system matrices, with time first in any that vary.

    The state noise is ``selection @ w`` with ``w ~ N(0, state_cov)``.
    """

    transition: np.ndarray
    design: np.ndarray
    selection: np.ndarray
    state_cov: np.ndarray
    obs_cov: np.ndarray


@dataclass(frozen=True)
class Estimate:
    """Parameters and how they came about. `source` is the result they were carried over from, if any."""

    params: np.ndarray
    fixed: dict[int, float]
    cov_type: str
    history: pd.DataFrame = field(default_factory=lambda: pd.DataFrame({"llf": []}))
    retvals: dict[str, Any] = field(default_factory=lambda: {"converged": False, "reason": "not fitted"})
    settings: dict[str, Any] = field(default_factory=lambda: {"optimizer": None})
    notes: list[Note] = field(default_factory=list)
    covariance: Covariance | None = None
    source: "Results | None" = None


def _as_saved(found: Covariance) -> dict[str, Any]:
    spread = found.spread
    if spread is None:
        return {}
    parts: dict[str, Any] = {"matrix": spread.matrix, "extra": spread.extra, "shrinkage": found.shrinkage}
    if (factors := spread.kronecker) is not None:
        parts |= {"index": spread.index, "kronecker": [list(factors.rows), list(factors.columns), factors.prior]}
    return parts


def _from_saved(parts: dict[str, Any] | np.ndarray, size: int, notes: list[Note]) -> Covariance:
    if isinstance(parts, np.ndarray):  # format version 1
        return Covariance(Spread(parts), size, notes)
    if not parts:
        return Covariance(None, size, notes)
    factors = parts.get("kronecker")
    kronecker = factors and Kronecker(Axes(*factors[0]), Axes(*factors[1]), factors[2])
    return Covariance(
        Spread(parts["matrix"], parts.get("index"), kronecker, parts["extra"]), size, notes, parts["shrinkage"]
    )


def _covariance_property(cov_type: str) -> Any:
    def compute(self: "Results") -> np.ndarray:
        if cov_type == self.cov_type:
            return self.cov_params_default
        return self._announced(covariance(self.model, self.params, self._estimate.fixed, cov_type)).matrix

    compute.__doc__ = DESCRIPTIONS[cov_type]
    return cached_property(compute)


class Results(ResultsBase):
    """The results of a fit: everything of statsmodels' ``MLEResults``, with large arrays computed on use.

    Attributes
    ----------
    em_history : DataFrame
        The column ``llf`` at the start, row 0, and after each EM iteration of the start that won.
    mle_retvals : dict
        ``converged``, the ``reason`` for stopping, the counts ``iterations`` and ``em_iterations``, and after
        `fit` the log-likelihood reached from each start, ``start_llfs``.
    """

    nobs_diffuse = 0
    llf = 0.0

    def __init__(self, model: Any, estimate: Estimate, k_diffuse_states: int = 0) -> None:
        super().__init__(model, estimate.params.copy(), estimate.fixed, k_diffuse_states)
        self._estimate, self._labels = estimate, model._observations.labels
        self.em_history, self.mle_retvals, self.mle_settings = (
            estimate.history,
            dict(estimate.retvals),
            estimate.settings,
        )
        self.cov_type, self.cov_kwds = estimate.cov_type, {"description": DESCRIPTIONS[estimate.cov_type]}
        self.llf = self._loglike()

    def _loglike(self) -> float:
        return self.model._problem().loglike(self.params)

    def _announced(self, found: Covariance) -> Covariance:
        for note in found.notes:
            if note.warning:
                warnings.warn(note.text, note.category, stacklevel=5)
        return found

    @property
    def _covariance(self) -> Covariance:
        estimate = self._estimate
        found = estimate.covariance
        if found is None:
            if estimate.source is not None:
                found = estimate.source._covariance
            else:
                with showing(None):
                    found = self._announced(covariance(self.model, self.params, estimate.fixed, self.cov_type))
            self._estimate = replace(estimate, covariance=found, source=None)
        return found

    @property
    def cov_params_default(self) -> np.ndarray:
        """The covariance of the parameters that `cov_type` names."""
        return self._covariance.matrix

    @property
    def bse(self) -> np.ndarray:
        """The standard errors of the estimates."""
        with np.errstate(invalid="ignore"):
            return np.sqrt(self._covariance.variances)

    cov_params_approx = _covariance_property("approx")
    cov_params_whittle = _covariance_property("whittle")
    cov_params_oim = _covariance_property("oim")
    cov_params_opg = _covariance_property("opg")
    cov_params_robust_oim = _covariance_property("robust_oim")
    cov_params_robust_approx = _covariance_property("robust_approx")

    def _model_notes(self) -> list[Note]:
        """Return the doubts that are particular to the model; it must not trigger the covariance."""
        return []

    def _known_notes(self) -> list[Note]:
        found, skipped = self._estimate.covariance, self._labels.skipped
        notes = [*self._estimate.notes, *(found.notes if found else ()), *self._model_notes()]
        if skipped:
            notes.append(Note(f"{len(skipped)} empty panels were skipped: {listing(skipped)}.", "ValueWarning"))
        return notes

    @property
    def notes(self) -> list[str]:
        """Every doubt about the result, as `summary` states them."""
        _ = self._covariance
        return [note.text for note in self._known_notes()]

    @property
    def skipped_panels(self) -> list[Any]:
        """The labels of the panels that had no observations."""
        return list(self._labels.skipped)

    def _traced(self, name: str) -> np.ndarray:
        return self.model._trace(self.params, name)[name]

    @cached_property
    def signal(self) -> Any:
        """The smoothed series without observation noise, trend and regressors included, labelled like `endog`."""
        return self._labels.wrap(self._traced("signal"))

    @cached_property
    def forecasts(self) -> np.ndarray:
        """One-step forecasts, channels by rows."""
        return self._traced("forecast").T

    @cached_property
    def forecasts_error(self) -> np.ndarray:
        """One-step forecast errors, channels by rows, NaN where the data are missing."""
        return self.model.endog.T - self.forecasts

    @cached_property
    def standardized_forecasts_error(self) -> np.ndarray:
        """Whitened forecast errors, channels by rows, NaN where missing or still diffuse."""
        errors = self._traced("standardized")
        errors[np.isnan(self.model.endog)] = np.nan
        return errors.T

    @cached_property
    def llf_obs(self) -> np.ndarray:
        """Each row's term of the log-likelihood."""
        return self._traced("loglike")

    @cached_property
    def fittedvalues(self) -> Any:
        """One-step forecasts, labelled like `endog`."""
        return self._labels.wrap(self.forecasts.T)

    @cached_property
    def resid(self) -> Any:
        """One-step forecast errors, labelled like `endog`."""
        return self._labels.wrap(self.forecasts_error.T)

    @property
    def sse(self) -> float:
        """Sum of the squared forecast errors of the observed cells."""
        return float(np.nansum(self.forecasts_error**2))

    @property
    def mae(self) -> float:
        """Mean absolute forecast error of the observed cells."""
        return float(np.nanmean(np.abs(self.forecasts_error)))

    def test_serial_correlation(self, method: str | None, df_adjust: bool = False, lags: Any = None) -> np.ndarray:
        """Ljung-Box or Box-Pierce tests as in statsmodels, counting only pairs observed in one panel.

        Returns
        -------
        ndarray
            Channels by (statistic, p-value) by lags.
        """
        if method not in (None, "ljungbox", "boxpierce"):
            raise ValueError(f'method must be "ljungbox" or "boxpierce", not {method!r}')
        lags = max(min(10, (self.nobs - self.nobs_diffuse) // 5), 1) if lags is None else lags
        chosen = np.arange(1, lags + 1) if np.ndim(lags) == 0 else np.asarray(lags)
        every, ends = np.arange(1, chosen.max() + 1), self._labels.starts[1:-1]
        freedom = chosen - df_adjust * max(self.df_model - self.k_diffuse_states - 1, 0)
        out = []
        for errors in self.standardized_forecasts_error:
            seen = ~np.isnan(errors)
            count, centred = seen.sum(), np.nan_to_num(errors - errors[seen].mean(), copy=False)
            if len(ends):
                seen, centred = (np.insert(values, ends.repeat(len(every)), 0) for values in (seen, centred))
            squares = np.array([centred[lag:] @ centred[:-lag] / (centred @ centred) for lag in every]) ** 2
            pairs = np.maximum([np.count_nonzero(seen[lag:] & seen[:-lag]) for lag in every], 1)
            weight = count - every if method == "boxpierce" else count + 2
            statistic = np.cumsum(count * weight * squares / pairs)[chosen - 1]
            out.append([statistic, stats.chi2.sf(statistic, freedom)])
        return np.array(out)

    def plot_diagnostics(
        self, variable: Any = 0, lags: int = 10, fig: Any = None, figsize: Any = None, **kwargs: Any
    ) -> Any:
        """Draw statsmodels' four residual plots for one channel, given by name or position."""
        if not isinstance(variable, int | np.integer):
            variable = self._labels.columns.get_loc(variable)
        figure = self._plot_diagnostics(
            variable, lags=lags, fig=fig, figsize=figsize, **({"acf_kwargs": None} | kwargs)
        )
        labels = [("time", "residual"), ("residual", "density"), None, ("lag", "autocorrelation")]
        for axes, pair in zip(figure.axes[-4:], labels, strict=True):
            if pair:
                axes.set(xlabel=pair[0], ylabel=pair[1])
        return figure

    def _summary_rows(self) -> tuple[str, list[tuple[str, str]]]:
        """Return the model's name for `summary`, and further rows for its head."""
        return type(self.model).__name__, []

    def summary(self, alpha: float = 0.05, start: int | None = None, title: str | None = None, **kwargs: Any) -> Any:
        """Return statsmodels' summary, with the convergence and every note; keywords are as there.

        More than 250 parameters are described by family, unless ``display_params=True`` asks for each.
        """
        notes, (name, rows) = self.notes, self._summary_rows()
        fitted = self.mle_settings["optimizer"] is not None
        rows = [
            ("Converged:", ("yes" if self.mle_retvals["converged"] else "NO") if fitted else "not fitted"),
            *rows,
        ]
        if self._labels.keys is not None:
            rows.insert(0, ("No. Panels:", str(len(self._labels.keys))))
        kwargs["extra_top_right"] = [(label, [value]) for label, value in rows] + list(
            kwargs.get("extra_top_right") or ()
        )
        grouped = len(self.params) > LARGE and "display_params" not in kwargs
        defaults = {"model_name": name, "display_max_endog": 4, "display_params": not grouped}
        summary = self._plain_summary(alpha, start, title, **(defaults | kwargs))
        lines = [self.cov_kwds["description"], *notes]
        if grouped:
            summary.tables.insert(
                1, grouped_parameters(self.model.param_names, self.params, self.bse, self.pvalues, alpha)
            )
            lines.append("For each parameter see params, bse and pvalues, or summary(display_params=True).")
        summary.add_extra_txt(["Warnings:", *(f"[{i}] {line}" for i, line in enumerate(lines, 1))])
        return summary

    def _carried(self, model: Any, refit: bool = False, fit_kwargs: dict[str, Any] | None = None) -> Any:
        """Return these parameters' results for another model of the same form, or fit it from them."""
        if model.k_params != len(self.params):
            raise ValueError(
                f"the new model has {model.k_params} parameters, but these results have {len(self.params)}"
            )
        estimate = self._estimate
        if refit:
            with model.fix_params({model.param_names[i]: value for i, value in estimate.fixed.items()}):
                return model.fit(**({"start_params": self.params} | (fit_kwargs or {})))
        if fit_kwargs and {"cov_type", "cov_kwds"} & fit_kwargs.keys():
            raise ValueError("cov_type and cov_kwds in fit_kwargs need refit=True")
        note = Note("Parameters and standard errors were estimated on other data and then applied to these.")
        source = None if estimate.covariance else estimate.source or self
        return model._wrap(replace(estimate, notes=list(dict.fromkeys([*estimate.notes, note])), source=source))

    def apply(
        self,
        endog: Any,
        exog: Any = None,
        refit: bool = False,
        fit_kwargs: dict[str, Any] | None = None,
        copy_initialization: bool = False,
        **kwargs: Any,
    ) -> Any:
        """Return the results of these parameters on unrelated data, or with `refit` of a fit started there.

        Columns are matched by name. Keywords replace options of the model, and must give new values for any
        that vary with time.
        """
        return self._carried(self.model._applied(endog, exog, kwargs, copy_initialization), refit, fit_kwargs)

    def append(
        self,
        endog: Any,
        exog: Any = None,
        refit: bool = False,
        fit_kwargs: dict[str, Any] | None = None,
        copy_initialization: bool = False,
        **kwargs: Any,
    ) -> Any:
        """Return the results on the data followed by new rows, otherwise as `apply`.

        With panels, rows continue the panel of the same label, and a new label adds a panel.
        """
        return self._carried(self.model._appended(endog, exog, kwargs), refit, fit_kwargs)

    def _final_moments(self) -> tuple[np.ndarray, ...]:
        """Return what the filter knows after the last row, as the ``start`` of a `Context`."""
        raise NotImplementedError

    def extend(self, endog: Any, exog: Any = None, fit_kwargs: dict[str, Any] | None = None, **kwargs: Any) -> Any:
        """Return the results on new rows alone, with the filter carrying on from the last row."""
        self._require_single("extend")
        return self._carried(self.model._extended(endog, exog, kwargs, self._final_moments()), False, fit_kwargs)

    def _require_single(self, what: str) -> None:
        if self._labels.keys is not None:
            raise ValueError(f"{what} belongs to one series; with panels use results.panel(label).{what}")

    def panel(self, label: Any) -> Any:
        """Return the results on one panel, with the shared parameters."""
        return self._carried(self.model._panel(self._labels.panel_number(label)))

    def save(self, fname: str | os.PathLike[str], remove_data: bool = False) -> None:
        """Write the results and their data to a file that `statespace_em.load` opens without running code."""
        if remove_data:
            self.remove_data()
        model, estimate = self.model, self._estimate
        found = self._covariance if estimate.source else estimate.covariance
        endog, exog = model._observations.as_given()
        varying = {name: self._labels.to_input(values) for name, values in model._varying_options().items()}
        state = {
            "endog": endog,
            "exog": exog,
            "options": model._options | varying,
            "context": vars(model._context),
            "params": pd.Series(self.params, model.param_names, dtype=float),
            "fixed": list(estimate.fixed.items()),
            "cov_type": estimate.cov_type,
            "cov": None if found is None else _as_saved(found),
            "cov_notes": [] if found is None else found.notes,
            "notes": estimate.notes,
            "em_history": estimate.history,
            "mle_retvals": estimate.retvals,
            "mle_settings": estimate.settings,
        }
        storage.write(fname, type(model), state)

    @staticmethod
    def _restore(model_class: Any, state: dict[str, Any]) -> Any:
        model = model_class._create(Context(**state["context"]), state["endog"], state["exog"], state["options"])
        notes, cov_notes = ([Note(*note) for note in state[name]] for name in ("notes", "cov_notes"))
        found = None if state["cov"] is None else _from_saved(state["cov"], model.k_params, cov_notes)
        record = (
            state["cov_type"],
            state["em_history"],
            state["mle_retvals"],
            state["mle_settings"],
            notes,
            found,
        )
        return model._wrap(Estimate(model._read_params(state["params"].to_numpy()), dict(state["fixed"]), *record))

    @staticmethod
    def load(fname: str | os.PathLike[str]) -> Any:
        """Open a file written by `save`."""
        return storage.load(fname)

    def remove_data(self) -> None:
        """Free the arrays that were computed on demand. The data stay, since every other result needs them."""
        self.__dict__ = self.__getstate__()
