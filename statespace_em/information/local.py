"""The expected information of a VAR that changes slowly: Whittle's, summed over stretches of rows."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from statespace_em.analysis.dynamics import companion, spectral_radius
from statespace_em.analysis.spectra import lag_polynomial
from statespace_em.engine import Dataset, Infeasible, System, by_lag
from statespace_em.information.whittle import InputPower, Whittle
from statespace_em.parameters.structure import Structure, Ties
from statespace_em.parameters.volatility import Volatility

# Frequencies of each local spectrum, before those that sharp peaks need; and of one that only sets a smoothness.
_FREQUENCIES, _EVEN_FREQUENCIES = 32, 256


class Local(NamedTuple):
    """The information in all the rows, had they been like those of one stretch, and that in one row about a shock."""

    matrix: np.ndarray
    state_weight: np.ndarray
    obs_weight: np.ndarray


def average(stretches: list[Local], weights: Sequence[float] | None = None) -> Local:
    """Return the mean of several stretches."""
    return Local(*(np.average(part, axis=0, weights=weights) for part in zip(*stretches, strict=True)))


class LocalInformation:
    """Finds the information about the parameters of a VAR and, after them, any coefficients that follow a path.

    Parameters
    ----------
    structure : Structure
        The companion form.
    data : Dataset
        The data.
    power : callable
        Returns the power of their inputs.
    volatility : Volatility, optional
        How the driving variances change.
    has_path : bool
        Whether the coefficients are no parameters, and are given for each stretch.
    """

    def __init__(
        self,
        structure: Structure,
        data: Dataset,
        power: Callable[[], InputPower],
        volatility: Volatility | None,
        has_path: bool,
    ) -> None:
        self.structure, self.data, self._power, self.volatility = structure, data, power, volatility
        layout, size = structure.layout, structure.size
        n, m = layout.k_endog, layout.k_states
        index, self._kept, self._lower = structure.index.copy(), size + has_path * n * m, np.tril_indices(n)
        patterns = layout.unpack(index)
        if has_path:
            patterns.transition[:n] = size + np.arange(n * m).reshape(n, m)
        # Each entry of the local driving covariance is a further parameter, from which the chain rule leads back.
        self._entries = 1.0 * (patterns.state_cov[self._lower][:, None] == np.arange(self._kept))
        own = self._kept + np.arange(len(self._entries))
        patterns.state_cov[self._lower] = patterns.state_cov.T[self._lower] = own
        self._local = Structure(layout, Ties(structure.base, index, own[-1] + 1))

    def __call__(self, params: np.ndarray, coefs: np.ndarray | None = None, basis: np.ndarray | None = None) -> Local:
        """Return it for a stretch with these `coefs` side by side, and these rows of the volatility's `basis`.

        A VAR whose memory is longer than a panel is damped first.
        """
        system, data, volatility, kept = self.structure.system(params), self.data, self.volatility, self._kept
        n, m, (first, second) = *system.design.shape, self._lower
        coefs = system.transition[:n] if coefs is None else coefs
        excess = max(spectral_radius(companion(coefs)) / (1 - 1 / (max(data.lengths.max() - m // n, 1) + 1)), 1)
        system.transition[:n] = coefs / excess ** (np.arange(m) // n + 1)
        factors = np.ones((n, n))
        if volatility is not None and basis is not None:
            factors = volatility.factors(params, basis.mean(axis=0, keepdims=True))[0]
        system.state_cov[:n, :n] *= factors
        try:
            whittle = Whittle.of_rows(self._local, system, data, self._power(), data.observed_rows, None, _FREQUENCIES)
        except np.linalg.LinAlgError:
            raise Infeasible("the model's spectrum is singular at some frequency") from None
        whole, slopes = whittle.matrix(), self._entries * factors[self._lower][:, None]
        matrix = whole[:kept, :kept]
        if volatility is not None and basis is not None:
            of_logs = system.state_cov[self._lower][:, None] * (np.eye(n)[first] + np.eye(n)[second]) / 2
            centre, free, size = basis.mean(axis=0), volatility.terms.index >= 0, len(params)
            slopes[:, volatility.terms.index[free]] = np.kron(centre, of_logs)[:, free]
            spread = (basis - centre).T @ (basis - centre) / len(basis)
            matrix[:size, :size] += volatility.term_information(spread, of_logs.T @ whole[kept:, kept:] @ of_logs)
        cross = whole[:kept, kept:] @ slopes
        matrix = matrix + cross + cross.T + slopes.T @ whole[kept:, kept:] @ slopes
        weights = whittle.row_information
        return Local(matrix, weights["state_cov"] * factors, weights.get("obs_cov", np.zeros((n, n))))


def log_variance_information(system: System, rows: float) -> np.ndarray:
    """Return the information in `rows` rows of a VAR about the log of each driving variance: half a unit without noise.

    The floor keeps a channel whose driving noise is lost in the other noise from having no information at all.
    """
    n = len(system.obs_cov)
    cov, cycles = system.state_cov[:n, :n], (np.arange(_EVEN_FREQUENCIES) + 0.5) / (2 * _EVEN_FREQUENCIES)
    inverse = lag_polynomial(by_lag(system.transition[:n]), cycles)
    spectrum = cov + inverse @ system.obs_cov @ inverse.conj().mT
    weight = np.linalg.inv(spectrum * (1 + 1e-10 * np.eye(n)))
    shares, own, through = (np.diagonal(one, axis1=1, axis2=2) for one in (cov @ weight, weight, cov @ weight @ cov))
    return rows * np.maximum((shares**2 + own * through).real.mean(axis=0) / 4, 1e-3)
