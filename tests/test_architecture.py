"""The layers of docs/architecture.md, and the package's face."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest
from statsmodels.tsa.statespace.mlemodel import MLEModel, MLEResults

import statespace_em as se

SOURCE = Path(__file__).parents[1] / "statespace_em"
# From the bottom up. Folders in one row may import each other.
LAYERS = [
    "engine",
    "runtime numerics",
    "data",
    "analysis plotting",
    "parameters",
    "optimize",
    "reporting",
    "information",
    "likelihood",
    "resampling",
    "base",
    "statsmodels_fit",
    "models",
    "selection simulate framework",
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names.split()}
STRANGERS = {"engine": {"pandas", "statsmodels"}} | {name: {"pandas"} for name in ("runtime", "numerics", "optimize")}
MODULES = {path.relative_to(SOURCE).with_suffix("").parts: path for path in SOURCE.rglob("*.py")}
SHARED = {name: path for name, path in MODULES.items() if name[0] != "models" and name[-1] != "__init__"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", LEVEL)
def test_imports_point_downward(layer):
    for path in [*SOURCE.glob(f"{layer}.py"), *SOURCE.glob(f"{layer}/**/*.py")]:
        for package, *inner in imports(path):
            assert package not in STRANGERS.get(layer, ()), path
            assert package != "statespace_em" or LEVEL[inner[0]] <= LEVEL[layer], path


def test_the_shared_files_form_no_circle_of_imports():
    """Imports under TYPE_CHECKING and within functions count too."""
    graph = {
        name: {
            module
            for package, *inner in imports(path)
            for module in (tuple(inner), tuple(inner[:-1]))
            if package == "statespace_em" and module in SHARED
        }
        for name, path in SHARED.items()
    }
    assert any(graph.values()) and len(list(TopologicalSorter(graph).static_order())) == len(SHARED)


def test_shared_code_reads_only_the_listed_private_names_of_other_classes():
    page = (SOURCE.parent / "docs/architecture.md").read_text()
    listed = set(re.findall(r"`(_\w+)`", page.split("| Purpose | Names |")[1].split("\n\n")[0]))
    listed |= {"_replace", "_asdict", "_fields"}
    for name, path in SHARED.items():
        # The adapters and se.fit work with statsmodels' private names.
        if name[0] == "statsmodels_fit" or name[-1].endswith("_adapter"):
            continue
        nodes = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Attribute)]
        private = [node for node in nodes if re.match("_[a-z]", node.attr)]
        # Another instance of a class in this file may be asked what that class asks of itself.
        own = {node.attr for node in private if ast.unparse(node.value) in ("self", "cls", "super()")}
        own |= set(re.findall(r"^    (?:def )?(_\w+)", path.read_text(), re.MULTILINE))
        assert {node.attr for node in private} - own - listed == set(), path


def test_methods_are_written_in_their_classes():
    for path in MODULES.values():
        functions = [node for node in ast.parse(path.read_text()).body if isinstance(node, ast.FunctionDef)]
        assert [one.name for one in functions if one.args.args and one.args.args[0].arg == "self"] == [], path


def test_every_module_belongs_to_a_layer():
    assert {path.relative_to(SOURCE).parts[0].removesuffix(".py") for path in SOURCE.rglob("*.py")} == {
        *LEVEL,
        "__init__",
    }


def test_models_sit_close_to_the_adapters():
    for model in (se.EmbeddedVAR, se.LinearStateSpace, se.ICLSS, se.TimeVaryingVAR):
        for cls in (model, model._results_class):
            ours = [base for base in cls.__mro__ if base.__module__.startswith("statespace_em")]
            assert sum(issubclass(base, MLEModel | MLEResults) for base in ours) <= 4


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
