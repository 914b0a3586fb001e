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


# Scratch space of the covariance recursion. `predicted` holds Var(x[t] | y[..t-1]) after predict().
ctypedef struct Step:
    Mat predicted, half, cross, pivots


cdef Step take_step(Arena arena, Py_ssize_t m, Py_ssize_t n) except *:
    cdef Step out
    out.predicted, out.half = arena.take(m, m), arena.take(m, m)
    out.cross, out.pivots = arena.take(n, m), arena.take(n, padded(n) + n)
    return out


cdef inline void push_companion(Mat out, Mat top, Mat cov, Mat work) noexcept nogil:
    """out = A cov A' for the companion matrix A with the given top rows. Most of it is a copy."""
    cdef Py_ssize_t lead = top.rows, kept = cov.rows - lead, i, j
    cdef Mat edge = rows(work, 0, lead), corner = block(work, lead, lead, 0, lead)
    product(edge, nothing(), 1, top, cov)
    product_nt(corner, nothing(), 1, edge, top)
    # One edge stands for both, which would feed any asymmetry back.
    symmetrize(corner)
    for i in range(kept):
        memcpy(row(out, lead + i) + lead, row(cov, i), kept * sizeof(double))
        for j in range(lead):
            row(out, lead + i)[j] = row(edge, j)[i]
    for j in range(lead):
        memcpy(row(out, j), row(corner, j), lead * sizeof(double))
        memcpy(row(out, j) + lead, row(edge, j), kept * sizeof(double))


cdef inline void pull_companion(Mat N, Mat edge, Mat top, Mat work) noexcept nogil:
    """Overwrite N with A' N A for the same A, and edge with the top rows of N A."""
    cdef Py_ssize_t lead = top.rows, kept = N.rows - lead, i
    cdef Mat corner = block(N, 0, lead, 0, lead), middle = rows(work, lead, lead)
    clear(middle)
    for i in range(lead):
        memcpy(row(middle, i), row(N, i) + lead, kept * sizeof(double))
    product(edge, middle, 1, corner, top)
    product(middle, middle, 0.5, corner, top)
    for i in range(kept):
        memcpy(row(N, i), row(N, lead + i) + lead, kept * sizeof(double))
        memset(row(N, i) + kept, 0, lead * sizeof(double))
    clear(rows(N, kept, lead))
    # top' middle + middle' top, as one product of the stacked rows (top, middle) and (middle, top).
    copy(rows(work, 0, lead), top)
    copy(rows(work, 2 * lead, lead), top)
    product(N, N, 1, tr(rows(work, 0, 2 * lead)), rows(work, lead, 2 * lead))


cdef inline void predict(Step* step, Operator* transition, Mat noise, Mat filtered) noexcept nogil:
    """noise holds the top rows of the state covariance; the others are zero."""
    if transition.lead:
        push_companion(step.predicted, rows(transition.dense, 0, transition.lead), filtered, step.half)
    elif transition.is_sparse:
        product_sparse(step.predicted, nothing(), 1, transition.compressed, filtered)
        transpose(step.half, step.predicted)
        product_sparse(step.predicted, nothing(), 1, transition.compressed, step.half)
    elif filtered.rows < BLAS_FROM:
        product_hot(step.half, nothing(), 1, transition.dense, filtered)
        product_hot(step.predicted, nothing(), 1, step.half, transition.transposed)
    else:
        mul(step.half, transition.dense, filtered)
        mul(step.predicted, step.half, transition.transposed)
    combine(rows(step.predicted, 0, noise.rows), rows(step.predicted, 0, noise.rows), 1, noise)


cdef inline Status update(
    Step* step, Operator* design, Mat obs_cov, const double* y, Mat filtered, Mat gain, Mat whitener,
    double* log_norm,
) noexcept nogil:
    """Condition step.predicted on the cells of the row y that are not NaN.

    With S the forecast variance of those cells, whitener is the inverse of its Cholesky factor, zero in the
    rows and columns of missing cells; gain is whitener @ design @ predicted; log_norm is log det(2 pi S).
    """
    cdef Py_ssize_t n = obs_cov.rows, offset = padded(n), i, j, skip
    cdef Mat pivots = step.pivots, variance = columns(pivots, 0, n), inverse = columns(pivots, offset, n)
    cdef double pivot, factor, determinant = 1, logs = 0
    if design.is_sparse:
        product_sparse(step.cross, nothing(), 1, design.compressed, step.predicted)
    else:
        product_hot(step.cross, nothing(), 1, design.dense, step.predicted)
    product_nt(variance, obs_cov, 1, step.cross, design.dense)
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
    product_hot(gain, nothing(), 1, whitener, step.cross)
    product_hot(filtered, step.predicted, -1, tr(gain), gain)
    return OK
