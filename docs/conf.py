"""The documentation site. Build it from the clone with ``sphinx-build -EW docs build/site``."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "site"))

import gallery_sources

import statespace_em

project = "statespace_em"
release = statespace_em.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
    "gallery_sources",
    "reference_pages",
    "repository_links",
]
exclude_patterns = ["sg_execution_times.rst"]
nitpicky = True

myst_heading_anchors = 3
highlight_language = "none"
smartquotes = False

default_role = "py:obj"
add_module_names = False
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
toc_object_entries_show_parents = "hide"
numpydoc_show_class_members = False

sphinx_gallery_conf = {
    "examples_dirs": str(gallery_sources.FOLDER),
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": float("inf"),
    "show_signature": False,
    "reset_modules": ("matplotlib", "gallery_sources.shorten_warnings"),
}

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_copy_source = False
html_static_path = ["site/style.css"]
html_css_files = ["style.css"]
