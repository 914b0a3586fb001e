"""The choice among the builds of the kernels."""

import platform
from pathlib import Path

import pytest

from statespace_em.engine._dispatch import has_avx2, has_avx512


@pytest.mark.skipif(platform.system() != "Linux", reason="the reference is Linux's /proc/cpuinfo")
def test_the_processor_has_what_the_operating_system_says():
    flags = set(Path("/proc/cpuinfo").read_text().split())
    avx2 = {"avx", "avx2", "fma", "bmi1", "bmi2"}
    assert has_avx2() == (avx2 <= flags)
    assert has_avx512() == (avx2 | {f"avx512{part}" for part in ("f", "dq", "cd", "bw", "vl")} <= flags)
