# The streaming disturbance smoother, which adds a batch's terms to the sums.

from statespace_em.engine._diffuse import diffuse_posterior

# Rows of smoothed means gathered before one matrix product adds them to the sums.
cdef Py_ssize_t GATHER = 128


@cython.final
cdef class Stream:
    """Filter and smoother for any model and any gaps. One instance serves one thread."""

    cdef readonly Arena arena
    cdef System system
    cdef Data data
    cdef Filter filter
    # r and N carried back through the transition, so that they refer to the filtered state.
    cdef Mat r, N
    # N of the first row before that transition, N A, and the smoothed variance V of the row last visited.
    cdef Mat n_first, n_transition, V
    cdef Mat gathered_r, gathered_e, gathered_z
    cdef Mat left, right, gain, n_gain, D, pulled, variance, signal
    # Whether V is computed at every row, and how many rows of N A are used.
    cdef bint direct
    cdef Py_ssize_t needed_rows
    # Where the gradient of each row's state covariance goes, or NULL.
    cdef double* cov_gradient

    def __init__(self, System system, Data data, bint allow_steady):
        cdef Arena arena = Arena()
        cdef Py_ssize_t m = system.m, n = system.n
        self.arena, self.system, self.data = arena, system, data
        self.filter = Filter(arena, system, data, allow_steady)
        cdef Py_ssize_t series = self.filter.offsets.rows, gather = max(GATHER, series)
        self.r, self.N, self.V = arena.take(series, m), arena.take(m, m), arena.take(m, m)
        self.n_first, self.n_transition = arena.take(m, m), arena.take(m, m)
        self.gathered_r, self.gathered_e = arena.take(gather, m), arena.take(gather, n)
        self.gathered_z = arena.take(gather, padded(m) + system.k)
        self.left, self.right, self.variance = arena.take(m, m), arena.take(m, m), arena.take(1, m)
        self.gain, self.n_gain, self.pulled = arena.take(n, m), arena.take(n, m), arena.take(n, m)
        self.D, self.signal = arena.take(n, n), arena.take(series, n)

    def cancel(self):
        """Make a pass in another thread end early. The stream is of no use afterwards."""
        self.filter.cancelled = True

    def run(self, Sums sums, Py_ssize_t first, Py_ssize_t last, int level, Record record=NO_RECORD):
        """Fill sums from batches first to last - 1, and return a status."""
        cdef Py_ssize_t batch
        cdef int status = OK
        with nogil:
            sums.reset()
            # Near a unit root the Lyapunov equation would magnify rounding errors.
            sums.deferred = (
                self.system.initial == STATIONARY and self.system.powers.count <= 12 and not self.data.is_varying
            )
            for batch in range(first, last):
                status = self.run_batch(sums, batch, <Level>level, record)
                if status != OK:
                    break
        return status

    cdef int run_batch(self, Sums sums, Py_ssize_t batch, Level level, Record record) except -1 nogil:
        cdef int status
        cdef bint smooths = level != LOGLIKE or record.any_mean or record.any_cov
        self.filter.select(batch)
        if self.system.n_diffuse:
            status = self.filter.forward(NO_RECORD, True)
            if status != OK:
                return status
            self.backward(sums, LOGLIKE, NO_RECORD)
            if not inner(self.n_first, self.n_first) < 1e300:
                return NOT_FINITE
            with gil:
                self.resolve_diffuse(sums)
        status = self.filter.forward(record, smooths)
        if status != OK:
            return status
        sums.loglike -= 0.5 * self.filter.deviance
        sums.n_rows += self.filter.n_real * self.filter.length
        sums.n_steady += self.filter.n_steady
        if record.final_state:
            self.report_final(record)
        if smooths:
            self.backward(sums, level, record)
        return OK

    cdef int resolve_diffuse(self, Sums sums) except -1:
        """Move each series' first state to its estimate, and add the series that carry its variance."""
        cdef Py_ssize_t m = self.system.m, n_real = self.filter.n_real
        cdef double[:, ::1] information = np.empty((m, m)), scores = np.empty((n_real, m)), offsets
        write(&information[0, 0], m, self.n_first)
        write(&scores[0, 0], m, rows(self.gathered_r, 0, n_real))
        offsets, logdet = diffuse_posterior(np.asarray(information), np.asarray(scores), self.system.diffuse)
        add(sums.n1, n_real, self.n_first)
        self.filter.n_series = n_real + self.system.n_diffuse
        read(rows(self.filter.offsets, 0, self.filter.n_series), &offsets[0, 0], m)
        sums.loglike -= 0.5 * n_real * logdet
        return 0

    cdef int backward(self, Sums sums, Level level, Record record) except -1 nogil:
        """Smooth the batch that has just been filtered, repeating the filter for all chunks but the last."""
        cdef Py_ssize_t series = self.filter.n_series, n_real = self.filter.n_real, j
        cdef Py_ssize_t start = (self.filter.length - 1) // self.filter.chunk * self.filter.chunk
        cdef Mat r = rows(self.r, 0, series)
        self.direct = record.any_cov or (level == MOMENTS and not sums.deferred)
        self.needed_rows = self.system.m if record.lag_cov else self.system.active_rows
        self.cov_gradient = record.state_cov_gradient
        clear(r)
        clear(self.N)
        copy(self.V, self.filter.filtered(self.filter.length - start))
        if level == MOMENTS:
            add(sums.v_ends, n_real, self.V)
        self.retreat(start, self.filter.length, sums, level, record)
        while start > 0:
            start -= self.filter.chunk
            self.filter.advance(start, start + self.filter.chunk, NO_RECORD, True)
            self.retreat(start, start + self.filter.chunk, sums, level, record)
        if level != LOGLIKE:
            for j in range(n_real):
                add(sums.r0, 1, rows(r, j, 1))
            mul_add(sums.rr0, 1, tr(r), r)
            mul_add(sums.ur0, 1, tr(self.filter.inputs(1)), r)
            add(sums.n0, n_real, self.N)
        if level == MOMENTS:
            self.smoothed_variance(0)
            add(sums.v_ends, -n_real, self.V)
        return 0

    cdef int retreat(
        self, Py_ssize_t start, Py_ssize_t stop, Sums sums, Level level, Record record
    ) except -1 nogil:
        """Smooth one chunk."""
        cdef Py_ssize_t count = self.filter.few_channels()
        if count == 1:
            return self.retreat_as(<OneChannel*>NULL, start, stop, sums, level, record)
        if count == 2:
            return self.retreat_as(<TwoChannels*>NULL, start, stop, sums, level, record)
        if count == 3:
            return self.retreat_as(<ThreeChannels*>NULL, start, stop, sums, level, record)
        if count == 4:
            return self.retreat_as(<FourChannels*>NULL, start, stop, sums, level, record)
        return self.retreat_as(<AnyBatch*>NULL, start, stop, sums, level, record)

    cdef int retreat_as(
        self, Batch* kind, Py_ssize_t start, Py_ssize_t stop, Sums sums, Level level, Record record
    ) except -1 nogil:
        cdef Py_ssize_t series = self.filter.n_series, per_block = max(GATHER // series, 1)
        cdef Py_ssize_t top = stop - start, bottom, i, repeats = 0
        cdef Py_ssize_t* slot = self.filter.slot
        cdef bint settled = False, may_settle = self.filter.allow_steady and not record.any_cov
        product(self.filter.states(top), self.filter.states(top), 1, rows(self.r, 0, series),
                self.filter.filtered(top))
        while top > 0 and not self.filter.cancelled:
            bottom = max(top - per_block, 0)
            for i in range(top, bottom, -1):
                if i > AHEAD and self.system.m <= 8:
                    self.filter.prefetch(kind, i - AHEAD, slot[i - AHEAD])
                if self.data.is_varying:
                    self.filter.load_matrices(start + i - 1)
                self.retreat_means(kind, start + i - 1, i, i - 1 - bottom, level)
                if record.any_mean or record.any_cov:
                    self.report(start + i - 1, i, record)
                if repeats == 0:
                    # Once N has settled, one step stands for all the rows that share its slot.
                    repeats = 1
                    if settled and slot[i] == slot[i + 1] and slot[i] == slot[i - 1]:
                        while i > repeats and slot[i - repeats - 1] == slot[i]:
                            repeats += 1
                    settled = self.retreat_covariance(
                        kind, start + i - 1, i, repeats * self.filter.n_real, sums, level,
                        may_settle and slot[i] == slot[i - 1],
                    )
                    if record.lag_cov:
                        self.report_lag(start + i - 1, i, record)
                    if record.transition_gradient:
                        self.report_gradient(start + i - 1, i, i - 1 - bottom, record)
                    if self.cov_gradient:
                        self.report_shocks(start + i - 1, i - 1 - bottom)
                repeats -= 1
                poll(&self.filter.done, self.filter.row_work)
            if level != LOGLIKE:
                self.accumulate(bottom, top, sums, level)
            top = bottom
        return 0

    cdef inline void retreat_means(
        self, Batch* kind, Py_ssize_t t, Py_ssize_t i, Py_ssize_t place, Level level
    ) noexcept nogil:
        """Carry r from row t to row t - 1, and smooth the state there in place."""
        cdef Py_ssize_t series = members(kind, self.filter.n_series), m = self.system.m
        cdef Py_ssize_t n = channels(kind, self.system.n)
        cdef Mat carried = shaped(rows(self.r, 0, series), series, m)
        cdef Mat whitened = shaped(self.filter.whitened(i), series, n)
        cdef Mat r = shaped(rows(self.gathered_r, place * series, series), series, m)
        cdef Mat e = shaped(rows(self.gathered_e, place * series, series), series, n)
        cdef Mat z = rows(self.gathered_z, place * series, series), before = rows(self.filter.states(i - 1), 0, series)
        product_nt(whitened, whitened, -1, carried, shaped(self.filter.gain(i), n, m))
        product_hot(e, nothing(), 1, whitened, shaped(self.filter.whitener(i), n, n))
        product_hot(r, carried, 1, e, shaped(self.filter.C.dense, n, m))
        if t == 0 and self.system.has_first:
            # No step of the state equation leads to these states.
            self.system.select(r, FIRST, False)
        pull_rows(kind, carried, self.filter.A, r)
        product_hot(before, before, 1, carried, shaped(self.filter.filtered(i - 1), m, m))
        if level != LOGLIKE:
            combine(columns(z, 0, m), nothing(), 1, before)
            combine(columns(z, padded(m), self.system.k), nothing(), 1, self.filter.inputs(i))
            if self.data.transition_scale:
                self.scale_columns(columns(z, 0, m), t)

    cdef void accumulate(self, Py_ssize_t bottom, Py_ssize_t top, Sums sums, Level level) noexcept nogil:
        cdef Py_ssize_t count = (top - bottom) * self.filter.n_series
        cdef Mat r = rows(self.gathered_r, 0, count), e = rows(self.gathered_e, 0, count)
        cdef Mat before = rows(self.gathered_z, 0, count)
        cdef Mat now = rows(self.filter.means, (bottom + 1) * self.filter.n_series, count)
        # Below the active rows only the inputs' coefficients have a gradient.
        cdef Py_ssize_t m = self.system.m, k = self.system.k, active = self.system.active_rows
        mul_add(rows(sums.rr, 0, active), 1, rows(tr(r), 0, active), r)
        mul_add(rows(sums.rz, 0, active), 1, rows(tr(r), 0, active), before)
        mul_add(block(sums.rz, active, m - active, padded(m), k), 1, rows(tr(r), active, m - active),
                columns(before, padded(m), k))
        mul_add(sums.ee, 1, tr(e), e)
        mul_add(sums.ez, 1, tr(e), now)
        if level == MOMENTS:
            mul_add(sums.zz_state, 1, tr(before), before)
            mul_add(sums.zz_obs, 1, tr(now), now)

    cdef inline bint retreat_covariance(
        self, Batch* kind, Py_ssize_t t, Py_ssize_t i, double weight, Sums sums, Level level, bint compare
    ) noexcept nogil:
        """Carry N from row t to row t - 1 and add the row's terms. Returns whether N stayed as it was."""
        cdef Operator* A = self.filter.A
        cdef Py_ssize_t m = self.system.m, n = channels(kind, self.system.n), j
        cdef Mat whitener = shaped(self.filter.whitener(i), n, n), D = shaped(self.D, n, n), N = shaped(self.N, m, m)
        cdef Mat gain = shaped(self.gain, n, m), n_gain = shaped(self.n_gain, n, m)
        cdef Mat pulled = shaped(self.pulled, n, m), C = shaped(self.filter.C.dense, n, m)
        product_hot(gain, nothing(), 1, tr(whitener), shaped(self.filter.gain(i), n, m))
        product_hot(n_gain, nothing(), 1, gain, N)
        product_hot(D, nothing(), 1, tr(whitener), whitener)
        product_nt(D, D, 1, n_gain, gain)
        if compare:
            copy(self.right, N)
        # N becomes N - C' Y - Y' C, with Y = K' N - D C / 2.
        product_hot(pulled, n_gain, -0.5, D, C)
        if self.filter.C.is_sparse:
            subtract_both_ways(N, self.filter.C.compressed, pulled)
        elif Batch is AnyBatch:
            product_hot(self.left, nothing(), 1, self.filter.C.transposed, pulled)
            combine(N, N, -1, self.left)
            transpose_add(N, N, -1, self.left)
        else:
            product_hot(N, N, -1, tr(C), pulled)
            product_hot(N, N, -1, tr(pulled), C)
        if self.system.needs_symmetry(t):
            symmetrize(self.N)
        if t == 0:
            copy(self.n_first, self.N)
            self.system.select_block(self.N, FIRST, False)
        if level != LOGLIKE:
            add_hot(sums.n_sum, weight, N)
        if self.cov_gradient:
            self.add_cov_gradient(t, -0.5 * weight, self.N)
        if A.lead and self.needed_rows <= A.lead:
            pull_companion(kind, N, rows(self.n_transition, 0, A.lead), rows(A.dense, 0, A.lead), self.left)
        elif A.is_sparse:
            product_sparse(self.left, nothing(), 1, A.compressed_transposed, self.N)
            transpose(self.n_transition, self.left)
            product_sparse(self.N, nothing(), 1, A.compressed_transposed, self.n_transition)
        else:
            sandwich(N, self.n_transition, A.transposed, N, A.dense)
        if compare:
            for j in range(self.system.m):
                row(self.variance, 0)[j] = fabs(row(self.N, j)[j])
            compare = is_close(self.right, self.N, self.variance.p, self.system.steady)
        if self.direct:
            self.smoothed_variance(i - 1)
        if level != LOGLIKE:
            self.add_covariance_terms(kind, t, i, weight, sums, level)
        return compare

    cdef inline void add_covariance_terms(
        self, Batch* kind, Py_ssize_t t, Py_ssize_t i, double weight, Sums sums, Level level
    ) noexcept nogil:
        cdef Py_ssize_t active = self.system.active_rows, m = self.system.m, n = channels(kind, self.system.n)
        cdef Mat nap = rows(sums.nap, 0, active), scratch = rows(self.left, 0, active)
        cdef Mat d_sum = block(sums.d_sum, 0, n, 0, n), pulled = shaped(self.pulled, n, m)
        combine(d_sum, d_sum, weight, shaped(self.D, n, n))
        if self.system.free_design:
            product_hot(pulled, self.gain, -1, shaped(self.n_gain, n, m), self.filter.filtered(i))
            add(sums.design_cov, weight, pulled)
        if self.data.transition_scale:
            mul(scratch, rows(self.n_transition, 0, active), self.filter.filtered(i - 1))
            self.scale_columns(scratch, t)
            add(nap, weight, scratch)
        elif Batch is not AnyBatch and active == n:
            product_hot(rows(nap, 0, n), nap, weight, shaped(rows(self.n_transition, 0, n), n, m),
                        shaped(self.filter.filtered(i - 1), m, m))
        else:
            product_hot(nap, nap, weight, rows(self.n_transition, 0, active), self.filter.filtered(i - 1))
        if level == MOMENTS and not sums.deferred:
            add(sums.v_before, weight, self.V)
            if self.data.transition_scale:
                copy(self.left, self.V)
                self.scale_columns(self.left, t)
                transpose(self.right, self.left)
                self.scale_columns(self.right, t)
                add(sums.v_scaled, weight, self.right)
                add(sums.v_scaled, -weight, self.V)

    cdef void scale_columns(self, Mat a, Py_ssize_t t) noexcept nogil:
        cdef const double* scale = self.data.transition_scale + self.filter.matrix_row(t) * self.system.m
        cdef Py_ssize_t i, j
        for i in range(a.rows):
            for j in range(a.cols):
                row(a, i)[j] *= scale[j]

    cdef void smoothed_variance(self, Py_ssize_t i) noexcept nogil:
        mul(self.left, self.filter.filtered(i), self.N)
        copy(self.V, self.filter.filtered(i))
        mul_add(self.V, -1, self.left, self.filter.filtered(i))

    cdef void add_diffuse_part(self, Mat cov, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t n_real = self.filter.n_real, extra = self.filter.n_series - n_real
        mul_add(cov, 1.0 / n_real, tr(rows(self.filter.states(i), n_real, extra)),
                rows(self.filter.states(j), n_real, extra))

    cdef void report(self, Py_ssize_t t, Py_ssize_t i, Record record) noexcept nogil:
        cdef Py_ssize_t m = self.system.m, n = self.system.n, series, at, j
        cdef Mat states = self.filter.states(i), signal = rows(self.signal, 0, self.filter.n_series)
        if record.signal:
            product(signal, nothing(), 1, self.filter.inputs(i), self.system.Dt)
            product_nt(signal, signal, 1, states, self.filter.C.dense)
        if record.state_cov or record.signal_var:
            copy(self.left, self.V)
            self.add_diffuse_part(self.left, i, i)
            tidy(self.left)
        if record.signal_var:
            mul(self.pulled, self.filter.C.dense, self.left)
        for series in range(self.filter.n_real):
            at = self.filter.place(series, t)
            for j in range(n if record.signal_var else 0):
                record.signal_var[at * n + j] = inner(rows(self.pulled, j, 1), rows(self.filter.C.dense, j, 1))
            if record.signal:
                write(record.signal + at * n, n, rows(signal, series, 1))
            if record.state:
                write(record.state + at * m, m, rows(states, series, 1))
            if record.state_cov:
                write(record.state_cov + at * m * m, m, self.left)

    cdef void report_lag(self, Py_ssize_t t, Py_ssize_t i, Record record) noexcept nogil:
        """Cov(x[t], x[t-1] | y) = A V[t-1] - Q N A Pf[t-1]."""
        cdef Py_ssize_t m = self.system.m, series
        mul(self.right, self.n_transition, self.filter.filtered(i - 1))
        mul(self.left, self.filter.A.dense, self.V)
        mul_add(self.left, -1, self.filter.Q, self.right)
        self.add_diffuse_part(self.left, i, i - 1)
        for series in range(self.filter.n_real):
            write(record.lag_cov + self.filter.place(series, t) * m * m, m, self.left)

    cdef void report_gradient(self, Py_ssize_t t, Py_ssize_t i, Py_ssize_t place, Record record) noexcept nogil:
        """Add the batch's term to the gradient of the active rows of row t's transition."""
        cdef Py_ssize_t m = self.system.m, active = self.system.active_rows, series = self.filter.n_series, j
        cdef Mat term = rows(self.left, 0, active)
        mul(term, tr(block(self.gathered_r, place * series, series, 0, active)), self.filter.states(i - 1))
        mul_add(term, -self.filter.n_real, rows(self.n_transition, 0, active), self.filter.filtered(i - 1))
        for j in range(active):
            axpy_exact(m, row(term, j), record.transition_gradient + (self.filter.matrix_row(t) * active + j) * m)

    cdef void report_shocks(self, Py_ssize_t t, Py_ssize_t place) noexcept nogil:
        """Add the batch's r r' / 2 to the gradient of row t's state covariance."""
        cdef Py_ssize_t active = self.system.active_rows, series = self.filter.n_series
        cdef Mat r = rows(self.gathered_r, place * series, series)
        mul(rows(self.left, 0, active), rows(tr(r), 0, active), r)
        self.add_cov_gradient(t, 0.5, self.left)

    cdef void add_cov_gradient(self, Py_ssize_t t, double weight, Mat term) noexcept nogil:
        cdef Py_ssize_t active = self.system.active_rows, i, j
        cdef double* target = self.cov_gradient + self.filter.matrix_row(t) * active * active
        for i in range(active):
            for j in range(active):
                target[i * active + j] += weight * row(term, i)[j]

    cdef void report_final(self, Record record) noexcept nogil:
        cdef Py_ssize_t m = self.system.m, i = (self.filter.length - 1) % self.filter.chunk + 1, series, at
        copy(self.left, self.filter.filtered(i))
        self.add_diffuse_part(self.left, i, i)
        tidy(self.left)
        for series in range(self.filter.n_real):
            at = self.filter.panels[series]
            write(record.final_state + at * m, m, rows(self.filter.states(i), series, 1))
            write(record.final_cov + at * m * m, m, self.left)


cdef void tidy(Mat cov) noexcept nogil:
    """Symmetrize, and zero the row and column of a variance that rounding has taken below zero."""
    cdef Py_ssize_t i, j
    symmetrize(cov)
    for i in range(cov.rows):
        if row(cov, i)[i] <= 0:
            for j in range(cov.rows):
                row(cov, i)[j] = row(cov, j)[i] = 0


cdef inline void subtract_both_ways(Mat out, Sparse a, Mat b) noexcept nogil:
    """out -= a' b + b' a, touching only the rows and columns in which a has entries."""
    cdef Py_ssize_t i, j
    cdef int k
    cdef double value
    cdef double* column
    for i in range(b.rows):
        for k in range(a.start[i], a.start[i + 1]):
            axpy(out.cols, -a.value[k], row(b, i), row(out, a.column[k]))
    for i in range(b.rows):
        for k in range(a.start[i], a.start[i + 1]):
            column, value = out.p + a.column[k], a.value[k]
            for j in range(out.rows):
                column[j * out.rs] -= value * row(b, i)[j]
