# One step back in time: the disturbance smoother, and the exact derivative of the filter's likelihood.
#
# Both carry a vector and a symmetric matrix per block: r and N in the smoother, the derivatives with respect
# to z and its covariance in the other. A step costs O(channels x size^2), and no covariance is stored.

ctypedef struct Sums:
    double* vector              # r, or the derivative with respect to z
    double* signal              # its entries for the new signal
    double* residual            # u, or the derivative with respect to y
    double* drift               # derivative with respect to the coefficient variances
    double* drift_weight        # sum of the diagonal of N
    Mat state_cov, obs_cov      # derivatives with respect to these
    Mat state_weight, obs_weight
    Mat step, work, spread
    Mat links                   # smoothed covariance of each coefficient with the others of its link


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


cdef void pull_back(Block* b) noexcept nogil:
    """adjoint += H' reach + reach' H + H' curvature H."""
    cdef Py_ssize_t count = b.count
    copy(rows(b.left, 0, count), b.jacobian)
    product(rows(b.left, count, count), b.reach, 0.5, b.curvature, b.jacobian)
    copy(rows(b.right, 0, count), rows(b.left, count, count))
    copy(rows(b.right, count, count), b.jacobian)
    product(b.adjoint, b.adjoint, 1, tr(b.left), b.right)


cdef void add_outer(Mat out, double alpha, const double* a, const double* b) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(out.rows):
        for j in range(out.cols):
            row(out, i)[j] += alpha * a[i] * b[j]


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
    add_outer(s.step, 0.5, b.weighted.p, b.weighted.p)
    add(s.step, -0.5, b.precision)
    symmetrize(s.step)
    add(s.obs_cov, 1, s.step)

    # The new signal's entry into the ring. `step` becomes the derivative with respect to its covariance.
    take_slot(f, b)
    add(s.step, 1, b.square)
    add(s.state_cov, 1, s.step)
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
        pull_back(b)
        product(b.white, nothing(), 2, b.curvature, b.cross)
        product(b.white, b.white, 2, b.reach, b.cov)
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
    """
    cdef Py_ssize_t n = f.n, m = f.m, i, j, c, lag, other
    cdef double* drift = f.drift + b.start
    cdef double* target
    cdef double* source
    for c in range(b.n_coefs):
        target = row(s.links, b.start + c)
        target[c % m // n] -= drift[c]
        other = c // m * m + c % n
        for lag in range(f.order):
            target[lag] += drift[c] * (row(b.mixed, c)[other] - row(b.adjoint, c)[other] * drift[other])
            target[lag] += row(b.mixed, other)[c] * drift[other]
            other += n
    for i in range(b.size):
        target, source = row(b.mixed, i), row(b.adjoint, i)
        for j in range(b.n_coefs):
            target[j] -= source[j] * drift[j]
    read(b.mixed_row, b.gain.p, b.gain.rs)
    product(b.mixed_row, b.mixed_row, -1, b.gain, b.mixed)
    if b.has_signal:
        add(b.mixed_row, 1, rows(b.mixed, b.n_coefs + oldest(f), n))
        clear(rows(b.mixed, b.n_coefs + oldest(f), n))
    product(b.mixed, b.mixed, 1, tr(b.jacobian), b.mixed_row)


cdef void smooth_signal(Filter* f, Block* b, Sums* s, double* mean, double* variance) noexcept nogil:
    """The smoothed signal, given u in s.residual and G N G' in b.square."""
    cdef Py_ssize_t n = f.n, i
    product_hot(s.work, nothing(), -1, f.signal_cov, b.precision)
    add_identity(s.work, 1)
    product_hot(s.spread, nothing(), 1, s.work, b.square)
    for i in range(n):
        mean[i] = f.predicted[i] + dot(b.size, row(b.shared, i), s.vector + b.start)
        mean[i] += dot(n, row(f.signal_cov, i), s.residual)
        variance[i] = dot(n, row(s.work, i), row(f.signal_cov, i)) - dot(n, row(s.spread, i), row(s.work, i))


cdef void smooth(Filter* f, Sums* s, bint links, double* mean, double* variance) noexcept nogil:
    """Carry r and N back through a recalled step. The signal's block comes last and leaves u in s."""
    cdef Py_ssize_t n = f.n, i, j, c, at = f.k + oldest(f)
    cdef Block* b
    cdef double* r
    for j in range(f.n_blocks):
        b = f.blocks + j
        r = s.vector + b.start
        for c in range(b.n_coefs):
            s.drift[b.start + c] += 0.5 * (r[c] * r[c] - row(b.adjoint, c)[c])
            s.drift_weight[b.start + c] += row(b.adjoint, c)[c]
        if links and b.n_coefs:
            smooth_links(f, b, s)
        for i in range(b.count):
            s.residual[i] = b.weighted.p[i] - dot(b.size, row(b.gain, i), r)
            s.signal[i] = s.residual[i]
        product(b.white, nothing(), 1, b.shared, b.adjoint)
        product(b.reach, nothing(), -1, b.precision, b.white)
        product_nt(b.curvature, b.precision, -1, b.reach, b.gain)
        symmetrize(b.curvature)
        if b.has_signal:
            if mean != NULL:
                product_nt(b.square, nothing(), 1, b.white, b.shared)
                smooth_signal(f, b, s, mean, variance)
            add_outer(s.obs_cov, 0.5, s.residual, s.residual)
            add(s.obs_cov, -0.5, b.curvature)
            add(s.obs_weight, 1, b.curvature)
            take_slot(f, b)
            add(b.curvature, 1, b.square)
            for i in range(n):
                s.signal[i] += s.vector[at + i]
                s.vector[at + i] = 0
            add_outer(s.state_cov, 0.5, s.signal, s.signal)
            add(s.state_cov, -0.5, b.curvature)
            add(s.state_weight, 1, b.curvature)
        product(b.vector, nothing(), 1, as_row(s.signal, b.count), b.jacobian)
        for c in range(b.size):
            r[c] += b.vector.p[c]
        pull_back(b)
