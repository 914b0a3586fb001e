"""The compiled engine. Its parts are included, not cimported, so that the kernels inline everywhere."""

include "_matrix.pxi"


def has_avx2():
    """Whether this processor runs the AVX2 and FMA build."""
    return cpu_has_avx2()
