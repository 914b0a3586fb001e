# The model's matrices, and the sums over time from which both the gradient and the EM statistics follow.

cdef enum Initial:
    KNOWN = 0
    STATIONARY = 1
    DIFFUSE = 2
    # The moments given are those of x[1].
    FIRST = 3
    # Of a system: its states are of several kinds, or FIRST.
    MIXED = 4

cdef enum Level:
    LOGLIKE = 0
    GRADIENT = 1
    MOMENTS = 2


@cython.final
cdef class Sums:
    """Sums over a set of panels, in the notation of docs/engine.md.

    The regressors are z = (x[t-1], u[t]) in the state equation and (x[t], u[t]) in the observation equation,
    with x padded to a multiple of four.
    """

    cdef readonly Arena arena
    cdef public double loglike
    cdef readonly Py_ssize_t n_rows, n_steady
    # Whether v_before is left to System.finish, which gets it from one Lyapunov equation.
    cdef bint deferred
    cdef Mat store
    # Products of smoothed means: r r', r z', e e', e z' and z z' for both equations.
    cdef Mat rr, rz, ee, ez, zz_state, zz_obs
    # Covariance terms: N, N A Pf, D, the design's, V[t-1] plain and scaled, and V[T] - V[0].
    cdef Mat n_sum, nap, d_sum, design_cov, v_before, v_scaled, v_ends
    # Terms of x[0]: r, r r', N, and u[1] r'.
    cdef Mat r0, rr0, n0, ur0
    # N of x[1], if some states are diffuse.
    cdef Mat n1

    def __init__(self, Py_ssize_t m, Py_ssize_t n, Py_ssize_t k):
        cdef Py_ssize_t z = padded(m) + k
        self.arena = Arena()
        self.store = self.arena.take(10 * m + 4 * n + 2 * z + k + 1, max(z, n))
        cdef Mat free = self.store
        self.rr, self.rz = carve(&free, m, m), carve(&free, m, z)
        self.ee, self.ez = carve(&free, n, n), carve(&free, n, z)
        self.zz_state, self.zz_obs = carve(&free, z, z), carve(&free, z, z)
        self.n_sum, self.nap = carve(&free, m, m), carve(&free, m, m)
        self.d_sum, self.design_cov = carve(&free, n, n), carve(&free, n, m)
        self.v_before, self.v_scaled = carve(&free, m, m), carve(&free, m, m)
        self.v_ends, self.r0 = carve(&free, m, m), carve(&free, 1, m)
        self.rr0, self.n0, self.ur0 = carve(&free, m, m), carve(&free, m, m), carve(&free, k, m)
        self.n1 = carve(&free, m, m)

    cdef void reset(self) noexcept nogil:
        memset(self.store.p, 0, self.store.rows * self.store.rs * sizeof(double))
        self.loglike = 0
        self.n_rows = self.n_steady = 0
        self.deferred = False

    def first_information(self):
        """Return the summed information about x[1]."""
        cdef double[:, ::1] out = np.empty((self.n1.rows, self.n1.rows))
        write(&out[0, 0], self.n1.rows, self.n1)
        return np.asarray(out)

    def absorb(self, Sums other):
        """Add the sums of another set of panels."""
        add(self.store, 1, other.store)
        self.loglike += other.loglike
        self.n_rows += other.n_rows
        self.n_steady += other.n_steady


cdef Mat carve(Mat* free, Py_ssize_t n_rows, Py_ssize_t n_cols) noexcept nogil:
    cdef Mat out = block(free[0], 0, n_rows, 0, n_cols)
    free[0] = rows(free[0], n_rows, free.rows - n_rows)
    return out


@cython.final
cdef class System:
    """One set of matrices for m states, n channels and k inputs.

    Only the first `active_rows` rows of the transition and of the noise get a gradient; they must include every
    row with noise. The design gets one if `free_design`. `kinds` holds the Initial of each state.
    """

    cdef readonly Arena arena
    # Relative change below which a covariance recursion has stopped moving.
    cdef public double steady
    # Growth of the transition's powers beyond which a stationary start is refused as ill-conditioned.
    cdef public double most_growth
    cdef double growth
    # Whether the states are those of basis.py, whose variances are far apart without loss of digits.
    cdef public bint rebased
    cdef Py_ssize_t m, n, k, active_rows
    cdef Initial initial
    cdef const Py_ssize_t[::1] kinds
    # A row for each direction in which x[1] has a flat prior.
    cdef object diffuse
    cdef Py_ssize_t n_diffuse
    cdef bint has_stationary, has_first
    cdef bint free_design, has_state_input
    cdef Operator A, C
    cdef Mat B, Bt, D, Dt, Q, R, mean0, cov0, mean1, cov1
    # The transition among the stationary states alone, and its transpose.
    cdef Mat stable, stable_transposed
    # The stationary mean is u[1] @ mean_map. floor is a variance typical of each state, scale its root.
    cdef Mat mean_map, floor, scale
    cdef Mat work, square, other, obs_work
    cdef Powers powers

    def __init__(
        self, Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, kinds, diffuse, Py_ssize_t active_rows, bint free_design
    ):
        cdef Arena arena = Arena()
        self.arena, self.m, self.n, self.k = arena, m, n, k
        self.kinds, self.active_rows, self.free_design = kinds, active_rows, free_design
        self.diffuse, self.n_diffuse, self.has_stationary = diffuse, len(diffuse), (kinds == STATIONARY).any()
        self.has_first = (kinds == FIRST).any()
        self.initial = MIXED if self.has_first or np.ptp(kinds) else <Initial>self.kinds[0]
        self.A, self.C = take_operator(arena, m, m), take_operator(arena, n, m)
        self.stable, self.stable_transposed = self.A.dense, self.A.transposed
        if self.initial == MIXED:
            self.stable, self.stable_transposed = arena.take(m, m), arena.take(m, m)
            self.mean1, self.cov1 = arena.take(1, m), arena.take(m, m)
        self.B, self.Bt, self.D, self.Dt = arena.take(m, k), arena.take(k, m), arena.take(n, k), arena.take(k, n)
        self.Q, self.R = arena.take(m, m), arena.take(n, n)
        self.mean0, self.cov0, self.mean_map = arena.take(1, m), arena.take(m, m), arena.take(k, m)
        self.floor, self.scale = arena.take(1, m), arena.take(1, m)
        self.work, self.obs_work = arena.take(m, padded(m) + k), arena.take(n, n)
        self.square, self.other = arena.take(m, m), arena.take(m, m)
        self.powers = Powers(arena, m)

    cdef Py_ssize_t flat_size(self) noexcept nogil:
        return (self.m + self.n) * (self.m + self.k) + 2 * self.m * self.m + self.n * self.n + self.m

    cdef inline bint needs_symmetry(self, Py_ssize_t t) noexcept nogil:
        """Rounding leaves an asymmetry that no update damps; only a stable transition keeps it small.

        The shortcuts for a companion matrix feed it back, the faster the more its powers grow.
        """
        return self.initial != STATIONARY or (self.A.lead and self.growth > 3) or t % 16 == 0

    def load(self, const double[::1] flat, bint check):
        """Take the matrices from a vector in the order of layout.py, and return a status."""
        cdef int status
        if flat.shape[0] != self.flat_size():
            raise ValueError("the vector of matrices has the wrong length")
        with nogil:
            status = self.unpack(&flat[0], check)
        return status

    cdef int unpack(self, const double* flat, bint check) except -1 nogil:
        cdef Py_ssize_t m = self.m, n = self.n, z = self.m + self.k, i
        cdef const double* obs = flat + m * z
        cdef const double* covs = obs + n * z
        cdef const double* first = covs + m * m + n * n
        for i in range(self.flat_size()):
            if not fabs(flat[i]) < 1e150:
                return NOT_FINITE
        read(self.A.dense, flat, z)
        read(self.B, flat + m, z)
        read(self.C.dense, obs, z)
        read(self.D, obs + m, z)
        read(self.Q, covs, m)
        read(self.R, covs + m * m, n)
        read(self.mean0, first, m)
        read(self.cov0, first + m, m)
        if check and not (
            is_semidefinite(self.Q, self.square) and is_semidefinite(self.R, self.obs_work)
            and is_semidefinite(self.cov0, self.square)
        ):
            return NOT_SEMIDEFINITE
        refresh(&self.A)
        refresh(&self.C)
        transpose(self.Bt, self.B)
        transpose(self.Dt, self.D)
        self.has_state_input = inner(self.B, self.B) > 0
        self.measure_states()
        if self.initial == MIXED:
            copy(self.mean1, self.mean0)
            copy(self.cov1, self.cov0)
            self.select_block(self.cov1, FIRST, True)
            copy(self.stable, self.A.dense)
            self.select_block(self.stable, STATIONARY, True)
            transpose(self.stable_transposed, self.stable)
        self.select(self.mean0, KNOWN, True)
        self.select_block(self.cov0, KNOWN, True)
        return self.make_stationary() if self.has_stationary else OK

    cdef void select(self, Mat a, Initial kind, bint keep) noexcept nogil:
        """Zero the columns of the states of one kind, or with `keep` those of all the others."""
        cdef Py_ssize_t i, j
        for j in range(self.m):
            if (self.kinds[j] == kind) != keep:
                for i in range(a.rows):
                    row(a, i)[j] = 0

    cdef void select_block(self, Mat a, Initial kind, bint keep) noexcept nogil:
        """Do as `select`, to rows and columns."""
        cdef Py_ssize_t i
        self.select(a, kind, keep)
        for i in range(self.m):
            if (self.kinds[i] == kind) != keep:
                clear(rows(a, i, 1))

    cdef double inherited(self, Py_ssize_t i, const double* variance) noexcept nogil:
        cdef Py_ssize_t j
        cdef double total = 0
        for j in range(self.m):
            if j != i:
                total += row(self.A.dense, i)[j] * row(self.A.dense, i)[j] * variance[j]
        return total

    cdef void measure_states(self) noexcept nogil:
        """Give each state a variance, so that tolerances follow the units: its own noise, or its parents'."""
        cdef Py_ssize_t i
        cdef double* own = row(self.scale, 0)
        cdef double* floor = row(self.floor, 0)
        cdef bint spreading = True
        for i in range(self.m):
            own[i] = fabs(row(self.Q, i)[i])
        while spreading:
            spreading = False
            for i in range(self.m):
                if own[i] == 0:
                    own[i] = self.inherited(i, own)
                    spreading |= own[i] > 0
        for i in range(self.m):
            floor[i] = max(own[i], 0.01 * self.inherited(i, own))
        for i in range(self.m):
            own[i] = sqrt(floor[i]) if floor[i] > 0 else 1

    cdef int make_stationary(self) except -1 nogil:
        cdef Py_ssize_t i
        cdef double* spread = row(self.square, 0)
        if not self.powers.square(self.stable, self.scale.p, NEGLIGIBLE_TWICE, MAX_SQUARINGS):
            return NOT_STATIONARY
        copy(self.other, self.Q)
        self.select_block(self.other, STATIONARY, True)
        self.powers.lyapunov(self.other, False)
        add(self.cov0, 1, self.other)
        for i in range(self.m):
            spread[i] = sqrt(row(self.cov0, i)[i]) if row(self.cov0, i)[i] > 0 else row(self.scale, 0)[i]
        self.growth = self.powers.growth(spread)
        if self.growth > self.most_growth:
            return ILL_CONDITIONED
        clear(self.mean_map)
        if self.has_state_input:
            transpose(self.mean_map, self.long_run(self.stable, self.B, self.scale.p))
            self.select(self.mean_map, STATIONARY, True)
        return OK

    cdef Mat long_run(self, Mat transition, Mat inputs, const double* scale) noexcept nogil:
        """(I - transition)^-1 inputs, in scratch space."""
        cdef Mat result = columns(self.work, padded(self.m), self.k)
        cdef double sign
        combine(columns(self.work, 0, self.m), nothing(), -1, transition)
        add_identity(columns(self.work, 0, self.m), 1)
        combine(result, nothing(), 1, inputs)
        solve(self.work, scale, &sign)
        return result

    def finish(self, Sums sums, int level, double[::1] gradient, double[::1] moments):
        """Turn the sums into the gradient and the moments, each in the order of layout.py."""
        with nogil:
            if level == MOMENTS:
                self.write_moments(sums, &moments[self.m * self.m * 2 + self.n * self.n])
            write(&moments[0], self.m, sums.n_sum)
            write(&moments[self.m * self.m], self.n, sums.d_sum)
            write(&moments[self.m * self.m + self.n * self.n], self.m, sums.n0)
            self.write_gradient(sums, &gradient[0])

    cdef int write_gradient(self, Sums sums, double* out) except -1 nogil:
        cdef Py_ssize_t m = self.m, n = self.n, k = self.k, z = m + k, active = self.active_rows
        cdef Mat d_transition = columns(sums.rz, 0, m), d_input = columns(sums.rz, padded(m), k)
        cdef Mat d_design = columns(sums.ez, 0, m)
        add(d_transition, -1, sums.nap)
        add(d_design, -1, sums.design_cov)
        half_difference(sums.rr, sums.n_sum)
        half_difference(sums.ee, sums.d_sum)
        half_difference(sums.rr0, sums.n0)
        if self.has_stationary:
            self.add_stationary_terms(sums, d_transition, d_input)
        self.select(sums.r0, KNOWN, True)
        self.select_block(sums.rr0, KNOWN, True)
        clear(rows(d_transition, active, m - active))
        if not self.free_design:
            clear(d_design)
        write(out, z, d_transition)
        write(out + m, z, d_input)
        out += m * z
        write(out, z, d_design)
        write(out + m, z, columns(sums.ez, padded(m), k))
        out += n * z
        write(out, m, block(sums.rr, 0, active, 0, active))
        write(out + m * m, n, sums.ee)
        out += m * m + n * n
        write(out, m, sums.r0)
        write(out + m, m, sums.rr0)
        return 0

    cdef int add_stationary_terms(self, Sums sums, Mat d_transition, Mat d_input) except -1 nogil:
        """Carry the gradient of x[0]'s mean and covariance back to the matrices that determine them."""
        cdef Py_ssize_t active = self.active_rows, i
        cdef Mat adjoint = columns(self.work, padded(self.m), self.k)
        copy(self.other, sums.rr0)
        self.select_block(self.other, STATIONARY, True)
        self.powers.lyapunov(self.other, True)
        add(sums.rr, 1, self.other)
        mul(rows(self.square, 0, active), rows(self.other, 0, active), self.stable)
        mul_add(rows(d_transition, 0, active), 2, rows(self.square, 0, active), self.cov0)
        for i in range(self.m):
            row(self.square, 0)[i] = 1 / row(self.scale, 0)[i]
        self.select(sums.ur0, STATIONARY, True)
        transpose(adjoint, sums.ur0)
        if self.k:
            self.long_run(self.stable_transposed, adjoint, row(self.square, 0))
        add(d_input, 1, adjoint)
        mul_add(d_transition, 1, adjoint, self.mean_map)
        return 0

    cdef int write_moments(self, Sums sums, double* out) except -1 nogil:
        cdef Py_ssize_t m = self.m, z = self.m + self.k
        if sums.deferred:
            # The state equation ties V[t] to V[t-1] through terms that the gradient has summed already.
            mul(self.square, self.Q, sums.nap)
            mul(self.other, self.square, self.A.transposed)
            combine(sums.v_before, nothing(), -2, self.other)
            mul(self.square, self.Q, sums.n_sum)
            mul_add(sums.v_before, -1, self.square, self.Q)
            add(sums.v_before, sums.n_rows, self.Q)
            add(sums.v_before, -1, sums.v_ends)
            symmetrize(sums.v_before)
            self.powers.lyapunov(sums.v_before, False)
        add(block(sums.zz_state, 0, m, 0, m), 1, sums.v_before)
        add(block(sums.zz_state, 0, m, 0, m), 1, sums.v_scaled)
        add(block(sums.zz_obs, 0, m, 0, m), 1, sums.v_before)
        add(block(sums.zz_obs, 0, m, 0, m), 1, sums.v_ends)
        self.write_regressors(out, sums.zz_state)
        self.write_regressors(out + z * z, sums.zz_obs)
        return 0

    cdef void write_regressors(self, double* out, Mat moments) noexcept nogil:
        cdef Py_ssize_t m = self.m, k = self.k, z = m + k
        symmetrize(moments)
        write(out, z, block(moments, 0, m, 0, m))
        write(out + m, z, block(moments, 0, m, padded(m), k))
        write(out + m * z, z, block(moments, padded(m), k, 0, m))
        write(out + m * z + m, z, block(moments, padded(m), k, padded(m), k))


cdef void half_difference(Mat products, Mat information) noexcept nogil:
    """products = (products - information) / 2, the gradient of a covariance matrix."""
    add(products, -1, information)
    combine(products, nothing(), 0.5, products)
    symmetrize(products)
