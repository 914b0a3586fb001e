"""The loops of FISTA, whose steps are too small for NumPy. estimation/lasso.py and basis.py state the problems."""

from libc.math cimport INFINITY

include "kernels/matrix/_matrix.pxi"


cdef Mat hold(Arena arena, array) except *:
    cdef const double[:, ::1] view = np.ascontiguousarray(array)
    cdef Mat out = arena.take(view.shape[0], view.shape[1])
    read(out, &view[0, 0], out.cols)
    return out


cdef object release(Mat a):
    out = np.empty((a.rows, a.cols))
    cdef double[:, ::1] view = out
    write(&view[0, 0], a.cols, a)
    return out


cdef inline double shrink(double value, double amount) noexcept nogil:
    return value - min(max(value, -amount), amount)


cdef inline double run_ahead(Mat ahead, Mat new, Mat current, double weight) noexcept nogil:
    """Move `current` to `new` and extrapolate. Returns the next weight; a weight of 1 has no momentum."""
    cdef double following = 0.5 + sqrt(0.25 + weight * weight)
    combine(current, new, -1, current)
    combine(ahead, new, (weight - 1) / following, current)
    copy(current, new)
    return following


def lasso(start, keep, push, const double[::1] amount, double reduction, Py_ssize_t maxiter):
    """Accelerate B = shrink(B @ keep + push, amount) until a step is `reduction` times the first, or rounding."""
    cdef Arena arena = Arena()
    cdef Mat current = hold(arena, start), ahead = hold(arena, start), new = hold(arena, start)
    cdef Mat kept = hold(arena, keep), pushed = hold(arena, push)
    cdef double weight = 1, enough = 1e-28 * inner(pushed, pushed), length, downhill, descent
    cdef Py_ssize_t iteration, i, j
    for iteration in range(maxiter):
        with nogil:
            copy(new, pushed)
            mul_add(new, 1, ahead, kept)
            length = downhill = 0
            for i in range(new.rows):
                for j in range(new.cols):
                    row(new, i)[j] = shrink(row(new, i)[j], amount[j])
                    descent = row(new, i)[j] - row(ahead, i)[j]
                    length += descent * descent
                    downhill += descent * (row(new, i)[j] - row(current, i)[j])
            weight = run_ahead(ahead, new, current, weight if downhill > 0 else 1)
        if iteration == 0:
            enough = max(enough, reduction * reduction * length)
        if not length > enough:
            break
        PyErr_CheckSignals()
    return release(current)


@cython.final
cdef class BasisSearch:
    """The objective of basis.py. A point is the basis M stacked on the transition A."""

    cdef Arena arena
    cdef Py_ssize_t m
    cdef double n_rows, l1
    cdef bint has_ridge
    cdef Mat coef, coef_t, residual, lagged, ridge
    cdef Mat work, ones, error, pull, spread, shrunk, turned

    def __init__(self, coef, residual, lagged, double n_rows, double l1, ridge):
        cdef Arena arena = Arena()
        cdef Py_ssize_t m = len(coef)
        self.arena, self.m, self.n_rows, self.l1, self.has_ridge = arena, m, n_rows, l1, ridge.any()
        self.coef, self.coef_t, self.ridge = hold(arena, coef), hold(arena, coef.T), hold(arena, ridge)
        self.residual, self.lagged = hold(arena, residual), hold(arena, lagged)
        self.work, self.ones = arena.take(m, padded(m) + m), hold(arena, np.ones((1, m)))
        self.error, self.pull, self.spread = arena.take(m, m), arena.take(m, m), arena.take(m, m)
        self.shrunk, self.turned = arena.take(m, m), arena.take(m, m)

    cdef double smooth(self, Mat point) noexcept nogil:
        """The objective without its L1 term. It leaves the products that `differentiate` needs."""
        cdef Mat basis = rows(point, 0, self.m), inverse = columns(self.work, padded(self.m), self.m)
        cdef double sign, total
        copy(columns(self.work, 0, self.m), basis)
        clear(inverse)
        add_identity(inverse, 1)
        total = -self.n_rows * solve(self.work, self.ones.p, &sign)
        if sign == 0:
            return INFINITY
        mul(self.error, basis, self.coef)
        mul_add(self.error, -1, rows(point, self.m, self.m), basis)
        mul(self.pull, self.error, self.lagged)
        mul(self.spread, basis, self.residual)
        if self.has_ridge:
            mul(self.shrunk, self.ridge, inverse)
            total += inner(self.shrunk, inverse)
        return total + 0.5 * (inner(self.spread, basis) + inner(self.pull, self.error))

    cdef void differentiate(self, Mat point, Mat gradient) noexcept nogil:
        cdef Mat of_basis = rows(gradient, 0, self.m), of_transition = rows(gradient, self.m, self.m)
        cdef Mat inverse = columns(self.work, padded(self.m), self.m)
        transpose(self.turned, inverse)
        combine(of_basis, self.spread, -self.n_rows, self.turned)
        mul_add(of_basis, 1, self.pull, self.coef_t)
        mul_add(of_basis, -1, tr(rows(point, self.m, self.m)), self.pull)
        if self.has_ridge:
            mul(self.error, self.turned, self.shrunk)
            mul_add(of_basis, -2, self.error, self.turned)
        transpose(self.turned, rows(point, 0, self.m))
        clear(of_transition)
        mul_add(of_transition, -1, self.pull, self.turned)

    cdef double rough(self, Mat point) noexcept nogil:
        cdef Py_ssize_t i, j
        cdef double total = 0
        for i in range(self.m, 2 * self.m):
            for j in range(self.m):
                total += fabs(row(point, i)[j])
        return self.l1 * total

    cdef double take_step(self, Mat new, Mat ahead, Mat gradient, Mat step, double rounding) noexcept nogil:
        """A proximal step from `ahead`, halving `step` until its quadratic bound holds. Returns the objective."""
        cdef double height = self.smooth(ahead), bound, move, reached
        cdef Py_ssize_t _, i, j
        self.differentiate(ahead, gradient)
        for _ in range(30):
            bound = height + rounding
            for i in range(2 * self.m):
                for j in range(self.m):
                    row(new, i)[j] = shrink(
                        row(ahead, i)[j] - row(step, i)[j] * row(gradient, i)[j],
                        self.l1 * row(step, i)[j] if i >= self.m else 0,
                    )
                    move = row(new, i)[j] - row(ahead, i)[j]
                    bound += move * (row(gradient, i)[j] + 0.5 * move / row(step, i)[j])
            reached = self.smooth(new)
            if reached <= bound:
                return reached + self.rough(new)
            combine(step, nothing(), 0.5, step)
        return INFINITY

    def value(self, point):
        """The objective."""
        cdef Mat held = hold(self.arena, point)
        return self.smooth(held) + self.rough(held)

    def descend(self, start, first_step, Py_ssize_t steps, double enough):
        """Run FISTA, with a restart in place of any step that would rise, until steps gain less than `enough`."""
        cdef Mat point = hold(self.arena, start), ahead = hold(self.arena, start), new = hold(self.arena, start)
        cdef Mat step = hold(self.arena, first_step), gradient = self.arena.take(2 * self.m, self.m)
        cdef double best = self.smooth(point) + self.rough(point), weight = 1, value
        cdef double checked = best, rounding = 1e-14 * (fabs(best) + self.n_rows)
        cdef Py_ssize_t count
        for count in range(1, steps + 1):
            with nogil:
                value = self.take_step(new, ahead, gradient, step, rounding)
            if value < best:
                best, weight = value, run_ahead(ahead, new, point, weight)
            elif weight == 1:
                break
            else:
                copy(ahead, point)
                weight = 1
            if count % 20 == 0:
                if checked - best < 20 * enough:
                    break
                checked = best
            PyErr_CheckSignals()
        return release(point)
