"""The code in the README, the docs and the vignettes runs, and the manual matches the package.

In the examples of the README and the docs, the comment on a statement is checked:

- ``# gives 0.99`` or ``# gives [0.02, 0.51]``: what it prints, evaluates or assigns, rounded to the digits shown.
  A number anywhere else in a comment is an error.
- ``# warns "words of the message"``: it must warn so. Any other warning is an error.
"""

import ast
import inspect
import io
import re
import runpy
import tokenize
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure

import statespace_em as se

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SURFACE = SimpleNamespace(**runpy.run_path(str(ROOT / "docs/site/surface.py")))
CODE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)

NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.(\d+))?")
GIVES = re.compile(r"\bgives ([-\d\[(][-\d., \[\]()]*)")
WARNS = re.compile(r'\bwarns "(.+?)"')


def execute(statement, names):
    """Run one statement. Return what it prints, evaluates or assigns, and the texts of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        # Python hides these from users, and they are other libraries' to mend.
        warnings.simplefilter("ignore", ResourceWarning)
        warnings.filterwarnings("ignore", category=DeprecationWarning, module=r"(?!statespace_em|__main__)")
        if isinstance(statement, ast.Expr):
            value = eval(ast.unparse(statement), names)
        else:
            exec(ast.unparse(statement), names)
            value = eval(ast.unparse(statement.targets[0]), names) if isinstance(statement, ast.Assign) else None
    return value, [str(one.message) for one in caught]


def check_example(code, names):
    """Run a block of code, and hold each statement to the comments on its lines."""
    tokens = tokenize.generate_tokens(io.StringIO(code).readline)
    comments = {token.start[0]: token.string for token in tokens if token.type == tokenize.COMMENT}
    for statement in ast.parse(code).body:
        comment = " ".join(comments.pop(line, "") for line in range(statement.lineno, statement.end_lineno + 1))
        value, messages = execute(statement, names)
        source, announced = ast.unparse(statement), WARNS.findall(comment)
        for message in messages:
            assert any(words in message for words in announced), f"unannounced warning from {source}: {message}"
        for words in announced:
            assert any(words in message for message in messages), f"{source} does not warn {words!r}"
        if stated := GIVES.search(comment):
            numbers, found = list(NUMBER.finditer(stated[1])), np.ravel(value)
            assert len(numbers) == len(found), f"{source} gives {value}"
            for number, exact in zip(numbers, found, strict=True):
                assert round(float(exact), len(number[1] or "")) == float(number[0]), f"{source} gives {value}"
        comments[statement.lineno] = GIVES.sub("", WARNS.sub("", comment), count=1)
    assert not (loose := [text for text in comments.values() if NUMBER.search(text)]), f"unchecked number in {loose}"


def print_and_return(*values):
    print(*values)
    return values


def new_names():
    return {"__name__": "__main__", "print": print_and_return}


@pytest.mark.parametrize("page", [page for page in PAGES if CODE.search(page.read_text())], ids=lambda page: page.name)
def test_examples_do_what_their_comments_say(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = new_names()
    for block in CODE.findall(page.read_text()):
        check_example(block, names)
    assert names.keys() - {"__builtins__", *new_names()}


@pytest.mark.parametrize(
    ("code", "complaint"),
    [
        ("print(2 / 3)  # gives 0.66", "gives"),
        ("a, b = 1, 2  # gives (1, 3)", "gives"),
        ("[1, 2]  # gives 1", "gives"),
        ("2 / 3  # gives 0.67, and twice that is 1.33", "unchecked number"),
        ("# This is 0.67.\n2 / 3", "unchecked number"),
        ("warn('no noise')", "unannounced warning"),
        ("""warn('no noise')  # warns "boundary\"""", "unannounced warning"),
        ('1  # warns "no noise"', "does not warn"),
    ],
)
def test_a_wrong_comment_is_noticed(code, complaint):
    names = new_names() | {"warn": warnings.warn}
    check_example("""print(2 / 3)  # gives 0.67: y1 drives y2\nwarn('no noise at all')  # warns "no noise\"""", names)
    with pytest.raises(AssertionError, match=complaint):
        check_example(code, names)


def anchors(page):
    headings = re.findall(r"^#+ (.+)", CODE.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", sorted({*PAGES, *ROOT.glob("*.md")}), ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", CODE.sub("", page.read_text())):
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{file}#{anchor}"


def test_the_site_and_the_readme_list_every_page():
    pages = {page.stem for page in ROOT.glob("docs/*.md")} - {"index"}
    assert pages - set((ROOT / "docs/index.md").read_text().split()) == set()
    assert pages - set(re.findall(r"docs/(\w+)\.md", (ROOT / "README.md").read_text())) == set()


def supported():
    """Every class, function, method and property in the reference, by its name there."""
    found = SURFACE.exported() | SURFACE.returned()
    classes = {name: item for name, item in found.items() if inspect.isclass(item)}
    return found | {
        f"{name}.{member}": inspect.getattr_static(item, member)
        for name, item in classes.items()
        for member in SURFACE.members(item)
    }


def test_everything_in_the_reference_has_a_docstring():
    found = supported()
    assert {*se.__all__, "EmbeddedVAR.fit", "EmbeddedVARResults.conf_int"} - found.keys() == {"simulate"}
    assert [name for name, item in found.items() if not item.__doc__] == []


def test_the_reference_has_every_class_that_it_returns():
    """The table in docs/api.md must name each, or a subclass of it."""
    source = "".join(path.read_text() for path in Path(se.__file__).parent.rglob("*.py"))
    ours = set(re.findall(r"^class (\w+)", source, re.MULTILINE))
    found = supported()
    listed = {base.__name__ for item in found.values() if inspect.isclass(item) for base in item.__mro__}
    # These only add to statsmodels' own classes what is needed to show them.
    listed |= {"HypothesisTest", "ResampledTest"}
    functions = [getattr(item, part, item) for item in found.values() for part in ("fget", "func", "__func__")]
    returns = [str(getattr(function, "__annotations__", {}).get("return")) for function in functions]
    named = ours & set(re.findall(r"\w+", " ".join(returns)))
    assert "LinkTest" in named and named - listed == set()


def is_labelled(axes, which):
    """A panel of a grid may leave its label to one that shares the axis, or to the figure."""
    siblings = getattr(axes, f"get_shared_{which}_axes")().get_siblings(axes)
    return (
        any(getattr(one, f"get_{which}label")() for one in siblings) or getattr(axes.figure, f"get_sup{which}label")()
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize("script", sorted(ROOT.glob("vignettes/*.py")), ids=lambda script: script.name)
def test_vignette_draws_labelled_figures(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *args, **kwargs: figures.append(figure))
    runpy.run_path(str(script), run_name="__main__")
    panels = [axes for figure in figures for axes in figure.axes if axes.axison and axes.get_label() != "<colorbar>"]
    assert panels and all(is_labelled(axes, "x") and is_labelled(axes, "y") for axes in panels if axes.get_visible())
