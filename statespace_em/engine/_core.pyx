"""The compiled engine. Its parts are included, not cimported, so that the kernels inline everywhere."""

from cpython.exc cimport PyErr_CheckSignals

include "_matrix.pxi"
include "_equations.pxi"
include "_system.pxi"
include "_panels.pxi"
include "_filter.pxi"
include "_smoother.pxi"
include "_steady.pxi"
include "_lagged.pxi"


def has_avx2():
    """Whether this processor runs the AVX2 and FMA build."""
    return cpu_has_avx2()
