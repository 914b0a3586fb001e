# A warm start for the steady gains of a VAR behind noise, by the Chandrasekhar recursions.
#
# From zero, each row adds Y Y' to the filtered covariance, and Y has no more columns than there are channels. They
# die out with the filter's modes, so a row soon costs a few vector products where a doubling costs ten of matrices.

# Columns of Y below this size, each state measured in its own scale, add nothing.
cdef double SPENT = 2e-10


@cython.final
cdef class Increments:
    """The recursion for the gain K, the forecast variance S and its inverse. Y and K are held transposed."""

    cdef System system
    cdef Mat Y, pushed, K, S, precision, seen, weighted, gram, values, scratch
    cdef Py_ssize_t rank
    cdef double done

    def __init__(self, Arena arena, System system):
        cdef Py_ssize_t m = system.m, n = system.n
        self.system, self.Y, self.pushed, self.K = system, arena.take(n, m), arena.take(n, m), arena.take(n, m)
        self.S, self.precision, self.gram = arena.take(n, n), arena.take(n, n), arena.take(n, n)
        self.seen, self.weighted = arena.take(n, n), arena.take(n, n)
        self.values, self.scratch = arena.take(1, n), arena.take(1, 40 * n)

    cdef bint applies(self) noexcept nogil:
        """Whether the transition is a companion matrix whose first lag alone has noise and is observed."""
        cdef Py_ssize_t n = self.system.n, m = self.system.m, i
        cdef Mat C = self.system.C.dense, rest = rows(self.system.Q, n, m - n)
        for i in range(n):
            if row(C, i)[i] != 1:
                return False
        return self.system.A.lead == n and inner(C, C) == n and inner(rest, rest) == 0

    cdef bint run(self, Mat filtered, Mat first, Mat gain, Mat whitener, const double* scale,
                  Py_ssize_t horizon) except -1 nogil:
        """Fill `filtered` with the limit, given the covariance, gain and whitener of the first row, or return False."""
        cdef Py_ssize_t n = self.system.n, t
        copy(self.K, gain)
        mul(self.precision, tr(whitener), whitener)
        clear(self.S)
        for t in range(n):
            memcpy(row(self.S, t), row(self.system.Q, t), n * sizeof(double))
        add(self.S, 1, self.system.R)
        if not self.begin(first, scale):
            return False
        for t in range(horizon):
            if t % 16 == 0 and not self.deflate(scale):
                return False
            if self.rank == 0:
                self.assemble(filtered)
                return True
            poll(&self.done, 4.0 * n * self.rank * self.system.m)
            self.advance()
        return False

    cdef bint diagonalize(self, int size) noexcept nogil:
        """Overwrite the rows of `gram` with its eigenvectors, and `values` with the eigenvalues in rising order."""
        cdef int stride = self.gram.rs, room = self.scratch.cols, info
        cdef char job = b"V", part = b"L"
        dsyev(&job, &part, &size, self.gram.p, &stride, self.values.p, self.scratch.p, &room, &info)
        return info == 0

    cdef bint begin(self, Mat first, const double* scale) noexcept nogil:
        cdef Py_ssize_t n = self.system.n, i, j
        cdef double value
        clear(self.Y)
        for i in range(n):
            for j in range(n):
                row(self.gram, i)[j] = row(first, i)[j] / (scale[i] * scale[j])
        if not (self.diagonalize(n) and row(self.values, 0)[0] > -1e-14):
            return False
        for i in range(n):
            value = row(self.values, 0)[i]
            for j in range(n if value > 1e-15 else 0):
                row(self.Y, i)[j] = sqrt(value) * row(self.gram, i)[j] * scale[j]
        self.rank = n
        return True

    cdef bint deflate(self, const double* scale) noexcept nogil:
        """Turn Y so that its columns are orthogonal, and drop those that are spent."""
        cdef Py_ssize_t rank = self.rank, i, j
        cdef Mat Y = rows(self.Y, 0, rank), turned = rows(self.pushed, 0, rank)
        cdef Mat gram = block(self.gram, 0, rank, 0, rank)
        cdef double size
        for i in range(rank):
            for j in range(Y.cols):
                row(turned, i)[j] = row(Y, i)[j] / scale[j]
        product_nt(gram, nothing(), 1, turned, turned)
        if not (inner(gram, gram) < 1e60 and self.diagonalize(rank)):
            return False
        mul(turned, gram, Y)
        self.rank = 0
        for i in range(rank):
            size = 0
            for j in range(Y.cols):
                size = max(size, fabs(row(turned, i)[j]) / scale[j])
            if size > SPENT:
                copy(rows(Y, self.rank, 1), rows(turned, i, 1))
                self.rank += 1
        return True

    cdef void advance(self) noexcept nogil:
        """With U = A Y and c = C U: S gains c c', and Y becomes (U - K c) (I + c' S^-1 c)^(-1/2)."""
        cdef Py_ssize_t n = self.system.n, m = self.system.m, rank = self.rank, i, j
        cdef Mat Y = rows(self.Y, 0, rank), pushed = rows(self.pushed, 0, rank), seen = rows(self.seen, 0, rank)
        cdef Mat weighted = rows(self.weighted, 0, rank), gram = block(self.gram, 0, rank, 0, rank)
        cdef double factor
        push_rows(<AnyBatch*>NULL, pushed, &self.system.A, Y)
        for i in range(rank):
            memcpy(row(seen, i), row(pushed, i), n * sizeof(double))
        product(weighted, nothing(), 1, seen, self.precision)
        product(Y, pushed, -1, seen, self.K)
        product_nt(gram, nothing(), 1, weighted, seen)
        add_identity(gram, 1)
        for i in range(rank):
            for j in range(i + 1, rank):
                factor = -row(gram, j)[i] / row(gram, i)[i]
                axpy(rank, factor, row(gram, i), row(gram, j))
                axpy(m, factor, row(Y, i), row(Y, j))
                axpy(n, factor, row(weighted, i), row(weighted, j))
            factor = 1 / sqrt(row(gram, i)[i])
            scaled(m, factor, row(Y, i), row(Y, i))
            scaled(n, factor, row(weighted, i), row(weighted, i))
        product(self.K, self.K, 1, tr(weighted), Y)
        product(self.precision, self.precision, -1, tr(weighted), weighted)
        product(self.S, self.S, 1, tr(seen), seen)

    cdef void assemble(self, Mat filtered) noexcept nogil:
        """The first lag's rows are R K'. Each later lag was an earlier one before a row took K S K' from it."""
        cdef Py_ssize_t n = self.system.n, m = self.system.m, i, j
        mul(self.pushed, self.S, self.K)
        mul_onto(filtered, 0, -1, tr(self.K), self.pushed)
        mul(rows(filtered, 0, n), self.system.R, self.K)
        for i in range(m):
            for j in range(i, m):
                if i >= n:
                    row(filtered, i)[j] += row(filtered, i - n)[j - n]
                row(filtered, j)[i] = row(filtered, i)[j]
