"""Programs written against a release keep working, and its files give the numbers that they gave."""

import json
import runpy
from functools import cache

import interface
import pytest
from numpy.testing import assert_allclose

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
RECORDS = {path.stem: json.loads(path.read_text()) for path in sorted(interface.RECORDS.glob("*.json"))}
# Since e291eea progress shows unasked in a terminal, so False has become a choice.
NEW_DEFAULTS = {"e291eea": {("disp", "False"): "None"}}
objects = cache(interface.objects)


def recorded(release, part, label):
    return {key.split("/")[2]: value for key, value in RECORDS[release].items() if key.startswith(f"{part}/{label}/")}


def every(part):
    """Run a test for each label that a release has in this part of its record."""
    pairs = {(release, key.split("/")[1]) for release in RECORDS for key in RECORDS[release] if key.startswith(part)}
    return pytest.mark.parametrize(("release", "label"), sorted(pairs))


def breaks(old, new, new_defaults=None):
    """Whether some call that the `old` arguments took would fail with the `new`, or mean something else."""
    old = [[name, kind, (new_defaults or {}).get((name, default), default)] for name, kind, default in old]
    positional = [one for one in old if one[1].startswith("POSITIONAL")]
    required = [one for one in new if one[2] is None and not one[1].startswith("VAR") and one not in old]
    return new[: len(positional)] != positional or any(one not in new for one in old) or bool(required)


def test_every_release_before_the_latest_has_its_record():
    assert set(list(interface.FILES)[:-1]) <= RECORDS.keys() <= interface.FILES.keys()


@every("names")
def test_names_argument_order_and_defaults(release, label):
    old, new = recorded(release, "names", label), interface.surface(objects(release)[label])
    assert sorted(old.keys() - new.keys()) == []
    current = {
        name: new[name] or interface.arguments(getattr(objects(release)[label], name)) for name in old if old[name]
    }
    assert [name for name in current if breaks(old[name], current[name], NEW_DEFAULTS.get(release))] == []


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


@every("keys")
def test_a_new_fit_has_the_released_keys_and_columns(release, label):
    new = interface.keys(label)
    for table, old in recorded(release, "keys", label).items():
        assert sorted(set(old) - set(new[table])) == [], table


@every("numbers")
def test_saved_files_give_the_released_numbers(release, label):
    found = interface.numbers(interface.FILES[release][label])
    for key, values in recorded(release, "numbers", label).items():
        assert_allclose(found[key], values, rtol=1e-7, atol=1e-9, err_msg=key)


@pytest.mark.parametrize("release", RECORDS)
def test_the_subclass_of_the_manual_runs(release):
    results = runpy.run_path(str(interface.RECORDS / f"subclass_{release}.py"))["results"]
    assert results.mle_retvals["converged"] and results.forecast(2).shape == (2, 2)
