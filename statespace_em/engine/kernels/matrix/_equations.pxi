# Measures of size, and one step of the filter's covariance recursion.

cdef enum Status:
    OK = 0
    NOT_SEMIDEFINITE = 1
    NOT_STATIONARY = 2
    SINGULAR = 3
    NOT_FINITE = 4
    DECLINED = 5
    NEEDS_LAGS = 6
    ILL_CONDITIONED = 7

# A power of a matrix counts as zero below this size; in a quadratic form its square root is enough.
cdef double NEGLIGIBLE = 1e-16
cdef double NEGLIGIBLE_TWICE = 3e-9


cdef double size_of(Mat a, const double* scale) noexcept nogil:
    """The largest entry of a map from states to states, each state measured in its own scale."""
    cdef Py_ssize_t i, j
    cdef double largest = 0, in_row
    for i in range(a.rows):
        in_row = 0
        for j in range(a.cols):
            in_row = max(in_row, fabs(row(a, i)[j]) * scale[j])
        largest = max(largest, in_row / scale[i])
    return largest


cdef inline bint is_close(Mat a, Mat b, const double* variance, double tolerance) noexcept nogil:
    """Whether two symmetric matrices agree, relative to the given diagonal."""
    cdef Py_ssize_t i, j
    cdef double change
    for i in range(a.rows):
        for j in range(i + 1):
            change = row(a, i)[j] - row(b, i)[j]
            if not change * change <= tolerance * tolerance * variance[i] * variance[j]:
                return False
    return True


# The time loops are compiled for any batch, and again for one series of each of these numbers of channels, where
# loops over the channels would cost more than their arithmetic. A companion matrix must then lead by that number.
cdef struct OneChannel:
    char[1] count
cdef struct TwoChannels:
    char[2] count
cdef struct ThreeChannels:
    char[3] count
cdef struct FourChannels:
    char[4] count
cdef struct AnyBatch:
    char unused

ctypedef fused Batch:
    OneChannel
    TwoChannels
    ThreeChannels
    FourChannels
    AnyBatch


cdef inline Py_ssize_t channels(Batch* kind, Py_ssize_t count) noexcept nogil:
    """Return `count`, as a constant if the kind of batch fixes it."""
    return count if Batch is AnyBatch else sizeof(Batch)


cdef inline Py_ssize_t members(Batch* kind, Py_ssize_t count) noexcept nogil:
    """Do the same for the number of series."""
    return count if Batch is AnyBatch else 1


# Scratch space of the covariance recursion. `predicted` holds Var(x[t] | y[..t-1]) after predict().
ctypedef struct Step:
    Mat predicted, half, cross, pivots


cdef Step take_step(Arena arena, Py_ssize_t m, Py_ssize_t n) except *:
    cdef Step out
    out.predicted, out.half = arena.take(m, m), arena.take(m, m)
    out.cross, out.pivots = arena.take(n, m), arena.take(n, padded(n) + n)
    return out


cdef inline void shift(double* out, const double* x, Py_ssize_t count, Py_ssize_t rs, Py_ssize_t width) noexcept nogil:
    """Copy `count` rows of `width` entries, `rs` apart, in one piece: whatever lies between them comes along."""
    memmove(out, x, ((count - 1) * rs + width) * sizeof(double))


cdef inline void push_companion(Batch* kind, Mat out, Mat top, Mat cov, Mat work) noexcept nogil:
    """out = A cov A' for the companion matrix A with the given top rows. Most of it is a copy."""
    cdef Py_ssize_t lead = channels(kind, top.rows), m = cov.rows, kept = m - lead, i, j
    top, out, cov, work = shaped(top, lead, m), shaped(out, m, m), shaped(cov, m, m), shaped(work, m, m)
    cdef Mat edge = rows(work, 0, lead), corner = block(work, lead, lead, 0, lead)
    product_hot(edge, nothing(), 1, top, cov)
    product_nt(corner, nothing(), 1, edge, top)
    shift(row(out, 0) + lead, edge.p, lead, out.rs, kept)
    shift(row(out, lead) + lead, cov.p, kept, out.rs, kept)
    clear_from(out, m)
    for i in range(kept):
        for j in range(lead):
            row(out, lead + i)[j] = row(edge, j)[i]
    # One edge stands for both, which would feed any asymmetry back.
    for i in range(lead):
        for j in range(lead):
            row(out, i)[j] = 0.5 * (row(corner, i)[j] + row(corner, j)[i])


cdef inline void pull_companion(Batch* kind, Mat N, Mat edge, Mat top, Mat work) noexcept nogil:
    """Overwrite N with A' N A for the same A, and edge with the top rows of N A."""
    cdef Py_ssize_t lead = channels(kind, top.rows), m = N.rows, kept = m - lead
    top, edge, N, work = shaped(top, lead, m), shaped(edge, lead, m), shaped(N, m, m), shaped(work, m, m)
    cdef Mat corner = block(N, 0, lead, 0, lead), middle = rows(work, lead, lead)
    shift(middle.p, N.p + lead, lead, N.rs, kept)
    clear_from(middle, kept)
    product_hot(edge, middle, 1, corner, top)
    product_hot(middle, middle, 0.5, corner, top)
    shift(N.p, row(N, lead) + lead, kept, N.rs, kept)
    clear_from(rows(N, 0, kept), kept)
    clear(rows(N, kept, lead))
    # top' middle + middle' top, as one product of the stacked rows (top, middle) and (middle, top).
    copy(rows(work, 0, lead), top)
    copy(rows(work, 2 * lead, lead), top)
    product_hot(N, N, 1, tr(rows(work, 0, 2 * lead)), rows(work, lead, 2 * lead))


cdef inline void push_rows(Batch* kind, Mat out, Operator* op, Mat x) noexcept nogil:
    """Apply a square operator to each row of x."""
    cdef Py_ssize_t lead = channels(kind, op.lead), i
    out.rows = x.rows = members(kind, x.rows)
    if not op.lead:
        product_hot(out, nothing(), 1, x, op.transposed)
        return
    product_nt(columns(out, 0, lead), nothing(), 1, x, rows(op.dense, 0, lead))
    for i in range(x.rows):
        memcpy(row(out, i) + lead, row(x, i), (x.cols - lead) * sizeof(double))


cdef inline void pull_rows(Batch* kind, Mat out, Operator* op, Mat x) noexcept nogil:
    """Apply the transpose of a square operator to each row of x."""
    cdef Py_ssize_t lead = channels(kind, op.lead), i
    out.rows = x.rows = members(kind, x.rows)
    if not op.lead:
        product_hot(out, nothing(), 1, x, op.dense)
        return
    for i in range(x.rows):
        memcpy(row(out, i), row(x, i) + lead, (x.cols - lead) * sizeof(double))
    clear_from(out, x.cols - lead)
    product_hot(out, out, 1, columns(x, 0, lead), rows(op.dense, 0, lead))


cdef inline void predict(Batch* kind, Step* step, Operator* transition, Mat noise, Mat filtered) noexcept nogil:
    """noise holds the top rows of the state covariance; the others are zero."""
    if transition.lead:
        push_companion(kind, step.predicted, rows(transition.dense, 0, transition.lead), filtered, step.half)
    elif transition.is_sparse:
        product_sparse(step.predicted, nothing(), 1, transition.compressed, filtered)
        transpose(step.half, step.predicted)
        product_sparse(step.predicted, nothing(), 1, transition.compressed, step.half)
    else:
        sandwich(step.predicted, step.half, transition.dense, filtered, transition.transposed)
    add_hot(rows(step.predicted, 0, noise.rows), 1, noise)


cdef inline void sandwich(Mat out, Mat half, Mat a, Mat x, Mat b) noexcept nogil:
    """half = x b and out = a half, for square matrices. out may be x."""
    if x.rows <= 8:
        sandwich_few(x.rows, out.p, half.p, a.p, x.p, b.p)
    else:
        mul(half, x, b)
        mul(out, a, half)


cdef inline Status update(
    Batch* kind, Step* step, Operator* design, Mat obs_cov, const double* y, Mat filtered, Mat gain, Mat whitener,
    double* log_norm,
) noexcept nogil:
    """Condition step.predicted on the cells of the row y that are not NaN.

    With S the forecast variance of those cells, whitener is the inverse of its Cholesky factor, zero in the
    rows and columns of missing cells; gain is whitener @ design @ predicted; log_norm is log det(2 pi S).
    """
    cdef Py_ssize_t n = channels(kind, obs_cov.rows), m = filtered.rows, offset = padded(n), i, j, skip
    cdef Mat pivots = shaped(step.pivots, n, offset + n), variance = columns(pivots, 0, n)
    cdef Mat inverse = columns(pivots, offset, n), cross = shaped(step.cross, n, m)
    cdef Mat C = shaped(design.dense, n, m), predicted = shaped(step.predicted, m, m)
    cdef double pivot, factor, determinant = 1, logs = 0
    obs_cov, whitener, gain = shaped(obs_cov, n, n), shaped(whitener, n, n), shaped(gain, n, m)
    if design.is_sparse:
        product_sparse(cross, nothing(), 1, design.compressed, predicted)
    else:
        product_hot(cross, nothing(), 1, C, predicted)
    product_nt(variance, obs_cov, 1, cross, C)
    for i in range(n):
        scaled(n, 0, row(obs_cov, i), row(inverse, i))
        row(inverse, i)[i] = 1
        row(whitener, i)[0] = row(variance, i)[i]
    for i in range(n):
        if y[i] != y[i]:
            scaled(n, 0, row(obs_cov, i), row(whitener, i))
            continue
        pivot = row(pivots, i)[i]
        if not 1e-15 * row(whitener, i)[0] < pivot < 1e150 or pivot < 1e-150:
            return SINGULAR if fabs(pivot) < 1e150 else NOT_FINITE
        factor, skip = 1 / pivot, i // 4 * 4
        for j in range(i + 1, n):
            axpy(offset + i + 1 - skip, -factor * row(pivots, j)[i], row(pivots, i) + skip,
                 row(pivots, j) + skip)
        scaled(n, sqrt(factor), row(inverse, i), row(whitener, i))
        determinant *= pivot
        logs += LOG_2PI
        if not 1e-100 < determinant < 1e100:
            logs += log(determinant)
            determinant = 1
    log_norm[0] = logs + log(determinant)
    product_hot(gain, nothing(), 1, whitener, cross)
    product_hot(shaped(filtered, m, m), predicted, -1, tr(gain), gain)
    return OK
