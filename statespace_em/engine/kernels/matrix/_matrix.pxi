# Padded matrices: storage, products and small factorisations. _kernels.h states the layout.

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport fabs, log, sqrt
from libc.string cimport memcpy, memmove, memset
from scipy.linalg.cython_blas cimport dgemm, dtrsm
from scipy.linalg.cython_lapack cimport dgeqrf, dgetrf, dorgqr, dsyev

import numpy as np


cdef extern from "_kernels.h" nogil:
    ctypedef struct Mat:
        double* p
        Py_ssize_t rows, cols, rs, cs

    ctypedef struct Sparse:
        int* start
        int* column
        double* value

    Py_ssize_t padded(Py_ssize_t n)
    Mat nothing()
    Mat tr(Mat a)
    double* row(Mat a, Py_ssize_t i)
    Mat rows(Mat a, Py_ssize_t first, Py_ssize_t count)
    Mat shaped(Mat a, Py_ssize_t n_rows, Py_ssize_t n_cols)
    Mat columns(Mat a, Py_ssize_t first, Py_ssize_t count)
    void product(Mat out, Mat base, double alpha, Mat a, Mat b)
    void product_hot(Mat out, Mat base, double alpha, Mat a, Mat b)
    void product_nt(Mat out, Mat base, double alpha, Mat a, Mat b)
    void product_sparse(Mat out, Mat base, double alpha, Sparse a, Mat b)
    void transpose_add(Mat out, Mat base, double alpha, Mat a)
    void combine(Mat out, Mat base, double alpha, Mat a)
    void sandwich_few(Py_ssize_t m, double* out, double* half, double* a, double* x, double* b)
    void symmetrize(Mat a)
    void clear_from(Mat a, Py_ssize_t first)
    void add_hot(Mat out, double alpha, Mat a)
    void prefetch(Mat a)
    void axpy(Py_ssize_t n, double alpha, const double* x, double* y)
    void scaled(Py_ssize_t n, double alpha, const double* x, double* y)


cdef double LOG_2PI = 1.8378770664093453
# Below this size the kernels beat a BLAS call.
cdef Py_ssize_t BLAS_FROM = 96
# Multiplications between two looks for Ctrl-C: a few hundredths of a second.
cdef double POLL_WORK = 1e8


cdef inline int poll(double* done, double work) except -1 nogil:
    """Count `work` multiplications in `done`, and now and then let Python act on a signal."""
    done[0] += work
    if done[0] > POLL_WORK:
        done[0] = 0
        with gil:
            PyErr_CheckSignals()
    return 0


@cython.final
cdef class Arena:
    """Owner of zeroed matrices, all allocated before any loop runs."""

    cdef list buffers

    def __init__(self):
        self.buffers = []

    cdef Mat take(self, Py_ssize_t n_rows, Py_ssize_t n_cols) except *:
        cdef Mat out
        buffer = np.zeros(n_rows * padded(n_cols) + 8)
        cdef double[::1] view = buffer
        self.buffers.append(buffer)
        out.p = <double*>((<size_t>&view[0] + 63) // 64 * 64)
        out.rows, out.cols, out.rs, out.cs = n_rows, n_cols, padded(n_cols), 1
        return out

    def wipe(self):
        """Zero every matrix: an overflow may have left NaN in the padding."""
        for buffer in self.buffers:
            buffer.fill(0.0)


cdef inline Mat block(Mat a, Py_ssize_t i, Py_ssize_t ni, Py_ssize_t j, Py_ssize_t nj) noexcept nogil:
    return columns(rows(a, i, ni), j, nj)


cdef void mul_onto(Mat out, double keep, double alpha, Mat a, Mat b) noexcept nogil:
    """out = keep out + alpha a b, with keep 0 or 1."""
    cdef int m = out.cols, n = out.rows, k = a.cols, ldb = b.rs, ldc = out.rs, lda = max(a.rs, a.cs)
    cdef char plain = b"N", form = b"N" if a.cs == 1 else b"T"
    if min(m, n, k) < 24 or <double>m * n * k < BLAS_FROM * BLAS_FROM * BLAS_FROM:
        product(out, out if keep else nothing(), alpha, a, b)
    else:
        dgemm(&plain, &form, &m, &n, &k, &alpha, b.p, &ldb, a.p, &lda, &keep, out.p, &ldc)


cdef inline void mul(Mat out, Mat a, Mat b) noexcept nogil:
    mul_onto(out, 0, 1, a, b)


cdef inline void mul_add(Mat out, double alpha, Mat a, Mat b) noexcept nogil:
    mul_onto(out, 1, alpha, a, b)


cdef void mul_nt(Mat out, double keep, double alpha, Mat a, Mat b) noexcept nogil:
    """out = keep out + alpha a b', with keep 0 or 1."""
    cdef int m = out.cols, n = out.rows, k = a.cols, lda = a.rs, ldb = b.rs, ldc = out.rs
    cdef char plain = b"N", turned = b"T"
    if m < 16 or n < 16 or k < 16:
        product_nt(out, out if keep else nothing(), alpha, a, b)
    else:
        dgemm(&turned, &plain, &m, &n, &k, &alpha, b.p, &ldb, a.p, &lda, &keep, out.p, &ldc)


cdef void add_congruent(Mat out, double alpha, Mat a, Mat x, Mat left, Mat right) noexcept nogil:
    """out += alpha a x a' for symmetric out and x, which may be one matrix; left and right are scratch."""
    cdef Py_ssize_t m = out.rows, step = padded(m // 3), first = 0, count, i, j
    mul(left, a, x)
    transpose(right, left)
    if step < BLAS_FROM:
        mul_add(out, alpha, a, right)
        return
    while first < m:
        count = step if first + 2 * step <= m + 8 else m - first
        mul_add(block(out, first, count, 0, first + count), alpha, rows(a, first, count),
                columns(right, 0, first + count))
        first += count
    for i in range(m):
        for j in range(i):
            row(out, j)[i] = row(out, i)[j]


cdef void copy(Mat out, Mat a) noexcept nogil:
    combine(out, nothing(), 1, a)


cdef void add(Mat out, double alpha, Mat a) noexcept nogil:
    add_hot(out, alpha, a)


cdef void transpose(Mat out, Mat a) noexcept nogil:
    transpose_add(out, nothing(), 1, a)


cdef void clear(Mat out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(out.rows):
        memset(row(out, i), 0, padded(out.cols) * sizeof(double))


cdef void add_identity(Mat out, double value) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(min(out.rows, out.cols)):
        row(out, i)[i] += value


cdef double inner(Mat a, Mat b) noexcept nogil:
    """The sum of the elementwise products."""
    cdef Py_ssize_t i, j
    cdef double total = 0
    for i in range(a.rows):
        for j in range(a.cols):
            total += row(a, i)[j] * row(b, i)[j]
    return total


cdef void read(Mat out, const double* source, Py_ssize_t stride) noexcept nogil:
    """Fill out from an unpadded array whose rows lie stride apart."""
    cdef Py_ssize_t i, j
    for i in range(out.rows):
        for j in range(out.cols):
            row(out, i)[j] = source[i * stride + j]


cdef void write(double* target, Py_ssize_t stride, Mat a) noexcept nogil:
    """Store a, which may be a transposed view, in an unpadded array."""
    cdef Py_ssize_t i, j
    for i in range(a.rows):
        for j in range(a.cols):
            target[i * stride + j] = a.p[i * a.rs + j * a.cs]


cdef double solve(Mat work, const double* scale, double* sign) noexcept nogil:
    """Overwrite the columns to the right of work's leading square M with M^-1 times them.

    Returns log |det M| and stores the determinant's sign, 0 if M is singular. Pivots are compared in units
    of each row's scale, so that the choice does not depend on the units of the data.
    """
    cdef Py_ssize_t m = work.rows, width = padded(work.cols), i, j, k, best, skip
    cdef double size, largest, pivot, logdet = 0
    sign[0] = 1
    if BLAS_FROM <= m <= MOST_PIVOTS:
        return solve_blocked(work, scale, sign)
    for k in range(m):
        best, largest = k, 0
        for i in range(k, m):
            size = fabs(row(work, i)[k]) / scale[i]
            if size > largest:
                best, largest = i, size
        if not 0 < largest < 1e300:
            sign[0] = 0
            return 0
        skip = k // 4 * 4
        if best != k:
            # Rows keep their units when they trade places.
            size = scale[k] / scale[best]
            sign[0] = -sign[0]
            for j in range(skip, width):
                row(work, k)[j], row(work, best)[j] = row(work, best)[j] * size, row(work, k)[j] / size
        pivot = row(work, k)[k]
        logdet += log(fabs(pivot))
        if pivot < 0:
            sign[0] = -sign[0]
        scaled(width - skip, 1 / pivot, row(work, k) + skip, row(work, k) + skip)
        row(work, k)[k] = 1
        for i in range(m):
            if i != k and row(work, i)[k] != 0:
                axpy(width - skip, -row(work, i)[k], row(work, k) + skip, row(work, i) + skip)
    return logdet


cdef enum:
    MOST_PIVOTS = 8192


cdef double solve_blocked(Mat work, const double* scale, double* sign) noexcept nogil:
    """As solve, through LAPACK, to which our rows are columns."""
    cdef int m = work.rows, count = work.cols - padded(m), stride = work.rs, info, i, j
    cdef int[MOST_PIVOTS] pivots
    cdef Mat right = columns(work, padded(m), count)
    cdef char side = b"R", lower = b"L", upper = b"U", turned = b"T", unit = b"U", plain = b"N"
    cdef double logdet = 0, one = 1, pivot
    for i in range(m):
        scaled(work.cols, 1 / scale[i], row(work, i), row(work, i))
        for j in range(i):
            row(work, i)[j], row(work, j)[i] = row(work, j)[i], row(work, i)[j]
    dgetrf(&m, &m, work.p, &stride, pivots, &info)
    for i in range(m):
        pivot = row(work, i)[i]
        if not 0 < fabs(pivot) < 1e300:
            sign[0] = 0
            return 0
        logdet += log(fabs(pivot) * scale[i])
        if (pivot < 0) != (pivots[i] != i + 1):
            sign[0] = -sign[0]
        for j in range(count):
            row(right, i)[j], row(right, pivots[i] - 1)[j] = row(right, pivots[i] - 1)[j], row(right, i)[j]
    dtrsm(&side, &lower, &turned, &unit, &count, &m, &one, work.p, &stride, right.p, &stride)
    dtrsm(&side, &upper, &turned, &plain, &count, &m, &one, work.p, &stride, right.p, &stride)
    return logdet


cdef bint is_semidefinite(Mat a, Mat work) noexcept nogil:
    """Whether a becomes positive definite when its diagonal grows by a rounding error."""
    cdef Py_ssize_t m = a.rows, i, k
    cdef double pivot
    copy(work, a)
    for k in range(m):
        row(work, k)[k] *= 1 + 1e-10
    for k in range(m):
        pivot = row(work, k)[k]
        if not pivot >= 0:
            return False
        for i in range(k + 1, m):
            if row(work, i)[k] != 0:
                if pivot == 0:
                    return False
                axpy(m, -row(work, i)[k] / pivot, row(work, k), row(work, i))
    return True


# A matrix together with its transpose and, if most entries are zero, its compressed rows. If `lead` is
# not zero it is a companion matrix: below that many rows, it shifts the states down by as many places.
ctypedef struct Operator:
    Mat dense, transposed
    Sparse compressed, compressed_transposed
    bint is_sparse
    Py_ssize_t lead


cdef Sparse take_sparse(Arena arena, Py_ssize_t n_rows, Py_ssize_t n_cols) except *:
    cdef Sparse out
    out.start = <int*>arena.take(1, n_rows + 1).p
    out.column = <int*>arena.take(n_rows, n_cols).p
    out.value = arena.take(n_rows, n_cols).p
    return out


cdef Operator take_operator(Arena arena, Py_ssize_t n_rows, Py_ssize_t n_cols) except *:
    cdef Operator out
    out.dense, out.transposed = arena.take(n_rows, n_cols), arena.take(n_cols, n_rows)
    out.compressed = take_sparse(arena, n_rows, n_cols)
    out.compressed_transposed = take_sparse(arena, n_cols, n_rows)
    out.is_sparse, out.lead = False, 0
    return out


cdef int compress(Sparse out, Mat a) noexcept nogil:
    cdef int i, j, count = 0
    for i in range(a.rows):
        out.start[i] = count
        for j in range(a.cols):
            if row(a, i)[j] != 0:
                out.column[count], out.value[count] = j, row(a, i)[j]
                count += 1
    out.start[a.rows] = count
    return count


cdef Py_ssize_t companion_lead(Sparse a, Py_ssize_t m) noexcept nogil:
    cdef Py_ssize_t lead = m - 1 - a.column[a.start[m] - 1] if a.start[m] else 0, i
    if not 0 < 3 * lead <= m:
        return 0
    for i in range(lead, m):
        if a.start[i + 1] != a.start[i] + 1 or a.column[a.start[i]] != i - lead or a.value[a.start[i]] != 1:
            return 0
    return lead


cdef void refresh(Operator* op) noexcept nogil:
    """Bring the other forms in line with op.dense."""
    transpose(op.transposed, op.dense)
    op.is_sparse = (
        op.dense.cols > 8 and 5 * compress(op.compressed, op.dense) <= 2 * op.dense.rows * op.dense.cols
    )
    if op.is_sparse:
        compress(op.compressed_transposed, op.transposed)
    op.lead = companion_lead(op.compressed, op.dense.rows) if op.is_sparse and op.dense.rows == op.dense.cols else 0


cdef inline void subtract_sparse(double* out, Sparse a, Py_ssize_t n_rows, const double* x) noexcept nogil:
    """out -= a x for vectors."""
    cdef Py_ssize_t i
    cdef int k
    for i in range(n_rows):
        for k in range(a.start[i], a.start[i + 1]):
            out[i] -= a.value[k] * x[a.column[k]]


cdef inline void add_sparse(double* out, Sparse a, Py_ssize_t n_rows, const double* x) noexcept nogil:
    """out += a' x for vectors."""
    cdef Py_ssize_t i
    cdef int k
    for i in range(n_rows):
        for k in range(a.start[i], a.start[i + 1]):
            out[a.column[k]] += a.value[k] * x[i]
