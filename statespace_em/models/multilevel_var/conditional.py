"""The linear model of each subject given its estimated coefficients, and the predictions that it gives."""

from typing import Any

import numpy as np
import pandas as pd

from statespace_em.analysis.dynamics import spectral_radius, stationary_cov
from statespace_em.data.arguments import critical_value, read_channels
from statespace_em.data.labels import Labels
from statespace_em.engine import Dataset, System
from statespace_em.models.multilevel_var.likelihood import Study, SubjectEstimates


def subject_systems(study: Study, estimates: SubjectEstimates) -> list[System]:
    """Return each subject's matrices. Coefficients that are not stationary are moved towards the expected ones."""
    effects, m, found = study.effects, study.effects.n_lagged, []
    for own, expected in zip(effects.scaled(estimates.values), estimates.expected, strict=True):
        # From order 2 on, a mean of stationary coefficients need not be stationary.
        while spectral_radius(effects.structure.system(own).transition[:m, :m]) >= 1:
            own[effects.coef_index] += 0.05 * (expected[effects.coef_index] - own[effects.coef_index])
        found.append(effects.structure.system(own))
    return found


def linear_model(study: Study, params: np.ndarray, systems: list[System]) -> tuple[System, Dataset]:
    """Return one model of all subjects, as its panels, whose matrices change at each subject and at each day."""
    effects, data, m = study.effects, study.data, study.effects.n_lagged
    starts = data.starts[[days.start for days in study.days] + [len(data.lengths)]]
    subject = np.arange(len(systems)).repeat(np.diff(starts))
    transition, state_cov = (np.array([getattr(one, name) for one in systems]) for name in ("transition", "state_cov"))
    fresh = np.array([stationary_cov(one.transition[:m, :m], one.state_cov[:m, :m]) for one in systems])
    transition, state_cov, mornings = transition[subject], state_cov[subject], data.starts[:-1]
    transition[mornings, :m], state_cov[mornings, :m, :m] = 0, fresh[subject[mornings]]
    system = effects.structure.system(params[: effects.structure.size])
    state_cov[starts[:-1]] += system.initial_cov
    # The covariates are further inputs, whose coefficients are their effects on the constants.
    shifts = params[effects.between[:, : len(system.obs_cov)]].T.reshape(len(system.obs_cov), effects.n_covariates)
    system = system._replace(
        state_coef=np.pad(system.state_coef, [(0, 0), (0, effects.n_covariates)]),
        obs_coef=np.hstack([system.obs_coef, shifts]),
        initial_cov=0 * system.initial_cov,
    )
    inputs = np.hstack([data.u, study.covariates[subject]])
    return system, Dataset(data.y, inputs, starts, {"transition": transition, "state_cov": state_cov})


def forecast(
    system: System, state: np.ndarray, cov: np.ndarray, inputs: np.ndarray, signal_only: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the means and covariances of one subject's next rows, from the moments of its last state."""
    means, covs = [], []
    for row in inputs:
        state, cov = system.transition @ state, system.transition @ cov @ system.transition.T + system.state_cov
        means.append(system.design @ state + system.obs_input @ row)
        covs.append(system.design @ cov @ system.design.T + (0 if signal_only else system.obs_cov))
    return np.array(means), np.array(covs)


class SubjectPrediction:
    """Predictions for all subjects, on a MultiIndex that ends in time, with the names of statsmodels.

    Attributes
    ----------
    predicted_mean, se_mean : DataFrame
        The means and their standard errors.
    var_pred_mean : ndarray
        Their covariances, with the rows first.
    """

    def __init__(self, means: np.ndarray, covs: np.ndarray, labels: Labels) -> None:
        self._means, self._labels, self.var_pred_mean = means, labels, labels.to_input(covs)
        self._errors = np.sqrt(np.maximum(covs.diagonal(axis1=1, axis2=2), 0))
        self.predicted_mean, self.se_mean = labels.wrap(means), labels.wrap(self._errors)

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Return intervals of level 1 - `alpha`: the lower limits of all channels, then the upper."""
        margin = critical_value(alpha) * self._errors
        columns = [f"{side} {name}" for side in ("lower", "upper") for name in self._labels.names]
        return self._labels.wrap(np.hstack([self._means - margin, self._means + margin]), columns)

    def summary_frame(self, endog: int | str = 0, alpha: float = 0.05) -> pd.DataFrame:
        """Return the mean, standard error and interval of the channel `endog`, a position or a name."""
        if isinstance(endog, str):
            (endog,) = read_channels(self._labels.columns, endog, "endog")
        mean, error = self._means[:, endog], self._errors[:, endog]
        table = np.column_stack([mean, error, *(mean + side * critical_value(alpha) * error for side in (-1, 1))])
        columns = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        return pd.DataFrame(self._labels.to_input(table), self._labels.index, columns)
