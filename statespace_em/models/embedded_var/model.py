"""The EmbeddedVAR model."""

from collections.abc import Iterator
from functools import cached_property
from itertools import chain
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from statespace_em.analysis.autocovariance import definite
from statespace_em.analysis.dynamics import companion, spectral_radius, stationary_cov
from statespace_em.base.comparison import check_comparable, compare_fits
from statespace_em.base.linear_model import LinearModel, check_model_memory
from statespace_em.base.volatility import read_volatility
from statespace_em.data.arguments import check_count
from statespace_em.data.checks import check_size
from statespace_em.data.observations import check_trend, read_observations
from statespace_em.engine import TOO_NARROW, Dataset, Infeasible, System, interruptibly
from statespace_em.information.covariance import Covariance
from statespace_em.likelihood.linear import LinearLikelihood
from statespace_em.likelihood.structured import StructuredObjective
from statespace_em.likelihood.volatile import VolatileLikelihood
from statespace_em.models.embedded_var.granger import REMEDY, WEAK, is_tight
from statespace_em.models.embedded_var.least_squares import Regression, least_squares
from statespace_em.models.embedded_var.passband.choice import at_rate, filter_notes, read_passband, transient_notes
from statespace_em.models.embedded_var.passband.likelihood import BandLikelihood, refuse
from statespace_em.models.embedded_var.passband.periodogram import Periodogram, periodogram
from statespace_em.models.embedded_var.passband.results import PassbandResults
from statespace_em.models.embedded_var.prior import Prior, prior_options, read_prior, replacing_prior, scaled_prior
from statespace_em.models.embedded_var.results import EmbeddedVARResults
from statespace_em.models.embedded_var.starts import (
    N_STARTS,
    VARStart,
    lags_needed,
    least_squares_errors,
    noise_aware_starts,
    yule_walker,
)
from statespace_em.optimize.starts import Variations
from statespace_em.optimize.strategy import Defaults
from statespace_em.parameters.patterns import Parameters, fixed_pattern, lag_names, regression_pattern, var_patterns
from statespace_em.parameters.prior import SystemPrior
from statespace_em.parameters.volatility import BASIS, Volatility
from statespace_em.reporting.notes import Note
from statespace_em.reporting.storage import saveable

# Parameters up to which several starts are run. Beyond the first size a run takes minutes. Under a prior, beyond the
# second, the starts agree.
_SEVERAL_STARTS_UP_TO, _SEVERAL_STARTS_UNDER_PRIOR = 2000, 250
# Above this many parameters, the start that is cheapest to make goes first, and random ones stay near it.
_CHEAP_STARTS_ABOVE = 250
# A model with a volatility starts from at most this many maxima of the one without.
_STEADY_STARTS = 3
# The starts of a fit to a pass band. Further ones seldom find a higher maximum.
_BAND_STARTS = 3
# Under a prior, the standard deviation of the log ratio of two regimes' variances. Behind noise, a flat prior would let
# a variance vanish, and the posterior have no finite mass.
_REGIME_SD = 3.0


@saveable
class EmbeddedVAR(LinearModel[EmbeddedVARResults]):
    """A vector autoregression seen through white observation noise (Mader et al. 2014).

    ::

        x[t] = coefs[0] @ x[t-1] + ... + coefs[order-1] @ x[t-order] + w[t],   w ~ N(0, state_cov)
        y[t] = x[t] + const + trend * t + beta @ exog[t] + v[t],               v ~ N(0, obs_cov)

    Parameters
    ----------
    endog : DataFrame, Series, array or panels of them
        Time down the rows, NaN for missing cells. Panels share the parameters: a list, a dict, a 3-D array, or
        a DataFrame whose MultiIndex ends in time.
    order : int
        Number of lags.
    exog : array_like, optional
        Regressors in the observation equation, in the form of `endog`.
    trend : {"c", "n", "ct"}
        A constant, nothing, or a constant and a slope in each channel.
    state_cov, obs_cov : str or nested list
        ``"full"``, ``"diagonal"``, ``"scalar"``, ``"equal"``, ``"identity"`` or ``"zero"``; or a list in which
        numbers are fixed and equal strings are one parameter.
    initial_state : {"stationary", "diffuse", "estimated"} or (mean, cov)
        The start of the stacked lags ``(x[0], ..., x[1-order])``.
    volatility : None, "smooth" or labels
        Whether the driving variances are constant, change smoothly with time, or differ between the regimes that a
        label for each row names. Their correlations and the observation noise stay constant.
    prior : {"weak", "minnesota"} or Prior, optional
        With a prior, `fit` finds the posterior mode and ``results.sample`` draws from the posterior. ``llf`` stays the
        log-likelihood. Use ``"weak"`` on a few hundred rows, where the likelihood often has its maximum at a singular
        ``state_cov``. ``"minnesota"`` shrinks series in levels towards random walks.
    prior_sd : float, optional
        Short for ``prior=Prior(coef_sd=prior_sd, units="series")``: a normal prior with mean 0 on the coefficients
        alone. Use 0.5 for long recordings, whose likelihood has its maximum far out on a ridge, where tests find
        false links.
    passband : (low, high), list of such, or "auto", optional
        For filtered recordings: fit only these frequencies, in the units of `fs`, by Whittle's likelihood. ``"auto"``
        takes the filters from MNE's record or else from the spectrum, and leaves out lines such as the mains. The
        attribute ``passband`` lists the bands. The trend and `exog` are then removed by least squares, and have no
        parameters. The results have the measures and tests of links, but no forecasts, residuals or responses.
    fs : float, optional
        The sampling rate, for `passband` and as the default of the measures. By default the data's own, or else 1.

    Notes
    -----
    The coefficient ``L2.a.b`` is the effect of channel ``a``, two rows back, on channel ``b``.

    Examples
    --------
    >>> results = EmbeddedVAR(frame, order=2).fit()  # doctest: +SKIP
    >>> results.coefs, results.signal  # doctest: +SKIP
    """

    _results_class = EmbeddedVARResults
    _doubts_zeros = True

    def __init__(
        self,
        endog: Any,
        order: int = 1,
        *,
        exog: Any = None,
        trend: str = "c",
        state_cov: Any = "full",
        obs_cov: Any = "diagonal",
        initial_state: Any = "stationary",
        volatility: Any = None,
        prior: str | Prior | None = None,
        prior_sd: float | None = None,
        passband: Any = None,
        fs: float | None = None,
    ) -> None:
        self.prior, self.prior_sd = read_prior(prior, prior_sd), None if prior_sd is None else float(prior_sd)
        self.order, self.trend = check_count("order", order, 1), check_trend(trend)
        observations = at_rate(read_observations(endog, exog), fs)
        names, lags = observations.labels.names, range(1, self.order + 1)
        n, m = len(names), len(names) * self.order
        check_model_memory(observations, m, n * (m + (n + 1) // 2 + 2 + observations.exog.shape[1]))
        parameters = Parameters()
        regression, input_names = regression_pattern(
            parameters if passband is None else Parameters(), observations, trend
        )
        regression = regression if passband is None else fixed_pattern(regression.base)
        coefs = parameters.free([[f"L{lag}.{source}.{target}" for lag in lags for source in names] for target in names])
        patterns = var_patterns(parameters, coefs, regression, state_cov, obs_cov, names)
        changing = read_volatility(volatility, endog, observations.labels, parameters, self._inherited)
        self._noisy = not patterns[3].is_zero
        options = {"order": self.order, "trend": trend, "state_cov": state_cov, "obs_cov": obs_cov}
        options |= {"initial_state": initial_state, "volatility": changing.option} | prior_options(
            self.prior, self.prior_sd
        )
        inputs, states = observations.inputs(trend, self._inherited.offset), lag_names(names, self.order)
        super().__init__(observations, options, parameters, patterns, inputs, input_names, states, n, changing.varying)
        changing.install(self._spec)
        self._band = read_passband(passband, self._spec)
        self.passband = options["passband"] = self._band and list(self._band.bands)
        # A clone on other data must read the bands at the same rate.
        options["fs"] = None if fs is None and passband is None else self._spec.labels.fs or 1.0
        if self._band:
            self._results_class = PassbandResults

    @cached_property
    def _periodogram(self) -> Periodogram | None:
        return periodogram(self._spec.dataset, self._band) if self._band else None

    @cached_property
    def _filter_notes(self) -> list[Note]:
        return filter_notes(self._spec, self._band) + transient_notes(self._periodogram)

    @cached_property
    def _input_notes(self) -> list[Note]:
        return super()._input_notes + self._filter_notes

    def _like(self, **options: Any) -> Self:
        model = super()._like(**options)
        if model._band == self._band:
            model._periodogram = self._periodogram
        return model

    def _autocovariances(self, n_lags: int) -> np.ndarray:
        return (self._periodogram or self._spec.dataset).autocovariances(n_lags)

    def _make_likelihood(self, fixed: dict[int, float]) -> LinearLikelihood:
        found = super()._make_likelihood(fixed)
        return BandLikelihood(found.structure, found.data, self._band, self._periodogram) if self._band else found

    def _as_linear(self, params: np.ndarray) -> tuple[System, Dataset]:
        return refuse(self._band) if self._band else super()._as_linear(params)

    def _steps(self, params: np.ndarray, varied: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self._band:
            return super()._steps(params, varied)
        self._check_square("the curvature")
        scale = cast(BandLikelihood, self._likelihood()).information_per_row(params).diagonal() ** -0.5
        return np.diag(scale)[:, varied], scale[varied]

    def _variations(self, rng: np.random.Generator) -> Variations | None:
        return None if self._band else super()._variations(rng)

    @cached_property
    def _prior(self) -> SystemPrior | None:
        spec, in_band = self._spec, self._autocovariances if self._band else None
        return scaled_prior(self.prior, spec.dataset, self.order, spec.structure, in_band) if self.prior else None

    def _clone(self, endog: Any, exog: Any, options: dict[str, Any], **context: Any) -> Self:
        if "learnt" not in context:
            _ = self._volatility  # its smoothing is learnt from these data, not from the clone's
        return super()._clone(endog, exog, replacing_prior(options), **context)

    @cached_property
    def _steady(self) -> tuple["EmbeddedVAR", list[np.ndarray]]:
        """The model with constant driving variances, and the highest maxima that a fit finds for it."""
        model = self.clone(*self._spec.observations.as_given(), volatility=None)
        return model, [row[-1] for row in model._preliminary({}).record.maxima[:_STEADY_STARTS]]

    @property
    def _volatility(self) -> Volatility | None:
        """Any volatility, with the penalty that the objective has."""
        found = self._smoothed_volatility(lambda: self._steady[0]._as_linear(self._steady[1][0])[0])
        if found is None or found.is_penalized or self.prior is None:
            return found
        return Volatility(found.terms, found.n, precision=_REGIME_SD**-2)

    def _penalized(self, fixed: dict[int, float]) -> StructuredObjective:
        plain, volatility = self._likelihood(fixed), self._volatility
        if volatility is None:
            return plain.under(self._prior)
        return VolatileLikelihood(plain.structure, plain.data, plain.initial, self._prior, volatility.fixing(fixed))

    def _objective(self, fixed: dict[int, float]) -> StructuredObjective:
        is_plain = self.prior is None and self._spec.options["volatility"] is None
        return self._likelihood(fixed) if is_plain else self._kept("posterior", fixed, self._penalized)

    def _check_cov_type(self, given: str | None) -> str | None:
        if self._band and given not in (None, "whittle", "approx", "none"):
            raise ValueError(f'with a passband, cov_type must be "whittle", "approx" or "none", not {given!r}')
        return super()._check_cov_type(given)

    def _check_data(self, n_free: int) -> None:
        super()._check_data(n_free)
        check_size(self.endog, n_free, self.order + 2)
        if self._band and (cells := self._band.share * self._spec.dataset.n_cells) <= n_free:
            raise ValueError(
                f"the passband, {self._band}, holds only {cells:.0f} observations' worth of these data, but the model "
                f"has {n_free} free parameters. Use a wider band, more data or a smaller model"
            )
        if self._spec.dataset.lengths.max() <= self.order:
            raise ValueError(f"too few rows: no panel is longer than order={self.order}")

    def _params_of(self, start: VARStart, shift: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the parameters of a start, or a row of them for each of a stack."""
        (n, m), structure, rows = start.coefs.shape[-2:], self._spec.structure, start.coefs.shape[:-2]
        flat = np.tile(structure.base, (*rows, 1))
        state_coef, obs_coef, state_cov, obs_cov, _, initial_cov = structure.layout.unpack(flat)
        state_coef[..., :n, :m], obs_coef[..., m:] = start.coefs, self._spec.dataset.centre + shift
        state_cov[..., :n, :n], obs_cov[:] = start.state_cov, start.obs_var[..., None] * np.eye(n)
        for row in np.ndindex(rows) if self._spec.context.random_start else ():
            initial_cov[row] = stationary_cov(state_coef[row][:, :m], state_cov[row])
        return structure.mean(flat)

    @cached_property
    def _regression(self) -> Regression | None:
        """The least-squares VAR. It reads all frequencies, so a pass band has none."""
        return (
            None
            if self._band
            else least_squares(self._spec.dataset, self.order, self._prior and self._prior.transition)
        )

    @cached_property
    def _regression_root(self) -> complex:
        """The largest root of the least-squares VAR, or 0 if there are too few rows for one."""
        found = self._regression
        return 0 if found is None else max(interruptibly(np.linalg.eigvals, companion(found.coefs)), key=abs)

    @cached_property
    def _is_regression_better(self) -> bool:
        """Whether least squares forecasts so much better than the autocovariances can that they make no start."""
        autocov, found = self._autocovariances(self.order + 1), self._regression
        scale = np.sqrt(autocov[0].diagonal())
        if found is None or not (scale > 0).all() or self.nobs < 20 * self.k_states:
            return False
        units = np.outer(scale, scale)
        from_autocov = yule_walker(definite(autocov / units, self.order + 1), self.order, 0 * scale).state_cov
        return np.linalg.slogdet(from_autocov)[1] - np.linalg.slogdet(found.state_cov / units)[1] > 0.5 * self.k_endog

    @cached_property
    def _least_squares_start(self) -> np.ndarray | None:
        """The least-squares VAR without noise, if the likelihood exists there."""
        found = self._regression
        if found is None or (self._spec.context.random_start and spectral_radius(companion(found.coefs)) >= 1):
            return None
        params = self._params_of(VARStart(found.coefs, found.state_cov, np.zeros(self.k_endog)), found.shift)
        try:
            self._objective({}).value_and_gradient(params)
        except Infeasible as error:
            # Explosive data have collinear lags too.
            lost = self.prior is None and found.condition > 1e9 and spectral_radius(companion(found.coefs)) < 1.01
            if self._is_regression_better and (lost or str(error) == TOO_NARROW):
                raise ValueError(f"no VAR of order {self.order} can be fitted: {TOO_NARROW}") from None
            return None
        return params

    @cached_property
    def _is_filtered(self) -> bool:
        """Whether least squares is the only start worth having: it is far ahead, and its lags nearly collinear."""
        start = self._least_squares_start if self._is_regression_better else None
        return start is not None and self._likelihood().stiffness(start) > 1

    def _volatile_starts(self, volatility: Volatility, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield the maxima and then the starts of the model with constant variances, with its errors' volatility."""
        (steady, maxima), structure, n = self._steady, self._spec.structure, self.k_endog
        errors = self.endog - steady._trace(maxima[0], "forecast")["forecast"]
        terms, scales = volatility.start(errors, self._spec.dataset.varying[BASIS])
        for params in chain(maxima, steady._starts(rng)):
            system = steady._spec.structure.system(params)
            system.state_cov[:n, :n] *= np.outer(scales, scales)
            yield structure.nearest(system) + terms

    def _starts(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        if (volatility := self._volatility) is not None:
            yield from self._volatile_starts(volatility, rng)
        if (not self._noisy or self._is_filtered) and self._least_squares_start is not None:
            yield self._least_squares_start.copy()
        autocov = self._autocovariances(lags_needed(self.order, self._spec.dataset.lengths.max()))
        is_large = bool(self._band) or self.k_params > _CHEAP_STARTS_ABOVE
        starts = noise_aware_starts(autocov, self.order, self._noisy, is_large, rng)
        for start in starts:
            yield from np.atleast_2d(self._params_of(start))

    @property
    def _defaults(self) -> Defaults:  # type: ignore[override]
        most = _SEVERAL_STARTS_UP_TO if self.prior is None else _SEVERAL_STARTS_UNDER_PRIOR
        n_starts = N_STARTS if self._noisy and self.k_params <= most else 1
        if self._spec.volatility is not None:
            # The search is left to the model with constant variances, whose gradients cost far less.
            return Defaults(len(self._steady[1]) + (n_starts > 1), em_iter=3, em_iter_before_scoring=0)
        if self._band:
            return Defaults(min(n_starts, _BAND_STARTS))
        # The starts are near enough that a step of scoring gains more than one of EM, and costs less.
        if self._is_filtered:
            return Defaults(n_starts, n_first=1, em_iter_before_scoring=0)
        return Defaults(n_starts, n_first=3, add_starts="if_doubtful", em_iter_before_scoring=0)

    def _baseline(self) -> np.ndarray | None:
        return self._least_squares_start if self._noisy and not self._fixed else None

    def _noiseless_starts(self) -> list[np.ndarray]:
        return [] if self._least_squares_start is None else [self._least_squares_start]

    def _fallback_starts(self) -> list[np.ndarray]:
        variance = self._autocovariances(1)[0].diagonal()
        coefs = np.zeros((self.k_endog, self.k_states))
        shares = (0.5,) if self._band else (0.5, 50, 5e3)
        return [self._params_of(VARStart(coefs, np.diag(share * variance), share * variance)) for share in shares]

    def _remedy_notes(self, found: Covariance) -> list[Note]:
        is_singular = np.isin(self._spec.structure.patterns.state_cov, found.boundary).any()
        if not (is_singular or len(found.flat)) or (self.prior is not None and self.prior.state_df):
            return []
        cause = "at a singular state_cov" if is_singular else "on a ridge"
        text = (
            f"The maximum lies {cause}, as it often does on few rows. Coefficients and impulse responses can then be "
            'far off, and their bands too narrow. Fit with prior="weak", and take bands from results.sample().'
        )
        return [Note(text)]

    def _covariance_notes(self, params: np.ndarray, variances: np.ndarray) -> list[Note]:
        n, m, coefs = self.k_endog, self.k_states, self._spec.structure.patterns.transition[: self.k_endog]
        autocov = self._autocovariances(self.order + 1)
        errors, scale = np.sqrt(np.abs(variances))[coefs], np.sqrt(autocov[0].diagonal())
        if not (self._noisy and self.nobs > m and (scale > 0).all()) or is_tight(self.prior):
            return []
        plain = (
            self._regression.errors
            if self._regression and self._is_regression_better
            else least_squares_errors(autocov, self.nobs)
        )
        # Both large, and many times what least squares would claim: then the likelihood is far from quadratic.
        weak = (errors * np.tile(scale, self.order) / scale[:, None] > 0.2) & (errors > 10 * plain)
        text = (
            f"{WEAK}: {weak.sum()} of {n * m} coefficients have standard errors over 10 times those of least squares. "
            f"Wald intervals may cover too seldom, and tests find false links. {REMEDY}, or see select_order for a "
            "lower order."
        )
        return [Note(text, "EstimationWarning")] if weak.any() else []

    def select_order(self, maxlags: int = 6, *, n_jobs: int | None = None, **fit_options: Any) -> pd.DataFrame:
        """Fit every order from 1 to `maxlags`, with this model's other options, and compare them.

        The exact likelihood uses every row at every order, so the sample is common to all.

        Parameters
        ----------
        maxlags : int
            The highest order.
        n_jobs : int, optional
            Workers, through joblib. The result does not depend on it.
        **fit_options
            Passed to `fit`.

        Returns
        -------
        DataFrame
            Indexed by order, with ``aic``, ``bic``, ``hqic``, ``llf``, ``df_model``, ``nobs``, ``converged``,
            ``aicc_cells``, the p-value of ``test_whiteness`` as ``whiteness``, and each fit's ``doubts``.
            ``table["bic"].idxmin()`` is the order that BIC chooses; a nearly
            saturated fit has infinite criteria. Under a prior the degrees of freedom are effective.
        """
        orders = pd.RangeIndex(1, check_count("maxlags", maxlags, 1) + 1, name="order")
        check_comparable(self._spec, self._fixed)
        models = [
            self.clone(*self._spec.observations.as_given(), **self._spec.given_paths, order=order) for order in orders
        ]
        for model in models:
            model._periodogram = self._periodogram
        return compare_fits(models, orders, n_jobs, fit_options, tests_whiteness=True)
