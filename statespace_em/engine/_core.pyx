"""The compiled engine. Its parts are included, not cimported, so that the kernels inline everywhere."""

include "kernels/matrix/_matrix.pxi"
include "kernels/matrix/_equations.pxi"
include "kernels/matrix/_powers.pxi"
include "kernels/streaming/_system.pxi"
include "kernels/streaming/_panels.pxi"
include "kernels/streaming/_filter.pxi"
include "kernels/streaming/_smoother.pxi"
include "kernels/constant/_increments.pxi"
include "kernels/constant/_steady.pxi"
include "kernels/constant/_spans.pxi"
include "kernels/constant/_moments.pxi"
include "kernels/constant/_links.pxi"
include "kernels/constant/_means.pxi"
include "kernels/constant/_lagged.pxi"
include "kernels/constant/_sweeps.pxi"
include "kernels/constant/_constant.pxi"


cdef extern from "_cpu.h":
    bint cpu_has_avx2()


def has_avx2():
    """Whether this processor runs the AVX2 and FMA build."""
    return cpu_has_avx2()
