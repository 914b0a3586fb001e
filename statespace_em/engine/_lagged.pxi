# The exact sums of a time-invariant model from lagged products of the data; docs/engine.md derives them.
#
# With s = (y - centre @ u, u), the constant-gain filter is f[t] = L f[t-1] + F s[t], and the smoother's
# r[t] = p[t] - N f[t] with p[t-1] = L' p[t] + E s[t]. Every term of the sums is a product of two linear
# functions of (f[t-1], s[t], p[t]). Vectors are stored as rows, so F and E are held transposed.

# The terms of the likelihood may be this much larger than their sum; each factor of ten costs a digit.
cdef double MAX_CANCELLATION = 3e4


@cython.final
cdef class Lagged:
    """The lagged-product path. It declines a system that it cannot handle to rounding or more cheaply."""

    cdef readonly Arena arena
    cdef readonly Py_ssize_t lags
    cdef Arena lag_arena
    cdef System system
    cdef Data data
    cdef SteadyState steady
    cdef Py_ssize_t q, horizon, capacity
    cdef Mat centre, products, causal, anticausal, head, tail, p_head, f_tail, decay
    cdef Mat H, whitened_H, Ft, Et, Lt, weights, input_work, correction, work
    # Second moments of (f, s, p), and the rows that turn (f, s, p) into each smoothed quantity.
    cdef Mat moments, ff, sf, sp, pp, pf, to_e, to_r, to_before, to_now, mapped
    cdef Mat vectors, left, right, obs_work, first

    def __init__(self, System system, Data data, const double[:, ::1] centre, Py_ssize_t horizon):
        cdef Arena arena = Arena()
        cdef Py_ssize_t m = system.m, n = system.n, q = n + system.k, z = padded(m) + system.k
        cdef Py_ssize_t width = 2 * padded(m) + padded(q)
        self.arena, self.system, self.data, self.q, self.horizon = arena, system, data, q, horizon
        self.steady, self.centre = SteadyState(arena, system), arena.take(n, system.k)
        if system.k:
            read(self.centre, &centre[0, 0], system.k)
        self.H, self.whitened_H, self.weights = arena.take(n, q), arena.take(n, q), arena.take(q, q)
        self.Ft, self.Et, self.input_work = arena.take(q, m), arena.take(q, m), arena.take(q, m)
        self.Lt, self.correction = arena.take(m, m), arena.take(m, m)
        self.work, self.moments = arena.take(m, padded(m) + m), arena.take(width, width)
        self.ff = block(self.moments, 0, m, 0, m)
        self.sf = block(self.moments, padded(m), q, 0, m)
        self.sp = block(self.moments, padded(m), q, width - padded(m), m)
        self.pf = block(self.moments, width - padded(m), m, 0, m)
        self.pp = block(self.moments, width - padded(m), m, width - padded(m), m)
        self.to_e, self.to_r = arena.take(n, width), arena.take(m, width)
        self.to_before, self.to_now = arena.take(z, width), arena.take(z, width)
        self.mapped, self.vectors, self.first = arena.take(max(z, n), width), arena.take(5, m), arena.take(1, z)
        self.left, self.right, self.obs_work = arena.take(m, m), arena.take(m, m), arena.take(n, m)

    def set_products(self, const double[:, :, ::1] products):
        """Take products[j] = sum of s[t] s[t+j]' for j = 0, 1, ..."""
        cdef Arena arena = Arena()
        cdef Py_ssize_t count = products.shape[0], q = self.q, m = self.system.m
        self.products = arena.take(count * q, q)
        read(self.products, &products[0, 0, 0], q)
        self.causal, self.anticausal = arena.take(count * q, m), arena.take(count * q, m)
        self.head, self.tail = arena.take(count, q), arena.take(count, q)
        self.p_head, self.f_tail, self.decay = arena.take(count, m), arena.take(count, m), arena.take(count, m)
        self.lag_arena, self.capacity = arena, count - 1

    def run(self, Sums sums, int level):
        """Fill sums and return a status. After NEEDS_LAGS, `lags` is the longest lag required."""
        cdef Status status
        with nogil:
            status = self.evaluate(sums, <Level>level)
        return status

    cdef Status evaluate(self, Sums sums, Level level) noexcept nogil:
        cdef Py_ssize_t n_panels = self.data.starts.shape[0] - 1, n_rows = self.data.y.shape[0], panel
        cdef double deviance, logdet
        if not self.steady.find(self.horizon):
            return DECLINED
        self.lags = self.steady.powers.memory(self.steady.scale.p)
        # A product of two powers can outlast either: without noise L^m is zero, but no earlier power is small.
        self.lags += min(self.lags, self.system.m) + 1
        if self.lags > self.horizon:
            return DECLINED
        if self.lags > self.capacity:
            return NEEDS_LAGS
        sums.reset()
        self.build_filters()
        if not (self.is_accurate() and self.build_correction(sums, &logdet)):
            return DECLINED
        clear(self.moments)
        self.add_padded_sums(level)
        deviance = inner(self.weights, rows(self.products, 0, self.q)) - 2 * inner(self.Et, self.sf)
        for panel in range(n_panels):
            deviance += self.add_ends(panel, sums, level)
        sums.loglike = -0.5 * (deviance + n_rows * self.steady.log_norm + n_panels * logdet)
        sums.n_rows = n_rows
        if level != LOGLIKE:
            self.complete_moments(n_panels)
            self.add_mean_terms(sums, level)
            self.add_covariance_terms(sums, n_rows, n_panels)
        return OK if fabs(sums.loglike) < 1e300 else DECLINED

    cdef void build_filters(self) noexcept nogil:
        """The innovation is H s - C A f, and its squares sum to s' weights s - 2 f' E s plus end terms."""
        cdef Py_ssize_t n = self.system.n, k = self.system.k, i, j, state
        cdef double value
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
        product_nt(self.weights, self.weights, 1, self.input_work, self.Ft)

    cdef bint is_accurate(self) noexcept nogil:
        cdef Py_ssize_t i
        cdef double size = 0
        for i in range(self.q):
            size += row(self.weights, i)[i] * row(self.products, i)[i]
        return size < MAX_CANCELLATION * self.data.y.shape[0] * self.system.n

    cdef bint build_correction(self, Sums sums, double* logdet) noexcept nogil:
        """correction = (I + D N)^-1 D, where D is x[0]'s variance less the steady filtered one."""
        cdef Py_ssize_t m = self.system.m, i
        cdef Mat pivot = columns(self.work, 0, m), solved = columns(self.work, padded(m), m)
        cdef Mat N = self.steady.information
        cdef double sign
        if self.system.initial == DIFFUSE:
            return self.build_diffuse_correction(sums, logdet)
        combine(solved, self.system.cov0, -1, self.steady.filtered)
        mul(pivot, solved, N)
        add_identity(pivot, 1)
        logdet[0] = solve(self.work, self.steady.scale.p, &sign)
        copy(self.correction, solved)
        symmetrize(self.correction)
        for i in range(m):
            if not fabs(row(solved, i)[i] * row(N, i)[i]) < MAX_CANCELLATION:
                return False
        return sign > 0

    cdef bint build_diffuse_correction(self, Sums sums, double* logdet) noexcept nogil:
        """A diffuse x[0] stands for the diffuse x[1], at the price of the Jacobian |det A|."""
        cdef Py_ssize_t m = self.system.m, i
        cdef Mat pivot = columns(self.work, 0, m), solved = columns(self.work, padded(m), m)
        cdef double sign
        for i in range(m):
            row(self.left, 0)[i] = 1 / row(self.steady.scale, 0)[i]
        clear(self.work)
        copy(pivot, self.steady.information)
        add_identity(solved, 1)
        logdet[0] = solve(self.work, row(self.left, 0), &sign)
        copy(self.correction, solved)
        symmetrize(self.correction)
        for i in range(m):
            if not (sign > 0 and 0 < row(solved, i)[i] * row(self.steady.information, i)[i] < MAX_CANCELLATION
                    and row(solved, i)[i] < MAX_CANCELLATION * row(self.steady.variance, 0)[i]):
                return False
        clear(self.work)
        copy(pivot, self.system.A.dense)
        add_identity(solved, 1)
        logdet[0] -= 2 * solve(self.work, self.steady.scale.p, &sign)
        transpose_add(sums.nap, nothing(), 1 - self.data.starts.shape[0], solved)
        return sign != 0

    cdef void add_padded_sums(self, Level level) noexcept nogil:
        """Sums for f started at zero and p ended at zero, which are sums over lags of the products."""
        cdef Py_ssize_t q = self.q, count = self.lags * q, lag
        cdef Mat later = rows(self.products, q, count)
        copy(rows(self.causal, 0, q), self.Ft)
        for lag in range(1, self.lags):
            product_hot(rows(self.causal, lag * q, q), nothing(), 1, rows(self.causal, (lag - 1) * q, q), self.Lt)
        mul(self.sf, tr(later), rows(self.causal, 0, count))
        if level == LOGLIKE:
            return
        # Block j of anticausal becomes the sum of s[t-j] p[t]'.
        mul(rows(self.anticausal, 0, count), later, self.Et)
        for lag in range(self.lags - 2, -1, -1):
            product_hot(rows(self.anticausal, lag * q, q), rows(self.anticausal, lag * q, q), 1,
                        rows(self.anticausal, (lag + 1) * q, q), self.steady.L)
        copy(self.sp, rows(self.anticausal, 0, q))
        mul(self.pf, tr(rows(self.anticausal, q, count - q)), rows(self.causal, 0, count - q))

    cdef void read_rows(self, Mat out, Py_ssize_t start) noexcept nogil:
        cdef Py_ssize_t n = self.system.n, t, i, j
        cdef double* s
        for t in range(out.rows):
            s = row(out, t)
            for j in range(self.system.k):
                s[n + j] = self.data.u[start + t, j]
            for i in range(n):
                s[i] = self.data.y[start + t, i]
                for j in range(self.system.k):
                    s[i] -= row(self.centre, i)[j] * s[n + j]

    cdef double add_ends(self, Py_ssize_t panel, Sums sums, Level level) noexcept nogil:
        """Add what the first and last rows of a panel contribute, and return their part of the deviance."""
        cdef Py_ssize_t lags = self.lags, m = self.system.m, t
        cdef Mat head = rows(self.head, 0, lags), tail = rows(self.tail, 0, lags), N = self.steady.information
        cdef Mat p_head = rows(self.p_head, 0, lags), f_tail = rows(self.f_tail, 1, lags)
        cdef Mat decay = rows(self.decay, 0, lags), L = self.steady.L
        cdef Mat start = rows(self.vectors, 0, 1), shift = rows(self.vectors, 1, 1), r = rows(self.vectors, 2, 1)
        cdef Mat p_last = rows(self.vectors, 3, 1), p_first = rows(p_head, 0, 1), f_last = rows(f_tail, lags - 1, 1)
        cdef Mat inputs = block(head, 0, 1, self.system.n, self.system.k)
        self.read_rows(head, self.data.starts[panel])
        self.read_rows(tail, self.data.starts[panel + 1] - lags)
        mul(p_head, head, self.Et)
        mul(f_tail, tail, self.Ft)
        for t in range(1, lags):
            product_hot(rows(p_head, lags - t - 1, 1), rows(p_head, lags - t - 1, 1), 1, rows(p_head, lags - t, 1), L)
            product_hot(rows(f_tail, t, 1), rows(f_tail, t, 1), 1, rows(f_tail, t - 1, 1), self.Lt)
        # Started from mean + shift, the constant-gain filter smooths as the exact one does.
        copy(start, self.system.mean0)
        if self.system.initial == STATIONARY:
            mul(start, inputs, self.system.mean_map)
        product(r, p_first, -1, start, N)
        mul(shift, r, self.correction)
        add(start, 1, shift)
        product(r, p_first, -1, start, N)
        mul(p_last, f_last, N)
        cdef double deviance = inner(shift, r) - inner(start, r) - inner(start, p_first) - inner(f_last, p_last)
        if level == LOGLIKE:
            return deviance
        copy(rows(decay, 0, 1), start)
        for t in range(1, lags):
            product_hot(rows(decay, t, 1), nothing(), 1, rows(decay, t - 1, 1), self.Lt)
        mul_add(self.sf, 1, tr(head), decay)
        mul_add(self.pf, 1, tr(rows(p_head, 1, lags - 1)), rows(decay, 0, lags - 1))
        copy(rows(decay, lags - 1, 1), p_last)
        for t in range(lags - 1, 0, -1):
            product_hot(rows(decay, t - 1, 1), nothing(), 1, rows(decay, t, 1), L)
        mul_add(self.sp, 1, tr(tail), decay)
        mul_add(self.pf, 1, tr(decay), rows(self.f_tail, 0, lags))
        mul_add(self.ff, 1, tr(start), start)
        mul_add(self.ff, -1, tr(f_last), f_last)
        mul_add(self.pp, 1, tr(p_last), p_last)
        mul_add(self.pp, -1, tr(p_first), p_first)
        add(sums.r0, 1, r)
        mul_add(sums.rr0, 1, tr(r), r)
        mul_add(sums.ur0, 1, tr(inputs), r)
        if self.system.initial == DIFFUSE:
            # The diffuse x[1] is not regressed on an x[0].
            copy(columns(self.first, 0, m), start)
            mul_add(rows(sums.zz_state, 0, m), -1, tr(start), self.with_inputs(inputs))
            mul_add(block(sums.zz_state, padded(m), self.system.k, 0, m), -1, tr(inputs), start)
        return deviance

    cdef Mat with_inputs(self, Mat inputs) noexcept nogil:
        write(row(self.first, 0) + padded(self.system.m), 0, inputs)
        return self.first

    cdef void complete_moments(self, Py_ssize_t n_panels) noexcept nogil:
        """Solve for the f f' and p p' blocks, which so far hold end terms, and mirror the others."""
        cdef Py_ssize_t m = self.system.m, q = self.q, at_s = padded(m), at_p = padded(m) + padded(q)
        # The variance of the shift, and the shortfall of N near the end, obey the same two equations.
        add(self.ff, n_panels, self.correction)
        add(self.pp, n_panels, self.steady.information)
        self.solve_block(self.ff, self.sf, self.Lt, self.Ft, False)
        self.solve_block(self.pp, self.sp, self.steady.L, self.Et, True)
        copy(block(self.moments, at_s, q, at_s, q), rows(self.products, 0, q))
        transpose(block(self.moments, 0, m, at_s, q), self.sf)
        transpose(block(self.moments, at_p, m, at_s, q), self.sp)
        transpose(block(self.moments, 0, m, at_p, m), self.pf)

    cdef void solve_block(self, Mat out, Mat with_data, Mat step, Mat drive, bint adjoint) noexcept nogil:
        mul(self.input_work, with_data, step)
        mul_add(self.input_work, 0.5, rows(self.products, 0, self.q), drive)
        mul_add(out, 2, tr(drive), self.input_work)
        symmetrize(out)
        self.steady.powers.lyapunov(out, adjoint)

    cdef void add_mean_terms(self, Sums sums, Level level) noexcept nogil:
        cdef Py_ssize_t m = self.system.m, n = self.system.n, k = self.system.k, q = self.q, j
        cdef Py_ssize_t at_s = padded(m), at_p = padded(m) + padded(q)
        cdef Mat N = self.steady.information, to_r = self.to_r, to_e = self.to_e
        cdef Mat before = rows(self.to_before, 0, m), now = rows(self.to_now, 0, m)
        clear(to_r)
        clear(to_e)
        mul_add(columns(to_r, 0, m), -1, N, self.steady.L)
        product_nt(columns(to_r, at_s, q), nothing(), -1, N, self.Ft)
        add_identity(columns(to_r, at_p, m), 1)
        mul_add(columns(to_e, 0, m), -1, tr(self.steady.whitener), self.steady.seen)
        mul(columns(to_e, at_s, q), tr(self.steady.whitener), self.whitened_H)
        mul_add(to_e, -1, self.steady.gain, to_r)
        mul_add(to_r, 1, self.system.C.transposed, to_e)
        for j in range(k):
            row(self.to_before, at_s + j)[at_s + n + j] = 1
            row(self.to_now, at_s + j)[at_s + n + j] = 1
        mul(self.left, self.steady.filtered, self.system.A.transposed)
        mul(before, self.left, to_r)
        add_identity(before, 1)
        mul(now, self.system.A.dense, before)
        mul_add(now, 1, self.system.B, rows(self.to_now, at_s, k))
        mul_add(now, 1, self.system.Q, to_r)
        self.add_products(to_r, sums.rr, self.to_before, sums.rz)
        self.add_products(to_e, sums.ee, self.to_now, sums.ez)
        if level == MOMENTS:
            self.add_products(self.to_before, sums.zz_state, nothing(), nothing())
            self.add_products(self.to_now, sums.zz_obs, nothing(), nothing())

    cdef void add_products(self, Mat first, Mat square, Mat second, Mat cross) noexcept nogil:
        cdef Mat mapped = rows(self.mapped, 0, first.rows)
        mul(mapped, first, self.moments)
        product_nt(square, square, 1, mapped, first)
        if second.p:
            product_nt(cross, cross, 1, mapped, second)

    cdef void add_covariance_terms(self, Sums sums, Py_ssize_t n_rows, Py_ssize_t n_panels) noexcept nogil:
        """Every row's terms at their steady values; the moments of f and p hold the departures from them."""
        cdef Mat N = self.steady.information, filtered = self.steady.filtered, gain = self.steady.gain
        cdef Mat n_gain = self.obs_work, C = self.system.C.dense, pulled = self.steady.step.cross
        mul(n_gain, gain, N)
        mul(sums.d_sum, tr(self.steady.whitener), self.steady.whitener)
        product_nt(sums.d_sum, sums.d_sum, 1, n_gain, gain)
        product(pulled, n_gain, -0.5, sums.d_sum, C)
        product(sums.n_sum, N, -2, tr(C), pulled)
        symmetrize(sums.n_sum)
        product(sums.design_cov, gain, -1, n_gain, filtered)
        mul(self.left, filtered, N)
        product(sums.v_before, filtered, -1, self.left, filtered)
        combine(sums.d_sum, nothing(), n_rows, sums.d_sum)
        combine(sums.n_sum, nothing(), n_rows, sums.n_sum)
        combine(sums.design_cov, nothing(), n_rows, sums.design_cov)
        combine(sums.v_before, nothing(), n_rows, sums.v_before)
        mul(self.left, sums.n_sum, self.system.A.dense)
        mul_add(sums.nap, 1, self.left, filtered)
        mul(self.left, N, self.correction)
        mul_add(sums.n0, -n_panels, self.left, N)
        add(sums.n0, n_panels, N)
        if self.system.initial == DIFFUSE:
            add(sums.v_scaled, n_panels, filtered)
            add(sums.v_scaled, -n_panels, self.correction)
