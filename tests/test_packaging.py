"""What is installed, and what the project says of its version."""

import re
import tomllib
from pathlib import Path

import pytest

import statespace_em as se

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
PACKAGE = Path(se.__file__).parent
is_installed = pytest.mark.skipif(ROOT / "statespace_em" == PACKAGE, reason="the package is imported from its source")


@is_installed
def test_the_wheel_has_types_but_no_cython_or_c_sources():
    suffixes = {path.suffix for path in PACKAGE.rglob("*")}
    assert suffixes >= {".py", ".pyi", ".typed"} and not suffixes & {".pyx", ".pxi", ".pxd", ".c", ".h"}


@is_installed
def test_the_version_is_that_of_pyproject():
    assert se.__version__ == PROJECT["version"]


@pytest.mark.parametrize(("name", "pattern"), [("CITATION.cff", r"^version: (\S+)"), ("CHANGELOG.md", r"^## (\S+)")])
def test_other_files_name_the_same_version(name, pattern):
    assert re.findall(pattern, (ROOT / name).read_text(encoding="utf-8"), re.MULTILINE)[0] == PROJECT["version"]


def test_every_tested_dependency_has_a_lower_bound():
    """.ci/versions would otherwise take its newest version for the oldest."""
    extras = [group for name, group in PROJECT["optional-dependencies"].items() if name not in ("bench", "lint")]
    required = [one for group in (PROJECT["dependencies"], *extras) for one in group]
    assert [one for one in required if ">=" not in one and not one.startswith(PROJECT["name"])] == []
