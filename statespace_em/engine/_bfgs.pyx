"""One step of BFGS for each of many independent runs, which optimize/lockstep.py advances together."""

from libc.math cimport INFINITY, sqrt

import numpy as np


cpdef enum Status:
    RUNNING
    CONVERGED
    # No step raises the objective, although its gradient has not vanished.
    STALLED
    EXHAUSTED
    INFEASIBLE
    # Set from outside.
    DROPPED

# Armijo's condition: the share of the predicted rise that a step must achieve.
cdef double SUFFICIENT = 1e-4
# A step may predict this many times the last step's rise. Longer ones are mostly refused, or land in another basin.
cdef double GROWTH = 4
# A step that predicts less than this share of the tolerance is lost in rounding.
cdef double SHORTEST = 1e-3
# A run that rounding stops within this many times the tolerance has converged too.
cdef double NEARLY = 100


cdef class Runs:
    """The states of `count` runs that maximise functions of `size` variables. Each field has a row for each run.

    A run begins with its start in `trial` and its inverse Hessian in `inverse`. Its first step predicts a rise of at
    most `first_rise`, and it has converged once the whole quasi-Newton step predicts less than `tolerance`.
    """

    cdef readonly object x, value, gradient, trial, inverse, iterations, evaluations, status
    cdef double[:, ::1] _x, _gradient, _trial, direction
    cdef double[:, :, ::1] _inverse
    cdef double[::1] _value, length, work
    cdef Py_ssize_t[::1] _iterations, _evaluations, _status
    cdef Py_ssize_t size, maxiter
    cdef double first_rise, tolerance

    def __init__(self, Py_ssize_t count, Py_ssize_t size, double first_rise, double tolerance, Py_ssize_t maxiter):
        self.size, self.first_rise, self.tolerance, self.maxiter = size, first_rise, tolerance, maxiter
        self.x, self.gradient, self.trial, self.direction = np.zeros((4, count, size))
        self.iterations, self.evaluations, self.status = np.zeros((3, count), dtype=np.intp)
        self.value, self.inverse = np.full(count, -np.inf), np.zeros((count, size, size))
        self._x, self._value, self._gradient, self._trial = self.x, self.value, self.gradient, self.trial
        self._iterations, self._evaluations, self._status = self.iterations, self.evaluations, self.status
        self._inverse, self.length, self.work = self.inverse, np.zeros(count), np.zeros(2 * size)

    def advance(self, const Py_ssize_t[::1] runs, const double[::1] values, const double[:, ::1] gradients):
        """Take the objective at the trial points of `runs`, set their next ones, and return how many have ended."""
        cdef Py_ssize_t i, ended = 0
        if not (runs.shape[0] == values.shape[0] == gradients.shape[0] and gradients.shape[1] == self.size):
            raise ValueError("there must be one value and one gradient for each run")
        for i in range(runs.shape[0]):
            if not 0 <= runs[i] < self._value.shape[0]:
                raise IndexError("there is no such run")
        with nogil:
            for i in range(runs.shape[0]):
                self._status[runs[i]] = self.step(runs[i], values[i], &gradients[i, 0])
                ended += self._status[runs[i]] != RUNNING
        return ended

    cdef Status step(self, Py_ssize_t run, double value, const double* gradient) noexcept nogil:
        """Accept the trial point or shorten the step (Nocedal and Wright 2006, sections 3.5 and 6.1)."""
        cdef Py_ssize_t size = self.size, j
        cdef double* direction = &self.direction[run, 0]
        cdef double* old = &self._gradient[run, 0]
        cdef double rise = value - self._value[run], predicted = self.length[run] * dot(direction, old, size), slope
        cdef bint is_first = self._evaluations[run] == 0
        self._evaluations[run] += 1
        if is_first and not value > -INFINITY:
            return INFEASIBLE
        if rise >= SUFFICIENT * predicted:
            if is_first:
                multiply(direction, &self._inverse[run, 0, 0], gradient, size)
            else:
                self.update(run, gradient)
                self._iterations[run] += 1
            for j in range(size):
                self._x[run, j], old[j] = self._trial[run, j], gradient[j]
            self._value[run], slope = value, dot(direction, gradient, size)
            if not 2 * self.tolerance <= slope < INFINITY:
                return CONVERGED if 0 <= slope < INFINITY else STALLED
            if self._iterations[run] >= self.maxiter:
                return EXHAUSTED
            self.length[run] = min(1, sqrt(self.first_rise / slope) if is_first else GROWTH * rise / slope)
        elif not predicted > SHORTEST * self.tolerance:
            return CONVERGED if predicted < 2 * NEARLY * self.tolerance * self.length[run] else STALLED
        else:
            # The maximum of the parabola through the two values; a fixed share where the second does not exist.
            self.length[run] *= max(0.5 * predicted / (predicted - rise), 0.1) if rise > -INFINITY else 0.3
        for j in range(size):
            self._trial[run, j] = self._x[run, j] + self.length[run] * direction[j]
        return RUNNING

    cdef void update(self, Py_ssize_t run, const double* gradient) noexcept nogil:
        """Update the inverse Hessian H after an accepted step, and set the direction to H times the new gradient.

        BFGS is slow to correct an H that is too small, so that is scaled up first (Oren and Luenberger 1974).
        """
        cdef Py_ssize_t size = self.size, i, j
        cdef double* inverse = &self._inverse[run, 0, 0]
        cdef double* direction = &self.direction[run, 0]
        cdef double* step = &self.work[0]
        cdef double* other = &self.work[size]
        cdef double curvature = 0, spread = 0, change, scale, weight, along, across
        multiply(other, inverse, gradient, size)
        for i in range(size):
            change = self._gradient[run, i] - gradient[i]
            step[i], direction[i], other[i] = self.length[run] * direction[i], other[i], direction[i] - other[i]
            curvature += step[i] * change
            spread += other[i] * change
        if curvature > 1e-8 * dot(step, &self._gradient[run, 0], size) and spread > 0:
            scale = max(curvature / spread, 1)
            weight = (scale * spread / curvature + 1) / 2
            for i in range(size):
                other[i] = (weight * step[i] - scale * other[i]) / curvature
        else:
            # The objective is convex along the step, so the next can be longer.
            scale = 2
            for i in range(size):
                other[i] = 0
        along, across = dot(step, gradient, size), dot(other, gradient, size)
        for i in range(size):
            direction[i] = scale * direction[i] + step[i] * across + other[i] * along
            for j in range(i + 1):
                inverse[i * size + j] = scale * inverse[i * size + j] + step[i] * other[j] + other[i] * step[j]


cdef inline double dot(const double* a, const double* b, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    cdef double total = 0
    for i in range(size):
        total += a[i] * b[i]
    return total


cdef inline void multiply(double* out, const double* lower, const double* x, Py_ssize_t size) noexcept nogil:
    """out = the symmetric matrix with this lower triangle, times x."""
    cdef Py_ssize_t i, j
    cdef double total
    for i in range(size):
        total = lower[i * size + i] * x[i]
        for j in range(i):
            total += lower[i * size + j] * x[j]
            out[j] += lower[i * size + j] * x[i]
        out[i] = total
