"""The Markdown links to files, as a code host needs. On the site, a file that has a page leads to that page."""

import re
from pathlib import Path

from sphinx.application import Sphinx

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
# Files at the top of the repository, and the pages that begin with them.
PAGES = {"README.md": "index", "CHANGELOG.md": "project/changelog", "CONTRIBUTING.md": "project/contributing"}
TARGET = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")


def on_site(path: Path) -> str:
    """Return the target that stands for a file, from the top of the site."""
    name = path.resolve().relative_to(ROOT)
    if name.parts[0] == "docs":
        return f"/{name.relative_to('docs').as_posix()}"
    if name.parts[0] == "vignettes":
        return f"/gallery/{name.stem if name.suffix else 'index'}.rst"
    return f"/{PAGES[name.as_posix()]}.md" if name.as_posix() in PAGES else f"/../{name.as_posix()}"


def relink(text: str, folder: Path) -> str:
    """Rewrite the links of a Markdown file in `folder`."""
    return TARGET.sub(lambda target: on_site(folder / target[0]), text)


def add_pages(app: Sphinx) -> None:
    """Make an empty page for each of those files that has none."""
    for page in PAGES.values():
        (DOCS / page).parent.mkdir(exist_ok=True)
        (DOCS / f"{page}.md").touch()


def read_page(app: Sphinx, name: str, source: list[str]) -> None:
    """Rewrite the links of a page, and put any file that belongs to it in front."""
    if (DOCS / f"{name}.md").exists():
        front = [relink((ROOT / file).read_text("utf-8"), ROOT) for file, page in PAGES.items() if page == name]
        source[0] = "\n".join([*front, relink(source[0], DOCS)])


def setup(app: Sphinx) -> None:
    """Register the extension."""
    app.connect("builder-inited", add_pages)
    app.connect("source-read", read_page)
