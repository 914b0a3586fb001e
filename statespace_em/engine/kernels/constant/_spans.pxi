# Stretches of rows without data, crossed in as many steps as their length has binary digits.

# Sums over `count` stretches from a state x to A x + w, with w ~ N(0, Q), in the notation of docs/engine.md:
# the smoothed variance of x, and the covariance terms of the gradients of A and of 2 Q.
ctypedef struct Terms:
    Mat variance, d_transition, d_noise
    double count


cdef Terms take_terms(Arena arena, Py_ssize_t m) except *:
    cdef Terms out
    out.variance, out.d_transition, out.d_noise, out.count = arena.take(m, m), arena.take(m, m), arena.take(m, m), 0
    return out


@cython.final
cdef class Spans:
    """The transition and noise of 1, 2, 4, ... rows, and the way back from a stretch's terms to those of its rows.

    Without `noisy`, Q is zero and only `d_transition` is kept.
    """

    cdef Py_ssize_t m, levels
    cdef bint noisy, with_variance
    cdef Mat transitions, noises, rests, variances, d_transitions, d_noises, counts, left, right
    # The terms of the stretch in hand.
    cdef Terms terms
    cdef Mat pulled, pulled_noise
    cdef double done

    def __init__(self, Arena arena, Py_ssize_t m, Py_ssize_t longest, bint noisy):
        cdef Py_ssize_t size = int(longest).bit_length() * m
        self.m, self.noisy = m, noisy
        self.transitions, self.rests, self.d_transitions = arena.take(size, m), arena.take(size, m), arena.take(size, m)
        self.noises, self.variances, self.d_noises = arena.take(size, m), arena.take(size, m), arena.take(size, m)
        self.counts, self.terms = arena.take(1, 64), take_terms(arena, m)
        self.left, self.right = arena.take(m, m), arena.take(m, m)
        self.pulled, self.pulled_noise = arena.take(m, m), arena.take(m, m)

    cdef inline Mat at(self, Mat store, Py_ssize_t level) noexcept nogil:
        return rows(store, level * self.m, self.m)

    cdef void begin(self, Mat transition, Mat noise, bint with_variance) noexcept nogil:
        self.levels, self.with_variance = 1, with_variance
        copy(self.at(self.transitions, 0), transition)
        if self.noisy:
            copy(self.at(self.noises, 0), noise)
        self.clear_level(0)

    cdef void clear_level(self, Py_ssize_t level) noexcept nogil:
        row(self.counts, 0)[level] = 0
        clear(self.at(self.d_transitions, level))
        if self.noisy:
            clear(self.at(self.d_noises, level))
        if self.with_variance:
            clear(self.at(self.variances, level))

    cdef int reach(self, Py_ssize_t length) except -1 nogil:
        cdef Mat A, Q
        while length >> self.levels:
            poll(&self.done, 3.0 * self.m * self.m * self.m)
            A, Q = self.at(self.transitions, self.levels - 1), self.at(self.noises, self.levels - 1)
            mul(self.at(self.transitions, self.levels), A, A)
            if self.noisy:
                copy(self.at(self.noises, self.levels), Q)
                add_congruent(self.at(self.noises, self.levels), 1, A, Q, self.left, self.right)
            self.clear_level(self.levels)
            self.levels += 1
        return 0

    cdef int power(self, Mat out, Py_ssize_t length) except -1 nogil:
        """out = A^length. The block of `rests` at each binary digit becomes the product of the lower ones."""
        cdef Py_ssize_t level
        self.reach(length)
        for level in range(self.levels):
            if not length >> level & 1:
                continue
            if length & ((<Py_ssize_t>1 << level) - 1):
                poll(&self.done, <double>self.m * self.m * self.m)
                copy(self.at(self.rests, level), out)
                mul(out, self.at(self.rests, level), self.at(self.transitions, level))
            else:
                copy(out, self.at(self.transitions, level))
        return 0

    cdef int carry(self, Mat cov, Py_ssize_t length) except -1 nogil:
        """Overwrite a state's variance with that `length` rows later, a length that `power` has seen."""
        cdef Py_ssize_t level
        for level in range(self.levels):
            if length >> level & 1:
                poll(&self.done, 2.0 * self.m * self.m * self.m)
                copy(self.pulled, self.at(self.noises, level))
                add_congruent(self.pulled, 1, self.at(self.transitions, level), cov, self.left, self.right)
                copy(cov, self.pulled)
        symmetrize(cov)
        return 0

    cdef void carry_variance(self, Mat A, Mat Q, Mat d_transition, Mat d_noise) noexcept nogil:
        """Move the variance in hand to the end of a step (A, Q) that has the given terms."""
        cdef Mat X = self.terms.variance
        mul(self.left, A, X)
        mul_add(self.left, 2, Q, d_transition)
        mul_nt(X, 0, 1, self.left, A)
        add(X, self.terms.count, Q)
        symmetrize(X)
        add_congruent(X, 1, Q, d_noise, self.left, self.right)

    cdef void split(self, Mat A, Mat Q, Mat rest, Py_ssize_t level) noexcept nogil:
        """Cut a first step (A, Q) from the stretch in hand, and add its terms to `level` unless that is negative.

        `rest` is the transition of what remains.
        """
        cdef Terms* terms = &self.terms
        mul(self.pulled, tr(rest), terms.d_transition)
        mul_nt(self.left, 0, 1, terms.d_transition, A)
        copy(terms.d_transition, self.left)
        if self.noisy:
            mul(self.right, terms.d_noise, rest)
            mul_add(terms.d_transition, 1, self.right, Q)
            mul(self.pulled_noise, tr(rest), self.right)
        if level >= 0:
            self.collect(level, self.pulled, self.pulled_noise)
        if self.with_variance:
            self.carry_variance(A, Q, self.pulled, self.pulled_noise)

    cdef void collect(self, Py_ssize_t level, Mat d_transition, Mat d_noise) noexcept nogil:
        row(self.counts, 0)[level] += self.terms.count
        add(self.at(self.d_transitions, level), 1, d_transition)
        if self.noisy:
            add(self.at(self.d_noises, level), 1, d_noise)
        if self.with_variance:
            add(self.at(self.variances, level), 1, self.terms.variance)

    cdef int distribute(self, Py_ssize_t length) except -1 nogil:
        """Share out the terms in hand, of a stretch of `length` rows, among its binary digits."""
        cdef Py_ssize_t level
        self.power(self.pulled, length)
        for level in range(self.levels - 1, -1, -1):
            if not length >> level & 1:
                continue
            length -= <Py_ssize_t>1 << level
            if length:
                poll(&self.done, 8.0 * self.m * self.m * self.m)
                self.split(self.at(self.transitions, level), self.at(self.noises, level), self.at(self.rests, level),
                           level)
            else:
                self.collect(level, self.terms.d_transition, self.terms.d_noise)
        return 0

    cdef int descend(self) except -1 nogil:
        """Halve all that was distributed, until the terms in hand are the sums over single rows."""
        cdef Py_ssize_t level = self.levels - 1
        while True:
            self.terms.count = row(self.counts, 0)[level]
            copy(self.terms.d_transition, self.at(self.d_transitions, level))
            if self.noisy:
                copy(self.terms.d_noise, self.at(self.d_noises, level))
            if self.with_variance:
                copy(self.terms.variance, self.at(self.variances, level))
            if level == 0:
                return 0
            level -= 1
            poll(&self.done, 8.0 * self.m * self.m * self.m)
            self.split(self.at(self.transitions, level), self.at(self.noises, level),
                       self.at(self.transitions, level), level)
            self.collect(level, self.terms.d_transition, self.terms.d_noise)
