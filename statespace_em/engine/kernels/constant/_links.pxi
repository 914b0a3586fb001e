# What ties the pieces of a panel together when the gains are constant: a filter whose steps are whole pieces.
#
# Given its first filtered state f, a piece is the constant-gain filter. That state has the variance M given the end
# of the piece before, and the data from there on have the information J about it. docs/engine.md has the algebra.

# The terms of a result may be this much larger than their sum; each factor of ten costs a digit.
cdef double MAX_CANCELLATION = 3e4

# The matrices of one piece. With E = (I + M J)^-1 they are: A^gap; L^length, unless the piece `forgets` its start;
# N less the information that later pieces have about its end; E; E M; J E; and its means' part of L^length's gradient.
ctypedef struct Link:
    Mat across, through, shortfall, kept, correction, information, d_through
    bint forgets, is_followed


@cython.final
cdef class Links:
    """The covariance algebra of a chain of pieces, shared by all panels with that pattern."""

    cdef System system
    cdef SteadyState steady
    cdef Spans gaps, runs
    cdef Mat store, total, later, work, left, right, start_cov, end_cov
    cdef const Piece* pieces
    cdef Py_ssize_t n_pieces
    # log det(I + M J) over the chain, and the largest product of a state's M and J.
    cdef double logdet, stiffness
    cdef bint has_gaps, has_runs

    def __init__(self, Arena arena, System system, SteadyState steady, Py_ssize_t most_pieces, Py_ssize_t longest_gap,
                 Py_ssize_t longest_run):
        cdef Py_ssize_t m = system.m
        self.system, self.steady = system, steady
        self.gaps, self.runs = Spans(arena, m, max(longest_gap, 1), True), Spans(arena, m, longest_run, False)
        self.store, self.work = arena.take(7 * most_pieces * m, m), arena.take(m, 2 * padded(m) + m)
        self.total, self.later = arena.take(m, m), arena.take(m, m)
        self.left, self.right = arena.take(m, m), arena.take(m, m)
        self.start_cov, self.end_cov = arena.take(m, m), arena.take(m, m)

    cdef inline Link at(self, Py_ssize_t k) noexcept nogil:
        cdef Py_ssize_t m = self.system.m
        cdef Mat free = rows(self.store, 7 * k * m, 7 * m)
        cdef Link out
        out.across, out.through, out.shortfall = carve(&free, m, m), carve(&free, m, m), carve(&free, m, m)
        out.kept, out.correction, out.information = carve(&free, m, m), carve(&free, m, m), carve(&free, m, m)
        out.d_through, out.forgets = free, self.pieces[k].length >= self.steady.lags
        out.is_followed = k + 1 < self.n_pieces
        return out

    cdef void begin(self) noexcept nogil:
        self.has_gaps = self.has_runs = False

    cdef bint build(self, const Piece* pieces, Py_ssize_t n_pieces, Level level) except -1 nogil:
        """Run back through the chain. False if that cannot be done to rounding."""
        cdef Py_ssize_t k
        cdef Mat N = self.steady.information
        cdef Link link
        self.pieces, self.n_pieces, self.logdet, self.stiffness = pieces, n_pieces, 0, 0
        clear(self.later)
        for k in range(n_pieces - 1, -1, -1):
            link = self.at(k)
            combine(link.shortfall, N, -1, self.later)
            copy(self.total, N if pieces[k].length else self.later)
            if not pieces[k].length:
                clear(link.through)
                add_identity(link.through, 1)
            elif not link.forgets:
                if not self.has_runs:
                    self.runs.begin(self.steady.L, nothing(), False)
                self.has_runs = True
                self.runs.power(link.through, pieces[k].length)
                add_congruent(self.total, -1, tr(link.through), link.shortfall, self.left, self.right)
                clear(link.d_through)
            if k == 0:
                break
            if not self.has_gaps:
                self.gaps.begin(self.system.A.dense, self.system.Q, level == MOMENTS)
            self.has_gaps = True
            self.gaps.power(link.across, pieces[k].gap)
            copy(self.start_cov, self.steady.filtered)
            self.gaps.carry(self.start_cov, pieces[k].gap)
            if not self.condition(link, self.start_cov):
                return False
            clear(self.later)
            add_congruent(self.later, 1, tr(link.across), link.information, self.left, self.right)
        if self.system.initial == DIFFUSE:
            return self.condition_diffuse(self.at(0))
        return self.condition(self.at(0), self.system.cov0)

    cdef bint condition(self, Link link, Mat cov) except -1 nogil:
        """Combine the variance of the state before a piece's first row with the information about it."""
        cdef Py_ssize_t m = self.system.m, i
        cdef Mat pivot = columns(self.work, 0, m), solved = columns(self.work, padded(m), m)
        cdef Mat inverse = columns(self.work, 2 * padded(m), m), J = self.total
        cdef double sign
        poll(&self.steady.powers.done, 10 * self.steady.powers.cube)
        clear(inverse)
        add_identity(inverse, 1)
        combine(solved, cov, -1, self.steady.filtered)
        for i in range(m):
            self.stiffness = max(self.stiffness, row(solved, i)[i] * row(J, i)[i])
        mul(pivot, solved, J)
        add_identity(pivot, 1)
        self.logdet += solve(self.work, self.steady.scale.p, &sign)
        copy(link.correction, solved)
        symmetrize(link.correction)
        copy(link.kept, inverse)
        mul(link.information, J, inverse)
        symmetrize(link.information)
        for i in range(m):
            if not fabs(row(solved, i)[i] * row(self.steady.information, i)[i]) < MAX_CANCELLATION:
                return self.system.rebased and sign > 0
        return sign > 0

    cdef bint condition_diffuse(self, Link link) noexcept nogil:
        """The limit of `condition` for a flat prior on x[0]."""
        cdef Py_ssize_t m = self.system.m, i
        cdef Mat pivot = columns(self.work, 0, m), solved = columns(self.work, padded(m), m)
        cdef double sign
        for i in range(m):
            row(self.left, 0)[i] = 1 / row(self.steady.scale, 0)[i]
        clear(self.work)
        copy(pivot, self.total)
        add_identity(solved, 1)
        self.logdet += solve(columns(self.work, 0, padded(m) + m), row(self.left, 0), &sign)
        copy(link.correction, solved)
        symmetrize(link.correction)
        clear(link.kept)
        clear(link.information)
        for i in range(m):
            if not (sign > 0 and 0 < row(solved, i)[i] * row(self.steady.information, i)[i] < MAX_CANCELLATION
                    and row(solved, i)[i] < MAX_CANCELLATION * row(self.steady.variance, 0)[i]):
                return False
        return True

    cdef int add_departures(self, Sums sums, Moments moments, double count, Level level) except -1 nogil:
        """Run forward through the chain, and add by how much `count` panels depart from the steady covariances."""
        cdef Py_ssize_t k
        cdef Link link = self.at(0)
        cdef bint uncertain_end = False
        add(sums.n0, count, link.information)
        if self.system.initial == DIFFUSE:
            add(sums.v_scaled, count, self.steady.filtered)
            add(sums.v_scaled, -count, link.correction)
        for k in range(self.n_pieces):
            poll(&self.steady.powers.done, 20 * self.steady.powers.cube)
            link = self.at(k)
            copy(self.start_cov, link.correction)
            if k:
                self.add_gap(link, self.pieces[k].gap, count, uncertain_end, level)
            if uncertain_end:
                mul(self.total, link.kept, link.across)
                add_congruent(self.start_cov, 1, self.total, self.end_cov, self.left, self.right)
            uncertain_end = not link.forgets
            if self.pieces[k].length:
                self.add_run(link, self.pieces[k].length, moments, count)
            else:
                copy(self.end_cov, self.start_cov)
        return 0

    cdef int add_run(self, Link link, Py_ssize_t length, Moments moments, double count) except -1 nogil:
        """The uncertain start is a further series f without data, and the shortfall of N a further series p."""
        cdef Mat last = self.total
        add(moments.ff, count, self.start_cov)
        if link.forgets:
            add(moments.pp, count, link.shortfall)
            return 0
        clear(self.end_cov)
        add_congruent(self.end_cov, 1, link.through, self.start_cov, self.left, self.right)
        add(moments.ff, -count, self.end_cov)
        copy(last, link.shortfall)
        add_congruent(last, 1, link.shortfall, self.end_cov, self.left, self.right)
        add(moments.pp, count, last)
        add_congruent(moments.pp, -count, tr(link.through), last, self.left, self.right)
        mul(self.left, link.through, self.start_cov)
        copy(self.runs.terms.d_transition, link.d_through)
        mul_add(self.runs.terms.d_transition, count, link.shortfall, self.left)
        return self.runs.distribute(length)

    cdef int add_gap(self, Link link, Py_ssize_t length, double count, bint uncertain_end, Level level) except -1 nogil:
        """The terms of a gap as one step. It starts from the last filtered state plus noise of variance Pf."""
        cdef Terms* terms = &self.gaps.terms
        terms.count = count
        combine(terms.d_noise, nothing(), -count, link.information)
        clear(terms.d_transition)
        clear(terms.variance)
        if uncertain_end:
            mul(self.total, link.information, link.across)
            mul_add(terms.d_transition, -count, self.total, self.end_cov)
            add_congruent(terms.d_noise, count, self.total, self.end_cov, self.left, self.right)
            add(terms.variance, count, self.end_cov)
        clear(self.total)
        add_identity(self.total, 1)
        self.gaps.split(self.total, self.steady.filtered, link.across, -1)
        return self.gaps.distribute(length)

    cdef int finish(self, Sums sums, Moments moments, Level level) except -1 nogil:
        """Add the terms that all chains have left in the spans."""
        cdef Terms* terms = &self.gaps.terms
        if self.has_runs:
            self.runs.descend()
            add(moments.pf, 1, self.runs.terms.d_transition)
        if not self.has_gaps:
            return 0
        self.gaps.descend()
        add(sums.nap, -1, terms.d_transition)
        add(sums.n_sum, -1, terms.d_noise)
        if level == MOMENTS:
            add(sums.v_before, 1, terms.variance)
            add(sums.v_ends, -1, terms.variance)
            self.gaps.carry_variance(self.system.A.dense, self.system.Q, terms.d_transition, terms.d_noise)
            add(sums.v_ends, 1, terms.variance)
        return 0
