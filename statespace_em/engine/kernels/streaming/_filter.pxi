# The streaming Kalman filter. The series of a batch are the rows of its mean matrices and share one
# covariance recursion, which pauses while it repeats itself to rounding and resumes at the next gap.

# Rows by which a sweep asks for the stored arrays ahead of their use.
cdef Py_ssize_t AHEAD = 12


@cython.final
cdef class Filter:
    """Filters one batch, a chunk of rows at a time, and keeps the last chunk for the smoother.

    Position 0 of the chunk holds the moments before its first row. For each diffuse state a further series
    without data follows the real ones; these carry the uncertainty of the first state.
    """

    cdef System system
    cdef Data data
    cdef bint allow_steady, cancelled
    # The matrices of the current row: the system's, or time-varying ones loaded into own_*.
    cdef Operator* A
    cdef Operator* C
    cdef Operator own_A, own_C
    cdef Mat Q, R
    cdef Step step
    # The batch: its panels, real and total series, and rows.
    cdef const Py_ssize_t* panels
    cdef Py_ssize_t n_real, n_series, length, chunk, n_steady
    # The chunk: (state, input) and whitened innovation per row and series; covariances per slot.
    cdef Mat means, innovations, filtered_store, gain_store, whitener_store
    cdef Py_ssize_t* slot
    cdef Mat saved_means, saved_covs, offsets, forecast, variance
    # row_work is a rough count of the multiplications in one row, and done counts them for poll.
    cdef double deviance, lost, row_work, done

    def __init__(self, Arena arena, System system, Data data, bint allow_steady):
        cdef Py_ssize_t m = system.m, n = system.n, k = system.k
        self.system, self.data, self.allow_steady = system, data, allow_steady
        self.own_A, self.own_C = take_operator(arena, m, m), take_operator(arena, n, m)
        self.A = &self.own_A if data.transition or data.transition_scale else &system.A
        self.C = &self.own_C if data.design else &system.C
        self.Q = arena.take(m, m) if data.state_cov else system.Q
        self.R = arena.take(n, n) if data.obs_cov else system.R
        self.step = take_step(arena, m, n)
        bounds, chunks = np.asarray(data.bounds), np.asarray(data.chunks)
        series = np.diff(bounds) + system.n_diffuse
        n_chunks = np.diff(data.starts)[np.asarray(data.members)[bounds[:len(chunks)]]] // chunks + 1
        cdef Py_ssize_t slots = chunks.max() + 1, stored = ((chunks + 1) * series).max()
        self.means, self.innovations = arena.take(stored, padded(m) + k), arena.take(stored, n)
        self.filtered_store = arena.take(slots * m, m)
        self.gain_store, self.whitener_store = arena.take(slots * n, m), arena.take(slots * n, n)
        self.slot = <Py_ssize_t*>arena.take(1, slots).p
        self.saved_means = arena.take((n_chunks * series).max(), m)
        self.saved_covs = arena.take(n_chunks.max() * m, m)
        self.offsets, self.forecast = arena.take(series.max(), m), arena.take(series.max(), n)
        self.variance = arena.take(1, m)
        self.row_work = (m + n + 8.0) ** 2 * (m + n + series.max())

    cdef inline Mat states(self, Py_ssize_t i) noexcept nogil:
        return block(self.means, i * self.n_series, self.n_series, 0, self.system.m)

    cdef inline Mat inputs(self, Py_ssize_t i) noexcept nogil:
        return block(self.means, i * self.n_series, self.n_series, padded(self.system.m), self.system.k)

    cdef inline Mat whitened(self, Py_ssize_t i) noexcept nogil:
        return rows(self.innovations, i * self.n_series, self.n_series)

    cdef inline Mat filtered(self, Py_ssize_t i) noexcept nogil:
        return rows(self.filtered_store, self.slot[i] * self.system.m, self.system.m)

    cdef inline Mat gain(self, Py_ssize_t i) noexcept nogil:
        return rows(self.gain_store, self.slot[i] * self.system.n, self.system.n)

    cdef inline Mat whitener(self, Py_ssize_t i) noexcept nogil:
        return rows(self.whitener_store, self.slot[i] * self.system.n, self.system.n)

    cdef inline void prefetch(self, Batch* kind, Py_ssize_t i, Py_ssize_t slot) noexcept nogil:
        cdef Py_ssize_t m = self.system.m, n = channels(kind, self.system.n), series = members(kind, self.n_series)
        prefetch(rows(self.means, i * series, series))
        prefetch(shaped(rows(self.innovations, i * series, series), series, n))
        prefetch(rows(self.filtered_store, slot * m, m))
        prefetch(rows(self.gain_store, slot * n, n))
        prefetch(shaped(rows(self.whitener_store, slot * n, n), n, n))

    cdef Py_ssize_t few_channels(self) noexcept nogil:
        """The number of channels if a kind of batch may fix it, or else 0."""
        cdef bint is_plain = self.A != &self.own_A and self.A.lead in (0, self.system.n)
        return self.system.n if is_plain and self.n_series == 1 else 0

    cdef inline Py_ssize_t place(self, Py_ssize_t series, Py_ssize_t t) noexcept nogil:
        """The row of the stacked data that holds time t of a real series."""
        return self.data.starts[self.panels[series]] + t

    cdef inline Py_ssize_t matrix_row(self, Py_ssize_t t) noexcept nogil:
        """The row of the time-varying matrices that holds time t of the batch."""
        return t if self.data.is_shared else self.place(0, t)

    cdef void select(self, Py_ssize_t batch) noexcept nogil:
        self.panels = &self.data.members[self.data.bounds[batch]]
        self.n_series = self.n_real = self.data.bounds[batch + 1] - self.data.bounds[batch]
        self.length = self.data.starts[self.panels[0] + 1] - self.place(0, 0)
        self.chunk = self.data.chunks[batch]
        clear(self.offsets)

    cdef void load_matrices(self, Py_ssize_t t) noexcept nogil:
        cdef Py_ssize_t m = self.system.m, n = self.system.n, at = self.matrix_row(t), i, j
        if self.data.transition:
            read(self.own_A.dense, self.data.transition + at * m * m, m)
        elif self.data.transition_scale:
            copy(self.own_A.dense, self.system.A.dense)
        if self.data.transition_scale:
            for i in range(m):
                for j in range(m):
                    row(self.own_A.dense, i)[j] *= self.data.transition_scale[at * m + j]
        if self.A == &self.own_A:
            refresh(self.A)
        if self.data.design:
            read(self.own_C.dense, self.data.design + at * n * m, m)
            refresh(self.C)
        if self.data.state_cov:
            read(self.Q, self.data.state_cov + at * m * m, m)
        if self.data.obs_cov:
            read(self.R, self.data.obs_cov + at * n * n, n)

    cdef inline Mat saved_states(self, Py_ssize_t start) noexcept nogil:
        return rows(self.saved_means, start // self.chunk * self.n_series, self.n_series)

    cdef inline Mat saved_cov(self, Py_ssize_t start) noexcept nogil:
        return rows(self.saved_covs, start // self.chunk * self.system.m, self.system.m)

    cdef int forward(self, Record record, bint keeps_last) except -1 nogil:
        """Filter the whole batch, saving the moments at the start of each chunk. Returns a status."""
        cdef Py_ssize_t start = 0, stop, series, j
        cdef int status
        cdef Mat first = self.saved_states(0)
        clear(first)
        for series in range(self.n_real):
            copy(rows(first, series, 1), self.system.mean0)
            if self.system.has_stationary:
                for j in range(self.system.k):
                    add(rows(first, series, 1), self.data.u[self.place(series, 0), j],
                        rows(self.system.mean_map, j, 1))
        copy(self.saved_cov(0), self.system.cov0)
        self.deviance = self.lost = 0
        self.n_steady = 0
        while True:
            stop = min(start + self.chunk, self.length)
            status = self.advance(start, stop, record, keeps_last and stop == self.length)
            if status != OK or stop == self.length:
                return status
            copy(self.saved_states(stop), self.states(stop - start))
            copy(self.saved_cov(stop), self.filtered(stop - start))
            start = stop

    cdef int advance(self, Py_ssize_t start, Py_ssize_t stop, Record record, bint keeps) except -1 nogil:
        """Filter one chunk from its saved moments. Unless it `keeps` the covariances, two slots take turns."""
        cdef Py_ssize_t count = self.few_channels()
        if count == 1:
            return self.advance_as(<OneChannel*>NULL, start, stop, record, keeps)
        if count == 2:
            return self.advance_as(<TwoChannels*>NULL, start, stop, record, keeps)
        if count == 3:
            return self.advance_as(<ThreeChannels*>NULL, start, stop, record, keeps)
        if count == 4:
            return self.advance_as(<FourChannels*>NULL, start, stop, record, keeps)
        return self.advance_as(<AnyBatch*>NULL, start, stop, record, keeps)

    cdef int advance_as(
        self, Batch* kind, Py_ssize_t start, Py_ssize_t stop, Record record, bint keeps
    ) except -1 nogil:
        cdef Py_ssize_t n = channels(kind, self.system.n), t, i, j
        cdef const double* y
        cdef double log_norm = 0
        cdef bint steady = False
        cdef Status status
        self.slot[0] = 0
        copy(self.states(0), self.saved_states(start))
        copy(self.filtered(0), self.saved_cov(start))
        for t in range(start, stop):
            i, y = t - start + 1, &self.data.y[self.place(0, t), 0]
            if steady:
                for j in range(n):
                    if (y[j] != y[j]) != (y[j - n] != y[j - n]):
                        steady = False
            self.slot[i] = self.slot[i - 1] + (not steady) if keeps else self.slot[i - 1] ^ (not steady)
            if steady:
                self.n_steady += self.n_real
            else:
                status = self.advance_covariance(kind, t, i, y, &log_norm)
                if status != OK:
                    return status
                steady = self.allow_steady and t > 0 and not self.data.is_varying and self.has_settled(i)
            if keeps and i + AHEAD < stop - start and self.system.m <= 8:
                self.prefetch(kind, i + AHEAD, self.slot[i] + AHEAD)
            self.advance_means(kind, t, i, log_norm, record)
            poll(&self.done, self.row_work)
            if self.cancelled:
                return NOT_FINITE
        return OK if fabs(self.deviance) < 1e300 else NOT_FINITE

    cdef inline Status advance_covariance(
        self, Batch* kind, Py_ssize_t t, Py_ssize_t i, const double* y, double* log_norm
    ) noexcept nogil:
        cdef Py_ssize_t j
        if self.data.is_varying:
            self.load_matrices(t)
        predict(kind, &self.step, self.A, rows(self.Q, 0, self.system.active_rows), self.filtered(i - 1))
        if t == 0 and self.system.has_first:
            self.system.select_block(self.step.predicted, FIRST, False)
            add(self.step.predicted, 1, self.system.cov1)
        if t == 0 and self.system.n_diffuse:
            # Any variance may be added to a diffuse state; this one keeps the first forecasts regular.
            for j in range(self.system.m):
                if self.system.kinds[j] == DIFFUSE:
                    row(self.step.predicted, j)[j] += row(self.system.floor, 0)[j]
        if self.system.needs_symmetry(t):
            symmetrize(self.step.predicted)
        return update(
            kind, &self.step, self.C, self.R, y, self.filtered(i), self.gain(i), self.whitener(i), log_norm
        )

    cdef inline bint has_settled(self, Py_ssize_t i) noexcept nogil:
        cdef Py_ssize_t j
        # The first variance alone rules out most rows between scattered gaps.
        cdef double change = row(self.filtered(i), 0)[0] - row(self.filtered(i - 1), 0)[0]
        if fabs(change) > self.system.steady * (row(self.step.predicted, 0)[0] + row(self.system.floor, 0)[0]):
            return False
        for j in range(self.system.m):
            row(self.variance, 0)[j] = row(self.step.predicted, j)[j] + row(self.system.floor, 0)[j]
        return is_close(self.filtered(i), self.filtered(i - 1), self.variance.p, self.system.steady)

    cdef inline void advance_means(
        self, Batch* kind, Py_ssize_t t, Py_ssize_t i, double log_norm, Record record
    ) noexcept nogil:
        cdef Py_ssize_t m = self.system.m, n = channels(kind, self.system.n), series, j, at
        cdef Py_ssize_t count = members(kind, self.n_series), n_real = members(kind, self.n_real)
        cdef Mat state = rows(self.states(i), 0, count), inputs = rows(self.inputs(i), 0, count)
        cdef Mat whitened = shaped(self.whitened(i), count, n), whitener = shaped(self.whitener(i), n, n)
        cdef Mat forecast = shaped(rows(self.forecast, 0, count), count, n)
        cdef double total = log_norm * n_real, value
        for series in range(count):
            for j in range(self.system.k):
                row(inputs, series)[j] = self.data.u[self.place(series, t), j] if series < n_real else 0
        push_rows(kind, state, self.A, self.states(i - 1))
        if self.system.has_state_input:
            product(state, state, 1, inputs, self.system.Bt)
        if t == 0:
            self.place_first(state)
        product_hot(forecast, nothing(), 1, inputs, shaped(self.system.Dt, self.system.k, n))
        product_nt(forecast, forecast, 1, state, shaped(self.C.dense, n, m))
        if record.draws:
            self.generate(t, i, record)
        else:
            if record.forecast or record.predicted_state or record.predicted_cov:
                self.report_prediction(t, i, record)
            for series in range(count):
                at = self.place(series if series < n_real else 0, t)
                for j in range(n):
                    value = self.data.y[at, j] if series < n_real else 0
                    row(forecast, series)[j] = value - row(forecast, series)[j] if value == value else 0
                whiten(kind, row(whitened, series), whitener, row(forecast, series))
        product_hot(state, state, 1, whitened, shaped(self.gain(i), n, m))
        for series in range(n_real):
            for j in range(n):
                total += row(whitened, series)[j] * row(whitened, series)[j]
        # Compensated summation keeps the likelihood smooth enough for line searches on long series.
        total -= self.lost
        value = self.deviance + total
        self.lost = (value - self.deviance) - total
        self.deviance = value
        if record.any_forward:
            self.report(t, i, log_norm, record)

    cdef void place_first(self, Mat state) noexcept nogil:
        cdef Py_ssize_t series, j
        add(state, 1, rows(self.offsets, 0, self.n_series))
        for j in range(self.system.m):
            if self.system.kinds[j] == FIRST:
                for series in range(self.n_real):
                    row(state, series)[j] = row(self.system.mean1, 0)[j]

    cdef void report_prediction(self, Py_ssize_t t, Py_ssize_t i, Record record) noexcept nogil:
        cdef Py_ssize_t m = self.system.m, n = self.system.n, series, at
        for series in range(self.n_real):
            at = self.place(series, t)
            if record.forecast:
                write(record.forecast + at * n, n, rows(self.forecast, series, 1))
            if record.predicted_state:
                write(record.predicted_state + at * m, m, rows(self.states(i), series, 1))
            if record.predicted_cov:
                write(record.predicted_cov + at * m * m, m, self.step.predicted)

    cdef void report(self, Py_ssize_t t, Py_ssize_t i, double log_norm, Record record) noexcept nogil:
        cdef Py_ssize_t n = self.system.n, series, at
        cdef Mat whitened
        for series in range(self.n_real):
            at, whitened = self.place(series, t), rows(self.whitened(i), series, 1)
            if record.standardized:
                write(record.standardized + at * n, n, whitened)
            if record.loglike:
                record.loglike[at] = -0.5 * (log_norm + inner(whitened, whitened))
            if record.whitener:
                write(record.whitener + at * n * n, n, self.whitener(i))

    cdef void generate(self, Py_ssize_t t, Py_ssize_t i, Record record) noexcept nogil:
        """Take the whitened innovations from record.draws, and write the data that would have given them."""
        cdef Py_ssize_t n = self.system.n, series, j, earlier, at
        cdef Mat whitener = self.whitener(i), whitened = self.whitened(i)
        cdef double* error
        clear(whitened)
        for series in range(self.n_real):
            at = self.place(series, t) * n
            error = record.sample + at
            for j in range(n):
                error[j] = 0
                if row(whitener, j)[j] != 0:
                    error[j] = row(whitened, series)[j] = record.draws[at + j]
                    for earlier in range(j):
                        error[j] -= row(whitener, j)[earlier] * error[earlier]
                    error[j] /= row(whitener, j)[j]
            axpy_exact(n, row(self.forecast, series), error)


cdef inline void whiten(Batch* kind, double* out, Mat whitener, const double* error) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef double total
    for i in range(channels(kind, whitener.rows)):
        total = 0
        for j in range(i + 1):
            total += row(whitener, i)[j] * error[j]
        out[i] = total


cdef inline void axpy_exact(Py_ssize_t n, const double* x, double* y) noexcept nogil:
    """y += x for an unpadded y."""
    cdef Py_ssize_t j
    for j in range(n):
        y[j] += x[j]
