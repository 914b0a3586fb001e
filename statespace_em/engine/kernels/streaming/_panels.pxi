# The data as the time loops read them, and the optional per-row outputs that they write.

cdef double* address(array) except? NULL:
    """The start of a C-contiguous float64 array, or NULL for None."""
    if array is None:
        return NULL
    cdef const double[::1] view = array.reshape(-1)
    return <double*>&view[0]


@cython.final
cdef class Data:
    """Stacked panels, grouped into batches whose members have equal lengths and gaps.

    `members[bounds[b]:bounds[b + 1]]` are the panels of batch b, which is stored `chunks[b]` rows at a time.
    `varying` holds the time-varying matrices, each C-contiguous with the stacked rows first, or if
    `is_shared` with the rows of one panel.
    """

    cdef const double[:, ::1] y
    cdef const double[:, :] u
    cdef const Py_ssize_t[::1] starts, members, bounds, chunks
    cdef double* transition
    cdef double* design
    cdef double* state_cov
    cdef double* obs_cov
    cdef double* transition_scale
    cdef bint is_varying, is_shared
    cdef object varying

    def __init__(self, y, u, starts, members, bounds, chunks, varying, is_shared):
        self.y, self.u, self.starts = y, u, starts
        self.members, self.bounds, self.chunks = members, bounds, chunks
        self.varying, self.is_varying, self.is_shared = varying, len(varying) > 0, is_shared
        self.transition, self.design = address(varying.get("transition")), address(varying.get("design"))
        self.state_cov, self.obs_cov = address(varying.get("state_cov")), address(varying.get("obs_cov"))
        self.transition_scale = address(varying.get("transition_scale"))


# A run of complete rows from `first`, and the `gap` of empty rows before it. Either may have no rows.
ctypedef struct Piece:
    Py_ssize_t gap, first, length


@cython.final
cdef class Record:
    """C-contiguous arrays to fill, by name; see Engine.trace. `draws` is read in place of the data."""

    cdef double* forecast
    cdef double* standardized
    cdef double* loglike
    cdef double* whitener
    cdef double* predicted_state
    cdef double* predicted_cov
    cdef double* signal
    cdef double* signal_var
    cdef double* state
    cdef double* state_cov
    cdef double* lag_cov
    cdef double* transition_gradient
    cdef double* state_cov_gradient
    cdef double* final_state
    cdef double* final_cov
    cdef double* draws
    cdef double* sample
    cdef bint any_forward, any_mean, any_cov
    cdef object arrays

    def __init__(self, arrays):
        self.arrays = arrays
        self.forecast, self.loglike = address(arrays.get("forecast")), address(arrays.get("loglike"))
        self.standardized = address(arrays.get("standardized"))
        self.whitener, self.signal = address(arrays.get("whitener")), address(arrays.get("signal"))
        self.state, self.state_cov = address(arrays.get("state")), address(arrays.get("state_cov"))
        self.lag_cov, self.signal_var = address(arrays.get("lag_cov")), address(arrays.get("signal_var"))
        self.predicted_state = address(arrays.get("predicted_state"))
        self.predicted_cov = address(arrays.get("predicted_cov"))
        self.transition_gradient = address(arrays.get("transition_gradient"))
        self.state_cov_gradient = address(arrays.get("state_cov_gradient"))
        self.final_state = address(arrays.get("final_state"))
        self.final_cov = address(arrays.get("final_cov"))
        self.draws, self.sample = address(arrays.get("draws")), address(arrays.get("sample"))
        self.any_forward = self.forecast or self.standardized or self.loglike or self.whitener
        self.any_mean = self.signal or self.state
        self.any_cov = self.state_cov or self.lag_cov or self.signal_var


cdef Record NO_RECORD = Record({})
