"""Compiled passes over one series for a VAR with random-walk coefficients. `varying.py` is the interface."""

from libc.math cimport NAN, isfinite, isnan
from libc.string cimport memcpy

include "kernels/matrix/_matrix.pxi"
include "kernels/varying/_forward.pxi"
include "kernels/varying/_backward.pxi"


cdef object to_array(Mat a):
    out = np.empty((a.rows, a.cols))
    cdef double[:, ::1] view = out
    write(&view[0, 0], a.cols, a)
    return out


cdef object vector_to_array(double* values, Py_ssize_t n):
    return to_array(as_row(values, n))[0]


@cython.final
cdef class Sweep:
    """One forward pass and, if `segment` > 0, one backward pass.

    The tapes hold `segment` rows. The forward pass tapes the last segment, and leaves a checkpoint at the start of
    each, from which the backward pass fills the tapes again. Only the first segment is short, by `lacking` rows.
    """

    cdef Arena arena
    cdef Filter f
    cdef double done
    cdef Sums s
    cdef const double[:, ::1] y
    cdef const double[:, :, ::1] state_cov
    cdef Py_ssize_t nobs, segment, lacking

    def __init__(
        self, const double[:, ::1] y, Py_ssize_t order, blocks, const double[:, :, ::1] state_cov,
        const double[:, ::1] obs_cov, const double[::1] drift, const double[::1] mean,
        const double[:, ::1] cov, Py_ssize_t segment, bint reversible,
    ):
        """`blocks` lists (start, size, first equation, equations), with the signal's block last.

        `state_cov` has one matrix, or one for each row. Only a `reversible` sweep tapes enough to `differentiate`.
        """
        cdef Arena arena = Arena()
        cdef Filter* f = &self.f
        cdef Py_ssize_t n = y.shape[1], m = n * order, k = n * m, j
        cdef Py_ssize_t n_segments = (y.shape[0] + segment - 1) // segment if segment else 0
        cdef Block* b
        self.arena, self.y, self.nobs, self.segment = arena, y, y.shape[0], segment
        self.lacking = n_segments * segment - y.shape[0]
        f.n, f.order, f.m, f.k, f.n_blocks, f.y = n, order, m, k, len(blocks), &y[0, 0]
        f.blocks = <Block*>arena.take(f.n_blocks, sizeof(Block) // sizeof(double) + 1).p
        f.drift, f.z, f.lags = arena.take(1, k).p, arena.take(1, k + m).p, arena.take(1, m).p
        f.predicted, f.error, f.place = arena.take(1, n).p, arena.take(1, n).p, <int*>arena.take(1, m).p
        f.obs_cov = arena.take(n, n)
        f.signal_cov, f.factor = arena.take(n, n), arena.take(n, n)
        f.state_tape, f.signal_cov_tape = arena.take(segment, k + m), arena.take(segment * n, n)
        f.state_checkpoints = arena.take(n_segments, k + m)
        self.state_cov, f.state_cov = state_cov, &state_cov[0, 0, 0]
        f.cov_stride = n * n * (state_cov.shape[0] > 1)
        read(f.obs_cov, &obs_cov[0, 0], n)
        memcpy(f.drift, &drift[0], k * sizeof(double))
        memcpy(f.z, &mean[0], (k + m) * sizeof(double))
        for j in range(f.n_blocks):
            b = f.blocks + j
            b.start, b.size, b.first, b.count = blocks[j]
            b.has_signal = j == f.n_blocks - 1
            b.n_coefs = b.size - m * b.has_signal
            b.cov, b.vector = arena.take(b.size, b.size), arena.take(1, b.size)
            b.jacobian, b.cross = arena.take(b.count, b.size), arena.take(b.count, b.size)
            b.shared, b.white = arena.take(b.count, b.size), arena.take(b.count, b.size)
            b.root, b.precision = arena.take(b.count, b.count), arena.take(b.count, b.count)
            b.square, b.weighted = arena.take(b.count, b.count), arena.take(1, b.count)
            b.cross_tape = arena.take(segment * b.count, b.size)
            b.dropped_tape = arena.take(segment * n * b.has_signal * reversible, b.size)
            b.checkpoints = arena.take(n_segments * b.size, b.size)
            read(b.cov, &cov[b.start, b.start], k + m)

    cdef void prepare_backward(self, bint links) except *:
        cdef Arena arena = self.arena
        cdef Sums* s = &self.s
        cdef Py_ssize_t n = self.f.n, k = self.f.k, j
        cdef Block* b
        s.vector, s.signal = arena.take(1, k + self.f.m).p, arena.take(1, n).p
        s.residual, s.drift = arena.take(1, n).p, arena.take(1, k).p
        s.state_cov, s.obs_cov = arena.take(self.state_cov.shape[0] * n, n), arena.take(n, n)
        s.step, s.links = arena.take(n, n), arena.take(k, self.f.order)
        for j in range(self.f.n_blocks):
            b = self.f.blocks + j
            b.adjoint, b.curvature = arena.take(b.size, b.size), arena.take(b.count, b.count)
            b.gain, b.reach = arena.take(b.count, b.size), arena.take(b.count, b.size)
            b.left, b.right = arena.take(2 * b.count, b.size), arena.take(2 * b.count, b.size)
            if links:
                b.mixed, b.mixed_row = arena.take(b.size, b.n_coefs), arena.take(b.count, b.n_coefs)
                b.drift = arena.take(1, b.n_coefs)
                read(b.drift, self.f.drift + b.start, 0)

    cdef void checkpoint(self, Py_ssize_t index, bint restore) noexcept nogil:
        cdef Filter* f = &self.f
        cdef Py_ssize_t j, size = (f.k + f.m) * sizeof(double)
        cdef Block* b
        if restore:
            memcpy(f.z, row(f.state_checkpoints, index), size)
        else:
            memcpy(row(f.state_checkpoints, index), f.z, size)
        for j in range(f.n_blocks):
            b = f.blocks + j
            if restore:
                copy(b.cov, rows(b.checkpoints, index * b.size, b.size))
            else:
                copy(rows(b.checkpoints, index * b.size, b.size), b.cov)

    cdef inline int poll(self) except -1 nogil:
        cdef double size = self.f.k + self.f.m + 8
        return poll(&self.done, size * size * self.f.n)

    cdef Py_ssize_t revisit(self, Py_ssize_t t) except -1 nogil:
        """Recall row t, first filling the tapes again if it ends an earlier segment. Returns its slot."""
        cdef Py_ssize_t slot = (t + self.lacking) % self.segment, i
        if slot == self.segment - 1 and t < self.nobs - 1:
            self.checkpoint((t + self.lacking) // self.segment, True)
            for i in range(max(slot - t, 0), self.segment):
                advance(&self.f, t - slot + i, i)
                self.poll()
        self.poll()
        recall(&self.f, t, slot)
        return slot

    def forward(
        self, double[::1] densities, double[:, ::1] predicted=None, double[:, :, ::1] predicted_cov=None,
        double[:, ::1] coefs=None, double[:, ::1] lags=None,
    ):
        """Run the filter and return the row at which it diverged, or -1.

        The optional arrays, given all or none, take the predicted signal and its covariance, and the
        coefficients and lags from which it was predicted.
        """
        cdef Filter* f = &self.f
        cdef Py_ssize_t t, failed = -1, taped = self.nobs - self.segment
        cdef bint keep = predicted is not None
        with nogil:
            for t in range(self.nobs):
                if self.segment and (t == 0 or (t + self.lacking) % self.segment == 0):
                    self.checkpoint((t + self.lacking) // self.segment, False)
                if keep:
                    memcpy(&coefs[t, 0], f.z, f.k * sizeof(double))
                self.poll()
                densities[t] = advance(f, t, t - taped)
                if not isfinite(densities[t]):
                    failed = t
                    break
                if keep:
                    memcpy(&predicted[t, 0], f.predicted, f.n * sizeof(double))
                    memcpy(&lags[t, 0], f.lags, f.m * sizeof(double))
                    write(&predicted_cov[t, 0, 0], f.n, f.signal_cov)
        return failed

    def state(self):
        """The current z, with the lags in ring order, and the blocks of its covariance."""
        covs = [to_array(self.f.blocks[j].cov) for j in range(self.f.n_blocks)]
        return vector_to_array(self.f.z, self.f.k + self.f.m), covs

    def sums(self):
        """After a backward pass: its three sums, and its vector and matrix blocks before the first row."""
        cdef Sums* s = &self.s
        return (
            to_array(s.state_cov).reshape(-1, self.f.n, self.f.n), to_array(s.obs_cov),
            vector_to_array(s.drift, self.f.k), vector_to_array(s.vector, self.f.k + self.f.m),
            [to_array(self.f.blocks[j].adjoint) for j in range(self.f.n_blocks)],
        )

    def differentiate(self, double[:, ::1] residuals):
        """Run the derivative's backward pass; `residuals` takes the derivative with respect to y."""
        cdef Py_ssize_t t
        self.prepare_backward(False)
        with nogil:
            for t in range(self.nobs - 1, -1, -1):
                differentiate(&self.f, &self.s, self.revisit(t))
                memcpy(&residuals[t, 0], self.s.residual, self.f.n * sizeof(double))

    def smooth(
        self, double[:, ::1] signal=None, double[:, ::1] coefs=None, double[:, ::1] coefs_var=None,
        const Py_ssize_t[::1] wanted=None, double[:, :, ::1] links=None,
    ):
        """Run the disturbance smoother.

        The optional arrays, given all or none, take the smoothed signal, the coefficients with their variances,
        and at the increasing rows `wanted` the covariances within each link.
        """
        cdef Filter* f = &self.f
        cdef Sums* s = &self.s
        cdef bint keep = signal is not None
        cdef Py_ssize_t t, j, c, lag, pending = wanted.shape[0] - 1 if keep else -1
        cdef double* current = self.arena.take(1, f.k).p
        cdef Block* b
        self.prepare_backward(keep)
        with nogil:
            memcpy(current, f.z, f.k * sizeof(double))
            for j in range(f.n_blocks):
                b = f.blocks + j
                for c in range(b.n_coefs):
                    for lag in range(f.order):
                        row(s.links, b.start + c)[lag] = row(b.cov, c)[c // f.m * f.m + lag * f.n + c % f.n]
            for t in range(self.nobs - 1, -1, -1):
                self.revisit(t)
                if keep:
                    for c in range(f.k):
                        current[c] -= f.drift[c] * s.vector[c]
                    smooth(f, s, &signal[t, 0])
                    for c in range(f.k):
                        coefs[t, c], coefs_var[t, c] = current[c], row(s.links, c)[c % f.m // f.n]
                    while pending >= 0 and wanted[pending] == t:
                        write(&links[pending, 0, 0], f.order, s.links)
                        pending -= 1
                else:
                    smooth(f, s, NULL)
