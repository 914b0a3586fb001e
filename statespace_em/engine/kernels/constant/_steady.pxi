# The limit of the filter's covariance recursion, by doubling.

@cython.final
cdef class SteadyState:
    """Constant gains of a time-invariant system, written for the filtered state f.

    The filter is f[t] = L f[t-1] + ..., and `information` is the limit of the smoother's N.
    """

    cdef System system
    cdef Step step
    cdef Powers powers
    cdef Increments increments
    cdef Mat filtered, following, gain, whitener, complete
    # gain is the Kalman gain transposed; seen = whitener @ design @ transition.
    cdef Mat whitened_gain, seen, L, information, variance, scale
    cdef Mat change, work, left, right
    cdef double log_norm
    cdef bint is_warm
    # Rows after which the filter has forgotten to rounding.
    cdef Py_ssize_t lags

    def __init__(self, Arena arena, System system):
        cdef Py_ssize_t m = system.m, n = system.n
        self.system, self.step, self.powers = system, take_step(arena, m, n), Powers(arena, m)
        if m >= max(48, 3 * n):
            self.increments = Increments(arena, system)
        self.filtered, self.following = arena.take(m, m), arena.take(m, m)
        self.gain, self.whitened_gain, self.seen = arena.take(n, m), arena.take(n, m), arena.take(n, m)
        self.whitener, self.complete = arena.take(n, n), arena.take(1, n)
        self.L, self.information, self.change = arena.take(m, m), arena.take(m, m), arena.take(m, m)
        self.variance, self.scale = arena.take(1, m), arena.take(1, m)
        self.work, self.left, self.right = arena.take(m, 3 * padded(m)), arena.take(m, m), arena.take(m, m)

    cdef bint find(self, Py_ssize_t horizon) except -1 nogil:
        """Find gains under which the filter forgets within about `horizon` rows."""
        cdef Py_ssize_t limit = 0, i
        while <Py_ssize_t>1 << limit < horizon:
            limit += 1
        clear(self.filtered)
        self.is_warm = False
        if self.increments is not None and self.increments.applies() and self.take_one_step():
            self.is_warm = self.increments.run(
                self.filtered, self.following, self.gain, self.whitener, self.scale.p, min(horizon, 200 * self.system.m)
            )
        if not (self.settle(limit) and self.powers.square(self.L, self.scale.p, NEGLIGIBLE, limit)):
            self.is_warm = False
            # From zero the recursion can be singular or stay on an unstable solution, as it does for a
            # non-invertible moving average without noise.
            copy(self.filtered, self.system.cov0)
            for i in range(self.system.m):
                row(self.filtered, i)[i] += row(self.system.floor, 0)[i]
            if not (self.settle(limit) and self.powers.square(self.L, self.scale.p, NEGLIGIBLE, limit)):
                return False
        self.powers.lyapunov(self.information, True)
        self.lags = self.powers.memory(self.scale.p)
        # A product of two powers can outlast either: without noise L^m is zero, but no earlier power is small.
        self.lags += min(self.lags, self.system.m) + 1
        return True

    cdef bint settle(self, Py_ssize_t limit) except -1 nogil:
        cdef int attempt
        if not self.take_one_step():
            return False
        if is_close(self.following, self.filtered, self.variance.p, 1e-13 if self.is_warm else 4e-15):
            return True
        for attempt in range(3):
            if not (self.jump(limit) and self.take_one_step()):
                return False
            if is_close(self.following, self.filtered, self.variance.p, 1e-13 if attempt else 3e-14):
                return True
        return False

    cdef bint take_one_step(self) noexcept nogil:
        """One step of the recursion from `filtered`, with its gains and its term of N."""
        cdef Py_ssize_t i
        cdef double variance
        predict(<AnyBatch*>NULL, &self.step, &self.system.A, self.system.Q, self.filtered)
        symmetrize(self.step.predicted)
        if update(<AnyBatch*>NULL, &self.step, &self.system.C, self.system.R, self.complete.p, self.following,
                  self.whitened_gain, self.whitener, &self.log_norm) != OK:
            return False
        mul(self.step.cross, self.system.C.dense, self.system.A.dense)
        mul(self.seen, self.whitener, self.step.cross)
        mul(self.gain, tr(self.whitener), self.whitened_gain)
        product(self.L, self.system.A.dense, -1, tr(self.whitened_gain), self.seen)
        mul(self.information, tr(self.seen), self.seen)
        for i in range(self.system.m):
            variance = row(self.step.predicted, i)[i] + row(self.system.floor, 0)[i]
            row(self.variance, 0)[i] = variance
            row(self.scale, 0)[i] = sqrt(variance) if variance > 0 else 1
        return True

    cdef bint jump(self, Py_ssize_t limit) except -1 nogil:
        """Move `filtered` to the limit. Its change X obeys X' = H + L X (I + G X)^-1 L', which doubles."""
        cdef Py_ssize_t m = self.system.m, _
        cdef Mat H = self.change, G = self.information, L = self.L, pivot = columns(self.work, 0, m)
        cdef Mat solved_L = columns(self.work, padded(m), m), solved_H = columns(self.work, 2 * padded(m), m)
        cdef double sign, size
        combine(H, self.following, -1, self.filtered)
        for _ in range(limit + 1):
            size = size_of(L, self.scale.p)
            if size <= NEGLIGIBLE_TWICE:
                add(self.filtered, 1, H)
                symmetrize(self.filtered)
                return True
            if not size < 1e30:
                break
            poll(&self.powers.done, 6 * self.powers.cube)
            mul(pivot, H, G)
            add_identity(pivot, 1)
            copy(solved_L, L)
            copy(solved_H, H)
            solve(self.work, self.scale.p, &sign)
            poll(&self.powers.done, 4 * self.powers.cube)
            if sign == 0:
                break
            mul(self.left, L, solved_H)
            transpose(self.right, self.left)
            mul_add(H, 1, L, self.right)
            mul(self.left, G, solved_L)
            mul_add(G, 1, tr(L), self.left)
            mul(self.left, L, solved_L)
            copy(L, self.left)
        return False
