"""A model with an intercept, on data less their level.

An intercept is the level times one less the autoregressive coefficients. Far from zero, it and they are so nearly
collinear that rounding hides the maximum. Under a stationary start, centring the data changes the intercept alone.
"""

from contextlib import AbstractContextManager, nullcontext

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
    """

    def __init__(self, original: MLEModel) -> None:
        self.model = self._original = original
        self._level = np.zeros(original.k_endog)
        if type(original) not in (SARIMAX, VARMAX):
            return
        self._names, y = np.array(original.param_names), original.endog
        self._intercepts = np.flatnonzero(np.char.partition(self._names, ".")[:, 0] == "intercept")
        is_free = np.isin(self._intercepts, free_positions(original)).sum() == original.k_endog
        if not is_free or getattr(original, "simple_differencing", False):
            return
        level, kinds = np.nanmean(y, axis=0), initial_kinds(original.ssm.initialization)
        if (kinds == "stationary").all() and (np.abs(level) > _FAR * np.nanstd(y, axis=0)).any():
            self._level = level
            self.model = original.clone(original.data.orig_endog - level.squeeze(), exog=original.data.orig_exog)
            self.model = self.model if self._has_same_likelihood() else original

    def _has_same_likelihood(self) -> bool:
        """Return whether the clone is the same model. It lacks whatever the user has changed by hand."""
        params = np.asarray(self.model.start_params)
        pairs = ((self.model, params), (self._original, self.restored(params)))
        ours, theirs = (model.loglike(own, includes_fixed=True) for model, own in pairs)
        return bool(abs(ours - theirs) <= _SAME * (abs(ours) + self.model.endog.size))

    def fixing(self) -> AbstractContextManager[None]:
        """Return a block in which `model` has the fixed parameters of the original."""
        fixed = self._original._fixed_params
        return self.model.fix_params(fixed) if fixed and self.model is not self._original else nullcontext()

    def _shift(self, params: np.ndarray) -> np.ndarray:
        """Return what the level adds to each parameter."""
        shift, level, names = np.zeros_like(params), self._level, self._names
        if isinstance(self._original, SARIMAX):
            lags = (params[np.char.startswith(names, prefix)].sum() for prefix in ("ar.L", "ar.S.L"))
            shift[self._intercepts] = level * np.prod([1 - total for total in lags])
        else:
            coefs = params[self._original._params_ar].reshape(len(level), -1, len(level))
            shift[self._intercepts] = level - coefs.sum(axis=1) @ level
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
