# Lyapunov equations by doubling.

cdef enum:
    MAX_SQUARINGS = 44
    # From this many squarings on, a large matrix's power may have few modes left.
    FEW_MODES = 7


@cython.final
cdef class Powers:
    """The powers M, M^2, M^4, ... of a stable matrix.

    Once only slow modes are left, a large power is U V with few rows in V, and the powers of V U stand for the rest.
    """

    cdef Mat store, left, right
    # The squarings needed, those of them that are stored, and those that a quadratic form needs.
    cdef Py_ssize_t m, count, stored, count_twice
    cdef double done, cube
    cdef Powers slow
    cdef bint has_slow
    cdef Mat probes, Ut, V, wide, core, ones

    def __init__(self, Arena arena, Py_ssize_t m):
        cdef Py_ssize_t rank = padded(m // 4)
        cdef double[:, ::1] probes
        self.m, self.cube = m, <double>m * m * m
        self.store = arena.take((MAX_SQUARINGS + 1) * m, m)
        self.left, self.right = arena.take(m, m), arena.take(m, m)
        if m >= 64:
            self.slow, self.core, self.ones = Powers(arena, rank), arena.take(rank, rank), arena.take(1, rank)
            self.probes, self.wide = arena.take(rank, m), arena.take(rank, m)
            self.Ut, self.V = arena.take(rank, m), arena.take(rank, m)
            probes = np.random.default_rng(0).standard_normal((rank, m))
            read(self.probes, &probes[0, 0], m)

    cdef inline Mat at(self, Py_ssize_t level) noexcept nogil:
        return rows(self.store, level * self.m, self.m)

    cdef bint square(self, Mat matrix, const double* scale, double until, Py_ssize_t limit) except -1 nogil:
        """Square until M^(2^count) is below `until`. False if that takes more than `limit` squarings."""
        cdef double size
        cdef bint decays
        copy(self.at(0), matrix)
        self.count = self.stored = self.count_twice = 0
        self.has_slow = False
        while True:
            size = size_of(self.at(self.count), scale)
            if size <= until:
                return True
            if not size < 1e60 or self.count >= min(limit, MAX_SQUARINGS):
                return False
            poll(&self.done, self.cube)
            if self.slow is not None and self.count >= FEW_MODES and size > 1e-3 and self.factor(scale, size):
                decays = self.slow.square(self.core, self.ones.p, until, min(limit, MAX_SQUARINGS) - self.count)
                self.has_slow, self.count = True, self.count + self.slow.count
                return decays
            mul(self.at(self.count + 1), self.at(self.count), self.at(self.count))
            self.stored = self.count = self.count + 1
            if size > NEGLIGIBLE_TWICE:
                self.count_twice = self.count

    cdef bint factor(self, const double* scale, double size) noexcept nogil:
        """Write the last power as U V, if its action on a few probes shows all of it to rounding."""
        cdef int m = self.m, rank = self.V.rows, stride = self.Ut.rs, room = self.m * self.right.rs, info, i, j
        for i in range(m):
            for j in range(m):
                row(self.left, i)[j] = row(self.at(self.stored), i)[j] * scale[j] / scale[i]
        mul_nt(self.Ut, 0, 1, self.probes, self.left)
        dgeqrf(&m, &rank, self.Ut.p, &stride, self.ones.p, self.right.p, &room, &info)
        dorgqr(&m, &rank, &rank, self.Ut.p, &stride, self.ones.p, self.right.p, &room, &info)
        clear(self.right)
        mul(self.V, self.Ut, self.left)
        mul_add(self.left, -1, tr(self.Ut), self.V)
        if not inner(self.left, self.left) < 1e-29 * m * m * size * size:
            return False
        mul_nt(self.core, 0, 1, self.V, self.Ut)
        for i in range(rank):
            row(self.ones, 0)[i] = 1
            for j in range(m):
                row(self.Ut, i)[j] *= scale[j]
                row(self.V, i)[j] /= scale[j]
        return True

    cdef double growth(self, const double* scale) noexcept nogil:
        """The size of the largest power. Squaring loses digits with it."""
        cdef Py_ssize_t level
        cdef double largest = 0
        for level in range(self.stored + 1):
            largest = max(largest, size_of(self.at(level), scale))
        return largest

    cdef Py_ssize_t memory(self, const double* scale) except -1 nogil:
        """A lag at which the power is negligible, not far beyond the first such lag."""
        cdef Py_ssize_t level, lag
        if self.has_slow:
            return (self.slow.memory(self.ones.p) + 1) << self.stored
        if self.count == 0:
            return 1
        lag = <Py_ssize_t>1 << (self.count - 1)
        copy(self.left, self.at(self.count - 1))
        level = self.count - 1
        while level > max(self.count - 5, 0):
            level -= 1
            poll(&self.done, self.cube)
            mul(self.right, self.left, self.at(level))
            if size_of(self.right, scale) > NEGLIGIBLE:
                copy(self.left, self.right)
                lag += <Py_ssize_t>1 << level
        return lag + (<Py_ssize_t>1 << level)

    cdef int lyapunov(self, Mat x, bint adjoint) except -1 nogil:
        """Overwrite a symmetric W with the solution of X = M X M' + W, or of X = M' X M + W if adjoint."""
        cdef Py_ssize_t level
        cdef Mat into = self.Ut if adjoint else self.V, back = self.V if adjoint else self.Ut
        for level in range(self.count_twice):
            poll(&self.done, 2 * self.cube)
            add_congruent(x, 1, tr(self.at(level)) if adjoint else self.at(level), x, self.left, self.right)
        if self.has_slow:
            mul(self.wide, into, x)
            mul_nt(self.core, 0, 1, self.wide, into)
            self.slow.lyapunov(self.core, adjoint)
            mul(self.wide, self.core, back)
            mul_add(x, 1, tr(back), self.wide)
        symmetrize(x)
        return 0
