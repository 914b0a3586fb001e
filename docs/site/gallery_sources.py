"""Copies of the vignettes for sphinx-gallery, which wants a title in each, and runs them in their own folder."""

import shutil
import warnings
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

ROOT = Path(__file__).parents[2]
FOLDER = ROOT / "build" / "vignettes"
HEADER = "Gallery\n=======\n\nEach is a script in the folder ``vignettes`` of the repository, and runs as it stands.\n"


def with_title(script: str) -> str:
    """Return a script with the first line of its docstring as a heading."""
    docstring, code = script.removeprefix('"""').split('"""', 1)
    title, _, rest = docstring.partition("\n")
    title = title.removesuffix(".")
    return f'"""\n{title}\n{"=" * len(title)}\n{rest}"""{code}'


def copy_vignettes(*_: Any) -> None:
    """Fill the folder afresh."""
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir(parents=True)
    (FOLDER / "GALLERY_HEADER.rst").write_text(HEADER, "utf-8")
    for script in ROOT.glob("vignettes/*.py"):
        (FOLDER / script.name).write_text(with_title(script.read_text("utf-8")), "utf-8")


def shorten_warnings(*_: Any) -> None:
    """Show a vignette's warnings without the path at which the site was built."""
    warnings.formatwarning = lambda message, category, *_, **__: f"{category.__name__}: {message}\n"


def setup(app: Sphinx) -> None:
    """Register the extension."""
    app.connect("config-inited", copy_vignettes)
