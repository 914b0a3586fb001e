"""The layers of docs/architecture.md, and the package's face."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import statespace_em as se

SOURCE = Path(__file__).parents[1] / "statespace_em"
HEIGHT = {
    "engine": 0,
    "data": 1,
    "estimation": 2,
    "analysis": 3,
    "plotting": 3,
    "framework": 4,
    "models": 5,
    "selection": 6,
    "simulate": 6,
}
STRANGERS = {"engine": {"pandas", "statsmodels"}, "estimation": {"pandas"}}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", HEIGHT)
def test_imports_point_downward(layer):
    for path in [*SOURCE.glob(f"{layer}.py"), *SOURCE.glob(f"{layer}/**/*.py")]:
        for package, *inner in imports(path):
            assert package not in STRANGERS.get(layer, ()), path
            assert package != "statespace_em" or HEIGHT[inner[0]] <= HEIGHT[layer], path


def test_every_module_belongs_to_a_layer():
    assert {path.relative_to(SOURCE).parts[0].removesuffix(".py") for path in SOURCE.rglob("*.py")} == {
        *HEIGHT,
        "__init__",
    }


def test_models_sit_close_to_the_adapters():
    for model in (se.EmbeddedVAR, se.LinearStateSpace, se.ICLSS, se.TimeVaryingVAR):
        for cls in (model, model._results_class):
            assert sum(base.__module__.startswith("statespace_em") for base in cls.__mro__) <= 4


def test_a_class_name_means_one_thing():
    nodes = [node for path in SOURCE.rglob("*.py") for node in ast.parse(path.read_text()).body]
    names = [node.name for node in nodes if isinstance(node, ast.ClassDef)]
    assert {name for name in names if names.count(name) > 1} == set()


def test_public_names_are_documented():
    public = [getattr(se, name) for name in se.__all__] + [getattr(se.simulate, name) for name in se.simulate.__all__]
    assert all(item.__doc__ for item in public)


def test_importing_the_uncompiled_source_says_what_happened():
    # -S leaves out the hook of an editable install; the dependencies stay on the path.
    script = f"import sys; sys.path[:] = {[str(SOURCE.parent), *sys.path]!r}; import statespace_em"
    failed = subprocess.run([sys.executable, "-S", "-B", "-c", script], capture_output=True, text=True)
    assert "the engine is not compiled" in failed.stderr
