"""The manual as a site. The README is its first page, and the README's links give the order of the others."""

import re
import shutil
from pathlib import Path

import survlgd

project = "survlgd"
release = survlgd.__version__
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
autodoc_mock_imports = ["py4j", "pyspark"]
napoleon_use_ivar = True
napoleon_custom_sections = ["Returns"]  # as plain text, with no type before a colon
html_theme = "furo"
html_title = "survlgd"
html_show_copyright = False
html_copy_source = False


def add_contents(app, name, source):
    """The pages themselves stay plain Markdown."""
    if name == root_doc:
        pages = re.findall(r"^\| \[[^]]+\]\(([^)]+)\.md\)", source[0], re.M)
        source[0] += "\n".join(["\n```{toctree}", ":hidden:", *pages, "docs/site/api", "```"])


def add_first_page(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def is_scikit_learns(app, what, name, member, skip, options):
    return skip or name.endswith(("_request", "_routing"))


def keep_colons_as_text(app, what, name, member, options, lines):
    """Napoleon would take the words before a property's first colon for its type."""
    if what == "property" and lines:
        lines[0] = lines[0].replace(":", "\N{MODIFIER LETTER COLON}")


def setup(app):
    app.connect("autodoc-process-docstring", keep_colons_as_text, priority=0)
    app.connect("autodoc-skip-member", is_scikit_learns)
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_first_page)
