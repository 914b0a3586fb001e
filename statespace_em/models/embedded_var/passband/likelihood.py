"""Whittle's (1953) likelihood of a VAR behind noise, summed over a pass band alone."""

from functools import cached_property
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np

from statespace_em.analysis.passband import Passband
from statespace_em.engine import Dataset, Infeasible, by_lag, interruptibly
from statespace_em.information.spectral import NO_SPECTRUM, SpectralInformation
from statespace_em.information.whittle import Whittle
from statespace_em.information.whittle_quadratic import WIDE
from statespace_em.likelihood.linear import LinearLikelihood
from statespace_em.models.embedded_var.passband.periodogram import Periodogram, periodogram
from statespace_em.numerics.linalg import inverse_root, is_semidefinite
from statespace_em.numerics.quadrature import nodes
from statespace_em.optimize.objective import Quality
from statespace_em.parameters.prior import SystemPrior
from statespace_em.parameters.structure import Structure

# Frequencies from zero to half the sampling rate, of which those in the stop bands serve to damp the steps.
_UNSEEN_FREQUENCIES = 48


def refuse(passband: Passband, what: str = "this") -> NoReturn:
    """Say why a fit to the `passband` has no forecasts, states, responses or simulations."""
    raise ValueError(
        f"{what} needs a model of all frequencies, but this one describes only its passband, {passband}. Use the "
        "spectral measures and the tests of links, or fit unfiltered data without passband"
    )


class _BandPoint(NamedTuple):
    """The model at some parameters. `excess` is the periodogram, whitened by its spectrum, less the identity."""

    key: bytes
    whittle: Whittle
    excess: np.ndarray
    poles: np.ndarray
    llf: float


def _start_term(poles: np.ndarray, n: int) -> float:
    """Return what keeps the VAR stable where the data say nothing: the sum of log(1 - a b) / 2n over pairs of poles.

    For one channel, or n like and unrelated ones, that is the term which a stationary start adds to the exact
    likelihood. Without it a root could pass through the unit circle in a stop band, and reverse the direction of time.
    """
    return float(np.log(np.abs(1 - np.outer(poles, poles))).sum()) / (2 * n)


def _start_slopes(poles: np.ndarray, coefs: np.ndarray) -> np.ndarray:
    """Return its gradient in the coefficients. It is a sum of log det B over the poles, so needs no eigenvector."""
    (order, n, _), poles = coefs.shape, poles[poles.imag >= 0]
    powers = poles[:, None] ** np.arange(1, order + 1)
    inverse = np.linalg.inv(np.eye(n) - np.tensordot(powers, coefs, 1))
    return -np.tensordot(powers.T * np.where(poles.imag > 0, 2, 1), inverse.mT, 1).real / n


class BandLikelihood(LinearLikelihood):
    """The sum of ``-(log det 2 pi f + trace(f^-1 I)) / 2`` over the `passband`, for the spectrum f and periodogram I.

    `found` is the periodogram of the `data`, if that is at hand. The other arguments are those of `LinearLikelihood`.
    """

    _unshared = (*LinearLikelihood._unshared, "_point")
    _point: _BandPoint | None = None
    batch = em = channels = None  # type: ignore[assignment]

    def __init__(
        self,
        structure: Structure,
        data: Dataset,
        passband: Passband,
        found: Periodogram | None = None,
        prior: SystemPrior | None = None,
    ) -> None:
        super().__init__(structure, data, "stationary", prior)
        self.passband, self._found = passband, found

    @property
    def periodogram(self) -> Periodogram:
        """That of the data."""
        self._found = self._found or periodogram(self.data, self.passband)
        return self._found

    def on(self, data: Dataset) -> Self:
        """Return the same objective on other data."""
        other = super().on(data)
        other._found = None
        return other

    @cached_property
    def engine(self) -> Any:
        """Refuse: the Kalman filter would read the stop bands too."""
        refuse(self.passband)

    def at(self, params: np.ndarray, check: bool = True) -> _BandPoint:
        """Return the model at `params`. The last one is kept, since scoring asks for its information next."""
        system, (cycles, weights, values, *_) = self.structure.system(params), self.periodogram
        n, key = len(system.obs_cov), params.tobytes()
        if not np.isfinite(params).all():
            raise Infeasible("a parameter is not finite")
        if check and not (is_semidefinite(system.state_cov[:n, :n]) and is_semidefinite(system.obs_cov)):
            raise Infeasible("a covariance matrix is not positive semidefinite")
        if self._point is not None and self._point.key == key:
            return self._point
        poles = interruptibly(np.linalg.eigvals, system.transition)
        if not np.abs(poles).max() < 1:
            raise Infeasible("the transition is not stable, so the model has no spectrum")
        try:
            whittle = Whittle(self.structure, system, 2 * np.pi * cycles, weights)
        except np.linalg.LinAlgError:
            raise Infeasible(NO_SPECTRUM) from None
        ratio = whittle.whitener @ values @ whittle.whitener.conj().mT
        terms = np.einsum("fii->fi", ratio).real - 2 * np.log(np.einsum("fii->fi", whittle.whitener).real)
        llf = _start_term(poles, n) - float(weights @ (terms + np.log(2 * np.pi)).sum(axis=1)) / 2
        self._point = _BandPoint(key, whittle, ratio - np.eye(n), poles, llf)
        return self._point

    def value(self, params: np.ndarray) -> float:
        """Return the log-likelihood less the penalty."""
        return self.at(params).llf - self.penalty(params)

    def llf_and_score(self, params: np.ndarray, check: bool = True) -> tuple[float, np.ndarray]:
        """Return the log-likelihood and its gradient."""
        (_, whittle, excess, poles, llf), structure = self.at(params, check), self.structure
        index, coefs = (
            by_lag(one.transition[: excess.shape[1]]) for one in (structure.patterns, structure.system(params))
        )
        of_start = np.bincount(index.ravel() + 1, _start_slopes(poles, coefs).ravel(), len(params) + 1)[1:]
        return llf, whittle.product.pullback(excess.__getitem__) + of_start

    def stiffness(self, params: np.ndarray) -> float:
        """Return 1: no recursion adds rounding errors."""
        return 1.0

    def information_per_row(self, params: np.ndarray) -> np.ndarray:
        """Return the expected information as a matrix."""
        if (found := self.spectrum.matrix(params)) is None:
            raise Infeasible("the expected information does not exist, or does not fit in memory")
        return found

    def metric(self, params: np.ndarray) -> np.ndarray:
        """Return steps of roughly unit information."""
        information, coordinates = self.information_per_row(params), self.coordinates
        x = coordinates.unconstrain(params)
        # A root at zero moves nothing, so it is measured where its variance has unit information.
        x[coordinates.roots] = np.hypot(x[coordinates.roots], information.diagonal()[coordinates.roots] ** -0.25)
        jacobian = coordinates.jacobian(x)
        root = np.diag(np.sum(jacobian * (information @ jacobian), axis=0) ** -0.5)
        coefs = np.ix_(self.structure.coefficients, self.structure.coefficients)
        root[coefs] = inverse_root(information[coefs], floor=1e-12) if self.structure.coefficients.size else 0
        return root

    @property
    def spectrum(self) -> "BandInformation":
        """The expected information, at the same frequencies."""
        return BandInformation(self)


class BandInformation(SpectralInformation):
    """The expected information of a `BandLikelihood`. It is that likelihood's own, so it serves at any size."""

    _is_kronecker = False

    def __init__(self, objective: BandLikelihood) -> None:
        prior, parts = objective.prior and objective.prior.transition, (objective.structure, objective.data)
        super().__init__(objective, *parts, prior, objective.prior_curvature, objective.input_power, None)
        self.step_quality = self.error_quality = Quality.PREFERRED
        self._at, (self._cycles, self._weights, *_) = objective.at, objective.periodogram
        self.rows, self._band = float(self._weights.sum()), objective.passband

    def whittle(
        self, params: np.ndarray, count: int = 0, rows: float | None = None, zeros: np.ndarray | None = None
    ) -> Whittle:
        """Return the information at the frequencies of the periodogram. Every other one serves a wide model's steps."""
        if count or self._data.y.shape[1] < WIDE:
            return self._at(params).whittle
        weights = np.add.reduceat(self._weights, np.arange(0, len(self._weights), 2))
        return Whittle(self._structure, self._structure.system(params), 2 * np.pi * self._cycles[::2], weights)

    def _zeros(self, params: np.ndarray) -> np.ndarray:
        return np.empty(0)

    def _unseen(self, params: np.ndarray) -> Whittle | None:
        angles, shares = nodes(self._at(params).poles, _UNSEEN_FREQUENCIES, 0.1 / len(self._data.y))
        if not (is_out := ~self._band.holds(angles / (2 * np.pi) * self._band.fs)).any():
            return None
        weights = shares[is_out] * self.rows / self._band.share
        try:
            return Whittle(self._structure, self._structure.system(params), angles[is_out], weights)
        except np.linalg.LinAlgError:
            raise Infeasible(NO_SPECTRUM) from None
