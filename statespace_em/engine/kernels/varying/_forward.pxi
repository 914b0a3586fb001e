# One step of the filter for a VAR whose coefficients follow a random walk.
#
# The state z holds the coefficients, equation by equation, and then the last `order` values of the signal.
# The lags form a ring: each step overwrites the oldest with the new value, so nothing is shifted. The
# covariance of z is kept as diagonal blocks. The joint filter has one block; the dual filter one for the
# coefficients and one for the signal; the separated filter one per equation and one for the signal.

ctypedef struct Block:
    Py_ssize_t start, size      # its stretch of z
    Py_ssize_t first, count     # the equations that it enters
    Py_ssize_t n_coefs          # its leading entries that are coefficients
    bint has_signal             # whether the lags follow them
    Mat cov
    Mat jacobian                # H: derivative of the predicted signal
    Mat cross                   # H cov
    Mat shared                  # G: covariance of the new signal with the block, once it has entered the ring
    Mat root, precision         # L^-1 and W = S^-1 for the observed rows of S = L L', zero elsewhere
    Mat white                   # L^-1 G
    Mat weighted                # W v, as a row
    Mat cross_tape, dropped_tape, checkpoints
    # Backward passes only.
    Mat gain, adjoint, reach, left, right, square, curvature, mixed, mixed_row, vector, drift


ctypedef struct Filter:
    Py_ssize_t n, order, m, k, n_blocks
    Block* blocks
    const double* y
    double* drift               # variance of each coefficient's step
    double* z
    double* lags                # the ring in order of lag
    double* predicted
    double* error               # v, zero where y is missing
    int* place                  # where each entry of `lags` sits in the ring
    const double* state_cov     # of the first row; each later row's lies `cov_stride` further
    Py_ssize_t cov_stride, t
    Mat obs_cov
    Mat signal_cov              # of the predicted signal
    Mat factor
    Mat state_tape, signal_cov_tape, state_checkpoints


cdef inline Py_ssize_t oldest(Filter* f) noexcept nogil:
    """Where in the ring the new signal goes."""
    return f.place[f.m - f.n]


cdef inline double dot(Py_ssize_t n, const double* a, const double* b) noexcept nogil:
    cdef Py_ssize_t i
    cdef double total = 0
    for i in range(n):
        total += a[i] * b[i]
    return total


cdef inline Mat as_row(double* values, Py_ssize_t n) noexcept nogil:
    """View a vector as the left factor of a product."""
    cdef Mat out
    out.p, out.rows, out.cols, out.rs, out.cs = values, 1, n, n, 1
    return out


cdef void linearise(Filter* f, Py_ssize_t t) noexcept nogil:
    """Predict the signal from z, and fill the error and the Jacobians."""
    cdef Py_ssize_t n = f.n, m = f.m, i, j, c, slot = (f.order - t % f.order) % f.order * n
    cdef Block* b
    cdef double* target
    f.t = t
    for c in range(m):
        f.place[c] = slot + c if slot + c < m else slot + c - m
        f.lags[c] = f.z[f.k + f.place[c]]
    for i in range(n):
        f.predicted[i] = dot(m, f.z + i * m, f.lags)
        f.error[i] = 0 if isnan(f.y[t * n + i]) else f.y[t * n + i] - f.predicted[i]
    for j in range(f.n_blocks):
        b = f.blocks + j
        for i in range(b.count):
            target = row(b.jacobian, i)
            if b.n_coefs:
                for c in range(m):
                    target[i * m + c] = f.lags[c]
            if b.has_signal:
                for c in range(m):
                    target[b.n_coefs + f.place[c]] = f.z[i * m + c]


cdef void propagate(Filter* f) noexcept nogil:
    """Fill each block's H cov, skipping the zeros of H, and the covariance of the predicted signal."""
    cdef Py_ssize_t m = f.m, i, j, c
    cdef Block* b
    read(f.signal_cov, f.state_cov + f.t * f.cov_stride, f.n)
    for j in range(f.n_blocks):
        b = f.blocks + j
        if b.n_coefs:
            for i in range(b.count):
                product(rows(b.cross, i, 1), nothing(), 1, as_row(f.lags, m), rows(b.cov, i * m, m))
        if b.has_signal:
            product(
                b.cross, b.cross if b.n_coefs else nothing(), 1,
                columns(b.jacobian, b.n_coefs, m), rows(b.cov, b.n_coefs, m),
            )
        product_nt(b.square, nothing(), 1, b.cross, b.jacobian)
        for i in range(b.count):
            for c in range(b.count):
                row(f.signal_cov, b.first + i)[b.first + c] += row(b.square, i)[c]
    symmetrize(f.signal_cov)


cdef double weigh(Filter* f, Block* b, Py_ssize_t t) noexcept nogil:
    """Factor the block's part of S and fill G, L^-1 G and W v. Returns the log density, NaN on failure."""
    cdef Py_ssize_t count = b.count, i, j, c
    cdef const double* y = f.y + t * f.n + b.first
    cdef double total, pivot, density = 0
    cdef double* low
    cdef double* inverse
    for i in range(count):
        low, inverse = row(f.factor, i), row(b.root, i)
        for j in range(i + 1):
            low[j], inverse[j] = 0, 0
        if isnan(y[i]):
            continue
        for j in range(i + 1):
            total = row(f.signal_cov, b.first + i)[b.first + j] + row(f.obs_cov, b.first + i)[b.first + j]
            total -= dot(j, low, row(f.factor, j))
            low[j] = total * row(b.root, j)[j]
        if not 0 < total < 1e300:
            return NAN
        pivot = 1 / sqrt(total)
        inverse[i] = pivot
        for j in range(i):
            for c in range(j, i):
                inverse[j] -= pivot * low[c] * row(b.root, c)[j]
        if b.has_signal:
            density -= 0.5 * (LOG_2PI + log(total) + dot(i + 1, inverse, f.error) ** 2)
    product_hot(b.precision, nothing(), 1, tr(b.root), b.root)
    product_hot(b.weighted, nothing(), 1, as_row(f.error + b.first, count), b.precision)
    copy(b.shared, b.cross)
    if b.has_signal:
        for i in range(count):
            for j in range(count):
                row(b.shared, i)[b.n_coefs + oldest(f) + j] = row(f.signal_cov, i)[j]
    product(b.white, nothing(), 1, b.root, b.shared)
    return density


cdef void set_cross(Mat a, Py_ssize_t at, Mat values) noexcept nogil:
    """Overwrite the rows of the symmetric a from `at` on, and the matching columns."""
    cdef Py_ssize_t i, j
    copy(rows(a, at, values.rows), values)
    for j in range(a.rows):
        for i in range(values.rows):
            row(a, j)[at + i] = row(values, i)[j]


cdef double advance(Filter* f, Py_ssize_t t, Py_ssize_t slot) noexcept nogil:
    """Filter row t, keeping what `recall` needs on the tapes if slot >= 0. Returns the row's log density."""
    cdef Py_ssize_t n = f.n, i, j, c
    cdef double density = 0, size = 0
    cdef Block* b
    linearise(f, t)
    propagate(f)
    if slot >= 0:
        memcpy(row(f.state_tape, slot), f.z, (f.k + f.m) * sizeof(double))
        copy(rows(f.signal_cov_tape, slot * n, n), f.signal_cov)
    for j in range(f.n_blocks):
        b = f.blocks + j
        density += weigh(f, b, t)
        if slot >= 0:
            copy(rows(b.cross_tape, slot * b.count, b.count), b.cross)
        if b.has_signal:
            if slot >= 0 and b.dropped_tape.rows:
                copy(rows(b.dropped_tape, slot * n, n), rows(b.cov, b.n_coefs + oldest(f), n))
            set_cross(b.cov, b.n_coefs + oldest(f), b.shared)
            memcpy(f.z + f.k + oldest(f), f.predicted, n * sizeof(double))
        product(b.vector, nothing(), 1, b.weighted, b.shared)
        for c in range(b.size):
            f.z[b.start + c] += b.vector.p[c]
        product(b.cov, b.cov, -1, tr(b.white), b.white)
        for c in range(b.n_coefs):
            row(b.cov, c)[c] += f.drift[b.start + c]
    # Rows without data have no density to overflow, so look at the prediction itself.
    for i in range(n):
        size += f.predicted[i] ** 2 + row(f.signal_cov, i)[i]
    return density if size < 1e300 else NAN


cdef void recall(Filter* f, Py_ssize_t t, Py_ssize_t slot) noexcept nogil:
    """Restore from the tapes all that `advance` knew at row t, except the covariances; add the gains."""
    cdef Py_ssize_t j
    cdef Block* b
    memcpy(f.z, row(f.state_tape, slot), (f.k + f.m) * sizeof(double))
    copy(f.signal_cov, rows(f.signal_cov_tape, slot * f.n, f.n))
    linearise(f, t)
    for j in range(f.n_blocks):
        b = f.blocks + j
        copy(b.cross, rows(b.cross_tape, slot * b.count, b.count))
        weigh(f, b, t)
        product(b.gain, nothing(), 1, tr(b.root), b.white)


cdef void retreat(Filter* f, Block* b, Py_ssize_t slot) noexcept nogil:
    """Undo a recalled step's changes to the covariance. They are sums of taped terms, so no error grows."""
    cdef Py_ssize_t c
    for c in range(b.n_coefs):
        row(b.cov, c)[c] -= f.drift[b.start + c]
    product(b.cov, b.cov, 1, tr(b.white), b.white)
    if b.has_signal:
        set_cross(b.cov, b.n_coefs + oldest(f), rows(b.dropped_tape, slot * f.n, f.n))
