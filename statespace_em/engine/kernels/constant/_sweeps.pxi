# The sums over complete rows from the constant-gain recursions themselves, where lagged products cost more or cancel.

# Filtered states are kept whole up to the first size. Beyond it, chunks of the second are filtered twice.
cdef Py_ssize_t WHOLE_CELLS = 1 << 23
cdef Py_ssize_t CHUNK_CELLS = 1 << 20
cdef Py_ssize_t SWEEP_BLOCK = 192


@cython.final
cdef class Sweeps(Runs):
    """Filters and smooths the means of a run. For a companion matrix a row costs states times channels."""

    cdef Arena arena
    cdef Py_ssize_t chunk
    # Per row of a chunk, (f[t-1], u[t]) and the whitened innovation; per row of a block, r, e and (x[t], u[t]).
    cdef Mat z, innovations, r, e, now
    cdef Mat checkpoints, carried, error, whitener_t, smoothing
    cdef double done, row_work

    def __init__(self, System system, Data data, SteadyState steady, Moments moments, Py_ssize_t longest):
        cdef Arena arena = Arena()
        cdef Py_ssize_t m = system.m, n = system.n, z = padded(m) + system.k
        self.system, self.data, self.steady, self.moments, self.arena = system, data, steady, moments, arena
        self.chunk = longest if longest * (z + n) <= WHOLE_CELLS else max(CHUNK_CELLS // (z + n), SWEEP_BLOCK)
        self.z, self.innovations = arena.take(self.chunk + 1, z), arena.take(self.chunk, n)
        self.r, self.e, self.now = arena.take(SWEEP_BLOCK, m), arena.take(SWEEP_BLOCK, n), arena.take(SWEEP_BLOCK, z)
        self.checkpoints, self.carried = arena.take(longest // self.chunk + 2, m), arena.take(1, m)
        self.error, self.whitener_t, self.smoothing = arena.take(1, n), arena.take(n, n), arena.take(m, m)
        self.row_work = 4.0 * (m + n) * (m + n)

    cdef void begin(self, Level level) noexcept nogil:
        transpose(self.whitener_t, self.steady.whitener)
        if level == MOMENTS:
            mul(self.smoothing, self.system.A.dense, self.steady.filtered)

    cdef inline Mat state(self, Py_ssize_t i) noexcept nogil:
        return block(self.z, i, 1, 0, self.system.m)

    cdef double advance(self, Py_ssize_t first, Py_ssize_t count) except? -1 nogil:
        """Filter `count` rows from the state at position 0, and return their sum of squares."""
        cdef Py_ssize_t m = self.system.m, n = self.system.n, k = self.system.k, i, j
        cdef Operator* C = &self.system.C
        cdef Mat state, inputs, innovation
        cdef double* error = row(self.error, 0)
        cdef double total = 0, lost = 0, term, value
        for i in range(count):
            poll(&self.done, self.row_work)
            state, inputs = self.state(i + 1), block(self.z, i, 1, padded(m), k)
            innovation = rows(self.innovations, i, 1)
            for j in range(k):
                row(inputs, 0)[j] = self.data.u[first + i, j]
            for j in range(n):
                error[j] = self.data.y[first + i, j]
            push_rows(<AnyBatch*>NULL, state, &self.system.A, self.state(i))
            if self.system.has_state_input:
                product(state, state, 1, inputs, self.system.Bt)
            product_hot(self.error, self.error, -1, inputs, self.system.Dt)
            if C.is_sparse:
                subtract_sparse(error, C.compressed, n, row(state, 0))
            else:
                product_nt(self.error, self.error, -1, state, C.dense)
            product_hot(innovation, nothing(), 1, self.error, self.whitener_t)
            product_hot(state, state, 1, innovation, self.steady.whitened_gain)
            term = inner(innovation, innovation) - lost
            value = total + term
            lost, total = (value - total) - term, value
        return total

    cdef double forward(self, Py_ssize_t first, Py_ssize_t length, Mat start) except? -1 nogil:
        """Filter `length` rows, keep the last chunk and the state before each, and return their sum of squares."""
        cdef Py_ssize_t offset = 0, count
        cdef double total = 0
        copy(rows(self.checkpoints, 0, 1), start)
        while offset < length:
            count = min(self.chunk, length - offset)
            copy(self.state(0), rows(self.checkpoints, offset // self.chunk, 1))
            total += self.advance(first + offset, count)
            copy(rows(self.checkpoints, offset // self.chunk + 1, 1), self.state(count))
            offset += count
        return total

    cdef int backward(self, Py_ssize_t first, Py_ssize_t length, Sums sums, Level level) except -1 nogil:
        """Carry r~ back through the rows just filtered, adding their terms unless the level is LOGLIKE."""
        cdef Py_ssize_t offset = (length - 1) // self.chunk * self.chunk, top = length - offset, bottom, i
        while True:
            if level == MOMENTS:
                product(self.state(top), self.state(top), 1, self.carried, self.steady.filtered)
            while top > 0:
                bottom = max(top - SWEEP_BLOCK, 0)
                poll(&self.done, SWEEP_BLOCK * self.row_work)
                for i in range(top - 1, bottom - 1, -1):
                    self.retreat(rows(self.innovations, i, 1), rows(self.r, i - bottom, 1), rows(self.e, i - bottom, 1))
                if level != LOGLIKE:
                    self.accumulate(bottom, top - bottom, sums, level)
                top = bottom
            if offset == 0:
                return 0
            offset, top = offset - self.chunk, self.chunk
            copy(self.state(0), rows(self.checkpoints, offset // self.chunk, 1))
            self.advance(first + offset, top)

    cdef inline void retreat(self, Mat innovation, Mat r, Mat e) noexcept nogil:
        cdef Operator* C = &self.system.C
        product_nt(innovation, innovation, -1, self.carried, self.steady.whitened_gain)
        product_hot(e, nothing(), 1, innovation, self.steady.whitener)
        if C.is_sparse:
            copy(r, self.carried)
            add_sparse(row(r, 0), C.compressed, self.system.n, row(e, 0))
        else:
            product_hot(r, self.carried, 1, e, C.dense)
        pull_rows(<AnyBatch*>NULL, self.carried, &self.system.A, r)

    cdef void accumulate(self, Py_ssize_t bottom, Py_ssize_t count, Sums sums, Level level) noexcept nogil:
        cdef Py_ssize_t m = self.system.m, n = self.system.n, k = self.system.k, active = self.system.active_rows
        cdef Mat r = rows(self.r, 0, count), e = rows(self.e, 0, count), top = tr(columns(r, 0, active))
        cdef Mat before = rows(self.z, bottom, count), now = rows(self.now, 0, count)
        cdef Mat states = columns(before, 0, m), inputs = columns(before, padded(m), k)
        mul_add(rows(self.moments.with_states, 0, active), 1, top, states)
        mul_add(rows(self.moments.with_r, 0, active), 1, top, r)
        mul_add(rows(self.moments.with_inputs, active, n), 1, tr(e), inputs)
        mul_add(columns(sums.rz, padded(m), k), 1, tr(r), inputs)
        mul_add(sums.ee, 1, tr(e), e)
        if self.system.free_design:
            mul_add(rows(self.moments.with_states, active, n), 1, tr(e), states)
            mul_add(rows(self.moments.with_r, active, n), 1, tr(e), r)
        if level == MOMENTS:
            mul_add(states, 1, r, self.smoothing)
            mul_add(sums.zz_state, 1, tr(before), before)
            copy(now, before)
            copy(columns(now, 0, m), block(self.z, bottom + 1, count, 0, m))
            mul_add(sums.zz_obs, 1, tr(now), now)

    cdef int probe(self, Piece piece, Link link, Mat start, Mat slope, Mat end) except -1 nogil:
        cdef Py_ssize_t count = min(self.steady.lags, piece.length)
        self.forward(piece.first, count, start)
        copy(end, self.state((count - 1) % self.chunk + 1))
        clear(self.carried)
        self.backward(piece.first, count, None, LOGLIKE)
        copy(slope, self.carried)
        if count < piece.length and link.is_followed:
            self.forward(piece.first + piece.length - count, count, end)
            copy(end, self.state((count - 1) % self.chunk + 1))
        return 0

    cdef double add(self, Piece piece, Link link, Mat start, Mat last, Sums sums, Level level) except? -1 nogil:
        cdef double deviance = self.forward(piece.first, piece.length, start)
        if level != LOGLIKE:
            copy(self.carried, last)
            self.backward(piece.first, piece.length, sums, level)
        return deviance
