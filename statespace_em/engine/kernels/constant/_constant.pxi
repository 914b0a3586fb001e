# The exact sums of a time-invariant model from its steady gains, for panels whose rows are complete or empty.

# What a row costs Sweeps beyond its products, in multiplications. It is set high, so that small models keep to
# lagged products, whose cost does not depend on the rows.
cdef double ROW_COST = 4000


@cython.final
cdef class Constant:
    """The constant-gain path. It declines a system that it cannot handle to rounding.

    `pieces` holds (gap, first, length) for each piece, and `bounds` each panel's first piece. Panels that follow one
    another with the same pattern share its covariance algebra. At most `most_lags` lagged products are used.
    """

    cdef readonly Arena arena
    cdef readonly Py_ssize_t lags
    cdef readonly bint is_lagged
    cdef System system
    cdef Data data
    cdef SteadyState steady
    cdef Moments moments
    cdef Links links
    cdef Means means
    cdef Lagged lagged
    cdef Sweeps sweeps
    cdef const Py_ssize_t[:, ::1] pieces
    cdef const Py_ssize_t[::1] bounds
    cdef Py_ssize_t n_rows, longest, horizon, most_lags

    def __init__(self, System system, Data data, centre, pieces, bounds, Py_ssize_t horizon, Py_ssize_t most_lags):
        cdef Arena arena = Arena()
        most_pieces, longest_gap = np.diff(bounds).max(), pieces[:, 0].max()
        self.arena, self.system, self.data, self.pieces, self.bounds = arena, system, data, pieces, bounds
        self.n_rows, self.longest = pieces[:, 2].sum(), pieces[:, 2].max()
        self.horizon, self.most_lags = horizon, most_lags
        self.steady = SteadyState(arena, system)
        self.moments = Moments(arena, system, self.steady, centre)
        self.links = Links(arena, system, self.steady, most_pieces, longest_gap, self.longest)
        self.means = Means(arena, system, data, self.steady, self.links, most_pieces, longest_gap)
        self.sweeps = Sweeps(system, data, self.steady, self.moments, self.longest)

    def set_products(self, products):
        """Take products[j] = sum of s[t] s[t+j]' for j = 0, 1, ..."""
        self.lagged = Lagged(self.system, self.data, self.steady, self.moments, products)

    def prepare(self):
        """Find the gains, and return a status. After NEEDS_LAGS, `lags` is the longest lag required."""
        cdef bint found
        with nogil:
            found = self.steady.find(self.horizon)
        if not found:
            return DECLINED
        self.lags = self.steady.lags
        self.is_lagged = self.lags <= min(self.most_lags, self.longest) and self.lagged_cost() < self.sweeping_cost()
        return NEEDS_LAGS if self.is_lagged and (self.lagged is None or self.lags > self.lagged.capacity) else OK

    cdef double lagged_cost(self) noexcept:
        cdef double m = self.system.m, q = self.moments.q
        return self.lags * m * (3 * q * (m + q) + 8 * self.pieces.shape[0] * (m + q))

    cdef double sweeping_cost(self) noexcept:
        cdef double m = self.system.m, n = self.system.n
        return self.n_rows * (ROW_COST + m * (5 * (self.system.A.lead or m) + 2 * self.system.active_rows + 5 * n))

    def run(self, Sums sums, int level):
        """Fill sums with the gains that `prepare` found, and return a status."""
        cdef int status
        self.moments.begin()
        self.is_lagged = self.is_lagged and self.lagged.is_accurate(self.n_rows)
        cdef Runs runs = self.lagged if self.is_lagged else self.sweeps
        with nogil:
            status = self.evaluate(runs, sums, <Level>level)
        return status

    cdef int evaluate(self, Runs runs, Sums sums, Level level) except -1 nogil:
        cdef Py_ssize_t n_panels = self.bounds.shape[0] - 1, first = 0, panel
        cdef double deviance = self.n_rows * self.steady.log_norm
        sums.reset()
        self.links.begin()
        if self.system.initial == DIFFUSE and not self.add_jacobian(sums, n_panels, &deviance):
            return DECLINED
        for panel in range(n_panels):
            if panel == first and not self.links.build(self.chain(panel), self.n_pieces(panel), level):
                return DECLINED
            if panel == 0 and self.is_lagged:
                deviance += self.lagged.begin(self.lags, level)
            elif panel == 0:
                self.sweeps.begin(level)
            deviance += self.links.logdet + self.means.add_panel(self.chain(panel), runs, sums, level)
            if panel + 1 == n_panels or not self.are_alike(first, panel + 1):
                if level != LOGLIKE:
                    self.links.add_departures(sums, self.moments, panel + 1 - first, level)
                first = panel + 1
        sums.loglike, sums.n_rows = -0.5 * deviance, self.data.y.shape[0]
        if level != LOGLIKE:
            self.links.finish(sums, self.moments, level)
            self.moments.finish(sums, self.n_rows, level)
        return OK if fabs(sums.loglike) < 1e300 else DECLINED

    cdef inline const Piece* chain(self, Py_ssize_t panel) noexcept nogil:
        return <const Piece*>&self.pieces[self.bounds[panel], 0]

    cdef inline Py_ssize_t n_pieces(self, Py_ssize_t panel) noexcept nogil:
        return self.bounds[panel + 1] - self.bounds[panel]

    cdef bint are_alike(self, Py_ssize_t panel, Py_ssize_t other) noexcept nogil:
        """Whether two panels have the same gaps, and runs that differ only beyond the filter's memory."""
        cdef const Piece* a = self.chain(panel)
        cdef const Piece* b = self.chain(other)
        cdef Py_ssize_t k
        if self.n_pieces(panel) != self.n_pieces(other):
            return False
        for k in range(self.n_pieces(panel)):
            if a[k].gap != b[k].gap or min(a[k].length, self.steady.lags) != min(b[k].length, self.steady.lags):
                return False
        return True

    cdef bint add_jacobian(self, Sums sums, Py_ssize_t n_panels, double* deviance) noexcept nogil:
        """A diffuse x[0] stands for the diffuse x[1], at the price of the Jacobian |det A|."""
        cdef Py_ssize_t m = self.system.m
        cdef Mat work = columns(self.links.work, 0, padded(m) + m), solved = columns(work, padded(m), m)
        cdef double sign
        clear(work)
        copy(columns(work, 0, m), self.system.A.dense)
        add_identity(solved, 1)
        deviance[0] -= 2 * n_panels * solve(work, self.steady.scale.p, &sign)
        transpose_add(sums.nap, nothing(), -n_panels, solved)
        return sign != 0
