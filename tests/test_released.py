"""Programs written against a release keep working, and its files give the numbers that they gave."""

import json
import runpy
from pathlib import Path

import interface
import pytest
from numpy.testing import assert_allclose

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
RECORD = json.loads((Path(__file__).parent / "released" / "0.1.0.json").read_text())
# Progress now shows unasked in a terminal, so False has become a choice.
NEW_DEFAULTS = {("disp", "False"): "None"}


def recorded(part, label):
    return {key.split("/")[2]: value for key, value in RECORD.items() if key.startswith(f"{part}/{label}/")}


@pytest.fixture(scope="module")
def objects():
    return interface.objects()


def breaks(old, new):
    """Whether some call that the `old` arguments took would fail with the `new`, or mean something else."""
    old = [[name, kind, NEW_DEFAULTS.get((name, default), default)] for name, kind, default in old]
    positional = [one for one in old if one[1].startswith("POSITIONAL")]
    required = [one for one in new if one[2] is None and not one[1].startswith("VAR") and one not in old]
    return new[: len(positional)] != positional or any(one not in new for one in old) or bool(required)


@pytest.mark.parametrize("label", sorted({key.split("/")[1] for key in RECORD if key.startswith("names/")}))
def test_names_argument_order_and_defaults(objects, label):
    old, new = recorded("names", label), interface.surface(objects[label])
    assert sorted(old.keys() - new.keys()) == []
    current = {name: new[name] or interface.arguments(getattr(objects[label], name)) for name in old if old[name]}
    assert [name for name in current if breaks(old[name], current[name])] == []


def test_the_guard_notices_each_kind_of_break():
    old = interface.arguments(lambda a, b=1, *, c=2: None)
    assert not breaks(old, interface.arguments(lambda a, b=1, more=0, *, other=0, c=2: None))
    for function in (
        lambda a, more=0, b=1, *, c=2: None,
        lambda a, b=0, *, c=2: None,
        lambda a, b=1: None,
        lambda a, b=1, *, c=2, needed: None,
    ):
        assert breaks(old, interface.arguments(function))


@pytest.mark.parametrize("name", interface.MODELS)
def test_saved_files_give_the_released_numbers(name):
    found = interface.numbers(name)
    for key, values in recorded("numbers", name).items():
        assert_allclose(found[key], values, rtol=1e-7, atol=1e-9, err_msg=key)


def test_the_subclass_of_the_first_manual_runs():
    results = runpy.run_path(str(Path(__file__).parent / "released" / "subclass.py"))["results"]
    assert results.mle_retvals["converged"] and results.forecast(2).shape == (2, 2)
