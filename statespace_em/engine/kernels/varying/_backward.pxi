# One step back in time: the disturbance smoother, and the exact derivative of the filter's likelihood.
#
# Both carry a vector and a symmetric matrix per block: r and N in the smoother, the derivatives with respect
# to z and its covariance in the other. A step costs O(channels x size^2), and no covariance is stored.

cdef extern from * nogil:
    """
    /* out += alpha x - a b, elementwise over n doubles, rounded up to whole vectors. */
    static inline void blend(ptrdiff_t n, double alpha, double *x, double *a, double *b, double *out) {
        for (ptrdiff_t j = 0; j < n; j += 4)
            ADD_TO(out + j, MINUS(SCALE(alpha, LOAD(x + j)), TIMES(LOAD(a + j), LOAD(b + j))));
    }
    """
    void blend(Py_ssize_t n, double alpha, double* x, double* a, double* b, double* out)


# From this size on, it pays to skip the zeros of H.
cdef Py_ssize_t STRUCTURED_FROM = 32


ctypedef struct Sums:
    double* vector              # r, or the derivative with respect to z
    double* signal              # its entries for the new signal
    double* residual            # u, or the derivative with respect to y
    # Summed derivatives with respect to the variances or, in the smoother, the disturbances' summed N.
    double* drift
    Mat state_cov, obs_cov      # if the first varies, each row has its own
    Mat step
    Mat links                   # smoothed covariance of each coefficient with the others of its link


cdef inline Mat driving_sum(Filter* f, Sums* s) noexcept nogil:
    return rows(s.state_cov, f.t * f.n if f.cov_stride else 0, f.n)


cdef void take_slot(Filter* f, Block* b) noexcept nogil:
    """Move the new signal's rows of the adjoint into `reach`, and its corner into `square`."""
    cdef Py_ssize_t n = f.n, at = b.n_coefs + oldest(f), i, j
    for i in range(n):
        for j in range(n):
            row(b.square, i)[j] = row(b.adjoint, at + i)[at + j]
            row(b.square, i)[j] += row(b.reach, i)[at + j] + row(b.reach, j)[at + i]
    add(b.reach, 1, rows(b.adjoint, at, n))
    for i in range(n):
        for j in range(n):
            row(b.reach, i)[at + j] = 0
    clear(b.white)
    set_cross(b.adjoint, at, b.white)


cdef void pull_back(Filter* f, Block* b) noexcept nogil:
    """adjoint += H' Y + Y' H with Y = reach + curvature H / 2."""
    cdef Py_ssize_t count = b.count, m = f.m, i
    cdef Mat part
    copy(rows(b.right, 0, count), b.jacobian)
    product(rows(b.right, count, count), b.reach, 0.5, b.curvature, b.jacobian)
    copy(rows(b.left, 0, count), rows(b.right, count, count))
    copy(rows(b.left, count, count), b.jacobian)
    if b.size < STRUCTURED_FROM:
        product(b.adjoint, b.adjoint, 1, tr(b.left), b.right)
        return
    if b.has_signal:
        part = rows(b.adjoint, b.n_coefs, m)
        product(part, part, 1, rows(tr(b.left), b.n_coefs, m), b.right)
    # An equation's coefficients meet one row of H alone: bring it and its partner next to the other factors.
    for i in range(b.n_coefs // m):
        if i:
            copy(rows(b.left, count, 1), rows(b.left, count + i, 1))
            copy(rows(b.right, count, 1), rows(b.right, count + i, 1))
        part = rows(b.adjoint, i * m, m)
        product(part, part, 1, block(tr(b.left), i * m, m, 0, count + 1), rows(b.right, 0, count + 1))


cdef void add_jacobian_terms(Filter* f, Block* b) noexcept nogil:
    """white += 2 reach cov, at least where H is not zero: in an equation's own coefficients, and in the lags."""
    cdef Py_ssize_t i
    cdef Mat part
    # Only columns that start on a whole vector can be cut out.
    if b.size < STRUCTURED_FROM or b.n_coefs <= f.m or f.m % 4:
        product(b.white, b.white, 2, b.reach, b.cov)
        return
    for i in range(b.count):
        part = block(b.white, i, 1, i * f.m, f.m)
        product(part, part, 2, rows(b.reach, i, 1), columns(b.cov, i * f.m, f.m))
    if b.has_signal:
        part = columns(b.white, b.n_coefs, f.m)
        product(part, part, 2, b.reach, columns(b.cov, b.n_coefs, f.m))


cdef void differentiate(Filter* f, Sums* s, Py_ssize_t slot) noexcept nogil:
    """Carry the derivatives back through a recalled step."""
    cdef Py_ssize_t n = f.n, m = f.m, i, j, c, at = f.k + oldest(f)
    cdef Block* b
    cdef double* e
    cdef double* found
    cdef double pull

    # The measurement update. `step` gathers the derivative with respect to S, `reach` half that to G.
    clear(s.step)
    memset(s.residual, 0, n * sizeof(double))
    for j in range(f.n_blocks):
        b = f.blocks + j
        e = b.weighted.p
        retreat(f, b, slot)
        for c in range(b.n_coefs):
            s.drift[b.start + c] += row(b.adjoint, c)[c]
        product(b.reach, nothing(), -1, b.gain, b.adjoint)
        product_nt(b.square, nothing(), -1, b.reach, b.gain)
        for i in range(b.count):
            pull = dot(b.size, row(b.gain, i), s.vector + b.start)
            s.residual[b.first + i] += pull
            for c in range(b.count):
                row(s.step, b.first + i)[b.first + c] += row(b.square, i)[c] - pull * e[c]
            for c in range(b.size):
                row(b.reach, i)[c] += 0.5 * e[i] * s.vector[b.start + c]
    b = f.blocks + f.n_blocks - 1
    product(s.step, s.step, 0.5, tr(b.weighted), b.weighted)
    add(s.step, -0.5, b.precision)
    symmetrize(s.step)
    add(s.obs_cov, 1, s.step)

    # The new signal's entry into the ring. `step` becomes the derivative with respect to its covariance.
    take_slot(f, b)
    add(s.step, 1, b.square)
    add(driving_sum(f, s), 1, s.step)
    for i in range(n):
        s.residual[i] -= b.weighted.p[i]
        s.signal[i] = s.vector[at + i] - s.residual[i]
        s.vector[at + i] = 0

    # The prediction, and the Jacobian's own dependence on z.
    for i in range(n):
        for c in range(m):
            s.vector[i * m + c] += s.signal[i] * f.lags[c]
            s.vector[f.k + f.place[c]] += s.signal[i] * f.z[i * m + c]
    for j in range(f.n_blocks):
        b = f.blocks + j
        read(b.curvature, row(s.step, b.first) + b.first, s.step.rs)
        pull_back(f, b)
        product(b.white, nothing(), 2, b.curvature, b.cross)
        add_jacobian_terms(f, b)
        for i in range(b.count):
            found = row(b.white, i)
            if b.n_coefs:
                for c in range(m):
                    s.vector[f.k + f.place[c]] += found[i * m + c]
            if b.has_signal:
                for c in range(m):
                    s.vector[i * m + c] += found[b.n_coefs + f.place[c]]


cdef void smooth_links(Filter* f, Block* b, Sums* s) noexcept nogil:
    """Move the coefficients' smoothed covariance one step back, without the product P N P.

    With D the variances of the steps and M = N P restricted to the coefficients' columns (`mixed`),
    V[t] = V[t+1] - D + D M + M' D - D N D, and M has a recursion of the same cost as that of N.
    `reach` holds -K N.
    """
    cdef Py_ssize_t n = f.n, m = f.m, i, c, lag, other
    cdef double* drift = b.drift.p
    cdef double* target
    cdef Mat part
    for c in range(b.n_coefs):
        target = row(s.links, b.start + c)
        target[c % m // n] -= drift[c]
        other = c // m * m + c % n
        for lag in range(f.order):
            target[lag] += drift[c] * (row(b.mixed, c)[other] - row(b.adjoint, c)[other] * drift[other])
            target[lag] += row(b.mixed, other)[c] * drift[other]
            other += n
    # M becomes (I - E K)(M - N D) + E K, with E the new signal's place, and is then carried through H.
    read(b.mixed_row, b.gain.p, b.gain.rs)
    product(b.mixed_row, b.mixed_row, -1, b.gain, b.mixed)
    for i in range(b.count):
        blend(b.n_coefs, 0, drift, row(b.reach, i), drift, row(b.mixed_row, i))
    if b.has_signal:
        for c in range(b.n_coefs, b.size):
            blend(b.n_coefs, 0, drift, row(b.adjoint, c), drift, row(b.mixed, c))
        add(b.mixed_row, 1, rows(b.mixed, b.n_coefs + oldest(f), n))
        clear(rows(b.mixed, b.n_coefs + oldest(f), n))
        part = rows(b.mixed, b.n_coefs, m)
        product(part, part, 1, rows(tr(b.jacobian), b.n_coefs, m), b.mixed_row)
    for c in range(b.n_coefs):
        blend(b.n_coefs, f.lags[c % m], row(b.mixed_row, c // m), row(b.adjoint, c), drift, row(b.mixed, c))


cdef void smooth(Filter* f, Sums* s, double* signal) noexcept nogil:
    """Carry r and N back through a recalled step. With `signal`, fill it and carry the links' covariance too."""
    cdef Py_ssize_t n = f.n, i, j, c, at = f.k + oldest(f)
    cdef Block* b
    cdef double* r
    for j in range(f.n_blocks):
        b = f.blocks + j
        r = s.vector + b.start
        for c in range(b.n_coefs):
            s.drift[b.start + c] += row(b.adjoint, c)[c]
        for i in range(b.count):
            s.residual[i] = b.weighted.p[i] - dot(b.size, row(b.gain, i), r)
            s.signal[i] = s.residual[i]
        product(b.reach, nothing(), -1, b.gain, b.adjoint)
        if signal != NULL and b.n_coefs:
            smooth_links(f, b, s)
        product_nt(b.curvature, b.precision, -1, b.reach, b.gain)
        symmetrize(b.curvature)
        if b.has_signal:
            if signal != NULL:
                for i in range(n):
                    signal[i] = f.predicted[i] + dot(b.size, row(b.shared, i), r)
                    signal[i] += dot(n, row(f.signal_cov, i), s.residual)
            add(s.obs_cov, 1, b.curvature)
            take_slot(f, b)
            add(b.curvature, 1, b.square)
            for i in range(n):
                s.signal[i] += s.vector[at + i]
                s.vector[at + i] = 0
            add(driving_sum(f, s), 1, b.curvature)
        product(b.vector, nothing(), 1, as_row(s.signal, b.count), b.jacobian)
        for c in range(b.size):
            r[c] += b.vector.p[c]
        pull_back(f, b)
