"""A model with an intercept, on data and regressors less their levels.

An intercept is the level times one less the autoregressive coefficients. Far from zero, it and they are so nearly
collinear that rounding hides the maximum. Under a stationary start, centring the data changes the intercept alone.
"""

from contextlib import AbstractContextManager, nullcontext, suppress

import numpy as np
from statsmodels.tsa.api import SARIMAX, VARMAX
from statsmodels.tsa.statespace.mlemodel import MLEModel

from statespace_em.statsmodels_fit.translation import free_positions, initial_kinds

# Within so many standard deviations of zero a level costs no digits that matter, and a second model would cost time.
_FAR = 10.0
# Two log-likelihoods are the same within this share of their size, as in the check of the engine against the model.
_SAME = 1e-7


class Centring:
    """The model to search on in place of `original`, and the way between their parameters.

    Attributes
    ----------
    model : MLEModel
        The centred model, or the original if that needs no centring or does not allow it.
    is_far : bool
        Whether the model has an intercept, and a channel or regressor far from zero.
    """

    def __init__(self, original: MLEModel) -> None:
        self.model = self._original = original
        self._names, self.is_far = np.array(original.param_names), False
        self._intercepts = np.flatnonzero(np.char.partition(self._names, ".")[:, 0] == "intercept")
        if not isinstance(original, SARIMAX | VARMAX) or len(self._intercepts) != original.k_endog:
            return
        exog, data = original.exog, original.data
        columns = original.endog if exog is None else np.c_[original.endog, exog]
        levels = np.nanmean(columns, axis=0)
        self._level, self._exog_level = np.split(levels, [original.k_endog])
        self.is_far = bool((np.abs(levels) > _FAR * np.nanstd(columns, axis=0)).any())
        if self.is_far and np.isin(self._intercepts, free_positions(original)).all():
            # A subclass may have no working clone, and regressors in the state have no parameters to shift by.
            with suppress(TypeError, ValueError, NotImplementedError):
                exog = None if exog is None else data.orig_exog - self._exog_level.squeeze()
                other = original.clone(data.orig_endog - self._level.squeeze(), exog=exog)
                self.model = other if self._has_same_likelihood(other) else original

    def _has_same_likelihood(self, other: MLEModel) -> bool:
        """Return whether the clone is the same model. It is not under a vague start, or after a change by hand."""
        params = np.asarray(other.start_params)
        ours = other.loglike(params, includes_fixed=True)
        theirs = self._original.loglike(params + self._shift(params), includes_fixed=True)
        is_stationary = (initial_kinds(other.ssm.initialization) == "stationary").all()
        return bool(is_stationary and abs(ours - theirs) <= _SAME * (abs(ours) + other.endog.size))

    def fixing(self) -> AbstractContextManager[None]:
        """Return a block in which `model` has the fixed parameters of the original."""
        fixed = self._original._fixed_params
        return self.model.fix_params(fixed) if fixed and self.model is not self._original else nullcontext()

    def _shift(self, params: np.ndarray) -> np.ndarray:
        """Return what the level adds to each parameter."""
        shift, level, names = np.zeros_like(params), self._level, self._names
        if isinstance(self._original, SARIMAX):
            lags = (params[np.char.startswith(names, prefix)].sum() for prefix in ("ar.L", "ar.S.L"))
            level = level - params[np.isin(names, self._original.exog_names or [])] @ self._exog_level
            shift[self._intercepts] = level * np.prod([1 - total for total in lags])
        else:
            coefs = params[self._original._params_ar].reshape(len(level), -1, len(level))
            slopes = params[self._original._params_regression].reshape(len(level), -1)
            shift[self._intercepts] = level - coefs.sum(axis=1) @ level - slopes @ self._exog_level
        return shift

    def centred(self, params: np.ndarray) -> np.ndarray:
        """Return the parameters of `model`, from those of the original."""
        return params if self.model is self._original else params - self._shift(params)

    def restored(self, params: np.ndarray) -> np.ndarray:
        """Invert `centred`."""
        return params if self.model is self._original else params + self._shift(params)

    def restored_covariance(self, params: np.ndarray, cov: np.ndarray) -> np.ndarray:
        """Return the covariance of the `restored` parameters."""
        if self.model is self._original:
            return cov
        # The shift is linear in each parameter by itself.
        jacobian = np.transpose([self.restored(params + unit) - self.restored(params) for unit in np.eye(len(params))])
        is_unknown, free = np.isnan(cov.diagonal()), free_positions(self._original)
        is_unknown |= (jacobian[:, free] != 0) @ is_unknown[free]
        return np.where(is_unknown | is_unknown[:, None], np.nan, jacobian @ np.nan_to_num(cov) @ jacobian.T)
