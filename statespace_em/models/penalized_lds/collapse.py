"""The E-step: the channels are collapsed to as many series as there are states, and the engine smooths those.

A row y tells about the state only through ``J = C' R^-1 C`` and ``h = C' R^-1 y``, summed over its observed
channels. Any Z and z with ``Z'Z = J`` and ``Z'z = h`` make ``z = Z x + N(0, I)`` an equivalent observation, whose
log-likelihood differs from that of y by terms without the state (Jungbacker and Koopman 2015).
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from statespace_em.data.checks import memory_limit
from statespace_em.engine import LOGLIKE, MOMENTS, Dataset, Engine, Evaluation, Infeasible
from statespace_em.estimation.first_state import informed_root, usual_states
from statespace_em.models.penalized_lds.channels import WideData, spans
from statespace_em.models.penalized_lds.parameters import WideParams

_LOG_2PI = math.log(2 * math.pi)
# Beyond this, filtering in chunks costs about as much as the products with the data.
_MANY_STATES = 128


class WideMoments(NamedTuple):
    """The log-likelihood, the engine's sums, and the smoothed states; with gaps also their covariances."""

    llf: float
    sums: Evaluation
    state: np.ndarray
    state_cov: np.ndarray | None


class SmoothedStates(NamedTuple):
    """The log-likelihood, the smoothed and the one-step predicted states, and each panel's last state."""

    llf: float
    state: np.ndarray
    predicted: np.ndarray
    final_state: np.ndarray
    final_cov: np.ndarray


def _factor(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Z, and the matrix that takes a row h to z. Directions without information get zeros."""
    values, vectors = np.linalg.eigh(information)
    informed = values > max(1e-15 * values[-1], 1e-200)
    root = np.sqrt(np.where(informed, values, 1.0))
    return (vectors * (informed * root)).T, vectors * (informed / root)


class Collapser:
    """Smooths wide data. It owns one engine, whose data it overwrites at every call."""

    def __init__(self, wide: WideData, k_states: int) -> None:
        self.wide, n, m = wide, wide.n_rows, k_states
        first_rows = np.zeros((n, 1))
        first_rows[wide.starts[:-1]] = 1.0
        series = np.where(wide.seen_rows[:, None], np.zeros(m), np.nan)
        varying = {"design": np.zeros((n, m, m))} if wide.gappy.any() else None
        self._data = Dataset(series, first_rows, wide.starts, varying)
        # Without gaps the gains settle within a few rows, so storage that is set aside for the rest is not touched.
        room = memory_limit() / 2 if wide.is_complete and m > _MANY_STATES else 0
        self._engine = Engine(self._data, m, free_design=False, path="stream", whole_bytes=room, steady=4e-15 * m)
        self.layout = self._engine.layout
        self._system = self.layout.zeros()
        self._system.state_cov[:] = self._system.obs_cov[:] = np.eye(m)
        cells, spread = wide.counts.sum(), wide.channels.spread
        self._constant = 0.5 * _LOG_2PI * (m * wide.seen_rows.sum() - cells) - wide.counts @ np.log(spread)

    def _load(self, params: WideParams) -> tuple[np.ndarray, float]:
        """Collapse the data. Return the engine's matrices, and what to add to its log-likelihood."""
        wide, system, (n, m), noise = self.wide, self._system, self._data.y.shape, params.noise
        if not max(params.flat.max(), -params.flat.min()) < 1e100:
            raise Infeasible("the parameters are not finite")
        weight = 1 / np.sqrt(noise)

        def whitened(chosen: slice | np.ndarray) -> np.ndarray:
            rows = np.concatenate([params.design[chosen], params.trend[chosen]], axis=1)
            rows *= weight[chosen, None]
            return rows

        # The trend's coefficients ride along as further columns, to take the trend out of h afterwards.
        scores, total = np.zeros((n, m)), np.zeros((m + wide.u.shape[1],) * 2)
        for span, block in wide:
            rows = whitened(span)
            total += rows.T @ rows
            scores += block @ (rows[:, :m] * weight[span, None])
        if not self._data.varying:
            system.design[:], to_series = _factor(total[:m, :m])
            series = (scores - wide.u @ total[m:, :m]) @ to_series
        else:
            series = np.empty((n, m))
            for packed, own in wide.row_patterns:
                missing = np.unpackbits(packed, count=wide.n_channels).view(bool)
                few = 2 * np.count_nonzero(missing) < len(missing)
                chosen, part = np.flatnonzero(missing if few else ~missing), np.zeros_like(total)
                for span in spans(len(chosen), m):
                    rows = whitened(chosen[span])
                    part += rows.T @ rows
                part = total - part if few else part
                self._data.varying["design"][own], to_series = _factor(part[:m, :m])
                series[own] = (scores[own] - wide.u[own] @ part[m:, :m]) @ to_series
        series = series[wide.seen_rows]
        self._data.y[wide.seen_rows] = series
        system.transition[:], system.state_input[:, 0] = params.transition, params.first_mean
        system.initial_cov[:] = params.initial_cov
        pull = np.einsum("jab,jb->ja", wide.input_moments, params.trend) - 2 * wide.cross
        squares = wide.squares + np.einsum("ja,ja->j", pull, params.trend)
        deviance = (squares / noise).sum() - np.vdot(series, series) + wide.counts @ np.log(noise)
        return system.pack(), float(self._constant - 0.5 * deviance)

    def loglike(self, params: WideParams) -> float:
        """Return the log-likelihood."""
        flat, rest = self._load(params)
        return self._engine.evaluate(flat, LOGLIKE, check=False).llf + rest

    def expect(self, params: WideParams) -> WideMoments:
        """Return what the M-step needs."""
        (flat, rest), (n, m) = self._load(params), self._data.y.shape
        out = {"state": np.empty((n, m))} | ({} if self.wide.is_complete else {"state_cov": np.empty((n, m, m))})
        sums = self._engine.evaluate(flat, MOMENTS, check=False, out=out)
        return WideMoments(sums.llf + rest, sums, out["state"], out.get("state_cov"))

    def first_mean(self, params: WideParams, states: np.ndarray) -> np.ndarray:
        """Return the most likely mean of the first state where the data tell it, and elsewhere the mean of `states`."""
        m, data, carried = len(params.transition), self._data, params.transition @ params.initial_root
        mean, spread = usual_states(states, np.eye(m))
        flat, _ = self._load(params._replace(first_mean=mean))
        precision, information, score = np.linalg.inv(np.eye(m) + carried @ carried.T), np.zeros((m, m)), np.zeros(m)
        for start, stop in pairwise(self.wide.starts):
            # Rows far on tell nothing more about the first, and each would need a covariance.
            rows = slice(start, min(stop, start + np.argmax(self.wide.seen_rows[start:stop]) + 20 + 2**22 // m**2))
            head = Dataset(data.y[rows], data.u[rows], varying={name: v[rows] for name, v in data.varying.items()})
            found = Engine(head, m, free_design=False, path="stream").trace(flat, "state", "state_cov", check=False)
            information += precision - precision @ found["state_cov"][0] @ precision
            score += precision @ (found["state"][0] - mean)
        root = informed_root(information, spread)
        return mean + root @ (score @ root)

    def state_covs(self, params: WideParams) -> np.ndarray:
        """Return the smoothed covariances of the states, rows first."""
        return self._engine.trace(self._load(params)[0], "state_cov", check=False)["state_cov"]

    def smooth(self, params: WideParams) -> SmoothedStates:
        """Return what the results need."""
        flat, rest = self._load(params)
        found = self._engine.trace(flat, "loglike", "state", "predicted_state", "final", check=False)
        llf = float(found["loglike"].sum()) + rest
        return SmoothedStates(llf, found["state"], found["predicted_state"], found["final_state"], found["final_cov"])
