"""A page for each supported name, from its docstrings, and links to those pages wherever the name stands as code."""

import inspect
import re
from functools import cache
from pathlib import Path
from typing import Any

import surface
from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx

import statespace_em as se

FOLDER = Path(__file__).parents[1] / "reference"
EXPORTED, RETURNED = surface.exported(), surface.returned()
ITEMS = EXPORTED | RETURNED
ATTRIBUTES = re.compile(r"^Attributes\n-+\n(.*?)(?=\n\n\w[\w ]*\n---|\Z)", re.M | re.S)
CLASS_NAME = re.compile(rf"\b(?:{'|'.join(name for name in ITEMS if name[0].isupper())})$")


def page(name: str) -> str:
    """Return the source of one page. A returned class is shown without its constructor."""
    item, title = ITEMS[name], f"se.{name}" if name in EXPORTED else name
    module, _, own = f"statespace_em.{name}".rpartition(".")
    text = f"{title}\n{'=' * len(title)}\n\n.. currentmodule:: {module}\n\n"
    if not inspect.isclass(item):
        return f"{text}.. autofunction:: {own}\n"
    text += f".. autoclass:: {own}{'()' if name in RETURNED else ''}\n\n"
    for member in surface.members(item):
        value = inspect.getattr_static(item, member)
        kind = "method" if inspect.isfunction(value) or isinstance(value, classmethod | staticmethod) else "attribute"
        text += f"   .. auto{kind}:: {member}\n"
    return text


def write_pages(app: Sphinx) -> None:
    """Write the pages. For autodoc, the returned classes are put at the top of the package."""
    vars(se).update(RETURNED)
    FOLDER.mkdir(exist_ok=True)
    for old in FOLDER.iterdir():
        old.unlink()
    for name in ITEMS:
        (FOLDER / f"{name}.rst").write_text(page(name), "utf-8")


def list_pages(app: Sphinx, name: str, source: list[str]) -> None:
    """Give api.md a table of the exported names, and the pages as its contents."""
    if name != "api":
        return
    rows = [f"| `se.{own}` | {inspect.getdoc(item).splitlines()[0]} |" for own, item in EXPORTED.items()]
    table = "\n".join(["## Classes and functions", "", "| Name | Summary |", "|---|---|", *rows, "", ""])
    contents = "\n".join(["", "```{toctree}", ":hidden:", *(f"{own} <reference/{own}>" for own in ITEMS), "```", ""])
    source[0] = source[0].replace("## Returned objects", f"{table}## Returned objects") + contents


def complete_docstring(app: Sphinx, what: str, name: str, item: Any, options: Any, lines: list[str]) -> None:
    """Add the attributes that a class inherits, and link the classes that a docstring names as types."""
    if what == "class":
        docstrings = [inspect.cleandoc(base.__doc__ or "") for base in item.__mro__ if surface.is_ours(base)]
        if sections := [found[1] for found in map(ATTRIBUTES.search, docstrings) if found]:
            own = ATTRIBUTES.sub("", "\n".join(lines))
            lines[:] = "\n".join([own, "", "Attributes", "----------", *sections, ""]).split("\n")
    for i, line in enumerate(lines):
        if " : " in line or CLASS_NAME.fullmatch(line):
            lines[i] = CLASS_NAME.sub(r":obj:`~statespace_em.\g<0>`", line)


@cache
def other_names() -> set[str]:
    """Return the arguments and attributes of everything supported. Docstrings mention them without a link."""
    found: set[str] = set()
    for item in ITEMS.values():
        bases = [base for base in getattr(item, "__mro__", ()) if surface.is_ours(base)]
        found.update(dir(item), *(re.findall(r"self\.(\w+)", inspect.getsource(base)) for base in bases))
        found.update(*map(inspect.get_annotations, bases))
        for function in [item, *(getattr(item, name) for name in dir(item) if not name.startswith("_"))]:
            if (inspect.isroutine(function) and surface.is_ours(function)) or function is item:
                found.update(inspect.signature(function).parameters)
    return found


def link_names(app: Sphinx, tree: nodes.document) -> None:
    """Unlink the names that have no entry on their page, and link the manual's code to the reference.

    Any other name in single backticks must be found, or the build fails.
    """
    for node in list(tree.findall(pending_xref)):
        owner, target = ITEMS.get(node.get("py:class")), node["reftarget"]
        if node["refdomain"] == "py" and target in other_names() and not (owner and target in surface.members(owner)):
            node.replace_self(nodes.literal(text=target))
    for node in list(tree.findall(nodes.literal)):
        text = node.astext()
        name = text.removeprefix("se.")
        is_name = name in ITEMS and (text != name or name[0].isupper())
        if is_name and not isinstance(node.parent, nodes.reference | nodes.inline | nodes.title | pending_xref):
            link = pending_xref("", refdomain="py", reftype="obj", reftarget=f"statespace_em.{name}")
            node.replace_self(link)
            link += node


def setup(app: Sphinx) -> None:
    """Register the extension. Docstrings are completed before numpydoc reads them."""
    app.connect("builder-inited", write_pages)
    app.connect("source-read", list_pages)
    app.connect("autodoc-process-docstring", complete_docstring, priority=400)
    app.connect("doctree-read", link_names)
