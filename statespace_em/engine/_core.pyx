"""The compiled engine. Its parts are included, not cimported, so that the kernels inline everywhere."""

include "_matrix.pxi"
include "_equations.pxi"
include "_powers.pxi"
include "_system.pxi"
include "_panels.pxi"
include "_filter.pxi"
include "_smoother.pxi"
include "_increments.pxi"
include "_steady.pxi"
include "_spans.pxi"
include "_moments.pxi"
include "_links.pxi"
include "_means.pxi"
include "_lagged.pxi"
include "_sweeps.pxi"
include "_constant.pxi"


def has_avx2():
    """Whether this processor runs the AVX2 and FMA build."""
    return cpu_has_avx2()
