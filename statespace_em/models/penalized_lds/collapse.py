"""The E-step: the channels are read in blocks and collapsed, and the engine smooths the few series that result."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from statespace_em.data.checks import memory_limit
from statespace_em.engine import LOGLIKE, MOMENTS, Dataset, Engine, Evaluation, Infeasible
from statespace_em.engine.collapse import LOG_2PI, Collapsed
from statespace_em.likelihood.first_state import informed_root, usual_states
from statespace_em.models.penalized_lds.channels import WideData, spans
from statespace_em.models.penalized_lds.parameters import WideParams
from statespace_em.models.penalized_lds.products import Products
from statespace_em.models.penalized_lds.threads import each_block

# Beyond this, filtering in chunks is a large part of an iteration.
_MANY_STATES = 64
# The typical error of a sum over a block of channels, in roundings of its result.
_ACCUMULATED = 4.0


class WideMoments(NamedTuple):
    """The log-likelihood, the engine's sums, and the smoothed states; with gaps also their covariances.

    `rounding` is the typical error of `llf` if the products were in float32, and otherwise zero.
    """

    llf: float
    sums: Evaluation
    state: np.ndarray
    state_cov: np.ndarray | None
    rounding: float


class SmoothedStates(NamedTuple):
    """The log-likelihood, the smoothed and the one-step predicted states, and each panel's last state."""

    llf: float
    state: np.ndarray
    predicted: np.ndarray
    final_state: np.ndarray
    final_cov: np.ndarray


def filter_storage(n_rows: int, k_states: int, has_gaps: bool) -> float:
    """Return the bytes that are set aside to filter all rows in one pass, or zero to filter in chunks.

    Without gaps the gains usually settle within a few rows, and the storage for the rest is not touched.
    """
    whole = 24.0 * n_rows * (k_states + 4) ** 2
    return whole if not has_gaps and k_states > _MANY_STATES and whole <= memory_limit() / 2 else 0.0


class Collapser:
    """Smooths wide data. It owns one engine, whose data it overwrites at every call."""

    def __init__(self, wide: WideData, k_states: int, dtype: type = np.float64) -> None:
        self.products, self._is_float32, self._rounding = Products(wide, dtype), dtype is np.float32, 0.0
        self.wide, n, m = wide, wide.n_rows, k_states
        first_rows = np.zeros((n, 1))
        first_rows[wide.starts[:-1]] = 1.0
        rows = Dataset(np.empty((n, 0)), first_rows, wide.starts)
        options = {"whole_bytes": filter_storage(n, m, not wide.is_complete), "steady": 4e-15 * m}
        self._small = Collapsed(rows, m, np.arange(m), wide.seen_rows, wide.row_patterns[1], "known", **options)
        self._data, self._engine, self._system = self._small.data, self._small.engine, self._small.system
        self._system.state_cov[:], self.layout = np.eye(m), self._engine.layout
        cells, spread = wide.counts.sum(), wide.channels.spread
        self._constant = 0.5 * LOG_2PI * (m * wide.seen_rows.sum() - cells) - wide.counts @ np.log(spread)

    def _load(self, params: WideParams) -> tuple[np.ndarray, float]:
        """Collapse the data. Return the engine's matrices, and what to add to its log-likelihood."""
        wide, system, (n, m), noise = self.wide, self._system, self._data.y.shape, params.noise
        if not max(params.flat.max(), -params.flat.min()) < (1e8 if self._is_float32 else 1e100):
            raise Infeasible("the parameters are not finite")
        weight = 1 / np.sqrt(noise)

        def whitened(chosen: slice | np.ndarray) -> np.ndarray:
            rows = np.concatenate([params.design[chosen], params.trend[chosen]], axis=1)
            rows *= weight[chosen, None]
            return rows

        def multiply(span: slice) -> tuple[np.ndarray, ...]:
            rows = whitened(span)
            return rows.T @ rows, *self.products.over_channels(span, rows[:, :m], weight[span])

        # The trend's coefficients are further columns, to take the trend out of h afterwards.
        k, errors = wide.u.shape[1], np.zeros(m)
        scores, total, baseline = np.zeros((n, m)), np.zeros((m + k, m + k)), np.zeros((k, m))
        for span, (gram, product, rest) in zip(wide.spans, each_block(multiply, wide.spans), strict=True):
            total += gram
            scores += product
            baseline += rest
            if self._is_float32:
                # The errors of h's sums are independent from row to row. Those of the rounded weights are the same in
                # all rows, and independent from channel to channel.
                errors += _ACCUMULATED**2 / n * np.einsum("ta,ta->a", product, product)
                errors += (wide.squares[span] / noise[span]).max() * gram.diagonal()[:m]
        scores -= wide.u @ baseline
        firsts, patterns = wide.row_patterns
        parts = np.tile(total, (len(firsts), 1, 1))
        for part, first in zip(parts, firsts, strict=True) if wide.gappy.any() else ():
            missing = wide.missing_in(first)
            few = 2 * np.count_nonzero(missing) < len(missing)
            chosen = np.flatnonzero(missing if few else ~missing)
            part *= few
            for span in spans(len(chosen), m):
                rows = whitened(chosen[span])
                part += (-1 if few else 1) * rows.T @ rows
        scores -= np.einsum("tk,tkm->tm", wide.u, parts[:, m:, :m][patterns])
        series, states = self._small.load(parts[:, :m, :m], scores)
        system.transition[:], system.state_input[:, 0] = params.transition, params.first_mean
        system.initial_cov[:] = params.initial_cov
        slope = np.einsum("jab,jb->ja", wide.input_moments, params.trend) - 2 * wide.cross
        squares = wide.squares + np.einsum("ja,ja->j", slope, params.trend)
        deviance = (squares / noise).sum() - np.vdot(series, series) + wide.counts @ np.log(noise)
        if self._is_float32:
            # An error in h moves llf by its product with the states.
            self._rounding = float(2.0**-24 * np.sqrt(errors @ np.einsum("ta,ta->a", states, states)))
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
        return WideMoments(sums.llf + rest, sums, out["state"], out.get("state_cov"), self._rounding)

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
