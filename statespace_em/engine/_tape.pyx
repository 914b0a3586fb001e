"""Recording of scalar arithmetic, and its replay for many points at once. tape.py is the interface."""

from libc.math cimport cos, exp, pow, sin, sqrt

import numpy as np

# A step has one of these operations, the numbers of two earlier steps, and a constant.
cpdef enum Operation:
    INPUT, CONSTANT, ADD, MULTIPLY, SHIFT, SCALE, POWER, EXP, SIN, COS


cdef class Symbol:
    """The result of a step. Arithmetic on it appends further steps to `steps`; a test of its size is a TypeError."""

    cdef list steps
    cdef readonly Py_ssize_t number

    def __init__(self, list steps, Py_ssize_t number):
        self.steps, self.number = steps, number

    cdef Symbol then(self, Operation operation, Symbol other, double constant):
        cdef Symbol result = Symbol.__new__(Symbol)
        result.steps, result.number = self.steps, len(self.steps)
        self.steps.append((<int>operation, self.number, other.number, constant))
        return result

    def __add__(self, other):
        if isinstance(other, Symbol):
            return self.then(ADD, other, 0)
        if isinstance(other, np.ndarray):
            return NotImplemented
        return self if other == 0 else self.then(SHIFT, self, other)

    def __mul__(self, other):
        if isinstance(other, Symbol):
            return self.then(MULTIPLY, other, 0)
        if isinstance(other, np.ndarray):
            return NotImplemented
        return 0.0 if other == 0 else self if other == 1 else self.then(SCALE, self, other)

    def __pow__(self, double exponent, modulus):
        return self * self if exponent == 2 else self.then(POWER, self, exponent)

    def __radd__(self, other):
        return self + other

    def __rmul__(self, other):
        return self * other

    def __neg__(self):
        return self * -1.0

    def __sub__(self, other):
        return self + -other

    def __rsub__(self, other):
        return -self + other

    def __truediv__(self, other):
        return self * other ** -1.0

    def __rtruediv__(self, other):
        return self ** -1.0 * other

    # NumPy's functions of these names call them on an object.
    def exp(self):
        return self.then(EXP, self, 0)

    def sin(self):
        return self.then(SIN, self, 0)

    def cos(self):
        return self.then(COS, self, 0)


def needed(list steps, list outputs, Py_ssize_t n_inputs):
    """Return the numbers of the inputs and of the steps that the `outputs` depend on, in order."""
    cdef unsigned char[::1] is_needed = np.arange(len(steps)) < n_inputs
    cdef Py_ssize_t i
    for i in outputs:
        is_needed[i] = True
    for i in range(len(steps) - 1, n_inputs - 1, -1):
        if is_needed[i]:
            is_needed[steps[i][1]] = is_needed[steps[i][2]] = True
    return np.flatnonzero(is_needed)


cdef class Program:
    """Steps that begin with the inputs, and the numbers of those that are the outputs. Points are rows."""

    cdef const Py_ssize_t[:, ::1] code
    cdef const double[::1] constants
    cdef const Py_ssize_t[::1] outputs

    def __init__(self, code, constants, outputs):
        self.code, self.constants, self.outputs = code, constants, outputs

    def __reduce__(self):
        return Program, (np.asarray(self.code), np.asarray(self.constants), np.asarray(self.outputs))

    cdef void forward(self, const double[:, :] points, Py_ssize_t row, double* values) noexcept nogil:
        cdef Py_ssize_t i, operation
        cdef double a, b, c
        for i in range(points.shape[1]):
            values[i] = points[row, i]
        for i in range(points.shape[1], self.code.shape[0]):
            operation, a, b, c = self.code[i, 0], values[self.code[i, 1]], values[self.code[i, 2]], self.constants[i]
            values[i] = (
                a * b if operation == MULTIPLY
                else a + b if operation == ADD
                else a * c if operation == SCALE
                else a + c if operation == SHIFT
                else (sqrt(a) if c == 0.5 else 1 / a if c == -1 else pow(a, c)) if operation == POWER
                else exp(a) if operation == EXP
                else sin(a) if operation == SIN
                else cos(a) if operation == COS
                else c
            )

    cdef void backward(self, Py_ssize_t n_inputs, const double* values, double* slopes) noexcept nogil:
        cdef Py_ssize_t i, operation, first, second
        cdef double a, c
        for i in range(self.code.shape[0] - 1, n_inputs - 1, -1):
            if slopes[i] == 0:
                continue
            operation, first, second = self.code[i, 0], self.code[i, 1], self.code[i, 2]
            a, c = values[first], self.constants[i]
            if operation == MULTIPLY or operation == ADD:
                slopes[second] += slopes[i] * (a if operation == MULTIPLY else 1)
            slopes[first] += slopes[i] * (
                values[second] if operation == MULTIPLY
                else 1 if operation == ADD or operation == SHIFT
                else c if operation == SCALE
                else c * values[i] / a if operation == POWER
                else values[i] if operation == EXP
                else cos(a) if operation == SIN
                else -sin(a) if operation == COS
                else 0
            )

    def evaluate(self, const double[:, :] points):
        """Return the outputs at each point."""
        result = np.empty((points.shape[0], self.outputs.shape[0]))
        cdef double[:, ::1] out = result
        cdef double[::1] values = np.empty(self.code.shape[0])
        cdef Py_ssize_t row, j
        with nogil:
            for row in range(points.shape[0]):
                self.forward(points, row, &values[0])
                for j in range(self.outputs.shape[0]):
                    out[row, j] = values[self.outputs[j]]
        return result

    def pullback(self, const double[:, :] points, const double[:, :] gradients):
        """Turn gradients with respect to the outputs into those with respect to the inputs."""
        result = np.empty((points.shape[0], points.shape[1]))
        cdef double[:, ::1] out = result, work = np.empty((2, self.code.shape[0]))
        cdef Py_ssize_t row, j
        with nogil:
            for row in range(points.shape[0]):
                self.forward(points, row, &work[0, 0])
                for j in range(work.shape[1]):
                    work[1, j] = 0
                for j in range(self.outputs.shape[0]):
                    work[1, self.outputs[j]] += gradients[row, j]
                self.backward(points.shape[1], &work[0, 0], &work[1, 0])
                for j in range(points.shape[1]):
                    out[row, j] = work[1, j]
        return result
