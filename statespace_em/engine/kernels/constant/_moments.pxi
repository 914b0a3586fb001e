# From second moments of the constant-gain filter and smoother to the sums; docs/engine.md derives them.
#
# With s = (y - centre @ u, u), the filter is f[t] = L f[t-1] + F s[t], and the smoother's r~[t] = p[t] - N f[t] with
# p[t-1] = L' p[t] + E s[t]. Every term of the sums is a product of two linear functions of (f[t-1], s[t], p[t]).
# Vectors are stored as rows, so F and E are held transposed.


@cython.final
cdef class Moments:
    """The summed products of (f, s, p), and the products of the scores r and e that follow from them.

    `scores` has a row for each active entry of r and each entry of e. Its columns are their products with f[t-1],
    with u[t] and with r[t].
    """

    cdef System system
    cdef SteadyState steady
    cdef Py_ssize_t q
    cdef Mat centre, H, whitened_H, Ft, Et, Lt, weights, input_work
    cdef Mat products, ff, sf, ss, sp, pp, pf
    cdef Mat scores, with_states, with_inputs, with_r
    # The rows that turn (f, s, p) into each smoothed quantity.
    cdef Mat to_r, to_scores, to_before, to_now
    cdef Mat mapped, left, n_gain, pulled, D, per_score

    def __init__(self, Arena arena, System system, SteadyState steady, const double[:, ::1] centre):
        cdef Py_ssize_t m = system.m, n = system.n, k = system.k, q = n + k, z = padded(m) + k
        cdef Py_ssize_t at_s = padded(m), at_p = at_s + padded(q), width = at_p + padded(m)
        cdef Py_ssize_t count = system.active_rows + n
        self.system, self.steady, self.q, self.centre = system, steady, q, arena.take(n, k)
        if k:
            read(self.centre, &centre[0, 0], k)
        self.H, self.whitened_H, self.weights = arena.take(n, q), arena.take(n, q), arena.take(q, q)
        self.Ft, self.Et, self.input_work = arena.take(q, m), arena.take(q, m), arena.take(q, m)
        self.Lt, self.left, self.products = arena.take(m, m), arena.take(m, m), arena.take(width, width)
        self.ff, self.sf = block(self.products, 0, m, 0, m), block(self.products, at_s, q, 0, m)
        self.ss, self.sp = block(self.products, at_s, q, at_s, q), block(self.products, at_s, q, at_p, m)
        self.pf, self.pp = block(self.products, at_p, m, 0, m), block(self.products, at_p, m, at_p, m)
        self.scores = arena.take(count, padded(z) + m)
        self.with_states, self.with_inputs = columns(self.scores, 0, m), columns(self.scores, padded(m), k)
        self.with_r, self.per_score = columns(self.scores, padded(z), m), arena.take(count, m)
        self.to_r, self.to_scores = arena.take(m, width), arena.take(count, width)
        self.to_before, self.to_now = arena.take(z, width), arena.take(z, width)
        self.mapped = arena.take(max(z, count), width)
        self.n_gain, self.pulled, self.D = arena.take(n, m), arena.take(n, m), arena.take(n, n)

    cdef void begin(self) noexcept nogil:
        """The innovation is H s - C A f, and its squares sum to s' weights s - 2 f' E s plus end terms."""
        cdef Py_ssize_t n = self.system.n, k = self.system.k, i, j, state
        cdef double value
        clear(self.products)
        clear(self.scores)
        clear(self.H)
        add_identity(self.H, 1)
        for i in range(n):
            for j in range(k):
                value = row(self.centre, i)[j] - row(self.system.D, i)[j]
                for state in range(self.system.m):
                    value -= row(self.system.C.dense, i)[state] * row(self.system.B, state)[j]
                row(self.H, i)[n + j] = value
        mul(self.whitened_H, self.steady.whitener, self.H)
        mul(self.Ft, tr(self.H), self.steady.gain)
        add(rows(self.Ft, n, k), 1, self.system.Bt)
        transpose(self.Lt, self.steady.L)
        mul(self.input_work, self.Ft, self.steady.information)
        mul(self.Et, tr(self.whitened_H), self.steady.seen)
        mul_add(self.Et, -1, self.input_work, self.steady.L)
        mul(self.weights, tr(self.whitened_H), self.whitened_H)
        mul_nt(self.weights, 1, 1, self.input_work, self.Ft)

    cdef int finish(self, Sums sums, Py_ssize_t n_rows, Level level) except -1 nogil:
        """Add the terms of `n_rows` complete rows. The f f' and p p' blocks so far hold only their end terms."""
        cdef Py_ssize_t m = self.system.m, q = self.q, at_s = padded(m), at_p = padded(m) + padded(q)
        self.solve_block(self.ff, self.sf, self.Lt, self.Ft, False)
        self.solve_block(self.pp, self.sp, self.steady.L, self.Et, True)
        transpose(block(self.products, 0, m, at_s, q), self.sf)
        transpose(block(self.products, at_p, m, at_s, q), self.sp)
        transpose(block(self.products, 0, m, at_p, m), self.pf)
        self.add_scores(sums)
        self.add_steady_terms(sums, n_rows, level)
        poll(&self.steady.powers.done, 10 * self.steady.powers.cube)
        if level == MOMENTS:
            self.add_regressors(sums)
        return 0

    cdef int solve_block(self, Mat out, Mat with_data, Mat step, Mat drive, bint adjoint) except -1 nogil:
        mul(self.input_work, with_data, step)
        mul_add(self.input_work, 0.5, self.ss, drive)
        mul_add(out, 2, tr(drive), self.input_work)
        symmetrize(out)
        return self.steady.powers.lyapunov(out, adjoint)

    cdef void add_scores(self, Sums sums) noexcept nogil:
        cdef Py_ssize_t m = self.system.m, n = self.system.n, k = self.system.k, active = self.system.active_rows
        cdef Py_ssize_t at_s = padded(m), at_p = padded(m) + padded(self.q), i, j
        cdef Mat N = self.steady.information, to_r = self.to_r, to_e = rows(self.to_scores, active, n)
        cdef Mat mapped = rows(self.mapped, 0, active + n), inputs = rows(self.products, at_s + n, k)
        cdef Mat of_e = rows(self.per_score, active, n)
        clear(to_r)
        clear(to_e)
        mul_add(columns(to_r, 0, m), -1, N, self.steady.L)
        mul_nt(columns(to_r, at_s, self.q), 0, -1, N, self.Ft)
        add_identity(columns(to_r, at_p, m), 1)
        mul_add(columns(to_e, 0, m), -1, tr(self.steady.whitener), self.steady.seen)
        mul(columns(to_e, at_s, self.q), tr(self.steady.whitener), self.whitened_H)
        mul_add(to_e, -1, self.steady.gain, to_r)
        mul_add(to_r, 1, self.system.C.transposed, to_e)
        copy(rows(self.to_scores, 0, active), rows(to_r, 0, active))
        mul(mapped, self.to_scores, self.products)
        add(self.with_states, 1, columns(mapped, 0, m))
        mul_nt(self.with_r, 1, 1, mapped, to_r)
        mul_nt(sums.ee, 1, 1, rows(mapped, active, n), to_e)
        mul_nt(columns(sums.rz, padded(m), k), 1, 1, to_r, inputs)
        for i in range(active, active + n):
            for j in range(k):
                row(self.with_inputs, i)[j] += row(mapped, i)[at_s + n + j]
        # The smoothed states are x[t-1] = f[t-1] + Pf A' r[t] and x[t] = A x[t-1] + B u[t] + Q r[t].
        mul(self.per_score, self.with_r, self.system.A.dense)
        mul_add(self.with_states, 1, self.per_score, self.steady.filtered)
        add(rows(sums.rr, 0, active), 1, rows(self.with_r, 0, active))
        add(block(sums.rz, 0, active, 0, m), 1, rows(self.with_states, 0, active))
        add(columns(sums.ez, padded(m), k), 1, rows(self.with_inputs, active, n))
        if self.system.free_design:
            mul(of_e, rows(self.with_states, active, n), self.system.A.transposed)
            mul_add(of_e, 1, rows(self.with_inputs, active, n), self.system.Bt)
            mul_add(of_e, 1, rows(self.with_r, active, n), self.system.Q)
            add(columns(sums.ez, 0, m), 1, of_e)

    cdef int add_regressors(self, Sums sums) except -1 nogil:
        cdef Py_ssize_t m = self.system.m, k = self.system.k, at_s = padded(m), j
        cdef Mat before = rows(self.to_before, 0, m), now = rows(self.to_now, 0, m)
        cdef Mat mapped = rows(self.mapped, 0, at_s + k)
        for j in range(k):
            row(self.to_before, at_s + j)[at_s + self.system.n + j] = 1
            row(self.to_now, at_s + j)[at_s + self.system.n + j] = 1
        mul(self.left, self.steady.filtered, self.system.A.transposed)
        mul(before, self.left, self.to_r)
        add_identity(before, 1)
        mul(now, self.system.A.dense, before)
        mul_add(now, 1, self.system.B, rows(self.to_now, at_s, k))
        mul_add(now, 1, self.system.Q, self.to_r)
        poll(&self.steady.powers.done, 8 * self.steady.powers.cube)
        mul(mapped, self.to_before, self.products)
        mul_nt(sums.zz_state, 1, 1, mapped, self.to_before)
        poll(&self.steady.powers.done, 6 * self.steady.powers.cube)
        mul(mapped, self.to_now, self.products)
        mul_nt(sums.zz_obs, 1, 1, mapped, self.to_now)
        return 0

    cdef void add_steady_terms(self, Sums sums, Py_ssize_t n_rows, Level level) noexcept nogil:
        """Every row's covariance terms at their steady values; the moments of f and p hold the departures."""
        cdef Py_ssize_t active = self.system.active_rows
        cdef Mat N = self.steady.information, filtered = self.steady.filtered, gain = self.steady.gain
        cdef Mat C = self.system.C.dense, top = rows(self.per_score, 0, active)
        mul(self.n_gain, gain, N)
        mul(self.D, tr(self.steady.whitener), self.steady.whitener)
        mul_nt(self.D, 1, 1, self.n_gain, gain)
        add(sums.d_sum, n_rows, self.D)
        product(self.pulled, self.n_gain, -0.5, self.D, C)
        product(self.left, N, -2, tr(C), self.pulled)
        symmetrize(self.left)
        add(sums.n_sum, n_rows, self.left)
        mul(top, rows(self.left, 0, active), self.system.A.dense)
        mul_add(rows(sums.nap, 0, active), n_rows, top, filtered)
        product(self.pulled, gain, -1, self.n_gain, filtered)
        add(sums.design_cov, n_rows, self.pulled)
        if level == MOMENTS:
            mul(self.left, filtered, N)
            add(sums.v_before, n_rows, filtered)
            mul_add(sums.v_before, -n_rows, self.left, filtered)
