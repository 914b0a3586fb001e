# The smoothed means of a panel under constant gains: where each piece starts, and the rows of the gaps.


cdef class Runs:
    """A source of the sums over a run of complete rows, given its first filtered state."""

    cdef System system
    cdef Data data
    cdef SteadyState steady
    cdef Moments moments

    cdef int probe(self, Piece piece, Link link, Mat start, Mat slope, Mat end) except -1 nogil:
        """Find the gradient of the run's log-likelihood at `start`, and the last filtered state."""
        return 0

    cdef double add(self, Piece piece, Link link, Mat start, Mat last, Sums sums, Level level) except? -1 nogil:
        """Add the run's means, given the smoother's r~ after its last row, and return its sum of squares."""
        return 0


@cython.final
cdef class Means:
    """Smooths one panel, piece by piece. Each vector has a row for every piece."""

    cdef System system
    cdef Data data
    cdef SteadyState steady
    cdef Links links
    # The first and last filtered state; the gradient at the first; its prior mean less itself; that mean's gradient.
    cdef Mat start, end, slope, offset, score
    cdef Mat vectors, gap_r, gap_z, first
    cdef double done

    def __init__(self, Arena arena, System system, Data data, SteadyState steady, Links links, Py_ssize_t most_pieces,
                 Py_ssize_t longest_gap):
        cdef Py_ssize_t m = system.m, z = padded(m) + system.k
        self.system, self.data, self.steady, self.links = system, data, steady, links
        self.start, self.end = arena.take(most_pieces, m), arena.take(most_pieces, m)
        self.slope, self.offset = arena.take(most_pieces, m), arena.take(most_pieces, m)
        self.score, self.vectors, self.first = arena.take(most_pieces, m), arena.take(3, m), arena.take(1, z)
        self.gap_r, self.gap_z = arena.take(longest_gap, m), arena.take(longest_gap + 1, z)

    cdef double add_panel(self, const Piece* pieces, Runs runs, Sums sums, Level level) except? -1 nogil:
        """Add the means of a panel with the pattern of `links`, and return its sum of squares."""
        cdef Py_ssize_t count = self.links.n_pieces, k
        cdef Mat last = rows(self.vectors, 0, 1)
        cdef double deviance
        clear(rows(self.start, 0, count))
        deviance = self.find_starts(pieces, runs)
        if self.links.stiffness > MAX_CANCELLATION:
            # From zero the first innovations are so large that the solution keeps few digits. A second step mends that.
            deviance = self.find_starts(pieces, runs)
        for k in range(count):
            clear(last)
            if k + 1 < count:
                mul(last, rows(self.score, k + 1, 1), self.links.at(k + 1).across)
            if pieces[k].length:
                deviance += runs.add(pieces[k], self.links.at(k), rows(self.start, k, 1), last, sums, level)
            if k + 1 < count and level != LOGLIKE:
                self.add_gap(pieces[k + 1], k, last, sums, level)
        if level != LOGLIKE:
            self.add_first_state(pieces[0].first, sums)
        return deviance

    cdef Mat inputs_at(self, Mat z, Py_ssize_t t) noexcept nogil:
        """Put the inputs of row t into the row of regressors z, and return them."""
        cdef Py_ssize_t j
        cdef Mat inputs = columns(z, padded(self.system.m), self.system.k)
        for j in range(self.system.k):
            row(inputs, 0)[j] = self.data.u[t, j]
        return inputs

    cdef int prior_mean(self, Mat out, const Piece* pieces, Py_ssize_t k) except -1 nogil:
        cdef Mat before = rows(self.vectors, 1, 1)
        cdef Py_ssize_t t
        if k == 0 and self.system.initial == STATIONARY:
            mul(out, self.inputs_at(self.first, pieces[0].first), self.system.mean_map)
        elif k == 0:
            copy(out, self.system.mean0)
        elif not self.system.has_state_input:
            mul_nt(out, 0, 1, rows(self.end, k - 1, 1), self.links.at(k).across)
        else:
            copy(out, rows(self.end, k - 1, 1))
            for t in range(pieces[k].first - pieces[k].gap, pieces[k].first):
                poll(&self.done, self.system.m * self.system.m)
                copy(before, out)
                push_rows(<AnyBatch*>NULL, out, &self.system.A, before)
                mul_add(out, 1, self.inputs_at(self.first, t), self.system.Bt)
        return 0

    cdef double find_starts(self, const Piece* pieces, Runs runs) except? -1 nogil:
        """Move the starts to their smoothed values by a Newton step, and return their part of the sum of squares."""
        cdef Py_ssize_t count = self.links.n_pieces, k
        cdef Mat carried = rows(self.vectors, 0, 1), step = rows(self.vectors, 2, 1), slope, offset, score
        cdef Link link
        cdef double deviance = 0
        for k in range(count):
            if pieces[k].length:
                runs.probe(pieces[k], self.links.at(k), rows(self.start, k, 1), rows(self.slope, k, 1),
                           rows(self.end, k, 1))
            else:
                clear(rows(self.slope, k, 1))
                copy(rows(self.end, k, 1), rows(self.start, k, 1))
            self.prior_mean(rows(self.offset, k, 1), pieces, k)
            add(rows(self.offset, k, 1), -1, rows(self.start, k, 1))
        for k in range(count - 1, 0, -1):
            if not self.links.at(k - 1).forgets:
                mul(carried, self.find_score(k), self.links.at(k).across)
                mul_add(rows(self.slope, k - 1, 1), 1, carried, self.links.at(k - 1).through)
        for k in range(count):
            link, slope, offset = self.links.at(k), rows(self.slope, k, 1), rows(self.offset, k, 1)
            if k and not self.links.at(k - 1).forgets:
                mul_nt(offset, 1, 1, carried, link.across)
            score = self.find_score(k)
            mul(step, slope, link.correction)
            mul_nt(step, 1, 1, offset, link.kept)
            add(rows(self.start, k, 1), 1, step)
            deviance += inner(step, score) - inner(offset, score)
            if not link.forgets:
                mul_nt(carried, 0, 1, step, link.through)
                add(rows(self.end, k, 1), 1, carried)
        return deviance

    cdef Mat find_score(self, Py_ssize_t k) noexcept nogil:
        cdef Mat score = rows(self.score, k, 1)
        mul(score, rows(self.slope, k, 1), self.links.at(k).kept)
        mul_add(score, -1, rows(self.offset, k, 1), self.links.at(k).information)
        return score

    cdef void add_first_state(self, Py_ssize_t t, Sums sums) noexcept nogil:
        cdef Py_ssize_t m = self.system.m
        cdef Mat score = rows(self.score, 0, 1), start = rows(self.start, 0, 1), inputs = self.inputs_at(self.first, t)
        add(sums.r0, 1, score)
        mul_add(sums.rr0, 1, tr(score), score)
        mul_add(sums.ur0, 1, tr(inputs), score)
        if self.system.initial == DIFFUSE:
            # The diffuse x[1] is not regressed on an x[0].
            copy(columns(self.first, 0, m), start)
            mul_add(rows(sums.zz_state, 0, m), -1, tr(start), self.first)
            mul_add(block(sums.zz_state, padded(m), self.system.k, 0, m), -1, tr(inputs), start)

    cdef int add_gap(self, Piece piece, Py_ssize_t k, Mat last, Sums sums, Level level) except -1 nogil:
        """Add the rows of the gap between piece k, which ends with r~ = last, and the next `piece`."""
        cdef Py_ssize_t m = self.system.m, active = self.system.active_rows, gap = piece.gap, t
        cdef Mat r = rows(self.gap_r, 0, gap), before = rows(self.gap_z, 0, gap), now = rows(self.gap_z, 1, gap)
        cdef Mat states = columns(self.gap_z, 0, m), inputs = columns(before, padded(m), self.system.k), state
        copy(rows(r, gap - 1, 1), rows(self.score, k + 1, 1))
        for t in range(gap - 1, 0, -1):
            pull_rows(<AnyBatch*>NULL, rows(r, t - 1, 1), &self.system.A, rows(r, t, 1))
        product(rows(states, 0, 1), rows(self.end, k, 1), 1, last, self.steady.filtered)
        for t in range(gap):
            poll(&self.done, 4 * m * m)
            state = rows(states, t + 1, 1)
            push_rows(<AnyBatch*>NULL, state, &self.system.A, rows(states, t, 1))
            product_hot(state, state, 1, block(r, t, 1, 0, active), rows(self.system.Q, 0, active))
            self.inputs_at(rows(before, t, 1), piece.first - gap + t)
            if self.system.has_state_input:
                product(state, state, 1, rows(inputs, t, 1), self.system.Bt)
        mul_add(rows(sums.rr, 0, active), 1, tr(columns(r, 0, active)), r)
        mul_add(block(sums.rz, 0, active, 0, m), 1, tr(columns(r, 0, active)), columns(before, 0, m))
        mul_add(columns(sums.rz, padded(m), self.system.k), 1, tr(r), inputs)
        if level == MOMENTS:
            mul_add(sums.zz_state, 1, tr(before), before)
            for t in range(gap):
                self.inputs_at(rows(now, t, 1), piece.first - gap + t)
            mul_add(sums.zz_obs, 1, tr(now), now)
        return 0
