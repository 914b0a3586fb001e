"""A shared path fitted again to rearranged trials, for the tests of links."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self, cast

import numpy as np

from statespace_em.analysis.measures import Process
from statespace_em.analysis.spectra import power
from statespace_em.base.volatility import driving_covs
from statespace_em.data.observations import TRENDS
from statespace_em.engine import Dataset, by_lag
from statespace_em.models.time_varying_var.shared_likelihood import SharedLikelihood

if TYPE_CHECKING:
    from statespace_em.models.time_varying_var.model import TimeVaryingVAR


@dataclass(frozen=True)
class PathRefit:
    """Fits `model` to any trials, with the parameters `fixed`: from `start` with its priors, or else each afresh."""

    model: "TimeVaryingVAR"
    fixed: dict[int, float]
    start: np.ndarray | None = None
    n_together = 1

    def _model_on(self, data: Dataset) -> "TimeVaryingVAR":
        model, spec, count = self.model, self.model._spec, len(data.lengths)
        exog = np.split(data.u[:, len(TRENDS[model.trend]) :][:, : model.k_exog], count) if model.k_exog else None
        regimes = {name: values[: data.lengths[0]] for name, values in spec.paths.items()}
        learnt = model._lasting if self.start is None else model._learnt
        return model._clone(np.split(data.y, count), exog, regimes, learnt=learnt)

    def anchored(self, data: Dataset) -> Self:
        """Return the refits whose start and priors come from a fit to `data`."""
        model = self._model_on(data)
        return replace(self, model=model, start=model._preliminary(self.fixed).params)

    def __call__(self, datasets: list[Dataset]) -> list[Process | None]:
        """Return the VARs of each data set, or None where the fit fails."""
        return [self._process(data) for data in datasets]

    def _process(self, data: Dataset) -> Process | None:
        try:
            model = self._model_on(data)
            spec, free, params = model._spec, model._spec.free(self.fixed), self.start
            if params is None or len(free):
                estimate = model._preliminary(self.fixed, params)
                if estimate.record.has_failed:
                    return None
                params = estimate.params
            rows = cast(SharedLikelihood, model._objective(self.fixed)).rows(params[free])
        except (ValueError, np.linalg.LinAlgError):
            return None
        rows[: model.order] = rows[model.order]
        covs, noise = driving_covs(spec, params)[: len(rows)], spec.structure.system(params).obs_cov
        return Process(by_lag(rows), covs, noise, spec.labels.names, spec.labels.times[0])


@dataclass(frozen=True)
class AroundBaseline:
    """Refits under the null hypothesis: their distance from the `fitted` VARs is added to the mean of its `baseline`.

    Around the fitted VARs themselves, an absent link's magnitude would vary far more than it does without a change.
    """

    refit: PathRefit
    fitted: Process
    baseline: np.ndarray
    n_together = 1

    def moved(self, process: Process) -> Process:
        """Return VARs that differ from the baseline's as `process` does from the fitted ones."""
        coefs = self.fitted.coefs
        variances = np.maximum(np.broadcast_to(power(self.fitted.sigma_u), (len(coefs), coefs.shape[-1])), 1e-300)
        scales = np.sqrt(variances[self.baseline].mean(axis=0) / variances)
        sigma_u = process.sigma_u * scales[:, :, None] * scales[:, None]
        return replace(process, coefs=process.coefs - coefs + coefs[self.baseline].mean(axis=0), sigma_u=sigma_u)

    def __call__(self, datasets: list[Dataset]) -> list[Process | None]:
        """Return the moved VARs of each data set, or None where the fit fails."""
        return [process and self.moved(process) for process in self.refit(datasets)]
