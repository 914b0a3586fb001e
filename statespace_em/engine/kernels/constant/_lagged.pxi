# The sums over complete rows from lagged products of the data, in the notation of _moments.pxi.


@cython.final
cdef class Lagged(Runs):
    """Visits only the rows within the filter's memory of a run's ends."""

    cdef Arena arena
    # The longest lag held and the longest in use; the first row of the run whose ends are loaded.
    cdef Py_ssize_t capacity, lags, loaded
    cdef Mat products, causal, anticausal, head, tail, p_head, f_tail, decay, vectors
    cdef double done

    def __init__(self, System system, Data data, SteadyState steady, Moments moments,
                 const double[:, :, ::1] products):
        """products[j] is the sum of s[t] s[t+j]' within the runs."""
        cdef Arena arena = Arena()
        cdef Py_ssize_t count = products.shape[0], q = moments.q, m = system.m
        self.system, self.data, self.steady, self.moments = system, data, steady, moments
        self.arena, self.capacity, self.products = arena, count - 1, arena.take(count * q, q)
        read(self.products, &products[0, 0, 0], q)
        self.causal, self.anticausal = arena.take(count * q, m), arena.take(count * q, m)
        self.head, self.tail, self.vectors = arena.take(count, q), arena.take(count, q), arena.take(2, m)
        self.p_head, self.f_tail, self.decay = arena.take(count, m), arena.take(count, m), arena.take(count, m)

    cdef bint is_accurate(self, Py_ssize_t n_rows) noexcept nogil:
        cdef Py_ssize_t i
        cdef double size = 0
        for i in range(self.moments.q):
            size += row(self.moments.weights, i)[i] * row(self.products, i)[i]
        return size < MAX_CANCELLATION * n_rows * self.system.n

    cdef double begin(self, Py_ssize_t lags, Level level) except? -1 nogil:
        """Take the sums for f started at zero and p ended at zero, and return their sum of squares."""
        cdef Py_ssize_t q = self.moments.q, count = lags * q, lag
        cdef Mat later = rows(self.products, q, count), Et = self.moments.Et
        cdef double work = q * self.system.m * self.system.m, deviance
        self.lags, self.loaded = lags, -1
        copy(rows(self.causal, 0, q), self.moments.Ft)
        for lag in range(1, lags):
            poll(&self.done, work)
            product_hot(rows(self.causal, lag * q, q), nothing(), 1, rows(self.causal, (lag - 1) * q, q),
                        self.moments.Lt)
        mul(self.moments.sf, tr(later), rows(self.causal, 0, count))
        copy(self.moments.ss, rows(self.products, 0, q))
        deviance = inner(self.moments.weights, self.moments.ss) - 2 * inner(Et, self.moments.sf)
        if level == LOGLIKE:
            return deviance
        # Block j of anticausal becomes the sum of s[t-j] p[t]'.
        mul(rows(self.anticausal, 0, count), later, Et)
        for lag in range(lags - 2, -1, -1):
            poll(&self.done, work)
            product_hot(rows(self.anticausal, lag * q, q), rows(self.anticausal, lag * q, q), 1,
                        rows(self.anticausal, (lag + 1) * q, q), self.steady.L)
        copy(self.moments.sp, rows(self.anticausal, 0, q))
        mul(self.moments.pf, tr(rows(self.anticausal, q, count - q)), rows(self.causal, 0, count - q))
        return deviance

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
                    s[i] -= row(self.moments.centre, i)[j] * s[n + j]

    cdef Py_ssize_t load(self, Piece piece) except -1 nogil:
        """Run p over the first rows and f over the last, both from zero, and return the number of those rows."""
        cdef Py_ssize_t count = min(self.lags, piece.length), t
        cdef Mat head = rows(self.head, 0, count), tail = rows(self.tail, 0, count)
        cdef Mat p = rows(self.p_head, 0, count), f = rows(self.f_tail, 1, count)
        if self.loaded == piece.first:
            return count
        poll(&self.done, 6.0 * count * self.system.m * self.system.m)
        self.loaded = piece.first
        self.read_rows(head, piece.first)
        self.read_rows(tail, piece.first + piece.length - count)
        mul(p, head, self.moments.Et)
        mul(f, tail, self.moments.Ft)
        for t in range(1, count):
            product_hot(rows(p, count - t - 1, 1), rows(p, count - t - 1, 1), 1, rows(p, count - t, 1), self.steady.L)
            product_hot(rows(f, t, 1), rows(f, t, 1), 1, rows(f, t - 1, 1), self.moments.Lt)
        return count

    cdef int find_end(self, Mat end, Piece piece, Link link, Mat start) except -1 nogil:
        copy(end, rows(self.f_tail, self.load(piece), 1))
        if not link.forgets:
            mul_nt(end, 1, 1, start, link.through)
        return 0

    cdef int probe(self, Piece piece, Link link, Mat start, Mat slope, Mat end) except -1 nogil:
        cdef Mat p_last = rows(self.vectors, 0, 1)
        self.find_end(end, piece, link, start)
        product(slope, rows(self.p_head, 0, 1), -1, start, self.steady.information)
        if not link.forgets:
            mul(p_last, end, self.steady.information)
            mul_add(slope, 1, p_last, link.through)
        return 0

    cdef double add(self, Piece piece, Link link, Mat start, Mat last, Sums sums, Level level) except? -1 nogil:
        cdef Py_ssize_t count = self.load(piece), t
        cdef Mat decay = rows(self.decay, 0, count), p_first = rows(self.decay, 0, 1), N = self.steady.information
        cdef Mat p_last = rows(self.vectors, 0, 1), f_last = rows(self.vectors, 1, 1), p_head = rows(self.p_head, 0, 1)
        cdef double deviance
        self.find_end(f_last, piece, link, start)
        mul(p_last, start, N)
        deviance = inner(start, p_last) - 2 * inner(start, p_head)
        mul(p_last, f_last, N)
        deviance -= inner(f_last, p_last)
        if level == LOGLIKE:
            return deviance
        add(p_last, 1, last)
        copy(rows(decay, 0, 1), start)
        for t in range(1, count):
            product_hot(rows(decay, t, 1), nothing(), 1, rows(decay, t - 1, 1), self.moments.Lt)
        mul_add(self.moments.sf, 1, tr(rows(self.head, 0, count)), decay)
        mul_add(self.moments.pf, 1, tr(rows(self.p_head, 1, count - 1)), rows(decay, 0, count - 1))
        copy(rows(decay, count - 1, 1), p_last)
        for t in range(count - 1, 0, -1):
            product_hot(rows(decay, t - 1, 1), nothing(), 1, rows(decay, t, 1), self.steady.L)
        mul_add(self.moments.sp, 1, tr(rows(self.tail, 0, count)), decay)
        mul_add(self.moments.pf, 1, tr(decay), rows(self.f_tail, 0, count))
        copy(p_first, p_head)
        if not link.forgets:
            mul_add(p_first, 1, p_last, link.through)
            mul_add(link.d_through, 1, tr(p_last), start)
        mul_add(self.moments.ff, 1, tr(start), start)
        mul_add(self.moments.ff, -1, tr(f_last), f_last)
        mul_add(self.moments.pp, 1, tr(p_last), p_last)
        mul_add(self.moments.pp, -1, tr(p_first), p_first)
        return deviance
