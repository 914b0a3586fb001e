"""The compiled evaluation of many small problems at once. The work is done in kernels/batch/."""

from cpython.exc cimport PyErr_CheckSignals
from libc.stddef cimport ptrdiff_t

import numpy as np


cdef extern from "_cpu.h":
    bint cpu_has_avx512()


cdef extern from "_batch.h" nogil:
    enum:
        WIDTH "LANES"
        FIXED
        FREE

    ctypedef struct Term:
        int target, left, right
        double weight

    ctypedef struct Group:
        int m, n, k, rows, n_panels, burn, n_params, n_terms, n_values, offset
        const int* starts
        const int* kinds
        const unsigned char* roles
        const unsigned char* restarts
        const Term* terms
        const double* all_y
        const double* all_u
        ptrdiff_t y_step, u_step
        double most_growth

    size_t lay_out(Group* group, char* buffer)
    void evaluate_group(
        Group* group, int count, const double* params, const ptrdiff_t* sets, bint check, double* llf,
        double* gradient, unsigned char* ill_conditioned,
    )


LANES = WIDTH
TERM = np.dtype([("target", np.intc), ("left", np.intc), ("right", np.intc), ("weight", float)], align=True)
# The workspace starts at a multiple of this many bytes, so that no vector straddles two cache lines.
cdef size_t ALIGNMENT = 64
# Rough count of vector operations after which Python may act on Ctrl-C: a few hundredths of a second.
cdef double POLL_WORK = 2e7


def has_avx512():
    """Whether this processor runs the AVX-512 build."""
    return cpu_has_avx512()


def find_roles(const Term[::1] terms, Py_ssize_t n_params, Py_ssize_t n_values):
    """Return for each value 0 if it is always zero, 1 if it is a constant, and 2 if it depends on the parameters."""
    out = np.zeros(n_values, dtype=np.uint8)
    cdef unsigned char[::1] roles = out
    cdef Py_ssize_t i
    cdef Term term
    roles[0] = FIXED
    roles[1 : 1 + n_params] = FREE
    for i in range(terms.shape[0]):
        term = terms[i]
        if term.weight != 0 and roles[term.left] and roles[term.right]:
            roles[term.target] = max(roles[term.target], roles[term.left], roles[term.right])
    return out


cdef class Kernel:
    """The workspace of `batch.Batch`, which checks the arguments. `y` and `u` have the data sets first."""

    cdef Group group
    cdef readonly size_t nbytes
    cdef object arrays, buffer

    def __init__(
        self, const Term[::1] terms, int n_params, int offset, const unsigned char[::1] roles, const int[::1] kinds,
        const double[:, :, ::1] y, const double[:, :, ::1] u, const int[::1] starts, int burn, double most_growth,
        const unsigned char[::1] restarts,
    ):
        cdef Group* g = &self.group
        self.arrays = terms, roles, kinds, y, u, starts, restarts
        g.restarts = &restarts[0]
        g.m, g.n, g.k, g.rows = kinds.shape[0], y.shape[2], u.shape[2], y.shape[1]
        g.n_panels, g.starts, g.burn, g.kinds = starts.shape[0] - 1, &starts[0], burn, &kinds[0]
        g.n_params, g.n_terms, g.n_values, g.offset = n_params, terms.shape[0], roles.shape[0], offset
        g.terms, g.roles, g.most_growth = &terms[0] if g.n_terms else NULL, &roles[offset], most_growth
        g.all_y, g.y_step = &y[0, 0, 0], y.shape[1] * g.n
        g.all_u, g.u_step = &u[0, 0, 0] if g.k else g.all_y, y.shape[1] * g.k if u.shape[0] > 1 else 0
        self.nbytes = lay_out(g, NULL)

    cdef allocate(self):
        cdef unsigned char[::1] buffer = np.empty(self.nbytes + ALIGNMENT, dtype=np.uint8)
        self.buffer = buffer
        lay_out(&self.group, <char*>&buffer[ALIGNMENT - <size_t>&buffer[0] % ALIGNMENT])

    def evaluate(self, const double[:, ::1] params, const ptrdiff_t[::1] sets, bint has_gradient, bint check):
        """Return the log-likelihoods, the gradients, and which problems are ill-conditioned."""
        cdef Py_ssize_t count = params.shape[0], size = params.shape[1], first = 0
        out = np.empty(count), np.zeros((count, size)), np.empty(count, dtype=bool)
        cdef double[::1] llf = out[0]
        cdef double[:, ::1] gradient = out[1]
        cdef unsigned char[::1] flags = out[2].view(np.uint8)
        cdef double work = self.group.rows * (self.group.m + 3.0) ** 2 * (self.group.n + 3), done = 0
        cdef bint has_sets = sets is not None
        if self.buffer is None:
            self.allocate()
        with nogil:
            while first < count:
                evaluate_group(
                    &self.group, min(count - first, WIDTH), &params[first, 0] if size else NULL,
                    &sets[first] if has_sets else NULL, check, &llf[first],
                    &gradient[first, 0] if has_gradient and size else NULL, &flags[first],
                )
                first += WIDTH
                done += work
                if done > POLL_WORK:
                    done = 0
                    with gil:
                        PyErr_CheckSignals()
        return out
