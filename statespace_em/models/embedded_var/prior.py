"""The priors that users give EmbeddedVAR, and their scales on a data set."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy import optimize

from statespace_em.analysis.autocovariance import definite
from statespace_em.data.arguments import is_number
from statespace_em.engine import Dataset
from statespace_em.models.embedded_var.least_squares import Regression, least_squares
from statespace_em.models.embedded_var.starts import least_squares_errors, yule_walker
from statespace_em.numerics.linalg import inverse_root
from statespace_em.parameters.prior import NormalPrior, SystemPrior, WishartPrior
from statespace_em.parameters.structure import Structure

# The autocorrelations from which a series' persistence is found.
_PERSISTENCE_LAGS = 6
# However persistent a noisy series seems, its shocks are expected to have this share of its residuals' spread.
_LEAST_SHARE = 0.3
# A prior that widens is this much wider than the coefficients' own spread, up to a multiple of coef_sd.
_MARGIN, _MOST_WIDENING = 1.5, 4.0
_WIDTHS = ("coef_sd", "mean_sd", "state_df", "noise_sd")


def _positive(name: str, value: Any) -> float | None:
    if value is not None and not is_number(value):
        raise TypeError(f"{name} must be a number such as 0.5, or None for no prior, not {value!r}")
    if value is not None and not 1e-50 < float(value) < 1e50:
        raise ValueError(f"{name} must be positive and finite, such as 0.5, or None for no prior, not {value!r}")
    return None if value is None else float(value)


@dataclass(frozen=True, kw_only=True)
class Prior:
    """A prior for `EmbeddedVAR`, part by part. A part that is None is flat. No part depends on the data's units.

    `Prior.weak` and `Prior.minnesota` give the two named priors, with any of their parts changed.

    Parameters
    ----------
    coef_sd : float, optional
        The coefficients are independent and normal. Those of the first lag have this standard deviation, in the
        `units`. The Minnesota prior calls it the tightness.
    lag_decay : float
        At lag k the standard deviation is divided by ``k ** lag_decay``.
    own_lag : float or "autocorrelation"
        The mean of each series' own first lag: a number, or that series' first autocorrelation, which is near 1
        for levels and near 0 for growth rates. All other coefficients have mean 0.
    units : {"residual", "series"}
        What has variance 1 in the units of `coef_sd`: each residual of the least-squares VAR, or each series.
    widens : bool
        Whether `coef_sd` grows where the least-squares coefficients lie farther from their means than it suggests:
        to 1.5 times the standard deviation that suits them best, and to at most 4 times its own value.
    mean_sd : float, optional
        The constants, slopes and effects of regressors are normal around least squares. This is the standard
        deviation of a constant, in units of its series'; the others have as many standard errors. An estimated initial
        state has the same standard deviation around 0.
    state_df : float, optional
        ``state_cov`` is Wishart with ``k_endog - 1 + state_df`` degrees of freedom. Its mean is the residual covariance
        of least squares, made smaller for a series whose autocorrelations show noise. The mode is that of the density
        of its logarithm, which vanishes at a singular matrix (compare Chung et al. 2015).
    noise_sd : float, optional
        The standard deviation of each observation noise is half-normal, with a scale of this many residual standard
        deviations of least squares.

    Examples
    --------
    >>> Prior(coef_sd=0.5, units="series")  # the same as prior_sd=0.5  # doctest: +SKIP
    >>> EmbeddedVAR(frame, 4, prior=Prior.minnesota(tightness=0.1))  # doctest: +SKIP
    """

    coef_sd: float | None = None
    lag_decay: float = 0.0
    own_lag: float | str = 0.0
    units: str = "residual"
    widens: bool = False
    mean_sd: float | None = None
    state_df: float | None = None
    noise_sd: float | None = None

    def __post_init__(self) -> None:
        for name in _WIDTHS:
            object.__setattr__(self, name, _positive(name, getattr(self, name)))
        if not is_number(self.lag_decay) or not 0 <= self.lag_decay <= 10:
            raise ValueError(f"lag_decay must be a number from 0 to 10, such as 1, not {self.lag_decay!r}")
        is_word = isinstance(self.own_lag, str) and self.own_lag == "autocorrelation"
        if not (is_word or (is_number(self.own_lag) and np.isfinite(self.own_lag))):
            raise ValueError(f'own_lag must be a number such as 1, or "autocorrelation", not {self.own_lag!r}')
        if not isinstance(self.units, str) or self.units not in ("residual", "series"):
            raise ValueError(f'units must be "residual" or "series", not {self.units!r}')
        if not isinstance(self.widens, bool | np.bool_):
            raise TypeError(f"widens must be True or False, not {self.widens!r}")
        if self.coef_sd is None and (self.lag_decay or self.own_lag or self.widens):
            raise ValueError(
                "lag_decay, own_lag and widens describe the prior of the coefficients, which needs coef_sd"
            )
        if all(getattr(self, name) is None for name in _WIDTHS):
            raise ValueError(f"a Prior needs one of {', '.join(_WIDTHS)}. For maximum likelihood, pass prior=None")

    @classmethod
    def weak(cls, **changes: Any) -> "Prior":
        """Return the prior ``"weak"``, with `changes` to any of its parts."""
        coefs = {"coef_sd": 0.4, "lag_decay": 0.25, "own_lag": "autocorrelation", "widens": True}
        return cls(**coefs | {"mean_sd": 2, "state_df": 1, "noise_sd": 0.7} | changes)  # type: ignore[arg-type]

    @classmethod
    def minnesota(cls, tightness: float = 0.2, lag_decay: float = 1.0, **changes: Any) -> "Prior":
        """Return the prior ``"minnesota"``, which shrinks each series to a random walk (Litterman 1986).

        Parameters
        ----------
        tightness : float
            The standard deviation of the coefficients of the first lag, which is `coef_sd`.
        lag_decay : float
            At lag k it is divided by ``k ** lag_decay``.
        **changes
            Other parts. By default the means and the covariances have those of `weak`.
        """
        return cls.weak(**{"coef_sd": tightness, "lag_decay": lag_decay, "own_lag": 1.0, "widens": False} | changes)


NAMED = {"weak": Prior.weak(), "minnesota": Prior.minnesota()}


def read_prior(prior: Any, prior_sd: Any) -> Prior | None:
    """Return the prior that the two arguments give. A dict of parts is how options and saved files hold one."""
    if (width := _positive("prior_sd", prior_sd)) is not None:
        if prior is not None:
            raise ValueError("give prior or prior_sd, not both. se.Prior.weak(coef_sd=...) changes one part of a prior")
        return Prior(coef_sd=width, units="series")
    if prior is None or isinstance(prior, Prior):
        return prior
    if isinstance(prior, Mapping):
        return Prior(**prior)
    if isinstance(prior, str) and prior in NAMED:
        return NAMED[prior]
    error = ValueError if isinstance(prior, str) else TypeError
    raise error(f'prior must be "weak", "minnesota", an se.Prior or None, not {prior!r}')


def prior_options(prior: Prior | None, prior_sd: float | None) -> dict[str, Any]:
    """Return the constructor's two arguments as plain values. A saved prior does not change with the named ones."""
    return {"prior": None if prior is None or prior_sd else asdict(prior), "prior_sd": prior_sd}


def replacing_prior(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options of a clone, so that either argument replaces the old prior, whichever way that was given."""
    neither = {"prior": None, "prior_sd": None}
    return neither | options if neither.keys() & options else options


def prior_name(prior: Prior) -> str:
    """Return the name of a prior, for the head of a summary."""
    return next((name for name, one in NAMED.items() if one == prior), "custom")


def describe(prior: Prior, n: int, has_means: bool = True) -> str:
    """Return a sentence that states the prior of `n` series, with its part for the means if the model uses that."""
    parts = []
    if prior.coef_sd:
        decay = f" / lag^{prior.lag_decay:g}" * bool(prior.lag_decay)
        own = "the series' autocorrelation" if isinstance(prior.own_lag, str) else f"{prior.own_lag:g}"
        parts.append(
            f"coefficients normal around 0{f' ({own} for each own first lag)' * bool(prior.own_lag)}, with standard "
            f"deviation {prior.coef_sd:g}{decay} where each {prior.units} has variance 1"
            + ", or more if least squares asks for it"
            * prior.widens
        )
    if prior.mean_sd and has_means:
        parts.append(f"means normal around least squares, with {prior.mean_sd:g} standard deviations of their series")
    if prior.state_df:
        parts.append(f"state_cov Wishart with {n - 1 + prior.state_df:g} degrees of freedom")
    if prior.noise_sd:
        parts.append(f"noise standard deviations half-normal, with {prior.noise_sd:g} times the residuals' as scale")
    return f"The estimates are the posterior mode under this prior: {'; '.join(parts)}."


def _residual_cov(data: Dataset, order: int, scale: np.ndarray) -> np.ndarray:
    """Return that of least squares, at a lower order if complete rows are few, or else that of Yule-Walker."""
    n = len(scale)
    for lags in range(order, 0, -1):
        count = np.maximum(data.runs[:, 1] - lags, 0).sum()
        if count >= 2 * n * (lags + 1) + 2 and (found := least_squares(data, lags)) is not None:
            return found.state_cov * count / max(count - n * lags - data.u.shape[1], 1)
    units = np.outer(scale, scale)
    return yule_walker(definite(data.autocovariances(2) / units, 2), 1, 0 * scale).state_cov * units


def _spread(values: np.ndarray) -> np.ndarray:
    scale = np.nanstd(values, axis=0)
    return np.where(scale > 0, scale, 1.0)


def _first_order(autocov: np.ndarray, scale: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each series' first autocorrelation, and a guess at the share of its residuals' spread due to shocks.

    The guess needs the persistence: the slope of the autocorrelations on those a lag before, and at least the first of
    them. Noise lowers all but that at lag 0, which therefore has only half the weight. Without noise the two are alike,
    and the share, which is the ratio of their distances from 1, is near 1.
    """
    own = np.einsum("kii->ki", autocov) / scale**2
    weighted = own[:-1] * np.r_[0.5, np.ones(_PERSISTENCE_LAGS - 1)][:, None]
    slope = np.sum(weighted * own[1:], axis=0) / np.maximum(np.sum(weighted * own[:-1], axis=0), 1e-200)
    first, slope = np.clip([own[1], np.maximum(slope, own[1])], -1 + 1 / rows, 1 - 1 / rows)
    return first, np.maximum((1 - slope) / (1 - first), _LEAST_SHARE)


def _widened(prior: NormalPrior, found: Regression | None) -> NormalPrior:
    """Return the prior, wider if the marginal likelihood of the least-squares coefficients, each alone, asks for it."""
    if found is None:
        return prior
    units = np.outer(prior.rows, 1 / prior.columns)
    squares, errors = ((found.coefs - prior.mean) / units) ** 2, (found.errors / units) ** 2

    def deviance(factor: float) -> float:
        variances = errors + (factor / _MARGIN) ** 2
        return float(np.sum(np.log(variances) + squares / variances))

    return prior._replace(rows=prior.rows * optimize.minimize_scalar(deviance, bounds=(1, _MOST_WIDENING)).x)


def _from_autocovariances(autocov: np.ndarray, rows: int) -> Regression:
    """Return what least squares would find in `rows` rows that had these autocovariances."""
    scale, order = np.sqrt(autocov[0].diagonal()), len(autocov) - 1
    coefs, cov, _ = yule_walker(definite(autocov / np.outer(scale, scale), order + 1), order, 0 * scale)
    coefs, errors = coefs * scale[:, None] / np.tile(scale, order), least_squares_errors(autocov, rows)
    return Regression(coefs, errors, cov * np.outer(scale, scale), np.empty(0), 1.0)


def scaled_prior(
    prior: Prior, data: Dataset, order: int, structure: Structure, in_band: Callable[[int], np.ndarray] | None = None
) -> SystemPrior:
    """Return the prior in the units of `data`, for the VAR whose patterns `structure` has.

    For a pass band, ``in_band(n_lags)`` gives the autocovariances that stand in for the filtered data's.
    """
    (rows, n), parts = data.y.shape, dict[str, Any]()
    needs_residuals = prior.state_df or prior.noise_sd or prior.units == "residual"
    if in_band is None:
        scale, found = _spread(data.centred(0, rows)), least_squares(data, order) if prior.widens else None
        cov = _residual_cov(data, order, scale) if needs_residuals else np.diag(scale**2)
    else:
        found = _from_autocovariances(in_band(order + 1), rows)
        scale, cov = np.sqrt(in_band(1)[0].diagonal()), found.state_cov
    if prior.state_df or isinstance(prior.own_lag, str):
        first, shares = _first_order((in_band or data.autocovariances)(_PERSISTENCE_LAGS + 1), scale, rows)
    if prior.coef_sd:
        unit, mean = scale if prior.units == "series" else np.sqrt(cov.diagonal()), np.eye(n, n * order)
        mean *= first[:, None] if isinstance(prior.own_lag, str) else prior.own_lag
        columns = np.outer(np.arange(1.0, order + 1) ** prior.lag_decay, unit).ravel()
        normal = NormalPrior(prior.coef_sd * unit, columns, mean)
        parts["transition"] = _widened(normal, found) if prior.widens else normal
    if prior.mean_sd:
        spread = prior.mean_sd * _spread(data.y)
        parts["initial_mean"] = NormalPrior(np.tile(spread, order), np.ones(1), np.zeros((n * order, 1)))
        if data.u.shape[1]:
            errors = np.linalg.norm(inverse_root(data.u.T @ data.u / len(data.u), floor=1e-14), axis=1)
            parts["obs_input"] = NormalPrior(spread, 1 / errors, data.centre)
    if prior.state_df:
        is_full = structure.patterns.state_cov[:n, :n].min() >= 0
        is_noisy = structure.system(np.ones(structure.size)).obs_cov.diagonal() != 0
        root = inverse_root(cov if is_full else np.diag(cov.diagonal()), floor=1e-14)
        root /= np.where(is_noisy, shares, 1.0)[:, None]
        half_df = (n - 1 + prior.state_df) / 2
        parts["state_cov"] = WishartPrior(half_df, half_df * root @ root.T)
    if prior.noise_sd:
        parts["noise"] = prior.noise_sd * np.sqrt(cov.diagonal())
    return SystemPrior(**parts)
