"""The engine's Python interface: it chooses a path, spreads panels over threads and names failures."""

from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from statespace_em.engine._diffuse import undetermined
from statespace_em.engine._dispatch import _core
from statespace_em.engine.basis import MOST_GROWTH, MOST_STIFFNESS, Basis, balance
from statespace_em.engine.dataset import Dataset
from statespace_em.engine.layout import Layout
from statespace_em.engine.threads import interruptibly, serial_blas, worker_blas

LOGLIKE, GRADIENT, MOMENTS = range(3)
PATHS = ("auto", "stream", "full")

# The kind of initialization of all the states, or of each.
Initial = str | tuple[str, ...]
KINDS = ("known", "stationary", "diffuse", "first")
_NOT_STATIONARY, NOT_FINITE, _NEEDS_LAGS, _ILL_CONDITIONED = 2, 4, 6, 7
TOO_NARROW = (
    "the data are filtered too narrowly: their lags are collinear to within rounding, so float64 cannot hold the "
    "answer. Fit before filtering, downsample until the band fills most of the spectrum, or lower the order"
)
FAILURES = {
    1: "a covariance matrix is not positive semidefinite",
    _NOT_STATIONARY: "the transition has an eigenvalue on or outside the unit circle, so there is no stationary "
    "distribution; difference or detrend the data, or choose another initial_state",
    3: "a forecast has zero variance: some combination of channels gets neither state nor observation noise",
    NOT_FINITE: "the matrices or the filter's moments are not finite",
    _ILL_CONDITIONED: TOO_NARROW,
}
# A batch is stored whole up to the first size. Beyond it, chunks of the second are filtered twice.
_WHOLE_BYTES, _CHUNK_BYTES = 1 << 25, 1 << 18
# The panels are split into this many tasks whatever the number of threads, so sums round the same way.
_TASKS = 16
# Rough count of multiplications below which starting threads costs more than it saves.
_THREAD_WORK = 3e6
_LAG_BYTES, _LINK_BYTES = 1 << 27, 1 << 30


def states_of(kind: str, initial: Initial, k_states: int) -> np.ndarray:
    """Return which states have an initialization of this kind."""
    return np.broadcast_to(np.array(initial) == kind, k_states)


class StillDiffuse(tuple[str, ...]):
    """A known x[0] after rows that left some `directions` undetermined. Along those rows, x[1] has a flat prior."""

    directions: np.ndarray

    @classmethod
    def along(cls, directions: np.ndarray) -> "StillDiffuse":
        """Return the initialization with these `directions`."""
        initial = cls(["known"] * directions.shape[1])
        initial.directions = directions
        return initial


def diffuse_directions(initial: Initial, k_states: int) -> np.ndarray:
    """Return a row for each direction in which x[1] has a flat prior."""
    if isinstance(initial, StillDiffuse):
        return initial.directions
    return 1.0 * (np.flatnonzero(states_of("diffuse", initial, k_states))[:, None] == np.arange(k_states))


class Infeasible(ValueError):
    """The likelihood does not exist at these matrices."""


class Evaluation(NamedTuple):
    """One pass over the data, which serves both the score and the M-step.

    Attributes
    ----------
    llf : float
        Log-likelihood.
    path : str
        ``"lagged"``, ``"steady"`` (row by row, with steady gains on some or all) or ``"full"``.
    gradient : ndarray
        Derivative of `llf` with respect to each entry of the packed matrices.
    state_information, obs_information, initial_information : ndarray
        Summed information about a shock to the state, to the observation and to x[0].
    state_moments, obs_moments : ndarray
        Summed smoothed second moments of ``(x[t-1], u[t])`` and of ``(x[t], u[t])``.
    stiffness : float
        About how many rounding errors the results carry, if the states had to be rebased; otherwise 1.
    """

    llf: float
    path: str
    gradient: np.ndarray
    state_information: np.ndarray
    obs_information: np.ndarray
    initial_information: np.ndarray
    state_moments: np.ndarray
    obs_moments: np.ndarray
    stiffness: float = 1.0


class Engine:
    """Likelihood, gradient and smoothed moments of a linear Gaussian model on one data set.

    An engine holds workspaces: use each from one thread at a time, and do not pickle it.

    Parameters
    ----------
    data : Dataset
        The data.
    k_states : int
        Number of states.
    initial : {"known", "stationary", "diffuse", "first"}, one of these for each state, or StillDiffuse
        Whether x[0] has the packed mean and covariance or the stationary ones, or x[1] a flat prior or the packed
        moments. Those get a gradient only if "known". The stationary states must depend on no others.
    active_rows : int, optional
        Rows of the transition, from the top, that need a gradient. They must include all rows with noise.
    free_design : bool
        Whether the design needs a gradient.
    path : {"auto", "stream", "full"}
        ``"stream"`` rules out the constant-gain path, ``"full"`` steady gains as well.
    n_threads : int
        Threads over panels.
    whole_bytes : float
        Raises the storage up to which a batch is filtered only once. Rows with steady gains leave theirs untouched.
    steady : float
        Relative change below which streamed gains are steady. It must exceed the rounding of the recursion.
    """

    def __init__(
        self,
        data: Dataset,
        k_states: int,
        initial: Initial = "known",
        *,
        active_rows: int | None = None,
        free_design: bool = True,
        path: str = "auto",
        n_threads: int = 1,
        whole_bytes: float = 0,
        steady: float = 4e-15,
    ) -> None:
        if path not in PATHS:
            raise ValueError(f"path must be one of {PATHS}, not {path!r}")
        m, n, k = self._sizes = (k_states, data.y.shape[1], data.u.shape[1])
        shapes = {"transition": (m, m), "design": (n, m), "state_cov": (m, m), "obs_cov": (n, n)}
        for name, values in data.varying.items():
            if values.shape[1:] != shapes.get(name, (m,)):
                raise ValueError(f"the time-varying {name} has shape {values.shape}")
        self.data, self.layout, self.n_threads, self._path = data, Layout(m, n, k), n_threads, path
        active_rows = m if active_rows is None else active_rows
        kinds = np.array([KINDS.index(kind) for kind in np.broadcast_to(initial, m)], dtype=np.intp)
        self._is_mixed, self._diffuse = initial not in KINDS[:3], diffuse_directions(initial, m)
        self._system = _core.System(m, n, k, kinds, self._diffuse, active_rows, free_design)
        # Time-varying matrices would not follow a change of basis.
        self._keeps_basis = self._is_mixed or bool(data.varying.keys() - {"obs_cov"})
        self._system.steady, self._system.most_growth = steady, np.inf if self._keeps_basis else MOST_GROWTH
        self._active_rows, self._free_design = active_rows, free_design
        sizes = np.array([len(batch) for batch in data.batches])
        lengths = data.lengths[[batch[0] for batch in data.batches]]
        series = sizes + len(self._diffuse)
        row_bytes = 8 * ((m + n + series) * (m + 3) + (n + series) * (n + 3) + series * (k + 3))
        partial = np.maximum(_CHUNK_BYTES // row_bytes, np.sqrt(lengths).astype(int) // 4 + 1)
        chunks = np.where(lengths * row_bytes <= max(whole_bytes, _WHOLE_BYTES), lengths, partial)
        members, bounds = np.concatenate(data.batches), np.r_[0, np.cumsum(sizes)]
        self._data = _core.Data(data.y, data.u, data.starts, members, bounds, chunks, data.varying, data.is_shared)
        work = np.cumsum(lengths * (m + n + 4.0) ** 2 * (m + n + series))
        cuts = np.searchsorted(work, work[-1] * np.arange(1, _TASKS) / _TASKS, side="right")
        self._tasks = list(pairwise(np.unique(np.r_[0, cuts, len(work)]).tolist()))
        # Panels that share their matrices add to the same rows of a gradient.
        self._worth_threads = work[-1] > _THREAD_WORK and not data.is_shared
        self._sums = [_core.Sums(m, n, k) for _ in self._tasks]
        self._streams: list[_core.Stream] = []

    @cached_property
    def _constant(self) -> "_core.Constant | None":
        data, m = self.data, self._sizes[0]
        if self._path != "auto" or self._is_mixed or data.varying or not data.has_whole_rows:
            return None
        # Tying two pieces together costs about as much as streaming this many rows.
        least = 24 if data.is_complete or self._system.rebased else 200
        if data.runs[:, 1].mean() < least:
            return None
        chains = data.chains()
        pieces = np.array([piece for chain in chains for piece in chain], dtype=np.intp)
        bounds = np.cumsum([0, *map(len, chains)], dtype=np.intp)
        if (
            pieces[:, 2].mean() < least
            or 8 * m * (7 * m * np.diff(bounds).max() + 8 * pieces[:, 0].max()) > _LINK_BYTES
        ):
            return None
        # A filter that remembers far longer than the runs last leaves their information as a difference of large terms.
        horizon = int(pieces[:, 2].mean()) * (1024 if self._system.rebased else 8)
        most_lags = _LAG_BYTES // (8 * data.width * (8 * data.width + 2 * m))
        return _core.Constant(self._system, self._data, data.centre, pieces, bounds, horizon, most_lags)

    @cached_property
    def _rebased(self) -> "Engine":
        """The engine for the states of a `Basis`, in which every matrix is dense."""
        options = {"free_design": self._free_design, "path": self._path, "steady": 1e-13}
        engine = Engine(self.data, self._sizes[0], "stationary", **options)  # type: ignore[arg-type]
        engine._system.most_growth, engine._system.rebased = np.inf, True
        return engine

    def _load(self, flat: np.ndarray, check: bool) -> Basis | None:
        """Hand the matrices to the kernels, or return the basis that they need first."""
        status = self._system.load(flat, check)
        if status in (_NOT_STATIONARY, _ILL_CONDITIONED) and not (self._system.rebased or self._keeps_basis):
            system = self.layout.unpack(flat)
            # Squaring an ill-conditioned matrix can overflow although it is stable.
            if status == _ILL_CONDITIONED or np.abs(interruptibly(np.linalg.eigvals, system.transition)).max() < 1:
                with np.errstate(all="ignore"):
                    basis = balance(system)
                if basis is not None and basis.stiffness < MOST_STIFFNESS:
                    self._rebased.n_threads = self.n_threads
                    return basis
                status = status if basis is None else _ILL_CONDITIONED
        self._require(status)
        return None

    def _evaluate_in(self, basis: Basis, flat: np.ndarray, level: int, out: dict[str, np.ndarray] | None) -> Evaluation:
        found = self._rebased.evaluate(basis.express(self.layout.unpack(flat)).pack(), level, False, out)
        basis.restore(out or {})
        if level != LOGLIKE:
            gradient, active = self.layout.unpack(found.gradient), self._active_rows
            basis.restore_sums(
                gradient,
                [found.state_information, found.initial_information],
                [found.state_moments, found.obs_moments] if level == MOMENTS else [],
            )
            gradient.transition[active:] = gradient.state_cov[active:] = gradient.state_cov[:, active:] = 0
        return found._replace(stiffness=basis.stiffness)

    def _record(self, flat: np.ndarray, check: bool, arrays: dict[str, np.ndarray]) -> None:
        basis = self._load(flat, check)
        if basis is None:
            self._run_streams(LOGLIKE, (_core.Record(arrays),))
        else:
            self._rebased._record(basis.express(self.layout.unpack(flat)).pack(), False, arrays)
            basis.restore(arrays)

    def evaluate(
        self, flat: np.ndarray, level: int = MOMENTS, check: bool = True, out: dict[str, np.ndarray] | None = None
    ) -> Evaluation:
        """Run the E-step at the packed matrices `flat`.

        Parameters
        ----------
        flat : ndarray
            The matrices, packed as `layout` says.
        level : {LOGLIKE, GRADIENT, MOMENTS}
            How much to compute; the remaining fields of the result are zero.
        check : bool
            Whether to refuse covariances that are not positive semidefinite. Finite differences at a
            boundary need them.
        out : dict, optional
            C-contiguous arrays, named and shaped as in `trace`, to fill in the same pass. If the transition varies,
            the gradient of each of its rows' `active_rows` is added to ``transition_gradient``. If the state
            covariance does, that of each of its rows' active corner is added to ``state_cov_gradient``.

        Raises
        ------
        Infeasible
            With the reason, if the likelihood does not exist.
        """
        basis = self._load(flat, check)
        if basis is not None:
            return self._evaluate_in(basis, flat, level, out)
        sums = self._sums[0]
        path = None if out else self._run_constant(level)
        if path is None:
            self._run_streams(level, (_core.Record(out),) if out else ())
            path = "steady" if sums.n_steady else "full"
        output = np.zeros(self.layout.size + self.layout.moments_size)
        gradient, moments = output[: self.layout.size], output[self.layout.size :]
        if level != LOGLIKE:
            self._system.finish(sums, level, gradient, moments)
            if not np.isfinite(output).all():
                self._require(NOT_FINITE)
        return Evaluation(sums.loglike, path, gradient, *self.layout.unpack_moments(moments))

    def _first_information(self, flat: np.ndarray) -> np.ndarray:
        self._load(flat, False)
        self._run_streams(LOGLIKE, ())
        return self._sums[0].first_information()

    def diffuse_information(self, flat: np.ndarray) -> np.ndarray:
        """Return the information about the diffuse states of x[1] at the packed matrices, summed over panels."""
        return self._diffuse @ self._first_information(flat) @ self._diffuse.T

    def still_diffuse(self, flat: np.ndarray) -> np.ndarray:
        """Return a row for each diffuse direction of x[1] that the data leave undetermined."""
        return undetermined(self._first_information(flat), self._diffuse)

    def stiffness(self, flat: np.ndarray) -> float:
        """Return that of an `Evaluation` at the packed matrices, without a pass over the data."""
        basis = self._load(flat, False)
        return 1.0 if basis is None else basis.stiffness

    def trace(self, flat: np.ndarray, *names: str, check: bool = True) -> dict[str, np.ndarray]:
        """Return the named arrays, each with the stacked rows first.

        Parameters
        ----------
        flat : ndarray
            The packed matrices.
        *names : str
            From the filter: ``predicted_state`` and ``predicted_cov``; ``forecast``; ``whitener``, its variance's
            inverse Cholesky factor;
            ``standardized`` errors, zero where missing; ``loglike``. Under a diffuse initial state these take the
            first state at its estimate. From the smoother: ``signal``, ``signal_var``, ``state``,
            ``state_cov`` and ``lag_cov``, which is Cov(x[t], x[t-1]). ``final`` gives ``final_state`` and
            ``final_cov``, with one row per panel.
        check : bool
            As in `evaluate`.
        """
        m, n, _ = self._sizes
        shapes = {"forecast": (n,), "standardized": (n,), "loglike": (), "whitener": (n, n), "signal": (n,)}
        shapes |= {"predicted_state": (m,), "state": (m,), "state_cov": (m, m), "lag_cov": (m, m), "signal_var": (n,)}
        shapes["predicted_cov"] = (m, m)
        arrays = {name: np.empty((len(self.data.y), *shapes[name])) for name in names if name != "final"}
        if "final" in names:
            panels = len(self.data.lengths)
            arrays |= {"final_state": np.empty((panels, m)), "final_cov": np.empty((panels, m, m))}
        self._record(flat, check, arrays)
        return arrays

    def generate(self, flat: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """Return the data, with the same gaps, whose standardized forecast errors are `draws`."""
        if draws.shape != self.data.y.shape:
            raise ValueError("draws must have the shape of the data")
        sample = np.empty_like(self.data.y)
        self._record(flat, True, {"draws": np.ascontiguousarray(draws), "sample": sample})
        sample[np.isnan(self.data.y)] = np.nan
        return sample

    def _run_constant(self, level: int) -> str | None:
        """Fill the sums from constant gains and return the name of the path, or None if they do not serve."""
        constant = self._constant
        if constant is None or (status := constant.prepare()) not in (0, _NEEDS_LAGS):
            return None
        if status == _NEEDS_LAGS:
            constant.set_products(self.data.products(constant.lags))
        if constant.run(self._sums[0], level):
            if not np.isfinite(self._sums[0].loglike):
                del self._constant  # an overflow may have left NaN in the padding
            return None
        return "lagged" if constant.is_lagged else "steady"

    def _run_streams(self, level: int, record: "tuple[_core.Record, ...]") -> None:
        count = min(self.n_threads, len(self._tasks)) if self._worth_threads else 1
        while len(self._streams) < count:
            self._streams.append(_core.Stream(self._system, self._data, self._path != "full"))
        if len(self._tasks) == 1:
            return self._require(self._streams[0].run(self._sums[0], *self._tasks[0], level, *record))
        waiting = iter(list(zip(self._sums, self._tasks, strict=True)))

        def work(stream: _core.Stream) -> int:
            with worker_blas():
                return max([stream.run(sums, *task, level, *record) for sums, task in waiting], default=0)

        if count == 1:
            status = work(self._streams[0])
        else:
            with serial_blas(), ThreadPoolExecutor(count - 1) as pool:
                others = pool.map(work, self._streams[1:count])
                try:
                    status = max(work(self._streams[0]), *others)
                except BaseException:
                    list(waiting)  # after Ctrl-C the other threads find nothing left to do
                    while self._streams:
                        self._streams.pop().cancel()
                    raise
        self._require(status)
        for sums in self._sums[1:]:
            self._sums[0].absorb(sums)
        return None

    def _require(self, status: int) -> None:
        if status == NOT_FINITE:
            for arena in (self._system.arena, *(stream.arena for stream in self._streams)):
                arena.wipe()
            self.__dict__.pop("_constant", None)
        if status:
            raise Infeasible(FAILURES[status])
