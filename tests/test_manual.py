"""The code in the README, the docs and the vignettes runs, and the manual matches the package."""

import re
import runpy
from pathlib import Path

import pytest
from matplotlib.figure import Figure

import statespace_em as se

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
CODE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


@pytest.mark.parametrize("page", [page for page in PAGES if CODE.search(page.read_text())], ids=lambda page: page.name)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in CODE.findall(page.read_text()):
        exec(compile(block, page.name, "exec"), names)
    assert names.keys() - {"__builtins__"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", CODE.sub("", page.read_text()))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs/api.md").read_text()
    assert [name for name in [*se.__all__, *se.simulate.__all__] if name not in reference] == []


def is_labelled(axes, which):
    """A panel of a grid may leave its label to one that shares the axis, or to the figure."""
    siblings = getattr(axes, f"get_shared_{which}_axes")().get_siblings(axes)
    return (
        any(getattr(one, f"get_{which}label")() for one in siblings) or getattr(axes.figure, f"get_sup{which}label")()
    )


@pytest.mark.parametrize("script", sorted(ROOT.glob("vignettes/*.py")), ids=lambda script: script.name)
def test_vignette_draws_labelled_figures(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *args, **kwargs: figures.append(figure))
    runpy.run_path(str(script), run_name="__main__")
    panels = [axes for figure in figures for axes in figure.axes if axes.axison and axes.get_label() != "<colorbar>"]
    assert panels and all(is_labelled(axes, "x") and is_labelled(axes, "y") for axes in panels if axes.get_visible())
