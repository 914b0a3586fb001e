"""The results of LinearStateSpace."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from statespace_em.base.linear_results import LinearResults
from statespace_em.data.arguments import critical_value
from statespace_em.models.linear_state_space import factors
from statespace_em.parameters.initial_states import as_argument, suggested_words
from statespace_em.plotting.canvas import Figure, Size
from statespace_em.plotting.series import Band, plot_bands
from statespace_em.reporting.notes import Note

if TYPE_CHECKING:
    from statespace_em.models.linear_state_space.model import LinearStateSpace


def _term(name: str) -> property:
    doc = f"``{name}`` at the estimates, with time first if it varies."
    return property(lambda self: self.model._term(name, self.params), doc=doc)


class LinearStateSpaceResults(LinearResults):
    """The results of `LinearStateSpace.fit`: everything of ``MLEResults``, and the model's remaining terms."""

    model: "LinearStateSpace"
    state_intercept = _term("state_intercept")
    obs_intercept = _term("obs_intercept")
    state_exog = _term("state_exog")
    obs_exog = _term("obs_exog")

    def plot_states(self, alpha: float = 0.05, *, panel: Any = None, ax: Any = None, figsize: Size = None) -> Figure:
        """Draw the smoothed states with bands of level 1 - `alpha`; `panel`, `ax` and `figsize` are as in `plot`."""
        (one, where), width = self._one_series(panel), critical_value(alpha)
        band = Band.around(one.smoothed_state.T, width * np.sqrt(one.smoothed_state_cov.diagonal()))
        title, names = f"{100 * (1 - alpha):g}% bands{where}", self.model.state_names
        return plot_bands(one._labels.times[0], names, {"smoothed state": band}, None, title, ax, figsize)

    @property
    def r_squared(self) -> pd.Series:
        """For each channel, the share of its variance, net of its own regressors, that the states explain."""
        return factors.r_squared(self._spec, self._system, self._traced("signal"), self._signal_var)

    @property
    def r_squared_common(self) -> pd.Series:
        """`r_squared` for the common factors alone: the states on which more than one channel loads."""
        spec, design = self._spec, self.matrices.design
        design = np.broadcast_to(design, (self.nobs, *design.shape[-2:]))
        common = design * (design.any(axis=0).sum(axis=0) > 1)
        signal, own = (np.einsum("tij,jt->ti", part, self.smoothed_state) for part in (common, design - common))
        # A channel's mean is not part of its variance, even if a state of its own carries it.
        level = np.ma.masked_array(own, np.isnan(spec.dataset.y)).mean(axis=0).filled(0)
        signal += level + spec.dataset.u @ self._system.obs_input.T
        variance = np.sum(common @ self.smoothed_state_cov.T * common, axis=2)
        return factors.r_squared(spec, self._system, signal, variance).rename("r_squared_common")

    def rotate_factors(self, method: str | None = "varimax") -> factors.RotatedFactors:
        """Rotate the states that the channels load on, so that each channel loads on few of them.

        Parameters
        ----------
        method : {"varimax", "biquartimax", "quartimax", "quartimin", None}
            A criterion of statsmodels' ``factor_rotation``. ``"quartimin"`` lets the factors correlate, and None gives
            principal axes.

        Returns
        -------
        RotatedFactors
            With ``loadings``, ``standardized``, ``factors``, ``correlation`` and ``rotation``.
        """
        return factors.rotate(self, self._spec, method)

    def _model_notes(self) -> list[Note]:
        transition, choice = self._spec.transition, self._spec.options["initial_state"]
        words = suggested_words(transition) if isinstance(choice, str) and choice != "stationary" else None
        has_varying_dynamics = self._spec.dataset.varying.keys() - {"design", "obs_cov"}
        if words is None or self._spec.context.start is not None or has_varying_dynamics:
            return super()._model_notes()
        if self._spec.initial == "diffuse":
            # The diffuse likelihood holds minus the log of the determinant of the transition.
            cycles = np.array(words) == "stationary"
            is_doubted, effect = (
                (transition.index[np.ix_(cycles, cycles)] >= 0).any(),
                "biases their roots towards zero",
            )
        else:
            is_doubted = self._estimate.record.has_failed or self.mle_retvals.get("n_unbounded")
            effect = "lets the likelihood grow without bound"
        text = (
            f'The model has both trends and stationary states, and initial_state="{choice}" '
            f"for the latter {effect}. Use {as_argument(words)}."
        )
        return super()._model_notes() + [Note(text, "EstimationWarning")] * bool(is_doubted)

    @property
    def initial_state(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The mean and covariance of x[0]; None unless they are given or estimated for every state."""
        system = self._system
        return (system.initial_mean[:, 0], system.initial_cov) if self._spec.initial == "known" else None
